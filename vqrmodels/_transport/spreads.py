"""Rows divided by their spreads, so that one width and one step length suit them all.

Dividing a row's y and x by any s > 0, and multiplying its weight by s, leaves the program as it
was: only that row's masses change, by the factor s. With s the row's fitted spread, and the terms
made orthonormal again, a heteroskedastic problem becomes a weighted homoskedastic one. Weighted
quantile regression rests on the same identity.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from vqrmodels._numerics.chunks import evenly_spaced
from vqrmodels._transport.pairs import Pairs
from vqrmodels._transport.problem import Problem
from vqrmodels._types import Array

# Spreads are unequal if their arithmetic mean is this many times their harmonic one. With less, a
# fitted spread is no better a guide than a common one.
_UNEQUAL = 1.5
_ENOUGH_ROWS = 20_000
_REWEIGHTINGS = 8
_LONGEST_RESIDUAL = 5.0  # spreads; longer ones count as this


class EqualSpreads:
    """An equivalent `problem` whose rows were divided by their `spreads`, and the way back.

    It is the original if the spreads are about equal. So it is, too, if the terms have different
    spaces of potentials, as with shifts: they cannot then be mixed.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.spreads = np.ones(problem.n)
        self._mixing: Array | None = None
        space = problem.space
        if not space.is_one_block or space.varying == 1:
            return
        some = problem.take(evenly_spaced(problem.n, _ENOUGH_ROWS))
        lengths = np.linalg.norm(some.y, axis=1)
        least = max(float(np.quantile(lengths, 0.1)), 0.01 * problem.typical_residual)
        coefficients = _spread_regression(some, lengths, least)
        sampled = _fitted_spreads(some, coefficients, least)
        mean = np.average(sampled, weights=some.weights)
        if mean * np.average(1 / sampled, weights=some.weights) < _UNEQUAL:
            return

        self.spreads = _fitted_spreads(problem, coefficients, least) / mean
        weights = problem.weights * self.spreads
        x = problem.x / self.spreads[:, None]
        # The first new term is the fitted spread over itself, which is the constant.
        directions = np.linalg.qr(coefficients[:, None], mode="complete")[0]
        directions[:, 0] = coefficients
        gram = directions.T @ ((x.T * weights) @ x / weights.sum()) @ directions
        self._mixing = directions @ linalg.inv(linalg.cholesky(gram))
        y = problem.y / self.spreads[:, None]
        self.problem = replace(problem, y=y, x=x @ self._mixing, weights=weights)

    def reduce(self, theta: Array | None) -> Array | None:
        """The original's unknowns as this problem's."""
        if theta is None or self._mixing is None:
            return theta
        return np.linalg.solve(self._mixing, theta.reshape(-1, len(self._mixing)).T).T.ravel()

    def restore(self, theta: Array) -> Array:
        """The inverse of `reduce`."""
        if self._mixing is None:
            return theta
        return (theta.reshape(-1, len(self._mixing)) @ self._mixing.T).ravel()

    def restore_plan(self, plan: Pairs) -> Pairs:
        """This problem's plan as the original's."""
        if self._mixing is None:
            return plan
        return plan.with_values(plan.values / self.spreads[plan.rows])


def _fitted_spreads(problem: Problem, coefficients: Array, least: float) -> Array:
    """The floor grows with leverage: the trend passes near such a row, whatever its spread."""
    return np.maximum(problem.x @ coefficients, least * np.maximum(problem.row_norm, 1.0))


def _spread_regression(problem: Problem, lengths: Array, least: float) -> Array:
    """The coefficients of the residuals' `lengths` on x, in a gamma model with the identity link.

    They are found by iteratively reweighted least squares. Plain least squares, which is enough for
    the standard errors' kernel, would fit the rows of large spread and miss the others many times.
    """
    x = problem.x
    spreads = (least + np.median(lengths)) * np.maximum(problem.row_norm, 1.0)
    for _ in range(_REWEIGHTINGS):
        weighted = x.T * (problem.weights / spreads**2)
        gram = weighted @ x
        gram += 1e-12 * np.trace(gram) * np.eye(len(gram))
        bounded = np.clip(lengths, least, _LONGEST_RESIDUAL * spreads)
        coefficients = np.linalg.solve(gram, weighted @ bounded)
        spreads = _fitted_spreads(problem, coefficients, least)
    return coefficients
