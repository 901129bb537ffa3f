"""Each outcome fitted alone: beside classical quantile regression, and the ranks' copula."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import linalg

from vqrmodels import _options
from vqrmodels._numerics.matrices import dense
from vqrmodels._results import where
from vqrmodels._results.effects.coefficients import unit_rows
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.fitting import refit
from vqrmodels._results.prediction import ranks
from vqrmodels._types import Array, AtLike

_ITERATIONS = 10_000
_FAR = 10.0  # times the range of a row's fitted quantiles


class SeparateFitMethods:
    """The part of `VQRResults` that refits each outcome alone."""

    _fitted: Fitted

    def compare_quantreg(self, at: AtLike | None = None, *, grid: int = 20) -> pd.DataFrame:
        """Each outcome refitted alone, beside statsmodels' `QuantReg`.

        Parameters
        ----------
        at : mapping, frame or "overall", optional
            Raw covariates; those left out take their medians or modes.
        grid : int
            The points of each refit.

        Returns
        -------
        pandas.DataFrame
            `u` (the multiples of ``1 / grid``), `outcome`, and the quantiles `vqr` and `quantreg`.

        Examples
        --------
        With one outcome the two methods agree, unless the quantiles cross.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> res.compare_quantreg({"z1": 0.5}, grid=4).query("outcome == 'y1'").round(2)
              u outcome   vqr  quantreg
        0  0.25      y1  0.61      0.61
        1  0.50      y1  1.17      1.17
        2  0.75      y1  1.82      1.82
        """
        fitted = self._fitted
        x = where.mean_row(fitted, at)
        comparisons = [Comparison(fitted, j, grid) for j in range(fitted.grid.d)]
        tables = [each.table(x) for each in comparisons]
        return pd.concat(tables, ignore_index=True)

    def copula(self) -> pd.DataFrame:
        """The fitted rows' ranks, with each outcome refitted alone.

        Returns
        -------
        pandas.DataFrame
            Rows x outcomes. Each column is uniform. Unlike `ranks`, the columns keep the outcomes'
            dependence.

        Examples
        --------
        Spearman's correlation of the outcomes, given z1:

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> print(res.copula().corr().loc["y1", "y2"].round(2))
        0.37
        """
        fitted = self._fitted
        columns = [ranks(refit(fitted, [j], "The copula"), None) for j in range(fitted.grid.d)]
        return pd.DataFrame(np.hstack(columns), columns[0].index, fitted.design.outcomes)


class Comparison:
    """One outcome's two fits, at the boundaries between `grid` equal cells."""

    def __init__(self, fitted: Fitted, outcome: int, grid: int) -> None:
        grid = _options.count("grid", grid, 2)
        self.alone = refit(fitted, [outcome], "Comparing with quantile regression", grid)
        self.u = np.arange(1, grid) / grid
        self._classical = _quantreg(self.alone, self.u)

    def table(self, x: Array) -> pd.DataFrame:
        """Both quantile functions at the design row `x`."""
        columns = {
            "u": self.u,
            "outcome": self.alone.design.outcomes[0],
            "vqr": self.alone.map.predict(self.u[:, None], x[None])[:, 0],
            "quantreg": x @ self._classical,
        }
        return pd.DataFrame(columns)


def _quantreg(alone: Fitted, u: Array) -> Array:
    """statsmodels' coefficients, (p, k). Fixed effects keep their estimates, as in Canay (2011).

    Its tolerances are absolute and it starts from least squares, so it gets standardised residuals
    of the fit, with far ones pulled in: a quantile regression depends on only their signs.
    Multiplying a row by its weight weights its loss.
    """
    from statsmodels.regression.quantile_regression import QuantReg

    data = alone.spec.data("Quantile regression").positive()
    design = alone.design
    centre = alone.grid.law.centre[None]
    (unit,) = alone.outcome_unit
    low, middle, high = (
        alone.map.predict(rank, data.exog)[:, 0] for rank in (u[:1, None], centre, u[-1:, None])
    )
    reach = _FAR * (np.abs(high - low) + unit)
    y = np.clip(data.endog[:, 0] - middle, -reach, reach) / unit
    columns = design.dense_columns
    weights = data.weights / data.weights.mean()
    x, triangle = np.linalg.qr(dense(data.exog, columns) / np.sqrt(len(y)))
    model = QuantReg(y * weights, x * (np.sqrt(len(y)) * weights[:, None]), hasconst=False)
    with np.errstate(all="ignore"):  # its standard errors, unused here, fail at a point mass
        slopes = np.column_stack([model.fit(q, max_iter=_ITERATIONS).params for q in u])
    # Those are coefficients of the residuals on an orthonormal design. Undo both changes.
    central = alone.map.predict(centre, unit_rows(design, range(len(design.columns))))
    coefficients = np.tile(central, len(u))
    coefficients[columns] += unit * linalg.solve_triangular(triangle, slopes)
    return coefficients
