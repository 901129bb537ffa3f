"""Arrays and other containers as tables of numbers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from vqrmodels._data.table import InputTable, as_series, as_table, has_names, is_scalar
from vqrmodels._errors import InputError
from vqrmodels._types import Array


def is_named(data: Any) -> bool:
    """Whether the columns have names of the user's, and not only pandas' 0, 1, 2."""
    if isinstance(data, pd.DataFrame):
        return data.columns.tolist() != list(range(data.shape[1])) or not data.shape[1]
    return has_names(data)


def as_matrix(data: Any, what: str) -> Array:
    """A 1-D or 2-D array, with NaN for masked cells. Its cells may still be objects."""
    if hasattr(data, "toarray"):
        data = data.toarray()
    if isinstance(data, np.ma.MaskedArray):
        data = np.where(np.ma.getmaskarray(data), np.nan, data.data)
    try:
        matrix = np.atleast_1d(np.asarray(data))
    except (TypeError, ValueError):
        raise InputError(
            f"The rows of {what} differ in length. Give a rectangular array."
        ) from None
    if matrix.ndim > 2:
        raise InputError(f"{what} must have one or two dimensions, but has shape {matrix.shape}.")
    return matrix


def table_to_fit(data: Any, what: str, default_names: Callable[[Array], list[str]]) -> InputTable:
    """`endog` or `exog` as a table, under its own names or else the default ones."""
    if is_named(data):
        return as_table(data)
    if is_scalar(data):
        raise InputError(f"{what} must be an array or a frame, not {data!r}. See VQR.from_formula.")
    name = getattr(data, "name", None)
    if name not in (None, ""):
        index = data.index if isinstance(data, pd.Series) else pd.RangeIndex(len(data))
        return InputTable({name: as_series(data, what)}, index, isinstance(data, pd.Series))
    matrix = as_matrix(data, what)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    info = getattr(data, "design_info", None)  # a matrix made by patsy knows its columns' names
    return _table(data, matrix, default_names(matrix) if info is None else info.column_names)


def table_by_position(data: Any, names: list[str], what: str) -> InputTable:
    """New rows given as an array with one column for each name. A vector is one row."""
    matrix = as_matrix(data, what)
    shape = matrix.shape
    if matrix.ndim == 1:
        matrix = matrix[:, None] if len(names) == 1 else matrix[None, :]
    if matrix.shape[1] != len(names):
        raise InputError(
            f"{what} must have {len(names)} values a row ({', '.join(names)}), "
            f"but has shape {shape}."
        )
    return _table(data, matrix, names)


def _table(data: Any, matrix: Array, names: list[str]) -> InputTable:
    labelled = isinstance(data, pd.Series | pd.DataFrame) and len(data) == len(matrix)
    index = data.index if labelled else pd.RangeIndex(len(matrix))
    return InputTable(dict(zip(names, matrix.T, strict=True)), index, labelled)


def check_aligned(
    one: InputTable, other: InputTable, names: tuple[str, str] = ("endog", "exog")
) -> None:
    """Refuse two tables whose rows do not correspond."""
    if len(one) != len(other):
        raise InputError(
            f"{names[0]} has {len(one)} rows but {names[1]} has {len(other)}. Give both one row "
            f"for each observation, with the outcomes in columns."
        )
    if one.labelled and other.labelled and not one.index.equals(other.index):
        raise InputError(
            f"The indexes of {names[0]} and {names[1]} are not aligned. Reindex one by the other, "
            f"or pass .to_numpy() to match rows by position."
        )
