"""The compiled loops that read a lattice's table of slopes at any ranks.

Component j of the gradient is tabulated at the cells' boundaries on axis j, which are one fewer
than the cells, and at their centres on the other axes. The components' tables follow each other.
A *bracket* is linear interpolation on one axis: a lower knot, an upper one, and the upper's weight.
"""

from __future__ import annotations

import numpy as np

from vqrmodels._runtime.compiled import inlined, kernel
from vqrmodels._types import Array

_CROSS_LIMIT = 3.0  # a normal rank's effect on the other outcomes is held constant past this
_NUDGE = 1e-14  # more than the rounding of a rank that should lie on a knot
_COUNTED = 32  # so few knots are counted, which is quicker than a search's mispredicted branches


@kernel
def fill_entries(
    u: Array,
    scores: Array,
    sizes: tuple[int, ...],
    centres: Array,
    boundaries: Array,
    boundary_scores: Array,
    tail_bases: Array,
    pairwise: bool,
    weights: Array,
    columns: Array,
) -> None:
    """Fill `weights` and `columns` (ranks, d, entries) with each component's terms in the table.

    `sizes` is the lattice's shape. As a tuple, its length is known when the loops are compiled.
    Row j of `centres`, `boundaries` and `boundary_scores` holds the knots of axis j. Beyond its
    outermost boundary, a component is extrapolated in the normal `scores` of `u`, along the line to
    the boundary that is `tail_bases[j]` further in.

    The interpolant is multilinear. If `pairwise`, a component's table is a sum of functions of its
    own axis and one other. Such a table is the sum of its planes through the middle line along its
    own axis, less all but one of the copies of that line.
    """
    d = len(sizes)
    strides, origins = _layout(sizes)
    lows = np.empty(d, np.int64)
    shares = np.empty(d)
    for i in range(len(u)):
        for axis in range(d):
            limited = min(max(u[i, axis], -_CROSS_LIMIT), _CROSS_LIMIT)
            low = _lower_knot(centres, axis, sizes[axis], limited)
            lows[axis] = low
            shares[axis] = (limited - centres[axis, low]) / (
                centres[axis, low + 1] - centres[axis, low]
            )

        for j in range(d):
            # 1. The entries along the other axes, at the first boundary of this one.
            count = 1
            weights[i, j, 0] = 2.0 - d if pairwise else 1.0
            line = origins[j]
            for axis in range(d if pairwise else 0):
                line += sizes[axis] // 2 * strides[j, axis] * (axis != j)
            columns[i, j, 0] = line
            for axis in range(d):
                if axis == j:
                    continue
                stride = strides[j, axis]
                share = shares[axis]
                if pairwise:
                    weights[i, j, count] = 1 - share
                    weights[i, j, count + 1] = share
                    columns[i, j, count] = line + (lows[axis] - sizes[axis] // 2) * stride
                    columns[i, j, count + 1] = columns[i, j, count] + stride
                    count += 2
                else:
                    low = lows[axis] * stride
                    count = _double(weights, columns, i, j, count, low, low + stride, share)

            # 2. The bracket on its own axis.
            low, high, in_tail = _own_bracket(boundaries, j, sizes[j], tail_bases[j], u[i, j])
            share = 0.0
            if in_tail:
                base = boundary_scores[j, high] - boundary_scores[j, low]
                share = (scores[i, j] - boundary_scores[j, low]) / base
            elif high > low:
                share = (u[i, j] - boundaries[j, low]) / (boundaries[j, high] - boundaries[j, low])
            _double(weights, columns, i, j, count, low * strides[j, j], high * strides[j, j], share)


@kernel
def fill_tangents(
    u: Array,
    scores: Array,
    rates: Array,
    x: Array,
    table: Array,
    sizes: tuple[int, ...],
    centres: Array,
    boundaries: Array,
    boundary_scores: Array,
    tail_bases: Array,
    values: Array,
    jacobians: Array,
) -> None:
    """Fill `values` with the multilinear interpolant of ``table @ x[i]`` at each ``u[i]``.

    `jacobians` gets its derivatives in the `scores`, and `rates` holds those of `u`. At a knot,
    they are taken on the side nearer the middle. The other arguments are as in `fill_entries`.
    """
    d = len(sizes)
    strides, origins = _layout(sizes)
    # For each axis: the lower knot, the upper one's weight, and that weight's derivative.
    lows = np.empty(d, np.int64)
    shares = np.empty(d)
    slopes = np.empty(d)
    corners = np.empty((2**d, 1 + d))  # a value, and its derivatives
    for i in range(len(u)):
        for axis in range(d):
            limited = min(max(u[i, axis], -_CROSS_LIMIT), _CROSS_LIMIT)
            inside = limited + (-_NUDGE if scores[i, axis] > 0 else _NUDGE)
            low = _lower_knot(centres, axis, sizes[axis], inside)
            per_unit = 1 / (centres[axis, low + 1] - centres[axis, low])
            lows[axis] = low
            shares[axis] = (limited - centres[axis, low]) * per_unit
            slopes[axis] = rates[i, axis] * per_unit if limited == u[i, axis] else 0.0

        for j in range(d):
            # 1. The bracket on the component's own axis.
            inside = u[i, j] + (-_NUDGE if scores[i, j] > 0 else _NUDGE)
            low, high, in_tail = _own_bracket(boundaries, j, sizes[j], tail_bases[j], inside)
            if in_tail:
                own_slope = 1 / (boundary_scores[j, high] - boundary_scores[j, low])
                own_share = (scores[i, j] - boundary_scores[j, low]) * own_slope
            else:
                per_unit = 1 / (boundaries[j, high] - boundaries[j, low]) if high > low else 0.0
                own_share = (u[i, j] - boundaries[j, low]) * per_unit
                own_slope = rates[i, j] * per_unit

            # 2. The values at the cell's corners. Bit `axis` of a corner's number picks its knot.
            for corner in range(2**d):
                line = origins[j]
                for axis in range(d):
                    upper = corner >> axis & 1
                    knot = low + upper * (high - low) if axis == j else lows[axis] + upper
                    line += knot * strides[j, axis]
                total = 0.0
                for a in range(x.shape[1]):
                    total += table[np.uint64(line), a] * x[i, a]
                corners[corner, 0] = total

            # 3. Interpolate along one axis after another, which halves the corners each time.
            for axis in range(d):
                share = own_share if axis == j else shares[axis]
                slope = own_slope if axis == j else slopes[axis]
                for k in range(2 ** (d - 1 - axis)):
                    rise = corners[2 * k + 1, 0] - corners[2 * k, 0]
                    for c in range(1 + axis):
                        lower = corners[2 * k, c]
                        corners[k, c] = lower + share * (corners[2 * k + 1, c] - lower)
                    corners[k, 1 + axis] = slope * rise
            values[i, j] = corners[0, 0]
            for axis in range(d):
                jacobians[i, j, axis] = corners[0, 1 + axis]


@inlined
def _layout(sizes: tuple[int, ...]) -> tuple[Array, Array]:
    """Each component's strides along the axes, and its first line in the table."""
    d = len(sizes)
    strides = np.empty((d, d), np.int64)
    origins = np.empty(d, np.int64)
    origin = 0
    for j in range(d):
        stride = 1
        for axis in range(d - 1, -1, -1):
            strides[j, axis] = stride
            stride *= sizes[axis] - (axis == j)
        origins[j] = origin
        origin += stride
    return strides, origins


@inlined
def _own_bracket(
    boundaries: Array, axis: int, size: int, tail_base: int, at: float
) -> tuple[int, int, bool]:
    """The two boundaries that give a component on its own axis, and whether `at` is in a tail."""
    last = size - 2
    if last == 0:  # two cells share one boundary, so the component is constant on this axis
        return 0, 0, False
    if at < boundaries[axis, 0]:
        return 0, tail_base, True
    if at > boundaries[axis, last]:
        return last - tail_base, last, True
    low = _lower_knot(boundaries, axis, last + 1, at)
    return low, low + 1, False


@inlined
def _lower_knot(knots: Array, axis: int, size: int, at: float) -> int:
    """The lower of the two knots around `at`, or of the nearest two."""
    low = 0
    remaining = size - 1
    while remaining > _COUNTED:
        half = remaining // 2
        low += half * (knots[axis, low + half] <= at)
        remaining -= half
    for k in range(np.uint64(low + 1), np.uint64(low + remaining)):
        low += knots[axis, k] <= at
    return low


@inlined
def _double(
    weights: Array, columns: Array, i: int, j: int, count: int, low: int, high: int, share: float
) -> int:
    """Split each of `count` entries between the offsets `low` and `high`; return the new count."""
    for k in range(np.uint64(count)):
        twin = k + np.uint64(count)
        weights[i, j, twin] = weights[i, j, k] * share
        weights[i, j, k] *= 1 - share
        columns[i, j, twin] = columns[i, j, k] + high
        columns[i, j, k] += low
    return 2 * count
