"""Damped Newton's method for the entropic objective."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from vqrmodels._numerics.chunks import evenly_spaced
from vqrmodels._transport.block_hessian import BlockHessian
from vqrmodels._transport.conjugate import HessianProduct
from vqrmodels._transport.entropic import Iterate, Objective
from vqrmodels._types import Array

_FIRST_RADIUS = 16.0  # of the trust region, in widths
_RADIUS_GROWTH = 3.0
_LEEWAY = 30.0  # no radius is more than this times the longest step just taken
_ARMIJO = 0.1  # the share of the promised decrease that a step must achieve
_MAX_BACKTRACKS = 10
_TRUSTED_STEP = 6.0  # widths; see `_trusted_step`
_AMPLE_ROWS = 30  # for each unknown


class Descent(NamedTuple):
    """Where Newton's method ended, after how many `steps`, and whether it met its tolerance.

    `contested` is that of the last `Iterate`.
    """

    theta: Array
    contested: int
    steps: int
    finished: bool


def newton(state: Iterate, tolerance: float, limit: int) -> Descent:
    """Descend from `state` until the decrement, ``-gradient @ step``, is below `tolerance`.

    After `limit` steps it stops in any case. The method is Levenberg-Marquardt's,
    ``(H + diag(damping)) step = -gradient``, with a trust radius for each unit of `Space` and
    ``damping = |gradient| / radius``. A unit with no curvature, such as a point that no row is
    near, then moves by at most its radius, while the others take nearly full Newton steps.
    """
    objective = state.objective
    problem = objective.problem
    space = problem.space
    typical_width = float(np.median(objective.width[evenly_spaced(len(objective.width), 1000)]))
    capacity = space.by_unit(problem.capacity) / space.by_unit(np.ones(space.size))
    radius = np.full(len(capacity), _FIRST_RADIUS * max(typical_width, 0.1 * problem.usual_gap))
    least_damping = 1e-9 * capacity / max(typical_width, problem.usual_gap)
    trusted = _trusted_step(objective)
    direct = False
    for steps in range(1, limit + 1):
        damping = space.by_unknown(least_damping + space.norms(state.gradient) / radius)
        step, direct = _direction(state, damping, direct)
        if space.free:
            # One vector added to every point's potentials changes nothing, so it is no movement.
            free = space.split(step)[0]
            free -= np.median(free, axis=0)
        decrement = -float(step @ state.gradient)
        if decrement < tolerance and space.movement(step) < trusted:
            return Descent(state.theta + step, state.contested, steps, finished=True)
        trial = state.moved(step)

        # A unit has overshot if, at the end of the step, the objective rises steeply along it.
        slopes = space.by_unit(trial.gradient * step)
        overshot = slopes > max(0.5 * decrement / len(slopes), 0.1 * slopes.max())
        accepted = _armijo(state, trial)
        if not accepted:
            clipped = _clipped(state, step, typical_width)
            trial = _backtrack(state, trial if clipped is None else state.moved(clipped))

        taken = np.maximum(space.norms(trial.theta - state.theta), typical_width)
        shrunk = np.minimum(radius, _RADIUS_GROWTH * taken) / 2
        grown = np.minimum(radius * (_RADIUS_GROWTH if accepted else 1.0), _LEEWAY * taken.max())
        radius = np.where(overshot, shrunk, grown)
        # After a shortened step, more of the decrement is still to be gained.
        if trial is state or decrement < tolerance * (1 if accepted else 0.3):
            return Descent(trial.theta, trial.contested, steps, finished=True)
        state = trial
    return Descent(state.theta, state.contested, limit, finished=False)


def _trusted_step(objective: Objective) -> float:
    """The longest last step that is taken without checking it, which spares a sweep.

    It is a few widths of the most sensitive row. It is less where each unknown has few rows, since
    their errors from the quadratic model do not then average out.
    """
    problem = objective.problem
    ample = min(problem.n / (_AMPLE_ROWS * problem.unknowns), 1.0)
    return _TRUSTED_STEP * ample / float(np.max(objective.rows.row_norm / objective.width))


def _direction(state: Iterate, damping: Array, direct: bool) -> tuple[Array, bool]:
    """The damped Newton step, and whether it took a `direct` solve, as later ones then will."""
    objective = state.objective
    effort = objective.effort
    monitor = objective.monitor
    t, rows = state.curvature()
    problem = objective.rows if len(rows) == objective.rows.n else objective.rows.take(rows)
    if not direct:
        hessian = HessianProduct(problem, t, monitor)
        step, converged = hessian.solve(damping, -state.gradient, effort.step, effort.iterations)
        if converged or not effort.direct:
            return step, False
    matrix = BlockHessian(problem.space, monitor)
    matrix.add(problem, t, negligible=np.exp(-effort.hessian))
    factor = matrix.factorise(damping)
    return factor.solve(-state.gradient[:, None])[:, 0], True


def _clipped(state: Iterate, step: Array, typical_width: float) -> Array | None:
    """A rejected `step` with its few longest units cut back, so that they do not hold up the rest.

    None if no unit stands out, or if the others alone promise too little.
    """
    space = state.objective.problem.space
    sizes = space.norms(step)
    cap = max(2 * np.quantile(sizes, 0.75), typical_width)
    clipped = step * space.by_unknown(cap / np.maximum(sizes, cap))
    if sizes.max() > 2 * cap and clipped @ state.gradient < 0.1 * (step @ state.gradient):
        return clipped
    return None


def _change(state: Iterate, trial: Iterate) -> float:
    """By how much the objective rises from `state` to `trial`.

    Near the minimum, rounding hides that in the values. The mean of the slopes at both ends still
    shows it, as in Hager and Zhang's (2005) approximate Wolfe conditions.
    """
    linear_part = state.objective.problem.target * state.theta
    rounding = 1e-13 * (abs(state.value) + float(np.abs(linear_part).sum()))
    if abs(trial.value - state.value) > rounding:
        return trial.value - state.value
    return float((trial.theta - state.theta) @ (state.gradient + trial.gradient)) / 2


def _armijo(state: Iterate, trial: Iterate) -> bool:
    """Armijo's condition, ``f(theta + step) - f(theta) <= c gradient @ step``."""
    slope = float((trial.theta - state.theta) @ state.gradient)
    return _change(state, trial) <= _ARMIJO * slope


def _backtrack(state: Iterate, trial: Iterate) -> Iterate:
    """Shorten the step to `trial` until Armijo's condition holds; `state` if it never does."""
    for _ in range(_MAX_BACKTRACKS):
        if _armijo(state, trial):
            return trial
        # The minimum of the parabola with both ends' values and the slope at the start.
        step = trial.theta - state.theta
        decrement = -step @ state.gradient
        length = decrement / (2 * (_change(state, trial) + decrement))
        trial = state.moved(np.clip(length, 0.1, 0.6) * step)
    return state
