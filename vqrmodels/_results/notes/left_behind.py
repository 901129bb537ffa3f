"""Covariates that are functions of another, and so cannot stay as they are when it changes."""

from __future__ import annotations

from collections.abc import Collection
from functools import cache

import numpy as np
import pandas as pd

from vqrmodels._design import covariates_of_effects
from vqrmodels._errors import warn
from vqrmodels._numerics.chunks import evenly_spaced
from vqrmodels._results.fitted import Fitted, once_per_fit
from vqrmodels._types import Array

_ROWS = 1000
_EXACT = 1 - 1e-9  # a correlation, allowing for values stored in single precision


def warn_of_left_behind(fitted: Fitted, changed: Collection[str]) -> None:
    """Warn of each other covariate that is a power, a logarithm or a product of a `changed` one."""
    if fitted.spec.sample is None or set(fitted.design.covariates) <= set(changed):
        return
    relations = _relations(fitted)
    for name in changed:
        if stale := [other for other in relations.functions_of(name) if other not in changed]:
            warn(
                f"{', '.join(stale)} is a function of {name} in the data, but was left behind "
                f"when {name} was set. Set it too, or write it in the formula, as in "
                f"I({name}**2) or {name}:other."
            )


class _Relations:
    """Among the numeric covariates of some of the fitted rows."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._names = list(frame)
        self._values = frame.to_numpy(float)
        self.functions_of = cache(self._functions_of)

    def _functions_of(self, name: str) -> list[str]:
        if name not in self._names:
            return []
        place = self._names.index(name)
        x = self._values[:, [place]]
        with np.errstate(all="ignore"):
            alone = [x**2, x**3, x**4, np.log(x), np.log1p(x), np.sqrt(x), 1 / x, np.exp(x)]
            candidates = _standardised(np.hstack([x * self._values, *alone]))
            matches = np.abs(_standardised(self._values).T @ candidates) > _EXACT
        # A dummy equals its product with another that it implies, but is no function of that one.
        np.fill_diagonal(matches, False)
        return [
            other
            for other, row in zip(self._names, matches, strict=True)
            if row.any() and other != name
        ]


def _standardised(columns: Array) -> Array:
    centred = columns - columns.mean(axis=0)
    return centred / np.linalg.norm(centred, axis=0)


@once_per_fit
def _relations(fitted: Fitted) -> _Relations:
    design = fitted.design
    frame = fitted.spec.rows("Setting a covariate").frame
    of_effects = covariates_of_effects(design)
    names = [name for name in design.ranges if name not in of_effects]
    return _Relations(frame[names].iloc[evenly_spaced(len(frame), _ROWS)].dropna())
