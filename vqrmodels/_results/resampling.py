"""The covariance that users ask for: by `cov_type` in a fit, or by a bootstrap after it."""

from __future__ import annotations

import numbers
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vqrmodels import _options
from vqrmodels._data.time_order import out_of_time_order
from vqrmodels._errors import InputError, check_choice, warn
from vqrmodels._fit.specification import Specification, weights_of
from vqrmodels._inference.bootstrap import Bootstrap, perturb_scores, resample
from vqrmodels._inference.dependence import Inference, cluster_codes, default_maxlags
from vqrmodels._inference.sandwich import Sandwich
from vqrmodels._results.fitted import Fitted
from vqrmodels._types import Array, ArrayLike, RankLike, SeedLike
from vqrmodels.solvers import _registry

if TYPE_CHECKING:
    from vqrmodels._model import VQR
    from vqrmodels._results.results import VQRResults

_KEYWORDS = {
    "robust": ["bandwidth"],
    "cluster": ["groups", "bandwidth"],
    "HAC": ["maxlags", "bandwidth"],
    "none": [],
}
# What statsmodels, linearmodels, fixest and Stata call their covariances, and the nearest of ours.
_OTHER_NAMES = {
    r"hc\d?|hetero.*|white|sandwich|huber.*|eicker.*": (
        'Use cov_type="robust", the default: it allows for heteroskedasticity, and corrects for '
        "leverage as HC2 does."
    ),
    r"nonrobust|iid|unadjusted|homo.*|classical|conventional|standard|ols|oim|fixedscale": (
        'No covariance here assumes a constant variance. Use cov_type="robust", the default.'
    ),
    r"crv?\d|cluster.+|twoway": (
        'Use cov_type="cluster" with cov_kwds={"groups": ...}, for one column of groups or two.'
    ),
    r"hacpanel|hacgroupsum|nwpanel|nwgroupsum|dk|driscoll.*": (
        'For a panel, use cov_type="cluster" with cov_kwds={"groups": ["unit", "time"]}, or with '
        "the unit alone."
    ),
    r"nw|newey.*|kernel|bartlett": 'Use cov_type="HAC" with cov_kwds={"maxlags": ...}.',
    r"boot.*|jackknife": "Fit with the default, and call bootstrap() on the results.",
}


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
        inference = _resampled_units(fitted, groups, block)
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


def read_inference(spec: Specification, cov_type: str, cov_kwds: Any) -> Inference:
    """Check `cov_type` and `cov_kwds`."""
    if isinstance(cov_type, str) and cov_type.upper() == "HAC":  # as statsmodels reads it
        cov_type = "HAC"
    _refuse_other_names(cov_type)
    check_choice("cov_type", cov_type, _KEYWORDS)
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise InputError("cov_kwds must be a mapping, such as {'groups': 'village'}.")
    given = dict(cov_kwds or {})
    if ("groups" in given) != (cov_type == "cluster"):
        raise InputError(
            "cov_type='cluster' and cov_kwds={'groups': a column name or labels} go together."
        )
    if "maxlags" in given and cov_type != "HAC":
        raise InputError("maxlags applies to cov_type='HAC' only. Add that, or drop it.")
    for name in given:
        check_choice(f"cov_kwds entry for cov_type={cov_type!r}:", name, _KEYWORDS[cov_type])
    bandwidth = given.get("bandwidth")
    return Inference(
        wanted=cov_type != "none",
        clusters=_clusters(spec, given["groups"]) if "groups" in given else None,
        bandwidth=None if bandwidth is None else _options.positive("bandwidth", bandwidth),
        maxlags=_maxlags(spec, given.get("maxlags")) if cov_type == "HAC" else None,
    )


def _refuse_other_names(cov_type: Any) -> None:
    """Point from another package's name to ours, which the nearest spelling would not do."""
    # pyfixest names the kind and its groups together, as in {"CRV1": "firm"}.
    name = next(iter(cov_type), "") if isinstance(cov_type, Mapping) else cov_type
    letters = re.sub(r"[\W_]", "", str(name)).lower()
    for pattern, advice in _OTHER_NAMES.items():
        if re.fullmatch(pattern, letters):
            raise InputError(f"Unknown cov_type {cov_type!r}. {advice}")


def _warn_about_time_order(spec: Specification, purpose: str) -> None:
    sample = spec.rows(purpose)
    if out_of_time_order(sample.index[sample.counted]):
        warn(
            f"{purpose} take neighbouring rows for neighbours in time, but the times in the "
            "data's index are out of order, so the standard errors may be far too small. Sort the "
            "data first, as with data.sort_index()."
        )


def _maxlags(spec: Specification, maxlags: Any) -> int:
    """A user's `maxlags`, checked, or the default."""
    _warn_about_time_order(spec, "HAC errors")
    rows = int(np.count_nonzero(weights_of(spec.rows("HAC errors"))))
    if maxlags is None:
        return default_maxlags(rows)
    return _within_half("maxlags", _options.count("maxlags", maxlags, 0), rows // 2 - 1, rows)


def _within_half(name: str, value: int, most: int, rows: int) -> int:
    if value > most:
        raise InputError(
            f"{name}={value} is too long for {rows} rows, which must hold two windows of time at "
            f"least. Use {most} or less; a good choice is near {default_maxlags(rows)}."
        )
    return value


def _clusters(spec: Specification, groups: Any) -> Array:
    """`groups` is a column's name, labels, two columns of labels, or a list of two of those."""
    sample = spec.rows("Clustering")
    # A short list of names or columns gives the ways. Any other list is one label for each row.
    listed = isinstance(groups, list | tuple) and (
        0 < len(groups) < min(len(sample.index), 6) and not any(map(_is_number, groups))
    )
    used = weights_of(sample) > 0
    ways: list[Array] = []
    for way in groups if listed else [groups]:
        labels = sample.align(way, "groups")[used]
        ways.extend(labels.reshape(len(labels), -1).T)
    return cluster_codes(ways)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number)


def _resampled_units(fitted: Fitted, groups: Any, block: int | None) -> Inference:
    """What the bootstrap weights as a whole: by default, the fit's own clusters or blocks."""
    own = fitted.inference
    clusters = own.clusters
    maxlags = own.maxlags
    if groups is not None and block is not None:
        raise InputError("Give groups to resample clusters or block to resample time, not both.")
    if groups is not None:
        clusters = _clusters(fitted.spec, groups)
        maxlags = None
    if block is not None:
        rows = fitted.statistics.nobs
        block = _within_half("block", _options.count("block", block, 1), rows // 2, rows)
        clusters = None
        maxlags = block - 1
        if block > 1:
            _warn_about_time_order(fitted.spec, "The bootstrap's blocks")
    if clusters is not None and clusters.ndim == 2:
        raise InputError(
            "The bootstrap resamples clusters in one way only: weights in two ways would overstate "
            "the errors. Use the two-way errors of fit(cov_type='cluster'), or name one way, as in "
            "bootstrap(groups='firm')."
        )
    return Inference(True, clusters, own.bandwidth, maxlags)
