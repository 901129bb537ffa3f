"""Choices that a fit rests on but no theory fixes. The literal values are release 0.2.0's.

Dither's draws and the Sobol axes go to the outcomes in an order that comes from their residuals, so
these also hold the least-squares fit and the rule for far-out rows in place.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from vqrmodels import VQR, reference

pytestmark = pytest.mark.filterwarnings("ignore::vqrmodels.VQRWarning")

WEIGHTED = {"weights": "w"}
CROSSED = {"shift": "C(g) + C(h)"}


def data(outliers=False):
    """Irregular values that come from no random generator."""
    t = np.arange(120.0)
    frame = pd.DataFrame(
        {
            "x": np.sin(t),
            "g": t % 5,
            "h": t // 40,
            "w": 1 + t % 3,
            "a": np.sin(t) + np.sin(t**2) ** 3,
            "b": np.exp(np.cos(3 * t**2)) + t % 5,
            "c": np.tan(1.2 * np.sin(5 * t**2)),
        }
    )
    if outliers:
        frame.loc[7, "a"] = 500
        frame.loc[11, "c"] = -12
    return frame


@pytest.mark.parametrize("outliers", [False, True])
@pytest.mark.parametrize(
    ("options", "order"),
    [({}, [0, 1]), (WEIGHTED, [0, 1]), (CROSSED, [1, 0]), (CROSSED | WEIGHTED, [1, 0])],
)
def test_dithers_draws(outliers, options, order):
    rounded = data(outliers).round({"a": 1, "b": 1})
    model = VQR.from_formula("a + b ~ x", rounded, grid=2, dither=0.1, **options)
    noise = model.endog - rounded[["a", "b"]].to_numpy()
    draws = np.array([[-0.0155690021, -0.0069701268], [0.048119504, 0.045721018]])
    assert_allclose(noise[[0, 60]], draws[:, order], atol=1e-9)


@pytest.mark.parametrize(
    ("outliers", "options", "order"),
    [
        (False, {}, [2, 0, 1]),
        (False, WEIGHTED, [0, 2, 1]),
        (False, CROSSED, [0, 1, 2]),
        (True, WEIGHTED, [1, 2, 0]),
        (True, CROSSED | WEIGHTED, [2, 1, 0]),
    ],
)
def test_the_order_of_sobol_axes(outliers, options, order):
    model = VQR.from_formula(
        "a + b + c ~ x", data(outliers), reference=reference.Sobol(8), **options
    )
    first_point = np.array([0.3627175903, 0.8505854672, 0.931366005])
    assert_allclose(model.fit().grid.iloc[0], first_point[order], atol=1e-9)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [0.890821260191483, 2.375448679454119, 1.4780150841654327]),
        (WEIGHTED, [0.858170631303531, 2.322000283671327, 1.4485871990382495]),
    ],
)
def test_the_robust_scale(options, expected):
    frame = data(outliers=True)
    frame.loc[frame["g"] <= 2, "b"] = 0.0
    model = VQR.from_formula("a + b + c ~ x", frame, grid=2, scale="robust", **options)
    assert_allclose(model.scale, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("rows", "options", "expected"),
    [
        (120, {}, {"x": -0.004425654645201938, "h": 1.0, "g": 0.0}),
        (120, WEIGHTED, {"x": -0.004425654645201938, "h": 1.0, "g": 0.0}),
        (80, {}, {"x": -0.035396916054518876, "h": 1.5, "g": 0.0}),
        (80, WEIGHTED, {"x": -0.044242678085070965, "h": 2.0, "g": 1.0}),
        (79, {}, {"x": -0.044242678085070965, "h": 2.0, "g": 1.0}),
        (79, WEIGHTED, {"x": -0.044242678085070965, "h": 2.0, "g": 1.0}),
    ],
)
def test_default_covariate_values(rows, options, expected):
    results = VQR.from_formula("a + b ~ x + h + C(g)", data()[-rows:], grid=2, **options).fit()
    assert dict(results.region(0.5).at) == pytest.approx(expected, rel=1e-12)
