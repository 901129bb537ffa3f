"""Complements and substitutes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from vqrmodels._results.effects.cross import CrossTables
from vqrmodels._results.notes.point_masses import MARK
from vqrmodels._results.summary import without_shifts
from vqrmodels._types import AtLike
from vqrmodels.graphics import _canvas as canvas
from vqrmodels.graphics import _colours as colours
from vqrmodels.graphics import _text as text
from vqrmodels.graphics._canvas import Along

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from vqrmodels import VQRResults

_MOST_TICKS = 15
_MOST_LABELLED = 4  # cells


def plot_cross_derivatives(
    results: VQRResults,
    at: AtLike | None = None,
    *,
    along: Along | None = None,
    pair: Sequence[str | int] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Map where two outcomes are complements (red) or substitutes (blue).

    Short for ``results.cross_derivatives(at, along=along).plot(pair=pair, ax=ax)``.

    Parameters
    ----------
    results : VQRResults
        The fit.
    at : mapping, frame or "overall", optional
        The covariates; their medians and modes by default. "overall" averages over the rows.
    along : str or mapping, optional
        A covariate, or ``{name: values}``: draw the average over the ranks against it.
    pair : two outcomes, optional
        Needed with more than two.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    Whether the outcomes stay complements as z1 grows:

    >>> from vqrmodels import VQR, datasets, graphics
    >>> data = datasets.simulate_location_scale(200, seed=0).data
    >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
    >>> graphics.plot_cross_derivatives(res, along="z1").savefig("complements.png")
    """
    canvas.fitted_of(results)
    return results.cross_derivatives(at, along=along).plot(pair=pair, ax=ax)


def draw_cross(tables: CrossTables, pair: Any, ax: Any) -> Figure:
    axes = canvas.plane(tables.fitted, pair)
    names = [tables.fitted.design.outcomes[j] for j in sorted(axes)]
    fig, ax = canvas.one_panel(ax)
    notes = _map(ax, tables, axes, names) if tables.along is None else _averages(ax, tables, names)
    canvas.set_title(ax, f"Cross-derivative of {names[0]} and {names[1]}")
    values = without_shifts(tables.fitted, tables.points[0].values)
    at = text.averaged(tables.over) if tables.over else text.at_note(values, tables.along)
    canvas.note_below(ax, [at, tables.units, *notes])
    return fig


def _map(ax: Any, tables: CrossTables, axes: list[int], names: list[str]) -> list[str]:
    """Draw a heat map of the cross-derivative over the ranks, and return its notes."""
    fitted = tables.fitted
    local = tables.local
    local = local[(local["first"] == names[0]) & (local["second"] == names[1])]
    x_ranks, y_ranks = (local[f"u_{fitted.design.outcomes[j]}"] for j in axes)
    xs, column = np.unique(x_ranks, return_inverse=True)
    ys, row = np.unique(y_ranks, return_inverse=True)
    values = np.full((len(ys), len(xs)), np.nan)
    values[row, column] = local["estimate"]
    scale = colours.about_zero(values)
    image = ax.imshow(values, origin="lower", aspect="auto", **scale.options)
    label = "substitutes  <  0  <  complements" if tables.has_verdicts else "cross-derivative"
    ax.figure.colorbar(image, ax=ax, label=label, extend=scale.extend(values))
    marked = (local["pvalue"] < tables.alpha).to_numpy()
    ax.scatter(column[marked], row[marked], s=28, color="black", edgecolors="white")
    if values.size <= _MOST_LABELLED:
        place = {"xytext": (0, 9), "textcoords": "offset points", "ha": "center", "size": "small"}
        for at, value in zip(zip(column, row, strict=True), local["estimate"], strict=True):
            ax.annotate(text.shown(value), at, bbox={"facecolor": "white", "lw": 0}, **place)
    for axis, ranks, j in zip((ax.xaxis, ax.yaxis), (xs, ys), axes, strict=True):
        decimals = max(1 - int(np.floor(np.log10(fitted.grid.spread[j]))), 0)
        # Adding zero turns a rounded -0.0 into 0.0.
        labels = [f"{rank + 0:.{decimals}f}" for rank in ranks.round(decimals)]
        axis.set_ticks(range(len(ranks)), labels)
    canvas.label(ax, *(canvas.rank_of(fitted, j) for j in axes))
    notes = [] if tables.has_verdicts else ["Averaged over the other outcomes' ranks."]
    at_mass = np.zeros(values.shape, bool)
    at_mass[row, column] = local.get("point_mass", False)
    if at_mass.any():
        canvas.hatch_cells(ax, np.arange(len(xs)), np.arange(len(ys)), at_mass)
        notes.append(f"Hatched ranks are {MARK}, and get no verdict.")
    if fitted.covariance.kind != "none" and not at_mass.all():
        allowing = "pointwise" if tables.correction == "none" else f"by {tables.correction}"
        if marked.any():
            which = "Dots are"
        else:
            which = "No other rank is" if at_mass.any() else "No rank is"
        notes.append(f"{which} significant at {100 * tables.alpha:g}%, {allowing}.")
    return notes


def _averages(ax: Any, tables: CrossTables, names: list[str]) -> list[str]:
    """Draw the average cross-derivative against a covariate, and return the notes."""
    table = tables.average.xs(tuple(names), level=[1, 2])
    places = table.index.to_numpy()
    discrete = tables.along in tables.fitted.design.levels or len(table) <= 2
    if discrete:
        places = np.arange(len(table))
        step = math.ceil(len(table) / _MOST_TICKS)
        labels = [text.plain(each) for each in text.distinct(list(table.index))][::step]
        crowded = len(labels) * max(map(len, labels)) > 45
        slant = {"rotation": 40, "ha": "right"} if crowded else {}
        ax.set_xticks(places[::step], labels, **slant)
        ax.set_xlim(-0.5, len(table) - 0.5)
    ax.plot(places, table["estimate"], "o" if discrete else "o-", color=canvas.BLUE)
    ax.vlines(places, table["ci_lower"], table["ci_upper"], color=canvas.BLUE, alpha=0.5, lw=2)
    ax.axhline(0, color=canvas.GREY, lw=0.8)
    canvas.label(ax, tables.along, "average over the ranks")
    notes = ["Complements above zero, substitutes below."] * tables.has_verdicts
    if tables.fitted.covariance.kind != "none":
        notes.append(f"Bars: {100 - 100 * tables.alpha:g}% intervals.")
    return notes
