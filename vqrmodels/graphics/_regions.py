"""Prediction regions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from scipy import sparse

from vqrmodels import _options
from vqrmodels._design import Point
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.notes.extrapolation import extrapolated
from vqrmodels._results.regions.regions import Region, region
from vqrmodels._types import Array, PointLike
from vqrmodels.graphics import _canvas as canvas
from vqrmodels.graphics import _text as text
from vqrmodels.graphics._canvas import Along, Outcomes
from vqrmodels.graphics._outlines import round_contour, smoothed_curves

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from vqrmodels import VQRResults

_NEAREST = 0.15  # the share of the rows that a panel picks out
_MOST_ROWS = 20_000


def plot_regions(
    results: VQRResults,
    along: Along | None = None,
    *,
    levels: float | Sequence[float] = (0.5, 0.75, 0.9),
    at: PointLike | None = None,
    method: Literal["ranks", "density"] = "ranks",
    smooth: bool = True,
    pair: Outcomes | None = None,
    fig: Figure | None = None,
) -> Figure:
    """Draw nested regions over the fitted rows, a panel for each value of a covariate.

    Parameters
    ----------
    results : VQRResults
        The fit.
    along : str or mapping, optional
        A covariate to vary, over its levels or its 15th, 50th and 85th percentiles, or
        ``{name: values}``. Each panel darkens the rows nearest to its value. Of more than 12
        levels, the six commonest are drawn.
    levels : float or list
        The regions' probabilities.
    at : mapping or one-row frame, optional
        The other covariates.
    method : {"ranks", "density"}
        As for `VQRResults.region`.
    smooth : bool
        Smooth the edges, and for "ranks" draw the quantiles of a round set of ranks with the same
        probability, in place of a square. False draws exactly what `VQRResults.region` returns.
    pair : two outcomes, optional
        Needed with more than two. The picture is then a slice through the centre.
    fig : matplotlib.figure.Figure, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    The 50% and 80% regions, in one panel for each of two values of z1:

    >>> from vqrmodels import VQR, datasets, graphics
    >>> data = datasets.simulate_location_scale(200, seed=0).data
    >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
    >>> figure = graphics.plot_regions(res, {"z1": [0.25, 0.75]}, levels=[0.5, 0.8])
    >>> figure.savefig("regions.png")
    """
    fitted = canvas.fitted_of(results)
    smooth = _options.flag("smooth", smooth)
    outcomes = canvas.plane(fitted, pair)
    levels = [_options.probability("level", each) for each in canvas.listed(levels, "levels")]
    levels = sorted(levels, reverse=True)
    name, points, note = canvas.few_points(fitted, at, along, (0.15, 0.5, 0.85))
    edges = _Edges(fitted, outcomes, method, smooth)
    nested = [[edges.of(level, point) for level in levels] for point in points]
    fig, axes = canvas.panels(fig, len(points), size=(3.2, 3.2) if name else (5.2, 4.1))
    colours = canvas.pyplot().get_cmap("Blues")(np.linspace(0.15, 0.55, len(levels)))
    for ax in axes[1:]:
        ax.sharex(axes[0])
        ax.sharey(axes[0])
    notes = [text.at_note(points[0].values, name), note]
    for ax, curves in zip(axes, nested, strict=True):
        for edge, level, colour in zip(curves, levels, colours, strict=True):
            _fill(ax, fitted, edge, outcomes, level, colour)
    if name is not None:
        values = text.distinct([point.values[name] for point in points])
        for ax, value in zip(axes, values, strict=True):
            canvas.set_title(ax, f"{name} = {value}")
    notes += edges.notes
    if fitted.spec.sample is not None:
        notes += _draw_rows(axes, fitted, outcomes, name, points)
    for ax in axes:
        if not ax.get_subplotspec().is_first_col():
            ax.set_ylabel("")
    canvas.footer(fig, notes, axes)
    for legend in fig.legends[-1:]:
        for handle in legend.legend_handles:
            if hasattr(handle, "set_sizes"):
                handle.set_sizes([14])
    return fig


def draw_region(one: Region, pair: Any, ax: Any) -> Figure:
    fitted = one._fitted
    outcomes = canvas.plane(fitted, pair)
    fig, ax = canvas.one_panel(ax)
    _fill(ax, fitted, _exact(one, outcomes), outcomes, one.level, canvas.BLUE + "40")
    canvas.set_title(ax, f"{100 * one.level:g}% region")
    canvas.note_below(ax, [text.at_note(one.at), _slice_note(fitted)])
    return fig


class _Edges:
    """The curves to draw for regions, and the `notes` that they need."""

    def __init__(self, fitted: Fitted, outcomes: list[int], method: str, smooth: bool) -> None:
        self._fitted = fitted
        self._outcomes = outcomes
        self._smooth = smooth and len(outcomes) == 2
        self._round = self._smooth and method == "ranks"
        self._method = method
        self._extrapolated: list[float] = []

    def of(self, level: float, point: Point) -> Array:
        fitted = self._fitted
        outcomes = self._outcomes
        if self._round:
            edge, u = round_contour(fitted, point.x, level, outcomes)
        else:
            edge = _exact(region(fitted, level, point, self._method), outcomes)
            some_points = edge[:: len(edge) // 100 + 1]
            u, _ = fitted.map.ranks(some_points, point.x[None])
            edge = smoothed_curves(edge, outcomes) if self._smooth else edge
        if extrapolated(fitted.grid, u).any():
            self._extrapolated.append(level)
        return edge

    @property
    def notes(self) -> list[str]:
        fitted = self._fitted
        notes = []
        if self._smooth:
            notes.append(f"Smoothed {'quantile' if self._round else 'density'} contours.")
        if self._round and fitted.grid.d > 2:
            notes += [canvas.slice_note(fitted, self._outcomes), "Levels hold within the slice."]
        else:
            notes.append(_slice_note(fitted))
        if self._extrapolated:
            least = 100 * min(self._extrapolated)
            notes.append(f"Regions of {least:g}% or more reach extrapolated ranks.")
        return notes


def _slice_note(fitted: Fitted) -> str:
    d = fitted.grid.d
    return f"A slice through the centre of a region of {d} outcomes." if d > 2 else ""


def _exact(one: Region, outcomes: list[int]) -> Array:
    """A region's edge as it is, without smoothing."""
    return one._edge if one._fitted.grid.d <= 2 else one._outline((outcomes[0], outcomes[1]))


def _fill(
    ax: Any, fitted: Fitted, edge: Array, outcomes: list[int], level: float, colour: Any
) -> None:
    """Fill a region: intervals for one outcome, or closed curves with a row of NaN between them."""
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    style = {"facecolor": colour, "edgecolor": canvas.BLUE, "lw": 0.9, "zorder": 0.5}
    label: str | None = f"{100 * level:g}%"
    canvas.label(ax, *(fitted.design.outcomes[j] for j in outcomes))
    if len(outcomes) == 1:
        for low, high in edge.reshape(-1, 2):
            ax.axvspan(low, high, label=label, **style)
            label = None
        ax.set_yticks([])
        return
    gaps = np.isnan(edge[:, 0])
    starts = np.r_[True, gaps][:-1]
    codes = np.where(starts, Path.MOVETO, Path.LINETO)[~gaps]
    ax.add_patch(PathPatch(Path(edge[~gaps][:, outcomes], codes), label=label, **style))
    ax.autoscale_view()


def _draw_rows(
    axes: list[Any], fitted: Fitted, outcomes: list[int], name: str | None, points: list[Point]
) -> list[str]:
    """Draw the fitted rows, within limits that no outlier sets."""
    sample = fitted.spec.rows("Plotting")
    design = fitted.design
    rows = np.random.default_rng(0).permutation(len(sample.endog))[:_MOST_ROWS]
    notes = [f"A random {len(rows):,} of the rows."] if len(rows) < len(sample.endog) else []
    clouds = [_shifted(fitted, rows, point)[:, outcomes] for point in points]
    if design.n_formula < len(design.columns):
        notes.append("The rows are adjusted for the shifts.")
    limits = _usual_limits(np.vstack(clouds))
    one_outcome = len(outcomes) == 1
    axes[0].update_datalim(
        np.c_[limits, [0, 0]] if one_outcome else limits, updatey=not one_outcome
    )
    axes[0].autoscale_view()
    axes[0].set_xlim(axes[0].get_xlim())  # this freezes the limits before the rows are drawn
    if not one_outcome:
        axes[0].set_ylim(axes[0].get_ylim())
    for ax, point, y in zip(axes, points, clouds, strict=True):
        near = _near(fitted, name, point)[rows]
        label = "rows" if near.all() else "nearest rows"
        if one_outcome:
            ax.hist(y[near, 0], 30, range=ax.get_xlim(), histtype="step", color="k", label=label)
            continue
        style = {"s": np.clip(7000 / len(y), 1.2, 12), "lw": 0, "rasterized": len(y) > 5000}
        ax.scatter(*y[~near].T, color="0.82", zorder=0, **style)
        opacity = np.clip(20 / np.sqrt(near.sum() + 1), 0.2, 0.7)
        ax.scatter(*y[near].T, color="0.1", alpha=opacity, label=label, **style)
    return notes


def _usual_limits(y: Array) -> Array:
    """Each outcome's lower and upper limit: 99% of the rows, within Tukey's fences on deciles."""
    low, lower, upper, high = np.quantile(y, [0.005, 0.1, 0.9, 0.995], axis=0)
    reach = np.where(upper > lower, 1.5 * (upper - lower), np.inf)
    return np.array([np.maximum(low, lower - reach), np.minimum(high, upper + reach)])


def _shifted(fitted: Fitted, rows: Array, point: Point) -> Array:
    """The outcomes that `rows` would have with the shift terms of `point`."""
    sample = fitted.spec.rows("Plotting")
    first = fitted.design.n_formula
    shifts = np.arange(len(point.x)) >= first
    if not shifts.any():
        return sample.endog[rows]
    centre = fitted.grid.law.centre[None]
    own = fitted.map.predict(centre, sample.exog[rows] @ sparse.diags(1.0 * shifts))
    return sample.endog[rows] - own + fitted.map.predict(centre, (point.x * shifts)[None])


def _near(fitted: Fitted, name: str | None, point: Point) -> Array:
    """Which fitted rows have the point's value of the covariate `name`, or one of the nearest."""
    frame = fitted.spec.rows("Plotting").frame
    if name is None:
        return np.ones(len(frame), bool)
    same = (frame[name] == point.values[name]).to_numpy(bool, na_value=False)
    if name in fitted.design.levels or (same.any() and frame[name].nunique() == 2):
        return same
    distance = (frame[name] - point.values[name]).abs()
    return (distance <= distance.quantile(_NEAREST)).to_numpy(bool, na_value=False)
