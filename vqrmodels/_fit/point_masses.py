"""Finding the values on which an outcome piles up."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vqrmodels._numerics.quantiles import weighted_median
from vqrmodels._types import Array

POINT_MASS = 0.05
"""The share of the weight on one value past which standard errors fail at the ranks it covers."""
_LEAST_ROWS = 10  # in a small or unevenly weighted sample, a few rows can hold that share
_ISOLATED = 20  # times the mass of the steps on either side


@dataclass(frozen=True)
class PointMass:
    """An outcome's commonest `value` and its `share` of the weight.

    `step` is the usual gap between the outcome's values, if the mass comes from recording it in
    steps. `bound` is its least or greatest value, if that holds a mass. `others` has the value and
    share of each lighter mass, and `support` the outcome's least and greatest values. Files from
    before format 3 have neither of those two.
    """

    value: float
    share: float
    step: float | None = None
    bound: float | None = None
    others: Sequence[tuple[float, float]] = ()
    support: tuple[float, float] | None = None

    @property
    def shares(self) -> dict[float, float]:
        """The share of the weight on each value that holds a mass, heaviest first."""
        shares = {self.value: self.share, **dict(self.others)}
        if self.bound is not None:
            shares.setdefault(self.bound, POINT_MASS)  # an old file does not say how much more
        return shares


def point_mass(y: Array, values: Array, mass: Array) -> PointMass | None:
    """The masses of the outcome `y`, whose `distinct` values and their shares are given."""
    heavy = heavy_values(y, values, mass)
    if not heavy:
        return None
    top = heavy[0]
    step = usual_step(values, mass)
    stepped = len(values) <= len(y) / 4 and not is_isolated(values, mass, top, step)
    bounds = [float(values[k]) for k in heavy if k in (0, len(values) - 1)]
    return PointMass(
        value=float(values[top]),
        share=float(mass[top]),
        step=step if stepped else None,
        bound=bounds[0] if bounds else None,
        others=[(float(values[k]), float(mass[k])) for k in heavy[1:]],
        support=(float(values[0]), float(values[-1])),
    )


def heavy_values(y: Array, values: Array, mass: Array) -> list[int]:
    """The positions among `values` of the point masses, heaviest first."""
    candidates = np.flatnonzero(mass >= POINT_MASS).tolist()
    heavy = [k for k in candidates if np.sum(y == values[k]) >= _LEAST_ROWS]
    return sorted(heavy, key=lambda k: -mass[k])


def is_isolated(values: Array, mass: Array, position: int, step: float) -> bool:
    """Whether so little lies within a step of a value that a dither would leave it a spike."""
    within_a_step = np.abs(values - values[position]) < 1.5 * step
    beside = mass[within_a_step].sum() - mass[position]
    return bool(mass[position] > _ISOLATED * beside)


def usual_step(values: Array, mass: Array) -> float:
    """The median gap between `distinct` values, each counted by its lighter end's mass."""
    gaps = np.diff(values)
    counts = np.minimum(mass[1:], mass[:-1])
    return weighted_median(gaps, counts, "inverted_cdf")
