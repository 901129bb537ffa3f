"""Fits against values that do not come from this package."""

import json
import sys

import numpy as np
import ot
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from statsmodels.base.model import Model, Results

from benchmarks import reference_values, whole_lp
from vqrmodels import VQR, VQRWarning, available_solvers, reference
from vqrmodels.datasets import simulate_location_scale

REFERENCE_FITS = [
    (name, solver)
    for name, (*_, restrictions) in reference_values.CASES.items()
    for solver in (["highs", "glpk", "cbc"] if restrictions else ["highs"])
]


@pytest.mark.parametrize(("name", "solver"), REFERENCE_FITS)
def test_reference_fits(name, solver, request):
    source, formula, grid, restrictions = reference_values.CASES[name]
    expected = json.loads(reference_values.VALUES.read_text())[name]
    if sys.platform != "linux" and solver not in available_solvers():
        pytest.skip(f"pip has no {solver} that runs here")
    data = request.getfixturevalue(source) if source == "engel" else reference_values.load(source)
    if isinstance(grid, list):
        grid = [grid, grid]
    result = VQR.from_formula(formula, data, grid=grid, **restrictions).fit(solver, cov_type="none")
    assert result.objective == pytest.approx(expected["objective"], rel=1e-10)
    assert bool(expected["beta"]) is (name != "fixed-effects")  # whose effects are not unique
    for beta in expected["beta"]:
        found = result.beta(beta["u"])
        assert list(found.index) == expected["terms"]
        assert_allclose(found, beta["value"], rtol=1e-6)


def test_the_stored_values_are_those_that_the_script_gives():
    source, formula, grid, _ = reference_values.CASES["engel-statsmodels"]
    stored = json.loads(reference_values.VALUES.read_text())["engel-statsmodels"]
    again = reference_values.fit(reference_values.load(source), formula, grid)
    assert again["objective"] == pytest.approx(stored["objective"], rel=1e-10)
    assert_allclose(again["beta"][1]["value"], stored["beta"][1]["value"], rtol=1e-7)


def test_the_headline_fit(budgets):
    model = VQR.from_formula("food + fuel ~ bs(income)", budgets)
    result = model.fit(solver="highs")
    assert isinstance(model, Model)
    assert isinstance(result, Results)
    assert (model.endog_names, model.exog_names[1]) == (["food", "fuel"], "bs(income)[0]")
    assert result.objective == pytest.approx(24.72191208990912, rel=1e-8)
    assert result.grid.shape == (100, 2)
    assert result.potentials.shape == (100, 4)
    assert result.coupling.shape == (100, 1519)
    assert result.coupling.nnz <= 1519 + 99 * 4
    assert max(whole_lp.violations(result)) < 1e-9
    scores = model.endog @ result.grid.to_numpy().T - model.exog @ result.potentials.to_numpy().T
    assert_allclose(result.psi, scores.max(axis=1), atol=1e-8)
    for params in (result.beta(), result.params):
        assert_allclose(model.predict(params), result.fittedvalues)
    assert_allclose(result.fittedvalues + result.resid, budgets[["food", "fuel"]])


@pytest.mark.parametrize(("grid", "spread"), [(None, 10.2), (10, 9.6)])
def test_engels_food_and_domestic_spending_are_substitutes(engel, grid, spread):
    """`spread` is that of 1,000 draws of a pairs bootstrap on the same grid."""
    result = VQR.from_formula("food + domestic ~ income", engel, grid=grid).fit()
    average = result.cross_derivatives({"income": 883.99}).average.iloc[0]
    assert average["estimate"] == pytest.approx(-31.3, abs=0.05 if grid else 3)
    assert average["std_err"] == pytest.approx(spread, rel=0.25)
    assert average["verdict"] == "substitutes"


def koenker_bassett(y, x, tau):
    """Quantile regression, from the duals of its rank-score program."""
    answer = linprog(-y, A_eq=x.T, b_eq=(1 - tau) * x.sum(axis=0), bounds=(0, 1))
    return -answer.eqlin.marginals


def test_one_outcome_is_quantile_regression_where_quantiles_do_not_cross():
    sample = simulate_location_scale(1001, outcomes=1, covariates=2, seed=0)
    model = VQR.from_formula(sample.formula, sample.data, grid=8)
    levels = np.arange(1, 8) / 8
    classical = np.array([koenker_bassett(model.endog[:, 0], model.exog, tau) for tau in levels])
    assert (np.diff(classical @ model.exog.T, axis=0) > 0).all()
    result = model.fit()
    assert_allclose([result.beta(tau)["y1"] for tau in levels], classical, atol=1e-8)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_no_covariates_is_optimal_transport(d):
    rng = np.random.default_rng(d)
    y, weights = rng.standard_t(3, (400, d)), rng.random(400)
    result = VQR(y, weights=weights, grid=5).fit()
    gain = result.grid.to_numpy() @ y.T
    plan = ot.emd(result.grid_mass.to_numpy(), weights / weights.sum(), -gain)
    assert result.objective == pytest.approx(np.sum(plan * gain), rel=1e-10)
    assert_allclose(result.coupling.toarray(), plan, atol=1e-12)


def test_entropic_without_covariates_is_sinkhorn():
    rng = np.random.default_rng(0)
    y, points = rng.normal(size=(200, 2)) * 7, reference.Points(rng.random((30, 2)), rng.random(30))
    result = VQR(y, reference=points).fit(method="entropic", epsilon=0.05)
    gain = points.points @ y.T
    plan = ot.sinkhorn(
        points.mass, np.full(200, 1 / 200), -gain, 0.05 * result.residual_scale, stopThr=1e-14
    )
    assert_allclose(result.coupling.toarray(), plan, atol=1e-10)
    assert result.objective == pytest.approx(np.sum(plan * gain), rel=1e-8)


@pytest.mark.slow
def test_entropic_fits_approach_the_exact_one_within_their_stated_gap(budgets):
    model = VQR.from_formula("food + fuel ~ bs(income)", budgets, grid=6)
    exact, errors = model.fit(), []
    for epsilon in (None, 1e-2, 1e-3, 1e-4, 1e-5):
        smooth = model.fit(method="entropic", epsilon=epsilon)
        assert whole_lp.violations(smooth)[0] < 1e-7
        assert 0 < exact.objective - smooth.objective <= smooth.duality_gap * smooth.residual_scale
        errors.append(np.abs(smooth.predict() - exact.predict()).mean(axis=None))
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 0.01


@pytest.mark.parametrize("form", ["primal", "dual"])
def test_to_pyomo_has_the_fits_value(form):
    sample = simulate_location_scale(40, seed=0)
    weights = np.arange(40) % 3
    model = VQR.from_formula(sample.formula, sample.data, grid=3, weights=weights, scale=[2, 5])
    program = model.to_pyomo(form)
    pyo.SolverFactory("appsi_highs").solve(program)
    assert pyo.value(program.objective) == pytest.approx(model.fit().objective, rel=1e-8)


def test_ranks_of_new_rows_are_near_the_true_ones():
    old, new = (simulate_location_scale(5000, seed=seed) for seed in (0, 1))
    result = VQR.from_formula(old.formula, old.data, grid=15).fit()
    ranks = result.ranks(new.data)
    assert np.sqrt(((ranks - new.ranks) ** 2).mean()).max() < 0.03
    inside = ((ranks > 0) & (ranks < 1)).all(axis=1)
    assert inside.mean() > 0.98
    errors = (result.predict(new.data, ranks) - new.data[["y1", "y2"]])[inside]
    assert np.abs(errors).max(axis=None) < 1e-6


def test_two_points_per_axis_give_the_cells_centres_as_ranks():
    y = np.random.default_rng(0).normal(size=101)
    with pytest.warns(VQRWarning, match="grid=3"):
        ranks = VQR(y, grid=2).fit().ranks()["y"]
    off_median = y != np.median(y)
    assert_allclose(ranks[off_median], np.where(y > np.median(y), 0.75, 0.25)[off_median])


def test_surfaces_are_beta_and_predict_over_the_grid(budgets):
    result = VQR.from_formula("food + fuel ~ age + kids", budgets, grid=[4, 3]).fit()
    betas = result.beta_surface()
    assert len(betas) == 12 * 2 * 3
    for row in betas.iloc[::7].itertuples():
        at = result.at([row.u_food, row.u_fuel])
        name = f"{row.outcome}:{row.term}"
        assert (row.estimate, row.std_err) == pytest.approx((at.params[name], at.bse[name]))
    at = {"age": 40, "kids": 2}
    surface = result.quantile_surface(at)
    assert_allclose(surface[["u_food", "u_fuel"]][::2], result.grid)
    predicted = result.predict(pd.DataFrame([at]), result.grid)
    assert_allclose(surface["estimate"], predicted.to_numpy().ravel())
