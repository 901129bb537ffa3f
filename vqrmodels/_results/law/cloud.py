"""The fitted distribution, as a weighted cloud of points.

A point is a donor that has been moved to a row of the population. The donors are weighted so that
their terms, each over its spread, have that row's as their mean. Where the spreads are alike, these
are least squares' weights ``x' M^-1 x_j``.

A statistic is thus the model's answer plus a regression adjustment for the model's error, as in
doubly robust estimation. With a dummy for each cell, it is the statistic of the cell's own rows.
A sampled pair is balanced on its block's mean terms. Negative weights are then set off against
their neighbours.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vqrmodels._fit.specification import effective_size
from vqrmodels._results.law import curve, pairing
from vqrmodels._results.law.donors import Donors
from vqrmodels._results.law.population import Population
from vqrmodels._results.law.recording import Recording
from vqrmodels._results.law.structural import over_the_controls
from vqrmodels._results.where import Where
from vqrmodels._runtime.memory import reserve
from vqrmodels._types import Array, Matrix


@dataclass(frozen=True, eq=False)
class Law:
    """The donors moved to a `population`. Without one they stay put, as the data's own law:
    that of all the donors, or of those that the mask `among` selects.

    `bounds` (2, d) clips the outcomes. `start` is what the seed decides of the pairs. `effects`
    is `Donors.effects_of`, for a unit that takes the average of some fixed effects.
    `raised` has the population with each control in turn a step higher, for a model with
    instruments. `is_fitted` says whether the population is of fitted rows.
    """

    donors: Donors
    population: Population | None = None
    bounds: Array | None = None
    start: float = pairing.FIRST_START
    effects: Array | None = None
    among: Array | None = None
    raised: tuple[Population, ...] = ()
    is_fitted: bool = True

    @cached_property
    def sampled_clusters(self) -> float:
        """The effective number of clusters in a sampled population; else infinite."""
        targets = self.population
        if targets is None or targets.sampled is None:
            return np.inf
        ways = self.donors.sampling.survey.inference.ways
        sizes = [effective_size(np.bincount(way[targets.sampled], targets.shares)) for way in ways]
        return min(sizes, default=np.inf)

    @classmethod
    def at(
        cls,
        donors: Donors,
        where: Where,
        bounds: Array | None = None,
        start: float = pairing.FIRST_START,
        rows_of: Donors | None = None,
    ) -> Law:
        """The law of one unit or of a population. Fitted rows are the donors', by default."""
        effects = donors.effects_of(where.averaged)
        law = cls(donors, None, bounds, start, effects, is_fitted=where.places is not None)
        instrumented = None
        if donors.controls is not None:
            where, instrumented = over_the_controls(donors, where)
        if where.values is not None:
            return replace(law, population=donors.population(where.point.x[None], np.ones(1)))
        # The order ignores `assign`, so that the two sides of a difference use the same pairs.
        others = [where.weights[:, None]]
        sampled = None
        if where.places is not None:
            sampling = (rows_of or donors).sampling
            sampled = sampling.places[where.places]
            others.append(sampling.survey.rows.endog[sampled])
        order = donors.order_of(where.before, *others)
        exog = where.exog[order]
        sampled = None if sampled is None else sampled[order]
        raised = () if instrumented is None else donors.raised(exog, instrumented[order])
        population = donors.population(exog, where.weights[order], sampled)
        return replace(law, population=population, raised=raised)

    @classmethod
    def each(cls, donors: Donors, exog: Matrix, bounds: Array | None = None) -> list[Law | None]:
        """The law of each design row; None where the fit has no quantiles."""
        rows = donors.population(exog, np.ones(exog.shape[0]))
        return [
            cls(donors, rows.take(slice(row, row + 1)), bounds, is_fitted=False)
            if is_complete
            else None
            for row, is_complete in enumerate(np.isfinite(rows.centres.sum(axis=1)))
        ]


class Cloud:
    """`values` (columns, N) are the points, in `Untied`'s columns, and `weights` (N,) sum to one.

    The points run through the first donor's partners, then the second's, and so on.
    """

    def __init__(self, law: Law, most_partners: int = pairing.MOST_PARTNERS) -> None:
        donors = law.donors
        self.law = law
        self.donors = donors
        self.outcomes = donors.fitted.design.outcomes
        n = len(donors.endog)
        targets = law.population
        if targets is None:
            self._pairs = pairing.pair(n, np.ones(1), np.zeros(1), 1, law.start, 1)
            self._block_terms = np.ones((1, 1))
            shares = donors.rows.shares * (1.0 if law.among is None else law.among)
            self._terms = shares[:, None] / shares.sum()
            self.values = np.ascontiguousarray(donors.endog.T)
        else:
            terms = targets.varying.shape[1]
            self._pairs = pairing.pair(
                n, targets.shares, targets.keys, terms, law.start, most_partners
            )
            reserve(8 * self._pairs.partners.size * (len(donors.unit) + 8))
            self._block_terms = self._pairs.block_means(targets.balanced)
            self._terms = donors.weighted_terms
            self._stretch = donors.short_groups.stretch(targets)
            # The law of a few given rows is exactly the mixture of each one's own.
            self._is_mixture = self._pairs.is_full and targets.sampled is None
            moved = donors.moved(targets, self._pairs.partners, self._stretch, self._is_mixture)
            self.values = moved.reshape(len(moved), -1)
        self.weights = self._positive(self._signed())

    def _signed(self) -> Array:
        """The points' weights before they are made positive."""
        return (self._terms @ (self._block_terms.T * self._pairs.shares)).ravel()

    def _positive(self, signed: Array) -> Array:
        weights = curve.without_rounding(signed)
        if weights.min() >= 0:
            return weights
        if not self._is_mixture:
            return curve.made_positive(weights, self._order(self.values))
        shares = self._pairs.shares
        for block, share in enumerate(shares):
            own = slice(block, None, len(shares))
            weights[own] = share * curve.made_positive(weights[own] / share, self.donors.curve)
        return weights

    def _order(self, values: Array) -> Array:
        return curve.along_a_curve(values, self.donors.axes)

    @cached_property
    def columns(self) -> dict[str, Array]:
        """Each outcome at the points, as it is recorded and within the law's bounds."""
        return self._columns(self.values)

    def _columns(
        self, values: Array, recordings: dict[int, Recording] | None = None
    ) -> dict[str, Array]:
        named = enumerate(self.outcomes)
        return {name: self._column(k, list(values), recordings) for k, name in named}

    def _column(
        self, k: int, values: list[Array], recordings: dict[int, Recording] | None = None
    ) -> Array:
        if k in self.donors.tails:
            values = [*values[:k], self.donors.tails[k].shortened(values[k]), *values[k + 1 :]]
        recorded = self.donors.untied.recorded(k, values, recordings)
        return recorded if self.law.bounds is None else np.clip(recorded, *self.law.bounds[:, k])

    def _points(self, chosen: Array) -> Array:
        columns = self._columns(self.values[:, chosen])
        return np.column_stack(list(columns.values()))

    def draws(self, size: int, rng: np.random.Generator) -> Array:
        """Independent draws of the outcomes, (size, d)."""
        return self._points(_at_levels(self.weights, rng.random(size)))

    def thinned(self, size: int) -> tuple[Array, Array]:
        """At most so many points that stand for all, (size, d), and their weights."""
        kept = np.flatnonzero(self.weights)
        if len(kept) <= size:
            return self._points(kept), self.weights[kept]
        order = self._order(self.values)
        chosen = order[_at_levels(self.weights[order], (np.arange(size) + 0.5) / size)]
        return self._points(chosen), np.full(size, 1 / size)

    @cached_property
    def effective_rows(self) -> float:
        """How many rows of equal weight would tell as much about the distribution's shape."""
        return effective_size(self._terms @ (self._pairs.shares @ self._block_terms))


def _at_levels(weights: Array, levels: Array) -> Array:
    """The positions at which the running total of the weights passes these shares of it."""
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative, levels * cumulative[-1], side="right")
