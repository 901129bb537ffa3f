"""The fitted quantile map: its values, its inverse, and the linear functions of it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from vqrmodels._design import unidentified
from vqrmodels._errors import warn
from vqrmodels._fit.functionals import LinearFunctional
from vqrmodels._grid.base import Grid
from vqrmodels._grid.inverse import invert
from vqrmodels._numerics.chunks import chunk_length
from vqrmodels._numerics.matrices import dense
from vqrmodels._runtime.blas import one_blas_thread
from vqrmodels._runtime.compiled import map_blocks
from vqrmodels._transport.coordinates import Coordinates
from vqrmodels._transport.outliers import pull_in
from vqrmodels._transport.pairs import Pairs
from vqrmodels._transport.problem import Problem
from vqrmodels._transport.sweeps import best_scores, sweep
from vqrmodels._types import Array, Matrix

_TIE = 1e-7  # grid points whose scores for a row are this close to the best count as best too


@dataclass(frozen=True, eq=False)
class QuantileMap:
    """Q(u, x) in the outcomes' own units. `exog` is always in the user's design columns.

    With ``x, location = split(exog)``, Q over `scale` is `location` plus the gradient of
    ``varying @ x``. What the design's `null_vectors` show not to be identified is NaN.
    """

    grid: Grid
    coordinates: Coordinates
    scale: Array
    potentials: Array
    null_vectors: Array | None = None

    def quantiles(self, u: Array, exog: Matrix) -> LinearFunctional:
        """Q at every rank of `u` (k, d) for every row of `exog` (r, p), by (rank, row, outcome)."""
        k = len(u)
        r = exog.shape[0]
        return self.paired(u, exog, np.repeat(np.arange(k), r), np.tile(np.arange(r), k))

    def paired(self, u: Array, exog: Matrix, ranks: Array, rows: Array) -> LinearFunctional:
        """Q at ``u[ranks[i]]`` for ``exog[rows[i]]``, by (i, outcome)."""
        coordinates = self.coordinates
        d = self.grid.d
        x = coordinates.terms.of_rows(exog)
        components = (ranks[:, None] * d + np.arange(d)).ravel()
        gradient = self.grid.gradient(u)[components]
        terms = sparse.diags(np.tile(self.scale, len(rows))) @ x[np.repeat(rows, d)]
        terms = terms if isinstance(terms, np.ndarray) else sparse.csr_array(terms)
        trend = (self._trend(x, exog) * self.scale)[rows].ravel()
        return LinearFunctional(gradient, terms, trend, coordinates.space)

    def coefficients(self, u: Array, columns: Array | None = None) -> LinearFunctional:
        """beta of all design columns, or some, at each rank of `u`, by (rank, outcome, term)."""
        rows = sparse.csr_array(sparse.identity(self.coordinates.terms.p))
        rows = rows if columns is None else rows[np.asarray(columns, dtype=np.int64)]
        k = len(u)
        d = self.grid.d
        p = rows.shape[0]
        # A coefficient is the quantile at a unit row. Those come by (rank, term, outcome).
        outcome_first = np.arange(k * p * d).reshape(k, p, d).swapaxes(1, 2).ravel()
        return self.quantiles(u, rows)[outcome_first]

    def shapes(self, weights: Array, exog: Matrix, slopes: Array | None = None) -> LinearFunctional:
        """``weights[j] @ (b x)`` for every row x of `exog`, by (j, row), in the transport's units.

        `slopes` (j, d) is what the weights give for linear functions of u, if that is not zero.
        """
        x = self.coordinates.terms.of_rows(exog)
        count = exog.shape[0]
        slopes = np.zeros((len(weights), self.grid.d)) if slopes is None else slopes
        trend = np.zeros((len(weights), count))
        sloped = slopes.any(axis=1)  # the other weights do not see a row's location
        if sloped.any():
            trend[sloped] = slopes[sloped] @ self._trend(x, exog).T
        return LinearFunctional(
            sparse.csr_array(weights)[np.repeat(np.arange(len(weights)), count)],
            x[np.tile(np.arange(count), len(weights))],
            trend.ravel(),
            self.coordinates.space,
        )

    def _trend(self, x: Matrix, exog: Matrix) -> Array:
        """The trend at design rows `exog`, whose terms are `x`. NaN where that is arbitrary."""
        trend = x @ self.coordinates.trend
        if (unknown := unidentified(exog, self.null_vectors)).any():
            trend[unknown] = np.nan
            warn(
                "Some of these estimates are not identified, and are NaN. The fixed effects "
                "overlap, or fall into sets that no row connects, so a number can be moved from "
                "one to another without changing the fit. The other estimates are not affected."
            )
        return trend

    @cached_property
    def varying(self) -> Array:
        """The potentials of the terms that vary with the rank, without their trend, (m, terms)."""
        return self.coordinates.space.expand(self.potentials)[0]

    @cached_property
    def location(self) -> Array:
        """The trend and the shifts together, as coefficients of `TermBasis.of_rows`."""
        space = self.coordinates.space
        location = self.coordinates.trend.copy()
        location[space.varying :] += space.expand(self.potentials)[1]
        return location

    def split(self, exog: Matrix) -> tuple[Array, Array]:
        """Rows' varying terms, and the part of their Q over `scale` that no rank changes."""
        x = self.coordinates.terms.of_rows(exog)
        varying = dense(x, slice(self.coordinates.space.varying))
        location = x @ self.location
        if self.null_vectors is not None:
            # A whole row has a constant of one. Parts of rows are summed by whoever asks for them.
            whole = np.isclose(varying[:, 0], 1)
            location[whole & unidentified(exog, self.null_vectors)] = np.nan
        return varying, location

    @cached_property
    def _slope_table(self) -> Array:
        return self.grid.slopes @ self.varying

    @property
    def _block(self) -> int:
        return chunk_length(self.grid.entries_per_rank, in_cache=True, at_least=64)

    @one_blas_thread()
    def predict(self, u: Array, exog: Matrix) -> Array:
        """Q(u, x), for as many ranks as rows or one of either. NaN in a row gives NaN."""

        def block(rows: slice) -> Array:
            ranks = u if len(u) == 1 else u[rows]
            x, location = self.split(exog if exog.shape[0] == 1 else exog[rows])
            missing = np.isnan(ranks).any(axis=1, keepdims=True)
            ranks = np.where(missing, self.grid.law.centre, ranks)
            residual = self.grid.read(ranks, self._slope_table, x)
            return np.where(missing, np.nan, residual + location) * self.scale

        size = len(u) if exog.shape[0] == 1 else exog.shape[0]
        no_rows = np.empty((0, self.grid.d))
        return np.vstack([no_rows, *map_blocks(block, size, self._block)])

    def _problem(self, y: Array, x: Array) -> tuple[Problem, Array]:
        """Residuals about the location as a problem with free potentials, and the fitted ones."""
        coordinates = self.coordinates
        order = self.coordinates.order
        points = coordinates.points(self.grid.points)
        y = pull_in(y, points, coordinates.limit)
        x = np.ascontiguousarray(x)
        problem = Problem.free(y, x, np.ones(len(y)), points, self.grid.mass[order])
        return problem, self.varying[order].ravel() / coordinates.score_unit

    @one_blas_thread()
    def best(self, endog: Array, exog: Matrix) -> tuple[Array, Array]:
        """For complete rows, ``max_k (u_k'y - b_k'x)`` (psi), and the k that gives it."""
        coordinates = self.coordinates
        y, x = self._about_location(endog, exog)
        problem, theta = self._problem(y, x)
        scores, cells = best_scores(problem, theta)
        # Undo the pulling in of far rows, and then the centring of the grid.
        scores += np.einsum("ij,ij->i", y - problem.y, problem.points[cells])
        shift = coordinates.unit * y @ coordinates.grid_centre
        return scores * coordinates.score_unit + shift, coordinates.order[cells]

    @one_blas_thread()
    def ranks(self, endog: Array, exog: Matrix) -> tuple[Array, Array]:
        """Each row's rank, and y less the quantile at that rank, in usual residuals.

        The second is zero unless the row lies beyond the fitted range. `exog` may be one row.
        """
        ranks, beyond = np.full((2, *endog.shape), np.nan)

        def block(part: slice) -> None:
            y, x = self._about_location(endog[part], exog if exog.shape[0] == 1 else exog[part])
            complete = np.flatnonzero(~np.isnan(y).any(axis=1))
            if len(complete):
                x = np.broadcast_to(x, (len(y), x.shape[1]))
                found, residuals = self._invert(y[complete], x[complete])
                ranks[part][complete] = found
                beyond[part][complete] = residuals

        for _ in map_blocks(block, len(endog), 2 * self._block):
            pass
        return ranks, beyond

    @one_blas_thread()
    def best_nodes(self, endog: Array, exog: Matrix) -> Array:
        """The node to which the fit sends each complete row; of several, their mean."""
        return self._best_nodes(*self._problem(*self._about_location(endog, exog)))[0]

    def _about_location(self, endog: Array, exog: Matrix) -> tuple[Array, Array]:
        """Outcomes about their location and in usual residuals, and the rows' varying terms."""
        x, location = self.split(exog)
        return (endog / self.scale - location) / self.coordinates.unit, x

    def _invert(self, y: Array, x: Array) -> tuple[Array, Array]:
        """`ranks` for complete rows, with y about its location and in usual residuals."""
        problem, theta = self._problem(y, x)
        start, tied = self._best_nodes(problem, theta)

        scaled = problem.x / self.coordinates.unit
        if self.grid.invertible:
            found, residuals = invert(self.grid, self._slope_table, scaled, problem.y, start, tied)
        else:
            found = start
            residuals = problem.y - self.grid.read(start, self._slope_table, scaled)
        pulled_in = y - problem.y
        return found, residuals + pulled_in

    def _best_nodes(self, problem: Problem, theta: Array) -> tuple[Array, Array]:
        """The mean of each row's best nodes, and whether it has several.

        The mean keeps rounding from choosing among them.
        """
        nodes = self.grid.nodes[self.coordinates.order]

        def mean_and_count(rows: slice, tied: Pairs, best: Array) -> Array:
            mean = tied.sum_by_row(1 / tied.counts[tied.rows], nodes)
            return np.column_stack([mean, tied.counts])

        found = np.vstack(list(sweep(problem, theta, _TIE * problem.row_norm, mean_and_count)))
        return found[:, :-1], found[:, -1] > 1

    def potential(self, row: Array) -> Array:
        """The paper's ``b @ row`` for one design row, (m,)."""
        x, location = self.split(row[None])
        return self.varying @ x[0] + self.grid.points @ location[0]

    @property
    def whole_potentials(self) -> Array:
        """The paper's b: with the trend, on the user's design columns, (m, p)."""
        whole = self.location @ self.grid.points.T
        whole[: self.varying.shape[1]] += self.varying.T
        return self.coordinates.terms.on_columns(whole).T
