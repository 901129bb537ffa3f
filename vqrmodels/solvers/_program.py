"""Sparse matrices as Pyomo expressions, and a `LinearProgram` as a Pyomo model."""

from __future__ import annotations

import contextlib
import gc
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Constraint, Objective, Suffix, Var
from pyomo.core.expr import (
    EqualityExpression,
    InequalityExpression,
    LinearExpression,
    MonomialTermExpression,
)
from scipy import sparse

from vqrmodels._linear_program import LinearProgram
from vqrmodels._types import Array
from vqrmodels.solvers._deadline import Deadline


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Keep the garbage collector from rescanning a growing model.

    Pyomo's own ``PauseGC`` fails when threads leave it out of order.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def dot(coefficients: Array, variables: Sequence[Any]) -> LinearExpression:
    """The expression ``coefficients @ variables``."""
    pairs = zip(np.asarray(coefficients, dtype=float).tolist(), variables, strict=True)
    return LinearExpression(list(map(MonomialTermExpression, pairs)))


def products(matrix: sparse.csr_array, variables: Sequence[Any]) -> Iterator[LinearExpression]:
    """The expressions ``matrix @ variables``, row by row."""
    used = map(variables.__getitem__, matrix.indices.tolist())
    terms = map(MonomialTermExpression, zip(matrix.data.tolist(), used, strict=True))
    for length in np.diff(matrix.indptr).tolist():
        yield LinearExpression(list(islice(terms, length)))


def build(lp: LinearProgram, deadline: Deadline) -> ConcreteModel:
    """The model with variables ``z``, constraints ``rows``, ``objective`` and ``dual``."""
    with collector_paused():
        model = ConcreteModel(name="vqr")
        model.z = Var(range(len(lp.cost)), bounds=(0.0, None))
        variables = list(model.z.values())
        deadline.check()
        bounded = np.flatnonzero(np.isfinite(lp.upper))
        for column, upper in zip(bounded.tolist(), lp.upper[bounded].tolist(), strict=True):
            variables[column].setub(upper)
        if lp.start is not None:
            for variable, value in zip(variables, lp.start.tolist(), strict=True):
                variable.set_value(value, skip_validation=True)
        model.objective = Objective(expr=dot(lp.cost, variables))
        relations = []
        for row, sides in enumerate(
            zip(products(lp.matrix, variables), lp.rhs.tolist(), strict=True)
        ):
            deadline.check()
            is_equality = row < lp.equalities
            relations.append(
                EqualityExpression(sides) if is_equality else InequalityExpression(sides, False)
            )
        model.rows = Constraint(range(len(relations)), rule=lambda _, row: relations[row])
        model.dual = Suffix(direction=Suffix.IMPORT)
    return model


def read(model: ConcreteModel) -> tuple[Array, Array]:
    """The values and duals in a model from `build`; NaN where one is missing."""
    values = np.array([variable.value for variable in model.z.values()], dtype=float)
    duals = np.array([model.dual.get(row) for row in model.rows.values()], dtype=float)
    return values, duals
