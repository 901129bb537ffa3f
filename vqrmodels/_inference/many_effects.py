"""Variances of thousands of fixed effects, without a solve over all the unknowns for each.

Split the unknowns into the largest category's effects and the rest, so that
``H = [[A, C'], [C, D]]`` with D block diagonal, and let ``B = D^-1 C``. The function with weights
(c, e) then has the influence ``(v, a - B v)``, where ``a = D^-1 e`` is as sparse as e, and
``v = (A - C' B)^-1 (c - B' e)``. Its variance is a quadratic form in v and a, and costs no more
with many effects than with few.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from vqrmodels._inference.meat import Meat
from vqrmodels._numerics.chunks import chunks
from vqrmodels._runtime.memory import reserve
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._transport.cholesky import Grouped, diagonal_blocks
from vqrmodels._types import Array

_SPARSE_COST = 60  # of an operation in SciPy's sparse product, in dense ones


class ManyEffects:
    """For a positive definite `hessian` whose last unknowns are `levels` effects of d each."""

    def __init__(
        self, hessian: sparse.csr_array, meats: Sequence[Meat], levels: int, d: int
    ) -> None:
        self._rest = rest = hessian.shape[0] - levels * d
        reserve(8 * (3 + len(meats)) * rest**2)
        blocks = diagonal_blocks(hessian[rest:, rest:], d)
        factor = Grouped(hessian[:rest, :rest].toarray(), hessian[rest:, :rest], blocks, Monitor())
        self._schur = factor.schur
        self._inverse = sparse.csr_array(factor.inverse_root.T @ factor.inverse_root)  # of D
        self._pull = sparse.csr_array(factor.inverse_root.T @ factor.edge)  # B
        self._forms = [self._form(meat) for meat in meats]

    def _form(self, meat: Meat) -> tuple[Array, sparse.csr_array, Meat]:
        """The quadratic form's parts: in v, between a and v, and in a."""
        rest = self._rest
        pull = self._pull
        between = meat.matrix[rest:, :rest]
        own = meat.matrix[rest:, rest:]
        edge = sparse.csr_array(between - own @ pull)
        root = sparse.csr_array(meat.root[:, :rest] - meat.root[:, rest:] @ pull)
        corner = meat.matrix[:rest, :rest].toarray() + _product(root, root)
        corner -= _product(pull, between) + _product(edge, pull)
        # The root's part of the edge stays a product: it is dense where clusters span many groups.
        return corner, sparse.csr_array(sparse.vstack([edge, root])), Meat(own, meat.root[:, rest:])

    def variances(self, weights: sparse.csr_array, centre: Callable[[Array], Array]) -> Array:
        """For each meat and each row of `weights`. `centre` normalises the columns v."""
        effects = weights[:, self._rest :]
        right = (weights[:, : self._rest] - effects @ self._pull).toarray().T
        v = centre(self._schur.solve(right))
        a = sparse.csr_array(effects @ self._inverse)
        found = []
        for corner, edge, own in self._forms:
            rooted = a @ own.root.T
            between = (sparse.hstack([a, rooted], "csr") @ edge).toarray().T
            alone = (a @ own.matrix).multiply(a).sum(axis=1) + rooted.multiply(rooted).sum(axis=1)
            found.append(np.einsum("iq,iq->q", v, corner @ v + 2 * between) + np.ravel(alone))
        return np.maximum(found, 0.0)


def _product(left: sparse.csr_array, right: sparse.csr_array) -> Array:
    """``left' right`` as a dense matrix, by the cheaper of sparse and dense products."""
    rows, columns = left.shape
    if _SPARSE_COST * (np.diff(left.indptr) @ (1.0 * np.diff(right.indptr))) <= rows * columns**2:
        return (left.T @ right).toarray()
    total = np.zeros((columns, columns))
    for part in chunks(rows, 2 * columns, at_least=64):
        total += left[part].toarray().T @ right[part].toarray()
    return total
