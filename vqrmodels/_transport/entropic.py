"""The entropic problem at given widths: its value and derivatives.

It is the dual of the transport program, with each row's best score replaced by a soft maximum:

    target @ theta + sum_i weight_i * width_i * log sum_k exp(score_ik(theta) / width_i).

The gradient is what the targets lack when each row shares out its weight by the softmax.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from vqrmodels._numerics.chunks import evenly_spaced
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._transport.master import Master
from vqrmodels._transport.pairs import Pairs, join
from vqrmodels._transport.problem import Problem
from vqrmodels._transport.softmax import Accuracy, Sums, softmax, softmax_shares, sums_over_all
from vqrmodels._transport.sweeps import screen, sweep, sweep_all, sweep_candidates
from vqrmodels._types import Array

# If over this share of some rows' pairs count, it is quicker to take all pairs than to pick those.
_DENSE_SHARE = 0.15
_PROBED_ROWS = 32
_FEW_PAIRS = 50_000
_FULL_DEPTH = 32.0  # widths, beyond which a share is lost in rounding


@dataclass(frozen=True)
class Effort:
    """How exactly the objective is evaluated, and Newton's equations are solved.

    The objective counts the pairs within `value` widths of their row's best score, and its Hessian
    those within `hessian` widths. Of those, it samples about `pairs_per_unknown` for each unknown,
    which leaves it a relative error of about ``2 / sqrt(pairs_per_unknown)``. This is the
    subsampled Newton method (Roosta-Khorasani and Mahoney, 2019): the gradient stays exact, and so
    does the solution. Conjugate gradients stop at the relative residual `step`, or after
    `iterations`. If they fall short and `direct` is set, a factorisation takes over.
    """

    value: float
    hessian: float
    pairs_per_unknown: float = np.inf
    step: float = 0.1
    iterations: int = 30
    direct: bool = False

    def deepened(self) -> Effort:
        """This effort, with the faint pairs counted too.

        With fewer rows than points, or an outcome in whole units, some unknowns rest on faint pairs
        alone. Without their curvature, Newton's method overshoots there again and again.
        """
        return replace(self, value=_FULL_DEPTH, hessian=_FULL_DEPTH)

    def deepened_if_small(self, problem: Problem) -> Effort:
        """The `deepened` effort if all pairs cost little, and otherwise this one."""
        return self if problem.n * problem.m > _FEW_PAIRS else self.deepened()

    def accuracy(self, problem: Problem, weights: Array, row_norm: Array) -> Accuracy:
        """The accuracy for some rows of `problem`, which share the sample by their leverage."""
        budget = self.pairs_per_unknown * problem.unknowns / problem.n
        # A sample of q pairs understates a row's variance by about one part in q.
        sampled = np.maximum(budget * weights * row_norm**2, self.pairs_per_unknown**0.5)
        return Accuracy(self.value, self.hessian, sampled)


ROUGH = Effort(value=10.0, hessian=6.0, pairs_per_unknown=400)
FINE = Effort(
    value=_FULL_DEPTH, hessian=10.0, pairs_per_unknown=1000, step=0.01, iterations=200, direct=True
)


class Objective:
    """The entropic objective in which row i has the width `width[i]`, for unknowns near `theta`.

    With a `master`, only its candidates count, and `rows` are its open ones.
    """

    def __init__(
        self,
        problem: Problem,
        theta: Array,
        width: Array,
        effort: Effort,
        monitor: Monitor,
        master: Master | None = None,
    ) -> None:
        self.problem = problem
        self.width = width
        self.effort = effort
        self.monitor = monitor
        self.rows = problem if master is None else master.rows
        self.target = problem.target if master is None else master.rhs
        self._master = master
        self._cut = effort.value * width
        self._dense = master is None and self._near_share(theta) > _DENSE_SHARE

    def _near_share(self, theta: Array) -> float:
        """The share of the pairs that count, in a few rows."""
        problem = self.problem
        some = np.arange(problem.n)[evenly_spaced(problem.n, _PROBED_ROWS)]
        return float(screen(problem.take(some), theta, self._cut[some]).counts.mean()) / problem.m

    def sums(self, theta: Array, final: bool = False) -> Iterator[tuple[slice, Sums]]:
        """Blocks of rows and their sums, by the quickest pass that meets all the pairs that count.

        `final` ones have all the sums by row, and have nothing for the Hessian.
        """
        problem = self.rows
        points = problem.points if final or problem.shifted else None

        def settings(rows: slice) -> tuple[Array, Array, Accuracy]:
            weights = problem.weights[rows]
            accuracy = self.effort.accuracy(self.problem, weights, problem.row_norm[rows])
            return self.width[rows], weights, accuracy._replace(hessian=0.0) if final else accuracy

        def over_all(rows: slice, features: Array, table: Array) -> tuple[slice, Sums]:
            x = np.ascontiguousarray(problem.x[rows])
            return rows, sums_over_all(features, table, x, points, final, *settings(rows))

        def over_near(rows: slice, pairs: Pairs, best: Array) -> tuple[slice, Sums]:
            soft = softmax(pairs, *settings(rows))
            by_point = pairs.sum_by_point(soft.amounts, problem.x[rows], problem.m)
            by_row = np.empty((len(best), 0))
            if points is not None:
                by_row = pairs.sum_by_row(soft.amounts, points)
            if final:
                by_row = np.column_stack([by_row, pairs.per_row(soft.amounts * pairs.values)])
            maxima = best + soft.excess
            return rows, Sums(maxima, by_point, by_row, soft.contested, soft.curved, soft.t)

        if self._master is not None:
            pairs = self._master.open_pairs
            return sweep_candidates(problem, pairs, theta, self._cut, over_near, self.monitor)
        if self._dense:
            return sweep_all(problem, theta, over_all, self.monitor)
        return sweep(problem, theta, self._cut, over_near, self.monitor)


class Iterate:
    """An `Objective`'s value and derivatives at `theta`.

    A `final` one has `means` in place of `curvature`.
    """

    def __init__(self, objective: Objective, theta: Array, final: bool = False) -> None:
        self.objective = objective
        self.theta = theta
        self.value = float(objective.target @ theta)
        self.contested = 0
        """The pairs, other than a row's best, that are near enough to it to add to the Hessian."""
        self._near: list[tuple[Pairs, Array]] = []
        problem = objective.rows
        by_point = np.zeros((problem.m, problem.space.varying))
        by_row = []
        for rows, sums in objective.sums(theta, final):
            self.value += float(problem.weights[rows] @ sums.maxima)
            by_point += sums.by_point
            by_row.append(sums.by_row)
            self.contested += sums.contested
            self._near.append((sums.t, sums.curved))
        self._by_row = np.vstack(by_row)
        points_by_row = self._by_row[:, : problem.space.d]
        self.gradient = objective.target - problem.collect(by_point, points_by_row)

    def means(self) -> tuple[Array, Array]:
        """Each row's mean point and mean gap, under its softmax."""
        means = self._by_row / self.objective.rows.weights[:, None]
        return means[:, :-1], means[:, -1]

    def curvature(self) -> tuple[Pairs, Array]:
        """The t of `BlockHessian` for the rows that have several near pairs, and those rows.

        It is handed over, not kept: it is the largest thing that a fit holds.
        """
        rows = np.flatnonzero(np.concatenate([curved for _, curved in self._near]))
        blocks = (self._near.pop(0)[0] for _ in range(len(self._near)))
        return join(blocks, bytes_per_pair=24), rows

    def moved(self, step: Array) -> Iterate:
        """The same objective at ``theta + step``."""
        return Iterate(self.objective, self.theta + step)


def shares(problem: Problem, theta: Array, width: float, depth: float) -> Pairs:
    """Each row's softmax over the points within `depth` widths of its best."""
    widths = np.full(problem.n, width)

    def block(rows: slice, pairs: Pairs, best: Array) -> Pairs:
        return pairs.with_values(softmax_shares(pairs, widths[rows], depth))

    return join(sweep(problem, theta, depth * widths, block), bytes_per_pair=50)


def curvature(problem: Problem, theta: Array, width: float, depth: float) -> tuple[Pairs, Array]:
    """`Iterate.curvature` at one width, with every pair to `depth` widths."""
    widths = np.full(problem.n, width)
    objective = Objective(problem, theta, widths, Effort(depth, depth), Monitor())
    return Iterate(objective, theta).curvature()
