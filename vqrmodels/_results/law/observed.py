"""The overall fitted distribution beside the data's own."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from vqrmodels._fit.point_masses import heavy_values
from vqrmodels._fit.scale import distinct
from vqrmodels._numerics.quantiles import weighted_median
from vqrmodels._results import where
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.law.cloud import Law
from vqrmodels._results.law.combination import Combination
from vqrmodels._results.law.donors import donors_of
from vqrmodels._results.law.expressions import Expression
from vqrmodels._results.law.statistics import Probability
from vqrmodels._types import Array


def beside_observed(fitted: Fitted, chosen: Array | None = None) -> Combination:
    """Three parts: the fitted law, the data's, and their difference.

    They are over all the rows of positive weight, or over those that the mask `chosen` selects.
    """
    donors = donors_of(fitted)
    rows = where.read(fitted, "overall")
    law = Law.at(donors, rows if chosen is None else rows.take(np.flatnonzero(chosen)))
    data = Law(donors, among=None if chosen is None else chosen[donors.order])
    parts = [[(1.0, law)], [(1.0, data)], [(1.0, law), (-1.0, data)]]
    return Combination(parts, pd.Index(["fitted", "observed", "difference"], name="part"), [fitted])


def table(fitted: Fitted, q: float | Sequence[float]) -> pd.DataFrame:
    """See `VQRResults.compare_observed`."""
    comparison = beside_observed(fitted)
    quantiles = comparison.quantile(q)
    keys = quantiles.index[: len(quantiles) // 3]
    blocks = [_wide(quantiles, [(f"quantile {level:g}", name) for _, name, level in keys])]
    blocks.append(_wide(comparison.std(), [("std", name) for name in fitted.design.outcomes]))
    if fitted.grid.d > 1:
        correlations = comparison.corr()
        keys = correlations.index[: len(correlations) // 3]
        blocks.append(_wide(correlations, [("corr", f"{a}, {b}") for _, a, b in keys]))
    return pd.concat([*blocks, *_masses(fitted, comparison)])


def _wide(long: pd.DataFrame, labels: list[tuple[str, str]]) -> pd.DataFrame:
    """The three parts of a statistic side by side."""
    fitted, observed, difference = long["estimate"].to_numpy().reshape(3, -1)
    columns = {"fitted": fitted, "observed": observed, "difference": difference}
    columns |= {name: long[name].to_numpy()[-len(labels) :] for name in ("std_err", "pvalue")}
    return pd.DataFrame(columns, pd.MultiIndex.from_tuples(labels, names=["statistic", "outcome"]))


def _masses(fitted: Fitted, overall: Combination) -> Iterator[pd.DataFrame]:
    """The share on each point mass: overall, and in each half of the outcome's fitted centres."""
    donors = donors_of(fitted)
    sample = fitted.spec.rows("compare_observed()")
    as_given = np.argsort(donors.order)
    shares = donors.rows.shares[as_given]
    recorded = fitted.spec.recorded()[sample.counted]
    for k, name in enumerate(fitted.design.outcomes):
        y = recorded[:, k]
        values, mass = distinct(y, shares)
        heavy = values[sorted(heavy_values(y, values, mass))]
        if not len(heavy):
            continue
        words = {values[0]: "at most", values[-1]: "at least"}
        labels = [f"share {words.get(value, 'equal to')} {value:g}" for value in heavy]
        events = [
            Expression(partial(_equals, name, value), fitted.design.outcomes, "event")
            for value in heavy
        ]
        comparisons = {"": overall}
        column = np.flatnonzero(donors.untied.owners == k)[-1]  # its hurdle, if it has one
        is_lower = _lower_half(donors.rows.centres[as_given, column], shares, donors.unit[column])
        if is_lower.any():
            comparisons[", lower half"] = beside_observed(fitted, is_lower)
            comparisons[", upper half"] = beside_observed(fitted, ~is_lower)
        for half, comparison in comparisons.items():
            found = comparison._frame(Probability(events), None, 0.05, bands=False)
            yield _wide(found, [(label + half, name) for label in labels])


def _equals(name: str, value: float, outcomes: pd.DataFrame) -> pd.Series:
    return outcomes[name] == value


def _lower_half(centres: Array, shares: Array, unit: float) -> Array:
    """The rows below the median, and those on it if that comes nearer to a half. It may be none."""
    excess = (centres - weighted_median(centres, shares)) / unit
    below, up_to = excess < -1e-9, excess < 1e-9
    return up_to if abs(shares @ up_to - 0.5) < abs(shares @ below - 0.5) - 1e-9 else below
