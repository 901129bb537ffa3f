"""A fit, for code that builds its own design rows. This is all that `learn` knows of results."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from vqrmodels._results.regions.contours import Contours
from vqrmodels._results.regions.smoothed import SmoothedSets
from vqrmodels._types import Array, RankLike

if TYPE_CHECKING:
    from vqrmodels._results.results import VQRResults


class ArrayFit:
    """The fitted distribution on plain arrays, with none of the results' labels and checks.

    `exog` is (rows, p), in the fitted design's columns, and `endog` is (rows, d).
    """

    def __init__(self, results: VQRResults) -> None:
        self._fitted = results._fitted
        self._map = self._fitted.map

    @property
    def outcomes(self) -> list[str]:
        return self._fitted.design.outcomes

    def read_ranks(self, u: RankLike | None) -> Array:
        """A user's ranks, checked, as (k, d). They may be missing; None is the centre."""
        return self._fitted.ranks(u, missing=True)

    def quantiles(self, u: Array, exog: Array) -> Array:
        """Q(u, x), for as many ranks as rows or one of either."""
        return self._map.predict(u, exog)

    def ranks(self, endog: Array, exog: Array) -> Array:
        """The inverse of `quantiles`; NaN for a row with a missing outcome."""
        return self._map.ranks(endog, exog)[0]

    def draw(self, exog: Array, rng: Any) -> Array:
        """One draw of the outcomes for each row, from either kind of NumPy generator."""
        return self.quantiles(self._map.grid.law.sample(len(exog), rng), exog)

    def losses(self, endog: Array, exog: Array) -> Array:
        """Each row's part of the dual objective: ``max_k (u_k'y - b_k'x) + sum_k mu_k b_k'x``."""
        psi = self._map.best(endog, exog)[0]
        mean_potential = self._map.grid.mass @ self._map.whole_potentials
        return psi + exog @ mean_potential

    def contours(self) -> Contours:
        """The regions of central ranks."""
        return Contours(self._fitted)

    def smoothed(self, bandwidth: float) -> SmoothedSets:
        """A kernel density of the fit, and its regions."""
        return SmoothedSets(self._fitted, bandwidth)
