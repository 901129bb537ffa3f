from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from vqrmodels._errors import InputError, SolverError, SolverUnavailableError
from vqrmodels.solvers import PyomoBackend, _cbc
from vqrmodels.solvers._registry import resolve


@pytest.fixture(params=["highs", "appsi_highs", "cbc"])
def adapter(request):
    executable = _cbc._executable() if request.param == "cbc" else None
    return PyomoBackend(request.param, executable=executable)


def test_matches_scipy_in_threads(adapter, solve, random_program, linprog, capfd):
    programs = [random_program(seed=seed) for seed in range(3)]
    with ThreadPoolExecutor(3) as pool:
        solutions = list(pool.map(lambda lp: solve(adapter, lp, time_limit=30.5), programs))
    assert capfd.readouterr() == ("", "")
    for lp, solution in zip(programs, solutions, strict=True):
        values, duals = linprog(lp)
        # Pyomo reads eight digits from CBC.
        assert_allclose(solution.values, values, rtol=1e-7, atol=1e-9)
        assert_allclose(solution.duals, duals, rtol=1e-7, atol=1e-9)


def test_infeasible(adapter, solve, random_program):
    lp = random_program()
    with pytest.raises(SolverError, match="infeasible"):
        solve(adapter, replace(lp, upper=np.full_like(lp.upper, 1e-3)))


def test_options_of_a_fit_take_precedence(solve, random_program, linprog):
    lp = random_program()
    backend = PyomoBackend("highs", options={"simplex_iteration_limit": 1})
    with pytest.raises(SolverError, match="maxIterations"):
        solve(backend, lp)
    solution = solve(backend, lp, options={"simplex_iteration_limit": 1000})
    assert_allclose(solution.values, linprog(lp)[0], atol=1e-9)


def test_solver_that_pyomo_lacks(capfd):
    with pytest.raises(SolverUnavailableError, match="ask the vendor"):
        resolve(PyomoBackend("no_such_solver", install_hint="ask the vendor"))
    assert capfd.readouterr() == ("", "")


def test_takes_a_name():
    with pytest.raises(InputError, match="name"):
        PyomoBackend(object())
