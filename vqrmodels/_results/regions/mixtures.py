"""The mixtures of normal kernels that `smoothed` describes, for many design rows at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vqrmodels._types import Array

_NEGLIGIBLE = -40.0  # a kernel's log, relative to its peak; products of two stay normal floats
_NEAR_PEAK = 25.0  # a score this far above the least is exact though such kernels are rounded up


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
