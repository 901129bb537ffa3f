"""The results at one rank, used as any statsmodels result is."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

from vqrmodels import VQR, InputError

U = [0.3, 0.6]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(1, 9, 300), rng.normal(size=(300, 2))
    return pd.DataFrame(
        {
            "y1": x + noise[:, 0],
            "y2": np.sqrt(x) + noise[:, 1],
            "x": x,
            "z": rng.normal(size=300),
            "g": rng.choice(["a", "b, c = 1"], 300),
            "village": rng.integers(0, 12, 300),
        }
    )


@pytest.fixture(scope="module")
def model(data):
    return VQR.from_formula("y1 + y2 ~ x + z", data, grid=4)


@pytest.fixture(scope="module")
def res(model):
    return model.fit()


def test_members(res):
    at = res.at(U)
    names = [f"{y}:{term}" for y in ("y1", "y2") for term in ("Intercept", "x", "z")]
    for member in (at.params, at.bse, at.tvalues, at.pvalues, at.conf_int(), at.cov_params()):
        assert list(member.index) == names
    row = pd.DataFrame({"x": [2.0], "z": [-1.0]})
    np.testing.assert_allclose(
        at.params.to_numpy().reshape(2, 3) @ [1, 2, -1], at.predict(row).T[0]
    )
    np.testing.assert_allclose(at.bse**2, np.diag(at.cov_params()))
    np.testing.assert_allclose(at.conf_int(0.1).T, stats.norm.interval(0.9, at.params, at.bse))
    np.testing.assert_allclose(at.pvalues, 2 * stats.norm.sf(abs(at.tvalues)))
    np.testing.assert_allclose(at.cov_params(np.eye(6)[:2]), at.cov_params().iloc[:2, :2])
    np.testing.assert_allclose(at.cov_params(column=[1, 4]), at.cov_params().iloc[1::3, 1::3])
    assert at.cov_params(column="y2:x") == at.cov_params().loc["y2:x", "y2:x"]
    pd.testing.assert_series_equal(res.params, res.at([0.5, 0.5]).params)
    assert str(at.summary()) == str(res.summary(U))


@pytest.mark.parametrize(
    "given",
    [
        "y1:x - 2 * y2:x = 1e-1, y2:z",
        ["y1:x=2*y2:x+.1", "y2:z = 0"],
        ([[0, 1, 0, 0, -2, 0], [0, 0, 0, 0, 0, 1]], [0.1, 0]),
    ],
)
def test_constraints_against_the_formulas(res, given):
    at, rows = res.at(U), np.array([[0, 1, 0, 0, -2, 0], [0, 0, 0, 0, 0, 1]])
    gap, cov = rows @ at.params - [0.1, 0], rows @ at.cov_params().to_numpy() @ rows.T
    wald = gap @ np.linalg.solve(cov, gap)
    np.testing.assert_allclose(at.t_test(given).tvalue, gap / np.sqrt(np.diag(cov)))
    assert at.wald_test(given).statistic == pytest.approx(wald)
    assert at.wald_test(given).pvalue == pytest.approx(stats.chi2.sf(wald, 2))
    assert at.f_test(given).fvalue == pytest.approx(wald / 2)
    assert "Test for Constraints" in str(at.t_test(given).summary())


@pytest.mark.slow
@pytest.mark.parametrize("outcome", ["heating/lightening", "(net) food", "-a", "食費", "2020"])
def test_constraints_with_awkward_names(data, outcome):
    formula = f"Q({outcome!r}) + np.log(y2 + 9) ~ bs(x, df=4) + C(g) + z + z:x"
    at = VQR.from_formula(formula, data.assign(**{outcome: data["y1"]}), grid=4).fit().at(U)
    tested = at.t_test(", ".join(f"{name} = 0" for name in at.params.index))
    np.testing.assert_allclose(tested.tvalue, at.tvalues)
    assert at.f_test(at.params.index[1]).fvalue == pytest.approx(at.tvalues.iloc[1] ** 2)


def test_joint_tests_ignore_units(res, data):
    scaled = VQR.from_formula("y1 + y2 ~ x + z", data.assign(x=data["x"] * 1e9), grid=4).fit()
    first, second = (each.wald_test("y1:x = 0, y1:z = 0") for each in (res, scaled))
    assert second.statistic == pytest.approx(first.statistic) and second.df_denom == 2


@pytest.mark.parametrize("given", ["x = 0", "y1:xx", "y1:x * y2:x", "", [1, 0], [], None])
def test_unreadable_constraints(res, given):
    with pytest.raises(InputError, match="y1:Intercept"):
        res.t_test(given)


def test_clusters_give_t_and_f(model):
    at = model.fit(cov_type="cluster", cov_kwds={"groups": "village"}).at(U)
    dofs = at.t_test(np.eye(6)).df_denom
    assert (dofs <= 11).all()
    np.testing.assert_allclose(at.pvalues, 2 * stats.t.sf(abs(at.tvalues), dofs))
    np.testing.assert_allclose(at.conf_int().T, stats.t.interval(0.95, dofs, at.params, at.bse))
    np.testing.assert_allclose(at.t_test(np.eye(6)).conf_int(), at.conf_int())
    joint = at.wald_test("y1:z, y2:z")
    assert joint.pvalue == pytest.approx(stats.f.sf(joint.statistic, 2, dofs[2] - 1))


def test_no_covariance(model, res):
    at = model.fit(cov_type="none").at(U)
    pd.testing.assert_series_equal(at.params, res.at(U).params)
    for use in (lambda: at.bse, at.conf_int, at.cov_params, lambda: at.wald_test("y1:x")):
        with pytest.raises(InputError, match="cov_type='none'"):
            use()


def test_summary_col(res):
    columns = [res.at(U), res.at()]
    table = summary_col(columns, stars=True, info_dict={"N": lambda at: f"{at.nobs}"})
    frame = table.tables[0]
    assert list(frame.columns) == ["u = (0.3, 0.6)", "u = (0.5, 0.5)"]
    assert frame.loc["y1:x"].tolist() == [f"{at.params['y1:x']:.4f}***" for at in columns]
    assert frame.loc["N"].tolist() == ["300", "300"]
    assert f"({columns[0].bse['y2:z']:.4f})" in table.as_latex()


@pytest.mark.slow
def test_with_formulaic_as_statsmodels_engine(data, res, tmp_path):
    pytest.importorskip("formulaic")
    data.to_pickle(tmp_path / "data.pkl")
    script = (
        "import sys, pandas, vqrmodels\n"
        "from statsmodels.iolib.summary2 import summary_col\n"
        "data = pandas.read_pickle(sys.argv[1])\n"
        "at = vqrmodels.VQR.from_formula('y1 + y2 ~ x + z', data, grid=4).fit().at()\n"
        "summary_col([at, at], stars=True).as_latex()\n"
        "print(at.f_test('y1:x = y2:x').fvalue, at.t_test('y1:x = y2:x').tvalue.item() ** 2)"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", script, tmp_path / "data.pkl"],
        env=os.environ | {"SM_FORMULA_ENGINE": "formulaic"},
    )
    np.testing.assert_allclose(list(map(float, printed.split())), res.f_test("y1:x = y2:x").fvalue)


@pytest.mark.parametrize("at", [{"x": 3.0, "z": 0.5, "g": "a"}, "overall"])
def test_marginal_effects_are_differences_of_predictions(data, at):
    formula = "y1 + y2 ~ bs(x, df=4, lower_bound=0, upper_bound=10) + z * g + I(z**2)"
    weights = data["village"] + 1
    res = VQR.from_formula(formula, data, grid=4, weights=weights, scale=[1, 2]).fit().at(U)
    rows, weights = (data, weights) if at == "overall" else (pd.DataFrame([at]), None)

    def change(name, low, high):
        difference = res.predict(rows.assign(**{name: high})) - res.predict(
            rows.assign(**{name: low})
        )
        return np.average(difference, axis=0, weights=weights)

    effects = res.get_margeff(at).margeff
    for name in ("x", "z"):
        slope = change(name, rows[name] - 1e-4, rows[name] + 1e-4) / 2e-4
        np.testing.assert_allclose(effects.loc[name], slope, atol=1e-6)
    np.testing.assert_allclose(effects.loc["g[T.b, c = 1]"], change("g", "a", "b, c = 1"))
