import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from pyomo.common.tee import capture_output
from pyomo.common.tempfiles import TempfileManager

from vqrmodels._errors import InputError, SolverError, SolverUnavailableError, TimeLimitError
from vqrmodels.solvers import PyomoBackend, _cbc
from vqrmodels.solvers._registry import resolve


@pytest.fixture(params=["highs", "appsi_highs", "cbc"])
def adapter(request):
    executable = _cbc.BINARY.find() if request.param == "cbc" else None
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


@pytest.fixture
def stand_in(monkeypatch):
    """Makes every name in Pyomo a solver that calls `work` with its keywords, and fails."""

    def install(work):
        class Factory:
            def __contains__(self, name):
                return True

            def __call__(self, name):
                return self

            def available(self, exception_flag):
                return True

            def solve(self, program, **keywords):
                work(keywords)
                return SimpleNamespace(solver=SimpleNamespace(termination_condition="error"))

        monkeypatch.setattr(pyo, "SolverFactory", Factory())

    return install


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("gurobi_direct", {}, {"TimeLimit": 600}),
        ("gurobi", {"timelimit": 5}, {"timelimit": 5}),
        ("cplex_persistent", {"timelimit": 1e6}, {"timelimit": 600}),
        ("xpress_direct", {}, {"maxtime": 600}),
        ("mosek", {}, {"dparam.optimizer_max_time": 600}),
        ("appsi_highs", {}, {}),
    ],
)
def test_each_solver_is_told_the_limit(stand_in, solve, random_program, name, given, expected):
    seen = {}
    stand_in(seen.update)
    with pytest.raises(SolverError, match="error"):
        solve(PyomoBackend(name), random_program(), options=given, time_limit=600)
    assert seen["options"] == pytest.approx(expected, rel=0.1)
    assert seen["timelimit"] == pytest.approx(600, rel=0.1)


@pytest.mark.slow
def test_a_solver_deaf_to_the_limit_loses_no_output(stand_in, solve, random_program, capfd):
    release, seen = threading.Event(), []

    def deaf(keywords):
        seen.extend([threading.current_thread(), TempfileManager.push().create_tempfile()])
        with capture_output(capture_fd=True):
            release.wait(60)

    stand_in(deaf)
    try:
        with pytest.raises(TimeLimitError):
            solve(PyomoBackend("deaf"), random_program(), time_limit=0.5)
        assert seen[0].is_alive()
        print("printed", file=sys.stderr)
        os.write(1, b"written")
        assert capfd.readouterr() == ("written", "printed\n")
    finally:
        release.set()
    seen[0].join()
    print("and later")
    assert capfd.readouterr() == ("and later\n", "")
    assert not os.path.exists(seen[1])
