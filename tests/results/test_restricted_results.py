"""The results of fits with shifts, fixed effects, a degree, many outcomes, or a far outlier."""

import numpy as np
import pandas as pd
import pytest

from vqrmodels import VQR
from vqrmodels._numerics import chunks
from vqrmodels._results.effects import coefficients

U = [0.3, 0.6]

pytestmark = pytest.mark.filterwarnings("ignore::vqrmodels.VQRWarning")


@pytest.fixture(scope="module")
def data():
    rng, group = np.random.default_rng(0), np.arange(330) % 22
    x, z, noise = rng.uniform(1, 9, 330), rng.normal(size=330), rng.normal(size=(330, 2))
    y1, y2 = 20 + x + z + group / 5 + noise[:, 0], 20 - z + noise.sum(axis=1)
    return pd.DataFrame(
        {"y1": y1, "y2": y2, "x": x, "z": z, "group": group, "t": np.arange(330) // 22}
    )


@pytest.fixture(scope="module")
def res(data):
    return VQR.from_formula("y1 + y2 ~ x", data, shift="z + C(group)", degree=1, grid=4).fit()


def test_the_summary_counts_fixed_effects_and_marks_shifts(res, monkeypatch):
    covariance, asked = res._fitted.covariance, []
    errors = covariance.std_errors
    monkeypatch.setattr(covariance, "std_errors", lambda q: asked.append(len(q)) or errors(q))
    header, *blocks, cross = res.summary([U, [0.5, 0.5]]).tables
    assert sum(asked) == 2 * 2 * 2 + 2 + 1
    lines = dict(header.data)
    assert (lines["Shifts"], lines["Fixed effects"]) == ("z", "C(group) (22 groups)")
    assert lines["Degree"].startswith("1 ")
    assert [[row[0] for row in block.data[1:]] for block in blocks] == [["Intercept", "x"]] * 4 + [
        ["z"]
    ] * 2
    assert blocks[-1].title == "y2: shifts, the same at every rank"
    assert blocks[-1].data[1][1].value == pytest.approx(res.beta(U).loc["z", "y2"])
    assert "group" not in cross.title
    assert len(res.summary(terms="group").tables[1].data) == 1 + 21


def test_blocks_of_columns_agree_with_the_whole_covariance(res, monkeypatch):
    whole = res.at(U)
    matrix, params = whole.cov_params(), whole.params
    monkeypatch.setattr(chunks, "MEMORY_BUDGET", 30)
    monkeypatch.setattr(coefficients, "_KEPT_WHOLE", 0)
    at, names = res.at(U), ["y2:C(group)[T.7]", "y1:x"]
    assert len(at.params) == 2 * 24
    np.testing.assert_allclose(at.params, params, atol=1e-10)
    np.testing.assert_allclose(at.bse**2, np.diag(matrix), rtol=1e-6)
    np.testing.assert_allclose(at.cov_params(column=names), matrix.loc[names, names], rtol=1e-6)
    contrast = np.array([1, -1])
    test = at.t_test(" = ".join(names))
    assert test.effect.item() == pytest.approx(contrast @ params[names])
    assert test.sd.item() ** 2 == pytest.approx(contrast @ matrix.loc[names, names] @ contrast)
    frame = res.summary_frame(U, terms=["Intercept", "x", "z", "group"])
    labels = frame["outcome"] + ":" + frame["term"]
    np.testing.assert_allclose(
        frame[["ci_lower", "ci_upper"]], at.conf_int().loc[labels], atol=1e-6
    )


def test_prediction_errors_with_fixed_effects(res, data, monkeypatch):
    monkeypatch.setattr(chunks, "MEMORY_BUDGET", 20_000)
    rows = data.assign(x=data["x"].mask(data.index == 5))
    one, x = res.at(U, outcome="y2"), res.model.exog.toarray()
    expected = np.sqrt(np.sum(x @ one.cov_params().to_numpy() * x, axis=1))
    expected[5] = np.nan
    np.testing.assert_allclose(res.get_prediction(rows, U).se["y2"], expected, rtol=1e-5)
    paired = res.get_prediction(rows[:8], [U] * 8).summary_frame()["y2"]
    np.testing.assert_allclose(paired["std_err"], expected[:8], rtol=1e-5)


def test_surfaces_and_effects_leave_fixed_effects_out(res, data):
    surface = res.beta_surface(bands=True)
    assert surface["term"].unique().tolist() == ["Intercept", "x", "z"]
    shift = surface.query("term == 'z' and outcome == 'y1'")
    np.testing.assert_allclose(shift["estimate"], res.beta(U).loc["z", "y1"])
    assert shift["band_upper"].equals(shift["ci_upper"].rename("band_upper"))
    ratios = res.beta(U).loc["x"].to_numpy() * data[["x"]].to_numpy() / res.predict(u=U)
    elasticities = res.get_margeff(U, "overall", "eyex").margeff
    assert sorted(elasticities.index) == ["x", "z"]
    np.testing.assert_allclose(elasticities.loc["x"], ratios.mean())
    average = res.treatment_effects("z", "overall", values=(0, 1)).average
    np.testing.assert_allclose(average["estimate"], res.beta().loc["z"])
    overall, at_mean = (
        res.cross_derivatives(at).average for at in ("overall", {"x": data["x"].mean()})
    )
    pd.testing.assert_frame_equal(overall, at_mean)


def test_other_packages_get_fixed_effects_as_a_line(res):
    table = pytest.importorskip("maketables").ETable(res).df.droplevel(0)
    assert table.loc["group"].tolist() == ["x", "x"] and len(table) < 10
    stargazer = pytest.importorskip("stargazer.stargazer").Stargazer(res.to_list())
    assert stargazer.cov_names == ["Intercept", "x", "z"]


@pytest.mark.parametrize(
    ("options", "label", "start"),
    [
        ({"cov_type": "HAC", "cov_kwds": {"maxlags": 3}}, "Lags", "3 "),
        ({"cov_type": "cluster", "cov_kwds": {"groups": ["group", "t"]}}, "Clusters", "22 and 15"),
    ],
)
def test_dependence_shows_in_the_header(data, options, label, start):
    header, block = VQR.from_formula("y1 ~ x", data, grid=4).fit(**options).summary().tables
    assert dict(header.data)[label].startswith(start) and "P>|t|" in block.data[0]


def test_local_cross_derivatives_do_not_depend_on_the_outcomes_order():
    root = np.eye(4) + 0.3 * np.eye(4, k=1)
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 4)) @ root, columns=list("abcd"))
    maps = []
    for order in ("abcd", "dbac"):
        local = VQR(y[list(order)], grid=4, pairwise=True).fit().cross_derivatives().local
        local["pair"] = (local["first"] + local["second"]).map(lambda both: "".join(sorted(both)))
        maps.append(local.set_index(["pair", "u_a", "u_b", "u_c", "u_d"]).sort_index())
    columns = ["estimate", "std_err", "pvalue"]
    np.testing.assert_allclose(maps[0][columns], maps[1][columns], atol=5e-4)


def test_a_far_outlier_moves_no_table(data):
    tables = []
    for value in (1e6, 1e14):
        rows = data.assign(y1=data["y1"].mask(data.index == 0, value))
        res = VQR.from_formula("y1 + y2 ~ x + z", rows, grid=4).fit()
        cross = res.cross_derivatives("overall", along="x")
        effects = res.get_margeff(U, "overall", "eyex").summary_frame()
        tables.append([cross.average, cross.local, effects, res.get_prediction(u=U).se])
        assert 0 <= res.prsquared < 0.01
    for near, far in zip(*tables, strict=True):
        pd.testing.assert_frame_equal(near, far, rtol=1e-5, atol=1e-7)
