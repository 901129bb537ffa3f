"""Nested subspaces of potentials: linear functions, polynomials, and pairwise functions.

Saved fits hold coordinates in these bases, so the functions and their order are part of the format.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from vqrmodels._grid.base import Grid
from vqrmodels._grid.polynomials import Powers
from vqrmodels._numerics.orthonormal import GramSchmidt
from vqrmodels._types import Array

_PAIR_DEGREE = 3  # of the products of two ranks in a pairwise function
_IDENTIFIED = 1e-7  # the share of a function's norm that those before it must leave unexplained


def nested_basis(
    grid: Grid, degree: int | None, pairwise: bool
) -> tuple[Array, int | None, int | None]:
    """A basis (m, r), and how many of its columns the intercept and the other terms may use.

    The columns are centred and orthonormal under the grid's masses: first the linear functions,
    then the polynomials whose gradients have at most `degree`, then the pairwise functions. With
    both options the polynomials are only those that are pairwise. None stands for every function.
    """
    levels = axis_levels(grid)
    top = 1 if degree is None else degree + 1  # a potential has one degree more than its gradient
    functions = _Orthonormal(grid, max(levels) if pairwise else top)
    functions.extend(_monomials(levels, range(1, min(top, grid.m) + 1), pairwise))
    terms = None if degree is None else functions.count
    constant = None
    if pairwise:
        higher_degrees = range(top + 1, max(*levels, _PAIR_DEGREE) + 1)
        functions.extend(_monomials(levels, higher_degrees, pairwise=True))
        constant = functions.count
        terms = terms or constant
    # With the constant, m - 1 functions span every function on the grid, and restrict nothing.
    constant, terms = (None if size == grid.m - 1 else size for size in (constant, terms))
    return functions.matrix(max(constant or 0, terms or 0, grid.d)), constant, terms


def axis_levels(grid: Grid) -> list[int]:
    """The number of distinct values of each rank."""
    return list(grid.shape or (len(np.unique(axis)) for axis in grid.points.T))


def dimension(d: int, m: int, degree: int | None, pairwise: bool) -> int:
    """About the size of a term's subspace on a regular grid of m points, without building it."""
    if degree is None and not pairwise:
        return m
    single = math.ceil(m ** (1 / d) - 1e-9) - 1  # the highest power that one axis identifies
    top = max(single, _PAIR_DEGREE) if degree is None else degree + 1
    if not pairwise:
        return min(math.comb(d + top, d) - 1, m)
    products = math.comb(min(top, _PAIR_DEGREE, single + 1), 2)
    return min(d * min(single, top) + math.comb(d, 2) * products, m)


def _monomials(levels: list[int], degrees: range, pairwise: bool) -> Iterator[Powers]:
    """The monomials of these total degrees, without the powers that an axis cannot identify."""
    d = len(levels)
    for total in degrees:
        if pairwise and total > _PAIR_DEGREE:
            yield from ((j,) * total for j in range(d) if total < levels[j])
        elif total <= sum(levels) - d:
            for powers in itertools.combinations_with_replacement(range(d), total):
                axes = set(powers)
                identified = all(powers.count(j) < levels[j] for j in axes)
                if identified and (len(axes) <= 2 or not pairwise):
                    yield powers


class _Orthonormal:
    """Gram-Schmidt on products of each axis' own orthonormal polynomials.

    On a lattice such products are orthonormal already.
    """

    def __init__(self, grid: Grid, top: int) -> None:
        self._grid = grid
        self._axes = [_axis_polynomials(axis, grid.mass, top) for axis in grid.points.T]
        self._basis = GramSchmidt(grid.mass)

    @property
    def count(self) -> int:
        """The number of functions, the constant aside."""
        return len(self._basis) - 1

    def extend(self, monomials: Iterable[Powers]) -> None:
        for powers in monomials:
            if self.count == self._grid.m - 1:
                return
            factors = [self._axes[j][powers.count(j)] for j in sorted(set(powers))]
            function = np.prod(factors, axis=0)
            if self._grid.shape is None:
                self._basis.add(function, _IDENTIFIED * self._basis.norm(function))
            else:
                self._basis.append(function)

    def matrix(self, size: int) -> Array:
        return np.ascontiguousarray(self._basis.rows[1 : size + 1].T)


def _axis_polynomials(values: Array, mass: Array, top: int) -> Array:
    """Row k is the orthonormal polynomial of degree k in `values`, by Arnoldi's recurrence."""
    distinct, which = np.unique(values, return_inverse=True)
    mass = np.bincount(which, mass)
    centred = distinct - mass @ distinct
    polynomials = GramSchmidt(mass)
    for _ in range(min(top, len(distinct) - 1)):
        polynomials.add(centred * polynomials.rows[-1])
    return polynomials.rows[:, which]
