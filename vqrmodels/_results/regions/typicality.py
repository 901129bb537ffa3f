"""How unusual rows are, judged by their ranks."""

from __future__ import annotations

import numpy as np
import pandas as pd

from vqrmodels._grid.laws import even_cube
from vqrmodels._numerics.chunks import chunks
from vqrmodels._results.fitted import Fitted, once_per_fit
from vqrmodels._results.law.donors import donors_of
from vqrmodels._results.law.draws import warn_of_fallback
from vqrmodels._results.regions.contours import Contours
from vqrmodels._types import Array, DataLike, Matrix

_BALL_POINTS = 4096


class TypicalityMethods:
    """The part of `VQRResults` that finds unusual rows."""

    _fitted: Fitted

    def typicality(self, data: DataLike | None = None) -> pd.DataFrame:
        """How unusual each row's outcomes are, given its covariates.

        Parameters
        ----------
        data : frame or mapping, optional
            Outcomes and covariates; the fitted rows by default.

        Returns
        -------
        pandas.DataFrame
            `lower_tail` and `upper_tail`: the probability of a rank below, or above, the row's in
            every coordinate. `level`: that of the smallest `region` that holds the row, uniform
            under the model. `distance`: its radius, which keeps growing after `level` reaches 1.

        Examples
        --------
        The same outcomes are ordinary at z1 = 0.5, and unusual at z1 = 0.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> rows = {"y1": [1.4, 1.4], "y2": [0.1, 0.1], "z1": [0.5, 0.0]}
        >>> res.typicality(rows)["level"].round(1).tolist()
        [0.0, 0.9]
        """
        fitted = self._fitted
        rows = fitted.rows(data, "typicality() without data")
        assert rows.endog is not None
        u = fitted.map.ranks(rows.endog, rows.exog)[0]
        distance = Contours(fitted).score(rows.endog, rows.exog)
        lower, upper = _orthants(fitted, u)
        columns = {
            "lower_tail": lower,
            "upper_tail": upper,
            "level": _levels(fitted, distance, rows.exog),
            "distance": distance,
        }
        return pd.DataFrame(columns, rows.index)


def _levels(fitted: Fitted, distance: Array, exog: Matrix) -> Array:
    """The share of each row's law that lies within its `distance`.

    A donor keeps its rank as it is moved, so its own distance serves for all the rows.
    """
    if fitted.spec.sample is None:
        warn_of_fallback("these levels come")
        return fitted.grid.law.level(distance)
    distances, totals = _donors_distances(fitted)
    within = totals[np.searchsorted(distances, distance, side="right")]
    balanced = donors_of(fitted).population(exog, np.ones(len(distance))).balanced
    levels = np.clip(np.einsum("ij,ij->i", within, balanced), 0.0, 1.0)
    return np.where(np.isnan(distance), np.nan, levels)


@once_per_fit
def _donors_distances(fitted: Fitted) -> tuple[Array, Array]:
    """The donors' distances, rising, and the running totals of their weighted terms from zero."""
    donors = donors_of(fitted)
    stretch = donors.short_groups.stretch(donors.rows.take(slice(1)))
    own = np.arange(len(donors.rows), dtype=np.int32)[:, None]
    values = list(donors.moved(donors.rows, own, stretch, singly=True)[:, :, 0])
    restored = np.column_stack([donors.untied.recorded(k, values) for k in range(fitted.grid.d)])
    distances = Contours(fitted).score(restored, donors.exog)
    order = np.argsort(distances)
    return distances[order], np.pad(donors.weighted_terms[order].cumsum(axis=0), ((1, 0), (0, 0)))


def _orthants(fitted: Fitted, u: Array) -> Array:
    """``P(U <= u)`` and ``P(U >= u)``, in all coordinates at once, (2, k)."""
    law = fitted.grid.law
    points = fitted.grid.points
    mass = fitted.grid.mass
    # Independent coordinates give a product. Any other law is summed over points.
    if law.name in ("uniform", "normal") or law.d == 1:
        below = law.marginal_cdf(u)
        return np.array([below.prod(axis=1), (1 - below).prod(axis=1)])
    if law.name == "ball":
        points = law.from_cube(even_cube(law.d, _BALL_POINTS))
        mass = np.full(_BALL_POINTS, 1 / _BALL_POINTS)
    tails = np.empty((2, len(u)))
    for rows in chunks(len(u), len(points)):
        for tail, compare in zip(tails, (np.less_equal, np.greater_equal), strict=True):
            axes = [compare(points[:, j], u[rows, j, None]) for j in range(law.d)]
            tail[rows] = np.logical_and.reduce(axes) @ mass
    return np.where(np.isnan(u[:, 0]), np.nan, tails)
