"""The sandwich's bread: an estimate of the population objective's Hessian.

The Hessian is the rate at which rows cross between neighbouring grid points' cells as the
potentials move. It is a density on the cells' boundaries, and so needs smoothing. There are two
places to smooth, and the estimate uses both:

- In the scores. The entropic objective at a width e has the Hessian
  ``sum_i w_i (diag(s_i) - s_i s_i') kron x_i x_i' / e``, for softmax shares s_i. That measures the
  rate only while e is below the gap between neighbours' scores. Past that it saturates and the
  standard errors inflate, and with outcomes of unequal spread no one width suits every direction.
- In the outcomes. So e stays narrow, and each row is spread over a kernel, as in Powell's sandwich
  for quantile regression.

`bandwidths` says how much to smooth, and `kernel` where a row's kernel points go. `borrowing` and
`small_groups` correct for rows that the fit bends towards.

No certificate checks this estimate. Measure any change with ``benchmarks/coverage.py``.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from vqrmodels._inference import borrowing
from vqrmodels._inference.bandwidths import Smoothing, choose_smoothing
from vqrmodels._inference.kernel import Kernel, Step, relative_spreads, robust_shape
from vqrmodels._inference.leverage import effect_leverage
from vqrmodels._inference.small_groups import shiftable_part
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._transport.block_hessian import BlockHessian
from vqrmodels._transport.entropic import curvature
from vqrmodels._transport.problem import Problem
from vqrmodels._types import Array

_SMALL_GROUPS = 0.02  # the fixed effects' mean leverage, from which `small_groups` is applied
_BATCH = 200_000  # kernel points, over all rows, whose near pairs are held at once
_DEPTH = 8.0  # a point further than so many widths below a row's best score has no share of it


def estimate_hessian(
    problem: Problem, theta: Array, epsilon: float, bandwidth: float | None, steps: dict[int, Step]
) -> tuple[sparse.csr_array, sparse.csr_array, float]:
    """The Hessian ``A - B' B`` at `theta` of a fit smoothed by `epsilon`, as (A, B, the bandwidth).

    The bandwidth is in robust standard deviations of the residuals, and None asks for the default.
    `steps` describes the dithered outcomes, by column.
    """
    shape = robust_shape(problem.y)
    spreads = relative_spreads(problem, shape)
    smoothing = choose_smoothing(problem, shape.deviations, epsilon, bandwidth)
    kernel = Kernel.of(problem.y, shape, spreads, smoothing, steps)

    borrowed = borrowing.for_leverage(problem)
    own = problem.weights - borrowed
    bread, border = _kernel_hessian(problem, theta, own, kernel, smoothing)

    borrowed = np.maximum(borrowed, borrowing.for_flat_groups(problem, bread))
    if borrowed.any():
        bread = bread + borrowing.borrowed_hessian(problem, bread, borrowed, own, spreads)
    return bread, border, smoothing.bandwidth


def _kernel_hessian(
    problem: Problem, theta: Array, weights: Array, kernel: Kernel, smoothing: Smoothing
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The entropic Hessian (A, B) of the rows' kernel points, which share their row's weight."""
    count = smoothing.kernel_points
    centred, potentials = replace(problem, y=kernel.centres).expanded(theta)
    # A row that is alone in its level, as in one group of a decomposition, must keep some rates.
    leverage = np.minimum(effect_leverage(problem.groups, problem.weights), 1 - 1e-6)
    has_small_groups = count > 1 and leverage.mean() > _SMALL_GROUPS

    matrix = BlockHessian(problem.space, Monitor())
    shiftable = sparse.csr_array((problem.unknowns, problem.unknowns))
    batches = math.ceil(problem.n * count / _BATCH)
    for batch in range(batches):
        # The first batch sets the matrix's band, so each takes rows from all over the sample.
        rows = np.arange(batch, problem.n, batches)
        owners = np.repeat(rows, count)
        y = centred.y[owners] + kernel.displacements(rows)
        spread_out = Problem.free(
            y, problem.x[owners], weights[owners] / count, problem.points, problem.mass
        )
        rates, near_boundary = curvature(spread_out, potentials, smoothing.width, _DEPTH)
        owners = owners[near_boundary]
        if has_small_groups and len(owners):
            shiftable = shiftable + shiftable_part(problem, rates, owners, leverage)
            rates = rates.with_values(rates.values * (1 - leverage[owners])[rates.rows])
        # Links between two faint shares are left out. With three outcomes they are half the matrix.
        matrix.add(problem, rates, owners, negligible=np.exp(-_DEPTH))
    bread, border = matrix.export()
    return sparse.csr_array(bread + shiftable), border
