"""Which rows of covariates each fitted row's rank is paired with.

All pairs would cost the square of the number of rows. So each rank takes a systematic sample of
the population. Both sides are first sorted along a space-filling curve, and the samples' starts
follow the golden ratio. The pairs then form a lattice, which covers the combinations far more
evenly than random partners would, as in quasi-Monte Carlo integration.
"""

from __future__ import annotations

import numpy as np

from vqrmodels._types import Array

MOST_PARTNERS = 100
_LEAST_PARTNERS = 9
_MOST_PAIRS = 6_000_000  # unless that leaves fewer partners than the least
_GOLDEN = (np.sqrt(5) - 1) / 2
_BITS = 10  # for each coordinate. With many more, the fit's rounding could change the order


def along_a_curve(points: Array, order: Array) -> Array:
    """The rows of `points` along Morton's Z-order curve; within one of its cells, as in `order`."""
    d = points.shape[1]
    bits = max(min(_BITS, 62 // d), 1)
    centred = points - np.median(points, axis=0)
    spread = np.mean(np.abs(centred), axis=0)
    standard = centred / np.where(spread > 1e-9 * np.abs(points).max(axis=0), spread, np.inf)
    # The offset keeps the median, where a fit ties rows, off the edge of a cell.
    unit = np.arctan(standard + _GOLDEN / 100) / np.pi + 0.5
    cells = np.minimum(unit * 2**bits, 2**bits - 1).astype(np.int64)
    keys = np.zeros(len(points), np.int64)
    for bit in reversed(range(bits)):
        for column in cells.T[:62]:
            keys = 2 * keys + (column >> bit & 1)
    return order[np.argsort(keys[order], kind="stable")]


def partners(donors: int, shares: Array, start: float, most: int) -> tuple[Array, Array]:
    """Each donor's partners among rows with these `shares`, (donors, k), and their k weights.

    `start`, between 0 and 1, is all that is random. A small population is paired in full.
    """
    size = len(shares)
    wanted = most * max(donors, size)
    pairs = max(min(wanted, _MOST_PAIRS), _LEAST_PARTNERS * max(donors, size))
    count = -(-pairs // donors)
    if size <= count:
        return np.broadcast_to(np.arange(size, dtype=np.int32), (donors, size)), shares
    starts = (start + _GOLDEN * np.arange(donors)) % 1
    edges = np.cumsum(shares)[:-1]
    chosen = np.empty((donors, count), np.int32)
    for k in range(count):
        chosen[:, k] = np.searchsorted(edges, (k + starts) / count, side="right")
    return chosen, np.full(count, 1 / count)
