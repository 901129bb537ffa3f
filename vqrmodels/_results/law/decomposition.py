"""A gap between two groups' distributions, split into composition and structure."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from vqrmodels._errors import collected_warnings, warn
from vqrmodels._numerics.quantiles import weighted_quantile
from vqrmodels._results import where
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.law import report
from vqrmodels._results.law.by_term import DecompositionByTerm
from vqrmodels._results.law.cloud import Law
from vqrmodels._results.law.combination import Combination
from vqrmodels._results.law.donors import Donors
from vqrmodels._results.law.expressions import ExpressionLike
from vqrmodels._results.law.sampling import DrawnSurvey, Survey
from vqrmodels._results.summary import model_facts
from vqrmodels._runtime.blas import one_blas_thread
from vqrmodels._types import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_USUAL = 0.99  # the share of the base group's rows whose leverage counts as usual
_MOST_UNUSUAL = 0.15  # of the other group. A normal covariate passes it with means 1.5 sd apart


class Decomposition(Combination):
    """The gap between two groups, from `vqrmodels.decompose`.

    Each statistic has an outer index, `part`, and is the other group's less the base group's:

    - "composition": the base group's fit on the other group's covariates, less on its own;
    - "structure": the other group's fit less the base group's, on the other group's covariates;
    - "total": their sum;
    - "observed": the same gap in the data.

    Examples
    --------
    >>> from vqrmodels import datasets, decompose
    >>> data = datasets.load_uk_budgets()
    >>> gap = decompose("food + fuel ~ np.log(totexpend)", data, by="kids", base=1, grid=6)
    >>> gap.mean(of="food")[["estimate", "std_err"]].round(1)
                         estimate  std_err
    part        outcome
    composition food          1.3      0.3
    structure   food          3.8      0.5
    total       food          5.1      0.6
    observed    food          5.1      0.6
    """

    def __init__(
        self,
        fits: list[Fitted],
        names: list[str],
        survey: Survey,
        masks: list[Array],
        start: float,
    ) -> None:
        """The base group is first in `fits`, `names` and `masks`, which select from its sample."""
        self._arguments = masks, start
        places = [np.flatnonzero(mask[masks[0] | masks[1]]) for mask in masks]
        base, other = (Donors(fit, survey, own) for fit, own in zip(fits, places, strict=True))

        def law(donors: Donors, among: Donors) -> Law:
            rows = where.read(among.fitted, "overall")
            if donors is base:
                exog = survey.rows.exog[among.sampling.places]  # in the base group's columns
                rows = replace(rows, exog=exog, before=exog)
            return Law.at(donors, rows, start=start, rows_of=among)

        of_base = law(base, base)
        counterfactual = law(base, other)
        of_other = law(other, other)
        parts = {
            "composition": [(1.0, counterfactual), (-1.0, of_base)],
            "structure": [(1.0, of_other), (-1.0, counterfactual)],
            "total": [(1.0, of_other), (-1.0, of_base)],
            "observed": [(1.0, Law(other)), (-1.0, Law(base))],
        }
        super().__init__(list(parts.values()), pd.Index(list(parts), name="part"), fits)
        self._names = names
        self._fit_names = [f"the fit for {name}" for name in names]
        self._survey = survey
        self._overlap_notes = _overlap_notes(fits[0], survey, places, names)
        for note in self._overlap_notes:
            warn(note)

    def by_term(
        self, groups: Mapping[str, str | Sequence[str]] | None = None
    ) -> DecompositionByTerm:
        """Split the composition and the structure among the terms, shifts and fixed effects.

        Parameters
        ----------
        groups : mapping, optional
            Terms to report as one, under a name: ``{"experience": ["exper", "I(exper**2)"]}``.

        Returns
        -------
        DecompositionByTerm

        Examples
        --------
        >>> from vqrmodels import datasets, decompose
        >>> data = datasets.load_uk_budgets()[:600]
        >>> gap = decompose("food + fuel ~ ltotexpend + age", data, by="kids", grid=4)
        >>> gap.by_term().quantile(0.9, of="food").loc["composition", ["estimate"]].round(1)
                                estimate
        term       outcome q
        ltotexpend food    0.9       1.4
        age        food    0.9      -0.0
        remainder  food    0.9      -0.1
        """
        masks, start = self._arguments
        survey = DrawnSurvey(self._survey.rows, self._survey.inference)
        with collected_warnings(), one_blas_thread():  # they were given for this gap
            drawn = Decomposition(self._fits, self._names, survey, masks, start)
        parts = Combination(drawn._parts[:2], None, self._fits)
        rows = np.flatnonzero(masks[0] | masks[1])
        model = model_facts(self._fits[0])
        facts: dict[str, str] = {
            k: model[k] for k in ("Formula", "Shifts", "Fixed effects") if k in model
        }
        facts |= self._facts
        return DecompositionByTerm(parts, survey, rows, groups, facts)

    def summary(
        self, q: float | Sequence[float] = (0.1, 0.5, 0.9), *, alpha: float = 0.05
    ) -> Summary:
        """A table for each part: quantiles, means, standard deviations and correlations.

        Parameters
        ----------
        q, alpha
            As for `quantile`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and has `as_latex`, `as_html` and `as_csv`.

        Examples
        --------
        >>> from vqrmodels import datasets, decompose
        >>> data = datasets.load_uk_budgets()
        >>> gap = decompose("food + fuel ~ np.log(totexpend)", data, by="kids", base=1, grid=6)
        >>> [table.title for table in gap.summary().tables[1:]]
        ['composition', 'structure', 'total', 'observed']
        """
        base = self._names[0]
        meaning = (
            f"Composition is the part of the gap that the covariates explain, under the fit for "
            f"{base}. Structure is the rest. A total far from the observed gap means a poor fit."
        )
        notes = [meaning, *self._overlap_notes]
        return report.summarise(self, "Decomposition of a Gap", self._facts, q, alpha, notes)

    def plot(
        self,
        *,
        q: Sequence[float] | None = None,
        of: ExpressionLike | None = None,
        given: ExpressionLike | None = None,
        alpha: float = 0.05,
        fig: Figure | None = None,
    ) -> Figure:
        """Draw the parts of the gap in each outcome's quantiles, with uniform bands.

        Parameters
        ----------
        q : list of float, optional
            By default 0.05 to 0.95.
        of, given, alpha
            As for `quantile`.
        fig : matplotlib.figure.Figure, optional
            Where to draw; a new figure by default.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from vqrmodels import datasets, decompose
        >>> data = datasets.load_uk_budgets()
        >>> gap = decompose("food + fuel ~ np.log(totexpend)", data, by="kids", base=1, grid=6)
        >>> gap.plot(of="food", q=[0.25, 0.5, 0.75]).savefig("decomposition.png")
        """
        from vqrmodels.graphics._distributions import plot_decomposition

        return plot_decomposition(self, q, of, given, alpha, fig)

    @property
    def _facts(self) -> dict[str, str]:
        base, other = self._names
        counts = [fitted.statistics.nobs for fitted in self._fits]
        facts = {
            "No. observations": f"{counts[0]} with {base}, and {counts[1]} with {other}",
            "Gap": self._description,
        }
        if self._fits[0].statistics.weighted:
            facts["Weights"] = "treated as sampling weights"
        if clusters := self._survey.inference.dependence(self._survey.size).clusters:
            facts["Clusters"] = " and ".join(map(str, clusters))
        return facts

    @property
    def _description(self) -> str:
        return f"{self._names[1]}, less {self._names[0]}"

    def __repr__(self) -> str:
        return f"<Decomposition of {', '.join(self._outcomes)}: {self._description}>"

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())


def _overlap_notes(
    base: Fitted, survey: Survey, places: list[Array], names: list[str]
) -> list[str]:
    """Whether the base group's fit must extrapolate to reach the other group's covariates.

    The terms are orthonormal over the base group, so a row's squared length in them is its
    Mahalanobis distance from that group, or its leverage.
    """
    leverage = np.sum(base.solution.coordinates.terms.x(survey.rows.exog) ** 2, axis=1)
    own, others = places
    usual = weighted_quantile(leverage[own], survey.rows.weights[own], _USUAL) * (1 + 1e-9)
    share = np.average(leverage[others] > usual, weights=survey.rows.weights[others])
    if share <= _MOST_UNUSUAL:
        return []
    return [
        f"The groups' covariates barely overlap: {share:.0%} of the rows with {names[1]} lie "
        f"further out than {_USUAL:.0%} of those with {names[0]}. The split into composition and "
        "structure then rests on extrapolation. Keep to rows that both groups have, with subset=."
    ]
