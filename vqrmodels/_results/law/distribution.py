"""The fitted distribution of the outcomes, and the difference of two."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from vqrmodels import _options, _tables
from vqrmodels._errors import InputError, check_choice
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.law import observed, report
from vqrmodels._results.law.cloud import Donors, Law, no_bounds
from vqrmodels._results.law.combination import Combination, Part
from vqrmodels._results.law.expressions import ExpressionLike
from vqrmodels._results.law.population import read_covariates
from vqrmodels._runtime.blas import one_blas_thread
from vqrmodels._types import Array, ArrayLike, DataLike, PointLike, SeedLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SUMMARISED = 20  # rows


class DistributionMethods:
    """The part of `VQRResults` that gives statistics of the outcomes' distribution."""

    _fitted: Fitted

    @cached_property
    def _donors(self) -> Donors:
        """All of a fit's distributions share these, and so know that they share its error."""
        if self._fitted.spec.sample is None:
            raise InputError(
                "A distribution is built from the fitted rows' own ranks, and remove_data() has "
                "dropped those rows. Use results that still hold them, or draw with sample()."
            )
        return Donors(self._fitted)

    @one_blas_thread()
    def distribution(
        self,
        at: PointLike | DataLike | str | None = None,
        *,
        assign: Mapping[str, object] | None = None,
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
        weights : str or array_like, optional
            The weights of a frame's rows.
        pooled : bool
            If False, each row has its own results, under an outer index of the rows' labels.
        bounds : mapping, optional
            For some outcomes, (lower, upper) with None for no bound. Values are clipped to them.
        seed : int or numpy.random.Generator
            Decides which rows each fitted row's rank is paired with.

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
        y1      0.25      0.07     0.02
                0.75      0.13     0.02
        y2      0.25     -0.17     0.02
                0.75     -0.13     0.02
        """
        fitted = self._fitted
        donors = self._donors
        limits = _read_bounds(bounds, fitted.design.outcomes)
        start = _options.generator(seed).random()
        if not _options.flag("pooled", pooled) and weights is not None:
            raise InputError("weights apply to pooled rows. With pooled=False, leave them out.")
        covariates = read_covariates(fitted, at, assign, weights)
        if pooled:
            sampled = None if covariates.endog is None else donors.sampling.places
            law = Law(donors, covariates.pooled(fitted, sampled), limits, start)
            return Distribution([[(1.0, law)]], None, [fitted], [(1.0, covariates.description)])
        parts: list[Part] = [
            [] if row is None else [(1.0, Law(donors, row, limits, start))]
            for row in covariates.one_by_one(fitted)
        ]
        description = f"each of {covariates.description}"
        return Distribution(parts, covariates.index, [fitted], [(1.0, description)])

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
            correlations, and the share at or beyond any bound that holds a point mass.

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
        return observed.table(self._beside_observed(), q)

    def _beside_observed(self) -> Combination:
        ((_, law),) = self.distribution("overall")._parts[0]
        return observed.beside_observed(law)


class Distribution(Combination):
    """A distribution of the outcomes, from `VQRResults.distribution`; or a difference of two.

    ``treated - untreated`` has the same methods, and each gives the difference of the statistics.
    Within one fit, that allows for the error that the two share. Two fits count as independent.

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
    y1 > 1 and y2 > 0     -0.09     0.04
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
        y1: quantile 0.5     1.17...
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
        return ["The fits count as independent. The header describes fit 1, which is the first."]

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


def _read_bounds(bounds: Any, outcomes: list[str]) -> Array:
    """The lower and upper bound of each outcome, (2, d)."""
    limits = no_bounds(len(outcomes))
    if bounds is not None and not isinstance(bounds, Mapping):
        raise InputError(
            f"bounds must map outcomes to pairs, as in {{{outcomes[0]!r}: (0, None)}}."
        )
    for name, pair in (bounds or {}).items():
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
