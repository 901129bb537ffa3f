"""How a statistic errs because the latent outcomes are estimated.

A change in the rows' weights changes each latent outcome's regression, and the latent values at
which its recorded values start and end. Those change the donors' places, and the regression again.
This follows a statistic's slopes back through those rounds, as reverse differentiation does, and
so finds each row's influence. The ends are tracked at a few dozen *nodes*.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from vqrmodels._numerics import normal
from vqrmodels._numerics.matrices import indicators
from vqrmodels._results.law.latent import MOST_ROUNDS, Latent
from vqrmodels._types import Array

_FIRST_ROUNDS = 4  # in which an influence may still grow, as it reaches other outcomes
_NEGLIGIBLE = 1e-3  # of the influence so far


class LatentError:
    """The derivatives of one latent outcome's two steps."""

    def __init__(self, latent: Latent, k: int) -> None:
        self._terms = latent.terms_of[k]
        self.partners: list[int] = latent.partners[k].tolist()
        self._own = own = latent.outcomes[k]
        self._others, self._to_slopes = latent.others(k)
        self.slopes_on_others = self._to_slopes @ own.means
        # No node lies within a value's interval, since the data say nothing of where it would be.
        assert own.recording.ends is not None
        ends = np.unique(own.recording.ends[np.isfinite(own.recording.ends)])
        after = np.searchsorted(ends, own.mesh)
        self.nodes = np.unique(ends.take([after - 1, after], mode="clip"))
        self._by_end = [indicators(self.node_of(each), len(self.nodes)).T for each in own.row_ends]
        self._first_above = np.searchsorted(self.nodes, latent.values[:, k])

        distances = self.nodes - own.mesh[:, None]
        kernel = normal.density(distances)
        self._densities = np.bincount(own.nearest, self._terms.shares, len(own.mesh)) @ kernel
        self._kernel = kernel / self._densities
        self._below = special.ndtr(distances)

    def node_of(self, latent: Array) -> Array:
        """The position of the nearest node."""
        return np.searchsorted((self.nodes[1:] + self.nodes[:-1]) / 2, latent)

    def through_ends(self, by_value: Array, by_end: Array) -> tuple[Array, Array]:
        """From slopes in some values and in their rows' two ends, those in the means and nodes."""
        by_node = self._by_end[0] @ by_end[0] + self._by_end[1] @ by_end[1]
        return by_value - by_end.sum(axis=0), by_node

    def through_places(self, by_place: Array) -> tuple[Array, Array]:
        """The same from slopes in the rows' latent values, (n, q)."""
        return self.through_ends(by_place, self._own.placing_slopes[:, :, None] * by_place)

    def round(self, by_mean: Array, by_node: Array) -> tuple[Array, Array, Array, Array]:
        """One round back, from the slopes in the means (n, q) and in the nodes.

        Returns the rows' influence in this round, the same two slopes a round earlier, and the
        slopes in the latent values of each of its `partners`, (partners, n, q).
        """
        own = self._own
        shares = self._terms.shares[:, None]
        (mean, square), (mean_slopes, square_slopes) = own.noise.moments

        # A node moves to keep the observed share of the rows below it.
        scaled = by_node / self._densities[:, None]
        above = np.pad(np.cumsum(scaled[::-1], axis=0)[::-1], ((0, 1), (0, 0)))
        influence = shares * (above[self._first_above] - (self._below @ scaled)[own.nearest])
        by_mean = by_mean + shares * (self._kernel @ by_node)[own.nearest]

        # The means are the centred fit of the expected latent values, over the residuals' spread.
        by_mean -= shares * by_mean.sum(axis=0)
        per_share = by_mean / shares
        slopes = self._to_slopes @ per_share
        by_expected = shares * (per_share - self._terms.net(per_share) + self._others @ slopes)
        by_square = -shares * (own.means @ by_mean) / 2
        influence += by_expected * mean[:, None] + by_square * (square[:, None] - 1)

        by_end = mean_slopes[:, :, None] * by_expected + square_slopes[:, :, None] * by_square
        by_other = np.multiply.outer(self.slopes_on_others, by_mean - by_expected)
        by_other += slopes[:, None] * (shares * mean[:, None])
        return influence, *self.through_ends(by_expected, by_end), by_other


def influence_of(
    errors: dict[int, LatentError], by_place: dict[int, Array], by_node: dict[int, Array]
) -> Array:
    """Each row's influence, (n, q), from slopes in the donors' latent values and in the nodes."""
    pending = {}
    for k, error in errors.items():
        by_mean, through_ends = error.through_places(by_place[k])
        pending[k] = by_mean, by_node[k] + through_ends
    total = np.zeros(by_mean.shape)
    before = np.zeros(by_mean.shape[-1])
    for number in range(MOST_ROUNDS):
        added = np.zeros(total.shape)
        for k, error in errors.items():
            influence, by_mean, of_nodes, by_other = error.round(*pending[k])
            pending[k] = by_mean, of_nodes
            added += influence
            for other, slopes in zip(error.partners, by_other, strict=True):
                if other in errors:
                    more = errors[other].through_places(slopes)
                    pending[other] = pending[other][0] + more[0], pending[other][1] + more[1]
        # Where outcomes nearly determine each other, the series is only asymptotic. A statistic's
        # then ends at its least term, and `before` stays zero.
        size = np.sum(added**2, axis=0)
        is_falling = (size < before) | (number < _FIRST_ROUNDS)
        total += added * is_falling
        before = size * is_falling
        if (before <= _NEGLIGIBLE**2 * np.sum(total**2, axis=0)).all():
            break
    return total
