"""Sparse matrices as Pyomo expressions, and a `LinearProgram` as a Pyomo model."""

from __future__ import annotations

import contextlib
import gc
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Constraint, Objective, RangeSet, Suffix, Var
from pyomo.core.expr import (
    EqualityExpression,
    InequalityExpression,
    LinearExpression,
    MonomialTermExpression,
)
from scipy import sparse

from vqrmodels._numerics.linear_program import LinearProgram
from vqrmodels._types import Array
from vqrmodels.solvers._deadline import Deadline

BATCH = 50_000
"""Columns or terms handled between looks at the clock."""


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Keep the garbage collector from rescanning a growing model.

    Pyomo's own ``PauseGC`` fails when threads leave it out of order.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    except KeyboardInterrupt:
        if not gc.get_freeze_count():
            # The traceback keeps the model alive. This ages it without a scan, which takes seconds.
            gc.freeze()
            gc.unfreeze()
        raise
    finally:
        if was_enabled:
            gc.enable()


def dot(coefficients: Array, variables: Sequence[Any]) -> LinearExpression:
    """The expression ``coefficients @ variables``."""
    return LinearExpression(_terms(np.asarray(coefficients, dtype=float), variables))


def products(matrix: sparse.csr_array, variables: Sequence[Any]) -> Iterator[LinearExpression]:
    """The expressions ``matrix @ variables``, row by row."""

    def batch(start: int) -> list[MonomialTermExpression]:
        span = slice(start, start + BATCH)
        return _terms(matrix.data[span], map(variables.__getitem__, matrix.indices[span].tolist()))

    terms = chain.from_iterable(map(batch, range(0, matrix.nnz, BATCH)))
    for length in np.diff(matrix.indptr).tolist():
        yield LinearExpression(list(islice(terms, length)))


def _terms(coefficients: Array, variables: Iterable[Any]) -> list[MonomialTermExpression]:
    return list(map(MonomialTermExpression, zip(coefficients.tolist(), variables, strict=True)))


def build(lp: LinearProgram, deadline: Deadline) -> ConcreteModel:
    """The model with variables ``z``, constraints ``rows``, ``objective`` and ``dual``."""
    rows, columns = lp.matrix.shape
    with collector_paused():
        model = ConcreteModel(name="vqr")
        # Pyomo makes dense variables faster, but all at once.
        model.z = Var(RangeSet(0, columns - 1), bounds=(0.0, None), dense=columns <= 4 * BATCH)
        variables: list[Any] = []
        costs: list[MonomialTermExpression] = []
        for start in range(0, columns, BATCH):
            deadline.check()
            span = slice(start, start + BATCH)
            batch = list(map(model.z.__getitem__, range(columns)[span]))
            _initialise(batch, lp.upper[span], None if lp.start is None else lp.start[span])
            variables += batch
            costs += _terms(lp.cost[span].astype(float), batch)
        model.objective = Objective(expr=LinearExpression(costs))
        model.rows = Constraint(RangeSet(0, rows - 1))
        relations = zip(products(lp.matrix, variables), lp.rhs.tolist(), strict=True)
        for row, sides in enumerate(relations):
            deadline.check()
            if row < lp.equalities:
                model.rows[row] = EqualityExpression(sides)
            else:
                model.rows[row] = InequalityExpression(sides, strict=False)
        model.dual = Suffix(direction=Suffix.IMPORT)
    return model


def _initialise(variables: list[Any], upper: Array, start: Array | None) -> None:
    bounded = np.flatnonzero(np.isfinite(upper))
    for column, bound in zip(bounded.tolist(), upper[bounded].tolist(), strict=True):
        variables[column].upper = bound
    if start is not None:
        for variable, value in zip(variables, start.tolist(), strict=True):
            variable.set_value(value, True)


def read(model: ConcreteModel) -> tuple[Array, Array]:
    """The values and duals in a model from `build`; NaN where one is missing."""
    values = np.array([variable.value for variable in model.z.values()], dtype=float)
    duals = np.array([model.dual.get(row) for row in model.rows.values()], dtype=float)
    return values, duals
