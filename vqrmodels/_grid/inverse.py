"""Ranks: the inverse of a fitted quantile map, found for each row by a projected Newton method.

The unknown is a row's rank in standard coordinates, z, in which the map Q is nearly linear. With
the residual r = y - Q(z) and the Jacobian J of Q, each step s solves (J + damping I) s = r. It is
then shortened to the row's trust radius, and its end is projected on the support of the ranks.
"""

from __future__ import annotations

import numpy as np

from vqrmodels._grid.base import Grid
from vqrmodels._runtime.compiled import inlined, kernel
from vqrmodels._types import Array

_MOST_STEPS = 80
_TOLERANCE = 1e-10  # of the residual
_FIRST_RADIUS = 0.5
_LEAST_RADIUS = 1e-9
_RADIUS_GROWTH = 1.3
_TIED_OFFSET = 0.0037  # small, and not round, so that a start lies on none of the grid's kinks
_TIED_DAMPING = 0.3


def invert(
    grid: Grid, table: Array, x: Array, y: Array, start: Array, tied: Array
) -> tuple[Array, Array]:
    """Solve ``grid.read(u, table, x) = y`` for u in the support; return u and the residuals.

    Where the map is not monotone the step follows the residual instead, so it ends at a crossing
    in the right direction near `start`. A row beyond the map's range ends on the support's edge.

    At a row that the fit has `tied` between points, the map can be flat, and rounding would steer
    the steps. So those start off the grid's kinks, and get Levenberg's damping, in proportion to
    the root of their residual.
    """
    bounds = grid.to_standard(np.array([grid.law.lower, grid.law.upper]))
    z = _project(grid, grid.to_standard(start) + _TIED_OFFSET * tied[:, None])
    residuals = np.empty(y.shape)
    radius = np.full(len(y), _FIRST_RADIUS)
    last_step = np.zeros(y.shape)
    # A step along the sphere also turns the outward direction, and so the blocked part.
    turning = tuple((grid.spread * (grid.law.name == "ball")).tolist())
    rows = np.arange(len(y))  # those that have not converged
    for steps_left in range(_MOST_STEPS, -1, -1):
        here = z.take(rows, axis=0)
        u = grid.from_standard(here)
        tangents = grid.tangents(here, u, table, x.take(rows, axis=0))
        residual = y.take(rows, axis=0) - tangents.values

        # On the support's edge, no step can remove the part of the residual that points outwards.
        blocked = _blocked(grid, here, u, residual, bounds)
        unsolved = _unsolved(rows, residual, blocked, radius, residuals)
        if not steps_left or not len(unsolved):
            break
        jacobians = tangents.jacobians(unsolved)
        state = residuals, tied, radius, last_step, z
        _take_steps(unsolved, rows, jacobians, residual, blocked, turning, bounds, *state)
        rows = rows[unsolved]
        if grid.law.name == "ball":
            z[rows] = _project(grid, z[rows])
    return grid.from_standard(z), residuals


def _blocked(grid: Grid, z: Array, u: Array, residual: Array, bounds: Array) -> Array:
    """Per row, the projection on the directions in which the residual pushes out of the support."""
    if grid.law.name == "ball":
        on_sphere = grid.law.radius(u) > 1 - 1e-12
        pushing = on_sphere & (np.einsum("ij,ij->i", u, residual) > 0)
        return u[:, :, None] * u[:, None, :] * pushing[:, None, None]
    blocked = np.zeros((len(z), grid.d, grid.d))
    for j, (lower, upper) in enumerate(bounds.T):
        below = (z[:, j] <= lower) & (residual[:, j] < 0)
        above = (z[:, j] >= upper) & (residual[:, j] > 0)
        blocked[:, j, j] = below | above
    return blocked


@kernel
def _unsolved(rows: Array, residual: Array, blocked: Array, radius: Array, whole: Array) -> Array:
    """Copy `residual` to those `rows` of `whole`, and then take its `blocked` part off it.

    Returns the places among `rows` at which some residual is left, and room to move.
    """
    d = residual.shape[1]
    places = np.empty(len(rows), np.int64)
    count = 0
    for i, row in enumerate(rows):
        for j in range(d):
            whole[row, j] = residual[i, j]
        largest = 0.0
        for j in range(d):
            for k in range(d):
                residual[i, j] -= blocked[i, j, k] * whole[row, k]
            largest = max(largest, abs(residual[i, j]))
        places[count] = i
        count += largest > _TOLERANCE and radius[row] > _LEAST_RADIUS
    return places[:count]


@kernel
def _take_steps(
    places: Array,
    rows: Array,
    jacobians: Array,
    residual: Array,
    blocked: Array,
    turning: tuple[float, ...],
    bounds: Array,
    whole: Array,
    tied: Array,
    radius: Array,
    last_step: Array,
    z: Array,
) -> None:
    """Move `z` by one step in each of ``rows[places]``, which have the `jacobians`.

    The arrays from `whole` on hold all rows.
    """
    d = len(turning)  # a tuple's length is known when the loops are compiled
    matrix = np.empty((d, d))
    work = np.empty((d, d))
    step = np.empty(d)
    for number, i in enumerate(places):
        row = rows[i]
        # 1. Newton's equations, damped, within the directions that are not blocked.
        outward = 0.0
        largest = 0.0
        on_edge = False
        for j in range(d):
            outward += (whole[row, j] - residual[i, j]) ** 2
            largest = max(largest, abs(residual[i, j]))
            on_edge |= blocked[i, j, j] != 0
        damping = _TIED_DAMPING * np.sqrt(largest) if tied[row] else 0.0
        for j in range(d):
            for k in range(d):
                matrix[j, k] = jacobians[number, j, k]
            matrix[j, j] += np.sqrt(outward) * turning[j] + damping
        if on_edge:
            _restrict(matrix, blocked[i], work)
        for j in range(d):
            matrix[j, j] += 1e-12
            step[j] = residual[i, j]
            for k in range(d):
                work[j, k] = matrix[j, k]
        _solve(work, step)

        # 2. Where the map is not monotone, that step may point against the residual. It is then
        # replaced by the residual over the sizes of the diagonal.
        agreement = 0.0
        for j in range(d):
            agreement += step[j] * residual[i, j]
        if not 0 < agreement < np.inf:
            for j in range(d):
                step[j] = residual[i, j] / (abs(matrix[j, j]) + 1e-6)

        # 3. The trust radius halves when a step turns back, so that a cycle becomes a bisection.
        turn = 0.0
        length = 0.0
        last_length = 0.0
        for j in range(d):
            turn += step[j] * last_step[row, j]
            length = max(length, abs(step[j]))
            last_length = max(last_length, abs(last_step[row, j]))
        if turn < 0:
            radius[row] = min(radius[row], last_length) / 2
        else:
            radius[row] *= _RADIUS_GROWTH
        for j in range(d):
            last_step[row, j] = step[j] * min(radius[row] / length, 1.0)
            z[row, j] = min(max(z[row, j] + last_step[row, j], bounds[0, j]), bounds[1, j])


@inlined
def _restrict(matrix: Array, blocked: Array, work: Array) -> None:
    """Replace a matrix J by ``(I - B) J (I - B) + B``, for the projection B that is `blocked`."""
    d = len(matrix)
    for j in range(d):
        for k in range(d):
            work[j, k] = matrix[j, k]
            for inner in range(d):
                work[j, k] -= blocked[j, inner] * matrix[inner, k]
    for j in range(d):
        for k in range(d):
            matrix[j, k] = work[j, k]
            for inner in range(d):
                matrix[j, k] -= work[j, inner] * blocked[inner, k]
            matrix[j, k] += blocked[j, k]


@inlined
def _solve(matrix: Array, right: Array) -> None:
    """Gaussian elimination with partial pivoting, in place. LAPACK's call costs more than this."""
    d = len(right)
    for j in range(d):
        pivot = j
        for below in range(j + 1, d):
            if abs(matrix[below, j]) > abs(matrix[pivot, j]):
                pivot = below
        right[j], right[pivot] = right[pivot], right[j]
        for k in range(j, d):
            matrix[j, k], matrix[pivot, k] = matrix[pivot, k], matrix[j, k]
        for below in range(j + 1, d):
            factor = matrix[below, j] / matrix[j, j]
            right[below] -= factor * right[j]
            for k in range(j + 1, d):
                matrix[below, k] -= factor * matrix[j, k]
    for j in range(d - 1, -1, -1):
        for k in range(j + 1, d):
            right[j] -= matrix[j, k] * right[k]
        right[j] /= matrix[j, j]


def _project(grid: Grid, z: Array) -> Array:
    """Bring points of the law's bounding box into its support. Only the ball's is smaller."""
    if grid.law.name != "ball":
        return z
    return grid.to_standard(grid.law.nearest(grid.from_standard(z)))
