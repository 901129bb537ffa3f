"""From the user's design columns to orthonormal terms and the fixed effects' levels."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from vqrmodels._numerics.chunks import chunks
from vqrmodels._numerics.least_squares import Regression
from vqrmodels._numerics.matrices import dense, group_codes
from vqrmodels._numerics.orthonormal import qr_triangle
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._types import Array, Matrix

# The share of a term's spread that the fixed effects leave. Its square is the Hessian's least
# eigenvalue, which must stay far above the ridges that the solver and the sandwich add.
_NEARLY_ABSORBED = 0.01


@dataclass(frozen=True, eq=False)
class TermBasis:
    """`basis` turns the columns outside `fixed_effects` into a constant and orthonormal terms.

    Each fixed effect gets all its levels, the one that the user's columns leave out first, so that
    nothing depends on which that is. The effect with the most levels comes last.

    `explained` has a row for each of those levels: what its dummy explains of the last terms, which
    is taken off them. See `net_of_effects`.
    """

    basis: Array
    fixed_effects: tuple[slice, ...] = ()
    explained: Array | None = None

    @classmethod
    def of(
        cls, exog: Matrix, share: Array, n_formula: int, effects: tuple[slice, ...]
    ) -> TermBasis:
        """For rows with these shares of the weight. No term of the formula takes in a shift."""
        p = exog.shape[1] - sum(each.stop - each.start for each in effects)
        columns = cls(np.eye(p), effects).columns(exog)
        basis = np.eye(p)
        basis[:n_formula, :n_formula] = _orthonormal_basis(columns[:, :n_formula], share)
        if p > n_formula:
            x = columns[:, :n_formula] @ basis[:n_formula, :n_formula]
            shifts = columns[:, n_formula:]
            mean = share @ shifts
            slopes = (x.T * share) @ (shifts - mean)
            rest = (shifts - mean - x @ slopes) * np.sqrt(share)[:, None]
            slopes[0] += mean
            basis[:n_formula, n_formula:] = -basis[:n_formula, :n_formula] @ slopes
            triangle = qr_triangle(rest)
            basis[:, n_formula:] = linalg.solve_triangular(
                triangle, basis[:, n_formula:].T, trans="T"
            ).T
        return cls(basis, effects)

    def net_of_effects(
        self, exog: Matrix, share: Array, n_formula: int, monitor: Monitor
    ) -> TermBasis:
        """The same model, with shifts that are orthonormal net of the fixed effects too.

        A term that the effects nearly absorb, as person and year effects do a rounded age, would
        leave the problem as ill conditioned as the term is close to their span. By the
        Frisch-Waugh-Lovell theorem, a shift may be replaced by its residual from the effects.

        A term of the formula may not, since only the linear part of its potential can be traded
        with the effects. So where they nearly absorb one, its residual is added as a further shift.
        That changes no fit. It makes the nearly flat direction exactly flat, which is harmless,
        and gives what the rows say about it an unknown of ordinary size.
        """
        if not self.levels or len(self.basis) == 1:
            return self
        x = self.x(exog)[:, 1:]
        regression = Regression(np.ones((len(x), 1)), self.groups(exog), self.levels)
        means = regression.fit(x, share, refinements=1)
        monitor.check()
        triangle = qr_triangle((x - regression.predict(means)) * np.sqrt(share)[:, None])
        own = n_formula - 1
        # The columns of `mixes` combine those of x into terms whose residuals are orthonormal.
        mixes = linalg.solve_triangular(triangle, np.eye(len(triangle))[:, own:])
        if own:
            _, left, directions = np.linalg.svd(triangle[:own, :own])
            weak = left < _NEARLY_ABSORBED
            further = np.zeros((len(triangle), weak.sum()))
            further[:own] = directions[weak].T / left[weak]
            mixes = np.hstack([mixes, further])
        if not mixes.size:
            return self
        shifts = self.basis[:, 1:] @ mixes - np.outer(self.basis[:, 0], means[0] @ mixes)
        basis = np.hstack([self.basis[:, :n_formula], shifts])
        return TermBasis(basis, self.fixed_effects, means[1:] @ mixes)

    @property
    def width(self) -> int:
        """The number of terms, fixed effects aside."""
        return self.basis.shape[1]

    @cached_property
    def _effects(self) -> list[slice]:
        return sorted(self.fixed_effects, key=lambda each: each.stop - each.start)

    @cached_property
    def levels(self) -> tuple[int, ...]:
        return tuple(each.stop - each.start + 1 for each in self._effects)

    @property
    def p(self) -> int:
        """The number of design columns."""
        return len(self.basis) + sum(self.levels) - len(self.levels)

    @cached_property
    def dense(self) -> Array:
        """The positions of the columns that `basis` acts on."""
        kept = np.ones(self.p, bool)
        for each in self._effects:
            kept[each] = False
        return np.flatnonzero(kept)

    def columns(self, exog: Matrix) -> Array:
        """Those columns of some design rows."""
        return dense(exog, self.dense if self.levels else None)

    def x(self, exog: Matrix) -> Array:
        """The orthonormal terms of design rows, or of any combinations of them."""
        x = self.columns(exog) @ self.basis
        if self.explained is not None:
            dummies = sparse.csr_array(exog) @ self._to_levels
            x[:, self.width - self.explained.shape[1] :] -= dummies @ self.explained
        return x

    @cached_property
    def _to_levels(self) -> sparse.csr_array:
        """The map from design rows to the dummies of all levels, p x levels."""
        parts = []
        for each in self._effects:
            first = np.zeros((self.p, 1))
            first[self.dense, 0], first[each] = self.basis[:, 0], -1.0
            others = sparse.eye(self.p, each.stop - each.start, -each.start)
            parts += [sparse.csr_array(first), others]
        return sparse.csr_array(sparse.hstack(parts))

    def of_rows(self, exog: Matrix) -> Matrix:
        """`x` and the dummies of all levels, side by side; sparse if there are any."""
        if not self.levels:
            return self.x(exog)
        parts = sparse.csr_array(self.x(exog)), sparse.csr_array(exog) @ self._to_levels
        return sparse.csr_array(sparse.hstack(parts, "csr"))

    def on_columns(self, coefficients: Array) -> Array:
        """From coefficients of `of_rows` to those of the design columns."""
        width = self.width
        effects = coefficients[width:]
        if self.explained is not None:
            netted = coefficients[width - self.explained.shape[1] : width]
            effects = effects - self.explained @ netted
        result = self._to_levels @ effects if self.levels else 0.0
        result = result + np.zeros((self.p, coefficients.shape[1]))
        result[self.dense] += self.basis @ coefficients[:width]
        return result

    def least_squares(self, endog: Array, exog: Matrix, weights: Array) -> Array:
        """Weighted least-squares coefficients of the design columns, (p, d)."""
        regression = Regression(self.x(exog), self.groups(exog), self.levels)
        return self.on_columns(regression.fit(endog, weights, refinements=1))

    def of_complete_rows(self, exog: Matrix) -> tuple[Array, Array]:
        """`x`, with a constant of exactly one, and `groups`."""
        x = self.x(exog)
        x[:, 0] = 1.0
        return x, self.groups(exog)

    def groups(self, exog: Matrix) -> Array:
        """Complete rows' level numbers, counted on from one effect to the next."""
        groups = np.empty((exog.shape[0], len(self.levels)), dtype=np.int64)
        for j, dummies in enumerate(self._effects):
            groups[:, j] = group_codes(exog, dummies) + sum(self.levels[:j])
        return groups


def _orthonormal_basis(exog: Array, share: Array) -> Array:
    """The p x p matrix that turns `exog` into a constant and orthonormal centred columns."""
    p = exog.shape[1]
    constant = [j for j in np.flatnonzero(exog[0] == exog[-1]) if (exog[:, j] == exog[0, j]).all()]
    mean = share @ exog
    roots = np.sqrt(share)[:, None]
    parts = chunks(len(exog), p, in_cache=True, at_least=4 * p)
    triangle = qr_triangle(np.vstack([qr_triangle((exog[at] - mean) * roots[at]) for at in parts]))
    if len(constant):
        spare = int(constant[0])
        ones = np.eye(p)[spare]
    else:  # the combination of columns that centring removes is the constant
        norms = np.linalg.norm(triangle, axis=0)
        ones = np.linalg.svd(triangle / norms)[2][-1]
        spare = int(np.argmax(np.abs(ones)))
        ones = np.where(np.abs(ones) > 1e-12, ones, 0.0) / norms
    ones = ones / (mean @ ones)
    others = np.delete(np.arange(p), spare)
    centring = np.eye(p)[:, others] - np.outer(ones, mean[others])
    if p > 1:
        triangle = np.asarray(np.linalg.qr(triangle[:, others], mode="r"))
        centring = linalg.solve_triangular(triangle, centring.T, trans="T").T
    return np.column_stack([ones, centring])
