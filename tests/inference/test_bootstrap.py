"""The weighted bootstrap."""

import functools

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from vqrmodels import VQR, InputError, SolverError, VQRWarning, cross_validate
from vqrmodels.datasets import simulate_location_scale
from vqrmodels.solvers import Outcome, _registry


@pytest.fixture(scope="module")
def model():
    sample = simulate_location_scale(400, clusters=40, seed=0)
    return VQR.from_formula(sample.formula, sample.data, grid=4)


@pytest.fixture(scope="module")
def boot(model):
    return model.fit().bootstrap(100, seed=0)


def test_it_keeps_the_estimates_and_agrees_with_the_sandwich(model, boot):
    result = model.fit()
    assert_array_equal(boot.params, result.params)
    assert boot.cov_type == "bootstrap"
    assert (boot.bse / result.bse).mean() == pytest.approx(1, abs=0.25)


def test_draws_are_fits_with_exponential_weights_and_limits_their_percentiles(model):
    seeds = np.random.default_rng(3).integers(2**63, size=6)
    weights = [np.random.default_rng(seed).exponential(size=400) for seed in seeds]
    draws = [VQR(model.endog, model.exog, weights=w, grid=4).fit().params for w in weights]
    boot = model.fit().bootstrap(6, seed=3)
    assert_allclose(boot.bse, np.std(draws, axis=0, ddof=1), rtol=1e-6)
    assert_allclose(boot.conf_int(0.4), np.quantile(draws, [0.2, 0.8], axis=0).T, rtol=1e-6)


def test_a_band_holds_that_share_of_the_draws_at_all_ranks(boot):
    surface = boot.beta_surface(alpha=0.1).query("outcome == 'y1' and term == 'z1'")
    half = (surface["band_upper"] - surface["estimate"]).to_numpy()
    linear = boot._fitted.map.coefficients(boot.grid.to_numpy())[surface.index.to_numpy()]
    inside = (np.abs(boot._fitted.covariance.errors(linear)) <= half * (1 + 1e-9)).all(axis=1)
    assert inside.mean() == pytest.approx(0.9, abs=0.011)
    assert (half > 1.645 * surface["std_err"]).all()


@pytest.mark.slow
def test_a_clustered_fit_draws_whole_clusters(model, boot):
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": "cluster"})
    drawn = clustered.bootstrap(60, seed=0)
    assert (drawn.bse / boot.bse).mean() > 1.3
    assert (drawn.bse / clustered.bse).mean() == pytest.approx(1, abs=0.25)
    assert_array_equal(
        model.fit().bootstrap(3, seed=0, groups="cluster").bse, clustered.bootstrap(3, seed=0).bse
    )


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_one_seed_gives_the_same_draws_for_any_n_jobs(model, backend):
    result = model.fit()
    with joblib.parallel_config(backend=backend):
        assert_array_equal(
            result.bootstrap(6, seed=1, n_jobs=2).bse, result.bootstrap(6, seed=1, n_jobs=1).bse
        )


@pytest.mark.slow
def test_on_a_local_dask_cluster(model):
    from distributed import Client, LocalCluster

    result = model.fit(method="entropic")
    data = simulate_location_scale(200, seed=0).data
    folds = functools.partial(cross_validate, "y1 + y2 ~ z1", data, cv=2, grid=2, method="entropic")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            spread = result.bootstrap(6, seed=1, n_jobs=-1)
            held_out = folds(n_jobs=-1).by_row
        assert any(client.run(lambda: "vqrmodels" in __import__("sys").modules).values())
    assert_array_equal(spread.bse, result.bootstrap(6, seed=1).bse)
    assert_array_equal(held_out, folds().by_row)


class Flaky:
    """HiGHS, failing on the calls whose numbers are in `failing`."""

    name, install_hint = "flaky", ""

    def __init__(self, failing):
        self.failing, self.calls = failing, 0

    def available(self):
        return True

    def solve(self, program, **options):
        self.calls += 1
        if self.calls in self.failing:
            return Outcome("failed", "licence server busy")
        return _registry.resolve("highs").solve(program, **options)


def test_failed_draws_are_reported(model):
    with pytest.warns(VQRWarning, match="1 of 8 bootstrap draws failed.*licence server busy"):
        boot = model.fit(Flaky([4])).bootstrap(8, seed=0)
    assert list(boot.failed_draws) == [2]
    with pytest.raises(SolverError, match="8 of 8"):
        model.fit(Flaky(range(2, 99))).bootstrap(8, seed=0)


def test_progress_and_bad_arguments(model, capsys):
    result = model.fit()
    result.bootstrap(2, progress=True)
    assert "%|" in capsys.readouterr().err
    for options in ({"reps": 1}, {"seed": "x"}, {"n_jobs": 0}):
        with pytest.raises(InputError, match=next(iter(options))):
            result.bootstrap(**options)
    with pytest.raises(InputError, match="bootstrap draws"):
        result.bootstrap(3, seed=0).wald_test(np.eye(len(result.params)))
