"""Orders in which neighbours are alike, and that do not depend on the order of the data."""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from scipy import optimize, sparse

from vqrmodels._numerics.chunks import chunks, evenly_spaced
from vqrmodels._types import Array, Matrix

_SPARE_BITS = 4  # the curve has 2**4 cells for each point
_MOST_BITS = 16  # for each coordinate
_OFFSET = 0.00618  # keeps the median, where a fit ties rows, off the edge of a cell
_SAMPLED = 10_000  # points that set the curve's centre and scale
_NO_WEIGHT = 1e-7  # of the mean weight. Less is the rounding error of a zero


def row_keys(*parts: Matrix) -> Array:
    """A number for each row of some matrices, which is the same for equal rows only."""
    rng = np.random.default_rng(0)
    keys = np.zeros(parts[0].shape[0])
    for part in parts:
        factors = rng.uniform(1, 2, int(part.shape[1]))
        if sparse.issparse(part):
            keys += part @ factors
        else:  # a dense product may round a row differently, according to where it is
            for column, factor in zip(part.T, factors, strict=True):
                keys += column * factor
    return keys


def along_a_curve(points: Array, axes: Array) -> Array:
    """The order of `points` (d, N) along Morton's Z-order curve. Within a cell it is theirs.

    The curve takes the coordinates in the order of `axes`.
    """
    count = points.shape[1]
    place_bits = max(count - 1, 1).bit_length()
    axes = axes[: 63 - place_bits]
    d = len(axes)
    bits = min(math.ceil((place_bits + _SPARE_BITS) / d), (63 - place_bits) // d, _MOST_BITS)
    some = points[axes, evenly_spaced(count, _SAMPLED)]
    centres = np.median(some, axis=1, keepdims=True)
    spreads = np.quantile(np.abs(some - centres), 0.9, axis=1, keepdims=True) / 1.6
    spreads[spreads <= 1e-9 * np.abs(centres)] = np.inf

    # A key holds the bits of the cell's coordinates, interleaved, and then the point's place.
    keys = np.arange(count, dtype=np.int64)
    spaced = _spaced_bits(bits, d) << place_bits
    for part in chunks(count, 4 * d, in_cache=True):
        z = (points[axes, part] - centres) / spreads + _OFFSET
        cells = ((z / (1 + np.abs(z)) + 1) * 2 ** (bits - 1)).astype(np.intp)
        for axis, own in enumerate(cells):
            keys[part] += spaced.take(own, mode="clip") << axis
    keys.sort()
    keys &= (1 << place_bits) - 1
    return keys


@cache
def _spaced_bits(bits: int, stride: int) -> Array:
    """Each number of so many bits, with those bits moved `stride` places apart."""
    numbers = np.arange(2**bits, dtype=np.int64)
    return np.sum([(numbers >> bit & 1) << (bit * stride) for bit in range(bits)], axis=0)


def made_positive(weights: Array, order: Array) -> Array:
    """Weights that sum to one, with the negative ones set off against their neighbours in `order`.

    They are the steps of the isotonic regression of the cumulative weights. Setting negative
    weights to zero would instead leave a bias.
    """
    cumulative = weights[order]
    np.cumsum(cumulative, out=cumulative)
    cumulative = optimize.isotonic_regression(cumulative).x
    np.clip(cumulative, 0.0, 1.0, out=cumulative)
    cumulative[-1] = 1.0
    positive = np.empty(len(order))
    positive[order[0]] = cumulative[0]
    positive[order[1:]] = np.diff(cumulative)
    return without_rounding(positive)


def without_rounding(weights: Array) -> Array:
    """The weights, changed in place: those that are zero but for rounding become zero."""
    least = _NO_WEIGHT / len(weights)
    weights *= (weights >= least) | (weights <= -least)
    weights /= weights.sum()
    return weights
