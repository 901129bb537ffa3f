"""The table of estimates, errors, p-values, intervals and bands that every result shows."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from vqrmodels._types import Array

COLUMNS = ["estimate", "std_err", "pvalue", "ci_lower", "ci_upper"]
BAND_COLUMNS = ["band_lower", "band_upper"]


def columns(bands: bool) -> list[str]:
    return COLUMNS + BAND_COLUMNS * bands


def pvalues(ratios: Array, dofs: Array | float) -> Array:
    """Two-sided, for t statistics. Infinite degrees of freedom give the normal law."""
    if np.isinf(dofs).all():
        return 2 * special.ndtr(-np.abs(ratios))
    return 2 * special.stdtr(dofs, -np.abs(ratios))


def critical_values(dofs: Array | float, alpha: float) -> Array:
    """For two-sided intervals."""
    if np.ndim(dofs) == 0 and np.isfinite(dofs):
        return special.stdtrit(dofs, 1 - alpha / 2)
    distinct, which = np.unique(dofs, return_inverse=True)
    student = special.stdtrit(np.where(np.isinf(distinct), 1.0, distinct), 1 - alpha / 2)
    values = np.where(np.isinf(distinct), special.ndtri(1 - alpha / 2), student)
    return values[which].reshape(np.shape(dofs))


def band_critical_value(largest: Array, alpha: float) -> float:
    """For a sup-t band, from draws of the `largest` absolute t statistic."""
    return float(np.quantile(largest, 1 - alpha, method="higher"))


def table(
    estimates: Array,
    errors: Array,
    dofs: Array | float,
    alpha: float,
    band_critical: Array | float | None = None,
    ratios: Array | None = None,
    limits: Callable[[Array | float], Array] | None = None,
) -> Array:
    """A row of `COLUMNS` for each estimate, and with `band_critical` of `BAND_COLUMNS`.

    An estimate whose interval is not symmetric brings its own t `ratios`, and its own `limits` as a
    function of the critical value.
    """
    limits = limits or partial(symmetric, estimates, errors)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = estimates / errors if ratios is None else ratios
    parts = [estimates, errors, pvalues(ratios, dofs), *limits(critical_values(dofs, alpha))]
    if band_critical is not None:
        parts += list(limits(band_critical))
    return np.column_stack(parts)


def symmetric(estimates: Array, errors: Array, critical: Array | float) -> Array:
    """The lower and upper limits, (2, q)."""
    return estimates + np.outer([-1, 1], critical * errors)


def unknown(estimates: Array, bands: bool) -> Array:
    """The same rows for estimates that have no errors."""
    rows = np.full((len(estimates), len(columns(bands))), np.nan)
    rows[:, 0] = estimates
    return rows
