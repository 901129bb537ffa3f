"""Orthonormal bases: of a span as a whole, or built up from vectors in a given order."""

from __future__ import annotations

import numpy as np

from vqrmodels._numerics.chunks import chunk_length, slices
from vqrmodels._types import Array

# Relative to a Gram matrix's largest eigenvalue: the rounding error in the others, and the least
# eigenvalue that is still known to about ten digits.
_GRAM_ROUNDING = 1e-13
_GRAM_ACCURATE = 1e-6


def qr_triangle(rows: Array) -> Array:
    """R of the QR factorisation of a tall matrix.

    Chunks that fit in the cache are factorised, and then their stacked triangles (tall-skinny QR).
    """
    width = rows.shape[1]
    # LAPACK is quickest on chunks well inside the cache. Each round must leave fewer rows.
    length = chunk_length(8 * width, in_cache=True, at_least=4 * width)
    while len(rows) > length:
        rows = np.vstack([np.linalg.qr(rows[part], mode="r") for part in slices(len(rows), length)])
    return np.asarray(np.linalg.qr(rows, mode="r"))


def whitening(columns: Array, least: float, relative: float = 0.0) -> Array:
    """The matrix W for which ``columns @ W`` are the left singular vectors, the largest first.

    The columns may be collinear. A direction is left out unless its singular value is above `least`
    and above the share `relative` of the largest.
    """
    if not columns.shape[1]:
        return np.empty((0, 0))
    squares, axes = np.linalg.eigh(columns.T @ columns)
    squares = squares[::-1]
    axes = axes[:, ::-1]
    cutoff = max(least**2, relative**2 * squares[0])
    # The Gram matrix is quick, but it loses half the digits. QR decides where that matters.
    may_count = squares > cutoff - _GRAM_ROUNDING * squares[0]
    if (squares[may_count] < _GRAM_ACCURATE * squares[0]).any():
        _, singular, directions = np.linalg.svd(qr_triangle(columns), full_matrices=False)
        squares = singular**2
        axes = directions.T
    kept = squares > cutoff
    return axes[:, kept] / np.sqrt(squares[kept])


class GramSchmidt:
    """Vectors that are orthonormal under `mass`, each from what a given one adds to those before.

    The masses sum to one, and the first vector is the constant 1.
    """

    def __init__(self, mass: Array) -> None:
        self._mass = mass
        self._rows = np.ones((1, len(mass)))
        self._count = 1

    def __len__(self) -> int:
        return self._count

    @property
    def rows(self) -> Array:
        """The vectors so far."""
        return self._rows[: self._count]

    def norm(self, vector: Array) -> float:
        return float(np.sqrt(self._mass @ vector**2))

    def add(self, vector: Array, least: float = 0.0) -> bool:
        """Add the vector's residual, if its norm is above `least`, and say whether it was."""
        for _ in range(2):  # the second projection removes the rounding of the first
            vector = vector - (self.rows @ (self._mass * vector)) @ self.rows
        norm = self.norm(vector)
        if norm > least:
            self.append(vector / norm)
        return norm > least

    def append(self, vector: Array) -> None:
        """Add a vector that is known to be orthonormal to the others."""
        if self._count == len(self._rows):
            grown = np.empty((2 * self._count, len(vector)))
            grown[: self._count] = self._rows
            self._rows = grown
        self._rows[self._count] = vector
        self._count += 1
