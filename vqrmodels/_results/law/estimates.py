"""From a law and a statistic to estimates with their errors."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from vqrmodels._errors import InputError
from vqrmodels._results.law.cloud import Cloud, Influence
from vqrmodels._results.law.expressions import Expression, name_of
from vqrmodels._results.law.links import SYMMETRIC, Link
from vqrmodels._results.law.sampling import Roots, variances_of
from vqrmodels._results.law.statistics import Linearised, Statistic
from vqrmodels._types import Array

_DRAWN_PARTNERS = 25  # fewer would inflate the variance over draws by more than a few percent


@dataclass(frozen=True)
class Estimate:
    """Some numbers about one law.

    `roots` is their error, in the units that the `link` takes, or None if it is not known.
    `cautions` is what the user must be told. `noise` is what making the weights positive changed.
    That steadies one law's statistic, but can be much of a small difference between two.
    """

    values: Array
    roots: Roots | None = None
    link: Link = SYMMETRIC
    cautions: tuple[str, ...] = ()
    noise: Array | float = 0.0

    @cached_property
    def errors(self) -> Array:
        """The standard errors, in the units of `roots`."""
        assert self.roots is not None
        return np.sqrt(variances_of(self.roots))


def by_delta_method(cloud: Cloud, statistic: Statistic, given: Expression | None) -> list[Estimate]:
    """A built-in statistic, whose influence function is known, in groups of its numbers."""
    points = _Points(cloud, statistic, given)
    if not points.chance:
        assert given is not None
        return [_never(given, len(statistic.index))]
    rows = cloud.effective_rows * points.chance
    labels = iter(statistic.index)
    found = []
    for each in statistic.linearised(points.finite_values(), points.weights, rows):
        values = np.atleast_1d(each.estimates)
        tail_rows = {next(labels): tail * rows for tail in np.broadcast_to(each.tails, len(values))}
        cautions = _cautions(statistic, values, tail_rows)
        has_errors = cloud.donors.fitted.covariance.kind != "none"
        roots, noise = points.error(each) if has_errors else (None, 0.0)
        found.append(Estimate(values, roots, each.link, cautions, noise))
    return found


class _Points:
    """A statistic's variables and its condition, at the points of a cloud and beside them."""

    def __init__(self, cloud: Cloud, statistic: Statistic, given: Expression | None) -> None:
        self._cloud = cloud
        self._variables = statistic.variables
        self._given = given
        self._columns = cloud.columns()
        self._values = [variable(self._columns) for variable in self._variables]
        self._condition = None if given is None else given(self._columns)
        self.chance = 1.0
        self.weights = cloud.weights
        if self._condition is not None:
            self.chance = float(cloud.weights @ self._condition)
            self.weights = cloud.weights * self._condition / (self.chance or 1.0)

    def finite_values(self) -> list[Array]:
        """Each variable. It must have a value wherever there is weight, and gets one elsewhere."""
        for k, values in enumerate(self._values):
            is_finite = np.isfinite(values)
            if is_finite.all():
                continue
            if (share := self.weights @ ~is_finite) > 0:
                raise InputError(
                    f"{self._variables[k].label!r} is not finite on {share:.2%} of the "
                    "distribution. A fitted outcome can cross a bound such as zero: pass bounds= "
                    "to distribution(), or leave that part out with given=."
                )
            self._values[k] = np.where(is_finite, values, values[np.argmax(self.weights)])
        return self._values

    def error(self, each: Linearised) -> tuple[Roots, Array]:
        """The `roots` and the `noise` of an `Estimate`."""
        cloud = self._cloud
        sampling = cloud.donors.sampling
        values = [self._values[k] for k in each.uses]
        direct, noise = cloud.row_influence(self._within(each.influence(*values), self._condition))
        by_location = None
        if cloud.has_shifts:
            slopes = np.array([self._slopes(each, k) for k in range(len(cloud.outcomes))])
            by_location = np.einsum("kbq,kbt->qtk", slopes, cloud.location_map)
            for total in [] if cloud.law.effects is None else direct:
                total[sampling.places] += cloud.law.effects @ slopes.sum(axis=1)
        return sampling.roots(direct, by_location), noise

    def _within(self, influence: Influence, condition: Array | None) -> Influence:
        if condition is None:
            return influence
        return influence._replace(values=influence.values * condition / self.chance)

    def _slopes(self, each: Linearised, outcome: int) -> Array:
        """The statistics' derivatives as each block's points move along an outcome, (k, q).

        They are central differences. Where the influence function has steps, as an event's has, a
        difference acts as a uniform kernel.
        """
        cloud = self._cloud
        name = cloud.outcomes[outcome]
        step = cloud.step[outcome]
        involved = [self._variables[k] for k in each.uses] + [self._given] * bool(self._given)
        if not any(one and one.may_use(name, cloud.outcomes) for one in involved):
            return np.zeros((cloud.location_map.shape[1], np.size(each.estimates)))
        sides = []
        for move in (step, -step):
            columns = self._columns | {name: cloud.column(outcome, cloud.values[outcome] + move)}
            values = [self._beside(k, columns) for k in each.uses]
            condition = None if self._given is None else self._given(columns)
            sides.append((values[0], self._within(each.influence(*values), condition)))
        (upper, above), (lower, below) = sides
        slopes = (cloud.block_totals(above) - cloud.block_totals(below)) / (2 * step)
        if above.bins is None:
            return slopes

        # A quantile's link has its own estimate of the density. Take out the kernel's, so that a
        # shift of all the points moves a quantile by exactly as much.
        speed = np.divide(1.0, upper - lower, out=np.zeros(len(upper)), where=upper != lower)
        crossed = [
            cloud.block_totals(side._replace(values=side.values * speed)) for side in (above, below)
        ]
        ratio = np.sum(crossed[0] - crossed[1], axis=0) * each.link.slopes
        is_smooth = (ratio > 0) & ~each.link.is_tied(np.atleast_1d(each.estimates))
        return slopes / np.where(is_smooth, ratio, 1.0)

    def _beside(self, k: int, columns: dict[str, Array]) -> Array:
        """A variable at moved points. Where it has no value there, it keeps the point's."""
        values = self._variables[k](columns)
        return np.where(np.isfinite(values), values, self._values[k])


def _never(given: Expression, count: int) -> Estimate:
    caution = f"The condition {given.label!r} never holds, so what depends on it is NaN."
    return Estimate(np.full(count, np.nan), cautions=(caution,))


def _cautions(statistic: Statistic, values: Array, tail_rows: dict[Any, float]) -> tuple[str, ...]:
    cautions = []
    least = statistic.least_tail_rows
    thin = [str(label) for label, rows in tail_rows.items() if rows < least * (1 - 1e-9)]
    if 0 in tail_rows.values():
        cautions.append(
            "The event never occurs, or always does, in the fitted distribution. Its probability "
            "has no standard error: too few rows support that tail."
        )
    elif thin:
        cautions.append(
            f"Too few rows support {', '.join(thin[:3])}{', ...' * (len(thin) > 3)}: in effect, "
            f"fewer than {least}. Its estimate and interval cannot be trusted."
        )
    if np.isnan(values).any():
        cautions.append("An outcome does not vary here, so its correlations are NaN.")
    return tuple(cautions)


class UserStatistic:
    """A function of (outcomes, weights). Its labels are known once it has been called."""

    widest_difference = np.inf

    def __init__(self, function: Callable[[pd.DataFrame, Array], Any]) -> None:
        if not callable(function):
            raise InputError(f"apply needs a function of (outcomes, weights), not {function!r}.")
        self._function = function
        self.index = pd.Index([name_of(function)], name="statistic")

    def estimate(self, cloud: Cloud, given: Expression | None) -> list[Estimate]:
        """With errors from its value in each draw, since nothing is known of its derivatives."""
        law = cloud.law
        values = self._value(cloud, cloud.values, cloud.weights, given)
        if values is None:
            assert given is not None
            return [_never(given, len(self.index))]
        if law.donors.fitted.covariance.kind == "none":
            return [Estimate(values)]
        cloud = law.cloud(_DRAWN_PARTNERS)
        sampling = law.donors.sampling
        by_way = []
        for draws in sampling.draws(cloud.has_shifts):
            found = (self._value(cloud, *cloud.drawn(*draw), given) for draw in draws)
            by_way.append(np.array([values * np.nan if each is None else each for each in found]))
        if not all(np.isfinite(each).all() for each in by_way):
            caution = (
                f"{name_of(self._function)} has no finite value in some draws, so it has no "
                "standard error. If it needs bounded outcomes, pass bounds= to distribution()."
            )
            return [Estimate(values, cautions=(caution,))]
        return [Estimate(values, sampling.roots_of_draws(by_way))]

    def _value(
        self, cloud: Cloud, values: Array, weights: Array, given: Expression | None
    ) -> Array | None:
        columns = cloud.columns(values)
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
