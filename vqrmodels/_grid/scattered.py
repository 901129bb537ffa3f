"""Points in no pattern, differentiated by local quadratic fits."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from vqrmodels._grid.base import Grid, rows_of
from vqrmodels._numerics import normal
from vqrmodels._types import Array

_NEIGHBOURS_PER_COEFFICIENT = 2.5


def quadratic_terms(d: int) -> int:
    """The coefficients of a quadratic in d variables."""
    return (d + 1) * (d + 2) // 2


class Scattered(Grid):
    """Each point has a weighted quadratic fit to the potentials of its nearest neighbours.

    The gradient at a rank blends the gradients of the nearest points' fits, with weights that
    vanish at the next nearest, so it is continuous, and exact for quadratic potentials. Near a
    face of the uniform cube, where there are few points, a component continues linearly in normal
    scores, as on a lattice.
    """

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points / self.spread)

    @cached_property
    def _fits(self) -> tuple[Array, Array]:
        """Each point's neighbours (m, k), and their weights (m, d, 1 + d, k) in its local fit.

        ``weights[i, j, 0]`` turns the neighbours' potentials into component j of the gradient at
        point i. ``weights[i, j, 1:]`` gives that component's slopes in the standardised ranks.
        """
        z = self._tree.data
        d = self.d
        count = int(_NEIGHBOURS_PER_COEFFICIENT * quadratic_terms(d))
        if d == 1:
            count -= 2  # which leaves the point and two on either side
        count = min(self.m, count)
        distances, near = self._tree.query(z, k=count)

        # Local polynomial regression with a Gaussian kernel, scaled by the farthest neighbour.
        bandwidth = distances[:, -1:]
        offsets = (z[near] - z[:, None]) / bandwidth[..., None]
        first, second = np.triu_indices(d)
        products = offsets[..., first] * offsets[..., second]
        design = np.dstack([np.ones(near.shape), offsets, products])
        root_weight = np.exp(-((distances / bandwidth) ** 2))
        design *= root_weight[..., None]
        # A faint ridge on the curvature alone decides it where the neighbours do not.
        ridge = np.diag(np.r_[np.full(1 + d, 1e-14), np.full(len(first), 1e-9)])
        transposed = design.swapaxes(1, 2)
        fit = np.linalg.solve(transposed @ design + ridge, transposed) * root_weight[:, None]

        weights = np.zeros((self.m, d, 1 + d, count))
        weights[:, :, 0] = fit[:, 1 : 1 + d] / bandwidth[..., None]
        # A product fills two entries of the Hessian. A square adds twice to one, as it should.
        curvature = fit[:, 1 + d :] / bandwidth[..., None] ** 2
        weights[:, first, 1 + second] += curvature
        weights[:, second, 1 + first] += curvature
        return near, weights / self.spread[:, None, None]

    @cached_property
    def slopes(self) -> sparse.csr_array:
        near, weights = self._fits
        return rows_of(weights, np.broadcast_to(near[:, None, None], weights.shape), self.m)

    def roughness(self) -> sparse.csr_array:
        near, weights = self._fits
        laplacian = np.einsum("kjjn,j->kn", weights[:, :, 1:], self.spread)
        return rows_of(laplacian, near, self.m)

    @property
    def entries_per_rank(self) -> int:
        return 2 * self.d * (self.d + 1) ** 2

    def interpolation(self, u: Array) -> sparse.csr_array:
        z = u / self.spread
        d = self.d
        distances, near = self._tree.query(z, k=min(2 * d + 3, self.m))
        # The farthest point found is not blended: it sets where the others' weights reach zero.
        near = near[:, :-1]
        blend = (distances[:, -1:] - distances[:, :-1]) ** 2 + 1e-18
        blend /= blend.sum(axis=1, keepdims=True)

        # Each neighbour's gradient is carried to z by its first-order Taylor expansion.
        taylor = np.dstack([np.ones(near.shape), z[:, None] - self._tree.data[near]])
        weights = np.repeat((taylor * blend[..., None])[:, None], d, axis=1)
        for j, further in enumerate((self._tails(u) / self.spread).T):
            weights[:, j, :, 1 + j] += blend * further[:, None]

        # The table has 1 + d entries for each point and component, in the order of `_fits`.
        components = near[:, None, :] * d + np.arange(d)[:, None]
        columns = components[..., None] * (1 + d) + np.arange(1 + d)
        flat = (len(u), d, near.shape[1] * (1 + d))
        return rows_of(weights.reshape(flat), columns, self.m * d * (1 + d))

    def _tails(self, u: Array) -> Array:
        """How much further out than `u` each component is read on its own axis."""
        if self.law.name != "uniform":
            return np.zeros_like(u)
        margin = min(0.7 * self.m ** (-1 / self.d), 0.25)
        inner = np.clip(u, margin, 1 - margin)
        start = self.to_standard(inner)
        # From `inner` outwards, the rank is replaced by its tangent in normal scores, whose slope
        # is the normal density.
        scores_beyond = self.to_standard(u) - start
        along_tangent = scores_beyond * normal.density(start)
        return inner - u + along_tangent
