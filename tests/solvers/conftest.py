import sys

import numpy as np
import pytest
from scipy import optimize, sparse

from vqrmodels._numerics.linear_program import LinearProgram
from vqrmodels.solvers import _run, available_solvers
from vqrmodels.solvers._registry import resolve


def _random_program(rows=12, seed=0, density=0.5):
    """Feasible and bounded; its values and duals are unique with probability one."""
    rng = np.random.default_rng(seed)
    columns, equalities = 3 * rows, 2 * rows // 3
    matrix = rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < density)
    rhs = matrix @ rng.random(columns) + (np.arange(rows) >= equalities) * rng.random(rows)
    upper = np.where(np.arange(columns) % 2, 1.0, np.inf)
    cost = rng.random(columns) - 0.7 * np.isfinite(upper)
    return LinearProgram(cost, sparse.csr_array(matrix), rhs, equalities, upper)


@pytest.fixture
def random_program():
    return _random_program


@pytest.fixture(scope="session")
def hard_program():
    """Quick to build, but its dense factors take every solver many seconds."""
    return _random_program(rows=2000, density=0.004)


@pytest.fixture
def linprog():
    def reference(lp):
        split = lp.equalities
        result = optimize.linprog(
            lp.cost,
            A_ub=lp.matrix[split:],
            b_ub=lp.rhs[split:],
            A_eq=lp.matrix[:split],
            b_eq=lp.rhs[:split],
            bounds=np.column_stack([np.zeros_like(lp.upper), lp.upper]),
        )
        assert result.success
        return result.x, np.concatenate([result.eqlin.marginals, result.ineqlin.marginals])

    return reference


@pytest.fixture
def solve():
    def run(solver, lp, options=None, time_limit=None, log=False):
        return _run.solve(resolve(solver), lp, options=options, time_limit=time_limit, log=log)

    return run


@pytest.fixture(params=available_solvers())
def registered(request):
    return request.param


@pytest.fixture(params=["highs", "glpk", "cbc"])
def builtin(request):
    if sys.platform != "linux" and request.param not in available_solvers():
        pytest.skip(f"pip has no {request.param} that runs here")
    return request.param
