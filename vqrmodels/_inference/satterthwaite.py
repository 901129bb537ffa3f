"""Satterthwaite's degrees of freedom for clustered estimates.

A clustered variance is a sum over clusters. If a few of them make up most of it, as when few are
treated, it is as noisy as a variance from those few, however many others there are. Bell and
McCaffrey (2002) match its mean and variance to a chi-squared law's, for least squares with CR2
standard errors and independent errors of one variance. We take the degrees of freedom of that
regression, on the same terms.

Let the terms be orthonormal, let M_s be cluster s's part of their Gram matrix, and let the estimate
be ``c' beta``. Then

    v_s = c' M_s c                      is the cluster's part of the estimate's variance,
    b_s = M_s (I - M_s)^(-1/2) c        ties the cluster's residuals to the others', and
    dof = (sum_s v_s)^2 / (sum_s v_s^2 + sum_{s != t} (b_s' b_t)^2).

Large fixed effects are taken out of the terms instead. Each level then adds a direction of its own,
in which M_s is the cluster's share of the level. For the other terms that is exact if the levels
are nested in the clusters, and errs by about one over the number of clusters a level otherwise.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from vqrmodels._inference.leverage import OWN_LEVERAGE, Leverage
from vqrmodels._numerics.chunks import chunks
from vqrmodels._numerics.matrices import is_nested
from vqrmodels._transport.problem import Problem
from vqrmodels._types import Array, Matrix

# Of more clusters than this, those whose leverages are all below its inverse count as if they were
# alike. That bounds the cost, and moves a 95% critical value by less than 0.7%.
_MANY_CLUSTERS = 200
MOST_UNSEEN = 0.25  # of a variance
_MOST_DUMMIES = 100
_MOST_ENTRIES = 10_000_000  # of those dummies


@dataclass(frozen=True, eq=False)
class ClusterLeverage:
    """How the clusters of one way share the information on each combination of the terms.

    An estimate's weights on the dense terms and on the fixed effects' levels become c through
    `to_basis`, (terms + levels, r). Each influential cluster has some rows of `directions` and
    `leverages`: the eigenvectors and eigenvalues of its M_s. `owners` gives each row's cluster, and
    does not decrease. `others` is the sum of M_s over the remaining clusters. `cells`, clusters x
    levels, holds each cluster's share of each level's weight.

    With sampling weights, a cluster's part of a variance is also in step with its entry of
    `weights`, and `others` includes that factor.
    """

    to_basis: Array
    directions: Array
    leverages: Array
    owners: Array
    others: Array
    cells: sparse.csr_array
    level_weights: Array
    weights: Array

    @classmethod
    def of(cls, problem: Problem, clusters: Array) -> ClusterLeverage:
        space = problem.space
        as_terms = _as_terms(problem, clusters)
        dummies = np.flatnonzero(np.repeat(as_terms, space.levels))
        terms = problem.terms(slice(None))
        if len(dummies):
            terms = np.hstack([terms, problem.indicators[:, dummies].toarray()])
        design = Leverage(terms, problem.groups[:, ~as_terms], problem.weights)
        of_terms, of_levels = design.to_basis(space.groups)
        of_levels[dummies] = of_terms[space.dense :]

        weights = np.bincount(clusters, problem.weights**2) / np.bincount(clusters, problem.weights)
        rank = of_terms.shape[1]
        others = np.zeros((rank, rank))
        directions = [np.empty((0, rank))]
        leverages = [np.empty(0)]
        owners = [np.empty(0, np.int64)]
        for block in design.by_cluster(clusters):
            numbers = clusters[block.rows[:, 0]]
            influential = block.leverages.max(axis=1, initial=0.0) > 1 / _MANY_CLUSTERS
            influential |= len(weights) <= _MANY_CLUSTERS
            size = block.leverages.shape[1]
            directions += list(block.term_vectors[influential])
            leverages += list(block.leverages[influential])
            owners.append(np.repeat(numbers[influential], size))
            variances = block.leverages[~influential] * weights[numbers[~influential], None]
            roots = block.term_vectors[~influential] * np.sqrt(variances)[:, :, None]
            roots = roots.reshape(variances.size, rank)
            others += roots.T @ roots
        owner = np.concatenate(owners)
        order = np.argsort(owner, kind="stable")

        absorbed = problem.groups[:, ~as_terms]
        level_weights = np.where(problem.group_weights > 0, problem.group_weights, 1.0)
        shares = problem.weights[:, None] / level_weights[absorbed]
        places = np.repeat(clusters, absorbed.shape[1]), absorbed.ravel()
        cells = sparse.csr_array((shares.ravel(), places), (len(weights), space.groups))
        return cls(
            to_basis=np.vstack([of_terms[: space.dense], of_levels]),
            directions=np.vstack(directions)[order],
            leverages=np.concatenate(leverages)[order],
            owners=owner[order],
            others=others,
            cells=cells,
            level_weights=level_weights,
            weights=weights,
        )

    def dofs(self, terms: Matrix) -> Array:
        """The degrees of freedom of each estimate, whose weights are a row of `terms`."""
        # A surface repeats a few rows at every rank. A random projection tells the rows apart.
        keys = terms @ np.random.default_rng(0).random(terms.shape[1])
        _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
        dofs = np.empty(len(firsts))
        for chunk in chunks(len(firsts), 2 * self.directions.size):
            mean, own, between = self._moments(terms[firsts[chunk]], 1)
            dofs[chunk] = self._bounded(mean**2, own + between)
        return dofs[which]

    def dof_of_sum(self, terms: Matrix) -> float:
        """The same for one sum of independent estimates, such as those of several outcomes."""
        mean, own, between = self._moments(terms, terms.shape[0])
        return float(self._bounded(mean**2, own + between)[0])

    def joint_dof(self, terms: Matrix, restrictions: int) -> float:
        """The degrees of freedom of the covariance in a joint test.

        This is Pustejovsky and Tipton's (2018) approximation for Hotelling's test: the Wishart law
        whose entries have the same total variance. The restrictions are taken as r independent
        functions of the rank, times each of the k directions that the rows of `terms` span. With
        P_s a cluster's part of those directions' covariance, which is the identity, and q = r k,

            dof = q (q + 1) / sum_s (r^2 tr(P_s)^2 + r tr(P_s^2)),

        reduced for the products between clusters in the proportion that holds for the trace.
        """
        loadings, owners = self._loadings(terms)
        c = terms @ self.to_basis
        values, vectors = np.linalg.eigh(loadings.T @ loadings + c @ self.others @ c.T)
        spanned = values > 1e-10 * values[-1]
        if not (k := int(spanned.sum())):
            return self._count - 1.0
        whitening = vectors[:, spanned] / np.sqrt(values[spanned])
        c = whitening.T @ c
        squares = np.sum((c @ self.others @ c.T) ** 2) / self._other_count
        for part in np.split(loadings @ whitening, np.flatnonzero(np.diff(owners)) + 1):
            squares += np.sum((part @ part.T if len(part) < k else part.T @ part) ** 2)
        _, own, between = self._moments(whitening.T @ terms, k)
        r = max(restrictions / k, 1.0)
        variance = (r * r * own + r * squares) * (1 + between / own)
        return float(self._bounded(np.array([r * k * (r * k + 1)]), variance)[0])

    def largest_shares(self, terms: Matrix) -> Array:
        """The two largest clusters' shares of each estimate's variance, (estimates, 2)."""
        shares = np.empty((terms.shape[0], 2))
        for chunk in chunks(len(shares), 2 * (self._count + len(self.owners))):
            parts, rest = self._variances(terms[chunk])
            parts = parts.toarray()
            total = np.maximum(parts.sum(axis=1) + rest, np.finfo(float).tiny)
            shares[chunk] = -np.partition(-parts, 1, axis=1)[:, :2] / total[:, None]
        return shares

    def rests_on_one(self, terms: Matrix, with_effects: Array | bool | None = None) -> Array:
        """Whether much of each estimate's variance is in directions that one cluster has alone.

        Such a cluster is left no residual there, so no standard error can see its noise. By
        default, fixed effects within clusters count, unless the estimate takes their average.
        """
        if with_effects is None:
            with_effects = ~self.averages_effects(terms)
        own_roots = self._roots[self.leverages > OWN_LEVERAGE]
        own_levels = self._cell_variances.multiply(self._own_cells).sum(axis=0)
        unseen = with_effects * (self._effects(terms).power(2) @ own_levels)
        if not (len(own_roots) or unseen.any()):
            return np.zeros(terms.shape[0], bool)
        c = terms @ self.to_basis
        unseen += np.sum((c @ own_roots.T) ** 2, axis=1)
        total = np.sum(c @ (self._roots.T @ self._roots + self.others) * c, axis=1)
        total += self._effects(terms).power(2) @ self._cell_variances.sum(axis=0)
        return unseen > MOST_UNSEEN * total

    def averages_effects(self, terms: Matrix) -> Array:
        """Whether each estimate takes a mean of several clusters' own fixed effects."""
        by_cluster = sparse.csr_array(self._effects(terms) @ self._own_cells.T)
        gross = abs(by_cluster).sum(axis=1)
        has_one_sign = np.abs(by_cluster.sum(axis=1)) > (1 - 1e-9) * gross
        return has_one_sign & (by_cluster.power(2).sum(axis=1) < (1 - 1e-9) * gross**2)

    def variance_of_mean(self, terms: Matrix, effects: Array) -> Array:
        """That of such a mean, since the clusters are a sample. `effects` is estimates x levels."""
        weights = self._effects(terms)
        shares = (weights @ self._own_cells.T).toarray()
        parts = (sparse.csr_array(weights.multiply(effects)) @ self._own_cells.T).toarray()
        shares /= shares.sum(axis=1, keepdims=True)
        parts -= shares * parts.sum(axis=1, keepdims=True)
        return np.sum(parts**2 / (1 - shares), axis=1)

    @cached_property
    def _own_cells(self) -> sparse.csr_array:
        """Clusters x levels: one where a level lies within a cluster."""
        return sparse.csr_array(self.cells > OWN_LEVERAGE, dtype=float)

    @property
    def _count(self) -> int:
        return len(self.weights)

    @cached_property
    def _other_count(self) -> int:
        return max(self._count - len(np.unique(self.owners)), 1)

    def _bounded(self, numerator: Array, denominator: Array) -> Array:
        """A ratio within 1 and G - 1. An estimate with no variance gets the latter."""
        ratio = np.full(len(numerator), np.inf)
        np.divide(numerator, denominator, out=ratio, where=denominator > 0)
        return np.clip(ratio, 1.0, self._count - 1.0)

    @cached_property
    def _roots(self) -> Array:
        """Rows whose squared products with c, summed by owner, are v_s."""
        return self.directions * np.sqrt(self.leverages * self.weights[self.owners])[:, None]

    @cached_property
    def _cell_variances(self) -> sparse.csr_array:
        """Each cluster's part of the variance of each level's mean."""
        by_cluster = sparse.diags(self.weights) @ self.cells
        return sparse.csr_array(by_cluster @ sparse.diags(1 / self.level_weights))

    def _effects(self, terms: Matrix) -> sparse.csr_array:
        """The estimates' weights on the fixed effects' levels."""
        return sparse.csr_array(terms[:, terms.shape[1] - len(self.level_weights) :])

    def _variances(self, terms: Matrix) -> tuple[sparse.csr_array, Array]:
        """v_s, estimates x clusters; and what the clusters that count alike add to their sum."""
        c = terms @ self.to_basis
        count = len(self.owners)
        by_owner = sparse.csr_array(
            (np.ones(count), (np.arange(count), self.owners)), (count, self._count)
        )
        parts = sparse.csr_array((c @ self._roots.T) ** 2) @ by_owner
        parts = parts + self._effects(terms).power(2) @ self._cell_variances.T
        return sparse.csr_array(parts), np.sum(c @ self.others * c, axis=1)

    def _loadings(self, terms: Matrix) -> tuple[Array, Array]:
        """Rows L, and their clusters in rising order, such that a cluster's L'L is its P_s."""
        effects = self._effects(terms)
        used = np.unique(effects.indices)
        cells = sparse.coo_array(self._cell_variances[:, used])
        of_effects = effects[:, used].toarray().T[cells.col] * np.sqrt(cells.data)[:, None]
        loadings = np.vstack([self._roots @ (terms @ self.to_basis).T, of_effects])
        owners = np.r_[self.owners, cells.row]
        order = np.argsort(owners, kind="stable")
        return loadings[order], owners[order]

    def _moments(self, terms: Matrix, k: int) -> tuple[Array, Array, Array]:
        """The three sums in the formula above, for each sum of k consecutive rows' variances."""
        count = terms.shape[0] // k
        summing = sparse.kron(sparse.identity(count), np.ones((1, k)), "csr")
        parts, rest = (summing @ each for each in self._variances(terms))
        parts = sparse.csr_array(parts)
        own = parts.power(2).sum(axis=1) + rest**2 / self._other_count
        squares = sparse.csr_array(summing @ self._effects(terms).power(2))
        between = self._between_in_terms(terms, k) + squares.power(2) @ self._between_in_levels
        return parts.sum(axis=1) + rest, own, between

    def _between_in_terms(self, terms: Matrix, k: int) -> Array:
        """The sum of ``(b_s' b_t)^2``, from the smaller Gram matrix of the b_s."""
        count = terms.shape[0] // k
        if not self.directions.size:
            return np.zeros(count)
        lengths = terms @ self.to_basis @ self._roots.T * np.sqrt(_odds(self.leverages))
        starts = np.flatnonzero(np.diff(self.owners, prepend=-1))
        b = np.add.reduceat(lengths[:, :, None] * self.directions, starts, axis=1)
        b = b.reshape(count, k, len(starts), -1).swapaxes(1, 2).reshape(count, len(starts), -1)
        gram = b @ b.swapaxes(1, 2) if b.shape[1] < b.shape[2] else b.swapaxes(1, 2) @ b
        return np.sum(gram**2, axis=(1, 2)) - np.sum(np.sum(b**2, axis=2) ** 2, axis=1)

    @cached_property
    def _between_in_levels(self) -> Array:
        """The same sum for each level's mean, whose b_s are single numbers."""
        odds = self.cells.copy()
        odds.data = _odds(odds.data)
        squares = sparse.csr_array(self._cell_variances.multiply(odds))
        return squares.sum(axis=0) ** 2 - squares.power(2).sum(axis=0)


def _as_terms(problem: Problem, clusters: Array) -> Array:
    """Whether each fixed effect crosses the clusters, and is small enough to enter as dummies."""
    most = min(_MOST_DUMMIES, _MOST_ENTRIES // problem.n)
    effects = zip(problem.space.levels, problem.groups.T, strict=True)
    chosen = [count <= most and not is_nested(levels, clusters) for count, levels in effects]
    return np.array(chosen, bool)


def _odds(leverage: Array) -> Array:
    """``h / (1 - h)``. A direction that one cluster has alone leaves no residual, and gets zero."""
    return np.where(
        leverage > OWN_LEVERAGE, 0.0, leverage / (1 - np.minimum(leverage, OWN_LEVERAGE))
    )
