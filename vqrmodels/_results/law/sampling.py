"""The sampling error of a statistic of a cloud, under each kind of covariance.

A statistic errs because the rows are a sample: directly, since they give the cloud its ranks and
perhaps its covariates, and through the fitted potentials. An error is kept as *roots*: matrices R,
with a column for each statistic, whose ``R'R`` is its covariance. A line of R belongs to a row, a
cluster, a window of time or a draw. So the roots of a difference are the differences of the roots,
which allows for all that the two sides share.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from vqrmodels._fit.specification import ScaledRows
from vqrmodels._inference import meat
from vqrmodels._inference.bootstrap import Bootstrap
from vqrmodels._inference.dependence import Inference
from vqrmodels._inference.influence import (
    Linearisation,
    multipliers,
    order_of_rows,
    units_in_order,
)
from vqrmodels._inference.sandwich import Sandwich
from vqrmodels._results.fitted import Fitted
from vqrmodels._types import Array

Roots: TypeAlias = dict[object, list[Array]]
"""For each independent source of error, a root for each of `Inference.units`' ways."""

_DRAWS = 200  # for a function of the user's. A standard error is then off by about 5%


def covariance_of(roots: Roots, count: int) -> Array:
    """The covariance of `count` statistics."""
    total = np.zeros((count, count))
    for ways in roots.values():
        parts = [root.T @ root for root in ways]
        total += parts[0] if len(parts) == 1 else meat.two_way_rescaled(*parts)
    return total


@dataclass(frozen=True, eq=False)
class Survey:
    """Rows of positive weight that were sampled together, and how they depend on each other."""

    rows: ScaledRows
    inference: Inference

    @property
    def size(self) -> int:
        return len(self.rows.weights)

    @cached_property
    def order(self) -> Array:
        return order_of_rows(self.rows.endog, self.rows.exog, self.rows.weights)

    @cached_property
    def units(self) -> list[Array]:
        return units_in_order(self.inference, self.order)

    @cached_property
    def factors(self) -> list[float]:
        return self.inference.small_sample_factors(self.size)

    def summed(self, influence: Array, way: int) -> Array:
        """The root from each row's influence, (n, q): sums over clusters or windows of time."""
        if self.inference.maxlags:
            return meat.moving_sums(influence, self.inference.maxlags + 1)
        if self.inference.clusters is None:
            return influence
        return np.column_stack([np.bincount(self.units[way], column) for column in influence.T])


class Sampling:
    """How one fit errs. Its rows have the `places` in a `survey`, which may hold other rows too."""

    def __init__(self, fitted: Fitted, survey: Survey, places: Array) -> None:
        self.survey = survey
        self.places = places
        self._fitted = fitted
        covariance = fitted.covariance
        # A bootstrap from before format 3 has no seeds, and so cannot say how it weighted the rows.
        self._bootstrap: Bootstrap | None = None
        if isinstance(covariance, Bootstrap) and covariance.seeds is not None:
            self._bootstrap = covariance

    @cached_property
    def _linearisation(self) -> Linearisation:
        fitted = self._fitted
        inference = self.survey.inference
        if inference.clusters is not None:
            ways = [pd.factorize(way[self.places])[0] for way in inference.ways]
            inference = replace(inference, clusters=np.column_stack(ways).squeeze())
        rows = fitted.spec.data("distribution()")
        sandwich = fitted.covariance
        if not isinstance(sandwich, Sandwich):
            sandwich = Sandwich.of(rows, fitted.grid, fitted.solution, inference)
        return Linearisation(rows, fitted.grid, fitted.solution, inference, sandwich)

    def roots(self, direct: Array, gradients: Array | None) -> Roots:
        """By the delta method, for statistics with these gradients in the potentials.

        `direct` (n, q) is each surveyed row's influence with the potentials held fixed.
        """
        survey = self.survey
        if self._bootstrap is not None:
            changes = np.array([(weights - 1) @ direct for weights in self._bootstrap_weights()])
            if gradients is not None:
                changes += self._bootstrap.deviations @ gradients.T
            return self.roots_of_draws([changes])
        by_way = [direct * factor for factor in survey.factors]
        roots: Roots = {}
        if gradients is not None:
            through_fit, of_ties = self._linearisation.influence(gradients)
            for total, part in zip(by_way, through_fit, strict=True):
                total[self.places] += part
            roots[self] = [of_ties]
        return roots | {survey: [survey.summed(part, way) for way, part in enumerate(by_way)]}

    def draws(self, moves: bool) -> Iterator[Iterator[tuple[Array, Array | None]]]:
        """For each way, draws of the surveyed rows' weights and, if it `moves`, of the fit.

        The draws are the same in every call, so that those of two statistics can be subtracted.
        """
        if self._bootstrap is not None:
            yield zip(self._bootstrap_weights(), self._bootstrap.deviations, strict=True)
        else:
            yield from (self._score_draws(way, moves) for way in range(len(self.survey.units)))

    def roots_of_draws(self, by_way: list[Array]) -> Roots:
        """From a statistic's value in each draw of each way, (draws, q)."""
        roots = [(draws - draws.mean(axis=0)) / np.sqrt(len(draws) - 1) for draws in by_way]
        return {self.survey: roots}

    def _score_draws(self, way: int, moves: bool) -> Iterator[tuple[Array, Array | None]]:
        survey = self.survey
        for number in range(_DRAWS):
            rng = np.random.default_rng([way, number])
            weights = multipliers(rng, survey.units[way], survey.inference.maxlags)
            deviation = None
            if moves:
                deviation = self._linearisation.deviation(weights[self.places] - 1, way, rng)
            yield weights, deviation

    def _bootstrap_weights(self) -> Iterator[Array]:
        bootstrap = self._bootstrap
        assert bootstrap is not None and bootstrap.seeds is not None
        inference = self.survey.inference
        is_score = bootstrap.method == "score"
        (units,) = self.survey.units if is_score else inference.units(self.survey.size)
        for seed in bootstrap.seeds:
            yield multipliers(np.random.default_rng(int(seed)), units, inference.maxlags)
