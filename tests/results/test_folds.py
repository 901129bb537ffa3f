"""Predictions warn where the fit folds, as `sample` does."""

import warnings

import numpy as np
import pandas as pd
import pytest

from vqrmodels import VQR


@pytest.fixture(scope="module")
def result():
    """The spread is x, so the quantiles fall with the rank wherever x is negative."""
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 3, 600)
    data = pd.DataFrame(x[:, None] * rng.normal(size=(600, 2)), columns=["y1", "y2"])
    data = data.assign(x=x, g=np.arange(600) % 10)
    return VQR.from_formula("y1 + y2 ~ x", data, shift="C(g)", grid=4).fit()


def folds(call, *args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*args, **options)
    return [str(each.message) for each in caught if "not monotone" in str(each.message)]


@pytest.mark.parametrize(("x", "expected"), [(-3, 1), (2, 0), (2.9, 0)])
def test_predictions_warn_where_sample_does(result, x, expected):
    row = pd.DataFrame({"x": [x], "g": [0]})
    assert len(folds(result.sample, 5, at=row)) == expected
    at_rank = result.at([0.25, 0.5], outcome="y1")
    for call in (result.predict, result.get_prediction, at_rank.predict, at_rank.get_prediction):
        assert len(folds(call, row)) == expected
    assert not folds(result.predict, row, rearrange=True)


def test_one_folded_row_among_many_is_named(result):
    x = np.r_[np.linspace(1.5, 2.5, 5000), np.full(100, 8.0), np.nan, -3]
    rows = pd.DataFrame({"x": x, "g": 0}).rename(index={len(x) - 1: "far"})
    (message,) = folds(result.predict, rows)
    assert "at row 'far':" in message
