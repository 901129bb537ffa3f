"""Sample quantiles of weighted values."""

from __future__ import annotations

import copy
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


def in_order(values: Array) -> tuple[Array, Array]:
    """The order of some values, and the values in it.

    `sort` is several times as fast as `argsort`, so each float carries its position in its last
    bits. A stable sort, which is quick on such input, then mends the few that this has swapped.
    """
    if values.dtype != np.float64 or not np.isfinite(values).all():
        order = np.argsort(values)
        return order, values[order]
    mask = (1 << len(values).bit_length()) - 1
    order = values.view(np.int64) & ~mask
    order |= np.arange(len(values))
    order.view(np.float64).sort()
    order &= mask
    rising = values[order]
    if (rising[1:] >= rising[:-1]).all():
        return order, rising
    mended = np.argsort(rising, kind="stable")
    rising = rising[mended]
    return order[mended], rising


class QuantileFunction:
    """Weighted values, sorted once. It gives `weighted_quantile`'s default at any levels."""

    def __init__(self, values: Array, weights: Array) -> None:
        kept = slice(None) if weights.all() else weights > 0
        order, self._values = in_order(values[kept])
        self._shares = np.zeros(len(order) + 1)  # of the first k values
        weights[kept].astype(float, copy=False).take(order, out=self._shares[1:], mode="clip")
        self._shares /= weights.max()
        np.cumsum(self._shares, out=self._shares)
        self._shares /= self._shares[-1]

    def __call__(self, levels: Array) -> Array:
        return (self.inverted_cdf(levels - _TIE) + self.inverted_cdf(levels + _TIE)) / 2

    def thinned(self, most: int) -> QuantileFunction:
        """With about so many of the values at most, each holding the weight of those below it."""
        thinned = copy.copy(self)
        if (step := len(self._values) // most) > 1:
            kept = np.arange(len(self._values) - 1, -1, -step)[::-1]
            thinned._values = self._values[kept]
            thinned._shares = self._shares[np.r_[0, kept + 1]]
        return thinned

    def inverted_cdf(self, levels: Array) -> Array:
        return self._values.take(np.searchsorted(self._shares, levels) - 1, mode="clip")

    def cdf(self, at: Array) -> Array:
        """The share of the weight at or below each value."""
        return self._shares[np.searchsorted(self._values, at, "right")]

    def tied_share(self, at: Array) -> Array:
        """The share of the weight on each value, if it occurs more than once, and else zero."""
        first, last = (np.searchsorted(self._values, at, side) for side in ("left", "right"))
        return (self._shares[last] - self._shares[first]) * (last - first > 1)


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
    return QuantileFunction(values, weights).inverted_cdf(levels)


def _interpolated(values: Array, weights: Array, levels: Array) -> Array:
    order = np.argsort(values)
    order = order[weights[order] > 0]
    middles = np.cumsum(weights[order]) - weights[order] / 2
    return np.interp(levels, middles / weights.sum(), values[order])
