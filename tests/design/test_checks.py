"""Rank, span and outcome checks."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vqrmodels._design import from_formula, warn_about_outcomes
from vqrmodels._errors import InputError, VQRWarning


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y1 ~ z + x + I(2 * x)", r"collinear in x, I\(2 \* x\):"),
        ("y1 ~ z + x + I(x + 3)", r"collinear in Intercept, x, I\(x \+ 3\):"),
        ("y1 ~ z + x + bs(x)", r"collinear in Intercept, x, bs\(x\):"),
        ("y1 ~ 0 + g + C(g)", "collinear in g, C"),
        ("y1 ~ cr(x, df=4)", 'constraints="center"'),
        ("y1 ~ I(0 * x + 2)", "constant in the rows"),
        ("y1 ~ I(x > 5):I(x > 7)", "collinear"),
        ("y1 ~ bs(kids, df=7)", r"bs\(kids, df=7\) has tied knots"),
        ("y1 ~ C(x)", r"120 columns but only 120 .* C\(x\) \(119\)"),
        ("y1 ~ C(x):C(z)", "too many"),
        ("y1 ~ 0 + x", "needs a constant"),
        ("y1 ~ 0", "needs a constant"),
        ("y1 + I(0 * y2) ~ x", r"'I\(0 \* y2\)' is constant"),
        ("y1 + I(3 * x + 1) ~ z + x", "exact linear function of x,"),
        ("kids ~ 0 + C(kids)", r"exact linear function of C\(kids\)"),
        ("C(kids) ~ x", "must be numeric"),
    ],
)
def test_refused(build, data, formula, message):
    with pytest.raises(InputError, match=message):
        build(formula, data)


def test_only_rows_with_weight_count(build, data):
    weights = (data.kids == 1).astype(float)
    with pytest.raises(InputError, match="'kids' is constant"):
        build("kids ~ x", data, weights=weights)
    with pytest.raises(InputError, match="collinear in Intercept, kids"):
        build("y1 ~ kids", data, weights=weights)


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.sampled_from([1e-6, 1, 1e9]), st.sampled_from([0, 2e3, 1e9]), st.integers(0, 99))
def test_checks_ignore_units_and_offsets(unit, offset, seed):
    a, b, y = unit * (offset + np.random.default_rng(seed).uniform(0, 10, (3, 200)))
    frame = pd.DataFrame({"a": a, "b": b, "y": y, "total": a + b})
    assert from_formula("y ~ a + b", frame, namespace={})[1].exog.shape == (200, 3)
    with pytest.raises(InputError, match="collinear in a, b, total:"):
        from_formula("y ~ a + b + total", frame, namespace={})


def test_raw_cubic_in_calendar_years(build, data):
    data["year"] = 2000 + data.x
    assert build("y1 ~ year + I(year**2) + I(year**3)", data)[1].exog.shape == (120, 4)


def test_dummies_that_span_the_constant_get_a_valid_default(build, data):
    dummies = pd.get_dummies(data.g, dtype=float).assign(y=data.y1)
    assert build("y ~ 0 + a + b + c", dummies)[0].point().x.sum() == pytest.approx(1)


def test_scale_warning_looks_at_scaled_residuals(build, data):
    design, sample = build("I(y1 * 500) + y2 ~ x", data)
    with pytest.warns(VQRWarning, match="scale="):
        warn_about_outcomes(sample, design, np.ones(2))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warn_about_outcomes(sample, design, np.array([500, 1]))
        warn_about_outcomes(*build("I(y1 + 1e4 * x) + y2 ~ 0 + g + x", data)[::-1], np.ones(2))
    assert not caught


def test_opposite_trends_are_not_a_constant_sum(build, data, recwarn):
    design, sample = build("I(y1 + 1e4 * x) + I(y2 - 1e4 * x) ~ x", data)
    warn_about_outcomes(sample, design, np.ones(2))
    assert not recwarn


@pytest.mark.parametrize("outcomes", ["s1 + s2 + s3", "s1 + s2 + s3 + z", "y1 + I(x - y1)"])
@pytest.mark.parametrize("digits", [3, 16])
def test_outcomes_that_sum_to_a_constant(build, data, outcomes, digits):
    data[["s1", "s2", "s3"]] = np.random.default_rng(0).dirichlet([2, 2, 2], 120).round(digits)
    design, sample = build(f"{outcomes} ~ x", data)
    with pytest.warns(VQRWarning, match="sum to a constant"):
        warn_about_outcomes(sample, design, np.ones(len(design.outcomes)))
