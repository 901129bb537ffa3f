"""Coefficients and quantiles over the whole grid, as long frames."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from vqrmodels import _options
from vqrmodels._quantiles import Linear
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.monotone import checked_point
from vqrmodels._types import Array


def beta_surface(fitted: Fitted, u: Any, alpha: float, bands: bool | None) -> pd.DataFrame:
    ranks, design = ranks_or_grid(fitted, u), fitted.design
    labels = {"outcome": design.outcomes, "term": design.columns}
    return long_frame(fitted, ranks, labels, fitted.map.coefficients(ranks), alpha, bands)


def quantile_surface(
    fitted: Fitted, at: Any, u: Any, alpha: float, bands: bool | None
) -> pd.DataFrame:
    ranks = ranks_or_grid(fitted, u)
    linear = fitted.map.quantiles(ranks, checked_point(fitted, at).x[None])
    return long_frame(fitted, ranks, {"outcome": fitted.design.outcomes}, linear, alpha, bands)


def ranks_or_grid(fitted: Fitted, u: Any) -> Array:
    return fitted.grid.nodes if u is None else fitted.ranks(u)


def long_frame(
    fitted: Fitted,
    ranks: Array,
    labels: dict[str, list[str]],
    linear: Linear,
    alpha: float,
    bands: bool | None,
) -> pd.DataFrame:
    """A row for each rank and each combination of `labels`, in the order of `linear`.

    A band holds over the ranks, for each combination. By default a bootstrap has them.
    """
    combinations = pd.MultiIndex.from_product(list(labels.values()), names=list(labels))
    which = np.tile(np.arange(len(combinations)), len(ranks))
    banded = (
        fitted.covariance.kind == "bootstrap" if bands is None else _options.flag("bands", bands)
    )
    parts = [
        fitted.rank_frame(np.repeat(ranks, len(combinations), axis=0)),
        combinations[which].to_frame(index=False),
        fitted.table(linear, alpha, which if banded else None),
    ]
    return pd.concat(parts, axis=1)
