"""Estimates of spread that outliers do not move, and how far out a value must be to count as one.

Each estimate equals the standard deviation of a normal sample. There are three, since they fail on
different data:

- `mad_spread` withstands the most outliers, but it vanishes if half of the values tie.
- `quartile_spread` withstands a quarter, and ties do not make it vanish. It needs no sort.
- `trimmed_spread` is the ordinary standard deviation of clean data, so it is the one for users.

A fence is a distance from the centre, in such standard deviations. The more that is at stake in
calling a good value an outlier, the further out the fence is.
"""

from __future__ import annotations

import numpy as np

from vqrmodels._numerics.quantiles import weighted_median, weighted_quantile
from vqrmodels._types import Array

TRIMMING_FENCE = 5.0
"""`trimmed_spread` leaves out what is beyond. Under one normal value in a million is."""
CHECKING_FENCE = 12.0
"""The checks of the outcomes leave out rows beyond, since a few huge residuals make any outcomes
look dependent. The same rows decide which outcome takes which dither draws and Sobol axis, so a
change here changes fits."""
TREND_FENCE = 20.0
"""The trend that conditions the problem leaves out rows beyond. It takes several more regressions
to do so, which tails that are merely heavy do not need."""
WARNING_FENCE = 50.0
"""The user is told of values beyond. Skewed data, such as incomes, have true values at the other
fences; one out here is more likely a mistake, or a code for a missing value."""
MOST_OUTLIERS = 0.05
"""If a greater share of the rows is beyond a fence, they may be a part of the distribution."""

_NORMAL_MAD = 0.6744897501960817  # the median of |z|, for a standard normal z
_NORMAL_UPPER_QUARTILE = 1.1503  # of |z|
_MOST_MASS = 0.1  # that one value counts for, in deciding what to trim


def mad_spread(deviations: Array, weights: Array | None, level: float = 0.5) -> float:
    """The median absolute deviation, as a standard deviation. `deviations` are from any centre.

    A fit with k coefficients can make k of its n residuals zero. A `level` of about
    ``(n + k) / 2n`` gives the median of the others.
    """
    size = weighted_quantile(np.abs(deviations), weights, level, "inverted_cdf")
    return float(size) / _NORMAL_MAD


def quartile_spread(values: Array) -> tuple[float, float]:
    """The upper median, and a standard deviation from the upper quartile of the distances to it.

    If that quartile is zero, the median of the other distances serves.
    """
    middle = len(values) // 2
    centre = float(np.partition(values, middle)[middle])
    distances = np.abs(values - centre)
    place = 3 * (len(values) - 1) // 4
    quartile = np.partition(distances, place)[place]
    if quartile > 0 or not distances.any():
        return centre, float(quartile / _NORMAL_UPPER_QUARTILE)
    return centre, weighted_median(distances[distances > 0], None, "inverted_cdf")


def trimmed_spread(values: Array, mass: Array) -> tuple[float, float]:
    """The median, and the standard deviation of the values within `TRIMMING_FENCE` of it.

    The `values` are distinct, and `mass` holds their shares of the weight. The fence is measured
    by the median absolute deviation. So that a point mass cannot make that vanish, the median
    itself is left out of it, and no value counts for more than `_MOST_MASS`.
    """
    median = weighted_median(values, mass)
    deviations = values - median
    apart = deviations != 0
    mad = weighted_median(np.abs(deviations[apart]), np.minimum(mass[apart], _MOST_MASS))
    near = np.abs(deviations) <= TRIMMING_FENCE * mad / _NORMAL_MAD
    centred = deviations[near] - np.average(deviations[near], weights=mass[near])
    return median, float(np.sqrt(np.average(centred**2, weights=mass[near])))
