"""Linear functions of the potentials: the form of every estimate, which gives it its errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from vqrmodels._numerics.matrices import dense
from vqrmodels._transport.problem import outer_by_row
from vqrmodels._transport.space import Space
from vqrmodels._types import Array, Matrix


@dataclass(frozen=True, eq=False)
class LinearFunctional:
    """q linear functions of the potentials b: number r is ``points[r] @ b @ terms[r]``.

    `points` is sparse (q, m) with rows that sum to zero. `terms` is on the orthonormal x, and then
    on the fixed effects' levels, in which case it is sparse. The potentials are kept as the
    unknowns of `space`, and without their trend, which could swamp their digits; `trend` holds
    what it adds to each function.
    """

    points: sparse.csr_array
    terms: Matrix
    trend: Array
    space: Space

    def __len__(self) -> int:
        return len(self.trend)

    def __getitem__(self, rows: slice | Array) -> LinearFunctional:
        return replace(
            self, points=self.points[rows], terms=self.terms[rows], trend=self.trend[rows]
        )

    @cached_property
    def _parts(self) -> tuple[Array, Matrix]:
        """The varying terms, and the others."""
        return dense(self.terms, slice(self.space.varying)), self.terms[:, self.space.varying :]

    @cached_property
    def slopes(self) -> Array:
        """What `points` give for each linear function of u, (q, d)."""
        space = self.space
        return self.points @ space.basis[:, : space.d] / space.slope_unit

    @property
    def moves_with_location(self) -> Array:
        """Whether each function changes when a constant is added to the outcomes."""
        linear = self.space.basis[:, : self.space.d]
        gross = abs(self.points) @ np.abs(linear).sum(axis=1)  # the scale of the rounding error
        return np.abs(self.points @ linear).sum(axis=1) > 1e-9 * gross

    def __call__(self, potentials: Array) -> Array:
        """The functions' values at these unknowns."""
        b, coefficients = self.space.expand(potentials)
        varying, shifts = self._parts
        values = np.einsum("ij,ij->i", self.points @ b, varying) + self.trend
        return values + np.einsum("ij,ij->i", self.slopes, shifts @ coefficients)

    def weights(self) -> Array:
        """The functions' weights on the unknowns, (q, unknowns)."""
        space = self.space
        terms = dense(self.terms)
        parts = [outer_by_row(self.points.toarray(), terms[:, : space.free])] if space.free else []
        if space.size > space.free_size:  # the restricted blocks come next, and the shifts last
            functions = self.points @ space.basis
            parts += [outer_by_row(functions[:, :r], terms[:, at]) for r, at in space.blocks]
            parts += [outer_by_row(terms[:, space.dense :], functions[:, : space.d])]
        return np.hstack(parts)

    @staticmethod
    def stack(parts: Sequence[LinearFunctional]) -> LinearFunctional:
        terms = [part.terms for part in parts]
        return LinearFunctional(
            sparse.csr_array(sparse.vstack([part.points for part in parts])),
            sparse.csr_array(sparse.vstack(terms)) if parts[0].space.levels else np.vstack(terms),
            np.concatenate([part.trend for part in parts]),
            parts[0].space,
        )
