"""Every feature of the fitted distribution, on awkward rows and on reloaded results."""

import io

import numpy as np
import pandas as pd
import pytest

import vqrmodels
from vqrmodels import VQR, InputError, datasets, reference

CLOUD = np.random.default_rng(0).normal(size=(30, 2))


def features(results, rows):
    """What does not read the law. The rest falls back on the reference without the rows."""
    conformal, effects = (
        results.conformalize(rows, 0.8),
        results.treatment_effects("z1", values=(0, 1)),
    )
    return [
        results.typicality(rows).drop(columns="level"),
        results.predict(rows[:5], rearrange=True),
        results.diagnostics(rows).tests,
        conformal.region().boundary,
        conformal.contains(rows),
        effects.local.drop(columns="outcome"),
        results.score(rows),
    ]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::vqrmodels.VQRWarning")
@pytest.mark.parametrize(
    ("d", "options", "method"),
    [
        (1, {"reference": "ball", "grid": 10}, "exact"),
        (2, {"reference": reference.Points(CLOUD, np.arange(1, 31))}, "entropic"),
        (4, {"scale": "std"}, "exact"),
    ],
)
def test_results_without_rows_give_the_same_answers(d, options, method):
    truth, file = datasets.simulate_location_scale(500, outcomes=d, seed=0), io.BytesIO()
    results = VQR.from_formula(truth.formula, truth.data[:400], **options).fit(method=method)
    results.save(file, remove_data=True)
    file.seek(0)
    loaded, rows = vqrmodels.load(file), truth.data[400:]
    for before, after in zip(features(results, rows), features(loaded, rows), strict=True):
        assert np.isfinite(np.asarray(before, float)).all()
        np.testing.assert_allclose(np.asarray(after, float), np.asarray(before, float), atol=1e-9)
    for needs_rows in ("typicality", "diagnostics", "score", "copula", "compare_quantreg"):
        with pytest.raises(InputError, match="remove_data"):
            getattr(loaded, needs_rows)()


@pytest.mark.parametrize("method", ["ranks", "density"])
def test_incomplete_rows_keep_their_place(method):
    data = datasets.simulate_location_scale(500, seed=0).data
    results = VQR.from_formula("y1 + y2 ~ z1", data[:400], grid=5).fit()
    rows = results.predict(data[:3]).assign(z1=data["z1"]).set_axis(["b", "a", "b"])
    rows.iloc[1, 0] = np.nan
    conformal = results.conformalize(pd.concat([data[400:], rows]), 0.95, method=method)
    expected = pd.Series([True, False, True], rows.index, name="contains")
    assert conformal.nobs == 102
    assert conformal.contains(rows).equals(expected)
    assert conformal.region().contains(rows).equals(expected)
    assert results.typicality(rows).notna().any(axis=1).equals(expected)
    assert results.density(rows).notna().equals(expected)
    assert conformal.contains(rows[:0]).empty


@pytest.mark.slow
def test_units_and_offsets_change_only_units():
    data = datasets.simulate_location_scale(401, seed=0).data
    y, x = data[["y1", "y2"]].to_numpy(), np.column_stack([np.ones(401), data["z1"]])
    plain, large = (VQR(each, x, grid=5).fit() for each in (y, 1e6 * y + 1e9))
    for method in ("ranks", "density"):
        volumes = [fit.region(0.9, method=method).volume for fit in (plain, large)]
        assert volumes[1] == pytest.approx(1e12 * volumes[0], rel=1e-3)
    assert 1e12 * large.density(1e6 * y[0] + 1e9) == pytest.approx(plain.density(y[0]), rel=1e-5)
    assert large.score((1e6 * y + 1e9, x), weights=np.ones(401)) == pytest.approx(large.objective)
