"""How a vector rank relates to each outcome's own percentiles."""

from __future__ import annotations

import numpy as np

from vqrmodels._fit.specification import weights_of
from vqrmodels._results.fitted import Fitted
from vqrmodels._types import Array


def shares_below(fitted: Fitted, ranks: Array) -> Array | None:
    """For each rank and outcome, the weighted share of the rows that lie below their quantile.

    A row on its quantile counts half, since a fit passes through some rows. Without the fitted
    rows there is no answer.
    """
    sample = fitted.spec.sample
    if sample is None:
        return None
    weights = weights_of(sample)
    rounding = 1e-9 * fitted.outcome_unit
    shares = np.empty(ranks.shape)
    for k, rank in enumerate(ranks):
        excess = sample.endog - fitted.map.predict(rank[None], sample.exog)
        shares[k] = weights @ (0.5 * (excess < -rounding) + 0.5 * (excess <= rounding))
    return shares / weights.sum()
