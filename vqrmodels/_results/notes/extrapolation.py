"""Which ranks the grid resolves, and the note for those that it does not."""

from __future__ import annotations

import numpy as np

from vqrmodels._grid.base import Grid
from vqrmodels._results.fitted import rank_label
from vqrmodels._types import Array

_SLACK = 1e-3  # of the ranks' spread, so that 0.333 counts as a third


def resolved_range(grid: Grid) -> Array:
    """The least and greatest rank on each axis at which quantiles are interpolated, (2, d).

    A lattice's quantiles sit on the boundaries between its cells, so T points reach from the
    probability 1 / T to 1 - 1 / T.
    """
    if grid.shape is None:
        return np.array([grid.nodes.min(axis=0), grid.nodes.max(axis=0)])
    ends = [
        [grid.law.marginal_quantile(axis, share) for share in (1 / size, 1 - 1 / size)]
        for axis, size in enumerate(grid.shape)
    ]
    return np.array(ends).T


def extrapolated(grid: Grid, u: Array) -> Array:
    """For ranks (k, d), whether each lies beyond what the grid resolves."""
    low, high = resolved_range(grid)
    slack = _SLACK * grid.spread
    beyond = ((u < low - slack) | (u > high + slack)).any(axis=1)
    if grid.law.name == "ball":
        radius = np.linalg.norm(grid.nodes, axis=1).max()
        beyond |= np.linalg.norm(u, axis=1) > radius + slack.max()
    return beyond


def extrapolation_notes(grid: Grid, u: Array) -> list[str]:
    """One note if any of the ranks (k, d) is extrapolated, else none."""
    beyond = np.unique(u[extrapolated(grid, u)], axis=0)
    if not len(beyond):
        return []
    named = rank_label(beyond[0])
    if len(beyond) > 1:
        named += f" and {len(beyond) - 1} more"
    # Adding zero turns -0.0 into 0.0.
    spans = [f"{low + 0:.3g} to {high + 0:.3g}" for low, high in resolved_range(grid).T]
    reach = spans[0] if len(set(spans)) == 1 else " by ".join(spans)
    return [
        f"Extrapolated: {named}. This grid resolves ranks from {reach}. Beyond them, estimates "
        "rest on an assumed tail, whose error the p-values and intervals leave out. Use a finer "
        "grid."
    ]
