"""From the middle of a large optimal face to what a backend can confirm quickly."""

from __future__ import annotations

import numpy as np

from vqrmodels._runtime.monitor import Monitor
from vqrmodels._transport.interior import CentralPath, exceeds_a_vertex
from vqrmodels._transport.master import Master
from vqrmodels._transport.normal_equations import NormalEquations
from vqrmodels._transport.pairs import Pairs
from vqrmodels._transport.problem import Problem
from vqrmodels._types import Array

_RIDGE = 1e-9  # in rows; it keeps the unknowns where they are in directions that no tie fixes


def vertex_of(problem: Problem, plan: Pairs, monitor: Monitor) -> Pairs | None:
    """Where ties leave far more pairs in use than a vertex has, a vertex of them; else None.

    An interior point method ends in the middle of the optimal face. With an outcome in whole units
    or a mass at zero, that plan has many times the pairs of a vertex, and the backend's crossover
    is slow. Every plan on those pairs is optimal. With random costs, one of them is the best, and
    it is a vertex, which the backend need only confirm (Mehrotra's perturbation method).
    """
    support = plan.support()
    if not exceeds_a_vertex(len(support.cells) - problem.n, problem.unknowns):
        return None
    master = Master(problem, support, np.zeros(problem.unknowns), 1.0)
    pairs = master.pairs
    masses = master.lookup(support)
    # These costs make each row's cheapest pair a draw from its masses (the Gumbel-max trick). Such
    # draws nearly meet the targets, so the duals have little way to go.
    costs = np.log(np.random.default_rng(0).exponential(size=len(masses)) / masses)
    gaps = costs - pairs.per_row(costs, np.minimum)[pairs.rows]
    answer, accurate = CentralPath(master, masses, 1.0 + gaps, monitor).run()
    return answer.plan.support() if accurate else None


def exactly_tied(problem: Problem, plan: Pairs, theta: Array, monitor: Monitor) -> Array:
    """The unknowns near `theta` at which each row's pairs in `plan` tie, up to rounding.

    An interior point method leaves a pair of mass z the gap mu / z, which for a light pair is too
    large to pass for a tie. This is the projection on the optimal face of Mehrotra and Ye (1993):
    least squares on the gaps, weighted by the masses.
    """
    master = Master(problem, plan.support(), theta, 1.0)
    masses = master.lookup(plan)
    equations = NormalEquations(master, masses, monitor)
    try:
        equations.factorise(np.full(len(theta), _RIDGE))
    except np.linalg.LinAlgError:
        return theta
    # At the least squares, the weighted gaps that remain add nothing to any row or target.
    nothing = np.zeros(master.rows.n), np.zeros(len(theta))
    return theta - equations.solve(-masses * master.pairs.values, *nothing).v
