"""Outcomes recorded in steps."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from vqrmodels import VQR, InputError, VQRWarning, load
from vqrmodels._results.notes.caveats import all_notes


@pytest.fixture
def rounded(frame):
    return frame.assign(y1=frame["y1"].round(), y2=(frame["y2"] / 2).round() * 2)


def model(data, formula="y1 + y2 ~ x", **options):
    return VQR.from_formula(formula, data, **{"grid": 4, "dither": {"y1": 1, "y2": 2}} | options)


def test_the_noise_is_uniform_over_the_step_in_the_outcomes_own_units(rounded):
    noise = (model(rounded, scale=[2, 1]).endog - rounded[["y1", "y2"]].to_numpy()) / [1, 2]
    assert np.abs(noise).max() <= 0.5
    assert min(stats.kstest(each, "uniform", (-0.5, 1)).pvalue for each in noise.T) > 0.001
    assert abs(np.corrcoef([*noise.T, rounded["x"]]) - np.eye(3)).max() < 0.2
    assert_array_equal(model(rounded, dither={"y2": 2}).endog[:, 0], rounded["y1"])


def test_the_seed_alone_decides_the_noise(rounded):
    first = model(rounded).endog
    assert_array_equal(model(rounded, seed=0).endog, first)
    assert (model(rounded, seed=1).endog != first).all()
    assert_array_equal(model(rounded, "y2 + y1 ~ x").endog[:, ::-1], first)


@pytest.mark.parametrize("options", [{}, {"shift": "C(g)"}])
def test_the_order_of_the_rows_is_no_matter(rounded, options):
    rounded["x"] = rounded["x"].round()
    shuffled = rounded.sample(frac=1, random_state=0).reset_index(drop=True)

    def rows(data):
        return sorted(map(tuple, np.c_[model(data, **options).endog, data["x"]]))

    assert rows(shuffled) == rows(rounded)


def test_it_estimates_the_quantiles_of_the_spread_outcome():
    counts = np.random.default_rng(0).poisson(2, 20_000)
    u, knots = np.arange(1, 10) / 10, np.arange(-1, 12)
    found = VQR(counts, dither=1, grid=10).fit().predict([[1]], u[:, None])["y"]
    assert_allclose(found, np.interp(u, stats.poisson.cdf(knots, 2), knots + 0.5), atol=0.06)


def test_it_cures_the_warning_that_names_it_and_is_saved(rounded):
    with pytest.warns(VQRWarning) as caught:
        model(rounded, dither=None).fit()
    for cure in ("dither={'y1': 1}", "dither={'y2': 2}"):
        assert any(cure in str(each.message) for each in caught)
    with warnings.catch_warnings():
        warnings.simplefilter("error", VQRWarning)
        result, file = model(rounded, seed=5).fit(), io.BytesIO()
    result.save(file)
    again = load(io.BytesIO(file.getvalue()))
    assert again.model.dither.to_dict() == {"y1": 1, "y2": 2}
    assert_allclose(again.model.fit().params, result.params)
    assert any("seed 5" in note.text for note in all_notes(again._fitted))
    same = rounded.iloc[[0, 0]]
    assert_array_equal(*again.ranks(same).to_numpy())


def test_a_mass_at_a_bound_is_named_with_or_without_dither(frame):
    frame["y1"] = (frame["y1"] - 3).clip(lower=0)
    with pytest.warns(VQRWarning, match="equals 0.*predicted quantiles can cross"):
        model(frame, dither=None).fit()
    with pytest.warns(VQRWarning, match="does not smooth such a point mass.*can cross"):
        model(frame, dither={"y1": 0.01})


def test_a_step_that_the_data_do_not_have_warns(frame):
    with pytest.warns(VQRWarning, match="adds noise"):
        model(frame, dither={"y1": 1})
    with pytest.warns(VQRWarning, match="seed has no effect"):
        model(frame, dither=None, seed=3)


@pytest.mark.parametrize(
    "dither",
    [True, "y1", ["y1"], {"y1": -1}, {"y1": np.nan}, {"Y1": 1}, pd.Series({"z": 1}), [1, [2]]],
)
def test_bad_steps_are_refused(rounded, dither):
    with pytest.raises(InputError, match="dither"):
        model(rounded, dither=dither)
