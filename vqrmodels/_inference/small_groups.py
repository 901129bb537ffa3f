"""What the Hessian's kernel gets wrong where a fixed effect rests on few rows, and the correction.

A row on the boundary between two cells pulls its group's effect along, which takes the share h of
the row's curvature away, h being its leverage. Let L be the row's rates of crossing between points,
and U the points. Eliminating the effect from the Hessian takes away only ``h L U (U'L U)^-1 U'L``:
the part that a shift can move. That is all of ``h L`` for a row on one boundary, but not for a row
that the kernel has spread over many. With four rows a group, the Hessian would be a fifth too
large for changes of spread. So each row's rates are replaced by

    (1 - h) L + h L U (U'L U)^-1 U'L,

from which the elimination takes the right amount.
"""

from __future__ import annotations

import operator
from functools import reduce

import numpy as np
from scipy import sparse

from vqrmodels._inference.meat import gram_with_effects
from vqrmodels._transport.pairs import Pairs
from vqrmodels._transport.problem import Problem
from vqrmodels._types import Array


def shiftable_part(
    problem: Problem, rates: Pairs, owners: Array, leverage: Array
) -> sparse.csr_array:
    """The Hessian of the second term above, summed over the rows.

    `rates` has a run of pairs for each kernel point, as `BlockHessian.add` takes them, and `owners`
    names each run's row.
    """
    points = problem.points
    means = rates.sum_by_row(rates.values, points) / rates.per_row(rates.values)[:, None]
    deviations = rates.values[:, None] * (points[rates.cells] - means[rates.rows])

    # L U, with a line for each row and each point that any of its kernel points is near.
    rows, row_of_run = np.unique(owners, return_inverse=True)
    keys = row_of_run.astype(np.int64)[rates.rows] * problem.m + rates.cells
    keys, key_of_pair = np.unique(keys, return_inverse=True)
    starts = np.searchsorted(keys // problem.m, np.arange(len(rows) + 1))
    pairs = Pairs(starts, (keys % problem.m).astype(np.int32), np.zeros(len(keys)))
    shifted = [np.bincount(key_of_pair, column) for column in deviations.T]

    # A root of h (U'L U)^-1, without the directions in which the row crosses no boundary.
    curvature = np.stack([pairs.sum_by_row(column, points) for column in shifted], axis=1)
    values, vectors = np.linalg.eigh(curvature)
    crossed = values > 1e-6 * np.abs(values[:, -1:])
    scales = np.divide(leverage[rows, None], values, out=np.zeros(values.shape), where=crossed)
    roots = vectors * np.sqrt(scales)[:, None]

    amounts = np.einsum("jp,pjk->kp", shifted, roots[pairs.rows], order="C")
    part = problem.take(rows)
    totals = (part.totals_by_row(pairs, column) for column in amounts)
    return reduce(operator.add, (gram_with_effects(each, part.space.dense_size) for each in totals))
