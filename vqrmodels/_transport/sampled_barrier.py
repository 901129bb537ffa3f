"""The barrier method on a sample of the pairs, where rows are tied between very many points.

With a mass at zero, a row can be tied between hundreds of points, and each step would link all of
them to each other. But the optimal plans are then so many that a sample of the tied pairs still
holds one. So each row starts with a few pairs, drawn by their shares of its softmax. It draws again
whenever a pair that was left out gets a negative reduced cost.
"""

from __future__ import annotations

import numpy as np

from vqrmodels._numerics.chunks import evenly_spaced
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._transport.barrier import CUT, Barrier, Priced
from vqrmodels._transport.certificate import tie_tolerance
from vqrmodels._transport.pairs import Pairs, join, starts_of
from vqrmodels._transport.problem import Problem
from vqrmodels._transport.softmax import softmax_shares
from vqrmodels._transport.sweeps import best_scores, screen, sweep
from vqrmodels._types import Array

# A usual row draws so many pairs, or more if that would leave an unknown with too few.
_PAIRS_PER_ROW = 5
_PAIRS_PER_UNKNOWN = 60
_WORTHWHILE = 1.5  # a sample pays for its pricing if it has this many times fewer pairs
_PROBED_ROWS = 200
_CHECKS = tuple(10.0**-power for power in range(1, 13))


def is_crowded(problem: Problem, theta: Array, width: float) -> bool:
    """Whether the rows have so many near pairs that `SampledBarrier` is the quicker method."""
    some = np.arange(problem.n)[evenly_spaced(problem.n, _PROBED_ROWS)]
    counts = screen(problem.take(some), theta, CUT * width * problem.row_reach[some]).counts
    return bool(counts.sum() > _WORTHWHILE * np.minimum(counts, _quotas(problem, some)).sum())


class SampledBarrier(Barrier):
    """A `Barrier` whose candidates are a sample of the near pairs."""

    def __init__(self, problem: Problem, theta: Array, width: float, monitor: Monitor) -> None:
        super().__init__(problem, theta, width, monitor)
        # The pairs left out are as near as the candidates, so they are priced all the way.
        self._checks = list(_CHECKS)
        self._prunes = False

    def _first_shares(
        self, problem: Problem, theta: Array, widths: Array, monitor: Monitor
    ) -> Pairs:
        return _sample(problem, np.arange(problem.n), theta, widths, monitor)

    def _price(self, theta: Array, cut: float) -> Priced:
        """A new sample for each row whose best pair has a negative reduced cost, at any `cut`."""
        master = self._master
        problem = master.problem
        candidates = master.candidates
        best_candidates = candidates.per_row(problem.scores(candidates, theta), np.maximum)
        leads = best_scores(problem, theta, self._monitor)[0] - best_candidates
        # The barrier now smooths a row by about its least reduced cost.
        widths = np.minimum(master.radius * self._least_costs(), self._row_width)
        widths = np.maximum(widths, tie_tolerance(problem) / 100)

        rows = np.flatnonzero(leads > widths)
        if not len(rows):
            return Priced(candidates, leads)
        drawn = _sample(problem, rows, theta, widths, self._monitor)
        counts = np.zeros(problem.n, np.int64)
        counts[rows] = drawn.counts
        return Priced(Pairs(starts_of(counts), drawn.cells, drawn.values), leads)


def _quotas(problem: Problem, rows: Array) -> Array:
    """How many pairs each of the `rows` draws. One of high leverage must reach more points."""
    usual = max(_PAIRS_PER_UNKNOWN * problem.unknowns / problem.n, _PAIRS_PER_ROW)
    return usual * np.maximum(problem.weights[rows] * problem.row_norm[rows] ** 2, 1.0)


def _sample(problem: Problem, rows: Array, theta: Array, widths: Array, monitor: Monitor) -> Pairs:
    """A Poisson sample of the near pairs of the `rows`, which includes each one's best.

    The pairs carry Horvitz and Thompson's estimates of their shares of the softmax at `widths`.
    """
    quotas = _quotas(problem, rows)
    widths = widths[rows]

    def block(some: slice, near: Pairs, best: Array) -> Pairs:
        shares = softmax_shares(near, widths[some], CUT)
        is_within_quota = near.counts <= quotas[some]
        chances = np.minimum(shares * np.repeat(quotas[some], near.counts), 1.0)
        chances[np.repeat(is_within_quota, near.counts)] = 1.0
        chances[near.heaviest(shares)] = 1.0
        drawn = np.random.default_rng(some.start).random(len(shares)) < chances
        drawn &= shares > 0
        return near.where(drawn).with_values(shares[drawn] / chances[drawn])

    return join(sweep(problem.take(rows), theta, CUT * widths, block, monitor))
