"""Build the design and the sample from arrays or frames."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import pandas as pd

from vqrmodels._data import dtypes
from vqrmodels._data.matrices import check_aligned, table_to_fit
from vqrmodels._data.table import InputTable
from vqrmodels._design.build import Description, build
from vqrmodels._design.design import Design
from vqrmodels._design.sample import FittedRows
from vqrmodels._errors import InputError
from vqrmodels._types import Array


def from_arrays(
    endog: Any,
    exog: Any = None,
    *,
    shift: Any = None,
    subset: Any = None,
    weights: Any = None,
    missing: str = "drop",
) -> tuple[Design, FittedRows]:
    """Read outcomes and a ready design matrix. `exog=None` is an intercept.

    `shift` holds more columns, of which those with categories or text are fixed effects.
    """
    outcomes = table_to_fit(endog, "endog", _outcome_names)
    if exog is None:
        exog = np.ones(len(outcomes))
    regressors = table_to_fit(exog, "exog", _column_names)
    if not outcomes.names:
        raise InputError("endog has no columns. Give at least one outcome.")
    sides = {"endog": outcomes, "exog": regressors}
    if shift is not None:
        if isinstance(shift, pd.Categorical):
            shift = {"shift1": shift}
        sides["shift"] = table_to_fit(shift, "shift", _shift_names)
    for (first, one), (second, other) in itertools.combinations(sides.items(), 2):
        check_aligned(one, other, (first, second))
        for name in one.names:
            if name in other.names:
                raise InputError(
                    f"{name!r} names a column of both {first} and {second}. Rename or drop one."
                )
    columns = {name: side.column(name).array for side in sides.values() for name in side.names}
    labelled = [side.index for side in sides.values() if side.labelled]
    index = labelled[0] if labelled else regressors.index
    table = InputTable(columns, index, bool(labelled))
    shifts = sides["shift"].names if shift is not None else []
    numeric = dict.fromkeys(regressors.names, "The exog column")
    for name in shifts:
        _, kind = dtypes.standard(table.column(name), name)
        if kind not in ("text", "category"):
            numeric[name] = "The shift column"
    description = Description(
        formula=None,
        shift=" + ".join(shifts) or None,
        outcomes=[quoted(name) for name in outcomes.names],
        terms=[(name,) for name in regressors.names],
        shifts=[(name,) for name in shifts],
        codes={name: quoted(name) for name in regressors.names + shifts},
        numeric=numeric,
    )
    return build(description, table, {}, subset, weights, missing)


def quoted(name: str) -> str:
    """The code that reads a column of an array model."""
    return f"Q({name!r})"


def _shift_names(matrix: Array) -> list[str]:
    return [f"shift{j + 1}" for j in range(matrix.shape[1])]


def _outcome_names(matrix: Array) -> list[str]:
    return ["y"] if matrix.shape[1] == 1 else [f"y{j + 1}" for j in range(matrix.shape[1])]


def _column_names(matrix: Array) -> list[str]:
    """x1, x2 and so on, with the first constant column called "const", as in statsmodels."""
    names = [f"x{j + 1}" for j in range(matrix.shape[1])]
    for j, column in enumerate(matrix.T):
        known = column[pd.notna(column)]
        if len(known) and known[0] != 0 and (known == known[0]).all():
            return [*names[:j], "const", *names[j:-1]]
    return names
