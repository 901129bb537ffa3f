"""The scikit-learn estimator.

A pickled estimator opens in later releases. So the classes that a fitted one holds keep their
modules, names and attributes, or an alias for each that changes.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils import check_random_state, get_tags
from sklearn.utils.validation import check_is_fitted

from vqrmodels import _options
from vqrmodels._errors import InputError, check_choice, collected_warnings, warn
from vqrmodels._fit.options import ByOutcome, GridLike, ReferenceLike
from vqrmodels._model import VQR
from vqrmodels._numerics.chunks import chunks
from vqrmodels._results.array_fit import ArrayFit
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._types import Array, ArrayLike, RankLike
from vqrmodels.learn import _inputs
from vqrmodels.learn._affine import Affine
from vqrmodels.learn._containers import count_rows, take
from vqrmodels.learn._crossfit import CrossFitting
from vqrmodels.learn._features import (
    DEPENDENT_OUTCOMES,
    Features,
    Training,
    learned_training,
    linear_training,
)
from vqrmodels.learn._inputs import Covariates
from vqrmodels.learn._regions import LearnedRegions
from vqrmodels.learn._selection import Smoothing, Trials, regression
from vqrmodels.learn._weights import takes_weights

if TYPE_CHECKING:
    from sklearn.model_selection import BaseCrossValidator
    from sklearn.utils import Tags

    from vqrmodels._results.regions.nested_sets import NestedSets


class VQRRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Vector quantile regression on features that any scikit-learn regressor learns.

    The learner is cross-fitted for the outcomes' location, spread and dependence. Those standardise
    each row's outcomes, and the exact `VQR` is fitted to the result, with the features as terms
    where they improve its held-out score.

    Parameters
    ----------
    learner : regressor, optional
        Of one outcome; it is cloned. It gets X as given, with any missing values, categories or
        text, and a column that it does not use has no effect. By default nothing is learned, and
        the fit is ``VQR(y, add_constant(X))``.
    cv : int or splitter
        The folds of the cross-fitting, three or more. A splitter must hold each row out once,
        and keep any `groups` together.
    shape : bool
        Also learn each outcome's skew, and use it if the held-out score gains.
    degree : "auto", int or None
        As for `VQR`. "auto" chooses among 1, 3 and None by the held-out score, and is None without
        a learner.
    reference : str or an object from `vqrmodels.reference`
        As for `VQR`.
    grid : int, sequence of d ints, or list of d arrays, optional
        As for `VQR`.
    scale : "auto", "std", "robust", array_like or None
        As for `VQR`. With a learner it applies to outcomes that are standardised already.
    n_jobs : int, optional
        How many copies of the learner are fitted at once, each on one thread; -1 is all cores. The
        fit does not depend on it.
    random_state : int or numpy.random.RandomState, optional
        Seeds the folds, `sample`, and every `random_state` of `cv` or the learner that is None.
    progress : bool or "auto"
        "auto" shows a bar for a long fit on a terminal or in a notebook.

    Attributes
    ----------
    results_ : VQRResults
        The certified fit on the features. With a learner its outcomes are the standardised ones,
        and its standard errors treat the features as fixed: for inference, use a formula.
    n_features_in_ : int
    feature_names_in_ : numpy.ndarray
        Only if X has names.

    Examples
    --------
    Fit on some rows, calibrate on others, and see how many new rows the 90% regions hold.

    >>> from sklearn.linear_model import Ridge
    >>> from vqrmodels import datasets
    >>> from vqrmodels.learn import VQRRegressor
    >>> data = datasets.simulate_banana(2200, seed=0)
    >>> X, Y = data[["z1"]].to_numpy(), data[["y1", "y2"]]
    >>> est = VQRRegressor(Ridge(), cv=3, grid=6, random_state=0).fit(X[:200], Y[:200])
    >>> regions = est.conformalize(X[200:1200], Y[200:1200], level=0.9)
    >>> print(regions.contains(X[1200:], Y[1200:]).mean().round(1))
    0.9
    """

    def __init__(
        self,
        learner: BaseEstimator | None = None,
        *,
        cv: int | BaseCrossValidator = 5,
        shape: bool = True,
        degree: int | str | None = "auto",
        reference: ReferenceLike = "uniform",
        grid: GridLike | None = None,
        scale: str | ByOutcome | None = "auto",
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        progress: bool | str = "auto",
    ) -> None:
        self.learner = learner
        self.cv = cv
        self.shape = shape
        self.degree = degree
        self.reference = reference
        self.grid = grid
        self.scale = scale
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progress = progress

    def fit(
        self,
        X: Covariates,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
    ) -> VQRRegressor:
        """Learn the features, and fit the exact vector quantile regression on them.

        Parameters
        ----------
        X : array_like, sparse matrix or frame, (n, k)
            With a learner, also any sequence of n items that it takes, such as documents.
        y : array_like or frame, (n,) or (n, d)
            The outcomes, with none missing.
        sample_weight : array_like, (n,), optional
            Sampling weights, which the learner gets too. Rows of zero weight are left out.
        groups : array_like, (n,), optional
            Labels of rows that belong together, such as a person's. They share a fold.

        Returns
        -------
        VQRRegressor
            This estimator.

        Examples
        --------
        With no learner, `results_` is the regression on the covariates themselves.

        >>> from vqrmodels import datasets
        >>> from vqrmodels.learn import VQRRegressor
        >>> data = datasets.simulate_banana(600, seed=0)
        >>> est = VQRRegressor(grid=6).fit(data[["z1"]], data[["y1", "y2"]])
        >>> est.results_.beta().round(1)
                y1   y2
        const  0.1  0.3
        z1    -0.2  1.1
        """
        self._check_options()
        for name in ("results_", "n_features_in_", "feature_names_in_"):
            self.__dict__.pop(name, None)  # nothing of an older fit may outlive this one
        self._linear = self.learner is None
        X = _inputs.read_covariates(self, X, self._linear, reset=True)
        Y = _inputs.read_outcomes(y, count_rows(X))
        weights = _inputs.read_weights(sample_weight, len(Y))
        labels = _inputs.read_groups(groups, len(Y))
        names = _inputs.outcome_names(y) or [f"y{j + 1}" for j in range(Y.shape[1])]
        rng = check_random_state(_options.whole(self.random_state))

        kept = np.flatnonzero(weights)
        if len(kept) < 3:
            raise InputError(f"A fit needs at least 3 rows, but has {len(kept)} sample(s).")
        folds = None if self._linear else _inputs.read_folds(self.cv, X, Y, labels, kept, rng)
        if len(kept) < len(Y):
            X = take(X, kept)
            Y = Y[kept]
            labels = None if labels is None else labels[kept]
        kept_weights = None if sample_weight is None else weights[kept]

        with Monitor(progress=self.progress) as monitor:
            features, training = self._learn(X, Y, kept_weights, names, folds, rng, monitor)
            trials = Trials(training, labels, self._model_options, rng)
            chosen = trials.best_candidate(self.degree, monitor)
        with collected_warnings() as messages:
            model = regression(training, chosen, np.arange(len(Y)), self._model_options)
        for message in messages:
            # With a learner, the outcomes were checked before they were standardised.
            if self._linear or DEPENDENT_OUTCOMES not in message:
                warn(message)
        self._smoothing = Smoothing(trials, chosen)
        self._features = replace(features, columns=chosen.columns)
        self._flat = np.asarray(y).ndim == 1
        self.results_ = model.fit(progress=self.progress)
        return self

    def predict(self, X: Covariates, u: RankLike | None = None) -> Array:
        """The conditional vector quantile of each row.

        Parameters
        ----------
        X : array_like, sparse matrix or frame, (rows, k)
        u : array_like, (d,) or (rows, d), optional
            One rank, or one for each row; a single row takes any number. By default the
            reference's centre, which gives a vector median.

        Returns
        -------
        numpy.ndarray
            (rows, d), or (rows,) if the fitted y had one dimension.

        Examples
        --------
        For one outcome, its 10%, 50% and 90% quantiles at z1 = 0.5:

        >>> from vqrmodels import datasets
        >>> from vqrmodels.learn import VQRRegressor
        >>> data = datasets.simulate_banana(600, seed=0)
        >>> X, Y = data[["z1"]].to_numpy(), data[["y1", "y2"]]
        >>> est = VQRRegressor(grid=20).fit(X, Y["y2"])
        >>> est.predict([[0.5]], u=[[0.1], [0.5], [0.9]]).round(1)
        array([0.5, 1. , 2. ])
        """
        exog, affine = self._design(X)
        ranks = self._array_fit.read_ranks(u)
        if 1 not in (len(ranks), len(exog)) and len(ranks) != len(exog):
            raise InputError(
                f"u holds {len(ranks)} ranks for {len(exog)} rows. Give one rank, or one for each."
            )
        z = self._array_fit.quantiles(ranks, exog)
        return self._shaped_as_y(affine.restore(z[:, None])[:, 0])

    def ranks(self, X: Covariates, y: ArrayLike) -> Array:
        """Each row's conditional vector rank: the inverse of `predict`.

        Parameters
        ----------
        X : array_like, sparse matrix or frame, (rows, k)
        y : array_like or frame, (rows,) or (rows, d)
            New rows' outcomes. The learner has seen the fitted rows, so their ranks come out too
            central here; ``results_.ranks()`` has their cross-fitted ones.

        Returns
        -------
        numpy.ndarray
            Shaped as `predict`; NaN for a row with a missing outcome.

        Examples
        --------
        At z1 = 0.5, this point is low in the first outcome and high in the second.

        >>> from vqrmodels import datasets
        >>> from vqrmodels.learn import VQRRegressor
        >>> data = datasets.simulate_banana(600, seed=0)
        >>> X, Y = data[["z1"]].to_numpy(), data[["y1", "y2"]]
        >>> est = VQRRegressor(grid=6, random_state=0).fit(X[:300], Y[:300])
        >>> u = est.ranks([[0.5]], [[-0.9, 1.6]])
        >>> u.round(1)
        array([[0.2, 0.8]])
        >>> est.predict([[0.5]], u).round(3)
        array([[-0.9,  1.6]])
        """
        z, exog, _ = self._standardised(X, y)
        return self._shaped_as_y(self._array_fit.ranks(z, exog))

    def sample(
        self,
        X: Covariates,
        size: int = 1,
        random_state: int | np.random.RandomState | np.random.Generator | None = None,
    ) -> Array:
        """Independent draws of the outcomes at each row's covariates.

        Parameters
        ----------
        X : array_like, sparse matrix or frame, (rows, k)
        size : int
            The draws for each row.
        random_state : int, or a NumPy generator, optional
            By default the estimator's.

        Returns
        -------
        numpy.ndarray
            (rows, size, d), or (rows, size) if the fitted y had one dimension.

        Examples
        --------
        The probability that y2 exceeds 1, at a low and a high z1:

        >>> from vqrmodels import datasets
        >>> from vqrmodels.learn import VQRRegressor
        >>> data = datasets.simulate_banana(600, seed=0)
        >>> X, Y = data[["z1"]].to_numpy(), data[["y1", "y2"]]
        >>> est = VQRRegressor(grid=6, random_state=0).fit(X[:300], Y[:300])
        >>> draws = est.sample([[0.1], [0.8]], size=2000)
        >>> (draws[:, :, 1] > 1).mean(axis=1).round(1)
        array([0.2, 0.7])
        """
        exog, affine = self._design(X)
        size = _options.count("size", size, 1)
        seed = _options.whole(self.random_state if random_state is None else random_state)
        rng = seed if isinstance(seed, np.random.Generator) else check_random_state(seed)
        fit = self._array_fit
        d = len(fit.outcomes)
        draws = np.empty((len(exog), size, d))
        for rows in chunks(len(exog), 2 * size, in_cache=True):
            z = fit.draws(exog[rows], size, rng)
            draws[rows] = affine.restore(z.reshape(-1, size, d), rows)
        return self._shaped_as_y(draws)

    def score(self, X: Covariates, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The mean log density of the outcomes: greater is better.

        It judges the whole conditional distribution, and compares fits with any learner, grid or
        reference. It is not R-squared, for which pass ``scoring="r2"``.

        Parameters
        ----------
        X : array_like, sparse matrix or frame, (rows, k)
        y : array_like or frame, (rows,) or (rows, d)
            Rows with a missing outcome are left out.
        sample_weight : array_like, (rows,), optional

        Returns
        -------
        float

        Examples
        --------
        On held-out rows, a fine grid describes this curved cloud better than a coarse one.

        >>> from vqrmodels import datasets
        >>> from vqrmodels.learn import VQRRegressor
        >>> data = datasets.simulate_banana(600, seed=0)
        >>> X, Y = data[["z1"]].to_numpy(), data[["y1", "y2"]]
        >>> coarse = VQRRegressor(grid=4, random_state=0).fit(X[:300], Y[:300])
        >>> fine = VQRRegressor(grid=8, random_state=0).fit(X[:300], Y[:300])
        >>> fine.score(X[300:], Y[300:]) > coarse.score(X[300:], Y[300:])
        True
        """
        z, exog, affine = self._standardised(X, y)
        sets = self._array_fit.smoothed(self._smoothing.for_density())
        _, log_densities = sets.score_and_log_density(z, exog)
        log_densities -= affine.log_volume  # the change of variables from z to y
        weights = _inputs.read_weights(sample_weight, len(z))
        kept = ~np.isnan(log_densities) & (weights > 0)
        if not kept.any():
            raise InputError("score needs a row with all its outcomes; y has none.")
        return float(np.average(log_densities[kept], weights=weights[kept]))

    def conformalize(
        self,
        X: Covariates,
        y: ArrayLike,
        level: float = 0.9,
        *,
        method: str = "density",
        sample_weight: ArrayLike | None = None,
    ) -> LearnedRegions:
        """Split-conformal regions, which cover new rows with probability at least `level`.

        Parameters
        ----------
        X : array_like, sparse matrix or frame, (rows, k)
        y : array_like or frame, (rows,) or (rows, d)
            Rows that the fit has not seen. Those with a missing outcome are left out.
        level : float
        method : {"density", "ranks"}
            "density" gives the outcomes of highest smoothed density, which are the smallest regions
            and can be hollow or in pieces. "ranks" gives the quantiles of the central ranks.
        sample_weight : array_like, (rows,), optional
            Sampling weights. Coverage is then of the population that they stand for.

        Returns
        -------
        LearnedRegions
            With `contains`, `volume` and `boundary`. A later `fit` does not change them.

        Examples
        --------
        The outcomes lie along a parabola, and the regions leave out the hollow above its middle.

        >>> from vqrmodels import datasets
        >>> from vqrmodels.learn import VQRRegressor
        >>> data = datasets.simulate_banana(600, seed=0)
        >>> X, Y = data[["z1"]].to_numpy(), data[["y1", "y2"]]
        >>> est = VQRRegressor(grid=6, random_state=0).fit(X[:300], Y[:300])
        >>> regions = est.conformalize(X[300:], Y[300:], level=0.8)
        >>> regions.contains([[0.5], [0.5]], [[0.0, 0.5], [0.0, 2.0]])
        array([ True, False])
        """
        check_is_fitted(self)
        check_choice("method", method, ["density", "ranks"])
        level = _options.probability("level", level)
        return LearnedRegions(copy.copy(self), method, level, X, y, sample_weight)

    def _nested_sets(self, method: str, level: float) -> NestedSets:
        """The family of sets from which regions of this `method` and `level` are chosen."""
        if method == "ranks":
            return self._array_fit.contours()
        return self._array_fit.smoothed(self._smoothing.for_regions(level))

    def _check_options(self) -> None:
        _options.flag("shape", self.shape)
        if isinstance(self.degree, str):
            check_choice("degree", self.degree, ["auto"])
        if self.learner is not None:
            _inputs.check_learner(self.learner)

    @property
    def _model_options(self) -> dict[str, Any]:
        """The options that go to `VQR` as they are."""
        return {"reference": self.reference, "grid": self.grid, "scale": self.scale}

    def _learn(
        self,
        X: Any,
        Y: Array,
        weights: Array | None,
        names: list[str],
        folds: Array | None,
        rng: np.random.RandomState,
        monitor: Monitor,
    ) -> tuple[Features, Training]:
        """The features for new rows, and the fitted rows' own. A linear fit has no `folds`."""
        if folds is None:
            covariates = getattr(self, "feature_names_in_", range(X.shape[1]))
            return linear_training(X, covariates, Y, weights, names, rng)
        _try_options(Y, names, self.degree, self._model_options)
        for_learner = weights if weights is not None and takes_weights(self.learner) else None
        n_jobs = _options.workers(self.n_jobs)
        fitting = CrossFitting(self.learner, X, for_learner, folds, rng, n_jobs, monitor)
        return learned_training(fitting, Y, weights, names, self.shape)

    @property
    def _array_fit(self) -> ArrayFit:
        return ArrayFit(self.results_)

    def _design(self, X: Covariates) -> tuple[Array, Affine]:
        """New rows' design, and the map from their standardised outcomes to the raw ones."""
        check_is_fitted(self)
        return self._features(_inputs.read_covariates(self, X, self._linear, reset=False))

    def _standardised(self, X: Covariates, y: ArrayLike) -> tuple[Array, Array, Affine]:
        """New rows' standardised outcomes, their design, and the map that standardised them."""
        exog, affine = self._design(X)
        Y = _inputs.read_outcomes(y, len(exog), self._array_fit.outcomes)
        return affine.standardise(Y), exog, affine

    def _shaped_as_y(self, values: Array) -> Array:
        return values[..., 0] if self._flat else values

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "results_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # the score is no R-squared
        tags.input_tags.sparse = True
        if hasattr(self.learner, "__sklearn_tags__"):
            theirs = get_tags(self.learner).input_tags
            for name in ("allow_nan", "sparse", "categorical", "string", "positive_only"):
                setattr(tags.input_tags, name, getattr(theirs, name))
        return tags


def _try_options(Y: Array, names: list[str], degree: Any, options: dict[str, Any]) -> None:
    """Have `VQR` refuse bad options now, not after the learner's long work."""
    if not isinstance(degree, str) and degree is not None:
        _options.count("degree", degree, 0)
    noise = np.random.default_rng(0).standard_normal(Y.shape)
    with collected_warnings():
        VQR(pd.DataFrame(noise, columns=names), **options)
