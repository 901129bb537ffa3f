"""Sums over rows of ``M_i kron x_i x_i'``, the Hessian's blocks between restricted terms.

M_i holds the second moments of the basis functions over row i's points, weighted by t and taken
about their mean. The sum can be formed from each row's own M_i, or without ever forming those.
"""

from __future__ import annotations

import numpy as np

from vqrmodels._numerics.chunks import chunks
from vqrmodels._transport.cholesky import packing
from vqrmodels._transport.pairs import Pairs
from vqrmodels._transport.problem import outer_by_row
from vqrmodels._types import Array


def sum_of_packed(packed: Array, places: Array, left: Array, right: Array) -> Array:
    """The sum over rows of ``packed[places] kron left right'``, by the smaller of two products."""
    r, s = places.shape
    p = left.shape[1]
    q = right.shape[1]
    used, places = np.unique(places.ravel(), return_inverse=True)
    if len(used) < packed.shape[1]:
        packed = packed[:, used]
    if len(used) <= q:
        sums = outer_by_row(packed, left).T @ right
    elif left is right:
        first, second = np.tril_indices(p)
        sums = ((left[:, first] * left[:, second]).T @ packed).T[:, packing(p)]
    else:
        sums = (outer_by_row(left, right).T @ packed).T
    sums = sums.reshape(-1, p, q)[places]
    return sums.reshape(r, s, p, q).swapaxes(1, 2).reshape(r * p, s * q)


def sum_through_points(t: Pairs, basis: Array, x: Array) -> Array:
    """The sum over the rows of `t` of ``M_i kron x_i x_i'``, without forming any M_i.

    Let h be a row's heaviest point, T the sum of its t, and f_k the functions at point k. With
    ``e = sum_k t_k (f_k - f_h)``, M is the symmetric part of

        sum_k t_k (f_k f_k' - f_h f_h') - e (2 f_h + e / T)'.

    The first term is summed by point, so that no product of functions is formed for any pair. The
    heaviest t drops out of both, which keeps the digits where it dominates. Some are still lost if
    the functions are much larger than their differences, as on a fine grid.
    """
    m, r = basis.shape
    p = x.shape[1]
    heaviest = t.heaviest(t.values)
    signed = t.values.copy()
    signed[heaviest] = 0.0
    signed[heaviest] = -t.per_row(signed)
    totals = t.values[heaviest] - signed[heaviest]
    first, second = np.tril_indices(p)
    products = x[:, first] * x[:, second]

    sums = np.zeros((len(first) * r, r))
    by_point = t.sum_by_point(signed, products, m)
    used = np.flatnonzero(by_point.any(axis=1))
    for part in chunks(len(used), 2 * len(sums), in_cache=True, at_least=128):
        points = used[part]
        sums += outer_by_row(by_point[points], basis[points]).T @ basis[points]
    for rows in chunks(len(x), 2 * len(sums), in_cache=True, at_least=128):
        some = t.with_values(signed).between(rows.start, rows.stop)
        e = some.sum_by_row(some.values, basis)
        partner = 2 * basis[t.cells[heaviest[rows]]] + e / totals[rows, None]
        sums -= outer_by_row(products[rows], e).T @ partner

    sums = sums.reshape(-1, r, r)
    symmetric = (sums + sums.swapaxes(1, 2)) / 2
    return symmetric[packing(p)].transpose(2, 0, 3, 1).reshape(r * p, r * p)
