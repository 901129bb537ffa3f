"""The exact fit: smooth, screen, solve, certify."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from vqrmodels._errors import CertificateError
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._transport import canonical, smooth
from vqrmodels._transport.barrier import CUT, Barrier
from vqrmodels._transport.certificate import Certificate, certify
from vqrmodels._transport.duplicates import Duplicates
from vqrmodels._transport.master import Answer, rebalanced, whole_program
from vqrmodels._transport.pairs import Pairs
from vqrmodels._transport.pricing import Solve, generate_columns
from vqrmodels._transport.problem import Problem
from vqrmodels._transport.sampled_barrier import SampledBarrier, is_crowded
from vqrmodels._transport.spreads import EqualSpreads
from vqrmodels._transport.sweeps import best_scores
from vqrmodels._types import Array

_NEAR_MISS = 100.0  # times the certificate's limit on slackness, which is about 1e-8 residuals


@dataclass(frozen=True)
class Optimum:
    """A certified optimum, and its duality gap."""

    theta: Array
    plan: Pairs
    gap: float


def solve_exact(
    problem: Problem,
    solve: Solve,
    roughness: Callable[[], sparse.csr_array],
    monitor: Monitor,
    screened: bool = True,
    start: Array | None = None,
) -> Optimum:
    """Solve the whole program with the backend `solve`, or raise.

    `roughness` gives the map whose square chooses among optimal potentials. It is called only if
    they are not unique. Unless `screened`, the backend gets all n x m pairs at once.
    """
    monitor.check()
    merged = Duplicates(problem, merge=screened)
    monitor.check()
    problem = merged.problem
    if screened:
        equal = EqualSpreads(problem)
        theta, width = smooth.entropic_warm_start(equal.problem, equal.reduce(start), monitor)
        theta, accuracy, guess = _barrier_refine(equal.problem, theta, width, monitor)
        guess = None if guess is None else equal.restore_plan(guess)
        theta = equal.restore(theta)
        answer, certificate = generate_columns(problem, theta, accuracy, guess, solve, monitor)
    else:
        monitor.stage("solving", 5)
        guess = None
        answer, certificate = _refined(problem, _solve_whole(problem, solve), solve, monitor)
        # About the width at which the smoothing would have stopped.
        width = problem.usual_gap * min(0.1, problem.unknowns / problem.n)

    monitor.stage("certifying", 90)
    theta = answer.theta
    plan = answer.plan.support()
    if not certificate.holds:
        raise CertificateError(
            f"The backend called its answer optimal, but it is not ({certificate}). "
            "Try another solver, or remove solver_options that loosen its tolerances."
        )

    used, direction = canonical.optimal_face(problem, theta, plan, guess, monitor)
    if direction is not None:
        rough = roughness() if problem.space.free else None
        chosen = canonical.smoothest(problem, theta, used, direction, rough, CUT * width, monitor)
        proof = certify(problem, chosen, plan, monitor)
        if proof.holds:  # otherwise the backend's own certified point stands
            theta = chosen
            certificate = proof
    return Optimum(theta, merged.unmerge(plan), certificate.gap)


def _barrier_refine(
    problem: Problem, theta: Array, width: float, monitor: Monitor
) -> tuple[Array, float, Pairs | None]:
    """Run the barrier method; return the unknowns, their accuracy, and a likely plan.

    Like a smoothing stage, it costs only time if it fails. So does a first try on a sample.
    """

    def dual_value(unknowns: Array) -> float:
        psi = best_scores(problem, unknowns, monitor)[0]
        return float(problem.weights @ psi + problem.target @ unknowns)

    with contextlib.suppress(FloatingPointError):
        accurate = False
        if is_crowded(problem, theta, width):
            answer, accurate = SampledBarrier(problem, theta, width, monitor).run()
        if not accurate:
            answer, accurate = Barrier(problem, theta, width, monitor).run()
        if accurate:
            return answer.theta, 1e-4 * width, answer.plan
        theta = min(theta, answer.theta, key=dual_value)
    return theta, width, None


def _refined(
    problem: Problem, answer: Answer, solve: Solve, monitor: Monitor
) -> tuple[Answer, Certificate]:
    """The `answer`, solved again in a small box if the backend's tolerances left it just short."""
    certificate = certify(problem, answer.theta, answer.plan.support(), monitor)
    if not 1 < certificate.slackness < _NEAR_MISS:
        return answer, certificate
    radius = _NEAR_MISS * 1e-8 * problem.typical_residual
    return generate_columns(problem, answer.theta, radius, None, solve, monitor)


def _solve_whole(problem: Problem, solve: Solve) -> Answer:
    """The backend's answer to the program on all pairs."""
    pairs, program = whole_program(problem)
    solution = solve(program)
    theta = np.zeros(problem.unknowns)
    theta[~problem.pinned] = -solution.duals[: np.count_nonzero(~problem.pinned)]
    plan = pairs.with_values(rebalanced(pairs, solution.values, problem.weights))
    return Answer(problem.space.centred(theta), plan, 0.0)
