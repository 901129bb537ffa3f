"""Whether the outcomes' spread differs between the groups of a fixed effect.

A group's ranks carry the error of its own effect, which many small groups would add up into a false
rejection. The difference of two residuals in one group does not. So rows are paired within groups,
and the sizes of the pairs' differences go through an analysis of variance, as in Levene's test.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from vqrmodels._inference.dependence import Inference, intersection
from vqrmodels._results.diagnostics.moments import UNTESTED, Moments, Result, orthonormal
from vqrmodels._types import Array

_FAR = 7.0  # larger differences, in medians, count alike
_LEAST_WITHIN = 10  # degrees of freedom


def group_spread_test(moments: Moments, groups: Array, index: pd.Index) -> Result:
    """The test for rows that `groups` numbers and `index` labels. It does not weight them."""
    cells = _cells(moments, groups)
    units = groups if cells is None else cells
    first, second = pairs_within(units, moments.fitted.inference, index)
    if len(first) < _LEAST_WITHIN:
        return UNTESTED
    scores = pair_sizes(moments, first, second)
    groups = groups[first]
    if cells is not None:  # a cluster's pairs may share their spread by chance, so they count once
        _, places, cells = np.unique(cells[first], return_index=True, return_inverse=True)
        scores = group_means(scores, cells)
        groups = groups[places]
    # A group with one score says nothing about the variance within groups.
    repeated = np.bincount(groups)[groups] > 1
    scores = scores[repeated]
    groups = np.unique(groups[repeated], return_inverse=True)[1]
    n = len(groups)
    count = len(np.unique(groups))
    if count < 2 or n - count < _LEAST_WITHIN:
        return UNTESTED
    scores = orthonormal(scores, np.ones((n, 1)), np.full(n, 1 / n))
    if not (d := scores.shape[1]):
        return UNTESTED
    # A one-way MANOVA. Pillai's trace over d has approximately a beta distribution.
    between = min(np.sum(group_means(scores, groups)[groups] ** 2) / (n * d), 1.0)
    pvalue = special.betainc(d * (n - count) / 2, d * (count - 1) / 2, 1 - between)
    return Result.of_pvalue(pvalue, d * (count - 1))


def _cells(moments: Moments, groups: Array) -> Array | None:
    """The clusters within the groups, if they split the groups and hold several rows each."""
    clusters = moments.fitted.inference.clusters
    if moments.held_out or clusters is None:
        return None
    for way in clusters.reshape(len(groups), -1).T:
        cells = intersection(groups, way)
        if 1.5 * len(np.unique(groups)) <= cells.max() + 1 <= len(groups) / 2:
            return cells
    return None


def pairs_within(units: Array, inference: Inference, index: pd.Index) -> list[Array]:
    """Disjoint pairs of rows within each unit, as their first rows and their second.

    Rows that may depend on each other pair with their neighbours, whose differences are nearly
    independent even in a persistent series. Others pair by a hash of their labels, so that sorting
    the data changes nothing.
    """
    within = np.arange(len(units), dtype=np.uint64)
    if inference.clusters is None and inference.maxlags is None:
        within = pd.util.hash_pandas_object(index).to_numpy()
    order = np.lexsort((within, units))
    ordered = units[order]
    # Each row's place within its unit. Those at odd places pair with the row before.
    place = np.arange(len(order)) - np.searchsorted(ordered, ordered)
    seconds = np.flatnonzero(place % 2)
    return [order[seconds - 1], order[seconds]]


def pair_sizes(moments: Moments, first: Array, second: Array) -> Array:
    """Half-normal scores of the pairs' differences, less what the formula's terms explain."""
    fitted = moments.fitted
    rows = moments.rows
    centre = fitted.map.predict(fitted.grid.law.centre[None], rows.exog) / fitted.spec.scale
    residuals = rows.endog - centre
    spreads = moments.spreads
    sizes = np.abs(residuals[first] - residuals[second]) / np.hypot(spreads[first], spreads[second])
    for column in sizes.T:
        typical = np.median(column[column > 0]) if column.any() else 1.0
        column[:] = np.minimum(column / typical, _FAR).round(7)
    ranks = pd.DataFrame(sizes).rank().to_numpy() / (len(sizes) + 1)
    scores = special.ndtri((1 + ranks) / 2)
    terms = np.hstack([moments.constant, moments.formula])
    terms = terms[first] + terms[second]
    return scores - terms @ np.linalg.lstsq(terms, scores, rcond=None)[0]


def group_means(values: Array, codes: Array) -> Array:
    """The columns' means in each group, (groups, columns)."""
    sums = np.column_stack([np.bincount(codes, column) for column in values.T])
    return sums / np.bincount(codes)[:, None]
