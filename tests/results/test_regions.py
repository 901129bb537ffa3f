"""Prediction regions: their geometry and their coverage."""

import numpy as np
import pytest
from matplotlib.path import Path
from scipy import special, stats

from vqrmodels import VQR, InputError, datasets, reference

BANANA, AT = datasets.simulate_banana(8000, seed=0), {"z1": 0.5}
TRAINING, CALIBRATION, UNSEEN = BANANA[:2000], BANANA[2000:5000], BANANA[5000:]


def fit(**options):
    return VQR.from_formula("y1 + y2 ~ z1", TRAINING, **options).fit()


@pytest.fixture(scope="module")
def results():
    return fit(grid=14)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "method", "level"),
    [
        ({"grid": 10, "scale": [1, 3]}, "ranks", 0.9),
        ({"grid": 10}, "density", 0.9),
        ({"grid": 10, "reference": "normal"}, "ranks", 0.999),
        ({"grid": 8, "reference": "ball", "scale": [1, 3]}, "ranks", 0.99),
        ({"reference": reference.Empirical(UNSEEN[["y1", "y2"]], size=64)}, "ranks", 0.99),
    ],
)
def test_coverage_and_the_agreement_of_contains_boundary_and_volume(options, method, level):
    conformal = fit(**options).conformalize(CALIBRATION, level, method=method)
    error = np.sqrt(2 * level * (1 - level) / 3000)
    assert conformal.contains(UNSEEN).mean() == pytest.approx(level, abs=3.5 * error)
    region = conformal.region(AT)
    edge = region.boundary.to_numpy()
    area = np.nansum(edge[:-1, 0] * edge[1:, 1] - edge[1:, 0] * edge[:-1, 1]) / 2
    assert region.volume == pytest.approx(area, rel=0.02)
    points = np.random.default_rng(0).uniform([-2, -1], [2, 4], (1500, 2))
    assert np.mean(region.contains(points) != Path(edge).contains_points(points)) < 0.005
    assert not region.contains(np.array([[1, 0], [-1, 0], [0, 1], [0, -1]]) * 1e3).any()


def test_density_regions_leave_out_the_hollow(results):
    region = results.region(0.9, AT, method="density")
    assert region.contains([-1, 1.8]) is True
    assert region.contains([1, 1.8]) is True
    assert region.contains([0, 1.8]) is False


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ranks", "density"])
@pytest.mark.parametrize("d", [1, 2, 3])
def test_a_normal_region_is_the_known_ellipsoid(d, method):
    y = np.random.default_rng(0).normal(size=(8000, d)) * np.arange(1, d + 1)
    results = VQR(y, reference="normal", grid={1: 40, 2: 12, 3: 7}[d]).fit()
    region, radius = results.region(0.8, method=method), np.sqrt(stats.chi2.ppf(0.8, d))
    ball = (np.sqrt(np.pi) * radius) ** d / special.gamma(d / 2 + 1)
    assert region.volume == pytest.approx(ball * special.factorial(d), rel=0.06)
    lengths = np.linalg.norm(region.boundary.dropna() / np.arange(1, d + 1), axis=1)
    assert np.median(lengths) == pytest.approx(radius, rel=0.04)


def test_two_clusters_give_two_intervals():
    rng = np.random.default_rng(0)
    results = VQR(rng.normal(size=20_000) + rng.choice([-5, 5], 20_000)).fit()
    ends = results.region(0.8, method="density").boundary.to_numpy().ravel()
    assert ends == pytest.approx([-6.28, -3.72, 3.72, 6.28], abs=0.5)


@pytest.mark.parametrize(("rows", "level", "inside"), [(99, 0.07, 7), (9, 0.9, 9), (20, 0.9, 19)])
def test_the_calibration_takes_the_exact_order_statistic(results, rows, level, inside):
    held = CALIBRATION[:rows]
    assert results.conformalize(held, level).contains(held).sum() == inside


def test_unusable_requests_name_the_way_out(results):
    with pytest.raises(InputError, match="at least 99 complete"):
        results.conformalize(CALIBRATION[:98], 0.99)
    with pytest.raises(InputError, match="has not seen"):
        results.conformalize(None, 0.9)
    with pytest.raises(InputError, match="between 0 and 1"):
        results.region(90)
    with pytest.raises(InputError, match="Did you mean 'density'"):
        results.region(0.9, method="densty")


@pytest.mark.filterwarnings("ignore:The fit is not monotone")
def test_a_region_holds_its_level_on_the_coarsest_grid():
    results = fit(grid=2)
    inside = results.region(0.9).contains(results.sample(5000, seed=0))
    assert inside.mean() == pytest.approx(0.9, abs=0.015)
