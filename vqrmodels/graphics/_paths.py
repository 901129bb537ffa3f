"""Coefficients along one outcome's own rank."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from vqrmodels import _options
from vqrmodels._design import Design
from vqrmodels._fit.specification import weights_of
from vqrmodels._results.effects.coefficients import unit_rows
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.notes.point_masses import MARK, near_mass_in_any
from vqrmodels._types import Array
from vqrmodels.graphics import _canvas as canvas
from vqrmodels.graphics import _colours as colours
from vqrmodels.graphics import _text as text
from vqrmodels.graphics._canvas import Outcomes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from vqrmodels import VQRResults

_RANKS = 25
_MOST_COLUMNS = 12
_MOST_ACROSS = 4
_FAR = 3.0  # a least-squares line so many panel heights away is left off


def plot_coefficients(
    results: VQRResults,
    terms: str | Sequence[str] | None = None,
    *,
    outcomes: Outcomes | None = None,
    alpha: float = 0.05,
    fig: Figure | None = None,
) -> Figure:
    """Draw coefficients along each outcome's own rank, with the other ranks at the centre.

    Each panel has pointwise intervals, a band for the whole curve, and the least-squares
    coefficient as a dashed line, if the results hold their rows.

    Parameters
    ----------
    results : VQRResults
        The fit.
    terms : str or list, optional
        Terms, columns or covariates: a panel for each design column and outcome. The default
        leaves out fixed effects, terms of over 12 columns, and the shifts of a long model.
        A fixed effect that is named gets one panel per outcome, of its levels' sorted effects.
    outcomes : str or list, optional
        All by default.
    alpha : float
        One less the level of the intervals and bands.
    fig : matplotlib.figure.Figure, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    How the effect of z1 on each outcome changes with that outcome's rank:

    >>> from vqrmodels import VQR, datasets, graphics
    >>> data = datasets.simulate_location_scale(200, seed=0).data
    >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
    >>> graphics.plot_coefficients(res, "z1").savefig("coefficients.png")
    """
    fitted = canvas.fitted_of(results)
    alpha = _options.probability("alpha", alpha)
    design = fitted.design
    chosen = canvas.chosen(fitted, outcomes)
    if terms is None:
        columns, note = _default(design)
    else:
        columns = _named(design, terms)
        note = ""
    # Each outcome has a row of panels, unless that is too long and a column would be narrower.
    cells = [(j, k) for j in chosen for k in columns]
    across = len(columns)
    if len(columns) > _MOST_ACROSS and 1 < len(chosen) < len(columns):
        cells = [(j, k) for k in columns for j in chosen]
        across = len(chosen)
    elif len(chosen) == 1 or len(columns) == 1:
        across = 3
    fig, axes = canvas.panels(fig, len(cells), across, (3.3, 2.5))
    paths = Paths(fitted, alpha, effects=True)
    for ax, (j, k) in zip(axes, cells, strict=True):
        if isinstance(k, str):
            _levels(ax, fitted, k, j)
        else:
            paths.draw(ax, unit_row(design, k), j)
        canvas.set_title(ax, k if isinstance(k, str) else design.columns[k])
    canvas.footer(fig, [*paths.notes, note], axes)
    return fig


def unit_row(design: Design, column: int) -> Array:
    """The design row whose quantile is one coefficient."""
    return np.eye(1, len(design.columns), column)[0]


class Paths:
    """Draws ``x' beta(u)``, and collects the `notes` that its panels need."""

    def __init__(self, fitted: Fitted, alpha: float, effects: bool) -> None:
        self._fitted = fitted
        self._alpha = alpha
        self._notes: dict[str, None] = {}
        self._means: Array | None = None
        if effects and (sample := fitted.spec.sample) is not None:
            weights = weights_of(sample)
            rows = np.flatnonzero(weights)
            arrays = sample.endog[rows], sample.exog[rows], weights[rows]
            self._means = fitted.solution.coordinates.terms.least_squares(*arrays)

    @property
    def notes(self) -> list[str]:
        return list(self._notes)

    def draw(self, ax: Any, x: Array, outcome: int, rows: Array | None = None) -> None:
        """`rows` are the design rows whose quantiles the curve shows or compares, if any."""
        fitted = self._fitted
        level = f"{100 - 100 * self._alpha:g}%"
        along = canvas.rank_axis(fitted, outcome, _RANKS)
        u = np.tile(fitted.grid.law.centre, (len(along), 1))
        u[:, outcome] = along
        has_errors = fitted.covariance.kind != "none"
        linear = fitted.map.quantiles(u, x[None])[outcome :: fitted.grid.d]
        table = fitted.table(linear, self._alpha, np.zeros(len(u)) if has_errors else None)
        estimates = table["estimate"].to_numpy()
        constant = colours.is_constant(estimates)
        estimates = np.full(len(u), estimates.mean()) if constant else estimates
        ax.plot(along, estimates, color=canvas.BLUE, label="estimate")
        bands = []
        if has_errors:
            bands.append(("ci", "pointwise", 0.3))
        if has_errors and not constant:  # a constant's uniform band is its pointwise interval
            bands.append(("band", "uniform", 0.13))
        for name, kind, opacity in bands:
            limits = table[f"{name}_lower"], table[f"{name}_upper"]
            style = {"color": canvas.BLUE, "alpha": opacity, "lw": 0, "label": f"{level} {kind}"}
            ax.fill_between(along, *limits, **style)
        ax.set_xlim(along[0], along[-1])
        ax.margins(y=0.3 if constant else 0.05)
        inner = canvas.inner_range(fitted, outcome)
        if not constant:
            _hold_to(ax, table[(along >= inner[0]) & (along <= inner[1])])
            self._shade(ax, inner)
        if x[: fitted.design.n_formula].any():  # a shift belongs to no one rank
            _hatch(ax, along, near_mass_in_any(fitted, u, rows)[:, outcome])
        if self._means is not None:
            _mean_line(ax, float(x @ self._means[:, outcome]), constant and not has_errors)
        if ax.get_ylim()[0] < 0 < ax.get_ylim()[1]:
            ax.axhline(0, color=canvas.GREY, lw=0.8, zorder=0.5)
        canvas.label(ax, canvas.rank_of(fitted, outcome), fitted.design.outcomes[outcome])
        if fitted.grid.d > 1:
            others = "rank is" if fitted.grid.d == 2 else "ranks are"
            self._notes[f"Slices: in each panel the other {others} held at the centre."] = None

    def _shade(self, ax: Any, inner: tuple[float, float]) -> None:
        left, right = ax.get_xlim()
        for low, high in ((left, inner[0]), (inner[1], right)):
            if low < high:
                ax.axvspan(low, high, color="0.92", lw=0, zorder=0, label="extrapolated")


def _hatch(ax: Any, along: Array, marked: Array) -> None:
    """Hatch each stretch of the ranks `along` that is within or next to a point mass."""
    edges = canvas.cell_edges(along)
    changes = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    for start, stop in changes.reshape(-1, 2):
        ax.axvspan(edges[start], edges[stop], label=MARK, zorder=0.6, **canvas.MASS_HATCH)


def _hold_to(ax: Any, inner: Any) -> None:
    """Keep a wild extrapolated end from flattening the rest of the curve."""
    values = inner.drop(columns=["std_err", "pvalue"]).to_numpy()
    if len(inner) > 2 and (height := np.nanmax(values) - np.nanmin(values)) > 0:
        low, high = ax.get_ylim()
        reach = 1.5 * height
        ax.set_ylim(max(low, np.nanmin(values) - reach), min(high, np.nanmax(values) + reach))


def _mean_line(ax: Any, value: float, free: bool) -> None:
    """The least-squares coefficient; unless the panel is `free` to, it does not stretch far."""
    low, high = ax.get_ylim()
    reach = _FAR * (high - low)
    if free:
        reach = max(reach, abs(low), abs(high))
    if not low - reach <= value <= high + reach:
        words = f"least squares: {text.shown(value)}, off the scale"
        place = {"transform": ax.transAxes, "ha": "center", "va": "top", "size": "small"}
        ax.text(0.5, 0.97, words, color=canvas.ORANGE, **place)
        return
    ax.axhline(value, color=canvas.ORANGE, ls="--", lw=1.2, label="least squares")
    margin = 0.05 * (max(high, value) - min(low, value))
    ax.set_ylim(min(low, value - margin), max(high, value + margin))


def _levels(ax: Any, fitted: Fitted, term: str, outcome: int) -> None:
    """A fixed effect's levels in one panel, from the lowest effect to the highest."""
    design = fitted.design
    rows = unit_rows(design, range(len(design.columns))[design.fixed_effects[term]])
    effects = fitted.map.predict(fitted.grid.law.centre[None], rows)
    effects = np.sort(np.r_[0.0, effects[:, outcome]])
    size = float(np.clip(40 / np.sqrt(len(effects)), 1.5, 5))
    ax.plot(np.arange(1, len(effects) + 1), effects, "o", color=canvas.BLUE, ms=size, mew=0)
    ax.axhline(0, color=canvas.GREY, lw=0.8, zorder=0.5)
    ax.locator_params("x", integer=True)
    canvas.label(ax, "levels, sorted by effect", design.outcomes[outcome])


def _named(design: Design, terms: Any) -> list[int | str]:
    """Design columns, with a whole fixed effect under its name."""
    columns: list[int | str] = []
    for term in canvas.listed(terms, "terms"):
        own = design.columns_of(term)
        for name, span in design.fixed_effects.items():
            levels = set(range(span.start, span.stop))
            if levels.issubset(own):
                own = [k for k in own if k not in levels]
                columns.append(name)
        columns += own
    return columns


def _default(design: Design) -> tuple[list[int | str], str]:
    """The columns worth a panel, and a note on the rest."""
    terms = {
        name: columns
        for name, columns in design.terms.items()
        if name not in design.fixed_effects and len(columns) <= _MOST_COLUMNS
    }
    if sum(map(len, terms.values())) > _MOST_COLUMNS:
        terms = {name: own for name, own in terms.items() if own[0] < design.n_formula}
    shown: list[int | str] = [*sorted(k for columns in terms.values() for k in columns)]
    if not shown:
        return [*range(_MOST_COLUMNS)], f"The first {_MOST_COLUMNS} columns; name terms for others."
    left = [name for name in design.terms if name not in terms]
    if len(left) > 4:
        left[4:] = [f"and {len(left) - 4} more"]
    return shown, f"Not shown: {', '.join(left)}." if left else ""
