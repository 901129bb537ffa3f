"""Which subspace each block of terms has its potentials in."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from vqrmodels._numerics.matrices import dense
from vqrmodels._types import Array, Matrix


@dataclass(frozen=True, eq=False)
class Restriction:
    """The default leaves every potential free, which is the paper's estimator.

    Attributes
    ----------
    n_formula : how many leading design columns are the formula's. They span the constant. The
        others are shifts, whose potentials lie in the first d columns of `basis`.
    basis : (m, r) functions on the grid, centred and orthonormal under its masses. The first d
        span the ranks themselves. It may be empty if nothing is restricted.
    constant, terms : how many leading columns of `basis` hold the intercept's potentials, and
        those of the formula's other terms. None leaves them free.
    fixed_effects : the columns of each categorical shift, with at most one 1 in a row.
    """

    n_formula: int
    basis: Array = field(default_factory=lambda: np.empty((0, 0)))
    constant: int | None = None
    terms: int | None = None
    fixed_effects: tuple[slice, ...] = ()

    def formula_unknowns(self, m: int) -> int:
        """The unknowns of the formula's terms, on a grid of m points."""
        return (self.constant or m) + (self.n_formula - 1) * (self.terms or m)

    def blocks(self, exog: Matrix, d: int) -> tuple[Matrix, list[tuple[Array, Array | None]]]:
        """A design, and its columns in blocks that each have one basis, or None if free.

        The design is `exog`, with ones in front if the constant needs a column and has none.
        """
        sizes = [self.terms] * self.n_formula + [d] * (exog.shape[1] - self.n_formula)
        if self.constant != self.terms:
            own = dense(exog, slice(self.n_formula))
            constant_columns = np.flatnonzero((own == own[0]).all(axis=0))
            if len(constant_columns):
                sizes[constant_columns[0]] = self.constant
            else:
                sizes = [self.constant, *sizes]
                parts = [np.ones((len(own), 1)), exog]
                if sparse.issparse(exog):
                    exog = sparse.csr_array(sparse.hstack(parts))
                else:
                    exog = np.hstack(parts)
        blocks = []
        for size in dict.fromkeys(sizes):
            columns = np.flatnonzero([each == size for each in sizes])
            blocks.append((columns, None if size is None else self.basis[:, :size]))
        return exog, blocks
