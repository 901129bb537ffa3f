"""The size and power of the tests on the ranks."""

import numpy as np
import pandas as pd
import pytest

from vqrmodels import VQR, datasets


def fit(data, method="exact"):
    return VQR.from_formula("y1 + y2 ~ z1", data, grid=5).fit(method=method)


@pytest.mark.slow
def test_a_correct_model_is_seldom_rejected():
    fitted, unseen = [], []
    for seed in range(40):
        data = datasets.simulate_location_scale(800, seed=seed).data
        results = fit(data[:400])
        fitted.append(results.diagnostics().tests["pvalue"])
        unseen.append(results.diagnostics(data[400:]).tests["pvalue"])
    fitted, unseen = pd.DataFrame(fitted), pd.DataFrame(unseen)
    assert ((fitted < 0.05).sum() <= 6).all()  # 7 of 40 has probability 0.003
    assert ((unseen < 0.05).sum() <= 6).all()
    assert unseen.mean().between(0.35, 0.65).all()
    assert 0.35 < fitted["independence"].mean() < 0.65


@pytest.mark.parametrize("method", ["exact", "entropic"])
@pytest.mark.parametrize("fault", ["location", "spread"])
def test_a_missing_curve_is_found_on_the_fitted_rows(fault, method):
    rng = np.random.default_rng(0)
    z, (y1, y2) = rng.uniform(-1, 1, 1000), rng.normal(size=(2, 1000))
    y1 = y1 + z**2 if fault == "location" else y1 * (0.5 + z**2)
    found = fit({"y1": y1, "y2": y2, "z1": z}, method).diagnostics()
    assert found.tests.loc["independence", "pvalue"] < 1e-4
    assert "conservative" in found.summary().as_text()


def test_new_rows_from_another_model_are_found():
    data = datasets.simulate_location_scale(2000, seed=0).data
    results, new = fit(data[:1000]), data[1000:]
    shifted = results.diagnostics(new.assign(y1=new["y1"] + 0.3)).tests["pvalue"]
    tilted = results.diagnostics(new.assign(y1=new["y1"] + new["z1"] - 0.5)).tests["pvalue"]
    assert shifted["reference"] < 1e-4
    assert tilted["mean independence"] < 1e-4


def test_a_saturated_design_leaves_nothing_to_test():
    data = datasets.simulate_location_scale(300, seed=0).data
    tests = fit(data.assign(z1=data["z1"].round())).diagnostics().tests
    assert tests.loc["independence", "df"] == 0
    assert np.isnan(tests.loc["independence", "pvalue"])
