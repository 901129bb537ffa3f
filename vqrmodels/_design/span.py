"""Linear dependence among columns, whatever their units and offsets."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from vqrmodels._numerics.chunks import chunks
from vqrmodels._types import Array

EPSILON = np.finfo(float).eps
ABSORBED = 1e-7
"""The share of its spread that a column must keep within groups: above float32's rounding."""
# The share of a column's norm that other columns leave unexplained: under the first, it is exactly
# their combination, and under the second it may be, given its rounding error.
_EXACT = 1e-10
_SUSPECT = 1e-3


@dataclass(frozen=True)
class Span:
    """Columns centred and scaled to unit variance, and reduced to a square matrix.

    The Gram matrix of `root` is their correlation matrix, with zeros for constant columns.
    `noise` is each scaled column's rounding error.
    """

    mean: Array
    scale: Array
    constant: Array
    noise: Array
    root: Array

    @classmethod
    def of(cls, exog: Array, endog: Array, magnitude: Array | None = None) -> Span:
        """Reduce the columns of `exog`, then of `endog`.

        For residuals, `magnitude` is the size of the numbers that they were computed from.
        """
        size = len(exog)
        width = exog.shape[1] + endog.shape[1]
        parts = list(chunks(size, 2 * width, in_cache=True, at_least=4 * width))

        def chunk(rows: slice) -> Array:
            block = np.empty((width, rows.stop - rows.start))
            block[: exog.shape[1]] = exog[rows].T
            block[exog.shape[1] :] = endog[rows].T
            return block

        summaries = [
            (block.min(axis=1), block.max(axis=1), (block / size).sum(axis=1))
            for block in map(chunk, parts)
        ]
        lows, highs, shares = np.array(summaries).transpose(1, 0, 2)
        low = lows.min(axis=0)
        high = highs.max(axis=0)
        mean = shares.sum(axis=0)
        largest = np.maximum(np.abs(low), np.abs(high)) if magnitude is None else magnitude
        constant = high - low <= 8 * EPSILON * largest
        spread = np.where(constant, np.inf, high - low)

        def scaled(rows: slice) -> Array:
            block = chunk(rows)
            block -= mean[:, None]
            block /= spread[:, None]
            return block

        gram = sum(block @ block.T for block in map(scaled, parts))
        norms = np.where(constant, 1.0, np.sqrt(np.diag(gram)))
        correlation = gram / np.outer(norms, norms)
        variances, axes = _eigh(correlation + np.diag(constant))
        if variances[0] > _SUSPECT**2:
            root = _root(correlation)
        else:
            # The Gram matrix lost half the digits. Along its own axes, a second one loses none.
            turned = ((axes.T / norms) @ block for block in map(scaled, parts))
            root = _root(np.asarray(sum(block @ block.T for block in turned))) @ axes.T
        root[:, constant] = 0
        scale = np.where(constant, 1.0, spread * norms / np.sqrt(size))
        return cls(mean, scale, constant, EPSILON * largest / scale, root)

    def first_relation(self, columns: list[int]) -> dict[int, float] | None:
        """Coefficients that sum scaled columns to zero, using the fewest leading `columns`.

        The last key is the column that the earlier ones reproduce. None if there is none.
        """
        return next(self.relations(columns), None)

    def relations(self, columns: list[int]) -> Iterator[dict[int, float]]:
        """Each `first_relation` in turn, once the columns reproduced so far are removed.

        In a QR factorisation without pivoting, R[j, j] is the norm of what the earlier columns
        leave of column j. Where that is within rounding, R[:j, j] gives the relation.
        """
        columns = list(columns)
        reduced = np.asarray(np.linalg.qr(self.root[:, columns], mode="r"))
        j = 0
        while j < len(columns):
            pivot = abs(reduced[j, j])
            if pivot < _SUSPECT:
                slopes = np.r_[np.linalg.solve(reduced[:j, :j], reduced[:j, j]), -1.0]
                if pivot <= _EXACT + 8 * np.abs(slopes) @ self.noise[columns[: j + 1]]:
                    floor = max(1e-8, 100 * pivot) * min(1.0, np.abs(slopes).max())
                    yield {columns[k]: slopes[k] for k in range(j + 1) if abs(slopes[k]) > floor}
                    del columns[j]
                    if j < len(columns):
                        reduced = linalg.qr_delete(np.eye(len(reduced)), reduced, j, which="col")[1]
                    continue
            j += 1

    def level(self, relation: dict[int, float]) -> float:
        """The constant that a relation's uncentred columns sum to; exactly 0 within rounding."""
        columns = list(relation)
        parts = np.array(list(relation.values())) * self.mean[columns] / self.scale[columns]
        return float(parts.sum()) if abs(parts.sum()) > 1e-7 * (1 + np.abs(parts).sum()) else 0.0

    def residuals(self, p: int) -> Array:
        """A matrix whose Gram matrix is the scaled outcomes' covariance given the first p."""
        design = self.root[:, :p]
        outcomes = self.root[:, p:]
        return outcomes - design @ np.linalg.lstsq(design, outcomes, rcond=_EXACT)[0]

    def residuals_of(self, exog: Array, endog: Array) -> Array:
        """The least-squares residuals of any rows, in the outcomes' units."""
        p = exog.shape[1]
        slopes = np.linalg.lstsq(self.root[:, :p], self.root[:, p:], rcond=_EXACT)[0]
        slopes *= self.scale[p:] / self.scale[:p, None]
        return endog - self.mean[p:] - (exog @ slopes - self.mean[:p] @ slopes)


def _eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of a symmetric matrix.

    NumPy's divide and conquer can fail to converge on the many equal eigenvalues that a balanced
    panel's group trends give. The QR algorithm is slower, and then takes over.
    """
    try:
        variances, axes = np.linalg.eigh(matrix)
    except np.linalg.LinAlgError:
        variances, axes = linalg.eigh(matrix, driver="ev", check_finite=False)
    return variances, axes


def _root(gram: Array) -> Array:
    """A square matrix with this Gram matrix, accurate in each column however small."""
    norms = np.sqrt(np.diag(gram))
    divisors = np.where(norms > 0, norms, 1.0)
    variances, axes = _eigh(gram / np.outer(divisors, divisors))
    return np.sqrt(variances.clip(0))[:, None] * axes.T * norms
