"""Least-squares polynomial summaries of the potentials: linear maps that average away noise."""

from __future__ import annotations

import itertools

import numpy as np

from vqrmodels._errors import InputError
from vqrmodels._grid.base import Grid
from vqrmodels._numerics.orthonormal import GramSchmidt
from vqrmodels._types import Array

_IDENTIFIED = 1e-6  # the norm that earlier monomials must leave of a standardised one

Powers = tuple[int, ...]
"""A monomial as its axes, with repeats: (0, 0, 1) is u1^2 u2."""


def monomials(d: int, degree: int) -> list[Powers]:
    """All monomials up to `degree`, the constant first."""
    axes = range(d)
    return [
        powers
        for order in range(degree + 1)
        for powers in itertools.combinations_with_replacement(axes, order)
    ]


def coefficients(grid: Grid, basis: list[Powers], weights: Array) -> dict[Powers, Array]:
    """For each monomial that the grid identifies, the m-vector that gives its coefficient.

    The fit has a constant, and is in the points less their weighted mean. A monomial that earlier
    ones of `basis` already span on the grid, as a cube does on three levels, is left out.
    """
    weights = weights / weights.sum()
    centred = grid.points - weights @ grid.points
    spread = np.sqrt(weights @ centred**2)
    standard = centred / np.where(spread > 0, spread, 1.0)
    orthonormal = GramSchmidt(weights)
    kept: dict[Powers, Array] = {(): np.ones(grid.m)}
    for powers in basis:
        column = standard[:, list(powers)].prod(axis=1)
        if orthonormal.add(column, _IDENTIFIED):
            kept[powers] = column
    # Least squares through the QR factorisation: R^-1 Q', where R is Q' times the columns.
    projection = orthonormal.rows * weights
    fit = np.linalg.solve(projection @ np.column_stack(list(kept.values())), projection)
    return {
        powers: row / spread[list(powers)].prod() for powers, row in zip(kept, fit, strict=True)
    }


def cross_terms(grid: Grid, weights: Array) -> dict[Powers, Array]:
    """The `coefficients` of a quadratic fit.

    On a lattice the cross terms are orthogonal to any function of one axis. Elsewhere they are
    not, so higher powers of each axis join the fit, where there are points to spare.
    """
    basis = monomials(grid.d, 2)
    powers = [(j,) * degree for degree in (3, 4) for j in range(grid.d)]
    if grid.shape is None and np.count_nonzero(weights) >= 1.5 * len(basis + powers):
        basis += powers
    return coefficients(grid, basis, weights)


def cross_derivatives(grid: Grid, weights: Array) -> Array:
    """For each pair of axes, the m-vector that gives its cross term in a quadratic fit."""
    pairs = list(itertools.combinations(range(grid.d), 2))
    fit = cross_terms(grid, weights)
    if not all(pair in fit for pair in pairs):
        raise InputError(
            f"{np.count_nonzero(weights)} grid points cannot identify the cross-derivatives of "
            f"{grid.d} outcomes. Use a grid with more points, or a wider window."
        )
    return np.array([fit[pair] for pair in pairs])
