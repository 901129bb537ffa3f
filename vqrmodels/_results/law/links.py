"""From a statistic's error to its interval, which need not be symmetric."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from vqrmodels._inference.intervals import symmetric
from vqrmodels._numerics import normal
from vqrmodels._numerics.quantiles import QuantileFunction
from vqrmodels._types import Array

_MOST_BANDWIDTH = 0.75  # normal scores
_KEPT = 500_000  # values, which place a limit within 2% of an error even at a million rows
_LEAST_TIED = 3.5  # rows' worth of weight on one value


class Link:
    """A symmetric interval. `errors` are in the units of the statistic's influence function.

    `slopes` turns those into the statistic's own units.
    """

    slopes: Array | float = 1.0

    def limits(self, estimates: Array, errors: Array, critical: Array | float) -> Array:
        """The lower and upper limits, (2, q)."""
        return symmetric(estimates, errors, critical)

    def ratios(self, estimates: Array, errors: Array) -> Array:
        """The t statistics for a value of zero."""
        return estimates / (self.slopes * errors)

    def is_on_a_bound(self, estimates: Array) -> Array:
        """Whether a statistic has the least or the greatest value that it can have."""
        return np.zeros(len(estimates), bool)

    def is_tied(self, estimates: Array) -> Array:
        """Whether a statistic moves in steps here, so that no slope describes it."""
        return np.zeros(len(estimates), bool)


@dataclass(frozen=True)
class Transformed(Link):
    """Symmetric on a scale where the statistic is nearer to normal, and has no bounds."""

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    derivative: Callable[[Array], Array]

    def limits(self, estimates: Array, errors: Array, critical: Array | float) -> Array:
        linked_errors = errors * self.derivative(estimates)
        return self.inverse(symmetric(self.forward(estimates), linked_errors, critical))

    def is_on_a_bound(self, estimates: Array) -> Array:
        return np.isinf(self.forward(estimates))

    def ratios(self, estimates: Array, errors: Array) -> Array:
        null = self.forward(np.zeros(1))
        if not np.isfinite(null):
            return super().ratios(estimates, errors)
        return (self.forward(estimates) - null) / (errors * self.derivative(estimates))


SYMMETRIC = Link()
LOG = Transformed(np.log, np.exp, np.reciprocal)
FISHER = Transformed(np.arctanh, np.tanh, lambda r: 1 / (1 - r**2))
_LOGIT = Transformed(special.logit, special.expit, lambda p: 1 / (p * (1 - p)))


@dataclass(frozen=True)
class Logit(Link):
    """For a probability. Zero or one has no error, and gets Wilson's interval for its rows."""

    rows: float

    def limits(self, estimates: Array, errors: Array, critical: Array | float) -> Array:
        reach = np.square(critical) / (self.rows + np.square(critical))
        wilson = np.clip(symmetric(estimates, np.ones(len(estimates)), reach), 0.0, 1.0)
        usual = _LOGIT.limits(estimates, errors, critical)
        return np.where(self.is_on_a_bound(estimates), wilson, usual)

    def is_on_a_bound(self, estimates: Array) -> Array:
        return _LOGIT.is_on_a_bound(estimates)


class Woodruff(Link):
    """For quantiles: the interval for the share of the weight below, read back as values.

    That is Woodruff's (1952) interval. The slopes are difference quotients over Hall and Sheather's
    bandwidth. They are taken in normal scores, in which a tail's quantiles are nearly straight.
    """

    def __init__(self, function: QuantileFunction, levels: Array, rows: float) -> None:
        self._function = function.thinned(_KEPT)
        self._levels = levels
        z = special.ndtri(levels)
        density = normal.density(z)
        bandwidths = np.cbrt(special.ndtri(0.975) ** 2 * 1.5 / density / (2 * z**2 + 1) / rows)
        bandwidths = np.minimum(bandwidths, _MOST_BANDWIDTH)
        low, high = function(special.ndtr(symmetric(z, bandwidths, 1.0)))
        self.slopes = (high - low) / (2 * bandwidths * density)
        self.slopes[np.minimum(levels, 1 - levels) * rows < 1 - 1e-9] = np.nan  # beyond the rows
        shares = function.tied_share(np.array([low, function(levels), high]))
        self._is_tied = shares.max(axis=0) > _LEAST_TIED / rows

    def limits(self, estimates: Array, errors: Array, critical: Array | float) -> Array:
        return self._function(symmetric(self._levels, errors, critical))

    def ratios(self, estimates: Array, errors: Array) -> Array:
        below, up_to = self._function.cdf(np.array([-np.finfo(float).tiny, 0.0]))
        if up_to == 0 or below == 1:  # zero is outside the distribution, and so every interval
            return super().ratios(estimates, errors)
        return (self._levels - np.clip(self._levels, below, up_to)) / errors

    def is_tied(self, estimates: Array) -> Array:
        return self._is_tied
