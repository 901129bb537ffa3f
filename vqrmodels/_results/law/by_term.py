"""A decomposition's parts by term, as users receive them. `rif` computes them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from vqrmodels import _options, _tables
from vqrmodels._design import Design
from vqrmodels._errors import InputError
from vqrmodels._inference import intervals
from vqrmodels._results.law import differences, statistics
from vqrmodels._results.law.combination import Combination, under
from vqrmodels._results.law.estimates import Estimate
from vqrmodels._results.law.expressions import ExpressionLike
from vqrmodels._results.law.questions import Questions, read_levels
from vqrmodels._results.law.rif import RifRegressions
from vqrmodels._results.law.sampling import DrawnSurvey, root_of_draws
from vqrmodels._results.law.statistics import Statistic
from vqrmodels._results.law.support import degrees_of_freedom
from vqrmodels._runtime.blas import one_blas_thread
from vqrmodels._types import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PARTS = ["composition", "structure"]
_OWN_ROWS = "Intercept", "remainder"


class DecompositionByTerm(Questions):
    """A gap's composition and structure, split among the terms. From `Decomposition.by_term`.

    Each statistic has the outer index (`part`, `term`). A part's rows sum to the gap's own, with
    the row "remainder" for what the regressions of influence functions leave unexplained.

    Examples
    --------
    >>> from vqrmodels import datasets, decompose
    >>> data = datasets.load_uk_budgets()[:600]
    >>> gap = decompose("food + fuel ~ ltotexpend + age", data, by="kids", grid=4)
    >>> gap.by_term().mean(of="food")[["estimate", "std_err"]].round(1)
                                    estimate  std_err
    part        term       outcome
    composition ltotexpend food          1.2      0.5
                age        food         -0.0      0.1
                remainder  food         -0.0      0.1
    structure   ltotexpend food         17.2     12.2
                age        food          2.7      3.1
                Intercept  food        -16.7     11.2
                remainder  food         -0.0      0.1
    """

    def __init__(
        self, gap: Combination, survey: DrawnSurvey, rows: Array, groups: Any, facts: dict[str, str]
    ) -> None:
        """`gap` has the parts composition and structure, with their errors from the `survey`.

        `rows` are the survey's positions in the base group's sample.
        """
        base = gap._fits[0]
        self._gap = gap
        self._survey = survey
        self._facts = facts
        self._outcomes = base.design.outcomes
        terms = _terms(base.design, groups)
        self._terms = [*terms, *_OWN_ROWS]
        self._labels = pd.MultiIndex.from_product([_PARTS, self._terms], names=["part", "term"])
        self._labels = self._labels.delete(len(terms))  # a constant has no composition
        # The base group's sample holds the other group's rows too, with no weight.
        sample = base.spec.rows("by_term()")
        self._recorded = dict(zip(self._outcomes, base.spec.recorded()[rows].T, strict=True))
        is_other = ~sample.counted[rows]
        codes = base.design.factors_in(sample.frame.iloc[rows])
        self._regressions = RifRegressions(
            base.design, survey.rows.exog, codes, survey.rows.weights, is_other, [*terms.values()]
        )

    @one_blas_thread()
    def _frame(self, statistic: Statistic, given: Any, alpha: float, bands: bool) -> pd.DataFrame:
        survey = self._survey
        holds = self._condition(given)
        condition = np.ones(survey.size) if holds is None else 1.0 * holds(self._recorded)
        values = [each(self._recorded) for each in statistic.variables]
        values = [np.where(condition > 0, each, 0.0) for each in values]

        def parts(factors: Array | float) -> Array:
            return self._regressions.of(statistic, values, condition, factors)

        wholes, notes = self._gap._signed_estimates(statistic, holds)
        point = parts(1.0)
        roots = []
        if survey.inference.wanted:
            for way, factor in enumerate(survey.factors):
                draws = np.array([parts(each) for each in survey.factors_of(way)])
                roots.append(factor * root_of_draws(draws))

        def of_term(k: int) -> Estimate:
            return Estimate(point[k], {survey: [root[:, k] for root in roots]} if roots else None)

        count = len(point) // 2
        blocks = []
        for whole, part, own in zip(
            wholes, self._gap._parts, np.split(np.arange(len(point)), [count]), strict=True
        ):
            dof = degrees_of_freedom(part)
            terms = [of_term(k) for k in own]
            remainder = whole + [(-1.0, each) for each in terms]
            for sides in [*([(1.0, each)] for each in terms), remainder]:
                blocks.append(differences.inference(sides, dof, alpha, np.inf, bands))
        # With its levels in the rows' order, pandas finds a part and a term with no warning.
        index = under(self._labels, statistic.index)
        levels = [pd.Index(_PARTS), pd.Index(self._terms), *index.levels[2:]]
        codes = [each.get_indexer(index.get_level_values(k)) for k, each in enumerate(levels)]
        index = pd.MultiIndex(levels, codes, names=index.names)
        table = pd.DataFrame(np.vstack(blocks), index, intervals.columns(bands))
        if np.isnan(point).any():
            notes.append("Too few rows of a group support some of these numbers, which are NaN.")
        table.attrs["notes"] = notes
        return table

    def summary(
        self, q: float | Sequence[float] = (0.1, 0.5, 0.9), *, alpha: float = 0.05
    ) -> Summary:
        """A table for each outcome's mean, quantiles and spread, and one for the correlations.

        Parameters
        ----------
        q : float or list of float
            The quantiles.
        alpha : float
            A star marks a part whose p-value is below this.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and has `as_latex`, `as_html` and `as_csv`.

        Examples
        --------
        >>> from vqrmodels import datasets, decompose
        >>> data = datasets.load_uk_budgets()[:600]
        >>> gap = decompose("food + fuel ~ ltotexpend + age", data, by="kids", grid=4)
        >>> print(gap.by_term().summary(0.5).tables[1])
        food
        ================================================================================
                                              mean            q = 0.5                std
        --------------------------------------------------------------------------------
        composition: ltotexpend              1.17*              0.88*              0.96*
                                            (0.50)             (0.42)             (0.45)
        composition: age                    -0.023             -0.008              0.000
                                           (0.072)            (0.062)            (0.041)
        composition: remainder               -0.03              0.58*             -1.33*
                                            (0.11)             (0.27)             (0.43)
        structure: ltotexpend                   17                 21                -20
                                              (12)               (15)               (18)
        structure: age                         2.7               8.1*               -1.4
                                             (3.1)              (4.0)              (4.0)
        structure: Intercept                   -17                -26                 20
                                              (11)               (15)               (17)
        structure: remainder                 -0.01              -0.08              1.39*
                                            (0.11)             (0.62)             (0.60)
        ================================================================================
        """
        alpha = _options.probability("alpha", alpha)
        levels = read_levels(q)
        outcomes = self._variables(None)
        shown = (
            statistics.Mean(outcomes),
            statistics.Quantiles(outcomes, levels),
            statistics.Spread(outcomes),
        )
        frames = [self._frame(each, None, alpha, False) for each in shown]
        headings = ["mean", *(f"q = {level:g}" for level in levels), "std"]
        tables = [_tables.facts("Decomposition of a Gap by Term", self._facts)]
        rows = [f"{part}: {term}" for part, term in self._labels]

        def side_by_side(title: str, columns: list[str], own: list[pd.DataFrame]) -> _tables.Table:
            numbers = [each.to_numpy().reshape(len(rows), -1, each.shape[1]) for each in own]
            return _tables.stacked(title, rows, columns, np.hstack(numbers), alpha)

        for name in self._outcomes:
            own = [each[each.index.get_level_values("outcome") == name] for each in frames]
            tables.append(side_by_side(name, headings, own))
        if len(outcomes) > 1:
            correlation = statistics.Correlation(outcomes)
            frames.append(self._frame(correlation, None, alpha, False))
            pairs = [", ".join(pair) for pair in correlation.index]
            tables.append(side_by_side("Correlations", pairs, frames[-1:]))
        meaning = (
            f"Standard errors are in brackets, and * marks p < {alpha:g}. The parts are from "
            "regressions of recentred influence functions, and a remainder is what those leave. A "
            "number's part of the structure depends on where its zero is."
        )
        cautions = dict.fromkeys(note for each in frames for note in each.attrs["notes"])
        return _tables.Report(tables, [meaning, *cautions])

    def plot(
        self,
        *,
        q: Sequence[float] | None = None,
        of: ExpressionLike | None = None,
        alpha: float = 0.05,
        fig: Figure | None = None,
    ) -> Figure:
        """Draw each term's part of the gap in each outcome's quantiles, with intervals.

        Parameters
        ----------
        q : list of float, optional
            By default the deciles.
        of, alpha
            As for `quantile`.
        fig : matplotlib.figure.Figure, optional
            Where to draw; a new figure by default.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from vqrmodels import datasets, decompose
        >>> data = datasets.load_uk_budgets()[:600]
        >>> gap = decompose("food + fuel ~ ltotexpend + age", data, by="kids", grid=4)
        >>> gap.by_term().plot(of="food").savefig("by_term.png")
        """
        from vqrmodels.graphics._distributions import plot_by_term

        table = self.quantile(
            [k / 10 for k in range(1, 10)] if q is None else q, of=of, alpha=alpha
        )
        return plot_by_term(table, self._facts["Gap"], alpha, fig)

    def __repr__(self) -> str:
        return f"<Decomposition by term of {', '.join(self._outcomes)}: {self._facts['Gap']}>"

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())


def _terms(design: Design, groups: Any) -> dict[str, list[int]]:
    """The design columns of each term, or of each of a user's `groups` of terms."""
    terms = {name: own for name, own in design.terms.items() if own and name != "Intercept"}
    if groups is not None and not isinstance(groups, Mapping):
        raise InputError('groups must map a name to terms, as in {"experience": ["exper", "sq"]}.')
    owners: dict[str, str] = {}
    for group, members in (groups or {}).items():
        for member in [members] if isinstance(members, str) else members:
            columns = set(design.columns_of(member))
            for name in (name for name, own in terms.items() if columns & set(own)):
                if owners.setdefault(name, str(group)) != str(group):
                    raise InputError(f"The term {name} is in two groups. Keep it in one.")
    merged: dict[str, list[int]] = {}
    for name, own in terms.items():
        merged.setdefault(owners.get(name, name), []).extend(own)
    taken = {*_OWN_ROWS, *(name for name in terms if name not in owners)}
    if clashes := (set(owners.values()) & taken) | (merged.keys() & set(_OWN_ROWS)):
        raise InputError(f"Two rows would be named {clashes.pop()!r}. Give one a name in groups.")
    if not merged:
        raise InputError("The model has only an intercept, so there are no terms to split among.")
    return merged
