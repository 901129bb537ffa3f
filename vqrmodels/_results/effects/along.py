"""Design rows along one covariate, with the others held fixed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from vqrmodels._design import Point
from vqrmodels._errors import InputError, check_choice
from vqrmodels._fit.specification import weights_of
from vqrmodels._numerics.quantiles import weighted_quantile
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.notes.monotone import checked_point

_MOST_LEVELS = 200


def points_along(
    fitted: Fitted, at: Any, along: Any, quantiles: Sequence[float]
) -> tuple[str | None, list[Point]]:
    """The covariate that `along` names, and a point for each of its values; without it, `at`."""
    if along is None:
        return None, [checked_point(fitted, at)]
    name, values = path(fitted, along, quantiles)
    design = fitted.design
    fixed = design.point(at).values
    if name in design.combinations:  # along units, each brings its own state
        fixed = {key: fixed[key] for key in design.named_by(at)}
    return name, [checked_point(fitted, fixed | {name: value}) for value in values]


def is_overall(at: Any) -> bool:
    """Whether `at` asks for the average over the fitted rows. Other text must be "median"."""
    if isinstance(at, str):
        check_choice("at", at, ["overall", "median"])
    return isinstance(at, str) and at == "overall"


def points_or_means(
    fitted: Fitted, at: Any, along: Any, quantiles: Sequence[float]
) -> tuple[str | None, list[Point]]:
    """`points_along`, or for "overall" mean design rows: what is linear in x averages so."""
    if not is_overall(at):
        return points_along(fitted, None if isinstance(at, str) else at, along, quantiles)
    sample = fitted.spec.rows("at='overall'")
    design = fitted.design
    shares = weights_of(sample) / weights_of(sample).sum()
    if along is None:
        return None, [Point(sample.exog.T @ shares, {})]
    name, values = path(fitted, along, quantiles)
    frame = sample.frame[shares > 0]
    shares = shares[shares > 0]
    points = []
    for given in values:
        value = design.point({name: given}).values[name]
        # The mean design row, had every fitted row this value.
        x = design.exog(frame.assign(**{name: value})).exog.T @ shares
        if np.isnan(x).any():
            raise InputError(
                f"The formula is not defined in every fitted row at {name} = {value!r}. Choose "
                "other values, or one row for at."
            )
        points.append(Point(x, {name: value}))
    return name, points


def path(fitted: Fitted, along: Any, quantiles: Sequence[float]) -> tuple[str, list[Any]]:
    """A covariate and its values: those given, else its levels or two values, else its
    weighted `quantiles`.
    """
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
        levels = list(fitted.design.levels[along])
        if len(levels) > _MOST_LEVELS:
            raise InputError(
                f"{along!r} has {len(levels):,} levels. Choose some, as in "
                f"along={{{along!r}: {levels[:2]}}}."
            )
        return along, levels
    sample = fitted.spec.rows("along= without values")
    column = sample.frame[along]
    weights = weights_of(sample)
    used = (weights > 0) & column.notna().to_numpy()
    column = column[used]
    weights = weights[used]
    if column.nunique() == 2:
        return along, column.drop_duplicates().sort_values().tolist()
    if (weights == weights[0]).all():
        return along, column.quantile(list(quantiles)).unique().tolist()
    values = weighted_quantile(column.to_numpy(), weights, quantiles)
    return along, pd.Series(values).unique().tolist()
