"""Each guard in the Hessian's estimate, on the case that needs it."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from benchmarks import designs
from vqrmodels import VQR, VQRWarning
from vqrmodels._inference import bandwidths


@pytest.fixture(autouse=True)
def degenerate_data_may_warn():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", VQRWarning)
        yield


def quantile_error(tau, density, n):
    """The textbook standard error of a sample quantile."""
    return np.sqrt(tau * (1 - tau) / n) / density


def test_a_mass_on_most_rows_leaves_errors_of_the_right_order_above_it():
    """The median absolute deviation is zero. Unguarded, errors are off by many powers of ten.

    They are still rough, as the summary warns: the kernel is far narrower than usual.
    """
    y = np.maximum(np.random.default_rng(0).normal(size=4000) - 0.5, 0)
    error = VQR(y, grid=20).fit().at(0.85).bse.iloc[0]
    assert 0.1 < error / quantile_error(0.85, stats.norm.pdf(special.ndtri(0.85)), 4000) < 10


def test_many_gross_errors_do_not_widen_the_kernel():
    y = np.random.default_rng(0).normal(size=2000)
    y[:200] = np.tile([-1e4, 1e4], 100)
    expected = quantile_error(0.5, 0.9 * stats.norm.pdf(0), 2000)
    assert VQR(y, grid=20).fit().bse.iloc[0] == pytest.approx(expected, rel=0.15)


def test_collinear_outcomes_have_the_errors_of_nearly_collinear_ones():
    first, noise = np.random.default_rng(0).normal(size=(2, 500))
    exactly, nearly = (
        VQR(np.c_[first, first + size * noise], grid=4).fit().bse for size in (0, 1e-5)
    )
    assert np.isfinite(exactly).all()
    assert_allclose(exactly, nearly, rtol=0.1)


def test_narrow_dithered_steps_are_smoothed_like_a_continuous_outcome():
    y = 30 * np.random.default_rng(0).normal(size=1000)
    continuous = VQR(y, grid=20).fit().beta_surface()["std_err"]
    dithered = VQR(np.round(y), grid=20, dither=1).fit().beta_surface()["std_err"]
    assert_allclose(dithered, continuous, rtol=0.1)


def test_a_group_far_from_every_boundary_has_a_bounded_error():
    """Its two rows are 18 apart. The objective is flat while its effect lies between them."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.r_[np.arange(2000) // 100, 20, 20], "y": rng.normal(size=2002)})
    data.loc[data["g"] == 20, "y"] = [-9, 9]
    result = VQR.from_formula("y ~ 1", data, shift="C(g)", grid=10).fit()
    assert 1 / np.sqrt(2) < result.t_test("C(g)[T.20]").sd.item() < 18


@pytest.mark.slow
def test_a_panel_without_a_kernel_keeps_its_errors(monkeypatch):
    """A sample of over 160,000 rows gets no kernel. Here a smaller one is treated alike."""
    sample = designs.with_effects(10)(np.random.default_rng(0), 20_000, 1, 0)
    with_kernel = sample.fitted(grid=4).at(0.75).bse
    monkeypatch.setattr(bandwidths, "_CHEAP_POINTS", 0)
    without = sample.fitted(grid=4)
    assert without.bandwidth == 0
    assert_allclose(without.at(0.75).bse[["z1", "z2"]], with_kernel[["z1", "z2"]], rtol=0.1)


def test_a_given_bandwidth_counts_where_the_default_is_zero(monkeypatch):
    """With one kernel point each, the rows would be shrunk by a ninth and not spread again."""
    monkeypatch.setattr(bandwidths, "_CHEAP_POINTS", 0)
    y = special.ndtri((np.arange(4000) + 0.5) / 4000)
    model = VQR(y, grid=4)
    assert model.fit().bandwidth == 0
    error = model.fit(cov_kwds={"bandwidth": 0.5}).bse.iloc[0]
    assert error == pytest.approx(quantile_error(0.5, stats.norm.pdf(0), len(y)), rel=0.05)
