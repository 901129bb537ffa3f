"""Monotone rearrangement: the same quantiles on the grid, matched to the ranks by transport."""

from __future__ import annotations

import numpy as np
from scipy import optimize
from scipy.spatial import KDTree

from vqrmodels._fit.estimation import Settings, estimate
from vqrmodels._fit.specification import ScaledRows
from vqrmodels._grid.base import Grid
from vqrmodels._grid.scattered import Scattered
from vqrmodels._numerics.chunks import chunks
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.notes.monotone import violations
from vqrmodels._results.regions.nested_sets import is_pairwise
from vqrmodels._results.regions.volumes import read, tabulate
from vqrmodels._runtime.compiled import kernel
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._types import Array, Matrix

_MOST_ASSIGNED = 2000  # the assignment solver holds a dense square matrix
_SORTS = 8
_TIE = 1e-10


def rearranged(fitted: Fitted, u: Array, exog: Matrix) -> Array:
    """`QuantileMap.predict`, plus the change that rearranging makes on the grid, interpolated.

    Shifts move all of a row's quantiles alike, so rows that differ only in them share the change.
    """
    grid = fitted.grid
    quantiles = fitted.map.predict(u, exog)
    unit = fitted.outcome_unit
    complete = np.flatnonzero(~np.isnan(quantiles).any(axis=1))
    if not len(complete):
        return quantiles
    u = np.broadcast_to(u, quantiles.shape)
    x, location = fitted.map.split(exog)
    location = np.broadcast_to(location * fitted.spec.scale, quantiles.shape)
    distinct, which = np.unique(x if len(x) == 1 else x[complete], axis=0, return_inverse=True)
    which = np.broadcast_to(which.ravel(), len(complete))
    # The positions of the rows that share each distinct row of terms.
    groups = np.split(complete[np.argsort(which)], np.cumsum(np.bincount(which))[:-1])
    table = tabulate(fitted.map, grid.nodes) / unit
    for rows, terms in zip(groups, distinct, strict=True):
        values = read(table, terms[None])[0]
        change = np.zeros_like(values)
        if is_pairwise(fitted) and grid.m > _MOST_ASSIGNED:
            change = (_exchanged(grid, values) - values) * unit
        elif violations(values, grid.nodes).any():
            change = (_matched(grid, values) - values) * unit
        if change.any():
            quantiles[rows] += _interpolated(grid, change, u[rows])
        # With one outcome, keep the interpolation monotone between the nodes too.
        if grid.d == 1:
            low, high = _neighbours(grid, values * unit + change, u[rows]) + location[rows]
            quantiles[rows] = np.clip(quantiles[rows], low, high)
    return quantiles


def _neighbours(grid: Grid, steps: Array, u: Array) -> Array:
    """With one outcome, the quantiles of the nodes on either side of each rank."""
    limits = np.r_[-np.inf, np.sort(steps[:, 0]), np.inf]
    place = np.searchsorted(np.sort(grid.nodes[:, 0]), u)
    return np.array([limits[place], limits[place + 1]])


def _matched(grid: Grid, values: Array) -> Array:
    """The mean of the `values` that the optimal plan sends to each node, which is monotone."""
    if grid.d == 1 and np.ptp(grid.mass) == 0:
        # In one dimension, optimal transport is sorting.
        return np.sort(values, axis=0)[grid.nodes[:, 0].argsort().argsort()]
    if grid.m <= _MOST_ASSIGNED and np.ptp(grid.mass) == 0:
        # Between equal masses, it is the assignment problem.
        gains = (grid.nodes - grid.law.centre) @ values.T
        return values[optimize.linear_sum_assignment(gains, maximize=True)[1]]
    # In general it is a fit with no covariates, followed by the barycentric projection.
    data = ScaledRows(values, np.ones((grid.m, 1)), grid.mass)
    nodes = Scattered(grid.law, grid.nodes, grid.mass, grid.nodes, grid.label)
    plan = estimate(data, nodes, Settings(), Monitor()).plan(data, nodes)
    return plan @ values / plan.sum(axis=1)[:, None]


def _exchanged(grid: Grid, values: Array) -> Array:
    """The same `values` with no pair in violation, for lattices too large to transport.

    Sorting each line along each axis does most of the work, and exchanges of pairs the rest. Every
    step raises ``sum(u'Q)``, so it ends.
    """
    assert grid.shape is not None
    table = values.reshape(*grid.shape, grid.d)
    for _ in range(_SORTS):
        for axis in range(grid.d):
            order = np.argsort(table[..., axis], axis, kind="stable")
            table = np.take_along_axis(table, order[..., None], axis)
    columns = np.ascontiguousarray(table.reshape(values.shape).T)
    u = np.ascontiguousarray((grid.nodes / grid.spread.mean()).T)
    waiting = np.ones(grid.m, bool)
    while waiting.any():
        for nodes in chunks(grid.m, grid.m):  # so that Ctrl-C lands
            _exchange(columns, u, waiting, nodes.start, nodes.stop)
    return columns.T


@kernel
def _exchange(values: Array, u: Array, waiting: Array, start: int, stop: int) -> None:
    """Exchange each waiting node's values with those it is most in violation with, (d, m)."""
    products = np.empty(u.shape[1])
    for i in range(start, stop):
        if waiting[i]:
            products[:] = 0.0
            for axis in range(len(u)):
                q = values[axis]
                at = u[axis]
                own = values[axis, i]
                place = u[axis, i]
                for k in range(len(products)):
                    products[k] += (q[k] - own) * (at[k] - place)
            worst = products.argmin()
            waiting[i] = products[worst] < -_TIE
            if waiting[i]:
                waiting[worst] = True
                for axis in range(len(u)):
                    values[axis, i], values[axis, worst] = values[axis, worst], values[axis, i]


def _interpolated(grid: Grid, values: Array, u: Array) -> Array:
    """Shepard's inverse-distance interpolation, over the nearest nodes.

    It is exact at a node, and continuous: a neighbour's weight fades to zero as it drops out.
    """
    count = min(2 ** min(grid.d, 4) + 1, grid.m)
    distances, near = KDTree(grid.nodes / grid.spread).query(u / grid.spread, k=count)
    closeness = 1 / np.maximum(distances, 1e-100)
    weights = closeness[:, :-1] - closeness[:, -1:] + 1e-12
    weights /= weights.sum(axis=1, keepdims=True)
    return np.einsum("ik,ikj->ij", weights, values[near[:, :-1]])
