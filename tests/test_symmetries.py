"""Changes of the data that must change the answer in a known way, unique duals or not."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from vqrmodels import VQR, available_solvers

RANKS = np.array([[0.5, 0.5], [0.2, 0.7], [0.93, 0.05]])


@st.composite
def problems(draw):
    """(y, x, a generator). Equal groups that fill the cells exactly leave the duals free."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    grouped = draw(st.booleans())
    n = 64 if grouped else draw(st.integers(20, 150))
    z = np.arange(n) % 2 if grouped else rng.lognormal(size=n)
    y = rng.standard_t(4, (n, 2)) @ [[1, 0.4], [0, 1]] * (1 + z[:, None])
    return y, np.c_[np.ones(n), z], rng


def betas(y, x, ranks=RANKS, **options):
    result = VQR(y, x, grid=4, **options).fit()
    return np.array([result.beta(u) for u in ranks])


quick = settings(max_examples=12)


@pytest.mark.slow
@quick
@given(problems(), st.sampled_from([1e-6, 3.0, 1e9]))
def test_a_common_scale(problem, factor):
    y, x, _ = problem
    assert_allclose(betas(y * factor, x) / factor, betas(y, x), atol=1e-6)


@pytest.mark.slow
@quick
@given(problems())
def test_separate_scales_under_the_scale_option(problem):
    y, x, _ = problem
    factors = np.array([1e4, 0.01])
    assert_allclose(betas(y * factors, x, scale=factors) / factors, betas(y, x), atol=1e-6)
    assert_allclose(
        betas(y * factors, x, scale="std") / factors, betas(y, x, scale="std"), atol=1e-6
    )


@pytest.mark.slow
@quick
@given(problems())
def test_adding_a_linear_function_of_x(problem):
    y, x, rng = problem
    shift = rng.normal(size=(2, 2)) * 1e4
    assert_allclose(betas(y + x @ shift, x) - shift, betas(y, x), atol=1e-6)


@pytest.mark.slow
@quick
@given(problems())
def test_reparametrising_x(problem):
    y, x, rng = problem
    mix = rng.normal(size=(2, 2)) + 3 * np.eye(2)
    assert_allclose(mix @ betas(y, x @ mix), betas(y, x), atol=1e-6)


@quick
@given(problems())
def test_reordering_rows_and_outcomes(problem):
    y, x, rng = problem
    rows = rng.permutation(len(y))
    assert_allclose(
        betas(y[rows, ::-1], x[rows], RANKS[:, ::-1])[..., ::-1], betas(y, x), atol=1e-6
    )


@pytest.mark.slow
@quick
@given(problems())
def test_whole_weights_repeat_rows(problem):
    y, x, rng = problem
    counts = rng.integers(0, 4, len(y))
    repeated = betas(y.repeat(counts, axis=0), x.repeat(counts, axis=0))
    assert_allclose(betas(y, x, weights=counts), repeated, atol=1e-6)


def test_standard_errors_keep_the_symmetries():
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(300), rng.random(300)]
    y, rows = rng.normal(size=(300, 2)) * [1, 3], rng.permutation(300)
    moved = (y + x @ [[5, 6], [7, 8]])[rows, ::-1] * 1e3
    errors = VQR(moved, x[rows]).fit().bse.to_numpy().reshape(2, 2)[::-1] / 1e3
    assert_allclose(errors.ravel(), VQR(y, x).fit().bse, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("grouped", [True, False])
def test_every_backend_gives_the_same_quantiles(grouped):
    rng = np.random.default_rng(0)
    z = np.arange(400) % 2 if grouped else rng.random(400)
    model = VQR(rng.normal(size=(400, 2)) * (1 + z[:, None]), np.c_[np.ones(400), z], grid=10)
    assert {"highs", "glpk", "cbc"} <= set(available_solvers())
    fits = [model.fit(solver, cov_type="none") for solver in available_solvers()]
    fits += [model.fit(screen=False, cov_type="none")] if grouped else []
    for result in fits:
        assert_allclose(
            result.beta_surface()["estimate"], fits[0].beta_surface()["estimate"], atol=1e-5
        )
