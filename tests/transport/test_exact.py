"""The screened fit against the whole program. The hard cases are in test_safeguards.py."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import soak, whole_lp
from vqrmodels import VQR
from vqrmodels._transport import exact, interior, pricing, smooth
from vqrmodels.datasets import simulate_location_scale

pytestmark = pytest.mark.filterwarnings("ignore::vqrmodels.VQRWarning")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(18))
def test_a_slice_of_the_soak(seed):
    row = soak.check(seed, largest=250)
    assert row["fault"] == "", row
    assert row.get("refused") or row["certified_gap"] < 1e-8


@pytest.mark.parametrize("d", [1, 2, 3])
def test_fewer_rows_than_points(d):
    sample = simulate_location_scale(15, outcomes=d, seed=d)
    result = VQR.from_formula(sample.formula, sample.data, grid=round(64 ** (1 / d))).fit()
    assert result.objective == pytest.approx(soak.whole(result)[0], rel=1e-9)


def fail(*args, **options):
    raise np.linalg.LinAlgError


@pytest.mark.parametrize("barrier", [True, False])
def test_failed_smoothing_costs_only_time(monkeypatch, barrier):
    sample = simulate_location_scale(150, seed=0)
    model = VQR.from_formula(sample.formula, sample.data, grid=4)
    expected = model.fit()
    monkeypatch.setattr(smooth, "newton", fail)
    monkeypatch.setattr(smooth, "gaussian_start", lambda problem: np.zeros(problem.unknowns))
    if not barrier:
        monkeypatch.setattr(interior.CentralPath, "_step", fail)
    assert_allclose(model.fit().beta(), expected.beta(), atol=1e-8)


def test_a_mass_at_zero_leaves_the_backend_a_small_program(monkeypatch):
    rng = np.random.default_rng(0)
    y = rng.lognormal(size=(1500, 2)) * (np.arange(1500) % 2)[:, None]
    model, columns = VQR(y, np.c_[np.ones(1500), rng.random(1500)], grid=6), []

    def generate_columns(problem, b, radius, guess, solve, monitor):
        def counting(program):
            columns.append(len(program.cost))
            return solve(program)

        return pricing.generate_columns(problem, b, radius, guess, counting, monitor)

    monkeypatch.setattr(exact, "generate_columns", generate_columns)
    assert max(whole_lp.violations(model.fit())) < 1e-9
    assert max(columns) < 4 * 72  # 750 rows tie on 18 points, and there are 72 unknowns


def test_identical_rows_share_a_sparse_plan():
    rng = np.random.default_rng(0)
    y, x = rng.poisson(1.5, (3000, 2)), np.c_[np.ones(3000), rng.integers(0, 3, 3000)]
    result = VQR(y, x, weights=rng.random(3000), grid=5).fit()
    assert max(whole_lp.violations(result)) < 1e-9
    assert result.coupling.nnz <= 3000 + 24 * 2


@pytest.mark.slow
def test_many_rows_go_through_subsamples_and_still_certify():
    sample = simulate_location_scale(60_000, covariates=2, seed=0)
    result = VQR.from_formula(sample.formula, sample.data, grid=8).fit()
    assert max(whole_lp.violations(result)) < 1e-9
    assert_allclose(result.beta(), sample.beta(), atol=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("changed", [0.05, 0.3])
def test_an_outcome_that_mostly_equals_a_covariate(changed):
    rng = np.random.default_rng(0)
    before = rng.lognormal(size=400)
    after = before + rng.normal(size=400) * (rng.random(400) < changed)
    result = VQR(after, np.c_[np.ones(400), before], grid=50).fit()
    assert max(whole_lp.violations(result)) < 1e-9
    assert_allclose(result.beta().squeeze(), [0, 1], atol=1e-8)


def test_the_whole_program_is_refined_if_the_backend_lacks_a_digit(monkeypatch):
    rng = np.random.default_rng(0)
    model = VQR(rng.normal(size=(60, 2)), np.c_[np.ones(60), rng.normal(size=60)], grid=3)
    expected = model.fit(cov_type="none")
    solve_whole = exact._solve_whole

    def with_few_digits(problem, solve):
        answer = solve_whole(problem, solve)
        return replace(answer, theta=answer.theta + 3e-8 * rng.normal(size=len(answer.theta)))

    monkeypatch.setattr(exact, "_solve_whole", with_few_digits)
    found = model.fit(screen=False, cov_type="none")
    assert_allclose(found.potentials, expected.potentials, atol=1e-11)
