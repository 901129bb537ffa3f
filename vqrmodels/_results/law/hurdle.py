"""Whether one latent outcome decides both participation and the amount, or each has its own.

The first is Tobin's model, and the second Cragg's (1971) hurdle. Neither holds the other, and each
is biased where the other is true. Akaike's criterion chooses.
"""

from __future__ import annotations

import numpy as np

from vqrmodels._fit.specification import effective_size
from vqrmodels._results.law.latent import Latent, Terms
from vqrmodels._results.law.recording import Values
from vqrmodels._types import Array

_LEAST_EVENTS = 10  # on each side of the hurdle
_EVENTS_A_TERM = 5  # likewise, as a probit needs (Vittinghoff and McCulloch 2007)


def two_parts(
    terms: Terms, shares: Array, distinct: Values, others: Array
) -> tuple[Values, Values] | None:
    """If an outcome's least value is a hurdle: the amounts beyond it, and which rows pass it.

    `others` has the normal scores of the other outcomes.
    """
    x, _, levels = terms
    fewest = min(distinct.counts[0], distinct.counts[1:].sum())
    needed = _EVENTS_A_TERM * (x.shape[1] + others.shape[1])
    if len(distinct.values) < 3 or fewest < max(_LEAST_EVENTS, needed):
        return None
    passes = distinct.which > 0
    amounts = Values(distinct.values[1:], distinct.counts[1:], distinct.which - passes, passes)
    parts = amounts, Values.of(passes.astype(float))

    def gain(outcome: Values) -> float:
        start = np.column_stack([outcome.row_scores(shares), others])
        latent = Latent(terms, shares, {0: outcome}, start, np.arange(start.shape[1])).settle()
        return shares @ (outcome.is_seen * latent.outcomes[0].log_likelihood_ratios)

    added = x.shape[1] - 1 + sum(levels) + others.shape[1]
    improvement = effective_size(shares) * (sum(map(gain, parts)) - gain(distinct))
    return parts if improvement > added + 1e-6 else None
