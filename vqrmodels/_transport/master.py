"""The master problem: the program on a few candidate pairs, for a correction inside a box."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from vqrmodels._numerics.linear_program import LinearProgram, LinearSolution
from vqrmodels._runtime.memory import reserve
from vqrmodels._transport.certificate import FEASIBILITY
from vqrmodels._transport.pairs import Pairs, starts_of
from vqrmodels._transport.problem import Problem
from vqrmodels._types import Array

_ROUNDING = 1e-13  # a smaller coefficient is the difference of two equal ones
_BYTES_PER_ENTRY = 300  # of the program, on its way through Pyomo to a backend


@dataclass(frozen=True)
class Answer:
    """The unknowns, and a `plan` whose pairs carry mass and that misses its target by `unmet`."""

    theta: Array
    plan: Pairs
    unmet: float


class Master:
    """The transport program on `candidates`, centred at `theta`.

    Rows with one candidate are settled, and move to the right-hand side; `rows` is the problem on
    the `open` ones. Costs are gaps in units of `radius`, so the duals are a correction of order
    one, and a backend's few digits suffice. Slack on the targets, at unit cost, keeps the program
    feasible and the correction within `radius`.
    """

    def __init__(self, problem: Problem, candidates: Pairs, theta: Array, radius: float) -> None:
        self.problem = problem
        self.candidates = candidates
        self.theta = theta
        self.radius = radius

        self.open = candidates.counts > 1
        self.rows = problem.take(np.flatnonzero(self.open))
        self._is_open = np.repeat(self.open, candidates.counts)
        self._settled = np.repeat(np.where(self.open, 0.0, problem.weights), candidates.counts)
        self.rhs = problem.target - problem.totals(candidates, self._settled)
        """What the open rows must bring to the targets."""
        starts = starts_of(candidates.counts[self.open])
        self.open_pairs = Pairs(starts, candidates.cells[self._is_open], np.empty(0))
        """The open rows' candidates, without values."""

    @cached_property
    def pairs(self) -> Pairs:
        """The open rows' candidates, carrying their costs."""
        pairs = self.open_pairs
        scores = self.rows.scores(pairs, self.theta)
        gaps = pairs.per_row(scores, np.maximum)[pairs.rows] - scores
        return pairs.with_values(gaps / self.radius)

    def lookup(self, plan: Pairs) -> Array:
        """The mass that `plan` puts on each open pair."""
        m = self.problem.m
        wanted = self.candidates.keys(m)[self._is_open]
        known = plan.keys(m)
        place = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
        return np.where(known[place] == wanted, plan.values[place], 0.0)

    def among_candidates(self, values: Array) -> Pairs:
        """All the candidates, with these `values` on the open pairs and zero on the others."""
        everything = np.zeros(len(self._is_open))
        everything[self._is_open] = values
        return self.candidates.with_values(everything)

    def missed(self, amounts: Array) -> Array:
        """What the targets lack when the open pairs carry these masses."""
        return self.rhs - self.rows.totals(self.pairs, amounts)

    def answer(self, amounts: Array, duals: Array) -> Answer:
        """Read the open pairs' masses and the targets' duals back into the whole problem."""
        everything = self._settled + self.among_candidates(amounts).values
        return Answer(
            theta=self.theta - self.radius * duals,
            plan=self.candidates.with_values(everything),
            unmet=self.problem.miss(self.missed(amounts)),
        )


class Compact:
    """A `Master` as arrays for a backend, with one pair per row left implicit.

    A row's implicit pair takes whatever mass its other pairs leave, so a row with two candidates
    needs a bound but no constraint. These are the key variables of Dantzig and Van Slyke's
    generalised upper bounding. With x the explicit pairs' masses, the program is

        minimise    (cost - implicit pair's cost) @ x + sum(under) + sum(over)
        subject to  (column - implicit pair's column) @ x + under - over = what the targets lack,
                    each row's sum of x <= its weight,    x, under, over >= 0.

    The slack's unit cost bounds each dual by one. `guess` is the mass expected on each open pair.
    """

    def __init__(self, master: Master, guess: Array | None) -> None:
        self._master = master
        problem = master.problem
        pairs = master.pairs
        weights = master.rows.weights
        self._implicit = pairs.heaviest(-pairs.values if guess is None else guess)
        self._explicit = np.delete(np.arange(len(pairs.cells)), self._implicit)
        rows = pairs.rows[self._explicit]
        replaced = self._implicit[rows]

        # A variable moves mass from its row's implicit pair to its own.
        reserve(_BYTES_PER_ENTRY * len(rows) * problem.space.entries_per_pair)
        gained = master.rows.features(rows, pairs.cells[self._explicit])
        lost = master.rows.features(rows, pairs.cells[replaced])
        targets = _without_rounding((gained - lost).T)
        all_implicit = np.zeros(len(pairs.cells))
        all_implicit[self._implicit] = weights
        rhs = master.missed(all_implicit)
        self._stated = _targets_to_state(problem, targets, rhs)
        count = len(self._stated)

        # Only a row with several explicit pairs needs a constraint on their sum.
        wide = np.flatnonzero(pairs.counts > 2)
        row_sums = sparse.csr_array(
            (np.ones(len(rows)), (rows, np.arange(len(rows)))), (len(pairs.counts), len(rows))
        )
        slack = sparse.identity(count, format="csr")
        blocks = [[targets[self._stated], slack, -slack], [row_sums[wide], None, None]]
        self.program = LinearProgram(
            cost=np.r_[pairs.values[self._explicit] - pairs.values[replaced], np.ones(2 * count)],
            matrix=sparse.csr_array(sparse.bmat(blocks)),
            rhs=np.r_[rhs[self._stated], weights[wide]],
            equalities=count,
            upper=np.r_[weights[rows], np.full(2 * count, np.inf)],
            start=None if guess is None else np.r_[guess[self._explicit], np.zeros(2 * count)],
        )

    def answer(self, solution: LinearSolution) -> Answer:
        """Read the backend's solution of `program` back into the whole problem."""
        master = self._master
        amounts = np.zeros(len(master.pairs.cells))
        amounts[self._explicit] = np.maximum(solution.values[: len(self._explicit)], 0.0)
        amounts[self._implicit] = master.rows.weights - master.pairs.per_row(amounts)
        duals = np.zeros(len(master.theta))
        duals[self._stated] = solution.duals[: len(self._stated)]
        return master.answer(rebalanced(master.pairs, amounts, master.rows.weights), duals)


def _targets_to_state(problem: Problem, targets: sparse.csr_array, rhs: Array) -> Array:
    """The targets that the backend gets as constraints.

    Those that follow from the others are left out: with them, a solver can complete our start to
    a singular basis and lose it. So are those that are met and that no variable touches.
    """
    touched = np.diff(targets.indptr) > 0
    unmet = np.abs(rhs) > FEASIBILITY / 100 * problem.capacity
    needed = touched | unmet
    needed[np.argmax(~problem.pinned)] = True  # a backend wants at least one row
    return np.flatnonzero(needed & ~problem.pinned)


def rebalanced(pairs: Pairs, amounts: Array, weights: Array) -> Array:
    """Clear a solver's slightly negative masses, and give every row exactly its weight."""
    amounts = np.maximum(amounts, 0.0)
    empty = pairs.per_row(amounts) == 0
    amounts[pairs.starts[:-1][empty]] = 1.0
    return amounts * (weights / pairs.per_row(amounts))[pairs.rows]


def whole_program(problem: Problem) -> tuple[Pairs, LinearProgram]:
    """All n x m pairs and the primal on them. Its first rows are the unpinned targets."""
    n = problem.n
    m = problem.m
    stated = np.flatnonzero(~problem.pinned)
    starts = np.arange(n + 1, dtype=np.int64) * m
    pairs = Pairs(starts, np.tile(np.arange(m, dtype=np.int32), n), np.zeros(n * m))
    targets = _without_rounding(problem.features(pairs.rows, pairs.cells).T)[stated]
    row_sums = sparse.csr_array((np.ones(n * m), np.arange(n * m), pairs.starts))
    return pairs, LinearProgram(
        cost=-(problem.y @ problem.points.T).ravel(),
        matrix=sparse.csr_array(sparse.vstack([targets, row_sums])),
        rhs=np.r_[problem.target[stated], problem.weights],
        equalities=len(stated) + n,
        upper=np.full(n * m, np.inf),
    )


def _without_rounding(matrix: sparse.csc_array) -> sparse.csr_array:
    matrix.data[np.abs(matrix.data) < _ROUNDING] = 0.0
    matrix.eliminate_zeros()
    return sparse.csr_array(matrix)
