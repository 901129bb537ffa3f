"""`VQRRegressor` as scikit-learn's users meet it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, ShuffleSplit, cross_val_score
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.tree import DecisionTreeRegressor, ExtraTreeRegressor
from sklearn.utils.estimator_checks import check_estimator
from statsmodels.api import add_constant

from vqrmodels import VQR, InputError, VQRWarning
from vqrmodels.learn import VQRRegressor
from vqrmodels.learn._crossfit import CrossFitting

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.uniform(-1, 1, (240, 2)), columns=["a", "b"])
Y = pd.DataFrame({"p": 3 * X.a**2, "q": X.b}) + 0.2 * RNG.normal(size=(240, 2))
TREE = DecisionTreeRegressor(min_samples_leaf=10)


def quick(learner=None, **options):
    return VQRRegressor(learner, **{"cv": 3, "grid": 4, "random_state": 0} | options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_checks():
    reason = "A repeated row is more evidence for a term than a heavy one, and can change folds."
    names = [f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")]
    estimator = quick(DecisionTreeRegressor(max_depth=2), grid=2, shape=False)
    found = check_estimator(estimator, expected_failed_checks=dict.fromkeys(names, reason))
    assert sum(check["status"] == "passed" for check in found) > 45


def test_without_a_learner_it_is_the_linear_fit():
    weights, u = RNG.integers(0, 4, 240), [0.3, 0.8]
    padded = X.assign(twice=2 * X.a, one=1.0)
    est = quick().fit(padded, Y, weights)
    direct = VQR(Y, add_constant(X), weights=weights, grid=4).fit()
    assert est.predict(padded, u) == pytest.approx(direct.predict(u=u).to_numpy(), abs=1e-8)
    assert est.ranks(padded, Y[["q", "p"]]) == pytest.approx(direct.ranks().to_numpy(), abs=1e-6)


@pytest.fixture
def features_seen(monkeypatch):
    """The cross-fitted features of each fit's own rows."""
    learn, seen = CrossFitting.learn, []

    def watched(*args):
        learners, features = learn(*args)
        seen.append(np.hstack(list(features.values())))
        return learners, features

    monkeypatch.setattr(CrossFitting, "learn", watched)
    return seen


@pytest.mark.slow
def test_a_rows_features_do_not_move_with_its_outcomes(features_seen):
    """With one neighbour, even another row's residual would give this row's outcome away."""
    moved = Y[:50].copy()
    moved.iloc[:10] += [5, -3]
    for outcomes in (Y[:50], moved):
        quick(KNeighborsRegressor(1), cv=KFold(5)).fit(X[:50], outcomes)
    before, after = features_seen
    assert (before[:10] == after[:10]).all()
    assert (before[10:] != after[10:]).any(axis=0).all()


class Spy(RegressorMixin, BaseEstimator):
    """Checks its weights, and predicts nonsense for any group that it was trained on."""

    def fit(self, X, y, sample_weight=None):
        self.groups_, self.mean_ = set(X.group), np.mean(y)
        assert (sample_weight == X.weight).all()
        return self

    def predict(self, X):
        return np.where(X.group.isin(self.groups_), 1000, self.mean_)


@pytest.mark.slow
@pytest.mark.parametrize("cv", [3, GroupKFold(3), KFold(3)], ids=str)
def test_groups_stay_together_and_weights_reach_the_learner(cv, features_seen):
    frame = X.assign(group=[f"g{i // 4}" for i in range(240)], weight=RNG.integers(0, 3, 240))
    quick(make_pipeline(Spy()), cv=cv).fit(frame, Y, frame.weight, groups=frame.group)
    assert np.abs(features_seen[0]).max() < 10
    with pytest.warns(VQRWarning, match="takes no sample_weight"):
        quick(KNeighborsRegressor()).fit(X[:50], Y[:50], np.arange(1, 51))


@pytest.mark.slow
def test_one_seed_gives_one_fit_for_any_number_of_jobs():
    import joblib

    learner = ExtraTreeRegressor(min_samples_leaf=10)
    one, other = (quick(learner, random_state=seed).fit(X, Y) for seed in (0, 1))
    with joblib.parallel_backend("threading"):
        two = pickle.loads(pickle.dumps(quick(learner, n_jobs=2).fit(X, Y)))
    assert (one.predict(X) == two.predict(X)).all()
    assert (one.sample(X, 2) == two.sample(X, 2)).all()
    assert (one.predict(X) != other.predict(X)).any()


@pytest.mark.slow
def test_whole_floats_serve_as_seeds_and_numbers_of_jobs():
    expected = quick(LinearRegression(), random_state=3, n_jobs=1).fit(X, Y)
    found = quick(LinearRegression(), random_state=3.0, n_jobs=np.float64(1)).fit(X, Y)
    assert (found.sample(X, 2) == expected.sample(X, 2)).all()
    assert (found.sample(X, 2, random_state=5.0) == expected.sample(X, 2, random_state=5)).all()


@pytest.mark.slow
def test_a_search_prefers_the_learner_that_sees_the_curve():
    pipeline = make_pipeline(StandardScaler(), quick(shape=False))
    grid = {"vqrregressor__learner": [None, TREE]}
    search = GridSearchCV(pipeline, grid, cv=2, refit=False, error_score="raise").fit(X, Y)
    assert search.best_params_["vqrregressor__learner"] is TREE
    assert cross_val_score(quick(), X, Y.q, cv=2, scoring="r2").min() > 0.8


@pytest.mark.slow
def test_missing_values_and_categories_go_to_the_learner():
    kind = pd.Categorical(RNG.choice(["x", "y", "z"], 240))
    frame = X.assign(kind=kind, a=X.a.where(X.a > -0.5), empty=0.0)
    y = 5 * (kind == "y") + 3 * frame.a.isna() + 0.1 * RNG.normal(size=240)
    boosted = HistGradientBoostingRegressor(max_iter=3, learning_rate=0.9, min_samples_leaf=3)
    assert np.median(np.abs(quick(boosted).fit(frame, y).predict(frame) - y)) < 0.2
    coded = make_pipeline(make_column_transformer((OneHotEncoder(), ["kind"])), LinearRegression())
    found = quick(coded, shape=False).fit(frame, y).predict(frame)
    assert found[kind == "y"].mean() - found[kind == "x"].mean() == pytest.approx(5, abs=0.7)
    with pytest.raises(InputError, match="'kind' holds categories"):
        quick().fit(frame, y)


@pytest.mark.slow
@pytest.mark.parametrize("learner", [None, LinearRegression()], ids=str)
def test_an_outcome_among_the_covariates_warns(learner):
    with pytest.warns(VQRWarning, match="give the outcome 'p' exactly"):
        est = quick(learner).fit(X.assign(p=Y.p), Y.p)
    assert est.predict(X.assign(p=Y.p)) == pytest.approx(Y.p, abs=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learner": LogisticRegression()}, "must be a scikit-learn regressor"),
        ({"learner": LinearRegression}, "must be a scikit-learn regressor"),
        ({"cv": 2}, "at least 3"),
        ({"n_jobs": 1.5}, "n_jobs must be a number of workers"),
        ({"cv": ShuffleSplit(random_state=0)}, "exactly once"),
        ({"degree": "atuo"}, "Did you mean 'auto'"),
        ({"reference": "norml"}, "Did you mean 'normal'"),
    ],
)
def test_bad_options_are_refused_before_the_learner_runs(options, message):
    with pytest.raises(InputError, match=message):
        quick(Spy()).set_params(**options).fit(X, Y)
