"""The first stage's own standard errors, and what its error does to the potentials.

An error in the controls changes each row's potential by the controls' part of it. The fit takes
that up by least squares on its terms, which is exact where the change lies in their span, as with
one instrument for a linear term. Given the controls, the ranks are independent of the first
stage's error, so its variance adds to that of the scores.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from vqrmodels._fit.controls import Controls
from vqrmodels._fit.estimation import Solution
from vqrmodels._fit.quantiles import QuantileMap
from vqrmodels._fit.specification import ScaledRows
from vqrmodels._grid.base import Grid
from vqrmodels._inference import meat
from vqrmodels._inference.dependence import Inference
from vqrmodels._inference.leverage import Leverage, inflation
from vqrmodels._numerics.least_squares import Projection, Regression, Within
from vqrmodels._numerics.matrices import dense
from vqrmodels._types import Array


class Errors:
    """How the first stage's coefficients answer to the rows, which have positive weights.

    `x` (n, q) has its orthonormal terms, all but the constant net of any fixed effects.
    """

    def __init__(self, controls: Controls, inference: Inference) -> None:
        x, groups = controls.terms
        self.shares = shares = controls.weights / controls.weights.sum()
        if groups.size:
            x = np.column_stack([x[:, 0], Within(list(groups.T), shares)(x[:, 1:])])
        self.x = x
        self._inference = inference
        self.inverse_gram = np.linalg.inv((x.T * shares) @ x)
        self.weights = (x * shares[:, None]) @ self.inverse_gram
        if inference.clusters is None:
            self.weights *= inflation(Leverage(x, groups, shares).of_rows(1.0))[:, None]

    def influence(self, residuals: Array) -> Array:
        """Each row's, (n, K q), for the regressions that have these K columns of residuals."""
        return (residuals[:, :, None] * self.weights[:, None]).reshape(len(residuals), -1)

    def roots(self, residuals: Array) -> list[Array]:
        """For each way of summing, a small R such that R'R is the coefficients' covariance."""
        inference = self._inference
        influence = self.influence(residuals)
        n = len(influence)
        ways = zip(inference.units(n), inference.small_sample_factors(n), strict=True)
        sums = (factor * inference.summed(influence, units) for units, factor in ways)
        return [np.asarray(np.linalg.qr(each, "r")) for each in sums]

    def covariance(self, residuals: Array) -> Array:
        ways = [root.T @ root for root in self.roots(residuals[:, None])]
        return ways[0] if len(ways) == 1 else meat.two_way_covariance(*ways)


def responses(data: ScaledRows, grid: Grid, solution: Solution, errors: Errors) -> Array:
    """The change in the potentials for each of the first stage's coefficients, (K q, unknowns)."""
    controls = data.controls
    assert controls is not None
    coordinates = solution.coordinates
    terms = coordinates.terms
    space = coordinates.space
    fit = QuantileMap(grid, coordinates, np.ones(grid.d), solution.potentials)
    x, groups = terms.of_complete_rows(data.exog)
    on_all = Projection(Regression(x, groups, terms.levels), errors.shares)
    on_varying = x[:, : space.varying].T * errors.shares
    points = grid.points - grid.mass @ grid.points

    found: list[Array] = []
    for columns, instrumented in zip(controls.columns.T, controls.instrumented.T, strict=True):
        potentials = np.zeros((errors.x.shape[1], grid.m, space.varying))
        location = np.zeros((errors.x.shape[1], len(fit.location), grid.d))
        for column, factor in zip(columns, (1.0, instrumented[:, None]), strict=True):
            # The column's potential, as a linear function of the rank and the rest.
            row = dense(terms.of_rows(sparse.csr_array(sparse.eye(1, terms.p, column))))[0]
            potential = fit.varying @ row[: space.varying]
            slope = grid.mean_gradient @ potential
            rest = potential - grid.mass @ potential - points @ slope
            change = errors.x * factor
            potentials += np.einsum("m,pq->qmp", rest, on_varying @ change)
            location += np.multiply.outer(on_all.coefficients(change).T, slope + row @ fit.location)
        potentials += np.einsum("md,qpd->qmp", points, location[:, : space.varying])
        found += map(space.nearest, potentials, location[:, space.varying :])
    return np.array(found)


def table(controls: Controls, excluded: Array, inference: Inference) -> Array:
    """For each control, the standard errors of the dense columns, and then the F statistic.

    `excluded` has the instruments' places among those columns. With several controls, F is that
    of Sanderson and Windmeijer (2016), for what the other covariates leave of this one.
    """
    errors = Errors(controls, inference)
    to_columns = controls.basis.basis
    to_instruments = np.linalg.qr(to_columns[excluded].T)[0].T  # the same span, without units
    slopes = errors.inverse_gram @ ((errors.x.T * errors.shares) @ controls.instrumented)
    effects = to_instruments @ slopes
    precision = np.linalg.inv(to_instruments @ errors.inverse_gram @ to_instruments.T)
    moments = effects.T @ precision @ effects
    count = len(moments)
    rows = []
    for k in range(count):
        others = np.delete(np.arange(count), k)
        mix = np.eye(count)[k]
        mix[others] = -np.linalg.lstsq(moments[np.ix_(others, others)], moments[others, k], None)[0]
        left = effects @ mix
        noise = to_instruments @ errors.covariance(controls.residuals @ mix) @ to_instruments.T
        wald = left @ np.linalg.pinv(noise, hermitian=True) @ left
        variances = np.diag(to_columns @ errors.covariance(controls.residuals[:, k]) @ to_columns.T)
        rows.append([*np.sqrt(variances), wald / (len(excluded) - count + 1)])
    return np.array(rows)
