"""Ways to find points on the edge of a set."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
from scipy import special

from vqrmodels._grid.laws import even_cube
from vqrmodels._types import Array

_CIRCLE_POINTS = 720
_SPHERE_POINTS = 2048
_MESH_POINTS = {1: 4096, 2: 128}  # along each axis, on a line and in a plane
_BISECTIONS = 20

_Node = tuple[int, int]
_Edge = tuple[_Node, _Node]


def directions(d: int, pair: tuple[int, int] | None = None) -> Array:
    """Vectors that point all ways; within a plane, in order and back to the first."""
    if d == 1:
        return np.array([[-1.0], [1.0]])
    if d > 2 and pair is None:
        return special.ndtri(even_cube(d, _SPHERE_POINTS))
    angles = np.arange(_CIRCLE_POINTS + 1) % _CIRCLE_POINTS * (2 * np.pi / _CIRCLE_POINTS)
    steps = np.zeros((len(angles), d))
    steps[:, list(pair or (0, 1))] = np.column_stack([np.cos(angles), np.sin(angles)])
    return steps


def by_bisection(holds: Callable[[Array], Array], inside: Array, steps: Array) -> Array:
    """A point of the edge for each point `inside`, in the direction of its row of `steps`.

    Each step is doubled until it leaves the set, and the crossing is then found by bisection.
    """
    steps = steps.copy()
    while (too_short := holds(inside + steps)).any():
        steps[too_short] *= 2
    for _ in range(_BISECTIONS):
        steps /= 2
        inside = inside + steps * holds(inside + steps)[:, None]
    return inside


def on_mesh(excess: Callable[[Array], Array], low: Array, high: Array, margin: Array) -> Array:
    """The edge of the bounded set ``excess(points) <= 0``, on a line or in a plane.

    The mesh covers the box from `low` to `high`, and a `margin` that doubles until the set stays
    clear of the border. On a line the result is the ends of intervals, in order. In a plane it is
    closed curves with the set on their left, and a row of NaN between one and the next.
    """
    d = len(low)
    size = _MESH_POINTS[d]
    while True:
        start = low - margin
        stop = high + margin
        mesh = np.meshgrid(*np.linspace(start, stop, size).T, indexing="ij")
        values = excess(np.stack(mesh, axis=-1).reshape(-1, d)).reshape(mesh[0].shape)
        if all((values.take([0, -1], axis) > 0).all() for axis in range(d)):
            break
        margin = 2 * margin
    in_steps = _sign_changes(values) if d == 1 else _marching_squares(values)
    return start + in_steps * (stop - start) / (size - 1)


def _sign_changes(values: Array) -> Array:
    """Where `values` crosses zero, by linear interpolation, in mesh steps."""
    inside = values <= 0
    before = np.flatnonzero(inside[:-1] != inside[1:])
    return (before + values[before] / (values[before] - values[before + 1]))[:, None]


def _marching_squares(values: Array) -> Array:
    """The zero contour of `values`, in mesh steps, by the marching squares algorithm.

    The contour crosses each edge of the mesh whose ends differ in sign, at the zero of the linear
    interpolant. Following those edges from cell to cell traces one closed curve at a time.
    """
    following = _next_edges(values <= 0)
    points = []
    while following:
        edges = [next(iter(following))]
        while edges[-1] in following:
            edges.append(following.pop(edges[-1]))
        for inner, outer in edges:
            step = np.subtract(outer, inner)
            points.append(inner + step * values[inner] / (values[inner] - values[outer]))
        points.append(np.full(2, np.nan))
    return np.array(points[:-1]).reshape(-1, 2)


def _next_edges(inside: Array) -> dict[_Edge, _Edge]:
    """For each crossed edge, given as (inner node, outer node), the next one along its curve."""
    corners = inside[:-1, :-1].astype(int) + inside[1:, :-1] + inside[1:, 1:] + inside[:-1, 1:]
    following = {}
    for i, j in np.argwhere((corners > 0) & (corners < 4)).tolist():
        # Going round the cell, each edge that leaves the set is joined to the next that enters it.
        around = [(i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1), (i, j)]
        crossed = [(a, b) for a, b in itertools.pairwise(around) if inside[a] != inside[b]]
        for edge, next_edge in itertools.pairwise([*crossed, crossed[0]]):
            if inside[edge[0]]:
                following[edge] = (next_edge[1], next_edge[0])
    return following
