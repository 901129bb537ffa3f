"""Sample quantiles of weighted values."""

from __future__ import annotations

from typing import Literal

import numpy as np
import numpy.typing as npt

from vqrmodels._types import Array

Method = Literal["averaged_inverted_cdf", "inverted_cdf", "hazen"]

# A cumulative share this close to a level counts as equal to it. Otherwise the rounding of a sum of
# weights would decide between two values.
_TIE = 1e-10


def weighted_quantile(
    values: Array,
    weights: Array | None,
    levels: npt.ArrayLike,
    method: Method = "averaged_inverted_cdf",
) -> Array:
    """The quantiles of `values` (n,), in the shape of `levels`. No weights means equal ones.

    The methods have the names of `numpy.quantile`'s, and agree with them if the weights are equal.
    Under the first two, a whole weight acts as that many copies of its value.

    - "inverted_cdf" is the least value with the level's share of the weight at or below it.
    - "averaged_inverted_cdf" is the same, but midway to the next value where the share equals the
      level, as the usual median is. It takes dates too.
    - "hazen" interpolates linearly, with each value placed at the middle of its own weight.
    """
    levels = np.asarray(levels, dtype=float)
    if method == "hazen":
        return _interpolated(values, np.ones(len(values)) if weights is None else weights, levels)
    if method == "inverted_cdf":
        return _inverted_cdf(values, weights, levels - _TIE)
    low, high = _inverted_cdf(values, weights, np.stack([levels - _TIE, levels + _TIE]))
    if values.dtype.kind in "fiu":
        return np.mean([low, high], axis=0, dtype=float)
    return low + (high - low) / 2  # dates cannot be added


def weighted_median(
    values: Array, weights: Array | None, method: Method = "averaged_inverted_cdf"
) -> float:
    """`weighted_quantile` at one half."""
    return float(weighted_quantile(values, weights, 0.5, method))


def _inverted_cdf(values: Array, weights: Array | None, levels: Array) -> Array:
    # A level above zero passes over any values of no weight at the lower end.
    levels = np.clip(levels, np.finfo(float).tiny, 1.0)
    if weights is None or weights.min() == weights.max():
        places = np.ceil(len(values) * levels).astype(np.intp) - 1
        return np.partition(values, np.unique(places))[places]  # in linear time
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order] / weights.max())
    return values[order[np.searchsorted(cumulative, cumulative[-1] * levels)]]


def _interpolated(values: Array, weights: Array, levels: Array) -> Array:
    order = np.argsort(values)
    order = order[weights[order] > 0]
    middles = np.cumsum(weights[order]) - weights[order] / 2
    return np.interp(levels, middles / weights.sum(), values[order])
