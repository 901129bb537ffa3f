"""The summaries: what they say, and that users' names stay text in every format."""

import csv
import io
import pickle
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from vqrmodels import VQR, InputError, VQRWarning, reference
from vqrmodels._inference import bootstrap
from vqrmodels._results.effects.cross import CrossTables
from vqrmodels._tables import Number, Report, counts, facts
from vqrmodels._tables.text import width

LONG = "a_very_long_name_" * 7
LEVEL = "<script>&$a$ #{}^\\ ~|%\"é' -- `\n@x"
NAMES = ["=1+1", "+1", "-1", "@SUM(A1)", "\tx", "\rx", " =x", "[1]", "*x", 'a,"b"\nc', LEVEL, LONG]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(1, 9, 300), rng.normal(size=(300, 2))
    return pd.DataFrame(
        {
            "y1": x + noise[:, 0],
            "y2": x + noise[:, 1] - noise[:, 0],
            "x": x,
            "g": rng.choice(["a", "b"], 300),
            "village": rng.integers(0, 20, 300),
            "w": rng.integers(1, 4, 300),
        }
    )


@pytest.fixture(scope="module")
def model(data):
    holed = data.assign(x=data["x"].mask(data.index < 3))
    return VQR.from_formula("y1 + y2 ~ bs(x) + g", holed, grid=4)


@pytest.fixture(scope="module")
def res(model):
    return model.fit()


@pytest.fixture(scope="module")
def awkward(data):
    columns = {"[big] <b>": data["y1"] * 1e9, "-tiny_%": data["y2"] * 1e-6, LONG: data["x"]}
    frame = pd.DataFrame(columns).assign(g=data["g"].map({"a": "=cmd", "b": LEVEL}))
    formula = f'Q("[big] <b>") + Q("-tiny_%") ~ {LONG} + C(g, Treatment("=cmd"))'
    res = VQR.from_formula(formula, frame, grid=4, scale="std").fit()
    cross = res.cross_derivatives(along="g")
    return [res.summary(at={"g": LEVEL}), res.get_margeff().summary(), cross.summary()]


@pytest.fixture
def named():
    table = counts(LEVEL, pd.DataFrame({"=n": -np.arange(len(NAMES))}, index=NAMES))
    return Report([facts("=title", dict.fromkeys(["[a]", "*b"], LEVEL)), table], NAMES)


def header(summary):
    return dict(summary.tables[0].data)


def values(table):
    return np.array([[cell.value for cell in row[1:]] for row in table.data[1:]])


def test_header_and_notes(res):
    summary = res.summary()
    assert isinstance(summary, Summary)
    assert all(isinstance(table, SimpleTable) for table in summary.tables)
    lines = header(summary)
    assert lines.pop("Objective").value == res.objective
    assert lines.pop("Certified gap").startswith(f"{res.duality_gap:.2e}")
    assert lines == {
        "Formula": "y1 + y2 ~ bs(x) + g",
        "No. observations": "297",
        "Rows dropped": "3 (missing values)",
        "Reference": "uniform",
        "Grid": "4 x 4 (16 points)",
        "Scale": "none",
        "Method": "exact",
        "Solver": "highs",
        "Covariance type": "robust",
    }
    assert "get_margeff" in summary.extra_txt and "simulation" in summary.extra_txt
    assert not re.search(r"Date|Time|\d\d:\d\d", str(summary))
    assert str(pickle.loads(pickle.dumps(summary))) == str(summary) == repr(summary)


def test_a_block_for_each_rank_and_outcome(res):
    ranks = [[0.25, 0.5], [0.75, 0.5]]
    blocks = iter(res.summary(ranks, alpha=0.1).tables[1:])
    for u in ranks:
        at = res.at(u)
        expected = np.column_stack([at.params, at.bse, at.tvalues, at.pvalues, at.conf_int(0.1)])
        for name, rows in zip(["y1", "y2"], np.split(expected, 2), strict=True):
            block = next(blocks)
            assert block.title == f"{name} at u = ({u[0]}, {u[1]})"
            assert block.data[0] == ["", "coef", "std err", "z", "P>|z|", "[0.05", "0.95]"]
            assert [row[0] for row in block.data[1:]] == list(res.beta().index)
            np.testing.assert_allclose(values(block), rows, rtol=1e-8)
    pd.testing.assert_frame_equal(res.summary_frame(ranks), res.beta_surface(u=ranks))
    pd.testing.assert_frame_equal(res.summary_frame(), res.beta_surface(u=[0.5, 0.5]))


def test_verdicts_hold_at_the_stated_point_and_skip_the_local_map(res, monkeypatch):
    monkeypatch.delattr(CrossTables, "local")
    at = {"x": 4, "g": "b"}
    table, average = res.summary(at=at).tables[-1], res.cross_derivatives(at).average.iloc[0]
    assert "x = 4" in table.title and "g = b" in table.title
    label, estimate, *_, verdict = table.data[1]
    assert (label, estimate.value, verdict) == ("y1, y2", average["estimate"], "substitutes")


@pytest.mark.parametrize(
    "options", [{"at": {"z": 1}}, {"alpha": 5}, {"u": [2, 0]}, {"u": np.empty((0, 2))}]
)
def test_bad_options_are_errors_and_not_notes(res, options):
    with pytest.raises(InputError):
        res.summary(**options)


def test_weighted_clustered_entropic(data):
    model = VQR.from_formula("y1 + y2 ~ x", data, grid=4, weights="w", scale=[1, 2])
    res = model.fit(
        method="entropic", epsilon=0.05, cov_type="cluster", cov_kwds={"groups": "village"}
    )
    summary = res.summary()
    lines = header(summary)
    assert "sampling weights" in lines["Weights"] and lines["Scale"] == "y1 = 1, y2 = 2"
    assert (lines["Method"], lines["Epsilon"].value) == ("entropic", 0.05)
    assert "Solver" not in lines and "a bound on the distance" in lines["Certified gap"]
    assert lines["Clusters"].startswith("20 (t with 19")
    assert summary.tables[1].data[0][3:5] == ["t", "P>|t|"]
    assert "only 20 clusters" in summary.extra_txt and "get_margeff" not in summary.extra_txt


def test_failed_draws_are_counted(res, monkeypatch):
    draw, calls = bootstrap._draw, iter(range(5))
    monkeypatch.setattr(bootstrap, "_draw", lambda *args: draw(*args) if next(calls) else "crash")
    with pytest.warns(VQRWarning, match="1 of 5"):
        lines = header(res.bootstrap(5, seed=0).summary())
    assert lines["Bootstrap draws"].startswith("4 used, 1 failed")


def test_without_standard_errors(model):
    res = model.fit(cov_type="none")
    for summary in (res.summary(), res.get_margeff().summary(), res.cross_derivatives().summary()):
        assert {len(row) for table in summary.tables for row in table.data} == {2}
        assert not re.search("nan|inconclusive|simulation", summary.as_text())
        assert "No standard errors" in summary.extra_txt


def test_one_outcome_has_no_verdicts(data):
    summary = VQR(data["y1"], grid=4).fit().summary([0.25, 0.75])
    assert [table.title for table in summary.tables[1:]] == ["y1 at u = 0.25", "y1 at u = 0.75"]
    assert header(summary)["Outcomes"] == "y1" and "cross" not in summary.extra_txt


def test_a_grid_without_cross_derivatives_gives_a_note(data):
    points = reference.Points([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    summary = VQR(data[["y1", "y2"]], reference=points).fit().summary()
    assert len(summary.tables) == 3 and "cannot identify" in summary.extra_txt


@pytest.mark.parametrize(("at", "said"), [({"x": 4}, "x = 4"), ("overall", "averaged")])
def test_margins(res, at, said):
    effects = res.get_margeff([0.3, 0.6], at)
    summary = effects.summary()
    assert said in header(summary)["Covariates"]
    for name, table in zip(["y1", "y2"], summary.tables[1:], strict=True):
        assert table.title == f"{name} at u = (0.3, 0.6)"
        np.testing.assert_array_equal(values(table)[:, 0], effects.margeff[name])


@pytest.mark.parametrize("along", [None, {"x": [6, 3]}])
def test_cross(res, along):
    cross = res.cross_derivatives(along=along, correction="holm")
    _, average, local = cross.summary().tables
    assert [row[1].value for row in average.data[1:]] == cross.average["estimate"].tolist()
    assert "window 0.75" in local.title and "holm" in local.title
    maps = [cross.local] if along is None else [cross.local.query(f"x == {x}") for x in (6, 3)]
    expected = [[sum(each["verdict"] == name) for name in local.data[0][1:]] for each in maps]
    assert values(local).tolist() == expected


@pytest.mark.parametrize("unit", 10.0 ** np.arange(-12, 13))
def test_numbers_keep_three_digits_in_any_units(unit):
    for value in (-1.23456 * unit, 9.99999 * unit):
        shown = Number.measure(value, unit)
        assert float(shown) == pytest.approx(value, rel=5e-3, abs=0) and len(shown) <= 11


def test_an_offset_does_not_hide_the_interval():
    assert float(Number.measure(1e9 + 0.25, 0.1)) == 1e9 + 0.25


def test_text_is_80_wide_and_cuts_nothing(awkward):
    for summary in awkward:
        assert max(map(len, summary.as_text().splitlines())) == 80
        assert LONG in "".join(summary.as_text().split())


def test_wide_characters_line_up():
    frame = pd.DataFrame(1, index=["食費", "e\u0301", "abc"], columns=list("abcdef"))
    assert {width(line) for line in counts("", frame).as_text().splitlines()} == {80}


def test_html_holds_only_our_tags(awkward, named):
    for summary in [*awkward, named]:
        tags, texts, parser = set(), [], HTMLParser()
        parser.handle_starttag = lambda tag, _, tags=tags: tags.add(tag)
        parser.handle_data = texts.append
        parser.feed(summary._repr_html_() + "".join(t._repr_html_() for t in summary.tables))
        assert tags == {"table", "caption", "thead", "tr", "th", "td", "p", "br"}
        assert LEVEL.replace("\n", "\\n") in "".join(texts)


def test_csv_has_numbers_and_no_formulas(awkward, named):
    def read(source):
        stream = io.StringIO(source.as_csv(), newline="")
        return list(csv.reader(stream, quoting=csv.QUOTE_NONNUMERIC))

    for summary in [*awkward, named]:
        texts = [cell for row in read(summary) for cell in row if isinstance(cell, str)]
        assert not [text for text in texts if re.match(r"[\t\r]|\s*[=+@-]", text)]
    rows = [[label.removeprefix("'"), n] for label, n in read(named.tables[1])[2:]]
    assert rows == [[name, -n] for n, name in enumerate(NAMES)]
    block = awkward[0].tables[2]
    assert [row[1:] for row in read(block)[2:]] == values(block).tolist()


def test_latex_escapes(named):
    latex = named._repr_latex_()
    assert named.tables[1]._repr_latex_() in latex
    assert not re.search(r"[~<>|^`'\"]|--|(?<!\\)[#_]|(?<!\\)%.|^[\[*]", latex, re.M)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles_within_the_margins(res, awkward, named, tmp_path):
    parts = [summary.as_latex() for summary in [res.summary(), *awkward, named]]
    parts.append(named.tables[1].as_latex_tabular(center=False))
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text("\n\n".join([start, *parts, r"\end{document}"]), "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=60)
    assert done.returncode == 0 and b"Overfull" not in done.stdout, done.stdout


def test_edits_show(res):
    summary = res.summary()
    summary.tables[1].title = "Food"
    summary.tables[1][1][0].data = "Constant"
    summary.add_extra_txt(["Source: R&D"])
    assert all(text in summary.as_latex() for text in ("Food", "Constant", r"R\&D"))
