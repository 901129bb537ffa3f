"""The figures of distributions draw the tables' numbers, and the data's where they say so."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose

from vqrmodels import VQR, InputError, decompose, graphics

LEVELS = [0.25, 0.5, 0.75]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    n = 600
    data = pd.DataFrame(
        {"x": rng.normal(size=n), "treated": rng.integers(2, size=n)},
        pd.period_range("1970-01", periods=n, freq="M"),
    )
    data["a"] = data["x"] + data["treated"] + rng.normal(size=n)
    data["b"] = rng.normal(size=n) - data["x"]
    return data


@pytest.fixture(scope="module")
def result(data):
    return VQR.from_formula("a + b ~ x + treated", data, grid=4).fit()


def heights(ax, label):
    (line,) = (each for each in ax.lines if each.get_label() == label)
    return line.get_ydata()


def extent(shading):
    return np.quantile(shading.get_paths()[0].vertices[:, 1], [0, 1])


def sample_quantiles(values):
    return np.quantile(values, LEVELS, method="averaged_inverted_cdf")


def test_quantile_effects_have_their_intervals_and_bands(result):
    effect = result.distribution({"treated": 1}) - result.distribution({"treated": 0})
    table = effect.quantile(LEVELS, bands=True)
    for ax, outcome in zip(effect.plot(q=LEVELS).axes, "ab", strict=True):
        own = table.xs(outcome)
        intervals, band = ax.collections
        assert ax.get_title() == outcome
        assert_allclose(ax.lines[0].get_xydata(), np.c_[LEVELS, own["estimate"]])
        assert_allclose(extent(intervals), [own["ci_lower"].min(), own["ci_upper"].max()])
        assert_allclose(extent(band), [own["band_lower"].min(), own["band_upper"].max()])


def test_a_decompositions_parts_add_up_beside_the_datas_gap(data):
    gap = decompose("a ~ x", data, by="treated", base=0, grid=6)
    total, composition, structure = gap.plot(q=LEVELS).axes
    drawn = [ax.lines[0].get_ydata() for ax in (total, composition, structure)]
    assert_allclose(drawn[0], drawn[1] + drawn[2])
    assert_allclose(drawn[2], 1, atol=0.35)
    untreated, treated = (sample_quantiles(rows) for _, rows in data.groupby("treated")["a"])
    assert_allclose(heights(total, "observed gap"), treated - untreated)


def test_a_probability_runs_over_time_in_order(result, data):
    rows = data[:12]
    risk = result.distribution(rows[::-1], pooled=False)
    (ax,) = risk.plot("a > 0").axes
    expected = result.distribution(rows, pooled=False).probability("a > 0")["estimate"]
    assert list(ax.lines[0].get_xdata()) == list(rows.index.to_timestamp())
    assert_allclose(ax.lines[0].get_ydata(), expected)


def test_an_event_needs_rows_and_excludes_quantiles(result, data):
    with pytest.raises(InputError, match="pooled=False"):
        result.distribution().plot("a > 0")
    with pytest.raises(InputError, match="Give an event"):
        result.distribution(data[:3], pooled=False).plot("a > 0", q=LEVELS)


def test_fitted_quantiles_are_drawn_against_the_datas(result, data):
    axes = graphics.plot_observed_comparison(result, q=LEVELS).axes
    for outcome, above, below in zip("ab", axes[:2], axes[2:], strict=True):
        observed = sample_quantiles(data[outcome])
        assert_allclose(heights(above, "observed"), observed)
        assert_allclose(below.lines[0].get_ydata(), heights(above, "fitted") - observed)


def test_with_fixed_effects_a_figure_shows_the_average_unit(data):
    """The commonest group lies 20 below the mean of the rows, which is near zero."""
    group = np.minimum(np.arange(len(data)) % 12, 8)
    data = data.assign(group=group, a=data["a"] + np.where(group == 8, -20, 10))
    fit = VQR.from_formula("a + b ~ x", data, shift="C(group)", grid=4).fit()
    figure = graphics.plot_quantile_surface(fit, {"x": 0})
    assert np.mean(figure.axes[0].collections[0].get_array()) == pytest.approx(0.5, abs=0.3)
    words = [word for each in figure.findobj(Text) for word in each.get_text().split()]
    assert "group = average" in " ".join(words)
