import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse

from benchmarks import whole_lp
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


@pytest.mark.slow
@pytest.mark.parametrize("intercept", ["free", "restricted"])
def test_restricted_programs_have_the_whole_lps_optimum(builtin, intercept):
    rng, n, m = np.random.default_rng(1), 30, 12
    exog = np.column_stack([np.ones(n), rng.normal(size=(n, 2)), np.arange(n) % 3 == 0])
    endog, grid = rng.normal(size=(n, 2)), rng.random((m, 2))
    row_mass, grid_mass = rng.dirichlet(np.full(n, 5)), rng.dirichlet(np.full(m, 5))
    bases = [whole_lp.polynomials(grid, degree) for degree in (2, 1, 0)]
    blocks = [([0], None if intercept == "free" else bases[0]), ([2], bases[1]), ([1, 3], bases[2])]
    value, potentials = whole_lp.solve(endog, exog, grid, grid_mass, row_mass, blocks=blocks)
    assert value > whole_lp.solve(endog, exog, grid, grid_mass, row_mass)[0] + 1e-3
    arguments = endog, sparse.csr_array(exog), row_mass, grid, grid_mass, blocks
    primal, dual = _paper.primal(*arguments), _paper.dual(*arguments)
    for model in (primal, dual):
        outcome = resolve(builtin).solve(model, options={}, time_limit=None, log=False)
        assert outcome.status == "optimal"
        assert pyo.value(model.objective) == pytest.approx(value, abs=1e-10)
    for theta in (
        [primal.dual[primal.restricted_independence[r, 2]] for r in range(5)],
        [dual.theta[r, 2].value for r in range(5)],
    ):
        assert_allclose((bases[1] - bases[1][0]) @ theta, potentials[:, 2], atol=1e-8)
