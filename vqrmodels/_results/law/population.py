"""The covariates at which a distribution is taken: one unit, the fitted rows, or a user's rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from vqrmodels._data.selection import check_weights, read_weights
from vqrmodels._data.table import as_table, is_scalar
from vqrmodels._errors import InputError, check_choice, warn
from vqrmodels._fit.specification import weights_of
from vqrmodels._inference.influence import order_of_rows
from vqrmodels._results.effects.average_unit import with_average_effects
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.law.pairing import along_a_curve
from vqrmodels._results.notes.monotone import checked_point
from vqrmodels._results.summary import described
from vqrmodels._types import Array, Matrix


@dataclass(frozen=True, eq=False)
class Population:
    """Rows of covariates, as the fit sees them.

    Attributes
    ----------
    varying : (k, p) the terms whose coefficients vary with the rank.
    shifts : the other terms and the fixed effects' dummies, a row for each row.
    location : (k, d) the part of the quantiles that no rank changes, in the outcomes' units.
    shares : (k,) the rows' shares of the population.
    sampled : the rows' places in a `Survey`, if they are a sample whose errors count.
    """

    varying: Array
    shifts: Matrix
    location: Array
    shares: Array
    sampled: Array | None = None

    @classmethod
    def of(
        cls, fitted: Fitted, exog: Matrix, weights: Array, sampled: Array | None = None
    ) -> Population:
        varying, location = fitted.map.split(exog)
        shifts = fitted.solution.coordinates.terms.of_rows(exog)[:, varying.shape[1] :]
        return cls(varying, shifts, location * fitted.spec.scale, weights / weights.sum(), sampled)

    def __len__(self) -> int:
        return len(self.shares)

    def take(self, rows: Array) -> Population:
        shares = self.shares[rows] / self.shares[rows].sum()
        sampled = None if self.sampled is None else self.sampled[rows]
        return Population(
            self.varying[rows], self.shifts[rows], self.location[rows], shares, sampled
        )

    @property
    def is_complete(self) -> Array:
        return np.isfinite(self.location.sum(axis=1))

    @property
    def mean_terms(self) -> Array:
        return np.r_[self.shares @ self.varying, self.shifts.T @ self.shares]


@dataclass(frozen=True, eq=False)
class Covariates:
    """A user's `at`, read. `exog` is after `assign`, and `before` is without it.

    `endog` holds the outcomes of the fitted rows, and is None for any others.
    """

    exog: Matrix
    before: Matrix
    weights: Array
    index: pd.Index
    description: str
    endog: Array | None = None

    def pooled(self, fitted: Fitted, sampled: Array | None) -> Population:
        """The rows as one population, in the order in which they are paired with ranks.

        That order ignores `assign`, so that the two sides of a difference use the same pairs.
        """
        population = Population.of(fitted, self.exog, self.weights, sampled)
        counted = self.weights > 0
        usable = counted & population.is_complete
        if (lost := np.count_nonzero(counted & ~usable)) > 0:
            problem = (
                f"{lost} of the {counted.sum()} rows have a missing covariate, a level that the "
                "fit has not seen, or values at which the formula is not defined."
            )
            if self.endog is not None or not usable.any():
                raise InputError(f"{problem} Choose other values for assign, or other rows for at.")
            warn(f"{problem} The distribution is that of the others.")
        rows = np.flatnonzero(usable)
        before = self.before[rows]
        endog = np.empty((len(rows), 0)) if self.endog is None else self.endog[rows]
        order = order_of_rows(endog, before, self.weights[rows])
        location = np.nan_to_num(fitted.map.split(before)[1])
        return population.take(rows[along_a_curve(location, order)])

    def one_by_one(self, fitted: Fitted) -> list[Population | None]:
        """Each row as a population of its own; None where the fit has no quantiles."""
        everyone = Population.of(fitted, self.exog, np.ones(len(self.weights)))
        return [
            everyone.take(np.array([row])) if is_complete else None
            for row, is_complete in enumerate(everyone.is_complete)
        ]


def read_covariates(fitted: Fitted, at: Any, assign: Any, weights: Any) -> Covariates:
    """The arguments of `VQRResults.distribution`."""
    if assign is not None and not isinstance(assign, Mapping):
        raise InputError("assign must map covariates to values or functions, as in {'union': 1}.")
    assign = dict(assign or {})
    for name in assign:
        check_choice("covariate in assign:", name, fitted.design.covariates)
    if isinstance(at, str):
        check_choice("at", at, ["overall"])
    if weights is not None and (isinstance(at, str) or _is_one_unit(at)):
        raise InputError("weights belong to a frame of rows in at. The fitted rows keep their own.")
    if isinstance(at, str):
        return _fitted_rows(fitted, assign)
    if _is_one_unit(at):
        return _one_unit(fitted, at, assign)
    return _given_rows(fitted, at, assign, weights)


def _is_one_unit(at: Any) -> bool:
    if isinstance(at, Mapping):
        return all(is_scalar(value) or np.size(value) == 1 for value in at.values())
    return at is None or isinstance(at, pd.Series) or np.ndim(at) == 1 or len(at) == 1


def _one_unit(fitted: Fitted, at: Any, assign: dict[str, Any]) -> Covariates:
    index = at.index if isinstance(at, pd.DataFrame) else pd.RangeIndex(1)
    if assign:
        values = fitted.design.point(at).values
        frame = _assigned(pd.DataFrame({name: [value] for name, value in values.items()}), assign)
        at = {name: frame[name].iloc[0] for name in [*fitted.design.named_by(at), *assign]}
    point = with_average_effects(fitted, checked_point(fitted, at), fitted.design.named_by(at))
    exog = point.x[None]
    return Covariates(exog, exog, np.ones(1), index, described(point.values))


def _fitted_rows(fitted: Fitted, assign: dict[str, Any]) -> Covariates:
    sample = fitted.spec.rows("distribution()")
    rows = np.flatnonzero(sample.counted)
    before = sample.exog[rows]
    covariates = Covariates(
        exog=before,
        before=before,
        weights=weights_of(sample)[rows],
        index=sample.index[rows],
        description="the fitted rows" + _in_words(assign),
        endog=sample.endog[rows],
    )
    if not assign:
        return covariates
    frame = _assigned(sample.frame.iloc[rows], assign)
    return replace(covariates, exog=fitted.design.exog(frame).exog)


def _given_rows(fitted: Fitted, at: Any, assign: dict[str, Any], weights: Any) -> Covariates:
    design = fitted.design
    if assign:
        table = as_table(at)
        frame = pd.DataFrame({name: table.column(name) for name in table.names})
        frame.index = table.index
        absent = {name: design.defaults[name] for name in assign if name not in frame}
        before = design.exog(frame.assign(**absent))
        after = design.exog(_assigned(frame, assign))
    else:
        before = after = design.exog(at)
    if not len(after.index):
        raise InputError("at has no rows.")
    given = np.ones(len(after.index))
    if weights is not None:
        table = as_table(at if not isinstance(at, np.ndarray) else pd.DataFrame(index=after.index))
        read = read_weights(table, weights, None)
        assert read is not None
        if np.isnan(read).any():
            raise InputError("Some weights are missing. Fill them in, or leave those rows out.")
        check_weights(read, after.index, weights)
        given = read
    description = f"{len(given):,} given rows" + _in_words(assign)
    exog = after.exog if sparse.issparse(after.exog) else np.asarray(after.exog)
    return Covariates(exog, before.exog, given, after.index, description)


def _assigned(frame: pd.DataFrame, assign: dict[str, Any]) -> pd.DataFrame:
    try:
        return frame.assign(**assign)
    except (AttributeError, KeyError, ValueError) as error:
        raise InputError(
            f"assign failed ({error!r}). Give each covariate one value, or a function of a frame "
            f"with the columns {list(frame.columns)}."
        ) from error


def _in_words(assign: dict[str, Any]) -> str:
    changes = [
        f"{name} = {value}" if is_scalar(value) and not callable(value) else f"{name} changed"
        for name, value in assign.items()
    ]
    return f", with {', '.join(changes)}" if changes else ""
