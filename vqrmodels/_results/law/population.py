"""Rows of covariates, as the fit sees them."""

from __future__ import annotations

from dataclasses import dataclass

from vqrmodels._types import Array, Matrix


@dataclass(frozen=True, eq=False)
class Population:
    """k rows. `Donors.population` makes one from design rows.

    Attributes
    ----------
    varying : (k, p) the formula's terms, which are orthonormal over the donors.
    balanced : (k, p) what `Donors.weighted_terms` are multiplied by to give each row's weights.
    terms : the formula's terms, the shifts, and the dummies of all the fixed effects' levels.
    centres : (k, d) the middle of each row's outcomes; NaN where the fit has none.
    spreads : (k, d) each row's fitted spreads, over the mean row's.
    is_far : (k,) whether a row lies well beyond all the donors.
    keys : (k,) a number that only equal rows share.
    weights : (k,) the rows' weights, up to scale.
    sampled : the rows' places in a `Survey`, if they are a sample whose errors count.
    """

    varying: Array
    balanced: Array
    terms: Matrix
    centres: Array
    spreads: Array
    is_far: Array
    keys: Array
    weights: Array
    sampled: Array | None = None

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def shares(self) -> Array:
        return self.weights / self.weights.sum()

    @property
    def mean_terms(self) -> Array:
        return self.terms.T @ self.shares

    def take(self, rows: Array | slice) -> Population:
        parts = {name: part[rows] for name, part in vars(self).items() if part is not None}
        return Population(**parts)
