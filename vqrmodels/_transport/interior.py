"""A primal-dual interior point method on a master's pairs.

It is Mehrotra's predictor-corrector method. Each pair has a mass z > 0 and a reduced cost s > 0,
and Newton's method follows the weighted central path

    each row's masses sum to its weight,    the masses meet the targets,    z s = mu w,

as the mean complementarity mu falls to zero. The *path weights* w average one. With equal ones, a
row that is tied between hundreds of points would be smoothed hundreds of times as much as others.
Well-behaved data need some fifteen factorisations, and heavy tails or ties about twice that.

Reduced costs, steps and mu are all in units of the master's radius: the last smoothing width.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vqrmodels._runtime.compiled import kernel
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._transport.master import Answer, Master
from vqrmodels._transport.normal_equations import NormalEquations
from vqrmodels._types import Array

TO_BOUNDARY = 0.995
"""The share of the way to the boundary, z = 0 or s = 0, that a full step may go."""
CONVERGED = 1e-9
"""The mu at which the method stops."""

_MAX_STEPS = 300
_FEASIBLE = 1e-4  # a miss of a target, in rows, that the backend mends at no cost
_CONVERGED_WITH_TIES = 1e-12
_ACCURATE = 1e-7  # mu below which the masses show which pairs are optimal
_NEAR_TIE = 1e-3  # a reduced cost so small that the backend is given the pair
_MOST_INFEASIBILITY = 1e4  # times mu; see `_least_target`
_PATIENCE = 30  # steps that come no nearer to the targets, after which the method gives up

_MAX_CORRECTORS = 3
_LONG_STEP = 0.8  # of a full one; it needs no corrector
_CENTRAL_RANGE = 10.0  # a product z s within this factor of its target is left alone

_FIRST_TRUST_RADIUS = 10.0
_SHORT_TO_BOUNDARY = 0.6  # takes the place of `TO_BOUNDARY` for a very short step
_DUAL_OVERRUN = 4.0  # a dual step goes up to so many times as far as the ratio test allows


class Direction(NamedTuple):
    """A direction that aims at some `products` z s, and the longest `primal` and `dual` steps."""

    products: Array
    dv: Array
    dz: Array
    ds: Array
    primal: float
    dual: float


@kernel
def longest_step(values: Array, change: Array) -> float:
    """The ratio test: the largest length, at most one, that keeps `values` non-negative."""
    length = 1.0
    for j in range(len(values)):
        if values[j] + length * change[j] < 0:
            length = -values[j] / change[j]
    return length


def _to_boundary(length: float) -> float:
    """The share of the way to the boundary for a step that meets it at this `length`.

    A pair that is left almost on the boundary blocks the next step too, so short steps keep off it.
    """
    return _SHORT_TO_BOUNDARY + (TO_BOUNDARY - _SHORT_TO_BOUNDARY) * length**2


def mehrotra_target(mu: float, predicted: float) -> float:
    """The complementarity to aim at, ``sigma mu`` with Mehrotra's ``sigma = (predicted / mu)^3``.

    `predicted` is what the predictor, which aims at zero, would reach.
    """
    return (predicted / mu) ** 3 * mu


def has_stalled(values: list[float], patience: int, share: float) -> bool:
    """Whether the last `patience` values all stay above a `share` of the least one before them."""
    return len(values) > patience and min(values) > share * min(values[:-patience])


def with_mean_one(values: Array) -> Array:
    """Positive `values` over their mean, if there are any."""
    return values / values.mean() if len(values) else values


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
        # The start's own products would put it on the path, but give faint pairs too little room.
        self._w = with_mean_one(np.sqrt(z * s))
        self._v = np.zeros(len(master.theta))
        self._trust_radius = _FIRST_TRUST_RADIUS
        self._misses: list[float] = []  # the worst of a target, at each step with these candidates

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
                self._step()
            except np.linalg.LinAlgError:
                break
            # Candidates that the last step took in have no miss yet, and need another step.
            if self._misses and self._misses[-1] < _FEASIBLE and self._has_converged(before):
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
            return mu < _CONVERGED_WITH_TIES or 0.95 * before < mu < CONVERGED
        # In a degenerate program, as with many fixed effects, the last steps can gain little.
        # Once mu is small enough for the backend, they are not worth a factorisation each.
        return mu < CONVERGED or before / 2 < mu < _ACCURATE

    def _identified_masses(self) -> Array:
        """The masses, less those that are on their way to zero, which the backend need not see.

        One of z and s tends to zero and the other does not, so z < s marks an unused pair. In a
        row of tiny weight every z is that small, so the mass must be small for its row too.
        """
        weights = self._master.rows.weights[self._master.pairs.rows]
        return np.where(self._z < np.minimum(self._s, 1e-3 * weights), 0.0, self._z)

    def _step(self) -> None:
        """Take one predictor-corrector step."""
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
            targets = target * self._w
            # The second-order term is that of a full step, and misleads after a short predictor.
            trust = min(2 * (step.primal * step.dual) ** 0.5, 1.0)
            step = self._direction(equations, targets - trust * step.dz * step.ds)
            step = self._recentred(equations, step, targets)
        if not np.isfinite(step.dv).all():
            raise np.linalg.LinAlgError("the direction is not finite")
        self._z = z + _to_boundary(step.primal) * step.primal * step.dz
        self._dual_step(step, min(_DUAL_OVERRUN * step.dual, 1.0), mu)

    def _direction(self, equations: NormalEquations, products: Array) -> Direction:
        """Newton's direction towards feasibility and ``z s + z ds + s dz = products``."""
        base = products / self._s
        dv, gains, masses = equations.solve(base, self._master.rows.weights, self._master.rhs)
        dz = masses - self._z
        ds = -gains
        lengths = longest_step(self._z, dz), longest_step(self._s, ds)
        return Direction(products, dv, dz, ds, *lengths)

    def _recentred(self, equations: NormalEquations, step: Direction, targets: Array) -> Direction:
        """Lengthen a short `step` by Gondzio's (1996) multiple centrality correctors.

        Where data have ties or heavy tails, a few pairs block each step. A corrector looks a longer
        step ahead, and moves the products z s that would be far from `targets` back towards them.
        """
        for _ in range(_MAX_CORRECTORS):
            if min(step.primal, step.dual) > _LONG_STEP:
                break
            primal = min(1.5 * step.primal + 0.2, 1.0)
            dual = min(1.5 * step.dual + 0.2, 1.0)
            correction = _correction(self._z, step.dz, primal, self._s, step.ds, dual, targets)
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
        return self._space.by_unknown((missed + max(self._mu, CONVERGED) / radius) / radius)

    def _dual_step(self, step: Direction, length: float, mu: float) -> None:
        """Move v and s. `mu` is the complementarity before the step."""
        self._trust_radius = self._grown_radius(length * step.dv)
        self._move_duals(step, length)

    def _move_duals(self, step: Direction, length: float) -> None:
        """Move v by `length` of the step, even past the ratio test, and keep s positive.

        A row's own dual is in no other row's constraints, and raising it raises all the row's
        reduced costs. So the few rows that would block the step need not hold up the others.
        """
        pairs = self._master.pairs
        moved = self._s + length * step.ds
        floor = (1 - _to_boundary(step.dual)) * self._s
        lift = np.maximum(pairs.per_row(floor - moved, np.maximum), 0.0)
        self._s = np.maximum(moved + np.repeat(lift, pairs.counts), floor)
        self._v = self._v + length * step.dv

    def _grown_radius(self, step: Array) -> float:
        """Keep the trust radius at ten times the longest step so far.

        In a direction that few rows support, as with a heavy-tailed covariate, the optimum can lie
        thousands of widths away.
        """
        return max(self._trust_radius, 10 * float(self._space.norms(step).max()))


@kernel
def _correction(
    z: Array, dz: Array, primal: float, s: Array, ds: Array, dual: float, targets: Array
) -> Array:
    """What brings each product z s, after steps of these lengths, within range of its target."""
    correction = np.empty_like(z)
    for j in range(len(z)):
        product = (z[j] + primal * dz[j]) * (s[j] + dual * ds[j])
        highest = _CENTRAL_RANGE * targets[j]
        wanted = min(max(product, targets[j] / _CENTRAL_RANGE), highest)
        correction[j] = max(wanted - product, -highest)
    return correction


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
    return min(mu, (infeasibility - _FEASIBLE) / _MOST_INFEASIBILITY)
