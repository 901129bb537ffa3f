"""A score test's p-value, from flipping the signs of independent units' scores.

The statistic is the squared length of the total score. No covariance is inverted, so the test has
power with fewer clusters than restrictions, and no row of high leverage can mislead it.

Fitting the null takes more variance out of a flipped total than out of the observed one. Each
flipped total gets that back, as in De Santis, Goeman, Hemerik, Davenport and Finos (2025).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from vqrmodels._fit.specification import effective_size
from vqrmodels._inference.meat import two_way_variances
from vqrmodels._numerics.least_squares import Within
from vqrmodels._numerics.matrices import indicators
from vqrmodels._numerics.orthonormal import whitening
from vqrmodels._types import Array

_FLIPS = 4999
_MOST_UNITS = 1000  # more are pooled at random, which keeps them independent


class Scores(NamedTuple):
    """Each row's score is its weight times `g` (n, k) times `h` (n, l).

    The null's fit leaves g no sum against the `terms` (n, p), nor against the fixed effects that
    `groupings` number. h is orthonormal, and net of both.
    """

    g: Array
    h: Array
    terms: Array
    groupings: list[Array]


class FlipTest(NamedTuple):
    """`statistic` has a mean of about `df` under the null. `units` is how many inform it."""

    statistic: float
    df: int
    pvalue: float
    units: float


def sign_flip_test(blocks: list[Scores], shares: Array, units: list[Array]) -> FlipTest:
    """For rows with these `shares` of the weight. `units` is as `Inference.units` gives it.

    Two-way clusters are flipped in each way independently, and the two totals are added.
    """
    rng = np.random.default_rng(0)
    pooled = [rng.permutation(way.max() + 1)[way] % _MOST_UNITS for way in units[:2]]
    ways = [_summing(way, shares) for way in pooled]
    by_unit = sparse.csr_array(sparse.vstack(ways))
    size = _FLIPS + 1, by_unit.shape[0]
    signs = 2.0 * rng.integers(2, size=size, dtype=bool) - 1
    signs[0] = 1 / len(ways)  # which gives the observed total

    squares = np.zeros(len(signs))
    totals = []
    for block in blocks:
        explained = _explained(block, shares, by_unit, signs) / len(ways)
        for column, lost in zip(block.h.T, explained, strict=True):
            totals.append(by_unit @ (block.g * column[:, None]))
            squares += np.sum((signs @ totals[-1]) ** 2, axis=1) / np.maximum(1 - lost, 0.01)
    scores = np.hstack(totals)
    gram = scores.T @ scores if scores.shape[1] < len(scores) else scores @ scores.T
    mean = np.trace(gram)
    if len(ways) == 2:  # the sum counts twice what the two ways share
        squares[0] *= mean / _two_way_variance(blocks, shares, units)

    reached = np.count_nonzero(squares >= squares[0] * (1 - 1e-9))
    pvalue = reached / len(signs)
    if reached == 1:  # beyond the flips, Satterthwaite's chi-squared law bounds the tail
        scale = np.sum(gram**2) / mean
        pvalue = min(pvalue, special.chdtrc(mean / scale, squares[0] / scale))
    lengths = np.sum([np.sum(block.h**2, axis=1) for block in blocks], axis=0)
    informative = min(effective_size(way @ lengths / (shares @ lengths)) for way in ways)
    df = scores.shape[1]
    return FlipTest(float(df * squares[0] / mean), df, float(pvalue), informative)


def _summing(units: Array, shares: Array) -> sparse.csr_array:
    """The matrix that gives each unit's weighted sum over its rows."""
    return sparse.csr_array(indicators(units, units.max() + 1, shares).T)


def _two_way_variance(blocks: list[Scores], shares: Array, units: list[Array]) -> Array:
    """The total score's variance, summed over its entries."""
    variances = np.zeros((3, 1))
    for variance, way in zip(variances, units, strict=True):
        summing = _summing(way, shares)
        for g, h, *_ in blocks:
            variance += sum(np.sum((summing @ (g * column[:, None])) ** 2) for column in h.T)
    return two_way_variances(*variances)[0]


def _explained(block: Scores, shares: Array, by_unit: sparse.csr_array, signs: Array) -> Array:
    """The share of each flipped column of h that the null's terms explain, (l, flips).

    The fixed effects' part is taken at its mean over the flips, since they may be thousands.
    """
    terms = Within(block.groupings, shares)(block.terms) if block.groupings else block.terms
    basis = terms @ whitening(terms * np.sqrt(shares)[:, None], 1e-7)
    explained = np.zeros((block.h.shape[1], len(signs)))
    for own, column in zip(explained, block.h.T, strict=True):
        own += np.sum((signs @ (by_unit @ (basis * column[:, None]))) ** 2, axis=1)
        for levels in block.groupings:
            cells = by_unit @ indicators(levels, levels.max() + 1, column)
            mass = np.maximum(np.bincount(levels, shares), np.finfo(float).tiny)
            own[1:] += cells.power(2).sum(axis=0) @ (1 / mass)
    return explained
