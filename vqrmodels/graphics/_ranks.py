"""The rows' ranks."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from vqrmodels._results.prediction import ranks
from vqrmodels._types import DataLike
from vqrmodels.graphics import _canvas as canvas
from vqrmodels.graphics._canvas import Outcomes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from vqrmodels import VQRResults


def plot_ranks(
    results: VQRResults,
    data: DataLike | None = None,
    *,
    pair: Outcomes | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw the rows' ranks, which should look like a sample of the reference.

    Parameters
    ----------
    results : VQRResults
        The fit.
    data : frame or mapping, optional
        Outcomes and covariates; the fitted rows by default.
    pair : two outcomes, optional
        Needed with more than two. One outcome gets a histogram.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    If the model is right, the ranks of new rows fill the square evenly.

    >>> from vqrmodels import VQR, datasets, graphics
    >>> data = datasets.simulate_location_scale(200, seed=0).data
    >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
    >>> new = datasets.simulate_location_scale(200, seed=1).data
    >>> graphics.plot_ranks(res, data=new).savefig("ranks.png")
    """
    fitted = canvas.fitted_of(results)
    axes = canvas.plane(fitted, pair)
    u = ranks(fitted, data).dropna().to_numpy()[:, axes]
    fig, ax = canvas.one_panel(ax)
    if len(axes) == 1:
        ax.hist(u[:, 0], bins=20, color=canvas.BLUE, edgecolor="white")
        ax.set_ylabel("rows")
    else:
        size = np.clip(12_000 / max(len(u), 1), 0.5, 16)
        ax.scatter(*u.T, s=size, color=canvas.BLUE, alpha=0.6, lw=0, rasterized=len(u) > 5000)
        ax.set_box_aspect(1)
    canvas.label(ax, *(canvas.rank_of(fitted, j) for j in axes))
    return fig
