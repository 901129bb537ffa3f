"""Newton's equations by preconditioned conjugate gradients, with nothing large assembled.

With x orthonormal, the Hessian of a block of terms is close to ``L kron I``, where L is that of the
intercept alone. The preconditioner is block diagonal: ``L kron I`` for each block of terms, and the
Hessian's own diagonal for fixed effects. A product with the Hessian is one pass over the near
pairs.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
from scipy import linalg

from vqrmodels._runtime.compiled import map_blocks
from vqrmodels._runtime.memory import reserve
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._transport import kernels
from vqrmodels._transport.cholesky import Envelope
from vqrmodels._transport.moments import sum_through_points
from vqrmodels._transport.pairs import Pairs
from vqrmodels._transport.problem import Problem
from vqrmodels._types import Array

_WORK_PER_BLOCK = 2_000_000  # multiplications
# A row's spanning tree overstates its curvature, by a factor between one and two.
_TREE_SCALE = 0.65


class HessianProduct:
    """The matrix of `BlockHessian` for the pairs `t` of the rows of `problem`, as an operator."""

    def __init__(self, problem: Problem, t: Pairs, monitor: Monitor) -> None:
        self._problem = problem
        self._monitor = monitor
        space = problem.space

        # Blocks of rows for the threads: one, or an even number.
        work = len(t.cells) * (space.varying + 4) + problem.n * space.shifts * space.d
        blocks = 2 * round(work / _WORK_PER_BLOCK / 2)
        bounds = np.linspace(0, problem.n, max(blocks, 1) + 1).astype(int)
        self._parts = [
            (problem.take(slice(first, last)), t.between(first, last))
            for first, last in itertools.pairwise(bounds)
        ]

        # The preconditioner's blocks, in the order of the unknowns.
        if space.free:
            self._build_laplacian(t)
        self._restricted = []
        for r, at in space.blocks:
            sizes = np.sqrt(_mean_square(problem.terms(slice(None))[:, at]))
            basis = np.ascontiguousarray(space.basis[:, :r])
            self._restricted.append(sum_through_points(t, basis, sizes[:, None]))
        self._effects = _effects_diagonal(problem, t)

    def _build_laplacian(self, t: Pairs) -> None:
        """Approximate the free block's L, a graph Laplacian on the points.

        In L, each row links all its near points to each other. As in Vaidya's preconditioners, a
        spanning tree stands for that clique: each point is linked to the row's heaviest alone.
        """
        problem = self._problem
        m = problem.m
        roots = t.heaviest(t.values)
        first_points, last_points = t.ends
        reaches = np.maximum(t.cells[roots] - first_points, last_points - t.cells[roots])
        # On a large grid, the few longest links go to the diagonal, to keep the band narrow.
        span = int(np.quantile(reaches, 0.995)) if len(reaches) and m > 150 else m - 1
        reserve(8 * m * (span + 1))
        links = np.zeros((m, span + 1))
        own = np.zeros(m)
        sizes = _TREE_SCALE * _mean_square(problem.x[:, : problem.space.free])
        kernels.add_spanning_trees(t.starts, t.cells, t.values, roots, sizes, links, own)

        first, apart = np.nonzero(links)
        ends = np.column_stack([first, first + apart])
        weights = links[first, apart]
        self._links = [(ends.astype(np.int32), weights[:, None])]
        self._own = own[:, None]

    def __matmul__(self, theta: Array) -> Array:
        b, slopes = self._problem.space.expand(theta)

        def block(number: slice) -> Array:
            problem, t = self._parts[number.start]
            values = t.dot_by_pair(problem.x, b)
            if problem.shifted:
                values += t.dot_by_pair(problem.offsets(slopes), problem.points)
            kernels.centre_by_row(t.starts, t.values, values)
            return problem.totals(t, values)

        total = np.zeros(len(theta))
        for part in map_blocks(block, len(self._parts), 1):
            total += part
            self._monitor.check()
        return total

    def solve(self, ridge: Array, right: Array, tolerance: float, limit: int) -> tuple[Array, bool]:
        """Solve with `ridge` on the diagonal, and say if `tolerance` was met.

        This is the method of Hestenes and Stiefel, for at most `limit` iterations. The tolerance is
        relative, in the preconditioner's norm. Every iterate is a direction of descent.
        """
        precondition = self._preconditioner(ridge)
        solution = np.zeros(len(right))
        residual = right.copy()
        direction = precondition(residual)
        size = residual @ direction
        goal = tolerance**2 * size
        for _ in range(limit):
            if size <= goal:
                break
            product = self @ direction + ridge * direction
            length = size / (direction @ product)
            solution += length * direction
            residual -= length * product
            preconditioned = precondition(residual)
            previous = size
            size = residual @ preconditioned
            direction = preconditioned + size / previous * direction
        return solution, bool(size <= goal)

    def _preconditioner(self, ridge: Array) -> Callable[[Array], Array]:
        """Factorise the blocks, with `ridge` added; return the function that solves with them."""
        space = self._problem.space
        free_ridge, *block_ridges, effects_ridge = space.split(ridge)
        factors = [
            linalg.cho_factor(matrix + np.diag(own[:, 0] + 1e-10 * np.trace(matrix)))
            for matrix, own in zip(self._restricted, block_ridges, strict=True)
        ]
        if space.free:
            laplacian = Envelope.of_links(self._links, self._own, free_ridge[:, :1])
            laplacian.factorise(self._monitor)

        def precondition(residual: Array) -> Array:
            free, *blocks, effects = space.split(residual)
            parts = [laplacian.solve(free)] if space.free else []
            parts += [
                linalg.cho_solve(factor, block, check_finite=False)
                for factor, block in zip(factors, blocks, strict=True)
            ]
            parts.append(effects / (self._effects + effects_ridge))
            return np.concatenate(parts, axis=None)

        return precondition


def _effects_diagonal(problem: Problem, t: Pairs) -> Array:
    """For each level and outcome, the sum over its rows of the t-weighted variance of the ranks."""
    space = problem.space
    d = space.d
    if not space.levels:
        return np.zeros((0, d))
    linear = space.basis[:, :d]
    sums = t.sum_by_row(t.values, np.column_stack([linear, linear**2, np.ones(space.m)]))
    variances = sums[:, d:-1] - sums[:, :d] ** 2 / sums[:, -1:]
    return np.maximum(problem.indicators.T @ variances, 0.0)


def _mean_square(terms: Array) -> Array:
    return np.einsum("ij,ij->i", terms, terms) / terms.shape[1]
