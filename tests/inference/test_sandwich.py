"""Standard errors against closed forms, statsmodels and simulation."""

import warnings

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats

from benchmarks import coverage
from vqrmodels import VQR, InputError
from vqrmodels.datasets import simulate_location_scale


def fit(sample, grid=None, weights=None, **options):
    return VQR.from_formula(sample.formula, sample.data, grid=grid, weights=weights).fit(**options)


@pytest.mark.slow
@pytest.mark.parametrize("tau", [0.25, 0.5, 0.8])
def test_a_normal_quantile_has_its_textbook_error(tau):
    y = np.random.default_rng(0).normal(size=20_000)
    expected = np.sqrt(tau * (1 - tau) / len(y)) / stats.norm.pdf(special.ndtri(tau))
    assert VQR(y, grid=20).fit().at(tau).bse.iloc[0] == pytest.approx(expected, rel=0.1)


@pytest.mark.slow
def test_a_cauchy_median_has_its_textbook_error():
    """A normal kernel would flatten the peak, and make this about a fifth too large."""
    samples = np.random.default_rng(0).standard_cauchy((12, 400))
    errors = [VQR(y, grid=20).fit().bse.iloc[0] for y in samples]
    assert np.mean(errors) == pytest.approx(np.pi / 2 / np.sqrt(400), rel=0.1)


@pytest.mark.parametrize(("tau", "mass"), [(0.1, 0.2), (0.5, 0.7)])
def test_a_dithered_quantile_has_the_error_of_its_own_step(tau, mass):
    """The density there is the mass of the recorded value, however large its neighbour's is."""
    y = np.repeat([3.0, 5.0, 7.0], [200, 700, 100])
    error = VQR(y, grid=20, dither=2, scale=[3.0]).fit().at(tau).bse.iloc[0]
    assert error == pytest.approx(2 * np.sqrt(tau * (1 - tau) / 1000) / mass, rel=0.04)


@pytest.mark.parametrize("tau", [0.25, 0.5])
def test_one_outcome_is_close_to_quantreg(tau):
    sample = simulate_location_scale(4000, outcomes=1, covariates=2, seed=0)
    classical = smf.quantreg(sample.formula, sample.data).fit(tau)
    assert_allclose(fit(sample, 20).at(tau).bse, classical.bse, rtol=0.15)


def test_a_narrow_outcome_keeps_its_own_error():
    """With independent outcomes, spreads of five to one must give errors of five to one."""
    y = np.random.default_rng(0).normal(size=(4000, 2)) * [5, 1]
    median_error = np.sqrt(np.pi / 2 / 4000)
    assert_allclose(VQR(y, grid=2).fit().bse / [5, 1], median_error, rtol=0.25)


def test_a_row_of_high_leverage_does_not_spoil_the_errors_elsewhere(budgets):
    at = {"income": [120]}
    whole, trimmed = (
        VQR.from_formula("food + fuel ~ bs(income)", data, grid=10).fit().get_prediction(at).se
        for data in (budgets, budgets.query("income < 500"))
    )
    assert_allclose(whole, trimmed, rtol=0.25)


@pytest.mark.parametrize("method", ["exact", "entropic"])
def test_clusters_of_one_row_are_robust_errors(method):
    sample = simulate_location_scale(300, seed=0)
    clustered = fit(sample, method=method, cov_type="cluster", cov_kwds={"groups": np.arange(300)})
    assert_allclose(clustered.cov_params(), fit(sample, method=method).cov_params(), rtol=1e-6)


def test_copies_of_rows_add_nothing_once_clustered():
    sample = simulate_location_scale(600, seed=0)
    copies = sample.data.loc[sample.data.index.repeat(4)]
    model = VQR.from_formula(sample.formula, copies, grid=4)
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": copies.index})
    assert_allclose(clustered.bse / model.fit().bse, 2, rtol=0.03)


def test_weights_are_sampling_weights():
    sample = simulate_location_scale(2000, seed=0)
    weights = np.where(np.arange(2000) % 2, 9.0, 1.0)
    weighted = fit(sample, 4, weights).bse
    assert_allclose(fit(sample, 4, weights * 1e6).bse, weighted, rtol=1e-6)
    design_effect = np.sqrt(np.mean(weights**2)) / weights.mean()
    assert (weighted / fit(sample, 4).bse).mean() == pytest.approx(design_effect, rel=0.12)


def test_the_bandwidth_can_be_set():
    sample = simulate_location_scale(250, seed=0)
    default = fit(sample)
    assert_allclose(fit(sample, cov_kwds={"bandwidth": default.bandwidth}).bse, default.bse)
    wide = fit(sample, cov_kwds={"bandwidth": 1.0})
    assert wide.bandwidth == 1.0
    assert not np.allclose(wide.bse, default.bse, rtol=0.01)


def test_the_covariance_waits_for_its_first_use(monkeypatch):
    monkeypatch.setattr("vqrmodels._inference.sandwich.estimate_hessian", None)
    result = fit(simulate_location_scale(100, seed=0))
    assert np.isfinite(result.predict()).all(axis=None)
    with pytest.raises(TypeError):
        result.conf_int()


def test_without_a_covariance_tables_are_blank_and_tests_refuse():
    result = fit(simulate_location_scale(100, seed=0), cov_type="none")
    assert result.beta_surface()["std_err"].isna().all()
    assert (result.cross_derivatives().local["verdict"] == "inconclusive").all()
    for attempt in (lambda: result.bse, result.test_no_effect, result.get_prediction):
        with pytest.raises(InputError, match="cov_type='none'"):
            attempt()


def test_prediction_errors_are_those_of_linear_combinations():
    sample = simulate_location_scale(300, covariates=2, seed=0)
    result, rows, u = fit(sample), sample.data.head(6), [0.3, 0.6]
    x, covariance = result.model.exog[:6], result.at(u).cov_params().to_numpy()
    expected = np.sqrt(
        np.c_[np.diag(x @ covariance[:3, :3] @ x.T), np.diag(x @ covariance[3:, 3:] @ x.T)]
    )
    for ranks in (u, [u] * 6):
        prediction = result.get_prediction(rows, ranks)
        assert_allclose(prediction.se, expected)
        upper = prediction.conf_int(0.1).xs("ci_upper", axis=1, level=1)
        assert_allclose(upper, result.predict(rows, u) + special.ndtri(0.95) * expected)


@pytest.mark.slow
def test_a_short_simulation():
    """With 50 draws, these limits are at least three standard errors from the nominal levels."""
    with warnings.catch_warnings():
        rates = coverage.run(coverage.Cell("Clustered", 250), draws=50, seed=0)
    assert 0.89 <= np.r_[rates["slopes"], rates["quantiles"], rates["cross"]].mean() < 1
    assert rates["size"].mean() <= 0.12
    assert rates["power"][0] > 0.9
