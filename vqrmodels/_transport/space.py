"""The subspace in which each block of terms has its potentials, and the layout of the unknowns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vqrmodels._types import Array


@dataclass(frozen=True, eq=False)
class Space:
    """The unknowns, theta, are one flat vector of these matrices in turn:

    - the free terms' potentials, (m, `free`);
    - for each (functions, terms) of `curved`, coefficients on the leading columns of `basis`;
    - the same for the `shifts` terms, on its first `d` columns;
    - the fixed effects, which are shifts too, as (sum of `levels`, d).

    `basis` (m, r) has mean zero over the grid, and starts with the centred points times
    `slope_unit`. The paper's estimator has the first matrix alone. A *unit* is a row of one of the
    matrices: steps are measured and damped unit by unit.
    """

    basis: Array
    d: int
    slope_unit: float
    free: int
    curved: tuple[tuple[int, int], ...] = ()
    shifts: int = 0
    levels: tuple[int, ...] = ()

    @property
    def m(self) -> int:
        return len(self.basis)

    @cached_property
    def blocks(self) -> list[tuple[int, slice]]:
        """Each dense restricted block's number of functions, and its place among the terms."""
        sizes = [*self.curved, *([(self.d, self.shifts)] if self.shifts else [])]
        ends = (self.free + np.cumsum([terms for _, terms in sizes], dtype=int)).tolist()
        return [(r, slice(end - terms, end)) for (r, terms), end in zip(sizes, ends, strict=True)]

    @cached_property
    def varying(self) -> int:
        """The number of terms whose coefficients vary with the rank."""
        return self.free + sum(terms for _, terms in self.curved)

    @property
    def dense(self) -> int:
        """The number of terms, fixed effects aside."""
        return self.varying + self.shifts

    @cached_property
    def groups(self) -> int:
        """The number of levels of all the fixed effects."""
        return sum(self.levels)

    @property
    def is_one_block(self) -> bool:
        """Whether all the terms have their potentials in one subspace, as without shifts."""
        return not (self.shifts or self.levels) and bool(self.free) + len(self.curved) == 1

    @property
    def eliminated_levels(self) -> int:
        """How many levels a factorisation eliminates first: all of the largest category, or none.

        Their block is block diagonal, so that is cheap, but it fills in the free potentials' band.
        It pays if their unknowns are at least half as many as the free ones.
        """
        levels = self.levels[-1] if self.levels else 0
        return levels if 2 * levels * self.d >= self.free_size else 0

    @cached_property
    def _shapes(self) -> list[tuple[int, int]]:
        """The shape of each matrix of unknowns."""
        restricted = [(r, place.stop - place.start) for r, place in self.blocks]
        return [(self.m if self.free else 0, self.free), *restricted, (self.groups, self.d)]

    @cached_property
    def _ends(self) -> list[int]:
        return np.cumsum([rows * columns for rows, columns in self._shapes]).tolist()

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return self._ends[-1]

    @property
    def free_size(self) -> int:
        """The number of the free terms' unknowns, which come first."""
        return self._ends[0]

    @property
    def dense_size(self) -> int:
        """The number of unknowns, fixed effects aside."""
        return self._ends[-2]

    @property
    def entries_per_pair(self) -> int:
        """How many unknowns one pair's score depends on."""
        return self.free + self.dense_size - self.free_size + len(self.levels) * self.d

    def split(self, theta: Array) -> list[Array]:
        """Views of the free block, of each of `blocks`, and of the fixed effects."""
        return [
            theta[end - rows * columns : end].reshape(rows, columns)
            for (rows, columns), end in zip(self._shapes, self._ends, strict=True)
        ]

    def expand(self, theta: Array) -> tuple[Array, Array]:
        """The varying terms' potentials, (m, varying), and every shift's coefficients, (., d)."""
        free, *blocks, effects = self.split(theta)
        b = [free] if self.free else []
        b += [self.basis[:, : len(block)] @ block for block in blocks[: len(self.curved)]]
        slopes = np.vstack([blocks[-1].T, effects]) if self.shifts else effects
        return b[0] if len(b) == 1 else np.hstack(b), slopes * self.slope_unit

    def collect(self, by_point: Array, by_shift: Array) -> Array:
        """The transpose of `expand`."""
        curved = self.blocks[: len(self.curved)]
        parts = [by_point[:, : self.free]]
        parts += [self.basis[:, :r].T @ by_point[:, place] for r, place in curved]
        by_shift = by_shift * self.slope_unit
        parts += [by_shift[: self.shifts].T, by_shift[self.shifts :]]
        return np.concatenate([part.ravel() for part in parts])

    def nearest(self, potentials: Array, slopes: Array | None = None) -> Array:
        """The inverse of `expand`, by least squares. Any last terms that are left out get zero."""
        theta = np.zeros(self.size)
        free, *blocks, effects = self.split(theta)
        potentials = np.pad(potentials, ((0, 0), (0, self.varying - potentials.shape[1])))
        if self.free:
            free[:] = potentials[:, : self.free]
        for block, (_, place) in zip(blocks[: len(self.curved)], self.blocks, strict=False):
            basis = self.basis[:, : len(block)]
            block[:] = np.linalg.lstsq(basis.T @ basis, basis.T @ potentials[:, place], 1e-12)[0]
        if slopes is not None:
            effects[:] = slopes[self.shifts :] / self.slope_unit
            if self.shifts:
                blocks[-1][:] = slopes[: self.shifts].T / self.slope_unit
        return theta

    def centred(self, theta: Array) -> Array:
        """Without the vector that may be added to every point's free potentials.

        Each fixed effect's mean goes to the intercept, with which it can trade any shift.
        """
        theta = theta.copy()
        if self.free:
            free, *_, effects = self.split(theta)
            for levels in np.split(effects, np.cumsum(self.levels, dtype=int))[:-1]:
                free[:, 0] += self.basis[:, : self.d] @ levels.mean(axis=0)
                levels -= levels.mean(axis=0)
            free -= free.mean(axis=0)
        return theta

    def pinned(self, point: int) -> Array:
        """Which unknowns may be held at zero: one point's, and each category's first level's."""
        mask = np.zeros(self.size, bool)
        free, *_, effects = self.split(mask)
        free[point : point + 1] = True
        effects[np.cumsum([0, *self.levels])[:-1]] = True
        return mask

    @cached_property
    def _unit_sizes(self) -> Array:
        return np.concatenate([np.full(rows, columns) for rows, columns in self._shapes])

    @cached_property
    def _unit_starts(self) -> Array:
        return np.cumsum(self._unit_sizes) - self._unit_sizes

    def by_unit(self, values: Array) -> Array:
        """Sum one number per unknown to one per unit."""
        return np.add.reduceat(values, self._unit_starts)

    def norms(self, theta: Array) -> Array:
        """The Euclidean length of each unit."""
        return np.sqrt(self.by_unit(theta**2))

    def by_unknown(self, values: Array) -> Array:
        """Repeat one number per unit to one per unknown."""
        return np.repeat(values, self._unit_sizes)

    def movement(self, step: Array) -> float:
        """About the most that `step` changes a gap between neighbouring points, for a usual row."""
        free, *blocks, effects = self.split(step)
        # A row meets one point's free potentials and one level's effect, but every dense unknown.
        local = sum(np.linalg.norm(part, axis=1).max(initial=0.0) for part in (free, effects))
        shared = sum(np.linalg.norm(block) / block.shape[1] ** 0.5 for block in blocks)
        return float(local + shared)
