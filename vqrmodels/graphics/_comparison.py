"""One outcome at a time, beside classical quantile regression."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vqrmodels._results.diagnostics.separate import Comparison
from vqrmodels._types import PointLike
from vqrmodels.graphics import _canvas as canvas
from vqrmodels.graphics import _text as text
from vqrmodels.graphics._canvas import Along, Outcomes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from vqrmodels import VQRResults

_LABEL_GAP = 0.055  # of the panel's height


def plot_quantreg_comparison(
    results: VQRResults,
    along: Along | None = None,
    *,
    at: PointLike | None = None,
    outcomes: Outcomes | None = None,
    grid: int = 20,
    fig: Figure | None = None,
) -> Figure:
    """Draw `VQRResults.compare_quantreg`, a panel per outcome: the paper's first figure.

    Parameters
    ----------
    results : VQRResults
        The fit, with its rows.
    along : str or mapping, optional
        A covariate to vary, over its quartiles or levels, or ``{name: values}``.
    at : mapping or one-row frame, optional
        The other covariates.
    outcomes : str or list, optional
        All by default.
    grid : int
        The points on which each outcome is refitted.
    fig : matplotlib.figure.Figure, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    Each outcome's quantiles by both methods, at several values of z1:

    >>> from vqrmodels import VQR, datasets, graphics
    >>> data = datasets.simulate_location_scale(200, seed=0).data
    >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
    >>> graphics.plot_quantreg_comparison(res, "z1", grid=5).savefig("comparison.png")
    """
    fitted = canvas.fitted_of(results)
    comparisons = {j: Comparison(fitted, j, grid) for j in canvas.chosen(fitted, outcomes)}
    paths = [
        canvas.few_points(each.alone, at, along, (0.25, 0.5, 0.75)) for each in comparisons.values()
    ]
    fig, axes = canvas.panels(fig, len(comparisons), size=(4.0, 3.3))
    for ax, (j, comparison), (name, points, _) in zip(
        axes, comparisons.items(), paths, strict=True
    ):
        tables = [comparison.table(point.x) for point in points]
        for table in tables:
            lines = ax.plot(table["u"], table["vqr"], color=canvas.BLUE, lw=3.5, alpha=0.4)
            lines += ax.plot(table["u"], table["quantreg"], color=canvas.ORANGE, ls="--", lw=1.3)
        lines[0].set_label("one-outcome VQR")
        lines[1].set_label("quantile regression")
        canvas.label(ax, canvas.rank_of(fitted, j), fitted.design.outcomes[j])
        ax.set(xlim=(0, 1), xticks=np.linspace(0, 1, 5))
        if name is not None:
            labels = text.distinct([point.values[name] for point in points])
            _label_ends(ax, tables, labels)
            canvas.set_title(ax, f"by {name}")
    name, points, note = paths[0]
    canvas.footer(fig, [text.at_note(points[0].values, name), note], axes)
    return fig


def _label_ends(ax: Any, tables: list[pd.DataFrame], labels: list[str]) -> None:
    """Label each curve at its right end. A label moves up where it would cover the one below."""
    bottom, top = ax.get_ylim()
    gap = _LABEL_GAP * abs(top - bottom)
    ends = np.array([table["vqr"].iloc[-1] for table in tables])
    height = -np.inf
    for k in np.argsort(ends):
        height = max(ends[k], height + gap)
        right_end = tables[k]["u"].iloc[-1]
        ax.text(right_end + 0.02, height, text.plain(labels[k]), va="center", size="small")
    letters = min(max(map(len, labels)), 12)
    ax.set_xlim(0, 1.0 + 0.028 * letters)
    ax.set_ylim(top=max(top, height + gap))
