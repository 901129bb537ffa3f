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


@pytest.fixture
def states():
    """Forty units in eight states, over fifteen years."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.repeat(range(40), 15), "year": np.tile(range(2000, 2015), 40)})
    frame["state"] = frame.id // 5
    frame["x"] = rng.normal(size=600)
    frame["y"] = frame.x + rng.normal(size=600)
    return frame
