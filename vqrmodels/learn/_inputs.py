"""Covariates, outcomes, weights and folds, in the forms that scikit-learn's users pass them."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator, is_classifier, is_regressor
from sklearn.model_selection import check_cv
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from vqrmodels import _options
from vqrmodels._data.folds import LARGEST_SEED, is_unseeded_splitter, random_places, seeded_splitter
from vqrmodels._errors import InputError, silenced
from vqrmodels._types import Array, ArrayLike
from vqrmodels.learn import _containers

Covariates: TypeAlias = ArrayLike | sparse.spmatrix | sparse.csr_array
"""An array, a sparse matrix or a frame; or, for a learner, any sequence with an item a row."""

_LEAST_FOLDS = 3  # two are left out at once, and one must remain to learn from
_TAIL = 0.005  # the share of the values on each side that does not count towards their range


def check_learner(learner: Any) -> None:
    """Refuse anything but an instance of a regressor."""
    is_estimator = not isinstance(learner, type) and all(
        hasattr(learner, name) for name in ("fit", "get_params")
    )
    if is_estimator and hasattr(learner, "__sklearn_tags__"):
        # An ensemble that chooses its last stage when it is fitted has no `predict` until then.
        predicts = is_regressor(learner) or hasattr(learner, "predict")
        is_usable = predicts and not is_classifier(learner)
    else:
        is_usable = is_estimator and hasattr(learner, "predict")
    if not is_usable:
        raise InputError(
            "learner must be a scikit-learn regressor, such as "
            f"HistGradientBoostingRegressor(), or None; got {learner!r}."
        )


def read_covariates(estimator: BaseEstimator, X: Covariates, linear: bool, reset: bool) -> Any:
    """For a `linear` fit, a dense array of finite numbers. For a learner, X as it is.

    Only nested lists and sparse formats are converted, to what rows can be taken from. With
    `reset` the estimator records X's columns, and otherwise X is checked against that record.
    """
    if linear:
        _refuse_categories(X)
        values = validate_data(estimator, X, reset=reset, dtype=np.float64, accept_sparse="csr")
        return values.toarray() if sparse.issparse(values) else values
    if _containers.is_frame(X):
        return validate_data(estimator, X, reset=reset, skip_check_array=True)
    dimensions = _containers.dimensions(X)
    expects_columns = not reset and hasattr(estimator, "n_features_in_")
    if dimensions in (0, 2) or expects_columns:  # scikit-learn explains what is wrong with a scalar
        return validate_data(
            estimator, X, reset=reset, dtype=None, accept_sparse="csr", ensure_all_finite=False
        )
    return X


def _refuse_categories(X: Any) -> None:
    if not isinstance(X, pd.DataFrame):
        return
    for name, dtype in X.dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype | pd.StringDtype):
            raise InputError(
                f"The covariate {name!r} holds categories, and learner=None is linear in X. "
                "Encode it, as with OneHotEncoder, or give a learner that takes categories."
            )


def outcome_names(y: Any) -> list[str] | None:
    """The outcomes' names, where they have distinct ones of text."""
    is_frame = _containers.is_frame(y)
    names: list[Any] = _containers.column_names(y) if is_frame else [getattr(y, "name", None)]
    are_text = all(isinstance(name, str) and name for name in names)
    return names if are_text and len(set(names)) == len(names) else None


def read_outcomes(y: Any, rows: int, names: list[str] | None = None) -> Array:
    """y as (rows, d). New rows, for the fitted outcomes' `names`, may have missing values."""
    if y is None:
        raise InputError("VQRRegressor requires y to be passed, but the target y is None.")
    if names is not None and _containers.is_frame(y) and set(outcome_names(y) or ()) >= set(names):
        y = _containers.select(y, names)
    finite = True if names is None else "allow-nan"
    Y = check_array(y, dtype=np.float64, ensure_2d=False, ensure_all_finite=finite, input_name="y")
    Y = Y.reshape(len(Y), -1)
    if len(Y) != rows:
        raise InputError(f"y has {len(Y)} rows and X has {rows}. Give one for each.")
    if names is not None and Y.shape[1] != len(names):
        raise InputError(f"y has {Y.shape[1]} outcome(s), but the fit has {len(names)}: {names}.")
    return Y


def read_weights(sample_weight: ArrayLike | None, rows: int) -> Array:
    """One weight for each row; ones if none are given."""
    if sample_weight is None or isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(rows, 1.0 if sample_weight is None else sample_weight)
    weights = check_array(
        sample_weight, dtype=np.float64, ensure_2d=False, input_name="sample_weight"
    )
    if weights.shape != (rows,):
        raise InputError(f"sample_weight must have the shape ({rows},), not {weights.shape}.")
    if weights.min() < 0 or not weights.any():
        raise InputError("sample_weight must hold no negative weight, and not all can be zero.")
    return weights


def read_groups(groups: ArrayLike | None, rows: int) -> Array | None:
    """One label for each row, or None."""
    if groups is None:
        return None
    labels = np.asarray(groups)
    if labels.shape != (rows,) or pd.isna(labels).any():
        raise InputError(f"groups must hold one label for each of the {rows} rows, none missing.")
    return labels


def read_folds(
    cv: Any, X: Any, Y: Array, groups: Array | None, kept: Array, rng: np.random.RandomState
) -> Array:
    """The fold of each row in `kept`, from zero. A number deals rows, or groups, at random."""
    kept_groups = None if groups is None else groups[kept]
    if isinstance(cv, numbers.Real):
        count = _options.count("cv", cv, _LEAST_FOLDS)
        folds = random_places(len(kept), kept_groups, rng) % count
    else:
        splitter = check_cv(cv)
        if is_unseeded_splitter(splitter):
            splitter = seeded_splitter(splitter, rng.randint(LARGEST_SEED))
        folds = pd.factorize(_folds_of(splitter, X, Y, groups)[kept])[0]
        if kept_groups is not None:
            _refuse_split_groups(folds, kept_groups)
    if folds.max() + 1 < _LEAST_FOLDS:
        raise InputError(
            f"Cross-fitting needs at least {_LEAST_FOLDS} folds, and there are {folds.max() + 1}. "
            "Give more rows or groups, or a cv with more splits."
        )
    return folds


def _folds_of(splitter: Any, X: Any, Y: Array, groups: Array | None) -> Array:
    """The number of the split that holds each row out."""
    folds = np.zeros(len(Y), int)
    times_held_out = np.zeros(len(Y), int)
    # `_refuse_split_groups` finds out whether that did any harm.
    with silenced(message="The groups parameter is ignored"):
        for fold, (_, rows) in enumerate(splitter.split(X, Y, groups)):
            folds[rows] = fold
            times_held_out[rows] += 1
    if (times_held_out != 1).any():
        raise InputError("cv must hold every row out exactly once, as KFold and GroupKFold do.")
    return folds


def _refuse_split_groups(folds: Array, groups: Array) -> None:
    folds_per_group = pd.Series(folds).groupby(pd.factorize(groups)[0]).nunique()
    split = int((folds_per_group > 1).sum())
    if split:
        raise InputError(
            f"cv puts the rows of {split} of the {len(folds_per_group)} groups in different folds, "
            "so the learner would see their outcomes through each other. Give cv a number of "
            "folds, or a splitter that keeps groups together, such as GroupKFold."
        )


@dataclass(frozen=True, eq=False)
class Bounds:
    """Holds columns near their fitted range, and puts their medians where they are missing."""

    low: Array
    median: Array
    high: Array

    @classmethod
    def of(cls, values: Array, margin: float) -> Bounds:
        """Around all but the outermost values, with `margin` times that range on either side."""
        levels = [_TAIL, 0.5, 1 - _TAIL]
        quantiles = [np.quantile(column[np.isfinite(column)], levels) for column in values.T]
        low, median, high = np.reshape(quantiles, (-1, 3)).T
        return cls(low - margin * (high - low), median, high + margin * (high - low))

    def __call__(self, values: Array) -> Array:
        return np.clip(np.where(np.isnan(values), self.median, values), self.low, self.high)
