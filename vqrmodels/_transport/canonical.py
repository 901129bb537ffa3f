"""One point of the optimal face, whichever optimal point the backend happened to return.

The potentials are not unique when, say, whole rows fill the cells exactly. We return the least
rough of them, with restricted terms as near as can be to their least-squares shift. That choice
involves no scale and no path of iterates, so it keeps every symmetry of the problem: in particular
a saturated design gives the groups' separate fits.

By complementary slackness, the optimal unknowns are those at which every pair that an optimal plan
uses is its row's best. So the choice is the convex quadratic program

    minimise    theta' P theta / 2
    subject to  gap(theta) = 0   for the pairs in use,
                gap(theta) >= 0  for all other pairs,

where a pair's gap is its row's dual, psi, less its score. Few of the inequalities can bind, so the
program is solved on some of them, and again with any that the answer violates (constraint
generation).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from vqrmodels._runtime.monitor import Monitor
from vqrmodels._transport.block_hessian import BlockHessian
from vqrmodels._transport.certificate import MASS_TOLERANCE, tie_tolerance
from vqrmodels._transport.interior import (
    TO_BOUNDARY,
    exceeds_a_vertex,
    has_stalled,
    longest_step,
    mehrotra_target,
)
from vqrmodels._transport.master import Master
from vqrmodels._transport.normal_equations import NormalEquations
from vqrmodels._transport.pairs import Pairs
from vqrmodels._transport.problem import Problem
from vqrmodels._transport.sweeps import best_scores, overtaken, screen
from vqrmodels._types import Array

# The weight in P of the free potentials' size, beside their roughness. It settles the directions
# that roughness does not see, such as a shift. It is part of the estimator's definition.
_SIZE_PENALTY = 1e-3

_HEAVY = 1e-3  # a mass that the barrier method leaves only on a pair that is truly in use

# The dual regularisation, delta. The normal equations hold P + A'A / delta, so a smaller one would
# lose P's digits to rounding. Conjugate gradients remove the error that it leaves.
_REGULARISATION = 1e-8
_MAX_REFINEMENTS = 30
_GAP_TOLERANCE = 1e-10  # the error that refinement may leave in a gap, in widths

_MAX_STEPS = 80
_COMPLEMENTARITY_TOLERANCE = 1e-7
_STEP_TOLERANCE = 1e-8  # in widths
_PATIENCE = 4  # steps that fail to halve the least size so far, and so follow only rounding
# No product z s may fall below this share of their mean. Without that, the corrector can throw the
# iterate from one end of a long optimal face to the other, and back, for ever.
_CENTRALITY = 0.01


def in_use(plan: Pairs) -> Pairs:
    """The pairs of `plan` that carry a mass beyond doubt; each row keeps its heaviest."""
    kept = plan.values > MASS_TOLERANCE
    kept[plan.heaviest(plan.values)] = True
    return plan.where(kept)


def free_direction(problem: Problem, used: Pairs, monitor: Monitor) -> Array | None:
    """A random direction in which the unknowns can move with the `used` pairs staying tied.

    None if there is none, once the pinned unknowns are held.
    """
    # The null space of this matrix, H, is the set of such directions.
    split = used.counts > 1
    ties = used.take(split)
    ties = ties.with_values(np.repeat(problem.row_norm[split] ** -2, ties.counts))
    matrix = BlockHessian(problem.space, monitor)
    matrix.add(problem, ties, np.flatnonzero(split))

    # Inverse iteration: ridge * (H + ridge I)^-1 keeps a vector's part in the null space, and
    # shrinks its part along an eigenvalue e by ridge / (e + ridge).
    ridge = 1e-11
    factor = matrix.factorise(ridge + problem.pinned)
    probe = np.random.default_rng(0).standard_normal((problem.unknowns, 1))
    for _ in range(3):
        probe = ridge * factor.solve(probe)
    if np.linalg.norm(probe) > 1e-6:
        return probe[:, 0] / np.abs(probe).max()
    return None


def optimal_face(
    problem: Problem, theta: Array, plan: Pairs, guess: Pairs | None, monitor: Monitor
) -> tuple[Pairs, Array | None]:
    """The pairs that must stay tied, and a `free_direction` that keeps them so.

    `theta` and `plan` are optimal. With many ties, `plan` is one vertex of many, and a direction
    can seem free only because that vertex does not use the pairs that would stop it. The barrier
    method's `guess` lies amid all the optimal plans, and has those pairs.
    """
    used = in_use(plan)
    direction = free_direction(problem, used, monitor)
    if direction is None or guess is None:
        return used, direction
    heavy = guess.where(guess.values > _HEAVY)
    if not exceeds_a_vertex(len(heavy.cells) - problem.n, problem.unknowns):
        return used, direction
    gaps = best_scores(problem, theta, monitor)[0][heavy.rows] - problem.scores(heavy, theta)
    tied = heavy.where(gaps <= tie_tolerance(problem)[heavy.rows])
    more = used.union(_can_bind(problem, tied, used, direction), problem.m)
    try:
        return more, free_direction(problem, more, monitor)
    except np.linalg.LinAlgError:  # the choice is the same with fewer pairs, and only slower
        return used, direction


def _can_bind(problem: Problem, pairs: Pairs, used: Pairs, direction: Array) -> Pairs:
    """Drop the pairs whose gap is the same wherever the `used` pairs stay tied.

    A gap that a random free `direction` does not change is changed by none. Tied data have many
    such pairs at a gap of zero, which would leave the program no interior.
    """
    assigned = Pairs(np.arange(problem.n + 1), used.ends[0], problem.weights)
    change = problem.charges(pairs, direction) - problem.charges(assigned, direction)[pairs.rows]
    return pairs.where(np.abs(change) > 1e-9)


def smoothest(
    problem: Problem,
    theta: Array,
    used: Pairs,
    direction: Array,
    roughness: sparse.csr_array | None,
    width: float,
    monitor: Monitor,
) -> Array:
    """Among the unknowns at which the `used` pairs are best, those of least penalty.

    The penalty is ``|roughness @ b|^2`` for the free potentials b, and the sum of squares for the
    other unknowns. `theta` is optimal, `direction` comes from `optimal_face`, and `width` is
    about how far the gaps are expected to move.
    """
    m = problem.m
    cut = width * problem.row_norm
    penalty = None if roughness is None else _penalty(roughness)

    def can_bind(pairs: Pairs) -> Pairs:
        return _can_bind(problem, pairs, used, direction)

    # The first set reaches twice as far as the later ones, which often saves a second round.
    candidates = used.union(can_bind(screen(problem, theta, 2 * cut, monitor)), m)
    for blocking in _blocking_pairs(problem, theta, used.ends[0], monitor):
        candidates = candidates.union(can_bind(blocking), m)

    marked = used.with_values(np.ones(len(used.cells)))
    while True:
        master = Master(problem, candidates, theta, width)
        program = _QuadraticProgram(master, master.lookup(marked) > 0, penalty, monitor)
        found = theta - width * program.solve()
        near = screen(problem, found, cut, monitor)
        violated = overtaken(problem, found, candidates, near) > tie_tolerance(problem) / 2
        if not violated.any():
            return found
        candidates = candidates.union(can_bind(near), m)
        candidates = candidates.union(near.where(violated[near.rows]), m)


def _penalty(roughness: sparse.csr_array) -> sparse.coo_array:
    """The m x m block of P for one free term."""
    gram = roughness.T @ roughness
    gram = gram / max(gram.diagonal().mean(), 1e-300)  # two points an axis have no roughness
    return sparse.coo_array(gram + _SIZE_PENALTY * sparse.identity(gram.shape[0]))


def _blocking_pairs(
    problem: Problem, theta: Array, assigned: Array, monitor: Monitor
) -> Iterator[Pairs]:
    """For each fixed effect, the pair that first blocks each level's move in each direction.

    A small group's effect can move many widths, so the pairs that stop it are not among the near
    ones, and finding them by constraint generation would cost another round. `assigned` is each
    row's point. On a lattice, the difference of two points' indices stands for a direction.
    """
    if not problem.space.levels:
        return
    sizes = np.linalg.norm(problem.space.split(theta)[-1], axis=1)
    cut = 2 * np.minimum(sizes[problem.groups].sum(axis=1), problem.usual_gap)
    near = screen(problem, theta, cut, monitor)
    by_gap = np.argsort(near.values)
    rows = near.rows[by_gap]
    directions = near.cells[by_gap] - assigned[rows]
    for levels in problem.groups.T:
        is_first = ~pd.Index(levels[rows] * 2 * problem.m + directions).duplicated()
        kept = np.zeros(len(by_gap), bool)
        kept[by_gap[is_first]] = True
        yield near.where(kept)


def _within_neighbourhood(z: Array, s: Array, dz: Array, ds: Array, length: float) -> float:
    """Shorten a step until ``min(z s) >= gamma mean(z s)``.

    That is the wide neighbourhood of the central path, of Kojima, Mizuno and Yoshise. From a point
    at its edge, gamma is lowered to half of what that point has, so that some step is possible.
    """
    gamma = min(_CENTRALITY, np.min(z * s) / np.mean(z * s) / 2)
    for _ in range(20):
        products = (z + length * dz) * (s + length * ds)
        if products.min() >= gamma * products.mean():
            break
        length *= 0.9
    return length


@dataclass(frozen=True)
class _Direction:
    """A change of the correction v, with the changes of the multipliers z and of the gaps."""

    v: Array
    z: Array
    gaps: Array

    def plus(self, length: float, other: _Direction) -> _Direction:
        return _Direction(
            self.v + length * other.v, self.z + length * other.z, self.gaps + length * other.gaps
        )


class _QuadraticProgram:
    """The program on a master's open pairs, by Mehrotra's predictor-corrector method.

    The unknowns are ``master.theta - master.radius * v``, and gaps are in units of that radius.
    Each pair has a multiplier z. The `tied` pairs are equalities. Each of the others has a slack
    s > 0, which converges to its gap, and z > 0.

    With the unknowns eliminated, Newton's equations for the multipliers are ``(S + D) dz = r``,
    where S is the Schur complement ``A P^-1 A'``, and the diagonal D is s / z for an inequality
    and zero for an equality. The normal equations have 1 / D, so they are factorised with
    ``D + delta`` in its place: the dual regularisation of Friedlander and Orban.
    """

    def __init__(
        self, master: Master, tied: Array, penalty: sparse.coo_array | None, monitor: Monitor
    ) -> None:
        self._master = master
        self._space = master.problem.space
        self._penalty = penalty
        self._monitor = monitor
        self._inequality = ~tied
        self._row_norm = master.problem.row_norm[master.open][master.pairs.rows]
        self._delta = _REGULARISATION * self._row_norm**2 * max(self._space.free, 1)

        # Start on the central path, z s = 1, with every slack well away from zero.
        self._v = np.zeros(self._space.size)
        self._gaps = master.pairs.values
        self._s = np.maximum(self._gaps, 0.3 * self._row_norm)[self._inequality]
        self._z = np.zeros(len(tied))
        self._z[self._inequality] = 1 / self._s

    def solve(self) -> Array:
        """Return v. After a failure that is the last iterate, which the certificate will judge."""
        sizes = []  # of the steps since mu became small enough
        for _ in range(_MAX_STEPS):
            mu = float(self._z[self._inequality] @ self._s) / max(len(self._s), 1)
            try:
                size = self._step(mu)
            except np.linalg.LinAlgError:
                break
            if mu < _COMPLEMENTARITY_TOLERANCE:
                sizes.append(size)
                if size < _STEP_TOLERANCE or has_stalled(sizes, _PATIENCE, 0.5):
                    break
        return self._v

    def _step(self, mu: float) -> float:
        """Step from the mean complementarity `mu`; return the size of the full step in v."""
        inequality = self._inequality
        z = self._z[inequality]
        s = self._s
        diagonal = self._delta.copy()
        diagonal[inequality] += s / z
        equations = self._factorise(1 / diagonal)
        gradient = self._penalty_gradient()

        def newton(target: Array) -> _Direction:
            """Towards ``z s = target``, stationarity, and gaps that equal their slacks."""
            residual = -self._gaps
            residual[inequality] += target / z
            return self._regularised(equations, residual, self._z, gradient)

        def ratio_test(direction: _Direction, target: Array) -> tuple[Array, Array, float]:
            """The changes of z and s, and the longest step that keeps both positive."""
            dz = direction.z[inequality]
            ds = (target - s * dz) / z - s  # from z ds + s dz = target - z s
            return dz, ds, min(longest_step(z, dz), longest_step(s, ds))

        target = np.zeros(len(s))
        if mu > 0:
            dz, ds, length = ratio_test(newton(target), target)
            predicted = float(np.mean((z + length * dz) * (s + length * ds)))
            target = mehrotra_target(mu, predicted) - dz * ds

        # An inexact Newton method: far from the solution, a rougher direction is as good.
        tolerance = max(_GAP_TOLERANCE, 1e-4 * min(mu, 1.0))
        direction = self._refined(equations, newton(target), tolerance)
        dz, ds, length = ratio_test(direction, target)
        if mu > 0:
            length = _within_neighbourhood(z, s, dz, ds, TO_BOUNDARY * length)
        self._v = self._v + length * direction.v
        self._z = self._z + length * direction.z
        self._gaps = self._gaps + length * direction.gaps
        self._s = s + length * ds
        return float(np.max(np.abs(direction.v)))

    def _factorise(self, t: Array) -> NormalEquations:
        """The factor of ``P + A' diag(t) A``. P is the identity on the restricted unknowns."""
        equations = NormalEquations(self._master, t, self._monitor)
        if self._penalty is not None:
            equations.matrix.add_between_points(self._penalty)
        is_restricted = np.arange(self._space.size) >= self._space.free_size
        equations.factorise(is_restricted.astype(float))
        return equations

    def _penalty_gradient(self) -> Array:
        """P times the current unknowns, in units of the radius."""
        gradient = self._master.theta / self._master.radius - self._v
        if self._penalty is not None:
            free = self._space.split(gradient)[0]
            free[:] = self._penalty @ free
        return gradient

    def _regularised(
        self, equations: NormalEquations, residual: Array, z: Array | float, gradient: Array
    ) -> _Direction:
        """Solve ``(D + delta) dz + d(gaps) = residual``, with ``A' (z + dz)`` the new gradient."""
        t = equations.t
        row_sums = np.zeros(self._master.rows.n)
        dv, gains, _ = equations.solve(z + t * residual, row_sums, gradient)
        return _Direction(dv, t * (residual + gains), -gains)

    def _refined(
        self, equations: NormalEquations, direction: _Direction, tolerance: float
    ) -> _Direction:
        """Remove the regularisation's error, by conjugate gradients on ``(S + D) dz = r``.

        The preconditioner is ``M = S + D + delta``, which is already factorised. It is all but
        exact except along the few eigenvectors of S + D below delta, so few iterations are needed.
        Those come from long chains of ties, as between fixed effects, which the regularised step
        alone leaves apart by more than the certificate allows.
        """
        no_gradient = np.zeros(self._space.size)
        residual = self._delta * direction.z
        search = _Direction(no_gradient, np.zeros(len(residual)), np.zeros(len(residual)))
        product = np.zeros(len(residual))  # (S + D) times the search direction
        previous = np.inf
        for _ in range(_MAX_REFINEMENTS):
            if np.all(np.abs(residual) < tolerance * self._row_norm):
                break
            preconditioned = self._regularised(equations, residual, 0.0, no_gradient)
            size = float(residual @ preconditioned.z)
            search = preconditioned.plus(size / previous, search)
            # (S + D) M^-1 r = r - delta M^-1 r, so the product needs no S.
            product = residual - self._delta * preconditioned.z + size / previous * product
            curvature = float(search.z @ product)
            if not (size > 0 and curvature > 0):  # only rounding is left
                break
            direction = direction.plus(size / curvature, search)
            residual = residual - size / curvature * product
            previous = size
        return direction
