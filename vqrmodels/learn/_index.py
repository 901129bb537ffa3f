"""M-estimation of a linear index, with backward elimination of the terms that do not help."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from vqrmodels._numerics.orthonormal import GramSchmidt
from vqrmodels._types import Array

_LEAST_T = 3.0  # a term with a smaller t statistic is dropped
_ROWS_PER_TERM = 8
_DIFFERENCE_STEP = 1e-4

Loss = Callable[[Array], tuple[Array, Array]]
"""From each row's index to its loss, and the loss's derivative."""


@dataclass(frozen=True, eq=False)
class Index:
    """A linear function of terms, held within `limits`."""

    intercept: float
    slopes: Array
    limits: tuple[float, float] = (-np.inf, np.inf)

    def __call__(self, terms: Array) -> Array:
        return np.clip(self.intercept + terms @ self.slopes, *self.limits)

    def __mul__(self, factor: float) -> Index:
        return Index(self.intercept * factor, self.slopes * factor)

    def within(self, terms: Array) -> Index:
        """The same index, held to the range that it has on `terms`."""
        values = self(terms)
        return replace(self, limits=(values.min(), values.max()))


def independent(columns: Array, tolerance: float = 1e-6) -> list[int]:
    """The columns that a constant and the columns before them do not span."""
    basis = GramSchmidt(np.full(len(columns), 1 / len(columns)))
    kept = []
    for j, column in enumerate(columns.T):
        centred = column - column.mean()
        rounding = 1e-12 * basis.norm(column)
        if basis.add(centred, tolerance * basis.norm(centred) + rounding):
            kept.append(j)
    return kept


def fit_index(loss: Loss, terms: Array, weights: Array, start: Array) -> Index:
    """Minimise ``sum(weights * loss(index))``, from each row's index in `start`.

    The term with the least t statistic is dropped and the rest are refitted, until all that remain
    reach `_LEAST_T`. The weights sum to one.
    """
    most_terms = max(len(terms) // _ROWS_PER_TERM, 1)
    candidates = np.array(independent(terms, 1e-4)[:most_terms], int)
    centre = terms.mean(axis=0)[candidates]
    unit = terms.std(axis=0)[candidates]
    design = np.column_stack([np.ones(len(terms)), (terms[:, candidates] - centre) / unit])
    gram = (design.T * weights) @ design
    used = np.arange(design.shape[1])
    index = start
    while True:
        # On orthonormal columns the problem is well conditioned, and a projection gives the start.
        whitening = np.linalg.inv(np.linalg.cholesky(gram[np.ix_(used, used)])).T
        x = design[:, used] @ whitening
        solution = _minimum(loss, x, weights, (weights * index) @ x)
        index = x @ solution
        coefficients = whitening @ solution
        t = _t_statistics(loss, index, weights, coefficients[1:], x @ whitening[1:].T)
        if t.min(initial=np.inf) >= _LEAST_T:
            break
        used = np.delete(used, 1 + t.argmin())
    kept = used[1:] - 1
    kept_slopes = coefficients[1:] / unit[kept]
    slopes = np.zeros(terms.shape[1])
    slopes[candidates[kept]] = kept_slopes
    return Index(float(coefficients[0] - centre[kept] @ kept_slopes), slopes)


def _t_statistics(
    loss: Loss, index: Array, weights: Array, coefficients: Array, influence: Array
) -> Array:
    """The coefficients' sizes over their sandwich standard errors.

    The Hessian is taken as ``c X'WX``, where c is the loss's mean second derivative. With
    ``influence = X (X'WX)^-1``, coefficient j then has the variance
    ``sum_i (w_i loss'_i influence_ij / c)^2``.
    """
    derivative = loss(index)[1]
    change = loss(index + _DIFFERENCE_STEP)[1] - derivative
    curvature = abs(weights @ change) / _DIFFERENCE_STEP
    score_deviations = np.sqrt((weights * derivative) ** 2 @ influence**2)
    return np.abs(coefficients) * curvature / np.maximum(score_deviations, 1e-100)


def _minimum(loss: Loss, x: Array, weights: Array, start: Array) -> Array:
    def objective(coefficients: Array) -> tuple[float, Array]:
        value, derivative = loss(x @ coefficients)
        return float(weights @ value), (weights * derivative) @ x

    return optimize.minimize(objective, start, jac=True, method="L-BFGS-B").x
