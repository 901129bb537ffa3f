"""A fit whose outcomes have no ties, and the way back from those to the recorded ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from vqrmodels._fit.estimation import Settings
from vqrmodels._numerics.robust import quartile_spread
from vqrmodels._results import fitting
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.law.curve import row_keys
from vqrmodels._results.law.hurdle import two_parts
from vqrmodels._results.law.latent import Latent, Terms
from vqrmodels._results.law.latent_error import LatentError
from vqrmodels._results.law.recording import Recording, Values
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._types import Array, Matrix


class Untied:
    """For a fit's rows of positive weight. `axes` is an order of the outcomes.

    An outcome with a mass gives way to a latent one, and the model is fitted again. Whole numbers
    with no mass are only spread over their step.

    A mass at the least value may be a *hurdle*. The outcome's column is then the amount of those
    who pass it, and a further latent column decides who does. That one is not refitted: the
    terms only shift it, as in a probit.

    Attributes
    ----------
    fitted : the fit by which to move the rows.
    endog : (n, columns) their outcomes in that fit, and then the hurdles' columns.
    owners : for each column, the outcome that it stands for.
    axes : the order of the columns.
    hurdles : for each outcome that has one, its column and the least value.
    recordings : for each column with ties, the map back to its recorded values.
    latent : the model of the outcomes with a mass, if there are any. Its rows are in `order`.
    """

    def __init__(self, fitted: Fitted, axes: Array) -> None:
        sample = fitted.spec.rows("distribution()")
        self.fitted = fitted
        self.endog = fitted.spec.recorded()[sample.counted]
        self.axes = axes
        self.owners = np.arange(len(axes))
        self.hurdles: dict[int, tuple[int, float]] = {}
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
        ranked = [massive.get(k) or Values.of(column) for k, column in enumerate(residuals.T)]
        ranked = [each.take(order) for each in ranked]
        terms = x[order], groups[order], basis.levels
        self.latent = self._latent(terms, shares[order], ranked, list(massive))
        self._refit(self.latent, residuals)

    def _latent(
        self, terms: Terms, shares: Array, columns: list[Values], massive: list[int]
    ) -> Latent:
        """The model of the `massive` outcomes. Each hurdle among them adds to the `columns`."""
        scores = np.column_stack([each.row_scores(shares) for each in columns])
        for k in massive:
            if parts := two_parts(terms, shares, columns[k], np.delete(scores, k, axis=1)):
                self.hurdles[k] = len(columns), columns[k].values[0]
                columns[k] = parts[0]
                columns.append(parts[1])
        added = list(range(len(self.axes), len(columns)))
        self.axes = np.array([*self.axes, *added])
        self.owners = np.array([*self.owners, *self.hurdles])
        start = np.column_stack([each.row_scores(shares) for each in columns])
        tied = {k: columns[k] for k in massive + added}
        return Latent(terms, shares, tied, start, self.owners).settle()

    def _refit(self, latent: Latent, residuals: Array) -> None:
        """Take the latent outcomes, and fit the model to them. They have no units, so all the
        outcomes are scaled, the others by their `residuals`.
        """
        d = residuals.shape[1]
        self.endog = np.pad(self.endog, ((0, 0), (0, len(self.hurdles))))
        for k, outcome in latent.outcomes.items():
            self.endog[self.order, k] = latent.values[:, k]
            self.recordings[k] = outcome.recording
            if k < d:
                residuals[:, k] = latent.terms.net(latent.values[:, [k]])[:, 0]
        spreads = [quartile_spread(each)[1] for each in residuals.T]
        self.fitted = _refitted(self.fitted, self.endog[:, :d], spreads)

    @cached_property
    def _hurdle_coefficients(self) -> Array:
        assert self.latent is not None
        return self.latent.terms.coefficients(self.latent.values[:, self.fitted.grid.d :])

    def split(self, exog: Matrix) -> tuple[Array, Array]:
        """Rows' varying terms, and the part of each column that no rank changes."""
        fitted = self.fitted
        x, location = fitted.map.split(exog)
        location = location * fitted.spec.scale
        if self.hurdles:
            terms = fitted.solution.coordinates.terms.of_rows(exog)
            location = np.hstack([location, terms @ self._hurdle_coefficients])
        return x, location

    def recorded(
        self, k: int, values: Sequence[Array], recordings: dict[int, Recording] | None = None
    ) -> Array:
        """An outcome as it is recorded, from the `values` of all the columns."""
        recordings = recordings or self.recordings
        own = recordings[k](values[k]) if k in recordings else values[k]
        if k not in self.hurdles:
            return own
        column, least = self.hurdles[k]
        return np.where(recordings[column](values[column]), np.maximum(own, least), least)

    @cached_property
    def errors(self) -> dict[int, LatentError]:
        """For each latent column."""
        latent = self.latent
        return {} if latent is None else {k: LatentError(latent, k) for k in latent.outcomes}


def _has_ties(y: Array) -> bool:
    return not np.diff(np.sort(y)).all()


def _refitted(fitted: Fitted, endog: Array, spreads: list[float]) -> Fitted:
    """The same model for other outcomes."""
    sample = fitted.spec.rows("distribution()")
    outcomes = np.zeros(sample.endog.shape)
    outcomes[sample.counted] = endog
    sample = replace(sample, endog=outcomes, recorded=None)
    spec = replace(fitted.spec, sample=sample, scale=np.array(spreads), dither=None)
    # Every backend gives the same fit, and the default one is always installed.
    settings = Settings(method=fitted.settings.method)
    return fitting.fit(spec, settings, fitted.inference, Monitor())
