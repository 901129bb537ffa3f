"""The entropic problem at given widths: its value and derivatives.

It is the dual of the transport program, with each row's best score replaced by a soft maximum:

    target @ theta + sum_i weight_i * width_i * log sum_k exp(score_ik(theta) / width_i).

The gradient is what the targets lack when each row shares out its weight by the softmax.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from vqrmodels._chunks import evenly_spaced
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._transport.master import Master
from vqrmodels._transport.pairs import Pairs, join
from vqrmodels._transport.problem import Problem
from vqrmodels._transport.softmax import Accuracy, softmax, softmax_shares
from vqrmodels._transport.sweeps import screen, sweep, sweep_all, sweep_candidates
from vqrmodels._types import Array

T = TypeVar("T")

# If over this share of some rows' pairs count, it is quicker to take all pairs than to pick those.
_DENSE_SHARE = 0.15
_PROBED_ROWS = 32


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

    def accuracy(self, problem: Problem, weights: Array, row_norm: Array) -> Accuracy:
        """The accuracy for some rows of `problem`, which share the sample by their leverage."""
        budget = self.pairs_per_unknown * problem.unknowns / problem.n
        # A sample of q pairs understates a row's variance by about one part in q.
        sampled = np.maximum(budget * weights * row_norm**2, self.pairs_per_unknown**0.5)
        return Accuracy(self.value, self.hessian, sampled)


ROUGH = Effort(value=10.0, hessian=6.0, pairs_per_unknown=400)
FINE = Effort(
    value=32.0, hessian=10.0, pairs_per_unknown=1000, step=0.01, iterations=200, direct=True
)


class _Part(NamedTuple):
    """Some rows' part of the value, of `Problem.received`, and of the curvature in `Softmax`."""

    value: float
    by_point: Array
    by_shift: Array
    contested: int
    t: Pairs
    curved: Array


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

    def sweep(self, theta: Array, work: Callable[[slice, Pairs, Array], T]) -> Iterator[T]:
        """The quickest pass that gives `work` all the pairs that count."""
        if self._master is not None:
            pairs = self._master.open_pairs
            return sweep_candidates(self.rows, pairs, theta, self._cut, work, self.monitor)
        if self._dense:
            return sweep_all(self.problem, theta, work, self.monitor)
        return sweep(self.problem, theta, self._cut, work, self.monitor)

    def plan_at(self, theta: Array) -> tuple[Array, Array, Array]:
        """What the softmax plan lacks of the targets, and each row's mean point and mean gap."""
        missed = self.target.copy()
        points = np.empty(self.rows.y.shape)
        gaps = np.empty(self.rows.n)

        def block(rows: slice, pairs: Pairs, best: Array) -> Array:
            part = self.rows.take(rows)
            accuracy = Accuracy(self.effort.value, 0.0)
            amounts = softmax(pairs, self.width[rows], part.weights, accuracy).amounts
            points[rows] = pairs.sum_by_row(amounts, part.points) / part.weights[:, None]
            gaps[rows] = pairs.per_row(amounts * pairs.values) / part.weights
            return part.totals(pairs, amounts)

        for totals in self.sweep(theta, block):
            missed -= totals
        return missed, points, gaps


class Evaluation:
    """An `Objective`'s value and derivatives at `theta`."""

    def __init__(self, objective: Objective, theta: Array) -> None:
        self.objective = objective
        self.theta = theta
        self.value = float(objective.target @ theta)
        self.contested = 0
        """The pairs, other than a row's best, that are near enough to it to add to the Hessian."""
        self._near: list[tuple[Pairs, Array]] = []
        space = objective.problem.space
        by_point = np.zeros((space.m, space.varying))
        by_shift = np.zeros((space.shifts + space.groups, space.d))
        for part in objective.sweep(theta, self._block):
            self.value += part.value
            by_point += part.by_point
            by_shift += part.by_shift
            self.contested += part.contested
            self._near.append((part.t, part.curved))
        self.gradient = objective.target - space.collect(by_point, by_shift)

    def _block(self, rows: slice, pairs: Pairs, best: Array) -> _Part:
        objective = self.objective
        part = objective.rows.take(rows)
        row_norm = objective.rows.row_norm[rows]
        accuracy = objective.effort.accuracy(objective.problem, part.weights, row_norm)
        soft = softmax(pairs, objective.width[rows], part.weights, accuracy)
        value = float(part.weights @ (best + soft.excess))
        received = part.received(pairs, soft.amounts)
        return _Part(value, *received, soft.contested, soft.t, soft.curved)

    def curvature(self) -> tuple[Pairs, Array]:
        """The t of `BlockHessian` for the rows that have several near pairs, and those rows.

        It is handed over, not kept: it is the largest thing that a fit holds.
        """
        rows = np.flatnonzero(np.concatenate([curved for _, curved in self._near]))
        blocks = (self._near.pop(0)[0] for _ in range(len(self._near)))
        return join(blocks, bytes_per_pair=24), rows

    def moved(self, step: Array) -> Evaluation:
        """The same objective at ``theta + step``."""
        return Evaluation(self.objective, self.theta + step)


def shares(problem: Problem, theta: Array, width: float, depth: float) -> Pairs:
    """Each row's softmax over the points within `depth` widths of its best."""
    widths = np.full(problem.n, width)

    def block(rows: slice, pairs: Pairs, best: Array) -> Pairs:
        return pairs.with_values(softmax_shares(pairs, widths[rows], depth))

    return join(sweep(problem, theta, depth * widths, block), bytes_per_pair=50)


def curvature(problem: Problem, theta: Array, width: float, depth: float) -> tuple[Pairs, Array]:
    """`Evaluation.curvature` at one width, with every pair to `depth` widths."""
    widths = np.full(problem.n, width)
    objective = Objective(problem, theta, widths, Effort(depth, depth), Monitor())
    return Evaluation(objective, theta).curvature()
