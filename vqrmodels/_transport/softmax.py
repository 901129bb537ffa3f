"""From each row's gaps to its softmax, and to the pairs that stand for its curvature."""

from __future__ import annotations

import zlib
from functools import partial
from typing import NamedTuple

import numpy as np

from vqrmodels._runtime.compiled import kernel
from vqrmodels._transport.pairs import Pairs, starts_of
from vqrmodels._types import Array

# Park and Miller's generator. Which pairs it samples changes the number of Newton steps, and not
# where they end.
_MULTIPLIER = 48271
_MODULUS = 2**31 - 1
_RUN = 32  # pairs, which the sampling skips together if it takes none of them


class Accuracy(NamedTuple):
    """Which pairs count: in the objective those within `value` widths of their row's best score.

    In its Hessian, those within `hessian` widths count. A row with more of those than
    `sampled` is represented by a sample of about so many. That is one number, or one for each row.
    """

    value: float
    hessian: float
    sampled: float | Array = np.inf


class Softmax(NamedTuple):
    """All that the entropic objective and its derivatives need of some rows.

    Attributes
    ----------
    amounts : each pair's share of its row's weight, in proportion to ``exp(-gap / width)``.
    excess : each row's soft maximum less its best score.
    contested : the number of pairs, other than a row's best, that count in the Hessian.
    curved : the mask of the rows that have such pairs.
    t : those rows' pairs, or a sample of them, carrying amount / width.
    """

    amounts: Array
    excess: Array
    contested: int
    curved: Array
    t: Pairs


def softmax(pairs: Pairs, width: Array, weights: Array, accuracy: Accuracy) -> Softmax:
    """Share out each row's weight over its `pairs`, which carry their gaps."""
    amounts = np.empty(len(pairs.cells))
    excess = np.empty(len(width))
    counts = np.empty(len(width), np.int64)
    cells = np.empty(len(pairs.cells), np.int32)
    t = np.empty(len(pairs.cells))
    by_row = width, weights, np.full(len(width), accuracy.sampled)
    # The same sample at every Newton step would repeat its error, in its worst direction.
    seed = 1 + zlib.crc32(pairs.values[:64].tobytes()) % (_MODULUS - 1)
    settings = seed, accuracy.value, accuracy.hessian
    outputs = amounts, excess, counts, cells, t
    contested = _softmax(pairs.starts, pairs.cells, pairs.values, *by_row, *settings, *outputs)
    curved = counts > 0
    starts = starts_of(counts[curved])
    used = starts[-1]
    kept = Pairs(starts, cells[:used].copy(), t[:used].copy())
    return Softmax(amounts, excess, contested, curved, kept)


def softmax_shares(pairs: Pairs, width: Array, depth: float) -> Array:
    """From gaps to shares that sum to one in each row, and are zero beyond `depth` widths."""
    return softmax(pairs, width, np.ones(len(width)), Accuracy(depth, 0.0)).amounts


@kernel
def _softmax(
    starts: Array,
    cells: Array,
    gaps: Array,
    width: Array,
    weights: Array,
    sampled: Array,
    draw: int,
    depth: float,
    hessian_depth: float,
    amounts: Array,
    excess: Array,
    counts: Array,
    out_cells: Array,
    t: Array,
) -> int:
    """Fill the last five arrays for `softmax`, and return the number of contested pairs.

    The sample is stratified, with probabilities in proportion to size. Lay a row's amounts end to
    end, cut that line into strata of one `quantum`, and draw a place in each. A pair gets a quantum
    for each place that falls on it, and so is right on average. Larger pairs are kept as they are.
    `draw` is the random generator's state.
    """
    least = np.exp(-hessian_depth)
    contested = 0
    used = 0
    for i in range(len(width)):
        first = np.uint64(starts[i])
        last = np.uint64(starts[i + 1])
        counts[i] = 0
        if starts[i + 1] == starts[i] + 1:
            amounts[first] = weights[i]
            excess[i] = 0.0
            continue

        # 1. Amounts relative to the row's best, which has one.
        rate = 1.0 / width[i]
        for j in range(first, last):
            distance = gaps[j] * rate
            amounts[j] = _exp_of_minus(distance) if distance <= depth else 0.0
        total = _sum_above(amounts, first, last, 0.0)[0]
        share = weights[i] / total
        excess[i] = width[i] * np.log(total)

        # 2. The pairs for the Hessian.
        near_total, near = _sum_above(amounts, first, last, least)
        if near > 1:
            contested += near - 1
            quantum = (near_total - 1.0) / sampled[i] if near > sampled[i] else 0.0
            draw = draw * _MULTIPLIER % _MODULUS
            to_stratum = quantum  # the distances along the line to the next stratum and place
            to_place = quantum * draw / _MODULUS
            before = used
            for run in range(starts[i], starts[i + 1], _RUN):
                end = np.uint64(min(run + _RUN, starts[i + 1]))
                if quantum > 0.0:
                    length = _sum_above(amounts, np.uint64(run), end, least)[0]
                    if length < min(quantum, to_place):
                        to_place -= length
                        to_stratum -= length
                        continue
                for j in range(np.uint64(run), end):
                    amount = amounts[j]
                    if amount <= least:
                        continue
                    if amount < quantum:
                        to_place -= amount
                        to_stratum -= amount
                        amount = 0.0
                        while to_place < 0.0:
                            amount += quantum
                            draw = draw * _MULTIPLIER % _MODULUS
                            to_place = to_stratum + quantum * draw / _MODULUS
                            to_stratum += quantum
                    out_cells[used] = cells[j]
                    t[used] = amount * share * rate
                    used += amount > 0.0  # else the next pair overwrites this one
            if used == before + 1:
                used = before
            counts[i] = used - before

        # 3. Amounts that sum to the row's weight.
        for j in range(first, last):
            amounts[j] *= share
    return contested


@kernel
def _exp_of_minus(x: float) -> float:
    """``exp(-x)`` within 1e-14, for x from 0 to 64. Unlike the C library's, it vectorises.

    This is scaling and squaring: Taylor's polynomial at ``-x / 64``, squared six times.
    """
    r = x * (-1 / 64)
    high = 1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * (1 / 362880))))
    power = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * high))))
    for _ in range(6):
        power *= power
    return power


@partial(kernel, reorder=True)
def _sum_above(values: Array, first: np.uint64, last: np.uint64, floor: float) -> tuple[float, int]:
    """The sum and the number of those of ``values[first:last]`` that exceed `floor`."""
    total = 0.0
    count = 0
    for j in range(first, last):
        above = values[j] > floor
        total += values[j] if above else 0.0
        count += above
    return total, count
