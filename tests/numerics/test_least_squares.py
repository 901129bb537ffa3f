"""Least squares with fixed effects, against NumPy's on dummies written out."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from vqrmodels._numerics import least_squares
from vqrmodels._numerics.least_squares import Regression

LEVELS = st.lists(st.integers(1, 25), max_size=3).map(tuple)


def sample(levels, seed, n=90):
    """A regression, its design written out, and a generator. Some levels may have no rows."""
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), rng.normal(size=(n, 2))])
    codes = rng.integers(0, levels, (n, len(levels)))
    design = np.hstack(
        [x, *(np.eye(count)[each] for count, each in zip(levels, codes.T, strict=True))]
    )
    return Regression(x, codes + np.cumsum([0, *levels])[:-1], levels), design, rng


@settings(max_examples=30)
@given(LEVELS, st.integers(0, 1000), st.sampled_from([1e-200, 1.0, 1e200]))
def test_fitted_values_are_those_of_weighted_least_squares(levels, seed, unit):
    regression, design, rng = sample(levels, seed)
    y = rng.normal(size=(len(design), 2))
    root = rng.uniform(0.2, 2, (len(design), 1))
    expected = design @ np.linalg.lstsq(root * design, root * y, rcond=1e-12)[0]
    coefficients = regression.fit(y * unit, root[:, 0] ** 2)
    assert_allclose(design @ coefficients / unit, expected, atol=1e-8)
    assert_allclose(regression.predict(coefficients) / unit, expected, atol=1e-8)


@pytest.mark.parametrize("levels", [(), (4,), (3, 4)])
def test_refining_removes_the_trace_of_ignored_rows(levels):
    regression, design, rng = sample(levels, 0)
    y = rng.normal(size=(len(design), 1))
    ignored = np.arange(len(y)) < 5
    y[ignored] = 1e6
    expected = design @ np.linalg.lstsq(design[~ignored], y[~ignored], rcond=1e-12)[0]
    weights = np.where(ignored, 1e-9, 1.0)
    assert np.abs(design @ regression.fit(y, weights) - expected).max() > 1e-5
    assert_allclose(design @ regression.fit(y, weights, 1, ignored), expected, atol=1e-10)


@pytest.mark.parametrize("most_factorised", [0, 3000])
def test_groups_that_are_linked_in_broken_chains(monkeypatch, most_factorised):
    monkeypatch.setattr(least_squares, "_MOST_FACTORISED", most_factorised)
    rng = np.random.default_rng(0)
    rows = np.delete(np.arange(900), np.s_[300:312])
    groups = np.column_stack([(rows + 3) // 6, 151 + rows // 6])
    y = rng.normal(size=(len(rows), 2))
    root = rng.uniform(0.2, 2, (len(rows), 1))
    dummies = np.eye(301)[groups].sum(axis=1)
    expected = dummies @ np.linalg.lstsq(root * dummies, root * y, rcond=1e-12)[0]
    regression = Regression(np.ones((len(y), 1)), groups, (151, 150))
    assert_allclose(regression.predict(regression.fit(y, root[:, 0] ** 2)), expected, atol=1e-8)


def test_well_connected_effects_need_no_dense_matrix_of_their_levels():
    rng = np.random.default_rng(0)
    groups = rng.integers(0, 3000, (20_000, 2)) + np.array([0, 3000])
    y = rng.normal(size=(6000, 1))[groups].sum(axis=1)
    regression = Regression(np.ones((len(y), 1)), groups, (3000, 3000))
    tracemalloc.start()
    coefficients = regression.fit(y, np.ones(len(y)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(regression.predict(coefficients), y, atol=1e-8)
    assert peak < 8 * 3000**2 / 10
