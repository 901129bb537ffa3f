"""Raw variables: their kinds as fitted, and their values for a set of rows."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from vqrmodels._data import dtypes
from vqrmodels._errors import InputError, unknown
from vqrmodels._types import Array

UNSEEN = -2
"""The code of a level that was not fitted; that of a missing value is -1."""


@dataclass(frozen=True)
class Variable:
    """A raw column as it was fitted. `categories` is set for the kind "category" only.

    Empty text is missing, unless the variable `keeps_blanks` as a label.
    """

    name: str
    kind: str
    categories: list[Any] | None = None
    ordered: bool = False
    keeps_blanks: bool = False

    @classmethod
    def learn(cls, name: str, raw: pd.Series, uses: set[str]) -> tuple[Variable, pd.Series]:
        """Decide a column's kind from its values and from how the formula uses it."""
        values, kind = dtypes.standard(raw, name)
        blanks = "blank" in uses
        if kind in ("text", "category") and not blanks:
            values = dtypes.without_blanks(values)
        if kind == "text" and ("number" in uses or "label" not in uses):
            numbers = dtypes.read_numbers(values)
            if numbers is not None:
                return cls(name, "number"), numbers
            if "number" in uses:
                dtypes.refuse_formatted_numbers(values, name)
        if kind == "category":
            categories = values.cat.categories.tolist()
            return cls(name, kind, categories, bool(values.cat.ordered), blanks), values
        return cls(name, kind, keeps_blanks=blanks), values

    def conform(self, raw: pd.Series, new_levels: bool = False) -> pd.Series:
        """New values of this variable, in the dtype that the fit saw.

        With `new_levels`, labels that it did not see follow its categories.
        """
        if self.kind in ("number", "integer", "boolean"):
            return self._numbers(raw)
        values, kind = dtypes.standard(raw, self.name)
        if kind in ("text", "category") and not self.keeps_blanks:
            values = dtypes.without_blanks(values)
        if self.categories is not None:
            values = dtypes.as_categorical(values)
            labels = self.categories
            if new_levels:
                labels = list(dict.fromkeys(labels + dtypes.used_labels(values)))
            return dtypes.categorical(level_codes(values, labels, self.name), labels, self.ordered)
        if self.kind == "text":
            return dtypes.as_categorical(values)
        if self.kind == "date" and kind != "date":
            try:
                return pd.to_datetime(values.astype(object))
            except (TypeError, ValueError):
                raise InputError(f"{self.name!r} must hold dates, as it did in the fit.") from None
        return values.astype(object) if kind in ("text", "category") else values

    def _numbers(self, raw: pd.Series) -> pd.Series:
        """`conform` for a variable that was fitted as numbers, integers or booleans."""
        if isinstance(raw.dtype, pd.CategoricalDtype):
            raw = raw.astype(object)
        values, kind = dtypes.standard(raw, self.name)
        if kind == self.kind:
            return values
        if self.kind == "boolean":
            strays = values[values.notna() & ~values.isin([0, 1])]
            if len(strays):
                raise InputError(
                    unknown(f"level of {self.name}:", strays.tolist()[0], [False, True])
                )
        if kind == "text":
            values = values.astype(object)  # as a categorical, it would be refused unread
        numbers = dtypes.require_numbers(values, self.name)
        if self.kind == "boolean":
            return numbers.astype("boolean")
        known = numbers.dropna()
        if self.kind == "integer" and ((known % 1 == 0) & (known.abs() < 2**53)).all():
            return numbers.astype("Int64")
        return numbers


@dataclass(frozen=True)
class Columns:
    """The values of some variables over `size` rows, numbered from zero."""

    variables: dict[str, Variable]
    values: dict[str, pd.Series]
    size: int

    def take(self, rows: Array | None) -> Columns:
        """The rows at these positions (None for all), in NumPy dtypes."""
        if rows is None:
            return replace(self, values={k: dtypes.settle(v) for k, v in self.values.items()})
        values = {name: dtypes.settle(take(each, rows)) for name, each in self.values.items()}
        return Columns(self.variables, values, len(rows))

    def missing(self, names: Iterable[str]) -> dict[str, Array]:
        """For each name, which rows have no value."""
        return {name: self.values[name].isna().to_numpy() for name in names}

    def with_values(self, name: str, values: pd.Series) -> Columns:
        """The same rows with one variable replaced."""
        return replace(self, values=self.values | {name: values})

    def for_code(self, name: str, integers: bool) -> pd.Series:
        """A copy of a column, as a formula's code expects to see it."""
        values = self.values[name]
        kind = self.variables[name].kind
        if kind == "text":
            return values.astype(object)
        return values.astype(float) if kind == "integer" and not integers else values.copy()


def take(values: pd.Series, rows: Array) -> pd.Series:
    """The values at these positions, numbered from zero."""
    return pd.Series(values.array.take(rows), dtype=values.dtype, copy=False)


def any_of(masks: Iterable[Array], size: int) -> Array:
    """The rows that any of the masks marks."""
    marked = np.zeros(size, dtype=bool)
    for mask in masks:
        marked |= mask
    return marked


def level_codes(values: pd.Series, levels: list[Any], name: str, new_levels: bool = False) -> Array:
    """The position in `levels` of each value of a categorical column; -1 is missing.

    With `new_levels`, another value is `UNSEEN`, unless it is a level in the wrong type.
    """
    places = {level: place for place, level in enumerate(levels)}
    labels = values.cat.categories.tolist()
    given = dtypes.codes_of(values)
    new_codes = [places.get(label, UNSEEN) for label in labels]
    codes = np.array([*new_codes, -1])[given]  # the old code -1 reads the last entry
    if (codes == UNSEEN).any():
        label = labels[given[codes.argmin()]]
        like = [level for level in levels if str(level) == str(label)]
        if like:
            advice = f"The fitted level is {like[0]!r}, of type {type(like[0]).__name__}."
        elif new_levels:
            return codes
        else:
            advice = unknown("level", label, levels)
        raise InputError(f"{name} has the value {label!r}, which is not among its levels. {advice}")
    return codes


def refuse_infinite(values: Array, name: str, index: pd.Index, rows: Array | None = None) -> None:
    """Refuse infinite values. `rows` are their positions in `index`, if not all."""
    if values.dtype.kind == "f" and np.isinf(values).any():
        bad = np.flatnonzero(np.isinf(values).reshape(len(values), -1).any(axis=1))
        position = bad[:1] if rows is None else rows[bad[:1]]
        first = index[position].tolist()[0]
        raise InputError(
            f"{name} is infinite in {len(bad)} of the rows, first at {first!r}. Drop those rows, "
            f"set the values to NaN, or change the transform that makes them."
        )
