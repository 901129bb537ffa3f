"""Rank-score tests of a term's effect (Gutenbrunner, Jureckova, Koenker and Portnoy 1993).

The model is fitted as the null says: without the term, or with it as a shift. The rows' ranks must
then be unrelated to the term. The scores are polynomials of the ranks, times the term net of the
others. No density is estimated, so the test keeps its size where a Wald test does not.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from vqrmodels._fit.estimation import Settings, estimate
from vqrmodels._fit.ordering import order_of_outcomes
from vqrmodels._grid.polynomials import Powers
from vqrmodels._inference.dependence import Inference
from vqrmodels._inference.influence import order_of_rows, units_in_order
from vqrmodels._inference.sign_flips import FlipTest, Scores, sign_flip_test
from vqrmodels._numerics.matrices import dense
from vqrmodels._results.diagnostics.moments import Moments, orthonormal
from vqrmodels._results.fitted import Fitted
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._types import Array


def rank_score_test(
    fitted: Fitted, columns: list[int], monomials: list[Powers], as_shift: bool
) -> FlipTest | None:
    """Test that these dense design columns do not bear on some `monomials` of the ranks.

    The null drops the columns, or keeps them `as_shift`. None if the model already imposes it.
    """
    moments = Moments(fitted, fitted.spec.data("A rank-score test").positive(), held_out=False)
    design = fitted.design
    every = np.array(design.dense_columns)
    is_tested = np.isin(every, columns)
    varies = every < design.n_formula
    exog = dense(moments.rows.exog, every)
    free = np.hstack([moments.constant, moments.added(exog[:, varies & ~is_tested])])
    shifts = moments.added(exog[:, np.where(is_tested, as_shift, ~varies)], free)
    terms = np.hstack([free, shifts])

    # A shift bears on location alone, so only the formula's terms count for the higher orders.
    linear, higher = _features(moments, monomials)
    # Until the null is fitted, each block's g is on the grid.
    blocks = []
    if not as_shift:
        h = moments.beyond(moments.added(exog[:, is_tested]), terms)
        blocks.append(Scores(linear, h, terms, moments.groupings))
    h = moments.beyond(moments.added(exog[:, is_tested & varies]), free, with_effects=False)
    blocks.append(Scores(higher, h, free, []))
    blocks = [each for each in blocks if each.g.size and each.h.size]
    if not blocks:
        return None
    plan = _null_plan(moments, free, shifts)
    blocks = [each._replace(g=plan @ each.g) for each in blocks]
    return sign_flip_test(blocks, moments.share, _units(moments))


def _features(moments: Moments, monomials: list[Powers]) -> tuple[Array, Array]:
    """Orthonormal functions on the grid: linear ones, and higher ones that no shift moves."""
    grid = moments.fitted.grid
    degree = moments.fitted.spec.degree
    z = (grid.points - grid.mass @ grid.points) / grid.spread
    constant = np.ones((grid.m, 1))
    kept = [
        each for each in monomials if 1 < len(each) <= (np.inf if degree is None else degree + 1)
    ]
    higher = np.array([z[:, list(each)].prod(axis=1) for each in kept]).reshape(-1, grid.m).T
    linear = orthonormal(z, constant, grid.mass)
    higher = orthonormal(higher, np.hstack([constant, linear]), grid.mass)
    return linear, orthonormal(higher - moments.fitted_part(higher, grid.d), constant, grid.mass)


def _null_plan(moments: Moments, free: Array, shifts: Array) -> sparse.csr_array:
    """Each row's distribution over the grid, (n, m), in the fit with these terms and shifts.

    That fit is entropic. It is quicker than the exact one, and has no ties to break.
    """
    fitted = moments.fitted
    rows = moments.rows
    rule = rows.restriction
    parts = [np.hstack([free, shifts]), *(rows.exog[:, own] for own in rule.fixed_effects)]
    ends = np.cumsum([part.shape[1] for part in parts]).tolist()
    effects = tuple(map(slice, ends[:-1], ends[1:]))
    exog = sparse.csr_array(sparse.hstack(parts)) if effects else parts[0]
    rule = replace(rule, n_formula=free.shape[1], fixed_effects=effects)
    null = replace(rows, exog=exog, restriction=rule)
    solution = estimate(null, fitted.grid, Settings(method="entropic"), Monitor())
    plan = sparse.csr_array(solution.plan(null, fitted.grid).T)
    return sparse.csr_array(sparse.diags(1 / plan.sum(axis=1)) @ plan)


def _units(moments: Moments) -> list[Array]:
    """The rows' independent units, numbered in an order that follows from their values."""
    fitted = moments.fitted
    rows = moments.rows
    axes = order_of_outcomes(fitted.design, fitted.spec.rows("A rank-score test"))
    order = order_of_rows(rows.endog[:, axes], rows.exog, rows.weights)
    ways = [codes for sign, codes in moments.ways if sign > 0]
    return units_in_order(Inference(clusters=np.column_stack(ways) if ways else None), order)
