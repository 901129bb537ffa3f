"""The `subset` and `weights` options."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from vqrmodels._data import dtypes
from vqrmodels._data.table import InputTable, as_series, is_scalar, match_labels
from vqrmodels._data.variables import take
from vqrmodels._errors import InputError
from vqrmodels._types import Array


def subset_rows(table: InputTable, subset: Any) -> Array | None:
    """The positions that a boolean mask or index labels select; None selects all."""
    if subset is None:
        return None
    if callable(subset):
        subset = subset(table.source)
    if isinstance(subset, set | frozenset):
        subset = table.index.isin(subset)
    if not is_scalar(subset) and not isinstance(subset, tuple | pd.MultiIndex):
        given = as_series(subset, "subset")
        values, kind = dtypes.standard(given, "subset")
        if kind == "boolean":
            mask = _per_row(table, subset, "subset").astype("boolean")
            return np.flatnonzero(dtypes.floats(mask) == 1)  # a missing value does not select
        one_for_each_row = len(values) == len(table) > 2
        if one_for_each_row and kind in ("integer", "number") and values.isin([0, 1]).all():
            raise InputError(
                "subset holds only 0 and 1, which would be read as index labels. Pass a boolean "
                "mask, such as subset == 1."
            )
        subset = given.tolist()
    elif isinstance(subset, tuple) and table.index.nlevels == 1:
        subset = list(subset)
    return _rows_labelled(table, subset)


def _rows_labelled(table: InputTable, labels: Any) -> Array:
    """The positions that pandas' `loc` selects."""
    try:
        found = pd.Series(np.arange(len(table)), index=table.index).loc[labels]
    except Exception as error:
        raise InputError(
            f"subset must be a boolean mask or labels of the data's index ({str(error)[:200]})."
        ) from None
    rows = np.atleast_1d(np.asarray(found))
    # Where labels repeat, each mention of a label selects all its rows, but they count only once.
    return rows if table.index.is_unique else pd.unique(rows)


def read_weights(table: InputTable, weights: Any, rows: Array | None) -> Array | None:
    """The weights of the selected rows, with NaN where missing."""
    if weights is None:
        return None
    name = weights if isinstance(weights, str) else "weights"
    if isinstance(weights, str):
        values = table.column(weights)
    elif isinstance(weights, pd.Series) and rows is not None and len(weights) < len(table):
        # The weights cover only the selected rows, which their labels must identify.
        positions = match_labels(weights.index, table.index[rows], name)
        values = as_series(weights.iloc[positions], name)
        rows = None
    else:
        values = _per_row(table, weights, name)
    values = values if rows is None else take(values, rows)
    return np.array(dtypes.require_numbers(values, name, "The weight column"))


def check_weights(weights: Array, index: pd.Index, given: Any) -> None:
    """Refuse weights that are negative, infinite or all zero."""
    name = f"The weights {given!r}" if isinstance(given, str) else "The weights"
    bad = (weights < 0) | np.isinf(weights)
    if bad.any():
        raise InputError(
            f"{name} must be finite and not negative, but row {index[bad].tolist()[0]!r} has "
            f"{weights[bad][0]:g}. Correct it, or leave it out with subset."
        )
    if not weights.any():
        raise InputError(f"{name} are all zero, so no rows are left. Give some a positive weight.")


def _per_row(table: InputTable, values: Any, what: str) -> pd.Series:
    if isinstance(values, pd.Series) and table.labelled:
        values = values.iloc[match_labels(values.index, table.index, what)]
    series = as_series(values, what)
    if len(series) != len(table):
        raise InputError(
            f"{what} must have one value for each of the {len(table)} rows of the data as given, "
            f"but has {len(series)}."
        )
    return series
