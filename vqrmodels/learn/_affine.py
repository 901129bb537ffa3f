"""Each row's location, spread and dependence, as an affine map of the outcomes.

A learner's output is noisy, and dividing by noise widens regions. So each part of the map is a
small regression on the cross-fitted outputs and the numeric covariates that the learner uses. It
keeps only the terms that clearly help; where the learner found nothing, the part is a constant.

The regressions maximise the likelihood of Student's t, so that no one row dominates. They run in
turn: the locations, then the log spreads, then each pair's correlation.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from vqrmodels._types import Array
from vqrmodels.learn._index import Index, fit_index

_NU = 8.0  # the degrees of freedom of Student's t
_LEAST_SPREAD = 0.05  # as a share of the mean learned spread
_LEAST_RESIDUAL = 0.01  # of a usual one; rows that are predicted exactly would get no spread at all
_MOST_DEPENDENCE = 0.95  # the learned dependence is clipped here, so its Fisher transform is finite
_MOST_FISHER = 5.0  # a correlation of 0.9999

Learned = Mapping[str, Array]
"""The learners' outputs by kind, and the numeric "covariates"."""


@dataclass(frozen=True, eq=False)
class Affine:
    """For each row, ``y = location + spread * (root @ z)``.

    `root` is the symmetric square root of the row's correlation matrix, and `fisher` holds Fisher's
    transform, ``arctanh(rho)``, of each pair's correlation.
    """

    location: Array
    spread: Array
    fisher: Array
    root: Array

    @classmethod
    def identity(cls, rows: int, d: int) -> Affine:
        return cls(
            location=np.zeros((rows, d)),
            spread=np.ones((rows, d)),
            fisher=np.zeros((rows, 0)),
            root=np.broadcast_to(np.eye(d), (rows, d, d)),
        )

    def standardise(self, y: Array) -> Array:
        """z for outcomes (rows, d)."""
        scaled = (y - self.location) / self.spread
        return np.linalg.solve(self.root, scaled[:, :, None])[:, :, 0]

    def restore(self, z: Array, rows: slice = slice(None)) -> Array:
        """The outcomes for z (rows, any number, d)."""
        return self.location[rows, None] + self.spread[rows, None] * (z @ self.root[rows])

    @property
    def log_volume(self) -> Array:
        """The log of the map's Jacobian determinant."""
        return np.log(self.spread).sum(axis=1) + np.linalg.slogdet(self.root)[1]


@dataclass(frozen=True, eq=False)
class Standardiser:
    """From the learners' outputs to each row's `Affine`.

    Correlations that are fitted pair by pair need not make a positive definite matrix, so `least`
    is a floor for its eigenvalues.
    """

    locations: list[Index]
    log_spreads: list[Index]
    fishers: list[Index]
    least: float

    def __call__(self, learned: Learned) -> Affine:
        location = _locations(self.locations, learned)
        terms = _spread_terms(learned, location)
        fisher = np.empty((len(location), len(self.fishers)))
        for pair, index in enumerate(self.fishers):
            fisher[:, pair] = index(_dependence_terms(learned, pair, terms))
        fisher = np.clip(fisher, -_MOST_FISHER, _MOST_FISHER)
        return Affine(location, _spreads(self.log_spreads, terms), fisher, self._root(fisher))

    def _root(self, fisher: Array) -> Array:
        d = len(self.locations)
        first, second = np.triu_indices(d, 1)
        correlation = np.tile(np.eye(d), (len(fisher), 1, 1))
        correlation[:, first, second] = correlation[:, second, first] = np.tanh(fisher)
        values, vectors = np.linalg.eigh(correlation)
        return vectors * np.sqrt(np.maximum(values, self.least))[:, None] @ vectors.swapaxes(1, 2)


def fit_standardiser(learned: Learned, Y: Array, weights: Array) -> Standardiser:
    """Fit the locations, then the spreads of their residuals, then the correlations."""
    weights = weights / weights.sum()
    locations = [_fit_location(learned, j, y, weights) for j, y in enumerate(Y.T)]
    location = _locations(locations, learned)
    residuals = Y - location

    terms = _spread_terms(learned, location)
    log_spreads = [_fit_log_spread(terms, residual, weights) for residual in residuals.T]
    z = residuals / _spreads(log_spreads, terms)

    fishers = [
        _fit_fisher(_dependence_terms(learned, pair, terms), a, b, weights)
        for pair, (a, b) in enumerate(itertools.combinations(z.T, 2))
    ]
    return Standardiser(locations, log_spreads, fishers, _eigenvalue_floor(z, weights))


# Locations


def _fit_location(learned: Learned, j: int, y: Array, weights: Array) -> Index:
    start = (learned["location"][:, j] + learned["bagged"][:, j]) / 2
    unit = _robust_scale(y - start)
    loss = partial(_location_loss, y / unit)
    return fit_index(loss, _location_terms(learned, j), weights, start / unit) * unit


def _location_loss(y: Array, location: Array) -> tuple[Array, Array]:
    """``(nu + 1) / 2 log(1 + (y - location)^2 / nu)``, and its derivative."""
    square = (y - location) ** 2
    loss = (_NU + 1) / 2 * np.log1p(square / _NU)
    return loss, (_NU + 1) * (location - y) / (_NU + square)


def _location_terms(learned: Learned, j: int) -> Array:
    """Outcome j's own predictions come first, so that they stay where others repeat them."""
    both = np.dstack([learned["location"], learned["bagged"]])
    predictions = np.roll(both, -j, axis=1).reshape(len(both), -1)
    return np.column_stack([predictions, learned["covariates"]])


def _locations(indices: list[Index], learned: Learned) -> Array:
    return np.column_stack([index(_location_terms(learned, j)) for j, index in enumerate(indices)])


def _robust_scale(residual: Array) -> float:
    """A scaled, winsorised mean absolute residual. It estimates a standard deviation."""
    sizes = np.abs(residual)
    winsorised = np.minimum(sizes, np.quantile(sizes, 0.99))
    return 1.25 * float(winsorised.mean() or sizes.mean())


# Spreads


def _fit_log_spread(terms: Array, residual: Array, weights: Array) -> Index:
    unit = _robust_scale(residual)
    log_square = 2 * np.log(np.hypot(residual, _LEAST_RESIDUAL * unit))
    start = np.full(len(residual), np.log(unit))
    return fit_index(partial(_spread_loss, log_square), terms, weights, start).within(terms)


def _spread_loss(log_square: Array, log_spread: Array) -> tuple[Array, Array]:
    """``log s + (nu + 1) / 2 log(1 + (r / s)^2 / nu)``, and its derivative in log s.

    `log_square` is ``log r^2``, so that a gross error cannot overflow.
    """
    square = np.exp(np.minimum(log_square - 2 * log_spread, 500))
    loss = log_spread + (_NU + 1) / 2 * np.log1p(square / _NU)
    return loss, 1 - (_NU + 1) * square / (_NU + square)


def _spread_terms(learned: Learned, location: Array) -> Array:
    log_spread = np.log(np.maximum(learned["spread"], _LEAST_SPREAD))
    return np.column_stack([log_spread, location, learned["covariates"]])


def _spreads(log_spreads: list[Index], terms: Array) -> Array:
    return np.exp(np.column_stack([index(terms) for index in log_spreads]))


# Correlations


def _fit_fisher(terms: Array, a: Array, b: Array, weights: Array) -> Index:
    """The Fisher transform of the correlation of two standardised residuals."""
    squares = (np.array([a + b, a - b]) ** 2 + _LEAST_RESIDUAL**2) / 2
    start = np.zeros(len(a))
    return fit_index(partial(_dependence_loss, squares), terms, weights, start).within(terms)


def _dependence_loss(squares: Array, fisher: Array) -> tuple[Array, Array]:
    """``log(1 - rho^2) / 2 + (nu + 2) / 2 log(1 + D / nu)``, and its derivative in `fisher`.

    D is the squared Mahalanobis distance of (a, b). On the principal axes it is
    ``squares[0] / (1 + rho) + squares[1] / (1 - rho)``, with `squares` ``(a +- b)^2 / 2``.
    """
    rho = np.tanh(np.clip(fisher, -2 * _MOST_FISHER, 2 * _MOST_FISHER))
    along = squares[0] / (1 + rho)
    across = squares[1] / (1 - rho)
    loss = np.log1p(-(rho**2)) / 2 + (_NU + 2) / 2 * np.log1p((along + across) / _NU)
    log_derivative = (across * (1 + rho) - along * (1 - rho)) / (_NU + along + across)
    return loss, (_NU + 2) / 2 * log_derivative - rho


def _dependence_terms(learned: Learned, pair: int, others: Array) -> Array:
    dependence = np.clip(learned["dependence"][:, pair], -_MOST_DEPENDENCE, _MOST_DEPENDENCE)
    return np.column_stack([np.arctanh(dependence), others])


def _eigenvalue_floor(z: Array, weights: Array) -> float:
    """Half the least eigenvalue of the residuals' overall correlation, with t's robust weights."""
    if z.shape[1] <= 2:  # one correlation always makes a valid matrix
        return 0.0
    z = z / np.sqrt(1 + np.sum(z**2, axis=1, keepdims=True) / _NU)
    covariance = (z.T * weights) @ z
    deviations = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(deviations, deviations)
    return max(np.linalg.eigvalsh(correlation)[0] / 2, 1e-6)
