"""Everything that is known about one fit. Each feature of the results is a function of this."""

from __future__ import annotations

import contextlib
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from vqrmodels import _options
from vqrmodels._design import Design, DesignRows
from vqrmodels._errors import InputError, VQRError
from vqrmodels._fit.estimation import Settings, Solution, estimate_with_problem
from vqrmodels._fit.functionals import LinearFunctional
from vqrmodels._fit.quantiles import QuantileMap
from vqrmodels._fit.specification import Specification, planned_size
from vqrmodels._grid.base import Grid
from vqrmodels._grid.build import build_grid
from vqrmodels._inference.covariance import Covariance, NoCovariance
from vqrmodels._inference.dependence import Inference
from vqrmodels._inference.sandwich import Sandwich
from vqrmodels._results.caveats import (
    SampleStatistics,
    error_notes,
    estimate_notes,
    few_cluster_notes,
    rank_autocorrelation,
    sample_statistics,
)
from vqrmodels._results.diagnostics.goodness import pseudo_r_squared
from vqrmodels._results.diagnostics.spread_bias import biased_columns, spread_bias_notes
from vqrmodels._results.notes import Note, Topic
from vqrmodels._results.point_masses import point_mass_notes
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._transport.outliers import FarRowError
from vqrmodels._types import Array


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

    @cached_property
    def prsquared(self) -> float:
        if self.kept_prsquared is not None:
            return self.kept_prsquared
        return pseudo_r_squared(self.spec, self.settings, self.solution)

    @cached_property
    def spread_bias(self) -> dict[str, list[int]]:
        """The design columns whose slopes are biased, by the fixed effect whose groups do it."""
        return self.kept_spread_bias if self.spec.sample is None else biased_columns(self)

    def table(
        self, linear: LinearFunctional, alpha: float = 0.05, bands: Array | None = None
    ) -> pd.DataFrame:
        """Estimates and inference for linear functions; see `Covariance.table`."""
        table = self.covariance.table(linear, self.solution.potentials, alpha, bands)
        table.loc[np.isnan(linear.trend), "std_err"] = np.nan  # what is not identified has none
        return table

    @cached_property
    def notes(self) -> list[Note]:
        """Every reason that the rows give to take care with the estimates and their errors."""
        notes = point_mass_notes(self) + estimate_notes(self.statistics, self.spec)
        notes += spread_bias_notes(self)
        if self.covariance.kind != "none":
            notes += error_notes(self.statistics, self.spec, self.covariance.dependence)
            notes += few_cluster_notes(self)
        return notes

    def notes_on(
        self,
        topics: Topic,
        columns: Collection[int] | None = None,
        outcomes: Collection[int] | None = None,
    ) -> list[str]:
        """The text of the notes that a result needs; see `Note.bears_on`."""
        return [note.text for note in self.notes if note.bears_on(topics, columns, outcomes)]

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

    def refit(self, outcomes: list[int], purpose: str, grid: int | None = None) -> Fitted:
        """The same fit for some of the outcomes, on a uniform grid. It cannot read new outcomes.

        It keeps `shift` and `degree`, but is not pairwise.
        """
        sample = self.spec.rows(purpose)
        names = self.design.outcomes
        degree = self.spec.degree
        design = replace(self.design, outcomes=[names[j] for j in outcomes])
        sample = replace(sample, endog=sample.endog[:, outcomes])
        points = build_grid("uniform", grid, planned_size(design, sample, degree, False))
        spec = Specification(design, sample, points, self.spec.scale[outcomes], degree)
        settings = replace(self.settings, screen=True, solver_log=False)
        return fit(spec, settings, self.inference, Monitor())

    def without_rows(self) -> Fitted:
        self.covariance.compute()  # computed from the rows while we have them
        prsquared = None
        with contextlib.suppress(VQRError):  # a failed refit must not stop a save
            prsquared = self.prsquared
        return replace(
            self,
            spec=replace(self.spec, sample=None),
            solution=replace(self.solution, coupling=None),
            inference=replace(self.inference, clusters=None),
            kept_prsquared=prsquared,
            kept_spread_bias=self.spread_bias,
        )


def fit(spec: Specification, settings: Settings, inference: Inference, monitor: Monitor) -> Fitted:
    """Estimate now, and leave the covariance for its first use."""
    data = spec.data("Fitting")
    grid = spec.grid
    try:
        solution, problem = estimate_with_problem(data, grid, settings, monitor)
    except FarRowError as error:
        sample = spec.rows("Fitting")
        row = np.flatnonzero(data.weights)[error.row]
        value = f"{spec.design.outcomes[error.outcome]} = {sample.endog[row, error.outcome]:g}"
        raise error.named(f"{value} in row {sample.index[[row]].tolist()[0]!r}") from None
    covariance: Covariance = NoCovariance()
    if inference.wanted:
        covariance = Sandwich.of(data, grid, solution, inference)
    statistics = sample_statistics(spec, problem, inference)
    fitted = Fitted(spec, settings, solution, inference, covariance, statistics)
    serial = rank_autocorrelation(spec, fitted.map)
    return replace(fitted, statistics=replace(statistics, serial_correlation=serial))


def rank_label(u: Array) -> str:
    """One rank, as users would write it."""
    numbers = ", ".join(f"{value:.4g}" for value in u.ravel())
    return f"u = ({numbers})" if u.size > 1 else f"u = {numbers}"
