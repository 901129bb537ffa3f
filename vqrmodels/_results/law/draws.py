"""Outcomes that stand for the fitted law. A fit without its rows falls back on the reference."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from vqrmodels._errors import InputError, warn
from vqrmodels._grid.laws import even_cube
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.law.cloud import Cloud, Law
from vqrmodels._results.law.donors import donors_of
from vqrmodels._runtime.memory import reserve
from vqrmodels._types import Array, Matrix

_POINTS = 4096


def warn_of_fallback(what: str) -> None:
    """Say that `what` does not come from the law."""
    warn(
        f"remove_data() has dropped the rows that the fitted distribution is built from, so {what} "
        "from the reference's ranks. Their tails are extrapolated, and can be far off on a coarse "
        "grid. Use results that still hold their rows."
    )


def of_each(laws: Sequence[Law | None], d: int, size: int, rng: Any) -> Array:
    """So many draws from each law in turn, (laws * size, d); NaN for None."""
    reserve(16 * len(laws) * size * d)
    values = np.full((len(laws), size, d), np.nan)
    for own, law in zip(values, laws, strict=True):
        if law is not None:
            own[:] = Cloud(law).draws(size, rng)
    return values.reshape(-1, d)


def of_the_reference(fitted: Fitted, exog: Matrix, size: int, rng: Any) -> Array:
    """The quantiles at so many random ranks. `exog` has as many rows, or one."""
    warn_of_fallback("these draws come")
    return fitted.map.predict(fitted.grid.law.sample(size, rng), exog)


def representative(fitted: Fitted, row: Array) -> tuple[Array, Array]:
    """A few thousand points that stand for the law at a design row, and their weights."""
    if fitted.spec.sample is None:
        warn_of_fallback("this region's size comes")
        return evenly_spread(fitted, row), np.full(_POINTS, 1 / _POINTS)
    (law,) = Law.each(donors_of(fitted), row[None])
    if law is None:
        raise InputError("The fit's location is not identified at these covariates. Choose others.")
    return Cloud(law).thinned(_POINTS)


def evenly_spread(fitted: Fitted, row: Array) -> Array:
    """The quantiles at quasi-random ranks, which are the same on every call."""
    law = fitted.grid.law
    return fitted.map.predict(law.from_cube(even_cube(law.d, _POINTS)), row[None])
