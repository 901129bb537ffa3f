"""The compiled loop that reads a lattice's table of slopes at any ranks.

Component j of the gradient is tabulated at the cells' boundaries on axis j, which are one fewer
than the cells, and at their centres on the other axes. The components' tables follow each other.
A *bracket* is linear interpolation on one axis: a lower knot, an upper one, and the upper's weight.
"""

from __future__ import annotations

import numpy as np

from vqrmodels._runtime.compiled import inlined, kernel
from vqrmodels._types import Array

_CROSS_LIMIT = 3.0  # a normal rank's effect on the other outcomes is held constant past this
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

    lows = np.empty(d, np.int64)
    shares = np.empty(d)
    for i in range(len(u)):
        for axis in range(d):
            limited = min(max(u[i, axis], -_CROSS_LIMIT), _CROSS_LIMIT)
            lows[axis], shares[axis] = _bracket(centres, axis, sizes[axis], limited)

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
            last = sizes[j] - 2
            if last == 0:  # two cells share one boundary, so the component is constant on this axis
                low = high = 0
                share = 0.0
            elif boundaries[j, 0] <= u[i, j] <= boundaries[j, last]:
                low, share = _bracket(boundaries, j, last + 1, u[i, j])
                high = low + 1
            else:
                low = 0 if u[i, j] < boundaries[j, 0] else last - tail_bases[j]
                high = low + tail_bases[j]
                base = boundary_scores[j, high] - boundary_scores[j, low]
                share = (scores[i, j] - boundary_scores[j, low]) / base
            _double(weights, columns, i, j, count, low * strides[j, j], high * strides[j, j], share)


@inlined
def _bracket(knots: Array, axis: int, size: int, at: float) -> tuple[int, float]:
    """The lower of the two knots around `at`, or of the nearest two, and the upper one's weight."""
    low = 0
    remaining = size - 1
    while remaining > _COUNTED:
        half = remaining // 2
        low += half * (knots[axis, low + half] <= at)
        remaining -= half
    for k in range(np.uint64(low + 1), np.uint64(low + remaining)):
        low += knots[axis, k] <= at
    return low, (at - knots[axis, low]) / (knots[axis, low + 1] - knots[axis, low])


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
