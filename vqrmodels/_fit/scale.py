"""The outcomes' units: the `scale` option."""

from __future__ import annotations

from typing import Any

import numpy as np

from vqrmodels import _options
from vqrmodels._design import FittedRows
from vqrmodels._errors import InputError, check_choice
from vqrmodels._numerics.robust import trimmed_spread
from vqrmodels._types import Array


def resolve_scale(scale: Any, sample: FittedRows, outcomes: list[str]) -> Array:
    """The user's `scale` option as one positive number per outcome."""
    if scale is None:
        return np.ones(len(outcomes))
    if isinstance(scale, str):
        check_choice("scale", scale, ["std", "robust"])
        if scale == "robust":
            return np.array(
                [trimmed_spread(*distinct(y, sample.weights))[1] for y in sample.endog.T]
            )
        mean = np.average(sample.endog, axis=0, weights=sample.weights)
        size = np.abs(sample.endog - mean).max(axis=0)  # dividing by it keeps the squares finite
        squares = ((sample.endog - mean) / size) ** 2
        return size * np.sqrt(np.average(squares, axis=0, weights=sample.weights))
    ordered = _options.by_outcome("scale", scale, outcomes)
    try:
        values = np.atleast_1d(np.array(ordered, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != (len(outcomes),) or not (np.isfinite(values) & (values > 0)).all():
        raise InputError(
            f"scale must be 'std', 'robust', or one positive number for each of {outcomes}; "
            f"got {scale!r}."
        )
    return values


def distinct(values: Array, weights: Array | None) -> tuple[Array, Array]:
    """The values of positive weight, rising, and their shares of it."""
    if weights is None:
        levels, counts = np.unique(values, return_counts=True)
        return levels, counts / len(values)
    levels, which = np.unique(values, return_inverse=True)
    mass = np.bincount(which, weights)
    return levels[mass > 0], mass[mass > 0] / mass.sum()
