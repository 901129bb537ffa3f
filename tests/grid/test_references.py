"""Fits on each reference, against closed forms and POT."""

import numpy as np
import ot
import pytest

from vqrmodels import VQR, InputError, datasets, reference

RNG = np.random.default_rng(0)
CLOUD, MASS = RNG.normal(size=(40, 2)), RNG.uniform(1, 5, 40)
REFERENCES = {
    "uniform": {"grid": 6},
    "normal": {"reference": "normal", "grid": 6},
    "ball": {"reference": "ball", "grid": 7},
    "sobol": {"reference": reference.Sobol(64, "normal")},
    "points": {"reference": reference.Points(CLOUD, MASS)},
    "empirical": {"reference": reference.Empirical(RNG.normal(size=(500, 2)), size=40)},
}


@pytest.mark.slow
def test_the_normal_reference_recovers_the_papers_closed_form():
    truth = datasets.simulate_normal(20_000, seed=0)
    results = VQR.from_formula(truth.formula, truth.data, reference="normal").fit()
    u, at = np.mgrid[-1:1:5j, -1:1:5j].reshape(2, -1).T, {"z1": 0.5}
    assert np.abs(results.predict(at, u) - truth.quantile(u, at)).to_numpy().max() < 0.06


def test_the_ball_recovers_a_linear_image_of_the_ball():
    rng, root = np.random.default_rng(0), np.array([[2, 0.5], [0.5, 1]])
    square = rng.uniform(-1, 1, (10_000, 2))
    y = square[np.linalg.norm(square, axis=1) < 1] @ root + [3, -1]
    u = np.array([[0, 0], [0.5, 0], [-0.4, 0.6]])
    results = VQR(y, reference="ball", grid=10).fit()
    assert np.abs(results.predict([[1]], u) - (u @ root + [3, -1])).to_numpy().max() < 0.06


@pytest.mark.slow
def test_sobol_points_recover_four_outcomes():
    truth = datasets.simulate_normal(5000, outcomes=4, seed=0)
    points = reference.Sobol(distribution="normal")
    results = VQR.from_formula(truth.formula, truth.data, reference=points).fit()
    assert (results.ranks().corrwith(truth.ranks) > 0.98).all()


@pytest.mark.parametrize("name", REFERENCES)
def test_without_covariates_the_objective_is_pots(name):
    rng = np.random.default_rng(1)
    y, weights = rng.exponential(size=(150, 2)), rng.uniform(1, 3, 150)
    results = VQR(y, weights=weights, **REFERENCES[name]).fit()
    points, mass = results.grid.to_numpy(), results.grid_mass.to_numpy()
    if name == "points":
        points, mass = CLOUD, MASS / MASS.sum()
    gains = points @ y.T
    plan = ot.emd(mass.copy(), weights / weights.sum(), gains.max() - gains)
    assert results.objective == pytest.approx(np.sum(plan * gains), abs=1e-8)


@pytest.mark.parametrize("name", REFERENCES)
def test_ranks_invert_predict(name):
    truth = datasets.simulate_normal(3000, seed=1)
    results = VQR.from_formula(truth.formula, truth.data, scale=[1, 2], **REFERENCES[name]).fit()
    rows, grid = truth.data[["z1"]][:100], results.grid.to_numpy()
    u = np.random.default_rng(2).dirichlet(np.full(len(grid), 0.03), 100) @ grid
    ranks = results.ranks(results.predict(rows, u).join(rows))
    assert ranks.to_numpy() == pytest.approx(u, abs=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::vqrmodels.VQRWarning")
def test_engels_nine_categories_fit(engel):
    spending = engel.drop(columns=["income", "domestic"]).fillna(0).to_numpy()
    exog = np.column_stack([np.ones(len(engel)), engel["income"]])
    results = VQR(spending, exog, reference="sobol", scale=None).fit()
    plan, mass = results.coupling.toarray(), results.grid_mass.to_numpy()
    assert results.grid.shape[1] == 9
    assert plan @ exog == pytest.approx(np.outer(mass, exog.mean(axis=0)), rel=1e-6)
    gains = results.grid.to_numpy() @ spending.T
    charges = results.potentials.to_numpy() @ exog.T
    dual = np.mean((gains - charges).max(axis=0) + mass @ charges)
    assert np.sum(plan * gains) == pytest.approx(dual, rel=1e-8)


@pytest.mark.parametrize(
    ("points", "mass", "message"),
    [
        ([[0, 0], [1, 1], [2, 2]], None, "flat"),
        ([[0, 0], [0, 0], [1, 0], [0, 1]], None, "repeats"),
        ([[0, 0], [1, 0], [0, 1]], [1, 0, 1], "positive"),
    ],
)
def test_bad_points_are_refused(points, mass, message):
    with pytest.raises(InputError, match=message):
        reference.Points(points, mass)
