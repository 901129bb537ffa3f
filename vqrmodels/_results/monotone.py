"""Whether the fitted quantiles rise with the rank: ``(Q(u) - Q(v))'(u - v) >= 0``."""

from __future__ import annotations

from typing import Any

import numpy as np

from vqrmodels._design import Point
from vqrmodels._errors import warn
from vqrmodels._results.fitted import Fitted
from vqrmodels._types import Array

MARKED = 0.03
"""The share of pairs of grid points in violation past which we warn. Noise alone reverses some
neighbours, but they are few among all pairs."""
_MOST_POINTS = 600


def violations(fitted: Fitted, x: Array, u: Array) -> Array:
    """For the design row `x`, which pairs of the ranks `u` are in violation, (k, k)."""
    quantiles = fitted.map.predict(u, x[None]) / fitted.spec.scale
    products = np.einsum("ij,kj->ik", quantiles - quantiles.mean(axis=0), u - u.mean(axis=0))
    own = np.diag(products)
    rounding = 1e-9 * fitted.solution.coordinates.score_unit
    return own[:, None] + own - products - products.T < -rounding


def checked_point(fitted: Fitted, at: Any) -> Point:
    """The design row for a user's `at`, with a warning if the fit is markedly non-monotone there."""
    point, nodes = fitted.design.point(at), fitted.grid.nodes
    if len(nodes) > _MOST_POINTS:
        nodes = np.random.default_rng(0).permutation(nodes)[:_MOST_POINTS]
    share = violations(fitted, point.x, nodes).sum() / (len(nodes) * (len(nodes) - 1))
    if share > MARKED:
        warn(
            f"The fit is not monotone at {point.values}: {share:.0%} of the pairs of grid points "
            "are in the wrong order, so it is no quantile function there. Move `at` towards the "
            "bulk of the data, use a more flexible formula, or pass rearrange=True where offered."
        )
    return point
