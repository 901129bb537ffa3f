"""The transport problem in well-scaled coordinates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from vqrmodels._numerics.chunks import evenly_spaced
from vqrmodels._numerics.matrices import indicators, uniform_rows
from vqrmodels._transport.pairs import Pairs
from vqrmodels._transport.space import Space
from vqrmodels._types import Array

_LONGEST_RESIDUAL = 20.0  # in `typical_residual`, longer ones count as this
_TAIL = 3.0  # typical residuals, from which `row_reach` grows in step with a row's own
_MOST_REACH = 100.0


@dataclass(frozen=True)
class Problem:
    """Rows (`y`, `x`, `shifts`, `groups`, `weights`) to be matched with `points` of mass `mass`.

    With ``b, slopes = space.expand(theta)``, row i scores
    ``points[k] @ (y[i] - offsets(slopes)[i]) - b[k] @ x[i]`` at point k. The first column of `x` is
    one, and `groups` has a column of level numbers per fixed effect, counted on from one effect to
    the next. The weights average about one. The points are centred, and sorted by one coordinate,
    which keeps neighbours close in index.
    """

    y: Array
    x: Array
    shifts: Array
    groups: Array
    weights: Array
    points: Array
    mass: Array
    space: Space

    @classmethod
    def free(cls, y: Array, x: Array, weights: Array, points: Array, mass: Array) -> Problem:
        """The paper's problem."""
        shifts = np.empty((len(y), 0))
        groups = np.empty((len(y), 0), np.int64)
        space = Space(points, d=y.shape[1], slope_unit=1.0, free=x.shape[1])
        return cls(y, x, shifts, groups, weights, points, mass, space)

    @property
    def n(self) -> int:
        return len(self.y)

    @property
    def m(self) -> int:
        return len(self.points)

    @property
    def unknowns(self) -> int:
        return self.space.size

    @property
    def shifted(self) -> bool:
        return bool(self.space.shifts or self.space.levels)

    def take(self, rows: Array | slice, weights: Array | None = None) -> Problem:
        """The problem on some rows, with their own weights or new ones."""
        arrays = [self.y, self.x, self.shifts, self.groups, self.weights]
        if isinstance(rows, slice):
            y, x, shifts, groups, own = (array[rows] for array in arrays)
        else:  # `take` is several times quicker than indexing
            rows = np.flatnonzero(rows) if rows.dtype == bool else rows
            y, x, shifts, groups, own = (array.take(rows, axis=0) for array in arrays)
        weights = own if weights is None else weights
        return replace(self, y=y, x=x, shifts=shifts, groups=groups, weights=weights)

    def without_effects(self) -> Problem:
        """The problem without its fixed effects, whose unknowns are the last."""
        return replace(self, groups=self.groups[:, :0], space=replace(self.space, levels=()))

    # The linear map from the unknowns to the pairs, and its transpose

    @cached_property
    def indicators(self) -> sparse.csr_array:
        """The fixed effects' dummies, rows x levels."""
        return indicators(self.groups, self.space.groups)

    def offsets(self, slopes: Array) -> Array:
        """What the shifts with these coefficients take off each row's outcomes, (n, d)."""
        count = self.space.shifts
        offsets = self.shifts @ slopes[:count] if count else np.zeros(self.y.shape)
        for levels in self.groups.T:
            offsets += slopes[count:].take(levels, axis=0)
        return offsets

    def collect(self, by_point: Array, by_row: Array) -> Array:
        """What each constraint receives, from the points' sums of x and the rows' sums of points.

        `by_row` is read only if there are shifts.
        """
        by_shift = [np.empty((0, self.space.d))]
        by_shift += [self.shifts.T @ by_row] if self.space.shifts else []
        by_shift += [self.indicators.T @ by_row] if self.space.levels else []
        return self.space.collect(by_point, np.vstack(by_shift))

    def totals(self, pairs: Pairs, amounts: Array) -> Array:
        """What each constraint receives when each pair carries its amount."""
        by_row = pairs.sum_by_row(amounts, self.points) if self.shifted else np.empty(0)
        return self.collect(pairs.sum_by_point(amounts, self.x, self.m), by_row)

    def charges(self, pairs: Pairs, theta: Array) -> Array:
        """What `theta` takes off each pair's score: the transpose of `totals`."""
        b, slopes = self.space.expand(theta)
        charges = pairs.dot_by_pair(self.x, b)
        if self.shifted:
            charges += pairs.dot_by_pair(self.offsets(slopes), self.points)
        return charges

    def scores(self, pairs: Pairs, theta: Array) -> Array:
        """Each pair's u'y, less its charge."""
        return pairs.dot_by_pair(self.y, self.points) - self.charges(pairs, theta)

    def totals_by_row(self, pairs: Pairs, amounts: Array) -> sparse.csr_array:
        """Each row's part of `totals`, rows x unknowns."""
        space = self.space
        terms = self.terms(slice(None))
        free = pairs.by_point(amounts[:, None] * terms[pairs.rows, : space.free], space.size)
        if space.size == space.free_size:
            return free
        sums = pairs.sum_by_row(amounts, space.basis)
        values = [outer_by_row(sums[:, :r], terms[:, at]) for r, at in space.blocks]
        values += [sums[:, : space.d]] * len(space.levels)
        return free + uniform_rows(np.hstack(values), self.restricted_unknowns(), space.size)

    def features(self, rows: Array, cells: Array) -> sparse.csr_array:
        """The matrix of `charges` for the pairs of `rows[j]` and `cells[j]`, pairs x unknowns."""
        ones = np.ones(len(rows))
        return self.take(rows).totals_by_row(Pairs(np.arange(len(rows) + 1), cells, ones), ones)

    def restricted_unknowns(self) -> Array:
        """For each row, the unknowns past the free block that its scores depend on."""
        space = self.space
        shared = np.arange(space.free_size, space.dense_size)
        own = space.dense_size + self.groups[:, :, None] * space.d + np.arange(space.d)
        parts = np.broadcast_to(shared, (self.n, len(shared)))
        return np.hstack([parts, own.reshape(self.n, len(space.levels) * space.d)])

    def expanded(self, theta: Array) -> tuple[Problem, Array]:
        """The same scores from free potentials alone, with the shifts taken off the outcomes."""
        b, slopes = self.space.expand(theta)
        y = self.y - self.offsets(slopes) if self.shifted else self.y
        return Problem.free(y, self.x, self.weights, self.points, self.mass), b.ravel()

    def terms(self, rows: Array | slice) -> Array:
        """`x` and `shifts` side by side, for some rows."""
        return np.hstack([self.x[rows], self.shifts[rows]]) if self.space.shifts else self.x[rows]

    # Sizes

    @cached_property
    def target(self) -> Array:
        """The total that each constraint must receive. A centred function's is zero."""
        target = np.zeros(self.unknowns)
        if self.space.free:
            sums = np.einsum("i,ij->j", self.weights, self.x[:, : self.space.free])
            self.space.split(target)[0][:] = np.outer(self.mass, sums)
        return target

    @cached_property
    def group_weights(self) -> Array:
        return self.indicators.T @ self.weights if self.space.levels else np.zeros(0)

    @cached_property
    def capacity(self) -> Array:
        """The mass behind each constraint, against which a miss of its target is measured."""
        space = self.space
        total = float(self.weights.sum())
        units = [self.mass * total] if space.free else []
        units += [np.full(r, total / r) for r, _ in space.blocks]
        return space.by_unknown(np.concatenate([*units, np.maximum(self.group_weights, 1.0)]))

    def miss(self, missed: Array) -> float:
        """The worst of some misses of the targets, as a share of its capacity."""
        return float(np.max(np.abs(missed) / self.capacity))

    @cached_property
    def row_norm(self) -> Array:
        """How strongly each row's scores answer to noise in the unknowns; one for a usual row.

        It is the root mean square, over the unknowns, of the term that each one multiplies.
        """
        space = self.space
        blocks = [(self.m, slice(space.free)), *space.blocks]
        parts = [self.x[:, at] for _, at in blocks[: 1 + len(space.curved)]] + [self.shifts]
        squares = np.zeros(self.n)
        for (functions, _), part in zip(blocks, parts, strict=False):
            squares += functions * np.einsum("ij,ij->i", part, part)
        return np.sqrt(squares / space.dense_size)

    @cached_property
    def row_reach(self) -> Array:
        """How far each row's gaps move while the optimum is sought, against a usual row's.

        That is further for a row of high leverage. It is also further for one in a heavy tail,
        where rows are far apart, and so hold the potentials only loosely.
        """
        remoteness = self._lengths / (_TAIL * self.typical_residual)
        in_tail = np.where(remoteness > 1, np.minimum(remoteness, _MOST_REACH), 0.0)
        return np.maximum(self.row_norm, in_tail)

    @cached_property
    def leverage(self) -> Array:
        """The diagonal of the hat matrix of the varying terms, which are orthonormal."""
        return self.weights * np.einsum("ij,ij->i", self.x, self.x) / self.n

    @cached_property
    def spacing(self) -> float:
        return spacing_of(self.points)

    @property
    def _lengths(self) -> Array:
        """The root mean square of each row's residuals."""
        return np.sqrt(np.einsum("ij,ij->i", self.y, self.y) / self.y.shape[1])

    @cached_property
    def typical_residual(self) -> float:
        """The geometric mean of the residuals' lengths, bounded so that outliers do not move it."""
        logs = np.log(np.minimum(self._lengths, _LONGEST_RESIDUAL) + 1e-4)
        return max(float(np.exp(np.average(logs, weights=self.weights))), 1e-4)

    @property
    def usual_gap(self) -> float:
        """The usual gap between a row's scores at its best point and at a neighbour.

        Near its maximum the score is quadratic in u, with about the residuals' scale as curvature.
        """
        return self.spacing**2 * self.typical_residual

    def mass_offset(self, width: float) -> Array:
        """What a plain softmax at `width` takes off the unknowns for unequal masses."""
        return self.space.nearest(width * np.log(self.mass * self.m)[:, None])

    @cached_property
    def pinned(self) -> Array:
        """The unknowns whose constraints follow from the others'."""
        return self.space.pinned(int(np.argmin(np.linalg.norm(self.points, axis=1))))


def spacing_of(points: Array) -> float:
    """The usual distance between neighbouring points; where they clump, between clumps."""
    m, d = points.shape
    nearest = KDTree(points).query(points[evenly_spaced(m, 2500)], k=2)[0][:, 1]
    variances = np.abs(np.linalg.eigvalsh(np.atleast_2d(np.cov(points.T, ddof=0))))
    # The spacing of a regular lattice on a box with those variances: a side is sqrt(12 variance).
    even = np.sqrt(12) * (np.sqrt(variances.prod()) / m) ** (1 / d)
    return float(max(np.median(nearest), 0.8 * even))


def outer_by_row(left: Array, right: Array) -> Array:
    """The Kronecker product of each row of `left` with the same row of `right`."""
    width = left.shape[1] * right.shape[1]
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), width)
