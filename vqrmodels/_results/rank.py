"""The results at one rank, in the shape that statsmodels' tools expect."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd
from statsmodels.iolib.summary import Summary

from vqrmodels._results import summary
from vqrmodels._results.diagnostics.goodness import GoodnessMethods
from vqrmodels._results.effects import surfaces
from vqrmodels._results.effects.coefficients import CoefficientMethods, Coefficients, chosen_columns
from vqrmodels._results.effects.constraints import ConstraintMethods, named_model
from vqrmodels._results.effects.margins import MarginalEffects
from vqrmodels._results.fitted import rank_label
from vqrmodels._results.prediction import (
    FittedValueMethods,
    Prediction,
    predict,
)
from vqrmodels._results.table_packages import TableMethods, register_with_stargazer
from vqrmodels._types import AtLike, DataLike


class RankResults(
    CoefficientMethods, ConstraintMethods, FittedValueMethods, GoodnessMethods, TableMethods
):
    """The coefficients beta(u) at one rank, with the members of any statsmodels result.

    `params` holds all terms of the first outcome, then of the second, and so on, under names such
    as ``food:income``. For one outcome the names are the terms'; if it was chosen by `outcome`,
    `predict`, `fittedvalues` and `resid` are Series too. Get one from `VQRResults.at`.

    Attributes
    ----------
    u : pandas.Series
        The rank.
    model : statsmodels Model
        The names that ``summary_col`` reads. It holds no data.
    nobs, df_model, df_resid, cov_type, use_t
        As on `VQRResults`.

    Examples
    --------
    The equation of y1, for a unit that is low in y1 and central in y2:

    >>> from vqrmodels import VQR, datasets
    >>> data = datasets.simulate_location_scale(1000, seed=0).data
    >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
    >>> low = res.at([0.25, 0.5], outcome="y1")
    >>> low.params.round(1).to_dict()
    {'Intercept': 0.4, 'z1': 0.5}
    >>> low.bse.round(2).to_dict()
    {'Intercept': 0.06, 'z1': 0.13}
    """

    def __init__(self, coefficients: Coefficients) -> None:
        register_with_stargazer()
        fitted = coefficients.fitted
        u = coefficients.u
        outcome = coefficients.outcome
        design = fitted.design
        self._coefficients = coefficients
        self._fitted = fitted
        self.u = pd.Series(u[0], design.outcomes, name="u", copy=True)
        self.nobs = fitted.statistics.nobs
        self.df_model = len(design.columns) - 1
        self.df_resid = self.nobs - len(design.columns)
        self.use_t = fitted.covariance.use_t
        self.cov_type = fitted.covariance.kind
        title = rank_label(u) if outcome is None else design.outcomes[outcome]
        self.model = named_model(title, coefficients.names)

    def predict(self, exog: DataLike | None = None) -> pd.DataFrame | pd.Series:
        """The quantiles at this rank.

        Parameters
        ----------
        exog : frame, mapping or array, optional
            Raw covariates; the fitted rows by default.

        Returns
        -------
        pandas.DataFrame or pandas.Series
            Rows x outcomes, or the chosen outcome's column.

        Examples
        --------
        y2 falls with z1.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> res.at([0.25, 0.5], outcome="y2").predict({"z1": [0.2, 0.8]}).round(1).tolist()
        [0.3, -0.6]
        """
        return self._chosen(predict(self._fitted, exog, self._coefficients.u))

    def get_prediction(self, exog: DataLike | None = None) -> Prediction:
        """`predict`, with standard errors and confidence intervals.

        Parameters
        ----------
        exog : frame, mapping or array, optional
            Raw covariates; the fitted rows by default.

        Returns
        -------
        Prediction

        Examples
        --------
        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> low = res.at([0.25, 0.5], outcome="y1")
        >>> low.get_prediction({"z1": [0.2, 0.8]}).summary_frame()["y1"].round(2)
           estimate  std_err  ci_lower  ci_upper
        0      0.48     0.04      0.40      0.57
        1      0.78     0.06      0.66      0.90
        """
        own = self._coefficients
        return Prediction(self._fitted, exog, own.u, own.outcomes)

    def get_margeff(self, at: AtLike | None = None, method: str = "dydx") -> MarginalEffects:
        """Marginal effects or elasticities at this rank.

        Parameters
        ----------
        at, method
            As for `VQRResults.get_margeff`.

        Returns
        -------
        MarginalEffects

        Examples
        --------
        The effect of z1 through both of its terms, averaged over the rows:

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1 + I(z1**2)", data, grid=4).fit()
        >>> res.at([0.25, 0.5], outcome="y1").get_margeff("overall").margeff.round(1)
             y1
        z1  0.6
        """
        own = self._coefficients
        return MarginalEffects(self._fitted, own.u, at, method, own.outcomes)

    def summary(self, alpha: float = 0.05, *, terms: str | Sequence[str] | None = None) -> Summary:
        """The fit, and its coefficients at this rank.

        Parameters
        ----------
        alpha, terms
            As for `VQRResults.summary`.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        Print the whole summary, or one of its tables.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> print(res.at([0.25, 0.5], outcome="y2").summary().tables[1])
        y2 at u = (0.25, 0.5)
        44.3% of the rows have y2 below this point
        ================================================================================
                           coef     std err          z     P>|z|      [0.025      0.975]
        --------------------------------------------------------------------------------
        Intercept        0.5609      0.0701      7.996     0.000      0.4234      0.6983
        z1              -1.4311      0.1459     -9.810     0.000     -1.7170     -1.1452
        ================================================================================
        """
        own = self._coefficients
        return summary.summarise(
            self._fitted, own.u, None, alpha, self._columns(terms), own.outcome
        )

    def summary_frame(
        self, alpha: float = 0.05, *, terms: str | Sequence[str] | None = None
    ) -> pd.DataFrame:
        """The coefficients of `summary` as a long frame.

        Parameters
        ----------
        alpha, terms
            As for `VQRResults.summary`.

        Returns
        -------
        pandas.DataFrame
            With the columns of `VQRResults.beta_surface`.

        Examples
        --------
        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> frame = res.at([0.25, 0.5], outcome="y1").summary_frame()
        >>> frame[["term", "estimate", "ci_lower", "ci_upper"]].round(1)
                term  estimate  ci_lower  ci_upper
        0  Intercept       0.4       0.3       0.5
        1         z1       0.5       0.2       0.7
        """
        own = self._coefficients
        names = self._fitted.design.outcomes
        frame = surfaces.coefficient_frame(self._fitted, own.u, self._columns(terms), alpha, None)
        return frame[frame["outcome"].isin([names[j] for j in own.outcomes])].reset_index(drop=True)

    def _columns(self, terms: Any) -> Sequence[int]:
        """The design columns of a table: those of `terms`, or else these results' own."""
        if terms is None:
            return self._coefficients.shown
        return chosen_columns(self._fitted.design, terms)

    def __repr__(self) -> str:
        own = self._coefficients
        named = "" if own.outcome is None else f" of {self.model.endog_names}"
        return f"<RankResults{named} at {rank_label(own.u)}>"

    def _repr_html_(self) -> str:
        return summary.as_displayed(self.summary)

    def __reduce__(self) -> tuple[Any, ...]:
        return RankResults, (self._coefficients,)
