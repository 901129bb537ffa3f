"""Rows that are too far out for floating point, pulled in without changing the solution.

A row beyond the fitted range goes to an extreme point, however far beyond it lies. So the problem
is solved with such rows nearer, and each is then checked where it really is.
"""

from __future__ import annotations

import math
from typing import SupportsInt

import numpy as np

from vqrmodels._errors import InputError, SolverError
from vqrmodels._numerics.chunks import chunks
from vqrmodels._transport.certificate import tie_tolerance
from vqrmodels._transport.pairs import Pairs
from vqrmodels._transport.problem import Problem
from vqrmodels._types import Array

LIMITS = (1e4, 1e7)
"""How far out rows may stay, in usual residuals: at first, and if the fit follows one of them."""
_NEAR = 30.0  # pulling in a far row leaves its outcomes below this size as they are


class FarRowError(InputError, SolverError):
    """The fit depends on the size of an outcome that dwarfs the others' digits.

    `row` counts the rows of positive weight. A caller that has labels raises `named`.
    """

    def __init__(self, row: SupportsInt, outcome: SupportsInt) -> None:
        self.row = int(row)
        self.outcome = int(outcome)

    def __str__(self) -> str:
        return str(self.named(f"Outcome {self.outcome} in row {self.row}"))

    def named(self, value: str) -> InputError:
        return InputError(
            f"{value} is so far out that floating point cannot fit the other rows beside it, and "
            "the fit depends on its size: it stands alone in its term, or such values fill the "
            "outermost cells. If it is a code for a missing value, make it NaN. Otherwise leave "
            "the row out, transform the outcome, or use a coarser grid."
        )


def pull_in(y: Array, points: Array, limit: float) -> Array:
    """Residuals within `limit` that prefer the same extreme points; `y` itself if all are within.

    On a product of axes each outcome picks its own extreme. Elsewhere the direction counts.
    """
    if max(y.max(initial=0.0), -y.min(initial=0.0)) <= limit:
        return y
    is_lattice = math.prod(len(np.unique(axis)) for axis in points.T) == len(points)
    if is_lattice:
        return np.clip(y, -limit, limit)
    size = np.abs(y)
    shrunk = size * (limit / np.maximum(size.max(axis=1, keepdims=True), limit))
    return np.sign(y) * np.maximum(shrunk, np.minimum(size, _NEAR))


def misplaced(problem: Problem, y: Array, theta: Array, used: Pairs, rows: Array) -> Array:
    """Those of `rows` whose `used` points are not all best at their true residuals, `y[rows]`.

    Scores are compared through differences of points, so a huge outcome drops out exactly between
    points that share its coordinate.
    """
    b, slopes = problem.space.expand(theta)
    part = problem.take(rows)
    tolerance = tie_tolerance(problem)[rows]
    residuals = y[rows] - part.offsets(slopes)
    wrong = np.zeros(len(rows), bool)
    for pairs in chunks(len(used.cells), 4 * problem.points.size):  # with temporary arrays
        row = used.rows[pairs]
        cell = used.cells[pairs]
        # What the row would gain at each point k, over its own: (u_k - u)'y - (b_k - b)'x.
        gains = np.einsum("ikj,ij->ik", problem.points - problem.points[cell, None], residuals[row])
        charges = part.x[row] @ b.T
        gains -= charges - np.take_along_axis(charges, cell[:, None], axis=1)
        wrong[row[~(gains.max(axis=1) <= tolerance[row])]] = True
    return rows[wrong]
