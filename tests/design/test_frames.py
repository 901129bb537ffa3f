"""Containers, dtypes, missing values, subsets and weights."""

from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from vqrmodels._design import from_formula
from vqrmodels._errors import InputError, VQRWarning

RIGHT = "bs(x, df=4) + center(z) + g + C(kids) + urban"
FORMULA = f"y1 + y2 ~ {RIGHT}"


def arrow(frame):
    return pytest.importorskip("pyarrow").Table.from_pandas(frame)


def polars(frame):
    cells = frame.astype(object).where(frame.notna(), None)
    return pytest.importorskip("polars").DataFrame(cells.to_dict("list"))


FORMS = {
    "nullable": lambda frame: frame,
    "objects": lambda frame: frame.astype(object),
    "categories": lambda frame: frame.astype({"g": "category", "kids": "category"}),
    "arrow dtypes": lambda frame: arrow(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "arrow dictionary": lambda frame: arrow(frame.astype({"g": "category"})).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "arrow table": arrow,
    "polars": polars,
    "lazy polars": lambda frame: polars(frame).lazy(),
    "dict of lists": lambda frame: {name: frame[name].tolist() for name in frame},
    "dict of series": lambda frame: dict(frame.items()),
    "records": lambda frame: frame.astype(object).to_dict("records"),
    "text": lambda frame: frame.astype({"x": "string", "y1": "string"}),
    "decimals": lambda frame: frame.assign(z=[v if v is pd.NA else Decimal(v) for v in frame.z]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_answer(build, data, form):
    holed = data.convert_dtypes().assign(unused=None)
    for row, name in enumerate(["y1", "x", "z", "g", "kids", "urban", "w"]):
        holed.loc[row, name] = pd.NA
    messy, clean = FORMS[form](holed), data.iloc[7:]
    design, sample = build(FORMULA, messy, weights="w")
    expected = patsy.dmatrix(RIGHT, clean)
    assert_allclose(sample.exog, expected, atol=1e-12)
    assert_allclose(sample.endog, clean[["y1", "y2"]])
    assert_array_equal(sample.weights, clean.w)
    assert_array_equal(sample.align("g", "groups"), clean.g)
    assert sample.n_missing == 7 and sample.index.equals(clean.index)
    assert form == "records" or design.columns == expected.design_info.column_names
    again = design.exog(messy).exog
    assert np.isnan(again[1:6]).all()
    assert_allclose(again[7:], expected, atol=1e-12)


def test_rows_lost_in_a_transform_move_knots_means_and_levels(build, data):
    data.loc[data.z < 0, "g"] = "only here"
    right = "cr(x, df=3, constraints='center') + center(np.log(z)) + g"
    _, sample = build(f"y1 ~ {right}", data)
    assert_allclose(sample.exog, patsy.dmatrix(right, data[data.z > 0]), atol=1e-12)
    assert sample.n_missing == (data.z < 0).sum()


def test_code_that_fills_gaps_keeps_its_rows(build, data):
    data.loc[:9, "x"] = np.nan
    _, sample = build("y1 ~ x.fillna(0) + x.isna()", data)
    assert_array_equal(sample.exog, patsy.dmatrix("x.fillna(0) + x.isna()", data))


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(st.integers(0, 39), st.integers(0, 2)), max_size=15))
def test_dropping_equals_never_having(holes):
    values = np.random.default_rng(1).normal(size=(40, 3))
    for row, column in holes:
        values[row, column] = np.nan
    frame = pd.DataFrame(values, columns=["y", "x", "z"], index=np.arange(40)[::-1] // 2)
    _, sample = from_formula("y ~ bs(x, df=5) + scale(z)", frame, namespace={})
    assert_allclose(
        sample.exog, patsy.dmatrix("bs(x, df=5) + scale(z)", frame.dropna()), atol=1e-12
    )
    assert sample.index.equals(frame.dropna().index)


def test_subsets(build, data):
    data.index = [f"r{i}" for i in range(len(data))]
    data["g"] = pd.Categorical(data.g, ["never", "c", "b", "a"])
    mask = data.g != "b"
    for subset in (mask, mask.to_numpy(), mask.tolist(), mask[::-1], data.index[mask]):
        design, sample = build("y1 ~ g", data, subset=subset, weights=data.w[::-1])
        assert design.columns == ["Intercept", "g[T.a]"] and design.levels == {"g": ["c", "a"]}
        assert sample.index.equals(data.index[mask])
        assert_array_equal(sample.weights, data.w[mask])


def test_align(build, data):
    data.index = np.arange(len(data)) // 2
    data.iloc[0, data.columns.get_loc("x")] = np.nan
    _, sample = build("y1 ~ x", data)
    for values in ("kids", data.kids, data.kids.iloc[1:], data.kids.tolist(), data.kids.values[1:]):
        assert_array_equal(sample.align(values, "groups"), data.kids.iloc[1:])
    assert_array_equal(sample.align(data[["z", "w"]].to_numpy(), "u"), data[["z", "w"]].iloc[1:])
    for values, message in [
        ([1, 2], "120 rows of the data or the 119"),
        ("kid", "Did you mean 'kids'"),
        (data.z.where(data.z > 0), "groups is missing"),
        (data.kids[::-1], "does not line up"),
    ]:
        with pytest.raises(InputError, match=message):
            sample.align(values, "groups")


@pytest.mark.parametrize("as_dict", [False, True])
def test_later_edits_change_nothing(build, data, as_dict):
    before = data.copy(deep=True)
    given = {name: data[name].to_numpy(copy=True) for name in data} if as_dict else data
    _, sample = build("y1 ~ x", given, weights="w")
    for name in ("y1", "x", "w", "kids"):
        if as_dict:
            given[name][:] = 0
        else:
            given.loc[:, name] = 0
    assert_array_equal(sample.endog[:, 0], before.y1)
    assert_array_equal(sample.frame.x, before.x)
    assert_array_equal(sample.weights, before.w)
    assert_array_equal(sample.align("kids", "groups"), before.kids)


def test_integer_weights_give_the_defaults_of_repeated_rows(build, data):
    data["w"] -= 1
    design, sample = build("y1 ~ x + g + C(kids)", data, weights="w")
    repeated = data.loc[data.index.repeat(data.w)]
    expected = {
        "x": repeated.x.median(),
        "g": repeated.g.mode()[0],
        "kids": repeated.kids.mode()[0],
    }
    assert design.defaults == expected
    assert len(sample.exog) == len(data)


def test_a_level_without_weight_is_left_out(build, data):
    with pytest.warns(VQRWarning, match="no weight"):
        _, sample = build("y1 ~ g", data, weights=data.g != "a")
    assert_array_equal(sample.exog, patsy.dmatrix("g", data[data.g != "a"]))


@pytest.mark.parametrize("value", ["1,5", "12%", "$3", "1 200", "n/a", ".", "007"])
def test_numbers_held_as_text(build, data, value):
    data["t"] = data.kids.astype(str).astype(object)
    data.loc[5, "t"] = value
    for formula in ("y1 ~ t", "y1 ~ bs(t)", "t ~ x"):
        with pytest.raises(InputError) as caught:
            build(formula, data)
        assert "'t'" in str(caught.value) and repr(value) in str(caught.value)
    assert len(build("y1 ~ C(t)", data)[0].columns) == 4
    assert_array_equal(build("y1 ~ I(t == '2')", data)[1].exog[:, 1], data.t == "2")


def test_dates(build, data):
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.kids * 400, unit="D")
    with pytest.raises(InputError, match=r"C\(day\)"):
        build("y1 ~ day", data)
    assert build("y1 ~ day.dt.year", data)[0].point({"day": "2030-05-01"}).x[1] == 2030
    design, sample = build("y1 ~ C(day)", data)
    assert_array_equal(sample.exog, patsy.dmatrix("C(kids)", data))
    assert design.effects(sample.frame).shape == (2, 3)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"y1": "text"}, {}, "outcome 'y1' must be numeric"),
        ({"y1": lambda d: d.kids.astype("category")}, {}, "outcome 'y1' .* categorical"),
        ({"x": lambda d: d.x.where(d.z > 0, np.inf)}, {}, "'x' is infinite"),
        ({"x": lambda d: d.kids - 1}, {}, r"np.log\(x\) is infinite"),
        ({"x": np.nan}, {}, "No rows are left.* x "),
        ({"x": None}, {}, "No rows are left.* x "),
        ({"x": -1.0}, {}, "No rows are left.*np.log"),
        ({"x": 1j}, {}, "complex"),
        ({"x": lambda d: [[1]] * len(d)}, {}, "'x' holds lists"),
        ({"x": lambda d: d.x.where(d.z > 0)}, {"missing": "raise"}, "missing values in x"),
        ({}, {"missing": "none"}, "Unknown missing option"),
        ({}, {"weights": "z"}, "'z' must be finite and not negative"),
        ({}, {"weights": "g"}, "'g' must be numeric"),
        ({}, {"weights": "wt"}, "Did you mean 'w'"),
        ({}, {"weights": np.zeros(120)}, "all zero"),
        ({}, {"weights": [1, 2]}, "each of the 120 rows"),
        ({}, {"weights": 2}, "each of the 120 rows"),
        ({}, {"subset": np.zeros(120, bool)}, "No rows are left"),
        ({}, {"subset": []}, "No rows are left"),
        ({}, {"subset": [True, False]}, "each of the 120 rows"),
        ({}, {"subset": np.arange(120) % 2}, "boolean mask"),
        ({}, {"subset": [5, 500]}, "labels of the data's index"),
        ({}, {"subset": "x > 2"}, "boolean mask"),
    ],
)
def test_faulty_data(build, data, change, options, message):
    with pytest.raises(InputError, match=message):
        build("y1 ~ np.log(x)", data.assign(**change), **options)


def test_faulty_containers(build, data):
    for given_data, message in [
        (data.to_numpy(), "named columns"),
        (None, "named columns"),
        (data.iloc[:0], "No rows are left"),
        (data[["y1", "x", "x"]], "Several columns are named 'x'"),
        ({"y1": [1, 2, 3], "x": [1, 2]}, "'x' has 2 values"),
    ]:
        with pytest.raises(InputError, match=message):
            build("y1 ~ x", given_data)
