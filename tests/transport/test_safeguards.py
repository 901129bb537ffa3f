"""The hard cases of the numerical core, each built by name for the safeguard that it needs."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, sparse

from benchmarks import soak
from vqrmodels import VQR, reference
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._transport import canonical, interior, pricing, smooth
from vqrmodels._transport.barrier import Barrier
from vqrmodels._transport.certificate import certify
from vqrmodels._transport.master import Master
from vqrmodels._transport.pairs import Pairs
from vqrmodels._transport.problem import Problem
from vqrmodels.solvers import _registry, _run

pytestmark = pytest.mark.filterwarnings("ignore::vqrmodels.VQRWarning")


def one_outcome(y, m, x=None, weights=None):
    """A problem on m points a unit apart, so that differences of potentials are quantiles."""
    y = np.asarray(y, float)[:, None]
    terms = np.ones((len(y), 1)) if x is None else np.c_[np.ones(len(y)), x]
    weights = np.ones(len(y)) if weights is None else weights
    points = np.arange(m)[:, None] - (m - 1) / 2
    return Problem.free(y, terms, weights, points, np.full(m, 1 / m))


def quantiles(problem, theta):
    """The coefficients at each boundary between cells, (m - 1, p)."""
    return np.diff(problem.space.split(theta)[0], axis=0)


def potentials(coefficients):
    """The inverse of `quantiles`, with mean zero."""
    steps = np.reshape(coefficients, (len(coefficients), -1))
    b = np.cumsum(np.vstack([np.zeros(steps.shape[1]), steps]), axis=0)
    return (b - b.mean(axis=0)).ravel()


def pairs_of(cells_by_row):
    starts = np.cumsum([0, *map(len, cells_by_row)], dtype=np.int64)
    return Pairs(starts, np.concatenate(cells_by_row).astype(np.int32), np.ones(starts[-1]))


def calls(monkeypatch, owner, name):
    """A list that grows by one with each call."""
    made = []
    function = getattr(owner, name)

    def counted(*args):
        made.append(name)
        return function(*args)

    monkeypatch.setattr(owner, name, counted)
    return made


# The choice among optimal potentials


def smoothest(problem, start, used):
    direction = canonical.free_direction(problem, used, Monitor())
    roughness = sparse.csr_array(np.diff(np.eye(problem.m), 2, axis=0))
    theta = canonical.smoothest(problem, start, used, direction, roughness, 1.0, Monitor())
    return quantiles(problem, theta)


@pytest.mark.parametrize("ends", [(-228, 257), (-167, 155), (-681, 70), (3, 900)], ids=str)
def test_the_corrector_does_not_cycle_on_a_long_optimal_face(ends):
    """Any number between two values is their median, and the least in size is chosen."""
    problem = one_outcome(ends, m=2)
    both_points = pairs_of([[0, 1], [0, 1]])
    is_used = np.array([True, False, False, True])
    penalty = canonical._penalty(sparse.csr_array((0, 2)))
    for end in ends:
        master = Master(problem, both_points, potentials([end]), 1.0)
        correction = canonical._QuadraticProgram(master, is_used, penalty, Monitor()).solve()
        median = quantiles(problem, master.theta - correction)
        assert_allclose(median, np.clip(0, *ends), atol=1e-7)


def test_ties_that_are_nearly_dependent_still_hold():
    """Two close rows fix one boundary at y = 2 x - 1, which roughness would bend to the next."""
    problem = one_outcome([-1.0, -1.0 + 2e-5, 4.0, 4.0, 9.0], m=4, x=[0.0, 1e-5, 0.0, 1.0, 0.0])
    used = pairs_of([[0, 1], [0, 1], [1, 2], [1, 2], [3]])
    found = smoothest(problem, potentials([[-1.0, 2.0], [4.0, 0.0], [6.0, 0.0]]), used)
    assert_allclose(found[:2], [[-1, 2], [4, 0]], atol=1e-4)


@settings(max_examples=4)
@given(st.integers(0, 10**6))
def test_long_runs_of_ties_leave_the_penalty_its_digits(seed):
    """Each of four rows fills 50 cells, and only the quantiles between two rows are free.

    The least rough choice of those is a bounded least-squares problem, which SciPy solves.
    """
    y = np.cumsum(np.random.default_rng(seed).uniform(0.5, 2, 4)) - 3
    fixed = np.repeat(y, 50)[:-1]
    between = [49, 99, 149]

    def penalised(steps):
        """The terms whose squares sum to the penalty, for some quantiles."""
        b = potentials(steps)
        second = np.diff(np.eye(200), 2, axis=0)
        return np.r_[second @ b / np.sqrt(np.sum(second**2) / 200), np.sqrt(1e-3) * b]

    design = np.column_stack([penalised(unit) for unit in np.eye(199)[between]])
    offset = penalised(fixed)
    rise = optimize.lsq_linear(design, -offset, (0, np.diff(y)), method="bvls").x
    used = pairs_of(np.arange(200).reshape(4, 50))
    found = smoothest(one_outcome(y, m=200), potentials(fixed), used)
    assert_allclose(found[between, 0], y[:-1] + rise, atol=1e-6)


def test_fixed_effects_on_a_few_scattered_points():
    """Derivatives there are inexact for a shift, so it matters that the intercept holds it."""
    rng = np.random.default_rng(0)
    groups = pd.DataFrame({"g": pd.Categorical(np.arange(79) % 4)})
    points = reference.Points(rng.normal(size=(8, 4)), rng.uniform(0.2, 1, 8))
    model = VQR(rng.normal(size=(79, 4)), shift=groups, reference=points)
    assert soak.distance(model.fit(), model.fit(screen=False)) < 1e-8


# Column generation


def test_a_box_that_has_grown_is_refined_for_a_backend_of_few_digits():
    y = np.random.default_rng(0).normal(size=41)
    problem = one_outcome(y, m=4)

    def solve(program):
        highs = _registry.resolve("highs")
        solution = _run.solve(highs, program, options=None, time_limit=None, log=False)
        return replace(solution, duals=np.round(solution.duals, 6))

    answer, _ = pricing.generate_columns(problem, np.zeros(4), 0.01, None, solve, Monitor())
    assert certify(problem, answer.theta, answer.plan, Monitor()).holds
    assert_allclose(quantiles(problem, answer.theta).ravel(), np.sort(y)[10:40:10], atol=1e-9)


# The interior point method


def test_an_optimum_that_is_thousands_of_widths_away():
    """No row is near a boundary at the start, so damping alone sets the first steps' length."""
    y = np.random.default_rng(0).normal(size=41)
    problem = one_outcome(y, m=4)
    start = potentials([-6.0, 5.0, 7.0])
    answer, accurate = Barrier(problem, start, 1e-4, Monitor()).run()
    assert accurate
    assert_allclose(quantiles(problem, answer.theta).ravel(), np.sort(y)[10:40:10], atol=1e-8)


@pytest.mark.slow
def test_few_rows_of_high_leverage_do_not_lead_the_steps_astray(monkeypatch):
    """The candidates misjudge long steps here. Taken in full, they need twice as many."""
    steps = calls(monkeypatch, interior.CentralPath, "_step")
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x = np.c_[np.ones(13), rng.lognormal(sigma=1.5, size=(13, 2))]
        y = rng.standard_cauchy((13, 2))
        VQR(y, x, weights=rng.lognormal(sigma=2, size=13), grid=9).fit(cov_type="none")
    assert len(steps) < 8 * 20


def test_a_row_of_tiny_weight_keeps_its_mass():
    y = np.random.default_rng(0).normal(size=41)
    weights = np.ones(42)
    weights[-1] = 1e-14
    problem = one_outcome([*y, np.median(y) + 0.01], m=2, weights=weights)
    plan = Barrier(problem, np.zeros(2), 0.1, Monitor()).run()[0].plan
    assert plan.per_row(plan.values)[-1] > 0


def test_a_row_that_would_block_the_dual_step_is_lifted_instead():
    problem = one_outcome([0.0, 0.1], m=2)
    master = Master(problem, pairs_of([[0, 1]] * 2), np.zeros(2), 1.0)
    path = interior.CentralPath(master, np.full(4, 0.5), np.ones(4), Monitor())
    ds = np.array([-4.0, 0.0, -0.5, 0.0])
    path._move_duals(interior.Direction(ds, np.ones(2), ds, ds, 1.0, 0.25), 1.0)
    assert_allclose(path._v, 1)
    assert path._s[0] > 0
    assert_allclose(path._s[1] - path._s[0], 4)  # the gap between a row's pairs moves in full
    assert_allclose(path._s[2:], [0.5, 1])


def test_backtracking_ends_when_no_step_is_short_enough():
    """Every row's candidates already lack its best point."""
    problem = one_outcome(np.linspace(1, 2, 10), m=3)
    barrier = Barrier(problem, np.zeros(3), 1.0, Monitor(time_limit=10))
    barrier._warm_start(pairs_of([[0, 1]] * 10))
    barrier._v += 10  # far enough to be priced, and the same for every point
    barrier._z[:] = 1e-9
    length, priced = barrier._backtrack(np.zeros(3), 1.0, 1e-9)
    assert length < 1e-3
    assert len(priced) < 20


# Smoothing


def test_exact_ties_end_the_path_of_widths(monkeypatch):
    """Half of the rows are the same zero, and stay contested however narrow the width."""
    y = np.maximum(np.random.default_rng(0).normal(size=600), 0)
    stages = calls(monkeypatch, smooth, "newton")
    smooth.entropic_warm_start(one_outcome(y, m=6), None, Monitor())
    assert len(stages) <= 6


def test_a_gross_error_does_not_steepen_the_first_guess():
    y = np.random.default_rng(0).normal(size=300)
    clean = smooth.gaussian_start(one_outcome(y, m=4))
    y[0] = 1e4
    assert_allclose(smooth.gaussian_start(one_outcome(y, m=4)), clean, rtol=0.1)


def test_coarse_points_that_lie_nearly_in_a_plane_are_not_extrapolated():
    rng = np.random.default_rng(0)
    fine = np.array(list(itertools.product([-1.0, 0.0, 1.0], repeat=3)))
    coarse = rng.normal(size=(6, 3)) * [1, 1, 1e-6]
    values = rng.normal(size=(6, 1))
    assert np.abs(smooth._interpolate(coarse, values, fine)).max() < 100


def test_a_stage_that_leaves_its_margin_is_solved_again_on_all_pairs(monkeypatch):
    """With a margin of a tenth of a width, the screened stage is bound to leave it."""
    monkeypatch.setattr(smooth, "_MARGIN", 0.1)
    monkeypatch.setattr(smooth, "_NARROW", 1.0)
    y = np.random.default_rng(0).lognormal(size=4001)
    problem = one_outcome(y, m=4)
    theta, width = smooth.entropic_warm_start(problem, None, Monitor())
    assert_allclose(quantiles(problem, theta).ravel(), np.sort(y)[1000:4000:1000], atol=2 * width)


@pytest.mark.parametrize(("miss", "pruned"), [(0.1, True), (400.0, False)])
def test_pairs_are_pruned_only_once_the_targets_are_nearly_met(monkeypatch, miss, pruned):
    """A small mu alone would drop a mass at zero's tied pairs, which the optimum needs."""
    barrier = Barrier(one_outcome(np.linspace(1, 2, 10), m=3), np.zeros(3), 1.0, Monitor())
    barrier._prunes = True
    barrier._s *= 1e-4
    barrier._misses = [miss]
    prunings = calls(monkeypatch, Barrier, "_pruned_candidates")
    still = np.zeros(len(barrier._s))
    barrier._dual_step(interior.Direction(still, np.zeros(3), still, still, 1.0, 1.0), 1.0, 1e-4)
    assert bool(prunings) == pruned
