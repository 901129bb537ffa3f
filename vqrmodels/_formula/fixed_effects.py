"""Categorical shift terms, coded without a contrast matrix so that they may have many levels.

Crossed fixed effects can be redundant. With ``C(id) + C(state):C(year)``, a number can be added to
all the units of one state and taken from all its years, and no fitted row changes. Such a change
is a null vector of the design. A combination of coefficients is estimable just when it is
orthogonal to every null vector, and a few random ones are enough to tell.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from vqrmodels._data.variables import UNSEEN, any_of
from vqrmodels._types import Array, Matrix

LEAST_LEVELS = 3
"""A term is a fixed effect if one of its factors has so many levels."""
ROUNDING = 1e-6
"""Null vectors have entries of about one. What moves less along them does not move."""


@dataclass(frozen=True)
class FixedEffect:
    """A dummy for each group, a group being a combination of levels that has rows.

    Attributes
    ----------
    factors, shape : the factors' names, and how many levels each has.
    start : the first of the term's columns.
    groups : each group's flat position in `shape`, ascending; the first factor varies fastest.
    coded : which groups have a column. The others are reference groups.
    """

    factors: list[str]
    shape: list[int]
    start: int
    groups: Array
    coded: Array

    @property
    def place(self) -> slice:
        """The term's columns in the design."""
        return slice(self.start, self.start + int(self.coded.sum()))

    def columns(self, values: Mapping[str, Array]) -> Array:
        """The column of each row's 1: -1 if it has none, `UNSEEN` if its group was not fitted."""
        codes = [values[name] for name in self.factors]
        flat = flat_groups(codes, self.shape)
        found = np.searchsorted(self.groups, flat).clip(max=len(self.groups) - 1)
        column_of_group = np.where(self.coded, self.start + np.cumsum(self.coded) - 1, -1)
        columns = column_of_group[found]
        # `flat_groups` clips the codes of unseen and missing levels, so those are marked here.
        columns[self.groups[found] != flat] = UNSEEN
        columns[any_of((each == UNSEEN for each in codes), len(flat))] = UNSEEN
        columns[any_of((each == -1 for each in codes), len(flat))] = -1
        return columns


def flat_groups(codes: Sequence[Array], shape: Sequence[int]) -> Array:
    """One number for each combination of levels."""
    return np.ravel_multi_index(tuple(codes), tuple(shape), mode="clip", order="F")


def group_numbers(codes: Sequence[Array]) -> Array:
    """Number the combinations of levels that occur, from zero."""
    numbers = np.zeros(len(codes[0]), dtype=np.int64)
    for each in codes:
        # A mixed-radix key, with room for the code -1. Renumbering it keeps it from overflowing.
        radix = int(each.max()) + 2
        numbers = pd.factorize(numbers * radix + each)[0].astype(np.int64)
    return numbers


def singletons(groupings: Sequence[Array], counted: Array) -> Array:
    """The rows of groups with under two `counted` rows, also once other such rows have gone."""
    rows = np.arange(len(counted))
    while len(rows):
        groups = [each[rows] for each in groupings]
        group_sizes = (np.bincount(each, counted[rows])[each] for each in groups)
        alone = any_of((size < 2 for size in group_sizes), len(rows))
        if not alone.any():
            break
        rows = rows[~alone]
    dropped = np.ones(len(counted), dtype=bool)
    dropped[rows] = False
    return dropped


def unidentified(rows: Matrix, null_vectors: Array | None) -> Array:
    """Which design rows, or combinations of them, are not estimable. A row of NaN is not marked."""
    if null_vectors is None:
        return np.zeros(rows.shape[0], dtype=bool)
    sizes = abs(rows) @ null_vectors.any(axis=1).astype(float)
    movement = np.abs(rows @ null_vectors).max(axis=1)
    return np.asarray(movement > ROUNDING * sizes)
