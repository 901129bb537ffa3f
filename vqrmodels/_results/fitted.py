"""Everything that is known about one fit. Each feature of the results is a function of this."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from vqrmodels import _options
from vqrmodels._design import Design, DesignRows
from vqrmodels._errors import InputError, warn
from vqrmodels._fit.estimation import Settings, Solution
from vqrmodels._fit.functionals import LinearFunctional
from vqrmodels._fit.point_masses import PointMass
from vqrmodels._fit.quantiles import QuantileMap
from vqrmodels._fit.specification import Specification
from vqrmodels._grid.base import Grid
from vqrmodels._inference.covariance import ONE_CLUSTER, Covariance
from vqrmodels._inference.dependence import Inference
from vqrmodels._numerics.chunks import chunks
from vqrmodels._types import Array

T = TypeVar("T")

HIGH_LEVERAGE = 0.2
"""Past this, benchmarks/coverage.py finds intervals or tests off their nominal levels."""


@dataclass(frozen=True)
class SampleStatistics:
    """`outliers` gives an outcome's count of far-out values, and the furthest of them."""

    nobs: int
    n_missing: int
    n_singletons: int
    weighted: bool
    effective_nobs: float
    high_leverage: int
    point_masses: dict[str, PointMass]
    outliers: dict[str, tuple[int, float]]
    serial_correlation: float | None = None


@dataclass(frozen=True, eq=False)
class Fitted:
    """A model, its solution and its covariance. It never changes, so results can share it."""

    spec: Specification
    settings: Settings
    solution: Solution
    inference: Inference
    covariance: Covariance
    statistics: SampleStatistics
    kept_prsquared: float | None = None
    """`prsquared` as it was when the rows were dropped."""
    kept_spread_bias: dict[str, list[int]] = field(default_factory=dict)
    """Likewise for `spread_bias`."""
    first_stage: Array | None = None
    """For a model with instruments, `first_stage.table`."""
    derived: dict[object, Any] = field(default_factory=dict, init=False, repr=False)
    """The results of `once_per_fit` functions. `dataclasses.replace` starts it afresh."""

    @property
    def design(self) -> Design:
        return self.spec.design

    @property
    def grid(self) -> Grid:
        return self.spec.grid

    @cached_property
    def map(self) -> QuantileMap:
        solution = self.solution
        return QuantileMap(
            self.grid,
            solution.coordinates,
            self.spec.scale,
            solution.potentials,
            self.design.state.null_vectors,
        )

    @property
    def outcome_unit(self) -> Array:
        """The usual residual, in each outcome's own units."""
        return self.solution.coordinates.unit * self.spec.scale

    def table(
        self,
        linear: LinearFunctional,
        alpha: float = 0.05,
        bands: Array | None = None,
        warns: bool = True,
    ) -> pd.DataFrame:
        """Estimates and inference for linear functions; see `Covariance.table`.

        It `warns` of any that rest on one cluster. Coefficients have notes for that instead.
        """
        added = self._variance_of_mean_effects(linear)
        table = self.covariance.table(linear, self.solution.potentials, alpha, bands, added)
        table.loc[np.isnan(linear.trend), "std_err"] = np.nan  # what is not identified has none
        if warns:
            warn_if_withheld(table["std_err"].to_numpy(), table["ci_lower"].to_numpy())
        return table

    def _variance_of_mean_effects(self, linear: LinearFunctional) -> Array:
        """What the sampling of clusters adds to functions that average the clusters' own effects.

        Those effects take up all that a cluster's rows share, so no score shows it.
        """
        variances = np.zeros(len(linear))
        for way in self.covariance.cluster_leverages if linear.space.levels else ():
            rows = np.flatnonzero(way.averages_effects(linear.terms) & linear.moves_with_location)
            for part in chunks(len(rows), 4 * linear.space.groups):
                some = linear[rows[part]]
                effects = some.slopes @ self.map.location[linear.space.dense :].T
                variances[rows[part]] += way.variance_of_mean(some.terms, effects)
        return variances

    def rows(self, data: Any, purpose: str, outcomes: bool = True) -> DesignRows:
        """New rows through the design, or the fitted ones if `data` is None."""
        if data is not None:
            return self.design.rows(data) if outcomes else self.design.exog(data)
        sample = self.spec.rows(purpose)
        return DesignRows(sample.exog, sample.endog, sample.index)

    def ranks(self, u: Any, missing: bool = False) -> Array:
        """A user's ranks as (k, d), taken by name where they carry the outcomes' labels."""
        named = _options.by_outcome("u", u, self.design.outcomes)
        if named is not u:
            if len({np.shape(part) for part in named} - {()}) > 1:
                raise InputError("The entries of u differ in length. Give each outcome as many.")
            u = np.column_stack(np.broadcast_arrays(*map(np.asarray, named)))
        return self.grid.checked(u, missing)

    def rank(self, u: Any) -> Array:
        """A user's single rank, as (1, d)."""
        ranks = self.ranks(u)
        if len(ranks) != 1:
            raise InputError(
                f"u must be one rank, of {self.grid.d} number(s), but holds {len(ranks)} ranks."
            )
        return ranks

    def rank_frame(self, u: Array) -> pd.DataFrame:
        """Ranks as the leading columns of a long frame."""
        return pd.DataFrame(u, columns=[f"u_{name}" for name in self.design.outcomes])


def warn_if_withheld(errors: Array, limits: Array) -> None:
    """Say why some estimates have standard errors but no intervals."""
    if np.any((errors > 0) & np.isnan(limits)):
        warn(
            f"Some of these estimates rest on a level or a term that one cluster has. {ONE_CLUSTER}"
            " Merge such levels, or leave a fixed effect at its average."
        )


def once_per_fit(compute: Callable[[Fitted], T]) -> Callable[[Fitted], T]:
    """Keep a function's result with the fit, as `cached_property` would a method's."""

    @wraps(compute)
    def kept(fitted: Fitted) -> T:
        if compute not in fitted.derived:
            fitted.derived.setdefault(compute, compute(fitted))  # of two threads, the first wins
        return fitted.derived[compute]

    return kept


def rank_label(u: Array) -> str:
    """One rank, as users would write it."""
    numbers = ", ".join(f"{value:.4g}" for value in u.ravel())
    return f"u = ({numbers})" if u.size > 1 else f"u = {numbers}"
