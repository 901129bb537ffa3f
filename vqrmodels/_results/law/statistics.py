"""Statistics of weighted points, each with its influence function."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from vqrmodels._numerics.quantiles import QuantileFunction
from vqrmodels._results.law.expressions import Expression
from vqrmodels._results.law.influence import Influence
from vqrmodels._results.law.links import FISHER, LOG, SYMMETRIC, Link, Logit, Woodruff
from vqrmodels._runtime.compiled import kernel
from vqrmodels._types import Array


class Linearised(NamedTuple):
    """Some of a statistic's numbers.

    `influence` takes values of the variables at the positions `uses`, at the points or beside them.
    `tails` is the share of the weight in the tail that each number rests on.
    """

    estimates: Array | float
    uses: tuple[int, ...]
    influence: Callable[..., Influence]
    link: Link = SYMMETRIC
    tails: Array | float = 1.0


@dataclass(frozen=True)
class Statistic(ABC):
    """Several numbers about some `variables`, one for each label of `index`."""

    variables: list[Expression]
    widest_difference = np.inf
    moves_with_location = True
    least_tail_rows = 10
    """With fewer rows in its tail, an interval cannot be trusted."""

    @cached_property
    def index(self) -> pd.Index:
        return pd.Index([each.label for each in self.variables], name="outcome")

    @abstractmethod
    def linearised(self, values: list[Array], weights: Array, rows: float) -> Iterator[Linearised]:
        """From each variable's values, under weights that sum to one and stand for so many rows."""

    def recentred(self, values: list[Array], weights: Array, condition: Array) -> Array:
        """Each number plus its influence function in its own units, (points, numbers)."""
        chance = weights @ condition
        if not chance:
            return np.full((len(weights), len(self.index)), np.nan)
        weights = weights * condition / chance
        columns = []
        for each in self.linearised(values, weights, 1 / (weights @ weights)):
            own, bins, by_bin = each.influence(*(values[k] for k in each.uses))
            factors = each.link.slopes * (1.0 if bins is None else by_bin[bins])
            columns.append(each.estimates + (own * condition / chance)[:, None] * factors)
        return np.hstack(columns)


class Mean(Statistic):
    def linearised(self, values: list[Array], weights: Array, rows: float) -> Iterator[Linearised]:
        for k, own in enumerate(values):
            mean = Moments.of(own, weights).mean
            yield Linearised(mean, (k,), lambda y, mean=mean: Influence(y - mean))


class Probability(Mean):
    widest_difference = 1.0

    @cached_property
    def index(self) -> pd.Index:
        return super().index.rename("event")

    def linearised(self, values: list[Array], weights: Array, rows: float) -> Iterator[Linearised]:
        for mean in super().linearised(values, weights, rows):
            yield mean._replace(link=Logit(rows), tails=min(mean.estimates, 1 - mean.estimates))


class Moments(NamedTuple):
    mean: float
    spread: float

    @classmethod
    def of(cls, values: Array, weights: Array) -> Moments:
        origin = values[np.argmax(weights)]  # if all are equal, both moments are then exact
        centred = values - origin
        mean = weights @ centred
        centred -= mean
        return cls(float(origin + mean), float(np.sqrt(weights @ centred**2)))

    def standardised(self, values: Array) -> Array:
        return (values - self.mean) / (self.spread or np.inf)


class Spread(Statistic):
    """The standard deviation."""

    moves_with_location = False

    def linearised(self, values: list[Array], weights: Array, rows: float) -> Iterator[Linearised]:
        for k, own in enumerate(values):
            moments = Moments.of(own, weights)

            def influence(y: Array, moments: Moments = moments) -> Influence:
                return Influence(moments.spread * (moments.standardised(y) ** 2 - 1) / 2)

            yield Linearised(moments.spread, (k,), influence, LOG)


class Correlation(Statistic):
    widest_difference = 2.0
    moves_with_location = False

    @cached_property
    def index(self) -> pd.Index:
        pairs = itertools.combinations([each.label for each in self.variables], 2)
        return pd.MultiIndex.from_tuples(list(pairs), names=["first", "second"])

    def linearised(self, values: list[Array], weights: Array, rows: float) -> Iterator[Linearised]:
        moments = [Moments.of(own, weights) for own in values]
        for j, k in itertools.combinations(range(len(values)), 2):
            yield self._of_pair(j, k, moments[j], moments[k], values, weights)

    @staticmethod
    def _of_pair(
        j: int, k: int, first: Moments, second: Moments, values: list[Array], weights: Array
    ) -> Linearised:
        product = first.standardised(values[j]) * second.standardised(values[k])
        r = float(np.clip(weights @ product, -1, 1))

        def influence(y: Array, z: Array) -> Influence:
            a = first.standardised(y)
            b = second.standardised(z)
            return Influence(a * b - r * (a**2 + b**2) / 2)

        return Linearised(r if first.spread * second.spread else np.nan, (j, k), influence, FISHER)


@dataclass(frozen=True)
class Quantiles(Statistic):
    """Their influence is on the share of the weight above them, which `Woodruff` converts."""

    levels: Array
    least_tail_rows = 5

    @cached_property
    def index(self) -> pd.Index:
        labels = [each.label for each in self.variables]
        return pd.MultiIndex.from_product([labels, self.levels], names=["outcome", "q"])

    def linearised(self, values: list[Array], weights: Array, rows: float) -> Iterator[Linearised]:
        for k, own in enumerate(values):
            yield self._of_variable(k, QuantileFunction(own, weights), rows)

    def _of_variable(self, k: int, function: QuantileFunction, rows: float) -> Linearised:
        levels = self.levels
        quantiles = function(levels)
        # The quantiles cut the line into bins. A point is at or below those from its bin on.
        cuts = np.sort(quantiles)
        is_below = np.r_[cuts, np.inf][:, None] <= quantiles
        by_bin = function.cdf(quantiles) - is_below

        def influence(y: Array) -> Influence:
            bins = np.empty(len(y), np.int32)
            _count_below(cuts, y, bins)
            return Influence(np.broadcast_to(1.0, len(y)), bins, by_bin)

        link = Woodruff(function, levels, rows)
        return Linearised(quantiles, (k,), influence, link, np.minimum(levels, 1 - levels))


@kernel
def _count_below(cuts: Array, values: Array, counts: Array) -> None:
    """`searchsorted` for a few cuts, among which it would spend its time on wrong branches."""
    for j in range(len(values)):
        count = 0
        for cut in cuts:
            count += cut < values[j]
        counts[j] = count
