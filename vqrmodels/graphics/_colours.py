"""Colour scales that a few extreme cells do not set."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from vqrmodels._types import Array

SEQUENTIAL = "viridis"
DIVERGING = "RdBu_r"
_TAIL = 0.05  # the share of the cells at each end that may lie off the scale
_SHARED = 0.3  # maps share a scale if each would use this much of it


@dataclass(frozen=True)
class Scale:
    """The values that the ends of the colour map `cmap` stand for."""

    cmap: str
    low: float
    high: float

    @property
    def options(self) -> dict[str, Any]:
        return {"cmap": self.cmap, "vmin": self.low, "vmax": self.high}

    def extend(self, values: Array) -> str:
        """The ends of a colour bar that need an arrow, since `values` pass them."""
        slack = 1e-9 * (self.high - self.low)
        below = np.nanmin(values) < self.low - slack
        above = np.nanmax(values) > self.high + slack
        if below:
            return "both" if above else "min"
        return "max" if above else "neither"


def bulk(values: Array) -> tuple[float, float]:
    """The range of the values, without a few that lie far from the rest."""
    ordered = np.sort(values[np.isfinite(values)])
    cut = min(int(np.ceil(_TAIL * len(ordered))), (len(ordered) - 1) // 3)
    low = ordered[cut]
    high = ordered[-1 - cut]
    # As with a box plot's whiskers, the trimmed range grows again to the values close to it.
    margin = (high - low) / 3
    near = ordered[(ordered >= low - margin) & (ordered <= high + margin)]
    return float(near[0]), float(near[-1])


def is_constant(values: Array) -> bool:
    """Whether the values differ by rounding alone, as a shift's do."""
    return bool(np.nanmax(values) - np.nanmin(values) <= 1e-8 * np.nanmax(np.abs(values)))


def about_zero(values: Array) -> Scale:
    """A diverging scale that is symmetric about zero."""
    sizes = np.abs(values[np.isfinite(values)])
    _, usual = bulk(sizes)
    largest_near = sizes[sizes <= 1.3 * usual].max()
    reach = float(largest_near or sizes.max() or 1.0)
    if is_constant(values):
        reach *= 2  # one flat colour need not be the darkest
    return Scale(DIVERGING, -reach, reach)


def scales(maps: list[Array], effects: bool) -> list[Scale]:
    """One colour map for all the `maps`.

    Where `effects` take both signs it diverges about zero. Effects of like size share one scale.
    """
    ranges = np.array([bulk(values) for values in maps])
    flat = [high - low <= 1e-8 * max(-low, high) for low, high in ranges]
    if any(flat) or (effects and ranges.min() < 0 < ranges.max()):
        own = [about_zero(values) for values in maps]
    else:
        own = [Scale(SEQUENTIAL, low, high) for low, high in ranges]
    joint = Scale(own[0].cmap, min(each.low for each in own), max(each.high for each in own))
    alike = all(each.high - each.low >= _SHARED * (joint.high - joint.low) for each in own)
    return [joint] * len(own) if effects and alike else own
