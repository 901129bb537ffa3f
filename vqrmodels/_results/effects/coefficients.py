"""The coefficients at one rank, and statsmodels' attributes for them: `params`, `bse` and so on.

They are computed in blocks, since there may be thousands of fixed effects, or of ranks.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from vqrmodels import _options
from vqrmodels._design import Design
from vqrmodels._errors import InputError
from vqrmodels._fit.functionals import LinearFunctional
from vqrmodels._numerics.chunks import chunks
from vqrmodels._results.fitted import Fitted
from vqrmodels._types import Array, Matrix

_KEPT_WHOLE = 100  # coefficients; of more, only the covariances asked for are computed


class CoefficientMethods:
    """For `RankResults`, and for `VQRResults` at the reference's centre."""

    _coefficients: Coefficients

    @property
    def params(self) -> pd.Series:
        """The coefficients: all terms of the first outcome, then of the second, and so on.

        Examples
        --------
        The true slopes at the centre are 1 and -1.5.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> res.params.round(1)
        y1:Intercept    0.7
        y1:z1           1.0
        y2:Intercept    0.7
        y2:z1          -1.5
        dtype: float64
        """
        return self._named(self._coefficients.estimates)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`.

        Examples
        --------
        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> res.bse.round(2)
        y1:Intercept    0.07
        y1:z1           0.14
        y2:Intercept    0.07
        y2:z1           0.13
        dtype: float64
        """
        self._coefficients.fitted.covariance.require()
        return self._named(self._coefficients.errors)

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors.

        Examples
        --------
        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> res.tvalues[["y1:z1", "y2:z1"]].round()
        y1:z1     8.0
        y2:z1   -11.0
        dtype: float64
        """
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values: normal, or t where rows are clustered or serially dependent.

        With clusters, each coefficient has its own degrees of freedom, which `t_test` reports.

        Examples
        --------
        In this simulation z1 moves y1, and a column of noise does not.

        >>> import numpy as np
        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> data["noise"] = np.random.default_rng(1).normal(size=1000)
        >>> res = VQR.from_formula("y1 + y2 ~ z1 + noise", data, grid=4).fit()
        >>> res.pvalues[["y1:z1", "y1:noise"]].round(2)
        y1:z1       0.00
        y1:noise    0.62
        dtype: float64
        """
        self._coefficients.fitted.covariance.require()
        return self._named(self._coefficients.pvalues)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence limits for `params`; percentile limits after a bootstrap of independent rows.

        Parameters
        ----------
        alpha : float
            One less the intervals' level.

        Returns
        -------
        pandas.DataFrame
            The lower limits in column 0, and the upper in column 1.

        Examples
        --------
        90% limits for the slopes, whose true values are 1 and -1.5:

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> res.conf_int(0.1).loc[["y1:z1", "y2:z1"]].round(1)
                 0    1
        y1:z1  0.8  1.3
        y2:z1 -1.7 -1.3
        """
        self._coefficients.fitted.covariance.require()
        return pd.DataFrame(self._coefficients.limits(alpha).T, self._coefficients.names)

    def _named(self, values: Array) -> pd.Series:
        return pd.Series(values, self._coefficients.names, copy=True)


def chosen_columns(design: Design, terms: Any) -> list[int]:
    """The columns of `terms`, in the order given. For None, all but the fixed effects."""
    if terms is None:
        return list(design.dense_columns)
    listed = [terms] if isinstance(terms, str) or not np.iterable(terms) else list(terms)
    if not listed:
        raise InputError("terms is empty. Name at least one, or leave it out for all.")
    return list(dict.fromkeys(column for term in listed for column in design.columns_of(term)))


def unit_rows(design: Design, columns: Sequence[int] | Array) -> Matrix:
    """The design rows whose quantiles are these columns' coefficients."""
    count = len(columns)
    rows = sparse.csr_array(
        (np.ones(count), np.asarray(columns, np.int32), np.arange(count + 1, dtype=np.int32)),
        (count, len(design.columns)),
    )
    return rows if design.fixed_effects else rows.toarray()


def blocks(
    fitted: Fitted, u: Array, columns: Sequence[int] | Array
) -> Iterator[tuple[slice, LinearFunctional]]:
    """Slices of `columns`, each with its coefficients by (rank, column, outcome)."""
    design = fitted.design
    for part in chunks(len(columns), u.size * len(design.dense_columns)):
        yield part, fitted.map.quantiles(u, unit_rows(design, columns[part]))


def values(fitted: Fitted, u: Array, columns: Sequence[int]) -> Array:
    """The coefficients at one rank, columns x outcomes."""
    parts = [linear(fitted.solution.potentials) for _, linear in blocks(fitted, u, columns)]
    return np.concatenate(parts).reshape(len(columns), fitted.grid.d)


class Coefficients:
    """The coefficients at one rank, by (outcome, column). None stands for all of either."""

    def __init__(
        self,
        fitted: Fitted,
        u: Array,
        outcome: int | None = None,
        chosen: Sequence[int] | None = None,
    ) -> None:
        self.fitted = fitted
        self.u = u
        self.outcome = outcome
        self.chosen = chosen
        self.columns = range(len(fitted.design.columns)) if chosen is None else chosen
        self.outcomes = list(range(fitted.grid.d)) if outcome is None else [outcome]

    @property
    def shown(self) -> Sequence[int]:
        """The columns for a table: without the fixed effects, unless they were chosen."""
        return chosen_columns(self.fitted.design, None) if self.chosen is None else self.chosen

    @cached_property
    def names(self) -> list[str]:
        """``outcome:term``; just the terms for one outcome."""
        outcomes = self.fitted.design.outcomes
        terms = self.fitted.design.columns
        if len(self.outcomes) == 1:
            return [terms[column] for column in self.columns]
        return [f"{name}:{terms[column]}" for name in outcomes for column in self.columns]

    @cached_property
    def estimates(self) -> Array:
        return values(self.fitted, self.u, self.columns).T[self.outcomes].ravel()

    @cached_property
    def errors(self) -> Array:
        """The standard errors; NaN for a coefficient that is not identified."""
        errors = np.empty(len(self.names))
        for places, linear in self._blocks():
            errors[places] = self.fitted.covariance.std_errors(linear)
        return np.where(np.isnan(self.estimates), np.nan, errors)

    @cached_property
    def pvalues(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            statistics = self.estimates / self.errors
        pvalues = np.empty(len(self.names))
        for places, linear in self._blocks():
            pvalues[places] = self.fitted.covariance.pvalues(linear, statistics[places])
        return pvalues

    def limits(self, alpha: float) -> Array:
        """Lower and upper confidence limits, (2, q)."""
        alpha = _options.probability("alpha", alpha)
        limits = np.empty((2, len(self.names)))
        for places, linear in self._blocks():
            limits[:, places] = self.fitted.covariance.interval(
                linear, self.estimates[places], self.errors[places], alpha
            )
        return limits

    def covariance(self, places: Array) -> Array:
        """The covariance of the coefficients at some positions of `names`."""
        if len(self.names) <= _KEPT_WHOLE:
            return self._whole_covariance[np.ix_(places, places)]
        return self._covariance(places)

    @cached_property
    def _whole_covariance(self) -> Array:
        return self._covariance(np.arange(len(self.names)))

    def _covariance(self, places: Array) -> Array:
        """With NaN for the coefficients that are not identified."""
        linear = self.functions(places)
        unknown = np.isnan(linear.trend)
        return np.where(unknown | unknown[:, None], np.nan, self.fitted.covariance.matrix(linear))

    def functions(self, places: Array) -> LinearFunctional:
        """The coefficients at some positions of `names`."""
        outcome, column = np.divmod(places, len(self.columns))
        rows = unit_rows(self.fitted.design, np.asarray(self.columns)[column])
        # Each row gives a function for every outcome, of which one is wanted.
        wanted = np.arange(len(places)) * self.fitted.grid.d + np.array(self.outcomes)[outcome]
        return self.fitted.map.quantiles(self.u, rows)[wanted]

    def _blocks(self) -> Iterator[tuple[Array, LinearFunctional]]:
        """Some positions of `names` at a time, with the coefficients there."""
        places = np.arange(len(self.names)).reshape(len(self.outcomes), -1).T
        for part, linear in blocks(self.fitted, self.u, self.columns):
            wanted = np.arange(len(linear)).reshape(-1, self.fitted.grid.d)[:, self.outcomes]
            yield places[part].ravel(), linear[wanted.ravel()]
