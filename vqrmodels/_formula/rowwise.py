"""Detect code whose value in one row depends on other rows, and so cannot score new data."""

from __future__ import annotations

import copy
from collections.abc import Callable

import numpy as np
import pandas as pd

from vqrmodels._data import dtypes
from vqrmodels._data.variables import Columns
from vqrmodels._errors import InputError, silenced
from vqrmodels._formula.expression import Expression, Values
from vqrmodels._formula.factors import gaps_in
from vqrmodels._numerics.chunks import evenly_spaced
from vqrmodels._types import Array

_SPREAD_ROWS = 7  # how many rows, from all over the data, are evaluated together
_HOLE_EVERY = 7  # one row in so many has its value removed, to see how the code fills it
_ROWS_TRIED = 5  # about how many filled rows of each column are evaluated alone


def check_rowwise(expression: Expression, columns: Columns, values: Values) -> None:
    """Evaluate a few rows on their own, and refuse the code if their values change."""
    known = np.flatnonzero(~gaps_in(values))
    if not expression.may_mix_rows or not len(known):
        return
    # The extremes, each alone, expose ranks and rescaling. Rows in reverse expose lags and sums.
    numbers = dtypes.codes_of(values) if isinstance(values, pd.Series) else values[:, 0]
    lowest = known[[numbers[known].argmin()]]
    highest = known[[numbers[known].argmax()]]
    backwards = np.linspace(len(known) - 1, 0, min(len(known), _SPREAD_ROWS)).astype(int)
    for rows in (lowest, highest, known[backwards]):
        try:
            same = _same(expression.evaluate(columns.take(rows)), values, rows)
        except InputError:
            same = False
        if not same:
            raise InputError(
                f"{_dependence(expression)} Use center() or standardize(), which remember the "
                f"fitted mean and scale, or compute it as a column of the data first."
            )


def check_filling(expression: Expression, columns: Columns) -> None:
    """Refuse code that fills a missing value from other rows, as ``x.ffill()`` does.

    `columns` still has its incomplete rows. The columns that the code is allowed to fill get some
    more gaps, since new data may have them even if these rows do not.
    """
    if not expression.may_mix_rows:
        return
    for place, name in enumerate(sorted(expression.filled)):
        if columns.variables[name].kind != "boolean":
            holes = np.arange(columns.size) % _HOLE_EVERY == place  # other rows for each column
            columns = columns.with_values(name, columns.values[name].mask(holes))
    gaps = columns.missing(expression.uses).values()
    if not any(each.any() for each in gaps):
        return
    trial = copy.copy(expression)  # it learns a state of its own
    values = attempt(trial.learn, columns)
    if values is None:
        return
    tried: list[int] = []
    for missing in gaps:
        filled = np.flatnonzero(missing & ~gaps_in(values))
        tried.extend(filled[evenly_spaced(len(filled), _ROWS_TRIED)])
    for row in tried:
        alone = attempt(trial.evaluate, columns.take(np.array([row])))
        if alone is not None and not _same(alone, values, np.array([row])):
            raise InputError(
                f"{_dependence(expression)} Fill the missing values in a column of the data "
                f"first, or fill them with one number, as x.fillna(x.mean()) does."
            )


def attempt(evaluate: Callable[[Columns], Values], columns: Columns) -> Values | None:
    """Evaluate code on rows that it need not cope with: quietly, and with None for a failure."""
    with silenced():
        try:
            return evaluate(columns)
        except InputError:
            return None


def _dependence(expression: Expression) -> str:
    return (
        f"The value of {expression.code} in one row depends on the other rows, so it would be "
        f"wrong for new data."
    )


def _same(again: Values, values: Values, rows: Array) -> bool:
    """Whether evaluating some `rows` again gave the values that they had among all the rows."""
    if isinstance(values, pd.Series):
        return isinstance(again, pd.Series) and again.tolist() == values.iloc[rows].tolist()
    if isinstance(again, pd.Series) or again.shape != values[rows].shape:
        return False
    rounding = 1e-12 * np.abs(values[np.isfinite(values)]).max(initial=0)
    return np.allclose(again, values[rows], rtol=1e-9, atol=rounding)
