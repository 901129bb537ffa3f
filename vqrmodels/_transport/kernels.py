"""The compiled loops over pairs of a row and a grid point. Pairs are stored by row, as in CSR.

Indices are cast to `np.uint64` in the inner loops, which spares numba its test for negative ones.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from vqrmodels._runtime.compiled import kernel
from vqrmodels._types import Array


@partial(kernel, reorder=True)  # only the rough scores can vary, and no result rests on those
def scan(
    y: Array,
    x: Array,
    table: Array,
    rough: Array,
    sizes: Array,
    cut: Array,
    first: int,
    best: Array,
    starts: Array,
    cells: Array,
    gaps: Array,
) -> int:
    """Score rows from `first` on against every point; list the pairs within `cut` of the best.

    `table` has the points and minus the potentials side by side, and `sizes` its columns' largest
    magnitudes. `rough` is its transpose in single precision, padded with zeros to a multiple of
    four rows. That finds the few points that can be near, allowing for its worst rounding, and
    those are scored again in full. Returns the first row for which `cells` had no room.
    """
    d = y.shape[1]
    m, features = table.shape
    # Three rows at a time share each read of the table. These hold their (y, x) in both
    # precisions, a bound on the size of their scores, and their rough scores.
    rows = np.zeros((3, features))
    single = np.zeros((3, len(rough)), np.float32)
    bounds = np.zeros(3)
    scores = np.empty((3, m), np.float32)
    one, two, three = scores[0], scores[1], scores[2]
    bits = scores.view(np.int32)
    highest = np.empty(1, np.float32)
    highest_bits = highest.view(np.int32)
    flags = np.zeros(m + -m % 32, np.uint8)
    words = flags.view(np.uint64)
    for i in range(first, len(y)):
        start = starts[i]
        if start + m >= len(cells):
            return i

        # 1. Rough scores, lifted by their bound so that all are positive.
        line = np.uint64((i - first) % 3)
        if line == 0:
            for r in range(min(3, len(y) - i)):
                bound = 1e-30
                for j in range(features):
                    rows[r, j] = y[i + r, j] if j < d else x[i + r, j - d]
                    single[r, j] = rows[r, j]
                    bound += abs(rows[r, j]) * sizes[j]
                bounds[r] = bound
                lift = np.float32(1.01 * bound)
                for k in range(m):
                    scores[r, k] = lift
            # A matrix product, unrolled to three rows by four features.
            for j in range(0, len(rough), 4):
                a0, a1, a2, a3 = single[0, j], single[0, j + 1], single[0, j + 2], single[0, j + 3]
                b0, b1, b2, b3 = single[1, j], single[1, j + 1], single[1, j + 2], single[1, j + 3]
                c0, c1, c2, c3 = single[2, j], single[2, j + 1], single[2, j + 2], single[2, j + 3]
                for k in range(m):
                    t0, t1, t2, t3 = rough[j, k], rough[j + 1, k], rough[j + 2, k], rough[j + 3, k]
                    one[k] = one[k] + a0 * t0 + a1 * t1 + a2 * t2 + a3 * t3
                    two[k] = two[k] + b0 * t0 + b1 * t1 + b2 * t2 + b3 * t3
                    three[k] = three[k] + c0 * t0 + c1 * t1 + c2 * t2 + c3 * t3

        # 2. Their maximum. Integer maxima vectorise and floating ones do not, and positive floats
        # are in the same order as their bits.
        high = bits[line, 0]
        for k in range(m):
            high = max(high, bits[line, k])
        highest_bits[0] = high

        # 3. The points that may be within the cut. An inner product's rounding is at most about
        # its length, times the machine epsilon, times the sum of its terms' sizes (Wilkinson).
        # Flags are read 32 at a time, since nearly all are zero.
        floor = np.float32(highest[0] - cut[i] - 2.5e-7 * (features + 4) * bounds[line])
        used = start
        for k in range(m):
            flags[k] = scores[line, k] >= floor
        for run in range(len(words) // 4):
            if words[4 * run] | words[4 * run + 1] | words[4 * run + 2] | words[4 * run + 3]:
                for word in range(4 * run, 4 * run + 4):
                    if words[word]:
                        for k in range(8 * word, 8 * word + 8):
                            cells[used] = k
                            used += flags[np.uint64(k)]

        # 4. Those points' scores in double precision, and the gaps of the ones within the cut.
        top = -np.inf
        for at in range(start, used):
            cell = np.uint64(cells[at])
            score = 0.0
            for j in range(features):
                score += rows[line, j] * table[cell, j]
            gaps[at] = score
            top = max(top, score)
        kept = start
        for at in range(start, used):
            cells[kept] = cells[at]
            gaps[kept] = top - gaps[at]
            kept += gaps[kept] <= cut[i]
        best[i] = top
        starts[i + 1] = kept
    return len(y)


@kernel
def rescore(
    y: Array,
    x: Array,
    table: Array,
    cut: Array,
    candidate_starts: Array,
    candidates: Array,
    best: Array,
    starts: Array,
    cells: Array,
    gaps: Array,
) -> None:
    """As `scan`, where each row is scored against its `candidates` alone."""
    d = y.shape[1]
    kept = 0
    for i in range(len(y)):
        first = np.uint64(candidate_starts[i])
        last = np.uint64(candidate_starts[i + 1])
        top = -np.inf
        for at in range(first, last):
            cell = np.uint64(candidates[at])
            score = 0.0
            for j in range(d):
                score += y[i, j] * table[cell, j]
            for j in range(x.shape[1]):
                score += x[i, j] * table[cell, d + j]
            gaps[at] = score
            top = max(top, score)
        for at in range(first, last):
            cells[kept] = candidates[at]
            gaps[kept] = top - gaps[at]
            kept += gaps[kept] <= cut[i]
        best[i] = top
        starts[i + 1] = kept


@kernel
def sum_by_point(starts: Array, cells: Array, amounts: Array, x: Array, out: Array) -> None:
    """Add each pair's amount times its row's x to its point's row of `out`."""
    for i in range(len(x)):
        for j in range(starts[i], starts[i + 1]):
            cell = np.uint64(cells[j])
            amount = amounts[j]
            for a in range(x.shape[1]):
                out[cell, a] += amount * x[i, a]


@kernel
def sum_by_row(starts: Array, cells: Array, amounts: Array, table: Array, out: Array) -> None:
    """Add each pair's amount times its point's row of `table` to its row's row of `out`."""
    for i in range(len(out)):
        for j in range(starts[i], starts[i + 1]):
            cell = np.uint64(cells[j])
            amount = amounts[j]
            for a in range(table.shape[1]):
                out[i, a] += amount * table[cell, a]


@partial(kernel, reorder=True)
def dot_by_pair(starts: Array, cells: Array, x: Array, b: Array, out: Array) -> None:
    """Fill `out` with each pair's ``b[k] @ x[i]``: the transpose of `sum_by_point`."""
    for i in range(len(x)):
        for j in range(starts[i], starts[i + 1]):
            cell = np.uint64(cells[j])
            total = 0.0
            for a in range(x.shape[1]):
                total += b[cell, a] * x[i, a]
            out[j] = total


@kernel
def centre_by_row(starts: Array, weights: Array, values: Array) -> None:
    """Replace each pair's value by its weight times its distance from the row's weighted mean."""
    for i in range(len(starts) - 1):
        total = 0.0
        mean = 0.0
        for j in range(starts[i], starts[i + 1]):
            total += weights[j]
            mean += weights[j] * values[j]
        mean /= total
        for j in range(starts[i], starts[i + 1]):
            values[j] = weights[j] * (values[j] - mean)


@kernel
def heaviest(starts: Array, weights: Array, out: Array) -> None:
    """Fill `out` with the position of each row's heaviest pair."""
    for i in range(len(out)):
        out[i] = starts[i]
        for j in range(starts[i] + 1, starts[i + 1]):
            if weights[j] > weights[out[i]]:
                out[i] = j


# The loops that sum rows' curvature, ``(diag(t) - t t' / sum(t)) kron x x'``, into a matrix.
#
# Several runs of pairs may belong to one row, as when it is spread over a kernel. `firsts` bounds
# each row's runs, which are summed before x is touched. Symmetric blocks are packed triangles.


@kernel
def add_links(
    starts: Array,
    cells: Array,
    t: Array,
    firsts: Array,
    x: Array,
    negligible: float,
    slots: Array,
    ends: Array,
    blocks: Array,
    used: int,
) -> int:
    """Add ``t_k t_l / sum(t)`` times ``x x'`` to the block of each link between points k < l.

    Summing over links avoids cancellation, and stays positive semi-definite when links weaker than
    `negligible` times the strongest are left out. ``slots[k, l - k]`` is a link's row in `blocks`
    and `ends`, or zero before it has one. Returns the number of rows in use.
    """
    p = x.shape[1]
    outer = np.empty(blocks.shape[1])
    weight = np.zeros(len(blocks))
    touched = np.empty(len(blocks), np.int32)
    for i in range(len(x)):
        place = 0
        for a in range(p):
            for c in range(a + 1):
                outer[place + c] = x[i, a] * x[i, c]
            place += a + 1

        # Add the packed x x' to each link, times its weight. Several runs sum their weights first.
        one_run = firsts[i + 1] == firsts[i] + 1
        count = 0
        for run in range(firsts[i], firsts[i + 1]):
            total = 0.0
            top = 0.0
            for j in range(starts[run], starts[run + 1]):
                total += t[j]
                top = max(top, t[j])
            floor = negligible * top * top / total
            for j in range(starts[run], starts[run + 1] - 1):
                share = t[j] / total
                cell = np.uint64(cells[j])
                for k in range(j + 1, starts[run + 1]):
                    link = share * t[k]
                    if link > floor:
                        apart = np.uint64(cells[k] - cells[j])
                        slot = slots[cell, apart]
                        if slot == 0:
                            slot = used
                            slots[cell, apart] = slot
                            ends[slot, 0] = cells[j]
                            ends[slot, 1] = cells[k]
                            used += 1
                        if one_run:
                            for c in range(len(outer)):
                                blocks[np.uint64(slot), c] += link * outer[c]
                            continue
                        if weight[slot] == 0.0:
                            touched[count] = slot
                            count += 1
                        weight[slot] += link
        for j in range(count):
            at = np.uint64(touched[j])
            link = weight[at]
            weight[at] = 0.0
            for c in range(len(outer)):
                blocks[at, c] += link * outer[c]
    return used


@kernel
def place_links(
    ends: Array, blocks: Array, packing: Array, width: int, offsets: Array, own: Array, out: Array
) -> None:
    """Write links as a Laplacian: minus each block to its panel, and plus it to both ends' `own`.

    Panel j holds `width` points' columns, row by row from its own first, at ``out[offsets[j]:]``.
    """
    p = len(packing)
    m = len(own)
    for slot in range(len(ends)):
        first = ends[slot, 0]
        second = ends[slot, 1]
        for c in range(blocks.shape[1]):
            own[first, c] += blocks[slot, c]
            own[second, c] += blocks[slot, c]
        start = first // width * width
        side = min(width, m - start) * p
        corner = offsets[first // width] + (second - start) * p * side + (first - start) * p
        for a in range(p):
            for c in range(p):
                out[np.uint64(corner + a * side + c)] -= blocks[slot, np.uint64(packing[a, c])]


@kernel
def add_moments(
    starts: Array,
    cells: Array,
    t: Array,
    firsts: Array,
    basis: Array,
    second: Array,
    out_starts: Array,
    out_cells: Array,
    deviations: Array,
) -> None:
    """Sum the functions' weighted moments about each run's mean.

    `second` gets each row's packed products. Unless `deviations` is empty, it gets their weighted
    distances from the mean, one line per point of each row, as listed in the two `out` arrays.
    """
    r = basis.shape[1]
    mean = np.empty(r)
    # Four pairs at a time share each pass over a row of `second`.
    centred = np.zeros((4, r))
    held = np.zeros(4)
    line = np.full(len(basis), -1, np.int64)
    used = 0
    for i in range(len(second)):
        waiting = 0
        for run in range(firsts[i], firsts[i + 1]):
            # Measuring from the heaviest point keeps the digits where its t dominates.
            largest = starts[run]
            total = 0.0
            for j in range(starts[run], starts[run + 1]):
                total += t[j]
                if t[j] > t[largest]:
                    largest = j
            origin = np.uint64(cells[largest])
            mean[:] = 0.0
            for j in range(starts[run], starts[run + 1]):
                cell = np.uint64(cells[j])
                share = t[j] / total
                if j != largest:
                    for a in range(r):
                        mean[a] += share * (basis[cell, a] - basis[origin, a])
            for j in range(starts[run], starts[run + 1]):
                cell = np.uint64(cells[j])
                for a in range(r):
                    centred[waiting, a] = (basis[cell, a] - basis[origin, a]) - mean[a]
                held[waiting] = t[j]
                if len(deviations):
                    if line[cell] < out_starts[i]:
                        line[cell] = used
                        out_cells[used] = cells[j]
                        used += 1
                    for a in range(r):
                        deviations[line[cell], a] += t[j] * centred[waiting, a]
                waiting += 1
                if waiting == 4 or j + 1 == starts[firsts[i + 1]]:
                    _add_four_squares(held, centred, second, i)
                    held[:] = 0.0
                    waiting = 0
        out_starts[i + 1] = used


@kernel
def _add_four_squares(weights: Array, vectors: Array, out: Array, i: int) -> None:
    """Add four vectors' weighted outer products to the packed triangle ``out[i]``."""
    place = np.uint64(0)
    for a in range(vectors.shape[1]):
        w0 = weights[0] * vectors[0, a]
        w1 = weights[1] * vectors[1, a]
        w2 = weights[2] * vectors[2, a]
        w3 = weights[3] * vectors[3, a]
        for c in range(np.uint64(a + 1)):
            products = w0 * vectors[0, c] + w1 * vectors[1, c]
            out[i, place + c] += products + w2 * vectors[2, c] + w3 * vectors[3, c]
        place += np.uint64(a + 1)


@kernel
def add_spanning_trees(
    starts: Array, cells: Array, t: Array, roots: Array, sizes: Array, links: Array, own: Array
) -> None:
    """Link each row's points to its pair in `roots` alone, with the weight t times the row's size.

    ``links[k, l - k]`` takes the link of k < l; one too long for that adds to both ends' `own`.
    """
    for i in range(len(roots)):
        root = cells[roots[i]]
        for j in range(starts[i], starts[i + 1]):
            apart = abs(cells[j] - root)
            if apart >= links.shape[1]:
                own[root] += t[j] * sizes[i]
                own[cells[j]] += t[j] * sizes[i]
            elif apart:
                links[min(root, cells[j]), apart] += t[j] * sizes[i]


@kernel
def subtract_gram(starts: Array, columns: Array, values: Array, out: Array) -> None:
    """Take ``A' A`` off the lower triangle of `out`, for a sparse A with sorted columns."""
    for i in range(len(starts) - 1):
        for j in range(starts[i], starts[i + 1]):
            line = np.uint64(columns[j])
            value = values[j]
            for k in range(starts[i], j + 1):
                out[line, np.uint64(columns[k])] -= value * values[np.uint64(k)]
