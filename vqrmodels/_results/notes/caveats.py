"""Notes on how far to trust a fit."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from vqrmodels._fit.specification import Specification, effective_size
from vqrmodels._inference.covariance import ONE_CLUSTER
from vqrmodels._inference.dependence import Dependence
from vqrmodels._results.diagnostics.spread_bias import spread_bias_notes
from vqrmodels._results.effects.coefficients import unit_rows
from vqrmodels._results.fitted import HIGH_LEVERAGE, Fitted, SampleStatistics, once_per_fit
from vqrmodels._results.notes.point_masses import point_mass_notes
from vqrmodels._results.notes.topics import Note, Topic

# Past these, benchmarks/coverage.py finds intervals or tests off their nominal levels.
_ROWS_PER_UNKNOWN = 2.0
_CLUSTERS = 30

_WEAK = 10  # Staiger and Stock's (1997) rule
_SHORT_PANEL = 12  # rows a group
_MANY_TERMS = 20
_ROWS_PER_TERM = 200  # with fewer rows, many free terms leave only a coarse grid

# Of a coefficient's variance. Two of three treated clusters give less than two thirds.
_MOST_SHARE = 0.75
_CONSEQUENCES = {
    1: f"one cluster. {ONE_CLUSTER}",
    2: "two clusters at most. Its standard error has about one degree of freedom, so its "
    "intervals are very wide, and its tests can show little.",
}


def notes_on(
    fitted: Fitted,
    topics: Topic,
    columns: Collection[int] | None = None,
    outcomes: Collection[int] | None = None,
) -> list[str]:
    """The text of the notes that a result needs; see `Note.bears_on`."""
    return [note.text for note in all_notes(fitted) if note.bears_on(topics, columns, outcomes)]


@once_per_fit
def all_notes(fitted: Fitted) -> list[Note]:
    """Every reason that the rows give to take care with the estimates and their errors."""
    notes = point_mass_notes(fitted) + estimate_notes(fitted.statistics, fitted.spec)
    notes += spread_bias_notes(fitted) + weak_instrument_notes(fitted)
    if fitted.covariance.kind != "none":
        notes += error_notes(fitted.statistics, fitted.spec, fitted.covariance.dependence)
        notes += few_cluster_notes(fitted)
    return notes


def weak_instrument_notes(fitted: Fitted) -> list[Note]:
    """A note for each covariate that its instruments hardly move."""
    if fitted.design.first_stage is None or fitted.first_stage is None:
        return []
    names = fitted.design.first_stage.design.outcomes
    texts = [
        f"The instruments of {name} are weak: the first stage's F is {strength:.3g}, under "
        f"{_WEAK}. Estimates are then biased, and intervals too short. Find stronger instruments."
        for name, strength in zip(names, fitted.first_stage[:, -1], strict=True)
        if not strength >= _WEAK
    ]
    return [Note(text, Topic.ESTIMATES | Topic.LAW) for text in texts]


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
            f"Dithered with seed {spec.dither.seed}: {listed}. The coefficients are those of the "
            "outcome spread evenly over its step. distribution() describes the recorded values."
        )
        notes.append(Note(text, Topic.ESTIMATES, outcomes=dithered))
    for name, (count, furthest) in statistics.outliers.items():
        text = (
            f"{count} value(s) of {name} lie far out, as far as {furthest:g}. They count by their "
            "direction alone, except in the objective and in a distribution's means, spreads and "
            "correlations. Check for codes of missing values."
        )
        notes.append(Note(text, Topic.ESTIMATES | Topic.LAW, outcomes=(outcomes.index(name),)))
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
                "the coefficients away from the centre: their changes with the rank come out too "
                "small (by about 15% at 4 rows a group, and 5% at 8). distribution() restores the "
                "spread that they absorb."
            )
            notes.append(Note(text, Topic.OFF_CENTRE))
    return notes


def error_notes(
    statistics: SampleStatistics, spec: Specification, dependence: Dependence
) -> list[Note]:
    """Why this fit's standard errors may mislead."""
    of_coefficients = []
    of_all = []
    grid = spec.grid
    shifts = len(spec.design.dense_columns) - spec.restriction.n_formula
    unknowns = spec.restriction.formula_unknowns(grid.m) + grid.d * shifts
    if statistics.effective_nobs < _ROWS_PER_UNKNOWN * unknowns:
        of_coefficients.append(
            f"Too few rows per unknown ({statistics.effective_nobs / unknowns:.1f}, for "
            f"{unknowns:,} unknowns): the coefficients' intervals are too wide. Use a coarser grid "
            "or fewer terms, or restrict them with shift= or degree=."
        )
    if statistics.serial_correlation is not None and dependence.dof == np.inf:
        of_all.append(
            f"The ranks of neighbouring rows are correlated ({statistics.serial_correlation:.2f}), "
            "but these standard errors take the rows as independent. For a time series use "
            "cov_type='HAC' or bootstrap(block=...); for rows sorted by group, cov_type='cluster'."
        )
    if statistics.high_leverage:
        of_coefficients.append(
            f"{statistics.high_leverage} row(s) have leverage above {HIGH_LEVERAGE}. Standard "
            "errors cannot be trusted for what rests on them, such as a spline's end or a small "
            "category."
        )
    if (clusters := min(dependence.clusters, default=_CLUSTERS)) < _CLUSTERS:
        of_coefficients.append(
            f"With only {clusters} clusters, standard errors are noisy. Intervals allow for that, "
            "but Wald tests of several restrictions have little power."
        )
    if grid.shape is None:
        of_coefficients.append(
            "Standard errors leave out the error of discretising the ranks to scattered points, "
            "which does not shrink with more rows. Check findings on more points."
        )
    notes = [Note(text, Topic.STANDARD_ERRORS) for text in of_coefficients]
    return notes + [
        Note(text, Topic.STANDARD_ERRORS | Topic.LAW | Topic.DEPENDENCE) for text in of_all
    ]


def few_cluster_notes(fitted: Fitted) -> list[Note]:
    """A note for each term with coefficients that rest on one or two clusters."""
    ways = fitted.covariance.cluster_leverages
    if not ways:
        return []
    design = fitted.design
    columns = np.arange(len(design.columns))
    terms = fitted.solution.coordinates.terms.of_rows(unit_rows(design, columns))
    rests_on = np.any([way.rests_on_one(terms) for way in ways], axis=0).astype(int)
    # Of the others, the share of each variance that the largest two clusters give.
    others = np.flatnonzero(rests_on == 0)
    shares = np.max([way.largest_shares(terms[others]).sum(axis=1) for way in ways], axis=0)
    rests_on[others[shares > _MOST_SHARE]] = 2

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
