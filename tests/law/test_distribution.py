"""Statistics of the fitted distribution, against closed forms, OLS and published figures."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal, special, stats

from vqrmodels import VQR, InputError, VQRWarning, load

DECILES = np.arange(1, 10) / 10
COVARIANCE = np.array([[1.0, 0.6], [0.6, 1.0]])


def normal_data(n, seed=0):
    """(a, b) is normal about (x + d, -x), with `COVARIANCE`; d also makes it 1.5 times as wide."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "d": rng.integers(2, size=n)})
    noise = rng.multivariate_normal([0, 0], COVARIANCE, n) * (1 + data[["d"]].to_numpy() / 2)
    data["a"] = data["x"] + data["d"] + noise[:, 0]
    data["b"] = -data["x"] + noise[:, 1]
    data["g"] = np.arange(n) % 30
    data["t"] = np.arange(n) // 30 % 12
    data["w"] = rng.uniform(0.5, 2, n)
    return data


@pytest.fixture(scope="module")
def data():
    return normal_data(3000)


@pytest.fixture(scope="module")
def result(data):
    return VQR.from_formula("a + b ~ x + d", data, grid=8).fit()


@pytest.fixture(scope="module")
def small():
    return normal_data(360, seed=1)


def near(table, truth, errors=3.5):
    assert (np.abs(table["estimate"] - truth) < errors * table["std_err"]).all(), table


def test_one_units_statistics_are_the_normal_laws(result):
    law = result.distribution({"x": 1, "d": 1})
    z = special.ndtri(DECILES)
    near(law.quantile(DECILES), np.r_[2 + 1.5 * z, -1 + 1.5 * z])
    near(law.mean(), [2, -1])
    near(law.std(), 1.5)
    near(law.corr(), 0.6)
    near(law.probability("a < 2 and b < -1"), 0.25 + np.arcsin(0.6) / (2 * np.pi))
    near(law.quantile(0.05, of="a + b"), 1 + 1.5 * np.sqrt(3.2) * special.ndtri(0.05))
    near(law.mean(of="a", given="b < -1"), 2 - 1.5 * 0.6 * np.sqrt(2 / np.pi))


def test_covar(result):
    covar = result.distribution({"x": 0, "d": 0}).quantile(0.1, of="a", given="b < -1")
    joint = stats.multivariate_normal(cov=COVARIANCE)
    grid = np.linspace(-3, 0, 31)
    levels = [joint.cdf([value, -1]) / special.ndtr(-1) for value in grid]
    near(covar, np.interp(0.1, levels, grid))


def test_a_counterfactual_population_and_its_difference(result, data):
    treated, untreated = (result.distribution("overall", assign={"d": d}) for d in (1, 0))
    z = special.ndtri(DECILES)
    near(untreated.corr(), (0.6 - 1) / 2)
    effect = (treated - untreated).quantile(DECILES, of="a", bands=True)
    near(effect, 1 + (np.sqrt(3.25) - np.sqrt(2)) * z)
    sides = [law.quantile(DECILES, of="a")["estimate"] for law in (treated, untreated)]
    assert_allclose(effect["estimate"], sides[0] - sides[1])
    widths = (effect["band_upper"] - effect["estimate"]) / effect["std_err"]
    assert widths.between(2.1, stats.norm.isf(0.025 / 9)).all()
    assert (treated - treated).mean()["std_err"].eq(0).all()


@pytest.mark.parametrize("cov_type", ["robust", "cluster", "HAC"])
def test_with_an_intercept_alone_the_statistics_and_errors_are_the_samples(cov_type):
    rng = np.random.default_rng(0)
    y = signal.lfilter([1], [1, -0.5], rng.normal(size=2000))
    groups = np.arange(2000) // 20
    keywords = {"robust": {}, "cluster": {"groups": groups}, "HAC": {"maxlags": 9}}[cov_type]
    law = VQR(pd.Series(y, name="y"), grid=8).fit(cov_type=cov_type, cov_kwds=keywords)
    law = law.distribution()
    theirs = {"cov_type": cov_type.replace("robust", "HC1"), "cov_kwds": keywords}
    for table, values in ((law.mean(), y), (law.probability("y > 1"), 1.0 * (y > 1))):
        expected = sm.OLS(values, np.ones(2000)).fit(**theirs)
        assert table["estimate"].item() == pytest.approx(values.mean())
        assert table["std_err"].item() == pytest.approx(expected.bse[0], rel=0.003)
    assert law.std()["estimate"].item() == pytest.approx(y.std())
    quantiles = law.quantile(DECILES)
    assert_allclose(quantiles["estimate"], np.quantile(y, DECILES, method="averaged_inverted_cdf"))
    if cov_type == "robust":
        density = stats.norm.pdf(special.ndtri(DECILES)) / y.std()
        assert_allclose(
            quantiles["std_err"], np.sqrt(DECILES * (1 - DECILES) / 2000) / density, 0.2
        )


def test_a_mean_effect_and_its_error_are_those_of_a_difference_in_means(data):
    result = VQR.from_formula("a + b ~ d", data, weights="w", grid=8).fit()
    effect = (result.distribution({"d": 1}) - result.distribution({"d": 0})).mean(of="a")
    expected = smf.wls("a ~ d", data, weights=data["w"]).fit(cov_type="HC1")
    assert effect["estimate"].item() == pytest.approx(expected.params["d"], abs=0.02)
    assert effect["std_err"].item() == pytest.approx(expected.bse["d"], rel=0.12)


def test_engels_quantile_effects_are_the_published_ones():
    """From the vignette of R's Counterfactual: incomes move a quarter of the way to their mean."""
    result = VQR.from_formula("foodexp ~ income", sm.datasets.engel.load_pandas().data).fit()
    moved = {"income": lambda rows: rows["income"] + (rows["income"].mean() - rows["income"]) / 4}
    effect = result.distribution("overall", assign=moved) - result.distribution("overall")
    published = [55.2, 48.1, 38.9, 27.2, 16.6, 5.86, -5.84, -30.6, -78.3]
    errors = [5.25, 4.92, 4.79, 4.3, 3.93, 4.16, 5.31, 9.15, 14.4]
    assert (
        np.abs(effect.quantile(DECILES)["estimate"] - published) < 1.25 * np.array(errors)
    ).all()


def test_heavy_tails_on_a_coarse_grid_are_the_datas(budgets):
    table = VQR.from_formula("food + fuel ~ bs(income)", budgets, grid=8).fit().compare_observed()
    outcomes = budgets[["food", "fuel"]]
    assert_allclose(table.loc["std", "observed"], outcomes.std(ddof=0))
    assert_allclose(table.loc["std", "fitted"], outcomes.std(), rtol=0.05)
    assert_allclose(table.loc["quantile 0.02", "fitted"], outcomes.quantile(0.02), rtol=0.05)
    assert table.loc[("corr", "food, fuel"), "observed"] == pytest.approx(
        outcomes.corr().iloc[0, 1]
    )


def test_the_comparison_finds_a_wrong_formula_and_a_missed_mass():
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=1500)
    data = pd.DataFrame({"x": x, "y": np.minimum(-np.log(x) - rng.normal(size=1500) / 4, 0.5)})
    with pytest.warns(VQRWarning, match="equals 0.5"):
        table = VQR.from_formula("y ~ x", data, grid=10).fit().compare_observed()
    mass = table.loc[("share at least 0.5", "y")]
    assert mass["observed"] == pytest.approx((data["y"] == 0.5).mean())
    assert table["pvalue"].min() < 1e-4


@pytest.mark.slow
def test_a_function_of_ones_own_agrees_with_the_built_in_statistics(small):
    """One has its errors from draws, and the other from derivatives."""
    result = VQR.from_formula("a + b ~ x", small, shift="d", scale=[2, 1], grid=6).fit()
    law = result.distribution("overall", assign={"x": 1}) - result.distribution("overall")

    def mine(outcomes, weights):
        return {"mean": weights @ outcomes["a"], "both": weights @ (outcomes["a"] > outcomes["b"])}

    built_in = pd.concat([law.mean(of="a", given="b < 0"), law.probability("a > b", given="b < 0")])
    table = law.apply(mine, given="b < 0")
    assert table.index.tolist() == ["mean", "both"]
    assert_allclose(table["estimate"], built_in["estimate"])
    assert_allclose(table["std_err"], built_in["std_err"], rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("groups", [None, "g"])
def test_score_draws_have_the_sandwichs_errors(small, groups):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}} if groups else {}
    result = VQR.from_formula("a + b ~ x", small, shift="d", grid=4).fit(**options)
    boot = result.bootstrap(1500, seed=0, method="score")
    assert_allclose(boot.bse, result.bse, rtol=0.1)
    for_boot, for_sandwich = (each.distribution({"x": 1}).quantile(0.2) for each in (boot, result))
    assert_allclose(for_boot["std_err"], for_sandwich["std_err"], rtol=0.1)


@pytest.mark.slow
def test_a_refitting_bootstraps_errors_are_those_of_its_refits(small):
    """The reference refits each draw through the public calls, and finds its ranks again."""
    boot = VQR.from_formula("a ~ x + d", small, grid=10).fit().bootstrap(25, seed=0)
    means = []
    for seed in np.random.default_rng(0).integers(2**63, size=25):
        weights = np.random.default_rng(seed).exponential(size=len(small))
        refit = VQR.from_formula("a ~ x + d", small, weights=weights, grid=10).fit(cov_type="none")
        means.append(refit.distribution("overall", assign={"d": 1}).mean()["estimate"].item())
    error = boot.distribution("overall", assign={"d": 1}).mean()["std_err"].item()
    assert error == pytest.approx(np.std(means, ddof=1), rel=0.1)


OPTIONS = {
    "weights": ({"weights": "w"}, {}),
    "fixed effects": ({"shift": "C(g)"}, {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}),
    "two-way": ({"degree": 1}, {"cov_type": "cluster", "cov_kwds": {"groups": ["g", "t"]}}),
    "pairwise": ({"pairwise": True, "scale": "std"}, {"method": "entropic"}),
    "dither": ({"dither": {"a": 0.001}}, {}),
    "normal": ({"reference": "normal"}, {}),
    "ball": ({"reference": "ball", "grid": None}, {}),
    "sobol": ({"reference": "sobol", "grid": None}, {}),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::vqrmodels.VQRWarning")
@pytest.mark.parametrize("name", OPTIONS)
def test_each_option_gives_one_answer_in_any_order_of_rows_and_after_saving(small, name, tmp_path):
    of_model, of_fit = OPTIONS[name]

    def table(result):
        treated, untreated = (result.distribution("overall", assign={"d": d}) for d in (1, 0))
        return pd.concat([(treated - untreated).mean(), treated.probability("a > 1 and b > 0")])

    first, second = (
        VQR.from_formula("a + b ~ x + d", rows, **{"grid": 5} | of_model).fit(**of_fit)
        for rows in (small, small.sample(frac=1, random_state=0))
    )
    first.save(tmp_path / "fit.vqr")
    expected = table(first)
    near(expected[:2], [1, 0])
    assert_allclose(table(second), expected, rtol=1e-4, atol=1e-7)
    assert_allclose(table(load(tmp_path / "fit.vqr")), expected)


def test_draws_do_not_depend_on_the_order_of_the_rows_and_are_saved(small):
    fits = [VQR.from_formula("a ~ x", rows, grid=6).fit() for rows in (small, small[::-1])]
    first, second = (each.bootstrap(20, seed=1, method="score") for each in fits)
    assert_allclose(first.draws(), second.draws(), rtol=1e-5)
    copy = pickle.loads(pickle.dumps(first))
    assert_allclose(copy.distribution().std(), second.distribution().std(), rtol=1e-5)
    own = [each.distribution({"x": 1}).apply(lambda y, w: w @ y["a"] ** 2) for each in fits]
    assert_allclose(*own, rtol=1e-5)


def test_nine_outcomes():
    rng = np.random.default_rng(0)
    x = rng.normal(size=150)
    y = rng.normal(size=(150, 9)) + x[:, None]
    result = VQR(y, np.ones(150), shift=x[:, None], grid=2, pairwise=True).fit(method="entropic")
    law = result.distribution("overall")
    assert_allclose(law.mean()["estimate"], y.mean(axis=0), atol=1e-2)
    near(law.corr(), 0.5, errors=4)


@pytest.mark.slow
def test_another_seed_moves_an_estimate_by_under_a_tenth_of_its_error(result):
    tables = [result.distribution("overall", seed=seed).quantile(DECILES) for seed in range(4)]
    noise = np.std([table["estimate"] for table in tables], axis=0, ddof=1)
    assert (noise > 0).all() and (noise < tables[0]["std_err"] / 10).all()


@pytest.mark.slow
@settings(max_examples=10)
@given(st.lists(st.floats(-1.5, 1.5), min_size=2, max_size=4), st.integers(0, 99))
def test_a_frame_is_the_mixture_of_its_rows(result, xs, seed):
    rows = pd.DataFrame({"x": xs, "d": 0}, index=list("pqrs")[: len(xs)])
    weights = np.random.default_rng(seed).uniform(0.1, 1, len(xs))
    each = result.distribution(rows, pooled=False).probability("a > b")
    mixed = result.distribution(rows, weights=weights).probability("a > b")
    assert each.index.tolist() == [(label, "a > b") for label in rows.index]
    assert mixed["estimate"].item() == pytest.approx(np.average(each["estimate"], weights=weights))
    assert_allclose(each[:1], result.distribution(rows[:1]).probability("a > b"))
    assert (each["ci_lower"] >= 0).all() and (each["ci_upper"] <= 1).all()


def test_an_unnamed_fixed_effect_is_the_average_one(small):
    data = small.assign(a=small["a"] + small["g"])
    result = VQR.from_formula("a ~ x", data, shift="C(g)", grid=6).fit()
    groups = result.distribution(pd.DataFrame({"x": 0.0, "g": range(30)}), pooled=False).mean()
    average = result.distribution({"x": 0.0})
    assert average.mean()["estimate"].item() == pytest.approx(groups["estimate"].mean())
    assert average.std()["estimate"].item() < 2  # one unit's spread, without the groups'
    assert "g = average" in repr(average)


def test_bounds_gather_the_mass_beyond_them(result):
    free = result.distribution({"x": 0, "d": 0})
    bounded = result.distribution({"x": 0, "d": 0}, bounds={"a": (0, None)})
    assert_allclose(bounded.probability("a == 0"), free.probability("a <= 0"))
    near(bounded.mean(of="a"), 1 / np.sqrt(2 * np.pi))
    assert bounded.quantile(0.1, of="a")["estimate"].item() == 0


def test_expressions_take_functions_variables_and_awkward_names(small):
    law = VQR.from_formula("np.exp(a) + b ~ x", small, grid=4, scale="std").fit().distribution()
    cut = 0.5
    expected = law.probability(lambda y: (y["np.exp(a)"] > 1) & (y["b"] < cut))
    assert_allclose(law.probability("`np.exp(a)` > 1 and b < @cut"), expected)
    assert_allclose(law.mean(of="np.exp(a)"), law.mean()[:1])


def test_thin_and_empty_tails_say_so(result):
    law = result.distribution({"x": 0, "d": 0})
    with pytest.warns(VQRWarning, match="Too few rows support a > 3"):
        thin = law.probability("a > 3")
    assert 0 < thin["ci_lower"].item() < thin["estimate"].item()
    with pytest.warns(VQRWarning, match="never occurs"):
        assert law.probability("a > 99")["std_err"].isna().all()
    for attempt in (law.mean, lambda given: law.apply(lambda y, w: 1, given=given)):
        with pytest.warns(VQRWarning, match="'a > 99' never holds"):
            assert attempt(given="a > 99")["estimate"].isna().all()


def test_rows_that_the_fit_cannot_take(small):
    result = VQR.from_formula("a ~ x", small, shift="C(g)", grid=4).fit()
    rows = pd.DataFrame({"x": [0.0, np.nan, 0.0], "g": [1, 1, 77]})
    with pytest.warns(VQRWarning) as caught:
        each = result.distribution(rows, pooled=False).mean()
        mixed = result.distribution(rows).mean()
    said = " ".join(str(warning.message) for warning in caught)
    assert "In 2 of the 3 rows" in said and "2 of the 3 rows have a missing" in said
    assert each["estimate"].isna().tolist() == [False, True, True]
    assert_allclose(mixed, each[:1])
    with pytest.raises(InputError, match="77"):
        result.distribution({"g": 77})


BAD = {
    "Did you mean 'a'": lambda r: r.distribution().probability("aa > 1"),
    "Only outcomes": lambda r: r.distribution().mean(of="x + a"),
    "not an event": lambda r: r.distribution().probability("a + b"),
    "not finite": lambda r: r.distribution().mean(of="log(a)"),
    "one number for each": lambda r: r.distribution().mean(of=lambda y: y),
    "between 0 and 1": lambda r: r.distribution().quantile([0.5, 50]),
    "covariate in assign": lambda r: r.distribution("overall", assign={"dd": 1}),
    "assign failed": lambda r: r.distribution("overall", assign={"d": lambda rows: rows["z"]}),
    "weights belong": lambda r: r.distribution("overall", weights="w"),
    "outcome in bounds": lambda r: r.distribution(bounds={"x": (0, 1)}),
    "in that order": lambda r: r.distribution(bounds={"a": (1, 0)}),
    "overall": lambda r: r.distribution("all"),
    "must return a number": lambda r: r.distribution().apply(lambda y, w: "no"),
    "method": lambda r: r.bootstrap(5, method="wild"),
    "n_jobs applies": lambda r: r.bootstrap(5, n_jobs=2, method="score"),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(result, message):
    with pytest.raises(InputError, match=message):
        BAD[message](result)


def test_without_rows_or_errors(small):
    result = VQR.from_formula("a + b ~ x", small, grid=4).fit(cov_type="none")
    table = result.distribution().corr()
    assert table["estimate"].notna().all() and table["std_err"].isna().all()
    result.remove_data()
    for attempt in (result.distribution, result.compare_observed):
        with pytest.raises(InputError, match="remove_data"):
            attempt()


def test_a_summary_says_what_share_of_the_rows_lies_below_each_rank(result, data):
    summary = result.summary([[0.1, 0.1], [0.5, 0.9]])
    cases = itertools.product([[0.1, 0.1], [0.5, 0.9]], "ab")
    for table, (u, name) in zip(summary.tables[1:], cases, strict=False):
        share = (data[name] < result.predict(data, u)[name]).mean()
        line = f"{share:.1%} of the rows have {name} below"
        assert line in table.as_text() and line in table.as_html()
        assert line.replace("%", r"\%") in table.as_latex_tabular()
    assert "in its own units" in summary.extra_txt
