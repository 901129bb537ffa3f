"""The entropic objective against SciPy's softmax, and its sampled curvature against the whole."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

from tests.transport.test_linear_algebra import SPACES, random_problem
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._transport import entropic
from vqrmodels._transport.pairs import Pairs
from vqrmodels._transport.softmax import Accuracy, softmax, softmax_shares


def all_pairs(gaps):
    n, m = gaps.shape
    return Pairs(np.arange(n + 1) * m, np.tile(np.arange(m, dtype=np.int32), n), gaps.ravel())


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(1, 70), st.floats(0.01, 100))
def test_shares_are_scipys_softmax(seed, m, width):
    gaps = np.random.default_rng(seed).exponential(size=(20, m))
    gaps -= gaps.min(axis=1, keepdims=True)
    found = softmax_shares(all_pairs(gaps), np.full(20, width), 40.0)
    assert_allclose(found, special.softmax(-gaps / width, axis=1).ravel(), rtol=1e-13, atol=1e-14)


@pytest.mark.parametrize("dense_share", [0.0, 1.0], ids=["all pairs", "near pairs"])
@pytest.mark.parametrize("kind", SPACES)
def test_both_passes_give_the_objective_and_its_gradient(kind, dense_share, monkeypatch):
    monkeypatch.setattr(entropic, "_DENSE_SHARE", dense_share)
    rng = np.random.default_rng(0)
    problem, maps = random_problem(rng, kind, 60, 45)
    theta = rng.normal(size=problem.unknowns)
    widths = rng.uniform(0.05, 2, 60)
    scaled = (problem.y @ problem.points.T - maps @ theta) / widths[:, None]
    shares = special.softmax(scaled, axis=1)

    objective = entropic.Objective(problem, theta, widths, entropic.FINE, Monitor())
    state = entropic.Iterate(objective, theta)
    value = problem.target @ theta + widths @ special.logsumexp(scaled, axis=1)
    assert state.value == pytest.approx(value, rel=1e-12)
    assert_allclose(
        state.gradient, problem.target - np.einsum("ik,ikj->j", shares, maps), atol=1e-10
    )
    last = entropic.Iterate(objective, theta, final=True)
    points, gaps = last.means()
    assert_allclose(last.gradient, state.gradient, atol=1e-10)
    assert_allclose(points, shares @ problem.points, atol=1e-12)
    below_best = widths[:, None] * (scaled.max(axis=1, keepdims=True) - scaled)
    assert_allclose(gaps, np.sum(shares * below_best, axis=1), atol=1e-11)


def test_the_sample_of_pairs_is_small_and_right_on_average():
    gaps = np.tile(np.linspace(0, 4, 200), (4000, 1))
    ones = np.ones(4000)
    soft = softmax(all_pairs(gaps), ones, ones, Accuracy(32.0, 10.0, sampled=10))
    assert soft.contested == 4000 * 199
    assert soft.t.counts.max() <= 12
    # Sums over ten neighbouring points; the lightest are drawn about 180 times.
    found = np.bincount(soft.t.cells // 10, soft.t.values) / 4000
    assert_allclose(found, special.softmax(-gaps[0]).reshape(20, 10).sum(axis=1), rtol=0.2)


def test_a_row_with_few_near_pairs_keeps_them_all():
    gaps = np.array([[0.0, 1.0, 5.0, 20.0], [0.0, 15.0, 20.0, 25.0]])
    soft = softmax(all_pairs(gaps), np.ones(2), np.ones(2), Accuracy(32.0, 10.0, sampled=3))
    assert soft.curved.tolist() == [True, False]
    assert_allclose(soft.t.values, special.softmax(-gaps[0])[:3])
