"""Identical rows, solved as one heavy row: discrete data would swamp the program in ties."""

from __future__ import annotations

import numpy as np

from vqrmodels._transport.pairs import Pairs
from vqrmodels._transport.problem import Problem
from vqrmodels._types import Array


class Duplicates:
    """`problem` has each distinct row once; `unmerge` gives its plan back to the original rows."""

    def __init__(self, problem: Problem, merge: bool) -> None:
        self.problem = problem
        self._original = problem
        self._group: Array | None = None
        """The merged row of each original one, if any were merged."""
        if not merge or _all_distinct(problem.y[:, 0]):
            return
        # Equal rows have equal random projections, so sorting by one brings them together.
        columns = [*problem.y.T, *problem.x.T, *problem.shifts.T, *problem.groups.T]
        direction = np.random.default_rng(0).standard_normal(len(columns))
        projection = sum(each * column for each, column in zip(direction, columns, strict=True))
        if _all_distinct(np.asarray(projection)):
            return
        order = np.argsort(projection, kind="stable")
        is_new = np.zeros(problem.n, bool)
        for column in columns:
            is_new |= np.diff(column[order], prepend=np.nan) != 0
        self._group = np.empty(problem.n, np.int64)
        self._group[order] = np.cumsum(is_new) - 1
        self.problem = problem.take(order[is_new], np.bincount(self._group, problem.weights))

    def unmerge(self, plan: Pairs) -> Pairs:
        """Share each merged row's masses among its originals, keeping the plan sparse.

        This is the north-west corner rule. Lay the originals' weights end to end along a line, and
        the merged row's masses along the same line. An original gets of each pair their overlap.
        """
        if self._group is None:
            return plan
        weights = self._original.weights
        order = np.argsort(self._group, kind="stable")
        bounds = np.r_[0, np.cumsum(np.bincount(self._group))]

        # For each original: its first pair in `plan`, its number of pairs, and where on the line
        # it starts. For each pair of `plan`: where it ends. Rows with one pair need no line.
        first = plan.starts[self._group]
        counts = np.ones(len(weights), np.int64)
        row_starts = np.zeros(len(weights))
        pair_ends = np.zeros(len(plan.cells))
        for group in np.flatnonzero(plan.counts > 1):
            rows = order[bounds[group] : bounds[group + 1]]
            pairs = slice(plan.starts[group], plan.starts[group + 1])
            pair_ends[pairs] = np.cumsum(plan.values[pairs])
            row_ends = np.cumsum(weights[rows])
            row_starts[rows] = row_ends - weights[rows]
            joints = pair_ends[pairs][:-1]
            skipped = np.searchsorted(joints, row_starts[rows], side="right")
            counts[rows] = np.maximum(np.searchsorted(joints, row_ends) - skipped, 0) + 1
            first[rows] += skipped

        starts = np.r_[0, np.cumsum(counts)]
        rows = np.repeat(np.arange(len(weights)), counts)
        source = first[rows] + np.arange(len(rows)) - starts[rows]
        # Each original's running total of mass, which ends at exactly its weight.
        running = pair_ends[source] - row_starts[rows]
        running[starts[1:] - 1] = weights
        masses = np.diff(running, prepend=0.0)
        masses[starts[:-1]] = running[starts[:-1]]
        return Pairs(starts, plan.cells[source], np.maximum(masses, 0.0))


def _all_distinct(values: Array) -> bool:
    return bool(np.diff(np.sort(values)).all())
