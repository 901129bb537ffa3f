"""Vector quantile treatment effects."""

import numpy as np
import pandas as pd
import pytest

from vqrmodels import VQR, InputError, reference


def trial(n):
    """The treatment turns (a, b) into (2 a + 1, b - 1), the gradient of a convex function."""
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(n, 2)), columns=["a", "b"])
    t = np.arange(n) % 2
    return data.assign(a=data["a"] * (1 + t) + t, b=data["b"] - t, t=t)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "options"),
    [(400, {"grid": 10}), (314, {"grid": 6}), (256, {"grid": 8, "reference": "ball"})],
    ids=["duals not unique", "duals unique", "ball"],
)
def test_a_saturated_design_equals_separate_fits(n, options):
    data = trial(n)
    effects = VQR.from_formula("a + b ~ t", data, **options).fit().treatment_effects("t")
    untreated, treated = (
        VQR.from_formula("a + b ~ 1", group, **options).fit().quantile_surface()["estimate"]
        for _, group in data.groupby("t")
    )
    assert np.abs(effects.local["estimate"] - (treated - untreated)).max() < 1e-7


def test_bands_hold_the_truth_and_the_average_is_the_difference_of_means():
    data = trial(4000)
    results = VQR.from_formula("a + b ~ C(t)", data, reference="normal", grid=8).fit()
    effects = results.treatment_effects("t", alpha=0.01)
    local, means = effects.local, data.groupby("t").mean()
    truth = np.where(local["outcome"] == "a", local["u_a"] + 1, -1)
    assert ((local["band_lower"] < truth) & (truth < local["band_upper"])).all()
    assert (local["band_lower"] < local["ci_lower"]).all()
    np.testing.assert_allclose(effects.average["estimate"], means.diff().iloc[1])
    classical = np.sqrt(data.groupby("t").var().sum() / 2000)
    np.testing.assert_allclose(effects.average["std_err"], classical)


def test_with_the_untreated_as_reference_a_rank_is_an_untreated_outcome():
    data = trial(8000)
    untreated = reference.Empirical(data.loc[data["t"] == 0, ["a", "b"]], size=128)
    results = VQR.from_formula("a + b ~ t", data, reference=untreated).fit(cov_type="none")
    u = np.array([[0, 0], [1, 0], [-1, 0.5]])
    assert np.abs(results.predict({"t": 0}, u) - u).to_numpy().max() < 0.05
    local = results.treatment_effects("t", u=u).local
    assert local["estimate"].to_numpy() == pytest.approx([1, -1, 2, -1, 0, -1], abs=0.2)
    assert local["band_lower"].isna().all()


def test_values_choose_the_comparison():
    data = trial(300).assign(arm=["x", "y", "z"] * 100)
    results = VQR.from_formula("a + b ~ t + arm", data, grid=4).fit()
    effects = results.treatment_effects("arm", {"t": 1}, values=("z", "y"), u=[0.5, 0.5])
    expected = results.beta().loc["arm[T.y]"] - results.beta().loc["arm[T.z]"]
    assert effects.local["estimate"].to_numpy() == pytest.approx(expected.to_numpy())
    assert (effects.values, effects.at) == (("z", "y"), {"t": 1})
    for name, values, message in [
        ("arm", None, "values="),
        ("arm", "xy", "pair"),
        ("arm", ("x", "x"), "same design row"),
        ("arms", None, "Did you mean"),
    ]:
        with pytest.raises(InputError, match=message):
            results.treatment_effects(name, values=values)
