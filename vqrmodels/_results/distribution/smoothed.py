"""A kernel density of the fit, and its regions.

At each design row, the quantiles at k fixed ranks are whitened to points q_j, of mean zero and
unit covariance. With the bandwidth h, the density of the whitened outcomes is the mixture

    f(z) = (1 / k) sum_j N(z; sqrt(1 - h^2) q_j, h^2 I).

Shrinking the centres, as in Liu and West's kernel, keeps the covariance at one for every h. So
h = 1 gives the normal law with the fit's mean and covariance, whose regions are ellipsoids, and a
small h follows the fit's own shape. Nothing is inverted or differenced, so folds do no harm.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from vqrmodels._chunks import chunk_length
from vqrmodels._grid.laws import even_cube
from vqrmodels._results.distribution import volumes
from vqrmodels._results.distribution.nested_sets import DensitySets
from vqrmodels._results.fitted import Fitted
from vqrmodels._runtime.blas import one_blas_thread
from vqrmodels._runtime.compiled import map_blocks
from vqrmodels._types import Array, Matrix

_KERNELS = 512
_WIDE = 0.5  # in a plane, wider kernels need only half as many, and narrower ones twice
_NEGLIGIBLE = -40.0  # a kernel's log, relative to its peak; products of two stay normal floats
_NEAR_PEAK = 25.0  # a score this far above the least is exact though such kernels are rounded up
_CAUCHY_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class NormalMixtures:
    """The mixture f for each of r design rows. A point's score is ``-log f(z)``.

    `centres` is (r, d, k). `whitening` (r, d, d) takes centred outcomes, in usual residuals, to z.
    `log_volume` (r,) is the log of the volume, in the outcomes' units, of a unit cube of z.
    """

    centres: Array
    bandwidth: float
    whitening: Array
    log_volume: Array

    @property
    def d(self) -> int:
        return self.centres.shape[1]

    @property
    def least_score(self) -> float:
        """The score at the peak of a lone kernel. No mixture is denser."""
        return self.d * float(np.log(2 * np.pi * self.bandwidth**2)) / 2

    def is_near_peak(self, scores: Array) -> Array:
        """Whether the quick methods, ``scores(z, near=True)`` and `on_mesh`, resolve `scores`."""
        return scores - self.least_score < _NEAR_PEAK

    def scores(self, z: Array, near: bool = False) -> Array:
        """The scores (r, points) of whitened points (r, points, d), in their own precision.

        With `near`, which is quicker, a score that is not near the peak comes out too low.
        """
        # In bandwidths, a kernel's log is -|z - c|^2 / 2 = z'c - |c|^2 / 2 - |z|^2 / 2. Two more
        # columns on each side let one product of matrices give it for every z and c.
        centres = (self.centres / self.bandwidth).astype(z.dtype)
        z = z / z.dtype.type(self.bandwidth)
        z_term = np.sum(z**2, axis=2, keepdims=True) / 2
        centre_term = np.sum(centres**2, axis=1, keepdims=True) / 2
        left = np.concatenate([z, np.ones_like(z_term), z_term * near], axis=2)
        right = np.concatenate([centres, -centre_term, -np.ones_like(centre_term)], axis=1)
        logs = left @ right
        offset: Array | float = 0.0
        if not near:
            # The log-sum-exp trick. The term in z alone stays outside, as it could swamp the rest.
            largest = logs.max(axis=2, keepdims=True)
            logs -= largest
            offset = (z_term - largest)[:, :, 0]
        k = centres.shape[2]
        return self.least_score + offset - np.log(_exp_in_place(logs) @ np.full(k, 1 / k, z.dtype))

    def on_mesh(self, threshold: float, size: int) -> tuple[Array, Array]:
        """For two outcomes: f at the midpoints of a mesh's cells, (r, size^2), and a cell's area.

        Each row's mesh covers all that scores at most `threshold`. A kernel is the product of one
        factor for each axis, so the sum of the kernels over the mesh is a product of matrices.
        """
        unit = np.sqrt(2) * self.bandwidth  # in which a kernel is exp(-|z - c|^2)
        centres = self.centres / unit
        reach = np.sqrt(max(threshold - self.least_score, 0))
        low = centres.min(axis=2, keepdims=True) - reach
        high = centres.max(axis=2, keepdims=True) + reach
        step = (high - low) / size
        midpoints = (step * (np.arange(size) + 0.5)).astype(np.float32)
        gaps = (centres - low).astype(np.float32)[:, :, None, :] - midpoints[:, :, :, None]
        factors = _exp_in_place(np.negative(np.square(gaps, out=gaps), out=gaps))
        sums = factors[:, 0] @ factors[:, 1].swapaxes(1, 2)
        height = np.exp(-self.least_score) / centres.shape[2]
        return height * sums.reshape(len(centres), -1), unit**2 * step.prod(axis=(1, 2))


def _exp_in_place(logs: Array) -> Array:
    """Negligible kernels are rounded up, since arithmetic on subnormal floats is slow."""
    return np.exp(np.maximum(logs, _NEGLIGIBLE, out=logs), out=logs)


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
