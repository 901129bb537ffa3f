"""A pair's verdict is about that pair, whatever other outcomes are listed."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from vqrmodels import VQR, VQRWarning

NUMBERS = ["estimate", "std_err", "pvalue"]


@pytest.fixture(scope="module")
def data():
    x, a, b, e = np.random.default_rng(0).normal(size=(4, 500))
    return pd.DataFrame({"x": x, "a": x + a, "b": b, "c": a + b + 0.7 * e})


@pytest.mark.parametrize("third", ["c", "I(1000 * c)"])
def test_a_pair_gets_what_its_own_fit_gives(data, third):
    own = VQR.from_formula("a + b ~ x", data).fit().cross_derivatives({"x": 1})
    result = VQR.from_formula(f"a + {third} + b ~ x", data).fit()
    cross = result.cross_derivatives({"x": 1})
    assert cross.average["verdict"].tolist() == ["complements", "inconclusive", "complements"]
    assert_allclose(cross.average[NUMBERS].iloc[[1]], own.average[NUMBERS])
    local = cross.local.query("first == 'a' and second == 'b'")
    assert_allclose(local[["u_a", "u_b", *NUMBERS]], own.local[["u_a", "u_b", *NUMBERS]])
    assert "substitutes" not in str(result.summary().tables[-1])


def test_the_joint_derivative_is_the_roots_entry_and_gets_no_verdict(data):
    covariance = [[1, 0, 1], [0, 1, 1], [1, 1, 2.49]]
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(values) @ vectors.T
    result = VQR.from_formula("a + b + c ~ x", data, reference="normal").fit()
    joint = result.cross_derivatives(joint=True).average
    assert_allclose(joint["estimate"], root[np.triu_indices(3, 1)], atol=0.12)
    assert set(joint["verdict"]) == {"not given"}

    result.remove_data()
    with pytest.warns(VQRWarning, match="needs each pair's own fit"):
        pd.testing.assert_frame_equal(result.cross_derivatives().average, joint)
    assert "not given" in str(result.summary())
