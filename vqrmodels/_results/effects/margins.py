"""Marginal effects and elasticities of the raw covariates, on the quantiles at a rank."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from vqrmodels import _tables
from vqrmodels._design import RowEffect
from vqrmodels._errors import InputError, check_choice, warn
from vqrmodels._fit.point_masses import POINT_MASS
from vqrmodels._results import summary, where
from vqrmodels._results.effects import coefficients
from vqrmodels._results.fitted import Fitted, rank_label
from vqrmodels._results.notes.caveats import notes_on
from vqrmodels._results.notes.extrapolation import extrapolation_notes
from vqrmodels._results.notes.point_masses import MARK, near_mass, with_marks
from vqrmodels._results.notes.topics import topics_at
from vqrmodels._results.where import Where
from vqrmodels._types import Array, AtLike, Matrix, RankLike

_HEADINGS = {"dydx": "dQ/dx", "eyex": "eQ/ex", "dyex": "dQ/ex", "eydx": "eQ/dx"}
_MEANINGS = {
    "eyex": "eQ/ex is the elasticity, d(ln Q)/d(ln x). Its errors are by the delta method.",
    "dyex": "dQ/ex is dQ/d(ln x).",
    "eydx": "eQ/dx is d(ln Q)/dx. Its errors are by the delta method.",
}


class MarginalEffectMethods:
    """The part of `VQRResults` that gives marginal effects."""

    _fitted: Fitted

    def get_margeff(
        self, u: RankLike | None = None, at: AtLike | None = None, method: str = "dydx"
    ) -> MarginalEffects:
        """Marginal effects or elasticities of the raw covariates, through all their terms.

        Parameters
        ----------
        u : array_like, (d,), optional
            The rank; the reference's centre by default.
        at : mapping, frame or "overall", optional
            The covariates; those left out take their medians or modes. "overall" averages the
            fitted rows' effects, with their weights.
        method : {"dydx", "eyex", "dyex", "eydx"}
            dQ/dx, the elasticity d(ln Q)/d(ln x), dQ/d(ln x) or d(ln Q)/dx. A level of a discrete
            covariate gets the change from the base level in Q, or in ln Q for "eyex" and "eydx".

        Returns
        -------
        MarginalEffects
            With `margeff`, `margeff_se`, `summary` and `summary_frame`. Covariates that enter only
            as fixed effects are left out.

        Examples
        --------
        The effect of z1 through both of its terms, and then the elasticity of y1 at z1 = 0.5:

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1 + I(z1**2)", data, grid=4).fit()
        >>> res.get_margeff(at="overall").margeff.round(1)
             y1   y2
        z1  1.0 -1.5
        >>> print(res.get_margeff(at={"z1": 0.5}, method="eyex").margeff.loc["z1", "y1"].round(1))
        0.4
        """
        return MarginalEffects(self._fitted, u, at, method, list(range(self._fitted.grid.d)))


class MarginalEffects:
    """dQ(u, x) / dz, or an elasticity, for each numeric covariate z; and the change from the base
    level for each level of a discrete one. Get one from `VQRResults.get_margeff`.

    Attributes
    ----------
    margeff, margeff_se : pandas.DataFrame
        The effects and their standard errors, covariates x outcomes. NaN where an effect is not
        defined, as a derivative is not at a kink, nor an elasticity at a point mass.

    Examples
    --------
    >>> from vqrmodels import VQR, datasets
    >>> data = datasets.simulate_location_scale(1000, seed=0).data
    >>> res = VQR.from_formula("y1 + y2 ~ z1 + I(z1**2)", data, grid=4).fit()
    >>> effects = res.get_margeff(at={"z1": 0.5})
    >>> effects.margeff.round(1)
         y1   y2
    z1  1.0 -1.5
    >>> effects.margeff_se.round(2)
          y1    y2
    z1  0.14  0.14
    """

    def __init__(self, fitted: Fitted, u: Any, at: Any, method: str, outcomes: list[int]) -> None:
        check_choice("method", method, _HEADINGS)
        self._fitted = fitted
        self._method = method
        self._outcomes = outcomes
        self._where = where.read(fitted, at)
        self._u = fitted.rank(u)

        # For each effect, the mean change in the design row.
        changes = fitted.design.effects(self._where.frame, self._where.shares)
        self._notes = list(changes.attrs.get("notes", ()))
        if changes.empty:
            said = " ".join(["The model has no covariate with a marginal effect.", *self._notes])
            raise InputError(f"{said} See beta() instead.")
        self._at_mass = np.zeros((len(outcomes), len(changes)), bool)
        if fitted.statistics.point_masses:
            self._at_mass = _effects_near_mass(fitted, self._u, self._where)[outcomes]

        # The delta method needs each effect's gradient in its outcome's coefficients. dQ/dx is
        # linear in them, so its gradient gives its value too.
        self._estimates = None
        gradients = np.stack([changes.to_numpy()] * len(outcomes))
        if method != "dydx":
            estimates, gradients = _elasticities(
                fitted, self._u, self._where, method, outcomes, self._at_mass
            )
            gradients[~np.isfinite(estimates)] = np.nan
            self._estimates = estimates.ravel()
        rows = gradients.reshape(-1, gradients.shape[2])
        self._defined = np.isfinite(rows).all(axis=1)
        self._columns = np.flatnonzero(rows[self._defined].any(axis=0)).tolist()
        every_outcome = fitted.map.quantiles(self._u, np.where(self._defined[:, None], rows, 0.0))
        own_outcome = np.arange(len(rows)) * fitted.grid.d + np.repeat(outcomes, len(changes))
        self._linear = every_outcome[own_outcome]

        names = [fitted.design.outcomes[j] for j in outcomes]
        self._index = pd.MultiIndex.from_product(
            [names, changes.index], names=["outcome", "covariate"]
        )
        table = self.summary_frame()

        def by_outcome(column: str) -> pd.DataFrame:
            values = table[column].to_numpy().reshape(len(names), -1)
            return pd.DataFrame(values.T, changes.index, names)

        self.margeff = by_outcome("estimate")
        self.margeff_se = by_outcome("std_err")

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects with their inference.

        Parameters
        ----------
        alpha : float
            One less the intervals' level.

        Returns
        -------
        pandas.DataFrame
            `estimate`, `std_err`, `pvalue`, `ci_lower` and `ci_upper`, by (outcome, covariate).
            If an outcome has a point mass, `point_mass` marks the effects within or next to it.

        Examples
        --------
        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1 + I(z1**2)", data, grid=4).fit()
        >>> res.get_margeff().summary_frame()[["estimate", "ci_lower", "ci_upper"]].round(1)
                           estimate  ci_lower  ci_upper
        outcome covariate
        y1      z1              1.0       0.7       1.3
        y2      z1             -1.5      -1.7      -1.2
        """
        table = self._fitted.table(self._linear, alpha).set_axis(self._index)
        if self._estimates is not None:  # the linearisation has their errors, but not their values
            offset = self._estimates - table["estimate"]
            table["ci_lower"] += offset
            table["ci_upper"] += offset
            table["estimate"] = self._estimates
            ratios = (table["estimate"] / table["std_err"]).to_numpy()
            table["pvalue"] = self._fitted.covariance.pvalues(self._linear, ratios)
        table.loc[~self._defined] = np.nan
        return with_marks(self._fitted, table, self._at_mass)

    def summary(self, alpha: float = 0.05) -> Summary:
        """A table for each outcome.

        Parameters
        ----------
        alpha : float
            One less the intervals' level.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        Print the whole summary, or one outcome's table.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1 + I(z1**2)", data, grid=4).fit()
        >>> print(res.get_margeff([0.25, 0.5]).summary().tables[1])
        y1 at u = (0.25, 0.5)
        ================================================================================
                   dQ/dx       std err           z       P>|z|       [0.025       0.975]
        --------------------------------------------------------------------------------
        z1        0.5539        0.1404       3.945       0.000       0.2787       0.8291
        ================================================================================
        """
        fitted = self._fitted
        method = self._method
        heading = _HEADINGS[method]
        header = summary.model_facts(fitted)
        header["Covariates"] = self._where.label
        header |= fitted.covariance.describe()
        tables = [_tables.facts("Vector Quantile Regression Marginal Effects", header)]
        for name, block in self.summary_frame(alpha).groupby(level="outcome", sort=False):
            title = f"{name} at {rank_label(self._u)}"
            frame = block.droplevel("outcome")
            tables.append(summary.estimates_table(fitted, title, frame, alpha, heading))

        notes = [_MEANINGS[method]] if method in _MEANINGS else []
        if not set(self.margeff.index) <= set(fitted.design.covariates):
            change = "change in ln Q" if method.startswith("ey") else "change"
            notes.append(
                f"For a level of a discrete covariate, {heading} is the {change} from the base "
                "level."
            )
        return _tables.Report(tables, [*notes, *self._cautions(), summary.closing_note(fitted)])

    def _cautions(self) -> list[str]:
        notes = self._notes + extrapolation_notes(self._fitted.grid, self._u)
        withheld = self._at_mass & self._method.startswith("ey")
        for name, marked in zip(self.margeff.columns, self._at_mass, strict=True):
            if marked.any():
                which = "" if marked.all() else f" for {', '.join(self.margeff.index[marked])}"
                result = "it has no elasticity (nan)" if withheld.any() else "distrust its errors"
                notes.append(f"The quantile of {name} is {MARK} here, so {result}{which}.")
        if not (self._defined | withheld.ravel()).all():
            notes.append("nan marks an effect that is not defined at these covariates.")
        topics = topics_at(self._fitted.grid, self._u)
        return notes + notes_on(self._fitted, topics, self._columns, self._outcomes)

    def __repr__(self) -> str:
        kind = "" if self._method == "dydx" else f" ({_HEADINGS[self._method]})"
        title = f"Marginal effects{kind} at {rank_label(self._u)}"
        return _tables.with_notes(f"{title}\n{self.summary_frame()}", self._cautions())

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _row_effects(fitted: Fitted, at: Where) -> tuple[Matrix, Array, Iterator[RowEffect]]:
    """The design rows to average over, their shares, and each effect in them.

    A unit is a single row, whose fixed effects may be the average ones.
    """
    effects = fitted.design.row_effects(at.frame)
    if at.values is None:
        return at.exog, at.shares, effects

    def mean(rows: Matrix) -> Array:
        return (rows.T @ at.shares)[None]

    of_unit = (
        replace(each, change=mean(each.change), base=None if each.base is None else mean(each.base))
        for each in effects
    )
    return mean(at.exog), np.ones(1), of_unit


def _effects_near_mass(fitted: Fitted, u: Array, at: Where) -> Array:
    """Whether each effect starts or ends within or next to a point mass, (d, effects).

    An average over rows does so if those rows would count as a point mass themselves.
    """
    rows, shares, effects = _row_effects(fitted, at)

    def near(exog: Matrix) -> Array:
        return shares @ near_mass(fitted, u, exog) >= POINT_MASS

    here = near(rows)
    marks = [
        here if effect.base is None else near(effect.base) | near(effect.base + effect.change)
        for effect in effects
    ]
    return np.transpose(marks)


def _elasticities(
    fitted: Fitted,
    u: Array,
    at: Where,
    method: str,
    outcomes: list[int],
    at_mass: Array,
) -> tuple[Array, Array]:
    """Elasticities or semi-elasticities, averaged over the rows of `at`, and their gradients.

    The means are (outcomes, effects). The gradients, in each outcome's own coefficients, are
    (outcomes, effects, p). A relative change in Q is NaN where Q changes sign, or where `at_mass`,
    (outcomes, effects), marks a point mass.
    """
    design = fitted.design
    relative = method.startswith("ey")
    exog, shares, effects = _row_effects(fitted, at)
    beta = coefficients.values(fitted, u, range(len(design.columns)))
    estimates = np.full(at_mass.shape, np.nan)
    gradients = np.empty((*at_mass.shape, len(design.columns)))
    crossing_zero = set()
    for k, effect in enumerate(effects):
        weights = shares
        # An effect with a base is a step between levels. For a derivative, d / d(ln x) = x d / dx.
        if effect.base is None and method.endswith("ex"):
            x = np.nan_to_num(np.asarray(at.frame[effect.covariate], dtype=float))
            weights = shares * (x if at.values is None else at.shares @ x)
        for place, outcome in enumerate(outcomes):
            own = beta[:, outcome]
            if not relative:
                gradient = effect.change.T @ weights
                estimate = gradient @ own
                one_sign = True
            elif effect.base is None:
                estimate, gradient, one_sign = _log_slope(exog, effect.change, weights, own)
            else:
                estimate, gradient, one_sign = _log_step(effect.base, effect.change, shares, own)
            gradients[place, k] = gradient
            if relative and at_mass[place, k]:
                continue
            if one_sign:
                estimates[place, k] = estimate
            else:
                crossing_zero.add(design.outcomes[outcome])

    if relative and at_mass.any():
        names = [design.outcomes[j] for j in np.compress(at_mass.any(axis=1), outcomes)]
        warn(
            f"The quantile of {', '.join(names)} is {MARK} here, so its relative change means "
            f"nothing and method={method!r} gives NaN. Choose a rank further from the mass."
        )
    if crossing_zero:
        warn(
            f"The quantile of {', '.join(sorted(crossing_zero))} reaches or crosses zero here, so "
            f"its relative change is not defined and method={method!r} gives NaN. Use 'dydx' or "
            "'dyex', which for an outcome in logarithms is the elasticity, or give one row as at."
        )
    return estimates, gradients


def _log_slope(
    exog: Matrix, change: Matrix, weights: Array, beta: Array
) -> tuple[float, Array, bool]:
    """The weighted sum of dQ / Q, its gradient, and whether Q keeps one sign."""
    quantiles = exog @ beta
    slopes = change @ beta
    with np.errstate(divide="ignore", invalid="ignore"):
        scaled = weights / quantiles
        # The quotient rule, for dQ = change @ beta over Q = exog @ beta.
        gradient = change.T @ scaled - exog.T @ (scaled * (slopes / quantiles))
        return float(scaled @ slopes), gradient, _one_sign(quantiles)


def _log_step(
    base: Matrix, change: Matrix, weights: Array, beta: Array
) -> tuple[float, Array, bool]:
    """The weighted sum of the changes in ln Q, its gradient, and whether Q keeps one sign."""
    before = base @ beta
    step = change @ beta
    after = before + step
    with np.errstate(divide="ignore", invalid="ignore"):
        gradient = change.T @ (weights / after) - base.T @ (weights * step / (before * after))
        return float(weights @ np.log1p(step / before)), gradient, _one_sign(np.r_[before, after])


def _one_sign(values: Array) -> bool:
    return not ((values >= 0).any() and (values <= 0).any())
