"""The kernel over which the Hessian spreads each row's outcomes.

Row i, with the residual y_i, is replaced by the points

    median + (y_i - median) / shrinkage + bandwidth * spread_i * stretch_i * (z_k root),

for a fixed set of standard normal points z_k. `robust_shape` gives the median and the root,
`relative_spreads` each row's spread, and `student_tails` the stretch.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from vqrmodels._inference.bandwidths import Smoothing
from vqrmodels._transport.problem import Problem
from vqrmodels._types import Array

_NORMAL_QUARTILE = 0.6745
_LEAST_SCALE = 0.05  # of the mean absolute deviation
_FAR = 10.0  # upper quartiles of the absolute deviations: the most that one adds to their mean
_LONGEST_IN_CORRELATION = 2.0  # robust standard deviations
_LONGEST_IN_SPREAD = 2.5  # times the row's own spread
_SPREAD_ITERATIONS = 4
_LEAST_SPREAD = 0.3  # of the mean row's
_WIDE_STEP = 2.0  # bandwidths


class Step(NamedTuple):
    """A dithered outcome's step in the problem's units, and each row's place in it, from 0 to 1."""

    length: float
    places: Array


class Shape(NamedTuple):
    """The residuals' median, and their robust covariance's symmetric root.

    `deviations` are the root's eigenvalues, in rising order.
    """

    median: Array
    root: Array
    deviations: Array


@dataclass(frozen=True)
class Kernel:
    """Row i's points are ``centres[i] + widths[i] * (normal_points @ root)``.

    An outcome in `steps` has a width of zero, and is spread over the step that starts at `centres`.
    """

    centres: Array
    widths: Array
    normal_points: Array
    root: Array
    steps: dict[int, Step]

    @classmethod
    def of(
        cls, y: Array, shape: Shape, spreads: Array, smoothing: Smoothing, steps: dict[int, Step]
    ) -> Kernel:
        bandwidth = smoothing.bandwidth
        residuals = y - shape.median
        heaviness, stretch = student_tails(residuals / spreads[:, None])
        centres = shape.median + residuals / variance_correction(bandwidth, heaviness)
        widths = bandwidth * spreads[:, None] * stretch
        steps = wide_steps(steps, bandwidth, shape)
        for j, step in steps.items():
            centres[:, j] = y[:, j] - step.length * step.places
            widths[:, j] = 0.0
        points = normal_points(smoothing.kernel_points, shape)
        return cls(centres, widths, points, shape.root, steps)

    def displacements(self, rows: Array) -> Array:
        """The points of these rows less their centres, row after row: (rows x points, d)."""
        moves = self.widths[rows, None] * (self.normal_points @ self.root)
        for j, step in self.steps.items():
            places = (step.places[rows, None] + special.ndtr(self.normal_points[:, j])) % 1
            moves[:, :, j] = step.length * places
        return moves.reshape(-1, len(self.root))


def robust_shape(y: Array) -> Shape:
    """The kernel takes the residuals' shape, so that it blurs no direction more than another.

    The correlations are those of multivariate Winsorisation: each long residual is pulled in along
    its own direction, so that a few outliers do not set them.
    """
    median = np.median(y, axis=0)
    scales = np.array([robust_scale(column) for column in (y - median).T])
    standard = (y - median) / scales
    standard /= np.maximum(_lengths(standard) / _LONGEST_IN_CORRELATION, 1)[:, None]
    values, vectors = np.linalg.eigh(np.corrcoef(standard.T) * np.outer(scales, scales))
    # Collinear outcomes have an eigenvalue of zero, and the root must have an inverse.
    deviations = np.sqrt(np.maximum(values, 1e-12 * values[-1]))
    return Shape(median, (vectors * deviations) @ vectors.T, deviations)


def robust_scale(residuals: Array) -> float:
    """The median absolute deviation, scaled to a normal law's standard deviation.

    That is zero if half the rows have one value, so a share of the mean absolute deviation is its
    floor. The mean is of capped deviations, or gross errors would lift the floor past the median.
    """
    distances = np.abs(residuals)
    positive = distances[distances > 0]
    cap = _FAR * np.quantile(positive, 0.75) if positive.size else 0.0
    floor = _LEAST_SCALE * np.minimum(distances, cap).mean()
    return max(np.median(distances) / _NORMAL_QUARTILE, floor)


def relative_spreads(problem: Problem, shape: Shape) -> Array:
    """Each row's spread over the mean row's, for heteroskedastic outcomes.

    It is Glejser's regression, of the standardised residuals' lengths on the terms. Each length is
    capped at a multiple of its last fitted value, so that outliers count for little. The iterations
    let the cap rise for rows whose spread really is many times the mean.
    """
    lengths = _lengths(np.linalg.solve(shape.root, (problem.y - shape.median).T).T)
    weighted = problem.x.T * problem.weights
    inverse_gram = np.linalg.lstsq(weighted @ problem.x, np.eye(len(weighted)), rcond=None)[0]
    spreads = np.ones(problem.n)
    for _ in range(_SPREAD_ITERATIONS):
        capped = np.minimum(lengths, _LONGEST_IN_SPREAD * spreads)
        fitted = problem.x @ (inverse_gram @ (weighted @ capped))
        # A linear fit can fall to zero, or below, at the edge of the covariates.
        spreads = np.maximum(fitted / np.average(fitted, weights=problem.weights), _LEAST_SPREAD)
    return spreads


def variance_correction(bandwidth: float, heaviness: Array) -> Array:
    """What to divide each outcome's residuals by: ``sqrt(1 + bandwidth^2 (1 - heaviness))``.

    A kernel adds its own variance to the residuals', which lowers the density at the centre and
    raises it in the tails. A variance-corrected kernel estimate shrinks the rows first, so that the
    variance is unchanged up to the bandwidth's fourth power. That removes most of the bias.
    """
    return np.sqrt(1 + bandwidth**2 * (1 - heaviness))


def student_tails(residuals: Array) -> tuple[Array, Array]:
    """Each outcome's heaviness of tail, from 0 (normal) to 1 (Cauchy), and each residual's stretch.

    A normal kernel of one width flattens the sharp peak of a heavy-tailed law. So we fit Student's
    law, with nu degrees of freedom and a scale of s robust standard deviations. The diffusion that
    keeps that law has the noise ``sqrt(s^2 + x^2 / nu)`` at x, which is the stretch. Its pull to
    the centre is ``1 - 1 / nu`` of the normal law's. We shrink by ``s^2`` times that, which is a
    little less.

    The ratio of the 95% quantile to the quartile identifies nu. The lighter tail's ratio is used,
    since skewness is no sign of a peak.
    """
    lowest, low, high, highest = np.quantile(residuals, [0.05, 0.25, 0.75, 0.95], axis=0)
    # A point mass can put a quartile at the median. Such an outcome is taken as normal.
    has_quartiles = np.minimum(-low, high) > 1e-9
    low = np.where(has_quartiles, low, -1.0)
    high = np.where(has_quartiles, high, 1.0)
    tail_ratio = has_quartiles * np.minimum(lowest / low, highest / high)

    # Invert a table of Student's quantiles over 1 / nu. Its first entry is the normal law.
    inverse_dofs = np.linspace(1e-6, 1, 21)
    quartiles = special.stdtrit(1 / inverse_dofs, 0.75)
    tail_ratios = special.stdtrit(1 / inverse_dofs, 0.95) / quartiles
    inverse_dof = np.interp(tail_ratio, tail_ratios, inverse_dofs)
    scale = quartiles[0] / np.interp(inverse_dof, inverse_dofs, quartiles)

    standard = residuals / ((high - low) / 2 / quartiles[0])
    heaviness = 1 - scale**2 * (1 - inverse_dof)
    return heaviness, np.sqrt(scale**2 + inverse_dof * standard**2)


def wide_steps(steps: dict[int, Step], bandwidth: float, shape: Shape) -> dict[int, Step]:
    """The dithered outcomes whose rows are spread over their own step, not over a normal kernel.

    Such an outcome's density is flat within a step and jumps between steps, and a normal kernel
    would blur the jumps. But a step narrower than the kernel holds too few rows to smooth over.
    """
    least = _WIDE_STEP * bandwidth * np.linalg.norm(shape.root, axis=0)
    return {j: step for j, step in steps.items() if step.length > least[j] > 0}


def normal_points(count: int, shape: Shape) -> Array:
    """Standard normal points from a Sobol sequence, in antithetic pairs.

    A few points have far from unit variance, which `variance_correction` assumes, so they are
    rescaled. The axes go to the outcomes in order of spread, so that reordering the outcomes does
    not change the standard errors.
    """
    d = len(shape.root)
    if count == 1:
        return np.zeros((1, d))
    from scipy.stats import qmc

    half = special.ndtri(qmc.Sobol(d, seed=0).random(count // 2))
    points = np.vstack([half, -half]) / np.sqrt(np.mean(half**2, axis=0))
    return points[:, np.argsort(np.argsort(np.diag(shape.root)))]


def _lengths(standard: Array) -> Array:
    """Each row's root mean square."""
    return np.sqrt(np.mean(standard**2, axis=1))
