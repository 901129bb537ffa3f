"""Regions' edges as a figure shows them: round, and without the grid's noise."""

from __future__ import annotations

import numpy as np
from scipy import ndimage, special

from vqrmodels._numerics.quantiles import weighted_quantile
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.law.draws import representative
from vqrmodels._types import Array

_POINTS = 360
# The Gaussian kernel's standard deviation, as a share of the way round a curve.
_CONTOUR_BANDWIDTH = 0.05
_DENSITY_BANDWIDTH = 0.025  # less, since the hollows of these regions are their purpose
_SPECK = 0.01  # of the largest piece's area


def round_contour(fitted: Fitted, x: Array, level: float, pair: list[int]) -> tuple[Array, Array]:
    """Q along a circle of the pair's ranks that holds `level` of the law, (k, d); and those ranks.

    The circle is in normal scores. The corners of a square of uniform ranks lie much further out
    than its sides, and correlated outcomes stretch them into spikes.
    """
    law = fitted.grid.law
    level = _reference_level(fitted, x, level, pair)
    angles = np.arange(_POINTS) * (2 * np.pi / _POINTS)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    u = np.tile(law.centre, (_POINTS, 1))
    scores = circle * np.sqrt(special.chdtri(2, 1 - level))
    if law.name in ("uniform", "normal"):
        u[:, pair] = special.ndtr(scores) if law.name == "uniform" else scores
    elif law.name == "ball":
        u[:, pair] = circle * np.sqrt(level)
    else:
        u[:, pair] += circle * fitted.grid.spread[pair]
        # The whole region whose slice would hold `level`, were the points normal.
        radius = law.radius_at(special.chdtr(law.d, special.chdtri(2, 1 - level)))
        u = law.nearest(law.centre + (u - law.centre) * (radius / law.radius(u))[:, None])
    return _smoothed(fitted.map.predict(u, x[None]), _CONTOUR_BANDWIDTH), u


def _reference_level(fitted: Fitted, x: Array, level: float, pair: list[int]) -> float:
    """The share of the reference within the circle that holds `level` of the fitted law."""
    law = fitted.grid.law
    points, weights = representative(fitted, x)
    u = fitted.map.ranks(points, x[None])[0]
    levels = law.level(law.radius(u))
    if law.name in ("uniform", "normal"):
        levels = special.chdtr(2, np.sum(fitted.grid.to_standard(u)[:, pair] ** 2, axis=1))
    return min(float(weighted_quantile(levels, weights, level)), 1 - 1e-3 * (1 - level))


def smoothed_curves(edge: Array, pair: list[int]) -> Array:
    """Closed curves with a row of NaN between them, smoothed, and without specks."""
    parts = np.split(edge, np.flatnonzero(np.isnan(edge[:, 0])))
    curves = [part[~np.isnan(part[:, 0])] for part in parts]
    curves = [curve for curve in curves if len(curve) > 3]
    if not curves:
        return edge
    areas = [_area(curve[:, pair]) for curve in curves]
    spread = np.nanstd(edge[:, pair], axis=0)
    pieces = []
    for curve, area in zip(curves, areas, strict=True):
        if area >= _SPECK * max(areas):
            # The kernel needs points that are evenly spaced along the curve.
            steps = np.linalg.norm(np.diff(curve[:, pair], axis=0) / spread, axis=1)
            arc_length = np.r_[0, np.cumsum(steps)]
            places = np.arange(_POINTS) * (arc_length[-1] / _POINTS)
            even = np.column_stack([np.interp(places, arc_length, column) for column in curve.T])
            pieces += [_smoothed(even, _DENSITY_BANDWIDTH), np.full((1, edge.shape[1]), np.nan)]
    return np.vstack(pieces[:-1])


def _smoothed(curve: Array, share: float) -> Array:
    """A closed curve. Adding back the smoothed residual (Tukey's twicing) keeps its size."""

    def blurred(values: Array) -> Array:
        return ndimage.gaussian_filter1d(values, share * len(values), axis=0, mode="wrap")

    once = blurred(curve)
    twice = once + blurred(curve - once)
    return np.vstack([twice, twice[:1]])


def _area(curve: Array) -> float:
    """The area inside a closed curve, by the shoelace formula."""
    x, y = (curve - curve.mean(axis=0)).T
    return abs(float(x[:-1] @ y[1:] - x[1:] @ y[:-1])) / 2
