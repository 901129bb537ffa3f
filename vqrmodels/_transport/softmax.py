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
_TILE_MULTIPLIER = 16807  # their earlier one, which starts each tile of rows elsewhere
_MODULUS = 2**31 - 1
_RUN = 32  # pairs, which the sampling skips together if it takes none of them
_TILE_PAIRS = 2048
_MAGNITUDE = 2**63 - 1  # the bits of a float, but for its sign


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


class Sums(NamedTuple):
    """A `Softmax` whose amounts have been summed.

    Attributes
    ----------
    maxima : each row's soft maximum.
    by_point : what each point receives of the rows' x.
    by_row : what each row receives of the points' coordinates, and then of its pairs' gaps. Either
        part is left out if it was not asked for.
    contested, curved, t : as in `Softmax`.
    """

    maxima: Array
    by_point: Array
    by_row: Array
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
    settings = _seed(pairs.values), accuracy.value, accuracy.hessian
    outputs = amounts, excess, counts, cells, t
    contested = _softmax(pairs.starts, pairs.cells, pairs.values, *by_row, *settings, *outputs)
    return Softmax(amounts, excess, contested, *_curved_rows(counts, cells, t))


def sums_over_all(
    features: Array,
    table: Array,
    x: Array,
    points: Array | None,
    with_gaps: bool,
    width: Array,
    weights: Array,
    accuracy: Accuracy,
) -> Sums:
    """The softmax of the scores ``features @ table.T``, which are never all held at once.

    Where many pairs count, that is quicker than picking them out.
    """
    n, p = x.shape
    m = len(table)
    # `_add_product` needs these zeros.
    columns = np.zeros((table.shape[1] + -table.shape[1] % 4, m))
    columns[: table.shape[1]] = table.T
    by_point = np.zeros((p + p % 2, m))
    axes = np.empty((0, m)) if points is None else np.ascontiguousarray(points.T)
    by_row = np.empty((n, len(axes) + with_gaps))
    maxima = np.empty(n)
    counts = np.empty(n, np.int64)
    cells = np.empty(n * m, np.int32)
    t = np.empty(n * m)
    given = features, columns, x, axes, width, weights, np.full(n, accuracy.sampled)
    settings = _seed(table[m // 2] * features[0]), accuracy.value, accuracy.hessian
    contested = _sum_over_all(*given, *settings, maxima, by_point, by_row, counts, cells, t)
    return Sums(maxima, by_point[:p].T, by_row, contested, *_curved_rows(counts, cells, t))


def _seed(values: Array) -> int:
    """The same sample at every Newton step would repeat its error, in its worst direction."""
    return 1 + zlib.crc32(values[:64].tobytes()) % (_MODULUS - 1)


def _curved_rows(counts: Array, cells: Array, t: Array) -> tuple[Array, Pairs]:
    """The mask of the rows that have any pairs in the Hessian, and those pairs."""
    curved = counts > 0
    starts = starts_of(counts[curved])
    used = starts[-1]
    return curved, Pairs(starts, cells[:used].copy(), t[:used].copy())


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
def _sum_over_all(
    features: Array,
    columns: Array,
    x: Array,
    axes: Array,
    width: Array,
    weights: Array,
    sampled: Array,
    draw: int,
    depth: float,
    hessian_depth: float,
    maxima: Array,
    by_point: Array,
    by_row: Array,
    counts: Array,
    out_cells: Array,
    t: Array,
) -> int:
    """Fill the last six arrays for `sums_over_all`, in tiles of rows that stay in the cache."""
    m = columns.shape[1]
    height = 4 * max(_TILE_PAIRS // (4 * m), 1)
    starts = np.arange(height + 1) * m
    cells = (np.arange(height * m) % m).astype(np.int32)
    tile = np.zeros((height, len(columns)))
    terms = np.zeros((len(by_point), height))
    gaps = np.empty((height, m))
    amounts = np.zeros((height, m))
    excess = np.empty(height)
    contested = 0
    used = 0
    for first in range(0, len(x), height):
        count = min(height, len(x) - first)
        rows = slice(first, first + count)
        for r in range(height):
            for j in range(features.shape[1]):
                tile[r, j] = features[first + r, j] if r < count else 0.0
            for a in range(x.shape[1]):
                terms[a, r] = x[first + r, a] if r < count else 0.0
            for k in range(m):
                gaps[r, k] = 0.0
        _add_product(tile, columns, gaps)
        for r in range(count):
            best = _largest(gaps[r])
            maxima[first + r] = best
            for k in range(m):
                gaps[r, k] = best - gaps[r, k]

        draw = draw * _TILE_MULTIPLIER % _MODULUS
        contested += _softmax(
            starts,
            cells,
            gaps.reshape(-1),
            width[rows],
            weights[rows],
            sampled[rows],
            draw,
            depth,
            hessian_depth,
            amounts.reshape(-1),
            excess,
            counts[rows],
            out_cells[used:],
            t[used:],
        )

        _add_product(terms, amounts, by_point)
        for r in range(count):
            maxima[first + r] += excess[r]
            used += counts[first + r]
            for c in range(by_row.shape[1]):
                by_row[first + r, c] = _dot(amounts[r], axes[c] if c < len(axes) else gaps[r])
    return contested


@kernel
def _add_product(left: Array, right: Array, out: Array) -> None:
    """Add ``left @ right`` to `out`, for rows in twos and columns of `left` in fours.

    With so few columns, the BLAS would spend longer packing its operands than multiplying them.
    """
    for i in range(0, len(left), 2):
        one = out[i]
        two = out[i + 1]
        for j in range(0, len(right), 4):
            a0, a1, a2, a3 = left[i, j], left[i, j + 1], left[i, j + 2], left[i, j + 3]
            b0, b1 = left[i + 1, j], left[i + 1, j + 1]
            b2, b3 = left[i + 1, j + 2], left[i + 1, j + 3]
            for k in range(right.shape[1]):
                t0, t1, t2, t3 = right[j, k], right[j + 1, k], right[j + 2, k], right[j + 3, k]
                one[k] = one[k] + a0 * t0 + a1 * t1 + a2 * t2 + a3 * t3
                two[k] = two[k] + b0 * t0 + b1 * t1 + b2 * t2 + b3 * t3


@kernel
def _largest(values: Array) -> float:
    """Integer maxima vectorise, and floating ones do not.

    Floats are in the same order as their bits, once negative ones have all but their sign flipped.
    """
    high = -_MAGNITUDE
    bits = values.view(np.int64)
    for k in range(len(bits)):
        high = max(high, bits[k] ^ (bits[k] >> 63 & _MAGNITUDE))
    return np.int64(high ^ (high >> 63 & _MAGNITUDE)).view(np.float64)


@partial(kernel, reorder=True)
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for k in range(len(left)):
        total += left[k] * right[k]
    return total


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
