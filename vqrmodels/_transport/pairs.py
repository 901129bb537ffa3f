"""Sets of pairs of a row and a grid point."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from vqrmodels._runtime.memory import reserve
from vqrmodels._transport import kernels
from vqrmodels._types import Array

_BYTES_PER_PAIR = 250  # in the interior point method, which needs the most


@dataclass(frozen=True)
class Pairs:
    """Row i is paired with the increasing points ``cells[starts[i]:starts[i + 1]]``.

    Each pair carries a number in `values`: a gap below the row's best score, or a share.
    """

    starts: Array
    cells: Array
    values: Array

    @cached_property
    def counts(self) -> Array:
        return np.diff(self.starts)

    @cached_property
    def rows(self) -> Array:
        """The row of each pair."""
        return np.repeat(np.arange(len(self.counts), dtype=np.int64), self.counts)

    @property
    def ends(self) -> tuple[Array, Array]:
        """Each row's first and last point."""
        return self.cells[self.starts[:-1]], self.cells[self.starts[1:] - 1]

    def with_values(self, values: Array) -> Pairs:
        """The same pairs with other values."""
        return Pairs(self.starts, self.cells, values)

    def per_row(self, values: Array, how: np.ufunc = np.add) -> Array:
        """Reduce one number per pair to one per row."""
        return how.reduceat(values, self.starts[:-1])

    def take(self, rows: Array) -> Pairs:
        """The pairs of the rows in a boolean mask, with those rows renumbered."""
        kept = np.repeat(rows, self.counts)
        return Pairs(starts_of(self.counts[rows]), self.cells[kept], self.values[kept])

    def between(self, first: int, last: int) -> Pairs:
        """The pairs of a run of rows, without copying them."""
        starts = self.starts[first : last + 1]
        mine = slice(starts[0], starts[-1])
        return Pairs(starts - starts[0], self.cells[mine], self.values[mine])

    def where(self, kept: Array) -> Pairs:
        """The pairs in a boolean mask."""
        return Pairs(starts_of(kept)[self.starts], self.cells[kept], self.values[kept])

    def support(self) -> Pairs:
        """The pairs of a plan that carry any mass."""
        return self.where(self.values > 0)

    def keys(self, m: int) -> Array:
        """One increasing integer per pair."""
        return self.rows * m + self.cells

    def union(self, other: Pairs, m: int) -> Pairs:
        """The pairs of either set, carrying zeros."""
        keys = np.sort(np.concatenate([self.keys(m), other.keys(m)]), kind="stable")
        keys = keys[np.r_[True, keys[1:] != keys[:-1]]]
        counts = np.bincount(keys // m, minlength=len(self.counts))
        return Pairs(starts_of(counts), (keys % m).astype(np.int32), np.zeros(len(keys)))

    def sum_by_point(self, amounts: Array, x: Array, m: int) -> Array:
        """What each point receives of x when each pair carries its amount, (m, p)."""
        out = np.zeros((m, x.shape[1]))
        kernels.sum_by_point(self.starts, self.cells, amounts, np.ascontiguousarray(x), out)
        return out

    def sum_by_row(self, amounts: Array, table: Array) -> Array:
        """What each row receives of the points' `table` when each pair carries its amount."""
        out = np.zeros((len(self.starts) - 1, table.shape[1]))
        kernels.sum_by_row(self.starts, self.cells, amounts, np.ascontiguousarray(table), out)
        return out

    def dot_by_pair(self, x: Array, b: Array) -> Array:
        """Each pair's ``b[k] @ x[i]``."""
        out = np.empty(len(self.cells))
        x = np.ascontiguousarray(x)
        kernels.dot_by_pair(self.starts, self.cells, x, np.ascontiguousarray(b), out)
        return out

    def by_point(self, values: Array, size: int) -> sparse.csr_array:
        """A line of `size` per row, with each pair's `values` (pairs, p) in its point's place."""
        p = values.shape[1]
        columns = self.cells.astype(np.int64)[:, None] * p + np.arange(p)
        shape = len(self.starts) - 1, size
        return sparse.csr_array((values.ravel(), columns.ravel(), self.starts * p), shape)

    def heaviest(self, values: Array) -> Array:
        """The position of each row's first pair with the largest value."""
        out = np.empty(len(self.starts) - 1, np.int64)
        kernels.heaviest(self.starts, values, out)
        return out


def starts_of(counts: Array) -> Array:
    """The running totals of `counts`, from zero."""
    starts = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=starts[1:])
    return starts


def join(parts: Iterator[Pairs], bytes_per_pair: int = _BYTES_PER_PAIR) -> Pairs:
    """Stack the pairs of consecutive blocks of rows, watching the memory that they will need."""
    held = []
    total = 0
    checked = 0
    for part in parts:
        held.append(part)
        total += len(part.cells)
        if total > checked + 1_000_000:
            reserve(total * bytes_per_pair)
            checked = total
    counts, cells, values = (
        np.concatenate([getattr(part, name) for part in held])
        for name in ("counts", "cells", "values")
    )
    return Pairs(starts_of(counts), cells, values)
