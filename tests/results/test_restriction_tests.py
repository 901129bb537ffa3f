"""Whether `diagnostics` finds a false restriction, and leaves a true one alone."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from benchmarks import diagnostics as designs
from vqrmodels import VQR
from vqrmodels._results.diagnostics.moments import _dependent

pytestmark = pytest.mark.filterwarnings("ignore::vqrmodels.VQRWarning")


def panel(seed=0, groups=12, size=25):
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(groups), size)
    data = designs.independent(rng, len(group), 0).assign(
        group=group, year=np.arange(len(group)) % 3
    )
    return data.assign(y1=data["y1"] + rng.normal(size=groups)[group])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "row"),
    [("shift", "shift"), ("degree", "degree"), ("pairwise", "pairwise"), ("effects", "C(group)")],
)
def test_a_false_restriction_is_rejected_and_a_true_one_is_not(design, row):
    true, false = (getattr(designs, design)(np.random.default_rng(0), size) for size in (0, 1.5))
    for data in (None, true[1]):
        assert true[0].diagnostics(data).tests["pvalue"].min() > 0.001
    assert false[0].diagnostics().tests.loc[f"restriction: {row}", "pvalue"] < 0.001


@pytest.mark.slow
@pytest.mark.parametrize("ways", [1, 2])
def test_clustered_moments_keep_their_level_with_more_moments_than_clusters(ways):
    rng, (first, second) = np.random.default_rng(0), np.divmod(np.arange(400), 20)
    codes = [(1, first), (1, second), (-1, np.arange(400))][: 2 * ways - 1]
    pvalues = []
    for _ in range(200):
        parts = rng.normal(size=(400, 11)) + rng.normal(size=(20, 11))[first]
        g, h = np.split(parts + (ways - 1) * rng.normal(size=(20, 11))[second], [5], axis=1)
        pvalues.append(_dependent(g, h, np.sum((h.T @ g) ** 2), codes).pvalue)
    assert stats.kstest(pvalues, "uniform").pvalue > 0.001
    assert np.mean(np.array(pvalues) < 0.05) < 0.1


def test_a_fits_clusters_reach_the_tests():
    once = designs.independent(np.random.default_rng(0), 150, 0).reset_index()
    model = VQR.from_formula("y1 + y2 ~ z", pd.concat([once] * 8), shift="w + v", grid=4)
    naive, clustered = (
        fit.diagnostics().tests.loc["restriction: shift", "pvalue"]
        for fit in (model.fit(), model.fit(cov_type="cluster", cov_kwds={"groups": "index"}))
    )
    assert naive < 0.001 < 0.01 < clustered


def test_a_restriction_that_drops_nothing_says_so():
    checks = VQR.from_formula("y1 ~ z", panel(), degree=2, grid=4).fit().diagnostics()
    assert checks.tests.loc["restriction: degree", "df"] == 0
    assert "no test of the restriction on degree" in " ".join(str(checks).split())


@pytest.mark.slow
@pytest.mark.parametrize("shift", [None, "w + C(group)"])
def test_moving_a_far_outlier_further_changes_nothing(shift):
    found = []
    for value in (1e4, 1e30):
        data = panel()
        data.loc[7, "y1"] = value
        fit = VQR.from_formula("y1 + y2 ~ z", data, shift=shift, grid=4).fit()
        checks, new = fit.diagnostics(), fit.diagnostics(panel(1).assign(y2=data["y1"]))
        parts = [checks.tests, checks.by_row, new.tests, fit.copula(), fit.score(panel(1))]
        parts.append(fit.compare_quantreg(grid=4)[["vqr", "quantreg"]])
        found.append(np.concatenate([np.ravel(part) for part in parts]))
    assert found[1] == pytest.approx(found[0], rel=1e-4, abs=1e-5)
    with pytest.warns(UserWarning, match="Row 7 lies so far out"):
        fit.score()


def test_least_squares_with_crossed_effects_is_statsmodels():
    data = panel().assign(weight=np.arange(300) % 4 + 1)
    model = VQR.from_formula("y1 ~ z", data, shift="w + C(group) + C(year)", grid=2)
    sample, design = model._spec.sample, model._spec.design
    terms = model.fit()._fitted.solution.coordinates.terms
    found = terms.least_squares(sample.endog, sample.exog, data["weight"].to_numpy(float))
    expected = smf.wls("y1 ~ z + w + C(group) + C(year)", data, weights=data["weight"]).fit()
    assert found[:, 0] == pytest.approx(expected.params[design.columns].to_numpy(), abs=1e-8)


def test_score_and_the_comparison_with_fixed_effects():
    data = panel()
    fit = VQR.from_formula("y1 + y2 ~ z", data, shift="w + C(group)", grid=4).fit()
    assert fit.score(data) == pytest.approx(fit.objective, abs=1e-7)
    alone = VQR.from_formula("y1 ~ z", data, shift="w + C(group)", grid=4).fit()
    effects = alone.predict(data.assign(z=0, w=0))["y1"]
    model = smf.quantreg("rest ~ z + w", data.assign(rest=data["y1"] - effects))
    at = data.loc[[0], ["z", "w", "group"]]
    expected = [model.fit(q).predict(at)[0] + effects[0] for q in (0.25, 0.5, 0.75)]
    found = fit.compare_quantreg(at, grid=4).query("outcome == 'y1'")["quantreg"]
    assert found.to_numpy() == pytest.approx(expected, abs=2e-3)
