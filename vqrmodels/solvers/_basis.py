"""The simplex basis that the variables' initial values suggest."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from vqrmodels._types import Array

if TYPE_CHECKING:
    from vqrmodels.solvers._matrix_form import MatrixForm

LOWER, BASIC, UPPER = range(3)
_TIGHT = 1e-9


@dataclass(frozen=True)
class Basis:
    """`LOWER`, `BASIC` or `UPPER` for each column and each row."""

    columns: Array
    rows: Array


def suggested(form: MatrixForm) -> Basis | None:
    """Whatever the start leaves strictly inside its bounds is basic, be that too few or many."""
    if form.start is None or not form.matrix.nnz:
        return None
    margin = _TIGHT * (abs(form.matrix) @ np.abs(form.start))
    rows = _codes(form.matrix @ form.start, form.row_lower + margin, form.row_upper - margin)
    return Basis(_codes(form.start, form.lower, form.upper), rows)


def completed(form: MatrixForm) -> Basis | None:
    """The suggested basis made square and nonsingular, by HiGHS' rank-revealing factorisation."""
    import highspy

    if (basis := suggested(form)) is None:
        return None
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    if not pass_to_highs(highs, form, basis):
        return None
    repaired = highs.getBasis()
    columns, rows = (
        np.array([{"kBasic": BASIC, "kUpper": UPPER}.get(each.name, LOWER) for each in statuses])
        for statuses in (repaired.col_status, repaired.row_status)
    )
    is_square = np.count_nonzero(columns == BASIC) == np.count_nonzero(rows != BASIC)
    return Basis(columns, rows) if repaired.valid and is_square else None


def pass_to_highs(highs: Any, form: MatrixForm, basis: Basis | None) -> bool:
    """Give a `highspy.Highs` the program and any basis; return whether it took the program."""
    import highspy

    matrix = form.matrix
    rows, columns = matrix.shape
    entries = (matrix.nnz, matrix.indptr, matrix.indices, matrix.data)
    results = (
        highs.addVars(columns, form.lower, form.upper),
        highs.changeColsCost(columns, np.arange(columns, dtype=np.int32), form.cost),
        highs.addRows(rows, form.row_lower, form.row_upper, *entries),
    )
    if highspy.HighsStatus.kError in results:
        return False
    if basis is not None:
        kinds = highspy.HighsBasisStatus
        statuses = {LOWER: kinds.kLower, BASIC: kinds.kBasic, UPPER: kinds.kUpper}
        start = highspy.HighsBasis()
        start.col_status = [statuses[code] for code in basis.columns.tolist()]
        start.row_status = [statuses[code] for code in basis.rows.tolist()]
        # Repairing an alien basis costs a factorisation of its own.
        start.alien = bool(np.sum(basis.columns == BASIC) != np.sum(basis.rows != BASIC))
        highs.setBasis(start)
    return True


def _codes(values: Array, lower: Array, upper: Array) -> Array:
    return np.select([values >= upper, values <= lower], [UPPER, LOWER], BASIC)
