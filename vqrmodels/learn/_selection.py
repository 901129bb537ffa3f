"""Choices made on held-out rows: the regression's terms, and how smooth its density is."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from vqrmodels._data.folds import random_places
from vqrmodels._errors import collected_warnings
from vqrmodels._model import VQR
from vqrmodels._numerics.quantiles import weighted_quantile
from vqrmodels._results.array_fit import ArrayFit
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._types import Array
from vqrmodels.learn._features import Training, with_constant
from vqrmodels.learn._index import independent

# The two parts of a split
_LEAST_ROWS = 30  # in each part; with fewer, no trials are made
_MOST_FITTED = 12_000
_MOST_HELD = 4000

# Trials of terms
_TRIAL_GRID = {1: 20, 2: 8, 3: 4}  # points on each axis, by the number of outcomes
_MOST_ON_LATTICE = 6  # outcomes; up to here, trials can use a pairwise lattice
_TRIAL_DEGREE = 1
_ROWS_PER_UNKNOWN = 20
_CLIPPED = 5.0  # standardised outcomes further out would decide the score alone

# Trials of bandwidths
_BANDWIDTHS = (1.0, 0.7, 0.5, 0.35, 0.24, 0.16, 0.11, 0.075, 0.05)
_LEVELS = special.expit(np.arange(-1.0, 4.6, 1 / 3))  # from 0.27 to 0.99
_NEAR_LEVELS = 0.5  # in logits: the width of the normal weights that average over nearby levels
_SMOOTHER = 0.01  # a wider kernel is preferred while its regions are at most this much larger
_MEASURED_ROWS = 32  # the held-out rows whose volumes are averaged


@dataclass(frozen=True)
class Candidate:
    """A model to try: columns of `Training.terms`, and the `degree` of their coefficients."""

    columns: list[int]
    degree: int | None


def regression(
    training: Training, candidate: Candidate, rows: Array, options: Mapping[str, Any]
) -> VQR:
    """The model on some of the fitted rows."""
    columns = candidate.columns
    names = ["const", *(training.names[j] for j in columns)]
    return VQR(
        pd.DataFrame(training.outcomes[rows], columns=training.outcome_names),
        pd.DataFrame(with_constant(training.terms[rows][:, columns]), columns=names),
        weights=None if training.weights is None else training.weights[rows],
        degree=candidate.degree if columns else None,
        **options,
    )


@dataclass(frozen=True, eq=False)
class _Trial:
    """A fit on one part of a split; and the other part's rows, with their design."""

    fit: ArrayFit
    held: Array
    exog: Array


class Trials:
    """Hold-out validation: fits on part of the rows, judged on the rest."""

    def __init__(
        self,
        training: Training,
        groups: Array | None,
        options: Mapping[str, Any],
        rng: np.random.RandomState,
    ) -> None:
        n = len(training.outcomes)
        self._training = training
        self._options = options
        self._weights = np.ones(n) if training.weights is None else training.weights
        self._splits = _splits(n, groups, rng)

    def best_candidate(self, degree: int | str | None, monitor: Monitor) -> Candidate:
        """Forward selection by the held-out score: first the terms, then an "auto" `degree`."""
        choices = self._training.choices
        d = self._training.outcomes.shape[1]
        if len(choices) == 1 or not self._splits:
            return Candidate(choices[0], None if isinstance(degree, str) else degree)

        monitor.stage("choosing the terms", 80)
        trial_degree = _TRIAL_DEGREE if isinstance(degree, str) else degree
        best = Candidate(choices[0], trial_degree)
        losses = self._losses(best)
        rows = 2 * min(len(fitted) for fitted, _ in self._splits)
        unknowns_per_term = d * (d + 3) / 2  # at degree one, a potential is a quadratic in u
        for columns in choices[1:]:
            if _ROWS_PER_UNKNOWN * len(columns) * unknowns_per_term <= rows:
                best, losses = self._better(best, losses, Candidate(columns, trial_degree))

        monitor.stage("choosing the degree", 90)
        if isinstance(degree, str) and best.columns and d in _TRIAL_GRID:
            for richer in (3, None):
                best, losses = self._better(best, losses, Candidate(best.columns, richer))
                if best.degree != richer:
                    break
        return best

    def _better(self, best: Candidate, losses: Array, larger: Candidate) -> tuple[Candidate, Array]:
        """The one-standard-error rule: the larger model must gain more than that, row by row."""
        larger_losses = self._losses(larger)
        gains = losses - larger_losses
        weights = np.concatenate([self._weights[held] for _, held in self._splits])
        gain = np.average(gains, weights=weights)
        standard_error = np.linalg.norm(weights * (gains - gain)) / weights.sum()
        return (larger, larger_losses) if gain > standard_error else (best, losses)

    def _losses(self, candidate: Candidate) -> Array:
        """Each held-out row's part of `VQRResults.score`, on a coarse grid."""
        options = dict(self._options)
        d = self._training.outcomes.shape[1]
        if d in _TRIAL_GRID:
            options |= {"reference": "uniform", "grid": _TRIAL_GRID[d]}
        elif d <= _MOST_ON_LATTICE:
            options |= {"reference": "uniform", "grid": 3, "pairwise": True}
        losses = []
        for fitted, held in self._splits:
            trial = self._trial(candidate, fitted, held, options)
            endog = np.clip(self._training.outcomes[held], -_CLIPPED, _CLIPPED)
            losses.append(trial.fit.losses(endog, trial.exog))
        return np.concatenate(losses)

    def bandwidths(self, candidate: Candidate) -> tuple[Array, Array]:
        """For each bandwidth: the log mean volume at each of `_LEVELS`, and the mean log density.

        The search stops two bandwidths past the best. With too few rows only the widest is listed.
        """
        if not self._splits:
            return np.zeros((1, len(_LEVELS))), np.zeros(1)
        trials = [self._trial(candidate, *split, self._options) for split in self._splits]
        log_volumes = []
        log_densities = []
        for bandwidth in _BANDWIDTHS:
            verdicts = [self._judge(trial, bandwidth) for trial in trials]
            log_volumes.append(np.mean([volumes for volumes, _ in verdicts], axis=0))
            log_densities.append(np.mean([density for _, density in verdicts]))
            best = max(np.argmin(np.mean(log_volumes, axis=1)), np.argmax(log_densities))
            if len(log_densities) > best + 2:
                break
        return np.array(log_volumes), np.array(log_densities)

    def _judge(self, trial: _Trial, bandwidth: float) -> tuple[Array, float]:
        """On the held-out rows: the log mean volume at each level, and the mean log density."""
        sets = trial.fit.smoothed(bandwidth)
        weights = self._weights[trial.held]
        endog = self._training.outcomes[trial.held]
        scores, log_densities = sets.score_and_log_density(endog, trial.exog)
        thresholds = weighted_quantile(scores, weights, _LEVELS, "hazen")
        standardised = sets.nested_volumes(thresholds, trial.exog[:_MEASURED_ROWS])
        # Each row's affine map multiplies its volume. Only the ratios of those factors matter.
        measured = trial.held[:_MEASURED_ROWS]
        shares = special.softmax(self._training.log_volume[measured]) * self._weights[measured]
        return np.log(shares @ standardised + 1e-300), np.average(log_densities, weights=weights)

    def _trial(
        self, candidate: Candidate, fitted: Array, held: Array, options: Mapping[str, Any]
    ) -> _Trial:
        """A fit on the rows `fitted`, with as many of the candidate's terms as they identify."""
        values = self._training.terms[:, candidate.columns]
        kept = independent(values[fitted])[: len(fitted) // 2]
        candidate = Candidate([candidate.columns[j] for j in kept], candidate.degree)
        with collected_warnings():  # the final fit gives its own
            model = regression(self._training, candidate, fitted, options)
            results = model.fit(cov_type="none", progress=False)
        return _Trial(ArrayFit(results), held, with_constant(values[held][:, kept]))


def _splits(n: int, groups: Array | None, rng: np.random.RandomState) -> list[tuple[Array, Array]]:
    """Pairs of rows to fit and rows to hold out, which keep each group on one side.

    A small sample is halved and used both ways round, as in two-fold cross-validation.
    """
    places = random_places(n, groups, rng)
    order = np.argsort(places, kind="stable")
    first_fitted = order[min(n // 2, _MOST_HELD)]
    cut = np.searchsorted(places[order], places[first_fitted])  # where that row's group begins
    held = order[:cut][: 2 * _MOST_HELD]
    fitted = order[cut:][:_MOST_FITTED]
    if min(len(held), len(fitted)) < _LEAST_ROWS:
        return []
    if n < 2 * _MOST_HELD:
        return [(fitted, held), (held, fitted)]
    return [(fitted, held)]


@dataclass(frozen=True, eq=False)
class Smoothing:
    """The bandwidths of a fit's density. They are tried on first use, as `predict` needs none."""

    trials: Trials
    terms: Candidate

    @cached_property
    def _record(self) -> tuple[Array, Array]:
        return self.trials.bandwidths(self.terms)

    def for_regions(self, level: float) -> float:
        """The widest bandwidth whose regions are about the smallest, at levels near `level`."""
        log_volumes, _ = self._record
        level = np.clip(level, _LEVELS[0], _LEVELS[-1])
        distances = (special.logit(_LEVELS) - special.logit(level)) / _NEAR_LEVELS
        sizes = np.average(log_volumes, axis=1, weights=np.exp(-(distances**2) / 2))
        return _BANDWIDTHS[int(np.argmax(sizes <= sizes.min() + _SMOOTHER))]

    def for_density(self) -> float:
        """The bandwidth with the highest held-out likelihood."""
        _, log_densities = self._record
        return _BANDWIDTHS[int(np.argmax(log_densities))]
