"""A path of entropic problems, from coarse and wide to fine and narrow, that ends near the optimum.

This is epsilon-scaling, a continuation method: each stage is solved roughly by Newton's method, and
starts the next, at a quarter of the width. Wide smoothing on a fine grid would link every pair of
points, so the wide stages run on coarser grids, as in nested iteration. A stage needs only enough
rows to fill its width, so the early ones run on subsamples.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np
from scipy.interpolate import RBFInterpolator

from vqrmodels._numerics.chunks import evenly_spaced
from vqrmodels._numerics.partition import group_means, partition
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._transport.entropic import ROUGH, Iterate, Objective
from vqrmodels._transport.master import Master
from vqrmodels._transport.newton import Descent, newton
from vqrmodels._transport.pairs import Pairs
from vqrmodels._transport.problem import Problem
from vqrmodels._transport.space import Space
from vqrmodels._transport.sweeps import screen
from vqrmodels._types import Array

_FIRST_WIDTH = 0.5  # of the usual gap, on each grid
_NARROWING = 4  # the ratio of one stage's width to the next one's
_MAX_STAGES = 16
_MAX_STAGE_STEPS = 25

# No coarser grid has fewer points than this. The coarsest has no solution to start from, so it gets
# one much wider stage first. That helps small samples with heavy tails, which are far from normal.
_FEWEST_POINTS = 6
_COARSEST_WIDTH = 3.0  # usual gaps

# The first subsample has so many rows for each unknown. Later ones grow a little faster than the
# width falls, so that about as many rows stay within a width of a cell's edge.
_ROWS_PER_UNKNOWN = 8
_SAMPLE_GROWTH = 4.5

# The path ends when the contested pairs are few enough for the interior point method: so many for
# each unknown, or so many for each row, at which its steps cost less than another stage's sweeps.
_CONTESTED_PER_UNKNOWN = 6
_CONTESTED_PER_ROW = 1 / 8
# With no free potentials those steps have no band to widen, and take over sooner on a large grid.
_CONTESTED_PER_PAIR = 1 / 1000
# It also ends when a stage keeps this share of them. Those are exact ties, from an outcome in whole
# units or a mass at zero. No width resolves them, and narrower stages only slow Newton's method.
_TIED_SHARE = 0.6
# Nearly collinear outcomes look the same, until the width is this share of their `_thinnest_gap`.
_RESOLVED = 0.25
_COLLINEAR = 1e-5  # of the typical residual; a smaller spread counts as an exact tie

# With this many rows for each unknown, a width below this share of the usual gap, and no ties to
# keep more pairs contested than this, few rows are near a cell's edge. The stages then keep to the
# pairs within a margin, and need no full sweeps.
_MANY_ROWS = 30
_NARROW = 0.01
_FEW_PAIRS = 4  # for each row
_MARGIN = 36.0  # widths
_ESCAPED_SHARE = 0.002  # of the rows; if more move beyond the margin, it was too narrow
_CHECKED_ROWS = 50_000

# Residuals count as at most so many typical ones in the first guess. A heavy tail's variance
# would make it far too steep.
_WINSORISED = 4.0
# An interpolant that exceeds its data so many times has extrapolated from points that lie nearly
# in a hyperplane, as a few coarse points in three or four dimensions can.
_MAX_OVERSHOOT = 20.0


def entropic_warm_start(
    problem: Problem, start: Array | None, monitor: Monitor, narrowest: float = 0.0
) -> tuple[Array, float]:
    """Return unknowns near the optimum, and the width at which they were smoothed.

    A stage that fails ends the path early, which costs the later steps time but not accuracy.
    """
    space = problem.space
    subsample = _Subsampler(problem)
    # A subsample would leave some levels of a fixed effect without rows.
    rows = np.inf if space.levels else _first_rows(space)
    width = max(first_width(problem), narrowest)
    theta = gaussian_start(problem) if start is None else start
    few_contested = _few_contested(problem)
    contested_before = np.inf
    may_screen = problem.n > _MANY_ROWS * problem.unknowns
    width_before = width
    pairs_per_row = 0.0
    master = None

    with contextlib.suppress(np.linalg.LinAlgError, FloatingPointError):
        if start is None and space.levels:
            # The wide stages leave fixed effects at their trend, and so can use subsamples.
            width = max(width / _NARROWING, narrowest)
            plain = problem.without_effects()
            theta[: space.dense_size] = entropic_warm_start(plain, None, monitor, width)[0]
        elif start is None:
            monitor.stage("smoothing", 1)
            theta = _from_coarser_grid(problem, subsample, monitor)

        for stage in range(_MAX_STAGES):
            monitor.stage("smoothing", 50 - 40 / (1 + stage / 2))
            sample = subsample(rows)
            narrow = width < _NARROW * problem.usual_gap and pairs_per_row < _FEW_PAIRS
            if may_screen and narrow and sample is problem:
                master = _screened(problem, theta, width, monitor)
                may_screen = False
            state = _stage(sample, theta, width, monitor, master)
            if master is not None and _left_margin(master, state.theta):
                master = None
                state = _stage(sample, theta, width, monitor)
            if not state.finished and contested_before < np.inf:
                # Newton's method is out of its depth, as with very unequal weights. Narrower
                # stages would only stray further, so the barrier starts from the stage before.
                return theta, width_before
            theta = state.theta
            width_before = width
            pairs_per_row = state.contested / sample.n

            if width <= narrowest:
                break
            if sample is problem:
                if state.contested <= few_contested:
                    break
                stalled = state.contested >= _TIED_SHARE * contested_before
                if stalled and width < _thinnest_gap(problem) * _RESOLVED:
                    # Only ties are left. The barrier would make up a rough stage's error slowly.
                    return _stage(problem, theta, width, monitor, master, rough=False).theta, width
                contested_before = state.contested
            width = max(width / _NARROWING, narrowest)
            rows *= _SAMPLE_GROWTH
    return theta, width


def _first_rows(space: Space) -> float:
    """The size of the first subsample on a grid.

    It must fill the cells. It must also place the quantiles to within a cell, since Newton's method
    is slow to move them across many. With one outcome and fine cells, that takes more rows.
    """
    cells_per_axis = space.m ** (1 / space.d)
    return max(_ROWS_PER_UNKNOWN * space.size, 4 * space.free * cells_per_axis**2)


def _few_contested(problem: Problem) -> float:
    """The number of contested pairs at which the barrier method takes over."""
    per_row = _CONTESTED_PER_ROW
    if not problem.space.free:
        per_row = max(per_row, _CONTESTED_PER_PAIR * problem.m)
    return max(_CONTESTED_PER_UNKNOWN * problem.unknowns, per_row * problem.n)


def first_width(problem: Problem) -> float:
    """The widest stage on a grid.

    With no free potentials, every unknown rests on all the rows, and needs less smoothing. In many
    dimensions that matters, since the points within a width of a row's best multiply with each.
    """
    narrower = 1.0 if problem.space.free else min(2 / problem.space.d, 1.0) ** 2
    return _FIRST_WIDTH * narrower * problem.usual_gap


def row_widths(problem: Problem, width: float) -> Array:
    """Each row's width in a stage, which is greater for a row whose gaps move far.

    At the common width, the quadratic model of its softmax would hold only for very short steps.
    """
    return width * np.maximum(problem.row_reach, 1.0)


def _screened(problem: Problem, theta: Array, width: float, monitor: Monitor) -> Master | None:
    """The pairs that this stage and narrower ones can need, to spare them sweeps of all pairs."""
    candidates = screen(problem, theta, row_widths(problem, _MARGIN * width), monitor)
    master = Master(problem, candidates, theta, width)
    monitor.check()
    return master if master.rows.n else None


def _left_margin(master: Master, theta: Array) -> bool:
    """Whether gaps have moved so far that the candidates are likely to be too few.

    The stage has then solved the wrong problem, and would mislead the interior point method.
    """
    # In some rows, the change between the first and last candidates stands for that of all gaps.
    some = evenly_spaced(master.rows.n, _CHECKED_ROWS)
    rows = master.rows.take(np.arange(master.rows.n)[some])
    ends = np.column_stack([end[some] for end in master.open_pairs.ends]).ravel()
    pairs = Pairs(np.arange(0, len(ends) + 1, 2), ends, np.empty(0))
    change = rows.charges(pairs, theta - master.theta)
    moved = np.abs(change[::2] - change[1::2])
    margin = row_widths(rows, _MARGIN * master.radius)
    return bool(np.average(moved > margin, weights=rows.weights) > _ESCAPED_SHARE)


def _stage(
    problem: Problem,
    theta: Array,
    width: float,
    monitor: Monitor,
    master: Master | None = None,
    rough: bool = True,
) -> Descent:
    """Solve one stage of the warm start, on a master's candidates or else on all pairs.

    A `rough` one stops sooner where there are far more contested pairs than unknowns. The next
    stage then moves the optimum further, so more accuracy here would be wasted.
    """
    widths = row_widths(problem, width)
    if master is not None:
        widths = widths[master.open]
    state = Iterate(Objective(problem, theta, widths, ROUGH, monitor, master), theta)
    unknowns = 0.3 * max(problem.unknowns, state.contested / 10 if rough else 0)
    return newton(state, stage_tolerance(problem, unknowns, width), _MAX_STAGE_STEPS)


def stage_tolerance(problem: Problem, unknowns: float, width: float) -> float:
    """The Newton decrement at which so many `unknowns` are off by a `width`.

    An unknown that is off by a width adds about `width` times the mass behind it to the objective.
    That mass is a row's weight, or less where the unknowns outnumber the rows.
    """
    mass = float(problem.weights.sum()) / max(problem.n, problem.unknowns)
    return unknowns * mass * width


def _principal_spreads(problem: Problem) -> tuple[Array, Array]:
    """The winsorised residuals' standard deviations along their principal axes, and those axes."""
    y = problem.y[evenly_spaced(problem.n, 5000)]
    excess = np.linalg.norm(y, axis=1) / (_WINSORISED * problem.typical_residual)
    y = y / np.maximum(excess, 1)[:, None]
    variances, axes = np.linalg.eigh(y.T @ y / len(y))
    return np.sqrt(np.abs(variances)), axes


def _thinnest_gap(problem: Problem) -> float:
    """The usual gap between neighbouring points, along the residuals' thinnest axis."""
    spreads = _principal_spreads(problem)[0]
    thinnest = np.min(spreads[spreads > _COLLINEAR * problem.typical_residual], initial=np.inf)
    return problem.spacing**2 * float(thinnest)


def _gaussian_potential(problem: Problem, points: Array) -> Array:
    """``u' C^(1/2) u / 2`` at some points u, where C is the winsorised residuals' covariance.

    Its gradient is the optimal transport from a standard normal law to one of covariance C.
    """
    spreads, axes = _principal_spreads(problem)
    return (points @ axes) ** 2 @ spreads / 2


def gaussian_start(problem: Problem) -> Array:
    """The unknowns as if the residuals were normal, and independent of the terms."""
    return problem.space.nearest(_gaussian_potential(problem, problem.points)[:, None])


def _from_coarser_grid(problem: Problem, subsample: _Subsampler, monitor: Monitor) -> Array:
    """A start whose free potentials are interpolated from a solution on fewer points."""
    space = problem.space
    m, d = problem.points.shape
    coarse_m = m // max(2**d, 4)
    if not space.free:
        return gaussian_start(problem)
    if coarse_m < _FEWEST_POINTS:
        sample = subsample(_first_rows(space))
        width = _COARSEST_WIDTH * problem.usual_gap
        return _stage(sample, gaussian_start(problem), width, monitor).theta

    # Merge the points in groups of that size, keeping them sorted along the same axis.
    sorted_axis = int(np.argmax((np.diff(problem.points, axis=0) >= 0).all(axis=0)))
    parts = partition(problem.points, problem.mass, coarse_m, sorted_axis)
    points, mass = group_means(parts, problem.points, problem.mass)
    coarse_space = replace(space, basis=group_means(parts, space.basis, problem.mass)[0])
    sample = subsample(_first_rows(coarse_space))
    coarse = replace(sample, points=points, mass=mass, space=coarse_space)
    theta = _from_coarser_grid(coarse, _Subsampler(coarse), monitor)
    theta = _stage(coarse, theta, _FIRST_WIDTH * coarse.usual_gap, monitor).theta

    # Interpolate only the departure from the Gaussian potential, which is known at every point.
    departure = coarse_space.split(theta)[0]
    departure[:, 0] -= _gaussian_potential(coarse, points)
    b = _interpolate(points, departure - departure.mean(axis=0), problem.points)
    b[:, 0] += _gaussian_potential(coarse, problem.points)
    return np.r_[b.ravel(), theta[coarse_space.free_size :]]


def _interpolate(points: Array, values: Array, at: Array) -> Array:
    """The cubic radial basis interpolant of centred `values`; zero where it cannot be trusted."""
    found = RBFInterpolator(points, values, kernel="cubic", smoothing=1e-9)(at)
    if np.abs(found).max() <= _MAX_OVERSHOOT * np.abs(values).max():
        return np.asarray(found)
    return np.zeros(found.shape)


class _Subsampler:
    """Nested Poisson subsamples, with Horvitz-Thompson weights.

    A row's chance grows with its weight and its leverage. A uniform sample would miss the few rows
    in a skewed covariate's tail, which decide that term's potentials.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        importance = problem.weights * (1 + problem.row_norm**2)
        self._importance = importance / importance.sum()
        self._draws = np.random.default_rng(0).random(problem.n)

    def __call__(self, size: float) -> Problem:
        """About `size` rows; the problem itself if that is most of them."""
        if size > 0.6 * self._problem.n:
            return self._problem
        chances = np.minimum(size * self._importance, 1.0)
        rows = np.flatnonzero(self._draws < chances)
        weights = self._problem.weights[rows] / chances[rows]
        return self._problem.take(rows, weights / weights.mean())
