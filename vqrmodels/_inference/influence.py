"""How the estimate answers to the rows' weights, to first order.

If row i's weight is multiplied by ``1 + e_i``, the unknowns move by ``H^-1 sum_i e_i g_i``, with H
the Hessian and g the scores. Random e give the draws of the score bootstrap (Kline and Santos
2012). For a function of the unknowns, the coefficients of the e are its influence function. Both
use the sandwich's own scores, so both reproduce its covariance.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from vqrmodels._fit.estimation import Solution
from vqrmodels._fit.specification import ScaledRows
from vqrmodels._grid.base import Grid
from vqrmodels._inference import scores
from vqrmodels._inference.dependence import Inference
from vqrmodels._inference.sandwich import Sandwich
from vqrmodels._types import Array, Matrix


class Linearisation:
    """For the rows of positive weight. A *way* is one of `Inference.units`."""

    def __init__(
        self,
        rows: ScaledRows,
        grid: Grid,
        solution: Solution,
        inference: Inference,
        sandwich: Sandwich,
    ) -> None:
        self._rows = rows.positive()
        self._sandwich = sandwich
        self._grid_order = solution.coordinates.order
        self._is_exact = not solution.width
        problem, theta = solution.problem(self._rows, grid)
        self._shares = scores.row_shares(problem, theta, solution.width)
        self._ways = scores.adjusted_problems(problem, inference)

    def influence(self, gradients: Array) -> tuple[list[Array], Array]:
        """For functions with these gradients in the potentials, (q, unknowns).

        Returns each way's influence of the rows, (n, q); and a root of the covariance that the
        tied rows add, which is independent of the rest.
        """
        directions = self._sandwich.solve_gradients(gradients)
        shares = self._shares
        by_way = []
        for problem in self._ways:
            by_row = np.empty((problem.n, len(gradients)))
            for k, direction in enumerate(directions.T):
                by_row[:, k] = shares.per_row(shares.values * problem.charges(shares, direction))
            by_way.append(by_row * problem.weights[:, None])
        return by_way, self._tie_root @ directions

    def deviation(self, changes: Array, way: int, rng: np.random.Generator) -> Array:
        """The change of the potentials when the rows' weights change by these shares."""
        problem = self._ways[way]
        shares = self._shares
        totals = problem.totals(shares, shares.values * (changes * problem.weights)[shares.rows])
        totals += self._tie_root.T @ rng.standard_normal(self._tie_root.shape[0])
        return self._sandwich.solve_scores(totals)

    @cached_property
    def _tie_root(self) -> sparse.csr_array:
        """A line for each pair of a tied row: its score less the row's, times its share's root."""
        problem = self._ways[0]
        is_tied = (self._shares.counts > 1) & self._is_exact
        tied = np.flatnonzero(is_tied)
        if not len(tied):
            return sparse.csr_array((0, problem.unknowns))
        shares = self._shares.take(is_tied)
        problem = problem.take(tied)
        means = problem.totals_by_row(shares, shares.values)
        deviations = problem.features(shares.rows, shares.cells) - means[shares.rows]
        root = sparse.diags(np.sqrt(shares.values) * problem.weights[shares.rows]) @ deviations
        # Random draws go to the lines in turn, so their order must not be the data's.
        rows = self._rows
        places = np.argsort(order_of_rows(rows.endog[tied], rows.exog[tied], rows.weights[tied]))
        order = np.lexsort((self._grid_order[shares.cells], places[shares.rows]))
        return sparse.csr_array(root)[order]


def order_of_rows(endog: Array, exog: Matrix, weights: Array) -> Array:
    """An order of the rows that follows from their values, not from where they are in the data."""
    # A sparse product rounds each row in the same way wherever it is, which a dense one may not.
    projection = sparse.csr_array(exog) @ np.random.default_rng(0).random(exog.shape[1])
    return np.lexsort((weights, projection, *endog.T))


def multipliers(rng: np.random.Generator, units: Array, maxlags: int | None) -> Array:
    """One exponential weight for each unit or block of units, given to each of its rows.

    The blocks start at a random row, so the weights' correlations are Bartlett's, as in HAC.
    """
    if maxlags:
        block = maxlags + 1
        units = (units + rng.integers(block)) // block
    return rng.exponential(size=units.max() + 1)[units]


def units_in_order(inference: Inference, order: Array) -> list[Array]:
    """`Inference.units`, numbered as they appear in `order`. A time series keeps its own order."""
    ways = inference.units(len(order))
    if inference.maxlags:
        return ways
    places = np.argsort(order)
    return [pd.factorize(units[order])[0][places] for units in ways]
