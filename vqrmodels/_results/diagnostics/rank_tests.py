"""Whether ranks follow the reference, independently of the covariates."""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd
from scipy import special

from vqrmodels._grid.base import Grid
from vqrmodels._numerics.matrices import dense
from vqrmodels._results.diagnostics.moments import Moments, Result, orthonormal
from vqrmodels._types import Array

_MOST_VARIABLES = 8
_MOST_DIRECTIONS = 12
ROWS_PER_DIRECTION = 30


def rank_tests(moments: Moments) -> dict[str, Result]:
    """Tests of low-order polynomials of the ranks against the constant, the terms, and curves."""
    grid = moments.fitted.grid
    rule = moments.fitted.spec.restriction
    table = _rank_features(grid)
    most = min(_MOST_DIRECTIONS, len(moments.share) // ROWS_PER_DIRECTION + 1)
    terms = np.hstack([moments.formula, moments.shifts])
    beyond = moments.beyond(_polynomials(_by_importance(moments)), terms)[:, :most]
    # The noise of fitted effects widens new rows' ranks, so only their location can be tested.
    imposed = _rank_features(grid, moments.held_out and bool(rule.fixed_effects))
    blocks = [(moments.formula, rule.terms), (moments.shifts, grid.d)]
    return {
        "reference": _imposed(moments, imposed, [(moments.constant, rule.constant)]),
        "mean independence": _imposed(moments, imposed, blocks),
        "independence": moments.test(table, beyond),
    }


def _imposed(moments: Moments, table: Array, blocks: list[tuple[Array, int | None]]) -> Result:
    """Moments that the fit solves on its own rows, within each block's subspace.

    There only the rest can differ from zero. New rows inherit the noise of the solved part.
    """
    fitted = moments.fitted
    statistic = 0.0
    for h, size in (block for block in blocks if block[0].shape[1]):
        solved = moments.fitted_part(table, size)
        if not moments.held_out:
            statistic += float(np.nan_to_num(moments.test(table - solved, h).statistic))
            continue
        # A new row's moment has its own sampling variance, plus that of the fit. In these
        # eigenbases both are diagonal.
        inherited, axes = np.linalg.eigh(solved.T * fitted.grid.mass @ solved)
        weighted = h * moments.share[:, None]
        own, directions = np.linalg.eigh(weighted.T @ weighted)
        g = moments.plan @ (table @ axes)
        means = (weighted @ directions).T @ g
        # The error in fitted effects spreads new rows' ranks beyond the reference's unit variance.
        spread = max(np.mean(moments.share @ g**2), 1.0) if moments.groupings else 1.0
        variances = own[:, None] * spread + inherited / fitted.statistics.effective_nobs
        statistic += np.sum(means**2 / variances)
    return Result.of_statistic(
        float(statistic), table.shape[1] * sum(h.shape[1] for h, _ in blocks)
    )


def _rank_features(grid: Grid, linear: bool = False) -> Array:
    """Polynomials of the points' marginal probabilities, orthonormal under their masses."""
    centred = 2 * grid.law.marginal_cdf(grid.nodes) - 1
    pairs = itertools.combinations(range(grid.d), 2) if grid.d <= 4 else ()
    columns = [centred, centred**2, *(centred[:, [a]] * centred[:, [b]] for a, b in pairs)]
    if grid.d == 1:
        columns += [centred**3, centred**4]
    return orthonormal(centred if linear else np.hstack(columns), np.ones((grid.m, 1)), grid.mass)


def _polynomials(variables: Array) -> Array:
    """Cubics and products of the variables' ranks, which no outlier can dominate."""
    ranks = pd.DataFrame(variables).rank().to_numpy() * 2 / (len(variables) + 1) - 1
    kept: list[Array] = []
    for column in ranks.T:
        # Skip a variable whose ranks repeat another's, as those of a monotone transformation do.
        new = all(abs(column @ other) < 0.999 * (other @ other) for other in kept)
        if new and np.ptp(column) > 0 and len(kept) < _MOST_VARIABLES:
            kept.append(column)
    curves = [special.eval_legendre(k, column) for column in kept for k in (1, 2, 3)]
    curves += [a * b for a, b in itertools.combinations(kept, 2)]
    return np.array(curves).reshape(len(curves), len(variables)).T


def _by_importance(moments: Moments) -> Array:
    """The dense design columns, those that move the central quantiles most first."""
    fitted = moments.fitted
    columns = fitted.design.dense_columns
    variables = dense(moments.rows.exog, columns)
    steps = np.zeros((len(columns), len(fitted.design.columns)))
    steps[np.arange(len(columns)), columns] = variables.std(axis=0)
    moves = fitted.map.predict(fitted.grid.law.centre[None], steps) / fitted.spec.scale
    order = np.argsort(-np.linalg.norm(moves, axis=1), kind="stable")
    return variables[:, order[: 8 * _MOST_VARIABLES]]
