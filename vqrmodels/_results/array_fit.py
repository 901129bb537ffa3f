"""A fit, for code that builds its own design rows. This is all that `learn` knows of results."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from vqrmodels._results.diagnostics.held_out import dual_losses
from vqrmodels._results.law import draws
from vqrmodels._results.law.cloud import Law
from vqrmodels._results.law.donors import donors_of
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

    def draws(self, exog: Array, size: int, rng: Any) -> Array:
        """So many draws of the outcomes for each row in turn, from either kind of generator."""
        fitted = self._fitted
        if fitted.spec.sample is None:
            return draws.of_the_reference(fitted, exog.repeat(size, axis=0), size * len(exog), rng)
        return draws.of_each(Law.each(donors_of(fitted), exog), fitted.grid.d, size, rng)

    def losses(self, endog: Array, exog: Array) -> Array:
        """Each row's part of the dual objective."""
        return dual_losses(self._fitted, endog, exog)

    def contours(self) -> Contours:
        """The regions of central ranks."""
        return Contours(self._fitted)

    def smoothed(self, bandwidth: float) -> SmoothedSets:
        """A kernel density of the fit, and its regions."""
        return SmoothedSets(self._fitted, bandwidth)
