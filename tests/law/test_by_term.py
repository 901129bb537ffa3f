"""A decomposition's parts by term, against Oaxaca and Blinder's and against closed forms."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from benchmarks import instruments
from vqrmodels import InputError, decompose


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    rows = instruments.two_groups(rng, 700)
    level = (rng.random(700) + 0.2 * rows["g"]) // 0.4
    rows["a"] += level * (0.3 + 0.2 * rows["g"])
    return rows.assign(k=level.clip(0, 2).astype(int), s=rng.uniform(1, 3, 700))


@pytest.fixture(scope="module")
def gap(data):
    return decompose("a + b ~ x + w", data, by="g", grid=3)


@pytest.mark.parametrize(
    ("terms", "shift"), [("x + w + C(k)", None), ("x", "w + C(k)"), ("0 + C(k) + x + w", None)]
)
def test_a_means_parts_are_oaxaca_and_blinders(data, terms, shift):
    detail = decompose(f"a ~ {terms}", data, by="g", shift=shift, weights="s", grid=3).by_term()
    table = detail.mean().droplevel("outcome")
    groups = [rows for _, rows in data.groupby("g")]
    base, other = (
        smf.wls("a ~ x + w + C(k, Sum)", d, weights=d["s"]).fit(cov_type="HC1") for d in groups
    )
    means = [np.average(fit.model.exog, 0, fit.model.weights) for fit in (base, other)]
    names = ["Intercept", "C(k)", "C(k)", "x", "w"]
    parts = {
        "composition": ((means[1] - means[0]) * base.params).groupby(names).sum().drop("Intercept"),
        "structure": (means[1] * (other.params - base.params)).groupby(names).sum(),
    }
    for part, expected in parts.items():
        assert_allclose(table.loc[part].loc[expected.index, "estimate"], expected, atol=1e-9)
    error = means[1][3] * np.hypot(base.bse["x"], other.bse["x"])
    assert table.loc[("structure", "x"), "std_err"] == pytest.approx(error, rel=0.15)


def test_the_rows_of_each_part_sum_to_the_gaps(gap):
    detail = gap.by_term(groups={"both": ["x", "w"]})
    for ask in (lambda each: each.quantile([0.2, 0.8], given="b < 1"), lambda each: each.corr()):
        table = ask(detail)["estimate"]
        sums = table.groupby(level=[0, 2, 3], sort=False).sum()
        assert_allclose(sums, ask(gap)["estimate"].iloc[: len(sums)])
        assert list(table.index.unique("term")) == ["both", "remainder", "Intercept"]


def test_no_part_depends_on_a_base_level(data):
    first, second = (
        decompose(f"a ~ x * {category}", data, by="g", grid=3).by_term().quantile(0.75)
        for category in ("C(k)", "C(k, Treatment(2))")
    )
    is_term = first.index.get_level_values("term") != "remainder"
    assert_allclose(first[is_term], second[is_term], atol=1e-6)


@pytest.mark.slow
def test_the_parts_are_near_a_normal_models_own():
    estimates, errors, truth, _ = instruments.ByTerm("Normal").draw(np.random.default_rng(0))
    assert (np.abs(estimates - truth) < 3.5 * errors + 1e-9).all()
    assert np.abs(estimates[0] / errors[0])[:4].min() > 3


def test_groups_are_checked(gap):
    for groups, message in [
        ({"one": "x", "two": ["x", "w"]}, "two groups"),
        ({"one": "y"}, "Unknown term"),
        ({"w": "x"}, "Two rows"),
        (["x"], "must map"),
    ]:
        with pytest.raises(InputError, match=message):
            gap.by_term(groups)


def test_the_table_and_the_figure_show_the_frames_numbers(data):
    detail = decompose("a ~ x + w", data, by="g", grid=3).by_term({"x & $w": "x"})
    mean = detail.mean().iloc[0]
    summary = detail.summary(0.5)
    above, below = summary.tables[1].data[1:3]
    assert above[:2] == ["composition: x & $w", f"{mean['estimate']:.3f}*"]
    assert below[1] == f"({mean['std_err']:.3f})"
    assert r"x \& \$w" in summary.as_latex()
    pytest.importorskip("matplotlib")
    line = detail.plot(q=[0.25, 0.75]).axes[0].lines[0]
    assert_allclose(line.get_ydata(), detail.quantile([0.25, 0.75])["estimate"][:2])
