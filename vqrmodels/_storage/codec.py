"""Values, columns and indexes as JSON plus plain arrays. This is a file format: only extend it."""

from __future__ import annotations

import contextlib
import datetime as dt
import json
import math
import re
import uuid
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from vqrmodels._errors import InputError, silenced
from vqrmodels._storage.archive import checked_sparse
from vqrmodels._storage.frequencies import offset_name, period_dtype
from vqrmodels._types import Array

VERSION = 1

_AS_TEXT: dict[str, tuple[type, Callable[[str], Any]]] = {
    "float": (float, float),
    "decimal": (Decimal, Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
    "date": (dt.date, dt.date.fromisoformat),
    "time": (dt.time, dt.time.fromisoformat),
}
_COLLECTIONS: dict[str, type] = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}


class UnsavableError(InputError):
    """A value has no form in the format."""


class Writer:
    """Turns values into JSON, and collects their arrays in `arrays`.

    With `stringify`, an object that has no form in the format is written as its text.
    """

    def __init__(self, prefix: str, stringify: bool = False) -> None:
        self.prefix = prefix
        self.stringify = stringify
        self.arrays: dict[str, Array] = {}

    def value(self, value: Any) -> Any:
        """A JSON scalar, or a one-key object whose key names the type."""
        if value is pd.NA or value is pd.NaT:
            return {"missing": "NA" if value is pd.NA else "NaT"}
        if isinstance(value, np.datetime64 | np.timedelta64):
            return {"element": self.value(np.array([value]))}
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float) and math.isfinite(value):
            return value
        if isinstance(value, dt.datetime | dt.timedelta | pd.Period):
            return {"element": self.value(pd.Index([value]))}
        for tag, (kind, _) in _AS_TEXT.items():
            if isinstance(value, kind):
                return {tag: str(value)}
        if type(value) in _COLLECTIONS.values():
            return {type(value).__name__: [self.value(each) for each in value]}
        return self._compound(value)

    def _compound(self, value: Any) -> Any:
        if isinstance(value, dict) and not hasattr(value, "__missing__"):
            return {"dict": [[self.value(key), self.value(each)] for key, each in value.items()]}
        if isinstance(value, np.ndarray):
            if value.dtype.hasobject:
                return {"objects": [list(value.shape), self.value(value.ravel().tolist())]}
            name = f"{self.prefix}_{len(self.arrays)}"
            self.arrays[name] = value
            return {"array": name}
        if isinstance(value, sparse.csr_array):
            return {"sparse": self.value([value.data, value.indices, value.indptr, value.shape])}
        if isinstance(value, bytes):
            return {"bytes": value.hex()}
        if isinstance(value, range):
            return {"range": [value.start, value.stop, value.step]}
        if isinstance(value, pd.Interval):
            return {"interval": self.value([value.left, value.right, value.closed])}
        if isinstance(value, pd.Series):
            return {"series": [self.column(value), self.value(value.index), self.value(value.name)]}
        if isinstance(value, pd.MultiIndex):
            parts = [list(value.levels), list(value.codes), list(value.names)]
            return {"multi_index": self.value(parts)}
        if isinstance(value, pd.RangeIndex):
            return {"range_index": self.value([value.start, value.stop, value.step, value.name])}
        if isinstance(value, pd.Index):
            has_steps = isinstance(value, pd.DatetimeIndex | pd.TimedeltaIndex)
            step = value.freqstr if has_steps else None
            labels = self.column(pd.Series(value, dtype=value.dtype))
            return {"index": [labels, self.value(value.name), step]}
        if self.stringify:
            return str(value)
        raise UnsavableError(
            f"The value {value!r} of type {type(value).__name__} cannot be saved. Convert the "
            f"column that holds it to text or numbers."
        )

    def column(self, values: pd.Series) -> dict[str, Any]:
        """The values and dtype of a Series."""
        dtype = values.dtype
        array = values.array
        if isinstance(dtype, pd.CategoricalDtype):
            return {"categorical": self.value([array.codes, dtype.categories, bool(dtype.ordered)])}
        if isinstance(dtype, pd.DatetimeTZDtype):
            return {"zoned": self.value([array.tz_convert(None).to_numpy(), _zone(dtype.tz)])}
        if isinstance(dtype, pd.PeriodDtype):
            return {"period": self.value([values.astype("int64").to_numpy(), str(dtype)])}
        if isinstance(dtype, pd.IntervalDtype):
            return {"intervals": self.value([array.left, array.right, array.closed])}
        if isinstance(dtype, np.dtype) and not dtype.hasobject:
            return {"plain": self.value(values.to_numpy())}
        # Anything else goes cell by cell, as JSON in an array of bytes to keep the header short.
        cells = values.tolist()
        if not set(map(type, cells)) <= {str, int}:
            cells = [self.value(each) for each in cells]
        text = np.frombuffer(json.dumps(cells).encode(), dtype=np.uint8)
        return {"cells": self.value([text, str(dtype)])}


def is_savable(value: Any) -> bool:
    """Whether a value has a form in the format."""
    try:
        Writer("").value(value)
    except (UnsavableError, RecursionError):
        return False
    return True


class Reader:
    """The inverse of `Writer`."""

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        self.arrays = arrays

    def value(self, saved: Any) -> Any:
        """The value that `Writer.value` was given."""
        if isinstance(saved, list):
            raise ValueError("a list does not name its type")
        if not isinstance(saved, dict):
            return saved
        ((tag, body),) = saved.items()
        if tag in _AS_TEXT:
            return _AS_TEXT[tag][1](body)
        if tag in _COLLECTIONS:
            return _COLLECTIONS[tag](self.value(each) for each in body)
        readers: dict[str, Callable[[], Any]] = {
            "missing": lambda: pd.NA if body == "NA" else pd.NaT,
            "element": lambda: self.value(body)[0],
            "dict": lambda: {self.value(key): self.value(each) for key, each in body},
            "objects": lambda: np.fromiter(self.value(body[1]), object).reshape(body[0]),
            "array": lambda: np.array(self.arrays[body]),
            "sparse": lambda: checked_sparse("a matrix", *self.value(body)),
            "bytes": lambda: bytes.fromhex(body),
            "range": lambda: range(*body),
            "interval": lambda: pd.Interval(*self.value(body)),
            "series": lambda: self._series(*body),
            "multi_index": lambda: _multi_index(*self.value(body)),
            "range_index": lambda: _range_index(*self.value(body)),
            "index": lambda: self._index(*body),
        }
        return readers[tag]()

    def column(self, saved: dict[str, Any]) -> pd.Series:
        """The Series that `Writer.column` was given, with its rows numbered from zero."""
        ((tag, body),) = saved.items()
        parts = self.value(body)
        if tag == "categorical":
            return pd.Series(pd.Categorical.from_codes(*parts))
        if tag == "zoned":
            return pd.Series(parts[0]).dt.tz_localize("UTC").dt.tz_convert(parts[1])
        if tag == "period":
            with silenced(FutureWarning):  # business-day periods
                return pd.Series(pd.arrays.PeriodArray(parts[0], dtype=period_dtype(parts[1])))
        if tag == "intervals":
            return pd.Series(pd.arrays.IntervalArray.from_arrays(*parts))
        if tag == "plain":
            return pd.Series(parts)
        if tag != "cells" or not isinstance(parts[1], str):
            raise ValueError("a column does not name its type")
        cells = pd.Series(map(self.value, json.loads(parts[0].tobytes())), dtype=object)
        if parts[1] == "str" and not isinstance(pd.api.types.pandas_dtype("str"), pd.StringDtype):
            return cells  # before pandas 3, "str" would turn a missing value into "nan"
        # The writer's dtype may be unknown to this pandas, or need pyarrow. Objects then serve.
        with contextlib.suppress(TypeError, ValueError, ImportError, NotImplementedError):
            return cells.astype(parts[1])
        return cells

    def _series(self, column: Any, index: Any, name: Any) -> pd.Series:
        return self.column(column).set_axis(self.value(index)).rename(self.value(name))

    def _index(self, column: Any, name: Any, step: str | None) -> pd.Index:
        values = self.column(column)
        index = pd.Index(values, dtype=values.dtype, name=self.value(name), tupleize_cols=False)
        if step is not None:
            with contextlib.suppress(ValueError):
                return type(index)(index, freq=offset_name(step))
        return index


def _multi_index(levels: list[pd.Index], codes: list[Array], names: list[Any]) -> pd.MultiIndex:
    return pd.MultiIndex(levels, codes, names=names)


def _range_index(start: int, stop: int, step: int, name: Any) -> pd.RangeIndex:
    return pd.RangeIndex(start, stop, step, name=name)


def _zone(zone: dt.tzinfo) -> str:
    """A name that pandas reads back. A zone without one becomes UTC, at the same instants."""
    offset = zone.utcoffset(None)
    if offset is not None:
        return str(dt.timezone(offset))
    name = re.sub(r"^tzfile\('(.*zoneinfo/)?(.*)'\)$", r"\2", str(zone))
    try:
        pd.Timestamp(0, tz=name)
    except (KeyError, ValueError):
        return "UTC"
    return name
