"""The many kinds of learner, container and splitter that scikit-learn's users bring."""

import importlib
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import threadpoolctl
from scipy import special, stats
from sklearn import config_context
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor, StackingRegressor, VotingRegressor
from sklearn.feature_extraction import DictVectorizer
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import (
    GammaRegressor,
    LinearRegression,
    PoissonRegressor,
    Ridge,
    TweedieRegressor,
)
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.tree import DecisionTreeRegressor
from threadpoolctl import threadpool_info, threadpool_limits

from vqrmodels import InputError, VQRWarning
from vqrmodels.learn import VQRRegressor

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.uniform(-1, 1, (240, 2)), columns=["a", "b"])
Y = pd.DataFrame({"p": 3 * X.a, "q": X.b}) + 0.2 * RNG.normal(size=(240, 2))
LEAK = Y.p + 0.01 * RNG.normal(size=240)
U = [0.2, 0.7]


def quick(learner=None, **options):
    """With no search for the degree, which test_estimator.py covers."""
    defaults = {"cv": 3, "grid": 4, "degree": None, "random_state": 0}
    return VQRRegressor(learner, **defaults | options)


@pytest.fixture(scope="module")
def plain():
    """The quantiles from least squares on X."""
    return quick(LinearRegression()).fit(X, Y).predict(X, U)


# Columns that the learner does not use


def keeping(columns):
    return make_pipeline(make_column_transformer((StandardScaler(), columns)), LinearRegression())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("learner", "container"),
    [
        (keeping(["a", "b"]), pd.DataFrame),
        (keeping([1, 2]), np.asarray),
        (keeping(["a", "b"]), pl.from_pandas),
        (keeping(["a", "b"]), pa.Table.from_pandas),
        (make_pipeline(FunctionTransformer(lambda X: X[:, 1:3]), LinearRegression()), np.asarray),
    ],
    ids=["pandas", "numpy", "polars", "pyarrow", "function"],
)
def test_a_column_that_the_learner_drops_has_no_effect(learner, container, plain):
    wide = pd.concat([LEAK.rename("leak"), X, Y.q.rename("exact")], axis=1)
    est = quick(learner).fit(container(wide), Y)
    gone = container(wide.assign(leak=np.nan, exact=0.0))
    assert est.predict(gone, U) == pytest.approx(plain, abs=1e-7)


@pytest.mark.slow
def test_many_dropped_columns_do_not_crowd_out_the_used_ones():
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(240, 50))).add_prefix("noise")
    wide = pd.concat([noise.iloc[:, :21], X.a, noise.iloc[:, 21:], X.b], axis=1)
    selector = FunctionTransformer(lambda X: X[["a", "b"]].to_numpy())
    learner = make_pipeline(selector, DecisionTreeRegressor(max_depth=2))
    found = quick(learner).fit(wide, Y).predict(wide)
    assert found == pytest.approx(quick(learner).fit(X, Y).predict(X))
    # Four leaves alone would miss this line by 0.37 on average.
    assert np.abs(found[:, 0] - 3 * X.a).mean() < 0.1


# Learners for restricted outcomes


def transformed(func, inverse):
    return TransformedTargetRegressor(func=func, inverse_func=inverse, check_inverse=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("learner", "link"),
    [
        (PoissonRegressor(alpha=0), np.exp),
        (GammaRegressor(alpha=0), np.exp),
        (TweedieRegressor(power=1.5, alpha=0), np.exp),
        (HistGradientBoostingRegressor(loss="gamma", max_iter=3, learning_rate=0.7), np.exp),
        (GridSearchCV(TweedieRegressor(alpha=0), {"power": [0, 2]}, cv=2), np.exp),
        (transformed(np.log, np.exp), np.exp),
        (transformed(special.logit, special.expit), special.expit),
    ],
    ids=["poisson", "gamma", "tweedie", "boosted", "search", "log", "logit"],
)
def test_a_learner_for_restricted_outcomes_gives_the_true_quantiles(learner, link):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (1000, 1))
    y = link(0.5 * x[:, 0] + 0.2 * rng.normal(size=1000))
    est = quick(learner, grid=20).fit(x, y)
    at = np.array([-0.6, 0.0, 0.6])
    for u in (0.1, 0.9):
        truth = link(0.5 * at + 0.2 * stats.norm.ppf(u))
        assert est.predict(at[:, None], u) == pytest.approx(truth, rel=0.08)


@pytest.mark.slow
def test_a_positive_learner_learns_a_dependence_that_changes_sign():
    rng = np.random.default_rng(0)
    x = rng.choice([-1.0, 1.0], (600, 1))
    first, other = rng.normal(size=(2, 600))
    y = 10 + np.column_stack([first, 0.8 * x[:, 0] * first + 0.6 * other])
    draws = quick(PoissonRegressor(), grid=8).fit(x, y).sample([[-1.0], [1.0]], 2000)
    assert [np.corrcoef(each.T)[0, 1] for each in draws] == pytest.approx([-0.8, 0.8], abs=0.1)


@pytest.mark.slow
def test_a_stack_that_chooses_its_last_stage_is_a_regressor():
    stack = StackingRegressor([("line", LinearRegression())], cv=2)
    for learner in (stack, make_pipeline(StandardScaler(), stack)):
        found = quick(learner, shape=False).fit(X, Y.p).predict(X)
        assert np.abs(found - 3 * X.a).max() < 0.15
    with pytest.raises(InputError, match="must be a scikit-learn regressor"):
        quick(make_pipeline(StandardScaler())).fit(X, Y)


# Weights


class OtherPipeline(Pipeline):
    """As imbalanced-learn's is."""


def tree():
    return DecisionTreeRegressor(max_depth=2)


def scaled(regressor):
    return make_pipeline(StandardScaler(), regressor)


def declared():
    scaler = StandardScaler().set_fit_request(sample_weight=False)
    return make_pipeline(scaler, tree().set_fit_request(sample_weight=True))


DEPTH = {"decisiontreeregressor__max_depth": [2]}
WRAPPED = {
    "pipeline": lambda: scaled(tree()),
    "voting": lambda: VotingRegressor([("a", tree()), ("b", scaled(tree())), ("c", "drop")]),
    "search": lambda: GridSearchCV(scaled(tree()), DEPTH, cv=2),
    "search of another pipeline": lambda: GridSearchCV(OtherPipeline(scaled(tree()).steps), {}),
    "target": lambda: TransformedTargetRegressor(scaled(tree())),
    "stack": lambda: StackingRegressor([("a", scaled(tree()))], LinearRegression(), cv=2),
}
ROUTED = {
    "declared": declared,
    "half declared": lambda: scaled(tree().set_fit_request(sample_weight=True)),
    "search of declared": lambda: GridSearchCV(declared(), DEPTH, cv=2, scoring="r2"),
    "undeclared": WRAPPED["voting"],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WRAPPED | ROUTED)
def test_weights_reach_the_regressors_inside(name):
    """The rows that count have a bump. Twice as many rows of tiny weight have a step instead."""
    rng = np.random.default_rng(0)
    x = rng.choice([-2.0, -1.0, 0.0, 1.0, 2.0], (300, 1))
    counts = np.arange(300) % 3 == 0
    y = np.where(counts, 5 * (x[:, 0] == -1), 50 * (x[:, 0] + 0.5) ** 2 * (x[:, 0] > 0))
    y = y + 0.1 * rng.normal(size=300)
    with config_context(enable_metadata_routing=name in ROUTED):
        learner = (WRAPPED | ROUTED)[name]()
        est = quick(learner, shape=False).fit(x, y, np.where(counts, 1, 1e-7))
        assert est.predict([[-2.0], [-1.0], [0.0]]) == pytest.approx([0, 5, 0], abs=0.2)


def test_the_warning_about_weights_names_the_part_that_takes_none():
    voting = VotingRegressor([("a", tree()), ("b", scaled(KNeighborsRegressor()))])
    with pytest.warns(VQRWarning, match="KNeighborsRegressor takes no sample_weight"):
        quick(voting, shape=False).fit(X[:50], Y.p[:50], np.arange(1, 51))
    with config_context(enable_metadata_routing=True):
        declining = scaled(Ridge().set_fit_request(sample_weight=False))
        with pytest.warns(VQRWarning, match="Ridge takes no sample_weight"):
            quick(declining, shape=False).fit(X[:50], Y.p[:50], np.arange(1, 51))


# Containers


def as_records(documents):
    return [dict.fromkeys(document.split(), 1) for document in documents]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("vectorizer", "container"),
    [
        (
            CountVectorizer(),
            lambda documents: pd.Series(documents, index=range(len(documents))[::-1]),
        ),
        (CountVectorizer(), list),
        (CountVectorizer(), np.array),
        (CountVectorizer(), pl.Series),
        (DictVectorizer(), as_records),
    ],
    ids=["pandas", "list", "numpy", "polars", "records"],
)
def test_documents_go_to_the_learner_as_they_are(vectorizer, container):
    rng = np.random.default_rng(0)
    large = rng.random(200) < 0.5
    documents = container(["large red house" if each else "small house" for each in large])
    y = 4 * large + 0.1 * rng.normal(size=200)
    est = quick(LinearRegression()).fit(X[:20], Y[:20])  # whose columns must be forgotten
    est.set_params(learner=make_pipeline(vectorizer, Ridge(0.01)))
    est.fit(documents, y, np.arange(200) > 5)
    new = container(["small house", "large red house"])
    assert est.predict(new) == pytest.approx([0, 4], abs=0.1)
    regions = est.conformalize(documents, y, method="ranks")
    assert regions.contains(new, [0, 0]).tolist() == [True, False]


@pytest.mark.slow
def test_a_pyarrow_table_is_read_as_a_frame_is(plain):
    table, outcomes = pa.Table.from_pandas(X), pa.Table.from_pandas(Y)
    est = quick(LinearRegression()).fit(table, outcomes)
    assert est.predict(table, U) == pytest.approx(plain, abs=1e-7)
    assert est.ranks(table, outcomes.select(["q", "p"])) == pytest.approx(est.ranks(table, Y))
    assert quick().fit(table, outcomes).predict(table) == pytest.approx(
        quick().fit(X, Y).predict(X)
    )


# Processes and threads


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_the_multiprocessing_backend_gives_the_same_fit(plain):
    with joblib.parallel_config("multiprocessing"):
        est = quick(LinearRegression(), n_jobs=2).fit(X, Y)
    assert est.predict(X, U) == pytest.approx(plain, abs=1e-12)


def test_threads_that_predict_at_once_leave_the_thread_counts_as_they_were(monkeypatch):
    """The first thread to enter `predict` is made the first to leave it."""
    est = quick(LinearRegression(), shape=False).fit(X, Y.p)
    first_inside, second_inside, first_done = (threading.Event() for _ in range(3))
    predict = LinearRegression.predict

    def waiting(self, rows):
        is_first = len(rows) == 1
        (first_inside if is_first else second_inside).set()
        assert (second_inside if is_first else first_done).wait(60)
        return predict(self, rows)

    def first():
        est.predict(X[:1])
        first_done.set()

    def second():
        assert first_inside.wait(60)
        est.predict(X[:2])

    monkeypatch.setattr(LinearRegression, "predict", waiting)
    with threadpool_limits(2), ThreadPoolExecutor(2) as pool:
        before = [each["num_threads"] for each in threadpool_info()]
        if hasattr(threadpoolctl.OpenBLASController, "clear_controlling_thread"):
            threadpoolctl.OpenBLASController.clear_controlling_thread()
        for future in [pool.submit(first), pool.submit(second)]:
            future.result()
        assert [each["num_threads"] for each in threadpool_info()] == before


# Splitters


@pytest.mark.slow
def test_the_estimators_seed_reaches_splitters_that_have_none():
    cv = KFold(3, shuffle=True)
    stack = StackingRegressor([("a", tree())], LinearRegression(), cv=KFold(2, shuffle=True))
    one, two = (quick(stack, cv=cv, shape=False).fit(X, Y.p).predict(X) for _ in range(2))
    assert (one == two).all()
    assert cv.random_state is None


@pytest.mark.parametrize("cv", [KFold(3, shuffle=True), KFold(3), list(KFold(3).split(X))])
def test_folds_that_split_a_group_are_refused(cv):
    with pytest.raises(InputError, match=r"groups in different folds.*GroupKFold"):
        quick(LinearRegression(), cv=cv).fit(X, Y, groups=np.arange(240) % 40)


# Messages


@pytest.mark.slow
@pytest.mark.parametrize("learner", [None, LinearRegression(), tree()], ids=str)
@pytest.mark.parametrize(("parts", "total"), [(2, 1), (3, 100)])
def test_shares_are_said_to_sum_to_their_own_total(learner, parts, total):
    logits = X.a.to_numpy()[:, None] * np.arange(parts) + np.random.default_rng(0).random(
        (240, parts)
    )
    with pytest.warns(VQRWarning) as caught:
        quick(learner, grid=3).fit(X, total * special.softmax(logits, axis=1))
    (message,) = (str(each.message) for each in caught if "constant" in str(each.message))
    assert f"sum to a constant ({total})" in message


def test_without_scikit_learn_the_advice_names_its_distribution(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    monkeypatch.delitem(sys.modules, "vqrmodels.learn")
    with pytest.raises(ImportError, match='pip install "scikit-learn"'):
        importlib.import_module("vqrmodels.learn")
