"""Quantiles and their differences, a decomposition, risk over time, and fitted against observed."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vqrmodels._errors import InputError
from vqrmodels._results.law.combination import Combination
from vqrmodels._results.law.observed import beside_observed
from vqrmodels.graphics import _canvas as canvas
from vqrmodels.graphics import _text as text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from vqrmodels import VQRResults
    from vqrmodels._results.law.decomposition import Decomposition
    from vqrmodels._results.law.distribution import Distribution

_LEVELS = np.round(np.linspace(0.05, 0.95, 19), 2).tolist()
_FAN = (0.1, 0.5, 0.9)
_MOST_TICKS = 8
_TERM_COLOURS = [canvas.BLUE, canvas.ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "black"]


def plot_observed_comparison(
    results: VQRResults,
    *,
    q: Sequence[float] | None = None,
    alpha: float = 0.05,
    fig: Figure | None = None,
) -> Figure:
    """Draw each outcome's fitted quantiles against the data's, and their difference below.

    Parameters
    ----------
    results : VQRResults
        The fit, with its rows.
    q : list of float, optional
        By default 0.02, 0.05 to 0.95, and 0.98.
    alpha : float
        One less the level of the difference's intervals and uniform band.
    fig : matplotlib.figure.Figure, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from vqrmodels import VQR, datasets, graphics
    >>> data = datasets.simulate_location_scale(400, seed=0).data
    >>> results = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
    >>> graphics.plot_observed_comparison(results).savefig("fitted_and_observed.png")
    """
    outcomes = canvas.fitted_of(results).design.outcomes
    levels = [0.02, *_LEVELS, 0.98] if q is None else q
    table = _quantiles(beside_observed(canvas.fitted_of(results)), levels, None, None, alpha)
    fig, axes = canvas.panels(fig, 2 * len(outcomes), _columns(len(outcomes)), size=(3.8, 2.4))
    for name, (above, below) in zip(outcomes, _stacked(axes, len(outcomes)), strict=True):
        fitted, observed, difference = (_of(table, part, name) for part in table.index.unique(0))
        above.plot(fitted["estimate"], color=canvas.BLUE, label="fitted")
        above.plot(observed["estimate"], "o", color="k", ms=3, label="observed")
        canvas.set_title(above, name)
        canvas.label(above, None, "quantile")
        above.set_xlim(0, 1)
        _curve(below, difference, canvas.ORANGE, alpha)
        _zero_line(below)
        _quantile_axes(below, "fitted less observed")
    canvas.footer(fig, ["Over the fitted rows."], axes)
    return fig


def _columns(outcomes: int) -> int:
    """One row of outcomes if they fit. Else each outcome has a row, with its two panels."""
    return outcomes if outcomes <= 3 else 2


def _stacked(axes: list[Any], outcomes: int) -> list[tuple[Any, Any]]:
    if outcomes <= 3:
        return list(zip(axes[:outcomes], axes[outcomes:], strict=True))
    return list(zip(axes[::2], axes[1::2], strict=True))


def plot_distribution(
    law: Distribution, event: Any, q: Any, of: Any, given: Any, alpha: float, fig: Any
) -> Figure:
    """See `Distribution.plot`."""
    notes = [_sentence(law._description), _given_note(given)]
    if law._labels is not None:
        return _by_row(law, event, q, of, given, alpha, fig, notes[1:])
    if event is not None:
        raise InputError(
            "An event's probability is drawn over rows, so it needs distribution(pooled=False). "
            "For one number, call probability()."
        )
    table = _quantiles(law, q, of, given, alpha)
    names = table.index.unique("outcome")
    fig, axes = canvas.panels(fig, len(names))
    for ax, name in zip(axes, names, strict=True):
        _curve(ax, table.xs(name), canvas.BLUE, alpha)
        canvas.set_title(ax, name)
        _quantile_axes(ax, "difference of quantiles" if law._is_difference else "quantile")
        if law._is_difference:
            _zero_line(ax)
    canvas.footer(fig, notes, axes)
    return fig


def _by_row(
    law: Distribution, event: Any, q: Any, of: Any, given: Any, alpha: float, fig: Any, notes: Any
) -> Figure:
    labels = law._labels
    assert labels is not None
    if event is not None and (q is not None or of is not None):
        raise InputError("Give an event to draw its probability, or q and of to draw quantiles.")
    if event is None:
        table = law.quantile(_FAN if q is None else q, of=of, given=given, alpha=alpha)
        names = table.index.get_level_values(-2)
    else:
        table = law.probability(event, given=given, alpha=alpha)
        names = table.index.get_level_values(-1)
    fig, axes = canvas.panels(fig, len(names.unique()), columns=1, size=(7.0, 2.6))
    for ax, name in zip(axes, names.unique(), strict=True):
        own = table[names == name]
        lines = own.groupby(level=-1, sort=False)
        colours = [canvas.BLUE, "k", canvas.ORANGE] if lines.ngroups == 3 else [canvas.BLUE]
        if lines.ngroups not in (1, 3):
            colours = canvas.pyplot().get_cmap("viridis")(np.linspace(0, 0.85, lines.ngroups))
        places = _row_axis(ax, labels)
        for (level, line), colour in zip(lines, colours, strict=True):
            line = line.set_axis(places).sort_index()
            _curve(ax, line, colour, alpha, None if event is not None else f"quantile {level:g}")
        canvas.set_title(ax, name if event is None else f"P({name})")
        what = "quantile" if event is None else "probability"
        canvas.label(ax, None, f"difference in {what}" if law._is_difference else what)
        if law._is_difference:
            _zero_line(ax)
        elif event is not None:
            ax.set_ylim(bottom=0)
    canvas.footer(fig, notes, axes)
    return fig


def _row_axis(ax: Any, labels: pd.Index) -> pd.Index:
    """Where the rows lie: at their times or numbers, or else in order under their labels."""
    ax.margins(x=0)
    ax.set_xlabel(text.plain(", ".join(str(name) for name in labels.names if name is not None)))
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if labels.is_unique and (labels.dtype.kind in "Miuf"):
        return labels
    step = -(-len(labels) // _MOST_TICKS)
    shown = [text.plain(text.shown(label)) for label in labels[::step]]
    ax.set_xticks(range(0, len(labels), step), shown, rotation=30, ha="right")
    return pd.RangeIndex(len(labels))


def plot_by_term(table: pd.DataFrame, gap: str, alpha: float, fig: Any) -> Figure:
    """A row of panels for each outcome, with a line for each term in each of the two parts."""
    names = table.index.unique("outcome")
    terms = table.loc["structure"].index.unique("term")
    styles = dict(
        zip(terms, itertools.cycle(itertools.product("os^", _TERM_COLOURS)), strict=False)
    )
    styles["remainder"] = "x", canvas.GREY
    fig, axes = canvas.panels(fig, 2 * len(names), columns=2, size=(3.8, 2.8))
    for ax, (name, part) in zip(
        axes, itertools.product(names, ("composition", "structure")), strict=True
    ):
        own = table.xs((part, name), level=("part", "outcome"))
        for place, term in enumerate(own.index.unique("term")):
            rows = own.loc[term].sort_index()
            marker, colour = styles[term]
            levels = rows.index + 0.03 * (place / len(terms) - 0.5)  # so that the bars stand apart
            ax.plot(levels, rows["estimate"], marker + "-", c=colour, ms=3, label=text.plain(term))
            ax.vlines(levels, rows["ci_lower"], rows["ci_upper"], color=colour, alpha=0.4, lw=1)
        _zero_line(ax)
        canvas.set_title(ax, part)
        _quantile_axes(ax, f"gap in {name}")
    canvas.footer(fig, [f"Gaps are {gap}. Bars: {100 - 100 * alpha:g}% intervals."], axes)
    return fig


def plot_decomposition(
    gap: Decomposition, q: Any, of: Any, given: Any, alpha: float, fig: Any
) -> Figure:
    """A row of panels for each outcome: the total with the observed gap, and then its two parts."""
    table = _quantiles(gap, q, of, given, alpha)
    names = table.index.unique("outcome")
    fig, axes = canvas.panels(fig, 3 * len(names), size=(3.0, 2.6))
    for row, name in enumerate(names):
        own = axes[3 * row : 3 * row + 3]
        for ax, part in zip(own, ("total", "composition", "structure"), strict=True):
            if ax is not own[0]:
                ax.sharey(own[0])
            _curve(ax, _of(table, part, name), canvas.BLUE, alpha)
            _zero_line(ax)
            canvas.set_title(ax, part)
            _quantile_axes(ax, f"gap in {name}" if ax is own[0] else None)
        observed = _of(table, "observed", name)["estimate"]
        own[0].plot(observed, "o", color="k", ms=3, label="observed gap")
    canvas.footer(fig, [f"Gaps are {gap._description}.", _given_note(given)], axes)
    return fig


def _quantiles(source: Combination, q: Any, of: Any, given: Any, alpha: float) -> pd.DataFrame:
    return source.quantile(_LEVELS if q is None else q, of=of, given=given, alpha=alpha, bands=True)


def _of(table: pd.DataFrame, part: str, outcome: str) -> pd.DataFrame:
    return table.xs(part).xs(outcome)


def _curve(
    ax: Any, table: pd.DataFrame, colour: Any, alpha: float, name: str | None = None
) -> None:
    """Estimates over the table's index, with their intervals and any band."""
    table = table.sort_index()
    level = f"{100 * (1 - alpha):g}%"
    ax.plot(table["estimate"], color=colour, lw=1.4, label=name, marker="o" * (len(table) == 1))
    if table["std_err"].isna().all():
        return
    shading = {"color": colour, "lw": 0}
    label = f"{level} intervals" if name is None else None
    limits = table["ci_lower"], table["ci_upper"]
    ax.fill_between(table.index, *limits, alpha=0.28, label=label, **shading)
    if "band_lower" in table:
        limits = table["band_lower"], table["band_upper"]
        ax.fill_between(table.index, *limits, alpha=0.12, label=f"{level} uniform band", **shading)


def _zero_line(ax: Any) -> None:
    ax.axhline(0, color=canvas.GREY, lw=0.8, zorder=0)


def _quantile_axes(ax: Any, height: str | None) -> None:
    ax.set_xlim(0, 1)
    canvas.label(ax, "probability", height)


def _sentence(description: str) -> str:
    return f"At {description}." if description else ""


def _given_note(given: Any) -> str:
    if given is None:
        return ""
    return f"Given {given}." if isinstance(given, str) else "Given the condition."
