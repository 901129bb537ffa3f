"""Whether `shift`, `degree` and `pairwise` fit: tests of the constraints that they dropped."""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd

from vqrmodels._results.diagnostics.group_spread import group_spread_test
from vqrmodels._results.diagnostics.moments import Moments, Result, orthonormal
from vqrmodels._results.diagnostics.rank_tests import ROWS_PER_DIRECTION
from vqrmodels._types import Array

_MOST_MOMENTS = 1000
_FEW_MOMENTS = 40


def restriction_tests(moments: Moments, index: pd.Index) -> dict[str, Result]:
    """A test for each restriction that the fit has. `index` labels the rows."""
    fitted = moments.fitted
    rule = fitted.spec.restriction
    d = fitted.grid.d
    nothing = moments.constant[:, :0]
    tests = {}
    if rule.constant is not None:
        table = _dropped(moments, rule.constant)
        # The terms join the constant where they share its subspace, unless they would drown it.
        terms = moments.beyond(moments.formula, nothing)
        few = rule.terms == rule.constant and table.shape[1] * terms.shape[1] <= _FEW_MOMENTS
        h = np.hstack([moments.constant, terms if few else nothing])
        tests["pairwise"] = moments.test(table, orthonormal(h, nothing, moments.share))
    if fitted.spec.degree is not None and rule.n_formula > 1:
        tests["degree"] = _test(moments, rule.terms, moments.beyond(moments.formula, nothing))
    if moments.shifts.shape[1]:
        tests["shift"] = _test(moments, d, moments.beyond(moments.shifts, moments.formula))
    for term, groups in zip(fitted.design.fixed_effects, moments.groupings, strict=True):
        tests[term] = group_spread_test(moments, groups, index)
    return {f"restriction: {name}": result for name, result in tests.items()}


def _test(moments: Moments, size: int | None, h: Array) -> Result:
    """Test what a subspace of `size` functions leaves out against as much of `h` as rows allow."""
    table = _dropped(moments, size)
    most = min(_MOST_MOMENTS // max(table.shape[1], 1), len(h) // ROWS_PER_DIRECTION)
    return moments.test(table, h[:, : most + 1])


def _dropped(moments: Moments, size: int | None) -> Array:
    """The lowest order of polynomials outside the subspace, made orthogonal to it, (m, k).

    With one outcome an order is one function, so two are taken. There are none if the subspace
    holds every function on the grid.
    """
    grid = moments.fitted.grid
    found = np.empty((grid.m, 0))
    if size is None or size >= grid.m - 1:
        return found
    known = np.column_stack([np.ones(grid.m), moments.fitted.spec.restriction.basis[:, :size]])
    u = (grid.points - grid.mass @ grid.points) / grid.spread
    for order in range(2, size + 4):
        powers = itertools.combinations_with_replacement(range(grid.d), order)
        monomials = np.column_stack([u[:, list(axes)].prod(axis=1) for axes in powers])
        monomials /= np.sqrt(grid.mass @ monomials**2).clip(1e-12)
        found = np.hstack(
            [found, orthonormal(monomials, np.hstack([known, found]), grid.mass, 1e-6)]
        )
        if found.shape[1] > (grid.d == 1):
            break
    return found - moments.fitted_part(found, size)
