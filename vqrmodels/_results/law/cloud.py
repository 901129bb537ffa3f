"""A weighted cloud of outcomes that stands for the law of Q(U, X), with U independent of X.

The ranks U are those of the fitted rows, the *donors*. Donor j, moved to the covariates x, has the
outcomes

    y_j + Q(U_j, x) - Q(U_j, x_j)

as in Machado and Mata (2005) and Chernozhukov, Fernandez-Val and Melly (2013). The cloud thus has
the data's tails, where ranks from the reference would have the fit's Gaussian extrapolation.

If the potentials move Q by dQ, the donor's rank moves too, so that it keeps its outcomes. The point
then moves by ``dQ(U_j, x) - R dQ(U_j, x_j)``, where R is the Jacobian of Q at x times the inverse
of that at x_j. For R we take the ratio of the two rows' fitted spreads, outcome by outcome.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from vqrmodels._fit.specification import effective_size
from vqrmodels._inference.influence import order_of_rows
from vqrmodels._numerics.chunks import chunks
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.law import pairing
from vqrmodels._results.law.population import Population
from vqrmodels._results.law.sampling import Sampling, Survey
from vqrmodels._runtime.memory import reserve
from vqrmodels._types import Array

_ROUNDING = 1e-9  # of the usual residual. A smaller move is none, so that a point mass stays one


class Donors:
    """A fit's rows of positive weight with their ranks, sorted so that neighbours are alike.

    By default they are all of their survey. In a decomposition, they have some `places` in one.
    """

    def __init__(
        self, fitted: Fitted, survey: Survey | None = None, places: Array | None = None
    ) -> None:
        rows = fitted.spec.data("distribution()").positive()
        sample = fitted.spec.rows("distribution()")
        endog = sample.endog[sample.counted]
        residuals = endog - fitted.map.predict(fitted.grid.law.centre[None], rows.exog)
        order = pairing.along_a_curve(residuals, order_of_rows(endog, rows.exog, rows.weights))
        places = np.arange(len(endog)) if places is None else places
        self.fitted = fitted
        self.sampling = Sampling(fitted, survey or Survey(rows, fitted.inference), places)
        self.endog = endog[order]
        self.rows = Population.of(fitted, rows.exog[order], rows.weights[order], places[order])
        self._exog = rows.exog[order]
        # The size of each outcome's noise, for steps that must be small beside it.
        sizes = np.quantile(np.abs(residuals), 0.68, axis=0)
        self.unit = np.maximum(sizes, 0.1 * np.mean(np.abs(residuals), axis=0))

    @property
    def effective_count(self) -> float:
        return effective_size(self.rows.shares)

    @cached_property
    def readers(self) -> list[sparse.csr_array]:
        """For each outcome, the map from the grid's table of slopes to the donors' coefficients."""
        grid = self.fitted.grid
        reserve(30 * len(self.endog) * grid.entries_per_rank)
        interpolation = grid.interpolation(self.fitted.map.ranks(self.endog, self._exog)[0])
        return [interpolation[outcome :: grid.d] for outcome in range(grid.d)]

    def coefficients(self, varying: Array) -> list[Array]:
        """For each outcome, the gradient of some potentials at the donors' ranks, (n, p)."""
        table = self.fitted.grid.slopes @ varying
        scales = self.fitted.spec.scale
        return [
            scale * (reader @ table) for reader, scale in zip(self.readers, scales, strict=True)
        ]

    @cached_property
    def own_coefficients(self) -> list[Array]:
        return self.coefficients(self.fitted.map.varying)

    @cached_property
    def spreads(self) -> Array:
        return quantile_spreads(self.fitted, self.rows.varying)


def quantile_spreads(fitted: Fitted, varying: Array) -> Array:
    """Rows' fitted spreads over the mean row's, (n, d), from their `Population.varying`."""
    law = fitted.grid.law
    ranges = np.empty((len(varying), law.d))
    for j in range(law.d):
        ends = np.tile(law.centre, (2, 1))
        ends[:, j] = [law.marginal_quantile(j, share) for share in (0.2, 0.8)]
        low, high = (fitted.grid.gradient(ends) @ fitted.map.varying)[j :: law.d]
        # The terms are orthonormal, so the mean row has the first alone.
        ranges[:, j] = varying @ (high - low) / (high - low)[0] if high[0] > low[0] else 1.0
    return np.maximum(ranges, 0.3)


def no_bounds(d: int) -> Array:
    return np.repeat([[-np.inf], [np.inf]], d, axis=1)


@dataclass(frozen=True, eq=False)
class Law:
    """The donors moved to a `population`. Without one they stay put, as the data's own law.

    `bounds` (2, d) clips the outcomes. `start` is what the seed decides of the pairs.
    """

    donors: Donors
    population: Population | None
    bounds: Array
    start: float = 0.5

    def cloud(self, most_partners: int = pairing.MOST_PARTNERS) -> Cloud:
        return Cloud(self, most_partners)


class Cloud:
    """`values` (d, N) are the points' outcomes before clipping, and `weights` (N,) sum to one.

    The points run through the first donor's partners, then the second's, and so on.
    """

    def __init__(self, law: Law, most_partners: int) -> None:
        donors = law.donors
        self.law = law
        self.donors = donors
        self.outcomes = donors.fitted.design.outcomes
        # Where the fit has no covariates, no row moves.
        has_covariates = len(donors.fitted.design.columns) > 1
        self._targets = law.population if has_covariates else None
        if self._targets is None:
            self.values = np.ascontiguousarray(donors.endog.T)
            self.weights = donors.rows.shares
            return
        self._partners, shares = pairing.partners(
            len(donors.endog), self._targets.shares, law.start, most_partners
        )
        reserve(8 * self._partners.size * (len(self.outcomes) + 10))
        self.weights = np.outer(donors.rows.shares, shares).ravel()
        self.values = np.empty((len(self.outcomes), self._partners.size))
        for k, slopes in enumerate(donors.own_coefficients):
            moves = self._at_targets(slopes, self._targets.location[:, k])
            moves -= self._at_donors(slopes, donors.rows.location[:, k])
            moves[np.abs(moves) < _ROUNDING * donors.unit[k]] = 0.0
            self.values[k] = (donors.endog[:, [k]] + moves).ravel()

    @property
    def moves(self) -> bool:
        """Whether the points depend on the fit."""
        return self._targets is not None

    def _at_targets(self, slopes: Array, location: Array) -> Array:
        """One outcome's quantile for each pair, (n, partners), from the donors' coefficients."""
        assert self._targets is not None
        quantiles = location[self._partners]
        for rows in chunks(len(slopes), self._partners.shape[1] * slopes.shape[1], in_cache=True):
            terms = self._targets.varying.take(self._partners[rows], axis=0)
            quantiles[rows] += np.einsum("jkp,jp->jk", terms, slopes[rows])
        return quantiles

    def _at_donors(self, slopes: Array, location: Array) -> Array:
        """The same at each donor's own covariates, (n, 1)."""
        return (location + np.einsum("jp,jp->j", self.donors.rows.varying, slopes))[:, None]

    @cached_property
    def _spreads(self) -> Array:
        assert self._targets is not None
        return quantile_spreads(self.donors.fitted, self._targets.varying)

    # What the delta method needs

    def row_influence(self, by_point: Array) -> Array:
        """Each surveyed row's sum of `by_point`, over the points whose weight it decides."""
        donors = self.donors.rows
        influence = np.zeros(self.donors.sampling.survey.size)
        influence[donors.sampled] = by_point.reshape(len(donors), -1).sum(axis=1)
        if self._targets is not None and self._targets.sampled is not None:
            by_target = np.bincount(self._partners.ravel(), by_point, len(self._targets))
            influence[self._targets.sampled] += by_target
        return influence

    def gradient(self, slopes: dict[int, Array]) -> Array:
        """The gradient in the potentials, from the `slopes` in the points' outcomes, by outcome."""
        assert self._targets is not None
        targets = self._targets
        donors = self.donors
        fitted = donors.fitted
        space = fitted.solution.coordinates.space
        count, partners = self._partners.shape
        by_slope = np.zeros((fitted.grid.slopes.shape[0], space.varying))
        by_shift = np.zeros((targets.shifts.shape[1], space.d))
        for k, by_point in slopes.items():
            used = np.flatnonzero(by_point)  # a quantile or an event depends on few of the points
            starts = np.searchsorted(used, np.arange(count + 1) * partners)
            layout = by_point[used] * fitted.spec.scale[k], self._partners.ravel()[used], starts
            pairs = sparse.csr_array(layout, (count, len(targets)))
            taken_back = pairs @ self._spreads[:, k] / donors.spreads[:, k]
            by_donor = pairs @ targets.varying - taken_back[:, None] * donors.rows.varying
            by_slope += donors.readers[k].T @ by_donor
            by_shift[:, k] = (
                targets.shifts.T @ pairs.sum(axis=0) - donors.rows.shifts.T @ taken_back
            )
        return space.collect(fitted.grid.slopes.T @ by_slope, by_shift)

    # What a draw needs

    def drawn(self, row_weights: Array, deviation: Array | None) -> tuple[Array, Array]:
        """`values` and `weights`, with the surveyed rows reweighted and the potentials moved."""
        donors = self.donors
        targets = self._targets
        weights = (
            self.weights.reshape(len(donors.rows), -1) * row_weights[donors.rows.sampled, None]
        )
        if targets is None or deviation is None:
            return self.values, weights.ravel() / weights.sum()
        if targets.sampled is not None:
            weights *= row_weights[targets.sampled][self._partners]
        varying, shifts = donors.fitted.solution.coordinates.space.expand(deviation)
        shifts = shifts * donors.fitted.spec.scale
        values = self.values.copy()
        for k, slopes in enumerate(donors.coefficients(varying)):
            ratios = self._spreads[self._partners, k] / donors.spreads[:, [k]]
            moves = self._at_targets(slopes, targets.shifts @ shifts[:, k])
            moves -= ratios * self._at_donors(slopes, donors.rows.shifts @ shifts[:, k])
            values[k] += moves.ravel()
        return values, weights.ravel() / weights.sum()
