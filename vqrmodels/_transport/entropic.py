"""The entropic problem at given widths: its value, derivatives and damped Newton's method.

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
from vqrmodels._transport.block_hessian import BlockHessian
from vqrmodels._transport.conjugate import HessianProduct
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

_FIRST_RADIUS = 50.0  # of the trust region, in widths
_ARMIJO = 0.1  # the share of the promised decrease that a step must achieve
_MAX_BACKTRACKS = 10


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


class Smoothed:
    """The entropic objective and its gradient at `theta`, where row i has the width `width[i]`.

    With a `master`, only its candidates count, and `rows` are its open ones.
    """

    unfinished = False
    """Whether `newton` ran out of steps here."""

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
        self.theta = theta
        self.width = width
        self.effort = effort
        self._monitor = monitor
        self._master = master
        self.rows = problem if master is None else master.rows

        target = problem.target if master is None else master.rhs
        self.value = float(target @ theta)
        self.contested = 0
        """The pairs, other than a row's best, that are near enough to it to add to the Hessian."""
        self._near: list[tuple[Pairs, Array]] = []
        space = problem.space
        by_point = np.zeros((space.m, space.varying))
        by_shift = np.zeros((space.shifts + space.groups, space.d))
        for part in self._sweep(self._block):
            self.value += part.value
            by_point += part.by_point
            by_shift += part.by_shift
            self.contested += part.contested
            self._near.append((part.t, part.curved))
        self.gradient = target - space.collect(by_point, by_shift)

    def _sweep(self, work: Callable[[slice, Pairs, Array], T]) -> Iterator[T]:
        """The quickest pass that gives `work` all the pairs that count."""
        problem = self.problem
        theta = self.theta
        cut = self.effort.value * self.width
        if self._master is not None:
            return sweep_candidates(
                self.rows, self._master.open_pairs, theta, cut, work, self._monitor
            )
        some = evenly_spaced(problem.n, _PROBED_ROWS)
        probed = screen(problem.take(np.arange(problem.n)[some]), theta, cut[some])
        if probed.counts.mean() > _DENSE_SHARE * problem.m:
            return sweep_all(problem, theta, work, self._monitor)
        return sweep(problem, theta, cut, work, self._monitor)

    def _block(self, rows: slice, pairs: Pairs, best: Array) -> _Part:
        part = self.rows.take(rows)
        accuracy = self.effort.accuracy(self.problem, part.weights, self.rows.row_norm[rows])
        soft = softmax(pairs, self.width[rows], part.weights, accuracy)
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

    def means(self) -> tuple[Array, Array]:
        """Each row's mean point and mean gap, under its softmax."""

        def block(rows: slice, pairs: Pairs, best: Array) -> tuple[Array, Array]:
            shares = softmax_shares(pairs, self.width[rows], self.effort.value)
            points = pairs.sum_by_row(shares, self.problem.points)
            return points, pairs.per_row(shares * pairs.values)

        points, gaps = zip(*self._sweep(block), strict=True)
        return np.vstack(points), np.concatenate(gaps)

    def moved(self, step: Array) -> Smoothed:
        """The same objective at ``theta + step``."""
        theta = self.theta + step
        return Smoothed(self.problem, theta, self.width, self.effort, self._monitor, self._master)


def shares(problem: Problem, theta: Array, width: float, depth: float) -> Pairs:
    """Each row's softmax over the points within `depth` widths of its best."""
    widths = np.full(problem.n, width)

    def block(rows: slice, pairs: Pairs, best: Array) -> Pairs:
        return pairs.with_values(softmax_shares(pairs, widths[rows], depth))

    return join(sweep(problem, theta, depth * widths, block), bytes_per_pair=50)


def curvature(problem: Problem, theta: Array, width: float, depth: float) -> tuple[Pairs, Array]:
    """`Smoothed.curvature` at one width, with every pair to `depth` widths."""
    widths = np.full(problem.n, width)
    return Smoothed(problem, theta, widths, Effort(depth, depth), Monitor()).curvature()


def newton(state: Smoothed, tolerance: float, limit: int, monitor: Monitor) -> Smoothed:
    """Descend until the Newton decrement, ``-gradient @ step``, is below `tolerance`.

    After `limit` steps it stops in any case, and marks the result `unfinished`. The method is
    Levenberg-Marquardt's, ``(H + diag(damping)) step = -gradient``, with a trust radius for each
    unit of `Space` and ``damping = |gradient| / radius``. A unit with no curvature, such as a point
    that no row is near, then moves by at most its radius, while the others take nearly full Newton
    steps.
    """
    problem = state.problem
    space = problem.space
    typical_width = float(np.median(state.width[evenly_spaced(len(state.width), 1000)]))
    capacity = space.by_unit(problem.capacity) / space.by_unit(np.ones(space.size))
    radius = np.full(len(capacity), _FIRST_RADIUS * max(typical_width, 0.1 * problem.usual_gap))
    least_damping = 1e-9 * capacity / max(typical_width, problem.usual_gap)
    direct = False
    for _ in range(limit):
        damping = space.norms(state.gradient) / radius
        step, direct = _direction(state, damping, least_damping, direct, monitor)
        if space.free:
            # One vector added to every point's potentials changes nothing, so it is no movement.
            free = space.split(step)[0]
            free -= np.median(free, axis=0)
        decrement = -float(step @ state.gradient)
        trial = state.moved(step)

        # A unit has overshot if, at the end of the step, the objective rises steeply along it.
        slopes = space.by_unit(trial.gradient * step)
        overshot = slopes > max(0.5 * decrement / len(slopes), 0.1 * slopes.max())
        accepted = _armijo(state, trial)
        if not accepted:
            clipped = _clipped(state, step, typical_width)
            trial = _backtrack(state, trial if clipped is None else state.moved(clipped))

        taken = np.maximum(space.norms(trial.theta - state.theta), typical_width)
        shrunk = np.minimum(radius, 10 * taken) / 2
        radius = np.where(overshot, shrunk, radius * (2 if accepted else 0.7))
        # After a shortened step, more of the decrement is still to be gained.
        if trial is state or decrement < tolerance * (1 if accepted else 0.3):
            return trial
        state = trial
    state.unfinished = True
    return state


def _direction(
    state: Smoothed, damping: Array, least_damping: Array, direct: bool, monitor: Monitor
) -> tuple[Array, bool]:
    """The damped Newton step, and whether it took a `direct` solve, as later ones then will."""
    effort = state.effort
    space = state.problem.space
    t, rows = state.curvature()
    problem = state.rows if len(rows) == state.rows.n else state.rows.take(rows)
    hessian = HessianProduct(problem, t, monitor)
    # A unit that few rows reach has little curvature of its own, and is damped ten times more.
    ridge = least_damping + damping + np.maximum(10 * damping - hessian.diagonal, 0.0)
    if not direct:
        step, converged = hessian.solve(ridge, -state.gradient, effort.step, effort.iterations)
        if converged or not effort.direct:
            return step, False
    matrix = BlockHessian(space, monitor)
    matrix.add(problem, t, negligible=np.exp(-effort.hessian))
    factor = matrix.factorise(space.by_unknown(ridge))
    return factor.solve(-state.gradient[:, None])[:, 0], True


def _clipped(state: Smoothed, step: Array, typical_width: float) -> Array | None:
    """A rejected `step` with its few longest units cut back, so that they do not hold up the rest.

    None if no unit stands out, or if the others alone promise too little.
    """
    space = state.problem.space
    sizes = space.norms(step)
    cap = max(2 * np.quantile(sizes, 0.75), typical_width)
    clipped = step * space.by_unknown(cap / np.maximum(sizes, cap))
    if sizes.max() > 2 * cap and clipped @ state.gradient < 0.1 * (step @ state.gradient):
        return clipped
    return None


def _armijo(state: Smoothed, trial: Smoothed) -> bool:
    """Armijo's condition, ``f(theta + step) <= f(theta) + c gradient @ step``, up to rounding."""
    rounding = 1e-13 * (abs(state.value) + float(np.abs(state.problem.target * state.theta).sum()))
    slope = (trial.theta - state.theta) @ state.gradient
    return trial.value <= state.value + _ARMIJO * slope + rounding


def _backtrack(state: Smoothed, trial: Smoothed) -> Smoothed:
    """Shorten the step to `trial` until Armijo's condition holds; `state` if it never does."""
    for _ in range(_MAX_BACKTRACKS):
        if _armijo(state, trial):
            return trial
        # The minimum of the parabola with both ends' values and the slope at the start.
        step = trial.theta - state.theta
        decrement = -step @ state.gradient
        length = decrement / (2 * (trial.value - state.value + decrement))
        trial = state.moved(np.clip(length, 0.1, 0.6) * step)
    return state
