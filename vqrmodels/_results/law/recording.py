"""How an outcome with ties is recorded: the map from a continuous value to its own."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from vqrmodels._types import Array

# A value is a mass if it holds this share of the weight, in so many rows.
_LEAST_SHARE = 0.01
_LEAST_ROWS = 5
_BOUND_ROWS = 10  # a tail that merely thins out seldom ends on so many


@dataclass(frozen=True, eq=False)
class Values:
    """An outcome's distinct `values`, rising, and their `counts` of rows.

    `which` is each row's value. It means nothing for a row in which the outcome is not seen.
    """

    values: Array
    counts: Array
    which: Array
    is_seen: Array

    @classmethod
    def of(cls, y: Array) -> Values:
        values, which, counts = np.unique(y, return_inverse=True, return_counts=True)
        return cls(values, counts, which, np.ones(len(y), bool))

    def take(self, rows: Array) -> Values:
        return replace(self, which=self.which[rows], is_seen=self.is_seen[rows])

    def has_a_mass(self, shares: Array) -> bool:
        heavy = np.bincount(self.which, shares) >= _LEAST_SHARE
        return bool((heavy & (self.counts >= _LEAST_ROWS)).any())

    @cached_property
    def step(self) -> float:
        """If the values are whole numbers, the greatest step that they all lie apart; else zero."""
        values = self.values
        if np.abs(values).max() > 2**53 or (values % 1).any():
            return 0.0
        return float(np.gcd.reduce(np.diff(values.astype(np.int64))))

    @cached_property
    def bounds(self) -> tuple[bool, bool]:
        """Whether the least and the greatest value are bounds, at which the outcome piles up."""

        def is_bound(end: int, next_in: int) -> bool:
            rows = self.counts[end]
            is_heap = rows >= _BOUND_ROWS or rows > max(self.counts[next_in], 2)
            return bool(is_heap or self.values[end] == 0 or len(self.values) == 2)

        return is_bound(0, 1), is_bound(-1, -2)

    @cached_property
    def has_interval(self) -> Array:
        """Which values stand for an interval of latent ones: those that are tied, and bounds."""
        has_interval = self.counts > 1
        has_interval[[0, -1]] |= self.bounds
        return has_interval

    def row_scores(self, shares: Array) -> Array:
        """The normal score of the middle of each row's value; zero where it is not seen."""
        seen = shares * self.is_seen
        mass = np.bincount(self.which, seen) / seen.sum()
        scores = special.ndtri(np.clip(np.cumsum(mass) - mass / 2, 1e-12, 1 - 1e-12))
        return scores[self.which] * self.is_seen

    def normal_scores(self, shares: Array) -> Array:
        """The normal scores (2, values) at which each value starts and ends; infinite at bounds."""
        mass = np.bincount(self.which, shares)
        ends = np.cumsum(mass)
        levels = np.array([ends - mass, ends])
        levels[:, ~self.has_interval] = (ends - mass / 2)[~self.has_interval]
        # An open end leaves room for values beyond the sample's.
        room = np.minimum(mass[[0, -1]], 1 / len(shares)) / 4
        scores = special.ndtri(np.clip(levels, max(room[0], 1e-12), 1 - max(room[1], 1e-12)))
        is_floor, is_ceiling = self.bounds
        scores[0, 0] = -np.inf if is_floor else scores[0, 0]
        scores[1, -1] = np.inf if is_ceiling else scores[1, -1]
        return scores


@dataclass(frozen=True, eq=False)
class Recording:
    """With `ends` (2, values), each value takes the latent ones between its two ends.

    Between values that are not tied the map is linear, and it continues past an end that is no
    bound. Without `ends`, the latent outcome is in the recorded one's units. Either way, whole
    numbers stay whole, and an outcome that is never negative stays so.
    """

    distinct: Values
    ends: Array | None = None

    def __call__(self, latent: Array) -> Array:
        values = self.distinct.values
        step = self.distinct.step
        recorded = latent if self.ends is None else self._interpolated(latent)
        if step:
            recorded = values[0] + step * np.rint((recorded - values[0]) / step)
        if values[0] == 0 or (step and values[0] > 0):
            recorded = np.maximum(recorded, values[0] % step if step else 0.0)
        return recorded

    @cached_property
    def _knots(self) -> tuple[Array, Array]:
        assert self.ends is not None
        latent = np.maximum.accumulate(self.ends.T.ravel())
        finite = np.isfinite(latent)
        return latent[finite], self.distinct.values.repeat(2)[finite]

    def _interpolated(self, latent: Array) -> Array:
        knots, values = self._knots
        recorded = np.interp(latent, knots, values, left=values[0], right=values[-1])
        # A tail continues at its slope over the last unit, which is the latent noise's spread.
        inner = np.interp([knots[0] + 1, knots[-1] - 1], knots, values)
        slopes = np.maximum(np.abs(values[[0, -1]] - inner), self.distinct.step)
        is_floor, is_ceiling = self.distinct.bounds
        if not is_ceiling:
            recorded += slopes[1] * np.maximum(latent - knots[-1], 0.0)
        if not is_floor:
            below = np.flatnonzero(latent < knots[0])
            fall = slopes[0] * (latent[below] - knots[0])
            least = values[0]
            recorded[below] = least * np.exp(fall / least) if least > 0 else least + fall
        return recorded
