"""Weighted least squares with fixed effects, of which there may be thousands."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg, sparse

from vqrmodels._numerics.matrices import indicators, largest
from vqrmodels._numerics.orthonormal import whitening
from vqrmodels._types import Array

_TOLERANCE = 1e-11  # of conjugate gradients, relative to the sums that they start from
_FLAT = 1e-13  # a search direction with less relative curvature is in the null space
_PATIENCE = 30  # steps of conjugate gradients: enough where the groups are well connected
_MOST_FACTORISED = 3000  # levels, whose dense matrix takes 72 MB
_RIDGE = 1e-9  # of the diagonal, since the dummies repeat the constant, and may repeat one another
_UNSUPPORTED = 3e-8  # the least weighted root mean square of a combination of orthonormal terms


class Within:
    """The within transformation: it takes the least-squares fit of fixed effects out of columns.

    Each of `groupings` numbers the rows' groups from zero. `levels` has their numbers of groups,
    where the last groups may have no rows.

    The grouping with the most groups is eliminated exactly, by subtracting its groups' means.
    Conjugate gradients solve the normal equations of the others, which may be singular.
    """

    def __init__(
        self,
        groupings: Sequence[Array],
        weights: Array | None = None,
        levels: Sequence[int] | None = None,
    ) -> None:
        weights = np.ones(len(groupings[0])) if weights is None else weights / weights.max()
        self._counted = slice(None) if weights.all() else weights > 0
        self._levels = np.array(levels or [each.max() + 1 for each in groupings], dtype=np.int64)
        self._order = np.argsort(-self._levels, kind="stable")
        first, *others = (groupings[place] for place in self._order)
        first_levels, *other_levels = self._levels[self._order]

        self._first = indicators(first, first_levels)
        self._first_sums = indicators(first, first_levels, weights).T
        sizes = np.bincount(first, weights, first_levels)
        self._sizes = np.where(sizes > 0, sizes, 1.0)[:, None]

        self._others = None
        if others:
            numbers = np.column_stack(others) + np.cumsum([0, *other_levels[:-1]])
            self._others = indicators(numbers, sum(other_levels))
            self._other_sums = indicators(numbers, sum(other_levels), weights).T
            self._cross = sparse.csr_array(self._first_sums @ self._others)
            self._gram = sparse.csr_array(self._other_sums @ self._others)
            other_sizes = self._gram.diagonal()
            self._diagonal = np.where(other_sizes > 0, other_sizes, 1.0)[:, None]
            self._factor: tuple[Array, bool] | None = None

    def __call__(self, columns: Array) -> Array:
        """The residuals of (n, k) columns, accurate to the rounding of their values."""
        unit = largest(columns[self._counted])
        unit[unit == 0] = 1
        residuals = columns / unit
        for _ in range(2):  # the second pass removes the error of the first
            residuals = self._demeaned(residuals)
            if self._others is not None:
                residuals -= self._demeaned(self._others @ self._other_effects(residuals))
        return residuals * unit

    def effects(self, columns: Array) -> list[Array]:
        """Least-squares effects of each grouping, (groups, k): one solution, if there are many."""
        effects = self._means(columns)
        if self._others is not None:
            others = self._other_effects(_less(columns, self._first @ effects))
            effects = np.vstack([effects - self._cross @ others / self._sizes, others])
        by_size = np.split(effects, np.cumsum(self._levels[self._order])[:-1])
        return [by_size[place] for place in np.argsort(self._order)]

    def _means(self, columns: Array) -> Array:
        return self._first_sums @ columns / self._sizes

    def _demeaned(self, columns: Array) -> Array:
        return _less(columns, self._first @ self._means(columns))

    def _other_effects(self, demeaned: Array) -> Array:
        """Solve the normal equations that are left, in ``gram - cross' diag(1 / sizes) cross``.

        Where few rows link the groups, as few workers link firms, conjugate gradients can take a
        step for every level. The matrix is then factorised to precondition them, if it is small.
        """
        # The sums of absolute values bound the gradient, and set the size of its rounding error.
        unit = (self._other_sums @ np.abs(demeaned) / np.sqrt(self._diagonal)).max(axis=0)
        unit[unit == 0] = 1
        gradient = self._other_sums @ demeaned / unit
        levels = len(gradient)
        if self._factor is None and levels <= _MOST_FACTORISED:
            effects, converged = self._conjugate_gradients(gradient, _PATIENCE)
            if converged:
                return effects * unit
            means = sparse.diags(1 / self._sizes[:, 0]) @ self._cross
            matrix = (self._gram - self._cross.T @ means).toarray(order="F")
            matrix[np.diag_indices(levels)] += _RIDGE * self._diagonal[:, 0]
            self._factor = linalg.cho_factor(matrix, overwrite_a=True, check_finite=False)
        return self._conjugate_gradients(gradient, 2 * levels + 10)[0] * unit

    def _preconditioned(self, gradient: Array) -> Array:
        if self._factor is None:
            return gradient / self._diagonal
        return linalg.cho_solve(self._factor, gradient, check_finite=False)

    def _conjugate_gradients(self, gradient: Array, steps: int) -> tuple[Array, bool]:
        """The effects of all columns at once, and whether they converged within so many steps."""
        effects = np.zeros_like(gradient)
        direction = np.zeros_like(gradient)
        product = np.ones(gradient.shape[1])
        active = np.ones(gradient.shape[1], bool)
        for _ in range(steps):
            active &= (gradient**2 / self._diagonal).sum(axis=0) > _TOLERANCE**2
            if not active.any():
                break
            preconditioned = self._preconditioned(gradient)
            previous = product
            product = (gradient * preconditioned).sum(axis=0)
            ratio = np.divide(product, previous, out=np.zeros_like(product), where=active)
            direction = preconditioned + ratio * direction
            image = self._gram @ direction - self._cross.T @ (self._cross @ direction / self._sizes)
            curvature = (direction * image).sum(axis=0)
            active &= curvature > _FLAT * (direction**2 * self._diagonal).sum(axis=0)
            step = np.divide(product, curvature, out=np.zeros_like(product), where=active)
            effects += step * direction
            gradient = gradient - step * image
        return effects, not active.any()


class Regression:
    """Weighted least squares on `x` and on fixed effects, by the Frisch-Waugh-Lovell theorem.

    The first column of `x` is the constant, and the others are about orthonormal. `groups` has a
    column of level numbers for each fixed effect, which run on from one to the next; `levels` says
    how many each has. Coefficients are those of x and then of all the levels, a column an outcome.
    """

    def __init__(self, x: Array, groups: Array, levels: tuple[int, ...]) -> None:
        self._x = x
        self._levels = levels
        self._groupings = list((groups - np.cumsum([0, *levels])[:-1]).T)
        self._dummies = indicators(groups, sum(levels))

    def predict(self, coefficients: Array, rows: slice = slice(None)) -> Array:
        p = self._x.shape[1]
        fitted = self._x[rows] @ coefficients[:p]
        if self._levels:
            fitted += (self._dummies @ coefficients[p:])[rows]
        return fitted

    def fit(
        self, y: Array, weights: Array, refinements: int = 0, ignored: Array | None = None
    ) -> Array:
        """The coefficients for outcomes `y` (n, d).

        Each of the `refinements` adds a fit of the residuals, which recovers the digits that are
        lost where the fitted values dwarf them. There the residuals of `ignored` rows count as
        zero. If those rows have tiny weights, they then decide only what no other row does.
        """
        solve = self.solver(weights / weights.sum())
        coefficients = solve(y)
        for _ in range(refinements):
            residuals = y - self.predict(coefficients)
            if ignored is not None:
                residuals[ignored] = 0.0
            coefficients += solve(residuals)
        return coefficients

    def solver(self, share: Array) -> Callable[[Array], Array]:
        """The map from outcomes to coefficients, for rows with these shares of the weight."""
        root = np.sqrt(share)[:, None]
        if not self._levels:
            return _slopes_solver(self._x * root, root)
        within = Within(self._groupings, share, self._levels)
        x = np.ascontiguousarray(self._x[:, 1:])  # the effects hold the constant
        x_effects = np.vstack(within.effects(x))
        weighted = _less(x, self._dummies @ x_effects)
        weighted *= root
        solve_slopes = _slopes_solver(weighted, root)

        def solve(y: Array) -> Array:
            effects = np.vstack(within.effects(y))
            slopes = solve_slopes(y - self._dummies @ effects)
            effects -= x_effects @ slopes
            return np.vstack([np.zeros(y.shape[1]), slopes, effects])

        return solve


class Projection:
    """A `Regression` for rows with fixed `shares` of the weight, to apply to many columns."""

    def __init__(self, regression: Regression, shares: Array) -> None:
        self.shares = shares
        self.coefficients = regression.solver(shares)
        self._regression = regression

    def net(self, columns: Array) -> Array:
        """The residuals of (n, q) columns."""
        if not columns.size:
            return columns
        return columns - self._regression.predict(self.coefficients(columns))


def _less(columns: Array, fitted: Array) -> Array:
    """The difference, written over `fitted`, which spares the memory of another such array."""
    return np.subtract(columns, fitted, out=fitted)


def _slopes_solver(weighted: Array, root: Array) -> Callable[[Array], Array]:
    """Least squares of least norm, on terms whose rows are `weighted` by their weights' `root`."""
    to_basis = whitening(weighted, _UNSUPPORTED)
    return lambda y: to_basis @ (to_basis.T @ (weighted.T @ (y * root)))
