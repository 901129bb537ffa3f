"""What the names in a formula stand for: columns, or values of the caller's."""

from __future__ import annotations

import builtins
import copy
import inspect
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from vqrmodels._data.table import InputTable, is_scalar
from vqrmodels._errors import InputError, unknown
from vqrmodels._storage.codec import is_savable

PROVIDED = {"np": np} | {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
"""The names that every formula knows."""


def caller_namespace(depth: int) -> Mapping[str, Any]:
    """The locals and globals of a caller: 0 is the function that calls this one, 1 its caller."""
    frame = inspect.currentframe()
    for _ in range(depth + 1):
        frame = frame.f_back if frame is not None else None
    return {} if frame is None else {**frame.f_globals, **frame.f_locals}


@dataclass
class Scope:
    """Names bound to a column (or a list of them, for a matrix), and names bound to values."""

    columns: dict[str, str | list[str]] = field(default_factory=dict)
    values: dict[str, Any] = field(default_factory=dict)

    def column(self, name: str, option: bool = False) -> str | list[str] | None:
        """The column that a name stands for, if any. `option` marks a keyword argument."""
        return self.columns.get(name)

    def value(self, name: str, called: bool = False) -> Any:
        """The value that a name stands for."""
        for source in (self.values, PROVIDED, vars(builtins)):
            if name in source and (callable(source[name]) or not called):
                return source[name]
        raise InputError(self.unknown(name, called))

    def unknown(self, name: str, called: bool = False) -> str:
        """The message for a name that stands for nothing."""
        return unknown("name", name, self.columns)


class CallerScope(Scope):
    """A scope that binds each name on first use: to the data, else to the caller's variable."""

    def __init__(self, table: InputTable, namespace: Mapping[str, Any]) -> None:
        super().__init__()
        self.table = table
        self.namespace = namespace
        # Python normalises identifiers, so a name may reach us spelt unlike its column.
        self.spelling = {unicodedata.normalize("NFKC", name): name for name in table.names}

    def column(self, name: str, option: bool = False) -> str | list[str] | None:
        """Bind a name to a column, or to a caller's variable that has one value a row."""
        column = name if name in self.table else self.spelling.get(name, name)
        if column not in self.table:
            if option or not self._is_per_row(self.namespace.get(name), name):
                return None
            self.table.added[name] = self.namespace[name]
        width = self.table.width(column)
        if width is None:
            self.columns[name] = column
        else:
            self.columns[name] = [f"{column}[{j}]" for j in range(width)]
        return self.columns[name]

    def value(self, name: str, called: bool = False) -> Any:
        """Bind a name to a snapshot of the caller's variable."""
        if name in self.namespace and name not in self.values:
            value = self.namespace[name]
            if callable(value) or not called:
                self.values[name] = copy.deepcopy(value) if is_savable(value) else value
        return super().value(name, called)

    def unknown(self, name: str, called: bool = False) -> str:
        """Suggest the near function or column, and Q() for columns that need it."""
        if called:
            return (
                unknown("function", name, PROVIDED)
                + " Or use one of your own, or NumPy's, as in np.log(x). Join outcomes with +."
            )
        odd = [
            each for each in self.table.names if each.startswith(name) and not each.isidentifier()
        ]
        hint = f" Write Q({odd[0]!r}) for a name that Python cannot read." if odd else ""
        if name in self.table.index.names:
            hint = " It is a level of the index: call reset_index() first."
        return unknown("column", name, self.table.names) + hint

    def _is_per_row(self, value: Any, name: str) -> bool:
        """Whether a caller's variable has a value for each row of the data, by length or label."""
        if is_scalar(value) or isinstance(value, Mapping | set) or not hasattr(value, "__len__"):
            return False
        if hasattr(type(value), "columns") and len(value) == len(self.table):
            raise InputError(
                f"The formula uses the whole frame {name!r}, so it could not be applied to new "
                f"rows. Pass the frame as the data, and write its columns by name."
            )
        if isinstance(value, pd.Series) and len(value) > len(self.table) and self.table.labelled:
            return bool(self.table.index.isin(value.index).all())
        return len(value) == len(self.table)
