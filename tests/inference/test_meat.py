"""The sums of scores and the leverage adjustments, against statsmodels and dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from statsmodels.stats import sandwich_covariance as reference

from vqrmodels._inference import leverage, meat
from vqrmodels._numerics import chunks


def scores_of(seed, n=120):
    """Some columns are full and some nearly empty."""
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, 7)) * (rng.random((n, 7)) < [0.05, 1, 0.03, 1, 0.5, 0.05, 0])


def dense(part):
    return part.covariance(np.eye(part.matrix.shape[0]))


@pytest.mark.parametrize("at_once", [40, 10**6])
@pytest.mark.parametrize("maxlags", [0, 1, 9])
def test_serial_sums_are_newey_and_wests(monkeypatch, maxlags, at_once):
    monkeypatch.setattr(chunks, "MEMORY_BUDGET", at_once)
    scores = scores_of(0)
    found = dense(meat.serial(sparse.csr_array(scores), maxlags))
    assert_allclose(found, reference.S_hac_simple(scores, nlags=maxlags), atol=1e-10)


@pytest.mark.parametrize("count", [2, 40])
def test_clustered_sums(count):
    scores, groups = scores_of(1), np.arange(120) % count
    part = meat.clustered(sparse.csr_array(scores), groups)
    expected = reference.S_crosssection(scores, groups)
    assert_allclose(dense(part), expected, atol=1e-10)
    assert_allclose(part.variances(np.eye(7)), np.diag(expected), atol=1e-10)


@pytest.mark.parametrize("density", [0.01, 0.12, 0.6])
def test_gram_by_every_route(density):
    scores = sparse.csr_array(sparse.random(700, 80, density, random_state=0))
    assert_allclose(meat.gram(scores).toarray(), scores.toarray().T @ scores.toarray())


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(3, 8), st.integers(3, 8))
def test_two_way_covariances_are_never_negative(seed, rows, columns):
    """From three clusters a way, the one-way covariances span all four directions."""
    rng = np.random.default_rng(seed)
    scores, first, second = rng.normal(size=(60, 4)), *rng.integers([rows, columns], size=(60, 2)).T
    ways = [reference.S_crosssection(scores, g) for g in (first, second, first * 8 + second)]
    joint, shown = meat.two_way_covariance(*ways), meat.two_way_rescaled(*ways)
    for floor in ((ways[0] + ways[1]) / 2, ways[0] + ways[1] - ways[2]):
        assert np.linalg.eigvalsh(joint - floor).min() > -1e-7 * np.abs(floor).max()
    assert np.linalg.eigvalsh(shown).min() > -1e-9
    assert_allclose(np.diag(shown), meat.two_way_variances(*map(np.diag, ways)))


def design(kind, rng, n=90):
    groups = np.sort(rng.choice(9, n, p=np.arange(2, 11) / 54))
    dummies = {
        "own": np.eye(9)[groups],
        "nested": np.eye(18)[2 * groups + np.arange(n) % 2],
        "coarser": np.eye(3)[groups % 3],
        "crossed": np.c_[np.eye(9)[groups], np.eye(4)[np.arange(n) % 4][:, 1:]],
    }[kind]
    return np.c_[rng.normal(size=n), dummies], groups


@pytest.mark.parametrize("kind", ["own", "nested", "coarser", "crossed"])
def test_the_cluster_adjustment_is_cr2_with_a_pseudo_inverse(kind):
    rng = np.random.default_rng(0)
    x, groups = design(kind, rng)
    root = np.sqrt(rng.uniform(0.5, 2, len(x)))[:, None]
    maker = np.eye(len(x)) - (x * root) @ np.linalg.pinv(x * root)
    residuals = maker @ rng.normal(size=len(x))
    no_effects = np.empty((len(x), 0), int)
    change = leverage.Leverage(x, no_effects, root.ravel() ** 2).cluster_adjustment(groups)
    adjusted = (x + change) * root
    for rows in groups == np.arange(9)[:, None]:
        values, vectors = np.linalg.eigh(maker[np.ix_(rows, rows)])
        vectors, values = vectors[:, values > 1e-9], values[values > 1e-9]
        corrected = vectors / np.sqrt(values) @ vectors.T @ residuals[rows]
        expected = corrected @ (x * root)[rows]
        assert_allclose(residuals[rows] @ adjusted[rows], expected, atol=1e-9)


def test_a_clusters_own_dummy_is_no_leverage_of_its_rows():
    x, groups = design("own", np.random.default_rng(0))
    within = x[:, 0] - (np.bincount(groups, x[:, 0]) / np.bincount(groups))[groups]
    expected, weights = within**2 / np.sum(within**2), np.ones(len(x))
    assert_allclose(leverage.row_leverage(x, weights, groups), expected, atol=1e-10)
    assert_allclose(leverage.row_leverage(x, weights), expected + 1 / np.bincount(groups)[groups])
