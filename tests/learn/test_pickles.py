"""Estimators and regions pickled by each release load, and give the numbers that they gave.

The learner is defined here, so the files hold none of scikit-learn's objects and suit any version
of it. Never rewrite them: run this module as a script to add the current release's.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, RegressorMixin

import vqrmodels
from vqrmodels.learn import VQRRegressor

FOLDER = Path(__file__).parents[1] / "fixtures" / "learn"


class Quadratic(RegressorMixin, BaseEstimator):
    """Least squares on the covariates and their squares."""

    def fit(self, X, y):
        self.coef_ = np.linalg.lstsq(self.terms(X), y, rcond=None)[0]
        return self

    def predict(self, X):
        return self.terms(X) @ self.coef_

    def terms(self, X):
        return np.column_stack([np.ones(len(X)), X, X**2])


class Unpickler(pickle.Unpickler):
    def find_class(self, module, name):
        """The learner was pickled as a class of the script."""
        return Quadratic if module == "__main__" else super().find_class(module, name)


def simulate(n, seed):
    rng = np.random.RandomState(seed)  # unlike a Generator's, its stream never changes
    X = pd.DataFrame(rng.uniform(-1, 1, (n, 2)), columns=["a", "b"])
    t = rng.uniform(-1, 1, n)
    Y = pd.DataFrame({"p": 3 * X.a**2 + (1.2 + X.b) * t, "q": X.b + 2 * t**2})
    return X, Y + 0.1 * rng.normal(size=(n, 2))


def fit(kind):
    learner = {"learned": Quadratic(), "linear": None}[kind]
    return VQRRegressor(learner, cv=3, grid=4, random_state=0).fit(*simulate(200, 0))


def numbers(estimator):
    X, Y = simulate(60, 1)
    values = {
        "predict": estimator.predict(X[:5], [0.2, 0.7]),
        "ranks": estimator.ranks(X[:5], Y[:5]),
        "score": estimator.score(X, Y),
    }
    for method in ("density", "ranks"):
        regions = estimator.conformalize(X, Y, 0.8, method=method)
        values[f"{method} contains"] = regions.contains(X, Y + 0.2)
        values[f"{method} volume"] = regions.volume(X[:5])
    return {key: np.asarray(value, float).tolist() for key, value in values.items()}


def write_regions():
    estimator = fit("learned")
    methods = "density", "ranks"
    regions = {each: estimator.conformalize(*simulate(60, 1), 0.8, method=each) for each in methods}
    with open(FOLDER / "regions" / f"{vqrmodels.__version__}.pickle", "xb") as file:
        pickle.dump(regions, file, protocol=4)


def assert_gives(estimator, record):
    found = numbers(estimator)
    for key, expected in json.loads(record.read_text()).items():
        # Areas count the cells of a mesh in single precision, so one cell may change sides.
        tolerance = 2e-3 if "volume" in key else 1e-6
        assert_allclose(found[key], expected, rtol=tolerance, atol=1e-9, err_msg=key)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.pickle")), ids=lambda path: path.stem)
def test_a_pickled_estimator_gives_its_numbers(path):
    with path.open("rb") as file:
        assert_gives(Unpickler(file).load(), path.with_suffix(".json"))


@pytest.mark.parametrize("path", sorted(FOLDER.glob("regions/*")), ids=lambda path: path.stem)
def test_pickled_regions_are_those_of_their_estimator(path):
    with path.open("rb") as file:
        by_method = Unpickler(file).load()
    expected = json.loads((FOLDER / f"learned-{path.stem}.json").read_text())
    X, Y = simulate(60, 1)
    for method in ("density", "ranks"):
        regions = by_method[method]
        assert regions.contains(X, Y + 0.2).tolist() == expected[f"{method} contains"]
        assert_allclose(regions.volume(X[:5]), expected[f"{method} volume"], rtol=2e-3)
        assert "p, q" in regions._repr_html_()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["learned", "linear"])
def test_a_learner_that_uses_every_column_is_fitted_as_it_was(kind):
    assert_gives(fit(kind), FOLDER / f"{kind}-0.2.0.json")


if __name__ == "__main__":
    for kind in ("learned", "linear"):
        estimator = fit(kind)
        name = f"{kind}-{vqrmodels.__version__}"
        with open(FOLDER / f"{name}.pickle", "xb") as file:
            pickle.dump(estimator, file, protocol=4)
        (FOLDER / f"{name}.json").write_text(json.dumps(numbers(estimator)))
    write_regions()
