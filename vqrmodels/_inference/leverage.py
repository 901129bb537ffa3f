"""Corrections of the scores for leverage.

The fit bends towards each row or cluster, which shrinks its score, and so the standard errors.

The adjustments are those of least squares: HC2 for rows, and Bell and McCaffrey's CR2 for
clusters. A cluster has a leverage in each direction of the terms. Where that is one, as for the
cluster's own dummy, the fit leaves it no score to restore, so the direction does not count.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vqrmodels._inference.dependence import intersection
from vqrmodels._numerics.chunks import chunks
from vqrmodels._numerics.least_squares import Within
from vqrmodels._numerics.matrices import indicators, is_nested
from vqrmodels._numerics.orthonormal import whitening
from vqrmodels._types import Array

OWN_LEVERAGE = 1 - 1e-7  # a direction with more belongs to one cluster alone
_MOST_LEVERAGE = 0.75  # so that no score is more than doubled
# An effect fits location alone, so only a share of its leverage counts. With none, t tests reject a
# tenth of true hypotheses in panels of two or three rows a group.
_EFFECT_SHARE = 0.5


class ClusterBlock(NamedTuple):
    """The singular value decompositions of some clusters' rows of an orthonormal basis.

    The clusters have one size, and are the first axis of each array. Their `leverages` are the
    squared singular values. Each has a column of `row_vectors` and a row of `term_vectors`.
    """

    rows: Array
    row_vectors: Array
    leverages: Array
    term_vectors: Array


def inflation(leverage: Array) -> Array:
    """HC2's factor for a score, ``1 / sqrt(1 - h)``."""
    return 1 / np.sqrt(1 - np.minimum(leverage, _MOST_LEVERAGE))


def effect_leverage(groups: Array, weights: Array) -> Array:
    """Each row's leverage from fixed effects, whose level numbers are the columns of `groups`.

    It is exact for one category, and near the truth for crossed ones.
    """
    left = np.ones(len(weights))
    for levels in groups.T:
        left *= 1 - weights / np.bincount(levels, weights)[levels]
    return 1 - left


class Leverage:
    """Of dense `terms`, beside fixed effects whose level numbers are the columns of `groups`.

    The effects are taken out of the terms exactly.
    """

    def __init__(self, terms: Array, groups: Array, weights: Array) -> None:
        self.weights = weights
        self._terms = terms
        self._groups = groups
        self._root = np.sqrt(weights)[:, None]
        self._codes = [levels - levels.min() for levels in groups.T]
        self._absorb = Within(self._codes, weights) if self._codes else None
        self._within = terms if self._absorb is None else self._absorb(terms)
        self._whitening = _whitening(self._within * self._root)
        self._basis = self._within * self._root @ self._whitening

    def to_basis(self, levels: int) -> tuple[Array, Array]:
        """The maps to the basis from an estimate's weights on the terms, and on all the `levels`.

        A level's effect is its mean outcome less its mean of the terms times their coefficients.
        """
        of_levels = np.zeros((levels, self._whitening.shape[1]))
        if self._absorb is not None:
            firsts = self._groups.min(axis=0)
            for first, means in zip(firsts, self._absorb.effects(self._terms), strict=True):
                of_levels[first : first + len(means)] = -means @ self._whitening
        return self._whitening, of_levels

    def by_cluster(self, clusters: Array) -> Iterator[ClusterBlock]:
        return _by_cluster(self._basis, clusters)

    def of_rows(self, effect_share: float = _EFFECT_SHARE) -> Array:
        """The hat matrix's diagonal, in which by default the fixed effects count for less."""
        of_effects = effect_share * effect_leverage(self._groups, self.weights)
        return np.einsum("ij,ij->i", self._basis, self._basis) + of_effects

    def nested_inflation(self, clusters: Array) -> Array:
        """The factor on each score for the effects within its cluster, which CR2 misses."""
        nested = [is_nested(levels, clusters) for levels in self._codes]
        return inflation(_EFFECT_SHARE * effect_leverage(self._groups[:, nested], self.weights))

    def cluster_adjustment(self, clusters: Array) -> Array:
        """What to add to the terms, for clusters' sums of scores to have their full variance."""
        terms = self._within
        weights = self.weights
        for levels in self._codes:  # a cluster's part of a group has that share as its leverage
            cells = intersection(clusters, levels)
            mass = np.bincount(cells, weights)[cells]
            means = indicators(cells, cells.max() + 1, weights / mass).T @ terms
            share = mass / np.bincount(levels, weights)[levels]
            terms = terms + _gain(share)[:, None] * means[cells]
        weighted = terms * self._root
        change = np.zeros(terms.shape)
        for block in self.by_cluster(clusters):
            along = block.row_vectors.swapaxes(1, 2) @ weighted[block.rows]
            change[block.rows] = (block.row_vectors * _gain(block.leverages)[:, None]) @ along
        return change / self._root + (terms - self._within)


def _gain(leverage: Array) -> Array:
    """What CR2 adds to a direction, as a share of it: nothing where it is one cluster's own."""
    return np.where(leverage > OWN_LEVERAGE, 0.0, inflation(leverage) - 1)


def row_leverage(x: Array, weights: Array, clusters: Array | None = None) -> Array:
    """The hat matrix's diagonal, less the part due to terms that only a row's cluster has."""
    weighted = x * np.sqrt(weights)[:, None]
    basis = weighted @ _whitening(weighted)
    whole = np.einsum("ij,ij->i", basis, basis)
    if clusters is None:
        return whole
    own = np.zeros(len(x))
    for way in clusters.reshape(len(x), -1).T:
        for block in _by_cluster(basis, way):
            is_own = block.leverages > OWN_LEVERAGE
            own[block.rows] += np.einsum("gij,gj->gi", block.row_vectors**2, is_own)
    return np.maximum(whole - own, 0.0)


def _whitening(columns: Array) -> Array:
    """What makes a basis of columns that are of like size, but may be collinear."""
    return whitening(columns, least=1e-10, relative=1e-5)


def _by_cluster(basis: Array, clusters: Array) -> Iterator[ClusterBlock]:
    """Clusters of one size are stacked, so that one call to LAPACK decomposes many."""
    order = np.argsort(clusters, kind="stable")
    sizes = np.bincount(clusters)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes > 0]):
        firsts = starts[sizes == size]
        for part in chunks(len(firsts), 2 * size * basis.shape[1]):  # the rows, and their vectors
            rows = order[firsts[part, None] + np.arange(size)]
            left, singular, right = np.linalg.svd(basis[rows], full_matrices=False)
            yield ClusterBlock(rows, left, singular**2, right)
