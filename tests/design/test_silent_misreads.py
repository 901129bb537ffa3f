"""Ordinary inputs that could give a plausible fit of something else."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from vqrmodels import VQR, InputError, VQRWarning, datasets, reference

pytestmark = pytest.mark.filterwarnings("error::vqrmodels.VQRWarning")


@pytest.mark.parametrize(
    "shift", ["C(state^year)", "state^year", "id + state^year", "C(state)^C(year)"]
)
@pytest.mark.parametrize("kind", [int, float, "category"])
def test_fixests_interaction_is_refused(build, states, shift, kind):
    with pytest.raises(InputError, match=r"C\(state\):C\(year\)"):
        build("y ~ x", states.astype({"state": kind}), shift=shift)


def test_an_exclusive_or_that_is_meant_is_kept(build, states):
    states = states.assign(a=states.x > 0, b=states.year > 2005)
    assert_array_equal(build("y ~ a ^ b", states)[1].exog[:, 1], states.a != states.b)
    assert_array_equal(build("y ~ I(id ^ year)", states)[1].exog[:, 1], states.id ^ states.year)


@pytest.mark.parametrize("operator", "*&|")
def test_arithmetic_that_merges_groups_warns(build, states, operator):
    with pytest.warns(VQRWarning, match=r"120 combinations.*C\(state\):C\(year\)"):
        build("y ~ x", states, shift=f"C(state {operator} year)")
    build("y ~ x", states, shift="C(state * 10000 + year)")


@pytest.mark.parametrize(
    "term", ["I(year >= g)", "C(g <= year)", "np.where(year >= g, 1, 0)", "x:I(year - g >= 0)"]
)
@pytest.mark.parametrize("kind", [float, "Int64"])
def test_dropping_the_never_treated_warns(build, states, term, kind):
    states["g"] = (2003 + states.state).where(states.state < 5).astype(kind)
    with pytest.warns(VQRWarning, match=r"225 rows are dropped because 'g'.*g\.fillna"):
        build(f"y ~ {term}", states)


def test_rows_that_must_go_or_are_filled_do_not_warn(build, states):
    states["g"] = (2003 + states.state).where(states.state < 5)
    assert len(build("y ~ I(year >= g) + g", states)[1].index) == 375
    assert len(build("y ~ np.log(id + g) + bs(g)", states)[1].index) == 375
    exog = build("y ~ I(year >= g.fillna(np.inf))", states)[1].exog
    assert_array_equal(exog[:, 1], states.year >= states.g)


@pytest.mark.parametrize(
    "term",
    [
        'x.fillna(x.groupby(id).transform("mean"))',
        "x.ffill()",
        "x.bfill()",
        "x.interpolate()",
        "x.groupby(id).ffill()",
        "np.exp(x.ffill())",
        "x.fillna(x.shift())",
        "x.ffill().fillna(0)",
        "x.fillna(x.rolling(3, min_periods=1).mean())",
        "C(label.ffill())",
    ],
)
def test_filling_from_other_rows_is_refused(build, states, term):
    states["label"] = np.where(states.x > 0, "up", "down")
    states.loc[[17, 200, 333], ["x", "label"]] = np.nan
    with pytest.raises(InputError, match="depends on the other rows"):
        build(f"y ~ {term}", states)


def test_a_fill_is_judged_even_if_only_new_rows_would_need_it(build, states):
    with pytest.raises(InputError, match="depends on the other rows"):
        build('y ~ x.fillna(x.groupby(id).transform("median"))', states)
    design, _ = build("y ~ x.fillna(id.map(x.groupby(id).mean()))", states)
    assert design.exog({"x": [np.nan], "id": [3]}).exog[0, 1] == pytest.approx(
        states.x[states.id == 3].mean()
    )


@pytest.mark.parametrize("kind", [object, "string"])
def test_identifiers_as_digits_warn(build, states, kind):
    states["fips"] = (states.id + 1001).astype(str).astype(kind)
    with pytest.warns(VQRWarning, match=r"C\(fips\)"):
        build("y ~ x", states, shift="fips")
    assert build("y ~ x", states, shift="C(fips)")[0].n_groups == {"C(fips)": 40}


@pytest.mark.parametrize("categories", [np.arange(20.0, 60), [*range(20, 60), "Refused"]])
def test_a_category_of_measurements_warns(build, states, categories):
    states["age"] = pd.Categorical.from_codes(states.id, categories)
    with pytest.warns(VQRWarning, match="a dummy for each of its 40 values"):
        build("y ~ age", states)
    build("y ~ C(age)", states)
    build("y ~ x", states.astype({"id": "category"}), shift="id")


@pytest.mark.parametrize("form", ["frame", "records", "rows", "polars"])
def test_large_identifiers_stay_apart_beside_floats(states, form):
    groups = pd.DataFrame({"firm": 10**17 + states.id // 2, "year": states.year * 1.0})
    if form == "polars":
        groups = pytest.importorskip("polars").DataFrame(groups.to_dict("list"))
    elif form != "frame":
        records = groups.to_records(index=False)
        groups = records if form == "records" else records.tolist()
    model = VQR.from_formula("y ~ x", states, grid=3)
    res = model.fit(cov_type="cluster", cov_kwds={"groups": groups})
    assert res._fitted.covariance.dependence.clusters == (20, 15)


DAYS = pd.date_range("2020-01-01", periods=60)


@pytest.mark.slow
@pytest.mark.parametrize(
    "index",
    [
        DAYS,
        DAYS.to_period("D"),
        DAYS.strftime("%Y-%m-%d"),
        DAYS.strftime("%d/%m/%Y"),
        pd.Index(DAYS.date),
        pd.Index(range(1950, 2010), name="year"),
        pd.MultiIndex.from_product([["a", "b"], DAYS[:30]]),
    ],
)
def test_time_out_of_order_warns(states, index):
    series = states.iloc[:60].set_axis(index)
    for ordered in (series, series[::-1]):
        VQR.from_formula("y ~ x", ordered, grid=3).fit(cov_type="HAC")
    model = VQR.from_formula("y ~ x", series.sort_values("x"), grid=3)
    with pytest.warns(VQRWarning, match="HAC.*out of order"):
        model.fit(cov_type="HAC")


def test_blocks_need_time_order_and_row_numbers_say_nothing(states):
    series = states.iloc[:60]
    VQR.from_formula("y ~ x", series.sort_values("x"), grid=3).fit(cov_type="HAC")
    res = VQR.from_formula("y ~ x", series.set_axis(DAYS).sort_values("x"), grid=3).fit()
    with pytest.warns(VQRWarning, match="blocks.*out of order"):
        res.bootstrap(2, block=4, seed=0)


def test_whole_floats_give_what_integers_give():
    def run(whole):
        data = datasets.simulate_location_scale(
            whole(80), whole(2), whole(1), clusters=whole(8), seed=whole(1)
        ).data
        formula = "y1 + y2 ~ z1"
        options = {"degree": whole(1), "dither": 0.01, "seed": whole(3), "eval_env": whole(0)}
        model = VQR.from_formula(formula, data, grid=[whole(3), whole(4)], **options)
        res = model.fit(cov_type="HAC", cov_kwds={"maxlags": whole(5)})
        draws = res.bootstrap(whole(3), seed=whole(2), n_jobs=whole(1), block=whole(4))
        points = reference.Sobol(whole(8), seed=whole(1))
        return [
            res.bse,
            draws.bse,
            res.at([0.5, 0.5], outcome=whole(1)).params,
            res.sample(whole(3), seed=whole(4)),
            VQR.from_formula(formula, data, reference=points).fit().params,
            VQR.from_formula("y1 ~ z1", data, grid=whole(4)).fit().params,
        ]

    for found, expected in zip(run(np.float64), run(int), strict=True):
        assert_array_equal(found, expected)


@pytest.mark.parametrize("maxlags", [5.4, np.inf, np.nan, True])
def test_other_floats_are_still_refused(states, maxlags):
    with pytest.raises(InputError, match="maxlags must be a whole number"):
        VQR.from_formula("y ~ x", states).fit(cov_type="HAC", cov_kwds={"maxlags": maxlags})


@pytest.mark.parametrize(
    ("names", "ours"),
    [
        (["HC0", "HC1", "hc2", "HC3", "hetero", "nonrobust", "iid", "unadjusted"], '"robust"'),
        (["CRV1", "CRV3", "CR2", "clustered", {"CRV1": "id"}, "hac-panel"], '"cluster"'),
        (["NW", "newey-west", "kernel"], '"HAC"'),
        (["bootstrap"], r"bootstrap\(\)"),
    ],
)
def test_other_packages_covariances_point_to_ours(states, names, ours):
    model = VQR.from_formula("y ~ x", states)
    for name in names:
        with pytest.raises(InputError, match=ours):
            model.fit(cov_type=name)


def test_a_splines_size_may_be_a_whole_float(build, states):
    formula = 'y ~ cr(x, df={0}, constraints="center") + bs(year, df={0})'
    assert_array_equal(*(build(formula.format(df), states)[1].exog for df in (4.0, 4)))
