"""Column generation: solve on a few pairs, price them all, and add what was overlooked.

The duals are stabilised by the boxstep method of Marsten, Hogan and Blankenship. Each master keeps
them within a box, and the box moves when they come to rest on its side.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vqrmodels._numerics.linear_program import LinearProgram, LinearSolution
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._transport.certificate import FEASIBILITY, Certificate, certify, tie_tolerance
from vqrmodels._transport.master import Answer, Compact, Master, rebalanced
from vqrmodels._transport.pairs import Pairs, join
from vqrmodels._transport.problem import Problem
from vqrmodels._transport.sweeps import overtaken, screen, sweep_candidates
from vqrmodels._transport.ties import exactly_tied, vertex_of
from vqrmodels._types import Array

Solve = Callable[[LinearProgram], LinearSolution]

_MAX_ROUNDS = 1000
_MAX_REFINEMENTS = 3
_MAX_RADIUS = 1e9
_FIRST_BOX = 100.0  # how much wider the first box is than the error of the gaps
_WIDEST_CUT = 20  # times that error; the errors of many unknowns mostly cancel in a gap


def generate_columns(
    problem: Problem,
    theta: Array,
    radius: float,
    guess: Pairs | None,
    solve: Solve,
    monitor: Monitor,
) -> tuple[Answer, Certificate]:
    """Solve on the backend near `theta`, adding pairs and moving the box until neither is needed.

    This alone reaches the optimum from anywhere: each round adds a pair or lowers the dual value.
    With a `guess` at the plan, the gaps at `theta` are taken to be within `radius` of the optimal
    ones, so one round is usually enough. The box is wider, since `theta` itself can be much further
    off in a direction that hardly changes any gap.
    """
    radius = max(radius, 1e-7 * problem.typical_residual)
    cut = radius * problem.row_norm
    vertex = None if guess is None else vertex_of(problem, guess, monitor)
    if guess is None:
        candidates = screen(problem, theta, cut, monitor)
    else:
        cut = cut * min(2 * problem.space.entries_per_pair, _WIDEST_CUT)
        radius *= _FIRST_BOX
        if vertex is None:
            candidates = _within(problem, guess, theta, cut, monitor)
        else:
            # The other tied pairs would cost the backend time, and can gain it nothing.
            theta = problem.space.centred(exactly_tied(problem, guess, theta, monitor))
            candidates = guess = vertex

    refinements = 0
    for done in range(_MAX_ROUNDS):
        monitor.stage("solving", 90 - 15 / (1 + done))
        master = Master(problem, candidates, theta, radius)
        compact = Compact(master, None if guess is None else _expected(master, guess))
        answer = compact.answer(solve(compact.program))
        moved = np.max(np.abs(answer.theta - theta)) / radius
        answer = replace(answer, theta=problem.space.centred(answer.theta))
        certificate = certify(problem, answer.theta, answer.plan.support(), monitor)
        if certificate.holds_amply:
            break
        if moved > 1.01 or radius > _MAX_RADIUS:
            # Optimal duals stay in the box, so the backend is wrong, as the certificate says.
            break

        # Pricing: does any row have a better pair than all its candidates?
        near = screen(problem, answer.theta, cut, monitor)
        lead = overtaken(problem, answer.theta, candidates, near)
        overlooked = lead > tie_tolerance(problem) / 100
        if overlooked.any() and vertex is not None:
            # The backend saw few of the tied pairs, so its duals need not keep the others tied.
            # Ours may prove its plan optimal all the same.
            proof = certify(problem, theta, answer.plan.support(), monitor)
            if proof.holds and proof.slackness < 0.5:
                return replace(answer, theta=theta), proof
        if overlooked.any():
            better = overlooked[near.rows] & (near.values < lead[near.rows] / 2)
            candidates = candidates.union(near.where(better), problem.m)
        elif answer.unmet > FEASIBILITY / 10 and moved > 0.99:
            # The box binds, and slack meets the targets: move it, and widen it.
            theta = answer.theta
            radius *= 4
        elif refinements < _MAX_REFINEMENTS and certificate.slackness > 0.1:
            # Iterative refinement. A backend's error is in proportion to the box, so after that
            # has grown, a small box around the answer adds digits.
            theta = answer.theta
            radius *= 1e-4
            refinements += 1
        else:
            break
        guess = answer.plan
    return answer, certificate


def _within(problem: Problem, guess: Pairs, theta: Array, cut: Array, monitor: Monitor) -> Pairs:
    """The pairs of `guess` within `cut` of their row's best."""
    blocks = sweep_candidates(problem, guess, theta, cut, lambda rows, pairs, best: pairs, monitor)
    return join(blocks)


def _expected(master: Master, plan: Pairs) -> Array:
    """The mass that `plan` puts on each open pair, with negligible ones cleared."""
    masses = master.lookup(plan)
    masses[masses < 1e-6 * np.minimum(master.rows.weights, 1.0)[master.pairs.rows]] = 0.0
    return rebalanced(master.pairs, masses, master.rows.weights)
