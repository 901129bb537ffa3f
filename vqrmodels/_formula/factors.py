"""A formula's factors: numbers in one or more columns, or the levels of a category."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vqrmodels._data import dtypes
from vqrmodels._data.variables import Columns, level_codes
from vqrmodels._errors import InputError, warn
from vqrmodels._formula.expression import Expression, Values
from vqrmodels._types import Array


@dataclass(frozen=True)
class Factor:
    """An expression with its `levels` if it is categorical, and else its `width` in columns."""

    expression: Expression
    levels: list[Any] | None
    width: int

    def evaluate(self, columns: Columns, new_levels: bool = False) -> Array:
        """Floats (n, width), or positions in `levels` (n,) with -1 for missing.

        With `new_levels`, a level that was not fitted is `UNSEEN`, and no error.
        """
        return self.encode(self.expression.evaluate(columns), new_levels)

    def encode(self, values: Values, new_levels: bool = False) -> Array:
        """Bring the expression's values to the form of `evaluate`."""
        code = self.expression.code
        if self.levels is not None:
            labels = values if isinstance(values, pd.Series) else pd.Series(values[:, 0])
            return level_codes(dtypes.as_categorical(labels), self.levels, code, new_levels)
        if isinstance(values, pd.Series):
            values = dtypes.require_numbers(values.astype(object), code).to_numpy()[:, None]
        if values.shape[1] != self.width:
            raise InputError(f"{code} gave {self.width} columns in the fit, now {values.shape[1]}.")
        return values


def learn_factor(expression: Expression, values: Values, options: dict[str, Any]) -> Factor:
    """Fix a factor's width, or its levels: those that occur, in the declared order."""
    if not isinstance(values, pd.Series):
        return Factor(expression, None, values.shape[1])
    levels = dtypes.used_labels(values)
    if options.get("levels") is not None:
        declared = pd.Series(options["levels"], dtype=object).tolist()
        if len(set(declared)) < len(declared):
            raise InputError(f"The levels of {expression.code} repeat. List each once.")
        level_codes(values, declared, expression.code)  # raises for a value that is not declared
        used = set(levels)
        levels = [level for level in declared if level in used]
    contrast: Any = options.get("contrast")
    contrast = getattr(contrast, "matrix", contrast)  # a patsy ContrastMatrix wraps an array
    if pd.api.types.is_list_like(contrast) and len(contrast) != len(levels):
        raise InputError(
            f"The contrast of {expression.code} has {len(contrast)} rows, but {len(levels)} "
            f"levels occur in the rows used. Give it one row for each."
        )
    if len(levels) == 1:
        warn(f"{expression.code} has the single level {levels[0]!r}, so it explains nothing.")
    return Factor(expression, levels, 1)


def gaps_in(values: Values) -> Array:
    """The rows in which an evaluated or encoded factor is missing."""
    if isinstance(values, pd.Series):
        return values.isna().to_numpy()
    if values.ndim == 1:
        return values < 0
    gaps = np.isnan(values)
    if not gaps.any():  # the usual case, in which the slower reduction along rows is needless
        return gaps[:, 0]
    return np.asarray(gaps.any(axis=1))
