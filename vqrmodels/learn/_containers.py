"""Rows and columns of X, which stays in the container that the user gave it in.

That is an array, a sparse matrix, a pandas or polars frame, or a pyarrow Table. It may also be any
other sequence with an item for each row, such as a Series of documents.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from vqrmodels._types import Array


def is_frame(X: Any) -> bool:
    return hasattr(X, "columns")


def _is_arrow(X: Any) -> bool:
    return type(X).__module__.startswith("pyarrow")


def dimensions(X: Any) -> int:
    """Two for rows x columns, and one for a sequence of documents, records or the like."""
    if hasattr(X, "shape"):
        return len(X.shape)
    return np.asarray(X, dtype=object).ndim


def count_rows(X: Any) -> int:
    return X.shape[0] if sparse.issparse(X) else len(X)


def take(X: Any, rows: Array) -> Any:
    """Some rows, by position."""
    if isinstance(X, pd.DataFrame | pd.Series):
        return X.iloc[rows]
    if isinstance(X, list | tuple):
        return [X[row] for row in rows]
    return X.take(rows) if _is_arrow(X) else X[rows]


def column_names(frame: Any) -> list[Any]:
    return list(frame.column_names if _is_arrow(frame) else frame.columns)


def select(frame: Any, names: list[str]) -> Any:
    """Some columns of a frame, by name."""
    return frame.select(names) if _is_arrow(frame) else frame[names]


def column(X: Any, j: int) -> pd.Series:
    """Column `j` of a frame or a matrix."""
    if isinstance(X, pd.DataFrame):
        return X.iloc[:, j]
    if _is_arrow(X):
        return X.column(j).to_pandas()
    if sparse.issparse(X):
        return pd.Series(X[:, [j]].toarray().ravel())
    return pd.Series(np.asarray(X[:, j]))


def as_floats(X: Any, columns: list[int]) -> Array:
    """Some numeric columns, (rows, columns), with NaN for what is missing."""
    values = np.empty((count_rows(X), len(columns)))
    for place, j in enumerate(columns):
        values[:, place] = column(X, j).to_numpy(float, na_value=np.nan)
    return values


def numeric_columns(X: Any) -> list[int]:
    """The columns that hold numbers. Sparse matrices and sequences count as having none."""
    if sparse.issparse(X) or len(getattr(X, "shape", ())) != 2:
        return []
    return [
        j
        for j in range(X.shape[1])
        if pd.api.types.is_numeric_dtype(column(X, j).dtype)
        and np.isfinite(as_floats(X, [j])).any()
    ]


def take_mixed(X: Any, rows: Array, donors: dict[int, Array]) -> Any:
    """As `take`, but each column j in `donors` has the values of the rows ``donors[j]``."""
    mixed = take(X, rows)
    if isinstance(X, pd.DataFrame):
        mixed = mixed.copy()
    for j, others in donors.items():
        if isinstance(X, pd.DataFrame):
            mixed.isetitem(j, X.iloc[others, j].array)
        elif _is_arrow(X):
            mixed = mixed.set_column(j, X.schema.field(j), X.column(j).take(others))
        elif is_frame(X):
            mixed = mixed.with_columns(X[:, j][others])
        else:
            mixed[:, j] = X[others, j]
    return mixed
