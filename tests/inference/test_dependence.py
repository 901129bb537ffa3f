"""Clusters in one and two ways and time series, against least squares and closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

from vqrmodels import VQR, InputError, load
from vqrmodels._inference.dependence import serial_correlation


def clustered(*groups):
    return {"cov_type": "cluster", "cov_kwds": {"groups": list(groups)}}


def series(rng, n, columns, rho=0.6):
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(n, columns)), axis=0)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(1200), 30)
    x, e = (rng.normal(size=(40, 2))[firm] + rng.normal(size=(30, 2))[year]).T
    x, e = x + rng.normal(size=1200), e + rng.normal(size=1200)
    return pd.DataFrame({"x": x, "y": x + e, "firm": firm, "year": year})


@pytest.fixture(scope="module")
def model(table):
    return VQR.from_formula("y ~ x", table, grid=6)


@pytest.mark.parametrize("dummies", ["C(g)", "C(half)", "C(g) + C(t)"])
def test_dummies_in_clusters_leave_the_errors_of_a_median_regression(dummies):
    """For normal errors, those are least squares' times the root of pi / 2."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(30), np.tile([30, 50], 15))
    data = pd.DataFrame({"g": g, "half": np.arange(1200) // 10, "t": np.arange(1200) % 3})
    data["half"] = 2 * g + data["half"] % 2
    data["x"] = rng.integers(2, size=1200)
    data["y"] = data["x"] + rng.normal(size=30)[g] + rng.normal(size=1200)
    formula = f"y ~ x + {dummies}"
    found = VQR.from_formula(formula, data, grid=2).fit(**clustered("g")).bse["x"]
    expected = np.sqrt(np.pi / 2) * smf.ols(formula, data).fit().bse["x"]
    assert found == pytest.approx(expected, rel=0.3)


@pytest.mark.slow
def test_two_ways_are_the_sum_of_each_less_their_intersection(model, table):
    firm, year, both = (model.fit(**clustered(g)).bse for g in ("firm", "year", np.arange(1200)))
    result = model.fit(**clustered("firm", "year"))
    assert_allclose(result.bse**2, firm**2 + year**2 - both**2)
    assert_allclose(np.diag(result.cov_params()), result.bse**2)
    dofs = [model.fit(**clustered(g)).t_test(np.eye(2)).df_denom for g in ("firm", "year")]
    assert_allclose(result.pvalues, 2 * stats.t(np.minimum(*dofs)).sf(np.abs(result.tvalues)))
    assert "40 and 30" in str(result.summary())
    frame = table[["firm", "year"]]
    for groups in (frame, frame.to_numpy(), (table["firm"], "year")):
        assert_array_equal(
            model.fit(cov_type="cluster", cov_kwds={"groups": groups}).bse, result.bse
        )


def test_nested_ways_are_the_coarser_one(model, table):
    region = table["firm"] // 2
    assert_allclose(model.fit(**clustered("firm", region)).bse, model.fit(**clustered(region)).bse)


def test_hac_errors_of_a_median_have_their_closed_form():
    """The signs of a normal AR(1) have the autocorrelations ``2 asin(rho^j) / pi``."""
    y = series(np.random.default_rng(0), 20_000, 1)
    model = VQR(y, grid=2)
    long_run = 1 + 4 / np.pi * np.arcsin(0.6 ** np.arange(1, 50)).sum()
    result = model.fit(cov_type="HAC")
    assert result.bse.iloc[0] == pytest.approx(np.sqrt(long_run * np.pi / 2 / len(y)), rel=0.1)
    assert_allclose(model.fit(cov_type="HAC", cov_kwds={"maxlags": 0}).bse, model.fit().bse)


def test_the_block_bootstrap_agrees_with_hac():
    rng = np.random.default_rng(0)
    model = VQR(series(rng, 600, 1, 0.85), grid=2)
    hac = model.fit(method="entropic", cov_type="HAC", cov_kwds={"maxlags": 19})
    boot = hac.bootstrap(60, seed=0)
    assert boot.bse.iloc[0] == pytest.approx(hac.bse.iloc[0], rel=0.3)
    assert boot.bse.iloc[0] > 1.6 * model.fit().bse.iloc[0]
    given = model.fit(method="entropic").bootstrap(3, seed=0, block=20)
    assert_allclose(given.draws(0.5), boot.draws(0.5).head(3))
    assert_allclose(boot.draws(0.5).std(), boot.bse)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["HAC", "two-way", "blocks"])
def test_saving_and_removing_the_rows_change_nothing(model, kind, tmp_path):
    result = model.fit(**(clustered("firm", "year") if kind == "two-way" else {"cov_type": "HAC"}))
    result = result.bootstrap(8, seed=0, block=5) if kind == "blocks" else result
    result.save(tmp_path / "fit.vqr")
    light = pickle.loads(pickle.dumps(result))
    light.remove_data()
    for other in (load(tmp_path / "fit.vqr"), light):
        assert other.cov_type == result.cov_type
        assert_allclose(other.conf_int(), result.conf_int())
        every = np.eye(len(result.params))
        assert other.f_test(every).pvalue == pytest.approx(result.f_test(every).pvalue)


def test_correlated_neighbours_are_noticed_and_a_sorted_panel_is_not():
    rng = np.random.default_rng(0)

    def found(ranks, coefficients=2):
        return serial_correlation(ranks, rng.normal(size=(len(ranks), 1)), coefficients)

    assert found(series(rng, 2000, 2)) == pytest.approx(0.6, abs=0.06)
    assert found(series(rng, 2000, 2, -0.6)) == pytest.approx(-0.6, abs=0.06)
    assert not any(found(rng.random((200, 2))) for _ in range(50))
    panel = rng.normal(size=(500, 4))
    assert found((panel - panel.mean(axis=1)[:, None]).reshape(-1, 1), 500) is None


@pytest.mark.parametrize(("term", "noted"), [("of_village", True), ("of_row", False)])
def test_a_slight_correlation_is_noted_only_where_it_moves_a_slopes_error(term, noted):
    """Moulton's factor is the root of 1 + 39 * 0.1 for a village's term, and one for a row's."""
    rng = np.random.default_rng(0)
    village = np.arange(4000) // 40
    data = pd.DataFrame({"of_village": rng.normal(size=100)[village]})
    data["of_row"] = rng.normal(size=4000)
    data["y"] = rng.normal(size=100)[village] + 3 * rng.normal(size=4000)
    summary = VQR.from_formula(f"y ~ {term}", data, grid=8).fit().summary()
    assert ("neighbouring rows" in summary.extra_txt) == noted


def test_the_readmes_example_gets_no_advice_for_time_series(budgets):
    summary = VQR.from_formula("food + fuel ~ bs(income)", budgets).fit().summary()
    assert "time series" not in summary.extra_txt


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (clustered("firm", "year", "x"), "more ways"),
        ({"cov_kwds": {"maxlags": 3}}, "cov_type='HAC'"),
        ({"cov_type": "HAC", "cov_kwds": {"maxlags": -1}}, "whole number"),
        ({"cov_type": "HAC", "cov_kwds": {"maxlags": 600}}, "599 or less"),
        ({"cov_type": "HAC", "cov_kwds": {"lags": 3}}, "maxlags"),
    ],
)
def test_bad_options(model, options, message):
    with pytest.raises(InputError, match=message):
        model.fit(**options)


def test_what_the_bootstrap_refuses(model):
    result = model.fit(**clustered("firm", "year"))
    for options, message in [
        ({}, "one way only"),
        ({"groups": "firm", "block": 4}, "not both"),
        ({"block": 0}, "block"),
        ({"block": 601}, "600 or less"),
    ]:
        with pytest.raises(InputError, match=message):
            result.bootstrap(2, **options)
    with pytest.raises(InputError, match="Call bootstrap"):
        result.draws(0.5)
