"""Score tests on moments ``E[g(U) h(X)] = 0``, for functions g on the grid and h of the design.

U is a row's grid point, whose law is known exactly, where an interpolated rank would add the
grid's own error.

Estimation moves a moment by the objective's Hessian times the potentials' error. That Hessian is
close to ``L kron E[x x' / s(x)]``, with L the Hessian of the intercept alone and s a row's fitted
spread. So a moment whose g is orthogonal under L to a block's subspace, and whose h is orthogonal
under 1 / s to the freer blocks' terms, does not feel the estimation: Neyman's C(alpha) test.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse, special

from vqrmodels._fit.specification import ScaledRows, weights_of
from vqrmodels._grid.laws import even_cube
from vqrmodels._inference.dependence import intersection
from vqrmodels._numerics.chunks import chunks
from vqrmodels._numerics.least_squares import Within
from vqrmodels._numerics.matrices import dense, group_codes, indicators
from vqrmodels._numerics.orthonormal import whitening
from vqrmodels._types import Array

if TYPE_CHECKING:
    from vqrmodels._results.fitted import Fitted

_DRAWS = 4096
_SCORES = 8_000_000  # draws times grid points
_GROUPS = 30  # fixed effects with so many levels serve as clusters
_LEAST_SPREAD = 0.3


class Result(NamedTuple):
    """A test, as the chi-squared statistic on `df` degrees of freedom that has its p-value."""

    statistic: float
    df: int
    pvalue: float

    @classmethod
    def of_statistic(cls, statistic: float, df: int) -> Result:
        return cls(statistic, df, float(special.chdtrc(df, statistic))) if df else UNTESTED

    @classmethod
    def of_pvalue(cls, pvalue: float, df: int) -> Result:
        return cls(float(special.chdtri(df, max(pvalue, 1e-300))), df, float(pvalue))


UNTESTED = Result(np.nan, 0, np.nan)


class Moments:
    """Rows of positive weight, matched to the grid by a fit."""

    def __init__(self, fitted: Fitted, rows: ScaledRows, held_out: bool) -> None:
        self.fitted = fitted
        self.rows = rows
        self.held_out = held_out
        self.share = rows.weights / rows.weights.sum()
        self.constant = np.ones((len(self.share), 1))
        self.groupings = [
            group_codes(rows.exog, dummies) for dummies in fitted.design.fixed_effects.values()
        ]
        columns = fitted.design.dense_columns
        first = fitted.design.n_formula
        self.formula = self.added(dense(rows.exog, columns[:first]))
        """The formula's terms, centred and orthonormal; `shifts` adds the dense shifts to them."""
        known = np.hstack([self.constant, self.formula])
        self.shifts = self.added(dense(rows.exog, columns[first:]), known)

    def added(self, columns: Array, known: Array | None = None) -> Array:
        """What `columns`, standardised, add to the orthonormal `known`, or else to the constant."""
        known = self.constant if known is None else known
        columns = columns - columns[0]
        spread = np.sqrt(self.share @ (columns - self.share @ columns) ** 2)
        return orthonormal(columns / np.where(spread > 0, spread, 1), known, self.share, 1e-9)

    @cached_property
    def plan(self) -> sparse.csr_array:
        """Each row's distribution over the grid, n x m.

        The fit's own plan splits the rows that tie between points, where rounding would choose.
        """
        fitted = self.fitted
        rows = self.rows
        n = len(self.share)
        if self.held_out and fitted.solution.epsilon is None:
            cells = fitted.map.best(rows.endog * fitted.spec.scale, rows.exog)[1]
            return indicators(cells, fitted.grid.m)
        plan = sparse.csr_array(fitted.solution.plan(rows, fitted.grid).T)
        if plan.shape[0] > n:
            plan = plan[np.flatnonzero(weights_of(fitted.spec.rows("diagnostics")))]
        return sparse.csr_array(sparse.diags(1 / plan.sum(axis=1)) @ plan)

    @cached_property
    def spreads(self) -> Array:
        """Each row's fitted spread in each outcome, over the mean row's, (n, d)."""
        fitted = self.fitted
        law = self.fitted.grid.law
        ranges = np.empty(self.rows.endog.shape)
        for j in range(law.d):
            ends = np.tile(law.centre, (2, 1, 1))
            ends[:, 0, j] = [law.marginal_quantile(j, share) for share in (0.2, 0.8)]
            low, high = (fitted.map.predict(u, self.rows.exog)[:, j] for u in ends)
            mean = self.share @ (high - low)
            ranges[:, j] = (high - low) / mean if mean > 0 else 1.0
        return np.maximum(ranges, _LEAST_SPREAD)

    @cached_property
    def _precision(self) -> Array:
        """The rows' weights over their fitted spreads, ``share / s(x)``, summing to one."""
        precision = self.share * np.mean(1 / self.spreads, axis=1)
        return precision / precision.sum()

    def beyond(self, columns: Array, terms: Array, with_effects: bool = True) -> Array:
        """Orthonormal h: what `columns` add to the constant, the fixed effects and `terms`."""
        nothing = self.constant[:, :0]
        groupings = self.groupings * with_effects or [np.zeros(len(self.share), np.int64)]
        within = Within(groupings, self._precision)
        terms = orthonormal(within(terms), nothing, self._precision, 1e-7)
        rest = within(columns)
        rest -= terms @ (terms.T * self._precision @ rest)
        return orthonormal(rest, nothing, self.share)

    def fitted_part(self, table: Array, size: int | None) -> Array:
        """The functions' projection under L on the first `size` of the basis; None is free."""
        if size is None:
            return table
        basis = self.fitted.spec.restriction.basis[:, :size]
        shares = self._smoothed_plan
        # L times the basis, without forming the m x m matrix L.
        weighted = (basis * shares.sum(axis=0)[:, None] - shares.T @ (shares @ basis)).T
        gram = weighted @ basis
        ridge = 1e-6 * (np.trace(gram) / size or 1.0)  # decides the directions that no draw crosses
        by_mass = basis.T * self.fitted.grid.mass
        right = (weighted + ridge * by_mass) @ table
        return basis @ np.linalg.solve(gram + ridge * np.eye(size), right)

    @cached_property
    def _smoothed_plan(self) -> Array:
        """An entropic plan P of draws at the mean row, for ``L = diag(P' 1) - P' P``."""
        fitted = self.fitted
        grid = self.fitted.grid
        x = (self.rows.exog.T @ self.share)[None]
        u = grid.law.from_cube(even_cube(grid.d, int(np.clip(_SCORES // grid.m, 512, _DRAWS))))
        y = fitted.map.predict(u, x) / fitted.spec.scale
        scores = y @ (grid.points - grid.points[0]).T - fitted.map.potential(x[0])
        scores -= scores.max(axis=1, keepdims=True)
        # The smoothing is half the usual gap between a draw's best point and its next best.
        gap = -np.median(np.partition(scores, -2, axis=1)[:, -2])
        width = max(gap / 2, fitted.solution.epsilon or 0.0) or 1.0
        np.exp(np.maximum(scores / width, -50), out=scores)
        return scores / scores.sum(axis=1, keepdims=True)

    @cached_property
    def ways(self) -> list[tuple[int, Array]]:
        """Signs, and codes of units whose squared sums give a variance; none for independent rows.

        A fitted effect ties its group's ranks together, so its groups are the default clusters.
        """
        inference = self.fitted.inference
        n = len(self.share)
        if not self.held_out and (clusters := inference.clusters) is not None:
            if clusters.ndim == 1:
                return [(1, clusters)]
            # Two-way clusters, by inclusion and exclusion, as in Cameron, Gelbach and Miller.
            return [(1, clusters[:, 0]), (1, clusters[:, 1]), (-1, intersection(*clusters.T))]
        if not self.held_out and inference.maxlags is not None:
            # Serially dependent rows are clustered in consecutive blocks.
            window = inference.maxlags + 1
            return [(1, np.arange(n) // max(window, min(2 * window, n // 20)))]
        groups = max(self.groupings, key=lambda codes: len(np.unique(codes)), default=None)
        return [] if groups is None or len(np.unique(groups)) < _GROUPS else [(1, groups)]

    def test(self, table: Array, h: Array) -> Result:
        """Test the centred functions in `table` (m, k) against the orthonormal `h` (n, l)."""
        nothing = self.constant[:, :0]
        g = orthonormal(self.plan @ table, nothing, self.share)
        df = g.shape[1] * h.shape[1]
        weighted = h * self.share[:, None]
        if not df:
            return UNTESTED
        moments = weighted.T @ g
        if self.ways:
            return _dependent(g, weighted, float(np.sum(moments**2)), self.ways)
        # The score statistic: g has unit variance, so the moments' covariance is that of h.
        statistic = np.sum(moments * np.linalg.solve(weighted.T @ weighted, moments))
        return Result.of_statistic(float(statistic), df)


def _dependent(g: Array, h: Array, squares: float, ways: list[tuple[int, Array]]) -> Result:
    """Refer the moments' sum of `squares` to its mean and variance under clustering.

    Only products of different units' sums enter, so the level holds with more moments than units
    (Chen and Qin 2010), where a covariance matrix could not be inverted.
    """
    df = g.shape[1] * h.shape[1]
    covariance = np.zeros((df, df))
    own = 0.0
    for sign, codes in ways:
        members = sparse.csr_array(indicators(codes, codes.max() + 1).T)
        for part in chunks(members.shape[0], df):
            units = members[part]
            sums = np.hstack([units @ sparse.diags(column) @ h for column in g.T])
            covariance += sign * (sums.T @ sums)
            own += sign * float(np.sum(np.sum(sums**2, axis=1) ** 2))
    mean = np.trace(covariance)
    variance = np.sum(covariance**2) - own
    if not variance > 1e-12 * own:
        return UNTESTED
    shape = float(np.clip((mean**2 - own) / variance, 1, df))  # Satterthwaite's degrees of freedom
    statistic = shape + (squares - mean) * np.sqrt(shape / variance)
    return Result.of_pvalue(special.chdtrc(shape, max(statistic, 0.0)), df)


def orthonormal(columns: Array, known: Array, share: Array, least: float = 1e-4) -> Array:
    """What `columns` add to the orthonormal `known`, as orthonormal columns, the largest first."""
    rest = columns - known @ (known.T * share @ columns)
    return rest @ whitening(rest * np.sqrt(share)[:, None], least)
