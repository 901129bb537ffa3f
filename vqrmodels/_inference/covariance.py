"""What every kind of covariance offers, and the intervals and p-values that follow from it."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
import pandas as pd
from scipy import sparse

from vqrmodels import _options
from vqrmodels._errors import InputError
from vqrmodels._fit.functionals import LinearFunctional
from vqrmodels._inference import intervals
from vqrmodels._inference.dependence import Dependence
from vqrmodels._inference.satterthwaite import ClusterLeverage
from vqrmodels._types import Array, Matrix

ONE_CLUSTER = (
    "A clustered standard error cannot see that cluster's own noise, so it is too small, and no "
    "p-value or interval is given."
)
_BAND_DRAWS = 10_000


class Covariance(ABC):
    """The sampling distribution of the potentials, seen through linear functions of them.

    `kind` is the user's `cov_type`. Where rows are dependent, the statistics are t and F. Their
    degrees of freedom are at most `dependence.dof`, and with clusters each estimate has its own.
    """

    kind: str
    dependence: Dependence = Dependence()

    @property
    def clusters(self) -> int | None:
        """The number of clusters; of two ways, the smaller."""
        return min(self.dependence.clusters, default=None)

    @property
    def cluster_leverages(self) -> tuple[ClusterLeverage, ...]:
        """One for each way of clustering. Files from before format 3 have none."""
        return ()

    @property
    def use_t(self) -> bool:
        return bool(np.isfinite(self.dependence.dof))

    @property
    def most_restrictions(self) -> float:
        """The greatest rank that an estimated covariance matrix can have."""
        return self.dependence.dof

    def dofs(self, linear: LinearFunctional) -> Array:
        """Each function's degrees of freedom. Of two ways of clustering, the fewer count.

        They are NaN for a function that rests on one cluster, and so are its p-value and limits.
        """
        dofs = np.full(len(linear), self.dependence.dof)
        for way in self.cluster_leverages:
            terms = least_squares_weights(linear, way)
            dofs = np.where(way.rests_on_one(terms), np.nan, np.minimum(dofs, way.dofs(terms)))
        return dofs

    def rests_on_one(self, terms: Matrix) -> bool:
        """Whether any of the estimates with these weights on the terms rests on one cluster."""
        return any(way.rests_on_one(terms).any() for way in self.cluster_leverages)

    def dof_of_sum(self, terms: Matrix) -> float:
        """The degrees of freedom of a sum over outcomes. `terms` has a row of weights for each."""
        return min([self.dependence.dof, *(w.dof_of_sum(terms) for w in self.cluster_leverages)])

    def joint_dof(self, terms: Matrix, restrictions: int) -> float:
        """The degrees of freedom of a joint test's covariance, on the rows of `terms`."""
        by_way = (way.joint_dof(terms, restrictions) for way in self.cluster_leverages)
        return min([self.most_restrictions, *by_way])

    @abstractmethod
    def matrix(self, linear: LinearFunctional) -> Array:
        """The functions' covariance, (q, q)."""

    def joint_matrix(self, linear: LinearFunctional) -> Array:
        """The covariance for a joint test, which must not depend on the functions' basis."""
        return self.matrix(linear)

    @abstractmethod
    def std_errors(self, linear: LinearFunctional) -> Array:
        """The functions' standard errors, found without forming their covariance."""

    def describe(self) -> dict[str, str]:
        """Lines for a summary's header."""
        lines = {"Covariance type": self.kind}
        dependence = self.dependence
        law = f"(t with {dependence.dof:.0f} degrees of freedom)"
        if self.cluster_leverages:
            law = f"(t with {dependence.dof:.0f} degrees of freedom at most: Satterthwaite's)"
        if dependence.clusters:
            lines["Clusters"] = f"{' and '.join(map(str, dependence.clusters))} {law}"
        elif dependence.maxlags is not None and self.kind == "bootstrap":
            lines["Block length"] = f"{dependence.maxlags + 1} {law}"
        elif dependence.maxlags is not None:
            lines["Lags"] = f"{dependence.maxlags} {law}"
        return lines

    def compute(self) -> None:  # noqa: B027 (most kinds have nothing left to do)
        """Finish whatever needs the rows, which are about to be dropped."""

    def require(self) -> None:
        """Raise if there are no standard errors."""
        if self.kind == "none":
            raise _no_errors()

    def pvalues(self, linear: LinearFunctional, statistics: Array) -> Array:
        """Two-sided, for the functions' estimates over their standard errors."""
        return intervals.pvalues(statistics, self.dofs(linear))

    def interval(
        self, linear: LinearFunctional, estimates: Array, errors: Array, alpha: float
    ) -> Array:
        """Pointwise limits, (2, q)."""
        critical = intervals.critical_values(self.dofs(linear), alpha)
        return intervals.symmetric(estimates, errors, critical)

    def standard_root(self, linear: LinearFunctional) -> Array:
        """A root R of the functions' correlation matrix ``R R'``."""
        return symmetric_root(self.matrix(linear))[0]

    def largest_statistics(self, linear: LinearFunctional) -> Array:
        """Draws of the largest absolute t statistic, whose quantiles give sup-t bands.

        The seed is fixed, so that one fit always has the same bands.
        """
        return largest_statistics(self.standard_root(linear), self.dofs(linear).min())

    def table(
        self,
        linear: LinearFunctional,
        potentials: Array,
        alpha: float,
        bands: Array | None = None,
        added: Array | float = 0.0,
    ) -> pd.DataFrame:
        """Estimates with their standard errors, p-values and intervals.

        `bands` labels the functions: those with one label get limits that hold for all at once.
        `added` is any variance from another source.
        """
        alpha = _options.probability("alpha", alpha)
        critical = None
        if bands is not None:
            critical = np.empty(len(linear))
            for label in np.unique(bands):
                rows = np.flatnonzero(bands == label)
                largest = self.largest_statistics(linear[rows])
                critical[rows] = intervals.band_critical_value(largest, alpha)
        errors = np.hypot(self.std_errors(linear), np.sqrt(added))
        table = intervals.table(linear(potentials), errors, self.dofs(linear), alpha, critical)
        return pd.DataFrame(table, columns=intervals.columns(bands is not None))


class NoCovariance(Covariance):
    """For ``cov_type="none"``: tables hold NaN for errors, and tests refuse."""

    kind = "none"

    def matrix(self, linear: LinearFunctional) -> Array:
        raise _no_errors()

    def std_errors(self, linear: LinearFunctional) -> Array:
        return np.full(len(linear), np.nan)


def largest_statistics(root: Array, dof: float) -> Array:
    """Draws of the largest of some absolute t statistics, whose correlations are ``R R'``."""
    rng = np.random.default_rng(0)
    count = 10 * (1 + len(root) // 4000)
    sizes = [len(part) for part in np.array_split(np.arange(_BAND_DRAWS), count)]
    blocks = (rng.standard_normal((size, root.shape[1])) @ root.T for size in sizes)
    largest = np.concatenate([np.abs(block).max(axis=1) for block in blocks])
    if np.isinf(dof):
        return largest
    return largest / np.sqrt(rng.chisquare(dof, len(largest)) / dof)


def least_squares_weights(linear: LinearFunctional, way: ClusterLeverage) -> Matrix:
    """The functions' weights on the terms and levels, as the degrees of freedom should see them.

    A function that ignores location, such as a cross-derivative, is the same at any shifts and in
    any group. It is taken at their average, so that it does not seem to rest on one group.
    """
    space = linear.space
    if space.dense + space.groups == space.varying:  # no shifts, and no fixed effects
        return linear.terms
    moves = linear.moves_with_location
    if moves.all():
        return linear.terms
    terms = sparse.csr_array(linear.terms)
    average = sparse.lil_array((terms.shape[1], terms.shape[1]))
    average[np.arange(space.varying), np.arange(space.varying)] = 1.0
    if space.levels:  # the first term is the constant
        shares = way.level_weights / way.level_weights.sum() * len(space.levels)
        average[0, space.dense :] = shares
    kept = sparse.diags(moves.astype(float)) @ terms
    return sparse.csr_array(kept + (terms - kept) @ average.tocsr())


def symmetric_root(matrix: Array) -> tuple[Array, Array]:
    """The root of a covariance's correlations, and its standard deviations.

    The symmetric root depends smoothly on the matrix; the eigenvectors alone do not.
    """
    errors = np.sqrt(np.maximum(np.diag(matrix), 0.0))
    divisors = np.where(errors > 0, errors, np.inf)
    values, vectors = np.linalg.eigh(matrix / np.outer(divisors, divisors))
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T, errors


def _no_errors() -> InputError:
    return InputError(
        "This fit has cov_type='none', so it has no standard errors. "
        "Refit with cov_type='robust', or call bootstrap()."
    )
