"""The nested sets whose edges are contours of the ranks."""

from __future__ import annotations

import numpy as np

from vqrmodels._results.fitted import Fitted
from vqrmodels._results.regions import outlines, volumes
from vqrmodels._results.regions.nested_sets import NestedSets
from vqrmodels._results.regions.volumes import Cubature, ExtendedRanks
from vqrmodels._types import Array, Matrix


class Contours(NestedSets):
    """Quantile regions: the images under Q of the reference's central regions.

    Past the edge of the reference's support, Q continues along the outward normal. Every y then has
    an extended rank, and the score is that rank's distance from the centre.
    """

    def __init__(self, fitted: Fitted) -> None:
        super().__init__(fitted)
        self._law = self._map.grid.law
        self._rank_per_residual = fitted.solution.coordinates.grid_scale

    def score(self, endog: Array, exog: Matrix) -> Array:
        return self._radius(*self._map.ranks(endog, exog))

    def outline(self, threshold: float, row: Array, pair: tuple[int, int] | None = None) -> Array:
        law = self._law
        steps = outlines.directions(law.d, pair) * self._map.grid.spread
        extended = law.centre + steps * (threshold / law.radius(law.centre + steps))[:, None]
        u = law.nearest(extended)
        beyond = (extended - u) / self._rank_per_residual
        return self._map.predict(u, row[None]) + beyond * self._unit

    def _radius(self, u: Array, beyond: Array) -> Array:
        return self._law.radius(u + self._rank_per_residual * beyond)

    def _volumes(self, threshold: float, x: Array) -> Array:
        def holds(z: Array) -> Array:
            ranks = ExtendedRanks(self._map, z)
            return self._radius(ranks.u, ranks.beyond) <= threshold

        d = self._law.d
        size = volumes.points_for(d)
        if self._law.name == "uniform":  # the set is a cube, whose corners a normal law would miss
            half_within = self._map.grid.to_standard(np.array((1 + min(threshold, 1)) / 2))
            side = 2 * half_within + max(threshold - 1, 0) / self._rank_per_residual
            rule = Cubature.cube(d, side, size)
        else:
            rule = Cubature.covering(holds, d, size).within(holds)
        return volumes.of_images(self._map, self._unit, rule, x)
