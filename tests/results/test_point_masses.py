"""Ranks within or next to a point mass are marked, and get no elasticity or verdict."""

import io
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from vqrmodels import VQR, VQRWarning, graphics, load
from vqrmodels._results.notes.point_masses import near_mass

N = 2000
RANKS = np.arange(1, 20) / 20
pytestmark = pytest.mark.filterwarnings("ignore:.*% of .* equals")


def normal_at(probability):
    return 5 + stats.norm.ppf(probability)


def heaped(y, low, high):
    """The values between two quantiles of N(5, 1), gathered at their middle."""
    inside = (y > normal_at(low)) & (y < normal_at(high))
    return np.where(inside, normal_at((low + high) / 2), y)


def reloaded(result):
    file = io.BytesIO()
    result.save(file, remove_data=True)
    return load(io.BytesIO(file.getvalue()))


def assert_marks(marked, stretches):
    """Ranks in the true stretches are marked, and those over 0.18 from any are not."""
    distance = np.min([np.maximum(low - RANKS, RANKS - high) for low, high in stretches], axis=0)
    assert marked[distance <= 0.051].all()
    assert not marked[distance > 0.18].any()


@pytest.fixture(scope="module")
def latent():
    rng = np.random.default_rng(0)
    first, noise = rng.normal(size=(2, N))
    second = 0.6 * first + 0.8 * noise
    return pd.DataFrame({"a": 5 + first, "b": 5 + second, "g": np.arange(N) % 2})


@pytest.fixture(scope="module")
def censored(latent):
    """Half of `b` is zero where g is 0, and next to none where g is 1."""
    data = latent.assign(b=(latent["b"] - 5 + 4 * latent["g"]).clip(lower=0))
    return VQR.from_formula("a + b ~ g", data, grid=8).fit()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"method": "entropic"}], ids=lambda options: options.get("method", "exact")
)
@pytest.mark.parametrize(
    ("change", "stretches"),
    [
        (lambda y: y.clip(lower=normal_at(0.4)), [(0, 0.4)]),
        (lambda y: y.clip(upper=normal_at(0.7)), [(0.7, 1)]),
        (lambda y: heaped(y, 0.35, 0.6), [(0.35, 0.6)]),
        (lambda y: y.clip(normal_at(0.25), normal_at(0.85)), [(0, 0.25), (0.85, 1)]),
    ],
    ids=["floor", "top code", "heap", "both bounds"],
)
def test_the_marked_ranks_are_those_of_the_mass(latent, change, stretches, options):
    result = VQR.from_formula("a ~ g", latent.assign(a=change(latent["a"])), grid=10).fit(**options)
    for each in (result, reloaded(result)):
        assert_marks(each.quantile_surface(u=RANKS)["point_mass"], stretches)
        assert_marks(each.beta_surface(u=RANKS, terms="g")["point_mass"], stretches)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_old_file_tells_a_floor_from_a_ceiling(latent, sign):
    data = latent.assign(a=sign * latent["a"].clip(lower=normal_at(0.4)))
    fitted = VQR.from_formula("a ~ g", data, grid=10).fit()._fitted
    masses = {"a": replace(fitted.statistics.point_masses["a"], support=None)}
    old = replace(fitted, statistics=replace(fitted.statistics, point_masses=masses))
    assert_array_equal(near_mass(old, RANKS[:, None]), near_mass(fitted, RANKS[:, None]))


def test_the_marks_follow_the_covariates_and_the_outcome(censored):
    u = np.column_stack([np.full(len(RANKS), 0.5), RANKS])
    low, high = (censored.quantile_surface({"g": g}, u=u).set_index("outcome") for g in (0, 1))
    assert_marks(low.loc["b", "point_mass"].to_numpy(), [(0, 0.5)])
    assert not low.loc["a", "point_mass"].any()
    assert not high["point_mass"].any()
    effects = censored.treatment_effects("g", u=u).local
    assert_array_equal(effects["point_mass"], low["point_mass"])


def test_an_elasticity_at_the_mass_is_withheld(censored):
    for at in ({"g": 0}, "overall"):
        with pytest.warns(VQRWarning, match="quantile of b is within or next to a point mass"):
            effects = censored.get_margeff([0.5, 0.375], at=at, method="eydx")
        assert effects.margeff.isna().loc["g"].to_dict() == {"a": False, "b": True}
        assert "no elasticity" in " ".join(repr(effects).split())
    clear = censored.get_margeff([0.5, 0.875], at={"g": 1}, method="eydx")
    assert np.isfinite(clear.margeff.loc["g", "b"])
    slopes = censored.get_margeff([0.5, 0.375], at={"g": 0})
    assert_allclose(slopes.margeff.loc["g"], censored.beta([0.5, 0.375]).loc["g"])
    assert slopes.summary_frame()["point_mass"].tolist() == [False, True]


def test_a_marked_rank_gets_no_verdict(censored):
    cross = censored.cross_derivatives({"g": 0})
    local = cross.local
    marked = local[local["point_mass"]]
    assert local.loc[local["u_b"] <= 0.5, "point_mass"].all()
    assert (marked["ci_lower"] > 0).any() and marked["pvalue"].isna().all()
    assert set(marked["verdict"]) == {"inconclusive"}
    counts = dict(zip(*cross.summary().tables[2].data, strict=True))
    assert int(counts["at a point mass"]) == len(marked)
    clear = censored.cross_derivatives({"g": 1}).local
    assert not clear["point_mass"].any()
    assert set(clear["verdict"]) == {"complements"}


def test_the_summary_names_the_ranks(censored):
    summary = censored.summary([[0.5, 0.25], [0.5, 0.875]])
    marked = [table.title for table in summary.tables if "point mass" in table.title]
    assert marked == ["b at u = (0.5, 0.25), within or next to a point mass"]
    assert "those are the ranks of b up to 0." in summary.extra_txt


def test_dither_is_advised_only_for_steps(latent):
    data = latent.assign(a=latent["a"].round(), b=latent["b"].clip(lower=5))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        VQR.from_formula("a + b ~ g", data, grid=4).fit()
    stepped, floored = (str(each.message) for each in caught if "equals" in str(each.message))
    assert "dither={'a': 1}" in stepped
    assert "dither" not in floored


def test_figures_hatch_the_marked_ranks(censored):
    pyplot = pytest.importorskip("matplotlib.pyplot")

    def hatched(figure):
        panels = figure.axes[:2]
        found = [any(each.get_hatch() for each in [*ax.collections, *ax.patches]) for ax in panels]
        pyplot.close(figure)
        return found

    for kind in ("heatmap", "path"):
        for g, expected in ((0, [False, True]), (1, [False, False])):
            figure = graphics.plot_quantile_surface(censored, {"g": g}, kind=kind)
            assert hatched(figure) == expected
    assert hatched(censored.cross_derivatives({"g": 0}).plot())[0]


def test_a_fit_without_a_mass_has_no_such_column(latent):
    result = VQR.from_formula("a + b ~ g", latent, grid=4).fit()
    for frame in (result.beta_surface(), result.cross_derivatives().local):
        assert "point_mass" not in frame
