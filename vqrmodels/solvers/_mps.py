"""A program in the file format that command-line solvers read."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from vqrmodels.solvers._deadline import Deadline

if TYPE_CHECKING:
    from vqrmodels.solvers._matrix_form import MatrixForm


def write(path: Path, form: MatrixForm, deadline: Deadline) -> None:
    """Write free MPS with every digit, naming rows r0, r1, ... and columns z0, z1, ..."""
    with path.open("w", encoding="ascii") as file:
        file.writelines(_lines(form, deadline))


def _lines(form: MatrixForm, deadline: Deadline) -> Iterator[str]:
    lower = form.row_lower
    upper = form.row_upper
    has_lower = np.isfinite(lower)
    has_upper = np.isfinite(upper)
    # A row is an equality (E), at most (L) or at least (G) its right-hand side, or free (N). One
    # with two different bounds is written as L, and RANGES gives the distance to its lower bound.
    kinds = np.select([lower == upper, has_upper, has_lower], ["E", "L", "G"], "N")
    yield "NAME vqr FREE\nROWS\n N cost\n"
    yield from (f" {kind} r{row}\n" for row, kind in enumerate(kinds.tolist()))
    yield "COLUMNS\n"
    yield from _columns(form, deadline)
    yield "RHS\n"
    sides = np.select([has_upper, has_lower], [upper, lower], 0.0).tolist()
    yield from (f" rhs r{row} {side!r}\n" for row, side in enumerate(sides) if side)
    yield "RANGES\n"
    for row in np.flatnonzero(has_lower & has_upper & (lower < upper)).tolist():
        yield f" range r{row} {float(upper[row] - lower[row])!r}\n"
    yield "BOUNDS\n"
    yield from _bounds(form)
    yield "ENDATA\n"


def _columns(form: MatrixForm, deadline: Deadline) -> Iterator[str]:
    """Each column's cost and its entries in the matrix."""
    matrix = form.matrix.tocsc()
    rows = matrix.indices.tolist()
    entries = matrix.data.tolist()
    cost = form.cost.tolist()
    for column, (begin, end) in enumerate(pairwise(matrix.indptr.tolist())):
        deadline.check()
        yield f" z{column} cost {cost[column]!r}\n"
        for at in range(begin, end):
            yield f" z{column} r{rows[at]} {entries[at]!r}\n"


def _bounds(form: MatrixForm) -> Iterator[str]:
    """The columns' bounds, where they are not the format's default of zero to infinity."""
    bounds = zip(form.lower.tolist(), form.upper.tolist(), strict=True)
    for column, (low, high) in enumerate(bounds):
        if low == high:
            yield f" FX bound z{column} {low!r}\n"
            continue
        if math.isinf(low):
            yield f" {'FR' if math.isinf(high) else 'MI'} bound z{column}\n"
        elif low:
            yield f" LO bound z{column} {low!r}\n"
        if math.isfinite(high):
            yield f" UP bound z{column} {high!r}\n"
