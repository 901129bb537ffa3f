"""Rows on which to judge a fit, and the dual objective on them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from vqrmodels._data.selection import check_weights
from vqrmodels._errors import InputError, warn
from vqrmodels._fit.specification import ScaledRows, weights_of
from vqrmodels._results import where
from vqrmodels._results.fitted import Fitted
from vqrmodels._types import Array, ArrayLike, DataLike, Matrix

_SWAMPED = 1e10  # residual scales: rounding then reaches the fifth digit of one


class ScoreMethods:
    """The part of `VQRResults` that compares fits on held-out rows."""

    _fitted: Fitted

    def score(
        self, data: DataLike | None = None, *, weights: str | ArrayLike | None = None
    ) -> float:
        """The dual objective on some rows: lower is better.

        It compares only fits with the same outcomes, grid and `scale`; `evaluate` compares any. On
        the fitted rows, the default, it is ``objective + duality_gap * residual_scale``.

        Parameters
        ----------
        data : frame or mapping, optional
            Outcomes and covariates. Incomplete rows are left out.
        weights : str or array_like, optional
            A column of `data`, or its rows' weights.

        Returns
        -------
        float

        Examples
        --------
        On new rows, the fit with z1 scores lower, and so better, than the fit without it.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> without = VQR.from_formula("y1 + y2 ~ 1", data, grid=4).fit()
        >>> new = datasets.simulate_location_scale(1000, seed=1).data
        >>> round(res.score(new), 2), round(without.score(new), 2)
        (1.06, 1.11)
        """
        fitted = self._fitted
        rows, index = usable_rows(fitted, data, weights, "score")
        share = rows.weights / rows.weights.sum()
        endog = rows.endog * fitted.spec.scale

        if data is not None and fitted.spec.suits_formula:
            warn(
                "This fit's default grid or scale depends on its formula, so its score does not "
                "compare with another formula's. Use evaluate(), or set grid and scale yourself."
            )
        residuals = np.abs(endog - fitted.map.predict(fitted.grid.law.centre[None], rows.exog))
        sizes = share * np.max(residuals / fitted.outcome_unit, axis=1)
        if sizes.max() > _SWAMPED:
            label = index[[sizes.argmax()]].tolist()[0]
            warn(
                f"Row {label!r} lies so far out that the score, which is a mean, has no digits "
                "left to compare fits by. Leave that row out of data."
            )
        return float(share @ dual_losses(fitted, endog, rows.exog))


def dual_losses(fitted: Fitted, endog: Array, exog: Matrix) -> Array:
    """Each row's part of the dual objective: ``max_k (u_k'y - b_k'x) + sum_k mu_k b_k'x``."""
    grid = fitted.grid
    x, location = fitted.map.split(exog)
    mean_potentials = x @ (grid.mass @ fitted.map.varying) + location @ (grid.mass @ grid.points)
    return fitted.map.best(endog, exog)[0] + mean_potentials


def usable_rows(
    fitted: Fitted, data: Any, weights: Any, method: str
) -> tuple[ScaledRows, pd.Index]:
    """The complete rows of positive weight, in the transport's units, and their labels."""
    rows = fitted.rows(data, f"{method}() without data")
    assert rows.endog is not None
    if data is None:
        if weights is not None:
            raise InputError("weights belong to data. The fitted rows keep the fit's own weights.")
        given = weights_of(fitted.spec.rows(method))
    else:
        given = where.weights_for(fitted, data, weights, rows.index)
    kept = ~(np.isnan(rows.endog).any(axis=1) | np.isnan(given))
    if not kept.any():
        raise InputError(
            f"{method} needs a row with all its outcomes and covariates; data has none."
        )
    check_weights(given[kept], rows.index[kept], weights)
    used = np.flatnonzero(kept & (given > 0))
    spec = fitted.spec
    endog = rows.endog[used]
    exog = rows.exog[used]
    if data is not None and spec.dither is not None:  # as the fitted rows were
        endog = spec.dither.spread(spec.design, endog, exog, given[used])
    return ScaledRows(endog / spec.scale, exog, given[used], spec.restriction), rows.index[used]
