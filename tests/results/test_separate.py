"""One outcome at a time: classical quantile regression, and the copula."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

from vqrmodels import VQR, datasets


@pytest.mark.slow
def test_on_engels_data_both_match_statsmodels(engel):
    results = VQR.from_formula("food + domestic ~ income", engel, grid=4, scale="std").fit()
    table, at = results.compare_quantreg({"income": 900}), engel[:1].assign(income=900)
    for outcome, part in table.groupby("outcome"):
        model = smf.quantreg(f"{outcome} ~ income", engel)
        expected = [model.fit(q, max_iter=10_000).predict(at)[0] for q in part["u"]]
        assert part["quantreg"].to_numpy() == pytest.approx(expected, rel=1e-3)
        assert np.median(np.abs(part["vqr"] - expected)) < 0.01


def test_weights_act_as_repeated_rows():
    data = datasets.simulate_location_scale(201, outcomes=1, seed=0).data
    weights = np.arange(201) % 3
    weighted, repeated = (
        model.fit().compare_quantreg(grid=7)[["vqr", "quantreg"]].to_numpy()
        for model in (
            VQR.from_formula("y1 ~ z1", data, weights=weights),
            VQR.from_formula("y1 ~ z1", data.loc[data.index.repeat(weights)]),
        )
    )
    assert weighted == pytest.approx(repeated, abs=1e-3)


def test_the_copula_keeps_the_dependence_that_vector_ranks_remove():
    y = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 2000)
    results = VQR(y, grid=8).fit()
    copula = results.copula()
    assert np.abs(copula - y.argsort(axis=0).argsort(axis=0) / 2000).to_numpy().max() < 0.011
    assert copula.corr().iloc[0, 1] == pytest.approx(6 / np.pi * np.arcsin(0.35), abs=0.04)
    assert abs(results.ranks().corr().iloc[0, 1]) < 0.04
