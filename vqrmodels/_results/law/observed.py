"""The overall fitted distribution beside the data's own."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from vqrmodels._errors import VQRWarning
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.law.cloud import Law
from vqrmodels._results.law.combination import Combination
from vqrmodels._results.law.expressions import ExpressionLike


def beside_observed(overall: Law) -> Combination:
    """Three parts: the fitted law, the data's, and their difference."""
    data = Law(overall.donors)
    parts = [[(1.0, overall)], [(1.0, data)], [(1.0, overall), (-1.0, data)]]
    labels = pd.Index(["fitted", "observed", "difference"], name="part")
    return Combination(parts, labels, [overall.donors.fitted])


def table(comparison: Combination, q: float | Sequence[float]) -> pd.DataFrame:
    """See `VQRResults.compare_observed`."""
    fitted = comparison._fits[0]
    quantiles = comparison.quantile(q)
    keys = quantiles.index[: len(quantiles) // 3]
    blocks = [_wide(quantiles, [(f"quantile {level:g}", name) for _, name, level in keys])]
    blocks.append(_wide(comparison.std(), [("std", name) for name in fitted.design.outcomes]))
    if fitted.grid.d > 1:
        correlations = comparison.corr()
        keys = correlations.index[: len(correlations) // 3]
        blocks.append(_wide(correlations, [("corr", f"{a}, {b}") for _, a, b in keys]))
    for label, event in _masses_at_bounds(fitted):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", VQRWarning)  # a mass that the fit lacks is a finding
            blocks.append(_wide(comparison.probability(event), [label]))
    return pd.concat(blocks)


def _wide(long: pd.DataFrame, labels: list[tuple[str, str]]) -> pd.DataFrame:
    """The three parts of a statistic side by side."""
    fitted, observed, difference = long["estimate"].to_numpy().reshape(3, -1)
    columns = {"fitted": fitted, "observed": observed, "difference": difference}
    columns |= {name: long[name].to_numpy()[-len(labels) :] for name in ("std_err", "pvalue")}
    return pd.DataFrame(columns, pd.MultiIndex.from_tuples(labels, names=["statistic", "outcome"]))


def _masses_at_bounds(fitted: Fitted) -> Iterator[tuple[tuple[str, str], ExpressionLike]]:
    """A label and an event for each outcome's least or greatest value, if that is a point mass."""
    sample = fitted.spec.rows("compare_observed()")
    for name, mass in fitted.statistics.point_masses.items():
        y = sample.endog[sample.counted, fitted.design.outcomes.index(name)]
        for bound, words, compare in (
            (y.min(), "at most", np.less_equal),
            (y.max(), "at least", np.greater_equal),
        ):
            if bound in mass.shares:
                yield (
                    (f"share {words} {bound:g}", name),
                    lambda frame, k=name, b=bound, f=compare: f(frame[k], b),  # type: ignore[misc]
                )
