"""Cholesky factors of the three shapes that occur: an envelope, its dense border, and groups."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from vqrmodels._numerics.chunks import chunks
from vqrmodels._numerics.matrices import dense
from vqrmodels._runtime.memory import reserve
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._transport import kernels
from vqrmodels._types import Array

ROUNDING = 1 + 1e-13
"""Diagonals are multiplied by this, so that rounding does not make a matrix indefinite."""
_WIDEST_PANEL = 256
_SPARSE_COST = 15  # of an operation in `kernels.subtract_gram`, in dense ones


def packing(p: int) -> Array:
    """Where each entry of a symmetric p x p block is in its packed lower triangle."""
    index = np.arange(p, dtype=np.int64)
    high = np.maximum.outer(index, index)
    low = np.minimum.outer(index, index)
    return high * (high + 1) // 2 + low


class Envelope:
    """A symmetric matrix, then its factor, as dense panels of columns that stop where zeros start.

    Panel j has the columns from ``j * width`` on, and the rows from there to ``ends[j]``. This is
    envelope, or skyline, storage: Cholesky's method fills in nothing outside it.
    """

    def __init__(self, size: int, width: int, ends: Array) -> None:
        starts = np.arange(0, size, width, dtype=np.int64)
        # Fill-in makes each panel reach as far as any before it. Ends are rounded up to panels.
        ends = np.maximum(np.maximum.accumulate(ends), starts + 1)
        ends = np.minimum(-(-ends // width) * width, size)
        widths = np.minimum(width, size - starts)
        self._offsets = np.r_[0, np.cumsum((ends - starts) * widths)].astype(np.int64)
        reserve(8 * int(self._offsets[-1]))
        self.size = size
        self._width = width
        self._flat = np.zeros(self._offsets[-1])
        self._panels = [
            self._flat[start:stop].reshape(-1, columns)
            for start, stop, columns in zip(self._offsets, self._offsets[1:], widths, strict=False)
        ]

    @classmethod
    def of_dense(cls, matrix: Array) -> Envelope:
        """From the lower triangle."""
        size = len(matrix)
        envelope = cls(size, _WIDEST_PANEL, np.full(-(-size // _WIDEST_PANEL), size))
        for start, panel in zip(range(0, size, _WIDEST_PANEL), envelope._panels, strict=True):
            panel[:] = matrix[start:, start : start + _WIDEST_PANEL]
        return envelope

    @classmethod
    def of_links(cls, links: list[tuple[Array, Array]], own: Array, ridge: Array) -> Envelope:
        """The Laplacian of some (ends, packed blocks), plus `own` blocks and `ridge` (m, p)."""
        m, p = ridge.shape
        last = np.arange(m)  # the last point that each point is linked to
        for ends, _ in links:
            np.maximum.at(last, ends[:, 0], ends[:, 1])
        # Wide panels suit the BLAS, and narrow ones follow the envelope more closely.
        band = float(np.mean(np.maximum.accumulate(last) - np.arange(m))) * p
        points = max(round(np.clip(band / 7, 48, _WIDEST_PANEL) / p), 1)
        reaches = np.maximum.reduceat(last, np.arange(0, m, points))
        envelope = cls(m * p, points * p, (reaches + 1) * p)

        own = own.copy()
        index = packing(p)
        for ends, blocks in links:
            kernels.place_links(ends, blocks, index, points, envelope._offsets, own, envelope._flat)
        own[:, np.diag(index)] = own[:, np.diag(index)] * ROUNDING + ridge
        for start, panel in zip(range(0, m, points), envelope._panels, strict=True):
            cell = np.arange(panel.shape[1] // p)
            top = panel[: panel.shape[1]].reshape(len(cell), p, len(cell), p)
            top[cell, :, cell, :] = own[start : start + points][:, index]
        return envelope

    def write(self, out: Array) -> None:
        """Copy the lower triangle into the top left of a dense matrix."""
        for j, panel in enumerate(self._panels):
            out[j * self._width :, j * self._width :][: len(panel), : panel.shape[1]] = panel

    def factorise(self, monitor: Monitor) -> Envelope:
        """In place. Raises `LinAlgError` if rounding has made the matrix indefinite.

        This is the right-looking blocked Cholesky method. Factorise a panel's top square, solve
        for the rest of the panel, and subtract its outer product from the later panels.
        """
        # A lower triangle in C order is an upper one in Fortran order: hence the transposes.
        for j, panel in enumerate(self._panels):
            width = panel.shape[1]
            monitor.check()
            if lapack.dpotrf(panel[:width].T, clean=0, overwrite_a=1)[1]:
                raise np.linalg.LinAlgError("the matrix is not positive definite")
            if len(panel) > width:
                blas.dtrsm(1.0, panel[:width].T, panel[width:].T, trans_a=1, overwrite_b=1)
            for k, start in enumerate(range(width, len(panel), width), j + 1):
                rest = panel[start:].T
                later = self._panels[k][: rest.shape[1]].T
                blas.dgemm(-1.0, rest[:, :width], rest, 1.0, later, trans_a=1, overwrite_c=1)
                monitor.check()
        return self

    def forward(self, work: Array, monitor: Monitor | None = None) -> None:
        """Multiply `work` (size, q) by the inverse of the lower factor, in place."""
        for j, panel in enumerate(self._panels):
            width = panel.shape[1]
            rows = work[j * self._width :][: len(panel)]
            blas.dtrsm(1.0, panel[:width].T, rows[:width].T, side=1, overwrite_b=1)
            rows[width:] -= panel[width:] @ rows[:width]
            if monitor is not None:
                monitor.check()

    def backward(self, work: Array) -> None:
        """The same for the factor's transpose."""
        for j, panel in reversed(list(enumerate(self._panels))):
            width = panel.shape[1]
            rows = work[j * self._width :][: len(panel)]
            rows[:width] -= panel[width:].T @ rows[width:]
            blas.dtrsm(1.0, panel[:width].T, rows[:width].T, side=1, trans_a=1, overwrite_b=1)

    def solve(self, right: Array) -> Array:
        """For right-hand sides in columns, (size, q)."""
        work = np.array(right, order="C")
        self.forward(work)
        self.backward(work)
        return work


class Bordered:
    """The factor of ``[[band, edge], [edge', corner]]``. It overwrites all three.

    With ``band = L L'``, it keeps L, ``L^-1 edge``, and the factor of the Schur complement
    ``corner - edge' band^-1 edge``.
    """

    def __init__(self, band: Envelope, edge: Array, corner: Array, monitor: Monitor) -> None:
        self._band = band.factorise(monitor)
        self._edge = edge
        if len(corner):
            band.forward(edge, monitor)
            _subtract_gram(corner, edge, monitor)
        self._corner = Envelope.of_dense(corner).factorise(monitor)

    def solve(self, right: Array) -> Array:
        """For right-hand sides in columns; rows left off at the end are zero, and not returned."""
        work = np.zeros((self._band.size + self._corner.size, right.shape[1]))
        work[: len(right)] = right
        head = work[: self._band.size]
        tail = work[self._band.size :]
        self._band.forward(head)
        if len(tail):
            tail[:] = self._corner.solve(tail - self._edge.T @ head)
            head -= self._edge @ tail
        self._band.backward(head)
        return work[: len(right)]


def diagonal_blocks(matrix: sparse.csr_array, d: int) -> Array:
    """The d x d blocks of a block diagonal matrix, (groups, d, d)."""
    entries = matrix.tocoo()
    blocks = np.zeros((matrix.shape[0] // d, d, d))
    blocks[entries.row // d, entries.row % d, entries.col % d] = entries.data
    return blocks


class Grouped:
    """The factor of ``[[A, C'], [C, D]]``, in which the block diagonal D is eliminated first.

    A is `rest`, which is dense, read from its lower triangle, and overwritten. C is the `coupling`,
    and D has the `blocks`, (groups, d, d). With ``D = L L'``, what remains is the Schur complement
    ``A - E' E``, where ``E = L^-1 C``.

    Attributes
    ----------
    inverse_root : L^-1.
    edge : E.
    schur : the Schur complement's factor.
    """

    def __init__(
        self, rest: Array, coupling: sparse.csr_array, blocks: Array, monitor: Monitor
    ) -> None:
        count, d = blocks.shape[:2]
        inverses = np.linalg.inv(np.linalg.cholesky(blocks))
        self.inverse_root = sparse.bsr_array(
            (inverses, np.arange(count), np.arange(count + 1)), (count * d, count * d)
        ).tocsr()
        self.edge = edge = sparse.csr_array(self.inverse_root @ coupling)
        if _SPARSE_COST * np.sum(np.diff(edge.indptr) ** 2.0) < count * d * len(rest) ** 2:
            edge.sort_indices()
            starts = edge.indptr.astype(np.int64)
            columns = edge.indices.astype(np.int64)
            kernels.subtract_gram(starts, columns, edge.data, rest)
        else:
            _subtract_gram(rest, edge, monitor)
        self.schur = Envelope.of_dense(rest).factorise(monitor)

    def solve(self, right: Array) -> Array:
        """For right-hand sides in columns."""
        groups = self.inverse_root @ right[self.schur.size :]
        rest = self.schur.solve(right[: self.schur.size] - self.edge.T @ groups)
        return np.vstack([rest, self.inverse_root.T @ (groups - self.edge @ rest)])


def _subtract_gram(out: Array, rows: Array | sparse.csr_array, monitor: Monitor) -> None:
    """Take ``rows' rows`` off the lower triangle of `out`."""
    for part in chunks(rows.shape[0], 2 * len(out), at_least=64):  # sparse, and dense
        blas.dsyrk(-1.0, dense(rows[part]).T, 1.0, out.T, overwrite_c=1)
        monitor.check()
