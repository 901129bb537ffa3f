"""The program on a few candidate pairs, for a correction to the potentials inside a box."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from vqrmodels._linear_program import LinearProgram, LinearSolution
from vqrmodels._transport.pairs import Pairs
from vqrmodels._transport.problem import Problem
from vqrmodels._types import Array


@dataclass(frozen=True)
class Answer:
    """Potentials `b`, and a `plan` whose pairs carry mass and that misses its target by `unmet`."""

    b: Array
    plan: Pairs
    unmet: float


class Restricted:
    """The transport program on `candidates`, centred at `b`.

    Rows with one candidate are settled, and move to the right-hand side. Costs are gaps in units
    of `radius`, so the duals are a correction of order one, and a backend's few digits suffice.
    Slack on the targets, at unit cost, keeps the program feasible and the correction within
    `radius`.
    """

    def __init__(self, problem: Problem, candidates: Pairs, b: Array, radius: float) -> None:
        self.problem, self.candidates, self.b, self.radius = problem, candidates, b, radius
        self.open = candidates.counts > 1
        self.x, self.weights = problem.x[self.open], problem.weights[self.open]
        pairs = candidates.take(self.open)
        scores = pairs.scores(problem.take(self.open), b)
        self.pairs = pairs.carrying(
            (pairs.per_row(scores, np.maximum)[pairs.rows] - scores) / radius
        )
        self._settled = np.where(self.open, 0.0, problem.weights)[candidates.rows]
        self.rhs = problem.target - candidates.deliver(self._settled, problem.x, len(b))

    def lookup(self, plan: Pairs) -> Array:
        """The mass that `plan` puts on each open pair."""
        m, candidates = len(self.b), self.candidates
        wanted, known = candidates.keys(m)[self.open[candidates.rows]], plan.keys(m)
        place = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
        return np.where(known[place] == wanted, plan.values[place], 0.0)

    def answer(self, amounts: Array, duals: Array) -> Answer:
        """Read the open pairs' masses and the targets' duals back into the whole problem."""
        everything = self._settled.copy()
        everything[self.open[self.candidates.rows]] = amounts
        missed = self.rhs - self.pairs.deliver(amounts, self.x, len(self.b))
        return Answer(
            b=self.b - self.radius * duals,
            plan=self.candidates.carrying(everything),
            unmet=float(np.max(np.abs(missed) / self.problem.target[:, :1])),
        )


class Compact:
    """A `Restricted` program as arrays for a backend, with one pair per row left implicit.

    A row's implicit pair takes whatever mass its other pairs leave, so a row with two candidates
    needs a bound but no constraint. The central point's targets follow from the others and are left
    out: with them, a solver can complete our start to a singular basis and lose it. `guess` is the
    mass expected on each open pair.
    """

    def __init__(self, restricted: Restricted, guess: Array | None) -> None:
        self._restricted = restricted
        pairs, (m, p) = restricted.pairs, restricted.b.shape
        merit = -pairs.values if guess is None else guess
        self._home = np.lexsort((-merit, pairs.rows))[pairs.starts[:-1]]
        self._moves = np.delete(np.arange(len(pairs.cells)), self._home)
        rows = pairs.rows[self._moves]
        home = self._home[rows]
        x = restricted.x[rows]
        targets = _placed(pairs.cells[self._moves], x, m) - _placed(pairs.cells[home], x, m)
        wide = np.flatnonzero(pairs.counts > 2)
        budgets = sparse.csr_array(
            (np.ones(len(rows)), (rows, np.arange(len(rows)))), (len(pairs.counts), len(rows))
        )[wide]
        centre = np.argmin(np.linalg.norm(restricted.problem.points, axis=1))
        self._stated = np.flatnonzero(np.arange(m * p) // p != centre)
        targets, count = targets[self._stated], len(self._stated)
        slack = sparse.identity(count, format="csr")
        at_home = np.zeros(len(pairs.cells))
        at_home[self._home] = restricted.weights
        rhs = restricted.rhs - pairs.deliver(at_home, restricted.x, m)
        self.program = LinearProgram(
            cost=np.r_[pairs.values[self._moves] - pairs.values[home], np.ones(2 * count)],
            matrix=sparse.csr_array(sparse.bmat([[targets, slack, -slack], [budgets, None, None]])),
            rhs=np.r_[rhs.ravel()[self._stated], restricted.weights[wide]],
            equalities=count,
            upper=np.r_[restricted.weights[rows], np.full(2 * count, np.inf)],
            start=None if guess is None else np.r_[guess[self._moves], np.zeros(2 * count)],
        )

    def answer(self, solution: LinearSolution) -> Answer:
        restricted = self._restricted
        amounts = np.zeros(len(restricted.pairs.cells))
        amounts[self._moves] = np.maximum(solution.values[: len(self._moves)], 0.0)
        amounts[self._home] = restricted.weights - restricted.pairs.per_row(amounts)
        duals = np.zeros(restricted.b.shape)
        duals.flat[self._stated] = solution.duals[: len(self._stated)]
        return restricted.answer(rebalanced(restricted.pairs, amounts, restricted.weights), duals)


def rebalanced(pairs: Pairs, amounts: Array, weights: Array) -> Array:
    """Clear a solver's negative dust, and give every row exactly its weight."""
    amounts = np.maximum(amounts, 0.0)
    empty = pairs.per_row(amounts) == 0
    amounts[pairs.starts[:-1][empty]] = 1.0
    return amounts * (weights / pairs.per_row(amounts))[pairs.rows]


def whole_program(problem: Problem) -> tuple[Pairs, LinearProgram]:
    """All n x m pairs and the primal on them, less the last point's targets, which are implied."""
    n, (m, p) = problem.n, problem.shape
    pairs = Pairs(np.arange(n + 1) * m, np.tile(np.arange(m, dtype=np.int32), n), np.zeros(n * m))
    targets = _placed(pairs.cells, problem.x[pairs.rows], m)[:-p]
    budgets = sparse.csr_array((np.ones(n * m), np.arange(n * m), pairs.starts))
    return pairs, LinearProgram(
        cost=-(problem.y @ problem.points.T).ravel(),
        matrix=sparse.csr_array(sparse.vstack([targets, budgets])),
        rhs=np.r_[problem.target[:-1].ravel(), problem.weights],
        equalities=(m - 1) * p + n,
        upper=np.full(n * m, np.inf),
    )


def _placed(cells: Array, x: Array, m: int) -> sparse.csr_array:
    """The mp-row matrix whose column j holds x[j] in the rows of point cells[j]."""
    count, p = x.shape
    rows = (cells[:, None] * p + np.arange(p)).ravel()
    return sparse.csc_array((x.ravel(), rows, np.arange(count + 1) * p), (m * p, count)).tocsr()
