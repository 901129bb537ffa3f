"""Once a value is far out, moving it further changes nothing; or the fit is refused by row."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from benchmarks import whole_lp
from vqrmodels import VQR, InputError, VQRWarning

pytestmark = pytest.mark.filterwarnings("ignore::vqrmodels.VQRWarning")


def frame(seed=0, n=600):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"x": rng.uniform(1, 9, n), "age": rng.integers(18, 80, n)})
    d["k"] = rng.integers(0, 4, n)
    d["y1"] = d.x + rng.normal(size=n)
    d["y2"] = 0.5 * d.x + rng.normal(size=n)
    return d


def coded(value, rows=(0,), column="y1", seed=0, n=600):
    d = frame(seed, n)
    d.loc[list(rows), column] = value
    return d


def test_a_missing_value_code_leaves_the_errors_alone():
    d = coded(999999)
    quantreg = smf.quantreg("y1 ~ x", d).fit().bse["x"]
    assert VQR.from_formula("y1 ~ x", d).fit().bse["x"] == pytest.approx(quantreg, rel=0.3)
    assert VQR.from_formula("y1 + y2 ~ x", d).fit().bse["y2:x"] == pytest.approx(0.03, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("value", [1e6, 1e20, 1e300])
def test_the_slope_is_that_of_the_whole_program_with_the_value_pulled_in(value):
    result, near = VQR.from_formula("y1 ~ x", coded(value), grid=20).fit(), coded(100.0)
    grid = result.grid.to_numpy()
    b = whole_lp.solve(near[["y1"]].to_numpy(), result.model.exog, grid)[1]
    assert_allclose(result.params, (b[10] - b[9]) * 20, atol=1e-8)
    assert result.params["x"] == pytest.approx(1.043, abs=5e-4)
    assert result.residual_scale == pytest.approx(value / 600**0.5, rel=0.01)
    assert result.objective == pytest.approx(grid.max() * value / 600, rel=0.01)


OPTIONS = [
    {"grid": 5},
    {"grid": 4, "weights": "age", "scale": "robust"},
    {"grid": 4, "shift": "age + C(k)"},
    {"grid": 5, "degree": 1, "pairwise": True, "reference": "normal"},
    {"reference": "sobol"},
    {"reference": "ball", "grid": 4},
]


@pytest.mark.slow
@pytest.mark.parametrize("options", OPTIONS, ids=str)
@settings(max_examples=3)
@given(
    st.integers(0, 10**6),
    st.sampled_from(["y1", "y2"]),
    st.sampled_from([-1, 1]),
    st.floats(6, 30),
    st.sampled_from(["exact", "entropic"]),
)
def test_pushing_a_value_further_changes_nothing(options, seed, column, sign, power, method):
    def numbers(value):
        data = coded(sign * value, [seed % 300], column, seed, 300)
        result = VQR.from_formula("y1 + y2 ~ x", data, **options).fit(method=method)
        width = (result.epsilon or 0.0) * result.residual_scale
        at, cross = result.at([0.3, 0.6]), result.cross_derivatives().average
        others = result.ranks().drop(seed % 300)
        return np.r_[at.params, at.bse, cross["pvalue"], others.sum(), result.bandwidth, width]

    assert_allclose(numbers(10**power), numbers(1e5), rtol=1e-5, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "entropic"])
def test_a_fit_that_rests_on_huge_values_is_refused_by_row(method):
    d = coded(1e20, range(100, 160)).rename(index="house {}".format)
    with pytest.raises(InputError, match=r"y1 = 1e\+20 in row 'house 1\d\d' is so far out"):
        VQR.from_formula("y1 ~ x", d, grid=20).fit(method=method)


@pytest.mark.parametrize("value", [1e13, 1e20])
def test_a_huge_value_with_a_dummy_of_its_own_is_refused(value):
    d = coded(value, [7]).assign(own=lambda d: d.index == 7)
    with pytest.raises(InputError, match="row 7"):
        VQR.from_formula("y1 ~ x + own", d, grid=10).fit()


@pytest.mark.slow
def test_codes_that_fill_the_top_cells_leave_the_other_ranks_exact():
    result = VQR.from_formula("y1 ~ x", coded(999999, range(60)), grid=20).fit()
    near = coded(1000.0, range(60))
    b = whole_lp.solve(near[["y1"]].to_numpy(), result.model.exog, result.grid.to_numpy())[1]
    assert_allclose(result.params, (b[10] - b[9]) * 20, atol=1e-6)
    assert result.predict({"x": [5]}, 0.95).iloc[0, 0] == pytest.approx(999999)


def test_a_given_epsilon_keeps_its_unit_and_says_what_an_outlier_does_to_it():
    model = VQR.from_formula("y1 ~ x", coded(999999), grid=10)
    with pytest.warns(VQRWarning, match="epsilon is in units of the residuals' root mean square"):
        result = model.fit(method="entropic", epsilon=0.1)
    scores = model.endog @ result.grid.to_numpy().T - model.exog @ result.potentials.to_numpy().T
    shares = np.exp((scores - scores.max(axis=1, keepdims=True)) / (0.1 * result.residual_scale))
    plan = shares / shares.sum(axis=1, keepdims=True) / 600
    assert_allclose(result.coupling.toarray().T, plan, atol=1e-10)


@pytest.mark.slow
@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([1e-3, 1e3]))
def test_ranks_keep_to_units_and_the_order_of_rows(seed, unit):
    """With so few rows and such leverage, the fit ties many rows and is not monotone at some."""
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"x": rng.lognormal(sigma=1.5, size=56)})
    d[["y1", "y2"]] = d[["x"]].to_numpy() * rng.lognormal(sigma=0.3, size=(56, 2))

    def ranks(data):
        return VQR.from_formula("y1 + y2 ~ x", data).fit(cov_type="none").ranks().sort_index()

    assert_allclose(ranks((d * unit)[::-1]), ranks(d), atol=1e-5)


@pytest.mark.filterwarnings("ignore::vqrmodels.VQRWarning")
def test_rows_that_leave_a_plane_are_no_outliers_if_they_are_many():
    """Five in six prices change only by rounding. The others must set the smoothing's width."""
    rng = np.random.default_rng(0)
    before = 10 * rng.normal(size=600)
    changes = rng.normal(size=(600, 2)) * np.where(np.arange(600) % 6, 1e-4, 1.0)[:, None]
    model = VQR(before[:, None] + changes, np.c_[np.ones(600), before], grid=10)
    clean = VQR(rng.normal(size=(600, 2)), model.exog, grid=10)
    found, usual = (each.fit(method="entropic", cov_type="none") for each in (model, clean))
    assert found.epsilon > usual.epsilon / 20
    value, _ = whole_lp.solve(model.endog[:150], model.exog[:150], found.grid.to_numpy())
    exact = VQR(model.endog[:150], model.exog[:150], grid=10).fit(cov_type="none")
    assert exact.objective == pytest.approx(value, rel=1e-9)
