"""A product of axes whose cells have equal mass, differentiated across the cells' boundaries."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy import sparse, special

from vqrmodels._grid.base import Grid, rows_of
from vqrmodels._grid.laws import Law
from vqrmodels._types import Array

_TAIL_BASE = 0.5  # a tail's slope is measured over at least this many normal scores
_CROSS_LIMIT = 3.0  # a normal rank's effect on the other outcomes is held constant past this

# Linear interpolation on one axis: the lower knot, the upper knot, and the upper one's weight.
_Bracket = tuple[Array, Array, Array]
# One term of an interpolant: a weight, and the position in the table that it multiplies.
_Entry = tuple[Array | float, Array | int]


def centres(law: Law, size: int) -> Array:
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

    def __init__(self, law: Law, axes: list[Array], pairwise: bool = False) -> None:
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
        count, d = u.shape
        limited = np.clip(u, -_CROSS_LIMIT, _CROSS_LIMIT)
        across = [_bracket(self._centres[j], limited[:, j]) for j in range(d)]
        shape = (count, d, self.entries_per_rank // d)
        weights = np.empty(shape)
        columns = np.empty(shape, np.int32)
        offset = 0
        for j in range(d):
            # Component j is tabulated at the cells' boundaries on axis j, which are one fewer than
            # the cells, and at their centres on the other axes.
            sizes = [size - (axis == j) for axis, size in enumerate(self.shape)]
            brackets = [*across[:j], self._own_bracket(j, u[:, j]), *across[j + 1 :]]
            entries = _planes(brackets, sizes, j) if self.pairwise else _corners(brackets, sizes)
            for k, (weight, index) in enumerate(entries):
                weights[:, j, k] = weight
                columns[:, j, k] = index + offset
            offset += math.prod(sizes)
        return rows_of(weights, columns, offset)

    def _own_bracket(self, j: int, u: Array) -> _Bracket:
        """Interpolate between the boundaries of axis j, and extrapolate in normal scores."""
        boundaries = self._boundaries[j]
        last = len(boundaries) - 1
        if last == 0:  # two cells share one boundary, so the component is constant on this axis
            return np.zeros(len(u), int), np.zeros(len(u), int), np.zeros(len(u))
        low, high, share = _bracket(boundaries, u)
        scores = self.to_standard(boundaries)
        # On a fine lattice, the slope between the two outermost boundaries would be too noisy.
        base = min(int(np.searchsorted(scores, scores[0] + _TAIL_BASE)), last)
        lower_tail = (u < boundaries[0], 0, base)
        upper_tail = (u > boundaries[-1], last - base, last)
        for in_tail, a, b in (lower_tail, upper_tail):
            low[in_tail] = a
            high[in_tail] = b
            share[in_tail] = (self.to_standard(u[in_tail]) - scores[a]) / (scores[b] - scores[a])
        return low, high, share

    def to_standard(self, u: Array) -> Array:
        return super().to_standard(u) if self.law.name == "uniform" else u

    def from_standard(self, z: Array) -> Array:
        return super().from_standard(z) if self.law.name == "uniform" else z


def _corners(brackets: list[_Bracket], sizes: list[int]) -> list[_Entry]:
    """Multilinear interpolation in a table of shape `sizes`."""
    corners: list[_Entry] = [(1.0, 0)]
    for (low, high, share), size in zip(brackets, sizes, strict=True):
        corners = [
            (weight * part, index * size + end)
            for weight, index in corners
            for part, end in ((1 - share, low), (share, high))
        ]
    return corners


def _planes(brackets: list[_Bracket], sizes: list[int], own: int) -> list[_Entry]:
    """`_corners` for a table that is a sum of functions of the axis `own` and one other.

    Such a table is the sum of its planes through one line along that axis, less all but one of
    the copies of that line.
    """
    strides = [math.prod(sizes[axis + 1 :]) for axis in range(len(sizes))]
    others = [axis for axis in range(len(sizes)) if axis != own]
    line = sum(sizes[axis] // 2 * strides[axis] for axis in others)
    across: list[_Entry] = [(1.0 - len(others), line)]
    for axis in others:
        low, high, share = brackets[axis]
        for part, end in ((1 - share, low), (share, high)):
            across.append((part, line + (end - sizes[axis] // 2) * strides[axis]))
    low, high, share = brackets[own]
    return [
        (weight * part, index + end * strides[own])
        for part, end in ((1 - share, low), (share, high))
        for weight, index in across
    ]


def _bracket(knots: Array, at: Array) -> _Bracket:
    """The two knots around each point, or the nearest two, and the upper one's linear weight."""
    low = np.searchsorted(knots[1:-1], at, side="right")
    return low, low + 1, (at - knots[low]) / np.diff(knots)[low]


def _product(axes: list[Array]) -> Array:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
