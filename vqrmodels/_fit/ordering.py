"""An order of the outcomes that comes from the data, for steps that cannot treat them alike."""

from __future__ import annotations

import numpy as np

from vqrmodels._design import Design, FittedRows, typical_residuals
from vqrmodels._types import Array


def order_of_outcomes(design: Design, sample: FittedRows) -> Array:
    """The outcomes' positions, sorted by the shape of their residuals.

    The key ignores names, units, the order of rows and outcomes, any linear function of the terms,
    and how far out an outlier is. It is neither odd nor even in the residuals, and involves the
    other outcomes, so that two outcomes tie only if they are exchangeable.
    """
    if len(design.outcomes) == 1:
        return np.zeros(1, int)
    residuals, weights = typical_residuals(sample, design)
    z = residuals / np.sqrt(np.average(residuals**2, axis=0, weights=weights))
    off_centre_bump = np.exp(-((z - 0.5) ** 2))
    size_of_row = np.mean(z**2, axis=1, keepdims=True)
    key = weights @ (off_centre_bump / (1 + size_of_row))
    return np.argsort(key, kind="stable")
