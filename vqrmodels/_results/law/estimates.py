"""From a law and a statistic to estimates with their errors, and on to a table."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from vqrmodels._errors import InputError
from vqrmodels._inference.covariance import largest_statistics, symmetric_root
from vqrmodels._results.law.cloud import Cloud, Donors, Law
from vqrmodels._results.law.expressions import Expression, Variable, clipped, name_of
from vqrmodels._results.law.sampling import Roots, covariance_of
from vqrmodels._results.law.statistics import Linearised, Link, Statistic
from vqrmodels._types import Array

COLUMNS = ["estimate", "std_err", "pvalue", "ci_lower", "ci_upper"]
BAND_COLUMNS = ["band_lower", "band_upper"]
_DRAWN_PARTNERS = 25  # fewer would inflate the variance over draws by more than a few percent


@dataclass(frozen=True)
class Estimate:
    """Some statistics of one law, or of a signed sum of laws.

    Attributes
    ----------
    roots : their error, or None if it is not known.
    contrasts : for each fit, the mean terms that are compared. They set the degrees of freedom.
    cautions : what the user must be told.
    """

    values: Array
    roots: Roots | None = None
    contrasts: dict[Donors, Array] = field(default_factory=dict)
    cautions: tuple[str, ...] = ()

    def plus(self, other: Estimate, sign: float) -> Estimate:
        """The sum with another estimate times its `sign`."""
        contrasts = dict(self.contrasts)
        for donors, terms in other.contrasts.items():
            contrasts[donors] = contrasts.get(donors, 0.0) + sign * terms
        roots = None
        if self.roots is not None and other.roots is not None:
            roots = dict(self.roots)
            for source, ways in other.roots.items():
                before = roots.get(source, [np.zeros(1)] * len(ways))
                roots[source] = [a + sign * b for a, b in zip(before, ways, strict=True)]
        values = self.values + sign * other.values
        return Estimate(values, roots, contrasts, self.cautions + other.cautions)

    @property
    def dof(self) -> float:
        """With clusters, Satterthwaite's for the same contrast in least squares."""
        dof = np.inf
        for donors, terms in self.contrasts.items():
            covariance = donors.fitted.covariance
            dof = min(dof, covariance.dependence.dof)
            if np.abs(terms).max() > 1e-9:
                dof = min(dof, covariance.dof_of_sum(terms[None]))
        return dof


def by_delta_method(law: Law, statistic: Statistic, given: Expression | None) -> Estimate:
    """A built-in statistic, whose derivatives are known."""
    cloud = law.cloud()
    weights = cloud.weights
    chance = 1.0
    condition = None if given is None else Variable(given, cloud)
    if given is not None and condition is not None:
        chance = float(weights @ condition.values)
        if not chance:
            return _never(given, len(statistic.index))
        weights = weights * condition.values / chance

    rows = law.donors.effective_count * chance
    has_errors = law.donors.fitted.covariance.kind != "none"
    count = len(statistic.index)
    values = np.empty(count)
    tails = np.empty(count)
    direct = np.empty((law.donors.sampling.survey.size * has_errors, count))
    gradients = []

    def record(k: int, each: Linearised) -> None:
        values[k] = each.value
        tails[k] = each.tail
        if has_errors:
            direct[:, k] = cloud.row_influence(weights * each.influence)
        if has_errors and cloud.moves:
            slopes = {outcome: weights * slope for outcome, slope in each.slopes.items()}
            # A point that moves can also enter or leave the condition.
            for outcome, slope in {} if condition is None else condition.slopes.items():
                entering = cloud.weights / chance * each.influence * slope
                slopes[outcome] = slopes.get(outcome, 0.0) + entering
            gradients.append(cloud.gradient(slopes))

    # Each entry's arrays are as long as the cloud, so none is kept while the next is made.
    linearised = statistic.linearised(cloud, weights, rows)
    for k in range(count):
        record(k, next(linearised))

    cautions = _cautions(statistic, values, tails * rows, rows if given else None)
    if not has_errors:
        return Estimate(values, cautions=cautions)
    roots = law.donors.sampling.roots(direct, np.array(gradients) if gradients else None)
    return Estimate(values, roots, _contrasts(law), cautions)


def _contrasts(law: Law) -> dict[Donors, Array]:
    return {law.donors: (law.population or law.donors.rows).mean_terms}


def _never(given: Expression, count: int) -> Estimate:
    caution = f"The condition {given.label!r} never holds, so what depends on it is NaN."
    return Estimate(np.full(count, np.nan), cautions=(caution,))


def _cautions(
    statistic: Statistic, values: Array, tail_rows: Array, given_rows: float | None
) -> tuple[str, ...]:
    cautions = []
    if (tail_rows == 0).any():
        cautions.append(
            "The event never occurs, or always does, in the fitted distribution. Its probability "
            "has no standard error: too few rows support that tail."
        )
    elif (thin := tail_rows < statistic.least_tail_rows).any():
        labels = ", ".join(map(str, statistic.index[thin][:3])) + ", ..." * int(thin.sum() > 3)
        cautions.append(
            f"Too few rows support the tail of {labels}: fewer than {statistic.least_tail_rows} "
            "are expected in it. Its estimate and interval cannot be trusted."
        )
    elif given_rows is not None and given_rows < 10:
        cautions.append(
            "Too few rows support the condition: fewer than 10 are expected to meet it. Estimates "
            "and intervals cannot be trusted."
        )
    if np.isnan(values).any():
        cautions.append("An outcome does not vary here, so its correlations are NaN.")
    return tuple(cautions)


class UserStatistic:
    """A function of (outcomes, weights). Its labels are known once it has been called."""

    link = None
    widest_difference = np.inf

    def __init__(self, function: Callable[[pd.DataFrame, Array], Any]) -> None:
        if not callable(function):
            raise InputError(f"apply needs a function of (outcomes, weights), not {function!r}.")
        self._function = function
        self.index = pd.Index([name_of(function)], name="statistic")

    def estimate(self, law: Law, given: Expression | None) -> Estimate:
        """With errors from its value in each draw, since nothing is known of its derivatives."""
        cloud = law.cloud()
        values = self._value(cloud, cloud.values, cloud.weights, given)
        if values is None:
            assert given is not None
            return _never(given, 1)
        if law.donors.fitted.covariance.kind == "none":
            return Estimate(values)
        cloud = law.cloud(_DRAWN_PARTNERS)
        sampling = law.donors.sampling
        by_way = []
        for draws in sampling.draws(cloud.moves):
            found = (self._value(cloud, *cloud.drawn(*draw), given) for draw in draws)
            by_way.append(np.array([values * np.nan if each is None else each for each in found]))
        if not all(np.isfinite(each).all() for each in by_way):
            caution = (
                f"{name_of(self._function)} has no finite value in some draws, so it has no "
                "standard error. If it needs bounded outcomes, pass bounds= to distribution()."
            )
            return Estimate(values, cautions=(caution,))
        return Estimate(values, sampling.roots_of_draws(by_way), _contrasts(law))

    def _value(
        self, cloud: Cloud, values: Array, weights: Array, given: Expression | None
    ) -> Array | None:
        columns = clipped(cloud, values)
        kept = weights > 0 if given is None else (weights > 0) & (given(columns) > 0)
        if not kept.any():
            return None
        frame = pd.DataFrame({name: column[kept] for name, column in columns.items()}, copy=False)
        result = self._function(frame, weights[kept] / weights[kept].sum())
        result = pd.Series(result) if isinstance(result, Mapping) else result
        try:
            numbers = np.atleast_1d(np.asarray(result, dtype=float))
        except (TypeError, ValueError):
            numbers = np.empty(0)
        if numbers.ndim != 1 or not len(numbers) or result is None:
            raise InputError(
                "The function given to apply must return a number, or a Series, mapping or flat "
                f"array of numbers; got {type(result).__name__}."
            )
        if np.ndim(result):
            labels = result.index if isinstance(result, pd.Series) else range(len(numbers))
            self.index = pd.Index(list(labels), name="statistic", tupleize_cols=False)
        return numbers


def inference(
    estimate: Estimate,
    count: int,
    alpha: float,
    link: Link | None,
    limit: float,
    bands: Array | None,
) -> Array:
    """A row of `COLUMNS` for each of `count` statistics, and with `bands` of `BAND_COLUMNS`.

    Intervals are symmetric on the scale of the `link`, and stay within the `limit`. Statistics with
    one label in `bands` get limits that hold for all of them at once.
    """
    values = np.broadcast_to(estimate.values, count)
    table = np.full((len(values), len(COLUMNS) + 2 * (bands is not None)), np.nan)
    table[:, 0] = values
    if estimate.roots is None:
        return table
    covariance = covariance_of(estimate.roots, len(values))
    errors = np.where(np.isnan(values), np.nan, np.sqrt(np.diag(covariance)))
    dof = estimate.dof
    half = special.stdtrit(dof, 1 - alpha / 2) * np.array([[-1.0], [1.0]])
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = values / errors
        if link is None:
            limits = np.clip(values + half * errors, -limit, limit)
        else:
            linked = link.forward(values)
            errors = np.where(np.isfinite(linked), errors, np.nan)  # on a bound
            linked_errors = errors * link.derivative(values)
            limits = link.inverse(linked + half * linked_errors)
            ratios = values / errors
            # Where zero lies within the bounds, the p-value agrees with the interval.
            if np.isfinite(null := link.forward(np.zeros(1))):
                ratios = (linked - null) / linked_errors
    table[:, 1:5] = np.column_stack([errors, 2 * special.stdtr(dof, -np.abs(ratios)), *limits])
    for label in [] if bands is None else np.unique(bands):
        rows = np.flatnonzero(bands == label)
        largest = largest_statistics(symmetric_root(covariance[np.ix_(rows, rows)])[0], dof)
        critical = max(np.quantile(largest, 1 - alpha, method="higher"), half[1, 0])
        table[rows, 5:] = values[rows, None] + np.outer(errors[rows], [-critical, critical])
    return table
