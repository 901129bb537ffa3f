"""Typical values, levels and ranges of the raw covariates."""

from __future__ import annotations

from typing import Any

import numpy as np

from vqrmodels._data import dtypes
from vqrmodels._data.variables import Columns
from vqrmodels._formula.factors import Factor
from vqrmodels._numerics.quantiles import weighted_median
from vqrmodels._types import Array


def describe(
    columns: Columns, covariates: list[str], factors: dict[str, Factor], weights: Array | None
) -> tuple[dict[str, Any], dict[str, list[Any]], dict[str, tuple[float, float]]]:
    """The `defaults`, `levels` and `ranges` of a design."""
    declared = {f.expression.column: f.levels for f in factors.values() if f.levels is not None}
    defaults = {}
    levels = {}
    ranges = {}
    for name in covariates:
        values = columns.values[name]
        kind = columns.variables[name].kind
        shares = weights
        if values.hasnans:
            shares = None if weights is None else weights[values.notna().to_numpy()]
            values = values.dropna()
        numeric = kind in ("number", "integer")
        if values.empty:
            defaults[name] = np.nan
            continue
        if numeric:
            ranges[name] = (float(values.min()), float(values.max()))
        if numeric and name not in declared:
            defaults[name] = weighted_median(dtypes.floats(values), shares)
            continue
        labels = dtypes.as_categorical(values)
        mode = np.bincount(dtypes.codes_of(labels), shares).argmax()
        (defaults[name],) = labels.cat.categories[[mode]].tolist()
        if name in declared or kind not in ("date", "other"):
            levels[name] = list(declared.get(name) or dtypes.used_labels(labels))
    return defaults, levels, ranges
