"""The dual objective on new rows."""

import numpy as np
import pytest

from vqrmodels import VQR, InputError, datasets

DATA = datasets.simulate_location_scale(5600, covariates=6, seed=0).data
TRAINING, UNSEEN = DATA[:600].assign(w=np.arange(600) % 4), DATA[600:]


@pytest.mark.parametrize("method", ["exact", "entropic"])
def test_on_the_fitted_rows_it_is_the_objective_plus_the_gap(method):
    model = VQR.from_formula("y1 + y2 ~ z1", TRAINING, weights="w", scale=[2, 0.5], grid=5)
    results = model.fit(method=method)
    expected = results.objective + results.duality_gap * results.residual_scale
    assert results.score() == pytest.approx(expected, abs=1e-7)
    assert results.score(TRAINING, weights="w") == pytest.approx(expected, abs=1e-7)
    assert results.score(TRAINING, weights=TRAINING["w"][::-1]) == pytest.approx(expected, abs=1e-7)


def test_it_picks_the_true_formula_where_the_objective_picks_the_largest():
    data = datasets.simulate_location_scale(5600, seed=1).data.join(DATA.loc[:, "z2":])
    fits = [
        VQR.from_formula(f"y1 + y2 ~ {terms}", data[:600], grid=5).fit()
        for terms in ("1", "z1", "z1 + z2 + z3 + z4 + z5 + z6")
    ]
    assert np.argmin([fit.score(data[600:]) for fit in fits]) == 1
    assert np.argmin([fit.objective for fit in fits]) == 2


def test_rows_that_cannot_be_scored():
    results = VQR.from_formula("y1 + y2 ~ z1", TRAINING, grid=4).fit()
    gaps = UNSEEN.assign(z1=UNSEEN["z1"][100:])
    assert results.score(gaps) == pytest.approx(results.score(UNSEEN[100:]))
    with pytest.raises(InputError, match="has none"):
        results.score(gaps[:100])
    with pytest.raises(InputError, match="negative"):
        results.score(UNSEEN, weights=-UNSEEN["z1"])
