"""The paper's whole linear program, solved by SciPy: the truth for tests, and a peer for speed."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog


def solve(endog, exog, grid, mass=None, weights=None, method="highs-ipm"):
    """Return the optimal E[U'Y] and the potentials, (m, p). Uses none of vqrmodels."""
    n, m = len(endog), len(grid)
    mass = np.full(m, 1 / m) if mass is None else mass
    weights = np.ones(n) if weights is None else weights / weights.mean()
    each_row_once = sparse.hstack([sparse.identity(n)] * m)
    mean_of_x = sparse.block_diag([sparse.csr_array(exog.T)] * m)
    answer = linprog(
        -(grid @ endog.T).ravel(),
        A_eq=sparse.vstack([each_row_once, mean_of_x]),
        b_eq=np.concatenate([weights, np.kron(mass, weights @ exog)]),
        method=method,
    )
    if not answer.success:
        raise RuntimeError(answer.message)
    return -answer.fun / n, -answer.eqlin.marginals[n:].reshape(m, -1)


def violations(result):
    """How far a fit's public plan and duals are from proving each other optimal.

    Returns the worst miss of a constraint and the duality gap, both free of units.
    """
    model, plan = result.model, result.coupling
    endog, exog = model.endog / model.scale.to_numpy(), model.exog
    grid, mass = result.grid.to_numpy(), result.grid_mass.to_numpy()
    weights = np.ones(len(endog)) if model.weights is None else model.weights
    weights = weights / weights.sum()
    size = np.sqrt(weights @ exog**2)
    miss = max(
        np.abs((plan @ exog - np.outer(mass, weights @ exog)) / size).max() * len(grid),
        np.abs(plan.sum(axis=0) - weights).max() * len(endog),
        -plan.min(),
    )
    potentials = result.potentials.to_numpy()
    psi = (endog @ grid.T - exog @ potentials.T).max(axis=1)
    dual = weights @ psi + mass @ potentials @ (weights @ exog)
    primal = np.sum(grid * (plan @ endog))
    unit = np.abs(grid).max() * np.sqrt(np.mean(weights @ endog**2))
    return miss, max(abs(dual - primal), abs(result.objective - primal)) / unit
