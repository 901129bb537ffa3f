"""Statistics of a cloud, each with what the delta method needs to know of it."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from vqrmodels._numerics.quantiles import weighted_quantile
from vqrmodels._results.law.cloud import Cloud
from vqrmodels._results.law.expressions import Expression, Variable
from vqrmodels._types import Array


class Linearised(NamedTuple):
    """One statistic, and its derivatives for each unit of a point's weight.

    `influence` (N,) is the derivative in that weight. `slopes` holds those in the point's outcomes.
    `tail` is the share of the weight in the tail that the statistic rests on.
    """

    value: float
    influence: Array
    slopes: dict[int, Array]
    tail: float = 1.0


class Link(NamedTuple):
    """A scale on which a bounded statistic is nearer to normal, and has no bounds."""

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    derivative: Callable[[Array], Array]


class Statistic(ABC):
    """Several numbers, one for each label of `index`."""

    link: Link | None = None
    widest_difference = np.inf
    least_tail_rows = 0
    """With fewer rows in its tail, an interval cannot be trusted."""

    @property
    @abstractmethod
    def index(self) -> pd.Index: ...

    @abstractmethod
    def linearised(self, cloud: Cloud, weights: Array, rows: float) -> Iterator[Linearised]:
        """Under `weights`, which sum to one and stand for so many independent `rows`."""


def _variable(expression: Expression, cloud: Cloud, weights: Array) -> Variable:
    variable = Variable(expression, cloud)
    variable.require_finite(weights)
    return variable


def _chained(*parts: tuple[Array, Variable]) -> dict[int, Array]:
    """The chain rule: slopes in the outcomes, from the slopes in some variables."""
    slopes: dict[int, Array] = {}
    for factor, variable in parts:
        for k, slope in variable.slopes.items():
            slopes[k] = slopes.get(k, 0.0) + factor * slope
    return slopes


@dataclass(frozen=True)
class Mean(Statistic):
    variables: list[Expression]

    @property
    def index(self) -> pd.Index:
        return pd.Index([each.label for each in self.variables], name="outcome")

    def linearised(self, cloud: Cloud, weights: Array, rows: float) -> Iterator[Linearised]:
        for expression in self.variables:
            variable = _variable(expression, cloud, weights)
            mean = float(weights @ variable.values)
            yield Linearised(mean, variable.values - mean, variable.slopes)


class Probability(Mean):
    link = Link(special.logit, special.expit, lambda p: 1 / (p * (1 - p)))
    widest_difference = 1.0
    least_tail_rows = 10

    @property
    def index(self) -> pd.Index:
        return super().index.rename("event")

    def linearised(self, cloud: Cloud, weights: Array, rows: float) -> Iterator[Linearised]:
        for mean in super().linearised(cloud, weights, rows):
            value = 1.0 if mean.value > 1 - 1e-12 else mean.value  # the weights' sum is rounded
            yield mean._replace(value=value, tail=min(value, 1 - value))


class Spread(Mean):
    """The standard deviation."""

    link = Link(np.log, np.exp, np.reciprocal)

    def linearised(self, cloud: Cloud, weights: Array, rows: float) -> Iterator[Linearised]:
        for expression in self.variables:
            variable = _variable(expression, cloud, weights)
            z, deviation = _standardised(variable.values, weights)
            yield Linearised(deviation, deviation * (z**2 - 1) / 2, _chained((z, variable)))


class Correlation(Mean):
    link = Link(np.arctanh, np.tanh, lambda r: 1 / (1 - r**2))  # Fisher's z
    widest_difference = 2.0

    @property
    def index(self) -> pd.Index:
        pairs = itertools.combinations([each.label for each in self.variables], 2)
        return pd.MultiIndex.from_tuples(list(pairs), names=["first", "second"])

    def linearised(self, cloud: Cloud, weights: Array, rows: float) -> Iterator[Linearised]:
        variables = [_variable(each, cloud, weights) for each in self.variables]
        for first, second in itertools.combinations(variables, 2):
            a, spread_a = _standardised(first.values, weights)
            b, spread_b = _standardised(second.values, weights)
            if not spread_a * spread_b:
                yield Linearised(np.nan, np.zeros(len(a)), {})
                continue
            r = float(np.clip(weights @ (a * b), -1, 1))
            slopes = _chained(((b - r * a) / spread_a, first), ((a - r * b) / spread_b, second))
            yield Linearised(r, a * b - r * (a**2 + b**2) / 2, slopes)


def _standardised(values: Array, weights: Array) -> tuple[Array, float]:
    """The values with mean zero and variance one, and their standard deviation."""
    centred = values - values[np.argmax(weights)]  # exactly zero, if all are equal
    centred -= weights @ centred
    deviation = float(np.sqrt(weights @ centred**2))
    return centred / (deviation or np.inf), deviation


@dataclass(frozen=True)
class Quantiles(Statistic):
    """A quantile answers to the points near it: those within Hall and Sheather's bandwidth."""

    variables: list[Expression]
    levels: Array
    least_tail_rows = 5

    @property
    def index(self) -> pd.Index:
        labels = [each.label for each in self.variables]
        return pd.MultiIndex.from_product([labels, self.levels], names=["outcome", "q"])

    def linearised(self, cloud: Cloud, weights: Array, rows: float) -> Iterator[Linearised]:
        levels = self.levels
        tails = np.minimum(levels, 1 - levels)
        bandwidths = np.minimum(_hall_sheather(levels, rows), 0.9 * tails)
        around = np.stack([levels, levels - bandwidths, levels + bandwidths])
        for expression in self.variables:
            variable = _variable(expression, cloud, weights)
            values = variable.values
            for k, (quantile, low, high) in enumerate(weighted_quantile(values, weights, around).T):
                sparsity = (high - low) / (2 * bandwidths[k])  # one over the density
                is_below = values <= quantile
                is_near = (low <= values) & (values <= high)
                yield Linearised(
                    value=float(quantile),
                    influence=sparsity * (weights @ is_below - is_below),
                    slopes=_chained((is_near / (weights @ is_near or np.inf), variable)),
                    tail=tails[k],
                )


def _hall_sheather(levels: Array, rows: float) -> Array:
    """The half-width, in probability, of the difference quotient for a 95% interval."""
    z = special.ndtri(levels)
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    return np.cbrt(special.ndtri(0.975) ** 2 * 1.5 * density**2 / (2 * z**2 + 1) / rows)
