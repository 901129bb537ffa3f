"""The density, draws and typicality, against a known normal model."""

import numpy as np
import pytest
from scipy import stats

from vqrmodels import VQR, InputError, datasets, reference

TRUTH, AT = datasets.simulate_normal(10_000, seed=0), {"z1": 0.5}
MESH, CELL = np.mgrid[-6:8:71j, -6:8:71j].reshape(2, -1).T, 0.2**2


@pytest.fixture(scope="module", params=["uniform", "normal"])
def results(request):
    options = {"reference": request.param, "grid": 14, "scale": [1, 1.5]}
    return VQR.from_formula(TRUTH.formula, TRUTH.data, **options).fit()


def test_the_density_integrates_to_one_and_matches_the_truth(results):
    density = results.density(MESH, AT)
    assert density.sum() * CELL == pytest.approx(1, abs=0.02)
    assert (density - TRUTH.density(MESH, AT)).abs().sum() * CELL < 0.1


def test_the_density_is_zero_far_away_and_nan_for_a_gap(results):
    assert results.density([1e3, 0]) == 0
    assert np.isnan(results.density([np.nan, 0]))


def test_the_density_of_one_skewed_outcome():
    results = VQR(np.random.default_rng(0).gamma(3, size=10_000)).fit()
    y = np.linspace(0.5, 8, 16)
    assert np.abs(results.density(y) - stats.gamma.pdf(y, 3)).max() < 0.025


def test_given_points_have_no_density():
    y = TRUTH.data[["y1", "y2"]][:100]
    results = VQR(y, reference=reference.Empirical(y, size=20)).fit()
    with pytest.raises(InputError, match="no density"):
        results.density([0, 0])


def test_draws_have_the_true_moments(results):
    draws, root = results.sample(20_000, AT, seed=1), np.array([[1.25, 0.4], [0.4, 1.25]])
    assert draws.mean().to_numpy() == pytest.approx([1.5, 0.25], abs=0.06)
    assert draws.cov().to_numpy() == pytest.approx(root @ root, abs=0.12)
    assert draws.equals(results.sample(20_000, AT, seed=1))


def test_typicality_follows_the_true_ranks():
    results = VQR.from_formula(TRUTH.formula, TRUTH.data, reference="normal", grid=14).fit()
    table, u = results.typicality(), TRUTH.ranks.to_numpy()
    assert np.abs(table["upper_tail"] - stats.norm.sf(u).prod(axis=1)).mean() < 0.01
    assert np.abs(table["lower_tail"] - stats.norm.cdf(u).prod(axis=1)).mean() < 0.01
    assert np.abs(table["level"] - stats.chi2.cdf(np.sum(u**2, axis=1), 2)).mean() < 0.02


def test_the_centre_of_the_ball_has_a_quarter_in_each_tail():
    results = VQR.from_formula(TRUTH.formula, TRUTH.data[:500], reference="ball", grid=6).fit()
    row = results.typicality(results.predict(AT).assign(**AT)).iloc[0]
    assert row.to_numpy() == pytest.approx([0.25, 0.25, 0, 0], abs=0.003)


def test_the_distance_keeps_growing(results):
    table = results.typicality({"y1": [3, 10, 100, 1e4], "y2": [0] * 4, "z1": [0.5] * 4})
    assert (np.diff(table["distance"]) > 0).all()
    assert table["distance"].iloc[-1] > 1000
