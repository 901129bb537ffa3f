import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import spatial, stats

from vqrmodels._errors import InputError
from vqrmodels.datasets import simulate_banana, simulate_location_scale, simulate_normal


@pytest.mark.parametrize("skewed", [False, True])
@pytest.mark.parametrize("heteroskedastic", [False, True])
def test_location_scale_follows_its_equation(skewed, heteroskedastic):
    sample = simulate_location_scale(50, 2, 2, -0.3, skewed, heteroskedastic, seed=0)
    u, z = sample.ranks.to_numpy(), sample.data[["z1", "z2"]].to_numpy()
    spread = 0.5 + z[:, :1] if heteroskedastic else 1
    shape = stats.expon.ppf(u) if skewed else stats.norm.ppf(u)
    expected = z @ [[1, -1.5], [-0.5, 0.75]] + u @ [[1, -0.3], [-0.3, 1]] + spread * shape / 2
    assert_allclose(sample.data[["y1", "y2"]], expected, atol=1e-12)
    assert (sample.formula, sample.reference) == ("y1 + y2 ~ z1 + z2", "uniform")


@pytest.mark.parametrize(
    "sample",
    [
        simulate_location_scale(20, outcomes=3, covariates=2, skewed=True, seed=0),
        simulate_location_scale(20, covariates=0, clusters=4, seed=0),
        simulate_normal(20, outcomes=3, seed=0),
    ],
)
def test_truths_agree(sample):
    outcomes = list(sample.ranks)
    assert_allclose(sample.quantile(sample.ranks, sample.data), sample.data[outcomes])
    u, rows = np.linspace(0.2, 0.7, len(outcomes)), sample.data.iloc[5:9]
    beta = sample.beta(u)
    pd.testing.assert_frame_equal(
        sample.quantile(u, rows), rows.assign(Intercept=1.0)[beta.index] @ beta
    )
    step = sample.quantile(u + 0.1 * np.eye(len(u))[1], rows) - sample.quantile(u, rows)
    assert_allclose(step["y1"] / 0.1, sample.cross_derivative)
    assert pickle.loads(pickle.dumps(sample)).beta(u).equals(beta)


def test_one_outcome_without_covariates():
    sample = simulate_location_scale(5, outcomes=1, covariates=0, seed=0)
    assert (sample.formula, sample.cross_derivative) == ("y1 ~ 1", None)
    u = np.array([[0.1], [0.8]])
    assert_allclose(sample.quantile(u, {}), u + stats.norm.ppf(u) / 2)


def test_clusters():
    groups = 20_000
    sample = simulate_location_scale(2 * groups, covariates=2, clusters=groups, seed=0)
    distinct = sample.data.groupby("cluster")[["z1", "z2"]].nunique()
    assert distinct.to_numpy().tolist() == [[1, 2]] * groups
    scores = stats.norm.ppf(sample.ranks).reshape(groups, 4)
    table = np.column_stack([scores, stats.norm.ppf(sample.data["z1"][::2])])
    expected = np.eye(5)
    expected[:4, :4] = np.kron([[1, 0.5], [0.5, 1]], np.eye(2))
    five_standard_errors = 5 * np.sqrt(2 / groups)
    assert_allclose(np.cov(table.T), expected, atol=five_standard_errors)
    assert stats.kstest(sample.ranks["y1"][::2], "uniform").pvalue > 1e-4


def test_normal_density():
    sample = simulate_normal(30, seed=0)
    root = np.array([[1.25, 0.4], [0.4, 1.25]])
    law = stats.multivariate_normal([1.5, 0.25], root @ root)
    points = sample.data[["y1", "y2"]]
    assert_allclose(sample.density(points[["y2", "y1"]], {"z1": 0.5}), law.pdf(points))
    assert_allclose(sample.quantile([1, -2], {"z1": 0.5}), [law.mean + root @ [1, -2]])
    first = sample.density(points.iloc[0].to_numpy(), sample.data.iloc[:1])
    assert sample.density(points)[0] == pytest.approx(first[0])


def test_banana_is_hollow():
    data = simulate_banana(2000, seed=0)
    assert list(data) == ["y1", "y2", "z1"]
    points, hollow = data.loc[data["z1"] < 0.3, ["y1", "y2"]], [0, 1.2]
    assert spatial.Delaunay(points).find_simplex(hollow) >= 0
    assert np.linalg.norm(points - hollow, axis=1).min() > 0.4


@pytest.mark.parametrize("simulate", [simulate_location_scale, simulate_normal, simulate_banana])
def test_seed_decides_the_sample(simulate):
    samples = [simulate(5, seed=seed) for seed in (1, np.random.default_rng(1), 2)]
    first, same, other = (getattr(each, "data", each) for each in samples)
    assert first.equals(same)
    assert not first.equals(other)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("n", value) for value in (0, 2.5, True, "9")],
        *[("dependence", value) for value in (1, -0.5, float("nan"), None)],
        *[("clusters", value) for value in (0, 11)],
        *[("seed", value) for value in (-1, "a")],
        ("outcomes", 0),
        ("covariates", -1),
        ("skewed", "no"),
    ],
)
def test_bad_arguments(name, value):
    with pytest.raises(InputError, match=f"^{name} must"):
        simulate_location_scale(**{"n": 10, "outcomes": 3, name: value})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda sample: sample.beta([0.5]), "shape"),
        (lambda sample: sample.beta([0.5, 1]), "between 0 and 1"),
        (lambda sample: sample.beta([0.5, np.nan]), "finite"),
        (lambda sample: sample.beta("median"), "numbers"),
        (lambda sample: sample.quantile(np.full((3, 2), 0.5)), "shape"),
        (lambda sample: sample.quantile([0.5, 0.5], {"x": 1}), "z1"),
        (lambda sample: sample.density([0, 0]), "simulate_normal"),
    ],
)
def test_bad_queries(call, message):
    with pytest.raises(InputError, match=message):
        call(simulate_location_scale(10, seed=0))
