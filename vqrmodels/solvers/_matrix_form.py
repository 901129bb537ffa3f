"""A Pyomo model as the arrays that solvers take.

Pyomo's standard-form compiler does this too, but cannot run in two threads at once.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Constraint, Objective, Suffix, Var
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from pyomo.repn import generate_standard_repn
from scipy import sparse

from vqrmodels._errors import InputError
from vqrmodels._types import Array
from vqrmodels.solvers._deadline import Deadline
from vqrmodels.solvers._program import collector_paused


@dataclass(frozen=True)
class MatrixForm:
    """Minimise ``cost @ z`` with z and ``matrix @ z`` each between bounds.

    `sense` is -1 if the model maximises, in which case `cost` is its negated objective.
    """

    cost: Array
    matrix: sparse.csr_array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    start: Array | None
    sense: int
    variables: list[Any]
    constraints: list[Any]

    def load(self, program: ConcreteModel, values: Array, duals: Array) -> None:
        """Put a solution of this form into the model that it came from."""
        for variable, value in zip(self.variables, values.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        if program.component("dual") is None:
            program.dual = Suffix(direction=Suffix.IMPORT)
        program.dual.update(zip(self.constraints, (self.sense * duals).tolist(), strict=True))


def compile_program(program: ConcreteModel, deadline: Deadline) -> MatrixForm:
    """The matrix form of a linear program with one objective."""
    with collector_paused():
        variables = [each for block in program.component_objects(Var) for each in block.values()]
        constraints = list(program.component_data_objects(Constraint, active=True))
        (objective,) = program.component_data_objects(Objective, active=True)
        column_of = {id(variable): column for column, variable in enumerate(variables)}
        lower, upper = _limits([(v.value, v.value) if v.fixed else v.bounds for v in variables])
        relations = [row.to_bounded_expression(evaluate_bounds=True) for row in constraints]
        row_lower, row_upper = _limits([(low, high) for low, _, high in relations])
        matrix, offsets = _stack([body for _, body, _ in relations], column_of, deadline)
        cost, _ = _stack([objective.expr], column_of, deadline)
        start = np.array([variable.value for variable in variables], dtype=float)
    return MatrixForm(
        cost=int(objective.sense) * cost.toarray().ravel(),
        matrix=matrix,
        lower=lower,
        upper=upper,
        row_lower=row_lower - offsets,
        row_upper=row_upper - offsets,
        start=start if np.isfinite(start).all() else None,
        sense=int(objective.sense),
        variables=variables,
        constraints=constraints,
    )


def _limits(pairs: list[tuple[float | None, float | None]]) -> tuple[Array, Array]:
    lower = [-np.inf if low is None else low for low, _ in pairs]
    upper = [np.inf if high is None else high for _, high in pairs]
    return np.array(lower, dtype=float), np.array(upper, dtype=float)


def _stack(
    expressions: list[Any], column_of: dict[int, int], deadline: Deadline
) -> tuple[sparse.csr_array, Array]:
    """The coefficients of linear expressions, a row each, and their constants."""
    data: list[float] = []
    indices: list[int] = []
    pointers, constants = [0], []
    for expression in expressions:
        deadline.check()
        coefficients, variables, constant = _terms(expression)
        data += coefficients
        indices += map(column_of.__getitem__, map(id, variables))
        pointers.append(len(data))
        constants.append(constant)
    matrix = sparse.csr_array(
        (np.array(data, dtype=float), np.array(indices, np.int32), np.array(pointers, np.int32)),
        shape=(len(expressions), len(column_of)),
    )
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix, np.array(constants, dtype=float)


def _terms(expression: Any) -> tuple[Sequence[float], Sequence[Any], float]:
    # `LinearExpression.linear_coefs` reads a cache shared by all threads, so use the arguments.
    if type(expression) is LinearExpression:
        terms = expression.args
        if not terms:
            return (), (), 0.0
        if set(map(type, terms)) == {MonomialTermExpression}:
            coefficients, variables = zip(*[term.args for term in terms], strict=True)
            if set(map(type, coefficients)) == {float}:
                return coefficients, variables, 0.0
    repn = generate_standard_repn(expression, quadratic=False)
    if not repn.is_linear():
        raise InputError("The program has a nonlinear term, but this backend solves linear ones.")
    return repn.linear_coefs, repn.linear_vars, repn.constant
