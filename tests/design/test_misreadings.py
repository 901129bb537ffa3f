"""Formulas and columns that could be read as something that their author did not mean."""

import datetime as dt
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from vqrmodels import InputError, VQRWarning
from vqrmodels._design import from_arrays


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (".", "x + z + g + kids + urban + w"),
        ("x/10", "I(x / 10)"),
        ("1/x", "I(1 / x)"),
        ("z + 2*x", "I(2 * x)"),
        ("x**0.5", "I(x ** 0.5)"),
        ("(x + z)^2", "(x + z)**2"),
        ("x##z", "x*z"),
        ("c.x#i.kids", "x:C(kids)"),
        ("c.x##c.x", "x + I(x**2)"),
        ("i.kids", "C(kids)"),
        ("ib2.kids", "C(kids, Treatment(2))"),
        ("as.factor(kids)", "C(kids)"),
        ("factor(kids)", "C(kids)"),
        ("relevel(g, ref='b')", "C(g, Treatment('b'))"),
        ("poly(x, 3)", "x + I(x**2) + I(x**3)"),
        ("ns(x, df=3)", 'cr(x, df=3, constraints="center")'),
        ("I(z * sqrt(x))", "np.sqrt(x)"),
        ("x z", "x + z"),
    ],
)
def test_other_dialects_get_a_spelling_that_works(build, data, written, meant):
    with pytest.raises(InputError) as caught:
        build(f"y1 + y2 ~ {written}", data, {"i": 3})
    assert meant in str(caught.value) and "Q(" not in str(caught.value)
    assert len(build(f"y1 + y2 ~ {meant}", data)[0].columns) > 1


def test_the_users_own_names_are_no_dialect(build, data):
    assert build("y1 ~ poly(x)", data, {"poly": np.square})[0].columns[1] == "poly(x)"
    with pytest.raises(InputError, match=r"Q\('i.kids'\)"):
        build("y1 ~ i.kids", data.assign(**{"i.kids": 1}))


@pytest.mark.parametrize(
    "terms",
    ["x + w | kids", "x | kids", "x + (1 | kids)", "(x || kids)", "urban | kids", "x | C(kids)"],
)
def test_a_bar_is_not_a_fixed_effect(build, data, terms):
    with pytest.raises(InputError, match=r'shift="C\(kids\)"'):
        build(f"y1 ~ {terms}", data)


def test_a_bar_still_joins_booleans_and_works_in_i(build, data):
    _, sample = build("y1 ~ urban | big + I(w | kids)", data.assign(big=data.x > 5))
    assert_array_equal(sample.exog[:, 1:].T, [data.urban | (data.x > 5), data.w | data.kids])


@pytest.mark.parametrize("terms", ["x + x**2", "x*x", "x:x", "(x)**2", "x*z*x", "x:(x + z)"])
def test_a_power_that_patsy_drops_warns(build, data, terms):
    for formula, shift in [(f"y1 ~ {terms}", None), ("y1 ~ w", terms)]:
        with pytest.warns(VQRWarning, match=r"I\(x\*\*2\)"):
            build(formula, data, shift=shift)


@pytest.mark.parametrize("terms", ["(x + z)**2", "x * z + x:w", "g * g", "x + I(x**2)"])
def test_interactions_do_not_warn(build, data, terms, recwarn):
    build(f"y1 ~ {terms}", data)
    assert not recwarn


@pytest.mark.parametrize(
    "form",
    [None, "%Y-%m-%d", "%d/%m/%Y", "%d%b%Y", "%B %d, %Y", "%Y-%m", "%Y-%m-%dT%H:%M:%S", "%Yq1"],
)
def test_dates_outside_c_warn(build, data, form, recwarn):
    days = [dt.date(2020 + k, k, 5) for k in data.w]
    data["day"] = [day.strftime(form) if form else day for day in days]
    assert len(build("y1 ~ C(day)", data)[0].columns) == 4 and not recwarn
    with pytest.warns(VQRWarning, match="'day' holds dates.*4 values"):
        build("y1 ~ day", data)


@pytest.mark.parametrize("twin", ["café ", "Café", "cafe\u0301", "\u00a0café"])
def test_a_label_spelt_in_two_ways_warns(build, data, twin, recwarn):
    build("y1 ~ g", data.assign(g=data.g.replace("b", "A")))
    assert not recwarn
    with pytest.warns(VQRWarning, match="'g' has both.*two levels"):
        build("y1 ~ x", data.assign(g=data.g.replace({"a": "café", "b": twin})), shift="C(g)")


def through_stata(data, labels=None, **options):
    data.to_stata(stream := io.BytesIO(), write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(stream.getvalue()), **options)


def test_numbers_with_a_value_label_warn(build, data, recwarn):
    read = through_stata(data, {"w": {4: "4 or more"}})
    build("y1 ~ C(w) + size", read.assign(size=pd.cut(data.x, 4, labels=["1", "2", "3", "4+"])))
    assert not recwarn
    with pytest.warns(VQRWarning, match="'w' holds numbers, but also the label '4 or more'"):
        build("y1 ~ w", read)


@pytest.mark.slow
@pytest.mark.parametrize("blank", ["", "  "])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("term", ["g", "C(g)", "I(g == 'a')", "g.str.replace('-', '')"])
@pytest.mark.filterwarnings("ignore:.*rows are dropped because")
def test_empty_text_is_missing(build, data, blank, dtype, term):
    holed = data.assign(g=data.g.mask(data.index < 5, blank).astype(dtype))
    design, sample = build(f"y1 ~ {term}", holed)
    assert_array_equal(sample.exog, build(f"y1 ~ {term}", data.iloc[5:])[1].exog)
    assert np.isnan(design.exog(holed).exog[:, 0]).sum() == sample.n_missing == 5
    with pytest.raises(InputError, match="is missing in 5"):
        build("y1 ~ x", holed)[1].align("g", "groups")


@pytest.mark.parametrize("term", ["I(g == '')", "C(g, Treatment(''))", "g.replace('', 'none')"])
def test_empty_text_that_the_formula_names_is_a_value(build, data, term):
    data.loc[:4, "g"] = ""
    design, sample = build(f"y1 ~ {term}", data)
    assert sample.n_missing == 0
    assert_array_equal(design.exog(data).exog, sample.exog)


def test_statas_missing_values_are_missing(build, data):
    holed = data.astype({"kids": float, "w": float})
    for row, name in enumerate(["y1", "x", "kids", "w"]):
        holed.loc[row, name] = np.nan
    read = through_stata(holed, convert_missing=True)
    design, sample = build("y1 ~ x + C(kids)", read, weights="w")
    assert sample.n_missing == 4
    assert_array_equal(sample.exog, build("y1 ~ x + C(kids)", data.iloc[4:])[1].exog)
    assert np.isnan(design.exog(read.iloc[[1]]).exog).all()
    assert from_arrays(read.y1, read[["x"]].assign(const=1))[1].n_missing == 2


@pytest.mark.parametrize(
    ("term", "dropped"),
    [
        ("I(x.fillna(0) * (z > 0))", [1, 2]),
        ("I(x.notna() & (z > 0))", [1, 2]),
        ("np.where(z > 0, np.nan_to_num(x), 0)", [1, 2]),
        ("np.where(x.isna(), 0, x)", []),
        ("np.where(np.isnan(x), z, x)", [2]),
        ("x.fillna(z)", [2]),
        ("I((x * z).fillna(0))", []),
    ],
)
@pytest.mark.filterwarnings("ignore:.*rows are dropped because")
def test_only_the_gaps_that_the_code_fills_are_kept(build, data, term, dropped):
    data.loc[[0, 2], "x"] = data.loc[[1, 2], "z"] = np.nan
    design, sample = build(f"y1 ~ {term}", data)
    assert data.index.difference(sample.index).tolist() == dropped
    assert np.flatnonzero(np.isnan(design.exog(data).exog[:, 0])).tolist() == dropped
    if dropped:
        with pytest.raises(InputError, match="missing values in"):
            build(f"y1 ~ {term}", data, missing="raise")
