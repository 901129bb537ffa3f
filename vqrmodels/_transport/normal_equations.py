"""The linear system that each step of an interior point method solves."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from vqrmodels._runtime.compiled import kernel
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._transport.block_hessian import BlockHessian
from vqrmodels._transport.master import Master
from vqrmodels._types import Array


class NewtonSolution(NamedTuple):
    """The targets' duals `v`; and each pair's gain, by which its reduced cost falls, and mass."""

    v: Array
    gains: Array
    masses: Array


class NormalEquations:
    """The reduced Newton system of an interior point method on a master's open pairs.

    It finds duals, a for each row and v for the targets, such that the masses ``base + t * gain``
    meet given totals, where a pair's gain is ``a + charge of v``. Eliminating a leaves the matrix
    of `BlockHessian` for v. Add any further terms to `matrix`, then `factorise`, then `solve`.
    """

    def __init__(self, master: Master, t: Array, monitor: Monitor) -> None:
        self.t = t
        self._rows = master.rows
        self._pairs = master.pairs
        self.matrix = BlockHessian(master.problem.space, monitor)
        self.matrix.add(master.rows, master.pairs.with_values(t))

    def factorise(self, ridge: Array) -> None:
        self._factor = self.matrix.factorise(ridge)
        del self.matrix

    def solve(self, base: Array, row_totals: Array, totals: Array) -> NewtonSolution:
        """Solve for the `row_totals` of the rows and the `totals` of the targets."""
        pairs = self._pairs
        masses = np.empty(len(base))
        # First find what the targets would lack if v were zero.
        _add_row_duals(pairs.starts, base, self.t, row_totals, np.zeros(len(base)), masses)
        lacking = totals - self._rows.totals(pairs, masses)
        v = self._factor.solve(lacking[:, None])[:, 0]
        gains = self._rows.charges(pairs, v)
        _add_row_duals(pairs.starts, base, self.t, row_totals, gains, masses)
        return NewtonSolution(v, gains, masses)


@kernel
def _add_row_duals(
    starts: Array, base: Array, t: Array, row_totals: Array, gains: Array, masses: Array
) -> None:
    """Add to each row's `gains` the a at which its `masses` sum to its total, and fill those in."""
    for i in range(len(row_totals)):
        first = np.uint64(starts[i])
        last = np.uint64(starts[i + 1])
        held = 0.0
        sum_of_t = 0.0
        for j in range(first, last):
            held += base[j] + t[j] * gains[j]
            sum_of_t += t[j]
        row_dual = (row_totals[i] - held) / sum_of_t
        for j in range(first, last):
            gains[j] += row_dual
            masses[j] = base[j] + t[j] * gains[j]
