"""The bootstrap as users call it, and what describes a fit's covariance."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from vqrmodels import _options
from vqrmodels._errors import InputError, check_choice
from vqrmodels._inference.bootstrap import Bootstrap, perturb_scores, resample
from vqrmodels._inference.options import resampled_units
from vqrmodels._inference.sandwich import Sandwich
from vqrmodels._results.fitted import Fitted
from vqrmodels._types import ArrayLike, RankLike, SeedLike
from vqrmodels.solvers import _registry

if TYPE_CHECKING:
    from vqrmodels._model import VQR
    from vqrmodels._results.results import VQRResults


class CovarianceMethods:
    """The part of `VQRResults` that replaces or describes its covariance."""

    model: VQR
    _fitted: Fitted

    def bootstrap(
        self,
        reps: int = 200,
        seed: SeedLike = None,
        n_jobs: int | None = None,
        *,
        groups: str | ArrayLike | None = None,
        block: int | None = None,
        method: str = "refit",
        progress: bool | str = "auto",
    ) -> VQRResults:
        """The same estimates with bootstrap standard errors, intervals and uniform bands.

        Parameters
        ----------
        reps : int
            The number of draws, each with fresh random weights.
        seed : int or numpy.random.Generator, optional
            One seed gives the same draws for any `n_jobs`.
        n_jobs : int, optional
            joblib workers. ``joblib.parallel_config`` chooses where they run, Dask included.
        groups : str or array_like, optional
            Weight whole clusters, in one way. A clustered fit's own groups are the default.
        block : int, optional
            Weight blocks of so many consecutive rows, for serially dependent rows. A HAC fit's
            default is ``maxlags + 1``.
        method : {"refit", "score"}
            "score" takes each draw's first-order change in place of a refit. It is far quicker, and
            has the sandwich's standard errors, so it is no check on them.
        progress : bool or "auto"
            "auto" shows a bar for a long run on a terminal or in a notebook.

        Returns
        -------
        VQRResults
            New results, with `draws` and `failed_draws`.

        Examples
        --------
        The slope's standard error from the sandwich, and from a bootstrap. Real work needs far more
        draws.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> boot = res.bootstrap(10, seed=0)
        >>> print(res.bse["y1:z1"].round(2), boot.bse["y1:z1"].round(2))
        0.14 0.18
        """
        from vqrmodels._results.results import VQRResults  # which inherits this method

        fitted = self._fitted
        reps = _options.count("reps", reps, 2)
        n_jobs = _options.workers(n_jobs)
        data = fitted.spec.data("The bootstrap")
        check_choice("method", method, ["refit", "score"])
        if method == "score" and n_jobs not in (None, 1):
            raise InputError("n_jobs applies to method='refit' only: score draws take little time.")
        if method == "refit" and fitted.settings.method == "exact":
            _registry.resolve(fitted.settings.solver)  # a missing backend is one error, not many
        inference = resampled_units(fitted.spec, fitted.inference, groups, block)
        # Each draw has a seed of its own, so no draw depends on the worker that makes it.
        seeds = _options.generator(seed).integers(2**63, size=reps)
        grid = fitted.grid
        solution = fitted.solution
        if method == "refit":
            settings = fitted.settings
            covariance = resample(
                data, grid, settings, solution, inference, seeds, n_jobs, progress
            )
        else:
            sandwich = fitted.covariance
            if not isinstance(sandwich, Sandwich) or groups is not None or block is not None:
                sandwich = Sandwich.of(data, grid, solution, inference)
            covariance = perturb_scores(data, grid, solution, inference, sandwich, seeds, progress)
        return VQRResults(self.model, replace(fitted, inference=inference, covariance=covariance))

    def draws(self, u: RankLike | None = None) -> pd.DataFrame:
        """The bootstrap's draws of the coefficients at one rank, for functions of your own.

        Parameters
        ----------
        u : array_like, (d,), optional
            The rank; the reference's centre by default.

        Returns
        -------
        pandas.DataFrame
            Draws x coefficients, named as in `params`. Failed draws are left out.

        Examples
        --------
        Draws of the ratio of two slopes, which is -2/3 in this simulation:

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> draws = res.bootstrap(3, seed=0).draws()
        >>> (draws["y1:z1"] / draws["y2:z1"]).round(1).tolist()
        [-0.8, -0.6, -0.7]
        """
        fitted = self._fitted
        covariance = fitted.covariance
        if not isinstance(covariance, Bootstrap):
            raise InputError(
                "Only a bootstrap has draws. Call bootstrap() first, then draws() on it."
            )
        linear = fitted.map.coefficients(fitted.rank(u))
        every = np.arange(len(covariance.deviations) + len(covariance.failures))
        return pd.DataFrame(
            linear(fitted.solution.potentials) + covariance.errors(linear),
            index=pd.Index(np.setdiff1d(every, list(covariance.failures)), name="draw"),
            columns=fitted.spec.param_names,
        )

    @property
    def failed_draws(self) -> dict[int, str]:
        """The bootstrap draws that failed, by number, each with its error.

        Examples
        --------
        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(200, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> res.bootstrap(2, seed=0).failed_draws
        {}
        """
        covariance = self._fitted.covariance
        return dict(covariance.failures) if isinstance(covariance, Bootstrap) else {}

    @property
    def bandwidth(self) -> float | None:
        """The sandwich's bandwidth, in units of the residuals' spread; else None.

        Examples
        --------
        Check that a standard error does not hang on the default bandwidth.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> round(res.bandwidth, 2)
        0.3
        >>> wider = res.model.fit(cov_kwds={"bandwidth": 2 * res.bandwidth})
        >>> print(res.bse["y1:z1"].round(2), wider.bse["y1:z1"].round(2))
        0.14 0.14
        """
        covariance = self._fitted.covariance
        return covariance.bandwidth if isinstance(covariance, Sandwich) else None
