"""Cross-fitting: a learner's view of each row, from copies that never met the row's outcomes.

The first stage learns each outcome's location, and the second learns functions of the residuals.
A residual carries the outcomes of every row that its location was learned from. So the residuals
that train fold k's second stage come from locations learned without fold k too. This nested
cross-fitting takes one copy for each pair of folds left out.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from math import comb
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.utils.parallel import Parallel, delayed

from vqrmodels._data.folds import LARGEST_SEED, is_unseeded_splitter, seeded_splitter
from vqrmodels._errors import InputError, silenced
from vqrmodels._runtime.blas import one_native_thread
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._runtime.workers import as_they_finish
from vqrmodels._types import Array
from vqrmodels.learn._containers import count_rows, take
from vqrmodels.learn._weights import fit_weighted

_LARGEST_RESIDUAL = 0.995  # the quantile at which absolute residuals are capped
_STAGE = 40  # the share of the progress bar that each of the two stages takes

Committees = dict[str, list[list[BaseEstimator]]]
"""For each kind of feature, and each of its columns, the copies whose predictions are averaged."""

Interval = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Learners:
    """The fitted copies of the learner."""

    committees: Committees

    @property
    def copies(self) -> list[BaseEstimator]:
        return [copy for kind in self.committees.values() for copies in kind for copy in copies]

    def features(self, X: Any) -> dict[str, Array]:
        """Each committee's mean prediction for new rows, by kind."""
        features = {}
        with one_native_thread():
            for kind, committees in self.committees.items():
                features[kind] = np.empty((count_rows(X), len(committees)))
                for j, copies in enumerate(committees):
                    total = sum(_predict(copy, X) for copy in copies)
                    features[kind][:, j] = total / len(copies)
        return features


@dataclass(frozen=True, eq=False)
class RescaledCopy:
    """A copy that was fitted to ``offset + slope * target``, and predicts the target itself."""

    copy: BaseEstimator
    offset: float
    slope: float

    def predict(self, X: Any) -> Array:
        return (_predict(self.copy, X) - self.offset) / self.slope


@dataclass(frozen=True, eq=False)
class _Task:
    """One copy to fit: to `target` (n,), on all folds but those `left_out`.

    With an `interval`, the target is mapped onto it first.
    """

    target: Array
    left_out: tuple[int, ...]
    interval: Interval | None = None


@dataclass(frozen=True, eq=False)
class _Fit:
    """A fitted copy, and its `predictions` for the `rows` that it left out."""

    copy: BaseEstimator
    rows: Array
    predictions: Array


@dataclass(frozen=True, eq=False)
class CrossFitting:
    """`folds` (n,) numbers each row's fold from zero. `weights` are for the learner to take."""

    learner: BaseEstimator
    X: Any
    weights: Array | None
    folds: Array
    rng: np.random.RandomState
    n_jobs: int | None
    monitor: Monitor

    @property
    def n_folds(self) -> int:
        return int(self.folds.max()) + 1

    def learn(self, Y: Array, shape: bool) -> tuple[Learners, dict[str, Array]]:
        """The fitted copies, and the fitted rows' features by kind.

        "location" is the mean by a copy trained on all other folds, and "bagged" the average of
        those that left out a second fold too. `_residual_targets` describes "spread", "dependence"
        and "shape".
        """
        committees, locations = self._learn_locations(Y)
        own = locations[self.folds, np.arange(len(Y))]
        bagged = (locations.sum(axis=0) - own) / (self.n_folds - 1)
        second_stage, features = self._learn_from_residuals(Y, locations, shape)
        return Learners(committees | second_stage), {"location": own, "bagged": bagged} | features

    def _learn_locations(self, Y: Array) -> tuple[Committees, Array]:
        """The copies; and at [k, i], row i's location as learned without its own fold or fold k."""
        n, d = Y.shape
        folds = range(self.n_folds)
        subsets = [each for size in (0, 1, 2) for each in itertools.combinations(folds, size)]
        plan = list(itertools.product(range(d), subsets))
        tasks = [_Task(Y[:, j], left_out) for j, left_out in plan]
        fits = self._run(tasks, "learning locations", progress=0)

        committees: Committees = {kind: [[] for _ in range(d)] for kind in ("location", "bagged")}
        locations = np.empty((self.n_folds, n, d))
        for (j, left_out), fit in zip(plan, fits, strict=True):
            if len(left_out) == 0:
                committees["location"][j].append(fit.copy)
            elif len(left_out) == 1:
                locations[left_out[0], fit.rows, j] = fit.predictions
            else:
                other_fold = sum(left_out) - self.folds[fit.rows]
                locations[other_fold, fit.rows, j] = fit.predictions
                committees["bagged"][j].append(fit.copy)
        return committees, locations

    def _learn_from_residuals(
        self, Y: Array, locations: Array, shape: bool
    ) -> tuple[Committees, dict[str, Array]]:
        """The second stage's copies, and their predictions for the folds that they left out."""
        n, d = Y.shape
        widths = {"spread": d, "dependence": comb(d, 2), "shape": d if shape else 0}
        columns = [(kind, j) for kind, width in widths.items() for j in range(width)]
        tasks = [
            _Task(target, (k,))
            for k in range(self.n_folds)
            for target in _residual_targets(Y - locations[k], self.folds != k, shape)
        ]
        if not self._accepts(tasks):
            tasks = [self._within_outcomes_range(task, Y[:, 0]) for task in tasks]
        fits = self._run(tasks, "learning spreads", progress=_STAGE)

        committees: Committees = {kind: [[] for _ in range(widths[kind])] for kind in widths}
        features = {kind: np.empty((n, width)) for kind, width in widths.items()}
        for (kind, j), fit in zip(self.n_folds * columns, fits, strict=True):
            committees[kind][j].append(fit.copy)
            features[kind][fit.rows, j] = fit.predictions
        return committees, features

    def _accepts(self, tasks: list[_Task]) -> bool:
        """Whether the learner can be fitted to targets that range as widely as those of `tasks`.

        A Poisson or gamma loss, or a log or logit transform, suits the outcomes but refuses signs
        and zeros. Most such learners do not say so in their tags, so one copy is tried.
        """
        last = tasks[-1]
        held_out = np.isin(self.folds, last.left_out)
        target = last.target.copy()
        first, second = np.flatnonzero(~held_out)[:2]
        target[first] = min(task.target.min() for task in tasks)
        target[second] = max(task.target.max() for task in tasks)
        copy = _seeded(self.learner, 0)
        # A search would otherwise pass over the candidates that fail.
        copy.set_params(**dict.fromkeys(_parameters_called("error_score", copy), "raise"))
        with silenced():
            try:
                _fit(copy, self.X, target, held_out, self.weights, None)
            except Exception:  # any other fault will be raised again by the fits that follow
                return False
        return True

    def _within_outcomes_range(self, task: _Task, outcome: Array) -> _Task:
        """The task, with its target mapped among values that the learner has already accepted."""
        training = ~np.isin(self.folds, task.left_out)
        low, high = np.quantile(np.unique(outcome[training]), [0.25, 0.75])
        return _Task(task.target, task.left_out, (low, high) if low < high else (1.0, 2.0))

    def _run(self, tasks: list[_Task], stage: str, progress: int) -> list[_Fit]:
        """Fit a copy for each task. Seeds are drawn here, so `n_jobs` cannot change them."""
        seeds = self.rng.randint(LARGEST_SEED, size=len(tasks)).tolist()
        calls = (
            delayed(_fit)(
                _seeded(self.learner, seed),
                self.X,
                task.target,
                np.isin(self.folds, task.left_out),
                self.weights,
                task.interval,
            )
            for task, seed in zip(tasks, seeds, strict=True)
        )
        fits = []
        with one_native_thread():
            for fit in as_they_finish(Parallel, self.n_jobs, calls):
                fits.append(fit)
                self.monitor.stage(stage, progress + _STAGE * len(fits) / len(tasks))
        return fits


def _residual_targets(residuals: Array, training: Array, shape: bool) -> Iterator[Array]:
    """What the second stage learns from the residuals r. Only the `training` rows set scales.

    First each outcome's spread, ``|r| / mean(|r|)``. Then each pair's dependence,
    ``2 a b / (a^2 + b^2)`` for the scaled residuals a and b, which is bounded and has the sign of
    their product. Last each outcome's shape, ``sign(r)``, whose mean moves with the skew.
    """
    cap = np.quantile(np.abs(residuals[training]), _LARGEST_RESIDUAL, axis=0)
    sizes = np.minimum(np.abs(residuals), cap)
    unit = sizes[training].mean(axis=0)
    unit[unit == 0] = 1
    yield from (sizes / unit).T
    for a, b in itertools.combinations((residuals / unit).T, 2):
        yield np.sin(2 * np.arctan2(a, b))  # the same ratio, and defined at a = b = 0
    if shape:
        yield from np.sign(residuals).T


def _parameters_called(name: str, estimator: BaseEstimator) -> dict[str, Any]:
    """The parameters of that name, at any depth, by the keys that `set_params` takes."""
    parameters = estimator.get_params()
    return {key: value for key, value in parameters.items() if key.rpartition("__")[2] == name}


def _seeded(learner: BaseEstimator, seed: int) -> BaseEstimator:
    """A fresh copy, with `seed` wherever the user has left a `random_state` unset."""
    copy = clone(learner)
    seeds: dict[str, Any] = {}
    for key, state in _parameters_called("random_state", copy).items():
        if state is None:
            seeds[key] = seed
    for key, cv in _parameters_called("cv", copy).items():
        if is_unseeded_splitter(cv):
            seeds[key] = seeded_splitter(cv, seed)
    return copy.set_params(**seeds)


def _fit(
    copy: BaseEstimator,
    X: Any,
    target: Array,
    held_out: Array,
    weights: Array | None,
    interval: Interval | None,
) -> _Fit:
    """Fit `copy` to the rows that are not `held_out`, and predict those that are."""
    training = np.flatnonzero(~held_out)
    rows = np.flatnonzero(held_out)
    target = target[training]
    if interval is not None:
        low, high = interval
        slope = (high - low) / (np.ptp(target) or 1.0)
        offset = low - slope * target.min()
        target = offset + slope * target
    # On one thread a learner's sums take one order, however many processes share the cores.
    with one_native_thread():
        if weights is None:
            copy.fit(take(X, training), target)
        else:
            copy = fit_weighted(copy, take(X, training), target, weights[training])
        if interval is not None:
            copy = RescaledCopy(copy, offset, slope)
        predictions = _predict(copy, take(X, rows)) if len(rows) else np.empty(0)
    return _Fit(copy, rows, predictions)


def _predict(copy: BaseEstimator, X: Any) -> Array:
    values = np.asarray(copy.predict(X), dtype=float).reshape(count_rows(X))
    if not np.isfinite(values).all():
        raise InputError(
            f"The learner {type(copy).__name__} predicted NaN or infinity for "
            f"{np.count_nonzero(~np.isfinite(values))} row(s). Use one that predicts every row."
        )
    return values
