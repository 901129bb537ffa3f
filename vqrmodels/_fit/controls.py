"""The controls of a model with instruments, and how they change with the rows' weights."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from vqrmodels._design import Design, FittedRows
from vqrmodels._numerics.least_squares import Projection, Regression
from vqrmodels._numerics.matrices import dense, uniform_rows
from vqrmodels._transport.terms import TermBasis
from vqrmodels._types import Array, Matrix


def first_stage_coefficients(first: Design, rows: FittedRows) -> Array:
    weights = np.ones(len(rows.endog)) if rows.weights is None else rows.weights
    return _basis(first, rows.exog, weights).least_squares(rows.endog, rows.exog, weights)


def _basis(first: Design, exog: Matrix, weights: Array) -> TermBasis:
    effects = tuple(first.fixed_effects.values())
    return TermBasis.of(exog, weights / weights.sum(), first.n_formula, effects)


@dataclass(frozen=True, eq=False)
class Controls:
    """K controls of n rows.

    Attributes
    ----------
    basis, first_exog : the first stage's terms, and its design matrix.
    weights : the rows' weights.
    residuals : (n, K) the controls.
    instrumented : (n, K) what they are the residuals of.
    columns : (2, K) the design's column of each control, and of it times what is instrumented.
    """

    basis: TermBasis
    first_exog: Matrix
    weights: Array
    residuals: Array
    instrumented: Array
    columns: Array

    @classmethod
    def of(cls, design: Design, sample: FittedRows, weights: Array) -> Controls | None:
        stage = design.first_stage
        exog = sample.first_exog
        if stage is None or exog is None:
            return None
        blocks = design.state.layout.blocks
        columns = []
        for name in stage.controls:
            own = [each for each in blocks if each.start in design.columns_involving(name)]
            columns.append([each.start for each in sorted(own, key=lambda each: len(each.parts))])
        residuals = sample.frame[stage.controls].to_numpy(float)
        instrumented = residuals + exog @ stage.coefficients
        basis = _basis(stage.design, exog, weights)
        return cls(basis, exog, weights, residuals, instrumented, np.transpose(columns))

    def take(self, rows: Array) -> Controls:
        names = "first_exog", "weights", "residuals", "instrumented"
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    @cached_property
    def terms(self) -> tuple[Array, Array]:
        """The first stage's orthonormal terms, and the rows' levels of its fixed effects."""
        return self.basis.of_complete_rows(self.first_exog)

    def projection(self, factors: Array | float = 1.0) -> Projection:
        """The first stage, with the rows' weights multiplied by these factors."""
        weights = self.weights * factors
        return Projection(Regression(*self.terms, self.basis.levels), weights / weights.sum())

    def change(self, factors: Array) -> Array:
        """How the controls change, (n, K), if the rows' weights are multiplied by these."""
        return self.projection(factors).net(self.residuals) - self.residuals

    def influence(self, k: int, slopes: Array) -> Array:
        """Each row's influence on statistics that have these `slopes` in control k, (n, q)."""
        projection = self.projection()
        shares = projection.shares[:, None]
        fitted = slopes / shares - projection.net(slopes / shares)
        return -shares * self.residuals[:, [k]] * fitted

    def moved(self, exog: Matrix, instrumented: Array, change: Array) -> Matrix:
        """Any design rows, with these instrumented values, after a `change` in their controls."""
        change = np.broadcast_to(change, instrumented.shape)
        places = np.tile(self.columns.ravel(), (len(change), 1))
        added = uniform_rows(np.hstack([change, change * instrumented]), places, exog.shape[1])
        return exog + (added if sparse.issparse(exog) else dense(added))
