"""From a law and a statistic to estimates with their errors."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from vqrmodels._errors import InputError
from vqrmodels._results.law.expressions import Expression, name_of
from vqrmodels._results.law.influence import Influence, SampledCloud
from vqrmodels._results.law.latent_error import influence_of
from vqrmodels._results.law.links import SYMMETRIC, Link
from vqrmodels._results.law.sampling import Roots, variances_of
from vqrmodels._results.law.statistics import Linearised, Statistic
from vqrmodels._types import Array

Slope: TypeAlias = Callable[[Callable[[Influence], Array]], Array]
"""From a way to sum an influence over the points, the sums' slopes as the points move."""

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

    @classmethod
    def joined(cls, groups: list[Estimate]) -> Estimate:
        """All their numbers, with errors in the numbers' own units."""
        values = np.concatenate([each.values for each in groups])
        cautions = tuple(text for each in groups for text in each.cautions)
        by_group = [each.roots or {} for each in groups]
        roots = {}
        for source in by_group[0]:
            scaled = [
                [g.link.slopes * root for root in own[source]]
                for g, own in zip(groups, by_group, strict=True)
            ]
            roots[source] = [np.hstack(way) for way in zip(*scaled, strict=True)]
        return cls(values, roots or None, cautions=cautions)

    @cached_property
    def errors(self) -> Array:
        """The standard errors, in the units of `roots`."""
        assert self.roots is not None
        return np.sqrt(variances_of(self.roots))


def by_delta_method(
    cloud: SampledCloud, statistic: Statistic, given: Expression | None
) -> list[Estimate]:
    """A built-in statistic, whose influence function is known, in groups of its numbers."""
    points = _Points(cloud, statistic, given)
    if not points.chance:
        assert given is not None
        return [_never(given, len(statistic.index))]
    rows = cloud.effective_rows * points.chance
    has_errors = cloud.donors.fitted.covariance.kind != "none"
    found = []
    tails = []
    for each in statistic.linearised(points.finite_values(), points.weights, rows):
        roots, noise = points.error(each) if has_errors else (None, 0.0)
        found.append(Estimate(np.atleast_1d(each.estimates), roots, each.link, noise=noise))
        tails.append(np.atleast_1d(each.tails))
    values = np.concatenate([each.values for each in found])
    cautions = _cautions(statistic, values, rows * np.concatenate(tails))
    return [replace(found[0], cautions=cautions), *found[1:]]


class _Points:
    """A statistic's variables and its condition, at the points of a cloud and beside them."""

    def __init__(self, cloud: SampledCloud, statistic: Statistic, given: Expression | None) -> None:
        self._cloud = cloud
        self._variables = statistic.variables
        self._given = given
        self._values = [variable(cloud.columns) for variable in self._variables]
        self._condition = None if given is None else given(cloud.columns)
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
                    "distribution. A continuous outcome can cross a bound such as zero: pass "
                    "bounds= to distribution(), or leave that part out with given=."
                )
            self._values[k] = np.where(is_finite, values, values[np.argmax(self.weights)])
        return self._values

    def error(self, each: Linearised) -> tuple[Roots, Array]:
        """The `roots` and the `noise` of an `Estimate`."""
        cloud = self._cloud
        donors = cloud.donors
        sampling = donors.sampling
        values = [self._values[k] for k in each.uses]
        direct, noise = cloud.row_influence(self._within(each.influence(*values), self._condition))
        has_masses = cloud.law.population is not None and cloud.donors.untied.errors
        masses = list(cloud.donors.untied.errors) if has_masses else []
        outcomes = range(len(cloud.values)) if cloud.has_shifts or cloud.law.raised else masses
        slopes = {k: self._slopes(each, k) for k in outcomes}
        by_location = None
        if cloud.has_shifts:
            by_block = np.array([slope(cloud.block_totals) for slope in slopes.values()])
            by_location = np.einsum("kbq,kbt->qtk", by_block, cloud.location_map)
            for total in [] if cloud.law.effects is None else direct:
                total[donors.rows.sampled] += cloud.law.effects @ by_block.sum(axis=1)
        if masses:
            influence = self._through_latent({k: slopes[k] for k in masses}, by_location)
            for total in direct:
                total[donors.rows.sampled] += influence
        if cloud.law.raised:
            influence = self._through_controls(slopes, by_location)
            direct = [total + influence for total in direct]
        of_the_fit = None if by_location is None else by_location[:, :, : len(cloud.outcomes)]
        return sampling.roots(direct, of_the_fit), noise

    def _through_latent(self, slopes: dict[int, Slope], by_location: Array | None) -> Array:
        """The donors' influence through the latent outcomes."""
        donors = self._cloud.donors
        by_place = {}
        by_node = {}
        through_hurdles = 0.0
        for k, slope in slopes.items():
            totals = slope(partial(self._cloud.latent_totals, k))
            by_donor, by_node[k] = np.split(totals, [len(donors.endog)])
            if by_location is not None:
                # The shifts follow the latent values as least squares' would. A hurdle's are those.
                weights = np.column_stack([*map(donors.weights_on, by_location[:, :, k])])
                by_donor += weights
                if k >= donors.fitted.grid.d:
                    residuals = donors.endog[:, [k]] - donors.rows.centres[:, [k]]
                    through_hurdles += weights * residuals
            by_place[k] = np.empty(by_donor.shape)
            by_place[k][donors.in_latent] = by_donor
        influence = influence_of(donors.untied.errors, by_place, by_node)
        return influence[donors.in_latent] + through_hurdles

    def _through_controls(self, slopes: dict[int, Slope], by_location: Array | None) -> Array:
        """The surveyed rows' influence through the first stage."""
        donors = self._cloud.donors
        controls = donors.controls
        assert controls is not None
        parts = []
        for k, slope in slopes.items():
            totals = slope(partial(self._cloud.control_totals, k))
            by_donor, *by_control = np.split(totals, 1 + len(donors.control_steps))
            if by_location is not None:
                by_donor += np.column_stack([*map(donors.weights_on, by_location[:, :, k])])
            # A higher control in a donor's own row leaves it a smaller residual.
            for total, own in zip(by_control, donors.control_slopes[:, k], strict=True):
                total[donors.rows.sampled] -= by_donor * own[:, None]
            parts.append(by_control)
        return np.sum([*map(controls.influence, itertools.count(), np.sum(parts, axis=0))], axis=0)

    def _within(self, influence: Influence, condition: Array | None) -> Influence:
        if condition is None:
            return influence
        return influence._replace(values=influence.values * condition / self.chance)

    def _slopes(self, each: Linearised, column: int) -> Slope:
        """By central differences along a column. Where the influence function has steps, as an
        event's has, a difference acts as a uniform kernel.
        """
        cloud = self._cloud
        values = []
        sides = []
        outcome = cloud.donors.untied.owners[column]
        for columns in cloud.beside(column):
            values.append([self._beside(k, columns, cloud.outcomes[outcome]) for k in each.uses])
            condition = None if self._given is None else self._given(columns)
            sides.append(self._within(each.influence(*values[-1]), condition))
        above, below = sides
        width = np.full(np.size(each.estimates), 2 * cloud.step[column])
        if above.bins is not None and column == outcome:  # at a hurdle, points jump instead
            # A quantile's link has its own estimate of the density. Take out the kernel's, so that
            # a shift of all the points moves a quantile by exactly as much.
            rise = values[0][0] - values[1][0]
            slowness = np.divide(1.0, rise, out=np.zeros(len(rise)), where=rise != 0)
            upper, lower = (
                cloud.block_totals(s._replace(values=s.values * slowness)) for s in sides
            )
            ratio = np.sum(upper - lower, axis=0) * each.link.slopes
            width *= np.where((ratio > 0) & ~each.link.is_tied(width), ratio, 1.0)
        return lambda totals: (totals(above) - totals(below)) / width

    def _beside(self, k: int, columns: dict[str, Array], moved: str) -> Array:
        """A variable at moved points. Where it has no value there, it keeps the point's."""
        if moved not in self._variables[k].uses:
            return self._values[k]
        values = self._variables[k](columns)
        return np.where(np.isfinite(values), values, self._values[k])


def _never(given: Expression, count: int) -> Estimate:
    caution = f"The condition {given.label!r} never holds, so what depends on it is NaN."
    return Estimate(np.full(count, np.nan), cautions=(caution,))


def _cautions(statistic: Statistic, values: Array, tail_rows: Array) -> tuple[str, ...]:
    cautions = []
    least = statistic.least_tail_rows
    if (tail_rows == 0).any():
        cautions.append(
            "The event never occurs, or always does, in the fitted distribution. Its probability "
            "has no standard error: too few rows support that tail."
        )
    elif len(thin := np.flatnonzero(tail_rows < least * (1 - 1e-9))):
        keys = statistic.index[thin[:3]].to_frame().astype(str).to_numpy()
        labels = ", ".join(map(" at ".join, keys)) + ", ..." * (len(thin) > 3)
        cautions.append(
            f"Too few rows support {labels}: in effect, fewer than {least}. Its estimate and "
            "interval cannot be trusted."
        )
    if np.isnan(values).any():
        cautions.append("An outcome does not vary here, so its correlations are NaN.")
    return tuple(cautions)


class UserStatistic:
    """A function of (outcomes, weights). Its labels are known once it has been called."""

    widest_difference = np.inf
    moves_with_location = True

    def __init__(self, function: Callable[[pd.DataFrame, Array], Any]) -> None:
        if not callable(function):
            raise InputError(f"apply needs a function of (outcomes, weights), not {function!r}.")
        self._function = function
        self._is_checked = False
        self.index = pd.Index([name_of(function)], name="statistic")

    def estimate(self, cloud: SampledCloud, given: Expression | None) -> list[Estimate]:
        """With errors from its value in each draw, since nothing is known of its derivatives."""
        law = cloud.law
        values = self._value(cloud.columns, cloud.weights, given)
        if values is None:
            assert given is not None
            return [_never(given, len(self.index))]
        if law.donors.fitted.covariance.kind == "none":
            return [Estimate(values)]
        cloud = SampledCloud(law, _DRAWN_PARTNERS)
        sampling = law.donors.sampling
        by_way = []
        for draws in sampling.draws(cloud.has_shifts):
            found = (self._value(*cloud.drawn(*draw), given) for draw in draws)
            by_way.append(np.array([values * np.nan if each is None else each for each in found]))
        if not all(np.isfinite(each).all() for each in by_way):
            caution = (
                f"{name_of(self._function)} has no finite value in some draws, so it has no "
                "standard error. If it needs bounded outcomes, pass bounds= to distribution()."
            )
            return [Estimate(values, cautions=(caution,))]
        return [Estimate(values, sampling.roots_of_draws(by_way))]

    def _value(
        self, columns: dict[str, Array], weights: Array, given: Expression | None
    ) -> Array | None:
        kept = weights > 0 if given is None else (weights > 0) & (given(columns) > 0)
        if not kept.any():
            return None
        frame = pd.DataFrame({name: column[kept] for name, column in columns.items()}, copy=False)
        weights = weights[kept] / weights[kept].sum()
        if not self._is_checked:
            self._check_weights_count(frame, weights)
            self._is_checked = True
        return self._numbers(frame, weights)

    def _check_weights_count(self, frame: pd.DataFrame, weights: Array) -> None:
        """Many copies of a far point, with next to no weight, must leave the result as it is."""
        furthest = np.argmax(((frame - frame.mean()) / frame.std()).sum(axis=1).to_numpy())
        padded = frame.iloc[np.r_[: len(frame), np.full(len(frame), furthest)]]
        more = self._numbers(padded.reset_index(drop=True), np.r_[weights, 1e-14 * weights])
        if not np.allclose(more, self._numbers(frame.copy(), weights.copy()), 1e-4, 1e-9, True):
            raise InputError(
                f"{name_of(self._function)} does not use the weights throughout. The rows that it "
                "is given differ in weight, so write weights @ y for y.mean(), and likewise for "
                "any quantile or spread."
            )

    def _numbers(self, frame: pd.DataFrame, weights: Array) -> Array:
        result = self._function(frame, weights)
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
