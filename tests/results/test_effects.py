"""Elasticities, averages over the rows, deciles, and the pseudo R-squared."""

import io

import numpy as np
import pandas as pd
import patsy
import pytest

import vqrmodels
from vqrmodels import VQR, InputError, VQRWarning, reference

U = [0.3, 0.6]
RIGHT = "x * g + I(x**2)"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(1, 9, 300), rng.normal(size=(300, 2))
    g = rng.choice(["a", "b"], 300)
    y1, y2 = 8 + x + 2 * (g == "b") + noise[:, 0], 12 + x**2 / 9 + noise[:, 1] + x * noise[:, 0] / 6
    frame = pd.DataFrame({"y1": y1, "y2": y2, "x": x, "g": g, "k": rng.integers(0, 4, 300)})
    return frame.assign(w=np.where(x > 6, 5, rng.integers(0, 3, 300)))


@pytest.fixture(scope="module")
def res(data):
    return VQR.from_formula(f"y1 + y2 ~ {RIGHT}", data, grid=4, weights="w", scale=[1, 2]).fit()


def by_hand(beta, rows, weights, method):
    """The effects of x and g, by differences of patsy's own design."""
    info = patsy.dmatrix(RIGHT, pd.DataFrame({"x": [1.0, 2.0], "g": ["a", "b"]})).design_info

    def quantile(**changes):
        values = np.asarray(patsy.dmatrix(info, rows.assign(**changes))) @ beta
        return np.log(values) if method.startswith("ey") else values

    slope = (quantile(x=rows["x"] + 1e-4) - quantile(x=rows["x"] - 1e-4)) / 2e-4
    slope *= rows["x"].to_numpy() if method.endswith("ex") else 1
    return np.average([slope, quantile(g="b") - quantile(g="a")], axis=1, weights=weights)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dydx", "eyex", "dyex", "eydx"])
@pytest.mark.parametrize("at", ["overall", {"x": 3.0, "g": "b"}])
def test_elasticities_and_their_errors(res, data, at, method):
    rows, weights = (data, data["w"]) if at == "overall" else (pd.DataFrame([at]), None)
    effects, one = res.get_margeff(U, at, method=method), res.at(U, outcome="y2")
    beta, names = one.params.to_numpy(), ["x", "g[T.b]"]
    value = by_hand(beta, rows, weights, method)
    steps = 1e-5 * np.eye(len(beta))
    slopes = np.array([by_hand(beta + s, rows, weights, method) - value for s in steps]) / 1e-5
    errors = np.sqrt(np.diag(slopes.T @ one.cov_params().to_numpy() @ slopes))
    table = effects.summary_frame().loc["y2"].loc[names]
    np.testing.assert_allclose(effects.margeff.loc[names, "y2"], value, rtol=1e-6)
    np.testing.assert_allclose(table["std_err"], errors, rtol=1e-3)
    np.testing.assert_allclose(table["ci_upper"], value + 1.959964 * errors, rtol=1e-3)


def test_no_elasticity_where_the_quantile_crosses_zero(data):
    res = VQR.from_formula("I(y1 - 14) + y2 ~ x", data, grid=4).fit()
    with pytest.warns(VQRWarning, match="crosses zero"):
        effects = res.get_margeff(at="overall", method="eyex")
    assert effects.summary_frame().isna().all(axis=1).tolist() == [True, False]
    with pytest.raises(InputError, match="eyex"):
        res.get_margeff(method="elasticity")


def test_kinks_and_steps_are_shown(data):
    res = VQR.from_formula("y1 ~ I(x > 5) + np.sqrt(k)", data, grid=4).fit()
    with pytest.warns(VQRWarning, match="derivative"):
        effects = res.get_margeff(at="overall")
    table = effects.summary_frame().loc["y1"]
    assert table.loc["k"].isna().all() and "not defined" in effects.summary().extra_txt
    assert table.drop("k")["estimate"].tolist() == pytest.approx([res.params["I(x > 5)[T.True]"]])


@pytest.mark.filterwarnings("ignore:The fit is not monotone")
def test_overall_cross_derivatives_average_the_rows(data):
    rows = data.assign(x=data["x"].round(-1) / 5 + data["k"] % 2)
    res = VQR.from_formula("y1 + y2 ~ x * g", rows, grid=4, weights="w").fit()
    cells = rows.groupby(["x", "g"])["w"].sum()

    def mean(**fixed):
        each = [res.cross_derivatives({"x": x, "g": g} | fixed).average for x, g in cells.index]
        return np.average([table["estimate"].item() for table in each], weights=cells)

    overall = res.cross_derivatives("overall")
    assert overall.average["estimate"].item() == pytest.approx(mean(), rel=1e-9)
    along = res.cross_derivatives("overall", along="g").average["estimate"]
    assert along.tolist() == pytest.approx([mean(g="a"), mean(g="b")], rel=1e-9)
    assert res.summary(at="overall").tables[-1].data[1][1].value == pytest.approx(mean())
    effect = res.treatment_effects("g", "overall", u=U).local["estimate"]
    np.testing.assert_allclose(effect, res.get_margeff(U, "overall").margeff.loc["g[T.b]"])


def test_along_takes_weighted_deciles(res, data):
    values = res.cross_derivatives(along="x").average.index.get_level_values("x")
    repeated = np.repeat(data["x"].to_numpy(), data["w"])
    deciles = np.quantile(repeated, np.arange(1, 10) / 10, method="averaged_inverted_cdf")
    np.testing.assert_allclose(values, deciles)
    assert values[4] == res.cross_derivatives().at["x"]


def test_a_rare_dummy_has_both_its_values(data):
    res = VQR.from_formula("y1 + y2 ~ t", data.assign(t=data.index % 15 // 14), grid=3).fit()
    assert res.cross_derivatives(along="t").average.index.get_level_values("t").tolist() == [0, 1]


def check_losses(y, weights, size):
    """The least sum of check losses at the boundaries between `size` cells."""
    gaps = y[:, None] - y
    levels = np.arange(1, size) / size
    return sum((weights @ np.maximum(q * gaps, (q - 1) * gaps)).min() for q in levels)


@pytest.mark.parametrize("offset", [0, 2.0**40])
def test_prsquared_is_koenker_and_machados(data, offset):
    rows = data.assign(y=(data["y1"] * 1024).round() / 1024)
    within = sum(
        check_losses(part["y"].to_numpy(), part["w"].to_numpy(), 5) for _, part in rows.groupby("g")
    )
    expected = 1 - within / check_losses(rows["y"].to_numpy(), rows["w"].to_numpy(), 5)
    res = VQR.from_formula("y ~ g", rows.assign(y=rows["y"] + offset), grid=5, weights="w").fit()
    assert res.prsquared == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("method", ["exact", "entropic"])
def test_prsquared_survives_without_rows(data, method):
    model, file = VQR.from_formula("y1 + y2 ~ x", data, grid=4), io.BytesIO()
    res, null = model.fit(method=method), VQR(data[["y1", "y2"]], grid=4).fit(method=method)
    centre = data[["y1", "y2"]].mean().sum() / 2
    res.save(file, remove_data=True)
    expected = 1 - (res.score() - centre) / (null.score() - centre)
    res.remove_data()
    assert res.prsquared == pytest.approx(expected, abs=1e-8 if method == "exact" else 5e-3)
    assert vqrmodels.load(io.BytesIO(file.getvalue())).prsquared == res.prsquared
    assert null.prsquared == pytest.approx(0, abs=1e-7)


def test_prediction_errors_keep_their_digits_with_an_offset(data):
    errors = [
        VQR.from_formula("y1 + y2 ~ x + g", data.assign(x=data["x"] + offset), grid=3)
        .fit()
        .get_prediction(u=U)
        .se
        for offset in (0, 1e7)
    ]
    np.testing.assert_allclose(*errors, rtol=1e-4)


def test_local_cross_derivatives_on_scattered_points_in_five_dimensions():
    """Normal outcomes on normal ranks: every cross-derivative is an entry of a matrix's root."""
    root = np.eye(5) + 0.3 * (np.eye(5, k=1) + np.eye(5, k=-1))
    y = np.random.default_rng(0).normal(size=(1200, 5)) @ root
    res = VQR(y, reference=reference.Sobol(128, "normal")).fit(method="entropic", cov_type="none")
    local = res.cross_derivatives(joint=True).local
    first, second = (local[name].map(res.grid.columns.get_loc) for name in ("first", "second"))
    assert np.abs(local["estimate"] - root[first, second]).max() < 0.3
