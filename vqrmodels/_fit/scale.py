"""The outcomes' units: the `scale` option."""

from __future__ import annotations

from typing import Any

import numpy as np

from vqrmodels import _options
from vqrmodels._design import Design, FittedRows, residual_spreads, residual_summary
from vqrmodels._errors import InputError, check_choice
from vqrmodels._numerics.robust import MOST_OUTLIERS, trimmed_spread
from vqrmodels._types import Array

# The ratio of two outcomes' spreads past which "auto" scales them. `benchmarks.units` shows what
# it costs not to. Spending on different goods, as in Engel's budgets, stays below it.
_UNLIKE = 5.0
_ROUNDING = 1e-5  # of a spread. Data are often stored in single precision


def resolve_scale(scale: Any, sample: FittedRows, design: Design) -> Array:
    """The user's `scale` option as one positive number per outcome."""
    outcomes = design.outcomes
    if scale is None:
        return np.ones(len(outcomes))
    if isinstance(scale, str):
        check_choice("scale", scale, ["auto", "std", "robust"])
        if scale == "auto":
            return _automatic(sample, design)
        if scale == "robust":
            return np.array([_robust(y, sample.weights) for y in sample.endog.T])
        mean = np.average(sample.endog, axis=0, weights=sample.weights)
        size = np.abs(sample.endog - mean).max(axis=0)  # dividing by it keeps the squares finite
        squares = ((sample.endog - mean) / size) ** 2
        return size * np.sqrt(np.average(squares, axis=0, weights=sample.weights))
    ordered = _options.by_outcome("scale", scale, outcomes)
    try:
        values = np.atleast_1d(np.array(ordered, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != (len(outcomes),) or not (np.isfinite(values) & (values > 0)).all():
        raise InputError(
            "scale must be 'auto', 'std', 'robust', None, or one positive number for each of "
            f"{outcomes}; got {scale!r}."
        )
    return values


def _automatic(sample: FittedRows, design: Design) -> Array:
    """The residuals' spreads if they are unlike, and otherwise ones."""
    ones = np.ones(len(design.outcomes))
    if len(ones) == 1:
        return ones
    spreads = residual_spreads(sample, design)
    found = residual_summary(sample, design)
    if found.far_share:
        # Most rows can lie on one plane, as where an outcome is mostly zero or a wage seldom
        # changes. The far rows then hold its variation. They count, up to the outcome's own spread.
        own = [_robust(y, sample.weights) for y in sample.endog.T]
        whole = np.fmin(found.whole_spreads, own)
        far_rows_count = (found.far_share > MOST_OUTLIERS) | (spreads <= _ROUNDING * whole)
        spreads = np.maximum(spreads, whole * far_rows_count)
    return spreads if spreads.max() > _UNLIKE * spreads.min() else ones


def _robust(y: Array, weights: Array | None) -> float:
    return trimmed_spread(*distinct(y, weights))[1]


def distinct(values: Array, weights: Array | None) -> tuple[Array, Array]:
    """The values of positive weight, rising, and their shares of it."""
    if weights is None:
        levels, counts = np.unique(values, return_counts=True)
        return levels, counts / len(values)
    levels, which = np.unique(values, return_inverse=True)
    mass = np.bincount(which, weights)
    return levels[mass > 0], mass[mass > 0] / mass.sum()
