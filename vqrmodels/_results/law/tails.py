"""How far a latent outcome's moved values may go beyond the fitted ones.

The way back to the recorded outcome is steep in a long tail, and is only a guess past the last row.
A formula that overshoots at a few extreme covariates would then decide the outcome's mean. But the
law of the fitted rows should pass their range by about one row's worth. Where it passes it by much
more, all excursions are shortened in that proportion.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from vqrmodels._numerics.quantiles import weighted_quantile
from vqrmodels._types import Array

_MOST_EXCESS = 2.0  # summed over the rows, in units of the noise
_LEVELS = (np.arange(20) + 0.5) / 20


class Tails(NamedTuple):
    """The `ends` of the fitted values, and what a distance beyond each is multiplied by."""

    ends: Array
    factors: Array

    @classmethod
    def of(cls, values: Array, centres: Array, spreads: Array, shares: Array, unit: float) -> Tails:
        """For one column of the donors, whose rows have these `centres` and `spreads`."""
        ends = np.array([values.min(), values.max()])
        excess = np.zeros(2)
        for distance in weighted_quantile((values - centres) / spreads, shares, _LEVELS):
            moved = centres + distance * spreads
            excess += np.maximum([ends[0] - moved, moved - ends[1]], 0.0) @ shares / len(_LEVELS)
        allowed = _MOST_EXCESS * unit * (shares @ shares)
        return cls(ends, allowed / np.maximum(excess, allowed))

    def shortened(self, values: Array) -> Array:
        if self.factors.min() == 1:
            return values
        within = np.clip(values, *self.ends)
        return within + (values - within) * np.where(values < within, *self.factors)
