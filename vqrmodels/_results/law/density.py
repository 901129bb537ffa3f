"""The conditional density, from the Monge-Ampere equation ``f(Q(u)) det DQ(u) = f_U(u)``."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from vqrmodels import _options
from vqrmodels._results import where
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.regions import volumes
from vqrmodels._types import Array, ArrayLike, DataLike, Matrix, PointLike

_WINDOW = 2.0  # times the rate of a kernel's bandwidth; wider windows blur separate modes
_NUDGE = 1e-5
_INVERTED = 1e-6  # in residual scales


class DensityMethods:
    """The part of `VQRResults` that gives the conditional density."""

    _fitted: Fitted

    def density(
        self, y: ArrayLike | DataLike, at: PointLike | None = None, *, window: float | None = None
    ) -> float | pd.Series:
        """The density of the outcomes at one row of covariates, by the Monge-Ampere equation.

        Parameters
        ----------
        y : array_like, (d,) or (k, d), or data with the outcomes' columns
        at : mapping or one-row frame, optional
            Raw covariates; those left out take their medians or modes.
        window : float, optional
            The width over which Q is differenced, in standard deviations of the rank. The default
            is ``2 * n ** (-1 / (d + 4))``, and at least a cell.

        Returns
        -------
        float or pandas.Series
            A float for one bare vector. Zero beyond the fitted range; NaN where the fit folds, and
            for a missing value.

        Examples
        --------
        At z1 = 0.5 the outcomes centre on (1.25, 0), and the density falls away from there.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> res.density([[1.25, 0.0], [2.0, -0.5]], {"z1": 0.5}).round(2).tolist()
        [0.19, 0.09]
        """
        fitted = self._fitted
        law = fitted.grid.law
        law.density(law.centre[None])  # refuses a reference of given points before any work
        window = default_window(fitted) if window is None else _options.positive("window", window)
        given = fitted.design.outcome_values(y)
        x = where.unit(fitted, at, "A density").point.x[None]
        u, beyond = fitted.map.ranks(given.endog, x)
        # A point that no rank maps to lies beyond the fitted range, where the density is zero, if
        # its residual points out of the support. Otherwise it lies in a fold, and gets NaN.
        residual = np.abs(beyond).max(axis=1)
        outward = u + _NUDGE * fitted.grid.spread * np.sign(beyond)
        leaves_support = (law.nearest(outward) != outward).any(axis=1)
        values = np.where((residual > _INVERTED) & leaves_support, 0, np.nan)
        found = np.flatnonzero(residual <= _INVERTED)
        determinants = determinant(fitted, u[found], x, window)
        determinants[determinants <= 0] = np.nan
        values[found] = standard_density(fitted, u[found]) / determinants
        return float(values[0]) if given.single else pd.Series(values, given.index, name="density")


def default_window(fitted: Fitted) -> float:
    """Narrower with more rows, and never under a cell."""
    d = fitted.grid.d
    rows = fitted.statistics.effective_nobs
    return max(_WINDOW * rows ** (-1 / (d + 4)), np.sqrt(12) / fitted.grid.m ** (1 / d))


def determinant(fitted: Fitted, u: Array, exog: Matrix, window: float) -> Array:
    """det DQ in standard coordinates, by differences over `window`; zero unless Q increases."""
    return stretch_of(differences(fitted, lambda at: fitted.map.predict(at, exog), u, window))


def differences(
    fitted: Fitted, quantiles: Callable[[Array], Array], u: Array, window: float
) -> Array:
    """The slopes of `quantiles` over `window` around each rank, along a new last axis."""
    grid = fitted.grid
    z = grid.to_standard(u)
    slopes = []
    for j, step in enumerate(np.eye(grid.d) * window / 2):
        low = grid.from_standard(z - step)
        high = grid.from_standard(z + step)
        length = (grid.to_standard(high) - grid.to_standard(low))[:, j, None]
        slopes.append((quantiles(high) - quantiles(low)) / length)
    return np.stack(slopes, axis=-1)


def stretch_of(jacobian: Array) -> Array:
    """The determinants of matrices on the last two axes; zero where Q is not increasing."""
    rising = np.logical_and.reduce([jacobian[..., j, j] > 0 for j in range(jacobian.shape[-1])])
    return np.maximum(volumes.determinants(jacobian), 0) * rising


def standard_density(fitted: Fitted, u: Array) -> Array:
    """The reference's density in the grid's standard coordinates."""
    grid = fitted.grid
    z = grid.to_standard(u)
    # The change of variables, by a one-sided difference that stays inside the support.
    inward = np.where(z > 0, -_NUDGE, _NUDGE)
    return grid.law.density(u) * ((grid.from_standard(z + inward) - u) / inward).prod(axis=1)
