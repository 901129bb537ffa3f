"""Learned fits against simulations whose laws are known."""

import numpy as np
import pytest
from matplotlib.path import Path
from scipy import stats
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer
from sklearn.tree import DecisionTreeRegressor

from vqrmodels import InputError, datasets
from vqrmodels.learn import VQRRegressor

SPLINES = make_pipeline(SplineTransformer(6, include_bias=False), LinearRegression())


def law(x):
    """The mean, standard deviations and correlation of two normal outcomes."""
    mean = np.column_stack([2 * np.sin(3 * x), 100 * x**2])
    return mean, np.column_stack([0.3 + x**2, 20 * np.exp(np.sin(2 * x))]), 0.8 * np.cos(3 * x)


def simulate(n, seed):
    rng = np.random.default_rng(seed)
    x, (a, b) = rng.uniform(-1, 1, n), rng.normal(size=(2, n))
    mean, sd, rho = law(x)
    return x[:, None], mean + sd * np.column_stack([a, rho * a + np.sqrt(1 - rho**2) * b])


CALIBRATION, (X, Y) = simulate(2000, 1), simulate(3000, 2)


@pytest.fixture(scope="module")
def est():
    return VQRRegressor(SPLINES, cv=3, grid=10, random_state=0).fit(*simulate(4000, 0))


def test_regions_are_about_the_true_ellipses(est):
    regions, (_, sd, rho) = est.conformalize(*CALIBRATION), law(X[:, 0])
    truth = np.pi * stats.chi2.ppf(0.9, 2) * sd.prod(axis=1) * np.sqrt(1 - rho**2)
    assert regions.volume(X[:200]) == pytest.approx(truth[:200], rel=0.3)
    assert regions.volume(X[:200]).mean() == pytest.approx(truth[:200].mean(), rel=0.08)
    by_fifth = regions.contains(X, Y)[X[:, 0].argsort()].reshape(5, -1).mean(axis=1)
    assert by_fifth == pytest.approx(0.9, abs=0.05)


def test_the_score_is_near_the_true_likelihood_and_no_row_decides_it(est):
    _, sd, rho = law(X[:, 0])
    entropy = np.mean(1 + np.log(2 * np.pi * sd.prod(axis=1) * np.sqrt(1 - rho**2)))
    assert est.score(X, Y) == pytest.approx(-entropy, abs=0.07)
    far = np.vstack([[1e9, 0], Y[1:]])
    assert est.score(X, far) == pytest.approx(est.score(X, Y), abs=0.05)


def test_draws_and_ranks_follow_the_true_law(est):
    x = np.array([0.0, 0.9])
    for draws, mean, sd, rho in zip(est.sample(x[:, None], 5000), *law(x), strict=True):
        assert (draws.mean(axis=0) - mean) / sd == pytest.approx(0, abs=0.15)
        assert draws.std(axis=0) == pytest.approx(sd, rel=0.15)
        assert np.corrcoef(draws.T)[0, 1] == pytest.approx(rho, abs=0.1)
    u = est.ranks(X, Y)
    assert max(stats.kstest(column, "uniform").statistic for column in u.T) < 0.04
    inner = (np.abs(u - 0.5) < 0.49).all(axis=1)
    assert est.predict(X, u)[inner] == pytest.approx(Y[inner], abs=1e-5)


@pytest.mark.parametrize("method", ["density", "ranks"])
def test_contains_boundary_and_volume_agree(est, method):
    regions, x = est.conformalize(*CALIBRATION, 0.8, method=method), np.array([[0.8]])
    (edge,) = regions.boundary(x)
    area = np.nansum(edge[:-1, 0] * edge[1:, 1] - edge[1:, 0] * edge[:-1, 1]) / 2
    assert regions.volume(x)[0] == pytest.approx(area, rel=0.02)
    points = np.random.default_rng(0).uniform(np.nanmin(edge, 0), np.nanmax(edge, 0), (1000, 2))
    inside = regions.contains(np.repeat(x, 1000, axis=0), points)
    assert np.mean(inside != Path(edge).contains_points(points)) < 0.01
    assert not regions.contains(x, [[np.nan, 0]])[0]
    assert "80%" in regions._repr_html_()


def test_weights_choose_the_population_that_is_covered(est):
    x, y = CALIBRATION
    noisy = np.arange(2000) % 2 == 0
    y = np.where(noisy[:, None], 2 * y - law(x[:, 0])[0], y)
    regions = est.conformalize(x, y, sample_weight=np.where(noisy, 1e-3, 1))
    assert regions.contains(X, Y).mean() == pytest.approx(0.9, abs=0.03)
    assert est.conformalize(x, y).contains(X, Y).mean() > 0.98
    with pytest.raises(InputError, match="times their heaviest"):
        est.conformalize(x, y, sample_weight=np.r_[1e4, np.ones(1999)])


@pytest.mark.slow
def test_a_noisy_learner_does_not_blur_the_banana():
    """The ellipse's area is about 7, and the best formula's regions have about 1.9."""
    data = datasets.simulate_banana(5000, seed=0).to_numpy()
    x, y = data[:, 2:], data[:, :2]
    learner = DecisionTreeRegressor(min_samples_leaf=20)
    est = VQRRegressor(learner, cv=3, random_state=0).fit(x[:2000], y[:2000])
    regions = est.conformalize(x[2000:], y[2000:])
    assert regions.volume(x[:100]).mean() < 1.95
    assert regions.contains([[0.5]] * 3, [[-1, 1.8], [0, 1.8], [1, 1.8]]).tolist() == [1, 0, 1]


@pytest.mark.slow
def test_a_skew_that_turns_with_the_covariate_is_learned():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (3000, 1))
    y = np.sign(np.cos(5 * x[:, 0])) * (rng.exponential(size=3000) - 1)
    est = VQRRegressor(DecisionTreeRegressor(max_leaf_nodes=5), cv=3, grid=20, random_state=0)
    upper = est.fit(x, y).predict([[0.0], [0.6]], 0.9)
    assert "shape[y1]" in est.results_.model.exog_names
    assert upper == pytest.approx([np.log(10) - 1, 1 + np.log(0.9)], abs=0.17)


@pytest.mark.slow
def test_three_outcomes_get_the_true_ellipsoid():
    rng = np.random.default_rng(0)
    x, root = rng.normal(size=(4000, 1)), np.linalg.cholesky(0.9 + 0.1 * np.eye(3))
    y = x + rng.normal(size=(4000, 3)) @ root.T
    est = VQRRegressor(LinearRegression(), cv=3, grid=4, random_state=0).fit(x[:1500], y[:1500])
    truth = 4 / 3 * np.pi * stats.chi2.ppf(0.9, 3) ** 1.5 * np.linalg.det(root)
    assert est.conformalize(x[1500:], y[1500:]).volume(x[:5]) == pytest.approx(truth, rel=0.1)


@pytest.mark.slow
def test_a_gross_error_moves_no_region_however_large():
    (x, y), found = simulate(600, 0), []
    for value in (1e6, 1e30):
        y[5, 0] = value
        est = VQRRegressor(SPLINES, cv=3, shape=False, grid=6, random_state=0).fit(x, y)
        found.append(est.conformalize(X[:599], Y[:599]).volume(X[:20]))
    assert found[1] == pytest.approx(found[0], rel=0.02)
