"""Decompositions, against Oaxaca and Blinder's, closed forms and published figures."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special

from vqrmodels import InputError, VQRWarning, decompose


def two_groups(n=2400, apart=0.5):
    """Group 1 has a higher x, a premium of 1 in y, and noise that is twice as wide."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"group": rng.integers(2, size=n), "town": np.arange(n) % 60})
    data["x"] = rng.normal(size=n) + apart * data["group"]
    data["y"] = data["x"] + data["group"] + (1 + data["group"]) * rng.normal(size=n)
    data["z"] = rng.normal(size=n) + data["x"]
    return data


@pytest.fixture(scope="module")
def data():
    return two_groups()


@pytest.fixture(scope="module")
def gap(data):
    return decompose("y + z ~ x", data, by="group", base=0, grid=8)


def test_the_parts_of_quantiles_and_correlations_are_the_true_ones(gap):
    table = gap.quantile([0.1, 0.5, 0.9], of="y")
    structure = 1 + (np.sqrt(5) - np.sqrt(2)) * special.ndtri([0.1, 0.5, 0.9])
    truth = np.r_[[0.5] * 3, structure, structure + 0.5, structure + 0.5]
    assert (np.abs(table["estimate"] - truth) < 3.5 * table["std_err"]).all()
    parts = table["estimate"].unstack("part")
    assert_allclose(parts["composition"] + parts["structure"], parts["total"])
    correlations = gap.corr()
    change = 1 / np.sqrt(10) - 0.5
    errors = np.abs(correlations["estimate"] - [0, change, change, change])
    assert (errors < 3.5 * correlations["std_err"]).all()


def test_the_means_are_oaxaca_and_blinders(gap, data):
    base, other = (data[data["group"] == k] for k in (0, 1))
    fit = smf.ols("y ~ x", base).fit()
    apart = smf.ols("x ~ group", data).fit(cov_type="HC1")
    table = gap.mean(of="y").droplevel("outcome")
    composition = fit.params["x"] * apart.params["group"]
    error = np.hypot(fit.bse["x"] * apart.params["group"], fit.params["x"] * apart.bse["group"])
    assert table.loc["composition", "estimate"] == pytest.approx(composition, abs=error / 3)
    assert table.loc["composition", "std_err"] == pytest.approx(error, rel=0.1)
    assert table.loc["observed", "estimate"] == pytest.approx(other["y"].mean() - base["y"].mean())


def test_clusters_may_span_the_groups(data):
    """A town's shock cancels from the gap, which errors that ignored the pairing would miss."""
    data = data.assign(y=data["y"] + 3 * np.random.default_rng(1).normal(size=60)[data["town"]])
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "town"}}
    table = decompose("y ~ x", data, by="group", grid=8, **options).mean().droplevel("outcome")
    expected = smf.ols("y ~ group", data).fit(cov_type="cluster", cov_kwds={"groups": data["town"]})
    assert table.loc["observed", "std_err"] == pytest.approx(expected.bse["group"], rel=0.01)
    assert table.loc["total", "std_err"] == pytest.approx(expected.bse["group"], rel=0.15)


def test_union_wages_are_as_published():
    """From the vignette of R's Counterfactual, whose model is a distribution regression."""
    path = Path(__file__).parents[3] / "shared" / "data" / "nlsw88.csv"
    if not path.exists():
        pytest.skip("The survey is not at ../shared/data/nlsw88.csv")
    gap = decompose(
        "np.log(wage) ~ tenure + ttl_exp + grade", pd.read_csv(path), by="union", base=0
    )
    found = gap.quantile(np.arange(1, 10) / 10)["estimate"][["structure", "composition"]]
    published = [0.239, 0.208, 0.218, 0.19, 0.157, 0.15, 0.0714, 0.0173, -0.00794]
    published += [0.0606, 0.0545, 0.0691, 0.0821, 0.0982, 0.112, 0.115, 0.0975, 0.0613]
    errors = [0.0604, 0.052, 0.0435, 0.0398, 0.0395, 0.0399, 0.038, 0.0332, 0.0766]
    errors += [0.043, 0.035, 0.0356, 0.0414, 0.0402, 0.043, 0.0376, 0.0292, 0.0509]
    assert (np.abs(found - published) < 1.25 * np.array(errors)).all()


def test_the_groups_share_their_grid_scale_and_knots_and_either_may_be_the_base():
    data = two_groups(500).assign(sex=lambda d: np.where(d["group"], "f", "m"))

    def twice(x):
        return 2 * x

    formula = "y + z ~ bs(twice(x), df=4)"
    one = decompose(formula, data, "sex", "m", scale="std")
    other = decompose(formula, data, "sex", "f", scale="std")
    assert_allclose(one.std().loc["total", "estimate"], -other.std().loc["total", "estimate"])
    first, second = one._fits
    assert first.grid is second.grid and first.design is second.design
    assert_allclose(first.spec.scale, data[["y", "z"]].std(ddof=0), rtol=0.01)


@pytest.mark.slow
def test_a_summary_goes_to_text_latex_and_html(gap):
    summary = gap.summary(0.5)
    for text in (summary.as_text(), summary.as_latex(), gap._repr_html_()):
        assert "y: quantile 0.5" in text and "composition" in text
    assert "Weights" not in summary.as_text()
    assert "overlap" not in summary.as_text()


def test_a_note_on_one_groups_fit_names_the_group():
    data = two_groups(600)
    data.loc[data["group"].idxmax(), "y"] = 999
    gap = decompose("y ~ x", data, by="group", grid=4)
    notes = " ".join(gap.summary().extra_txt.split())
    assert "In the fit for group = 1: " in notes
    assert "In the fit for group = 0" not in notes


def test_groups_that_barely_overlap():
    with pytest.warns(VQRWarning, match="barely overlap"):
        gap = decompose("y ~ x", two_groups(400, apart=3), by="group", grid=4)
    assert "barely overlap" in gap.summary().extra_txt


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"by": "town"}, "exactly two groups, but 'town' has 60"),
        ("y ~ x", {"by": "one"}, "exactly two groups"),
        ("y ~ x", {"by": "groups"}, "Did you mean 'group'"),
        ("y ~ x", {"by": "group", "base": 2}, "base must be one of"),
        ("y ~ x + group", {"by": "group"}, "leave it out"),
        ("y ~ x + C(kind)", {"by": "group"}, "group = 0 cannot be fitted alone"),
        ("y ~ x", {"by": "group", "shift": "C(kind)"}, r"none has kind = 2, as 53 of"),
    ],
)
def test_bad_input(data, formula, options, message):
    data = data[:300].assign(one=1)
    data = data.assign(kind=lambda d: np.where(d["group"], d["town"] % 3, d["town"] % 2))
    with pytest.raises(InputError, match=message):
        decompose(formula, data, grid=4, **options)


@pytest.mark.parametrize("cov", [{}, {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}])
def test_a_level_may_have_one_row_in_a_group(cov):
    data = two_groups(600).assign(g=np.arange(600) // 15)
    data.loc[:1, ["g", "group"]] = [[99, 0], [99, 1]]
    errors = decompose("y ~ x", data, by="group", shift="C(g)", **cov).mean()["std_err"]
    assert errors.notna().all()
    assert errors["total"].item() == pytest.approx(errors["observed"].item(), rel=0.15)
