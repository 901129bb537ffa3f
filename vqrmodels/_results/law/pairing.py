"""Which rows of a population each donor is moved to.

All pairs would cost the square of the number of rows. So the population is sorted, and cut into
*blocks* of equal weight, and each donor takes one partner from each block. Its place within the
blocks is its own place among the donors, so both are read in the order in which they are stored.
The donors are stored `as_a_lattice`, so the pairs cover the combinations far more evenly than
random partners would.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from vqrmodels._numerics.chunks import chunks
from vqrmodels._numerics.matrices import dense
from vqrmodels._types import Array, Matrix

MOST_PARTNERS = 100
FIRST_START = np.random.default_rng(0).random()
"""What the default seed decides of the pairs."""
# The standard errors count the noise of the pairs. With k partners, it adds about 0.6 / k to that
# of a population's statistic, and up to 1.5 / k to that of a small effect on it. Each entry is a
# number of partners that is kept unless the pairs would exceed so many.
_PARTNERS = [(MOST_PARTNERS, 500_000), (32, 6_000_000), (13, np.inf)]
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class Pairing:
    """`partners` (donors, k) names a row in each of k blocks.

    `blocks` (k, rows) has the share of the whole population that each row gives to each block.
    `is_full` says that a block holds copies of one row, so that no pair is left out.
    """

    partners: Array
    blocks: Matrix
    is_full: bool

    @cached_property
    def shares(self) -> Array:
        return self.blocks.sum(axis=1)

    def block_means(self, rows: Matrix) -> Array:
        """Each block's mean of a matrix that has a line for each row of the population."""
        return dense(self.blocks @ rows) / self.shares[:, None]


def as_a_lattice(along_the_curve: Array) -> Array:
    """The order in which to store donors. The golden ratio spreads like ones evenly through it."""
    return along_the_curve[np.argsort(_GOLDEN * np.arange(len(along_the_curve)) % 1)]


def pair(donors: int, shares: Array, keys: Array, terms: int, start: float, most: int) -> Pairing:
    """Pair so many donors with rows that have these `shares`, and whose copies have equal `keys`.

    `start`, between 0 and 1, is all that is random. Few distinct rows are paired in full, as are
    the cells of a model that has a dummy for each among its `terms`.
    """
    size = len(shares)
    if size == 1:
        return Pairing(np.zeros((donors, 1), np.int32), np.ones((1, 1)), True)
    longer = max(donors, size)
    pairs = max(min(partners * longer, limit) for partners, limit in _PARTNERS)
    count = math.ceil(min(pairs, most * longer) / donors)
    if len(np.unique(keys)) <= max(count, terms):
        _, firsts, copies = np.unique(keys, return_index=True, return_inverse=True)
        partners = np.broadcast_to(firsts.astype(np.int32), (donors, len(firsts)))
        return Pairing(partners, sparse.csr_array((shares, (copies, np.arange(size)))), True)

    ends = np.cumsum(shares)[:-1]
    starts = (start + np.arange(donors) / donors) % 1
    partners = np.empty((donors, count), np.int32)
    for rows in chunks(donors, count, in_cache=True):
        places = (np.arange(count)[:, None] + starts[rows]) / count
        partners[rows] = np.searchsorted(ends, places, "right").T

    # Cut the unit interval at the ends of both rows and blocks. Each piece is in one of each.
    cuts = np.sort(np.r_[np.minimum(ends, 1.0), np.arange(count + 1) / count], kind="stable")
    middles = (cuts[1:] + cuts[:-1]) / 2
    pieces = np.minimum(middles * count, count - 1).astype(int), np.searchsorted(ends, middles)
    return Pairing(partners, sparse.csr_array((np.diff(cuts), pieces), (count, size)), False)
