"""A primal-dual interior point method, which carries on where entropic smoothing gets too slow.

It is Mehrotra's predictor-corrector method on the candidate pairs. Each pair has a mass z > 0 and
a reduced cost s > 0, and Newton's method follows the central path

    each row's masses sum to its weight,    the masses meet the targets,    z s = mu,

as the mean complementarity mu falls to zero. Well-behaved data need some fifteen factorisations,
and heavy tails or ties several times that. The method leaves the backend a program with hardly
a spare column, and a start that is all but optimal. If it fails, that costs only time.

Reduced costs, steps and mu are all in units of the master's radius: the last smoothing width.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vqrmodels._runtime.monitor import Monitor
from vqrmodels._transport.block_hessian import BlockHessian
from vqrmodels._transport.master import Answer, Master
from vqrmodels._transport.pairs import Pairs
from vqrmodels._transport.problem import Problem
from vqrmodels._transport.sweeps import overtaken, screen
from vqrmodels._types import Array

CUT = 6.0
"""Candidates lie within so many smoothing widths of their row's best score."""
TO_BOUNDARY = 0.995
"""The share of the way to the boundary, z = 0 or s = 0, that a step may go."""

_MAX_STEPS = 300
_FEASIBLE = 1e-4  # a miss of a target, in rows, that the backend mends at no cost
_CONVERGED = 1e-9  # mu at which the method stops
_CONVERGED_WITH_TIES = 1e-12
_ACCURATE = 1e-7  # mu below which the masses show which pairs are optimal
_NEAR_TIE = 1e-3  # a reduced cost so small that the backend is given the pair
_PATIENCE = 30  # steps that come no nearer to the targets, after which the method gives up

_MAX_CORRECTORS = 3
_LONG_STEP = 0.8  # of a full one; it needs no corrector
_CENTRAL_RANGE = 10.0  # a product z s within this factor of its target is left alone

_FIRST_TRUST_RADIUS = 10.0
# The most times that one dual step is cut to a quarter. A row can lose to a pair that was no
# candidate even before the step, and then no step is short enough.
_MAX_BACKTRACKS = 8
# `Space.movement` is that of a usual row, and polynomials can move a few rows much more. With
# those, all pairs are also priced when mu falls below each of these.
_CHECKS = (3e-3, 1e-6)
# Pruning costs a sweep, so it is done only if a factorisation takes this many sweeps' operations.
_PRUNING_PAYS = 20
_NEARLY_FEASIBLE = 5.0  # rows
_LEAST_CUT = 0.3  # widths
# No pair that joins the candidates starts with more than this share of its row's weight.
_NEW_PAIR_SHARE = 0.1


class _Direction(NamedTuple):
    """A direction that aims at some `products` z s, and the longest `primal` and `dual` steps."""

    products: Array
    dv: Array
    dz: Array
    ds: Array
    primal: float
    dual: float


class NormalEquations:
    """The reduced Newton system of an interior point method on a master's open pairs.

    It finds duals, a for each row and v for the targets, such that the masses
    ``base + t * (a + charge of v)`` meet given totals. Eliminating a leaves the matrix of
    `BlockHessian` for v. Add any further terms to `matrix`, then `factorise`, then `solve`.
    """

    def __init__(self, master: Master, t: Array, monitor: Monitor) -> None:
        self.t = t
        self._rows = master.rows
        self._pairs = master.pairs
        self._t_by_row = master.pairs.per_row(t)
        self.matrix = BlockHessian(master.problem.space, monitor)
        self.matrix.add(master.rows, master.pairs.with_values(t))

    def factorise(self, ridge: Array) -> None:
        self._factor = self.matrix.factorise(ridge)
        del self.matrix

    def solve(self, base: Array, row_totals: Array, totals: Array) -> tuple[Array, Array]:
        """Return v, and each pair's gain ``a + charge of v``, by which its reduced cost falls."""
        pairs = self._pairs
        # The a that would meet the rows' totals if v were zero.
        row_duals = (row_totals - pairs.per_row(base)) / self._t_by_row
        lacking = totals - self._rows.totals(pairs, base + self.t * row_duals[pairs.rows])
        v = self._factor.solve(lacking[:, None])[:, 0]
        charges = self._rows.charges(pairs, v)
        row_duals -= pairs.per_row(self.t * charges) / self._t_by_row
        return v, charges + row_duals[pairs.rows]


def longest_step(values: Array, change: Array) -> float:
    """The ratio test: the largest length, at most one, that keeps `values` non-negative."""
    return -1.0 / float(np.min(change / values, initial=-1.0))


def mehrotra_target(mu: float, predicted: float) -> float:
    """The complementarity to aim at, ``sigma mu`` with Mehrotra's ``sigma = (predicted / mu)^3``.

    `predicted` is what the predictor, which aims at zero, would reach.
    """
    return (predicted / mu) ** 3 * mu


def has_stalled(values: list[float], patience: int, share: float) -> bool:
    """Whether the last `patience` values all stay above a `share` of the least one before them."""
    return len(values) > patience and min(values) > share * min(values[:-patience])


def exceeds_a_vertex(spare: int, unknowns: int) -> bool:
    """Whether a plan with so many pairs beyond one for each row has far more than a vertex.

    A vertex has at most one such pair for each unknown.
    """
    return spare >= 1.1 * unknowns + 100


class CentralPath:
    """Follows the central path of a master problem, from masses `z` and reduced costs `s`.

    The unknowns are ``master.theta - master.radius * v``.
    """

    def __init__(self, master: Master, z: Array, s: Array, monitor: Monitor) -> None:
        self._master = master
        self._space = master.problem.space
        self._monitor = monitor
        self._z = z
        self._s = s
        self._v = np.zeros(len(master.theta))
        self._trust_radius = _FIRST_TRUST_RADIUS
        self._misses: list[float] = []  # at each step with these candidates

    @property
    def _mu(self) -> float:
        """The mean complementarity; zero if no row has two candidates."""
        return float(self._z @ self._s) / max(len(self._z), 1)

    def run(self) -> tuple[Answer, bool]:
        """Return the last iterate, and whether it is accurate."""
        for step in range(_MAX_STEPS):
            self._monitor.stage("screening", 50 + 25 * step / (step + 10))
            before = self._mu
            try:
                infeasibility = self._step()
            except np.linalg.LinAlgError:
                break
            if infeasibility < _FEASIBLE and self._has_converged(before):
                break
            if _is_stuck(self._misses):
                break
        answer = self._master.answer(self._z, self._v)
        accurate = self._mu < _ACCURATE and answer.unmet < _FEASIBLE
        plan = self._master.answer(self._identified_masses(), self._v).plan
        return replace(answer, plan=plan), accurate

    def _has_converged(self, before: float) -> bool:
        """Whether mu is small enough, or has stalled near there since it was `before`."""
        mu = self._mu
        tied = self._s < np.maximum(self._z, _NEAR_TIE)
        spare = int(np.count_nonzero(tied)) - self._master.rows.n
        if exceeds_a_vertex(spare, len(self._v)):
            # With ties, many pairs can share one small gap, which must not be taken for a tie.
            return mu < _CONVERGED_WITH_TIES or 0.95 * before < mu < _CONVERGED
        # In a degenerate program, as with many fixed effects, the last steps can gain little.
        # Once mu is small enough for the backend, they are not worth a factorisation each.
        return mu < _CONVERGED or before / 2 < mu < _ACCURATE

    def _identified_masses(self) -> Array:
        """The masses, less those that are on their way to zero, which the backend need not see.

        One of z and s tends to zero and the other does not, so z < s marks an unused pair. In a
        row of tiny weight every z is that small, so the mass must be small for its row too.
        """
        weights = self._master.rows.weights[self._master.pairs.rows]
        return np.where(self._z < np.minimum(self._s, 1e-3 * weights), 0.0, self._z)

    def _step(self) -> float:
        """Take one predictor-corrector step; return the most by which a target was missed."""
        master = self._master
        z = self._z
        s = self._s
        mu = self._mu
        missed = self._space.norms(master.missed(z))
        infeasibility = float(missed.max())
        self._misses.append(infeasibility)
        equations = NormalEquations(master, z / s, self._monitor)
        equations.factorise(self._damping(missed))

        step = self._direction(equations, np.zeros(len(z)))
        if mu > 0:
            predicted = (z + step.primal * step.dz) @ (s + step.dual * step.ds) / len(z)
            target = max(mehrotra_target(mu, float(predicted)), _least_target(mu, infeasibility))
            step = self._direction(equations, target - step.dz * step.ds)
            step = self._recentred(equations, step, target)
        if not np.isfinite(step.dv).all():
            raise np.linalg.LinAlgError("the direction is not finite")
        self._z = z + TO_BOUNDARY * step.primal * step.dz
        self._dual_step(step.dv, step.ds, TO_BOUNDARY * step.dual, mu)
        return infeasibility

    def _direction(self, equations: NormalEquations, products: Array) -> _Direction:
        """Newton's direction towards feasibility and ``z s + z ds + s dz = products``."""
        base = products / self._s
        dv, gains = equations.solve(base, self._master.rows.weights, self._master.rhs)
        dz = base + equations.t * gains - self._z
        ds = -gains
        lengths = longest_step(self._z, dz), longest_step(self._s, ds)
        return _Direction(products, dv, dz, ds, *lengths)

    def _recentred(self, equations: NormalEquations, step: _Direction, target: float) -> _Direction:
        """Lengthen a short `step` by Gondzio's (1996) multiple centrality correctors.

        Where data have ties or heavy tails, a few pairs block each step. A corrector looks a longer
        step ahead, and moves the products z s that would be far from `target` back towards it.
        """
        for _ in range(_MAX_CORRECTORS):
            if min(step.primal, step.dual) > _LONG_STEP:
                break
            z = self._z + min(1.5 * step.primal + 0.2, 1.0) * step.dz
            s = self._s + min(1.5 * step.dual + 0.2, 1.0) * step.ds
            products = z * s
            highest = _CENTRAL_RANGE * target
            wanted = np.clip(products, target / _CENTRAL_RANGE, highest)
            correction = np.maximum(wanted - products, -highest)
            corrected = self._direction(equations, step.products + correction)
            if not corrected.primal * corrected.dual > 1.02 * step.primal * step.dual:
                break
            step = corrected
        return step

    def _damping(self, missed: Array) -> Array:
        """Levenberg-Marquardt damping of each unit of `Space`, which misses its targets so much.

        The candidates may give a unit no curvature at all, as when no row is near a point. With
        the ridge ``missed / radius``, its step is then about the trust radius. The second term
        keeps the matrix definite where the targets are met, and fades with mu.
        """
        radius = self._trust_radius
        return self._space.by_unknown((missed + max(self._mu, _CONVERGED) / radius) / radius)

    def _dual_step(self, dv: Array, ds: Array, length: float, mu: float) -> None:
        """Move v and s. `mu` is the complementarity before the step."""
        self._trust_radius = self._grown_radius(length * dv)
        self._s = self._s + length * ds
        self._v = self._v + length * dv

    def _grown_radius(self, step: Array) -> float:
        """Keep the trust radius at ten times the longest step so far.

        In a direction that few rows support, as with a heavy-tailed covariate, the optimum can lie
        thousands of widths away.
        """
        return max(self._trust_radius, 10 * float(self._space.norms(step).max()))


def _is_stuck(misses: list[float]) -> bool:
    """Whether the worst miss of a target is a fraction of a row, and has long stopped falling.

    The candidates then cannot meet the targets. A larger miss may just be far from the optimum.
    """
    return has_stalled(misses, _PATIENCE, 0.99) and _FEASIBLE < min(misses[:-_PATIENCE]) < 1


def _least_target(mu: float, infeasibility: float) -> float:
    """Keep complementarity from falling far ahead of infeasibility.

    This is the neighbourhood ``infeasibility <= constant * mu`` of Kojima, Megiddo and Mizuno's
    infeasible method. Outside it the iterates stick to the boundary while targets are still unmet.
    That happens with many unknowns for the rows, as with a category's dummies as free terms.
    """
    return min(mu, (infeasibility - _FEASIBLE) / 100)


class Barrier(CentralPath):
    """The path of the whole program from `theta`, smoothed at `width`, pricing as it goes.

    This is column generation within an interior point method, as Gondzio proposed: pairs join the
    candidates at iterates on the way, and the method goes on from a warm start.
    """

    def __init__(self, problem: Problem, theta: Array, width: float, monitor: Monitor) -> None:
        self._cut = CUT
        self._row_width = width * problem.row_reach
        candidates = screen(problem, theta, CUT * self._row_width, monitor)
        master = Master(problem, candidates, theta, width)

        # Share out each row's weight in proportion to 1 / s^2. That is nearer than the central
        # path's 1 / s to the softmax, which met the targets. It saves steps where unknowns are
        # many for the rows, and so are easily thrown off.
        pairs = master.pairs
        s = pairs.values + 0.8 * problem.row_reach[master.open][pairs.rows]
        z = s**-2 * (master.rows.weights / pairs.per_row(s**-2))[pairs.rows]
        super().__init__(master, z, s, monitor)

        space = problem.space
        self._checks = list(_CHECKS) if space.curved else []
        band = 3 * problem.m ** (1 - 1 / space.d) * space.free
        self._prunes = space.free_size * band**2 > _PRUNING_PAYS * problem.x.size * problem.m

    def _dual_step(self, dv: Array, ds: Array, length: float, mu: float) -> None:
        """Move v and s as far as the other pairs allow, and bring the candidates up to date."""
        length, priced = self._backtrack(dv, length, mu)
        self._s = self._s + length * ds
        self._v = self._v + length * dv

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
            self._checks.pop(0)
            self._take_in_overlooked(needed_cut)

    def _take_in_overlooked(self, cut: float) -> None:
        """Add any pairs that have come within `cut` of their row's best without being priced."""
        master = self._master
        theta = master.theta - master.radius * self._v
        near = screen(master.problem, theta, cut * self._row_width, self._monitor)
        candidates = master.candidates.union(near, master.problem.m)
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
            near = screen(problem, theta, self._cut * self._row_width, self._monitor)
            priced.append(near)
            excess = problem.weights @ overtaken(problem, theta, master.candidates, near)
            if excess <= allowed or len(priced) > _MAX_BACKTRACKS:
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

    def _warm_start(self, candidates: Pairs) -> None:
        """Go on from the current point with other `candidates`, in a master centred there."""
        old = self._master
        problem = old.problem
        mu = max(self._mu, _CONVERGED)
        answer = old.answer(self._z, self._v)
        master = Master(problem, candidates, answer.theta, old.radius)
        pairs = master.pairs

        # Each row's best pair gets the least reduced cost that the row had. For a row that was
        # settled, with all its weight on one pair, that is the s of z s = mu.
        least = mu / problem.weights
        least[old.open] = old.pairs.per_row(self._s, np.minimum)
        # Where a new pair has overtaken all the old ones, it gets at least its lead. With less, the
        # next steps would be cut short at its bound. Rare dummies and skewed covariates cause that.
        masses = master.lookup(answer.plan)
        lead = pairs.per_row(np.where(masses > 0, pairs.values, np.inf), np.minimum)
        self._s = pairs.values + np.maximum(least[master.open], lead)[pairs.rows]

        # Old pairs keep their mass. New ones start on the central path, unless that would give
        # them so much of their row's weight that the targets are thrown off.
        new_masses = np.minimum(mu / self._s, _NEW_PAIR_SHARE * master.rows.weights[pairs.rows])
        self._z = np.where(masses > 0, masses, new_masses)
        self._v = np.zeros(len(self._v))
        self._misses = []
        self._master = master
