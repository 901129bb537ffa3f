"""The fitted rows as *donors*, each of which can be moved to other covariates.

Donor j keeps its rank U_j, as in Machado and Mata (2005). At the covariates x its outcomes are

    Q(U_j, x) + (y_j - Q(U_j, x_j)) s(x) / s(x_j).

U_j is the donor's grid point, held within the ranks that the grid resolves, since the fit's tails
beyond them are noisy. What that leaves of the donor's residual is carried over, and is scaled by
the two rows' overall spreads s. So the moved donors have the data's tails on any grid.

The fit is pulled towards each donor: by its leverage at its own covariates, and by its weight at x.
The move would shrink the donor's distance from the centre by the difference, so that is restored.
Across a population, the noise in the rows' fitted centres makes up for it instead.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import LinearOperator, cg

from vqrmodels._errors import InputError
from vqrmodels._fit.ordering import order_of_outcomes
from vqrmodels._inference.leverage import Leverage, inflation
from vqrmodels._numerics import normal
from vqrmodels._numerics.chunks import chunk_length
from vqrmodels._numerics.least_squares import Projection, Regression
from vqrmodels._numerics.matrices import dense
from vqrmodels._numerics.quantiles import weighted_quantile
from vqrmodels._results.fitted import Fitted, once_per_fit
from vqrmodels._results.law.curve import along_a_curve, row_keys
from vqrmodels._results.law.pairing import as_a_lattice
from vqrmodels._results.law.population import Population
from vqrmodels._results.law.sampling import Sampling, Survey
from vqrmodels._results.law.short_groups import ShortGroups
from vqrmodels._results.law.tails import Tails
from vqrmodels._results.law.untied import Untied
from vqrmodels._results.notes.extrapolation import resolved_range
from vqrmodels._runtime.compiled import kernel, map_blocks
from vqrmodels._runtime.memory import reserve
from vqrmodels._types import Array, Matrix

_LEAST_SPREAD = 0.25  # of the mean row's
_SPREAD_MARGIN = 1.5  # how many times a row's spread may be below that of the lowest tenth
_FAR_RESIDUAL = 10.0  # usual ones
_MOST_PULL = 0.25
_ROUNDING = 1e-7  # of the usual residual. A smaller move is none, so that a row keeps its values
# A row is far out past this share of a column's range, or this multiple of the highest leverage.
_FAR_RANGE = 0.25
_FAR_LEVERAGE = 2.0
_MOST_STEPS = 100  # of conjugate gradients, for weights that need not be exact


@once_per_fit
def donors_of(fitted: Fitted) -> Donors:
    """All of a fit's distributions share these, and so know that they share its error."""
    if fitted.spec.sample is None:
        raise InputError(
            "A distribution is built from the fitted rows, and remove_data() has dropped them. "
            "Use results that still hold them, or draw from the reference with sample()."
        )
    return Donors(replace(fitted))  # with a copy, the fit does not refer to itself


class Donors:
    """A fit's rows of positive weight, in the order that `pairing` needs.

    By default they are all of their survey. In a decomposition, they have some `places` in one.

    Attributes
    ----------
    given : the user's fit.
    untied : the way between their recorded outcomes and continuous ones.
    fitted, endog : the fit of the continuous outcomes, and `Untied`'s columns.
    exog : their design rows.
    rows : their covariates.
    controls : those of a model with instruments, in the rows' first order.
    unit : the size of each column's noise.
    axes : the order in which the columns' bits are interleaved along a curve.
    """

    def __init__(
        self, fitted: Fitted, survey: Survey | None = None, places: Array | None = None
    ) -> None:
        self.given = fitted
        data = fitted.spec.data("distribution()").positive()
        self.controls = data.controls
        axes = order_of_outcomes(fitted.design, fitted.spec.rows("distribution()"))
        self.untied = Untied(fitted, axes)
        self.axes = self.untied.axes
        self.fitted = fitted = self.untied.fitted
        endog = self.untied.endog
        d = fitted.grid.d
        self._table, self._spread_slopes = _slopes(fitted, len(self.axes))

        x, centres = self.untied.split(data.exog)
        centres[:, :d] = fitted.map.predict(fitted.grid.law.centre[None], data.exog)
        residuals = endog - centres
        self.unit = np.quantile(np.abs(residuals), 0.68, axis=0)
        self.unit[:d] = np.maximum(self.unit[:d], 1e-3 * fitted.outcome_unit)
        spreads = x @ self._spread_slopes
        self._least_spreads = _least_spreads(spreads, residuals / self.unit, data.weights)
        order = np.argsort(row_keys(data.exog, endog, data.weights[:, None]), kind="stable")
        # A pair's value follows its donor's residuals, and its weight the donor's centre.
        both = np.hstack([residuals, centres])[order].T
        axes = np.r_[self.axes + len(self.axes), self.axes]
        order = as_a_lattice(order[along_a_curve(both, axes)])
        self.endog = endog[order]
        self.exog = exog = data.exog[order]

        places = np.arange(len(endog)) if places is None else places
        survey = survey or Survey(data, fitted.inference)
        self.sampling = Sampling(fitted, survey, places)
        self.order = order
        self._find_moves(exog, data.weights[order] / data.weights.sum())
        columns = fitted.solution.coordinates.terms.columns(exog)
        low, high = columns.min(axis=0), columns.max(axis=0)
        self._ranges = low - _FAR_RANGE * (high - low), high + _FAR_RANGE * (high - low)
        self._most_leverage = np.inf
        self.rows = self.population(exog, data.weights[order], places[order])
        self._most_leverage = _FAR_LEVERAGE * self._distance(self.rows.terms).max()
        self._groups = fitted.solution.coordinates.terms.groups(exog)
        residuals = self.endog - self.rows.centres
        self.short_groups = ShortGroups(self._groups, self.rows.shares, residuals, self.unit)
        self._rest -= self.short_groups.offsets / self.rows.spreads

    def __reduce__(self) -> tuple[Any, ...]:
        return Donors, (self.given, self.sampling.survey, self.sampling.places)

    def _find_moves(self, exog: Matrix, shares: Array) -> None:
        """Each donor's coefficients, (n, d, p), and the rest of its residual over its spread.

        Both are centred, and their means go to the rows' centres.
        """
        fitted = self.fitted
        grid = fitted.grid
        x, location = self.untied.split(exog)
        ranks = np.clip(fitted.map.best_nodes(self.endog[:, : grid.d], exog), *resolved_range(grid))
        reserve(8 * ranks.size * (x.shape[1] + 4))
        _, firsts, which = np.unique(row_keys(ranks), return_index=True, return_inverse=True)
        table = (grid.interpolation(ranks[firsts]) @ self._table).reshape(len(firsts), grid.d, -1)
        table *= fitted.spec.scale[:, None]
        hurdles = (0, 0), (0, len(self.untied.hurdles))  # they have no ranks
        table = np.pad(table, (*hurdles, (0, 0)))
        fitted_values = location + np.einsum("jkp,jp->jk", table[which], x)
        rest = (self.endog - fitted_values) / self._spreads(x)
        # Balancing on the terms over their spread weighs the rows by one over it. With instruments
        # that is undone, so that an effect on the mean is two-stage least squares'.
        self._shares = shares * (1.0 if self.controls is None else self._spreads(x).mean(axis=1))
        self._shares /= self._shares.sum()
        self._to_balanced = np.linalg.inv((x.T * self._shares) @ self._over_spread(x))
        self._mean_slopes = np.tensordot(np.bincount(which, shares), table, 1)
        self._mean_rest = shares @ np.clip(
            rest, -_FAR_RESIDUAL * self.unit, _FAR_RESIDUAL * self.unit
        )
        self._slopes_at_ranks = table - self._mean_slopes
        self._which_rank = which
        # A pull moves a quantile by (u - 1/2) / density, which in a tail exceeds its distance.
        u = np.clip(grid.law.marginal_cdf(ranks[firsts]), 0.01, 0.99)
        z = special.ndtri(u)
        self._tail_pulls = self.unit * np.pad((u - 0.5) / normal.density(z) - z, hurdles)
        self._rest = rest - self._mean_rest

    def _spreads(self, x: Array) -> Array:
        return np.maximum(x @ self._spread_slopes, self._least_spreads)

    def _over_spread(self, x: Array) -> Array:
        """The terms over each row's mean spread. As that is linear, they still span a constant."""
        terms = x / self._spreads(x).mean(axis=1, keepdims=True)
        terms[:, 0] = 1.0
        return terms

    def _distance(self, terms: Matrix) -> Array:
        """Mahalanobis' squared distance from the donors, over whom the terms are orthonormal."""
        dense_terms = dense(terms, slice(self.fitted.solution.coordinates.space.dense))
        return np.einsum("ij,ij->i", dense_terms, dense_terms)

    def population(self, exog: Matrix, weights: Array, sampled: Array | None = None) -> Population:
        """Design rows, as places to move the donors to."""
        basis = self.fitted.solution.coordinates.terms
        x, location = self.untied.split(exog)
        terms = basis.of_rows(exog)
        spreads = self._spreads(x)
        centres = location + x @ self._mean_slopes.T + spreads * self._mean_rest
        columns = basis.columns(exog)
        is_far = ((columns < self._ranges[0] - 1e-9) | (columns > self._ranges[1] + 1e-9)).any(
            axis=1
        )
        is_far |= self._distance(terms) > self._most_leverage
        x = np.ascontiguousarray(x)
        balanced = self._over_spread(x) @ self._to_balanced
        return Population(
            x, balanced, terms, centres, spreads, is_far, row_keys(exog), weights, sampled
        )

    def order_of(self, exog: Matrix, *others: Matrix) -> Array:
        """Design rows along the curve, by their location. Rows' `others` break any ties."""
        order = np.argsort(row_keys(exog, *others), kind="stable")
        location = np.nan_to_num(self.untied.split(exog)[1])
        return order[along_a_curve(location[order].T, self.axes)]

    def raised(self, exog: Matrix, instrumented: Array) -> tuple[Population, ...]:
        """These rows with each control in turn higher by its entry of `control_steps`."""
        assert self.controls is not None
        steps = np.diag(self.control_steps)
        higher = (self.controls.moved(exog, instrumented, step) for step in steps)
        return tuple(self.population(each, np.ones(len(instrumented))) for each in higher)

    @cached_property
    def control_steps(self) -> Array:
        assert self.controls is not None
        return 0.01 * self.controls.residuals.std(axis=0)

    @cached_property
    def control_slopes(self) -> Array:
        """The slope of each donor's columns in each of its own controls, (K, columns, n)."""
        assert self.controls is not None
        own = np.arange(len(self.endog), dtype=np.int32)[:, None]
        raised = self.raised(self.exog, self.controls.instrumented[self.order])
        stretch = np.ones(self.endog.shape)
        at_own, *higher = (self.moved(each, own, stretch, False) for each in (self.rows, *raised))
        return (np.array(higher) - at_own)[..., 0] / self.control_steps[:, None, None]

    def moved(self, targets: Population, partners: Array, stretch: Array, singly: bool) -> Array:
        """The outcomes of each donor at each of its `partners` among the targets, (d, n, k).

        `stretch` (n, d) multiplies a donor's distance from the centre. `singly` says that each
        target counts as one unit, and not as part of a population.
        """
        values = np.empty((len(self.unit), *partners.shape))
        donors = (
            self.endog,
            self._which_rank,
            self._rest,
            stretch,
            self.weighted_terms,
            self._own_weights,
        )
        there = targets.varying, targets.balanced, targets.centres, targets.spreads

        x = targets.varying
        between = targets.shares @ np.einsum("ij,ij->i", x, x) - np.sum((targets.shares @ x) ** 2)
        restored = 1.0 if singly else max(1 - between / max(x.shape[1] - 1, 1), 0.0)
        shared = self._slopes_at_ranks, self._tail_pulls, restored, _ROUNDING * self.unit

        def move(part: slice) -> None:
            chosen = np.ascontiguousarray(partners[part])
            _move(*[each[part] for each in donors], chosen, *there, *shared, part.start, values)

        for _ in map_blocks(move, len(partners), chunk_length(partners.shape[1], in_cache=True)):
            pass
        return values

    @cached_property
    def tails(self) -> dict[int, Tails]:
        """For each outcome that is latent."""
        rows = self.rows
        latent = self.untied.latent
        return {
            k: Tails.of(self.endog[:, k], rows.centres[:, k], rows.spreads[:, k], rows.shares, unit)
            for k, unit in enumerate(self.unit[: self.fitted.grid.d])
            if latent is not None and k in latent.outcomes
        }

    @cached_property
    def curve(self) -> Array:
        """The donors' order along the curve once they are moved to the mean row.

        A move keeps neighbours together, so this order serves for every unit.
        """
        at_mean = self._slopes_at_ranks[self._which_rank, :, 0] + self._rest
        return along_a_curve(at_mean.T, self.axes)

    @cached_property
    def weighted_terms(self) -> Array:
        """The donors' weights for a row are these times its `Population.balanced`."""
        return self.rows.varying * self._shares[:, None]

    @cached_property
    def _own_weights(self) -> Array:
        """Each donor's weight for its own covariates."""
        return np.einsum("ij,ij->i", self.weighted_terms, self.rows.balanced)

    @cached_property
    def projection(self) -> Projection:
        """Least squares on all the terms."""
        basis = self.fitted.solution.coordinates.terms
        regression = Regression(*basis.of_complete_rows(self.exog), basis.levels)
        return Projection(regression, self.rows.shares)

    def _least_squares(self) -> Leverage:
        terms = dense(self.rows.terms, slice(self.fitted.solution.coordinates.space.dense))
        return Leverage(terms, self._groups, self.rows.shares)

    @cached_property
    def leverage(self) -> Array:
        """Each donor's leverage in least squares on all the terms."""
        return self._least_squares().of_rows(1.0)

    @cached_property
    def corrected_terms(self) -> Array:
        """`weighted_terms`, corrected for leverage as HC2 or CR2 do, for each way of summing."""
        rows = self.rows
        inference = self.sampling.inference
        if inference.clusters is None:
            factor = self.sampling.survey.factors[0] if inference.maxlags else 1.0
            return factor * (self.weighted_terms * inflation(self.leverage)[:, None])[None]
        ways = inference.units(len(rows))
        leverage = self._least_squares()
        changes = np.array([leverage.cluster_adjustment(way[self.order]) for way in ways])
        return self.weighted_terms + changes[:, :, : rows.varying.shape[1]] * self._shares[:, None]

    def weights_on(self, combination: Array) -> Array:
        """The donors' weights in least squares' estimate of a combination of all the terms."""
        terms = self.rows.terms
        shares = self.rows.shares
        if sparse.issparse(terms):  # else they are orthonormal
            gram = LinearOperator(
                [len(combination)] * 2, lambda b: terms.T @ (shares * (terms @ b))
            )
            jacobi = sparse.diags(1 / np.maximum((terms * terms).T @ shares, 1e-12))
            combination = cg(gram, combination, rtol=1e-6, maxiter=_MOST_STEPS, M=jacobi)[0]
        return shares * (terms @ combination)

    def effects_of(self, averaged: list[str]) -> Array | None:
        """Each donor's influence, (n, columns), on the mean of these covariates' fixed effects.

        It counts with clusters only. They are a sample, whose own effects take up all that the
        rows of one share, so no score shows the error of the mean effect.
        """
        if not averaged or self.sampling.inference.clusters is None:
            return None
        kept = np.zeros(self.exog.shape[1])
        kept[np.concatenate([self.fitted.design.columns_involving(name) for name in averaged])] = 1
        effects = self.untied.split(sparse.csr_array(self.exog @ sparse.diags(kept)))[1]
        shares = self.rows.shares
        return shares[:, None] * (effects - shares @ effects)

    @cached_property
    def in_latent(self) -> Array:
        """Each donor's place among the rows of `Untied.latent`."""
        return np.argsort(self.untied.order)[self.order]


def _slopes(fitted: Fitted, columns: int) -> tuple[Array, Array]:
    """The grid's table of slopes, and the (p, columns) map from varying terms to a row's spreads.

    An outcome's spread is the slope of its quantile on the normal score of its own rank. The terms
    are orthonormal, so the mean row has the first alone.
    """
    grid = fitted.grid
    table = grid.slopes @ fitted.map.varying
    ranks = np.clip(grid.nodes, *resolved_range(grid))
    scores = grid.to_standard(ranks)
    weights = grid.mass[:, None] * (scores - grid.mass @ scores)
    quantiles = (grid.interpolation(ranks) @ table).reshape(grid.m, grid.d, -1)
    slopes = np.einsum("mk,mkp->pk", weights, quantiles)
    slopes = np.pad(slopes, ((0, 0), (0, columns - grid.d)))
    is_flat = slopes[0] <= 1e-9 * fitted.solution.coordinates.unit
    slopes[:, is_flat] = np.eye(len(slopes), 1)
    return table, slopes / slopes[0]


def _least_spreads(spreads: Array, residuals: Array, weights: Array) -> Array:
    """A floor for each column's fitted spreads, from the residuals of the rows that have the least.

    A spread that is linear in the terms can vanish where the residuals are large, as when they grow
    towards both ends of a covariate. Those would be magnified as they are moved.
    """
    floors = []
    for own, sizes in zip(spreads.T, np.minimum(np.abs(residuals), _FAR_RESIDUAL).T, strict=True):
        is_low = own <= weighted_quantile(own, weights, 0.1) + 1e-9
        among_low = np.average(sizes, weights=weights * is_low)
        floors.append(among_low / max(np.average(sizes, weights=weights), 1e-300))
    return np.clip(np.array(floors) / _SPREAD_MARGIN, _LEAST_SPREAD, 1.0)


@kernel
def _move(
    endog: Array,
    which: Array,
    rest: Array,
    stretch: Array,
    weighted_terms: Array,
    own_weights: Array,
    partners: Array,
    x: Array,
    balanced: Array,
    centres: Array,
    spreads: Array,
    table: Array,
    tail_pulls: Array,
    restored: float,
    rounding: Array,
    first: int,
    values: Array,
) -> None:
    for j in range(len(endog)):
        slopes = table[which[j]]
        for block in range(partners.shape[1]):
            i = partners[j, block]
            pull = own_weights[j]
            for term in range(x.shape[1]):
                pull -= weighted_terms[j, term] * balanced[i, term]
            pull = restored * min(max(pull, 0.0), _MOST_PULL)
            for k in range(endog.shape[1]):
                distance = rest[j, k] * spreads[i, k]
                for term in range(x.shape[1]):
                    distance += slopes[k, term] * x[i, term]
                distance += pull * (distance + tail_pulls[which[j], k] * spreads[i, k])
                value = centres[i, k] + stretch[j, k] * distance
                stays = abs(value - endog[j, k]) < rounding[k]
                values[k, first + j, block] = endog[j, k] if stays else value
