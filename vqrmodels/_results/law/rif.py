"""The parts of a gap by term, from regressions of recentred influence functions (RIFs).

This is the method of Firpo, Fortin and Lemieux (2018). A statistic's RIF is regressed on the terms
in the base group, in the other group, and in the base group reweighted by a logit to the other's
covariates. With m for the terms' means and b for those three sets of coefficients, its parts are

    composition = (m_other - m_base)' b_base,
    structure   = m_other' (b_other - b_reweighted).

A mean's RIF is the outcome itself, and needs no reweighting: its parts are Oaxaca and Blinder's.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse, special

from vqrmodels._design import Design
from vqrmodels._numerics.least_squares import Projection, Regression
from vqrmodels._numerics.matrices import group_codes, indicators
from vqrmodels._numerics.orthonormal import whitening
from vqrmodels._results.law.statistics import Mean, Statistic
from vqrmodels._types import Array, Matrix

if TYPE_CHECKING:
    from vqrmodels._formula.layout import Block

_LOGIT_STEPS = 12
_MOST_LOG_ODDS = 15.0  # where the terms separate the groups, they would grow without end


class RifRegressions:
    """For the rows of both groups. `members` has each term's design columns.

    The last of the parts that `of` gives for the structure is the intercept's.
    """

    def __init__(
        self,
        design: Design,
        exog: Matrix,
        codes: dict[str, Array],
        weights: Array,
        is_other: Array,
        members: list[list[int]],
    ) -> None:
        """`codes` has the evaluated factors, from which `exog` was built."""
        self._sides = np.flatnonzero(~is_other), np.flatnonzero(is_other)
        self._is_other = is_other
        self._weights = weights
        layout = design.state.layout
        blocks = [_centred(block, codes, is_other) for block in layout.blocks]
        columns = replace(layout, blocks=blocks).dense(codes, len(weights))
        spreads = np.where(np.ptp(columns, axis=0) > 0, columns.std(axis=0), np.inf)
        standard = (columns - columns.mean(axis=0)) / spreads
        basis = whitening(standard / np.sqrt(len(weights)), 1e-7)
        self._x = np.column_stack([np.ones(len(weights)), standard @ basis])
        self._to_columns = basis / spreads[:, None]

        # Each fixed effect gets a dummy for every level, its base among them.
        places = [effect.place for effect in layout.fixed_effects.values()]
        self._levels = tuple(place.stop - place.start + 1 for place in places)
        self._groups = np.zeros((len(weights), len(places)), np.int64)
        for j, place in enumerate(places):
            self._groups[:, j] = group_codes(exog, place) + sum(self._levels[:j])
        dummies = indicators(self._groups, sum(self._levels))
        self._terms = sparse.csr_array(sparse.hstack([columns, dummies]))
        starts = np.repeat([each.start for each in places], self._levels)
        owners = np.r_[layout.dense_columns, starts]
        self._by_term = np.array([np.isin(owners, own) for own in members], dtype=float)

        # A level's effect is measured from the plain mean of the levels that both groups have.
        is_shared = dummies.T @ is_other > 0
        sets = np.repeat(np.arange(len(places)), self._levels)
        evenly = is_shared / np.bincount(sets, is_shared)[sets]
        self._origin = np.r_[np.zeros(columns.shape[1]), evenly]

    def of(
        self, statistic: Statistic, values: list[Array], condition: Array, factors: Array | float
    ) -> Array:
        """The parts of composition and then of structure, (2 terms + 1, numbers).

        `values` are the statistic's variables, and `factors` multiply the rows' weights.
        """
        weights = self._weights * factors
        base, other = self._sides
        samples = [(base, weights), (other, weights)]
        if type(statistic) is not Mean:
            samples.append((base, weights * np.exp(self._newton_step(self._log_odds, weights))))
        fits = []
        for rows, own in samples:
            shares = own[rows] / own[rows].sum()
            rifs = statistic.recentred([each[rows] for each in values], shares, condition[rows])
            regression = Regression(self._x[rows], self._groups[rows], self._levels)
            fits.append(Projection(regression, shares).coefficients(rifs))
        means = [
            self._terms.T @ (weights * side) / (weights @ side)
            for side in (~self._is_other, self._is_other)
        ]
        change = fits[1] - fits[2 if len(fits) > 2 else 0]
        composition = self._by_term @ ((means[1] - means[0])[:, None] * self._slopes(fits[0]))
        structure = self._by_term @ ((means[1] - self._origin)[:, None] * self._slopes(change))
        p = self._x.shape[1]
        whole = np.average(self._x[other], 0, weights[other]) @ change[:p]
        whole += means[1][len(self._to_columns) :] @ change[p:]
        return np.vstack([composition, structure, whole - structure.sum(axis=0)])

    def _slopes(self, coefficients: Array) -> Array:
        """From a `Regression`'s coefficients, those of the columns and of the levels."""
        p = self._x.shape[1]
        return np.vstack([self._to_columns @ coefficients[1:p], coefficients[p:]])

    @cached_property
    def _log_odds(self) -> Array:
        """Of being in the other group."""
        log_odds = np.zeros(len(self._weights))
        for _ in range(_LOGIT_STEPS):
            log_odds = self._newton_step(log_odds, self._weights)
        return log_odds

    def _newton_step(self, log_odds: Array, weights: Array) -> Array:
        chance = special.expit(log_odds)
        curvature = chance * (1 - chance)
        regression = Regression(self._x, self._groups, self._levels)
        step = regression.fit(((self._is_other - chance) / curvature)[:, None], weights * curvature)
        return np.clip(log_odds + regression.predict(step)[:, 0], -_MOST_LOG_ODDS, _MOST_LOG_ODDS)


def _centred(block: Block, codes: dict[str, Array], is_other: Array) -> Block:
    """The block with each category measured from the mean of its levels, as in Yun (2005).

    No part then depends on a base level. A category that has a column for every level, and
    multiplies something else, has none to begin with.
    """
    parts = []
    for name, contrast in block.parts:
        if contrast is not None and (len(block.parts) == 1 or len(contrast) > contrast.shape[1]):
            contrast = contrast - contrast[np.unique(codes[name][is_other])].mean(axis=0)
        parts.append((name, contrast))
    return replace(block, parts=parts)
