"""Designs at the edge of identification: nearly absorbed terms, and redundant controls."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import vqrmodels
from vqrmodels import VQR, InputError, VQRWarning
from vqrmodels._design import from_formula, unidentified
from vqrmodels._results.where import points_along

pytestmark = pytest.mark.filterwarnings("error::vqrmodels.VQRWarning")

TWO_WAY = "C(id) + C(year)"
STATE_YEARS = "C(id) + C(state):C(year)"


def fit(formula, data, shift, grid=10):
    return VQR.from_formula(formula, data, shift=shift, grid=grid).fit()


def reloaded(res, folder, rows):
    res.save(folder / "fit.vqr", remove_data=not rows)
    return vqrmodels.load(folder / "fit.vqr")


def with_age(states):
    born = np.random.default_rng(1).uniform(20, 60, 40)
    return states.assign(age=born[states.id] + (states.year - 2000) * 365 / 365.25)


@pytest.mark.slow
@pytest.mark.parametrize(("formula", "shift"), [("y ~ x + age", ""), ("y ~ x", " + age")])
def test_a_rounded_age_has_an_error_like_least_squares(states, formula, shift, tmp_path):
    data = with_age(states).round({"age": 4})
    ols = smf.ols(f"y ~ x + age + {TWO_WAY}", data).fit()
    res = fit(formula, data, TWO_WAY + shift)
    # For normal errors, a median's standard error is 1.25 times the mean's.
    assert 0.85 < res.bse["age"] / ols.bse["age"] < 1.4
    assert abs(res.params["age"] - ols.params["age"]) < 2 * ols.bse["age"]
    again = reloaded(res, tmp_path, rows=False)
    assert_allclose(again.bse, res.bse, rtol=1e-6)
    assert_allclose(again.predict(data), res.predict(data), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("left", [1e-2, 1e-4, 1e-5])
def test_a_nearly_absorbed_shift_is_its_remainder_rescaled(states, left):
    data = with_age(states).assign(z=np.random.default_rng(2).normal(size=600))
    plain = fit("y ~ x", data, f"{TWO_WAY} + z")
    near = fit("y ~ x", data.assign(z=data.age + left * data.z), f"{TWO_WAY} + z")
    for name in ("params", "bse"):
        found = getattr(near, name)[["x", "z"]] * [1, left]
        assert_allclose(found, getattr(plain, name)[["x", "z"]], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("left", [1e-1, 1e-3, 1e-5])
def test_a_nearly_absorbed_free_term_has_honest_errors_for_two_outcomes(states, left):
    noise = np.random.default_rng(2).normal(size=(2, 600))
    data = with_age(states).assign(w=noise[0])
    data["age"] += left * noise[1]
    res = fit("y + w ~ x + age", data, TWO_WAY, grid=6)
    for outcome in ("y", "w"):
        ols = smf.ols(f"{outcome} ~ x + age + {TWO_WAY}", data).fit()
        assert 0.85 < res.bse[f"{outcome}:age"] / ols.bse["age"] < 1.4
    assert res.test_no_effect("age").pvalue > 0.01


def test_the_potentials_are_on_the_users_columns(states):
    data = with_age(states).round({"age": 2}).assign(z=np.cos(np.arange(600)))
    res = fit("y ~ x + age", data, f"{TWO_WAY} + z")
    exog = patsy.dmatrix(f"x + age + z + {TWO_WAY}", data, return_type="dataframe")
    charges = exog[res.potentials.columns].to_numpy() @ res.potentials.to_numpy().T
    points = res._fitted.grid.points[:, 0]
    assert_allclose((np.outer(data.y, points) - charges).max(axis=1), res.psi, atol=1e-7)


@pytest.mark.slow
def test_quadratic_unit_trends_do_not_depend_on_the_origin_of_time(states):
    shift = f"{TWO_WAY} + C(id):year + C(id):I(year**2)"
    raw = fit("y ~ x", states, shift)
    centred = fit("y ~ x", states.assign(year=states.year - 2000), shift)
    assert_allclose(raw.fittedvalues, centred.fittedvalues, atol=1e-5)
    assert raw.bse["x"] == pytest.approx(centred.bse["x"], rel=1e-4)


@pytest.mark.parametrize(
    ("shift", "count"),
    [
        (f"{STATE_YEARS} + C(id):year", 7),
        (f"{STATE_YEARS} + C(id):year + C(id):I(year**2)", 14),
        ("C(id) + C(state):year + C(id):year", 7),
        ("C(id) + C(id):I(x * (id > 2))", 3),
    ],
)
def test_redundant_trends_are_left_out(build, states, shift, count):
    with pytest.warns(VQRWarning, match=f"redundant.*left out: {count} "):
        design, sample = build("y ~ 1", states, shift=shift)
    assert_array_equal(design.exog(states).exog.toarray(), sample.exog.toarray())
    whole = patsy.dmatrix(shift, states.assign(year=states.year - 2007))
    residuals = []
    for exog in (sample.exog.toarray(), np.asarray(whole)):
        exog = exog / np.maximum(np.linalg.norm(exog, axis=0), 1e-300)
        residuals.append(states.y - exog @ np.linalg.lstsq(exog, states.y, rcond=1e-11)[0])
    assert_allclose(*residuals, atol=1e-6)


def test_a_fit_without_redundant_trends_is_saved(states, tmp_path):
    with pytest.warns(VQRWarning, match="redundant"):
        res = fit("y ~ x", states, f"{STATE_YEARS} + C(id):year")
    assert_allclose(reloaded(res, tmp_path, rows=False).predict(states), res.fittedvalues)


@pytest.mark.parametrize(
    ("formula", "shift"),
    [
        ("y ~ I((id < 7) * year)", f"{TWO_WAY} + C(id):year"),
        ("y ~ x", f"{TWO_WAY} + I((id < 7) * year) + C(id):year"),
        ("y ~ x", f"{STATE_YEARS} + C(state):I(2 * year)"),
    ],
)
def test_no_trend_is_dropped_to_rescue_another_term(build, states, formula, shift):
    with pytest.raises(InputError, match=r"absorb|collinear"):
        build(formula, states, shift=shift)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [None, True, False])
def test_what_is_not_identified_is_nan(states, tmp_path, rows):
    states["y"] += 10 * states.state
    res = fit("y ~ x", states, STATE_YEARS)
    res = res if rows is None else reloaded(res, tmp_path, rows)
    with pytest.warns(VQRWarning, match="not identified"):
        table = pd.concat([res.params, res.bse, res.pvalues, res.conf_int()], axis=1)
    # The intercept, x, and the reference state's other 4 units and 14 years
    assert table.notna().sum().tolist() == [20] * 5
    assert (table.dropna().iloc[:, 1] > 0.01).all()
    assert "x" in str(res.summary())

    for at in ({"id": 22}, {"state": 4}, {"id": 22, "year": 2009}):
        assert res.quantile_surface(at=at, u=[0.5])["estimate"].item() == pytest.approx(40, abs=1.5)
    new = {"x": 0.0, "id": [22, 22], "state": [4, 0], "year": 2003}
    with pytest.warns(VQRWarning, match="not identified at id=22, state=0"):
        prediction = res.get_prediction(new).summary_frame()
    assert prediction.isna().sum(axis=1).tolist() == [0, 4]
    with pytest.warns(VQRWarning, match="not identified"):
        found = res.quantile_surface(at={"id": 22, "state": 0}, u=[0.5])
    with pytest.warns(VQRWarning, match="not identified|remove_data"):
        draws = res.sample(2, at={"id": 22, "state": 0})
    assert found[["estimate", "std_err", "pvalue", "ci_lower"]].isna().all(axis=None)
    assert draws.isna().all(axis=None)


def test_at_is_completed_across_several_effects(build, states):
    states["industry"] = states.id % 3
    design, _ = build("y ~ x", states, shift=f"{STATE_YEARS} + C(industry):C(year)")
    values = design.point({"id": 22, "year": 2009}).values
    assert (values["state"], values["industry"], values["year"]) == (4, 1, 2009)
    design, _ = build("y ~ x", states.query("state != 3 or year > 2004"), shift="C(state):C(year)")
    assert design.point({"state": 3}).values["year"] == 2005
    assert design.point({"year": 2001}).values == {
        "x": design.defaults["x"],
        "state": 0,
        "year": 2001,
    }


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(2, 3), st.integers(1, 4), st.integers(0, 1000))
def test_the_estimable_rows_are_those_in_the_span_of_the_fitted(ways, islands, seed):
    rng = np.random.default_rng(seed)
    island = rng.integers(0, islands, 40)
    names = list("abc")[:ways]
    data = pd.DataFrame({name: 3 * island + rng.integers(0, 3, 40) for name in names})
    data = pd.concat([data, data]).assign(y=rng.normal(size=80))
    design, sample = from_formula("y ~ 1", data, shift=[f"C({n})" for n in names], namespace={})
    exog = sample.exog.toarray()
    rows = np.vstack([np.eye(exog.shape[1]), exog, exog[:40] - exog[39::-1]])
    outside = np.abs(rows - rows @ np.linalg.pinv(exog, 1e-10) @ exog).max(axis=1) > 1e-8
    assert_array_equal(unidentified(rows, design.state.null_vectors), outside)


def test_a_long_chain_of_movers_identifies_every_effect(build):
    worker = np.repeat(np.arange(800), 4)
    data = pd.DataFrame({"worker": worker, "firm": worker + np.tile([0, 0, 1, 1], 800)})
    data["y"] = np.sin(np.arange(3200.0) ** 2)
    design, _ = build("y ~ 1", data, shift="C(worker) + C(firm)")
    assert design.state.null_vectors is None


def test_each_unit_along_a_path_is_in_its_own_state(states):
    fitted = fit("y ~ x", states, STATE_YEARS, grid=3)._fitted
    _, points = points_along(fitted, {"x": 1.0}, {"id": [3, 22, 39]}, [])
    assert [(each.values["x"], each.values["state"]) for each in points] == [(1, 0), (1, 4), (1, 7)]
