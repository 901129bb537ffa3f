"""Regions for many rows, with weights, with outliers, and on restricted fits."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from vqrmodels import VQR, InputError, datasets
from vqrmodels._results.regions.calibration import conformal_threshold

pytestmark = pytest.mark.filterwarnings("ignore::vqrmodels.VQRWarning")

DATA, AT = datasets.simulate_normal(1600, seed=0).data, {"z1": 0.5}
TRAINING, HELD = DATA[:1000], DATA[1000:]
METHODS = ["ranks", "density"]


def fit(data=TRAINING, **options):
    return VQR.from_formula("y1 + y2 ~ z1", data, **{"grid": 6} | options).fit(cov_type="none")


@pytest.fixture(scope="module")
def results():
    return fit()


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("options", "level"),
    [({"scale": [1, 2]}, 0.9), ({"reference": "normal"}, 0.995), ({"reference": "ball"}, 0.95)],
)
def test_many_volumes_are_those_of_the_single_regions(options, level, method):
    regions = fit(**options).conformalize(HELD, level, method=method)
    found = regions.volume(pd.DataFrame({"z1": [0.8, np.nan, 0.8, 0.2]}, list("abcd")))
    assert found["a"] == found["c"] == pytest.approx(regions.region({"z1": 0.8}).volume, rel=0.03)
    assert np.isnan(found["b"])
    assert found["d"] == pytest.approx(regions.volume({"z1": [0.2]}).iloc[0], rel=1e-9)


@settings(max_examples=40)
@given(st.lists(st.integers(1, 5), min_size=60, max_size=80), st.sampled_from([0.25, 0.5, 0.75]))
def test_whole_weights_are_repeated_rows_and_a_heaviest_new_one(weights, level):
    scores, weights = np.random.default_rng(0).normal(size=len(weights)), np.array(weights)
    repeated = np.r_[np.repeat(scores, weights), np.full(weights.max(), np.inf)]
    expected = np.quantile(repeated, level, method="inverted_cdf")
    assert conformal_threshold(scores, 0.1 * weights, level) == pytest.approx(expected)


def test_weights_by_name_label_or_position(results):
    held = HELD.assign(w=np.where(HELD.y1 > HELD.y1.median(), 7.0, 0.0))
    expected = results.conformalize(held[held.w > 0], 0.8).contains(DATA)
    for weights in ("w", held.w[::-1], held.w.to_numpy()):
        regions = results.conformalize(held, 0.8, weights=weights)
        assert regions.nobs == 300
        assert regions.contains(DATA).equals(expected)
    with pytest.raises(InputError, match="negative"):
        results.conformalize(held, 0.8, weights=held.w - 1)


def answers(results, held):
    found = [results.density(HELD[["y1", "y2"]][:20], AT), results.typicality(HELD[:20])]
    for method in METHODS:
        regions = results.conformalize(held, 0.9, method=method)
        found += [regions.volume(HELD[:3]), regions.contains(HELD[:100])]
    found.append(results.region(0.9, AT).boundary)
    return np.concatenate([np.ravel(each) for each in found])


@pytest.mark.slow
@settings(max_examples=4)
@given(st.integers(5, 30), st.sampled_from([-1, 1]), st.sampled_from(["uniform", "normal"]))
def test_an_outlier_that_moves_further_changes_nothing(power, sign, reference):
    found = []
    for value in (sign * 1e4, sign * 10.0**power):
        training, held = TRAINING[:301].copy(), HELD[:100].copy()
        training.iloc[7, training.columns.get_loc("y1")] = value
        held.iloc[3, held.columns.get_loc("y2")] = value
        found.append(answers(fit(training, grid=4, reference=reference), held))
    assert found[1] == pytest.approx(found[0], rel=1e-5, abs=1e-7)


def test_a_far_row_is_outside_and_keeps_its_other_rank(results):
    rows = {"y1": [1e3, 1e10, 1e30], "y2": [0.3] * 3, "z1": [0.5] * 3}
    table = results.typicality(rows)
    assert table["lower_tail"].to_numpy() == pytest.approx(table["lower_tail"].iloc[0])
    assert (np.diff(table["distance"]) > 0).all()
    assert (results.density(pd.DataFrame(rows)[["y1", "y2"]], AT) == 0).all()
    for method in METHODS:
        assert not results.conformalize(HELD, 0.99, method=method).contains(rows).any()


@pytest.mark.slow
def test_fixed_effects_only_move_a_groups_distribution():
    data = DATA.assign(g=np.arange(len(DATA)) % 20)
    data["y1"] += 10 * data.g
    results, held = fit(data[:1000], shift="C(g)", degree=2), data[1000:]
    rows = pd.DataFrame({"z1": 0.5, "g": [0, 7, 99]})
    move = np.diff(results.predict(rows[:2]), axis=0)[0]
    assert move == pytest.approx([70, 0], abs=0.8)
    y, first, second = np.array([1.5, 0.2]), {"z1": 0.5, "g": 0}, {"z1": 0.5, "g": 7}
    assert results.density(y + move, second) == pytest.approx(results.density(y, first))
    assert results.typicality(held)["level"].mean() == pytest.approx(0.5, abs=0.06)
    for method in METHODS:
        regions = results.conformalize(held[:300], 0.8, method=method)
        assert regions.contains(held[300:]).mean() == pytest.approx(0.8, abs=0.08)
        found = regions.volume(rows)
        assert found[0] == found[1] == pytest.approx(regions.region(second).volume, rel=0.03)
        assert np.isnan(found[2])
    far = rows.assign(z1=-6.0)
    change = results.predict(far, [0.1, 0.8], rearrange=True) - results.predict(far, [0.1, 0.8])
    assert np.abs(change.iloc[0]).max() > 0.1
    assert change.iloc[1].to_numpy() == pytest.approx(change.iloc[0].to_numpy())


@pytest.mark.parametrize("method", METHODS)
def test_a_dithered_fit_covers_new_rows_as_they_are_recorded(method):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"z1": rng.random(7000), "y2": rng.normal(size=7000)})
    data["y1"] = rng.binomial(2, 0.5, 7000)
    results = fit(data[:1000], dither={"y1": 1})
    regions = results.conformalize(data[1000:4000], 0.6, method=method)
    standard_error = np.sqrt(2 * 0.6 * 0.4 / 3000)  # from the calibration rows and the new ones
    assert regions.contains(data[4000:]).mean() == pytest.approx(0.6, abs=3 * standard_error)


@pytest.mark.slow
def test_six_outcomes_on_a_pairwise_lattice():
    rng, d = np.random.default_rng(0), 6
    x = rng.random(2500)
    y = rng.normal(size=(2500, d)) * (1 + x[:, None])
    exog = np.column_stack([np.ones(2500), x])
    results = VQR(y[:1500], exog[:1500], reference="normal").fit(cov_type="none")
    assert len(results.grid) == 4**d
    regions, at = results.conformalize((y[1500:], exog[1500:]), 0.9), np.array([[1, 0.5]])
    ball = (np.pi * stats.chi2.ppf(0.9, d)) ** (d / 2) / special.gamma(d / 2 + 1)
    assert (regions.region(at).volume / ball) ** (1 / d) == pytest.approx(1.5, rel=0.05)
    assert results.sample(4000, at, seed=0).std().to_numpy() == pytest.approx(1.5, rel=0.1)
    u, folded = results.grid.to_numpy(), np.array([[1, -0.9]])
    before, after = (results.predict(folded, u, rearrange=r).to_numpy() for r in (False, True))
    assert np.sort(after, axis=0) == pytest.approx(np.sort(before, axis=0))
    for q, monotone in ((before, False), (after, True)):
        products = np.einsum("ikj,ikj->ik", q[::20, None] - q, u[::20, None] - u)
        assert (products.min() > -1e-8) == monotone


def test_regions_display_in_a_notebook(results):
    region = results.region(0.9, AT)
    for words in ("<table", "90%", "Area", "z1"):
        assert words in region._repr_html_()
    shown = re.search(r"Area\D+([\d.]+)", re.sub("<.*?>", " ", region._repr_html_()))[1]
    assert float(shown) == pytest.approx(region.volume, rel=1e-3)
    weighted = results.conformalize(HELD, 0.9, weights=np.arange(600) % 3)
    assert "400, weighted" in weighted._repr_html_()
