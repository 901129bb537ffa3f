"""The one reader of `at`, `along`, `assign`, `subset` and `weights`: where a result is taken."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from vqrmodels._data.selection import check_weights, read_weights, subset_rows
from vqrmodels._data.table import InputTable, as_table, is_scalar
from vqrmodels._design import Design, Point, covariates_of_effects
from vqrmodels._errors import InputError, check_choice, warn
from vqrmodels._fit.specification import weights_of
from vqrmodels._numerics.matrices import dense
from vqrmodels._numerics.quantiles import weighted_quantile
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.notes.left_behind import warn_of_left_behind
from vqrmodels._results.notes.monotone import check_point
from vqrmodels._types import Array, Matrix

AVERAGE = "average"
"""Stands in a unit's `values` for a covariate that was averaged over."""
_MOST_LEVELS = 200


@dataclass(frozen=True, eq=False)
class Where:
    """Rows of covariates with their weights: one unit, the fitted rows, or a user's rows.

    Attributes
    ----------
    frame, exog : the raw covariates and their design rows, after any `assign`.
    before : the design rows without `assign`.
    values : the covariates of one unit, and None for a population. The unit is the mean of the
        rows, of which there are several if it has the average of some fixed effects.
    places : for fitted rows, their positions among those of positive weight.
    """

    frame: pd.DataFrame
    exog: Matrix
    before: Matrix
    weights: Array
    description: str
    values: dict[str, Any] | None = None
    places: Array | None = None

    @property
    def shares(self) -> Array:
        return self.weights / self.weights.sum()

    @cached_property
    def point(self) -> Point:
        """The mean design row. Whatever is linear in the terms has its average there."""
        return Point(self.exog.T @ self.shares, self.values or {})

    @property
    def averaged(self) -> list[str]:
        """The covariates of a unit that take their average."""
        return [name for name, value in (self.values or {}).items() if value is AVERAGE]

    @property
    def label(self) -> str:
        """For a header, above an effect that is linear in the terms."""
        return self.description if self.values is not None else f"averaged over {self.description}"

    def take(self, rows: Array) -> Where:
        if len(rows) == len(self.weights):
            return self
        return replace(
            self,
            frame=self.frame.iloc[rows],
            exog=self.exog[rows],
            before=self.before[rows],
            weights=self.weights[rows],
            places=None if self.places is None else self.places[rows],
        )


def read(
    fitted: Fitted, at: Any, assign: Any = None, weights: Any = None, subset: Any = None
) -> Where:
    """One unit, or a population without the rows at which the fit has no quantiles."""
    found = each_row(fitted, at, assign, weights, subset)
    counted = found.weights > 0
    usable = counted & ~np.isnan(dense(found.exog, [0])[:, 0])
    if lost := np.count_nonzero(counted & ~usable):
        problem = (
            f"{lost} of the {counted.sum()} rows have a missing covariate, a level that the fit "
            "has not seen, or values at which the formula is not defined."
        )
        if found.places is not None or not usable.any():
            raise InputError(f"{problem} Choose other values to assign, or other rows for at.")
        warn(f"{problem} The results are those of the others.")
    return found.take(np.flatnonzero(usable))


def each_row(
    fitted: Fitted, at: Any, assign: Any = None, weights: Any = None, subset: Any = None
) -> Where:
    """As `read`, but an incomplete row keeps its place, with NaN in its design row."""
    if assign is not None and not isinstance(assign, Mapping):
        raise InputError("assign must map covariates to values or functions, as in {'union': 1}.")
    assign = dict(assign or {})
    for name in assign:
        check_choice("covariate in assign:", name, fitted.design.covariates)
    if weights is not None and (is_one_unit(at) or isinstance(at, str)):
        raise InputError("weights belong to a frame of rows in at. The fitted rows keep their own.")
    if is_one_unit(at):
        if subset is not None:
            raise InputError('subset chooses among rows, so it needs at="overall" or a frame.')
        found = _one_unit(fitted, at, assign)
        named = [] if isinstance(at, str) else fitted.design.named_by(at)
        warn_of_left_behind(fitted, [*named, *assign])
        check_point(fitted, found.point)
        return found
    if isinstance(at, str):
        found = _fitted_rows(fitted, subset)
    else:
        found = _given_rows(fitted, at, list(assign), weights, subset)
    if not assign:
        return found
    warn_of_left_behind(fitted, assign)
    frame = _assigned(found.frame, assign)
    description = found.description + _in_words(assign)
    return replace(found, frame=frame, exog=fitted.design.exog(frame).exog, description=description)


def unit(fitted: Fitted, at: Any, purpose: str) -> Where:
    """`read`, for a `purpose` that has no meaning for a population."""
    if not is_one_unit(at):
        raise InputError(
            f"{purpose} is for one unit, so at must be a mapping or a one-row frame of covariates. "
            "For a population, use distribution()."
        )
    return read(fitted, at)


def mean_row(fitted: Fitted, at: Any) -> Array:
    """The design row of ``read(fitted, at).point``, with no warning if the fit folds there."""
    return (_one_unit(fitted, at, {}) if is_one_unit(at) else read(fitted, at)).point.x


def along(
    fitted: Fitted, at: Any, varied: Any, quantiles: Sequence[float]
) -> tuple[str | None, list[Where]]:
    """The covariate that a user's `along` names, and `at` with each of its values in turn."""
    if varied is None:
        return None, [read(fitted, at)]
    name, given = _path(fitted, varied, quantiles)
    return name, [read(fitted, at, {name: value}) for value in conformed(fitted, name, given)]


def points_along(
    fitted: Fitted, at: Any, varied: Any, quantiles: Sequence[float]
) -> tuple[str | None, list[Point]]:
    """The mean design rows of `along`. Those of a population name the varied covariate alone."""
    name, places = along(fitted, at, varied, quantiles)
    if name is None or is_one_unit(at):
        return name, [each.point for each in places]
    return name, [Point(each.point.x, {name: each.frame[name].tolist()[0]}) for each in places]


def conformed(fitted: Fitted, name: str, values: Sequence[Any]) -> list[Any]:
    """Values of one covariate, checked, and of the type that the fit saw."""
    return [fitted.design.point({name: value}).values[name] for value in values]


def is_one_unit(at: Any) -> bool:
    """Whether `at` is one unit, and not a population."""
    if isinstance(at, str):
        check_choice("at", at, ["overall", "median"])
        return at == "median"
    if isinstance(at, Mapping):
        return all(is_scalar(value) or np.size(value) == 1 for value in at.values())
    return at is None or isinstance(at, pd.Series) or np.ndim(at) <= 1 or len(at) == 1


def population_of(at: Any) -> str:
    """In words, the rows of an `at` that is not one unit."""
    return "the fitted rows" if isinstance(at, str) else "the given rows"


def weights_for(fitted: Fitted, data: Any, weights: Any, index: pd.Index) -> Array:
    """The weights of a user's rows, by a column's name, position or label; NaN if missing.

    By default they are in the column that weighted the fit, if the rows have it.
    """
    name = fitted.design.weights
    if weights is None and name is not None and name in as_table(data):
        weights = name
    if weights is None:
        return np.ones(len(index))
    labelled = isinstance(data, pd.DataFrame)
    table = as_table(data) if isinstance(weights, str) else InputTable({}, index, labelled)
    given = read_weights(table, weights, None)
    assert given is not None
    known = ~np.isnan(given)
    check_weights(given[known], index[known], weights)
    return given


def described(values: Mapping[str, Any]) -> str:
    """Covariates in words."""
    return ", ".join(f"{name} = {_value(value)}" for name, value in values.items())


def _value(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{round(value, 2):.12g}" if abs(value) >= 1e4 else f"{value:.6g}"


def _one_unit(fitted: Fitted, at: Any, assign: dict[str, Any]) -> Where:
    design = fitted.design
    at = None if isinstance(at, str) else at
    index = at.index if isinstance(at, pd.DataFrame) else pd.RangeIndex(1)
    point = design.point(at)
    named = design.named_by(at)
    if assign:
        named += assign
        frame = _assigned(_one_row(point.values, index), assign)
        point = design.point({name: frame[name].iloc[0] for name in named})

    averaged = [name for name in covariates_of_effects(design) if name not in named]
    if averaged and fitted.spec.cells is None:
        warn(
            "This fit was saved without its rows by a release that did not keep the sizes of its "
            f"groups. So it is read at {described({k: point.values[k] for k in averaged})}, and "
            "not at the average fixed effect. Name the group that you want, or fit it again."
        )
    elif averaged and fitted.spec.cells is not None:
        cells = fitted.spec.cells.around(design, point.values, averaged)
        if len(cells.weights):
            first = cells.frame.iloc[:1].to_dict("records")[0]
            varying = [name for name in averaged if cells.frame[name].nunique() > 1]
            values = (
                point.values | {k: first[k] for k in averaged} | dict.fromkeys(varying, AVERAGE)
            )
            exog = design.exog(cells.frame).exog
            frame = cells.frame.set_axis(index.repeat(len(cells.weights)))
            return Where(frame, exog, exog, cells.weights, _of_unit(design, values), values)
    exog = point.x[None]
    frame = _one_row(point.values, index)
    return Where(frame, exog, exog, np.ones(1), _of_unit(design, point.values), point.values)


def _of_unit(design: Design, values: dict[str, Any]) -> str:
    return described({k: value for k, value in values.items() if k not in design.controls})


def _one_row(values: dict[str, Any], index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame({name: [value] for name, value in values.items()}, index)


def _fitted_rows(fitted: Fitted, subset: Any) -> Where:
    sample = fitted.spec.rows('at="overall"')
    places = np.cumsum(sample.counted) - 1
    found = Where(
        sample.frame, sample.exog, sample.exog, weights_of(sample), "the fitted rows", None, places
    )
    if subset is None:
        return found.take(np.flatnonzero(sample.counted))
    rows = np.flatnonzero(sample.counted & sample.selected(subset))
    if not len(rows):
        raise InputError("subset selects none of the fitted rows.")
    return replace(found.take(rows), description=f"{len(rows):,} of the fitted rows")


def _given_rows(fitted: Fitted, at: Any, assigned: list[str], weights: Any, subset: Any) -> Where:
    design = fitted.design
    frame = design.covariates_in(at, optional=assigned)
    given = weights_for(fitted, at, weights, frame.index)
    if subset is not None:
        rows = subset_rows(as_table(at if isinstance(at, pd.DataFrame) else frame), subset)
        frame, given = frame.iloc[rows], given[rows]
    if not len(frame):
        raise InputError("at has no rows." if subset is None else "subset selects no row of at.")
    if np.isnan(given).any():
        raise InputError("Some weights are missing. Fill them in, or leave those rows out.")
    exog = design.exog(frame).exog
    weighting = ", weighted" if np.ptp(given) else ", unweighted" * fitted.statistics.weighted
    return Where(frame, exog, exog, given, f"{len(frame):,} given rows{weighting}")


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
    return f", with {', '.join(changes)}"


def _path(fitted: Fitted, varied: Any, quantiles: Sequence[float]) -> tuple[str, list[Any]]:
    """A covariate and its values: those given, else its levels or two values, else its
    weighted `quantiles`.
    """
    if not isinstance(varied, str):
        if not hasattr(varied, "items") or len(varied) != 1:
            raise InputError("along must be a covariate's name, or {name: values} for one of them.")
        ((name, values),) = varied.items()
        check_choice("covariate", name, fitted.design.covariates)
        if not pd.api.types.is_list_like(values) or not len(values):
            raise InputError(f"along needs a list of values for {name!r}.")
        return name, list(values)
    check_choice("covariate", varied, fitted.design.covariates)
    if varied in fitted.design.levels:
        levels = list(fitted.design.levels[varied])
        if len(levels) > _MOST_LEVELS:
            raise InputError(
                f"{varied!r} has {len(levels):,} levels. Choose some, as in "
                f"along={{{varied!r}: {levels[:2]}}}."
            )
        return varied, levels
    sample = fitted.spec.rows("along= without values")
    column = sample.frame[varied]
    weights = weights_of(sample)
    used = (weights > 0) & column.notna().to_numpy()
    column = column[used]
    weights = weights[used]
    if column.nunique() == 2:
        return varied, column.drop_duplicates().sort_values().tolist()
    if (weights == weights[0]).all():
        return varied, column.quantile(list(quantiles)).unique().tolist()
    values = weighted_quantile(column.to_numpy(), weights, quantiles)
    return varied, pd.Series(values).unique().tolist()
