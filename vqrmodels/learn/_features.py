"""From covariates to what the quantile regression sees: a design, and standardised outcomes."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vqrmodels._errors import InputError, collected_warnings, warn
from vqrmodels._model import VQR
from vqrmodels._types import Array
from vqrmodels.learn._affine import Affine, Standardiser, fit_standardiser
from vqrmodels.learn._containers import as_floats
from vqrmodels.learn._crossfit import CrossFitting, Learners
from vqrmodels.learn._index import independent
from vqrmodels.learn._inputs import Bounds
from vqrmodels.learn._used_columns import used_numeric_columns

_MOST_PAIRED = 3  # with more outcomes, correlations standardise but are too many to be terms
_FENCE = 3.0  # times the range of the central 98%
_EXACT = 1e-7  # an outcome with a smaller relative residual is a function of the covariates
_JITTER = 1e-6  # the noise that such an outcome gets, in its standard deviations

DEPENDENT_OUTCOMES = "sum to a constant"
"""Words of `VQR`'s warnings that some outcomes determine another."""


@dataclass(frozen=True, eq=False)
class LinearFeatures:
    """A constant and the covariates in `columns`; the outcomes stay as they are."""

    columns: list[int]
    d: int

    def __call__(self, X: Any) -> tuple[Array, Affine]:
        return with_constant(X[:, self.columns]), Affine.identity(len(X), self.d)


@dataclass(frozen=True, eq=False)
class LearnedFeatures:
    """A constant and the learned terms in `columns`; and each row's `Affine`.

    `numeric` lists the covariates that enter the affine map linearly. `numeric_bounds` and `bounds`
    keep those and the terms near their fitted ranges, so that nothing is extrapolated far.
    """

    learners: Learners
    numeric: list[int]
    numeric_bounds: Bounds
    standardiser: Standardiser
    bounds: Bounds
    columns: list[int]

    def __call__(self, X: Any) -> tuple[Array, Affine]:
        learned = self.learners.features(X)
        learned["covariates"] = self.numeric_bounds(as_floats(X, self.numeric))
        affine = self.standardiser(learned)
        terms = self.bounds(_terms(affine, learned))
        return with_constant(terms[:, self.columns]), affine


Features = LinearFeatures | LearnedFeatures


@dataclass(frozen=True, eq=False)
class Training:
    """The fitted rows: `outcomes`, standardised, and all the `terms` that could be used.

    `choices` lists sets of the terms' columns that are worth a trial, the smallest first.
    `log_volume` is that of each row's `Affine`.
    """

    outcomes: Array
    outcome_names: list[str]
    terms: Array
    names: list[str]
    choices: list[list[int]]
    weights: Array | None
    log_volume: Array


def with_constant(terms: Array) -> Array:
    return np.column_stack([np.ones(len(terms)), terms])


def linear_training(
    X: Array,
    covariates: Iterable[str | int],
    Y: Array,
    weights: Array | None,
    outcomes: list[str],
    rng: np.random.RandomState,
) -> tuple[LinearFeatures, Training]:
    """The covariates, less those that are constant or collinear."""
    columns = independent(X)
    distinct = len(pd.DataFrame(np.hstack([X, Y])).drop_duplicates())
    most = max(distinct - 2, 0)
    if len(columns) > most:
        warn(
            f"{distinct} distinct rows cannot carry {X.shape[1]} covariates, so only the first "
            f"{most} are used. Give a learner that selects or shrinks, such as RidgeCV()."
        )
        columns = columns[:most]
    names = [f"x{name + 1}" if isinstance(name, int) else name for name in covariates]
    taken = {"const", *outcomes}
    training = Training(
        outcomes=_jitter_exact_outcomes(Y, X[:, columns], outcomes, rng),
        outcome_names=outcomes,
        terms=X,
        names=[f"{name} (covariate)" if name in taken else name for name in names],
        choices=[columns],
        weights=weights,
        log_volume=np.zeros(len(Y)),
    )
    return LinearFeatures(columns, Y.shape[1]), training


def learned_training(
    fitting: CrossFitting, Y: Array, weights: Array | None, outcomes: list[str], shape: bool
) -> tuple[LearnedFeatures, Training]:
    """Cross-fit the learner, and standardise the outcomes by what it found."""
    learners, learned = fitting.learn(_winsorised(Y), shape)
    numeric = used_numeric_columns(learners.copies, fitting.X)
    covariates = as_floats(fitting.X, numeric)
    numeric_bounds = Bounds.of(covariates, margin=0.5)
    learned["covariates"] = numeric_bounds(covariates)

    known = np.hstack([learned["location"], learned["covariates"]])
    if len(Y) > 2 * known.shape[1]:
        Y = _jitter_exact_outcomes(Y, known, outcomes, fitting.rng)
    else:
        known = known[:, :0]  # so many terms would fit so few rows by chance
    _warn_if_dependent(Y, known, outcomes)

    standardiser = fit_standardiser(learned, Y, np.ones(len(Y)) if weights is None else weights)
    affine = standardiser(learned)
    terms = _terms(affine, learned)
    bounds = Bounds.of(terms, margin=0)
    terms = bounds(terms)

    # The models to try: the constant alone, then the affine map's terms, then the shapes too.
    affine_names = _affine_term_names(outcomes)
    shape_names = [f"shape[{name}]" for name in outcomes] if shape else []
    usable = independent(terms, 1e-2)
    choices: list[list[int]] = [[]]
    for columns in ([j for j in usable if j < len(affine_names)], usable):
        if columns not in choices:
            choices.append(columns)

    training = Training(
        outcomes=affine.standardise(Y),
        outcome_names=outcomes,
        terms=terms,
        names=affine_names + shape_names,
        choices=choices,
        weights=weights,
        log_volume=affine.log_volume,
    )
    features = LearnedFeatures(learners, numeric, numeric_bounds, standardiser, bounds, usable)
    return features, training


def _terms(affine: Affine, learned: dict[str, Array]) -> Array:
    """Every learned term: those of `_affine_term_names`, and then any shapes."""
    fisher = affine.fisher if affine.spread.shape[1] <= _MOST_PAIRED else affine.fisher[:, :0]
    return np.hstack([affine.location, np.log(affine.spread), fisher, learned["shape"]])


def _affine_term_names(outcomes: list[str]) -> list[str]:
    names = [f"{kind}[{name}]" for kind in ("location", "log_spread") for name in outcomes]
    if len(outcomes) <= _MOST_PAIRED:
        names += [f"dependence[{a}, {b}]" for a, b in itertools.combinations(outcomes, 2)]
    return names


def _warn_if_dependent(Y: Array, known: Array, names: list[str]) -> None:
    """Give `VQR`'s warning about dependent outcomes, such as shares, in their own units.

    Standardising would hide the dependence, or change the constant that the outcomes sum to.
    """
    if len(names) < 2:
        return
    exog = with_constant(known[:, independent(known, 1e-4)])
    # The model is built only for its checks. What it refuses is for the real fit to judge.
    with collected_warnings() as messages, contextlib.suppress(InputError):
        VQR(pd.DataFrame(Y, columns=names), exog, grid=2, degree=1)
    for message in messages:
        if DEPENDENT_OUTCOMES in message:
            warn(message)


def _winsorised(Y: Array) -> Array:
    """Outcomes held near their bulk, since a least-squares learner would chase a gross error."""
    low = np.quantile(Y, 0.01, axis=0, method="higher")
    high = np.quantile(Y, 0.99, axis=0, method="lower")
    margin = np.where(high > low, _FENCE * (high - low), np.inf)
    return np.clip(Y, low - margin, high + margin)


def _jitter_exact_outcomes(
    Y: Array, known: Array, names: list[str], rng: np.random.RandomState
) -> Array:
    """Y with faint noise on any outcome that `known` gives exactly, which would have no ranks."""
    Y = Y.copy()
    for y, name in zip(Y.T, names, strict=True):
        if known.shape[1] not in independent(np.column_stack([known, y]), _EXACT):
            warn(
                f"The covariates give the outcome {name!r} exactly, so its ranks mean nothing and "
                "its regions have no width. Check that it is not among the covariates."
            )
            scale = y.std() or abs(y[0]) or 1
            y += _JITTER * scale * rng.standard_normal(len(y))
    return Y
