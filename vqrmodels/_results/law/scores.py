"""Proper scores of a law as a forecast of one row's outcomes (Gneiting and Raftery 2007).

With X and X' drawn from the law, and y observed,

    energy    = E|X - y| - E|X - X'| / 2,
    CRPS      = the same for one outcome, and
    variogram = the sum over a and b of (E|X_a - X_b|^(1/2) - |y_a - y_b|^(1/2))^2.

All are exact sums over the law's points, but for the energy score's E|X - X'| where they are many.
That is twice the mean distance from the medians, less a *shortcut*, which no single far point can
make large. The shortcut is known exactly for the taxicab distance, and a lattice of pairs gives
their ratio.
"""

from __future__ import annotations

import numpy as np

from vqrmodels._numerics.quantiles import in_order
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.law.cloud import Cloud, Law
from vqrmodels._results.law.donors import donors_of
from vqrmodels._runtime.compiled import kernel, map_blocks
from vqrmodels._types import Array, Matrix

_FEW_POINTS = 300  # for which a sum over all pairs costs little more than the lattice
_LEAST_PAIRS = 20_000
_ROWS = 32  # that a thread takes at a time


def names(outcomes: list[str]) -> list[str]:
    """The columns that `of_rows` gives."""
    by_outcome = [f"{kind}:{name}" for kind in ("crps", "pit") for name in outcomes]
    return ["energy", "variogram", *by_outcome]


def of_rows(fitted: Fitted, exog: Matrix, endog: Array, unit: Array, uniform: Array) -> Array:
    """Each row's scores and PITs; NaN where the row is incomplete.

    The joint scores divide the outcomes by `unit`. `uniform` (rows, d + 1) places each PIT within
    a mass, and shifts the lattice.
    """
    donors = donors_of(fitted)
    # Two models' forecasts draw together as the rows grow, so the pairs must grow too.
    lattice = donors.curve, *_fibonacci(max(donors.endog.size, _LEAST_PAIRS))

    def block(rows: slice) -> Array:
        found = np.full((rows.stop - rows.start, 2 + 2 * len(unit)), np.nan)
        laws = Law.each(donors, exog[rows])
        for own, law, y, places in zip(found, laws, endog[rows], uniform[rows], strict=True):
            if law is not None:
                cloud = Cloud(law)
                points = np.array(list(cloud.columns.values()))
                rising = np.array([in_order(each)[0] for each in points])
                _score(points, cloud.weights, rising, lattice, y, unit, places, own)
        return found

    return np.vstack(list(map_blocks(block, len(endog), _ROWS)))


def _fibonacci(least: float) -> tuple[int, int]:
    """A lattice's number of pairs, and the multiple of its own place that a point is paired to."""
    pairs, multiple = 2, 1
    while pairs < least:  # every other such lattice would hold each pair twice
        pairs, multiple = 2 * pairs + multiple, pairs + multiple
    return pairs, multiple


@kernel
def _score(
    points: Array,
    weights: Array,
    rising: Array,
    lattice: tuple[Array, int, int],
    y: Array,
    unit: Array,
    uniform: Array,
    scores: Array,
) -> None:
    d = len(y)
    scaled = points / unit.reshape(d, 1)
    observed = y / unit
    medians = np.empty(d)
    taxicab = 0.0
    for a in range(d):
        difference, median, below, equal = _margin(points[a], weights, rising[a], y[a])
        scores[2 + a] = _mean_distance(points[a : a + 1], weights, y[a : a + 1]) - difference / 2
        scores[2 + d + a] = min(below + uniform[a] * equal, 1.0)
        medians[a] = median / unit[a]
        own = _mean_distance(scaled[a : a + 1], weights, medians[a : a + 1])
        taxicab += 2 * own - difference / unit[a]
    if np.count_nonzero(weights) <= _FEW_POINTS:
        distance = _distance_between_draws(scaled, weights)
    else:
        shortcut = taxicab * _shortcut_ratio(scaled, weights, medians, lattice, uniform[d])
        distance = 2 * _mean_distance(scaled, weights, medians) - shortcut
    scores[0] = _mean_distance(scaled, weights, observed) - distance / 2
    scores[1] = 0.0
    for a in range(d):
        for b in range(a):
            expected = np.sum(weights * np.sqrt(np.abs(scaled[a] - scaled[b])))
            scores[1] += 2 * (expected - np.sqrt(abs(observed[a] - observed[b]))) ** 2


@kernel
def _margin(x: Array, weights: Array, rising: Array, y: float) -> tuple[float, float, float, float]:
    """For one outcome: E|X - X'|, the median, P(X < y) and P(X = y)."""
    difference = below = equal = cdf = 0.0
    median = last = x[rising[0]]
    for j in rising:
        difference += 2 * cdf * (1 - cdf) * (x[j] - last)
        median = x[j] if cdf < 0.5 else median
        below += weights[j] * (x[j] < y)
        equal += weights[j] * (x[j] == y)
        cdf += weights[j]
        last = x[j]
    return difference, median, below, equal


@kernel
def _mean_distance(points: Array, weights: Array, y: Array) -> float:
    total = 0.0
    if len(y) == 1:
        for j in range(len(weights)):
            total += weights[j] * abs(points[0, j] - y[0])
        return total
    squares = np.zeros(len(weights))
    for a in range(len(y)):
        for j in range(len(weights)):
            squares[j] += (points[a, j] - y[a]) ** 2
    for j in range(len(weights)):
        total += weights[j] * np.sqrt(squares[j])
    return total


@kernel
def _distance_between_draws(points: Array, weights: Array) -> float:
    """E|X - X'|, summed over all pairs of the points that have any weight."""
    held = np.flatnonzero(weights)
    total = 0.0
    for place, j in enumerate(held):
        for k in held[:place]:
            square = 0.0
            for a in range(len(points)):
                square += (points[a, j] - points[a, k]) ** 2
            total += 2 * weights[j] * weights[k] * np.sqrt(square)
    return total


@kernel
def _shortcut_ratio(
    points: Array, weights: Array, medians: Array, lattice: tuple[Array, int, int], shift: float
) -> float:
    """The mean Euclidean shortcut between two draws, over their mean taxicab shortcut."""
    curve, pairs, multiple = lattice
    chosen = np.empty((pairs, len(points)))
    place = 0
    cdf = weights[curve[0]]
    for k in range(pairs):
        while cdf * pairs < k + shift and place < len(curve) - 1:
            place += 1
            cdf += weights[curve[place]]
        for a in range(len(points)):
            chosen[k, a] = points[a, curve[place]] - medians[a]
    euclidean = taxicab = 0.0
    other = int(shift * pairs)
    for k in range(pairs):
        other += multiple - pairs * (other + multiple >= pairs)
        length = distance = 0.0
        for a in range(len(points)):
            gap = chosen[k, a] - chosen[other, a]
            length += chosen[k, a] ** 2
            distance += gap**2
            taxicab += 2 * abs(chosen[k, a]) - abs(gap)
        euclidean += 2 * np.sqrt(length) - np.sqrt(distance)
    return euclidean / taxicab if taxicab else 1.0
