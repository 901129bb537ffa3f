"""Reference distributions: what the vector ranks U are distributed as.

Pass one as ``VQR(..., reference=...)``. The names ``"uniform"``, ``"normal"``, ``"ball"`` and
``"sobol"`` stand for the classes here with their defaults.
"""

from __future__ import annotations

import dataclasses as _dataclasses
import numbers as _numbers
from typing import Any as _Any

import numpy as _np

from vqrmodels import _errors

__all__ = ["Ball", "Empirical", "Normal", "Points", "Sobol", "Uniform"]


@_dataclasses.dataclass(frozen=True)
class Uniform:
    """Independent uniform ranks on the unit cube; with one outcome, the usual quantile index."""


@_dataclasses.dataclass(frozen=True)
class Normal:
    """Independent standard normal ranks, under which normal outcomes have linear quantiles."""


@_dataclasses.dataclass(frozen=True)
class Ball:
    """Centre-outward ranks, uniform on the unit ball: ``|u| <= r`` has probability ``r**d``."""


@_dataclasses.dataclass(frozen=True)
class Sobol:
    """Scrambled Sobol points in place of a lattice, whose size would explode with many outcomes.

    Parameters
    ----------
    size : int, optional
        The number of points; a power of two is the most even. Chosen from the data by default.
    distribution : {"uniform", "normal", "ball"}
        What the points are spread as.
    seed : int
        The scramble.
    """

    size: int | None = None
    distribution: str = "uniform"
    seed: int = 0

    def __post_init__(self) -> None:
        _check_size(self.size)
        _errors.check_choice("distribution", self.distribution, ["uniform", "normal", "ball"])
        if not isinstance(self.seed, _numbers.Integral) or self.seed < 0:
            raise _errors.InputError(f"seed must be a whole number from 0, not {self.seed!r}.")


@_dataclasses.dataclass(frozen=True, eq=False)
class Points:
    """Your own grid points (u), used as given.

    Parameters
    ----------
    points : array_like, (m, d)
        Distinct points, one column per outcome, in the outcomes' order.
    mass : array_like, (m,), optional
        Their positive masses (mu), up to scale. Equal by default.
    """

    points: _Any
    mass: _Any = None

    def __post_init__(self) -> None:
        points, mass = _cloud(self.points, self.mass, "points", "mass")
        if len(_np.unique(points, axis=0)) < len(points):
            raise _errors.InputError(
                "points repeats a point. Add up its masses, or use Empirical, which does so."
            )
        object.__setattr__(self, "points", points)
        object.__setattr__(self, "mass", mass)


@_dataclasses.dataclass(frozen=True, eq=False)
class Empirical:
    """The distribution of a sample, such as the outcomes of the untreated.

    Parameters
    ----------
    sample : array_like, (k, d)
        One column per outcome, in the outcomes' order.
    weights : array_like, (k,), optional
        Positive sampling weights.
    size : int, optional
        The most grid points to use. A larger sample is cut into so many compact groups, each
        standing at its mean. Chosen from the data by default.
    """

    sample: _Any
    weights: _Any = None
    size: int | None = None

    def __post_init__(self) -> None:
        _check_size(self.size)
        sample, weights = _cloud(self.sample, self.weights, "sample", "weights")
        object.__setattr__(self, "sample", sample)
        object.__setattr__(self, "weights", weights)


def _check_size(size: object) -> None:
    if size is not None and (not isinstance(size, _numbers.Integral) or int(size) < 3):
        raise _errors.InputError(f"size must be a whole number of at least 3, not {size!r}.")


def _cloud(points: _Any, mass: _Any, name: str, mass_name: str) -> tuple[_Any, _Any]:
    """Checked copies: points as (m, d), and masses that sum to one."""
    try:
        points = _np.array(_np.asarray(points), dtype=float, order="C")
        mass = _np.ones(len(points)) if mass is None else _np.array(_np.asarray(mass), dtype=float)
    except (TypeError, ValueError) as error:
        raise _errors.InputError(f"{name} and {mass_name} must be arrays of numbers.") from error
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not points.size or not _np.isfinite(points).all():
        raise _errors.InputError(
            f"{name} must have one row per point and one column per outcome, with no missing or "
            "infinite value."
        )
    if mass.shape != (len(points),) or not (_np.isfinite(mass) & (mass > 0)).all():
        raise _errors.InputError(
            f"{mass_name} must hold {len(points)} positive numbers, one per row of {name}."
        )
    spread = points.std(axis=0)
    if not spread.all() or _np.linalg.matrix_rank((points - points.mean(axis=0)) / spread) < len(
        spread
    ):
        raise _errors.InputError(
            f"The rows of {name} lie in a flat of fewer than {len(spread)} dimensions, so they "
            "cannot rank every outcome. Spread them in all directions."
        )
    return points, mass / mass.sum()
