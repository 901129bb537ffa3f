"""A Pyomo model as the arrays that solvers take.

Pyomo's standard-form compiler does this too, but cannot run in two threads at once, or be stopped.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, count, islice
from operator import attrgetter
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Constraint, Objective, Suffix, Var, value
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from pyomo.repn import generate_standard_repn
from scipy import sparse

from vqrmodels._errors import InputError
from vqrmodels._types import Array
from vqrmodels.solvers._deadline import Deadline
from vqrmodels.solvers._program import BATCH, collector_paused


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
        for variable, number in zip(self.variables, values.tolist(), strict=True):
            variable.set_value(number, True)
        if program.component("dual") is None:
            program.dual = Suffix(direction=Suffix.IMPORT)
        program.dual.update(zip(self.constraints, (self.sense * duals).tolist(), strict=True))


def compile_program(program: ConcreteModel, deadline: Deadline) -> MatrixForm:
    """The matrix form of a linear program with one objective."""
    with collector_paused():
        variables, column_of, states = _read_variables(program, deadline)
        constraints, bodies, sides = _read_constraints(program, deadline)
        (objective,) = program.component_data_objects(Objective, active=True)
        matrix, offsets = _stack(bodies, column_of, deadline)
        cost, _ = _stack([objective.expr], column_of, deadline)
    lower, upper = _limits(states[:, :2])
    start = states[:, 2].copy()
    row_lower, row_upper = _limits(sides)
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


def _read_variables(
    program: ConcreteModel, deadline: Deadline
) -> tuple[list[Any], dict[int, int], Array]:
    """The variables, the column of each by its `id`, and their `_states`."""
    variables: list[Any] = []
    column_of: dict[int, int] = {}
    states = [np.zeros((0, 3))]
    blocks = (block.values() for block in program.component_objects(Var))
    for batch in _batches(chain.from_iterable(blocks), deadline):
        column_of.update(zip(map(id, batch), count(len(variables))))
        variables += batch
        states.append(_states(batch))
    return variables, column_of, np.concatenate(states)


def _read_constraints(
    program: ConcreteModel, deadline: Deadline
) -> tuple[list[Any], list[Any], Array]:
    """The active constraints, their expressions, and their two bounds; NaN for one they lack."""
    constraints: list[Any] = []
    bodies: list[Any] = []
    sides = [np.zeros((0, 2))]
    for batch in _batches(program.component_data_objects(Constraint, active=True), deadline):
        low, body, high = zip(*[row.to_bounded_expression(True) for row in batch], strict=True)
        constraints += batch
        bodies += body
        sides.append(np.array([low, high], dtype=float).T)
    return constraints, bodies, np.concatenate(sides)


def _batches(items: Iterable[Any], deadline: Deadline) -> Iterator[list[Any]]:
    remaining = iter(items)
    while batch := list(islice(remaining, BATCH)):
        deadline.check()
        yield batch


def _states(variables: list[Any]) -> Array:
    """Each variable's lower bound, upper bound and value; NaN for one that it lacks."""
    bounds = chain.from_iterable((v.value, v.value) if v.fixed else v.bounds for v in variables)
    values = np.array([variable.value for variable in variables], dtype=float)
    return np.column_stack([np.array(list(bounds), dtype=float).reshape(-1, 2), values])


def _limits(bounds: Array) -> tuple[Array, Array]:
    lower, upper = bounds.T
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


def _stack(
    expressions: list[Any], column_of: dict[int, int], deadline: Deadline
) -> tuple[sparse.csr_array, Array]:
    """The coefficients of linear expressions, a row each, and their constants."""
    sums = []
    constants = np.zeros(len(expressions))
    for row, expression in enumerate(expressions):
        deadline.check()
        terms, constants[row] = _monomials(expression)
        sums.append(terms)
    data = [np.zeros(0)]
    indices = [np.zeros(0, np.int32)]
    for batch in _batches(chain.from_iterable(sums), deadline):
        # A monomial's arguments are its coefficient and its variable, so the two alternate here.
        # There may be millions, which is why `map` takes the place of comprehensions.
        factors = list(chain.from_iterable(map(attrgetter("args"), batch)))
        coefficients = factors[::2]
        if set(map(type, coefficients)) != {float}:  # a parameter, say
            coefficients = list(map(value, coefficients))
        data.append(np.array(coefficients, dtype=float))
        columns = map(column_of.__getitem__, map(id, factors[1::2]))
        indices.append(np.fromiter(columns, np.int32, len(batch)))
    pointers = np.cumsum([0, *map(len, sums)], dtype=np.int32)
    matrix = sparse.csr_array(
        (np.concatenate(data), np.concatenate(indices), pointers),
        shape=(len(expressions), len(column_of)),
    )
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix, constants


def _monomials(expression: Any) -> tuple[list[MonomialTermExpression], float]:
    """A linear expression as products of a coefficient and a variable, and a constant."""
    # `LinearExpression.linear_coefs` reads a cache shared by all threads, so use the arguments.
    if type(expression) is LinearExpression:
        terms = expression.args
        if set(map(type, terms)) <= {MonomialTermExpression}:
            return terms, 0.0
    repn = generate_standard_repn(expression, quadratic=False)
    if not repn.is_linear():
        raise InputError("The program has a nonlinear term, but this backend solves linear ones.")
    pairs = zip(repn.linear_coefs, repn.linear_vars, strict=True)
    return list(map(MonomialTermExpression, pairs)), repn.constant
