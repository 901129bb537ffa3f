"""The exact fit: smooth, screen, solve, certify."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from vqrmodels._errors import CertificateError
from vqrmodels._linear_program import LinearProgram, LinearSolution
from vqrmodels._monitor import Monitor
from vqrmodels._transport import canonical, smooth
from vqrmodels._transport.certificate import FEASIBILITY, Certificate, certify, tie_tolerance
from vqrmodels._transport.duplicates import Duplicates
from vqrmodels._transport.interior import Barrier
from vqrmodels._transport.pairs import Pairs, screen
from vqrmodels._transport.problem import Problem
from vqrmodels._transport.restricted import Answer, Compact, Restricted, rebalanced, whole_program
from vqrmodels._types import Array

Solve = Callable[[LinearProgram], LinearSolution]

_CUT = 6.0  # candidates lie within so many smoothing widths of their row's best score
_BOX = 4.0  # and the correction within so many
_BARRIER_ROUNDS = 12
_BACKEND_ROUNDS = 500
DEBUG = False


@dataclass(frozen=True)
class Optimum:
    """A certified optimum; `columns` is the size of the backend's last program."""

    b: Array
    plan: Pairs
    certificate: Certificate
    columns: int


def solve_exact(
    problem: Problem,
    solve: Solve,
    roughness: Callable[[], sparse.csr_array],
    monitor: Monitor,
    screened: bool = True,
    start: Array | None = None,
) -> Optimum:
    """Solve the whole program with the backend `solve`, or raise."""
    merged = Duplicates(problem, merge=screened)
    problem = merged.problem
    if screened:
        b, width = smooth.approach(problem, start, monitor)
        b, radius, guess = _sharpen(problem, b, width, monitor)
        answer, columns = _finish(problem, b, radius, guess, solve, monitor)
    else:
        monitor.stage("solving", 5)
        answer, columns = _solve_whole(problem, solve)
        width = problem.usual_gap * min(0.1, problem.unknowns / problem.n)
    monitor.stage("certifying", 90)
    b, plan = answer.b - answer.b.mean(axis=0), answer.plan.where(answer.plan.values > 0)
    certificate = certify(problem, b, plan, monitor)
    if not certificate.holds:
        raise CertificateError(
            f"The backend called its answer optimal, but it is not ({certificate}). "
            "Try another solver, or remove solver_options that loosen its tolerances."
        )
    used = canonical.in_use(problem, plan)
    if not canonical.is_unique(problem, used, monitor):
        chosen = canonical.smoothest(problem, b, used, roughness(), _CUT * width, monitor)
        proof = certify(problem, chosen, plan, monitor)
        if DEBUG:
            print("   canonical:", proof.holds, proof)
        if proof.holds:
            b, certificate = chosen, proof
    return Optimum(b, merged.spread(plan), merged.spread_certificate(certificate), columns)


def _sharpen(
    problem: Problem, b: Array, width: float, monitor: Monitor
) -> tuple[Array, float, Pairs | None]:
    """Run the barrier method; return potentials, their accuracy, and a likely plan."""
    with contextlib.suppress(FloatingPointError):
        answer, accurate = Barrier(problem, b, width, monitor).run()
        if DEBUG:
            print("   accurate", accurate)
        return (answer.b, 1e-4 * width, answer.plan) if accurate else (answer.b, width, None)
    return b, width, None


def _finish(
    problem: Problem, b: Array, radius: float, guess: Pairs | None, solve: Solve, monitor: Monitor
) -> tuple[Answer, int]:
    """Solve on the backend, adding overlooked pairs and moving the box, until neither is needed.

    This alone reaches the optimum from any `b`: each round adds a pair or lowers the dual value.
    """
    m, p = b.shape
    radius = max(radius, 1e-7 * problem.spread)
    cut = 2 * p * radius * problem.reach if guess is not None else radius * problem.reach
    candidates = screen(problem, b, cut, monitor)
    for done in range(_BACKEND_ROUNDS):
        monitor.stage("solving", 90 - 15 / (1 + done))
        restricted = Restricted(problem, candidates, b, radius)
        compact = Compact(restricted, None if guess is None else _expected(restricted, guess))
        answer = compact.answer(solve(compact.program))
        near = screen(problem, answer.b, cut, monitor)
        overlooked = _overlooked(problem, candidates, answer.b, near)
        if DEBUG:
            print(
                f"   backend {compact.program.matrix.shape} overlooked {overlooked.sum()} unmet {answer.unmet:.1e}"
            )
        if overlooked.any():
            candidates = candidates.union(near.where(overlooked[near.rows]), m)
        elif answer.unmet > FEASIBILITY / 10 and np.max(np.abs(answer.b - b)) > 0.99 * radius:
            b, radius = answer.b, 4 * radius
            candidates = near.union(answer.plan.where(answer.plan.values > 0), m)
        else:
            break
        if radius > 1e12 or np.max(np.abs(answer.b - b)) > 1.01 * radius:
            break  # no optimal duals leave the box; the certificate reports it
        guess = answer.plan
    return answer, len(compact.program.cost)


def _overlooked(problem: Problem, candidates: Pairs, b: Array, near: Pairs) -> Array:
    """The rows whose best pair at `b`, which is among `near`, beats all their candidates."""
    known = candidates.per_row(candidates.scores(problem, b), np.maximum)
    best = near.per_row(near.scores(problem, b), np.maximum)
    return best - known > tie_tolerance(problem) / 100


def _expected(restricted: Restricted, plan: Pairs) -> Array:
    """The mass that `plan` puts on each open pair, with dust cleared."""
    masses = restricted.lookup(plan)
    masses[masses < 1e-6 * np.minimum(restricted.weights, 1.0)[restricted.pairs.rows]] = 0.0
    return rebalanced(restricted.pairs, masses, restricted.weights)


def _solve_whole(problem: Problem, solve: Solve) -> tuple[Answer, int]:
    pairs, program = whole_program(problem)
    solution = solve(program)
    b = np.zeros(problem.shape)
    b[:-1] = -solution.duals[: b[:-1].size].reshape(b[:-1].shape)
    plan = pairs.carrying(rebalanced(pairs, solution.values, problem.weights))
    return Answer(b, plan, 0.0), len(program.cost)
