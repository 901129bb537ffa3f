"""The weighted bootstrap: exponential weights on rows, clusters or blocks of time.

Each draw refits with its weights; or, in the score bootstrap, takes the first-order change.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np
import pandas as pd

from vqrmodels._errors import SolverError, warn
from vqrmodels._fit.estimation import Settings, Solution, estimate, explained
from vqrmodels._fit.functionals import LinearFunctional
from vqrmodels._fit.specification import ScaledRows
from vqrmodels._grid.base import Grid
from vqrmodels._inference import first_stage
from vqrmodels._inference.covariance import Covariance
from vqrmodels._inference.dependence import Dependence, Inference
from vqrmodels._inference.influence import (
    Linearisation,
    multipliers,
    order_of_rows,
    units_in_order,
)
from vqrmodels._inference.sandwich import Sandwich
from vqrmodels._inference.satterthwaite import ClusterLeverage
from vqrmodels._numerics.chunks import chunks
from vqrmodels._runtime.compiled import single_threaded
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._runtime.workers import as_they_finish
from vqrmodels._types import Array


class Bootstrap(Covariance):
    """`deviations` (draws, unknowns) are the draws' potentials less the estimate's.

    `failures` maps the number of each failed draw to its error. Intervals are the draws'
    percentiles, unless `student` asks for the t intervals that agree with the p-values. Percentiles
    take no account of how few the clusters or blocks are. `seeds` has those of the draws that
    succeeded, from which their weights follow. Files from before format 3 lack them.
    """

    kind = "bootstrap"

    def __init__(
        self,
        deviations: Array,
        failures: dict[int, str],
        dependence: Dependence,
        student: bool,
        cluster_leverages: tuple[ClusterLeverage, ...],
        seeds: Array | None,
        method: str,
    ) -> None:
        self.deviations = deviations
        self.failures = failures
        self.dependence = dependence
        self.student = student
        self.seeds = seeds
        self.method = method
        self._cluster_leverages = cluster_leverages

    @property
    def cluster_leverages(self) -> tuple[ClusterLeverage, ...]:
        return self._cluster_leverages

    def describe(self) -> dict[str, str]:
        kind = "t" if self.student else "percentile"
        draws = f"{len(self.deviations)} used, {len(self.failures)} failed; {kind} intervals"
        if self.method == "score":
            draws = f"{len(self.deviations)} of the score, without refits; {kind} intervals"
        return super().describe() | {"Bootstrap draws": draws}

    @property
    def most_restrictions(self) -> float:
        return min(self.dependence.dof, len(self.deviations) - 1)

    def errors(self, linear: LinearFunctional) -> Array:
        """Each draw's functions less the estimate's, (draws, q)."""
        untrended = replace(linear, trend=np.zeros(len(linear)))
        return np.array([untrended(draw) for draw in self.deviations])

    def _in_parts(self, linear: LinearFunctional) -> list[LinearFunctional]:
        """The functions, in pieces whose `errors` fit in memory."""
        return [linear[part] for part in chunks(len(linear), len(self.deviations))] or [linear]

    def matrix(self, linear: LinearFunctional) -> Array:
        return np.atleast_2d(np.cov(self.errors(linear), rowvar=False))

    def std_errors(self, linear: LinearFunctional) -> Array:
        return np.concatenate([self.errors(p).std(axis=0, ddof=1) for p in self._in_parts(linear)])

    def interval(
        self, linear: LinearFunctional, estimates: Array, errors: Array, alpha: float
    ) -> Array:
        if self.student:
            return super().interval(linear, estimates, errors, alpha)
        levels = [alpha / 2, 1 - alpha / 2]
        limits = [np.quantile(self.errors(part), levels, axis=0) for part in self._in_parts(linear)]
        return estimates + np.hstack(limits)

    def table(
        self,
        linear: LinearFunctional,
        potentials: Array,
        alpha: float,
        bands: Array | None = None,
        added: Array | float = 0.0,
    ) -> pd.DataFrame:
        table = super().table(linear, potentials, alpha, bands, added)
        estimates, errors = table[["estimate", "std_err"]].to_numpy().T
        table["ci_lower"], table["ci_upper"] = self.interval(linear, estimates, errors, alpha)
        return table

    def standard_root(self, linear: LinearFunctional) -> Array:
        errors = self.errors(linear)
        errors -= errors.mean(axis=0)
        lengths = np.linalg.norm(errors, axis=0)
        return (errors / np.where(lengths > 0, lengths, np.inf)).T

    def largest_statistics(self, linear: LinearFunctional) -> Array:
        if self.student:
            return super().largest_statistics(linear)
        errors = self.errors(linear)
        spread = errors.std(axis=0, ddof=1)
        return np.max(np.abs(errors) / np.where(spread > 0, spread, np.inf), axis=1)


def resample(
    data: ScaledRows,
    grid: Grid,
    settings: Settings,
    solution: Solution,
    inference: Inference,
    seeds: Array,
    n_jobs: int | None,
    progress: bool | str,
) -> Bootstrap:
    """Refit once per seed. Each draw has its own, so the workers do not matter."""
    import joblib

    settings = replace(settings, epsilon=solution.epsilon, screen=True, solver_log=False)
    alone = joblib.effective_n_jobs(n_jobs) == 1
    data = data.positive()
    start = replace(solution, coupling=None)  # a warm start needs only the potentials
    shared = (data, grid, settings, start, inference, alone)
    deviations = []
    failures = {}
    with Monitor(None, progress, total=len(seeds)) as monitor:
        tasks = (joblib.delayed(_draw)(int(seed), *shared) for seed in seeds)
        for number, drawn in enumerate(as_they_finish(joblib.Parallel, n_jobs, tasks)):
            if isinstance(drawn, str):
                failures[number] = drawn
            else:
                deviations.append(drawn - solution.potentials)
            monitor.stage(f"bootstrap, {number + 1} of {len(seeds)}", number + 1)
    if failures:
        report = f"{len(failures)} of {len(seeds)} bootstrap draws failed. The first: "
        report += next(iter(failures.values()))
        if len(deviations) < max(len(seeds) / 2, 2):
            raise SolverError(report)
        warn(f"{report} The inference uses the others; `failed_draws` lists each failure.")
    dependence = inference.dependence(len(data.weights))
    leverages: tuple[ClusterLeverage, ...] = ()
    if inference.ways:
        problem = solution.problem(data, grid)[0]
        leverages = tuple(ClusterLeverage.of(problem, way) for way in inference.ways)
    student = bool(np.isfinite(dependence.dof))
    seeds = np.delete(seeds, list(failures))
    return Bootstrap(np.array(deviations), failures, dependence, student, leverages, seeds, "refit")


def perturb_scores(
    data: ScaledRows,
    grid: Grid,
    solution: Solution,
    inference: Inference,
    sandwich: Sandwich,
    seeds: Array,
    progress: bool | str,
) -> Bootstrap:
    """One draw of the `sandwich`'s linearisation per seed. The rows' order does not matter."""
    data = data.positive()
    deviations = np.empty((len(seeds), len(solution.potentials)))
    with explained("The bootstrap"), Monitor(None, progress, total=len(seeds)) as monitor:
        linearisation = Linearisation(data, grid, solution, inference, sandwich)
        (units,) = units_in_order(inference, order_of_rows(data.endog, data.exog, data.weights))
        if data.controls is not None:
            errors = first_stage.Errors(data.controls, inference)
            influence = errors.influence(data.controls.residuals)
            responses = first_stage.responses(data, grid, solution, errors)
        for number, seed in enumerate(seeds):
            rng = np.random.default_rng(int(seed))
            changes = multipliers(rng, units, inference.maxlags) - 1
            deviations[number] = linearisation.deviation(changes, 0, rng)
            if data.controls is not None:
                deviations[number] += changes @ influence @ responses
            monitor.stage(f"bootstrap, {number + 1} of {len(seeds)}", number + 1)
    dependence = sandwich.dependence
    leverages = sandwich.cluster_leverages
    return Bootstrap(deviations, {}, dependence, sandwich.use_t, leverages, seeds, "score")


def _draw(
    seed: int,
    data: ScaledRows,
    grid: Grid,
    settings: Settings,
    start: Solution,
    inference: Inference,
    alone: bool,
) -> Array | str:
    """One draw's potentials, or why there are none."""
    (units,) = inference.units(len(data.weights))
    factors = multipliers(np.random.default_rng(seed), units, inference.maxlags)
    weighted = data.reweighted(factors)
    try:
        # Workers that each used every core would only get in each other's way.
        with contextlib.nullcontext() if alone else single_threaded():
            return estimate(weighted, grid, settings, Monitor(), start).potentials
    except SolverError as error:
        return str(error)
