"""The simplex basis that the variables' initial values suggest, for a warm start.

In the simplex method a column or a row is either basic, or nonbasic at its lower or upper bound.
A true basis has as many basic columns as nonbasic rows, so that their submatrix is square.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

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
    """The basis in which whatever the start leaves strictly inside its bounds is basic.

    It need not be square. It is None if the variables have no initial values.
    """
    if form.start is None or not form.matrix.nnz:
        return None
    activities = form.matrix @ form.start
    margin = _TIGHT * (abs(form.matrix) @ np.abs(form.start))  # for the rounding of those sums
    rows = _codes(activities, form.row_lower + margin, form.row_upper - margin)
    columns = _codes(form.start, form.lower, form.upper)
    return Basis(columns, rows)


def is_square(basis: Basis) -> bool:
    """Whether there are as many basic columns as rows at a bound, as in any true basis."""
    return _shortfall(basis) == 0


def squared(form: MatrixForm, basis: Basis) -> tuple[MatrixForm, Basis]:
    """The same program with empty rows or columns at its end, which make `basis` square.

    HiGHS then finds it singular, and mends it in the factorisation that it needs anyway. Given
    one that is not square, it factorises once more, and holds Python's lock for as long.
    """
    shortfall = _shortfall(basis)
    new_columns = np.zeros(max(shortfall, 0))
    new_rows = np.zeros(max(-shortfall, 0))
    matrix = form.matrix.copy() if shortfall else form.matrix
    matrix.resize(len(basis.rows) + len(new_rows), len(basis.columns) + len(new_columns))
    padded_form = replace(
        form,
        matrix=matrix,
        cost=np.r_[form.cost, new_columns],
        lower=np.r_[form.lower, new_columns],
        upper=np.r_[form.upper, new_columns],
        row_lower=np.r_[form.row_lower, new_rows],
        row_upper=np.r_[form.row_upper, new_rows],
    )
    padded_basis = Basis(
        columns=np.r_[basis.columns, np.full(len(new_columns), BASIC)],
        rows=np.r_[basis.rows, np.full(len(new_rows), LOWER)],
    )
    return padded_form, padded_basis


def _shortfall(basis: Basis) -> int:
    """How many more basic columns a square basis would have. It is negative for a surplus."""
    return int(np.count_nonzero(basis.rows != BASIC) - np.count_nonzero(basis.columns == BASIC))


def _codes(values: Array, lower: Array, upper: Array) -> Array:
    return np.select([values >= upper, values <= lower], [UPPER, LOWER], BASIC)
