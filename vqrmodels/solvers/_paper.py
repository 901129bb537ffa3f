"""The paper's whole linear program and its dual, as readable Pyomo models.

Both take `endog` (Y, n x d), `exog` (X, n x p, with the constant in its span), `row_mass` (nu, n),
`grid` (U, m x d) and `grid_mass` (mu, m). Their optimal value is E[U'Y].
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from vqrmodels._types import Array

if TYPE_CHECKING:
    from pyomo.core import ConcreteModel


def primal(
    endog: Array, exog: Array, row_mass: Array, grid: Array, grid_mass: Array
) -> ConcreteModel:
    """Maximise E[U'Y] over ``coupling[k, i]``, the mass on grid point k and row i.

    The duals of ``row_mass[i]`` are psi, and those of ``mean_independence[k, j]`` are b.
    """
    from pyomo.core import Constraint, NonNegativeReals, Objective, Var, maximize

    from vqrmodels.solvers._program import collector_paused, dot

    (n, p), m = exog.shape, len(grid)
    targets = np.outer(grid_mass, row_mass @ exog)
    with collector_paused():
        model = _indexed_model("VQR primal", m, n, p)
        model.coupling = Var(model.points, model.rows, domain=NonNegativeReals)
        plan = list(model.coupling.values())
        model.objective = Objective(expr=dot((grid @ endog.T).ravel(), plan), sense=maximize)
        model.row_mass = Constraint(
            model.rows, rule=lambda _, i: dot(np.ones(m), plan[i::n]) == float(row_mass[i])
        )
        model.mean_independence = Constraint(
            model.points,
            model.terms,
            rule=lambda _, k, j: dot(exog[:, j], plan[k * n : (k + 1) * n]) == float(targets[k, j]),
        )
    return model


def dual(
    endog: Array, exog: Array, row_mass: Array, grid: Array, grid_mass: Array
) -> ConcreteModel:
    """Minimise over ``psi[i]`` and ``potentials[k, j]`` (b) subject to psi_i + b_k'x_i >= u_k'y_i.

    The duals of those constraints, ``domination[k, i]``, are the coupling.
    """
    from pyomo.core import Constraint, Objective, Var

    from vqrmodels.solvers._program import collector_paused, dot

    (n, p), m = exog.shape, len(grid)
    cost = np.concatenate([row_mass, np.outer(grid_mass, row_mass @ exog).ravel()])
    scores = (grid @ endog.T).tolist()
    padded = np.column_stack([np.ones(n), exog])
    with collector_paused():
        model = _indexed_model("VQR dual", m, n, p)
        model.psi = Var(model.rows)
        model.potentials = Var(model.points, model.terms)
        psi, b = list(model.psi.values()), list(model.potentials.values())
        model.objective = Objective(expr=dot(cost, psi + b))
        model.domination = Constraint(
            model.points,
            model.rows,
            rule=lambda _, k, i: dot(padded[i], [psi[i], *b[k * p : (k + 1) * p]]) >= scores[k][i],
        )
    return model


def _indexed_model(name: str, points: int, rows: int, terms: int) -> ConcreteModel:
    # Users go on to write or solve these models, which needs the plugins that `environ` registers.
    from pyomo.environ import ConcreteModel, RangeSet, Suffix

    model = ConcreteModel(name=name)
    model.points = RangeSet(0, points - 1)
    model.rows = RangeSet(0, rows - 1)
    model.terms = RangeSet(0, terms - 1)
    model.dual = Suffix(direction=Suffix.IMPORT)
    return model
