"""Quantiles for given rows, and ranks for given outcomes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from vqrmodels import _options, _tables
from vqrmodels._errors import InputError, warn
from vqrmodels._fit.functionals import LinearFunctional
from vqrmodels._numerics.chunks import chunks
from vqrmodels._results.effects.coefficients import Coefficients
from vqrmodels._results.fitted import Fitted, rank_label, warn_if_withheld
from vqrmodels._results.notes.caveats import notes_on
from vqrmodels._results.notes.extrapolation import extrapolation_notes
from vqrmodels._results.notes.monotone import check_rows
from vqrmodels._results.notes.topics import topics_at
from vqrmodels._results.rearrangement import rearranged
from vqrmodels._types import Array, DataLike, Matrix, RankLike

_LEAST_NUMBERS = 200  # held for a row however few its terms are: its ranks' weights on the grid


class PredictionMethods:
    """The part of `VQRResults` that evaluates the quantile map and its inverse."""

    _fitted: Fitted

    def predict(
        self, exog: DataLike | None = None, u: RankLike | None = None, *, rearrange: bool = False
    ) -> pd.DataFrame:
        """The conditional vector quantile Q(u, x).

        Parameters
        ----------
        exog : frame, mapping or array, optional
            Raw covariates; the fitted rows by default. A row with a missing value gives NaN.
        u : array_like, (d,) or (rows, d), optional
            One rank, or one per row. A single row takes any number of ranks.
        rearrange : bool
            At each distinct row where Q is not monotone on the grid, match its values there to the
            ranks again by optimal transport. Between grid points the change is interpolated.

        Returns
        -------
        pandas.DataFrame
            Rows x outcomes.

        Examples
        --------
        The outcomes of a unit that is high in y1 and low in y2, as z1 grows:

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> res.predict({"z1": [0.2, 0.5, 0.8]}, u=[0.75, 0.25]).round(1)
            y1   y2
        0  1.2  0.0
        1  1.7 -0.5
        2  2.1 -1.0
        """
        return predict(self._fitted, exog, u, _options.flag("rearrange", rearrange))

    def get_prediction(self, exog: DataLike | None = None, u: RankLike | None = None) -> Prediction:
        """`predict`, with standard errors and confidence intervals.

        Parameters
        ----------
        exog, u
            As for `predict`.

        Returns
        -------
        Prediction
            With `predicted`, `se`, `conf_int` and `summary_frame`.

        Examples
        --------
        The central quantile of y1 at two values of z1:

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> res.get_prediction({"z1": [0.2, 0.8]}).summary_frame()["y1"].round(2)
           estimate  std_err  ci_lower  ci_upper
        0      0.86     0.05      0.76      0.96
        1      1.49     0.06      1.36      1.61
        """
        return Prediction(self._fitted, exog, u, range(self._fitted.grid.d))

    def ranks(self, data: DataLike | None = None) -> pd.DataFrame:
        """Conditional vector ranks: the inverse of `predict` where that is monotone.

        Parameters
        ----------
        data : frame or mapping, optional
            Outcomes and covariates; the fitted rows by default.

        Returns
        -------
        pandas.DataFrame
            Rows x outcomes. A row beyond the fitted range gets a rank on the edge of the
            reference's support.

        Examples
        --------
        The same outcomes rank high in y1 where z1 is low, and high in y2 where z1 is high.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> res.ranks({"y1": [1.2, 1.2], "y2": [0.0, 0.0], "z1": [0.2, 0.8]}).round(1)
            y1   y2
        0  0.7  0.2
        1  0.4  0.7
        """
        return ranks(self._fitted, data)


class FittedValueMethods:
    """For `RankResults`, and for `VQRResults` at the reference's centre."""

    _coefficients: Coefficients

    @property
    def fittedvalues(self) -> pd.DataFrame | pd.Series:
        """The fitted rows' quantiles at the rank of `params`, rows x outcomes.

        Examples
        --------
        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> data[["z1"]].join(res.fittedvalues).head(3).round(1)
            z1   y1   y2
        0  0.6  1.3 -0.2
        1  0.3  0.9  0.3
        2  0.0  0.7  0.7
        """
        return self._chosen(predict(self._coefficients.fitted, None, self._coefficients.u))

    @property
    def resid(self) -> pd.DataFrame | pd.Series:
        """The fitted rows' outcomes less `fittedvalues`.

        Examples
        --------
        About half of each outcome's values lie below its central quantile.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> (res.resid < 0).mean().round(1)
        y1    0.5
        y2    0.5
        dtype: float64
        """
        fitted = self._coefficients.fitted
        endog = fitted.spec.rows("resid").endog
        return self._chosen(endog - predict(fitted, None, self._coefficients.u))

    def _chosen(self, frame: pd.DataFrame) -> pd.DataFrame | pd.Series:
        outcome = self._coefficients.outcome
        return frame if outcome is None else frame.iloc[:, outcome]


def ranks(fitted: Fitted, data: Any) -> pd.DataFrame:
    """The ranks of a user's rows, or of the fitted ones for None, rows x outcomes."""
    rows = fitted.rows(data, "ranks() without data")
    if not fitted.grid.invertible:
        warn("With two points on an axis, ranks are just cells' centres. Use grid=3 or more.")
    assert rows.endog is not None
    u, _ = fitted.map.ranks(rows.endog, rows.exog)
    return pd.DataFrame(u, rows.index, fitted.design.outcomes)


def predict(fitted: Fitted, exog: Any, u: Any, rearrange: bool = False) -> pd.DataFrame:
    """Q(u, x) for a user's covariates and ranks, rows x outcomes."""
    at, x, index = _paired_inputs(fitted, exog, u, check_monotone=not rearrange)
    quantiles = rearranged(fitted, at, x) if rearrange else fitted.map.predict(at, x)
    return pd.DataFrame(quantiles, index, fitted.design.outcomes)


def _paired_inputs(
    fitted: Fitted, exog: Any, u: Any, check_monotone: bool = True
) -> tuple[Array, Matrix, pd.Index]:
    """Ranks and design rows, as many of each or one of either, and the result's index."""
    rows = fitted.rows(exog, "Predicting without exog", outcomes=False)
    index = rows.index
    at = fitted.ranks(u, missing=True)
    if check_monotone and exog is not None:  # `diagnostics` reports on the fitted rows
        check_rows(fitted, rows.exog, index)
    labels = u.index if isinstance(u, pd.DataFrame | pd.Series) and len(at) > 1 else None
    if len(at) != 1 and len(index) == 1:  # one row at many ranks: the result has a row for each
        return at, rows.exog, pd.RangeIndex(len(at)) if labels is None else labels
    if len(at) not in (1, len(index)):
        raise InputError(
            f"u holds {len(at)} ranks for {len(index)} rows. Give one rank, or one for each row."
        )
    # Labelled ranks go to the rows of the same label, as pandas would align them.
    if labels is not None and labels.is_unique and index.is_unique and index.isin(labels).all():
        at = at[labels.get_indexer(index)]
    return at, rows.exog, index


class Prediction:
    """Q(u, x) for some rows, with its uncertainty. Get one from `VQRResults.get_prediction`.

    The intervals are for the quantile itself; for a new outcome, see `VQRResults.region`.

    Attributes
    ----------
    predicted : pandas.DataFrame
        Rows x outcomes.
    se : pandas.DataFrame
        Standard errors, rows x outcomes.

    Examples
    --------
    Quantiles are estimated best near the middle of the data, where z1 is 0.5.

    >>> from vqrmodels import VQR, datasets
    >>> data = datasets.simulate_location_scale(1000, seed=0).data
    >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
    >>> prediction = res.get_prediction({"z1": [0.5, 1.0]})
    >>> prediction.predicted.round(2)
         y1    y2
    0  1.17 -0.01
    1  1.70 -0.75
    >>> prediction.se.round(2)
         y1    y2
    0  0.04  0.04
    1  0.09  0.09
    """

    def __init__(self, fitted: Fitted, exog: Any, u: Any, outcomes: Sequence[int]) -> None:
        fitted.covariance.require()
        self._fitted = fitted
        self._outcomes = list(outcomes)
        self._u, self._exog, index = _paired_inputs(fitted, exog, u)
        names = [fitted.design.outcomes[j] for j in outcomes]
        quantiles = fitted.map.predict(self._u, self._exog)
        self.predicted = pd.DataFrame(quantiles[:, self._outcomes], index, names)
        self._complete = np.flatnonzero(self.predicted.notna().all(axis=1))
        self.se = pd.DataFrame(self._std_errors(), index, names)

    @property
    def predicted_mean(self) -> pd.DataFrame:
        """`predicted`, under the name that statsmodels' regression results use.

        Examples
        --------
        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> res.get_prediction({"z1": [0.2, 0.8]}).predicted_mean.round(1)
            y1   y2
        0  0.9  0.4
        1  1.5 -0.5
        """
        return self.predicted

    @property
    def se_mean(self) -> pd.DataFrame:
        """`se`, under the name that statsmodels' regression results use.

        Examples
        --------
        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> res.get_prediction({"z1": [0.2, 0.8]}).se_mean.round(2)
             y1    y2
        0  0.05  0.05
        1  0.06  0.06
        """
        return self.se

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence limits for the quantiles.

        Parameters
        ----------
        alpha : float
            One less the intervals' level.

        Returns
        -------
        pandas.DataFrame
            A row per row, with the columns (outcome, "ci_lower") and (outcome, "ci_upper").

        Examples
        --------
        95% limits for the central quantile of y1 at z1 = 0.5:

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> res.get_prediction({"z1": [0.5]}).conf_int()["y1"].round(2)
           ci_lower  ci_upper
        0       1.1      1.25
        """
        return self.summary_frame(alpha).drop(columns=["estimate", "std_err"], level=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The quantiles with their errors and limits.

        Parameters
        ----------
        alpha : float
            One less the intervals' level.

        Returns
        -------
        pandas.DataFrame
            A row per row, and for each outcome `estimate`, `std_err`, `ci_lower` and `ci_upper`.

        Examples
        --------
        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> res.get_prediction({"z1": [0.2, 0.8]}).summary_frame(alpha=0.1)["y2"].round(2)
           estimate  std_err  ci_lower  ci_upper
        0      0.43     0.05      0.35      0.51
        1     -0.45     0.06     -0.56     -0.35
        """
        alpha = _options.probability("alpha", alpha)
        covariance = self._fitted.covariance
        estimates = self.predicted.to_numpy()
        errors = self.se.to_numpy()
        limits = np.full((2, *estimates.shape), np.nan)
        for rows, linear in self._functions():
            found = covariance.interval(
                linear, estimates[rows].ravel(), errors[rows].ravel(), alpha
            )
            limits[:, rows] = found.reshape(2, len(rows), -1)
        warn_if_withheld(errors, limits[0])
        columns = pd.MultiIndex.from_product(
            [self.predicted.columns, ["estimate", "std_err", "ci_lower", "ci_upper"]]
        )
        values = np.dstack([estimates, errors, *limits]).reshape(len(estimates), len(columns))
        return pd.DataFrame(values, self.predicted.index, columns)

    def __repr__(self) -> str:
        title = "Predicted quantiles; see summary_frame() for their intervals"
        return _tables.with_notes(f"{title}\n{self.predicted}", self._notes())

    def _repr_html_(self) -> str:
        return _tables.display(
            "Predicted Quantiles",
            {"Rank": rank_label(self._u) if len(self._u) == 1 else "one for each row"},
            {"Estimates": self.predicted, "Standard errors": self.se},
            self._notes(),
        )

    def _notes(self) -> list[str]:
        grid = self._fitted.grid
        notes = extrapolation_notes(grid, self._u)
        return notes + notes_on(self._fitted, topics_at(grid, self._u), outcomes=self._outcomes)

    def _functions(self) -> Iterator[tuple[Array, LinearFunctional]]:
        """The complete rows, a block at a time, with their quantiles as linear functions."""
        numbers = self._fitted.grid.d * len(self._fitted.design.dense_columns)
        for part in chunks(len(self._complete), max(numbers, _LEAST_NUMBERS)):
            rows = self._complete[part]
            u, exog = (each if each.shape[0] == 1 else each[rows] for each in (self._u, self._exog))
            yield rows, self._paired(u, exog, len(rows))

    def _paired(self, u: Array, exog: Matrix, count: int) -> LinearFunctional:
        """The quantiles of `count` rows, by (row, outcome). A single rank or row serves for all."""
        each = np.arange(count)
        linear = self._fitted.map.paired(u, exog, each % len(u), each % exog.shape[0])
        return linear[(each[:, None] * self._fitted.grid.d + self._outcomes).ravel()]

    def _std_errors(self) -> Array:
        errors = np.full(self.predicted.shape, np.nan)
        exog = self._exog
        many_rows = len(self._complete) > 2 * exog.shape[1]
        if len(self._u) == 1 and isinstance(exog, np.ndarray) and many_rows:
            errors[self._complete] = self._spanned_errors(exog[self._complete])
            return errors
        for rows, linear in self._functions():
            errors[rows] = self._fitted.covariance.std_errors(linear).reshape(len(rows), -1)
        return errors

    def _spanned_errors(self, x: Array) -> Array:
        """Standard errors at one rank, from the covariance of p + 1 rows that span all of `x`.

        With ``x = loadings @ basis``, the variances are the diagonal of ``loadings V loadings'``,
        for the covariance V of the basis rows' quantiles.
        """
        # The basis is from a QR decomposition of the rows, centred and of equal length, so that no
        # offset or far-out row costs the others digits.
        middle = np.median(x, axis=0)
        lengths = np.linalg.norm(x - middle, axis=1, keepdims=True)
        orthonormal, triangle = np.linalg.qr((x - middle) / np.where(lengths > 0, lengths, 1.0))
        loadings = np.column_stack([np.ones(len(x)), orthonormal * lengths])
        basis = np.vstack([middle, triangle])
        matrix = self._fitted.covariance.matrix(self._paired(self._u, basis, len(basis)))
        d = len(self._outcomes)
        variances = [np.sum(loadings @ matrix[j::d, j::d] * loadings, axis=1) for j in range(d)]
        return np.sqrt(np.maximum(np.column_stack(variances), 0.0))
