"""What makes a figure fit to print: its colours, its words, and its resistance to outliers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.text import Text
from scipy.spatial import ConvexHull

from vqrmodels import VQR, graphics
from vqrmodels.graphics import _colours, _text

pytestmark = pytest.mark.filterwarnings("ignore::vqrmodels.VQRWarning")


def correlated(n, seed):
    rng = np.random.default_rng(seed)
    y = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], n)
    data = pd.DataFrame({"x": rng.uniform(1, 9, n), "treated": 1 * (rng.random(n) < 0.3)})
    return data.assign(y1=y[:, 0] + data["x"], y2=y[:, 1] + 0.3 * data["treated"], w=1 + data["x"])


DATA = correlated(3000, 0)


def words(figure):
    return " ".join(" ".join(each.get_text().split()) for each in figure.findobj(Text))


@pytest.fixture(scope="module")
def results():
    return VQR.from_formula("y1 + y2 ~ x + treated", DATA, weights="w", grid=10).fit()


@pytest.mark.slow
@pytest.mark.parametrize("reference", ["uniform", "normal", "ball"])
def test_default_regions_of_correlated_normals_are_convex_and_cover_as_regions_do(reference):
    fit = VQR.from_formula("y1 + y2 ~ 1", DATA.eval("y1 = y1 - x"), reference=reference, grid=14)
    fit = fit.fit()
    (ax,) = graphics.plot_regions(fit, levels=[0.5, 0.9]).axes
    new = correlated(5000, 1).eval("y1 = y1 - x")[["y1", "y2"]]
    for patch, level in zip(ax.patches, [0.9, 0.5], strict=True):
        x, y = patch.get_path().vertices.T
        area = abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2
        assert area > 0.995 * ConvexHull(np.c_[x, y]).volume
        own_error = abs(fit.region(level).contains(new).mean() - level)
        assert abs(patch.get_path().contains_points(new).mean() - level) < own_error + 0.015


def test_without_smoothing_the_region_itself_is_drawn(results):
    figure, region = graphics.plot_regions(results, levels=0.8, smooth=False), results.region(0.8)
    for ax in (figure.axes[0], region.plot().axes[0]):
        assert ax.patches[0].get_path().vertices == pytest.approx(region.boundary.to_numpy())
    assert "Smoothed" not in words(figure)


def test_one_coefficient_has_one_colour_map(results):
    for term in ("x", "treated"):  # one outcome's effect changes sign, and the other's does not
        first, second = (
            ax.collections[0] for ax in graphics.plot_beta_surface(results, term).axes[:2]
        )
        assert first.get_cmap().name == second.get_cmap().name
    assert first.get_clim() == second.get_clim()


@given(st.integers(3, 12), st.floats(1, 30), st.sampled_from([-1, 1]), st.floats(-3, 3))
def test_one_extreme_cell_does_not_set_the_scale(side, power, sign, offset):
    values = offset + np.linspace(0, 1, side**2).reshape(side, side)
    spoilt = values.copy()
    spoilt[0, -1] = sign * 10**power
    (found,) = _colours.scales([spoilt], True)
    assert -4 <= found.low < found.high <= 4
    assert found.extend(spoilt) in ("both", "max" if sign > 0 else "min")


@pytest.mark.slow
def test_paths_show_weighted_least_squares_while_the_rows_are_there(results):
    figure = graphics.plot_coefficients(results, "x")
    for ax, outcome in zip(figure.axes, ["y1", "y2"], strict=True):
        (line,) = (each for each in ax.lines if each.get_label() == "least squares")
        expected = smf.wls(f"{outcome} ~ x + treated", DATA, weights=DATA["w"]).fit().params["x"]
        assert line.get_ydata()[0] == pytest.approx(expected)
    bare = VQR.from_formula("y1 + y2 ~ x", DATA[:200], grid=4).fit()
    bare.remove_data()
    assert "least squares" not in words(graphics.plot_coefficients(bare))


def test_a_binary_covariate_gets_two_points_and_its_own_rows(results):
    (ax,) = graphics.plot_cross_derivatives(results, along="treated").axes
    assert (len(ax.lines[0].get_xdata()), ax.lines[0].get_linestyle()) == (2, "None")
    panels = graphics.plot_regions(results, "treated", levels=0.5).axes
    dark = [len(each.collections[-1].get_offsets()) for each in panels]
    assert dark == DATA["treated"].value_counts().sort_index().tolist()


def test_slices_and_extrapolated_ranks_are_named(results):
    data = DATA[:500].assign(y3=DATA["y2"][500:1000].to_numpy())
    three, pair = VQR.from_formula("y1 + y2 + y3 ~ x", data, grid=4).fit(), ("y1", "y3")
    for figure in (
        graphics.plot_beta_surface(three, "x", pair=pair),
        graphics.plot_quantile_surface(three, kind="3d", pair=pair),
        graphics.plot_regions(three, levels=0.9, pair=pair),
        graphics.plot_coefficients(results, "x"),
    ):
        assert "slice" in words(figure).lower()
        assert "extrapolated" in words(figure)
    assert "slice" in words(three.region(0.5).plot(pair=pair))
    assert not {"slice", "extrapolated"} & set(
        words(graphics.plot_regions(results, levels=0.3)).split()
    )


def test_long_names_fit_and_numbers_are_rounded():
    names = {"x": "logarithm_of_total_household_expenditure", "y1": "share of the budget on food"}
    data = DATA[:400].rename(columns=names)
    fit = VQR(
        data[[names["y1"], "y2"]], data[[names["x"], "treated"]].assign(const=1), grid=4
    ).fit()
    for figure in (
        graphics.plot_regions(fit, {names["x"]: [4.123456789, 5.987654321]}, levels=0.5),
        fit.cross_derivatives({names["x"]: 4.123456789}).plot(),
        graphics.plot_coefficients(fit, [names["x"], "treated"], outcomes="y2"),
    ):
        figure.draw_without_rendering()
        inside = figure.bbox.padded(1)
        for each in figure.findobj(lambda artist: isinstance(artist, Text)):
            if len(each.get_text()) > 12:
                assert all(inside.contains(*at) for at in each.get_window_extent().get_points())
        titles = [ax.title.get_window_extent() for ax in figure.axes if ax.get_title()]
        assert all(box.count_overlaps(titles) == 1 for box in titles)
        assert "4.123" not in words(figure)


def test_numbers_keep_the_digits_that_tell_them_apart():
    assert [_text.shown(each) for each in (4.12345, 1987.0, 123456.7)] == [
        "4.12",
        "1987",
        "123,457",
    ]
    assert _text.distinct([2001.21, 2001.77, 2001.3]) == ["2001.2", "2001.8", "2001.3"]


@pytest.mark.parametrize("formula", ["y1 ~ x", "y1 + y2 ~ x"])
def test_a_far_outlier_blanks_no_picture(formula):
    data = DATA[:400].copy()
    data.loc[0, "y1"] = 999999
    fit = VQR.from_formula(formula, data, grid=5).fit()
    assert np.ptp(graphics.plot_regions(fit).axes[0].get_xlim()) < 20
    figure = graphics.plot_coefficients(fit, "x", outcomes="y1")
    assert "off the scale" in words(figure)
    assert np.ptp(figure.axes[0].get_ylim()) < 2


@pytest.mark.slow
def test_a_fixed_effect_gets_one_panel_and_moves_the_rows():
    group = np.arange(600) % 40
    data = DATA[:600].assign(group=group, y1=DATA["y1"][:600] + 10 * group)
    fit = VQR.from_formula("y1 + y2 ~ treated", data, shift="x + C(group)", grid=4).fit()
    figure = graphics.plot_coefficients(fit, outcomes="y1")
    assert [ax.get_title() for ax in figure.axes] == ["Intercept", "treated", "x"]
    assert "Not shown: C(group)" in words(figure)
    (ax,) = graphics.plot_coefficients(fit, "group", outcomes="y1").axes
    assert ax.lines[0].get_ydata() == pytest.approx(10 * np.arange(40), abs=2)
    assert "at every rank" in words(graphics.plot_beta_surface(fit, "x"))
    panels = graphics.plot_regions(fit, "group", levels=0.5).axes
    assert len(panels) == 6
    assert np.std(panels[0].collections[0].get_offsets()[:, 0]) < 1.2
