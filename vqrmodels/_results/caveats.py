"""Notes on how far to trust a fit, and the statistics of its rows that they rest on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from vqrmodels._fit.point_masses import PointMass, point_mass
from vqrmodels._fit.quantiles import QuantileMap
from vqrmodels._fit.scale import distinct
from vqrmodels._fit.specification import Specification, effective_size, weights_of
from vqrmodels._inference.dependence import Dependence, Inference, serial_correlation
from vqrmodels._inference.leverage import row_leverage
from vqrmodels._results.notes import Note, Topic
from vqrmodels._robust import WARNING_FENCE, trimmed_spread
from vqrmodels._transport.problem import Problem
from vqrmodels._types import Array

if TYPE_CHECKING:
    from vqrmodels._results.fitted import Fitted

# Past these, benchmarks/coverage.py finds intervals or tests off their nominal levels.
_ROWS_PER_UNKNOWN = 2.0
_CLUSTERS = 30
_LEVERAGE = 0.2

_SHORT_PANEL = 12  # rows a group
_MANY_TERMS = 20
_ROWS_PER_TERM = 200  # with fewer rows, many free terms leave only a coarse grid
_SERIAL_ROWS = 20_000

# Of a coefficient's variance. Two of three treated clusters give less than two thirds.
_MOST_SHARE = 0.75
_CONSEQUENCES = {
    1: "one cluster. A clustered standard error cannot see that cluster's own noise, so it is too "
    "small, and no test or interval for it can be trusted.",
    2: "two clusters. Its standard error has about one degree of freedom, so its intervals are "
    "very wide, and its tests can show little.",
}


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


def sample_statistics(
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
        high_leverage=int(np.sum(leverage > _LEVERAGE)),
        point_masses=masses,
        outliers=outliers,
    )


def rank_autocorrelation(spec: Specification, quantiles: QuantileMap) -> float | None:
    """The correlation of neighbouring rows' ranks, where it is clear and matters."""
    sample = spec.rows("Fitting")
    rows = np.flatnonzero(weights_of(sample))
    first = rows[:_SERIAL_ROWS]
    ranks = spec.grid.nodes[quantiles.best(sample.endog[first], sample.exog[first])[1]]
    terms = quantiles.coordinates.terms.x(sample.exog[first])[:, 1:]
    return serial_correlation(ranks, terms, len(spec.design.columns) * len(first) // len(rows))


def too_many_terms(spec: Specification) -> list[str]:
    """Before a fit: whether its terms' potentials are more than the rows can carry."""
    weights = spec.data("Fitting").weights
    rows = effective_size(weights / weights.sum())
    rule = spec.restriction
    m = spec.grid.m
    p = rule.n_formula
    if spec.grid.d > 3 and spec.grid.shape and not spec.pairwise and rows < _ROWS_PER_UNKNOWN * m:
        return [
            f"Free potentials on {m:,} points are {rule.formula_unknowns(m):,} unknowns for "
            f"{rows:,.0f} rows. The fit will be slow or noisy. Pass pairwise=True, which needs far "
            "fewer on the same grid, and see shift= and degree= for the terms."
        ]
    affordable = rows / _ROWS_PER_UNKNOWN
    # The terms are to blame only if the intercept alone would be affordable on this grid.
    too_many_unknowns = p > 3 and (rule.constant or m) <= affordable < rule.formula_unknowns(m)
    too_coarse = p >= _MANY_TERMS and p > rows / _ROWS_PER_TERM
    if spec.degree is not None or not (too_many_unknowns or too_coarse):
        return []
    # The term with the most columns in the formula is the first to move.
    name, columns = max(spec.design.terms.items(), key=lambda item: sum(j < p for j in item[1]))
    example = f", such as {name}," if len(columns) >= _MANY_TERMS / 2 else ""
    return [
        f"Each of the {p} terms has its own coefficient at every rank: "
        f"{rule.formula_unknowns(m):,} unknowns for {rows:,.0f} rows, on the grid "
        f"{spec.grid.label}. The fit will be slow or noisy. Move controls and fixed effects"
        f"{example} to shift=, or smooth all the coefficients with degree=1."
    ]


def estimate_notes(statistics: SampleStatistics, spec: Specification) -> list[Note]:
    """What to know about the estimates, with or without standard errors."""
    notes = []
    outcomes = spec.design.outcomes
    if spec.dither is not None:
        steps = spec.dither.steps
        dithered = tuple(np.flatnonzero(steps).tolist())
        listed = ", ".join(f"{outcomes[j]} (step {steps[j]:g})" for j in dithered)
        text = (
            f"Dithered with seed {spec.dither.seed}: {listed}. The quantiles are those of the "
            "outcome spread evenly over its step, and can cross a bound such as zero."
        )
        notes.append(Note(text, Topic.ESTIMATES, outcomes=dithered))
    for name, (count, furthest) in statistics.outliers.items():
        text = (
            f"{count} value(s) of {name} lie far out, as far as {furthest:g}. They count by their "
            "direction alone, except in the objective. Check for codes of missing values."
        )
        notes.append(Note(text, Topic.ESTIMATES, outcomes=(outcomes.index(name),)))
    if statistics.n_singletons:
        text = (
            f"{statistics.n_singletons} row(s) alone in their group were dropped: a fixed effect "
            "fits such a row whatever the other coefficients are."
        )
        notes.append(Note(text, Topic.SAMPLE))
    for name, groups in spec.design.n_groups.items():
        if (rows := statistics.nobs / groups) < _SHORT_PANEL:
            text = (
                f"{name} has {rows:.1f} rows a group. With groups this small, fixed effects bias "
                "the fit away from the centre: spreads, and the changes of coefficients with the "
                "rank, come out too small (by about 15% at 4 rows a group, and 5% at 8)."
            )
            notes.append(Note(text, Topic.OFF_CENTRE))
    return notes


def error_notes(
    statistics: SampleStatistics, spec: Specification, dependence: Dependence
) -> list[Note]:
    """Why this fit's standard errors may mislead."""
    texts = []
    grid = spec.grid
    shifts = len(spec.design.dense_columns) - spec.restriction.n_formula
    unknowns = spec.restriction.formula_unknowns(grid.m) + grid.d * shifts
    if statistics.effective_nobs < _ROWS_PER_UNKNOWN * unknowns:
        texts.append(
            f"Too few rows per unknown ({statistics.effective_nobs / unknowns:.1f}, for "
            f"{unknowns:,} unknowns): standard errors cannot be trusted. Use a coarser grid or "
            "fewer terms, or restrict them with shift= or degree=."
        )
    if statistics.serial_correlation is not None and dependence.dof == np.inf:
        texts.append(
            f"The ranks of neighbouring rows are correlated ({statistics.serial_correlation:.2f}), "
            "but these standard errors take the rows as independent. For a time series use "
            "cov_type='HAC' or bootstrap(block=...); for rows sorted by group, cov_type='cluster'."
        )
    if statistics.high_leverage:
        texts.append(
            f"{statistics.high_leverage} row(s) have leverage above {_LEVERAGE}. Standard errors "
            "cannot be trusted for what rests on them, such as a spline's end or a small category."
        )
    if (clusters := min(dependence.clusters, default=_CLUSTERS)) < _CLUSTERS:
        texts.append(f"With only {clusters} clusters, standard errors cannot be trusted.")
    if grid.shape is None:
        texts.append(
            "Standard errors leave out the error of discretising the ranks to scattered points, "
            "which does not shrink with more rows. Check findings on more points."
        )
    return [Note(text, Topic.STANDARD_ERRORS) for text in texts]


def few_cluster_notes(fitted: Fitted) -> list[Note]:
    """A note for each term with coefficients that rest on one or two clusters."""
    ways = fitted.covariance.cluster_leverages
    if not ways:
        return []
    design = fitted.design
    columns = _examined_columns(fitted)
    rows = sparse.identity(len(design.columns), format="csr")[columns]
    terms = fitted.solution.coordinates.terms.of_rows(sparse.csr_array(rows))
    # What the largest cluster gives of each variance, and what the largest two give.
    shares = np.max([way.largest_shares(terms).cumsum(axis=1) for way in ways], axis=0)
    rests_on = np.select(list(shares.T > _MOST_SHARE), [1, 2], 0)

    notes = []
    for term, own in design.terms.items():
        for count, consequence in _CONSEQUENCES.items():
            found = np.intersect1d(own, columns[rests_on == count]).tolist()
            if not found:
                continue
            subject = f"The coefficient of {design.columns[found[0]]}"
            if len(found) > 1:
                subject = f"Each of {len(found)} coefficients of {term}"
            text = f"{subject} rests on {consequence}"
            notes.append(Note(text, Topic.STANDARD_ERRORS, columns=tuple(found)))
    return notes


def _examined_columns(fitted: Fitted) -> Array:
    """All but the intercept and the fixed effects that have a level or more for each cluster.

    Those are controls, whose coefficients rest on single clusters by design.
    """
    design = fitted.design
    examined = np.array([name != "Intercept" for name in design.columns])
    for term, columns in design.fixed_effects.items():
        examined[columns] = design.n_groups[term] < (fitted.covariance.clusters or 0)
    return np.flatnonzero(examined)
