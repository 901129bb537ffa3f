"""Monotone rearrangement, and the diagnostics that call for it."""

import numpy as np
import pandas as pd
import pytest

from vqrmodels import VQR, InputError, VQRWarning, datasets, reference

DATA = datasets.simulate_location_scale(400, seed=0).data
FAR, SCALE = {"z1": -3.0}, np.array([1.0, 2.0])
CLOUD = np.random.default_rng(0).normal(size=(30, 2))


def products(u, quantiles):
    """(Q(u) - Q(v))'(u - v) for all pairs, in the transport's units."""
    q = np.asarray(quantiles).reshape(u.shape) / SCALE[: u.shape[1]]
    return np.sum((q[:, None] - q) * (u[:, None] - u), axis=2)


def fit(formula="y1 + y2 ~ z1", **options):
    results = VQR.from_formula(formula, DATA, scale=SCALE[: formula.count("y")], **options).fit()
    return results, results.grid.to_numpy()


@pytest.mark.parametrize(
    "options",
    [
        {"grid": 6},
        {"grid": 6, "reference": "ball"},
        {"reference": reference.Points(CLOUD, np.arange(1, 31))},
        {"formula": "y1 ~ z1", "grid": 20},
    ],
    ids=["lattice", "ball", "unequal masses", "one outcome"],
)
def test_no_violation_is_left_and_the_mean_is_kept(options):
    results, u = fit(**options)
    before, after = results.predict(FAR, u), results.predict(FAR, u, rearrange=True)
    assert products(u, before).min() < -0.1
    assert products(u, after).min() > -1e-8
    assert np.abs(results.grid_mass @ (after - before)).max() < 1e-8
    if results.grid_mass.nunique() == 1:
        assert np.sort(after, axis=0) == pytest.approx(np.sort(before, axis=0))
    surface = results.quantile_surface(FAR, rearrange=True)
    assert surface["estimate"].to_numpy() == pytest.approx(after.to_numpy().ravel())
    assert "std_err" not in surface


def test_each_row_is_rearranged_alone_and_monotone_rows_stay():
    results, u = fit(grid=4)
    assert products(u, results.predict({"z1": 0.5}, u)).min() >= 0
    rows, rank = pd.DataFrame({"z1": [0.5, -3, np.nan, -3]}, list("dcba")), [0.2, 0.7]
    plain, found = results.predict(rows, rank), results.predict(rows, rank, rearrange=True)
    assert found.loc[["d", "b"]].equals(plain.loc[["d", "b"]])
    alone = results.predict(FAR, rank, rearrange=True).to_numpy()
    assert np.abs(found.loc[["c", "a"]] - alone).to_numpy().max() < 1e-12
    with pytest.warns(VQRWarning, match="rearrange=True"):
        results.quantile_surface(FAR)
    with pytest.raises(InputError, match="no bands"):
        results.quantile_surface(FAR, rearrange=True, bands=True)


def test_diagnostics_count_the_same_violations():
    results, u = fit(grid=4)
    rows = DATA[:2].assign(z1=[0.5, -3]).set_axis(["near", "far"])
    wrong, found = (
        products(u, results.predict(FAR, u)) < 0,
        results.diagnostics(rows, weights=[3, 1]),
    )
    assert found.by_row.to_dict() == pytest.approx({"near": 0, "far": wrong.sum() / (16 * 15)})
    assert found.by_rank["share"].to_numpy() == pytest.approx(wrong.any(axis=1) / 4)
    assert found.share_not_monotone == found.share_marked == 0.25


@pytest.mark.parametrize("z1", [-3, -0.5, 0.5])
def test_one_outcome_does_not_cross_between_grid_points_either(z1):
    results, u = fit("y1 ~ z1", grid=20)[0], np.arange(1, 20) / 20
    assert (np.diff(results.predict({"z1": z1}, u, rearrange=True)["y1"]) >= 0).all()
