"""Conformal regions of a fitted `VQRRegressor`, for many rows at once."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from vqrmodels._results.regions.calibration import Calibrated
from vqrmodels._types import Array, ArrayLike
from vqrmodels.learn._inputs import Covariates, read_weights

if TYPE_CHECKING:
    from vqrmodels.learn._estimator import VQRRegressor


class LearnedRegions(Calibrated):
    """Regions calibrated on held-out rows. Get them from `VQRRegressor.conformalize`.

    A new row that is exchangeable with those rows falls in its region with a probability of at
    least `level`. That is an average over the covariates, and holds however poor the learner is.

    Attributes
    ----------
    level : float
    method : {"density", "ranks"}
    nobs : int
        The complete rows, of positive weight, that calibrated the regions.

    Examples
    --------
    >>> from vqrmodels import datasets
    >>> from vqrmodels.learn import VQRRegressor
    >>> data = datasets.simulate_banana(600, seed=0)
    >>> X, Y = data[["z1"]].to_numpy(), data[["y1", "y2"]]
    >>> est = VQRRegressor(grid=6, random_state=0).fit(X[:300], Y[:300])
    >>> est.conformalize(X[300:], Y[300:], level=0.8)
    <LearnedRegions: 80%, calibrated on 300 rows>
    """

    def __init__(
        self,
        estimator: VQRRegressor,
        method: str,
        level: float,
        X: Covariates,
        y: ArrayLike,
        sample_weight: ArrayLike | None,
    ) -> None:
        self._estimator = estimator
        self._sets = estimator._nested_sets(method, level)
        self.method = method
        scores = self._scores(X, y)
        weights = None if sample_weight is None else read_weights(sample_weight, len(scores))
        super().__init__(scores, weights, level, method, estimator._array_fit.outcomes)

    def __getstate__(self) -> dict[str, Any]:
        """The sets are made again on loading, so that a pickle does not depend on their classes."""
        return {name: value for name, value in vars(self).items() if name != "_sets"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        estimator = state["_estimator"]
        # Release 0.2.0 pickled the sets and the fit, and had none of these three.
        self._weighted = False
        self._method = state["method"]
        self._outcomes = estimator._array_fit.outcomes
        vars(self).update({name: state[name] for name in state.keys() - {"_family", "_fitted"}})
        self._sets = estimator._nested_sets(self.method, self.level)

    def contains(self, X: Covariates, y: ArrayLike) -> Array:
        """Whether each row's outcomes lie in the region at its covariates.

        Parameters
        ----------
        X : array_like, sparse matrix or frame, (rows, k)
        y : array_like or frame, (rows,) or (rows, d)

        Returns
        -------
        numpy.ndarray
            (rows,) of bool; False for a row with a missing outcome.

        Examples
        --------
        The share of new rows that their 80% regions hold:

        >>> from vqrmodels import datasets
        >>> from vqrmodels.learn import VQRRegressor
        >>> data = datasets.simulate_banana(600, seed=0)
        >>> X, Y = data[["z1"]].to_numpy(), data[["y1", "y2"]]
        >>> est = VQRRegressor(grid=6, random_state=0).fit(X[:300], Y[:300])
        >>> regions = est.conformalize(X[300:], Y[300:], level=0.8)
        >>> new = datasets.simulate_banana(1000, seed=1)
        >>> print(regions.contains(new[["z1"]].to_numpy(), new[["y1", "y2"]]).mean().round(1))
        0.8
        """
        return self._scores(X, y) <= self._threshold

    def volume(self, X: Covariates) -> Array:
        """The length, area or volume of each row's region, to a few percent.

        Parameters
        ----------
        X : array_like, sparse matrix or frame, (rows, k)

        Returns
        -------
        numpy.ndarray
            (rows,), in the outcomes' units.

        Examples
        --------
        The outcomes are harder to predict at a high z1, so the region there is larger.

        >>> from vqrmodels import datasets
        >>> from vqrmodels.learn import VQRRegressor
        >>> data = datasets.simulate_banana(600, seed=0)
        >>> X, Y = data[["z1"]].to_numpy(), data[["y1", "y2"]]
        >>> est = VQRRegressor(grid=6, random_state=0).fit(X[:300], Y[:300])
        >>> regions = est.conformalize(X[300:], Y[300:], level=0.8)
        >>> regions.volume([[0.1], [0.9]]).round(1)
        array([1.2, 2.2])
        """
        exog, affine = self._estimator._design(X)
        return self._sets.volumes(self._threshold, exog) * np.exp(affine.log_volume)

    def boundary(self, X: Covariates) -> list[Array]:
        """Points of each row's edge: the ends of intervals, closed curves, or a cloud for d > 2.

        Parameters
        ----------
        X : array_like, sparse matrix or frame, (rows, k)
            A few rows: each takes about a tenth of a second with two outcomes.

        Returns
        -------
        list of numpy.ndarray
            For each row, points x outcomes. A row of NaN separates one curve from the next, so
            ``ax.plot(*edge.T)`` draws it.

        Examples
        --------
        For one outcome, the ends of its 80% prediction interval at z1 = 0.5:

        >>> from vqrmodels import datasets
        >>> from vqrmodels.learn import VQRRegressor
        >>> data = datasets.simulate_banana(600, seed=0)
        >>> X, Y = data[["z1"]].to_numpy(), data[["y1", "y2"]]
        >>> est = VQRRegressor(grid=20, random_state=0).fit(X[:300], Y["y2"][:300])
        >>> regions = est.conformalize(X[300:], Y["y2"][300:], level=0.8, method="ranks")
        >>> (ends,) = regions.boundary([[0.5]])
        >>> ends.ravel().round(1)
        array([0.5, 2. ])
        """
        exog, affine = self._estimator._design(X)
        edges = []
        for i, row in enumerate(exog):
            standardised = self._sets.outline(self._threshold, row)
            edges.append(affine.restore(standardised[None], slice(i, i + 1))[0])
        return edges

    def _scores(self, X: Covariates, y: ArrayLike) -> Array:
        z, exog, _ = self._estimator._standardised(X, y)
        return self._sets.score(z, exog)
