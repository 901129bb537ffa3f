"""The whole linear program and its dual, as readable Pyomo models.

Both take `endog` (Y, n x d), `exog` (X, n x p, dense or sparse, with the constant in its span),
`row_mass` (nu, n), `grid` (U, m x d) and `grid_mass` (mu, m). Their optimal value is E[U'Y].

`blocks` lists pairs (columns, basis) that partition the columns of X. Those columns' potentials lie
in the span of the m x r `basis`, or are free if it is None. Without `blocks` all are free, which is
the paper's program.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from vqrmodels._types import Array, Matrix

if TYPE_CHECKING:
    from pyomo.core import ConcreteModel

Blocks = Sequence[tuple[Array, Array | None]]


class _Moments(NamedTuple):
    """Constraints ``matrix @ coupling == targets``, labelled (point or function, term)."""

    labels: list[tuple[int, int]]
    matrix: sparse.csr_array
    targets: Array


def primal(
    endog: Array,
    exog: Matrix,
    row_mass: Array,
    grid: Array,
    grid_mass: Array,
    blocks: Blocks | None = None,
) -> ConcreteModel:
    """Maximise E[U'Y] over ``coupling[k, i]``, the mass on grid point k and row i.

    The duals of ``row_mass[i]`` are psi, those of ``mean_independence[k, j]`` are a free term's b,
    and those of ``restricted_independence[r, j]`` are a restricted term's theta.
    """
    from pyomo.core import Constraint, NonNegativeReals, Objective, Var, maximize

    from vqrmodels.solvers._program import collector_paused, dot, products

    n, p = exog.shape
    m = len(grid)
    names = ("mean_independence", "restricted_independence")
    with collector_paused():
        model = _indexed_model("VQR primal", m, n, p)
        model.coupling = Var(model.points, model.rows, domain=NonNegativeReals)
        plan = list(model.coupling.values())
        model.objective = Objective(expr=dot((grid @ endog.T).ravel(), plan), sense=maximize)
        model.row_mass = Constraint(
            model.rows, rule=lambda _, i: dot(np.ones(m), plan[i::n]) == float(row_mass[i])
        )
        for name, moments in zip(names, _moments(exog, row_mass, grid_mass, blocks), strict=True):
            sides = zip(products(moments.matrix, plan), moments.targets.tolist(), strict=True)
            relations = dict(zip(moments.labels, (a == b for a, b in sides), strict=True))
            if relations:
                model.add_component(name, Constraint(moments.labels, rule=relations))
    return model


def dual(
    endog: Array,
    exog: Matrix,
    row_mass: Array,
    grid: Array,
    grid_mass: Array,
    blocks: Blocks | None = None,
) -> ConcreteModel:
    """Minimise over ``psi[i]`` and b subject to psi_i + b_k'x_i >= u_k'y_i.

    A free term's b is ``potentials[k, j]``, and a restricted term's is its basis times
    ``theta[r, j]``. The duals of the constraints, ``domination[k, i]``, are the coupling.
    """
    from pyomo.core import Constraint, Objective, Var

    from vqrmodels.solvers._program import collector_paused, dot, products

    n, p = exog.shape
    m = len(grid)
    both = _moments(exog, row_mass, grid_mass, blocks)
    # The dual's matrix is the transpose of the primal's, whose columns run over i within k.
    each_row = sparse.hstack([sparse.identity(n)] * m)
    matrix = sparse.csr_array(sparse.vstack([each_row, *(part.matrix for part in both)]).T)
    scores = (grid @ endog.T).tolist()
    with collector_paused():
        model = _indexed_model("VQR dual", m, n, p)
        model.psi = Var(model.rows)
        unknowns: list[Any] = list(model.psi.values())
        for name, moments in zip(("potentials", "theta"), both, strict=True):
            if moments.labels:
                model.add_component(name, Var(moments.labels))
                unknowns += model.component(name).values()
        cost = np.concatenate([row_mass, *(part.targets for part in both)])
        model.objective = Objective(expr=dot(cost, unknowns))
        sides = list(products(matrix, unknowns))
        model.domination = Constraint(
            model.points, model.rows, rule=lambda _, k, i: sides[k * n + i] >= scores[k][i]
        )
    return model


def _moments(
    exog: Matrix, row_mass: Array, grid_mass: Array, blocks: Blocks | None
) -> tuple[_Moments, _Moments]:
    """The constraints of mean independence: on the free terms, and on the restricted ones.

    For a function f on the grid and a term x, the constraint is E[f(U) x] = E[f(U)] E[x]. A free
    term has one for the indicator of each grid point, and a restricted term for each of its basis.
    """
    n, p = exog.shape
    m = len(grid_mass)
    if blocks is None:
        blocks = [(np.arange(p), None)]
    x = sparse.csr_array(exog.T)
    no_constraints = _Moments([], sparse.csr_array((0, m * n)), np.zeros(0))
    free = [no_constraints]
    restricted = [no_constraints]
    for columns, basis in blocks:
        terms = np.arange(p)[columns]
        functions = sparse.identity(m) if basis is None else sparse.csr_array(basis.T)
        moments = _Moments(
            labels=[(k, j) for k in range(functions.shape[0]) for j in terms.tolist()],
            matrix=sparse.kron(functions, x[terms], format="csr"),
            targets=np.kron(functions @ grid_mass, x[terms] @ row_mass),
        )
        if basis is None:
            free.append(moments)
        else:
            restricted.append(moments)
    return _joined(free), _joined(restricted)


def _joined(parts: list[_Moments]) -> _Moments:
    return _Moments(
        [label for part in parts for label in part.labels],
        sparse.csr_array(sparse.vstack([part.matrix for part in parts], format="csr")),
        np.concatenate([part.targets for part in parts]),
    )


def _indexed_model(name: str, points: int, rows: int, terms: int) -> ConcreteModel:
    # Users go on to write or solve these models, which needs the plugins that `environ` registers.
    from pyomo.environ import ConcreteModel, RangeSet, Suffix

    model = ConcreteModel(name=name)
    model.points = RangeSet(0, points - 1)
    model.rows = RangeSet(0, rows - 1)
    model.terms = RangeSet(0, terms - 1)
    model.dual = Suffix(direction=Suffix.IMPORT)
    return model
