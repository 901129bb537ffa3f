"""Whether the fitted quantiles rise with the rank: ``(Q(u) - Q(v))'(u - v) >= 0``."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from vqrmodels._design import Point
from vqrmodels._errors import warn
from vqrmodels._numerics.chunks import chunks
from vqrmodels._results.fitted import Fitted
from vqrmodels._types import Array, Matrix

MARKED = 0.03
"""The share of pairs of grid points in violation past which we warn. Noise alone reverses some
neighbours, but they are few among all pairs."""
_MOST_POINTS = 600
# A prediction for many rows narrows them down in three steps, so its check has a fixed cost.
_MOST_SCREENED = 20_000
_MOST_SORTED = 2000
_MOST_CHECKED = 32


def at_nodes(fitted: Fitted, exog: Matrix, nodes: Array) -> Iterator[Array]:
    """For each design row, Q at `nodes` less its trend and shifts, in usual residuals."""
    beta = fitted.grid.gradient(nodes) @ fitted.map.varying / fitted.solution.coordinates.unit
    for x in fitted.map.split(exog)[0]:
        yield (beta @ x).reshape(nodes.shape)


def violations(quantiles: Array, nodes: Array) -> Array:
    """For each node, the share of the others that it is in violation with; see `at_nodes`."""
    u = nodes - nodes.mean(axis=0)
    u /= np.sqrt(np.mean(u**2))
    # (Q_i - Q_k)'(u_i - u_k) = Q_i'u_i + Q_k'u_k - Q_i'u_k - u_i'Q_k, as one matrix product.
    own = np.einsum("ij,ij->i", quantiles, u)
    ones = np.ones(len(u))
    left = np.column_stack([own, ones, -quantiles, -u])
    right = np.vstack([ones, own, u.T, quantiles.T])
    counts = [
        np.count_nonzero(left[part] @ right < -1e-9, axis=1)
        for part in chunks(len(u), 2 * len(u), in_cache=True)
    ]
    return np.concatenate(counts) / (len(u) - 1)


def some(size: int, most: int) -> Array:
    """At most `most` of `size` positions, in order, and the same on every call."""
    return np.sort(np.random.default_rng(0).permutation(size)[:most])


def some_nodes(fitted: Fitted) -> Array:
    """The grid's nodes, or on a large grid a fixed random choice of them."""
    return fitted.grid.nodes[some(fitted.grid.m, _MOST_POINTS)]


def check_point(fitted: Fitted, point: Point) -> None:
    """Warn if the fit is far from monotone at one unit."""
    _warn_of_violations(fitted, point.x[None], [str(point.values)])


def check_rows(fitted: Fitted, exog: Matrix, index: pd.Index) -> None:
    """Warn as `check_point` does, for design rows that `index` labels.

    Quantiles are linear in the row, so the rows at which they are monotone form a convex set. The
    rows furthest from the fitted ones leave it first, and only those are checked.
    """
    if not exog.shape[0]:
        return
    rows = _of_highest_leverage(fitted, exog)
    if len(rows):
        _warn_of_violations(
            fitted, exog[rows], [f"row {label!r}" for label in index[rows].tolist()]
        )


def _of_highest_leverage(fitted: Fitted, exog: Matrix) -> Array:
    """The positions of a few distinct, complete rows, those of highest leverage first."""
    stride = math.ceil(exog.shape[0] / _MOST_SCREENED)
    terms, location = fitted.map.split(exog[::stride])
    # The terms are orthonormal over the fitted rows, so leverage is a row's squared length in them.
    leverage = np.sum(terms**2, axis=1)
    complete = np.flatnonzero(np.isfinite(leverage) & np.isfinite(location).all(axis=1))
    if len(complete) > _MOST_SORTED:
        complete = complete[np.argpartition(-leverage[complete], _MOST_SORTED)[:_MOST_SORTED]]
    furthest = complete[np.lexsort([complete, -leverage[complete]])]
    # Repeats of one row must not use up the checks.
    furthest = furthest[~pd.DataFrame(terms[furthest]).duplicated().to_numpy()]
    return stride * furthest[:_MOST_CHECKED]


def _warn_of_violations(fitted: Fitted, exog: Matrix, places: Sequence[str]) -> None:
    """One warning, for the worst of the design rows. `places` describes each to the user."""
    nodes = some_nodes(fitted)
    shares = np.array([violations(each, nodes).mean() for each in at_nodes(fitted, exog, nodes)])
    failures = np.count_nonzero(shares > MARKED)
    if not failures:
        return
    worst = int(np.argmax(shares))
    others = f" (and at least {failures - 1} more)" if failures > 1 else ""
    warn(
        f"The fit is not monotone at {places[worst]}{others}: {shares[worst]:.0%} of the pairs of "
        "grid points are in the wrong order, so it is no quantile function there. Choose "
        "covariates nearer the bulk of the data, use a more flexible formula, or pass "
        "rearrange=True to predict or quantile_surface."
    )
