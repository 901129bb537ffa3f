"""How much the Hessian is smoothed: the kernel's points and bandwidth, and the entropic width.

The constants are calibrated by ``benchmarks/coverage.py``. Below, `deviations` are the residuals'
robust standard deviations along their principal axes, in rising order.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from vqrmodels._transport.problem import Problem
from vqrmodels._types import Array

_POINTS_PER_UNKNOWN = 100
_LEAST_POINTS_PER_ROW = 16  # while they total less than the next
_CHEAP_POINTS = 160_000
_MOST_POINTS_PER_ROW = 256
_POINTS_FOR_GIVEN_BANDWIDTH = 8  # the least per row
_SHARE_OF_GAP = 0.12
_MOST_UNEVEN = 20  # the widest deviation over the narrowest that the width follows


class Smoothing(NamedTuple):
    """Each row's number of kernel points, the kernel's bandwidth, and the entropic width."""

    kernel_points: int
    bandwidth: float
    width: float


def choose_smoothing(
    problem: Problem, deviations: Array, epsilon: float, bandwidth: float | None
) -> Smoothing:
    """Apply the rules below to a fit smoothed by `epsilon`. A given `bandwidth` is kept."""
    n, d = problem.y.shape
    wanted = points_wanted(n, problem.space.dense_size, deviations)
    width = _SHARE_OF_GAP * score_gap(problem.spacing, deviations)
    if d > 3 and not problem.space.free:  # a pairwise lattice
        if epsilon >= width:
            # The fit's own smoothing is enough. A kernel would take ten times as long.
            wanted = n
        width *= pairwise_narrowing(d)

    count = points_per_row(wanted, n)
    if bandwidth is None:
        bandwidth = normal_reference_bandwidth(n) if count > 1 else 0.0
    else:
        # A large sample has one point a row, on which a bandwidth would have no effect.
        count = max(count, _POINTS_FOR_GIVEN_BANDWIDTH)

    width *= sample_size_factor(wanted, n, count, bool(problem.space.levels))
    # An entropic fit's objective has its own width, and a narrower one would misstate its Hessian.
    return Smoothing(count, bandwidth, max(width, epsilon))


def normal_reference_bandwidth(n: int) -> float:
    """``0.4 (n / 250)^(-1/5)`` robust standard deviations: Silverman's rate for a density."""
    return 0.4 * (n / 250) ** -0.2


def points_wanted(n: int, unknowns: int, deviations: Array) -> float:
    """The number of kernel points, over all rows, that puts enough near each cell's boundaries.

    Only the points within a width of a boundary count. The width follows the narrowest direction,
    so unequal spreads leave fewer near the other boundaries, and need up to three times the points.
    With one outcome a cell has just two boundaries, and twice the points halve the noise.

    A model with few unknowns would get hardly any kernel from that, and its standard errors could
    be off by a fifth. So each row gets 16 points, as long as that is cheap.
    """
    factor = 2 if len(deviations) == 1 else min(math.sqrt(deviations[-1] / deviations[0]), 3)
    cheap = min(_LEAST_POINTS_PER_ROW * n, _CHEAP_POINTS)
    return max(_POINTS_PER_UNKNOWN * unknowns * factor, cheap)


def points_per_row(wanted: float, n: int) -> int:
    """The nearest power of two, at which Sobol points are balanced.

    The cap binds only with more unknowns than rows, and bounds the cost there.
    """
    return min(2 ** round(math.log2(max(wanted / n, 1))), _MOST_POINTS_PER_ROW)


def score_gap(spacing: float, deviations: Array) -> float:
    """The gap between the scores of neighbouring grid points, in the narrowest direction.

    It is the points' spacing times the cell's side in y, or ``spacing^2 deviation``. A width in
    step with a wider direction would inflate the standard errors of the outcome with less spread.
    """
    # With two or three levels, a cell holds much of the distribution. A width in step with its
    # whole side would blur the density.
    side = min(spacing, 1.0)
    # Where one outcome has a tiny spread, a width in step with it would leave no points near the
    # other outcomes' boundaries.
    deviation = max(deviations[0], deviations[-1] / _MOST_UNEVEN)
    return spacing * side * deviation


def pairwise_narrowing(d: int) -> float:
    """``(3 / d)^2``, for speed on a pairwise lattice of over three outcomes.

    The grid points within a width of a row multiply with each outcome. Every row informs every
    pairwise function, so a narrower width loses little.
    """
    return (3 / d) ** 2


def sample_size_factor(wanted: float, n: int, count: int, has_effects: bool) -> float:
    """The width's factor, ``sqrt(points wanted / points used)``.

    It widens where the cap leaves too few points, since some boundaries would have none near. It
    narrows as a large sample grows, which removes the width's bias.

    Fixed effects stop the narrowing. The fit puts a row of each group exactly on a boundary, and
    those rows, which count as one over the width, would come to outweigh the rest.
    """
    if has_effects:
        wanted = max(wanted, n)
    return math.sqrt(wanted / (n * count))
