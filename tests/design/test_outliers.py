"""One gross value of an outcome changes no check and no warning."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vqrmodels import InputError, VQRWarning
from vqrmodels._design import from_formula, typical_residuals, warn_about_outcomes

rng = np.random.default_rng(3)
X, (E1, E2) = rng.uniform(1, 9, 200), rng.normal(size=(2, 200))
SHARE = rng.uniform(0.2, 0.8, 200)
CASES = {
    "clean": (X + E1, E2, None),
    "steep": (1e4 * X + E1, E2, None),
    "mostly zero": (E1, np.maximum(E2 - 1, 0), None),
    "constant": (np.full(200, 3.0), E2, "is constant (3)"),
    "linear": (2 * X + 1, E2, "exact linear function of x"),
    "shares": (SHARE, 1 - SHARE, "sum to a constant (1)"),
    "dependent": (E1, X - 3 * E1, "multiples of the outcomes"),
    "small": (E1 / 300, E2, "scale of 'y2' is"),
    "large": (E1 * 300, E2, "scale of 'y1' is"),
}


def frame(y1, y2, outlier=None):
    data = pd.DataFrame(
        {"y1": y1, "y2": y2, "x": X, "a": np.arange(200) // 5, "b": np.arange(200) % 7}
    )
    if outlier is not None:
        data.loc[11, "y1"] = outlier
    return data


def messages(data, shift=None, scale=(1, 1), **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            design, sample = from_formula("y1 + y2 ~ x", data, shift=shift, namespace={})
            warn_about_outcomes(sample, design, np.array(scale), **options)
        except InputError as error:
            return [str(error)]
    return [str(each.message) for each in caught]


@pytest.mark.slow
@pytest.mark.parametrize("shift", [None, "C(a) + C(b)"])
@pytest.mark.parametrize("case", CASES)
def test_an_outlier_neither_triggers_nor_hides_a_check(case, shift):
    y1, y2, expected = CASES[case]
    found = [messages(frame(y1, y2, value), shift) for value in (None, 999999, -1e30, 1e300)]
    for each in found:
        assert [expected in message for message in each] == [True] * (expected is not None)
    assert found[1] == found[2] == found[3]


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(st.floats(3, 300), st.sampled_from([-1, 1]), st.floats(-1e3, 1e3))
def test_typical_residuals_are_those_without_the_outlier(power, sign, slope):
    data, weights = frame(E1 + slope * X, E2, sign * 10**power + slope * X[11]), np.sqrt(X)
    design, sample = from_formula("y1 + y2 ~ x", data, shift="C(b)", weights=weights, namespace={})
    exog, endog, root = (
        np.delete(each, 11, axis=0)
        for each in (sample.exog.toarray(), np.c_[E1, E2], np.sqrt(weights)[:, None])
    )
    expected = endog - exog @ np.linalg.lstsq(root * exog, root * endog, rcond=None)[0]
    np.testing.assert_allclose(typical_residuals(sample, design)[0], expected, atol=1e-8)


def test_an_outcome_that_is_exact_but_for_several_rows_warns():
    with pytest.warns(VQRWarning, match=r"exact linear function of x \(but for row 0 and 3 more"):
        from_formula("y1 ~ x", frame(X + (np.arange(200) % 50 == 0), E2), namespace={})


def test_a_rare_outcome_is_not_taken_for_a_constant():
    assert messages(frame((np.arange(200) % 70 == 0) * 1.0, E2 / 10)) == []


@pytest.mark.parametrize(
    ("outlier", "warns"), [(None, False), (15, False), (1e3, True), (1e30, True)]
)
def test_an_outlier_that_dominates_a_standard_deviation_points_to_robust(outlier, warns):
    data = frame(E1, E2, outlier)
    found = messages(data, scale=data[["y1", "y2"]].std(ddof=0), rule="std")
    assert ["'y1'" in each and "row 11" in each and '"robust"' in each for each in found] == [
        True
    ] * warns


def test_scattered_points_need_closer_scales():
    assert messages(frame(6 * E1, E2)) == messages(frame(2 * E1, E2), scattered=True) == []
    design, sample = from_formula("y1 + y2 ~ x", frame(6 * E1, E2), namespace={})
    with pytest.warns(VQRWarning, match='scale="robust"'):
        warn_about_outcomes(sample, design, np.ones(2), scattered=True)
