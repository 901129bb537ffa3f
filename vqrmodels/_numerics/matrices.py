"""Design rows, which are sparse where there are fixed effects; and dummies to and from codes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from vqrmodels._types import Array, Matrix


def dense(matrix: Matrix, columns: Sequence[int] | Array | slice | None = None) -> Array:
    """The matrix, or some of its columns, as an array. It is not always a copy."""
    part = matrix if columns is None else matrix[:, columns]
    return part if isinstance(part, np.ndarray) else part.toarray()


def group_codes(exog: Matrix, dummies: slice) -> Array:
    """Each row's group, from one fixed effect's columns: k for a 1 in the k-th, and 0 for none."""
    numbers = np.zeros(exog.shape[1])
    numbers[dummies] = np.arange(1, dummies.stop - dummies.start + 1)
    return np.rint(exog @ numbers).astype(np.int64)


def uniform_rows(values: Array, columns: Array, width: int) -> sparse.csr_array:
    """The sparse matrix that has `values` at `columns`, both with one row per row of it."""
    starts = np.arange(len(values) + 1, dtype=np.int64) * values.shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(values), width))


def indicators(groups: Array, levels: int, weights: Array | None = None) -> sparse.csr_array:
    """A dummy for each of `levels`, with each row's weight, if given, in the place of 1.

    `groups` has the rows' level numbers: one column, or one for each of several categories, with
    the numbers running on from one to the next.
    """
    groups = groups[:, None] if groups.ndim == 1 else groups
    values = np.ones(groups.shape)
    if weights is not None:
        values *= weights[:, None]
    return uniform_rows(values, groups, levels)


def is_nested(groups: Array, values: Array) -> bool:
    """Whether values, such as the numbers of other groups, are constant within each group."""
    shared = np.empty((groups.max() + 1, *values.shape[1:]), dtype=values.dtype)
    shared[groups] = values
    return bool((shared[groups] == values).all())


def largest(columns: Array) -> Array:
    """The greatest absolute value in each column."""
    return np.maximum(columns.max(axis=0), -columns.min(axis=0))
