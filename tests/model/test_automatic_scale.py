"""By default, outcomes in unlike units are scaled, and those in like units are not."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import vqrmodels
from vqrmodels import VQR, VQRWarning, datasets


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, a, b = rng.normal(size=(3, 500))
    frame = pd.DataFrame({"x": x, "a": 5 * x + a, "b": x + 0.6 * a + 0.8 * b})
    return frame.assign(t=rng.integers(2, size=500), w=rng.integers(1, 4, 500))


@pytest.mark.parametrize("method", ["exact", "entropic"])
def test_one_outcomes_units_hardly_move_the_others_results(data, method):
    like, unlike = (
        VQR.from_formula("a + b ~ x", data.assign(a=factor * data["a"]))
        .fit(method=method)
        .summary_frame([[0.5, 0.5], [0.5, 0.8]])
        .query("outcome == 'b'")
        for factor in (1, 1e5)
    )
    assert (np.abs(unlike["estimate"] - like["estimate"]) < like["std_err"] / 2).all()
    assert_allclose(unlike["std_err"], like["std_err"], rtol=0.25)


def test_the_scale_is_least_squares_residual_spread_and_weights_repeat_rows(data):
    data = data.assign(a=100 * data["a"])
    repeated = data.loc[data.index.repeat(data["w"])]
    spreads = [smf.ols(f"{name} ~ x", repeated).fit().resid.std(ddof=0) for name in "ab"]
    assert_allclose(VQR.from_formula("a + b ~ x", repeated).scale, spreads)
    assert_allclose(VQR.from_formula("a + b ~ x", data, weights="w").scale, spreads)


def test_a_rare_event_is_scaled_by_its_own_spread(data):
    data = data.assign(rare=1.0 * (data.index % 25 == 0), a=100 * data["a"])
    assert VQR.from_formula("a + rare ~ x", data).scale["rare"] == pytest.approx(0.196, abs=1e-3)


@pytest.mark.filterwarnings("ignore:The outcome 'wage' is an exact")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("every", [3, 6, 12, 50])
def test_a_wage_that_seldom_changes_is_scaled_by_its_changes(data, every, dtype):
    wage = 1.03 * data["x"] + 0.2 * data["b"] * (data.index % every == 0)
    data = data.assign(wage=wage, a=100 * data["a"]).astype(dtype)
    spread = smf.ols("wage ~ x", data).fit().resid.std()
    # A few of the largest changes may pass for outliers.
    assert 0.5 < VQR.from_formula("a + wage ~ x", data).scale["wage"] / spread < 1.1


@pytest.mark.filterwarnings("ignore::vqrmodels.VQRWarning")
@pytest.mark.parametrize(("every", "most"), [(100, 1.1), (10, 1.8)])
def test_gross_errors_hardly_change_the_scale(data, every, most):
    """Given x, b has the spread 1. Its own is the root of 2, which many errors raise it to."""
    data = data.assign(a=100 * data["a"], b=data["b"].mask(data.index % every == 0, 1e9))
    assert 0.9 < VQR.from_formula("a + b ~ x", data).scale["b"] < most


def test_budgets_keep_the_papers_unscaled_ranks(engel):
    assert (VQR.from_formula("food + domestic ~ income", engel).scale == 1).all()
    budgets = datasets.load_uk_budgets()
    assert (VQR.from_formula("food + fuel ~ bs(income)", budgets).scale == 1).all()


def test_a_saved_fit_a_bootstrap_and_a_decomposition_keep_one_choice(data, tmp_path):
    data = data.assign(a=data["a"] * np.where(data["t"], 30, 1))
    result = VQR.from_formula("a + b ~ x", data, grid=3).fit()
    assert "Scale:" in str(result.summary()) and result.model.scale["a"] > 10
    result.bootstrap(2, seed=0).save(tmp_path / "fit.vqr")
    assert_allclose(vqrmodels.load(tmp_path / "fit.vqr").model.scale, result.model.scale)
    gap = vqrmodels.decompose("a + b ~ x", data, by="t", grid=3)
    for fitted in gap._fits:
        assert_allclose(fitted.spec.scale, result.model.scale)


def test_a_score_on_a_scale_that_the_formula_chose_says_that_it_does_not_compare(data):
    result = VQR.from_formula("I(100 * a) + b ~ x", data, grid=3).fit()
    with pytest.warns(VQRWarning, match="does not compare"):
        result.score(data)
