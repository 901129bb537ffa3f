"""The sampling error of a statistic of a cloud, under each kind of covariance.

A statistic errs because the rows are a sample: directly, since they give the cloud its donors and
perhaps its covariates, and through the fitted shifts. An error is kept as *roots*: matrices R,
with a column for each statistic, whose ``R'R`` is its covariance. A line of R belongs to a row, a
cluster, a window of time or a draw. So the roots of a difference are the differences of the roots,
which allows for all that the two sides share.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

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


class Draw(NamedTuple):
    """The surveyed rows' `weights` in one `way`, and the change in the terms' mean coefficients."""

    weights: Array
    way: int
    location: Array | None


def covariance_of(roots: Roots) -> Array:
    """The statistics' covariance matrix."""
    parts = ([root.T @ root for root in ways] for ways in roots.values())
    return np.sum([p[0] if len(p) == 1 else meat.two_way_rescaled(*p) for p in parts], axis=0)


def variances_of(roots: Roots) -> Array:
    """Its diagonal."""
    parts = ([np.einsum("ij,ij->j", root, root) for root in ways] for ways in roots.values())
    return np.sum([p[0] if len(p) == 1 else meat.two_way_variances(*p) for p in parts], axis=0)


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
        is_clustered = self.inference.clusters is not None
        return self.inference.summed(influence, self.units[way] if is_clustered else np.empty(0))


class DrawnSurvey(Survey):
    """A survey whose roots have a line for each draw of the rows' weights."""

    def factors_of(self, way: int) -> Iterator[Array]:
        """What each draw multiplies the rows' weights by."""
        for number in range(_DRAWS):
            rng = np.random.default_rng([way, number])
            yield multipliers(rng, self.units[way], self.inference.maxlags)

    def summed(self, influence: Array, way: int) -> Array:
        return root_of_draws(np.array([(each - 1) @ influence for each in self.factors_of(way)]))


def root_of_draws(draws: Array) -> Array:
    """From some statistics' values in each draw, (draws, q)."""
    return (draws - draws.mean(axis=0)) / np.sqrt(len(draws) - 1)


class Sampling:
    """How one fit errs. Its rows have the `places` in a `survey`, which may hold other rows too."""

    def __init__(self, fitted: Fitted, survey: Survey, places: Array) -> None:
        self.survey = survey
        self.places = places
        self._fitted = fitted
        covariance = fitted.covariance
        # A bootstrap from before format 3 has no seeds, and so cannot say how it weighted the rows.
        # With instruments, its draws of the shifts would count the first stage a second time.
        self._bootstrap: Bootstrap | None = None
        if isinstance(covariance, Bootstrap) and not fitted.design.controls:
            self._bootstrap = None if covariance.seeds is None else covariance

    @cached_property
    def inference(self) -> Inference:
        """The survey's, for the fit's own rows."""
        inference = self.survey.inference
        if inference.clusters is None:
            return inference
        ways = [pd.factorize(way[self.places])[0] for way in inference.ways]
        return replace(inference, clusters=np.column_stack(ways).squeeze())

    @cached_property
    def _linearisation(self) -> Linearisation:
        fitted = self._fitted
        rows = fitted.spec.data("distribution()")
        sandwich = fitted.covariance
        if not isinstance(sandwich, Sandwich):
            sandwich = Sandwich.of(rows, fitted.grid, fitted.solution, self.inference)
        return Linearisation(rows, fitted.grid, fitted.solution, self.inference, sandwich)

    def roots(self, direct: list[Array], by_location: Array | None) -> Roots:
        """By the delta method. `direct` has, for each way, the surveyed rows' influence (n, q).

        `by_location` (q, terms, d) has the statistics' gradients in the terms' mean coefficients.
        """
        gradients = None if by_location is None else np.array([*map(self._gradient, by_location)])
        if self._bootstrap is not None:
            changes = np.array([(weights - 1) @ direct[0] for weights in self._bootstrap_weights()])
            if gradients is not None:
                changes += self._bootstrap.deviations @ gradients.T
            return self.roots_of_draws([changes])
        roots: Roots = {}
        if gradients is not None:
            through_fit, of_ties = self._linearisation.influence(gradients)
            for total, part in zip(direct, through_fit, strict=True):
                total[self.places] += part
            roots[self] = [of_ties]
        summed = [self.survey.summed(part, way) for way, part in enumerate(direct)]
        return roots | {self.survey: summed}

    def _location(self, deviation: Array) -> Array:
        """The change in the terms' mean coefficients, (terms, d), for one in the unknowns."""
        fitted = self._fitted
        varying, shifts = fitted.solution.coordinates.space.expand(deviation)
        return np.vstack([(fitted.grid.mean_gradient @ varying).T, shifts]) * fitted.spec.scale

    def _gradient(self, by_location: Array) -> Array:
        """The transpose of `_location`."""
        fitted = self._fitted
        space = fitted.solution.coordinates.space
        varying, shifts = np.split(by_location * fitted.spec.scale, [space.varying])
        return space.collect((varying @ fitted.grid.mean_gradient).T, shifts)

    def draws(self, moves: bool) -> Iterator[Iterator[Draw]]:
        """For each way, draws of the surveyed rows' weights and, if it `moves`, of the fit.

        The draws are the same in every call, so that those of two statistics can be subtracted.
        """
        if self._bootstrap is None:
            yield from (self._score_draws(way, moves) for way in range(len(self.survey.units)))
            return
        pairs = zip(self._bootstrap_weights(), self._bootstrap.deviations, strict=True)
        yield (Draw(weights, 0, self._location(each) if moves else None) for weights, each in pairs)

    def roots_of_draws(self, by_way: list[Array]) -> Roots:
        """From a statistic's value in each draw of each way, (draws, q)."""
        return {self.survey: [root_of_draws(draws) for draws in by_way]}

    def _score_draws(self, way: int, moves: bool) -> Iterator[Draw]:
        survey = self.survey
        for number in range(_DRAWS):
            rng = np.random.default_rng([way, number])
            weights = multipliers(rng, survey.units[way], survey.inference.maxlags)
            location = None
            if moves:
                deviation = self._linearisation.deviation(weights[self.places] - 1, way, rng)
                location = self._location(deviation)
            yield Draw(weights, way, location)

    def _bootstrap_weights(self) -> Iterator[Array]:
        bootstrap = self._bootstrap
        assert bootstrap is not None and bootstrap.seeds is not None
        inference = self.survey.inference
        is_score = bootstrap.method == "score"
        (units,) = self.survey.units if is_score else inference.units(self.survey.size)
        for seed in bootstrap.seeds:
            yield multipliers(np.random.default_rng(int(seed)), units, inference.maxlags)
