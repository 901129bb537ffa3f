"""The law against the cells' own samples, and against known answers at the default grid."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import vqrmodels
from benchmarks import laws
from vqrmodels import VQR, InputError, VQRWarning, reference

LEVELS = [0.05, 0.3, 0.5, 0.95]
REFERENCES = ["uniform", "normal", "ball", reference.Sobol(16)]


def cells(seed, d, kind):
    """Three cells that differ in location, spread, shape and dependence."""
    rng = np.random.default_rng(seed)
    cell = rng.permutation(np.repeat([0, 1, 2], [40, 57, 90]))
    y = rng.normal(size=(len(cell), d)) + cell[:, None] * rng.exponential(size=(len(cell), 1))
    y[:, 0] = {"continuous": y[:, 0], "zeros": y[:, 0].clip(0), "whole": y[:, 0].round()}[kind]
    return pd.DataFrame(y, columns=list("abc")[:d]).assign(cell=cell)


@pytest.mark.filterwarnings("ignore::vqrmodels.VQRWarning")
@settings(max_examples=15)
@given(
    seed=st.integers(0, 999),
    d=st.integers(1, 3),
    kind=st.sampled_from(["continuous", "zeros", "whole"]),
    ranks=st.sampled_from(REFERENCES),
    grid=st.sampled_from([None, 2, 3]),
    scale=st.sampled_from([None, "std", "robust"]),
    method=st.sampled_from(["exact", "entropic"]),
)
def test_with_a_dummy_for_each_cell_the_law_is_the_cells_sample(
    seed, d, kind, ranks, grid, scale, method
):
    data = cells(seed, d, kind)
    names = list("abc")[:d]
    grid = grid if ranks in ("uniform", "normal") else None
    model = VQR.from_formula(
        f"{' + '.join(names)} ~ C(cell)", data, reference=ranks, grid=grid, scale=scale
    )
    result = model.fit(method=method)
    for cell, own in data.groupby("cell"):
        y = own[names]
        law = result.distribution({"cell": cell})
        quantiles = np.quantile(y, LEVELS, axis=0, method="averaged_inverted_cdf")
        assert_allclose(law.quantile(LEVELS)["estimate"], quantiles.T.ravel(), atol=1e-12)
        assert_allclose(law.mean()[["estimate", "std_err"]].T, [y.mean(), y.sem()])
        assert_allclose(law.mean()["ci_upper"], stats.ttest_1samp(y, 0).confidence_interval().high)
        squares = (y - y.mean()) ** 2
        expected = [y.std(ddof=0), squares.sem() / (2 * y.std(ddof=0))]
        assert_allclose(law.std()[["estimate", "std_err"]].T, expected)
        event = y["a"] > 1
        assert_allclose(law.probability("a > 1").iloc[0, :2], [event.mean(), event.sem()])
        if d > 1:
            assert_allclose(law.corr()["estimate"].iloc[0], y.corr().iloc[0, 1])
        assert law.sample(50, seed=0).isin(y.to_dict("list")).all(axis=None)
    overall = result.distribution("overall")
    assert_allclose(overall.std()["estimate"], data[names].std(ddof=0))
    assert_allclose(overall.mean()["std_err"], data[names].sem(), rtol=0.02)


def test_a_cells_interval_for_a_quantile_is_that_of_its_order_statistics():
    data = cells(0, 1, "continuous")
    table = VQR.from_formula("a ~ C(cell)", data).fit().distribution({"cell": 2}).quantile(0.3)
    y = np.sort(data.loc[data["cell"] == 2, "a"])
    places = np.searchsorted(y, table[["ci_lower", "ci_upper"]].to_numpy()[0])
    assert np.abs(places - stats.binom.interval(0.95, 90, 0.3)).max() <= 1


def drawn(design, seed=0):
    rng = np.random.default_rng(seed)
    data = design.covariates(rng, design.n)
    data[[f"y{k}" for k in range(design.d)]] = design.outcomes(rng, data)
    return data


def near(table, truth, errors=3.5):
    assert (np.abs(table["estimate"] - truth) < errors * table["std_err"]).all(), table


@pytest.mark.parametrize("ranks", ["uniform", "normal"])
def test_three_normal_outcomes_have_their_spreads_and_correlations(ranks):
    data = drawn(laws.Design("", laws.normal, 3, 6, 1000))
    result = VQR.from_formula(
        "y0 + y1 + y2 ~ x + z0 + z1 + z2", data.query("t == 0"), reference=ranks
    )
    law = result.fit().distribution({"x": 0.0})
    near(law.std(), 1)
    near(law.corr(), 0.5)
    assert (law.std()["std_err"] < 0.05).all()


def test_one_arm_does_not_get_the_others_tail():
    data = drawn(laws.Design("", laws.rare_jump, 2, 3, 2000))
    result = VQR.from_formula("y0 + y1 ~ x + t", data).fit()
    controls = result.distribution("overall", assign={"t": 0})
    raw = data.loc[data["t"] == 0, "y0"]
    near(controls.quantile(0.99, of="y0"), raw.quantile(0.99), errors=2)
    near(controls.std(of="y0"), raw.std(), errors=2)
    assert controls.std(of="y0")["std_err"].item() < 0.05


@pytest.mark.parametrize("size", [2, 4])
def test_short_groups_keep_their_spread_at_one_unit_and_overall(size):
    data = drawn(laws.Design("", laws.normal, 1, 3, 2000, group_size=size))
    result = VQR.from_formula("y0 ~ x + t", data, shift="C(g)", grid=6).fit()
    for at in ({"x": 0.0}, {"x": 0.0, "g": 3}):
        near(result.distribution(at).std(), 1)
    error = result.distribution({"x": 0.0, "t": 0.5}).std()["std_err"].item()
    assert error == pytest.approx(np.sqrt(0.5 / (2000 - 2000 / size)), rel=0.2)
    near(result.distribution("overall").std(), data["y0"].std(), errors=1)


def test_with_clusters_the_average_effect_is_estimated_too():
    data = drawn(laws.Design("", laws.normal, 1, 3, 1000, group_size=25, is_clustered=True))
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
    law = VQR.from_formula("y0 ~ x", data, shift="C(g)").fit(**errors).distribution({"x": 0.0})
    expected = smf.ols("y0 ~ x", data).fit(cov_type="cluster", cov_kwds={"groups": data["g"]})
    assert law.mean()["std_err"].item() == pytest.approx(expected.bse["Intercept"], rel=0.1)


@pytest.fixture(scope="module")
def trial():
    """The treated have a higher x, and the effect grows with x."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": rng.integers(2, size=1500)}, index=np.arange(1500) * 2)
    data["x"] = rng.normal(size=1500) + data["t"]
    data["y"] = data["x"] * (1 + data["t"]) + rng.normal(size=1500)
    data.iloc[5, 1] = np.nan
    return data


@pytest.fixture(scope="module")
def result(trial):
    return VQR.from_formula("y ~ x * t", trial).fit()


def on_the_treated(result, subset):
    treated, untreated = (
        result.distribution("overall", subset=subset, assign={"t": k}) for k in (1, 0)
    )
    return (treated - untreated).mean()


def test_the_effect_on_the_treated_is_least_squares_with_its_sampling_error(result, trial):
    fit = smf.ols("y ~ x * t", trial).fit(cov_type="HC2")
    x = trial.loc[trial["t"] == 1, "x"]
    expected = fit.t_test([0, 0, 1, x.mean()])
    error = np.hypot(expected.sd.item(), fit.params["x:t"] * x.sem())
    table = on_the_treated(result, trial["t"] == 1)
    assert table["estimate"].item() == pytest.approx(expected.effect.item(), abs=error / 3)
    assert table["std_err"].item() == pytest.approx(error, rel=0.08)


def test_subset_takes_the_forms_of_from_formula_also_after_saving(result, trial, tmp_path):
    result.save(tmp_path / "fit.vqr")
    mask = trial["t"] == 1
    expected = on_the_treated(result, mask)
    for fit in (result, vqrmodels.load(tmp_path / "fit.vqr")):
        labels = trial.dropna().query("t == 1").index
        for subset in (mask[::-1], mask.to_numpy(), labels, lambda rows: rows["t"] == 1):
            assert_allclose(on_the_treated(fit, subset), expected)
    rows = result.distribution(trial[:9], subset=mask[:9], pooled=False).sample(2, seed=0)
    assert rows.index.unique(0).tolist() == mask[:9].pipe(lambda m: m[m]).index.tolist()
    for at, subset in (("overall", trial["t"] > 1), ({"t": 1}, mask)):
        with pytest.raises(InputError, match="subset"):
            result.distribution(at, subset=subset)


def test_draws_by_row_follow_each_rows_law_and_a_difference_has_none(result):
    rows = pd.DataFrame({"x": [0.0, 1.0], "t": 1}, index=["low", "high"])
    each = result.distribution(rows, pooled=False)
    means = each.sample(5000, seed=0).groupby(level=0, sort=False)["y"].mean()
    assert means.index.tolist() == ["low", "high"]
    assert_allclose(means, each.mean()["estimate"], atol=0.05)
    with pytest.raises(InputError, match="difference"):
        (each - result.distribution()).sample(5)


def test_weights_are_positive_and_sum_to_one(result):
    def checks(outcomes, weights):
        return [weights.min() > 0, weights.sum()]

    assert_allclose(result.distribution({"x": 2.5, "t": 0}).apply(checks)["estimate"], 1)


@pytest.mark.filterwarnings("ignore:The fit is not monotone", "ignore:Too few rows")
def test_covariates_that_no_rows_support_get_a_warning(result):
    stretched = {"x": lambda rows: 10 * rows["x"]}
    for law in (result.distribution({"x": 12}), result.distribution("overall", assign=stretched)):
        with pytest.warns(VQRWarning, match="no rows support"):
            law.mean()
        with pytest.warns(VQRWarning, match="no rows support"):
            law.sample(1)
        assert "no rows support" in " ".join(law.summary().as_text().split())


def test_a_small_arm_gets_its_own_warnings_and_wide_intervals(trial):
    data = trial.assign(few=np.arange(len(trial)) < 15)
    law = VQR.from_formula("y ~ few", data).fit().distribution({"few": True})
    with pytest.warns(VQRWarning, match=r"Too few rows support \w+ at 0\.\d+[:,]"):
        assert law.quantile(0.95).iloc[0, 1:].isna().all()
    with pytest.warns(VQRWarning, match="never occurs"):
        never = law.probability("y > 9")
    critical = stats.t.isf(0.025, 14)
    assert never["ci_upper"].item() == pytest.approx(critical**2 / (15 + critical**2))


def test_what_a_shift_leaves_alone_differs_by_exactly_zero_and_has_no_test(trial):
    result = VQR.from_formula("y ~ x", trial, shift="t").fit()
    effect = result.distribution({"t": 1}) - result.distribution({"t": 0})
    assert effect.std().iloc[0, :2].tolist() == [0, 0] and effect.std()["pvalue"].isna().all()
    quantiles = effect.quantile([0.05, 0.5])
    assert_allclose(quantiles["estimate"], result.params["t"])
    assert_allclose(quantiles["std_err"], result.bse["t"], rtol=0.02)


def test_a_used_distribution_pickles(trial):
    result = VQR.from_formula("y ~ x", trial, shift="t").fit()
    effect = result.distribution({"t": 1}) - result.distribution({"t": 0})
    expected = effect.mean()
    assert_allclose(pickle.loads(pickle.dumps(effect)).mean(), expected)
