"""Satterthwaite's degrees of freedom against their n x n definition, and their use in tests."""

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from vqrmodels import VQR, InputError, VQRWarning, load

BY_STATE = {"cov_type": "cluster", "cov_kwds": {"groups": "state"}}


def panel(treated, states=30, years=8, seed=0):
    """No effect. The policy starts half-way in the first `treated` states."""
    rng = np.random.default_rng(seed)
    state, year = np.divmod(np.arange(states * years), years)
    data = pd.DataFrame({"state": state, "year": year, "x": rng.normal(size=len(state))})
    data["arm"] = (state < treated).astype(float)
    data["policy"] = data["arm"] * (year >= years // 2)
    for name in ("y", "y2"):
        data[name] = rng.normal(size=states)[state] / 2 + rng.normal(size=len(state))
    return data


def products(terms, data, contrasts):
    """Bell and McCaffrey's g_s' g_t for each pair of contrasts, from the n x n residual maker."""
    x = patsy.dmatrix(terms, data, return_type="dataframe")
    weights = np.linalg.pinv(x)[[x.columns.get_loc(name) for name in contrasts]].T
    maker = np.eye(len(x)) - x.to_numpy() @ np.linalg.pinv(x)
    g = []
    for rows in data.groupby("state").indices.values():
        values, vectors = np.linalg.eigh(maker[np.ix_(rows, rows)])
        kept = values > 1e-9
        adjustment = vectors[:, kept] / np.sqrt(values[kept]) @ vectors[:, kept].T
        g.append(maker[:, rows] @ adjustment @ weights[rows])
    return np.einsum("sia,tib->stab", g, g)


def bell_mccaffrey(terms, data, name):
    inner = products(terms, data, [name])[:, :, 0, 0]
    return np.trace(inner) ** 2 / np.sum(inner**2)


def fit(formula, data, **options):
    return VQR.from_formula(formula, data, grid=4, **options).fit(**BY_STATE)


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(2, 15), st.integers(0, 99))
def test_the_degrees_of_freedom_are_bell_and_mccaffreys(treated, seed):
    data = panel(treated, seed=seed).sample(frac=0.7, random_state=seed)
    result = fit("y ~ arm + x", data)
    dofs = [bell_mccaffrey("arm + x", data, name) for name in result.params.index]
    assert_allclose(result.t_test(np.eye(3)).df_denom, dofs)
    assert_allclose(result.pvalues, 2 * stats.t(dofs).sf(np.abs(result.tvalues)))
    assert_allclose(result.conf_int()[1], result.params + stats.t(dofs).ppf(0.975) * result.bse)


@pytest.mark.parametrize(
    ("formula", "shift", "name", "rtol"),
    [
        ("x + policy", "C(state)", "policy", 1e-6),
        ("x", "policy + C(state)", "policy", 1e-6),
        ("x + policy", "C(state) + C(year)", "policy", 1e-6),
        ("x", "C(arm)", "C(arm)[T.1.0]", 1e-6),
    ],
)
def test_beside_fixed_effects_they_are_those_of_the_dummies(formula, shift, name, rtol):
    data = panel(4)
    result = fit(f"y ~ {formula}", data, shift=shift)
    expected = bell_mccaffrey(f"{formula} + {shift}", data, name)
    assert result.t_test(name).df_denom == pytest.approx(expected, rel=rtol)


def test_a_few_treated_among_thousands_of_clusters():
    """For a difference of two balanced means, the formula is Welch's."""
    result = fit("y ~ arm", panel(3, states=3000, years=2))
    welch = (1 / 3 + 1 / 2997) ** 2 / (1 / 9 / 2 + 1 / 2997**2 / 2996)
    assert result.t_test("arm").df_denom == pytest.approx(welch, rel=1e-4)
    assert result.t_test("Intercept").df_denom == pytest.approx(2996, rel=1e-3)


def test_sampling_weights_concentrate_an_estimate():
    """One state holds half the weight, and so nearly all the variance of a mean."""
    data = panel(0).assign(people=lambda d: np.where(d["state"] == 0, 29.0, 1.0))
    assert fit("y ~ 1", data, weights="people").t_test("Intercept").df_denom < 1.2


def test_a_joint_test_has_pustejovsky_and_tiptons_degrees_of_freedom():
    data = panel(8)
    inner = products("arm + x", data, ["arm", "x"])
    whitening = np.linalg.inv(np.linalg.cholesky(np.einsum("ssab->ab", inner)))
    inner = whitening @ inner @ whitening.T
    expected = 6 / (np.einsum("stab,stba->", inner, inner) + np.einsum("staa,stbb->", inner, inner))
    test = fit("y ~ arm + x", data).f_test("arm = 0, x = 0")
    assert test.df_denom + 1 == pytest.approx(expected, rel=0.03)
    assert test.pvalue == pytest.approx(stats.f(2, test.df_denom).sf(test.fvalue))


def test_every_wald_test_has_one_distribution_and_one_guard():
    data = panel(10)
    result = fit("y + y2 ~ 1", data, shift="x + arm")
    result.remove_data()
    named = result.test_no_effect(["x", "arm"])
    assert "This is a Wald test" in str(named)
    constraints = "y:x = 0, y2:x = 0, y:arm = 0, y2:arm = 0"
    for test in (result.f_test(constraints), result.wald_test(constraints, use_f=False)):
        assert test.pvalue == pytest.approx(named.pvalue)
    assert result.wald_test("y:arm = y2:arm").pvalue == pytest.approx(
        result.t_test("y:arm = y2:arm").pvalue
    )
    few = fit("y + y2 ~ 1", panel(2, states=4, years=40), shift="x + arm")
    few.remove_data()
    for attempt in (few.wald_test, few.f_test, lambda _: few.test_no_effect()):
        with pytest.raises(InputError, match="4 restrictions needs more than 4 clusters"):
            attempt(constraints)


def test_a_joint_test_on_three_treated_clusters_says_that_it_cannot_reject():
    test = fit("y + y2 ~ arm", panel(3)).test_no_effect("arm")
    assert test.pvalue > 0.1
    assert "can hardly reject" in " ".join(str(test).split())


def test_a_cross_derivative_does_not_rest_on_the_group_that_it_is_taken_in():
    average = fit("y + y2 ~ x", panel(0), shift="C(state)").cross_derivatives().average.iloc[0]
    critical = (average["ci_upper"] - average["estimate"]) / average["std_err"]
    assert stats.t(29).ppf(0.975) <= critical * (1 + 1e-9) < stats.t(20).ppf(0.975)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Some of these estimates rest")
@pytest.mark.parametrize(("treated", "words"), [(1, "one cluster"), (2, "two clusters"), (3, None)])
@pytest.mark.parametrize(
    ("formula", "shift", "name"),
    [
        ("y ~ x + arm", None, "arm"),
        ("y ~ x + policy", "C(state) + C(year)", "policy"),
        ("y ~ x", "policy + C(state) + C(year)", "policy"),
    ],
)
def test_an_estimate_from_one_or_two_clusters_is_named(treated, words, formula, shift, name):
    result = fit(formula, panel(treated), shift=shift)
    notes = result.summary().extra_txt
    assert notes.count(f"{name} rests on") == (words is not None)
    assert notes.count("Intercept rests on one cluster") == (shift is not None)
    if words:
        assert f"The coefficient of {name} rests on {words}" in notes
        tests = [result.t_test(name), result.f_test([name, "x"]), result.test_no_effect(name)]
        pvalues = [result.pvalues[name], *(float(test.pvalue) for test in tests)]
        assert np.isnan(pvalues).tolist() == [treated == 1] * 4
        assert result.conf_int().loc[name].isna().tolist() == [treated == 1] * 2
        for shown in (result.t_test(name), result.get_margeff()):
            assert words in " ".join(str(shown).split())
        assert "rests on" not in str(result.t_test("x"))


@pytest.mark.parametrize("resampled", [False, True])
def test_they_outlive_the_rows(resampled, tmp_path):
    result = fit("y ~ x + policy", panel(2), shift="C(state)")
    result = result.bootstrap(5, seed=0) if resampled else result
    limits = result.conf_int()
    result.save(tmp_path / "fit.vqr", remove_data=True)
    loaded = load(tmp_path / "fit.vqr")
    assert_allclose(loaded.conf_int(), limits)
    assert "policy rests on two clusters" in loaded.summary().extra_txt


@pytest.mark.parametrize("units", [{"groups": "state"}, {"block": 8}])
def test_a_bootstraps_intervals_agree_with_its_p_values(units):
    boot = VQR.from_formula("y ~ arm", panel(5, states=10), grid=4).fit().bootstrap(10, **units)
    alpha = boot.pvalues["arm"]
    assert np.abs(boot.conf_int(alpha).loc["arm"]).min() == pytest.approx(0, abs=1e-7)
    assert "t intervals" in boot.summary().as_text()


@pytest.mark.parametrize("resampled", [False, True])
def test_the_average_group_has_the_error_of_the_groups_mean_and_one_group_has_no_interval(
    resampled,
):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=1000), "g": np.arange(1000) % 40})
    data["y"] = rng.normal(size=40)[data["g"]] + rng.normal(size=1000)
    model = VQR.from_formula("y ~ x", data, shift="C(g)")
    result = model.fit(cov_type="cluster", cov_kwds={"groups": "g"})
    result = result.bootstrap(50, seed=0, method="score") if resampled else result
    average = result.quantile_surface({"x": 0}, u=0.5).iloc[0]
    assert average["std_err"] == pytest.approx(data.groupby("g")["y"].mean().sem(), rel=0.1)
    assert average["ci_upper"] - average["estimate"] > 1.96 * average["std_err"]
    with pytest.warns(VQRWarning, match="one cluster"):
        assert result.quantile_surface({"x": 0, "g": 3}, u=0.5)["pvalue"].isna().all()
    with pytest.warns(VQRWarning, match="one cluster"):
        assert result.get_prediction(data.head(2)).summary_frame()["y", "ci_lower"].isna().all()
