"""The fitted distribution of the outcomes, and the difference of two."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from vqrmodels import _options, _tables
from vqrmodels._errors import InputError, check_choice, warn
from vqrmodels._numerics.matrices import dense
from vqrmodels._results import where
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.law import draws, observed, report
from vqrmodels._results.law.cloud import Law
from vqrmodels._results.law.combination import Combination, under
from vqrmodels._results.law.donors import donors_of
from vqrmodels._results.law.expressions import ExpressionLike
from vqrmodels._results.law.pairing import FIRST_START
from vqrmodels._results.law.support import Part, cautions_of
from vqrmodels._runtime.blas import one_blas_thread
from vqrmodels._types import Array, ArrayLike, AtLike, SeedLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SUMMARISED = 20  # rows


class DistributionMethods:
    """The part of `VQRResults` that gives statistics of the outcomes' distribution."""

    _fitted: Fitted

    @one_blas_thread()
    def distribution(
        self,
        at: AtLike | None = None,
        *,
        assign: Mapping[str, object] | None = None,
        subset: ArrayLike | None = None,
        weights: str | ArrayLike | None = None,
        pooled: bool = True,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        seed: SeedLike = 0,
    ) -> Distribution:
        """The joint distribution of the outcomes, for one unit or for a population.

        Parameters
        ----------
        at : mapping, frame or "overall", optional
            A mapping is one unit, with medians and modes for what it leaves out, and the average
            of any fixed effect that it does not name. "overall" is the fitted rows, whose sampling
            then counts in the standard errors. A frame's rows are taken as fixed.
        assign : mapping, optional
            Covariates to set first: values, or functions of the frame of covariates.
        subset : array_like, optional
            Keep some of the rows, by a boolean mask or index labels, as in `VQR.from_formula`.
            With "overall", ``subset=data.treated == 1`` gives effects on the treated.
        weights : str or array_like, optional
            The weights of a frame's rows.
        pooled : bool
            If False, each row has its own results, under an outer index of the rows' labels.
        bounds : mapping, optional
            For some outcomes, (lower, upper) with None for no bound. Values are clipped to them.
        seed : int or numpy.random.Generator
            Decides which rows of a population each fitted row is moved to.

        Returns
        -------
        Distribution

        Examples
        --------
        The effect on each outcome's quartiles of adding 0.1 to everyone's z1:

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(400, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> raised = res.distribution("overall", assign={"z1": lambda rows: rows["z1"] + 0.1})
        >>> effect = raised - res.distribution("overall")
        >>> effect.quantile([0.25, 0.75])[["estimate", "std_err"]].round(2)
                      estimate  std_err
        outcome q
        y1      0.25      0.07     0.01
                0.75      0.14     0.02
        y2      0.25     -0.18     0.02
                0.75     -0.13     0.01
        """
        fitted = self._fitted
        donors = donors_of(fitted)
        limits = _read_bounds(bounds, fitted.design.outcomes)
        start = _options.generator(seed).random()
        for given in (at, assign):
            if isinstance(given, Mapping) and not set(given).isdisjoint(fitted.design.controls):
                raise InputError("distribution() averages over the controls, so leave them out.")
        if _options.flag("pooled", pooled):
            return distribution_at(
                fitted, where.read(fitted, at, assign, weights, subset), limits, start
            )
        if weights is not None:
            raise InputError("weights apply to pooled rows. With pooled=False, leave them out.")
        rows = where.each_row(fitted, at, assign, None, subset)
        laws: list[Law | None] = []
        if where.is_one_unit(at):
            laws = [Law.at(donors, rows, limits)]
        elif not fitted.design.controls:
            laws = Law.each(donors, rows.exog, limits)
        else:  # each row is a unit, which takes all the controls
            units = replace(rows, values={}, places=None)
            for row, is_missing in enumerate(np.isnan(dense(rows.exog, [0])[:, 0])):
                laws.append(None if is_missing else Law.at(donors, units.take(np.r_[row]), limits))
        parts: list[Part] = [[] if law is None else [(1.0, law)] for law in laws]
        labels = rows.frame.index[: len(parts)]
        return Distribution(parts, labels, [fitted], [(1.0, f"each of {rows.description}")])

    @one_blas_thread()
    def sample(self, size: int, at: AtLike | None = None, seed: SeedLike = None) -> pd.DataFrame:
        """Draws of the outcomes from ``distribution(at)``.

        After `remove_data()` they are the quantiles at random ranks instead, with a warning.

        Parameters
        ----------
        size : int
            The number of draws.
        at : mapping, frame or "overall", optional
            As for `distribution`.
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        pandas.DataFrame
            Draws x outcomes.

        Examples
        --------
        The probability that both outcomes are positive, at z1 = 0.5:

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> draws = res.sample(5000, {"z1": 0.5}, seed=0)
        >>> print((draws > 0).all(axis=1).mean().round(1))
        0.5
        """
        fitted = self._fitted
        if fitted.spec.sample is not None:
            return self.distribution(at).sample(size, seed)
        rows = where.read(fitted, at)
        size = _options.count("size", size, 1)
        rng = _options.generator(seed)
        exog = rows.point.x[None]
        if rows.values is None:
            exog = rows.exog[rng.choice(len(rows.shares), size, p=rows.shares)]
        values = draws.of_the_reference(fitted, exog, size, rng)
        return pd.DataFrame(values, columns=fitted.design.outcomes)

    @one_blas_thread()
    def compare_observed(
        self, q: float | Sequence[float] = (0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98)
    ) -> pd.DataFrame:
        """The overall fitted distribution beside the data's, to show where the model misses.

        Parameters
        ----------
        q : float or list of float
            The quantiles to compare.

        Returns
        -------
        pandas.DataFrame
            By (statistic, outcome): `fitted`, `observed`, their `difference`, its `std_err`, and
            the `pvalue` of no difference. The statistics are quantiles, standard deviations,
            correlations, and the share on each point mass. That share is also given for the
            lower and the upper half of the rows, by the outcome's fitted centre, or by
            the chance of passing its hurdle.

        Examples
        --------
        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(400, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> res.compare_observed(0.1)[["fitted", "observed"]].round(1)
                              fitted  observed
        statistic    outcome
        quantile 0.1 y1          0.2       0.2
                     y2         -1.3      -1.3
        std          y1          0.9       0.9
                     y2          0.9       0.9
        corr         y1, y2      0.1       0.1
        """
        return observed.table(self._fitted, q)


def distribution_at(
    fitted: Fitted, rows: where.Where, bounds: Array | None = None, start: float = FIRST_START
) -> Distribution:
    """The distribution of one unit, or of pooled rows."""
    law = Law.at(donors_of(fitted), rows, bounds, start)
    return Distribution([[(1.0, law)]], None, [fitted], [(1.0, rows.description)])


class Distribution(Combination):
    """A distribution of the outcomes, from `VQRResults.distribution`; or a difference of two.

    ``treated - untreated`` has the same methods, and each gives the difference of the statistics.
    That allows for the error that the two share, within one fit or through two fits' common rows.

    Examples
    --------
    How much likelier it is that both outcomes are high, at a high z1 than at a low one:

    >>> from vqrmodels import VQR, datasets
    >>> data = datasets.simulate_location_scale(400, seed=0).data
    >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
    >>> change = res.distribution({"z1": 0.8}) - res.distribution({"z1": 0.2})
    >>> change.probability("y1 > 1 and y2 > 0")[["estimate", "std_err"]].round(2)
                       estimate  std_err
    event
    y1 > 1 and y2 > 0     -0.08     0.05
    """

    def __init__(
        self,
        parts: list[Part],
        labels: pd.Index | None,
        fits: list[Fitted],
        sides: list[tuple[float, str]],
    ) -> None:
        """`sides` has the sign and the description of each law in a part."""
        super().__init__(parts, labels, fits)
        self._sides = sides

    def __sub__(self, other: Distribution) -> Distribution:
        if not isinstance(other, Distribution):
            return NotImplemented
        if other._outcomes != self._outcomes:
            raise InputError(
                f"These distributions have different outcomes: {self._outcomes} and "
                f"{other._outcomes}. Fit both to the same outcomes, in the same order."
            )
        labels = other._labels if self._labels is None else self._labels
        if labels is not None and other._labels is not None and not labels.equals(other._labels):
            raise InputError("With pooled=False, both distributions must have the same rows.")
        count = 1 if labels is None else len(labels)
        lefts, rights = (each._parts * (count // len(each._parts)) for each in (self, other))
        parts = [
            [*left, *((-sign, law) for sign, law in right)] if left and right else []
            for left, right in zip(lefts, rights, strict=True)
        ]
        sides = [*self._sides, *((-sign, words) for sign, words in other._sides)]
        return Distribution(parts, labels, list(dict.fromkeys(self._fits + other._fits)), sides)

    @one_blas_thread()
    def sample(self, size: int, seed: SeedLike = None) -> pd.DataFrame:
        """Independent draws of the outcomes.

        Parameters
        ----------
        size : int
            The number of draws. With ``pooled=False``, so many for each row.
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        pandas.DataFrame
            Draws x outcomes. With ``pooled=False``, the rows' labels are an outer index.

        Examples
        --------
        A thousand draws for each of two rows, and their means:

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(400, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> laws = res.distribution({"z1": [0.1, 0.9]}, pooled=False)
        >>> laws.sample(1000, seed=0).groupby(level=0).mean().round(1)
            y1   y2
        0  0.8  0.6
        1  1.6 -0.6
        """
        if self._is_difference:
            raise InputError(
                "A difference of distributions has no draws, since the fit does not say how one "
                "unit's two outcomes go together. Draw from each side."
            )
        size = _options.count("size", size, 1)
        laws = [part[0][1] if part else None for part in self._parts]
        values = draws.of_each(laws, len(self._outcomes), size, _options.generator(seed))
        cautions = Counter(text for part in self._parts for text in cautions_of(part))
        for text, count in cautions.items():
            warn(self._where(text, count))
        index = under(
            self._labels, pd.RangeIndex(size, name=None if self._labels is None else "draw")
        )
        return pd.DataFrame(values, index, self._outcomes)

    def summary(
        self, q: float | Sequence[float] = (0.1, 0.5, 0.9), *, alpha: float = 0.05
    ) -> Summary:
        """A table of quantiles, means, standard deviations and correlations, with the fit's notes.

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
        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(400, seed=0).data
        >>> law = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit().distribution("overall")
        >>> print(law.summary(0.5).tables[1])
        Statistics
        ...
        y1: quantile 0.5      1.16...
        y1, y2: corr         0.08...
        """
        if len(self._parts) > _MOST_SUMMARISED:
            raise InputError(
                f"A summary has a table for each row, and there are {len(self._parts):,}. Ask for "
                "one statistic, as with quantile(), or use plot()."
            )
        return report.summarise(self, self._title, self._facts, q, alpha, self._notes)

    def plot(
        self,
        event: ExpressionLike | None = None,
        *,
        q: Sequence[float] | None = None,
        of: ExpressionLike | None = None,
        given: ExpressionLike | None = None,
        alpha: float = 0.05,
        fig: Figure | None = None,
    ) -> Figure:
        """Draw each outcome's quantiles, or their differences, with intervals and uniform bands.

        With ``pooled=False`` the rows run along the horizontal axis, as time does.

        Parameters
        ----------
        event : str or callable, optional
            With ``pooled=False``, draw this event's probability in place of the quantiles.
        q : list of float, optional
            By default 0.05 to 0.95; or with ``pooled=False``, 0.1, 0.5 and 0.9.
        of, given, alpha
            As for `quantile`.
        fig : matplotlib.figure.Figure, optional
            Where to draw; a new figure by default.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(400, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> effect = res.distribution({"z1": 0.8}) - res.distribution({"z1": 0.2})
        >>> effect.plot().savefig("quantile_effects.png")
        """
        from vqrmodels.graphics._distributions import plot_distribution

        return plot_distribution(self, event, q, of, given, alpha, fig)

    @property
    def _is_difference(self) -> bool:
        return len(self._sides) > 1

    @property
    def _title(self) -> str:
        return "Difference of Distributions" if self._is_difference else "Fitted Distribution"

    @property
    def _description(self) -> str:
        (_, first), *others = self._sides
        return "".join(
            [first, *(f"; {'plus' if s > 0 else 'less'} {words}" for s, words in others)]
        )

    @property
    def _facts(self) -> dict[str, str]:
        return {"Covariates": self._description}

    @property
    def _notes(self) -> list[str]:
        if len(self._fits) == 1:
            return []
        return ["The header describes fit 1. The fits share the error of any rows that both have."]

    def _where(self, caution: str, count: int) -> str:
        if self._labels is None:
            return caution
        return f"In {count:,} of the {len(self._parts):,} rows: {caution}"

    def __repr__(self) -> str:
        return f"<{self._title} of {', '.join(self._outcomes)}: {self._description}>"

    def _repr_html_(self) -> str:
        if self._labels is None:
            return str(self.summary().as_html())
        return _tables.display(self._title, self._facts)


def _read_bounds(bounds: Any, outcomes: list[str]) -> Array | None:
    """The lower and upper bound of each outcome, (2, d)."""
    if bounds is None:
        return None
    limits = np.repeat([[-np.inf], [np.inf]], len(outcomes), axis=1)
    if not isinstance(bounds, Mapping):
        raise InputError(
            f"bounds must map outcomes to pairs, as in {{{outcomes[0]!r}: (0, None)}}."
        )
    for name, pair in bounds.items():
        check_choice("outcome in bounds:", name, outcomes)
        try:
            low, high = pair
            found = -np.inf if low is None else float(low), np.inf if high is None else float(high)
        except (TypeError, ValueError):
            found = np.nan, np.nan
        if not found[0] < found[1]:
            raise InputError(
                f"The bounds of {name} must be (lower, upper), in that order, with None for no "
                f"bound; got {pair!r}."
            )
        limits[:, outcomes.index(name)] = found
    return limits
