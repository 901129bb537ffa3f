"""The linear trend that is taken out of the outcomes: least squares, without the far-out rows.

Which rows are far out is all that a resistant pilot fit decides. So the trend does not move at all
when such a row moves further, and on data that have none it is plain least squares.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from vqrmodels._numerics.chunks import evenly_spaced
from vqrmodels._numerics.least_squares import Regression
from vqrmodels._numerics.quantiles import weighted_median
from vqrmodels._numerics.robust import MOST_OUTLIERS, TREND_FENCE, mad_spread
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._types import Array

_HUBER = 2.0  # standard deviations, beyond which Huber's loss is linear
_HUBER_STEPS = 30
_SETTLED = 0.1  # the change in a log weight at which reweighting stops
_MOST_FAR = 0.4  # of the weight; more than that are not outliers
_FAINT = 1e-9  # a far row's weight, so that a term that only it supports stays defined
_FLAT = 1e-11  # of the outcomes' spread: smaller residuals are rounding
_ENOUGH_ROWS = 20_000  # to place a fence


@dataclass(frozen=True)
class Trend:
    """`coefficients` of x, then of the levels. The scales are root mean squares of residuals.

    `unit` leaves out the far rows. `least_squares_scale` is that of plain least squares.
    """

    coefficients: Array
    unit: float
    least_squares_scale: float


def find_trend(
    regression: Regression, endog: Array, weights: Array, resistant: bool, monitor: Monitor
) -> Trend:
    """With `resistant` false, no row is far out."""
    share = weights / weights.sum()
    centre = np.array([weighted_median(column, share, "inverted_cdf") for column in endog.T])
    y = endog - centre
    coefficients = regression.fit(y, share, refinements=1)
    monitor.check()
    residuals = y - regression.predict(coefficients)
    least_squares_scale = _root_mean_square(residuals, share)
    unit = least_squares_scale
    if resistant and any(_has_tail(column, share) for column in (*y.T, *residuals.T)):
        # A fit can pass through as many rows as it has coefficients, so those say nothing.
        level = min(0.5 + len(coefficients) / (2 * len(y) + 2), 0.9)
        pilot, far = _huber(regression, y, share, level, monitor)
        if _are_outliers(far, y, share, least_squares_scale):
            y[far] = pilot[far]
            faint = share * np.where(far, _FAINT, 1.0)
            coefficients = regression.fit(y, faint, refinements=2, ignored=far)
            unit = _root_mean_square((y - regression.predict(coefficients))[~far], share[~far])
            # Most rows can lie on one plane, as where a wage seldom changes. They set no scale.
            spread = _root_mean_square(y[~far], share[~far])
            if unit < _FLAT * spread:
                unit = spread
    coefficients[0] += centre
    return Trend(coefficients, unit, least_squares_scale)


def _are_outliers(far: Array, y: Array, share: Array, least_squares_scale: float) -> bool:
    """Whether the `far` rows are few, or else large beside the other rows' outcomes.

    Many rows of the usual size are far only because the others fit almost exactly. They fill cells
    of the grid, so a unit that left them out would make every smoothing far too narrow for them.
    """
    far_share = share @ far
    if not 0 < far_share < _MOST_FAR:
        return False
    if far_share <= MOST_OUTLIERS:
        return True
    return least_squares_scale >= _root_mean_square(y[~far], share[~far])


def _has_tail(values: Array, weights: Array) -> bool:
    """Whether any value is past half the fence, so that the pilot fit is worth making."""
    some = evenly_spaced(len(values), _ENOUGH_ROWS)
    centre = weighted_median(values[some], weights[some], "inverted_cdf")
    reach = TREND_FENCE / 2 * mad_spread(values[some] - centre, weights[some])
    return bool(values.max() > centre + reach or values.min() < centre - reach)


def _huber(
    regression: Regression, y: Array, share: Array, level: float, monitor: Monitor
) -> tuple[Array, Array]:
    """Huber's fitted values, by iteratively reweighted least squares; and the rows far from them.

    It starts from `y` about its median. Its scale is the `mad_spread` of the residuals at `level`.
    Rows that share a value count once there: they may be most of the rows, as zeros are, and be
    fitted exactly.
    """
    masses = []
    for column in y.T:
        which = pd.factorize(column)[0]
        masses.append(share / np.bincount(which, share)[which])

    def distances(residuals: Array) -> Array:
        """Each row's largest standardised residual, and no less than `_HUBER`."""
        largest = np.zeros(len(y))
        for column, mass in zip(residuals.T, masses, strict=True):
            spread = max(mad_spread(column, mass, level), 1e-150)
            with np.errstate(over="ignore"):
                largest = np.maximum(largest, np.abs(column) / spread)
        return np.clip(largest, _HUBER, 1e305)

    distance = distances(y)
    for _ in range(_HUBER_STEPS):
        pilot = regression.predict(regression.fit(y, share * _HUBER / distance))
        monitor.check()
        before = distance
        distance = distances(y - pilot)
        if np.max(np.abs(np.log(distance / before))) < _SETTLED:
            break
    return pilot, distance > TREND_FENCE


def _root_mean_square(residuals: Array, weights: Array) -> float:
    size = max(float(residuals.max()), -float(residuals.min()), 1e-300)
    return size * float(np.sqrt(np.mean(weights @ (residuals / size) ** 2) / weights.sum()))
