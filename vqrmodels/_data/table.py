"""One view of the containers that users bring: named columns over a common index."""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from vqrmodels._errors import InputError, unknown
from vqrmodels._types import Array

_MATRIX_COLUMN = re.compile(r"(.+)\[(\d+)\]")


class InputTable:
    """The user's columns by name, converted only when asked for.

    Attributes
    ----------
    source : the container, as the user gave it.
    labelled : whether `index` came from the user, or merely counts the rows.
    added : columns that are not in the container, such as a caller's variables and default values.
    """

    def __init__(self, source: Any, index: pd.Index, labelled: bool) -> None:
        self.source = source
        self.index = index
        self.labelled = labelled
        self.added: dict[str, Any] = {}
        keys = source.keys() if isinstance(source, dict) else source.columns
        self._keys = {str(key): key for key in keys}

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self._keys or name in self.added or self._in_matrix(name) is not None

    @property
    def names(self) -> list[str]:
        """The names of the user's columns."""
        return list(self._keys)

    def raw(self, name: str) -> Any:
        """The values under a name, as the user holds them."""
        if name in self.added:
            return self.added[name]
        if name in self._keys:
            values = self.source[self._keys[name]]
            if isinstance(values, pd.DataFrame):
                raise InputError(f"Several columns are named {name!r}. Rename or drop the extras.")
            return values
        values = self._in_matrix(name)
        if values is not None:
            return values
        if name in self.index.names:
            return self.index.get_level_values(name)
        raise InputError(unknown("column", name, self.names))

    def column(self, name: str) -> pd.Series:
        """One column, with its rows numbered from zero."""
        values = self.raw(name)
        if is_scalar(values):
            cell = values[()] if isinstance(values, np.ndarray) else values
            values = [cell] * len(self)
        elif isinstance(values, pd.Series) and self.labelled:
            values = values.iloc[match_labels(values.index, self.index, f"column {name!r}")]
        series = as_series(values, name)
        if len(series) != len(self):
            raise InputError(
                f"The column {name!r} has {len(series)} values, but the data has {len(self)} "
                f"rows. Give every column one value a row."
            )
        return series

    def width(self, name: str) -> int | None:
        """The number of columns under a name that holds a matrix, else None."""
        shape: Any = getattr(self.raw(name), "shape", ())
        return shape[1] if len(shape) == 2 else None

    def snapshot(self) -> InputTable:
        """A table that later edits of the user's data do not reach."""
        if isinstance(self.source, dict):
            source: Any = {key: _copy(values) for key, values in self.source.items()}
        else:
            source = _copy(self.source)
        return InputTable(source, self.index, self.labelled)

    def _in_matrix(self, name: str) -> Array | None:
        """For a name such as ``x[2]``, that column of the matrix x. None if there is none."""
        match = _MATRIX_COLUMN.fullmatch(name)
        if match is None:
            return None
        matrix = match[1]
        position = int(match[2])
        if matrix in self and position < (self.width(matrix) or 0):
            return np.asarray(self.raw(matrix))[:, position]
        return None


def is_scalar(value: object) -> bool:
    """Whether a value is a single cell."""
    return not pd.api.types.is_list_like(value)


def has_names(data: object) -> bool:
    """Whether the data is a container of named columns."""
    if isinstance(data, list | tuple):
        return bool(data) and all(isinstance(row, Mapping) for row in data)
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None
    return isinstance(data, Mapping) or hasattr(type(data), "columns")


def as_table(data: Any, needed: list[str] | None = None) -> InputTable:
    """View a frame, a mapping or records as a table. A Series or scalars make one row.

    Of a mapping, only the `needed` entries decide the number of rows.
    """
    if _library(data) == "polars" and hasattr(data, "collect"):
        data = data.collect()
    if isinstance(data, pd.Series):
        if needed == [data.name] and data.name not in data.index:
            return as_table(data.to_frame())
        label = data.name if data.name is not None else 0
        row = {key: [value] for key, value in data.items()}
        return InputTable(row, pd.Index([label]), labelled=False)
    if not has_names(data):
        raise InputError(
            f"Expected data with named columns (a pandas or polars frame, or a dict), but got "
            f"{type(data).__name__}. Wrap it in pandas.DataFrame and name the columns."
        )
    if isinstance(data, list | tuple):
        data = pd.DataFrame(list(data))
    if isinstance(data, pd.DataFrame):
        return InputTable(data, data.index, labelled=True)
    if isinstance(data, np.ndarray):
        return _from_mapping({name: data[name] for name in data.dtype.names or ()}, needed)
    if isinstance(data, Mapping):
        return _from_mapping(dict(data), needed)
    if hasattr(data, "column_names"):  # a pyarrow table
        return _from_mapping({name: data[name] for name in data.column_names}, needed)
    return InputTable(data, pd.RangeIndex(len(data)), labelled=False)


def _from_mapping(data: dict[Any, Any], needed: list[str] | None) -> InputTable:
    """A table with the index of the first Series among the columns, or else the longest length."""
    data = {key: _as_column(values) for key, values in data.items()}
    chosen = [values for key, values in data.items() if needed and str(key) in needed]
    sized = [values for values in chosen or data.values() if not is_scalar(values)]
    for values in sized:
        if isinstance(values, pd.Series):
            return InputTable(data, values.index, labelled=True)
    size = max(map(len, sized), default=1)
    return InputTable(data, pd.RangeIndex(size), labelled=False)


def _as_column(values: Any) -> Any:
    """A dict as a Series, and an iterator, which could be read only once, as a list."""
    if isinstance(values, dict):
        return pd.Series(values)
    return list(values) if hasattr(values, "__next__") else values


def as_series(values: Any, name: str) -> pd.Series:
    """A one-dimensional container as a Series with its rows numbered from zero."""
    if isinstance(values, pd.Series):
        return pd.Series(values.array, dtype=values.dtype, copy=False)
    if isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    if _library(values) == "polars" and hasattr(values, "dtype"):
        return _from_polars(values)
    if _library(values) == "pyarrow":
        return pd.Series(pd.arrays.ArrowExtensionArray(values))
    if len(getattr(values, "shape", ())) == 2 and values.shape[1] == 1:
        values = np.asarray(values)[:, 0]
    if isinstance(values, np.ndarray) and not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    try:
        return pd.Series(values, copy=False).reset_index(drop=True)
    except (TypeError, ValueError):
        raise InputError(f"{name!r} must be one-dimensional, with one value a row.") from None


def _from_polars(values: Any) -> pd.Series:
    """Convert through NumPy, because polars' own `to_pandas` needs pyarrow."""
    kind = type(values.dtype).__name__
    if kind == "Enum":
        return pd.Series(pd.Categorical(values.to_numpy(), values.dtype.categories.to_list()))
    if kind == "Categorical":
        return pd.Series(pd.Categorical(values.to_numpy()))
    if kind in ("List", "Array", "Struct"):
        return pd.Series(values.to_list())
    series = pd.Series(values.to_numpy())
    if kind == "Datetime" and values.dtype.time_zone:
        return series.dt.tz_localize("UTC").dt.tz_convert(values.dtype.time_zone)
    if values.dtype.is_integer() and values.null_count():
        return pd.Series(values.fill_null(0).to_numpy(), dtype="Int64").mask(series.isna())
    return series


def match_labels(given: pd.Index, wanted: pd.Index, what: str) -> Array | slice:
    """Where each wanted label is among the given ones."""
    if given.equals(wanted):
        return slice(None)
    if given.is_unique and given.nlevels == wanted.nlevels:
        positions = given.get_indexer(wanted)
        if (positions >= 0).all():
            return positions
    raise InputError(
        f"The index of {what} does not line up with the data's. Give it the same index, or pass "
        f"its .to_numpy() to match rows by position."
    )


def _library(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def _copy(values: Any) -> Any:
    if isinstance(values, pd.DataFrame | pd.Series):
        copies_on_write = int(pd.__version__.partition(".")[0]) >= 3
        return values.copy(deep=not copies_on_write)
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values.copy()
    return copy.copy(values) if pd.api.types.is_list_like(values) else values
