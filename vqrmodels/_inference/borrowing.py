"""Rows that say little of the density around them borrow the average row's rates of crossing.

A row's part of the Hessian is ``L_i kron x_i x_i'``, where L_i holds its rates of crossing between
grid points. For the part of its weight that a row borrows, L_i is taken from a location-scale
model instead of the kernel: it is one matrix for all rows, divided by the row's spread. With one
outcome, that is the sandwich for independent errors of a fitted scale.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from vqrmodels._transport.problem import Problem
from vqrmodels._types import Array, Matrix

_HALF_BORROWED = 0.03  # the leverage at which a row borrows about half its weight
_LEAST_SHARE = 0.02
_FLAT = 0.1  # of the mean group's curvature
_FLAT_SHARE = 0.2


def for_leverage(problem: Problem) -> Array:
    """The weight that each row borrows for its leverage h: about ``h / (h + 0.03)`` of its own.

    The fit bends to a row of high leverage, such as one at a spline's end. Its kernel then says
    nothing of the density there, and standard errors could be many times too large.

    The smallest shares are cut to zero. A borrowing row links its fixed effects to every grid
    point, so if all rows borrowed, a panel's Hessian would take twice as long.
    """
    share = problem.leverage / (problem.leverage + _HALF_BORROWED)
    return problem.weights * np.maximum(share - _LEAST_SHARE, 0) / (1 - _LEAST_SHARE)


def for_flat_groups(problem: Problem, hessian: sparse.csr_array) -> Array:
    """The weight that each row borrows because the objective is flat in one of its fixed effects.

    If a group's few rows all lie far from any boundary, its effect can move with no row changing
    cells. Its curvature in `hessian` is then near zero, and its standard error has no bound.
    """
    if not problem.space.levels:
        return np.zeros(problem.n)
    curvatures = problem.space.split(hessian.diagonal())[-1] / problem.group_weights[:, None]
    is_flat = (curvatures < _FLAT * curvatures.mean(axis=0)).any(axis=1)
    return _FLAT_SHARE * problem.weights * is_flat[problem.groups].any(axis=1)


def borrowed_hessian(
    problem: Problem, hessian: sparse.csr_array, borrowed: Array, own: Array, spreads: Array
) -> sparse.csr_array:
    """The Hessian of the `borrowed` weights, given the `hessian` of the rows' `own` weights.

    The intercept's block of `hessian` is ``L = sum_i own_i L_i``. A density falls in step with the
    spread, so row i borrows the rates ``L (borrowed_i / spread_i) / sum_j (own_j / spread_j)``.
    """
    space = problem.space
    rows = np.flatnonzero(borrowed)
    shares = sparse.diags((borrowed / spreads)[rows] / np.sum(own / spreads))
    rates = _intercept_rates(problem, hessian)
    blocks = _blocks(problem.take(rows), rates.shape[0])
    weighted = [(functions, shares @ terms) for functions, terms in blocks]
    parts = [
        [
            sparse.kron(left.T @ rates @ right, sparse.coo_array(terms.T @ other_terms), "coo")
            for right, other_terms in weighted
        ]
        for left, terms in blocks
    ]
    matrix = sparse.csr_array(sparse.bmat(parts))
    if not space.levels:
        return matrix
    # The Kronecker products order the effects by outcome, but the unknowns order them by level.
    by_level = np.arange(space.dense_size, space.size).reshape(space.d, -1).T.ravel()
    order = np.r_[np.arange(space.dense_size), by_level]
    return matrix[order][:, order]


def _intercept_rates(problem: Problem, hessian: sparse.csr_array) -> sparse.csr_array:
    """The block of `hessian` for the intercept, which is the first term of the first block."""
    space = problem.space
    if not space.free:
        functions, place = space.blocks[0]
        unknowns = np.arange(functions) * (place.stop - place.start)
        return hessian[unknowns][:, unknowns]
    unknowns = np.arange(space.m) * space.free
    rates = hessian[unknowns][:, unknowns]
    # Rates sum to zero over the points. Rows held in the Hessian's border leave an excess here.
    return rates - sparse.diags(rates.sum(axis=1))


def _blocks(problem: Problem, size: int) -> list[tuple[Matrix, Matrix]]:
    """Each block's functions of the rank, as combinations of the intercept's `size`; its terms."""
    space = problem.space
    terms = problem.terms(slice(None))
    basis = sparse.csr_array(space.basis if space.free else np.eye(size))
    blocks: list[tuple[Matrix, Matrix]] = []
    if space.free:
        blocks.append((sparse.identity(space.m), terms[:, : space.free]))
    for functions, place in space.blocks:
        blocks.append((basis[:, :functions], terms[:, place]))
    if space.levels:
        blocks.append((basis[:, : space.d], problem.indicators))
    return blocks
