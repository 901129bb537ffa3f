"""How the points of a cloud, and their weights, answer to the rows of the sample.

Balancing cancels the fit's error in the formula's terms, to first order. So a donor's
influence on a statistic is its weight times the statistic's ordinary influence function. Shifts are
not balanced, and their error moves each block's points together.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vqrmodels._inference.leverage import inflation
from vqrmodels._numerics.matrices import indicators
from vqrmodels._results.law import curve
from vqrmodels._results.law.cloud import Cloud
from vqrmodels._runtime.compiled import kernel
from vqrmodels._types import Array, Matrix


class Influence(NamedTuple):
    """The influence of each point on some statistics.

    With `bins`, it is `values` times the row of `by_bin` (bins, statistics) for the point's bin.
    Without, there is one statistic. Either way it has the mean zero.
    """

    values: Array
    bins: Array | None = None
    by_bin: Array = np.ones((1, 1))


class SampledCloud(Cloud):
    """A cloud that knows its sampling error."""

    @cached_property
    def _beside(self) -> dict[int, list[Array]]:
        return {}

    # What the delta method needs

    @property
    def has_shifts(self) -> bool:
        """Whether the points err with the fit's shifts."""
        targets = self.law.population
        return targets is not None and targets.terms.shape[1] > targets.varying.shape[1]

    @cached_property
    def step(self) -> Array:
        """A step in each outcome over which to take a statistic's slope, at Silverman's rate."""
        targets = self.law.population
        assert targets is not None
        return self.donors.unit * (targets.shares @ targets.spreads) * self.effective_rows**-0.2

    @cached_property
    def _ways(self) -> Array:
        """The donors' weighted terms for each way of summing influences, (ways, n, p)."""
        donors = self.donors
        if self.law.population is None:
            return np.multiply.outer(donors.sampling.survey.factors, self._terms)
        return donors.corrected_terms

    def beside(self, k: int) -> list[dict[str, Array]]:
        """`columns`, with every point moved a `step` up one row of `values`, and a step down."""
        owner = self.donors.untied.owners[k]
        if k not in self._beside:
            self._beside[k] = []
            for move in (self.step[k], -self.step[k]):
                values = list(self.values)
                values[k] = values[k] + move
                self._beside[k].append(self._column(owner, values))
        return [self.columns | {self.outcomes[owner]: each} for each in self._beside[k]]

    def row_influence(self, influence: Influence) -> tuple[list[Array], Array]:
        """Each surveyed row's influence with the shifts held fixed, (rows, statistics), by way.

        Also what making the weights positive took off each statistic, which no influence shows.
        """
        donors = self.donors
        sampling = donors.sampling
        targets = self.law.population
        pairs = self._pairs
        influence = self._steadied(influence)
        ways = self._ways
        is_sampled = targets is not None and targets.sampled is not None
        has_partners = is_sampled and not pairs.is_full
        count = len(influence.by_bin)
        by_block = np.zeros((2, len(pairs.shares), count))
        by_donor = np.zeros((len(ways), len(donors.rows), count))
        by_partner = np.zeros((pairs.blocks.shape[1] * has_partners, count))
        bins = np.zeros(0, np.int32) if influence.bins is None else influence.bins
        partners = pairs.partners if has_partners else np.zeros((0, 0), np.int32)
        weights = self._terms, ways, self._block_terms, pairs.shares
        _add_up(influence.values, bins, partners, *weights, by_block, by_donor, by_partner)

        # A donor's influence is about each block's mean, whose own error is the population's.
        balanced, plain = by_block @ influence.by_bin
        explained = self._block_terms.T @ (pairs.shares[:, None] * balanced)
        by_way = np.zeros((len(ways), sampling.survey.size, balanced.shape[1]))
        for total, own, terms in zip(by_way, by_donor, ways, strict=True):
            total[donors.rows.sampled] = own @ influence.by_bin - terms @ explained
        if targets is not None and is_sampled:
            between = balanced - pairs.shares @ balanced - plain * has_partners
            of_rows = pairs.blocks.T @ between
            if has_partners:
                of_rows += by_partner @ influence.by_bin
            of_rows *= inflation(np.array(1 / self.law.sampled_clusters))
            by_way += self.to_survey @ of_rows
        return list(by_way), pairs.shares @ balanced

    @cached_property
    def to_survey(self) -> Matrix:
        """Sums over a sampled population's rows, for each surveyed row that they stand for."""
        assert self.law.population is not None and self.law.population.sampled is not None
        return indicators(self.law.population.sampled, self.donors.sampling.survey.size).T

    def _steadied(self, influence: Influence) -> Influence:
        """A quantile's influence at one unit, scaled up if the rows in its tail are light ones.

        They are few, so their weights are no guide to those that the tail has in other samples.
        """
        if influence.bins is None or len(self._pairs.shares) > 1:
            return influence
        count = len(influence.by_bin)
        by_weight, by_square = (
            np.bincount(influence.bins, weights, count) @ influence.by_bin**2 / weights.sum()
            for weights in (
                self.weights * influence.values,
                (self._signed() * influence.values) ** 2,
            )
        )
        ratios = np.divide(by_weight, by_square, out=np.ones(len(by_weight)), where=by_square > 0)
        return influence._replace(by_bin=influence.by_bin * np.sqrt(np.maximum(ratios, 1.0)))

    def block_totals(self, influence: Influence) -> Array:
        """The weighted sum of the influence over each block's points, (k, statistics)."""
        blocks = np.arange(len(self._pairs.shares))
        return self._totals(influence, self.weights, blocks[None], len(blocks))

    def latent_totals(self, k: int, influence: Influence) -> Array:
        """Sums whose slopes, as the points move along an outcome with a mass, are those in each
        donor's latent value, and below them those in each of `LatentError.nodes`.

        A point that has not moved keeps its recorded value, whatever its latent one.
        """
        weights, scaled, nodes = self._latent_points[k]
        each = np.arange(len(nodes))[:, None]
        by_donor = self._totals(influence, scaled, each, len(each))
        by_node = self._totals(influence, weights, nodes, len(self.donors.untied.errors[k].nodes))
        return np.vstack([by_donor, -by_node])

    def control_totals(self, k: int, influence: Influence) -> Array:
        """Sums whose slopes, as the points move along a column, are those in each donor's own value
        of it, and then those in each control of the population's rows, by surveyed row.
        """
        signed = self._signed()
        each = np.arange(len(self.donors.endog))[:, None]
        totals = [self._totals(influence, signed * self._scaling(k).ravel(), each, len(each))]
        for slopes in self._control_slopes:
            count = self.to_survey.shape[1]
            by_partner = self._totals(influence, signed * slopes[k], self._pairs.partners, count)
            totals.append(self.to_survey @ by_partner)
        return np.vstack(totals)

    @cached_property
    def _control_slopes(self) -> list[Array]:
        """For each control, the points' slopes in their partners' value of it."""
        donors = self.donors
        law = self.law
        assert law.population is not None
        slopes = []
        for raised, step in zip(law.raised, donors.control_steps, strict=True):
            raised = replace(raised, weights=law.population.weights)
            moved = donors.moved(raised, self._pairs.partners, self._stretch, self._is_mixture)
            slopes.append((moved.reshape(self.values.shape) - self.values) / step)
        return slopes

    @cached_property
    def _latent_points(self) -> dict[int, tuple[Array, Array, Array]]:
        """By outcome: the moved points' weights, those times their `_scaling`, and their nodes."""
        signed = self._signed()
        found = {}
        for k, error in self.donors.untied.errors.items():
            values = self.values[k].reshape(self._pairs.partners.shape)
            weights = signed * (values != self.donors.endog[:, [k]]).ravel()
            found[k] = weights, weights * self._scaling(k).ravel(), error.node_of(values)
        return found

    def _scaling(self, k: int) -> Array:
        """What a donor's residual is multiplied by as it is moved to each block, (n, k)."""
        targets = self.law.population
        assert targets is not None
        spreads = self._pairs.block_means(targets.spreads)[:, k]
        return np.outer(self._stretch[:, k] / self.donors.rows.spreads[:, k], spreads)

    def _totals(self, influence: Influence, weights: Array, labels: Array, count: int) -> Array:
        """Weighted sums of the influence by the points' `labels`, which broadcast to (n, k)."""
        bins = len(influence.by_bin)
        places = np.broadcast_to(labels * bins, self._pairs.partners.shape).ravel()
        if influence.bins is not None:
            places = places + influence.bins
        totals = np.bincount(places, weights * influence.values, count * bins)
        return totals.reshape(count, bins) @ influence.by_bin

    @cached_property
    def location_map(self) -> Array:
        """How far each block's points move with each term's coefficient, (d, k, terms).

        A donor's residual changes against its own location, and is scaled as it is moved.
        """
        targets = self.law.population
        assert targets is not None
        donors = self.donors
        own = self._pairs.block_means(targets.terms)
        spreads = self._pairs.block_means(targets.spreads)
        maps = []
        for k, scaling in enumerate((self._stretch / donors.rows.spreads).T):
            carried = donors.rows.terms.T @ (donors.weighted_terms * scaling[:, None])
            maps.append(own - spreads[:, [k]] * (self._block_terms @ carried.T))
        return np.array(maps)

    # What a draw needs

    def _balanced(self, weighted_terms: Array) -> Array:
        """Each donor's weight within each block, (n, k)."""
        return weighted_terms @ self._block_terms.T

    def drawn(
        self, row_weights: Array, way: int, location: Array | None
    ) -> tuple[dict[str, Array], Array]:
        """`columns` and `weights`, with the surveyed rows reweighted and the coefficients moved.

        `location` (terms, d) is the change in the coefficients. The weights change as their
        influence says.
        """
        donors = self.donors
        targets = self.law.population
        pairs = self._pairs
        changes = row_weights[donors.rows.sampled, None] - 1
        weights = self._balanced(self._terms)
        change = self._balanced(self._ways[way] * changes)
        weights += change - weights * change.sum(axis=0)
        if targets is None or targets.sampled is None:
            weights *= pairs.shares
        elif pairs.is_full:
            weights *= pairs.blocks @ row_weights[targets.sampled]
        else:
            of_partners = row_weights[targets.sampled][pairs.partners] - 1
            weights += donors.rows.shares[:, None] * of_partners
        recordings = donors.untied.recordings
        values: Array = self.values.reshape(len(self.values), len(changes), -1)
        latent = donors.untied.latent
        if latent is not None and targets is not None:
            other = latent.reweighted(row_weights[donors.sampling.places[donors.untied.order]])
            recordings = recordings | {k: each.recording for k, each in other.outcomes.items()}
            moves = other.values - latent.values
            values = values + [
                moves[donors.in_latent, k, None] * self._scaling(k) for k in range(len(values))
            ]
            if location is not None:
                # The shifts follow the latent values as least squares' would. A hurdle's are those.
                d = location.shape[1]
                refitted = other.terms.coefficients(other.values)
                refitted -= latent.terms.coefficients(latent.values)
                refitted[:, :d] = location + latent.terms.coefficients(moves[:, :d])
                location = refitted
        if self.law.raised:
            assert donors.controls is not None and targets is not None
            change = donors.controls.change(row_weights)
            # A higher control in a donor's own row leaves it a smaller residual.
            own = -np.einsum("ckn,nc->kn", donors.control_slopes, change[donors.rows.sampled])
            values = values + [own[k, :, None] * self._scaling(k) for k in range(len(values))]
            for slopes, column in zip(self._control_slopes, change[targets.sampled].T, strict=True):
                values += slopes.reshape(values.shape) * column[pairs.partners]
            if location is not None:
                location = location + donors.projection.coefficients(own.T)
        if location is not None:
            moves = np.einsum("kbt,tk->kb", self.location_map, location)
            if self.law.effects is not None:
                moves += self.law.effects.T @ changes
            values = values + moves[:, None]
        values = values.reshape(len(values), -1)
        # Where each donor has moved on its own, the points have other neighbours.
        order = self._order(values) if self.law.raised else self._drawn_order
        weights = curve.made_positive(weights.ravel() / weights.sum(), order)
        return self._columns(values, recordings), weights

    @cached_property
    def _drawn_order(self) -> Array:
        return self._order(self.values)


@kernel
def _add_up(
    values: Array,
    bins: Array,
    partners: Array,
    weighted_terms: Array,
    ways: Array,
    block_terms: Array,
    block_shares: Array,
    by_block: Array,
    by_donor: Array,
    by_partner: Array,
) -> None:
    """Sum the points' weighted values by bin, and by block, by donor and by partner.

    Blocks get a balanced and a plain sum, and partners a plain one. The first term is the constant,
    so it holds the donors' plain weights.
    """
    blocks, terms = block_terms.shape
    for j in range(len(weighted_terms)):
        for block in range(blocks):
            value = values[j * blocks + block]
            place = bins[j * blocks + block] if len(bins) else 0
            weight = 0.0
            for term in range(terms):
                weight += weighted_terms[j, term] * block_terms[block, term]
            by_block[0, block, place] += weight * value
            by_block[1, block, place] += weighted_terms[j, 0] * value
            value *= block_shares[block]
            if len(partners):
                by_partner[partners[j, block], place] += weighted_terms[j, 0] * value
            for way in range(len(ways)):
                weight = 0.0
                for term in range(terms):
                    weight += ways[way, j, term] * block_terms[block, term]
                by_donor[way, j, place] += weight * value
