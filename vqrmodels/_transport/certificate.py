"""Our own proof that a plan and potentials are optimal for the whole program.

By weak duality, a feasible plan and feasible duals whose values are equal are both optimal.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vqrmodels._runtime.monitor import Monitor
from vqrmodels._transport.pairs import Pairs
from vqrmodels._transport.problem import Problem
from vqrmodels._transport.sweeps import best_scores
from vqrmodels._types import Array

FEASIBILITY = 1e-7
"""The most by which a target may be missed, as a share of the mass behind it."""
OPTIMALITY = 1e-9
"""The largest duality gap, in units of the usual residual and of the grid's scale."""
MASS_TOLERANCE = 1e-7
"""A mass below this, against a mean row weight of one, does not show that a pair is in use."""


@dataclass(frozen=True)
class Certificate:
    """Each row's psi is its best score over all points, so the duals are feasible as built.

    `gap` is the dual value less the plan's, in absolute terms. `infeasibility` is the plan's worst
    miss. `slackness` is the largest amount by which a pair in use falls short of its row's best,
    over `tie_tolerance`: in a large sample one wrong row barely moves the gap, but it shows here.
    """

    gap: float
    infeasibility: float
    slackness: float

    @property
    def holds(self) -> bool:
        return self.gap <= OPTIMALITY and self.infeasibility <= FEASIBILITY and self.slackness <= 1

    @property
    def holds_amply(self) -> bool:
        """Whether it holds by so wide a margin that solving again would gain nothing."""
        return self.holds and self.infeasibility <= FEASIBILITY / 10 and self.slackness <= 0.01

    def __str__(self) -> str:
        return (
            f"duality gap {self.gap:.1e}, constraints off by {self.infeasibility:.1e}, "
            f"complementary slackness off by {self.slackness:.1e} tolerances"
        )


def tie_tolerance(problem: Problem) -> Array:
    """Per row, how close two scores must be to count as equal.

    That is a share of the typical residual, plus the rounding of the row's own scores.
    """
    size = sum(np.abs(column) for column in problem.y.T)
    return 1e-8 * problem.row_norm * problem.typical_residual + 1e-14 * size


def _slackness(problem: Problem, plan: Pairs, shortfall: Array) -> float:
    """The worst violation of complementary slackness, in multiples of `tie_tolerance`.

    `shortfall` is how far each pair of `plan` scores below its row's best. It must be zero for
    every pair in use.
    """
    relative = shortfall / tie_tolerance(problem)[plan.rows]
    return float(np.max(relative[plan.values > MASS_TOLERANCE], initial=0.0))


def certify(problem: Problem, theta: Array, plan: Pairs, monitor: Monitor) -> Certificate:
    """Price all n x m pairs at `theta`, and compare with `plan`, trusting neither."""
    psi = best_scores(problem, theta, monitor)[0]
    missed = problem.target - problem.totals(plan, plan.values)
    unassigned = problem.weights - np.bincount(plan.rows, plan.values, problem.n)
    shortfall = psi[plan.rows] - problem.scores(plan, theta)
    # The dual value less the primal one, as a sum of small terms, so that nothing cancels.
    gap = plan.values @ shortfall + missed @ theta + unassigned @ psi
    violations = (
        problem.miss(missed),
        np.max(np.abs(unassigned) / np.maximum(problem.weights, 1.0)),
        -np.min(plan.values, initial=0.0),
    )
    return Certificate(
        gap=abs(float(gap / problem.weights.sum())),
        infeasibility=float(np.max(violations)),
        slackness=_slackness(problem, plan, shortfall),
    )
