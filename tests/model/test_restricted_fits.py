"""Shift, degree and pairwise, against programs solved directly and known symmetries."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats

from vqrmodels import VQR, datasets, reference
from vqrmodels._results.notes.caveats import all_notes


def composite_quantile_regression(y, x, levels):
    """Zou and Yuan's estimator: an intercept for each level, and one vector of slopes."""
    n, k = len(y), len(levels)
    design = sparse.hstack([sparse.kron(sparse.eye(k), np.ones((n, 1))), np.tile(x, (k, 1))])
    tau, free = np.repeat(levels, n), design.shape[1]
    solved = optimize.linprog(
        np.r_[np.zeros(free), tau, 1 - tau],
        A_eq=sparse.hstack([design, sparse.eye(n * k), -sparse.eye(n * k)]),
        b_eq=np.tile(y, k),
        bounds=[(None, None)] * free + [(0, None)] * (2 * n * k),
    )
    return solved.x[:k], solved.x[k:free]


@pytest.mark.parametrize(
    ("formula", "options"),
    [("y2 ~ 1", {"shift": "x + age"}), ("y2 ~ x + age", {"degree": 0})],
)
def test_one_outcome_with_shifts_is_composite_quantile_regression(frame, formula, options):
    frame, levels = frame.head(151), np.arange(1, 6) / 6
    result = VQR.from_formula(formula, frame, grid=6, **options).fit()
    intercepts, slopes = composite_quantile_regression(frame["y2"], frame[["x", "age"]], levels)
    for level, intercept in zip(levels, intercepts, strict=True):
        assert_allclose(result.beta(level)["y2"], [intercept, *slopes], atol=1e-6)


@pytest.mark.parametrize("options", [{"grid": 4}, {"reference": reference.Sobol(16), "degree": 1}])
def test_a_constant_added_to_a_group_moves_only_its_effect(frame, options):
    constants = np.random.default_rng(1).normal(size=(7, 2)) * [1, 1e4]
    constants[0] = 0
    moved = frame.copy()
    moved[["y1", "y2"]] += constants[frame["g"]]
    before, after = (
        VQR.from_formula("y1 + y2 ~ x", data, shift="age + C(g)", **options).fit()
        for data in (frame, moved)
    )
    change = after.beta([0.3, 0.6]) - before.beta([0.3, 0.6])
    expected = pd.DataFrame(constants[1:], [f"C(g)[T.{g}]" for g in range(1, 7)])
    assert_allclose(change, expected.reindex(change.index, fill_value=0), atol=1e-5)
    assert_allclose(after.bse, before.bse, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::vqrmodels.VQRWarning")
@pytest.mark.parametrize(
    ("d", "options"),
    [
        (4, {"grid": 4, "pairwise": True}),
        (4, {"reference": "sobol"}),
        (3, {"reference": "ball", "grid": 3, "degree": 1}),
        (2, {"reference": "ball", "grid": 5}),
    ],
)
def test_no_estimate_depends_on_the_outcomes_order(d, options):
    rng = np.random.default_rng(d)
    x = np.c_[np.ones(203), rng.random(203)]
    y = rng.gamma(4, size=(203, d)) @ (np.eye(d) + 0.2) * np.arange(1, d + 1) * (1 + x[:, 1:])
    order, rows, u = np.roll(np.arange(d), 1), rng.permutation(203), np.linspace(0.3, 0.55, d)
    first = VQR(y, x, **options).fit()
    second = VQR(y[rows][:, order] * 1000, x[rows], **options).fit()
    assert_allclose(second.beta(u[order]) / 1000, first.beta(u).iloc[:, order], atol=1e-5)
    assert_allclose(second.ranks(), first.ranks().iloc[rows, order], atol=1e-5)


def test_the_order_of_scattered_axes_ignores_how_far_out_an_outlier_is():
    y = np.random.default_rng(0).normal(size=(200, 5))

    def points(value):
        y[0, 0] = value
        return VQR(y, reference="sobol")._spec.grid.points

    assert_allclose(points(1e4), points(1e20))


@pytest.mark.parametrize("d", [4, 6])
def test_with_scales_up_to_twelve_every_rank_is_uniform(d):
    rng = np.random.default_rng(d)
    x = np.c_[np.ones(600), rng.random(600)]
    y = (rng.normal(size=(600, d)) @ (np.eye(d) + 0.1) + x[:, 1:]) * np.geomspace(1, 12, d)
    ranks = VQR(y, x).fit(cov_type="none").ranks()
    assert min(stats.kstest(ranks[name], "uniform").pvalue for name in ranks) > 0.05


def test_the_pairwise_default_recovers_four_outcomes():
    truth = datasets.simulate_normal(1500, outcomes=4, seed=0)
    result = VQR.from_formula(truth.formula, truth.data, reference="normal").fit()
    assert (result.ranks().corrwith(truth.ranks) > 0.98).all()


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y1 + y2 ~ x", "y1 + y2 ~ 0 + C(age > 40) + x"])
@pytest.mark.parametrize("options", [{"degree": 1}, {"pairwise": True, "degree": 0}])
def test_the_pyomo_program_is_the_restricted_one(frame, formula, options):
    from pyomo import environ

    model = VQR.from_formula(formula, frame.head(40), shift="C(g)", grid=4, **options)
    program = model.to_pyomo()
    environ.SolverFactory("appsi_highs").solve(program)
    (objective,) = program.component_data_objects(environ.Objective)
    assert_allclose(environ.value(objective), model.fit().objective, rtol=1e-8)


@pytest.mark.slow
def test_a_refit_keeps_shift_and_degree(frame):
    options = {"shift": "C(g)", "degree": 1}
    copula = VQR.from_formula("y1 + y2 ~ x", frame, grid=4, **options).fit().copula()
    assert_allclose(copula[["y2"]], VQR.from_formula("y2 ~ x", frame, **options).fit().ranks())


def test_the_notes_name_short_panels_singletons_and_outliers(frame):
    def notes(data):
        model = VQR.from_formula("y1 + y2 ~ x", data, shift="C(g)", grid=4)
        return " ".join(note.text for note in all_notes(model.fit()._fitted))

    assert not notes(frame)
    frame["g"] = np.r_[100, 101, np.arange(298) % 74]
    frame.loc[5, "y1"] = 999999
    with pytest.warns(UserWarning):
        found = notes(frame)
    for part in ("4.0 rows a group", "2 row(s) alone", "1 value(s) of y1 lie far out"):
        assert part in found
