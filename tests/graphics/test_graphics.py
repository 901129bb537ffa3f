"""The pictures draw the results' own numbers, under the user's names."""

import io
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

from vqrmodels import VQR, InputError, MissingExtraError, datasets, graphics, reference

NAMES = ["$a_$", "_b"]
PICTURES = {
    "beta": lambda fit, **pair: graphics.plot_beta_surface(fit, "z1", **pair),
    "3d": lambda fit, **pair: graphics.plot_quantile_surface(fit, kind="3d", **pair),
    "regions": lambda fit, **pair: graphics.plot_regions(fit, {"z1": [0.3, 0.7]}, **pair),
    "region": lambda fit, **pair: fit.region(0.8).plot(**pair),
    "ranks": graphics.plot_ranks,
    "effects": lambda fit, **pair: fit.treatment_effects("z1", values=(0, 1)).plot(**pair),
}
pytestmark = pytest.mark.filterwarnings("ignore::vqrmodels.VQRWarning")


def fit(d, cov_type="robust", **options):
    data = datasets.simulate_location_scale(800, outcomes=d, seed=0).data
    endog = data.drop(columns="z1").rename(columns=dict(zip(["y1", "y2"], NAMES, strict=True)))
    return VQR(endog, data[["z1"]].assign(const=1.0), **options).fit(cov_type=cov_type)


@pytest.fixture(scope="module")
def results():
    return fit(2, grid=6)


@pytest.fixture(scope="module", params=["one", "ball", "three"])
def case(request):
    if request.param == "three":
        return fit(3, reference=reference.Sobol(64)), {"pair": NAMES[::-1]}
    return (fit(1, "none") if request.param == "one" else fit(2, reference="ball", grid=7)), {}


@pytest.mark.slow
@pytest.mark.parametrize("picture", PICTURES)
def test_each_picture_renders_with_plain_names(case, picture):
    figure = PICTURES[picture](case[0], **case[1])
    figure.savefig(io.BytesIO(), format="raw", dpi=30)  # "$a_$" is not valid mathematics
    assert any(r"\$a_\$" in ax.get_xlabel() + ax.get_ylabel() for ax in figure.axes)


def test_a_heat_map_shows_the_surface_the_right_way_round(results):
    figure = plt.figure()
    assert graphics.plot_quantile_surface(results, fig=figure) is figure
    table = results.quantile_surface().query("outcome == '_b'")
    expected = table.pivot(index="u__b", columns="u_$a_$", values="estimate").to_numpy()
    assert np.asarray(figure.axes[1].collections[0].get_array()) == pytest.approx(expected)


def test_a_path_shows_the_coefficient(results):
    (ax,) = graphics.plot_coefficients(results, "z1", outcomes="_b").axes
    u, drawn = ax.lines[0].get_data()
    assert drawn == pytest.approx([results.beta([0.5, rank]).loc["z1", "_b"] for rank in u])
    assert len(ax.collections) == 2


def test_the_cross_map_diverges_about_zero_and_marks_verdicts(results):
    cross, (figure, ax) = results.cross_derivatives(), plt.subplots()
    assert cross.plot(ax=ax) is figure
    low, high = ax.images[0].get_clim()
    assert -low == high >= cross.local["estimate"].abs().quantile(0.9)
    assert len(ax.collections[0].get_offsets()) == (cross.local["verdict"] != "inconclusive").sum()
    line = graphics.plot_cross_derivatives(results, along="z1").axes[0].lines[0]
    averages = results.cross_derivatives(along="z1").average["estimate"]
    assert line.get_ydata() == pytest.approx(averages.to_numpy())


def test_the_comparison_draws_both_estimators(results):
    (ax,) = graphics.plot_quantreg_comparison(results, outcomes="_b", grid=5).axes
    table = results.compare_quantreg(grid=5).query("outcome == '_b'")
    for line, column in zip(ax.lines, ["vqr", "quantreg"], strict=True):
        assert line.get_ydata() == pytest.approx(table[column].to_numpy())


def test_more_than_two_outcomes_need_a_pair():
    results = fit(3, grid=4)
    for draw in (graphics.plot_ranks, graphics.plot_regions, graphics.plot_cross_derivatives):
        with pytest.raises(InputError, match="pair="):
            draw(results)
    assert not plt.get_fignums()
    ax = graphics.plot_cross_derivatives(results, pair=("y3", "_b")).axes[0]
    assert ax.get_xlabel() == "rank of y3"


def test_without_matplotlib_the_advice_is_to_install_it(results, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(MissingExtraError, match="pip install"):
        graphics.plot_ranks(results)
    monkeypatch.undo()
