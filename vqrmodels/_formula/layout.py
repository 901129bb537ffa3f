"""From evaluated factors to design columns: contrasts, products and dummies."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from scipy import sparse

from vqrmodels._formula.fixed_effects import FixedEffect
from vqrmodels._numerics.chunks import chunks
from vqrmodels._types import Array, Matrix

Term: TypeAlias = tuple[str, ...]
"""The names of a term's factors. The intercept has none."""


@dataclass(frozen=True)
class Block:
    """Adjacent columns: the row-wise products of factors, the first varying fastest.

    Each part is a factor's name and its contrast matrix, or None if it is numeric. The products at
    the positions `omitted` are redundant, and have no column.
    """

    start: int
    width: int
    parts: list[tuple[str, Array | None]]
    omitted: list[int] = field(default_factory=list)

    @property
    def place(self) -> slice:
        """The block's columns in the design."""
        return slice(self.start, self.start + self.width)

    @property
    def factors(self) -> list[str]:
        """The names of the factors."""
        return [name for name, _ in self.parts]

    def build(self, values: Mapping[str, Array]) -> Array:
        """The columns for these evaluated factors. The intercept gives a single row."""
        product = np.ones((1, 1))
        for position, (name, contrast) in enumerate(self.parts):
            part = values[name]
            if contrast is not None:
                # The codes of missing and unseen levels are clipped. The caller marks those rows.
                part = contrast.take(part, axis=0, mode="clip")
            if position:  # the Kronecker product, row by row
                part = (part[:, :, None] * product[:, None, :]).reshape(len(part), -1)
            product = part
        return np.delete(product, self.omitted, axis=1) if self.omitted else product


@dataclass(frozen=True)
class Layout:
    """The design's column names, each term's columns, and what fills them.

    The first `n_formula` columns are the formula's, and the others the shift's.
    """

    columns: list[str]
    terms: dict[str, list[int]]
    blocks: list[Block]
    n_formula: int
    fixed_effects: dict[str, FixedEffect]

    @property
    def pieces(self) -> list[Block | FixedEffect]:
        """Everything that fills columns."""
        return [*self.blocks, *self.fixed_effects.values()]

    @property
    def dense_columns(self) -> list[int]:
        """The positions of the columns that belong to no fixed effect."""
        return [j for block in self.blocks for j in range(block.start, block.start + block.width)]

    @property
    def grouping_factors(self) -> set[str]:
        """The factors of the fixed effects."""
        return {name for effect in self.fixed_effects.values() for name in effect.factors}

    def dense(self, values: Mapping[str, Array], size: int) -> Array:
        """The `dense_columns` for these evaluated factors."""
        ends = np.cumsum([block.width for block in self.blocks])
        exog = np.empty((size, ends[-1]))
        with np.errstate(all="ignore"):
            for rows in chunks(size, ends[-1], in_cache=True, at_least=256):
                chunk = {name: each[rows] for name, each in values.items()}
                for block, end in zip(self.blocks, ends, strict=True):
                    exog[rows, end - block.width : end] = block.build(chunk)
        return exog

    def join(self, dense: Array, dummies: list[Array]) -> Matrix:
        """The design matrix, from its dense columns and each fixed effect's `columns`.

        With fixed effects it is sparse. Every row has a slot for each dense column and one for each
        effect, so the arrays of the CSR format can be filled as rectangles, with no sorting.
        """
        if not dummies:
            return dense
        size, n_dense = dense.shape
        width = n_dense + len(dummies)
        starts = [*self.dense_columns, *(effect.start for effect in self.fixed_effects.values())]
        slots = np.argsort(np.argsort(starts, kind="stable"))  # the rank of each start
        index_type = np.int32 if size * width < 2**31 else np.int64
        data = np.empty((size, width))
        indices = np.empty((size, width), dtype=index_type)
        indices[:] = sorted(starts)
        data[:, slots[:n_dense]] = dense
        for slot, columns in zip(slots[n_dense:], dummies, strict=True):
            data[:, slot] = columns >= 0  # a row with no dummy gets a zero, which is removed below
            indices[:, slot] = columns.clip(0)
        row_starts = np.arange(size + 1, dtype=index_type) * width
        matrix = sparse.csr_array(
            (data.ravel(), indices.ravel(), row_starts), shape=(size, len(self.columns))
        )
        matrix.eliminate_zeros()
        return matrix
