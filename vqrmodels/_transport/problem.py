"""The transport problem in well-scaled coordinates, and the way back to the user's."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from vqrmodels._types import Array


@dataclass(frozen=True)
class Problem:
    """Rows (`y`, `x`, `weights`) to be matched with `points` of mass `mass`.

    Row i scores ``points[k] @ y[i] - b[k] @ x[i]`` at point k. The first column of `x` is one,
    the weights average about one, and the points are sorted by their first coordinate, which
    keeps neighbours close in index.
    """

    y: Array
    x: Array
    weights: Array
    points: Array
    mass: Array

    @property
    def n(self) -> int:
        return len(self.y)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the potentials, (m, p)."""
        return len(self.points), self.x.shape[1]

    @property
    def unknowns(self) -> int:
        return self.shape[0] * self.shape[1]

    @cached_property
    def target(self) -> Array:
        """The sum of weighted x that each point must receive, (m, p)."""
        return np.outer(self.mass, np.einsum("i,ij->j", self.weights, self.x))

    @cached_property
    def reach(self) -> Array:
        """How strongly each row's scores answer to a change in b; one for a typical row."""
        return np.sqrt(np.einsum("ij,ij->i", self.x, self.x) / self.x.shape[1])

    @cached_property
    def leverage(self) -> Array:
        """The diagonal of the hat matrix, for an orthonormal x."""
        return self.weights * self.reach**2 * self.shape[1] / self.n

    @cached_property
    def spacing(self) -> float:
        """The usual distance between neighbouring points; where they clump, between clumps."""
        m, d = self.points.shape
        nearest = KDTree(self.points).query(self.points, k=2)[0][:, 1]
        variances = np.abs(np.linalg.eigvalsh(np.atleast_2d(np.cov(self.points.T, ddof=0))))
        even = np.sqrt(12) * (np.sqrt(variances.prod()) / m) ** (1 / d)
        return float(max(np.median(nearest), 0.8 * even))

    @cached_property
    def spread(self) -> float:
        """The size of a typical residual, unmoved by outliers."""
        length = np.sqrt(np.einsum("ij,ij->i", self.y, self.y) / self.y.shape[1])
        return max(float(np.exp(np.average(np.log(length + 1e-4), weights=self.weights))), 1e-4)

    @property
    def usual_gap(self) -> float:
        """The usual gap between the scores of neighbouring points (g)."""
        return self.spacing**2 * self.spread

    def mass_offset(self, width: float) -> Array:
        """What a plain softmax at `width` takes off the potentials for unequal masses."""
        offset = np.zeros(self.shape)
        offset[:, 0] = width * np.log(self.mass * len(self.mass))
        return offset

    def take(self, rows: Array, weights: Array | None = None) -> Problem:
        """The problem on some rows, with their own weights or new ones."""
        weights = self.weights[rows] if weights is None else weights
        return replace(self, y=self.y[rows], x=self.x[rows], weights=weights)


@dataclass(frozen=True)
class Coordinates:
    """The exact symmetries that lead from the user's arrays to a `Problem`.

    ``x = exog @ basis`` is orthonormal, ``y = (endog - x @ trend) / residual_scale``, and
    ``points = (grid[order] - grid_centre) / grid_scale``.
    """

    basis: Array
    trend: Array
    residual_scale: float
    grid_centre: Array
    grid_scale: float
    order: Array

    @property
    def score_unit(self) -> float:
        """One unit of the problem's scores, in units of u'y."""
        return self.residual_scale * self.grid_scale

    def rows(self, endog: Array, exog: Array) -> tuple[Array, Array]:
        """The (y, x) of any rows."""
        x = exog @ self.basis
        x[:, 0] = 1.0
        return (endog - x @ self.trend) / self.residual_scale, x

    def problem(
        self, endog: Array, exog: Array, weights: Array, grid: Array, mass: Array
    ) -> Problem:
        points = (grid[self.order] - self.grid_centre) / self.grid_scale
        return Problem(*self.rows(endog, exog), weights / weights.mean(), points, mass[self.order])

    def restore(self, b: Array) -> Array:
        """A problem's potentials in the grid's order and units of u'y, still without the trend."""
        return b[np.argsort(self.order)] * self.score_unit

    def reduce(self, potentials: Array) -> Array:
        """The inverse of `restore`."""
        return potentials[self.order] / self.score_unit


def condition(endog: Array, exog: Array, weights: Array, grid: Array, mass: Array) -> Coordinates:
    """Find coordinates for rows of positive weight whose `exog` has full rank and spans one."""
    share = weights / weights.sum()
    basis = _orthonormal_basis(exog, share)
    x = exog @ basis
    x[:, 0] = 1.0
    mean = share @ endog
    weighted = x.T * share
    trend = np.linalg.solve(weighted @ x, weighted @ (endog - mean))
    trend[0] += mean
    residual_scale = float(np.sqrt(np.mean(share @ (endog - x @ trend) ** 2)))
    centre = mass @ grid
    grid_scale = float(np.sqrt(np.mean(mass @ (grid - centre) ** 2)))
    order = np.argsort(grid[:, 0], kind="stable")
    return Coordinates(basis, trend, residual_scale, centre, grid_scale, order)


def _orthonormal_basis(exog: Array, share: Array) -> Array:
    """The p x p matrix that turns `exog` into a constant and orthonormal centred columns."""
    p = exog.shape[1]
    constant = np.flatnonzero((exog == exog[0]).all(axis=0))
    mean = share @ exog
    triangle = np.asarray(np.linalg.qr((exog - mean) * np.sqrt(share)[:, None], mode="r"))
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
