"""What every grid offers: its points, and sparse linear maps from potentials to their gradient."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from vqrmodels._errors import InputError
from vqrmodels._grid.laws import ReferenceLaw
from vqrmodels._numerics import normal
from vqrmodels._types import Array

# The uniform ranks 0 and 1 have no finite normal scores, so they get those of _EDGE and 1 - _EDGE.
_EDGE = 1e-4
_DIFFERENCE_STEP = 1e-6


class Tangents(NamedTuple):
    """A map's `values` at some ranks, and a function that gives its `jacobians` at any of them."""

    values: Array
    jacobians: Callable[[Array], Array]


class Grid(ABC):
    """`points` (m, d) with `mass` (m,), standing for `law`.

    `nodes` are the ranks at which surfaces are reported: the points themselves, unless a user's
    axes put the points off their cells' centres. The gradient at any rank is taken in two linear
    steps: `slopes` turns potentials into a table, and `interpolation` reads that table.
    """

    def __init__(
        self, law: ReferenceLaw, points: Array, mass: Array, nodes: Array, label: str
    ) -> None:
        self.law = law
        self.points = points
        self.mass = mass
        self.nodes = nodes
        self.label = label
        self.m, self.d = points.shape

    shape: tuple[int, ...] | None = None
    """Points per axis for a lattice, whose last axis runs fastest."""

    @property
    @abstractmethod
    def slopes(self) -> sparse.csr_array:
        """The map from potentials to the table that `interpolation` reads."""

    @abstractmethod
    def interpolation(self, u: Array) -> sparse.csr_array:
        """Row ``i * d + j`` reads component j of the gradient at ``u[i]`` from the table."""

    @property
    @abstractmethod
    def entries_per_rank(self) -> int:
        """About how many entries `interpolation` holds for each rank."""

    @abstractmethod
    def roughness(self) -> sparse.csr_array:
        """A map from potentials to second derivatives, up to scale."""

    @property
    def invertible(self) -> bool:
        """Two points on an axis give one quantile and no slope, so ranks stay at the nodes."""
        return self.shape is None or min(self.shape) > 2

    def gradient(self, u: Array) -> sparse.csr_array:
        """Row ``i * d + j`` turns potentials into component j of their gradient at ``u[i]``."""
        return self.interpolation(u) @ self.slopes

    @cached_property
    def mean_gradient(self) -> Array:
        """The (d, m) map from potentials to the mean of their gradient over the grid."""
        mean = sparse.csr_array(sparse.kron(self.mass[None], sparse.eye(self.d)))
        return (mean @ self.interpolation(self.nodes) @ self.slopes).toarray()

    def read(self, u: Array, table: Array, x: Array) -> Array:
        """The gradient of potentials ``b @ x``, from their `table` of ``slopes @ b``.

        There are as many ranks `u` as rows of `x`, or one of either.
        """
        coefficients = (self.interpolation(u) @ table).reshape(len(u), self.d, -1)
        return np.einsum("...jk,...k->...j", coefficients, x)

    def tangents(self, z: Array, u: Array, table: Array, x: Array) -> Tangents:
        """What `read` gives at `u`, with its Jacobians in those ranks' standard coordinates `z`.

        The differences are one-sided, and taken inwards to stay in the support.
        """
        values = self.read(u, table, x)

        def jacobians(rows: Array) -> Array:
            steps = _DIFFERENCE_STEP - 2 * _DIFFERENCE_STEP * (z[rows] > 0)
            ahead = self.from_standard(z[rows] + steps)
            found = np.empty((len(rows), self.d, self.d))
            for j in range(self.d):
                moved = u.take(rows, axis=0)
                moved[:, j] = ahead[:, j]
                changes = self.read(moved, table, x[rows]) - values[rows]
                found[:, :, j] = changes / steps[:, j, None]
            return found

        return Tangents(values, jacobians)

    def to_standard(self, u: Array) -> Array:
        """Ranks in coordinates of about unit spread, in which quantiles are nearest to linear.

        These are normal scores for the uniform law, and standardised ranks for the others.
        """
        if self.law.name == "uniform":
            return special.ndtri(_EDGE + (1 - 2 * _EDGE) * u)
        return (u - self.law.centre) / self.spread

    def from_standard(self, z: Array) -> Array:
        """The inverse of `to_standard`, held within the law's bounds."""
        if self.law.name == "uniform":
            return np.clip((special.ndtr(z) - _EDGE) / (1 - 2 * _EDGE), 0.0, 1.0)
        return np.clip(z * self.spread + self.law.centre, self.law.lower, self.law.upper)

    @property
    def spread(self) -> Array:
        """The nodes' standard deviation on each axis."""
        centred = self.nodes - self.mass @ self.nodes
        return np.sqrt(self.mass @ centred**2)

    def checked(self, u: Any, missing: bool = False) -> Array:
        """A user's rank or ranks as (k, d); None is the centre. `missing` admits NaN rows."""
        if u is None:
            return self.law.centre[None].copy()
        try:
            ranks = np.array(np.asarray(u), dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"u must be {self.d} number(s) per rank, not {u!r}.") from error
        if ranks.ndim < 2:
            ranks = ranks.reshape(-1, 1) if self.d == 1 else ranks.reshape(1, -1)
        if ranks.ndim > 2 or ranks.shape[1] != self.d:
            raise InputError(
                f"u needs {self.d} number(s) per rank, one for each outcome, such as "
                f"{self.law.centre.round(3).tolist()}; it has the shape {np.shape(u)}."
            )
        outside = ~self.law.contains(ranks)
        if missing and len(ranks) > 1:
            outside &= ~np.isnan(ranks).any(axis=1)
        if outside.any():
            raise InputError(
                f"u = {ranks[outside][0].tolist()} is outside the support of the "
                f"{self.law.name} reference, which needs {self.law.support}."
            )
        return ranks


def uniform_rates(z: Array) -> Array:
    """The derivatives of uniform ranks in their standard coordinates `z`."""
    return normal.density(z) / (1 - 2 * _EDGE)


def rows_of(weights: Array, columns: Array, width: int) -> sparse.csr_array:
    """The sparse matrix with one row of entries per leading index of `weights` and `columns`."""
    starts = np.arange(0, weights.size + 1, weights.shape[-1])
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(starts) - 1, width))
