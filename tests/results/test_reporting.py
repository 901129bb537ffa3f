"""One equation, chosen terms, other packages' tables, and the formats."""

import csv
import io
import pickle
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

import vqrmodels
from vqrmodels import VQR, InputError
from vqrmodels._tables import Number, Table

U = [0.3, 0.6]
TERMS = ["Intercept", "g[T.<b>]", "x"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(1, 9, 240), rng.normal(size=(240, 2))
    columns = {"y1": x + noise[:, 0], "y2": noise.sum(axis=1) - x, "x": x}
    return pd.DataFrame(columns).assign(g=np.tile(["<a>", "<b>"], 120))


@pytest.fixture(scope="module")
def res(data):
    return VQR.from_formula("y1 + y2 ~ x + g", data, grid=4).fit()


def test_one_equation_is_a_part_of_the_whole(res, data):
    whole, one = res.at(U), res.at(U, outcome="y2")
    assert list(one.params.index) == TERMS and one.model.endog_names == "y2"
    for name in ("params", "bse", "pvalues"):
        np.testing.assert_allclose(getattr(one, name), getattr(whole, name)[3:], rtol=1e-10)
    np.testing.assert_allclose(one.cov_params(), whole.cov_params().iloc[3:, 3:], rtol=1e-9)
    np.testing.assert_allclose(one.conf_int(0.1), whole.conf_int(0.1)[3:])
    assert one.t_test("x = -1").pvalue == pytest.approx(whole.t_test("y2:x = -1").pvalue)
    pd.testing.assert_series_equal(one.resid + one.fittedvalues, data["y2"])
    pd.testing.assert_frame_equal(one.get_prediction().se, whole.get_prediction().se[["y2"]])
    pd.testing.assert_frame_equal(one.get_margeff().margeff, whole.get_margeff().margeff[["y2"]])
    assert [table.title for table in one.summary().tables[1:]] == ["y2 at u = (0.3, 0.6)"]
    assert pickle.loads(pickle.dumps(one)).bse.equals(one.bse)
    with pytest.raises(InputError, match="Did you mean 'y2'"):
        res.at(U, outcome="Y2")


def test_it_shares_rows_with_ols_and_quantreg(res, data):
    others = [smf.ols("y2 ~ x + g", data).fit(), smf.quantreg("y2 ~ x + g", data).fit()]
    table = summary_col([*others, res.at(U, outcome="y2")], model_names=list("abc")).tables[0]
    assert [name for name in table.index[:6] if name] == TERMS
    assert float(table.loc["x", "c"]) == round(res.beta(U).loc["x", "y2"], 4)


@pytest.mark.parametrize(("terms", "rows"), [("x", ["x"]), (["x", "g", "x"], ["x", "g[T.<b>]"])])
def test_chosen_terms(res, terms, rows):
    for table, name in zip(res.summary(U, terms=terms).tables[1:3], ["y1", "y2"], strict=True):
        assert [row[0] for row in table.data[1:]] == rows
        shown = [row[1].value for row in table.data[1:]]
        np.testing.assert_allclose(shown, res.beta(U).loc[rows, name])
    assert res.summary_frame(U, terms=terms)["term"].tolist() == rows * 2
    assert list(res.at(U, outcome=0, terms=terms).bse.index) == rows


@pytest.mark.parametrize("terms", [[], "z", ["x", 3]])
def test_unknown_terms_are_refused(res, terms):
    with pytest.raises(InputError):
        res.summary(terms=terms)


@pytest.mark.parametrize(
    ("u", "noted"), [([0.05, 0.5], True), ([0.5, 0.8], True), ([0.25, 0.75], False)]
)
def test_extrapolated_ranks_get_a_note(res, u, noted):
    shown = [res.summary([[0.5, 0.5], u]), res.get_margeff(u).summary(), res.get_margeff(u)]
    for each in [*shown, res.get_prediction(u=u), res.at(u)._repr_html_()]:
        assert ("Extrapolated" in str(each)) == noted


@pytest.mark.parametrize(
    ("reference", "inner", "outer"), [("normal", 0.67, 0.7), ("ball", 0.3, 0.7)]
)
def test_what_other_references_resolve(data, reference, inner, outer):
    res = VQR(data[["y1", "y2"]], reference=reference, grid=4).fit()
    assert "Extrapolated" not in res.summary([inner, -inner]).extra_txt
    assert "Extrapolated" in res.summary([outer, -outer]).extra_txt


def test_every_results_object_shows_escaped_html(res, data):
    for each in (
        res,
        res.at(U),
        res.get_prediction(),
        res.get_margeff(),
        res.cross_derivatives(),
        res.treatment_effects("g"),
    ):
        html = each._repr_html_()
        assert html.startswith("<table") and "<b>" not in html and len(html) < 30_000


def test_initialize(data):
    res, twin = (VQR.from_formula("y1 ~ x", data, grid=4).fit() for _ in range(2))
    res.initialize(twin.model, res.params.to_numpy(), label="twin")
    assert res.model is twin.model and res.label == "twin"
    with pytest.raises(InputError, match="own"):
        res.initialize(res.model, res.params + 1)
    with pytest.raises(InputError, match="fitted"):
        res.initialize(VQR.from_formula("y1 ~ x", data[::-1], grid=4), res.params)


def test_draws_give_the_bootstraps_errors_and_survive_saving(res):
    boot, file = res.bootstrap(4, seed=0, block=6), io.BytesIO()
    pd.testing.assert_series_equal(boot.draws(U).std(), boot.at(U).bse)
    assert dict(boot.summary().tables[0].data)["Block length"].startswith("6 ")
    boot.save(file, remove_data=True)
    pd.testing.assert_frame_equal(
        vqrmodels.load(io.BytesIO(file.getvalue())).draws(U), boot.draws(U)
    )


@pytest.mark.slow
def test_stargazer_may_be_imported_after_the_fit():
    pytest.importorskip("stargazer")
    code = """if True:
        import sys, vqrmodels._results.table_packages as tables
        assert "stargazer" not in sys.modules
        tables.register_with_stargazer()
        from stargazer.stargazer import RESULTS_CLASSES
        assert tables.TableMethods in RESULTS_CLASSES
    """
    subprocess.run([sys.executable, "-c", code], check=True)


def test_stargazer(res, data):
    stargazer = pytest.importorskip("stargazer.stargazer")
    one = res.at(U, outcome="y2")
    table = stargazer.Stargazer([smf.ols("y2 ~ x + g", data).fit(), one])
    assert table.dependent_variable == "y2" and table.cov_names == TERMS
    for text in (table.render_latex(), table.render_html()):
        for number in (one.params["x"], one.bse["x"], res.prsquared):
            assert f"{number:.3f}" in text
    assert "y1:x" in stargazer.Stargazer([res]).render_latex()


@pytest.mark.slow
def test_maketables_gives_each_outcome_a_column(res, data):
    maketables = pytest.importorskip("maketables")
    table = maketables.ETable([smf.ols("y2 ~ x + g", data).fit(), res.at(U)], coef_fmt="b:.3f").df
    assert [name for name, _ in table.columns] == ["y2", "y1", "y2"]
    assert not any("\N{MULTIPLICATION SIGN}" in name for _, name in table.index)
    shown = table.droplevel(0).loc["x"].iloc[1:].astype(float)
    np.testing.assert_allclose(shown, res.beta(U).loc["x"], atol=5e-4)
    assert table.droplevel(0).loc["Rank"].tolist() == ["-", "(0.3, 0.6)", "(0.3, 0.6)"]
    assert "extrapolated" in maketables.ETable(res.at([0.05, 0.5])).df.to_string()


@pytest.mark.parametrize("more", [{}, {"header_align": "l"}])
def test_csv_takes_a_separator(res, more):
    table = res.summary().tables[1]
    text = table.as_csv(colsep=";", **more)
    rows = list(csv.reader(io.StringIO(text), delimiter=";"))
    assert rows[0] == [table.title] and [row[0] for row in rows[2:]] == TERMS
    np.testing.assert_allclose([float(row[1]) for row in rows[2:]], res.beta()["y1"], rtol=1e-13)


@pytest.mark.parametrize("method", ["as_text", "as_csv", "as_html", "as_latex_tabular"])
def test_simple_table_keywords(res, method):
    header, block, *_, verdicts = res.summary().tables
    slope = res.beta().loc["x", "y1"]
    text = getattr(block, method)(data_fmts=["%.7f!"])
    assert f"{slope:.7f}!" in text
    assert ("<b>" in text) == (method in ("as_text", "as_csv"))
    assert "complements" in getattr(verdicts, method)(data_fmts=["%.1f"])
    assert "uniform" in getattr(header, method)(colsep="  ")
    with pytest.raises(TypeError, match="colsep"):
        getattr(block, method)(col_sep=";")


def test_latex_is_readable_and_aligned():
    label = "C(stark, Treatment('regular'))[T.regular+aide]:experience"
    rows = [[label, 1234.5678, 1.5e-9], ["x", -0.00123, 12.5], ["z", 0.5, 3e12]]
    cells = [[name, Number.measure(a * 1e-1), Number.measure(b)] for name, a, b in rows]
    latex = Table("A title", ["", "near", "far"], cells).as_latex_tabular()
    assert "hspace" not in latex and "[T.regular+aide]:experience" in latex
    body = [line for line in latex.splitlines() if " & " in line]
    assert len({line.index(" & ") for line in body}) == 1
    for line in body[1:]:  # one number is padded to the column's decimals, the other split
        assert re.search(r"& +\$-?\d+\.\d{6}\$ & +\$\d+\$&\$\.\d+", line)
