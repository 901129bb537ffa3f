"""The entropic fit: from the warm start of `smooth.py` to the user's one width for every row."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from vqrmodels._errors import SolverError
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._transport.certificate import FEASIBILITY
from vqrmodels._transport.entropic import FINE, ROUGH, Iterate, Objective
from vqrmodels._transport.newton import newton
from vqrmodels._transport.problem import Problem
from vqrmodels._transport.smooth import (
    entropic_warm_start,
    first_width,
    gaussian_start,
    row_widths,
    stage_tolerance,
)
from vqrmodels._transport.spreads import EqualSpreads
from vqrmodels._types import Array

_NARROWING = 3  # the ratio of one stage's widths to the next one's
_SPARSE = 8.0  # the rows' gaps over the points', beyond which the points' are no guide
_MAX_STEPS = 300
_PATIENCE = 40  # steps at the first or the last stage, after which it is tried another way
_WIDENING = 100.0  # of a first stage that is tried again
_MAX_WIDENINGS = 2


def solve_entropic(
    problem: Problem, width: float, start: Array | None, monitor: Monitor
) -> tuple[Array, Array, float]:
    """Minimise the entropic objective at `width`, to the limits of rounding.

    Returns the unknowns, each row's mean point, and how far the plan's value can be below the
    exact optimum.
    """
    equal = EqualSpreads(problem)
    scaled = equal.problem
    final = width / equal.spreads

    theta = equal.reduce(start)
    if theta is None:
        theta, reached = _entropic_start(scaled, width, monitor)
        widths = row_widths(scaled, reached) / _NARROWING
        theta = _narrowed(scaled, theta, widths, final, monitor)

    monitor.stage("smoothing", 60)
    error = np.inf
    with contextlib.suppress(np.linalg.LinAlgError, FloatingPointError):
        last = _polished(scaled, theta, final, 1e-17 * problem.n * width, monitor)
        theta = last.theta
        error = scaled.miss(last.gradient)
    if not error < FEASIBILITY:
        if start is not None:  # a heavy tail can be too far from it
            return solve_entropic(problem, width, None, monitor)
        raise SolverError(
            f"The entropic fit did not converge: its constraints are off by {error:.1e}. "
            "Use a larger epsilon, or method='exact'."
        )
    points, gaps = last.means()
    theta = problem.space.centred(equal.restore(theta) + problem.mass_offset(width))
    return theta, points, float(scaled.weights @ gaps) / problem.n


def _entropic_start(problem: Problem, width: float, monitor: Monitor) -> tuple[Array, float]:
    """Unknowns near the solution at some width of `width` or more; and that width.

    With far fewer rows than unknowns, the gaps between rows are what the first width must bridge,
    and not those between points. A gap in the scores is the square of a distance.
    """
    sparseness = (problem.unknowns / problem.n) ** (2 / problem.space.d)
    if sparseness > _SPARSE:
        return gaussian_start(problem), max(first_width(problem), width) * sparseness
    return entropic_warm_start(problem, None, monitor, width)


def _narrowed(
    problem: Problem, theta: Array, widths: Array, final: Array, monitor: Monitor
) -> Array:
    """A start for the problem whose rows have the `final` widths, by stages from these `widths`.

    The warm start stops where an exact fit would take over, and leaves some rows much wider than
    the others. Newton's method converges slowly from a solution in which even one row was much
    wider.
    """
    effort = replace(ROUGH, direct=True).deepened_if_small(problem)
    widenings_left = _MAX_WIDENINGS
    while (widths > final).any():
        objective = Objective(problem, theta, np.maximum(widths, final), effort, monitor)
        usual_width = float(np.median(objective.width))
        # Only a few unknowns may be in play, so these stages are solved more closely.
        tolerance = stage_tolerance(problem, 0.02 * problem.unknowns, usual_width)
        limit = _PATIENCE if widenings_left else _MAX_STEPS
        descent = newton(Iterate(objective, theta), tolerance, limit)
        theta = descent.theta
        if widenings_left and not descent.finished:
            # The optimum is many widths away, and Newton's steps cover only a few each.
            widths = np.maximum(widths, _WIDENING * usual_width)
            widenings_left -= 1
        else:
            # After a stage that had little to do, the next one is skipped.
            widths = widths / _NARROWING ** (2 if descent.steps <= 2 else 1)
            widenings_left = 0
    return theta


def _polished(
    problem: Problem, theta: Array, widths: Array, tolerance: float, monitor: Monitor
) -> Iterate:
    """The final evaluation, after Newton's method has met `tolerance` at the last `widths`."""
    objective = Objective(problem, theta, widths, FINE.deepened_if_small(problem), monitor)
    descent = newton(Iterate(objective, theta), tolerance, _PATIENCE)
    if not descent.finished:
        # Slow steps are a sign that the faint pairs' curvature matters after all.
        objective = Objective(problem, descent.theta, widths, FINE.deepened(), monitor)
        descent = newton(Iterate(objective, descent.theta), tolerance, _MAX_STEPS)
    return Iterate(objective, descent.theta, final=True)
