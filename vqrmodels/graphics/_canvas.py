"""What all the pictures share: figures, notes below them, and the choice of outcomes and ranks."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from vqrmodels._design import Point
from vqrmodels._errors import InputError
from vqrmodels._extras import require
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.notes.extrapolation import resolved_range
from vqrmodels._results.where import points_along
from vqrmodels._types import Array
from vqrmodels.graphics import _text as text

Outcomes: TypeAlias = str | int | Sequence[str | int]
"""Outcomes by name or by position."""
Along: TypeAlias = str | Mapping[str, Any]
"""A covariate's name, or ``{name: values}``."""

# These are safe for colour-blind readers.
BLUE = "#0072B2"
ORANGE = "#D55E00"
GREY = "#666666"
MASS_HATCH: dict[str, Any] = {"hatch": "///", "facecolor": "none", "edgecolor": "0.45", "lw": 0}
"""The style of a patch over ranks that are within or next to a point mass."""
_MOST_LEVELS = 6
_CORNERS = [(0, 0), (1, 0), (1, 1), (0, 1)]
_NOTE = {"size": "small", "color": "0.25"}


def pyplot() -> Any:
    return require("matplotlib.pyplot", "plot", "Plotting")


def panels(
    fig: Any, count: int, columns: int = 3, size: tuple[float, float] = (3.8, 3.1), **options: Any
) -> tuple[Any, list[Any]]:
    """`count` axes in rows of `columns`, on `fig` or on a new figure with panels of `size`."""
    if (count, columns) == (4, 3):
        columns = 2  # a square, and not a lone panel on the second row
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    if fig is None:
        inches = max(size[0] * columns, 5.2), max(size[1] * rows + 0.7, 4.0)
        fig = pyplot().figure(figsize=inches, layout="constrained")
    return fig, [fig.add_subplot(rows, columns, k + 1, **options) for k in range(count)]


def one_panel(ax: Any) -> tuple[Any, Any]:
    if ax is None:
        _, (ax,) = panels(None, 1, size=(5.4, 4.0))
    return ax.figure, ax


def set_title(ax: Any, title: str) -> None:
    ax.set_title(text.wrapped(title, _inches(ax), "medium"), size="medium")


def set_suptitle(fig: Any, title: str) -> None:
    fig.suptitle(text.wrapped(title, _inches(fig), "large"), size="large")


def note_below(ax: Any, notes: list[str]) -> None:
    """Notes under one panel, which may be part of a user's figure."""
    if note := " ".join(filter(None, notes)):
        place = {"xycoords": ax.xaxis.label, "textcoords": "offset points", "va": "top"}
        note = text.wrapped(note, _inches(ax), _NOTE["size"])
        ax.annotate(note, (0.5, 0), (0, -7), ha="center", **place, **_NOTE)


def footer(fig: Any, notes: list[str], axes: Sequence[Any] = ()) -> None:
    """Notes under all the panels, and one legend from the labels in `axes`."""
    note = text.wrapped(" ".join(filter(None, notes)), _inches(fig), _NOTE["size"])
    entries: dict[str, Any] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries = dict(zip(labels, handles, strict=True)) | entries
    if not entries:
        if note:
            fig.supxlabel(note, **_NOTE)
        return
    managed = type(fig.get_layout_engine()).__name__ == "ConstrainedLayoutEngine"
    # The legend takes as few rows as the figure's width allows, and fills them evenly.
    entry_inches = 0.5 + 0.065 * np.mean([len(each) for each in entries])
    most_per_row = max(int(_inches(fig) / entry_inches), 1)
    rows = math.ceil(len(entries) / most_per_row)
    legend = fig.legend(
        list(entries.values()),
        list(entries),
        loc="outside lower center" if managed else "lower center",
        ncols=math.ceil(len(entries) / rows),
        frameon=False,
        fontsize="small",
        columnspacing=1.2,
        handlelength=1.6,
        title=note or None,
    )
    legend.get_title().set(multialignment="center", **_NOTE)


def hatch_cells(ax: Any, xs: Array, ys: Array, marked: Array) -> None:
    """Hatch the `marked` cells, (len(ys), len(xs)), of a map whose cells have these centres."""
    from matplotlib.collections import PolyCollection

    x_edges = cell_edges(xs)
    y_edges = cell_edges(ys)
    cells = [
        [(x_edges[column + right], y_edges[row + up]) for right, up in _CORNERS]
        for row, column in np.argwhere(marked)
    ]
    if cells:
        ax.add_collection(PolyCollection(cells, **MASS_HATCH), autolim=False)


def cell_edges(centres: Array) -> Array:
    """The edges that matplotlib gives to cells with these centres."""
    if len(centres) == 1:
        return centres[0] + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]]


def _inches(artist: Any) -> float:
    """The width of an axes or a figure."""
    return float(artist.bbox.width / artist.figure.dpi)


def fitted_of(results: Any) -> Fitted:
    fitted = getattr(results, "_fitted", None)
    if not isinstance(fitted, Fitted):
        raise InputError(f"Pass the results of VQR.fit(), not a {type(results).__name__}.")
    return fitted


def chosen(fitted: Fitted, outcomes: Any) -> list[int]:
    """The positions of an outcome or of several; all by default."""
    if outcomes is None:
        return list(range(fitted.grid.d))
    return [fitted.spec.outcome(name) for name in listed(outcomes, "outcomes")]


def listed(given: Any, name: str) -> list[Any]:
    """One value or several, as a list that is not empty."""
    values = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if not values:
        raise InputError(f"{name} is empty. Give at least one, or leave it out.")
    return values


def plane(fitted: Fitted, pair: Any) -> list[int]:
    """The positions of the two outcomes to draw, or of the only one."""
    if pair is None and fitted.grid.d <= 2:
        return chosen(fitted, None)
    axes = [] if pair is None else chosen(fitted, pair)
    if len(axes) != 2 or axes[0] == axes[1]:
        raise InputError(
            f"Choose two different outcomes of {fitted.design.outcomes}, with pair=(first, second)."
        )
    return axes


def few_points(
    fitted: Fitted, at: Any, along: Any, quantiles: Sequence[float]
) -> tuple[str | None, list[Point], str]:
    """`points_along`, but only the commonest of many levels, and a note that says so."""
    levels = fitted.design.levels.get(along, []) if isinstance(along, str) else []
    note = ""
    if len(levels) > 2 * _MOST_LEVELS:
        counts = fitted.spec.rows("along= without values").frame[along].value_counts()
        commonest = set(counts.index[:_MOST_LEVELS])
        note = f"The {_MOST_LEVELS} commonest of {len(levels):,} levels of {along}."
        along = {along: [level for level in levels if level in commonest]}
    name, points = points_along(fitted, at, along, quantiles)
    return name, points, note


def label(ax: Any, x: str | None = None, y: str | None = None) -> None:
    """Label the axes with names that may be long."""
    width = _inches(ax)
    if x is not None:
        ax.set_xlabel(text.wrapped(x, 1.1 * width, "medium"))
    if y is not None:
        ax.set_ylabel(text.wrapped(y, 1.1 * width * ax.bbox.height / ax.bbox.width, "medium"))


def rank_of(fitted: Fitted, outcome: int) -> str:
    return f"rank of {fitted.design.outcomes[outcome]}"


def slice_note(fitted: Fitted, axes: list[int]) -> str:
    """That a picture over the ranks `axes` is a slice, if there are other ranks."""
    others = [name for j, name in enumerate(fitted.design.outcomes) if j not in axes]
    if not others:
        return ""
    if len(others) == 1:
        return f"A slice: the rank of {others[0]} is held at the centre."
    return f"A slice: the ranks of the other {len(others)} outcomes are held at the centre."


def rank_axis(fitted: Fitted, axis: int, size: int) -> Array:
    """Ranks to draw along one axis: a lattice's own, else `size` over most of the range."""
    grid = fitted.grid
    if grid.shape:
        return np.unique(grid.nodes[:, axis])
    low, high = (grid.law.marginal_quantile(axis, tail) for tail in (0.01, 0.99))
    return np.linspace(low, high, size)


def inner_range(fitted: Fitted, axis: int) -> tuple[float, float]:
    """The ranks on one axis between which nothing is extrapolated."""
    low, high = resolved_range(fitted.grid)[:, axis]
    return float(low), float(high)
