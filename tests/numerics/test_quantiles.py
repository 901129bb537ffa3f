"""Weighted quantiles, against NumPy's on repeated values."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from vqrmodels._numerics.quantiles import in_order, weighted_median, weighted_quantile

LEVELS = np.arange(17) / 16  # exact in binary, so that NumPy sees the ties too


@pytest.mark.parametrize("method", ["inverted_cdf", "averaged_inverted_cdf"])
@given(st.integers(1, 30), st.sampled_from([1.0, 0.1, 1e-300, 1e307]))
def test_whole_weights_repeat_values_in_any_unit(method, size, unit):
    rng = np.random.default_rng(size)
    values = rng.normal(size=size).round(1)
    counts = rng.integers(0, 4, size)
    counts[0] = 1
    expected = np.quantile(values.repeat(counts), LEVELS, method=method)
    assert_allclose(weighted_quantile(values, counts * unit, LEVELS, method), expected, atol=1e-15)
    assert_allclose(
        weighted_quantile(values.repeat(counts), None, LEVELS, method), expected, atol=1e-15
    )


def test_hazens_method_interpolates_between_the_middles_of_the_weights():
    values = np.random.default_rng(0).normal(size=11)
    expected = np.quantile(values, LEVELS, method="hazen")
    assert_allclose(weighted_quantile(values, None, LEVELS, "hazen"), expected)
    found = weighted_quantile(np.array([8.0, 1, 0]), np.array([3.0, 0, 1]), 0.375, "hazen")
    assert found == 4  # midway between 0 at 1/8 and 8 at 5/8


def test_the_result_has_the_shape_of_the_levels():
    values = np.array([120, 100, 110, 126], dtype=np.int8)
    assert_array_equal(weighted_quantile(values, None, [[0.25], [0.5]]), [[105], [115]])
    assert weighted_median(values, np.array([1, 1, 1, 2])) == 120


def test_dates_have_quantiles():
    days = np.array(["2020-01-05", "2020-01-01", "2020-01-03"], dtype="datetime64[s]")
    assert weighted_quantile(days, np.array([2, 1, 1]), 0.5) == np.datetime64("2020-01-04")


@given(st.lists(st.floats(allow_nan=False), min_size=1), st.sampled_from([0.0, 1e15]))
def test_values_come_in_numpys_order_however_close_they_are(values, offset):
    values = np.array(values) / 2 + offset
    order, rising = in_order(values)
    assert sorted(order) == list(range(len(values)))
    assert values[order].tolist() == rising.tolist() == np.sort(values).tolist()
