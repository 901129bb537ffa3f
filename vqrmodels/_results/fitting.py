"""Making a `Fitted`: from a specification, for some of the outcomes, or without the rows."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from vqrmodels._errors import VQRError
from vqrmodels._fit.estimation import Settings, estimate_with_problem
from vqrmodels._fit.point_masses import point_mass
from vqrmodels._fit.quantiles import QuantileMap
from vqrmodels._fit.scale import distinct, resolve_scale
from vqrmodels._fit.specification import Specification, effective_size, planned_size, weights_of
from vqrmodels._grid.build import build_grid
from vqrmodels._inference import first_stage
from vqrmodels._inference.covariance import Covariance, NoCovariance
from vqrmodels._inference.dependence import Inference, serial_correlation
from vqrmodels._inference.leverage import row_leverage
from vqrmodels._inference.sandwich import Sandwich
from vqrmodels._numerics.robust import WARNING_FENCE, trimmed_spread
from vqrmodels._results.diagnostics.goodness import pseudo_r_squared
from vqrmodels._results.diagnostics.spread_bias import spread_bias
from vqrmodels._results.fitted import HIGH_LEVERAGE, Fitted, SampleStatistics
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._transport.outliers import FarRowError
from vqrmodels._transport.problem import Problem

_SERIAL_ROWS = 20_000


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
    statistics = _sample_statistics(spec, problem, inference)
    fitted = Fitted(spec, settings, solution, inference, covariance, statistics)
    if data.controls is not None and spec.design.first_stage is not None:
        stage = spec.design.first_stage
        excluded = np.searchsorted(stage.design.dense_columns, stage.excluded)
        controls = data.controls.take(np.flatnonzero(data.weights))
        fitted = replace(fitted, first_stage=first_stage.table(controls, excluded, inference))
    serial = _rank_autocorrelation(spec, fitted.map)
    return replace(fitted, statistics=replace(statistics, serial_correlation=serial))


def refit(fitted: Fitted, outcomes: list[int], purpose: str, grid: int | None = None) -> Fitted:
    """The fit that some of the outcomes would get alone, with the default reference and scale.

    It keeps the rows, `shift`, `degree`, the method and the kind of dependence. It cannot read new
    outcomes.
    """
    spec = fitted.spec
    sample = spec.rows(purpose)
    design = replace(spec.design, outcomes=[spec.design.outcomes[j] for j in outcomes])
    sample = replace(sample, endog=sample.endog[:, outcomes], recorded=None, residuals=None)
    points = build_grid("uniform", grid, planned_size(design, sample, spec.degree, False))
    scale = resolve_scale("auto", sample, design)
    dither = spec.dither
    if dither is not None:
        dither = replace(dither, steps=dither.steps[outcomes], origins=dither.origins[outcomes])
        dither = dither if dither.steps.any() else None
    spec = Specification(design, sample, points, scale, spec.degree, dither=dither)
    # Every backend gives the same fit, and the default one is always installed.
    settings = Settings(method=fitted.settings.method, epsilon=fitted.settings.epsilon)
    return fit(spec, settings, fitted.inference, Monitor())


def alone(fitted: Fitted, outcomes: tuple[int, ...], purpose: str) -> Fitted:
    """`refit` on the default grid, kept with the fit."""
    key = alone, outcomes
    if key not in fitted.derived:
        fitted.derived.setdefault(key, refit(fitted, list(outcomes), purpose))
    return fitted.derived[key]


def without_rows(fitted: Fitted) -> Fitted:
    """The fit as `remove_data()` leaves it."""
    fitted.covariance.compute()  # computed from the rows while we have them
    prsquared = None
    with contextlib.suppress(VQRError):  # a failed refit must not stop a save
        prsquared = pseudo_r_squared(fitted)
    return replace(
        fitted,
        spec=replace(fitted.spec, sample=None, kept_cells=fitted.spec.cells),
        solution=replace(fitted.solution, coupling=None),
        inference=replace(fitted.inference, clusters=None),
        kept_prsquared=prsquared,
        kept_spread_bias=spread_bias(fitted),
    )


def _sample_statistics(
    spec: Specification, problem: Problem, inference: Inference
) -> SampleStatistics:
    """`problem` is the one that the fit solved, which has the rows of positive weight."""
    sample = spec.rows("Fitting")
    share = problem.weights / problem.weights.sum()
    masses = {}
    outliers = {}
    for j, name in enumerate(spec.design.outcomes):
        y = sample.endog[:, j] if sample.weights is None else sample.endog[sample.weights > 0, j]
        values, mass = distinct(y, None if sample.weights is None else share)
        if found := point_mass(y, values, mass):
            masses[name] = found
        median, spread = trimmed_spread(values, mass)
        distances = np.abs(y - median)
        if count := int(np.sum(distances > WARNING_FENCE * spread)):
            outliers[name] = (count, float(y[np.argmax(distances)]))
    terms = np.hstack([problem.x, problem.shifts]) if problem.shifts.size else problem.x
    leverage = row_leverage(terms, share, inference.clusters)
    return SampleStatistics(
        nobs=len(share),
        n_missing=int(sample.n_missing),
        n_singletons=int(sample.n_singletons),
        weighted=sample.weights is not None,
        effective_nobs=effective_size(share),
        high_leverage=int(np.sum(leverage > HIGH_LEVERAGE)),
        point_masses=masses,
        outliers=outliers,
    )


def _rank_autocorrelation(spec: Specification, quantiles: QuantileMap) -> float | None:
    """The correlation of neighbouring rows' ranks, where it is clear and matters."""
    sample = spec.rows("Fitting")
    rows = np.flatnonzero(weights_of(sample))
    first = rows[:_SERIAL_ROWS]
    ranks = spec.grid.nodes[quantiles.best(sample.endog[first], sample.exog[first])[1]]
    terms = quantiles.coordinates.terms.x(sample.exog[first])[:, 1:]
    return serial_correlation(ranks, terms, len(spec.design.columns) * len(first) // len(rows))
