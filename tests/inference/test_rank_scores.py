"""The rank-score tests, against SciPy's rank tests, exact sign flips, and known answers."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from benchmarks import designs
from vqrmodels import VQR
from vqrmodels._inference.sign_flips import Scores, sign_flip_test

pytestmark = pytest.mark.filterwarnings("ignore::vqrmodels.VQRWarning")


@pytest.mark.parametrize("effect", [0.0, 0.1, 0.2])
def test_a_shift_of_one_outcome_gets_wilcoxons_test(effect):
    rng = np.random.default_rng(0)
    t = rng.integers(2, size=600)
    data = pd.DataFrame({"t": t, "y": effect * t + rng.standard_t(3, 600)})
    test = VQR.from_formula("y ~ 1", data, shift="t").fit().test_no_effect("t")
    wilcoxon = stats.ranksums(data["y"][t == 1], data["y"][t == 0])
    assert test.df == 1
    assert test.statistic == pytest.approx(wilcoxon.statistic**2, rel=0.05, abs=0.02)
    assert test.pvalue == pytest.approx(wilcoxon.pvalue, abs=0.03)


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_with_nothing_fitted_the_pvalue_is_that_of_all_the_flips(seed):
    g = np.random.default_rng(seed).normal(0.3, size=(8, 2))
    block = Scores(g, np.ones((8, 1)), np.zeros((8, 1)), [])
    found = sign_flip_test([block], np.full(8, 1 / 8), [np.arange(8)])
    lengths = np.sum((np.array(list(itertools.product([1, -1], repeat=8))) @ g) ** 2, axis=1)
    assert found.pvalue == pytest.approx(np.mean(lengths >= lengths[0]), abs=0.025)


def test_ten_clusters_show_an_effect_that_varies_within_them():
    sample = designs.clustered(np.random.default_rng(0), 250, 2, 0.5, count=10, within=True)
    assert sample.fitted().test_no_effect("z1").pvalue < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("design", ["High leverage", "10 clusters"])
def test_pvalues_are_uniform_under_the_null(design):
    pvalues = []
    for seed in range(30):
        sample = designs.DESIGNS[design](np.random.default_rng(seed), 200, 1, 0.5)
        result = sample.fitted(6, "entropic")
        pvalues.append(
            [result.test_no_effect("z2").pvalue, result.test_constant_effect("z2").pvalue]
        )
    for column in np.transpose(pvalues):
        assert stats.kstest(column, "uniform").pvalue > 0.01


def test_the_pvalue_is_the_same_in_any_order_and_in_any_units():
    data = designs.independent(np.random.default_rng(0), 700, 2, 0.5).data
    changed = data.sample(frac=1, random_state=0).assign(z2=lambda rows: 5 - 1000 * rows["z2"])
    first, second = (
        VQR.from_formula(formula, rows, grid=4).fit().test_constant_effect("z2").pvalue
        for formula, rows in (("y1 + y2 ~ z1 + z2", data), ("y2 + y1 ~ z2 + z1", changed))
    )
    assert first == pytest.approx(second, abs=1e-3)
