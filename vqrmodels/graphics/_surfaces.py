"""Coefficients, quantiles and treatment effects over the ranks of two outcomes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

from vqrmodels._design import covariates_of_effects
from vqrmodels._errors import InputError, check_choice
from vqrmodels._results import where
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.notes.point_masses import MARK, near_mass_in_any
from vqrmodels._types import Array, AtLike
from vqrmodels.graphics import _canvas as canvas
from vqrmodels.graphics import _colours as colours
from vqrmodels.graphics import _text as text
from vqrmodels.graphics._canvas import Outcomes
from vqrmodels.graphics._paths import Paths, unit_row

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from vqrmodels import VQRResults
    from vqrmodels._results.effects.treatment import TreatmentEffects

Kind: TypeAlias = Literal["heatmap", "3d", "path"]

_KINDS = ["heatmap", "3d", "path"]
_RANKS = 48


@dataclass(frozen=True)
class _Surface:
    """``x' beta(u)``. `effects` says that it is a change in the quantiles, so its sign matters."""

    fitted: Fitted
    x: Array
    effects: bool
    title: str
    note: str = ""
    alpha: float = 0.05
    rows: Array | None = None
    """The design rows whose quantiles it shows or compares; None for a coefficient."""


def plot_beta_surface(
    results: VQRResults,
    term: str,
    *,
    kind: Kind = "heatmap",
    pair: Outcomes | None = None,
    fig: Figure | None = None,
) -> Figure:
    """Draw one coefficient over the ranks, a panel per outcome.

    The panels have one colour map, and one scale where their values are of like size. A few
    extreme cells may lie off the scale, whose bar then ends in an arrow.

    Parameters
    ----------
    results : VQRResults
        The fit.
    term : str
        One column of the design.
    kind : {"heatmap", "3d", "path"}
        "path" follows each outcome's own rank, with 95% bands. One outcome always gets that.
    pair : two outcomes, optional
        Needed for a surface with more than two. It is then a slice, with the other ranks at the
        centre.
    fig : matplotlib.figure.Figure, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    The effect of z1 on each outcome, over both ranks:

    >>> from vqrmodels import VQR, datasets, graphics
    >>> data = datasets.simulate_location_scale(200, seed=0).data
    >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
    >>> graphics.plot_beta_surface(res, "z1").savefig("beta.png")
    """
    fitted = canvas.fitted_of(results)
    columns = fitted.design.columns_of(term)
    names = [fitted.design.columns[k] for k in columns[:8]]
    if len(columns) != 1:
        raise InputError(
            f"{term!r} has {len(columns)} columns. Choose one, such as {', '.join(names)}; or draw "
            "them all with plot_coefficients."
        )
    x = unit_row(fitted.design, columns[0])
    title = f"Coefficient of {names[0]}"
    return _draw(_Surface(fitted, x, effects=True, title=title), kind, pair, fig)


def plot_quantile_surface(
    results: VQRResults,
    at: AtLike | None = None,
    *,
    kind: Kind = "heatmap",
    pair: Outcomes | None = None,
    fig: Figure | None = None,
) -> Figure:
    """Draw Q(u, x) over the ranks, a panel per outcome; in 3-D, the paper's second figure.

    Parameters
    ----------
    results : VQRResults
        The fit.
    at : mapping, frame or "overall", optional
        The covariates; their medians and modes by default.
    kind : {"heatmap", "3d", "path"}
        "path" follows each outcome's own rank, with 95% bands. One outcome always gets that.
    pair : two outcomes, optional
        Needed for a surface with more than two. It is then a slice, with the other ranks at the
        centre.
    fig : matplotlib.figure.Figure, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    Each outcome's quantile over both ranks, at z1 = 0.5:

    >>> from vqrmodels import VQR, datasets, graphics
    >>> data = datasets.simulate_location_scale(200, seed=0).data
    >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
    >>> graphics.plot_quantile_surface(res, {"z1": 0.5}, kind="3d").savefig("quantiles.png")
    """
    fitted = canvas.fitted_of(results)
    point = where.read(fitted, at).point
    note = text.at_note(point.values)
    title = "Conditional quantiles"
    surface = _Surface(fitted, point.x, effects=False, title=title, note=note, rows=point.x[None])
    return _draw(surface, kind, pair, fig)


def _moving(effects: TreatmentEffects) -> dict[str, Any]:
    """The covariates of an effect, without the fixed effects that cancel from it."""
    design = effects._fitted.design
    treated = set(design.columns_involving(effects.treatment))
    cancelling = [
        name
        for name in covariates_of_effects(design)
        if treated.isdisjoint(design.columns_involving(name))
    ]
    return {name: value for name, value in effects.at.items() if name not in cancelling}


def draw_effects(effects: TreatmentEffects, kind: str, pair: Any, fig: Any) -> Figure:
    untreated, treated = text.distinct(effects.values)
    title = f"Effect of {effects.treatment}: {treated} against {untreated}"
    x = effects._change[0]
    note = text.averaged(effects._over) if effects._over else text.at_note(_moving(effects))
    surface = _Surface(effects._fitted, x, True, title, note, effects._alpha, effects._rows)
    return _draw(surface, kind, pair, fig)


def _draw(surface: _Surface, kind: str, pair: Any, fig: Any) -> Figure:
    check_choice("kind", kind, _KINDS)
    fitted = surface.fitted
    if kind == "path" or fitted.grid.d == 1:
        outcomes = canvas.chosen(fitted, pair)
        fig, axes = canvas.panels(fig, len(outcomes))
        paths = Paths(fitted, surface.alpha, surface.effects)
        for ax, j in zip(axes, outcomes, strict=True):
            paths.draw(ax, surface.x, j, surface.rows)
        notes = paths.notes
    else:
        outcomes = canvas.plane(fitted, pair)
        mesh, maps, at_mass = _on_plane(surface, outcomes)
        options: dict[str, Any] = {"projection": "3d", "size": (4.4, 3.9)} if kind == "3d" else {}
        fig, axes = canvas.panels(fig, 2, **options)
        scales = colours.scales(maps, surface.effects)
        draw = _surfaces_3d if kind == "3d" else _heatmaps
        draw(axes, mesh, maps, scales)
        for ax, j in zip(axes, outcomes, strict=True):
            canvas.set_title(ax, fitted.design.outcomes[j])
            canvas.label(ax, *(canvas.rank_of(fitted, j) for j in outcomes))
        notes = [canvas.slice_note(fitted, outcomes)]
        if not all(map(colours.is_constant, maps)):
            notes.append(_extrapolated(fitted, outcomes, mesh, axes if kind == "heatmap" else []))
        notes.append(_mark_masses(axes, kind, mesh, maps, at_mass))
    canvas.set_suptitle(fig, surface.title)
    canvas.footer(fig, [surface.note, *notes], axes)
    return fig


def _on_plane(surface: _Surface, pair: list[int]) -> tuple[Array, list[Array], list[Array]]:
    """A mesh of ranks (2, a, b), the pair's values on it, and where each is near a point mass.

    The values are NaN outside the support.
    """
    fitted = surface.fitted
    law = surface.fitted.grid.law
    mesh = np.array(np.meshgrid(*(canvas.rank_axis(fitted, j, _RANKS) for j in pair)))
    u = np.tile(law.centre, (mesh[0].size, 1))
    u[:, pair] = mesh.reshape(2, -1).T
    values = fitted.map.predict(u, surface.x[None])
    values[~law.contains(u)] = np.nan
    at_mass = near_mass_in_any(fitted, u, surface.rows) & ~np.isnan(values)
    at_mass &= surface.x[: fitted.design.n_formula].any()  # a shift belongs to no one rank
    shape = mesh[0].shape
    maps = [values[:, j].reshape(shape) for j in pair]
    return mesh, maps, [at_mass[:, j].reshape(shape) for j in pair]


def _mark_masses(
    axes: list[Any], kind: str, mesh: Array, maps: list[Array], at_mass: list[Array]
) -> str:
    """Mark the ranks that are within or next to a point mass, and say what the marks mean."""
    if not np.any(at_mass):
        return ""
    for ax, values, marked in zip(axes, maps, at_mass, strict=True):
        if kind == "3d":
            points = mesh[0][marked], mesh[1][marked], values[marked]
            ax.plot(*points, "o", color="white", mec="black", ms=3, mew=0.5, zorder=3)
        else:
            canvas.hatch_cells(ax, mesh[0][0], mesh[1][:, 0], marked)
    return f"{'Dotted' if kind == '3d' else 'Hatched'} ranks are {MARK}."


def _heatmaps(axes: list[Any], mesh: Array, maps: list[Array], scales: list[colours.Scale]) -> None:
    shared = scales[0] == scales[1]
    for ax, values, scale in zip(axes, maps, scales, strict=True):
        cells = ax.pcolormesh(*mesh, values, shading="nearest", rasterized=True, **scale.options)
        if not shared:
            ax.figure.colorbar(cells, ax=ax, extend=scale.extend(values))
        if colours.is_constant(values):
            words = f"{text.shown(float(np.nanmean(values)))} at every rank"
            box = {"facecolor": "white", "lw": 0}
            ax.text(0.5, 0.5, words, transform=ax.transAxes, ha="center", va="center", bbox=box)
    if shared:
        ax.figure.colorbar(cells, ax=axes, extend=scale.extend(np.array(maps)), pad=0.02)


def _surfaces_3d(
    axes: list[Any], mesh: Array, maps: list[Array], scales: list[colours.Scale]
) -> None:
    for ax, values, scale in zip(axes, maps, scales, strict=True):
        low, high = colours.bulk(values)
        constant = colours.is_constant(values)
        if constant:
            reach = abs(low) / 10 if low else 1.0
        else:
            reach = high - low if high > low else np.inf
        # A few extreme cells would flatten the rest of the surface, so they are left out.
        cut = np.where((values < low - 2 * reach) | (values > high + 2 * reach), np.nan, values)
        ax.plot_surface(*mesh, cut, edgecolor=(0.3, 0.3, 0.3, 0.3), lw=0.3, **scale.options)
        if constant:
            ax.set_zlim(low - reach, high + reach)
        if count := np.isnan(cut).sum() - np.isnan(values).sum():
            words = f"{count} extreme cell{'s' if count > 1 else ''} left out"
            ax.text2D(0.5, 0.95, words, transform=ax.transAxes, ha="center", size="small")
        ax.view_init(elev=24, azim=-128)
        ax.set_box_aspect(None, zoom=0.88)
        ax.locator_params(nbins=5, prune="lower")


def _extrapolated(fitted: Fitted, pair: list[int], mesh: Array, axes: list[Any]) -> str:
    """Frame the ranks that are not extrapolated on each of `axes`, and say what that means."""
    from matplotlib.patches import Circle, Patch, Rectangle

    ranges = [canvas.inner_range(fitted, j) for j in pair]
    (left, right), (low, high) = ranges
    if all(a <= u.min() and u.max() <= b for u, (a, b) in zip(mesh, ranges, strict=True)):
        return ""
    for ax in axes:
        for colour, dashes in (("white", "-"), ("black", (0, (3, 3)))):
            frame: Patch = Rectangle((left, low), right - left, high - low)
            if fitted.grid.law.name == "ball":
                frame = Circle((0, 0), float(np.linalg.norm(fitted.grid.nodes, axis=1).max()))
            ax.add_artist(frame).set(fill=False, lw=0.7, edgecolor=colour, linestyle=dashes)
    if axes:
        return "Ranks outside the dashed frame are extrapolated."
    spans = dict.fromkeys(f"{text.shown(a, 2)} to {text.shown(b, 2)}" for a, b in ranges)
    return f"Ranks outside {' and '.join(spans)} are extrapolated."
