"""A fit whose outcomes have no ties, and the way back from those to the recorded ones."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from vqrmodels._fit.estimation import Settings
from vqrmodels._numerics.robust import quartile_spread
from vqrmodels._results import fitting
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.law.curve import row_keys
from vqrmodels._results.law.latent import Latent
from vqrmodels._results.law.latent_error import LatentError
from vqrmodels._results.law.recording import Recording, Values
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._types import Array


class Untied:
    """For a fit's rows of positive weight. `axes` is an order of the outcomes.

    An outcome with a mass gives way to a latent one, and the model is fitted again. Whole numbers
    with no mass are only spread over their step.

    Attributes
    ----------
    fitted, endog : the fit by which to move the rows, and their outcomes in it.
    recordings : for each outcome with ties, the map back to its recorded values.
    latent : the model of the outcomes with a mass, if there are any. Its rows are in `order`.
    """

    def __init__(self, fitted: Fitted, axes: Array) -> None:
        sample = fitted.spec.rows("distribution()")
        self.fitted = fitted
        self.endog = fitted.spec.recorded()[sample.counted]
        self.latent: Latent | None = None
        tied = {int(k): Values.of(self.endog[:, k]) for k in axes if _has_ties(self.endog[:, k])}
        self.recordings = {k: Recording(distinct) for k, distinct in tied.items()}
        if not tied:
            return

        data = fitted.spec.data("distribution()").positive()
        shares = data.weights / data.weights.sum()
        basis = fitted.solution.coordinates.terms
        x, groups = basis.of_complete_rows(data.exog)
        # Random draws go to the rows in an order that neither units nor the data's order change.
        self.order = order = np.lexsort([row_keys(x, groups), shares, *self.endog.T[axes]])
        massive = {k: each for k, each in tied.items() if each.has_a_mass(shares)}
        for turn, k in enumerate(k for k in tied if k not in massive):
            jitter = np.random.default_rng(turn).uniform(-0.499, 0.499, len(order))
            self.endog[order, k] += tied[k].step * jitter
        if not massive:
            return

        residuals = self.endog - fitted.map.predict(fitted.grid.law.centre[None], data.exog)
        ranked = np.where(np.isin(range(len(axes)), list(massive)), self.endog, residuals)[order]
        start = np.column_stack([_normal_scores(column, shares[order]) for column in ranked.T])
        massive = {k: replace(each, which=each.which[order]) for k, each in massive.items()}
        self.latent = Latent(x[order], groups[order], basis.levels, shares[order], massive, start)
        self.latent.settle()
        for k, outcome in self.latent.outcomes.items():
            self.endog[order, k] = self.latent.values[:, k]
            self.recordings[k] = outcome.recording
            residuals[:, k] = self.latent.net(self.latent.values[:, [k]])[:, 0]
        self.fitted = _refitted(
            fitted, self.endog, [quartile_spread(each)[1] for each in residuals.T]
        )

    @cached_property
    def errors(self) -> dict[int, LatentError]:
        """For each outcome with a mass."""
        latent = self.latent
        return {} if latent is None else {k: LatentError(latent, k) for k in latent.outcomes}


def _has_ties(y: Array) -> bool:
    return not np.diff(np.sort(y)).all()


def _normal_scores(y: Array, shares: Array) -> Array:
    which = np.unique(y, return_inverse=True)[1]
    mass = np.bincount(which, shares)
    return special.ndtri(np.clip(np.cumsum(mass) - mass / 2, 1e-12, 1 - 1e-12))[which]


def _refitted(fitted: Fitted, endog: Array, spreads: list[float]) -> Fitted:
    """The same model for other outcomes. Latent ones have no units, so all are scaled."""
    sample = fitted.spec.rows("distribution()")
    outcomes = np.zeros(sample.endog.shape)
    outcomes[sample.counted] = endog
    sample = replace(sample, endog=outcomes, recorded=None)
    spec = replace(fitted.spec, sample=sample, scale=np.array(spreads), dither=None)
    # Every backend gives the same fit, and the default one is always installed.
    settings = Settings(method=fitted.settings.method)
    return fitting.fit(spec, settings, fitted.inference, Monitor())
