"""A product of axes whose cells have equal mass, differentiated across the cells' boundaries."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from vqrmodels._grid import multilinear
from vqrmodels._grid.base import Grid, Tangents, rows_of, uniform_rates
from vqrmodels._grid.laws import ReferenceLaw
from vqrmodels._types import Array

_TAIL_BASE = 0.5  # a tail's slope is measured over at least this many normal scores


class _Knots(NamedTuple):
    """The axes as the loops in `multilinear` take them."""

    sizes: tuple[int, ...]
    centres: Array
    boundaries: Array
    boundary_scores: Array
    tail_bases: Array


def centres(law: ReferenceLaw, size: int) -> Array:
    """The means of `size` equally likely cells of one coordinate."""
    if law.name == "uniform":
        return (np.arange(size) + 0.5) / size
    edges = special.ndtri(np.arange(size + 1) / size)
    # A standard normal's mean between a and b is (pdf(a) - pdf(b)) / P(a < Z < b).
    return -np.diff(np.exp(-(edges**2) / 2)) * size / math.sqrt(2 * math.pi)


class Lattice(Grid):
    """For the uniform and normal laws.

    The difference of two neighbouring potentials, over their distance, is the gradient's component
    at the boundary between their cells. Between boundaries we interpolate multilinearly. Past the
    outermost boundary of its own axis a component continues linearly in normal scores, so the
    tails are Gaussian in shape.

    A `pairwise` lattice holds only sums of functions of two ranks. It reads the same interpolant
    from planes through its middle, in place of all ``2**d`` corners of a cell.
    """

    shape: tuple[int, ...]

    def __init__(self, law: ReferenceLaw, axes: list[Array], pairwise: bool = False) -> None:
        self.axes = axes
        self.pairwise = pairwise and len(axes) > 3  # with fewer axes, planes save no entries
        self.shape = tuple(len(axis) for axis in axes)
        self._centres = [centres(law, size) for size in self.shape]
        self._boundaries = [law.from_cube(np.arange(1, size) / size) for size in self.shape]
        m = math.prod(self.shape)
        label = " x ".join(map(str, self.shape))
        nodes = _product(self._centres)
        super().__init__(law, _product(axes), np.full(m, 1 / m), nodes, label)

    @cached_property
    def slopes(self) -> sparse.csr_array:
        return self._along_axes(1, [1 / np.diff(axis) for axis in self.axes])

    def roughness(self) -> sparse.csr_array:
        return self._along_axes(2, [np.full(size - 2, float(size)) for size in self.shape])

    def _along_axes(self, order: int, factors: list[Array]) -> sparse.csr_array:
        """Stack each axis' finite differences of `order`, times that axis' factors."""
        index = np.arange(self.m).reshape(self.shape)
        stencil = np.diff(np.eye(order + 1), order)[:, 0]  # [-1, 1], or [1, -2, 1]
        weights = []
        columns = []
        for j, factor in enumerate(factors):
            # Every run of order + 1 neighbours along axis j, with the run on a new last axis.
            runs = np.arange(len(factor))[:, None] + np.arange(order + 1)
            window = np.moveaxis(index.take(runs, axis=j), j + 1, -1)
            scaled = factor.reshape(-1, *[1] * (self.d - j)) * stencil
            columns.append(window.reshape(-1, order + 1))
            weights.append(np.broadcast_to(scaled, window.shape).reshape(-1, order + 1))
        return rows_of(np.vstack(weights), np.vstack(columns), self.m)

    @property
    def entries_per_rank(self) -> int:
        return self.d * (4 * self.d - 2 if self.pairwise else 2**self.d)

    def interpolation(self, u: Array) -> sparse.csr_array:
        u = np.ascontiguousarray(u, dtype=float)
        scores = np.zeros(u.shape)
        for j, boundaries in enumerate(self._boundaries):
            in_tails = np.flatnonzero((u[:, j] < boundaries[0]) | (u[:, j] > boundaries[-1]))
            scores[in_tails, j] = self.to_standard(u[in_tails, j])
        shape = (len(u), self.d, self.entries_per_rank // self.d)
        weights = np.empty(shape)
        columns = np.empty(shape, np.int32)
        multilinear.fill_entries(u, scores, *self._knots, self.pairwise, weights, columns)
        return rows_of(weights, columns, sum(self.m // size * (size - 1) for size in self.shape))

    def tangents(self, z: Array, u: Array, table: Array, x: Array) -> Tangents:
        if self.pairwise:
            return super().tangents(z, u, table, x)
        rates = uniform_rates(z) if self.law.name == "uniform" else np.ones(z.shape)
        values = np.empty(z.shape)
        jacobians = np.empty((*z.shape, self.d))
        multilinear.fill_tangents(u, z, rates, x, table, *self._knots, values, jacobians)
        return Tangents(values, lambda rows: jacobians.take(rows, axis=0))

    @cached_property
    def _knots(self) -> _Knots:
        tables = np.zeros((3, self.d, max(self.shape)))
        bases = np.zeros(self.d, np.int64)
        for j, boundaries in enumerate(self._boundaries):
            scores = self.to_standard(boundaries)
            for table, values in zip(tables, (self._centres[j], boundaries, scores), strict=True):
                table[j, : len(values)] = values
            # On a fine lattice, the slope between the two outermost boundaries would be too noisy.
            bases[j] = min(np.searchsorted(scores, scores[0] + _TAIL_BASE), len(scores) - 1)
        return _Knots(self.shape, tables[0], tables[1], tables[2], bases)

    def to_standard(self, u: Array) -> Array:
        return super().to_standard(u) if self.law.name == "uniform" else u

    def from_standard(self, z: Array) -> Array:
        return super().from_standard(z) if self.law.name == "uniform" else z


def _product(axes: list[Array]) -> Array:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
