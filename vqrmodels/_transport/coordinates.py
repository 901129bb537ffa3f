"""The way from the user's arrays to a well-scaled problem, and back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vqrmodels._numerics.chunks import evenly_spaced
from vqrmodels._numerics.least_squares import Regression
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._transport import outliers
from vqrmodels._transport.problem import Problem, spacing_of
from vqrmodels._transport.space import Space
from vqrmodels._transport.terms import TermBasis
from vqrmodels._transport.trend import find_trend
from vqrmodels._types import Array

_LOST_DIGITS = 1e9  # a trend this many residuals large leaves them seven digits


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The exact symmetries that lead from the user's arrays to a `Problem`.

    ``y = (endog - terms.of_rows(exog) @ trend) / unit``, pulled in to `limit`, and
    ``points = (grid[order] - grid_centre) / grid_scale``. `space` describes the unknowns as they
    are kept: in the grid's order, and in units of u'y. The problem divides its functions by
    `stride`, so that they differ by about one between neighbouring points.
    """

    terms: TermBasis
    trend: Array
    unit: float
    grid_centre: Array
    grid_scale: float
    order: Array
    space: Space
    stride: float = 1.0
    limit: float = outliers.LIMITS[0]

    @property
    def score_unit(self) -> float:
        """One unit of the problem's scores, in units of u'y."""
        return self.unit * self.grid_scale

    def points(self, grid: Array) -> Array:
        return (grid[self.order] - self.grid_centre) / self.grid_scale

    @cached_property
    def problem_space(self) -> Space:
        basis = self.space.basis[self.order] / self.stride
        return replace(self.space, basis=basis, slope_unit=1 / self.stride)

    def problem(
        self, endog: Array, x: Array, groups: Array, weights: Array, grid: Array, mass: Array
    ) -> tuple[Problem, Array]:
        """The problem, and its residuals before they were pulled in.

        `x` and `groups` come from `TermBasis.of_complete_rows`.
        """
        y = endog - x @ self.trend[: x.shape[1]]
        for levels in groups.T:
            y -= self.trend[x.shape[1] + levels]
        y /= self.unit
        points = self.points(grid)
        problem = Problem(
            outliers.pull_in(y, points, self.limit),
            np.ascontiguousarray(x[:, : self.space.varying]),
            np.ascontiguousarray(x[:, self.space.varying :]),
            groups,
            weights / weights.mean(),
            points,
            mass[self.order],
            self.problem_space,
        )
        return problem, y

    @cached_property
    def places(self) -> Array:
        """Where each of the problem's unknowns is kept."""
        places = np.arange(self.space.size)
        if self.space.free:
            free = self.space.split(places)[0]
            free[:] = free[self.order]
        return places

    @cached_property
    def units(self) -> Array:
        """What one of each of the problem's unknowns is worth, as kept."""
        free = np.arange(self.space.size) < self.space.free_size
        return np.where(free, 1.0, 1 / self.stride) * self.score_unit

    def restore(self, theta: Array) -> Array:
        """A problem's unknowns as they are kept, still without the trend."""
        return (theta * self.units)[np.argsort(self.places)]

    def reduce(self, potentials: Array) -> Array:
        """The inverse of `restore`."""
        return potentials[self.places] / self.units


def condition(
    endog: Array,
    x: Array,
    groups: Array,
    weights: Array,
    grid: Array,
    mass: Array,
    terms: TermBasis,
    space: Space,
    monitor: Monitor,
    resistant: bool = True,
) -> tuple[Coordinates, float]:
    """Coordinates for rows of positive weight, and the scale of their least-squares residuals."""
    monitor.check()
    regression = Regression(x, groups, terms.levels)
    trend = find_trend(regression, endog, weights, resistant, monitor)
    size = np.abs(trend.coefficients[: x.shape[1]]).max()
    if size > _LOST_DIGITS * trend.unit and size > 1e3 * np.median(np.abs(endog), axis=0).max():
        raise outliers.FarRowError(*np.unravel_index(np.argmax(np.abs(endog)), endog.shape))
    centre, scale = grid_moments(grid, mass)
    order = np.argsort(grid[:, _slowest_axis(endog, regression, trend.coefficients)], kind="stable")
    stride = 1.0 if space.size == space.free_size else spacing_of((grid[order] - centre) / scale)
    coordinates = Coordinates(
        terms, trend.coefficients, trend.unit, centre, scale, order, space, stride
    )
    return coordinates, trend.least_squares_scale


def _slowest_axis(endog: Array, regression: Regression, trend: Array) -> int:
    """The axis along which rows link the fewest points: ties and a small spread link many."""
    some = evenly_spaced(len(endog), 2000)
    ties = [np.unique(column, return_counts=True)[1].max() for column in endog[some].T]
    spread = (
        np.quantile(np.abs(endog[some] - regression.predict(trend, some)), 0.8, axis=0) + 1e-300
    )
    return int(np.argmin(40 * np.array(ties) / len(endog[some]) - np.log(spread)))


def grid_moments(grid: Array, mass: Array) -> tuple[Array, float]:
    """The points' mean, and the root mean square of their coordinates about it."""
    centre = mass @ grid
    return centre, float(np.sqrt(np.mean(mass @ (grid - centre) ** 2)))


def space_of(
    grid: Array, mass: Array, basis: Array, functions: list[int | None], levels: tuple[int, ...]
) -> Space:
    """The space in which term a has `functions[a]` leading columns of `basis`, or is free.

    The numbers do not increase, and the first d columns of `basis` span the ranks.
    """
    centre, scale = grid_moments(grid, mass)
    d = grid.shape[1]
    linear = (grid - centre) / scale
    # The intercept counts as curved even where it is linear: x always holds the constant.
    varying = [each for a, each in enumerate(functions) if each != d or not a]
    sizes = dict.fromkeys(each for each in varying if each is not None)
    return Space(
        np.hstack([linear, basis[:, d:]]) if sizes else linear,
        d,
        1 / scale,
        functions.count(None),
        tuple((each, varying.count(each)) for each in sizes),
        len(functions) - len(varying),
        levels,
    )
