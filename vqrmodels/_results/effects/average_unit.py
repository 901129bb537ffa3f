"""The design row of a unit whose fixed effects are the average ones, unless they are named."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pandas as pd

from vqrmodels._design import Design, Point
from vqrmodels._fit.specification import weights_of
from vqrmodels._results.fitted import Fitted

AVERAGE = "average"
"""Stands in a point's `values` for a covariate that was averaged over."""


def covariates_of_effects(design: Design) -> list[str]:
    dense = set(design.dense_columns)
    return [name for name in design.covariates if set(design.columns_involving(name)) - dense]


def with_average_effects(fitted: Fitted, point: Point, named: Collection[str | None]) -> Point:
    """`point`, averaged over the fitted rows' values of the fixed effects that are not `named`.

    A fit without its rows cannot average, and keeps the commonest group.
    """
    design = fitted.design
    sample = fitted.spec.sample
    of_effects = covariates_of_effects(design)
    averaged = [name for name in of_effects if name not in named]
    if not averaged or sample is None:
        return point
    frame = sample.frame[of_effects].reset_index(drop=True)
    weights = weights_of(sample)
    if (
        design.combinations
    ):  # a named person keeps their own state, and is averaged over their years
        agrees = np.ones(len(frame), bool)
        for name in set(of_effects) - set(averaged):
            agrees &= frame[name].isin([point.values[name]]).to_numpy()
        if not weights @ agrees:
            return point
        weights = weights * agrees
    counted = weights > 0
    frame = frame.loc[counted, averaged]
    groups = frame.groupby(averaged, observed=True, sort=False, dropna=False).ngroup().to_numpy()
    distinct = frame.iloc[np.unique(groups, return_index=True)[1]]
    shares = np.bincount(groups, weights[counted]) / weights.sum()
    others = {name: value for name, value in point.values.items() if name not in averaged}
    rows = distinct.assign(**{k: pd.Series(v, distinct.index) for k, v in others.items()})
    x = design.exog(rows).exog.T @ shares
    return Point(x, point.values | dict.fromkeys(averaged, AVERAGE))
