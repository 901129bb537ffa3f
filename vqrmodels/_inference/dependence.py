"""Which rows may depend on each other, and the degrees of freedom that this leaves."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from vqrmodels._errors import InputError
from vqrmodels._inference.meat import moving_sums
from vqrmodels._numerics.matrices import is_nested
from vqrmodels._types import Array

_CLEAR_STATISTIC = 3.5  # standard errors of an autocorrelation
_MATTERS = 1.2  # a standard error's factor that is worth a note


@dataclass(frozen=True)
class Inference:
    """How to get standard errors.

    `clusters` numbers the rows of positive weight from zero: (n,), or (n, 2) for two ways.
    With `maxlags`, those rows are a time series. `columns` names the clusters' labels in the data,
    if they were given so.
    """

    wanted: bool = True
    clusters: Array | None = None
    bandwidth: float | None = None
    maxlags: int | None = None
    columns: tuple[str, ...] = ()

    @property
    def ways(self) -> list[Array]:
        """The rows' cluster numbers in each way of clustering."""
        if self.clusters is None:
            return []
        return list(self.clusters.reshape(len(self.clusters), -1).T)

    def units(self, rows: int) -> list[Array]:
        """For each way of summing the scores, the number of each row's unit.

        Units are clusters, or else single rows. Two-way clusters have three ways: each of the two,
        and their intersection.
        """
        ways = self.ways or [np.arange(rows)]
        return [*ways, intersection(*ways)] if len(ways) == 2 else ways

    def summed(self, influence: Array, units: Array) -> Array:
        """The rows' influence, (n, q), summed over one way's `units` or over windows of time."""
        if self.maxlags:
            return moving_sums(influence, self.maxlags + 1)
        if self.clusters is None:
            return influence
        return np.column_stack([np.bincount(units, column) for column in influence.T])

    def small_sample_factors(self, rows: int) -> list[float]:
        """For each of those ways, the root of G / (G - 1), with G units or windows of time."""
        window = (self.maxlags or 0) + 1
        counts = [(int(units.max()) + 1) / window for units in self.units(rows)]
        return [math.sqrt(count / (count - 1)) for count in counts]

    def dependence(self, rows: int) -> Dependence:
        if self.clusters is not None:
            return Dependence(tuple(int(way.max()) + 1 for way in self.ways))
        return Dependence() if self.maxlags is None else Dependence((), self.maxlags, rows)


@dataclass(frozen=True)
class Dependence:
    """What outlives the rows: each way's number of clusters, or a series' lags and length."""

    clusters: tuple[int, ...] = ()
    maxlags: int | None = None
    rows: int | None = None

    @property
    def dof(self) -> float:
        """The degrees of freedom of an estimated variance; infinite for independent rows.

        With Bartlett's window of b rows, a variance is as precise as a mean of 1.5 n / b squares.
        """
        if self.clusters:
            return min(self.clusters) - 1.0
        if self.maxlags is None or self.rows is None:
            return np.inf
        return float(min(math.floor(1.5 * self.rows / (self.maxlags + 1)), self.rows - 1))


def default_maxlags(rows: int) -> int:
    """Andrews's window for Bartlett's weights, where scores have an autocorrelation of 0.6."""
    return max(min(round(1.75 * rows ** (1 / 3)), rows // 4) - 1, 0)


def cluster_codes(ways: list[Array]) -> Array:
    """One or two columns of labels as the numbers 0, 1, ..., in order of first appearance.

    If one way is nested in the other, only the coarser is kept: the covariance is the same.
    """
    if len(ways) not in (1, 2):
        raise InputError(
            f"groups has {len(ways)} columns. Give one, or two for two-way clusters; "
            "clustering in more ways is not supported."
        )
    codes = [pd.factorize(labels)[0] for labels in ways]
    if min(way.max() for way in codes) < 1:
        raise InputError("groups has a single cluster. Clustered errors need many, at least two.")
    coarser, finer = sorted([codes[0], codes[-1]], key=np.max)
    return coarser if is_nested(finer, coarser) else np.column_stack(codes)


def intersection(first: Array, second: Array) -> Array:
    """The codes of the rows' pairs of codes."""
    return pd.factorize(first.astype(np.int64) * (int(second.max()) + 1) + second)[0]


def serial_correlation(ranks: Array, terms: Array, coefficients: int) -> float | None:
    """The strongest correlation of an outcome's `ranks` (n, d) between neighbouring rows.

    None unless it is beyond chance, and matters to a standard error: to the level's, or to the
    slope's of one of the centred `terms`. Fitting so many `coefficients` can itself make it as low
    as ``-coefficients / (n - coefficients)``, as dummies do in a sorted panel.
    """
    n = len(ranks)
    centred = ranks - ranks.mean(axis=0)
    squares = np.maximum(np.sum(centred**2, axis=0), np.finfo(float).tiny)
    correlations = np.sum(centred[1:] * centred[:-1], axis=0) / squares
    excess = np.maximum(correlations, -correlations - coefficients / max(n - coefficients, 1))
    outcome = np.argmax(excess)
    strongest = min(excess[outcome], 0.99)
    if strongest * math.sqrt(n) < _CLEAR_STATISTIC:
        return None
    # An autoregression multiplies a mean's variance by (1 + rho) / (1 - rho).
    factor = (1 + strongest) / (1 - strongest)
    if factor < _MATTERS**2 and terms.size:
        factor = _long_run_factors(terms * centred[:, [outcome]]).max()
    return float(correlations[outcome]) if factor >= _MATTERS**2 else None


def _long_run_factors(scores: Array) -> Array:
    """Newey and West's variance of each column's sum, over that for independent rows."""
    window = default_maxlags(len(scores)) + 1
    independent = np.maximum(np.sum(scores**2, axis=0), np.finfo(float).tiny)
    return np.sum(moving_sums(scores, window) ** 2, axis=0) / independent
