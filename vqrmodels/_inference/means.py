"""Weighted means of some rows' values, with errors that allow for the rows' dependence."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from vqrmodels._errors import InputError
from vqrmodels._fit.specification import effective_size
from vqrmodels._inference import intervals, meat
from vqrmodels._inference.dependence import Inference, cluster_codes
from vqrmodels._types import Array


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows with these `weights`. `inference` is for those of positive weight."""

    weights: Array
    inference: Inference

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.weights))

    def shared_with(self, other: Sample) -> Sample:
        """The rows that count in both. They are dependent if either takes them to be."""
        is_shared = (self.weights > 0) & (other.weights > 0)
        if not is_shared.any():
            raise InputError("No row has a score under both models, so they do not compare.")
        ratios = self.weights[is_shared] / other.weights[is_shared]
        if not np.allclose(ratios, ratios[0], atol=0):
            raise InputError("The evaluations weigh the rows differently. Give both the same.")
        source = self if self.inference.ways or self.inference.maxlags else other
        inference = source.inference
        if inference.ways:
            kept = is_shared[source.weights > 0]
            inference = replace(
                inference, clusters=cluster_codes([w[kept] for w in inference.ways])
            )
        return Sample(self.weights * is_shared, inference)

    def means(self, values: pd.DataFrame, alpha: float, null: Array | float = 0.0) -> pd.DataFrame:
        """Each column's mean, with its interval and the p-value of its being `null`."""
        counted = self.weights > 0
        shares = self.weights[counted] / self.weights.sum()
        columns = values.to_numpy()[counted]
        estimates = shares @ columns
        inference = self.inference
        table = intervals.unknown(estimates, bands=False)
        if inference.wanted and len(shares) > 1 + (inference.maxlags or 0):
            influence = shares[:, None] * (columns - estimates)
            ways = inference.units(len(shares))
            variances = [
                factor**2 * np.sum(inference.summed(influence, units) ** 2, axis=0)
                for units, factor in zip(
                    ways, inference.small_sample_factors(len(shares)), strict=True
                )
            ]
            errors = np.sqrt(variances[0] if len(ways) == 1 else meat.two_way_variances(*variances))
            dof = min(effective_size(np.bincount(units, shares)) - 1 for units in ways)
            dof = max(min(dof, inference.dependence(len(shares)).dof), 1.0)
            ratios = (estimates - null) / np.where(errors > 0, errors, np.nan)
            table = intervals.table(estimates, errors, dof, alpha, ratios=ratios)
        return pd.DataFrame(table, values.columns, intervals.COLUMNS)

    def describe(self) -> dict[str, str]:
        """A line for a summary's header."""
        inference = self.inference
        kind = "robust" if inference.wanted else "none"
        if inference.ways:
            kind = f"{' and '.join(str(way.max() + 1) for way in inference.ways)} clusters"
        elif inference.maxlags is not None:
            kind = f"HAC, {inference.maxlags} lags"
        return {"Standard errors": kind}
