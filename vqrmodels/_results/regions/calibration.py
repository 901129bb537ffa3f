"""Choosing a region's threshold: from the model itself, or by split-conformal calibration."""

from __future__ import annotations

import math

import numpy as np

from vqrmodels import _tables
from vqrmodels._errors import InputError
from vqrmodels._numerics.quantiles import weighted_quantile
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.law import draws
from vqrmodels._results.regions.nested_sets import NestedSets
from vqrmodels._types import Array

_JUST_UNDER_ONE = 1 - 1e-12  # in floats, 0.07 * 100 is above 7
_ROUNDING = 1e-9  # keeps rows that tie with the threshold inside


def model_threshold(fitted: Fitted, sets: NestedSets, level: float, row: Array) -> float:
    """The least score whose set holds the share `level` of the fitted law at a design row."""
    points, weights = draws.representative(fitted, row)
    score = float(weighted_quantile(sets.score(points, row[None]), weights, level, "inverted_cdf"))
    return score + _ROUNDING * abs(score)


def conformal_threshold(scores: Array, weights: Array, level: float) -> float:
    """The weighted split-conformal quantile of the calibration rows' scores.

    It is the least score t with ``sum(w[scores <= t]) >= level * (sum(w) + max(w))``. The last
    term is the new row, which is taken to score above all others and to weigh as much as the
    heaviest. With equal weights, t is the ``ceil((n + 1) level)``-th smallest of n scores.
    """
    order = np.argsort(scores)
    below = np.cumsum(weights[order] / weights.max(initial=0))
    total = float(below[-1]) if len(below) else 0.0
    place = np.searchsorted(below, level * (total + 1) * _JUST_UNDER_ONE)
    if place == len(scores):
        raise InputError(_too_few_rows(level, len(scores), total))
    score = float(scores[order[place]])
    return score + _ROUNDING * abs(score)


def _too_few_rows(level: float, rows: int, total_weight: float) -> str:
    needed = math.ceil(level * _JUST_UNDER_ONE / (1 - level * _JUST_UNDER_ONE))
    if total_weight == rows:
        given = f"data has {rows}"
    else:
        given = f"the {rows} rows together weigh {total_weight:.3g} times their heaviest"
    return (
        f"A level of {level:g} needs at least {needed} complete calibration rows, but {given}. "
        "Hold out more rows, or lower level."
    )


class Calibrated:
    """What conformal regions share, whether they come from a formula or from a learner.

    `scores` are those of the calibration rows, and `weights` theirs or None. A row with no score,
    or with a weight that is zero or missing, is left out.
    """

    def __init__(
        self, scores: Array, weights: Array | None, level: float, method: str, outcomes: list[str]
    ) -> None:
        self._weighted = weights is not None
        weights = np.ones(len(scores)) if weights is None else weights
        kept = ~np.isnan(scores) & (weights > 0)
        self.level = level
        self.nobs = int(kept.sum())
        self._threshold = conformal_threshold(scores[kept], weights[kept], level)
        self._method = method
        self._outcomes = outcomes

    def _repr_html_(self) -> str:
        facts = {
            "Outcomes": ", ".join(self._outcomes),
            "Level": f"{100 * self.level:g}%",
            "Method": self._method,
            "Calibration rows": f"{self.nobs:,}" + (", weighted" if self._weighted else ""),
        }
        return _tables.display("Conformal prediction regions", facts)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {100 * self.level:g}%, calibrated on {self.nobs} rows>"
