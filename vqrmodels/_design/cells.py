"""How the fitted rows are spread over the fixed effects' groups, which defines the average unit."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vqrmodels._design.design import Design
from vqrmodels._design.sample import FittedRows
from vqrmodels._types import Array


def covariates_of_effects(design: Design) -> list[str]:
    """The raw covariates that enter a fixed effect."""
    if not design.fixed_effects:
        return []
    dense = set(design.dense_columns)
    return [name for name in design.covariates if set(design.columns_involving(name)) - dense]


@dataclass(frozen=True, eq=False)
class Cells:
    """`frame` has each combination of the fixed effects' covariates, and `weights` its weight."""

    frame: pd.DataFrame
    weights: Array

    @classmethod
    def of(cls, design: Design, sample: FittedRows) -> Cells:
        frame = sample.frame.loc[sample.counted, covariates_of_effects(design)]
        weights = np.ones(len(frame)) if sample.weights is None else sample.weights[sample.counted]
        return _merged(frame, weights)

    def around(self, design: Design, values: dict[str, Any], averaged: Collection[str]) -> Cells:
        """Rows of all the covariates, in which those to be `averaged` vary and the rest do not.

        Where not all groups can be combined, only the cells that agree with the other `values`
        count: a named person keeps their own state, and is averaged over their own years.
        """
        agrees = np.ones(len(self.weights), bool)
        if design.combinations:
            for name in set(self.frame) - set(averaged):
                agrees &= self.frame[name].isin([values[name]]).to_numpy()
        cells = _merged(self.frame.loc[agrees, list(averaged)], self.weights[agrees])
        index = cells.frame.index
        fixed = {k: pd.Series(v, index) for k, v in values.items() if k not in averaged}
        return Cells(cells.frame.assign(**fixed), cells.weights)


def _merged(frame: pd.DataFrame, weights: Array) -> Cells:
    """The distinct rows, each with the sum of its weights."""
    frame = frame.reset_index(drop=True)
    groups = frame.groupby(list(frame), observed=True, sort=False, dropna=False).ngroup().to_numpy()
    distinct = frame.iloc[np.unique(groups, return_index=True)[1]]
    return Cells(distinct.reset_index(drop=True), np.bincount(groups, weights))
