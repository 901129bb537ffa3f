"""The sandwich's meat: the covariance of the summed scores.

Every kind is ``G' G``, where the rows of G are sums of scores that count as independent: single
rows (White), clusters (Liang and Zeger), or moving windows of time (Newey and West). The scores
come as a sparse matrix, rows x unknowns.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from vqrmodels._numerics.chunks import chunk_length, chunks, slices
from vqrmodels._runtime.memory import reserve
from vqrmodels._types import Array, Matrix

_DENSE = 0.1  # the share of non-zeros from which a column is quicker in dense products
_FEW_COLUMNS = 3000  # whose square may be dense
_LONG_ROW = 16  # non-zeros
_NEIGHBOURS = 512  # rows that are multiplied together; more would share too few columns
_TWO_WAY_FLOOR = 0.5  # of the sum of the one-way covariances


@dataclass(frozen=True)
class Meat:
    """``matrix + root' root``. A root is kept only where it is the smaller form."""

    matrix: sparse.csr_array
    root: sparse.csr_array

    @classmethod
    def whole(cls, matrix: sparse.csr_array) -> Meat:
        return cls(matrix, sparse.csr_array((0, matrix.shape[1])))

    def plus(self, matrix: sparse.csr_array) -> Meat:
        return Meat(sparse.csr_array(self.matrix + matrix), self.root)

    def beside(self, root: Array) -> Meat:
        """With the independent error ``root' root`` added."""
        return Meat(self.matrix, sparse.csr_array(sparse.vstack([self.root, root])))

    @cached_property
    def _factors(self) -> list[Matrix]:
        """The matrix and the root, each dense if that makes its products quicker."""
        return [
            part.toarray() if part.nnz > _DENSE * math.prod(part.shape) else part
            for part in (self.matrix, self.root)
        ]

    def covariance(self, influence: Array) -> Array:
        """Of the functions whose weights on the scores are the columns of `influence`."""
        plain, rooted = (part @ influence for part in self._factors)
        matrix = influence.T @ plain + rooted.T @ rooted
        return (matrix + matrix.T) / 2

    def variances(self, influence: Array) -> Array:
        """The diagonal of `covariance`."""
        plain, rooted = (part @ influence for part in self._factors)
        return np.maximum(np.einsum("iq,iq->q", influence, plain) + np.sum(rooted**2, axis=0), 0.0)


def independent(scores: sparse.csr_array) -> Meat:
    """For rows that are independent."""
    columns = scores.shape[1]
    # A few long rows, as large clusters give, are far smaller than their Gram matrix.
    products = np.sum(np.diff(scores.indptr) ** 2.0)
    if scores.nnz < min(columns**2, products / 200):
        return Meat(sparse.csr_array((columns, columns)), scores)
    return Meat.whole(gram(scores))


def clustered(scores: sparse.csr_array, clusters: Array) -> Meat:
    """For rows that are independent between clusters."""
    n = len(clusters)
    count = int(clusters.max()) + 1
    members = sparse.csr_array((np.ones(n), (clusters, np.arange(n))), (count, n))
    return independent(sparse.csr_array(members @ scores))


def serial(scores: sparse.csr_array, maxlags: int) -> Meat:
    """Newey and West's estimator, for rows that are a time series.

    Rows k apart share ``window - k`` moving windows. So the squares of the moving sums, over
    `window`, give their product Bartlett's weight ``1 - k / window``.
    """
    n, columns = scores.shape
    window = maxlags + 1
    entries_per_sum = min(window * scores.nnz / n, columns)
    step = chunk_length(max(entries_per_sum, window))

    def sums(start: int) -> sparse.csr_array:
        rows = np.arange(start, min(start + step, n + maxlags))[:, None] - np.arange(window)[::-1]
        inside = (rows >= 0) & (rows < n)
        starts = np.r_[0, np.cumsum(inside.sum(axis=1))]
        weights = np.full(starts[-1], window**-0.5)
        moving = sparse.csr_array((weights, rows[inside], starts), (len(rows), n))
        return sparse.csr_array(moving @ scores)

    if n + maxlags <= step:
        return independent(sums(0))
    total = sparse.csr_array((columns, columns))
    for start in range(0, n + maxlags, step):
        total = total + gram(sums(start))
    return Meat.whole(total)


def moving_sums(scores: Array, window: int) -> Array:
    """A root of Newey and West's covariance for dense scores, as `serial` has for sparse ones."""
    totals = np.cumsum(np.pad(scores, ((window, window - 1), (0, 0))), axis=0)
    return (totals[window:] - totals[:-window]) / math.sqrt(window)


def two_way_variances(first: Array, second: Array, both: Array) -> Array:
    """Cameron, Gelbach and Miller's sum, but never below the mean of the one-way variances."""
    return np.maximum(first + second - both, _TWO_WAY_FLOOR * (first + second))


def two_way_covariance(first: Array, second: Array, both: Array) -> Array:
    """The same for matrices, with the floor in every direction, whatever the functions' basis.

    In the basis where ``first + second`` is the identity and `both` is diagonal, the matrix is
    diagonal too, and the floor applies entry by entry.
    """
    total = first + second
    scale = np.sqrt(np.maximum(np.diag(total), np.finfo(float).tiny))
    values, vectors = np.linalg.eigh(total / scale / scale[:, None])
    kept = values > 1e-12 * values[-1]
    vectors = vectors[:, kept]
    lengths = np.sqrt(values[kept])
    whitening = vectors / lengths / scale[:, None]
    shared, directions = np.linalg.eigh(whitening.T @ both @ whitening)
    root = (vectors * lengths * scale[:, None]) @ directions
    return (root * np.maximum(1 - shared, _TWO_WAY_FLOOR)) @ root.T


def two_way_rescaled(first: Array, second: Array, both: Array) -> Array:
    """The correlations of `two_way_covariance`, with the variances of `two_way_variances`."""
    matrix = two_way_covariance(first, second, both)
    wanted = np.maximum(two_way_variances(np.diag(first), np.diag(second), np.diag(both)), 0.0)
    scale = np.sqrt(wanted / np.maximum(np.diag(matrix), np.finfo(float).tiny))
    return matrix * scale * scale[:, None]


def gram(scores: sparse.csr_array) -> sparse.csr_array:
    """``scores' scores``.

    Sparse products are slow on well-filled columns, such as those of shifts, which every row has.
    Those columns are multiplied as dense blocks, and the parts are put back in order.
    """
    n, columns = scores.shape
    if columns <= _FEW_COLUMNS and scores.nnz > _LONG_ROW * n:
        return _gram_of_long_rows(scores)
    filled = np.bincount(scores.indices, minlength=columns) > _DENSE * n
    thin = scores[:, np.flatnonzero(~filled)] if filled.any() else scores
    count = int(filled.sum())
    pairs = min(float(np.sum(np.diff(thin.indptr) ** 2.0)), thin.shape[1] ** 2)
    reserve(24 * (pairs + 2 * count * columns))
    if not count:
        return sparse.csr_array(thin.T @ thin)
    thick = scores[:, np.flatnonzero(filled)]
    corner = np.zeros((count, count))
    edge = np.zeros((columns - count, count))
    for part in chunks(n, count):
        block = thick[part].toarray()
        corner += block.T @ block
        edge += thin[part].T @ block
    side = sparse.csr_array(edge)
    blocks = [[thin.T @ thin, side], [side.T, sparse.csr_array(corner)]]
    back = np.argsort(np.argsort(filled, kind="stable"))
    return sparse.csr_array(sparse.bmat(blocks, format="csr"))[back][:, back]


def gram_with_effects(scores: sparse.csr_array, first_effect: int) -> sparse.csr_array:
    """`gram`, where the columns from `first_effect` on are many and nearly empty."""
    others = scores[:, :first_effect]
    effects = scores[:, first_effect:]
    by_effect = effects.T.tocsr()
    side = by_effect @ others
    blocks = [[gram(others), side.T.tocsr()], [side, by_effect @ effects]]
    return sparse.csr_array(sparse.bmat(blocks, format="csr"))


def _gram_of_long_rows(scores: sparse.csr_array) -> sparse.csr_array:
    """Rows that start at the same column share most others, so each batch of them is dense."""
    columns = scores.shape[1]
    rows = np.flatnonzero(np.diff(scores.indptr))
    rows = rows[np.argsort(scores.indices[scores.indptr[rows]], kind="stable")]
    total = np.zeros((columns, columns))
    for part in slices(len(rows), _NEIGHBOURS):
        block = scores[rows[part]].toarray()
        used = np.flatnonzero(block.any(axis=0))
        block = block.take(used, axis=1)
        total[np.ix_(used, used)] += block.T @ block
    return sparse.csr_array(total)
