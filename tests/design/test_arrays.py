"""The array constructor."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

from vqrmodels._design import from_arrays
from vqrmodels._errors import InputError


@pytest.mark.parametrize("prepend", [True, False])
@pytest.mark.parametrize("form", [np.asarray, np.ndarray.tolist, np.ma.array, pd.DataFrame])
def test_default_names_are_statsmodels(data, form, prepend):
    exog = sm.add_constant(data[["x", "z"]].to_numpy(), prepend=prepend)
    design, sample = from_arrays(form(data[["y1", "y2"]].to_numpy()), form(exog))
    assert design.columns == sm.OLS(data.y1.to_numpy(), exog).exog_names
    assert design.outcomes == ["y1", "y2"]
    assert_array_equal(sample.exog, exog)
    assert_array_equal(design.exog(form(exog[:2])).exog, exog[:2])
    assert_array_equal(design.point(exog[0]).x, exog[0])


def test_no_covariates(data):
    design, sample = from_arrays(data.y1.tolist())
    assert (design.outcomes, design.columns, design.covariates) == (["y"], ["const"], [])
    assert design.point().x.tolist() == [1]
    assert_array_equal(design.exog(data).exog, sample.exog)
    assert design.rows(([1, 2, 3], None)).endog.tolist() == [[1], [2], [3]]


def test_frames_match_by_name(data):
    data = data.convert_dtypes().set_axis(np.arange(120)[::-1])
    data.loc[119, "x"] = pd.NA
    exog = data[["x", "urban"]].assign(const=1)
    design, sample = from_arrays(data[["y1", "y2"]], exog, weights=data.w.sort_index())
    assert sample.index.equals(data.index[1:]) and sample.n_missing == 1
    assert_array_equal(sample.weights, data.w.iloc[1:].astype(float))
    assert_array_equal(design.rows(data).exog[1:], sample.exog)
    assert_array_equal(design.rows((data[["y2", "y1"]], exog)).endog[1:], sample.endog)
    assert design.point({"x": 2, "urban": False}).x.tolist() == [2, 0, 1]
    assert_allclose(design.effects(sample.frame), [[1, 0, 0], [0, 1, 0]])


def test_polars_and_dicts(data):
    polars = pytest.importorskip("polars")
    exog = {"one": 1, "x": data.x.to_numpy()}
    design, sample = from_arrays(polars.Series("food", data.y1.to_numpy()), exog)
    assert design.outcomes == ["food"]
    assert_array_equal(design.exog(polars.DataFrame({"x": exog["x"]})).exog, sample.exog)


def test_faulty_arrays(data):
    exog = sm.add_constant(data[["x"]])
    for arguments, message in [
        ((data.y1, data.x), "add_constant"),
        ((data.y1[::-1], exog), "not aligned"),
        ((data.y1[:5], exog), "5 rows but exog has 120"),
        ((data.g, exog), "outcome 'g' must be numeric"),
        ((data.y1, exog.assign(g=data.g)), "'g' must be numeric"),
        ((data.y1, exog.assign(twice=2 * data.x)), "collinear in x, twice"),
        ((data[["y1", "y1"]], exog), "Several columns"),
        ((data.x, exog), "both endog and exog"),
        ((np.ones((2, 2, 2)),), "one or two dimensions"),
        (([[1, 2], [3]],), "differ in length"),
        (([],), "No rows"),
        (("y1 ~ x", data), "from_formula"),
    ]:
        with pytest.raises(InputError, match=message):
            from_arrays(*arguments)
    with pytest.raises(InputError, match="2 values a row"):
        from_arrays(data.y1, exog)[0].exog(np.ones((4, 3)))
