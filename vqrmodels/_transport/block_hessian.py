"""The matrix behind the barrier's steps and the standard errors, assembled and factorised.

It is the sum over rows of ``J_i' (diag(t_i) - t_i t_i' / sum(t_i)) J_i``, where J_i maps the
unknowns to row i's scores, and t_i is positive on the few points near the row. Between free
potentials it links only points that are close in index. A row that reaches far (one of high
leverage) would fill that band, so its rank-one term becomes a border column instead. Restricted
blocks are a dense border too, and fixed effects are sparse.

The free block is a graph Laplacian with p x p blocks for weights. A *link* between points k and l
has the block ``sum_i t_ik t_il / sum(t_i) x_i x_i'``, which is subtracted at (k, l) and (l, k), and
added at (k, k) and (l, l). Blocks are symmetric, and are kept as packed lower triangles.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from vqrmodels._numerics.chunks import MEMORY_BUDGET, chunks
from vqrmodels._numerics.matrices import uniform_rows
from vqrmodels._runtime.memory import reserve
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._transport import kernels
from vqrmodels._transport.cholesky import (
    ROUNDING,
    Bordered,
    Envelope,
    Grouped,
    diagonal_blocks,
    packing,
)
from vqrmodels._transport.moments import sum_of_packed, sum_through_points
from vqrmodels._transport.pairs import Pairs
from vqrmodels._transport.problem import Problem, outer_by_row
from vqrmodels._transport.space import Space
from vqrmodels._types import Array

Factor = Bordered | Grouped

_WORK_BETWEEN_CHECKS = 200_000_000  # multiplications, after which the time limit is checked
_BLAS_SPEED = 50  # a matrix product's multiplications count this many times less towards that
_COARSE = 4.0  # neighbouring points in one standard deviation of the grid, at most


class BlockHessian:
    """Collect rows with `add`, then `factorise` or `export`."""

    def __init__(self, space: Space, monitor: Monitor) -> None:
        self._space = space
        self._monitor = monitor
        restricted = space.dense_size - space.free_size
        reserve(8 * restricted * space.dense_size)

        # The free block: lists of links, as their ends and their blocks; what else is on its
        # diagonal; and the rank-one terms of rows that reach far, which are to be subtracted.
        self._links: list[tuple[Array, Array]] = []
        self._own = np.zeros((space.m, space.free * (space.free + 1) // 2))
        self._border: list[sparse.csr_array] = []
        self._slots: Array | None = None  # see `kernels.add_links`; made by the first `add`

        # The matrix's rows for the dense restricted unknowns, and for the fixed effects.
        self._shared = np.zeros((restricted, space.dense_size))
        self._effects = sparse.csr_array((space.groups * space.d, space.size))

    def add(
        self, problem: Problem, t: Pairs, owners: Array | None = None, negligible: float = 0.0
    ) -> None:
        """Add runs of pairs that carry t, each from the row of `problem` that `owners` names.

        `owners` does not decrease, and by default counts the rows. See `kernels.add_links` for
        `negligible`.
        """
        space = self._space
        owners = np.arange(problem.n) if owners is None else owners
        if not len(owners):
            return
        if self._sums_through_points(t, owners):
            basis = np.ascontiguousarray(space.basis[:, : space.curved[0][0]])
            cost = t.counts * basis.shape[1] + space.size**2 / _BLAS_SPEED
            for runs, rows, _ in self._chunks(t, owners, cost):
                self._shared += sum_through_points(runs, basis, problem.x[rows])
        elif space.size > space.free_size:
            r = max([space.d, *(functions for functions, _ in space.blocks)])
            # A chunk is bounded both in its multiplications and in the numbers that it holds.
            held = max(r * r, space.dense * r, min(space.dense**2, space.dense * r * r))
            work = t.counts * (r * r + r * space.free * space.dense) + held * space.dense
            cost = work + held * _WORK_BETWEEN_CHECKS / MEMORY_BUDGET
            for runs, rows, firsts in self._chunks(t, owners, cost):
                self._add_restricted(problem, runs, rows, firsts, r)
            negligible = 0.0  # these blocks count every link, so the free one must too
        if space.free:
            self._add_free(problem.x[:, : space.free], t, owners, negligible)

    def _sums_through_points(self, t: Pairs, owners: Array) -> bool:
        """Whether `sum_through_points` applies, keeps its digits, and is the quicker way.

        That is so for the default model from four outcomes on, when rows have many pairs each.
        """
        space = self._space
        applies = space.is_one_block and not space.free and bool(np.diff(owners).all())
        return applies and space.slope_unit < _COARSE and len(t.cells) > space.m * space.varying**2

    def _chunks(self, t: Pairs, owners: Array, cost: Array) -> Iterator[tuple[Pairs, Array, Array]]:
        """Pieces of bounded cost, each as its runs, its rows, and the bounds of each row's runs."""
        number = np.cumsum(cost, dtype=float) // _WORK_BETWEEN_CHECKS
        bounds = np.flatnonzero(np.diff(number, prepend=-1, append=-1))
        for first, last in itertools.pairwise(bounds.tolist()):
            mine = owners[first:last]
            firsts = np.flatnonzero(np.diff(mine, prepend=-1, append=-1))
            yield t.between(first, last), mine[firsts[:-1]], firsts
            self._monitor.check()

    def _add_free(self, x: Array, t: Pairs, owners: Array, negligible: float) -> None:
        """Add to the free block: as links, or as border if a run is too long for the band."""
        m, packed = self._own.shape
        first_points, last_points = t.ends
        spans = last_points - first_points
        if self._slots is None:
            if self._space.eliminated_levels:  # the block will be dense in any case
                span = int(spans.max())
            else:
                span = _cheapest_span(spans, m, x.shape[1])
            reserve(m * (span + 1) * (24 + 8 * packed))
            self._slots = np.zeros((m, span + 1), np.int32)
            self._ends = np.empty((m * span + 1, 2), np.int32)
            self._blocks = np.zeros((m * span + 1, packed))
            self._used = 1  # slot zero means "no link yet"
        far = spans >= self._slots.shape[1]
        if far.any():
            self._add_far(t.take(far), x[owners[far]])
            t = t.take(~far)
            owners = owners[~far]

        # A link's block is updated once for each row, however many of the row's runs have it.
        links = t.counts.astype(float) ** 2 / 2
        distinct_rows = np.count_nonzero(np.diff(owners)) + 1
        cost = links * (10 + packed * min(4 * distinct_rows / max(len(owners), 1), 1))
        for runs, rows, firsts in self._chunks(t, owners, cost):
            self._used = kernels.add_links(
                runs.starts,
                runs.cells,
                runs.values,
                firsts,
                np.ascontiguousarray(x[rows]),
                negligible,
                self._slots,
                self._ends,
                self._blocks,
                self._used,
            )

    def _add_far(self, t: Pairs, x: Array) -> None:
        """Add ``diag(t) kron x x'`` to the diagonal, and ``t kron x / sqrt(sum(t))`` as border."""
        m = self._space.m
        p = x.shape[1]
        reserve(40 * len(t.cells) * p)
        for a in range(p):
            products = t.sum_by_point(t.values * x[t.rows, a], x[:, : a + 1], m)
            self._own[:, a * (a + 1) // 2 :][:, : a + 1] += products
            self._monitor.check()
        for rows in chunks(len(x), m * p):
            some = t.between(rows.start, rows.stop)
            shares = some.values / np.sqrt(some.per_row(some.values))[some.rows]
            values = shares[:, None] * x[rows][some.rows]
            self._border.append(some.by_point(values, self._space.size))
            self._monitor.check()

    def _add_restricted(
        self, problem: Problem, t: Pairs, rows: Array, firsts: Array, r: int
    ) -> None:
        """Add the matrix's rows for the restricted unknowns, which use `r` of the functions.

        For one row of data, the entry of (function f, term a) and (function g, term c) is
        ``x_a x_c`` times the t-weighted covariance of f and g over the row's points. That of
        (f, a) and the free unknown (point k, term c) is ``x_a x_c t_k (f_k - mean of f)``.
        """
        space = self._space
        terms = problem.terms(rows)
        lines = len(t.cells) if space.free else 0
        second = np.zeros((len(rows), r * (r + 1) // 2))
        place_of = packing(r)
        deviations = np.zeros((lines, r))
        starts = np.zeros(len(rows) + 1, np.int64)
        cells = np.empty(lines, np.int32)
        basis = np.ascontiguousarray(space.basis[:, :r])
        kernels.add_moments(
            t.starts, t.cells, t.values, firsts, basis, second, starts, cells, deviations
        )
        merged = Pairs(starts, cells[: starts[-1]], cells)  # its values are not used
        deviations = deviations[: starts[-1]]

        x = terms[:, : space.free]
        top = 0
        for functions, place in space.blocks:
            left = terms[:, place]
            height = functions * left.shape[1]
            parts = []
            if space.free:
                products = outer_by_row(x, left)
                sums = [
                    merged.sum_by_point(deviations[:, j].copy(), products, space.m)
                    for j in range(functions)
                ]
                by_term = np.reshape(sums, (functions, space.free_size, -1)).swapaxes(1, 2)
                parts.append(by_term.reshape(height, -1))
            parts += [
                sum_of_packed(
                    second,
                    place_of[:functions, :others],
                    left,
                    left if at == place else terms[:, at],
                )
                for others, at in space.blocks
            ]
            self._shared[top : top + height] += np.hstack(parts)
            top += height
        if space.levels:
            self._add_effects(
                problem.take(rows), terms, merged, second[:, place_of[: space.d]], deviations
            )

    def _add_effects(
        self, problem: Problem, terms: Array, merged: Pairs, second: Array, deviations: Array
    ) -> None:
        """Add the fixed effects' rows: for each outcome, the sums of those entries by level."""
        space = self._space
        d = space.d
        columns = problem.restricted_unknowns()
        x = terms[:, : space.free][merged.rows]
        for j in range(d):
            values = [outer_by_row(second[:, j, :r], terms[:, at]) for r, at in space.blocks]
            values += [second[:, j, :d]] * len(space.levels)
            dummies = uniform_rows(
                np.ones(problem.groups.shape), problem.groups * d + j, space.groups * d
            )
            by_level = dummies.T.tocsr()
            self._effects += by_level @ uniform_rows(np.hstack(values), columns, space.size)
            if space.free:
                self._effects += by_level @ merged.by_point(deviations[:, j, None] * x, space.size)

    def add_between_points(self, matrix: sparse.coo_array) -> None:
        """Add ``matrix kron I`` to the free block, for a symmetric m x m matrix."""
        identity = np.eye(self._space.free)[np.tril_indices(self._space.free)]
        upper = matrix.row < matrix.col
        ends = np.column_stack([matrix.row[upper], matrix.col[upper]]).astype(np.int32)
        self._links.append((ends, np.outer(-matrix.data[upper], identity)))
        self._own += np.outer(matrix.sum(axis=1), identity)

    def _all_links(self) -> list[tuple[Array, Array]]:
        if self._slots is None:
            return self._links
        return [*self._links, (self._ends[1 : self._used], self._blocks[1 : self._used])]

    def factorise(self, ridge: Array) -> Factor:
        """Add `ridge` to the diagonal. Raises `LinAlgError` if rounding makes that indefinite."""
        space = self._space
        d = space.d
        groups = space.eliminated_levels
        head = space.free_size
        kept = space.size - groups * d
        band = Envelope(0, 1, np.zeros(0, int))
        if space.free:
            band = Envelope.of_links(self._all_links(), self._own, space.split(ridge)[0])
        self._monitor.check()

        # The dense rows of the unknowns that are not eliminated. They leave out the free ones,
        # unless elimination is going to fill those in.
        skipped = 0 if groups else head
        reserve(20 * (kept - skipped) * kept)
        tail = np.zeros((kept - skipped, kept))
        tail[head - skipped : space.dense_size - skipped, : space.dense_size] = self._shared
        if kept > space.dense_size:
            lines = self._effects[: kept - space.dense_size, :kept].toarray()
            tail[space.dense_size - skipped :] = lines
        diagonal = np.arange(head, kept)
        at = diagonal - skipped, diagonal
        tail[at] = tail[at] * ROUNDING + ridge[head:kept]
        if not groups:
            return self._bordered(band, tail)

        band.write(tail)
        for rows in self._border:
            tail -= (rows[:, :kept].T @ rows[:, :kept]).toarray()
            self._monitor.check()
        lines = self._effects[kept - space.dense_size :]
        blocks = diagonal_blocks(lines[:, kept:], d)
        axis = np.arange(d)
        blocks[:, axis, axis] = blocks[:, axis, axis] * ROUNDING + ridge[kept:].reshape(-1, d)
        return Grouped(tail, lines[:, :kept], blocks, self._monitor)

    def _bordered(self, band: Envelope, tail: Array) -> Bordered:
        """The factor in which each far row has a variable of its own, after the `tail`'s.

        ``A - B' B`` is the Schur complement of I in ``[[A, B'], [B, I]]``, which keeps A's band.
        """
        head = band.size
        filled = len(tail)
        size = filled + sum(rows.shape[0] for rows in self._border)
        reserve(8 * size * (head + 2 * size))
        edge = np.zeros((head, size))
        corner = np.zeros((size, size))
        np.fill_diagonal(corner, ROUNDING)
        edge[:, :filled] = tail[:, :head].T
        corner[:filled, :filled] = tail[:, head:]
        for rows in self._border:
            edge[:, filled : filled + rows.shape[0]] = rows[:, :head].toarray().T
            filled += rows.shape[0]
            self._monitor.check()
        return Bordered(band, edge, corner, self._monitor)

    def export(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The matrix as sparse (A, B), with the matrix equal to ``A - B' B``."""
        space = self._space
        size = space.size
        matrix = self._free_block()
        if size > space.free_size:
            shared = sparse.csr_array(self._shared)
            shared.resize(len(self._shared), size)
            lines = sparse.vstack(
                [sparse.csr_array((space.free_size, size)), shared, self._effects]
            )
            matrix = matrix + sparse.tril(lines) + sparse.tril(lines, -1).T
        border = sparse.vstack([sparse.csr_array((0, size)), *self._border])
        return sparse.csr_array(matrix), sparse.csr_array(border)

    def _free_block(self) -> sparse.csr_array:
        """The links and the diagonal, written out as a sparse matrix over all the unknowns."""
        m = self._space.m
        p = self._space.free
        size = self._space.size
        if not p:
            return sparse.csr_array((size, size))
        links = [(np.empty((0, 2), np.int32), self._own[:0]), *self._all_links()]
        ends, blocks = map(np.concatenate, zip(*links, strict=True))
        count = len(ends)
        point = np.arange(m)
        reserve(24 * (2 * count + m) * p * p)
        incidence = uniform_rows(np.ones(ends.shape), ends, m)
        blocks = np.vstack([-blocks, self._own + incidence.T @ blocks])
        # Each link appears above and below the diagonal, and each point on it.
        rows = np.r_[ends[:, 0], ends[:, 1], point]
        columns = np.r_[ends[:, 1], ends[:, 0], point]
        order = np.lexsort((columns, rows))
        which = np.r_[np.arange(count), np.arange(count + m)][order]
        starts = np.searchsorted(rows[order], np.arange(m + 1))
        data = blocks[which].take(packing(p), axis=1)
        matrix = sparse.bsr_array((data, columns[order], starts), (m * p, m * p)).tocsr()
        matrix.resize(size, size)
        return matrix

    @classmethod
    def restore(
        cls, space: Space, matrix: sparse.csr_array, border: sparse.csr_array
    ) -> BlockHessian:
        """The inverse of `export`."""
        hessian = cls(space, Monitor())
        p = space.free
        head = space.free_size
        if p:
            free = (matrix if head == space.size else matrix[:head, :head]).tobsr((p, p))
            rows = np.repeat(np.arange(space.m), np.diff(free.indptr))
            packed = free.data.reshape(-1, p * p)[:, np.flatnonzero(np.tri(p))]
            upper = rows < free.indices
            ends = np.column_stack([rows[upper], free.indices[upper]]).astype(np.int32)
            hessian._links.append((ends, np.ascontiguousarray(-packed[upper])))
            # A Laplacian's rows sum to zero, so the sums here are what else is on the diagonal.
            lines = np.ones(len(rows)), np.arange(len(rows)), free.indptr
            hessian._own += sparse.csr_array(lines, (space.m, len(rows))) @ packed
        hessian._shared = matrix[head : space.dense_size, : space.dense_size].toarray()
        hessian._effects = matrix[space.dense_size :]
        hessian._border = [border] if border.shape[0] else []
        return hessian


def _cheapest_span(spans: Array, m: int, p: int) -> int:
    """How many points a row may span before factorising is cheaper with it in the border."""
    # For each choice of span: the rows left beyond it, the band's width, and Cholesky's operations.
    beyond = len(spans) - np.cumsum(np.bincount(spans)).astype(float)
    band = np.arange(len(beyond)) * float(p)
    flops = m * p * (band**2 * (1 - band / (1.5 * m * p)) + beyond * (2 * band + beyond + 400))
    return int(np.argmin(flops + beyond**3 / 3))
