"""Families of nested sets of outcomes. A region is one member of a family.

A family is given by a score, and its members are the sets ``{y : score(y, x) <= threshold}``. The
model, or conformal calibration, then only has to choose the threshold.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from vqrmodels._fit.quantiles import QuantileMap
from vqrmodels._grid.lattice import Lattice
from vqrmodels._grid.laws import NormalLaw
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.law import density
from vqrmodels._results.law.draws import evenly_spread
from vqrmodels._results.regions import outlines, volumes
from vqrmodels._results.regions.volumes import Cubature, ExtendedRanks
from vqrmodels._types import Array, Matrix

_NORMAL_EDGE = 3.0  # further out, a flat or folded tail would give near rows huge normal ranks
_LEAST_JACOBIAN = 0.01  # where the fit folds, the density is at most 100 times the typical one
_DECAY = 10.0  # the log density's fall per residual scale beyond the fitted range
_OVERALL_WINDOW = 3.0  # differences this wide give the Jacobian of the distribution as a whole
_FEW_EDGE_POINTS = 128  # on a pairwise lattice, where each point of the boundary is slow to find


def is_pairwise(fitted: Fitted) -> bool:
    """Whether the fit is on a lattice for many outcomes, where finding ranks is slow."""
    return isinstance(fitted.grid, Lattice) and fitted.grid.pairwise


class NestedSets(ABC):
    """What regions need of a family. `exog` holds design rows, and `row` is a single one."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        self._map = _with_bounded_ranks(fitted.map)
        self._unit = fitted.outcome_unit

    @abstractmethod
    def score(self, endog: Array, exog: Matrix) -> Array:
        """Each row's score; NaN for an incomplete row. `exog` may be one row for all."""

    @abstractmethod
    def outline(self, threshold: float, row: Array, pair: tuple[int, int] | None = None) -> Array:
        """Points of a set's edge: the ends of intervals, closed curves, or a cloud for d > 2.

        A row of NaN separates one curve from the next. For a `pair` of outcomes, the curves are a
        slice through the set's centre.
        """

    def volumes(self, threshold: float, exog: Matrix) -> Array:
        """The volume of each row's set; NaN for an incomplete row."""
        x, location = self._map.split(exog)
        complete = ~np.isnan(location).any(axis=1)
        sizes = np.full(len(x), np.nan)
        if complete.any():
            # Where the fit folds, the Jacobian is negative, and its integral can be too.
            sizes[complete] = np.maximum(self._volumes(threshold, x[complete]), 0)
        return sizes

    @abstractmethod
    def _volumes(self, threshold: float, x: Array) -> Array:
        """`volumes` for complete rows of the varying terms. The other terms only move a set."""


def _with_bounded_ranks(fit: QuantileMap) -> QuantileMap:
    """The map, with a normal reference cut off at `_NORMAL_EDGE`. The others are bounded."""
    if not isinstance(fit.grid.law, NormalLaw):
        return fit
    grid = copy.copy(fit.grid)
    grid.law = NormalLaw(grid.d, _NORMAL_EDGE)
    return replace(fit, grid=grid)


class DensitySets(NestedSets):
    """Highest-density regions, which can be hollow or in pieces. A subclass gives the density."""

    def __init__(self, fitted: Fitted) -> None:
        law = fitted.grid.law
        law.density(law.centre[None])  # refuses a reference of given points
        super().__init__(fitted)

    def outline(self, threshold: float, row: Array, pair: tuple[int, int] | None = None) -> Array:
        def holds(y: Array) -> Array:
            return self.score(y, row[None]) <= threshold

        draws = evenly_spread(self._fitted, row)
        inside = draws[holds(draws)]
        if not len(inside):
            return inside
        d = draws.shape[1]
        spread = draws.std(axis=0)
        if d > 2 and pair is None:
            count = min(len(inside), _FEW_EDGE_POINTS) if is_pairwise(self._fitted) else len(inside)
            steps = outlines.directions(d)[:count] * spread
            return outlines.by_bisection(holds, inside[: len(steps)], steps)

        axes = list(pair or range(d))
        centre = self._map.predict(self._fitted.grid.law.centre[None], row[None])

        def on_slice(values: Array) -> Array:
            y = np.repeat(centre, len(values), axis=0)
            y[:, axes] = values
            return y

        def excess(values: Array) -> Array:
            return self.score(on_slice(values), row[None]) - threshold

        low = inside[:, axes].min(axis=0)
        high = inside[:, axes].max(axis=0)
        margin = (high - low + spread[axes]) / 8
        return on_slice(outlines.on_mesh(excess, low, high, margin))


class LevelSets(DensitySets):
    """Level sets of the density ``f(Q(u)) = f_U(u) / det DQ(u)``, with DQ found by differences.

    The score is ``log(det DQ(u) / overall) - log f_U(u)``, where `overall` is the determinant over
    a wide window. Dividing by it takes out the spread at x, so one threshold suits every x.
    """

    def __init__(self, fitted: Fitted) -> None:
        super().__init__(fitted)
        self._window = density.default_window(fitted)
        self._centre = fitted.grid.law.centre[None]

    def score(self, endog: Array, exog: Matrix) -> Array:
        u, beyond = self._map.ranks(endog, exog)
        rows = np.flatnonzero(~np.isnan(u[:, 0]))
        scores = np.full(len(endog), np.nan)
        if len(rows):
            exog = exog if exog.shape[0] == 1 else exog[rows]
            overall = density.determinant(self._fitted, self._centre, exog, _OVERALL_WINDOW)
            local = density.determinant(self._fitted, u[rows], exog, self._window)
            by_rank = self._rank_score(u[rows], beyond[rows])
            scores[rows] = self._jacobian_score(local, overall) + by_rank
        return scores

    def _jacobian_score(self, local: Array, overall: Array) -> Array:
        relative = local / np.where(overall > 0, overall, self._unit.prod())
        return np.log(np.maximum(relative, _LEAST_JACOBIAN))

    def _rank_score(self, u: Array, beyond: Array) -> Array:
        """The part of the score that is the same for every design row."""
        outside = _DECAY * np.linalg.norm(beyond, axis=1)
        return outside - np.log(density.standard_density(self._fitted, u))

    def _volumes(self, threshold: float, x: Array) -> Array:
        def holds(z: Array) -> Array:
            return self._scorer(z)(volumes.mean_row(self._map))[0] <= threshold

        d = self._map.grid.d
        rule = Cubature.covering(holds, d, volumes.points_for(d))
        scores = self._scorer(rule.points)
        return volumes.of_images(self._map, self._unit, rule, x, lambda x: scores(x) <= threshold)

    def _scorer(self, z: Array) -> Callable[[Array], Array]:
        """From rows' varying terms to their scores at the extended ranks `z`, (rows, ranks)."""
        fitted = self._fitted
        ranks = ExtendedRanks(self._map, z)
        quantiles = partial(volumes.tabulate, fitted.map)
        local_table = density.differences(fitted, quantiles, ranks.u, self._window)
        overall_table = density.differences(fitted, quantiles, self._centre, _OVERALL_WINDOW)
        by_rank = self._rank_score(ranks.u, ranks.beyond)

        def scores(x: Array) -> Array:
            local = density.stretch_of(volumes.read(local_table, x))
            overall = density.stretch_of(volumes.read(overall_table, x))
            return self._jacobian_score(local, overall) + by_rank

        return scores
