"""Scores on held-out rows, as users receive them. `scores` computes them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from vqrmodels import _options, _tables
from vqrmodels._data.selection import check_weights
from vqrmodels._data.table import InputTable, as_table, has_names
from vqrmodels._design import FittedRows
from vqrmodels._errors import InputError, collected_warnings, warn
from vqrmodels._fit.forecast import slow_scores_note
from vqrmodels._fit.specification import Specification
from vqrmodels._inference import means
from vqrmodels._inference.dependence import Inference
from vqrmodels._inference.options import read_inference
from vqrmodels._results import where
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.law import scores
from vqrmodels._results.law.donors import donors_of
from vqrmodels._types import Array, ArrayLike, DataLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEVELS = (0.5, 0.9)


class EvaluationMethods:
    """The part of `VQRResults` that judges the fitted distribution on new rows."""

    _fitted: Fitted

    def evaluate(
        self,
        data: DataLike,
        weights: str | ArrayLike | None = None,
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, object] | None = None,
    ) -> Evaluation:
        """Proper scores of the fitted distribution, as a forecast of each row's outcomes.

        Parameters
        ----------
        data : frame or mapping
            Outcomes and covariates that the fit has not seen.
        weights : str or array_like, optional
            A column of `data`, or its rows' weights. By default, the column that weighted the fit.
        cov_type, cov_kwds : optional
            How these rows depend on each other, as for `VQR.fit`. By default, as the fitted ones.

        Returns
        -------
        Evaluation

        Examples
        --------
        The fit with z1 scores lower, and so better, than the fit without it.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(400, seed=0).data
        >>> held = VQR.from_formula("y1 + y2 ~ z1", data[:300]).fit().evaluate(data[300:])
        >>> without = VQR.from_formula("y1 + y2 ~ 1", data[:300]).fit().evaluate(data[300:])
        >>> (held - without).scores().loc["energy"].round(2).tolist()
        [-0.12, 0.02, 0.0, -0.16, -0.07]
        """
        fitted = self._fitted
        with collected_warnings():  # one warning counts all the rows that have no score
            rows = fitted.design.rows(data, lenient=True)
        assert rows.endog is not None
        given = where.weights_for(fitted, data, weights, rows.index)
        uniform = np.random.default_rng(0).random((len(given), fitted.grid.d + 1))
        if note := slow_scores_note(len(donors_of(fitted).endog), *rows.endog.shape):
            warn(note)
        found = scores.of_rows(fitted, rows.exog, rows.endog, spreads(rows.endog), uniform)
        table = as_table(data) if has_names(data) else InputTable({}, rows.index, False)
        if cov_type is None and cov_kwds is None:
            cov_type, cov_kwds = _as_fitted(fitted.inference, table, np.isfinite(found[:, 0]).sum())
        held = HeldOut(table, np.arange(len(table)), rows.endog, given)
        return held.evaluation(fitted.spec, found, cov_type or "robust", cov_kwds, {})


def spreads(endog: Array) -> Array:
    """The outcomes' standard deviations, over the rows that have them; one for a constant."""
    complete = endog[~np.isnan(endog[:, 0])]
    if not len(complete):
        raise InputError("No row has all its outcomes, so there is nothing to score.")
    return np.where(np.ptp(complete, axis=0) > 0, complete.std(axis=0), 1.0)


def _as_fitted(
    inference: Inference, table: InputTable, rows: int
) -> tuple[str, dict[str, object] | None]:
    """The `cov_type` and `cov_kwds` that give so many new rows the fitted rows' dependence."""
    if inference.maxlags is not None:
        return "HAC", {"maxlags": max(min(inference.maxlags, rows // 2 - 1), 0)}
    if inference.clusters is None:
        return "robust", None
    names = list(inference.columns)
    if not names or not all(name in table or name in table.index.names for name in names):
        raise InputError(
            "The fit's errors are clustered, but these data have no column that it knows as the "
            "clusters. Pass cov_type='cluster' with cov_kwds={'groups': ...}, or cov_type='robust' "
            "if these rows are independent."
        )
    return "cluster", {"groups": names}


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The rows at some `positions` in a `table`, with their outcomes and their weights."""

    table: InputTable
    positions: Array
    endog: Array
    weights: Array

    def evaluation(
        self,
        spec: Specification,
        found: Array,
        cov_type: str,
        cov_kwds: Mapping[str, object] | None,
        facts: dict[str, str],
    ) -> Evaluation:
        """From the scores that the model `spec` has `found` for them."""
        index = self.table.index[self.positions]
        found[np.isnan(self.weights)] = np.nan
        is_scored = ~np.isnan(found[:, 0])
        causes = "a missing value, or a level or a group that the fit has not seen"
        if not is_scored.any():
            raise InputError(f"No row can be scored, since each has {causes}.")
        if lost := np.count_nonzero(~is_scored):
            warn(f"{lost} of the {len(index)} rows have {causes}. Their scores are NaN.")
        check_weights(self.weights[is_scored], index[is_scored], None)

        counted = is_scored & (self.weights > 0)
        sample = FittedRows.bare(self.table, self.positions[counted])
        inference = read_inference(replace(spec, sample=sample), cov_type, cov_kwds)
        design = spec.design
        model = " with shift ".join(filter(None, [design.formula or "arrays", design.shift]))
        return Evaluation(
            pd.DataFrame(found, index, scores.names(design.outcomes)),
            pd.DataFrame(self.endog, index, design.outcomes),
            means.Sample(np.where(counted, self.weights, 0.0), inference),
            {"Model": " ".join(model.split())} | facts,
        )


class Evaluation:
    """A model's scores on held-out rows. Lower is better.

    Get one from `VQRResults.evaluate` or `vqrmodels.cross_validate`. Subtract two of the same rows
    for their paired differences, whose p-values are those of Diebold and Mariano's test.

    Attributes
    ----------
    by_row : pandas.DataFrame
        Each row's `energy` and `variogram` scores, and each outcome's `crps` and `pit`. A
        difference has no PITs.

    Examples
    --------
    >>> from vqrmodels import VQR, datasets
    >>> data = datasets.simulate_location_scale(400, seed=0).data
    >>> held = VQR.from_formula("y1 + y2 ~ z1", data[:300]).fit().evaluate(data[300:])
    >>> held.by_row.head(2).round(2)
         energy  variogram  crps:y1  crps:y2  pit:y1  pit:y2
    300    0.49       0.00     0.31     0.25    0.36    0.41
    301    1.25       0.26     0.54     0.90    0.14    0.96
    """

    def __init__(
        self, by_row: pd.DataFrame, endog: pd.DataFrame, sample: means.Sample, facts: dict[str, str]
    ) -> None:
        self.by_row = by_row
        self._endog = endog
        self._sample = sample
        self._facts = facts

    def __sub__(self, other: Evaluation) -> Evaluation:
        if not isinstance(other, Evaluation):
            return NotImplemented
        own = self._endog
        if set(own) != set(other._endog):
            raise InputError(
                f"Scores of {list(own)} and of {list(other._endog)} do not compare. Give both "
                "models the same outcomes, in the same units."
            )
        is_same = own.index.equals(other._endog.index)
        if not (is_same and np.allclose(own, other._endog[list(own)], 1e-9, 0, equal_nan=True)):
            raise InputError(
                "A difference needs the same held-out rows, in the same order. Give both models "
                "the same data, and to cross_validate the same cv."
            )
        names = [name for name in self._scores if name in other.by_row]
        by_row = self.by_row[names] - other.by_row[names].to_numpy()
        facts = self._facts | {"Less": other._facts["Model"]}
        return Evaluation(by_row, own, self._sample.shared_with(other._sample), facts)

    @property
    def _scores(self) -> pd.DataFrame:
        return self.by_row.iloc[:, : 2 + self._endog.shape[1]]

    @property
    def _pits(self) -> pd.DataFrame:
        return self.by_row.iloc[:, 2 + self._endog.shape[1] :]

    def scores(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each score's weighted mean over the rows that have one.

        Parameters
        ----------
        alpha : float
            One less the intervals' level.

        Returns
        -------
        pandas.DataFrame
            By score: `estimate`, `std_err`, `pvalue`, `ci_lower` and `ci_upper`.

        Examples
        --------
        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(400, seed=0).data
        >>> held = VQR.from_formula("y1 + y2 ~ z1", data[:300]).fit().evaluate(data[300:])
        >>> held.scores()[["estimate", "std_err"]].round(2)
                   estimate  std_err
        score
        energy         0.78     0.04
        variogram      0.31     0.04
        crps:y1        0.44     0.03
        crps:y2        0.45     0.03
        """
        table = self._sample.means(self._scores, _options.probability("alpha", alpha))
        return table.rename_axis("score")

    def summary(self, alpha: float = 0.05) -> Summary:
        """The mean scores, and how often the central 50% and 90% intervals held each outcome.

        Parameters
        ----------
        alpha : float
            As for `scores`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and has `as_latex`, `as_html` and `as_csv`.

        Examples
        --------
        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(400, seed=0).data
        >>> held = VQR.from_formula("y1 + y2 ~ z1", data[:300]).fit().evaluate(data[300:])
        >>> print(held.summary().tables[-1])
        Coverage
        ================================================================================
                       share      std err           t      P>|t|      [0.025      0.975]
        --------------------------------------------------------------------------------
        y1: 50%       0.4800       0.0502      -0.398      0.691      0.3804      0.5796
        y1: 90%       0.9200       0.0273       0.734      0.465      0.8659      0.9741
        y2: 50%       0.4400       0.0499      -1.203      0.232      0.3410      0.5390
        y2: 90%       0.8700       0.0338      -0.888      0.377      0.8029      0.9371
        ================================================================================
        """
        sample = self._sample
        facts = self._facts | {"Rows scored": f"{sample.size:,} of {len(self.by_row):,}"}
        statistic = "t" if sample.inference.wanted else None
        table = self.scores(alpha).drop(["variogram"] * (self._endog.shape[1] == 1))
        tables = [
            _tables.facts("Held-out Evaluation", facts | sample.describe()),
            _tables.estimates("Scores", table, alpha, statistic, "mean"),
        ]
        notes = [
            "Lower is better. The energy and variogram scores are in the outcomes' standard "
            "deviations, and each CRPS is in its outcome's units."
        ]
        if self._pits.empty:
            notes.append("A negative difference favours the first model.")
            return _tables.Report(tables, notes)
        inside = {
            f"{name}: {level:.0%}": np.abs(pits - 0.5) <= level / 2
            for name, pits in zip(self._endog, self._pits.to_numpy().T, strict=True)
            for level in _LEVELS
        }
        nominal = np.resize(_LEVELS, len(inside))
        coverage = sample.means(pd.DataFrame(inside, dtype=float), alpha, nominal)
        coverage[["ci_lower", "ci_upper"]] = coverage[["ci_lower", "ci_upper"]].clip(0, 1)
        tables.append(_tables.estimates("Coverage", coverage, alpha, statistic, "share", nominal))
        notes.append("A coverage is tested against its level. At a mass, it counts a random part.")
        return _tables.Report(tables, notes)

    def plot(self, fig: Figure | None = None) -> Figure:
        """Draw each outcome's histogram of PITs, which is flat for a calibrated forecast.

        For a difference, draw each score's running total over the rows instead.

        Parameters
        ----------
        fig : matplotlib.figure.Figure, optional
            Where to draw; a new figure by default.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(400, seed=0).data
        >>> held = VQR.from_formula("y1 + y2 ~ z1", data[:300]).fit().evaluate(data[300:])
        >>> held.plot().savefig("pits.png")
        """
        from vqrmodels.graphics._evaluation import draw_pits, draw_running_totals

        if self._pits.empty:
            return draw_running_totals(self._scores, self._sample, fig)
        return draw_pits(self._pits.set_axis(self._endog.columns, axis=1), self._sample, fig)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()
