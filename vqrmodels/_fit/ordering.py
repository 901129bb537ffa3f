"""An order of the outcomes that comes from the data, for steps that cannot treat them alike."""

from __future__ import annotations

import numpy as np

from vqrmodels._design import (
    Design,
    FittedRows,
    residual_summary,
    spreads_of_signs,
    typical_residuals,
)
from vqrmodels._types import Array


def order_of_outcomes(design: Design, sample: FittedRows) -> Array:
    """The outcomes' positions, sorted by the shape of their residuals.

    The key ignores names, units, the order of rows and outcomes, any linear function of the terms,
    and how far out an outlier is. It is neither odd nor even in the residuals, and involves the
    other outcomes, so that two outcomes tie only if they are exchangeable.

    A rare outcome, such as a binary one that is mostly zero, may vary only in the rows that count
    as outliers. Its typical residuals then have no shape. Such outcomes come first, and are sorted
    by `spreads_of_signs`.
    """
    if len(design.outcomes) == 1:
        return np.zeros(1, int)
    residuals, weights = typical_residuals(sample, design)
    is_rare = residual_summary(sample, design).spreads == 0
    spreads = np.sqrt(np.average(residuals**2, axis=0, weights=weights))
    z = residuals / np.where(is_rare, np.inf, spreads)
    off_centre_bump = np.exp(-((z - 0.5) ** 2))
    size_of_row = np.mean(z**2, axis=1, keepdims=True)
    key = weights @ (off_centre_bump / (1 + size_of_row))
    if is_rare.any():
        key[is_rare] = -spreads_of_signs(sample, design)[is_rare]
    return np.argsort(key, kind="stable")
