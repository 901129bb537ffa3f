"""Held-out scores: histograms of PITs, and running totals of two models' differences."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from vqrmodels._fit.specification import effective_size
from vqrmodels.graphics import _canvas as canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from vqrmodels._inference.means import Sample

_BINS = 10


def draw_pits(pits: pd.DataFrame, sample: Sample, fig: Any) -> Figure:
    counted = sample.weights > 0
    shares = sample.weights[counted] / sample.weights.sum()
    reach = special.ndtri(0.975) * np.sqrt((_BINS - 1) / effective_size(shares))
    fig, axes = canvas.panels(fig, pits.shape[1])
    for ax, (name, column) in zip(axes, pits[counted].items(), strict=True):
        ax.hist(
            column, _BINS, range=(0, 1), density=True, weights=shares, color=canvas.BLUE, ec="w"
        )
        ax.axhspan(max(1 - reach, 0), 1 + reach, color=canvas.GREY, alpha=0.25, lw=0)
        ax.axhline(1, color="black", lw=0.8)
        ax.set_xlim(0, 1)
        canvas.set_title(ax, str(name))
        canvas.label(ax, "share of the forecast below the outcome", "density")
    notes = [
        "Flat is calibrated. A U means too narrow, a hump too wide, and a slope off centre.",
        "The band would hold 95% of the bars, for independent rows.",
    ]
    canvas.footer(fig, notes)
    return fig


def draw_running_totals(differences: pd.DataFrame, sample: Sample, fig: Any) -> Figure:
    shares = sample.weights / sample.weights.sum()
    totals = differences.fillna(0.0).mul(shares, axis=0).cumsum()
    fig, axes = canvas.panels(fig, totals.shape[1])
    for ax, (name, column) in zip(axes, totals.items(), strict=True):
        ax.plot(np.arange(1, len(column) + 1), column.to_numpy(), color=canvas.BLUE)
        ax.axhline(0, color=canvas.GREY, lw=0.8)
        canvas.set_title(ax, str(name))
        canvas.label(ax, "held-out rows, in order", "running total")
    canvas.footer(fig, ["Each line ends at the mean difference. A fall favours the first model."])
    return fig
