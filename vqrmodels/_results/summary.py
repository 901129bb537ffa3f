"""The summary of a fit, and the header, tables and notes that other summaries share with it.

This module decides what they say, and `vqrmodels._tables` how they look.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from vqrmodels import _tables
from vqrmodels._errors import InputError, SolverError, collected_warnings
from vqrmodels._results import where
from vqrmodels._results.effects import surfaces
from vqrmodels._results.effects.coefficients import chosen_columns
from vqrmodels._results.effects.cross import CrossTables
from vqrmodels._results.effects.rank_shares import shares_below
from vqrmodels._results.fitted import Fitted, rank_label
from vqrmodels._results.notes.caveats import notes_on
from vqrmodels._results.notes.extrapolation import extrapolation_notes
from vqrmodels._results.notes.point_masses import MARK
from vqrmodels._results.notes.topics import Topic
from vqrmodels._tables import Number, Report, Table
from vqrmodels._types import Array, AtLike, RankLike

_SPLINE = re.compile(r"\b(bs|cr|cc|te)\(")
_SHIFTS = ": shifts, the same at every rank"
_MOST_NAMED = 12


class SummaryMethods:
    """The part of `VQRResults` that reports the fit as a whole."""

    _fitted: Fitted

    def summary(
        self,
        u: RankLike | None = None,
        *,
        at: AtLike | None = None,
        alpha: float = 0.05,
        terms: str | Sequence[str] | None = None,
    ) -> Summary:
        """The fit, its coefficients, and whether the outcomes are complements or substitutes.

        Parameters
        ----------
        u : array_like, (d,) or (k, d), optional
            One rank or several; the reference's centre by default.
        at : mapping, frame or "overall", optional
            The covariates of the cross-derivatives, as for `cross_derivatives`.
        alpha : float
            One less the intervals' level, and the level of the verdicts.
        terms : str or list of str, optional
            The terms, columns or covariates to show. By default, all but the fixed effects, which
            the header counts.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With `tables`, `as_text`, `as_latex`, `as_html` and `as_csv`.

        Examples
        --------
        Print the whole summary, or one of its tables. The last says how the outcomes go together.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> print(res.summary().tables[-1])
        Average cross-derivatives at z1 = 0.528797
        ================================================================================
                    estimate     std err     P>|z|     [0.025     0.975]         verdict
        --------------------------------------------------------------------------------
        y1, y2        0.5397      0.0596     0.000     0.4228     0.6566     complements
        ================================================================================
        """
        columns = chosen_columns(self._fitted.design, terms)
        return summarise(self._fitted, u, at, alpha, columns)

    def summary_frame(
        self,
        u: RankLike | None = None,
        *,
        alpha: float = 0.05,
        terms: str | Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """The coefficients of `summary` as a long frame.

        Parameters
        ----------
        u, alpha, terms
            As for `summary`.

        Returns
        -------
        pandas.DataFrame
            With the columns of `beta_surface`.

        Examples
        --------
        The effect of z1 at a low and a high rank:

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> frame = res.summary_frame([[0.25, 0.25], [0.75, 0.75]], terms="z1")
        >>> frame[["u_y1", "u_y2", "outcome", "estimate", "std_err"]].round(2)
           u_y1  u_y2 outcome  estimate  std_err
        0  0.25  0.25      y1      0.49     0.15
        1  0.25  0.25      y2     -1.93     0.16
        2  0.75  0.75      y1      1.20     0.17
        3  0.75  0.75      y2     -1.06     0.15
        """
        fitted = self._fitted
        ranks = _some_ranks(fitted, u)
        columns = chosen_columns(fitted.design, terms)
        return surfaces.coefficient_frame(fitted, ranks, columns, alpha, None)

    def _repr_html_(self) -> str:
        return as_displayed(self.summary)


def summarise(
    fitted: Fitted,
    u: Any,
    at: Any,
    alpha: float,
    columns: Sequence[int],
    outcome: int | None = None,
) -> Summary:
    """The fit, the `columns` for each rank and outcome, and the verdicts at `at`.

    For one `outcome`, its equation alone.
    """
    design = fitted.design
    ranks = _some_ranks(fitted, u)
    header = model_facts(fitted) | _solution_facts(fitted) | fitted.covariance.describe()
    tables = [_tables.facts("Vector Quantile Regression Results", header)]
    varying = [column for column in columns if column < design.n_formula]
    shifts = [column for column in columns if column >= design.n_formula]
    places = [f" at {rank_label(rank)}" for rank in ranks]
    tables += _equations(fitted, ranks, places, varying, alpha, outcome)
    tables += _equations(fitted, ranks[:1], [_SHIFTS], shifts, alpha, outcome)

    notes = extrapolation_notes(fitted.grid, ranks) if varying else []
    if design.formula is not None and any(_SPLINE.search(design.columns[k]) for k in columns):
        notes.append("A spline's coefficients mean little alone: see get_margeff().")
    if design.controls:
        notes.append(
            f"The first stage's residuals are {', '.join(design.controls)}. Coefficients and "
            "margins hold them fixed, and so are causal. Coefficients are for residuals of zero. "
            "Margins and predictions use a row's own if it has the instruments, and else zero. "
            "distribution() averages over them. The standard errors count the first stage."
        )
    if design.fixed_effects and "Intercept" in [design.columns[k] for k in columns]:
        notes.append("The intercept is that of the fixed effects' reference group.")

    # A bad `at` is the user's error, and raises. Any other obstacle only costs one table.
    points = None if at is None else [where.read(fitted, at).point]
    if fitted.grid.d > 1 and outcome is None:
        try:
            points = points or [where.read(fitted, None).point]
            cross = CrossTables(fitted, points, alpha)
            place = "" if where.is_one_unit(at) else f" over {where.population_of(at)}"
            if values := without_shifts(fitted, points[0].values):
                place = f" at {where.described(values)}"
            tables.append(cross_table(cross, place))
            notes.append(cross.reading)
        except (InputError, SolverError) as error:
            notes.append(f"No cross-derivatives are shown. {error}")
    # This is the summary of the whole fit, so it warns of what it does not show too.
    notes += notes_on(fitted, Topic.ALL, columns, None if outcome is None else [outcome])
    return Report(tables, [*notes, closing_note(fitted)])


def _equations(
    fitted: Fitted,
    ranks: Array,
    places: list[str],
    columns: list[int],
    alpha: float,
    outcome: int | None,
) -> list[Table]:
    """A block for each rank and outcome, titled by the outcome and the rank's place."""
    if not columns:
        return []
    frame = surfaces.coefficient_frame(fitted, ranks, columns, alpha, False).set_index("term")
    rows = np.arange(len(frame)).reshape(len(ranks), fitted.grid.d, len(columns))
    shares = shares_below(fitted, ranks) if columns[0] < fitted.design.n_formula else None
    tables = []
    for k, place in enumerate(places):
        for j, name in enumerate(fitted.design.outcomes):
            if outcome not in (None, j):
                continue
            table = estimates_table(fitted, name + place, frame.iloc[rows[k, j]], alpha, "coef")
            if shares is not None:
                table.subtitle = f"{shares[k, j]:.1%} of the rows have {name} below this point"
            tables.append(table)
    return tables


def without_shifts(fitted: Fitted, values: Mapping[str, Any]) -> dict[str, Any]:
    """Without the covariates of shifts alone, which move no cross-derivative."""
    design = fitted.design
    if design.n_formula == len(design.columns):
        return dict(values)
    return {
        name: value
        for name, value in values.items()
        if min(design.columns_involving(name), default=0) < design.n_formula
    }


def _some_ranks(fitted: Fitted, u: Any) -> Array:
    """A user's ranks, the centre by default, and at least one."""
    ranks = fitted.ranks(u)
    if not len(ranks):
        raise InputError("u holds no ranks. Give at least one, or leave it out for the centre.")
    return ranks


def as_displayed(summary: Callable[[], Summary]) -> str:
    """A summary's HTML. Merely showing an object warns of nothing, so warnings become notes."""
    with collected_warnings() as notes:
        report = summary()
    if notes:
        report.add_extra_txt([*filter(None, [report.extra_txt]), *notes])
    return report.as_html()


def estimates_table(
    fitted: Fitted, title: str, frame: pd.DataFrame, alpha: float, heading: str
) -> Table:
    """Estimates with their inference, under a title that says if they lie at a point mass."""
    if "point_mass" in frame and frame["point_mass"].any():
        title += f", {MARK}" if frame["point_mass"].all() else f", in part {MARK}"
    statistic = "t" if fitted.covariance.use_t else "z"
    lacking = fitted.covariance.kind == "none"
    return _tables.estimates(title, frame, alpha, None if lacking else statistic, heading)


def model_facts(fitted: Fitted) -> dict[str, str]:
    """The header's lines on what was fitted."""
    design = fitted.design
    facts = fitted.statistics
    grid = fitted.grid
    if design.formula is None:
        lines = {"Outcomes": ", ".join(design.outcomes)}
    else:
        lines = {"Formula": _one_line(design.formula)}
    if (stage := design.first_stage) is not None and fitted.first_stage is not None:
        lines["Instruments"] = ", ".join(stage.design.columns[k] for k in stage.excluded)
        strengths = zip(stage.design.outcomes, fitted.first_stage[:, -1], strict=True)
        lines["First-stage F"] = ", ".join(f"{each:.1f} for {name}" for name, each in strengths)
    lines |= _restriction_facts(fitted)
    lines["No. observations"] = Number.whole(facts.nobs)
    lines["Rows dropped"] = f"{facts.n_missing} (missing values)"
    if facts.n_singletons:
        lines["Rows dropped"] += f", {facts.n_singletons} (alone in their group)"
    if facts.weighted:
        lines["Weights"] = f"treated as sampling weights (effective n {facts.effective_nobs:.0f})"
    lines["Reference"] = grid.law.name
    if grid.shape is None:
        lines["Grid"] = grid.label
    elif grid.d == 1:
        lines["Grid"] = f"{grid.m} points"
    else:
        lines["Grid"] = f"{grid.label} ({grid.m} points)"
    if (fitted.spec.scale != 1).any():
        lines["Scale"] = where.described(dict(zip(design.outcomes, fitted.spec.scale, strict=True)))
    elif grid.d > 1:
        lines["Scale"] = "none"
    if (dither := fitted.spec.dither) is not None:
        steps = zip(design.outcomes, dither.steps, strict=True)
        lines["Dither"] = f"{where.described({name: step for name, step in steps if step})} (steps)"
    if fitted.settings.method == "exact":
        return lines | {"Method": "exact", "Solver": fitted.settings.solver_name}
    return lines | {"Method": "entropic", "Epsilon": Number.measure(fitted.solution.epsilon or 0)}


def _restriction_facts(fitted: Fitted) -> dict[str, str]:
    design = fitted.design
    degree = fitted.spec.degree
    lines = {}
    shifts = [
        term
        for term, columns in design.terms.items()
        if term not in design.fixed_effects and columns and columns[0] >= design.n_formula
    ]
    if shifts:
        more = f" and {len(shifts) - _MOST_NAMED} more" if len(shifts) > _MOST_NAMED else ""
        lines["Shifts"] = " + ".join(shifts[:_MOST_NAMED]) + more
    if design.fixed_effects:
        lines["Fixed effects"] = ", ".join(
            f"{term} ({count:,} groups)" for term, count in design.n_groups.items()
        )
    if degree is not None:
        kind = "polynomials in the rank" if degree else "the same at every rank"
        lines["Degree"] = f"{degree} (coefficients but the intercept are {kind})"
    if fitted.spec.pairwise:
        lines["Potentials"] = "pairwise (sums of functions of one rank and of two)"
    return lines


def _one_line(text: str) -> str:
    return re.sub(r"\s*\n\s*", " ", text.strip())


def _solution_facts(fitted: Fitted) -> dict[str, str]:
    solution = fitted.solution
    gap = f"{solution.duality_gap:.2e} of the residual scale"
    if fitted.settings.method != "exact":
        gap += ": a bound on the distance from this smoothed fit's objective to the exact optimum"
    return {"Objective": Number.measure(solution.objective), "Certified gap": gap}


def closing_note(fitted: Fitted) -> str:
    """The last note of every summary."""
    if fitted.covariance.kind == "none":
        return "No standard errors: refit with cov_type='robust', or call bootstrap()."
    return "The evidence for the standard errors' coverage is simulation, not proof."


def cross_table(cross: CrossTables, place: str = "") -> Table:
    """The average cross-derivatives, a row for each pair. `place` ends the title."""
    by_pair = cross.average.set_axis([pair_label(key, cross.along) for key in cross.average.index])
    title = f"Average cross-derivatives{place}"
    return estimates_table(cross.fitted, title, by_pair, cross.alpha, "estimate")


def pair_label(key: Iterable[Any], along: str | None) -> str:
    """A row's label, from its value of `along`, if any, and its two outcomes."""
    *value, first, second = key
    pair = f"{first}, {second}"
    return pair if along is None else f"{pair} at {where.described({along: value[0]})}"
