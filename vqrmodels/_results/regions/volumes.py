"""The lengths, areas and volumes of regions.

Every method is a cubature rule: the volume of a set is the sum of the cells of the points in it.
They differ in where the points lie.

- `within_edge` puts them among the outcomes, and suits any one region.
- `of_images` puts them among the ranks. A region is the image under Q of a set of ranks, so by the
  change of variables its volume is the integral of ``det DQ`` over that set. Q is linear in the
  design row, so one table serves every row, and nothing is inverted.
- `of_mixture_level_sets` puts them among the whitened outcomes of a kernel density.

Throughout, `x` holds rows of the terms that vary with the rank; see `QuantileMap.split`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from vqrmodels._fit.quantiles import QuantileMap
from vqrmodels._grid.laws import NormalLaw, even_cube
from vqrmodels._numerics.chunks import chunk_length, chunks
from vqrmodels._results.regions.mixtures import NormalMixtures
from vqrmodels._runtime.blas import one_blas_thread
from vqrmodels._runtime.compiled import map_blocks
from vqrmodels._types import Array

_POINTS_WITHIN_EDGE = 2**13
_MIXTURE_POINTS = {1: 512, 2: 1024}  # by the number of outcomes; more outcomes get 2048
_MIXTURE_MESH = 80  # cells along each axis
_PILOT_POINTS = 256
_MOST_PILOTS = 100
_WIDER = 1.15  # a proposal is this much wider than its set, so that the cells stay even
_DIFFERENCE_STEP = 1e-5

Indicator = Callable[[Array], Array]
"""From points (k, d) to whether each lies in a set."""


# Cubature rules


@dataclass(frozen=True, eq=False)
class Cubature:
    """`points` (k, d), and the volume of the cell that each stands for."""

    points: Array
    cells: Array

    @classmethod
    def cube(cls, d: int, side: float, size: int) -> Cubature:
        """Sobol points that fill a cube around zero."""
        return cls(side * (even_cube(d, size) - 0.5), np.full(size, side**d / size))

    @classmethod
    def normal(cls, d: int, size: int) -> Cubature:
        """Importance sampling from the standard normal law: a cell is ``1 / (size phi(z))``."""
        points = special.ndtri(even_cube(d, size))
        return cls(points, 1 / (size * NormalLaw(d).density(points)))

    @classmethod
    def covering(cls, holds: Indicator, d: int, size: int) -> Cubature:
        """Adaptive importance sampling, for a set around zero whose size is not known.

        A few pilot points estimate the set's root mean square coordinate. The normal proposal is
        rescaled to a little more than that, until its width settles.
        """
        standard = cls.normal(d, size)
        pilot = standard.points[:_PILOT_POINTS]
        width = 1.0
        for _ in range(_MOST_PILOTS):
            inside = np.flatnonzero(holds(width * pilot))
            if not len(inside):
                break
            squares = np.mean(pilot[inside] ** 2, axis=1)
            change = _WIDER * np.sqrt(np.average(squares, weights=standard.cells[inside]))
            width *= float(change)
            if 0.8 < change < _WIDER:
                break
        return cls(width * standard.points, standard.cells * width**d)

    def within(self, holds: Indicator) -> Cubature:
        """Only the points in a set."""
        inside = holds(self.points)
        return Cubature(self.points[inside], self.cells[inside])


# One region, among the outcomes


def within_edge(edge: Array, holds: Indicator) -> float:
    """The volume of a set, by importance sampling from a normal law fitted to its `edge`."""
    edge = edge[~np.isnan(edge[:, 0])]
    if not len(edge) or not np.ptp(edge, axis=0).all():
        return 0.0
    d = edge.shape[1]
    centre = edge.mean(axis=0)
    spread = edge.std(axis=0)
    standardised = (edge - centre) / spread
    # The proposal is a little wider than the edge, and has some width even if the edge is flat.
    covariance = (1 + 1 / d) * standardised.T @ standardised / len(edge) + 1e-9 * np.eye(d)
    root = np.linalg.cholesky(covariance) * spread[:, None]
    rule = Cubature.normal(d, _POINTS_WITHIN_EDGE)
    inside = holds(centre + rule.points @ root.T)
    return float(rule.cells[inside].sum() * np.prod(np.diag(root)))


# Many regions, among the ranks


class ExtendedRanks:
    """Points `z` in standard coordinates, which stand for ranks and for what lies beyond them.

    `u` holds the nearest ranks, and `beyond` how far past Q(u) each outcome is, in usual residuals.
    """

    def __init__(self, fit: QuantileMap, z: Array) -> None:
        self.u = fit.grid.law.nearest(fit.grid.from_standard(z))
        self.beyond = z - fit.grid.to_standard(self.u)


def points_for(d: int) -> int:
    """How many ranks to integrate over. Each costs a determinant for each row."""
    if d <= 3:
        return 4096
    return 2048 if d <= 6 else 1024


def of_images(
    fit: QuantileMap,
    unit: Array,
    rule: Cubature,
    x: Array,
    inside: Callable[[Array], Array] | None = None,
) -> Array:
    """For each row, the volume of the image of some extended ranks: ``sum(cells * det DQ)``.

    `unit` is the outcomes' usual residual. `inside` says which of the rule's points count for each
    of some rows, (rows, points); by default all do.
    """
    if not len(rule.points):
        return np.zeros(len(x))
    # DQ by forward differences. Its part within the reference's support is linear in x, and its
    # part beyond the support is the same for every row.
    d = fit.grid.d
    here = ExtendedRanks(fit, rule.points)
    moved = [ExtendedRanks(fit, rule.points + step) for step in _DIFFERENCE_STEP * np.eye(d)]
    table = tabulate(fit, here.u)
    within = np.stack([tabulate(fit, each.u) - table for each in moved], axis=-1)
    within /= _DIFFERENCE_STEP
    beyond = np.stack([(each.beyond - here.beyond) * unit for each in moved], axis=-1)
    beyond /= _DIFFERENCE_STEP

    def integrate(x: Array) -> Array:
        jacobians = determinants(read(within, x) + beyond)
        return (jacobians if inside is None else jacobians * inside(x)) @ rule.cells

    return _by_distinct_row(integrate, x, chunk_length(rule.points.size * d, in_cache=True))


def tabulate(fit: QuantileMap, u: Array) -> Array:
    """Q less its location at each rank, as coefficients of a row's varying terms, (q, k, d)."""
    table = fit.grid.slopes @ fit.varying
    parts = [
        fit.grid.interpolation(u[ranks]) @ table
        for ranks in chunks(len(u), fit.grid.entries_per_rank, in_cache=True)
    ]
    return np.vstack(parts).T.reshape(-1, *u.shape) * fit.scale


def read(table: Array, x: Array) -> Array:
    """A table's values for each row of varying terms."""
    return (x @ table.reshape(len(table), -1)).reshape(len(x), *table.shape[1:])


def mean_row(fit: QuantileMap) -> Array:
    """The varying terms of the mean fitted row, (1, q): the constant, then zeros."""
    return np.eye(1, fit.varying.shape[1])


def determinants(matrices: Array) -> Array:
    """As `numpy.linalg.det`. Up to three outcomes, the cofactor expansion is many times faster."""
    d = matrices.shape[-1]
    a = np.moveaxis(matrices, (-2, -1), (0, 1))
    if d == 1:
        return a[0, 0]
    if d == 2:
        return a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0]
    if d == 3:
        cofactors = [a[1, j - 2] * a[2, j - 1] - a[1, j - 1] * a[2, j - 2] for j in range(3)]
        return a[0, 0] * cofactors[0] + a[0, 1] * cofactors[1] + a[0, 2] * cofactors[2]
    return np.linalg.det(matrices)


# Many regions, of a kernel density


def of_mixture_level_sets(
    mixtures_at: Callable[[Array], NormalMixtures], typical: Array, thresholds: Array, x: Array
) -> Array:
    """The volumes where each row's mixture scores at most each threshold, (rows, thresholds).

    `thresholds` increase, and the points are chosen for the row `typical`.
    """
    mixture = mixtures_at(typical)
    near = mixture.is_near_peak(thresholds)
    volumes = []
    if near.any() and mixture.d == 2:
        volumes.append(_areas_on_mesh(mixtures_at, thresholds[near], x))
    elif near.any():
        volumes.append(_sampled_volumes(mixtures_at, mixture, thresholds[near], x))
    # The other sets differ too much in size to share their points.
    for threshold in thresholds[~near]:
        volumes.append(_sampled_volumes(mixtures_at, mixture, np.array([threshold]), x))
    return np.hstack(volumes)


def _sampled_volumes(
    mixtures_at: Callable[[Array], NormalMixtures],
    typical: NormalMixtures,
    thresholds: Array,
    x: Array,
) -> Array:
    """By importance sampling, from a proposal that covers the `typical` row's largest set."""
    largest = thresholds[-1]
    near = bool(typical.is_near_peak(largest))
    size = _MIXTURE_POINTS.get(typical.d, 2048)
    rule = Cubature.covering(lambda z: typical.scores(z[None])[0] <= largest, typical.d, size)
    # Single precision is quicker, and serves unless the squares would overflow.
    points = rule.points.astype(np.float32 if largest < 1e20 else float)
    blocks = np.array_split(points[None], 8, axis=1)

    def integrate(x: Array) -> Array:
        mixtures = mixtures_at(x)
        scores = np.hstack([mixtures.scores(block, near) for block in blocks])
        whitened = rule.cells @ (scores[:, :, None] <= thresholds)
        return whitened * np.exp(mixtures.log_volume)[:, None]

    return _by_distinct_row(integrate, x, block=1)  # one row's points fill the cache


def _areas_on_mesh(
    mixtures_at: Callable[[Array], NormalMixtures], thresholds: Array, x: Array
) -> Array:
    """By the midpoint rule, on a mesh around each row's largest set."""

    def integrate(x: Array) -> Array:
        mixtures = mixtures_at(x)
        densities, cell = mixtures.on_mesh(thresholds[-1], _MIXTURE_MESH)
        counts = np.sum(densities[:, None] >= np.exp(-thresholds)[:, None], axis=2)
        return counts * (cell * np.exp(mixtures.log_volume))[:, None]

    return _by_distinct_row(integrate, x, block=2)


@one_blas_thread()
def _by_distinct_row(work: Callable[[Array], Array], x: Array, block: int) -> Array:
    """`work` on the distinct rows of `x`, `block` of them at a time."""
    distinct, which = np.unique(x, axis=0, return_inverse=True)
    results = map_blocks(lambda rows: work(distinct[rows]), len(distinct), block)
    return np.concatenate(list(results))[which.ravel()]
