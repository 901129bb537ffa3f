"""Reduce the many dtypes that users bring to a few, and read numbers held as text."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from vqrmodels._data.text import is_blank, is_plain_number, number_like
from vqrmodels._errors import InputError
from vqrmodels._numerics.chunks import evenly_spaced
from vqrmodels._types import Array


def standard(values: pd.Series, name: str) -> tuple[pd.Series, str]:
    """The column in a standard dtype, and its kind.

    The kinds are number, integer, boolean, text, category, date and other. Text becomes a
    sorted categorical. Integers and booleans are nullable only while values are missing.
    """
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return values, "category"
    if isinstance(dtype, pd.SparseDtype):
        return standard(values.sparse.to_dense(), name)
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        return pd.Series(values.array.__arrow_array__().to_pandas().array), "category"
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind in "mM":
        dates = pd.Series(values.array.__arrow_array__().to_pandas(date_as_object=False).array)
        return standard(dates, name)
    if dtype.kind == "b":
        return values.astype("boolean" if values.hasnans else bool), "boolean"
    if dtype.kind in "iu":
        if dtype.kind == "u" and values.count() and values.max() > np.iinfo(np.int64).max:
            return _labels(values.astype(object), name), "text"
        return values.astype("Int64" if values.hasnans else np.int64), "integer"
    if dtype.kind == "f":
        return pd.Series(floats(values), copy=False), "number"
    if dtype.kind == "c":
        raise InputError(f"{name!r} holds complex numbers. Use their real part or modulus.")
    if dtype.kind == "M":
        return values, "date"
    if dtype.kind == "m" or isinstance(dtype, pd.PeriodDtype | pd.IntervalDtype):
        return values, "other"
    return _from_objects(values, name)


def _from_objects(values: pd.Series, name: str) -> tuple[pd.Series, str]:
    """`standard` for a column of text or of Python objects, whose kind its values decide."""
    if not isinstance(values.dtype, pd.StringDtype):
        values = values.astype(object)
        found = types.infer_dtype(values, skipna=True)
        if found.startswith(("mixed", "unknown")) and (coded := _stata_missing(values)).any():
            return _from_objects(values.mask(coded), name)
        if found == "boolean":
            return standard(values.where(values.notna(), None).astype("boolean"), name)
        if found == "integer" and values.dropna().abs().max() < 2**63:
            return standard(values.where(values.notna(), None).astype("Int64"), name)
        if found in ("floating", "mixed-integer-float", "integer-na", "decimal", "empty"):
            return values.where(values.notna(), np.nan).astype(float), "number"
    return _labels(values, name), "text"


def _stata_missing(values: pd.Series) -> Array:
    """Where ``read_stata(convert_missing=True)`` has left Stata's ``.`` and ``.a`` to ``.z``."""
    return np.array([type(each).__name__ == "StataMissingValue" for each in values], dtype=bool)


def without_blanks(values: pd.Series) -> pd.Series:
    """A categorical column in which empty text is missing."""
    categories = values.cat.categories
    if categories.dtype.kind not in "OU":
        return values
    kept = np.array([not is_blank(each) for each in categories.tolist()], dtype=bool)
    if kept.all():
        return values
    new_codes = np.where(kept, np.cumsum(kept) - 1, -1)
    new_codes = np.append(new_codes, -1)  # the old code -1 reads this last entry
    return categorical(new_codes[codes_of(values)], categories[kept].tolist(), values.cat.ordered)


def gaps(values: pd.Series) -> Array:
    """Where a column of labels, of any dtype, has a missing or blank one."""
    missing = values.isna().to_numpy()
    if values.dtype.kind not in "OU":
        return missing
    blank = np.array([is_blank(each) for each in values.tolist()], dtype=bool)
    if values.dtype == object:
        blank |= _stata_missing(values)
    return np.asarray(missing | blank)


def _labels(values: pd.Series, name: str) -> pd.Series:
    """A column as a categorical with sorted labels: by type and text, if they do not compare."""
    try:
        codes, uniques = pd.factorize(values)
    except (TypeError, NotImplementedError):
        raise InputError(
            f"{name!r} holds lists or other containers. Give it one value a row."
        ) from None
    labels = uniques.tolist()
    try:
        order = sorted(range(len(labels)), key=labels.__getitem__)
    except TypeError:
        order = sorted(range(len(labels)), key=lambda i: (type(labels[i]).__name__, str(labels[i])))
    new_codes = np.append(np.argsort(order), -1)  # the old code -1 reads the last entry
    return categorical(new_codes[codes], [labels[i] for i in order])


def categorical(codes: Array, labels: list[Any], ordered: bool = False) -> pd.Series:
    """A categorical column from positions in `labels`; -1 is missing."""
    categories = pd.Index(labels, dtype=object, tupleize_cols=False)
    return pd.Series(pd.Categorical.from_codes(codes, categories, ordered=ordered))


def as_categorical(values: pd.Series) -> pd.Series:
    """A standard column of any kind as a categorical."""
    return values if isinstance(values.dtype, pd.CategoricalDtype) else values.astype("category")


def used_labels(values: pd.Series) -> list[Any]:
    """The labels that occur in a categorical column, in its order."""
    counts = np.bincount(codes_of(values) + 1, minlength=len(values.cat.categories) + 1)
    return values.cat.categories[counts[1:] > 0].tolist()


def codes_of(values: pd.Series) -> Array:
    """The positions of a categorical column's values among its categories; -1 is missing."""
    return values.array.codes.astype(np.intp)


def floats(values: pd.Series) -> Array:
    """A numeric or boolean column as float64, with NaN where missing."""
    if isinstance(values.dtype, np.dtype):
        return values.to_numpy(dtype=float)
    return values.to_numpy(dtype=float, na_value=np.nan)


def settle(values: pd.Series) -> pd.Series:
    """Replace a nullable dtype by a NumPy one: float if values are still missing."""
    if not isinstance(values.dtype, pd.Int64Dtype | pd.BooleanDtype):
        return values
    return pd.Series(floats(values)) if values.hasnans else values.astype(values.dtype.numpy_dtype)


def read_numbers(text: pd.Series) -> pd.Series | None:
    """A text column as numbers if every value is plainly a number or blank, else None."""
    used = text.cat.remove_unused_categories()
    labels = used.cat.categories.tolist()
    if not all(map(is_plain_number, labels)):
        return None
    numbers = [float(each.strip() or "nan") if isinstance(each, str) else each for each in labels]
    by_code = np.array([*numbers, np.nan], dtype=float)  # the code -1 reads the last entry
    return pd.Series(by_code[codes_of(used)])


def refuse_formatted_numbers(text: pd.Series, name: str) -> None:
    """Refuse a text column that is mostly numbers, since it would give a dummy per value."""
    if len(text.cat.categories) > 10_000:  # matching patterns is slow, and a sample is enough
        text = text.iloc[evenly_spaced(len(text), 10_000)]
    labels = used_labels(text)
    numeric = number_like(labels)
    most_labels = 2 * len(numeric) > len(labels)
    if most_labels or 2 * text.isin(numeric).sum() > text.count():
        raise InputError(
            f"{name!r} looks like numbers held as text, but {first_non_number(text)!r} cannot be "
            f"read as one without guessing. Convert the column (see pandas.to_numeric), or write "
            f"C({spell(name)}) if its values are categories."
        )


def require_numbers(values: pd.Series, name: str, role: str = "The column") -> pd.Series:
    """Any column as float64, or an error that shows a value which is not a number."""
    values, kind = standard(values, name)
    if kind in ("number", "integer", "boolean"):
        return pd.Series(floats(values), copy=False)
    if not values.count():
        return pd.Series(np.full(len(values), np.nan))
    numbers = read_numbers(values) if kind == "text" else None
    if numbers is not None:
        return numbers
    held = "is categorical, with" if kind == "category" else "holds"
    raise InputError(
        f"{role} {name!r} must be numeric, but it {held} values such as "
        f"{first_non_number(values)!r}. Convert it to numbers (see pandas.to_numeric, or "
        f"pandas.get_dummies for categories)."
    )


def first_non_number(values: pd.Series) -> Any:
    """A value to show in an error: one that is not plainly a number, if there is any."""
    labels = values.dropna().unique().tolist()
    return next((each for each in labels if not is_plain_number(each)), labels[0])


def spell(name: str) -> str:
    """A column's name as it is written in a formula."""
    return name if name.isidentifier() else f"Q({name!r})"
