"""A kernel density of the fit, and its regions.

At each design row, the quantiles at k fixed ranks are whitened to points q_j, of mean zero and
unit covariance. With the bandwidth h, the density of the whitened outcomes is the mixture

    f(z) = (1 / k) sum_j N(z; sqrt(1 - h^2) q_j, h^2 I).

Shrinking the centres, as in Liu and West's kernel, keeps the covariance at one for every h. So
h = 1 gives the normal law with the fit's mean and covariance, whose regions are ellipsoids, and a
small h follows the fit's own shape. Nothing is inverted or differenced, so folds do no harm.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from vqrmodels._grid.laws import even_cube
from vqrmodels._numerics.chunks import chunk_length
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.regions import volumes
from vqrmodels._results.regions.mixtures import NormalMixtures
from vqrmodels._results.regions.nested_sets import DensitySets
from vqrmodels._runtime.blas import one_blas_thread
from vqrmodels._runtime.compiled import map_blocks
from vqrmodels._types import Array, Matrix

_KERNELS = 512
_WIDE = 0.5  # in a plane, wider kernels need only half as many, and narrower ones twice
_CAUCHY_SHARE = 0.01


class SmoothedSets(DensitySets):
    """Level sets of the kernel density. `bandwidth`, up to one, is in standard deviations.

    The score is that of the whitened outcomes, so one threshold suits every design row.
    """

    def __init__(self, fitted: Fitted, bandwidth: float) -> None:
        super().__init__(fitted)
        self._bandwidth = bandwidth
        law = fitted.grid.law
        kernels = _KERNELS
        if law.d == 2:
            kernels = _KERNELS // 2 if bandwidth >= _WIDE else 2 * _KERNELS
        u = law.from_cube(even_cube(law.d, kernels))
        table = volumes.tabulate(fitted.map, u).swapaxes(1, 2) / self._unit[:, None]
        self._mean = table.mean(axis=2)
        self._table = np.ascontiguousarray(table - self._mean[:, :, None])

    def score(self, endog: Array, exog: Matrix) -> Array:
        return self.score_and_log_density(endog, exog)[0]

    @one_blas_thread()
    def score_and_log_density(self, endog: Array, exog: Matrix) -> tuple[Array, Array]:
        """Each row's score, and the log density of its outcomes in their own units.

        That density is mixed with a little of the multivariate Cauchy law. With normal tails alone,
        one far row would decide a mean of its logs.
        """
        x, location = self._map.split(exog)
        centred = (endog - location * self._map.scale) / self._unit - x @ self._mean
        complete = np.flatnonzero(~np.isnan(centred).any(axis=1))
        shared = self._mixtures(x[:1]) if len(complete) and (x == x[0]).all() else None
        scores = np.full(len(centred), np.nan)
        log_densities = np.full(len(centred), np.nan)

        def block(part: slice) -> None:
            rows = complete[part]
            mixtures = shared or self._mixtures(x[rows])
            z = (mixtures.whitening @ centred[rows, :, None])[:, :, 0]
            z = np.clip(z, -1e100, 1e100)  # so that its square is finite
            scores[rows] = mixtures.scores(z[None] if shared else z[:, None]).ravel()
            light = np.log1p(-_CAUCHY_SHARE) - scores[rows]
            heavy = np.log(_CAUCHY_SHARE) + _log_cauchy_density(z)
            log_densities[rows] = np.logaddexp(light, heavy) - mixtures.log_volume

        length = chunk_length(4 * _KERNELS, in_cache=True)  # a few numbers for each kernel
        for _ in map_blocks(block, len(complete), length):
            pass
        return scores, log_densities

    def nested_volumes(self, thresholds: Array, exog: Matrix) -> Array:
        """The volumes for complete design rows and increasing thresholds, (rows, thresholds)."""
        return self._nested_volumes(thresholds, self._map.split(exog)[0])

    def _volumes(self, threshold: float, x: Array) -> Array:
        return self._nested_volumes(np.array([threshold]), x)[:, 0]

    def _nested_volumes(self, thresholds: Array, x: Array) -> Array:
        typical = volumes.mean_row(self._map)
        return volumes.of_mixture_level_sets(self._mixtures, typical, thresholds, x)

    def _mixtures(self, x: Array) -> NormalMixtures:
        """The mixtures at rows of the varying terms, whitened by the Cholesky factor."""
        quantiles = volumes.read(self._table, x)
        covariance = quantiles @ quantiles.swapaxes(1, 2) / quantiles.shape[2]
        # A small ridge, for outcomes that are collinear or have no spread at x.
        variances = np.einsum("ijj->ij", covariance)  # a view
        variances += 1e-10 * variances + 1e-20
        root = np.linalg.cholesky(covariance)
        whitening = np.linalg.inv(root)
        log_volume = np.log(np.einsum("ijj->ij", root) * self._unit).sum(axis=1)
        centres = np.sqrt(1 - self._bandwidth**2) * whitening @ quantiles
        return NormalMixtures(centres, self._bandwidth, whitening, log_volume)


def _log_cauchy_density(z: Array) -> Array:
    """The log of ``Gamma(a) / (pi (1 + |z|^2))^a``, with a = (d + 1) / 2."""
    a = (z.shape[1] + 1) / 2
    return special.gammaln(a) - a * np.log(np.pi * (1 + np.sum(z**2, axis=1)))
