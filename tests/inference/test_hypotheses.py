"""Joint tests and cross-derivatives on designs whose answers are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

from vqrmodels import VQR, InputError
from vqrmodels.datasets import simulate_location_scale

ONE_IN_A_THOUSAND = 1e-3


@pytest.fixture(scope="module")
def data():
    """z1 moves location and spread, z2 moves location only, and noise and group do nothing."""
    data = simulate_location_scale(3000, covariates=2, seed=0).data
    rng = np.random.default_rng(1)
    return data.assign(noise=rng.random(3000), group=rng.choice(list("abc"), 3000))


@pytest.fixture(scope="module")
def result(data):
    return VQR.from_formula("y1 + y2 ~ z1 + z2 + bs(noise)", data, grid=6).fit()


def test_true_nulls_stand_and_false_ones_fall(result):
    low, high = [0.2, 0.2], [0.8, 0.8]
    true = [
        result.test_no_effect("noise"),
        result.test_constant_effect("z2"),
        result.test_equal_ranks(low, high, "z2"),
    ]
    false = [
        result.test_no_effect("z2"),
        result.test_no_effect(),
        result.test_constant_effect("z1"),
        result.test_equal_ranks(low, high, "z1"),
        result.test_independence(),
    ]
    assert min(test.pvalue for test in true) > ONE_IN_A_THOUSAND
    assert max(test.pvalue for test in false) < ONE_IN_A_THOUSAND


@pytest.mark.parametrize("options", [{}, {"degree": 1}, {"pairwise": True}])
def test_a_test_for_one_outcome_ignores_the_other(options):
    """x widens y1 and moves it. It does nothing to y2, which is independent of y1."""
    rng = np.random.default_rng(0)
    x = rng.random(1500)
    y = rng.normal(size=(1500, 2)) * np.c_[0.5 + x, np.ones(1500)] + np.c_[x, np.zeros(1500)]
    data = {"y1": y[:, 0], "y2": y[:, 1], "x": x}
    result = VQR.from_formula("y1 + y2 ~ x", data, grid=6, **options).fit()
    low, high = [0.2, 0.2], [0.8, 0.8]
    for test in (result.test_no_effect, result.test_constant_effect):
        assert test("x", outcome="y1").pvalue < ONE_IN_A_THOUSAND < test("x", outcome=1).pvalue
    changes = [result.test_equal_ranks(low, high, "x", outcome=name) for name in ("y1", "y2")]
    assert changes[0].pvalue < ONE_IN_A_THOUSAND < changes[1].pvalue
    assert changes[1].df == 1
    assert "x on y2" in changes[1].null
    with pytest.raises(InputError, match="Did you mean 'y"):
        result.test_no_effect("x", outcome="y11")


def test_in_walds_form_a_shift_has_its_t_test_for_one_outcome(data):
    result = VQR.from_formula("y1 + y2 ~ z1", data, shift="noise", grid=4).fit()
    result.remove_data()
    test = result.test_no_effect("noise", outcome="y2")
    assert test.pvalue == pytest.approx(result.pvalues["y2:noise"])


def test_a_splines_columns_are_tested_jointly(result):
    assert result.test_no_effect("bs(noise)").df == 3 * result.test_no_effect("z1").df
    assert result.test_no_effect(["z1", "z2"]).df == 2 * result.test_no_effect("z1").df
    assert "bs(noise) has no effect" in str(result.test_no_effect("bs(noise)"))


def test_coding_does_not_change_a_test(data):
    fits = [
        VQR.from_formula(f"y1 + y2 ~ {terms}", data, grid=4).fit()
        for terms in ("C(group) + z1", "0 + C(group) + z1")
    ]
    for term in ("group", None):
        one, other = (each.test_no_effect(term) for each in fits)
        assert (one.statistic, one.df) == (pytest.approx(other.statistic, rel=1e-5), other.df)


def test_independence_is_about_the_pair_alone():
    """y1 and y2 are independent, though both drive y3."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=(2000, 3)) @ [[1, 0, 1], [0, 1, 1], [0, 0, 0.5]]
    result = VQR(y, grid=4).fit()
    assert result.test_independence("y1", "y2").pvalue > ONE_IN_A_THOUSAND
    assert result.test_independence("y1", "y3").pvalue < ONE_IN_A_THOUSAND
    with pytest.raises(InputError, match="Name two"):
        result.test_independence()


@pytest.mark.parametrize("options", [{"shift": "z2 + C(group)"}, {"degree": 0}])
def test_a_test_that_the_restriction_empties_says_so(data, options):
    formula = "y1 + y2 ~ z1" + " + z2" * ("degree" in options)
    result = VQR.from_formula(formula, data, grid=4, **options).fit()
    assert result.test_no_effect("z2").df == 2
    assert result.test_no_effect("z2").pvalue < ONE_IN_A_THOUSAND
    with pytest.raises(InputError, match="nothing to test"):
        result.test_constant_effect("z2")
    with pytest.raises(InputError, match="nothing to test"):
        result.test_equal_ranks([0.25, 0.25], [0.75, 0.75], "z2")


def test_a_degree_leaves_only_its_own_polynomials_to_test(data):
    result = VQR.from_formula("y1 + y2 ~ z1 + z2", data, grid=6, degree=1).fit()
    assert (result.test_no_effect("z1").df, result.test_constant_effect("z1").df) == (5, 3)
    assert result.test_constant_effect("z1").pvalue < ONE_IN_A_THOUSAND
    assert result.test_constant_effect("z2").pvalue > ONE_IN_A_THOUSAND


def test_independence_with_more_terms_than_clusters(data):
    model = VQR.from_formula("y1 + y2 ~ z1 + bs(noise, df=12)", data, grid=4)
    test = model.fit(cov_type="cluster", cov_kwds={"groups": data.index % 10}).test_independence()
    assert test.df <= 4 and "at their mean" in test.null
    assert test.pvalue < 0.01


def test_bad_hypotheses(result):
    with pytest.raises(InputError, match="Did you mean 'noise'"):
        result.test_no_effect("nois")
    with pytest.raises(InputError, match="same rank"):
        result.test_equal_ranks([0.5, 0.5], [0.5, 0.5])


@pytest.mark.slow
@pytest.mark.parametrize(("dependence", "verdict"), [(0.5, "complements"), (-0.4, "substitutes")])
def test_cross_derivatives_recover_the_truth_for_every_pair(dependence, verdict):
    sample = simulate_location_scale(4000, outcomes=3, dependence=dependence, seed=0)
    cross = VQR.from_formula(sample.formula, sample.data, grid=6).fit().cross_derivatives()
    assert list(cross.average.index) == [("y1", "y2"), ("y1", "y3"), ("y2", "y3")]
    assert (cross.average["verdict"] == verdict).all()
    for table in (cross.average, cross.local):
        assert (np.abs(table["estimate"] - dependence) < 4 * table["std_err"]).all()


def test_a_local_map_finds_a_change_of_sign():
    """The potential |u|^2 + (u1 - 1/2)^2 (u2 - 1/2) has the cross-derivative 2 (u1 - 1/2)."""
    u = np.random.default_rng(0).random((8000, 2)) - 0.5
    y = 2 * u + np.c_[2 * u[:, 0] * u[:, 1], u[:, 0] ** 2]
    cross = VQR(y, grid=12).fit().cross_derivatives()
    local = cross.local
    assert cross.window == 0.5
    assert (np.abs(local["estimate"] - 2 * (local["u_y1"] - 0.5)) < 4 * local["std_err"]).all()
    assert set(local.query("u_y1 < 0.3")["verdict"]) == {"substitutes"}
    assert set(local.query("u_y1 > 0.7")["verdict"]) == {"complements"}


def test_corrections_for_multiple_testing(result):
    raw = result.cross_derivatives(correction="none").local["pvalue"]
    holm = result.cross_derivatives(correction="holm").local["pvalue"]
    assert_allclose(holm, multipletests(raw, method="holm")[1])
    largest = result.cross_derivatives().local["pvalue"]
    assert (raw <= largest).all()
    assert (largest <= raw * len(raw) + 0.01).all()
    with pytest.raises(InputError, match=r"window must be between 0\.5 and 1"):
        result.cross_derivatives(window=0.1)


def test_along_a_covariate(result):
    path = result.cross_derivatives({"z2": 0.1}, along={"z1": [0.2, 0.9]})
    single = result.cross_derivatives({"z1": 0.9, "z2": 0.1})
    assert_allclose(path.average.loc[0.9, "estimate"], single.average["estimate"])
    assert_allclose(path.local.query("z1 == 0.9")["std_err"], single.local["std_err"])
    assert len(result.cross_derivatives(along="z1").average) == 9
