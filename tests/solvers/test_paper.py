import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from vqrmodels.solvers import _paper
from vqrmodels.solvers._registry import resolve

N, M, P = 14, 5, 2


@pytest.fixture
def problem():
    rng = np.random.default_rng(0)
    exog = np.column_stack([np.ones(N), rng.normal(size=N)])
    masses = rng.dirichlet(np.full(N, 5)), rng.dirichlet(np.full(M, 5))
    return rng.normal(size=(N, 2)), exog, masses[0], rng.random((M, 2)), masses[1]


@pytest.fixture
def optimum(problem):
    endog, exog, row_mass, grid, grid_mass = problem
    result = optimize.linprog(
        -(grid @ endog.T).ravel(),
        A_eq=np.vstack([np.kron(np.ones(M), np.eye(N)), np.kron(np.eye(M), exog.T)]),
        b_eq=np.concatenate([row_mass, np.kron(grid_mass, row_mass @ exog)]),
    )
    return -result.fun


def table(lookup, *shape):
    return np.reshape([lookup(*index) for index in np.ndindex(shape)], shape)


def test_primal_and_dual_agree(builtin, problem, optimum):
    primal, dual = _paper.primal(*problem), _paper.dual(*problem)
    for model in (primal, dual):
        outcome = resolve(builtin).solve(model, options={}, time_limit=None, log=False)
        assert outcome.status == "optimal"
        assert pyo.value(model.objective) == pytest.approx(optimum, abs=1e-10)
    coupling = table(lambda k, i: primal.coupling[k, i].value, M, N)
    assert_allclose(
        table(lambda k, i: dual.dual[dual.domination[k, i]], M, N), coupling, atol=1e-10
    )
    potentials = table(lambda k, j: dual.potentials[k, j].value, M, P)
    multipliers = table(lambda k, j: primal.dual[primal.mean_independence[k, j]], M, P)
    assert_allclose(multipliers - multipliers[0], potentials - potentials[0], atol=1e-10)


@pytest.mark.parametrize("form", [_paper.primal, _paper.dual])
def test_pyomo_exports_and_solves_them(form, problem, optimum, tmp_path):
    model, path = form(*problem), tmp_path / "program.lp"
    model.write(str(path), io_options={"symbolic_solver_labels": True})
    assert ("coupling" if form is _paper.primal else "potentials") in path.read_text()
    pyo.SolverFactory("highs").solve(model)
    assert pyo.value(model.objective) == pytest.approx(optimum, abs=1e-9)
