"""The options `cov_type` and `cov_kwds`, and the bootstrap's `groups` and `block`."""

from __future__ import annotations

import numbers
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from vqrmodels import _options
from vqrmodels._data.time_order import out_of_time_order
from vqrmodels._errors import InputError, check_choice, warn
from vqrmodels._fit.specification import Specification, weights_of
from vqrmodels._inference.dependence import Inference, cluster_codes, default_maxlags
from vqrmodels._types import Array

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
        columns=_columns(given.get("groups")),
    )


def _columns(groups: Any) -> tuple[str, ...]:
    """The names of the columns that `groups` stands for; none unless each way has one."""
    if isinstance(groups, pd.DataFrame):
        groups = list(groups)
    ways = groups if isinstance(groups, list | tuple) and len(groups) <= 2 else [groups]
    names = [way.name if isinstance(way, pd.Series) else way for way in ways]
    return tuple(names) if all(isinstance(name, str) for name in names) else ()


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


def resampled_units(
    spec: Specification, own: Inference, groups: Any, block: int | None
) -> Inference:
    """What the bootstrap weights as a whole: by default, the fit's own clusters or blocks."""
    clusters = own.clusters
    maxlags = own.maxlags
    if groups is not None and block is not None:
        raise InputError("Give groups to resample clusters or block to resample time, not both.")
    if groups is not None:
        clusters = _clusters(spec, groups)
        maxlags = None
    if block is not None:
        rows = int(spec.rows("The bootstrap").counted.sum())
        block = _within_half("block", _options.count("block", block, 1), rows // 2, rows)
        clusters = None
        maxlags = block - 1
        if block > 1:
            _warn_about_time_order(spec, "The bootstrap's blocks")
    if clusters is not None and clusters.ndim == 2:
        raise InputError(
            "The bootstrap resamples clusters in one way only: weights in two ways would overstate "
            "the errors. Use the two-way errors of fit(cov_type='cluster'), or name one way, as in "
            "bootstrap(groups='firm')."
        )
    columns = own.columns if clusters is own.clusters else _columns(groups)
    return Inference(True, clusters, own.bandwidth, maxlags, columns)
