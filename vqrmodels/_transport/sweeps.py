"""The blocked pass over all pairs of a row and a grid point, which finds each row's best."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from vqrmodels._runtime.compiled import map_blocks
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._transport import kernels
from vqrmodels._transport.pairs import Pairs, join
from vqrmodels._transport.problem import Problem
from vqrmodels._types import Array

T = TypeVar("T")

_BLOCK_SCORES = 4_000_000  # scores per block of rows: a few milliseconds of work
_MOST_ROWS = 25_000
_BLOCK_PAIRS = 2_000_000  # the same, where every pair enters a softmax


def sweep(
    problem: Problem,
    theta: Array,
    cut: Array,
    work: Callable[[slice, Pairs, Array], T],
    monitor: Monitor | None = None,
) -> Iterator[T]:
    """Score all n x m pairs in blocks, and yield `work(rows, near pairs, best scores)` for each.

    The near pairs are those within `cut` of their row's best score, and carry that gap.
    """
    table, slopes = _score_table(problem, theta)
    m, features = table.shape
    # See `kernels.scan` for these two.
    single = np.zeros((features + -features % 4, m), np.float32)
    single[:features] = table.T
    sizes = np.abs(single[:features]).max(axis=1).astype(float)

    def block(rows: slice) -> T:
        y = _shifted_outcomes(problem, rows, slopes)
        count = len(y)
        best = np.empty(count)
        starts = np.zeros(count + 1, np.int64)
        cells = np.empty(8 * count + 2 * m, np.int32)
        gaps = np.empty(len(cells))
        done = 0
        while True:
            done = kernels.scan(
                y, problem.x[rows], table, single, sizes, cut[rows], done, best, starts, cells, gaps
            )
            if done == count:
                break
            # The arrays are full. Make room for the other rows, at the rate so far.
            more = int(1.2 * starts[done] * (count - done) / done) + 2 * m
            cells = np.concatenate([cells, np.empty(more, np.int32)])
            gaps = np.concatenate([gaps, np.empty(more)])
        used = starts[-1]
        return work(rows, Pairs(starts, cells[:used].copy(), gaps[:used].copy()), best)

    for result in map_blocks(block, problem.n, min(max(_BLOCK_SCORES // m, 256), _MOST_ROWS)):
        if monitor is not None:
            monitor.check()
        yield result


def sweep_all(
    problem: Problem, theta: Array, work: Callable[[slice, Array, Array], T], monitor: Monitor
) -> Iterator[T]:
    """Yield `work(rows, features, table)` for blocks whose scores are ``features @ table.T``."""
    table, slopes = _score_table(problem, theta)

    def block(rows: slice) -> T:
        features = np.hstack([_shifted_outcomes(problem, rows, slopes), problem.x[rows]])
        return work(rows, features, table)

    for result in map_blocks(block, problem.n, max(_BLOCK_PAIRS // problem.m, 16)):
        monitor.check()
        yield result


def _score_table(problem: Problem, theta: Array) -> tuple[Array, Array]:
    """A line for each point, whose product with a row's (y, x) is their score; and the slopes."""
    if not np.abs(theta).max() < 1e20:
        raise FloatingPointError("the potentials are not finite")
    b, slopes = problem.space.expand(theta)
    return np.ascontiguousarray(np.hstack([problem.points, -b])), slopes


def _shifted_outcomes(problem: Problem, rows: slice, slopes: Array) -> Array:
    y = problem.y[rows]
    return y - problem.take(rows).offsets(slopes) if problem.shifted else y


def sweep_candidates(
    problem: Problem,
    candidates: Pairs,
    theta: Array,
    cut: Array,
    work: Callable[[slice, Pairs, Array], T],
    monitor: Monitor,
) -> Iterator[T]:
    """As `sweep`, where each row's best is taken to be among its `candidates`."""
    table, slopes = _score_table(problem, theta)

    def block(rows: slice) -> T:
        y = _shifted_outcomes(problem, rows, slopes)
        pairs = candidates.between(rows.start, rows.stop)
        best = np.empty(len(y))
        starts = np.zeros(len(y) + 1, np.int64)
        cells = np.empty(len(pairs.cells), np.int32)
        gaps = np.empty(len(cells))
        given = y, problem.x[rows], table, cut[rows], pairs.starts, pairs.cells
        kernels.rescore(*given, best, starts, cells, gaps)
        used = starts[-1]
        return work(rows, Pairs(starts, cells[:used], gaps[:used]), best)

    for result in map_blocks(block, problem.n, _MOST_ROWS):
        monitor.check()
        yield result


def screen(problem: Problem, theta: Array, cut: Array, monitor: Monitor | None = None) -> Pairs:
    """The pairs within `cut` of their row's best score, carrying that gap."""
    near = join(sweep(problem, theta, cut, lambda rows, pairs, best: pairs, monitor))
    if monitor is not None:
        monitor.check()
    return near


def best_scores(
    problem: Problem, theta: Array, monitor: Monitor | None = None
) -> tuple[Array, Array]:
    """Each row's best score over all points (psi), and the first point that gives it."""
    blocks = sweep(
        problem,
        theta,
        np.zeros(problem.n),
        lambda rows, pairs, best: (best, pairs.ends[0]),
        monitor,
    )
    best, cells = zip(*blocks, strict=True)
    return np.concatenate(best), np.concatenate(cells)


def overtaken(problem: Problem, theta: Array, candidates: Pairs, near: Pairs) -> Array:
    """By how much each row's best pair at `theta`, one of `near`, beats all its candidates."""
    best_point = near.cells[near.heaviest(-near.values)]
    # Most rows have one or two candidates. If the best point is one of them, nothing beats it.
    first, last = candidates.ends
    doubtful = (best_point != first) & (best_point != last)
    part = problem.take(doubtful)

    def best_of(pairs: Pairs) -> Array:
        pairs = pairs.take(doubtful)
        return pairs.per_row(part.scores(pairs, theta), np.maximum)

    lead = np.zeros(problem.n)
    lead[doubtful] = best_of(near) - best_of(candidates)
    return lead
