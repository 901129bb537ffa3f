"""The cross-derivatives as users receive them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from vqrmodels._errors import InputError, check_choice
from vqrmodels._results import summary
from vqrmodels._results.cross import CrossTables
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.monotone import checked_point


class CrossDerivatives:
    """How one outcome's quantile moves with another outcome's rank, dQ_a / du_b.

    Positive means complements, negative substitutes. Get one from `VQRResults.cross_derivatives`.

    Attributes
    ----------
    at : dict
        The covariates held fixed.
    along : str or None
        The covariate that varies.
    window : float
        The side of the square behind each local value, as a share of each rank's distribution.
    correction : str
        How the local p-values allow for multiple testing.
    """

    def __init__(self, tables: CrossTables) -> None:
        self._tables = tables
        self.along, self.window, self.correction = tables.along, tables.window, tables.correction
        self.at = {k: value for k, value in tables.points[0].values.items() if k != self.along}

    @property
    def average(self) -> pd.DataFrame:
        """A row per pair of outcomes: `estimate`, `std_err`, `pvalue`, limits and `verdict`."""
        return self._tables.average.copy()

    @property
    def local(self) -> pd.DataFrame:
        """The same over ranks. `pvalue` and `verdict` allow for all the ranks of a pair's map."""
        return self._tables.local.copy()

    def summary(self) -> Summary:
        """The averages, and a count of the local verdicts."""
        return summary.summarise_cross(self._tables)

    def __repr__(self) -> str:
        return f"Average cross-derivatives at {self.at}\n{self.average}"


def cross_derivatives(
    fitted: Fitted, at: Any, along: Any, window: float | None, correction: str, alpha: float
) -> CrossDerivatives:
    name, points = None, [checked_point(fitted, at)]
    if along is not None:
        name, values = _path(fitted, along)
        points = [checked_point(fitted, points[0].values | {name: value}) for value in values]
    return CrossDerivatives(CrossTables(fitted, points, name, window, correction, alpha))


def _path(fitted: Fitted, along: Any) -> tuple[str, list[Any]]:
    """A covariate and its values: those given, else its levels, else its deciles."""
    if not isinstance(along, str):
        if not hasattr(along, "items") or len(along) != 1:
            raise InputError("along must be a covariate's name, or {name: values} for one of them.")
        ((name, values),) = along.items()
        check_choice("covariate", name, fitted.design.covariates)
        if not pd.api.types.is_list_like(values) or not len(values):
            raise InputError(f"along needs a list of values for {name!r}.")
        return name, list(values)
    check_choice("covariate", along, fitted.design.covariates)
    if along in fitted.design.levels:
        return along, list(fitted.design.levels[along])
    column = fitted.spec.rows("along= without values").frame[along]
    return along, column.quantile(np.arange(1, 10) / 10).unique().tolist()
