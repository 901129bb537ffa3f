"""Ranks: the inverse of a fitted quantile map, found for each row by a projected Newton method.

The unknown is a row's rank in standard coordinates, z, in which the map Q is nearly linear. With
the residual r = y - Q(z) and the Jacobian J of Q, each step s solves (J + damping I) s = r. It is
then shortened to the row's trust radius, and its end is projected on the support of the ranks.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from vqrmodels._grid.base import Grid
from vqrmodels._types import Array

_MOST_STEPS = 80
_TOLERANCE = 1e-10  # of the residual
_DIFFERENCE_STEP = 1e-6
_FIRST_RADIUS = 0.5
_LEAST_RADIUS = 1e-9
_RADIUS_GROWTH = 1.3
_TIED_OFFSET = 0.0037  # small, and not round, so that a start lies on none of the grid's kinks
_TIED_DAMPING = 0.3


def invert(
    grid: Grid, quantiles: Callable[[Array, Array], Array], y: Array, start: Array, tied: Array
) -> tuple[Array, Array]:
    """Solve ``quantiles(rows, u) = y[rows]`` for u in the support; return u and the residuals.

    Where the map is not monotone the step follows the residual instead, so it ends at a crossing
    in the right direction near `start`. A row beyond the map's range ends on the support's edge.

    At a row that the fit has `tied` between points, the map can be flat, and rounding would steer
    the steps. So those start off the grid's kinks, and get Levenberg's damping, in proportion to
    the root of their residual.
    """
    lower, upper = grid.to_standard(np.array([grid.law.lower, grid.law.upper]))
    z = _project(grid, grid.to_standard(start) + _TIED_OFFSET * tied[:, None])
    residuals = np.empty_like(y)
    radius = np.full(len(y), _FIRST_RADIUS)
    last_step = np.zeros_like(y)
    rows = np.arange(len(y))  # those that have not converged
    for steps_left in range(_MOST_STEPS, -1, -1):
        here = z[rows]
        fitted = quantiles(rows, grid.from_standard(here))
        residual = y[rows] - fitted
        residuals[rows] = residual

        # On the support's edge, no step can remove the part of the residual that points outwards.
        blocked = _blocked(grid, here, residual, lower, upper)
        residual = residual - np.einsum("ijk,ik->ij", blocked, residual)
        unsolved = (np.abs(residual).max(axis=1) > _TOLERANCE) & (radius[rows] > _LEAST_RADIUS)
        if not steps_left or not unsolved.any():
            break
        rows, here, fitted, residual, blocked = (
            part[unsolved] for part in (rows, here, fitted, residual, blocked)
        )

        jacobian = _jacobian(grid, quantiles, rows, here, fitted)
        if grid.law.name == "ball":
            # A step along the sphere also turns the outward direction, and so the blocked part.
            outward = np.linalg.norm(residuals[rows] - residual, axis=1)
            jacobian += outward[:, None, None] * np.diag(grid.spread)
        damping = tied[rows] * _TIED_DAMPING * np.sqrt(np.abs(residual).max(axis=1))
        jacobian += damping[:, None, None] * np.eye(grid.d)
        step = _direction(jacobian, residual, blocked)

        radius[rows] = _next_radius(radius[rows], step, last_step[rows])
        step *= np.minimum(radius[rows] / np.abs(step).max(axis=1), 1.0)[:, None]
        last_step[rows] = step
        z[rows] = _project(grid, np.clip(here + step, lower, upper))
    return grid.from_standard(z), residuals


def _jacobian(
    grid: Grid, quantiles: Callable[[Array, Array], Array], rows: Array, z: Array, fitted: Array
) -> Array:
    """The map's derivatives by one-sided differences, taken inwards to stay in the support."""
    jacobian = np.empty((len(rows), grid.d, grid.d))
    for j, unit in enumerate(np.eye(grid.d)):
        step = np.where(z[:, j : j + 1] > 0, -_DIFFERENCE_STEP, _DIFFERENCE_STEP)
        moved = quantiles(rows, grid.from_standard(z + step * unit))
        jacobian[:, :, j] = (moved - fitted) / step
    return jacobian


def _direction(jacobian: Array, residual: Array, blocked: Array) -> Array:
    """Newton's step, within the directions that are not `blocked`.

    Where the map is not monotone, that step may point against the residual. It is then replaced
    by the residual over the sizes of the Jacobian's diagonal.
    """
    identity = np.eye(residual.shape[1])
    on_edge = np.flatnonzero(blocked.any(axis=(1, 2)))
    free = identity - blocked[on_edge]
    jacobian[on_edge] = free @ jacobian[on_edge] @ free + blocked[on_edge]
    jacobian += 1e-12 * identity
    try:
        step = np.linalg.solve(jacobian, residual[..., None])[..., 0]
    except np.linalg.LinAlgError:
        step = np.zeros_like(residual)
    against = ~(np.einsum("ij,ij->i", step, residual) > 0)  # written so that NaN counts too
    slopes = np.abs(np.einsum("ijj->ij", jacobian[against])) + 1e-6
    step[against] = residual[against] / slopes
    return step


def _next_radius(radius: Array, step: Array, last_step: Array) -> Array:
    """The trust radius. It halves when a step turns back, so that a cycle becomes a bisection."""
    turned = np.einsum("ij,ij->i", step, last_step) < 0
    last_length = np.abs(last_step).max(axis=1)
    return np.where(turned, np.minimum(radius, last_length) / 2, radius * _RADIUS_GROWTH)


def _blocked(grid: Grid, z: Array, residual: Array, lower: Array, upper: Array) -> Array:
    """Per row, the projection on the directions in which the residual pushes out of the support."""
    if grid.law.name == "ball":
        u = grid.from_standard(z)
        on_sphere = grid.law.radius(u) > 1 - 1e-12
        pushing = on_sphere & (np.einsum("ij,ij->i", u, residual) > 0)
        return u[:, :, None] * u[:, None, :] * pushing[:, None, None]
    pushing = ((z <= lower) & (residual < 0)) | ((z >= upper) & (residual > 0))
    return pushing[:, :, None] * np.eye(grid.d)


def _project(grid: Grid, z: Array) -> Array:
    """Bring points of the law's bounding box into its support. Only the ball's is smaller."""
    if grid.law.name != "ball":
        return z
    return grid.to_standard(grid.law.nearest(grid.from_standard(z)))
