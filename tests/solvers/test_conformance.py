"""What every registered backend must do, plugins included."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from vqrmodels._errors import InputError, SolverError, TimeLimitError
from vqrmodels._numerics.linear_program import LinearProgram


def assert_optimal(lp, solution):
    """Feasibility on both sides and no gap: a proof that holds where optima are not unique."""
    excess = lp.matrix @ solution.values - lp.rhs
    assert_allclose(excess[: lp.equalities], 0, atol=1e-9)
    assert (excess[lp.equalities :] < 1e-9).all()
    assert ((solution.values > -1e-9) & (solution.values < lp.upper + 1e-9)).all()
    reduced, bounded = lp.cost - lp.matrix.T @ solution.duals, np.isfinite(lp.upper)
    assert (solution.duals[lp.equalities :] < 1e-9).all()
    assert (reduced[~bounded] > -1e-9).all()
    bound = lp.rhs @ solution.duals + lp.upper[bounded] @ np.minimum(reduced[bounded], 0)
    assert lp.cost @ solution.values == pytest.approx(bound, abs=1e-9)


def tiny(cost, matrix, rhs, equalities, upper=np.inf):
    matrix = sparse.csr_array(np.array(matrix, dtype=float).reshape(len(rhs), len(cost)))
    cost, rhs = np.array(cost, dtype=float), np.array(rhs, dtype=float)
    return LinearProgram(cost, matrix, rhs, equalities, np.full(len(cost), upper))


@pytest.mark.parametrize("rows", [6, 25, 90])
@pytest.mark.parametrize("start", ["none", "optimal", "other vertex", "interior", "zero"])
def test_values_and_duals_match_scipy(registered, solve, random_program, linprog, rows, start):
    lp = random_program(rows, seed=rows)
    values, duals = linprog(lp)
    starts = {
        "none": None,
        "optimal": values,
        "other vertex": linprog(replace(lp, cost=lp.cost + 0.2))[0],
        "interior": np.full_like(values, 0.5),
        "zero": np.zeros_like(values),
    }
    solution = solve(registered, replace(lp, start=starts[start]), time_limit=60)
    assert_allclose(solution.values, values, rtol=0, atol=1e-10)
    assert_allclose(solution.duals, duals, rtol=0, atol=1e-10)


@pytest.mark.parametrize("warm", [False, True])
def test_redundant_equalities(registered, solve, linprog, warm):
    size = 7
    ones, identity = np.ones((1, size)), np.eye(size)
    margins = np.vstack([np.kron(identity, ones), np.kron(ones, identity)])
    cost = np.random.default_rng(0).random(size**2)
    lp = tiny(cost, margins, np.full(2 * size, 1 / size), 2 * size)
    assert_optimal(lp, solve(registered, replace(lp, start=linprog(lp)[0] if warm else None)))


def test_empty_rows_and_columns(registered, solve):
    matrix = [[0, 0, 0, 0, 0], [1, 0, 1, 0, 0], [0, 0, 0, 0, 0], [1, 0, 0, 0, 0]]
    lp = tiny([1, -1, 2, 0, 3], matrix, [0, 1, 5, 0.25], equalities=2, upper=2.0)
    solution = solve(registered, lp)
    assert_allclose(solution.values, [0.25, 2, 0.75, 0, 0])
    assert_allclose(solution.duals, [0, 2, 0, -1])


def test_zero_cost(registered, solve, random_program):
    lp = random_program()
    lp = replace(lp, cost=np.zeros_like(lp.cost))
    assert_optimal(lp, solve(registered, lp))


@pytest.mark.parametrize("rhs", [[], [0]])
def test_no_constraints(registered, solve, rhs):
    solution = solve(registered, tiny([1, -1], [0, 0] * len(rhs), rhs, len(rhs), upper=3.0))
    assert_allclose(solution.values, [0, 3])
    assert solution.duals.tolist() == rhs


@pytest.mark.parametrize("start", [None, np.array([1.0, 0.0])])
@pytest.mark.parametrize(
    ("status", "lp"),
    [
        ("infeasible", tiny([1, 1], [[1, 1], [1, 2]], [2, 1], 1)),
        ("infeasible", tiny([1, 1], [[0, 0], [1, 2]], [2, 1], 1)),
        ("unbounded", tiny([-1, 0], [[1, -1]], [1], 1)),
        ("unbounded", tiny([1, -1], [[1, 0]], [1], 1)),
    ],
)
def test_no_optimum(registered, solve, status, lp, start):
    with pytest.raises(SolverError, match=f"'{registered}'.*{status}"):
        solve(registered, replace(lp, start=start))


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [0, 0.3])
def test_time_limit(registered, solve, hard_program, seconds):
    with pytest.raises(TimeLimitError, match=registered):
        solve(registered, hard_program, time_limit=seconds)


def test_unknown_option(registered, solve, random_program):
    with pytest.raises(InputError, match="no_such_option"):
        solve(registered, random_program(), options={"no_such_option": 1})


def test_silent_by_default(registered, solve, random_program, capfd):
    solve(registered, random_program())
    assert capfd.readouterr() == ("", "")


def test_log_goes_to_sys_stdout(registered, solve, random_program, capsys):
    solve(registered, random_program(), log=True)
    assert "optimal" in capsys.readouterr().out.lower()
