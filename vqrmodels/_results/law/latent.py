"""Continuous latent outcomes behind those that have point masses.

A linear move would smear a mass, and could not change its size. So such an outcome is taken to be
a rising function of a latent one, which is normal given the terms and the other outcomes, as in
Hoff's (2007) extended rank likelihood. Tobit, probit and ordered probit models are cases of this.

Two steps alternate. The function is that under which the outcome has its observed distribution, as
in Chen, Jin and Ying (2002). The regression is an EM step, in which a tied row counts by its
expected latent value. At the end, each tied row is placed in its interval at random. The normal law
decides only the scale and those places: the quantile regression is then fitted to the result.

An outcome may be seen in some rows only, as an amount is for those who take part. Its two steps
then rest on those rows, and the others' interval is the whole line.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import special

from vqrmodels._inference.leverage import effect_leverage
from vqrmodels._numerics import normal
from vqrmodels._numerics.least_squares import Projection, Regression
from vqrmodels._results.law.recording import Recording, Values
from vqrmodels._types import Array

Terms: TypeAlias = tuple[Array, Array, tuple[int, ...]]
"""The arguments of a `Regression`."""

MOST_ROUNDS = 50
_SETTLED = 0.01  # standard errors: the change in the regression below which the rounds stop
_SPACING = 0.2  # of the mesh on which the latent outcome's distribution is tabulated
_MOST_MEAN = 100.0  # where covariates separate the values, the means would grow without end
# Of the variance given the terms. The other outcomes may explain it all, as a wage does its log.
# Each would then follow the others alone, and their common scale would drift.
_LEAST_NOISE = 0.1
_UNSEEN = 1e-6  # of its weight, which a row keeps where its outcome is not seen
_POINT = 1e-6  # a narrower interval counts as one
_TAIL = 7.0  # standard deviations of the noise


@dataclass(frozen=True, eq=False)
class Truncated:
    """Standard normal laws, each within `low` and `high`. Where those are equal, it is a point."""

    low: Array
    high: Array

    @cached_property
    def _logs(self) -> tuple[Array, Array, Array, Array]:
        """The intervals' positions, whether each is mirrored into the lower tail for precision, and
        the logs of the probabilities below its two ends there.
        """
        rows = np.flatnonzero(self.high - self.low > _POINT)
        low, high = self.low[rows], self.high[rows]
        is_mirrored = low > -high
        ends = np.where(is_mirrored, [-high, -low], [low, high])
        below, up_to = special.log_ndtr(ends)
        return rows, is_mirrored, below, up_to

    @property
    def log_likelihoods(self) -> Array:
        """The log of each interval's probability, or of a point's density."""
        rows, _, below, up_to = self._logs
        found = normal.log_density(self.low)
        found[rows] = up_to + np.log1p(-np.exp(below - up_to))
        return found

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """The mean and the mean square, (2, n); and their derivatives in each end, (2, 2, n)."""
        rows = self._logs[0]
        point = np.clip(self.low, -1e3, 1e3)
        moments = np.array([point, point**2])
        slopes = np.zeros((2, *moments.shape))
        slopes[:, 0] = np.ones(len(point)), 2 * point

        ends = np.clip([self.low[rows], self.high[rows]], -1e3, 1e3)
        densities = np.exp(normal.log_density(ends) - self.log_likelihoods[rows]) * [[1], [-1]]
        moments[:, rows] = densities.sum(axis=0), 1 + np.sum(ends * densities, axis=0)
        slopes[0][:, rows] = densities * (moments[0, rows] - ends)
        slopes[1][:, rows] = densities * (moments[1, rows] - ends**2)
        return moments, slopes

    def quantiles(self, uniform: Array) -> tuple[Array, Array]:
        """The quantiles at these levels, and their derivatives in each end, (2, n)."""
        rows, is_mirrored, below, up_to = self._logs
        u = np.clip(uniform[rows], 1e-6, 1 - 1e-6)
        rising = np.where(is_mirrored, 1 - u, u)
        found = special.ndtri_exp(np.logaddexp(below + np.log1p(-rising), up_to + np.log(rising)))
        values = self.low.copy()
        values[rows] = np.where(is_mirrored, -found, found)
        slopes = np.array([np.ones(len(values)), np.zeros(len(values))])
        ends = np.array([self.low[rows], self.high[rows]])
        slopes[:, rows] = [1 - u, u] * np.exp(normal.log_density(ends) - normal.log_density(found))
        return values, slopes


class LatentOutcome:
    """One outcome's latent values, which have these `means` and a standard normal noise."""

    def __init__(self, distinct: Values, scores: Array, means: Array, shares: Array) -> None:
        """`scores` are `Values.normal_scores`, which become the ends of each value's interval."""
        self.means = means
        first = np.floor((means.min() - _TAIL) / _SPACING)
        self.mesh = _SPACING * np.arange(first, (means.max() + _TAIL) / _SPACING + 1)
        place, part = np.divmod(means / _SPACING - first, 1.0)
        place = place.astype(np.intp)
        self.nearest = place + (part > 0.5)
        size = len(self.mesh)
        mass = np.bincount(place, shares * (1 - part), size)
        mass += np.bincount(place + 1, shares * part, size)
        steps = _SPACING * np.arange(1 - size, size)
        cdf = np.convolve(mass, special.ndtr(steps), "valid")
        self._density = np.convolve(mass, normal.density(steps), "valid")
        self._scores = scores
        tabulated = special.ndtri(np.clip(cdf, 1e-15, 1 - 1e-15))
        ends = np.where(np.isinf(scores), scores, np.interp(scores, tabulated, self.mesh))
        self.recording = Recording(distinct, ends)
        self.row_ends = ends[:, distinct.which]
        self.row_ends[:, ~distinct.is_seen] = [[-np.inf], [np.inf]]
        self.noise = Truncated(*(self.row_ends - means))

    @property
    def log_likelihood_ratios(self) -> Array:
        """How much likelier each row's value is given its mean than it is overall."""
        low, high = self.row_ends
        masses = np.diff(special.ndtr(self._scores), axis=0)[0, self.recording.distinct.which]
        overall = np.where(high - low > _POINT, masses, np.interp(low, self.mesh, self._density))
        return self.noise.log_likelihoods - np.log(np.maximum(overall, 1e-300))

    def place(self, uniform: Array) -> Array:
        """Each row's latent value. `placing_slopes` then has its derivatives in its two ends."""
        noise, self.placing_slopes = self.noise.quantiles(uniform)
        low, high = self.row_ends
        return np.where(low == high, low, self.means + noise)


class Latent:
    """The latent outcomes of some rows, which are in an order that follows from their values.

    `start` (n, columns) has every outcome's normal
    scores, and `owners` numbers the recorded outcome that each column stands for. `tied` has the
    distinct values of each column that is latent.

    Attributes
    ----------
    values : (n, columns) the latent outcomes; for the others, `start`.
    outcomes : the model of each column in `tied`.
    terms, terms_of : least squares on the terms, over all the rows and over each column's.
    partners : for each column in `tied`, those of the other outcomes.
    """

    def __init__(
        self,
        design: Terms,
        shares: Array,
        tied: dict[int, Values],
        start: Array,
        owners: Array,
    ) -> None:
        self._design = design
        self._tied = tied
        self._owners = owners
        regression = Regression(*design)
        self.terms = Projection(regression, shares)
        self.terms_of = dict.fromkeys(tied, self.terms)
        for k, distinct in tied.items():
            if not distinct.is_seen.all():
                seen = shares * np.where(distinct.is_seen, 1.0, _UNSEEN)
                self.terms_of[k] = Projection(regression, seen / seen.sum())
        # Fixed effects absorb this share of the residuals' variance.
        self._absorbed = {
            k: each.shares @ effect_leverage(design[1], each.shares)
            for k, each in self.terms_of.items()
        }
        self.partners = {k: np.flatnonzero(owners != owners[k]) for k in tied}
        self._is_coupled = len(set(owners[list(tied)])) > 1
        self.values = start.copy()
        self.outcomes: dict[int, LatentOutcome] = {}
        self._on_others: dict[int, tuple[Array, Array]] = {}

    def settle(self, rounds: int = MOST_ROUNDS) -> Latent:
        """Alternate the two steps. With several tied outcomes, the places are a Gibbs sampler's."""
        n = len(self.values)
        shares = {k: each.shares for k, each in self.terms_of.items()}
        scores = {k: distinct.normal_scores(shares[k]) for k, distinct in self._tied.items()}
        is_settled = False
        for number in range(rounds, 0, -1):
            is_last = number == 1 or is_settled
            change = 0.0
            for turn, (k, distinct) in enumerate(self._tied.items()):
                before = self.outcomes.get(k)
                means = self._regressed(k, before)
                change += np.inf if before is None else shares[k] @ (means - before.means) ** 2
                self.outcomes[k] = LatentOutcome(distinct, scores[k], means, shares[k])
                if is_last or self._is_coupled:
                    rng = np.random.default_rng([turn, 1 if is_last else number])
                    self.values[:, k] = self.outcomes[k].place(rng.random(n))
            if is_last:
                break
            is_settled = not self._is_coupled and change * n < _SETTLED**2
        return self

    def reweighted(self, weights: Array) -> Latent:
        """The same with the rows' shares multiplied by these weights, starting from this."""
        shares = self.terms.shares * weights
        other = Latent(self._design, shares / shares.sum(), self._tied, self.values, self._owners)
        other.outcomes = dict(self.outcomes)
        other._on_others = dict(self._on_others)
        return other.settle(MOST_ROUNDS // 3)

    def others(self, k: int) -> tuple[Array, Array]:
        """A column's `partners` net of the terms, and the map to their coefficients."""
        terms = self.terms_of[k]
        others = terms.net(self.values[:, self.partners[k]])
        weighted = others.T * terms.shares
        return others, np.linalg.pinv(weighted @ others, 1e-10) @ weighted

    def _regressed(self, k: int, before: LatentOutcome | None) -> Array:
        """The EM step: an outcome's new means, centred and in standard deviations of the noise."""
        terms = self.terms_of[k]
        shares = terms.shares
        others, to_slopes = self.others(k)
        expected = self.values[:, k]
        variance = 0.0
        if before is not None:
            means, noise = before.means, before.noise
            if self._is_coupled:  # the others have been placed again since
                earlier, slopes = self._on_others[k]
                means = means + (others - earlier) @ slopes
                noise = Truncated(*(before.row_ends - means))
            (mean, square), _ = noise.moments
            expected = means + mean
            variance = shares @ (square - mean**2)
        slopes = to_slopes @ expected
        given_terms = terms.net(expected[:, None])[:, 0]
        residuals = given_terms - others @ slopes
        variance += shares @ residuals**2 / (1 - self._absorbed[k])
        spread = np.sqrt(max(variance, _LEAST_NOISE * shares @ given_terms**2) + 1e-12)
        self._on_others[k] = others, slopes / spread
        means = (expected - residuals - shares @ expected) / spread
        return np.clip(means, -_MOST_MEAN, _MOST_MEAN)
