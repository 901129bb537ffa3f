"""The data that users bring, from the public constructors through to predictions."""

import io
import time
import warnings

import numpy as np
import pandas as pd
import pytest

from vqrmodels import VQR, InputError, SolverError, VQRWarning, load

FORMULA = "y1 + y2 ~ bs(x) + C(g) + kids + urban"
U = [0.3, 0.6]
pytestmark = pytest.mark.filterwarnings("ignore:Each of the .* terms has its own coefficient")


def fit(formula, data, groups=None, **options):
    inference = {} if groups is None else {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    return VQR.from_formula(formula, data, **{"grid": 4} | options).fit(**inference)


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)


def assert_same(res, clean):
    close(res.predict(u=U), clean.predict(u=U))
    close(res.ranks(), clean.ranks())
    close(res.bse, clean.bse)


def simulate(n=161):
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 9, n)
    return pd.DataFrame(
        {
            "y1": 9 + x + rng.normal(size=n),
            "y2": 9 + np.sqrt(x) + rng.normal(size=n),
            "x": x,
            "g": rng.choice(["a", "b", "c"], n).astype(object),
            "kids": rng.integers(0, 4, n),
            "urban": rng.random(n) < 0.5,
            "w": rng.integers(1, 4, n),
            "village": rng.choice([f"v{i}" for i in range(40)], n).astype(object),
        }
    )


@pytest.fixture
def data():
    return simulate()


@pytest.fixture(scope="module")
def clean():
    return fit(FORMULA, simulate(), "village", weights="w")


def polars(data):
    return pytest.importorskip("polars").DataFrame(data.to_dict("list"))


def arrow(data):
    pytest.importorskip("pyarrow")
    return data.convert_dtypes(dtype_backend="pyarrow")


FORMS = {
    "nullable": lambda data: data.convert_dtypes(),
    "arrow": arrow,
    "polars": polars,
    "dict": lambda data: data.to_dict("list"),
    "records": lambda data: data.to_records(index=False),
    "objects": lambda data: data.astype(object),
    "numeric text": lambda data: data.astype({"x": str, "y1": str, "w": str}),
    "unused level": lambda data: data.astype({"g": pd.CategoricalDtype(list("0abc"))}),
    "unused gaps": lambda data: data.assign(other=np.nan),
    "duplicated index": lambda data: data.set_axis(np.arange(len(data)) % 7),
    "unsorted index": lambda data: data.set_axis(data.index[::-1]),
    "multi-level index": lambda data: data.set_index(["village", "g"], drop=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_answer(data, clean, form):
    given, new, row = (FORMS[form](rows) for rows in (data, data.iloc[5:9], data.iloc[[1]]))
    res = fit(FORMULA, given, "village", weights="w")
    assert_same(res, clean)
    close(res.predict(new), clean.predict().iloc[5:9])
    close(res.ranks(new), clean.ranks().iloc[5:9])
    close(res.get_margeff(at=row).margeff, clean.get_margeff(at=data.iloc[[1]]).margeff)
    close(fit(FORMULA, given, given["village"], weights=given["w"]).bse, clean.bse)
    if isinstance(given, pd.DataFrame):
        for output in (res.predict(), res.ranks(), res.psi, res.predict(given), res.ranks(given)):
            assert output.index.equals(given.index)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["nullable", "arrow", "polars", "dict", "objects", "numpy"])
def test_arrays_match_the_formula(data, form):
    convert = FORMS.get(form, pd.DataFrame.to_numpy)
    data = data.assign(const=1.0)
    endog, exog = convert(data[["y1", "y2"]]), convert(data[["const", "x"]])
    model = VQR(endog, exog, weights=list(data["w"]), grid=4)
    res = model.fit(cov_type="cluster", cov_kwds={"groups": data["village"].to_numpy()})
    assert_same(res, fit("y1 + y2 ~ x", data, "village", weights="w"))
    close(res.predict(exog), res.predict())
    close(res.ranks((endog, exog)), res.ranks())


def test_held_out_rows_may_lie_beyond_a_spline(data):
    res = fit("y1 + y2 ~ bs(x)", data[data["x"].between(2, 8)])
    for route in (res.predict, res.ranks, res.score):
        with pytest.warns(VQRWarning, match="straight line"):
            assert np.isfinite(np.asarray(route(data))).all()


def test_a_bare_spline_is_cubic(data):
    assert_same(fit("y1 + y2 ~ bs(x)", data), fit("y1 + y2 ~ bs(x, df=3)", data))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "form"),
    [
        ("bs(x, df=4)", "nullable"),
        ("cr(x, df=3, constraints='center')", "duplicated index"),
        ("center(x)", "dict"),
    ],
)
def test_rows_are_dropped_first_and_weights_and_clusters_follow(data, term, form):
    holed, formula = data.copy(), f"y1 + y2 ~ {term} + g"
    for row, name in enumerate(["x", "y2", "g", "w"]):
        holed[name] = holed[name].mask(holed.index == row)
    holed.loc[0, "village"] = None
    holed = FORMS[form](holed)
    expected = fit(formula, data.iloc[4:], "village", weights="w")
    for groups in ("village", holed["village"], data["village"].to_numpy()[4:]):
        assert_same(fit(formula, holed, groups, weights="w"), expected)
    with pytest.raises(InputError, match=r"missing values in .*x \(1\)"):
        fit(formula, holed, missing="raise")


def test_shuffled_series_are_matched_by_label(data, clean):
    shuffled = data.sample(frac=1, random_state=0)
    assert_same(fit(FORMULA, data, shuffled["village"], weights=shuffled["w"]), clean)


def test_an_index_of_several_levels_serves_as_clusters(data):
    groups = pd.MultiIndex.from_frame(data[["g", "kids"]])
    joined = data["g"] + data["kids"].astype(str)
    assert_same(fit("y1 + y2 ~ x", data, groups), fit("y1 + y2 ~ x", data, joined))


@pytest.mark.parametrize(
    ("at", "message"), [("mean", "'overall', 'median'"), ({"kid": 1}, "Did you mean 'kids'")]
)
def test_faulty_at(clean, at, message):
    with pytest.raises(InputError, match=message):
        clean.summary(at=at)


def test_names_and_computed_outcomes(data):
    named = data.rename(columns={"y1": "heating/lightening", "x": "収入", "kids": "bébés"})
    res = fit('np.log(Q("heating/lightening")) + I(y2 + w) ~ 収入 + bébés', named)
    plain = data.assign(y1=np.log(data["y1"]), y2=data["y2"] + data["w"])
    assert_same(res, fit("y1 + y2 ~ x + kids", plain))
    close(res.ranks(named), res.ranks())
    assert res.cross_derivatives({"収入": 4}).at["収入"] == 4


def test_the_callers_functions_and_variables(data):
    def deflate(x, rate):
        return x / rate

    rate = 2.0
    res = VQR.from_formula("y1 + y2 ~ deflate(x, rate)", data, grid=4).fit()
    expected = fit("y1 + y2 ~ x", data.assign(x=deflate(data["x"], rate)))
    rate = 5.0
    close(res.predict({"x": [4.0]}), expected.predict({"x": [2.0]}))


def test_a_level_lost_to_subset_has_no_column(data):
    data = data.astype({"g": "category"})
    kept = data["g"] != "a"
    res = fit("y1 + y2 ~ g", data, "village", subset=kept)
    assert list(res.beta().index) == ["Intercept", "g[T.c]"]
    assert_same(res, fit("y1 + y2 ~ g", data[kept].astype({"g": object}), "village"))


def test_dummies_may_stand_in_for_the_constant(data):
    res, expected = fit("y1 + y2 ~ 0 + C(g) + x", data), fit("y1 + y2 ~ C(g) + x", data)
    close(res.predict(u=U), expected.predict(u=U))
    close(res.get_margeff().margeff_se, expected.get_margeff().margeff_se)


@pytest.mark.parametrize(("unit", "offset"), [(1e-6, 0), (1e9, 0), (1, 1e7)])
def test_units_and_offsets(data, unit, offset):
    formula = "y1 + y2 ~ x + I(x**3)"
    moved = data.assign(x=data["x"] * 1e4, **{y: data[y] * unit + offset for y in ("y1", "y2")})
    res, expected = fit(formula, moved), fit(formula, data)
    close((res.predict(u=U) - offset) / unit, expected.predict(u=U))
    close(res.tvalues.filter(like="x"), expected.tvalues.filter(like="x"))


def test_integer_and_zero_weights(data):
    res = fit("y1 + y2 ~ x + g", data, weights=data["w"] - 1)
    repeated = fit("y1 + y2 ~ x + g", data.loc[data.index.repeat(data["w"] - 1)])
    close(res.beta(U), repeated.beta(U))
    assert res.nobs == sum(data["w"] > 1) and len(res.ranks()) == len(data)


@pytest.mark.parametrize(
    "change", [lambda d: d.round(), lambda d: d.assign(y1=(d["y1"] - 13).clip(lower=0))]
)
def test_point_masses_are_certified_with_a_warning(data, change):
    with pytest.warns(VQRWarning, match="point mass"):
        res = fit("y1 + y2 ~ x", change(data))
    assert res.duality_gap < 1e-7 and "point mass" in res.summary().extra_txt


def test_a_category_of_three_rows(data):
    data.loc[:2, "g"] = "rare"
    res = fit("y1 + y2 ~ g", data)
    assert res.duality_gap < 1e-7 and "small category" in res.summary().extra_txt


@pytest.mark.slow
@pytest.mark.parametrize("gap", [np.nan, None, pd.NA])
@pytest.mark.parametrize("name", ["x", "g", "kids", "urban"])
def test_a_gap_in_new_data_gives_a_row_of_nan(data, clean, name, gap):
    new = data.iloc[:3].astype({name: object})
    new.loc[1, name] = gap
    for method in (clean.predict, clean.ranks):
        assert method(new).loc[1].isna().all() and method(new.loc[[1]]).isna().all(axis=None)
        close(method(new).loc[[0, 2]], method().loc[[0, 2]])


def test_no_new_rows_give_an_empty_frame(data, clean):
    assert clean.predict(data.iloc[:0]).shape == clean.ranks(data.iloc[:0]).shape == (0, 2)


def test_editing_the_frame_changes_nothing(data, clean):
    model = VQR.from_formula(FORMULA, data, weights="w", grid=4)
    data.loc[:, "village"] = "one"
    res = model.fit(cov_type="cluster", cov_kwds={"groups": "village"})
    data.loc[:, ["y1", "x", "w"]] = 1
    data.loc[:, "g"] = "z"
    res.save(stream := io.BytesIO())
    for each in (res, load(io.BytesIO(stream.getvalue()))):
        assert_same(each, clean)
        close(each.get_margeff(at="overall").margeff, clean.get_margeff(at="overall").margeff)


def test_editing_the_arrays_changes_nothing(data):
    endog, weights = data[["y1", "y2"]].to_numpy(copy=True), data["w"].to_numpy(float, copy=True)
    exog = np.column_stack([np.ones(len(data)), data["x"]])
    res = VQR(endog, exog, weights=weights, grid=4).fit()
    endog[:], exog[:], weights[:] = 0, 0, 0
    assert_same(res, fit("y1 + y2 ~ x", data, weights="w"))


@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        ("y1 + g ~ x", {}, {}, "outcome 'g' must be numeric"),
        ("y1 + C(kids) ~ x", {}, {}, "must be numeric"),
        ("y1 + y2 ~ x", {"x": lambda d: d["kids"].astype(str) + ",5"}, {}, r"'x'.*'\d,5'"),
        ("y1 + y2 ~ x", {"x": lambda d: d["kids"].astype(str) + "%"}, {}, r"'x'.*'\d%'"),
        ("y1 * y2 ~ x", {}, {}, r"\+"),
        ("y1 - y2 ~ x", {}, {}, r"I\("),
        ("y1 + y1 ~ x", {}, {}, "y1.*once"),
        ("y1 + y2 ~ x + I(2 * x)", {}, {}, r"collinear in x, I\(2 \* x\)"),
        ("y1 + y2 ~ 0 + x", {}, {}, "constant"),
        ("y1 + y2 ~ bs(kids, df=9)", {}, {}, r"bs\(kids, df=9\) has tied knots"),
        ("y1 + y2 ~ C(x)", {}, {}, r"more rows than.*C\(x\)"),
        ("y1 + y2 ~ np.log(kids)", {}, {}, r"np.log\(kids\) is infinite"),
        ("y1 + y2 ~ x", {"y2": np.inf}, {}, "'y2' is infinite"),
        ("y1 + y2 ~ x", {"w": -1}, {"weights": "w"}, "'w' must be finite and not negative"),
        ("y1 + y2 ~ x", {"x": np.nan}, {}, "No rows are left.*x"),
        ("y1 + y2 ~ x", {"y2": 3}, {}, "'y2' is constant"),
        ("y1 + y2 ~ x", {}, {"groups": "vilage"}, "Did you mean 'village'"),
        ("y1 + y2 ~ x", {}, {"groups": [1, 2]}, "one value for each"),
        ("y1 + y2 ~ x", {"village": None}, {"groups": "village"}, "'village'.*missing"),
        ("y1 + y2 ~ x", {"village": 1}, {"groups": "village"}, "single cluster"),
        ("y1 + y2 ~ x", {"village": [[1]] * 161}, {"groups": "village"}, "holds lists"),
        ("y1 + y2 ~ x", {}, {"reference": "gaussian"}, "'normal'"),
    ],
)
def test_refused(data, formula, change, options, message):
    with pytest.raises(InputError, match=message):
        fit(formula, data.assign(**change), **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"g": "z"}, "'z'.*not among its levels"),
        ({"x": np.inf}, "'x' is infinite"),
        ({"kids": "many"}, "'kids' must be numeric.*'many'"),
    ],
)
def test_faulty_new_values_by_every_route(data, clean, change, message):
    row = data.iloc[:1].assign(**change)
    routes = [clean.predict, clean.ranks, clean.quantile_surface, clean.cross_derivatives]
    for route in [*routes, lambda _: clean.summary(at=change)]:
        with pytest.raises(InputError, match=message):
            route(row)


@pytest.mark.parametrize("u", [[0.5, 1.5], [50, 50], [np.nan, 0.5], 0.5, [0.5] * 3, "median"])
def test_faulty_ranks(clean, u):
    for route in (clean.at, clean.beta, clean.summary, clean.get_margeff, clean.predict):
        with pytest.raises(InputError, match=r"^u (= .* outside the support|needs 2|must be 2)"):
            route(u=u)


def test_unknown_keywords_and_solvers(data, clean):
    with pytest.raises(TypeError, match="Did you mean 'weights'"):
        VQR.from_formula(FORMULA, data, weight="w")
    with pytest.raises(TypeError, match="Did you mean 'grid'"):
        VQR(data["y1"], grids=4)
    with pytest.raises(TypeError, match="Did you mean 'cov_type'"):
        clean.model.fit(covtype="none")
    with pytest.raises(InputError, match="Did you mean 'highs'"):
        clean.model.fit(solver="higs")


def test_a_grid_too_large_is_refused_at_once():
    endog, start = np.random.default_rng(0).normal(size=(200, 9)), time.process_time()
    with pytest.raises(InputError, match=r"(?i)grid=|sobol"):
        VQR(endog, grid=10)
    assert time.process_time() - start < 1


def test_a_time_limit_gives_no_result(clean):
    with pytest.raises(SolverError, match=r"time.limit"):
        clean.model.fit(time_limit=1e-9)


def test_clean_data_gives_no_warning(data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit("y1 + y2 ~ x", data).summary()
        fit("y1 + I(1000 * y2) ~ x", data, scale="std")
    assert not caught


def test_unequal_scales_warn_if_scaling_is_declined(data):
    with pytest.warns(VQRWarning, match='scale="robust"') as caught:
        VQR.from_formula("y1 + I(1000 * y2) ~ x", data, grid=4, scale=None)
    assert caught[0].filename == __file__


def test_shares_warn(data):
    shares = data[["y1", "y2", "x"]].div(data["y1"] + data["y2"] + data["x"], axis=0)
    with pytest.warns(VQRWarning, match="sum to a constant"):
        VQR(shares, grid=3)


def test_a_non_monotone_point_warns(data):
    noise = np.random.default_rng(1).normal(size=(2, len(data))) * data["x"].to_numpy()
    res = fit("y1 + y2 ~ x", data.assign(y1=noise[0], y2=noise[1]))
    for route in (res.quantile_surface, res.cross_derivatives, res.summary):
        with pytest.warns(VQRWarning, match="not monotone"):
            route(at={"x": -20})
