"""Getting sampling weights through scikit-learn's meta-estimators to the regressors inside.

With metadata routing, the learner's own requests say where weights go. Without it, or if those
requests are incomplete, they go to every regressor and to no transformer.
"""

from __future__ import annotations

import contextlib
import inspect
from typing import Any

from sklearn import config_context, get_config
from sklearn.base import BaseEstimator, clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from vqrmodels._errors import warn
from vqrmodels._types import Array

_Ensemble = StackingRegressor | VotingRegressor


def takes_weights(learner: BaseEstimator) -> bool:
    """Whether `fit_weighted` can give the learner weights. If not, warn and name the obstacle."""
    if _requests_weights(learner):
        return True
    obstacle = _obstacle(learner)
    if obstacle is not None:
        warn(
            f"{type(obstacle).__name__} takes no sample_weight, so the features are learned "
            "without weights. The quantile regression on them is weighted."
        )
    return obstacle is None


def fit_weighted(learner: BaseEstimator, X: Any, y: Array, weights: Array) -> BaseEstimator:
    """Fit a learner that `takes_weights`. The fitted one may be another object."""
    if _requests_weights(learner):
        with contextlib.suppress(UnsetMetadataPassedError):
            learner.fit(X, y, sample_weight=weights)
            return learner
    learner = _with_weighted_pipelines(learner)
    with config_context(enable_metadata_routing=False):
        learner.fit(X, y, **{_keyword(learner): weights})
    return learner


class WeightedPipeline(Pipeline):
    """A `Pipeline` that gives a plain `sample_weight` to its last step.

    Voting and stacking pass weights to their members under that name alone, and a search passes
    them to its scorer only then.
    """

    def fit(
        self, X: Any, y: Any = None, sample_weight: Array | None = None, **params: Any
    ) -> WeightedPipeline:
        name, last = self.steps[-1]
        # A search may have replaced the last step since the learner was checked.
        if sample_weight is not None and takes_weights(last):
            params[f"{name}__{_keyword(last)}"] = sample_weight
        return super().fit(X, y, **params)


def _requests_weights(learner: BaseEstimator) -> bool:
    """Whether metadata routing is on, and every regressor in the learner has asked for weights.

    A transformer's request is not enough, since a scaler may make one by itself.
    """
    if not get_config()["enable_metadata_routing"]:
        return False
    if not all(map(_requests_weights, _inner_regressors(learner).values())):
        return False
    try:
        return bool(get_routing_for_object(learner).consumes("fit", ["sample_weight"]))
    except NotImplementedError:  # some of scikit-learn's own estimators have no routing
        return False


def _declines_weights(estimator: BaseEstimator) -> bool:
    """Whether metadata routing is on, and the user has turned this estimator's weights off."""
    if not get_config()["enable_metadata_routing"]:
        return False
    with contextlib.suppress(NotImplementedError):
        routing = get_routing_for_object(estimator)
        if isinstance(routing, MetadataRequest):
            return routing.fit.requests.get("sample_weight") is False
    return False


def _inner_regressors(estimator: BaseEstimator) -> dict[str, BaseEstimator]:
    """The regressors that a meta-estimator passes its fit parameters on to, by parameter name."""
    if isinstance(estimator, Pipeline):
        inner = dict(estimator.steps[-1:])
    elif isinstance(estimator, _Ensemble):
        inner = dict(estimator.estimators)
        inner["final_estimator"] = getattr(estimator, "final_estimator", None)
    elif has_fit_parameter(estimator, "sample_weight") or not _takes_any_keyword(estimator):
        inner = {}
    else:  # searches, recursive feature elimination, and transformed targets
        inner = {name: getattr(estimator, name, None) for name in ("estimator", "regressor")}
    return {name: each for name, each in inner.items() if hasattr(each, "fit")}


def _takes_any_keyword(estimator: BaseEstimator) -> bool:
    parameters = inspect.signature(estimator.fit).parameters.values()
    return any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)


def _obstacle(estimator: BaseEstimator) -> BaseEstimator | None:
    """The first part of the estimator that weights cannot reach, if there is one."""
    inner = _inner_regressors(estimator)
    for each in inner.values():
        obstacle = _obstacle(each)
        if obstacle is not None:
            return obstacle
        is_member = isinstance(estimator, _Ensemble)
        if is_member and _keyword(_with_weighted_pipelines(each)) != "sample_weight":
            return each
    # With no regressor given, a TransformedTargetRegressor uses least squares.
    if inner or isinstance(estimator, TransformedTargetRegressor):
        return None
    if has_fit_parameter(estimator, "sample_weight") and not _declines_weights(estimator):
        return None
    return estimator


def _with_weighted_pipelines(estimator: BaseEstimator) -> BaseEstimator:
    """A clone, with a `WeightedPipeline` for each plain pipeline that weights pass through."""
    inner = _inner_regressors(estimator)
    replaced = {name: _with_weighted_pipelines(each) for name, each in inner.items()}
    estimator = clone(estimator).set_params(**replaced)
    if type(estimator) is Pipeline:
        return WeightedPipeline(**estimator.get_params(deep=False))
    return estimator


def _keyword(estimator: BaseEstimator) -> str:
    """The fit parameter for weights. Another package's pipeline wants its last step's name."""
    if not isinstance(estimator, WeightedPipeline | _Ensemble):
        for name, inner in _inner_regressors(estimator).items():
            prefix = f"{name}__" if isinstance(estimator, Pipeline) else ""
            return prefix + _keyword(inner)
    return "sample_weight"
