import numpy as np
import pandas as pd
import pytest

from vqrmodels._design import from_formula


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    n = 120
    return pd.DataFrame(
        {
            "y1": rng.uniform(1, 5, n),
            "y2": rng.uniform(1, 5, n),
            "x": rng.uniform(1, 9, n),
            "z": rng.normal(size=n),
            "g": rng.choice(["a", "b", "c"], n).astype(object),
            "kids": rng.integers(1, 4, n),
            "urban": rng.random(n) < 0.6,
            "w": rng.integers(1, 5, n),
        }
    )


@pytest.fixture
def build():
    def build(formula, data, namespace=None, **options):
        return from_formula(formula, data, namespace=namespace or {}, **options)

    return build
