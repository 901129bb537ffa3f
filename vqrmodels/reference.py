"""Reference distributions: what the vector ranks U are distributed as.

Pass one as ``VQR(..., reference=...)``. The names ``"uniform"``, ``"normal"``, ``"ball"`` and
``"sobol"`` stand for the classes here with their defaults.
"""

from __future__ import annotations

import dataclasses as _dataclasses
from typing import Any as _Any

import numpy as _np

from vqrmodels import _errors, _options, _types

__all__ = ["Ball", "Empirical", "Normal", "Points", "Sobol", "Uniform"]


@_dataclasses.dataclass(frozen=True)
class Uniform:
    """Independent uniform ranks on the unit cube; with one outcome, the usual quantile index.

    Examples
    --------
    >>> from vqrmodels import VQR, datasets, reference
    >>> data = datasets.simulate_location_scale(200, seed=0).data
    >>> model = VQR.from_formula("y1 + y2 ~ z1", data, reference=reference.Uniform(), grid=4)
    >>> model.fit().grid["y1"].unique().tolist()
    [0.125, 0.375, 0.625, 0.875]
    """


@_dataclasses.dataclass(frozen=True)
class Normal:
    """Independent standard normal ranks, under which normal outcomes have linear quantiles.

    Examples
    --------
    Ranks are in standard deviations. Here are the coefficients one above the centre in y1.

    >>> from vqrmodels import VQR, datasets, reference
    >>> data = datasets.simulate_normal(1000, seed=0).data
    >>> model = VQR.from_formula("y1 + y2 ~ z1", data, reference=reference.Normal(), grid=8)
    >>> model.fit().beta([1.0, 0.0]).round(1)
                y1   y2
    Intercept  2.0  1.5
    z1         1.6 -1.7
    """


@_dataclasses.dataclass(frozen=True)
class Ball:
    """Centre-outward ranks, uniform on the unit ball: ``|u| <= r`` has probability ``r**d``.

    Examples
    --------
    The rank zero is the centre, where the true quantiles at z1 = 0.5 are 1.25 and 0.

    >>> from vqrmodels import VQR, datasets, reference
    >>> data = datasets.simulate_location_scale(1000, seed=0).data
    >>> model = VQR.from_formula("y1 + y2 ~ z1", data, reference=reference.Ball(), grid=4)
    >>> model.fit().predict({"z1": [0.5]}, u=[0.0, 0.0]).round(2)
         y1    y2
    0  1.24  0.02
    """


@_dataclasses.dataclass(frozen=True)
class Sobol:
    """Scrambled Sobol points in place of a lattice, whose size would explode with many outcomes.

    The points do not treat their axes alike, so the outcomes take the axes in an order that comes
    from the data. The order in which you list the outcomes then changes nothing.

    Parameters
    ----------
    size : int, optional
        The number of points; a power of two is the most even. Chosen from the data by default.
    distribution : {"uniform", "normal", "ball"}
        What the points are spread as.
    seed : int
        The scramble.

    Examples
    --------
    Three outcomes on 32 points. The true slopes at the centre are 1, -1.5 and 2.

    >>> from vqrmodels import VQR, datasets, reference
    >>> sample = datasets.simulate_location_scale(1000, outcomes=3, seed=0)
    >>> model = VQR.from_formula(sample.formula, sample.data, reference=reference.Sobol(32))
    >>> model.fit().beta().loc[["z1"]].round(1)
         y1   y2   y3
    z1  0.9 -1.6  1.9
    """

    size: int | None = None
    distribution: str = "uniform"
    seed: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", _checked_size(self.size))
        _errors.check_choice("distribution", self.distribution, ["uniform", "normal", "ball"])
        object.__setattr__(self, "seed", _options.count("seed", self.seed, 0))


@_dataclasses.dataclass(frozen=True, eq=False)
class Points:
    """Your own grid points (u), used as given.

    Parameters
    ----------
    points : array_like, (m, d)
        Distinct points, one column per outcome: by the outcomes' names, or else in their order.
    mass : array_like, (m,), optional
        Their positive masses (mu), up to scale. Equal by default.

    Examples
    --------
    Five types of unit: the corners of a square, and its middle. Here are the outcomes of the lowest
    type and of the highest.

    >>> from vqrmodels import VQR, datasets, reference
    >>> data = datasets.simulate_location_scale(1000, seed=0).data
    >>> types = reference.Points([[0, 0], [0, 1], [1, 0], [1, 1], [0.5, 0.5]])
    >>> res = VQR.from_formula("y1 + y2 ~ z1", data, reference=types).fit()
    >>> res.predict({"z1": [0.5]}, u=[[0, 0], [1, 1]]).round(1)
        y1   y2
    0  0.2 -1.0
    1  2.2  0.9
    """

    points: _types.ArrayLike
    mass: _types.ArrayLike | None = None

    def __post_init__(self) -> None:
        points, mass = _checked_points(self.points, self.mass, "points", "mass")
        if len(_np.unique(points, axis=0)) < len(points):
            raise _errors.InputError(
                "points repeats a point. Add up its masses, or use Empirical, which does so."
            )
        object.__setattr__(self, "_labels", _labels(self.points))
        object.__setattr__(self, "points", points)
        object.__setattr__(self, "mass", mass)


@_dataclasses.dataclass(frozen=True, eq=False)
class Empirical:
    """The distribution of a sample, such as the outcomes of the untreated.

    Parameters
    ----------
    sample : array_like, (k, d)
        One column per outcome: by the outcomes' names, or else in their order.
    weights : array_like, (k,), optional
        Positive sampling weights.
    size : int, optional
        The most grid points to use. A larger sample is cut into so many compact groups, each
        standing at its mean. Chosen from the data by default.

    Examples
    --------
    Ranks are the outcomes of a base group, here the rows of low z1. A unit with the outcomes (1,
    0.5) in that group would have these at z1 = 0.9:

    >>> from vqrmodels import VQR, datasets, reference
    >>> data = datasets.simulate_location_scale(1000, seed=0).data
    >>> base = reference.Empirical(data.loc[data["z1"] < 0.2, ["y1", "y2"]], size=16)
    >>> res = VQR.from_formula("y1 + y2 ~ z1", data, reference=base).fit()
    >>> res.predict({"z1": [0.9]}, u=[1.0, 0.5]).round(1)
        y1   y2
    0  1.9 -0.7
    """

    sample: _types.ArrayLike
    weights: _types.ArrayLike | None = None
    size: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", _checked_size(self.size))
        sample, weights = _checked_points(self.sample, self.weights, "sample", "weights")
        object.__setattr__(self, "_labels", _labels(self.sample))
        object.__setattr__(self, "sample", sample)
        object.__setattr__(self, "weights", weights)


def _labels(points: object) -> list[object] | None:
    columns = getattr(points, "columns", None)
    return None if columns is None else list(columns)


def _checked_size(size: object) -> int | None:
    return None if size is None else _options.count("size", size, 3)


def _checked_points(points: _Any, mass: _Any, name: str, mass_name: str) -> tuple[_Any, _Any]:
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
    centred = points - points.mean(axis=0)
    if not spread.all() or _np.linalg.matrix_rank(centred / spread) < len(spread):
        raise _errors.InputError(
            f"The rows of {name} lie in a flat of fewer than {len(spread)} dimensions, so they "
            "cannot rank every outcome. Spread them in all directions."
        )
    return points, mass / mass.sum()
