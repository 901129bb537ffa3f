"""The barrier method: from the last smoothing stage to all but the optimum of the whole program.

It follows the central path of `interior.py` on the pairs near their rows' best, and takes in other
pairs as they come near. It leaves the backend a program with hardly a spare column, and a start
that is all but optimal. If it fails, that costs only time.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from vqrmodels._runtime.monitor import Monitor
from vqrmodels._transport.interior import CONVERGED, CentralPath, Direction, with_mean_one
from vqrmodels._transport.master import Master, rebalanced
from vqrmodels._transport.pairs import Pairs
from vqrmodels._transport.problem import Problem
from vqrmodels._transport.sweeps import overtaken, screen
from vqrmodels._types import Array

CUT = 6.0
"""Candidates lie within so many smoothing widths of their row's best score."""

_FIRST_COST = 0.8  # the reduced cost that a usual row's best pair starts with
# The most times that one dual step is cut to a quarter. A row can lose to a pair that was no
# candidate even before the step, and then no step is short enough.
_MAX_BACKTRACKS = 8
# `Space.movement` is that of a usual row. A few rows can move much more, with polynomials, or more
# than the narrow cut that pruning leaves. All pairs are then also priced when mu passes these.
_CHECKS = (3e-3, 1e-6)
# Pruning costs a sweep, so it is done only if a factorisation takes this many sweeps' operations.
_PRUNING_PAYS = 20
_NEARLY_FEASIBLE = 5.0  # rows
_LEAST_CUT = 0.3  # widths
# No pair that joins the candidates starts with more than this share of its row's weight.
_NEW_PAIR_SHARE = 0.1


class Priced(NamedTuple):
    """The `pairs` that should join the candidates, and each row's best pair's lead over those."""

    pairs: Pairs
    leads: Array


class Barrier(CentralPath):
    """The path of the whole program from `theta`, smoothed at `width`, pricing as it goes.

    This is column generation within an interior point method, as Gondzio proposed: pairs join the
    candidates at iterates on the way, and the method goes on from a warm start.
    """

    def __init__(self, problem: Problem, theta: Array, width: float, monitor: Monitor) -> None:
        self._cut = CUT
        self._row_width = width * problem.row_reach
        # The masses start as the softmax of the last stage, which nearly met the targets.
        shares = self._first_shares(problem, theta, np.maximum(self._row_width, width), monitor)
        master = Master(problem, shares, theta, width)
        pairs = master.pairs
        z = rebalanced(pairs, shares.take(master.open).values, master.rows.weights)
        s = pairs.values + _FIRST_COST * problem.row_reach[master.open][pairs.rows]
        super().__init__(master, z, s, monitor)

        space = problem.space
        band = 3 * problem.m ** (1 - 1 / space.d) * space.free
        self._prunes = space.free_size * band**2 > _PRUNING_PAYS * problem.x.size * problem.m
        self._checks = list(_CHECKS) if space.curved or self._prunes else []

    def _first_shares(
        self, problem: Problem, theta: Array, widths: Array, monitor: Monitor
    ) -> Pairs:
        """The first candidates, with numbers in proportion to their row's softmax at `widths`."""
        near = screen(problem, theta, CUT * self._row_width, monitor)
        return near.with_values(np.exp(-near.values / np.repeat(widths, near.counts)))

    def _price(self, theta: Array, cut: float) -> Priced:
        """Score all pairs at `theta`. Those within `cut` of their row's best are to join."""
        master = self._master
        near = screen(master.problem, theta, cut * self._row_width, self._monitor)
        return Priced(near, overtaken(master.problem, theta, master.candidates, near))

    def _dual_step(self, step: Direction, length: float, mu: float) -> None:
        """Move v and s as far as the other pairs allow, and bring the candidates up to date."""
        length, priced = self._backtrack(step.dv, length, mu)
        self._move_duals(step, length)

        # What is left to move is about a constant times the root of mu. Where factorising is the
        # main cost, the pairs beyond that are dropped, which narrows the matrix's band.
        needed_cut = max(15 * self._mu**0.5, _LEAST_CUT)
        # While the targets are far from met, mu says nothing about that distance.
        is_near = self._misses[-1] < _NEARLY_FEASIBLE
        if self._prunes and is_near and needed_cut < 0.6 * self._cut:
            self._cut = needed_cut
            self._warm_start(self._pruned_candidates())
        elif priced:
            candidates = self._master.candidates
            for near in priced:
                candidates = candidates.union(near, self._master.problem.m)
            self._warm_start(candidates)
        elif self._checks and self._mu < self._checks[0]:
            self._checks = [check for check in self._checks if check <= self._mu]
            self._take_in_overlooked(needed_cut)

    def _take_in_overlooked(self, cut: float) -> None:
        """Add any pairs that have come within `cut` of their row's best without being priced."""
        master = self._master
        theta = master.theta - master.radius * self._v
        candidates = master.candidates.union(self._price(theta, cut).pairs, master.problem.m)
        if len(candidates.cells) > len(master.candidates.cells):
            self._warm_start(candidates)

    def _backtrack(self, dv: Array, length: float, mu: float) -> tuple[float, list[Pairs]]:
        """Shorten a step that the candidates misjudge, and set the next trust radius.

        The whole program's dual value exceeds the master's by the weighted sum of what rows gain
        from pairs that are not candidates. A step is accepted if that is within the duality gap,
        ``pairs * mu``. Without this test, small samples of high leverage run far from the optimum.
        Returns the length, and the near pairs at each trial point that was priced.
        """
        master = self._master
        problem = master.problem
        # A mu above one means that the iterate has strayed, which is no reason to allow more.
        allowed = len(self._z) * min(mu, 1.0) * master.radius
        radius = self._grown_radius(length * dv)

        priced: list[Pairs] = []
        while self._space.movement(self._v + length * dv) > self._cut / 2:
            theta = master.theta - master.radius * (self._v + length * dv)
            near, leads = self._price(theta, self._cut)
            priced.append(near)
            if problem.weights @ leads <= allowed or len(priced) > _MAX_BACKTRACKS:
                break
            length /= 4
            # As in any trust region method, a rejected step shrinks the radius.
            radius = max(min(radius, self._trust_radius) / 2, 1.0)
        self._trust_radius = radius
        return length, priced

    def _pruned_candidates(self) -> Pairs:
        """The pairs that are within the cut now, or that carry much of their row's mass."""
        problem = self._master.problem
        answer = self._master.answer(self._z, self._v)
        plan = answer.plan
        heavy = plan.where(plan.values > 0.1 * plan.per_row(plan.values, np.maximum)[plan.rows])
        near = screen(problem, answer.theta, self._cut * self._row_width, self._monitor)
        return heavy.union(near, problem.m)

    def _least_costs(self) -> Array:
        """Each row's least reduced cost. For a settled row, that is the s of ``weight s = mu``."""
        master = self._master
        least = max(self._mu, CONVERGED) / master.problem.weights
        least[master.open] = master.pairs.per_row(self._s, np.minimum)
        return least

    def _warm_start(self, candidates: Pairs) -> None:
        """Go on from the current point with other `candidates`, in a master centred there."""
        old = self._master
        problem = old.problem
        mu = max(self._mu, CONVERGED)
        answer = old.answer(self._z, self._v)
        master = Master(problem, candidates, answer.theta, old.radius)
        pairs = master.pairs

        # Old pairs keep their path weight, and new ones get the mean of their row's.
        row_w = np.ones(problem.n)
        row_w[old.open] = old.pairs.per_row(self._w) / old.pairs.counts
        w = master.lookup(old.among_candidates(self._w))
        w = np.where(w > 0, w, row_w[master.open][pairs.rows])
        self._w = with_mean_one(w)

        # Each row's best pair gets the least reduced cost that the row had.
        least = self._least_costs()
        # Where a new pair has overtaken all the old ones, it gets at least its lead. With less, the
        # next steps would be cut short at its bound. Rare dummies and skewed covariates cause that.
        masses = master.lookup(answer.plan)
        lead = pairs.per_row(np.where(masses > 0, pairs.values, np.inf), np.minimum)
        self._s = pairs.values + np.maximum(least[master.open], lead)[pairs.rows]

        # Old pairs keep their mass. New ones start on the central path, unless that would give
        # them so much of their row's weight that the targets are thrown off.
        most = _NEW_PAIR_SHARE * master.rows.weights[pairs.rows]
        new_masses = np.minimum(mu * w / self._s, most)
        self._z = np.where(masses > 0, masses, new_masses)
        self._v = np.zeros(len(self._v))
        if not np.array_equal(candidates.starts, old.candidates.starts):
            self._misses = []
        self._master = master
