"""SciPy's linprog as a vqrmodels backend: a template for plugins."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Constraint, Objective, Var
from pyomo.repn import generate_standard_repn
from scipy import optimize, sparse

from vqrmodels import InputError
from vqrmodels.solvers import Outcome


class ScipyBackend:
    """Solves the programs that `fit` poses: minimisations with ``==`` and ``<=`` rows."""

    name = "scipy"
    install_hint = "pip install scipy"

    def available(self) -> bool:
        return True

    def solve(
        self,
        program: ConcreteModel,
        *,
        options: Mapping[str, Any],
        time_limit: float | None,
        log: bool,
    ) -> Outcome:
        if options:
            raise InputError(f"The scipy backend takes no options, but got {list(options)}.")
        variables = list(program.component_data_objects(Var))
        rows = list(program.component_data_objects(Constraint, active=True))
        (objective,) = program.component_data_objects(Objective, active=True)
        matrix = _coefficients([row.body for row in rows], variables)
        sides = np.array([row.ub for row in rows], dtype=float)
        equal = np.array([row.equality for row in rows], dtype=bool)
        result = optimize.linprog(
            _coefficients([objective.expr], variables).toarray().ravel(),
            A_ub=matrix[~equal],
            b_ub=sides[~equal],
            A_eq=matrix[equal],
            b_eq=sides[equal],
            bounds=[variable.bounds for variable in variables],
            options={
                "time_limit": time_limit,
                "primal_feasibility_tolerance": 1e-9,
                "dual_feasibility_tolerance": 1e-9,
            },
        )
        if log:
            print(f"linprog: {result.message}")
        if result.status != 0:
            statuses = {1: "time_limit", 2: "infeasible", 3: "unbounded"}
            return Outcome(statuses.get(result.status, "failed"), result.message)
        for variable, value in zip(variables, result.x.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        duals = np.empty(len(rows))
        duals[equal], duals[~equal] = result.eqlin.marginals, result.ineqlin.marginals
        program.dual.update(zip(rows, duals.tolist(), strict=True))
        return Outcome("optimal", result.message)


def _coefficients(expressions: list[Any], variables: list[Any]) -> sparse.csr_array:
    column_of = {id(variable): column for column, variable in enumerate(variables)}
    data, columns, pointers = [], [], [0]
    for expression in expressions:
        terms = generate_standard_repn(expression)
        data += terms.linear_coefs
        columns += [column_of[id(variable)] for variable in terms.linear_vars]
        pointers.append(len(data))
    return sparse.csr_array((data, columns, pointers), shape=(len(expressions), len(variables)))
