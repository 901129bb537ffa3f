"""What a distribution, a difference and a decomposition share: each statistic, and its table.

Each is a list of *parts*, and a part is a signed sum of laws. A statistic of a part is that sum of
the laws' statistics.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from vqrmodels import _options
from vqrmodels._errors import InputError, warn
from vqrmodels._fit.estimation import explained
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.law import estimates, statistics
from vqrmodels._results.law.cloud import Law
from vqrmodels._results.law.estimates import Estimate, UserStatistic
from vqrmodels._results.law.expressions import Expression, ExpressionLike
from vqrmodels._results.law.statistics import Statistic
from vqrmodels._types import Array, ArrayLike

Part: TypeAlias = list[tuple[float, Law]]
"""Laws with their signs. It is empty for a row at which the fit has no quantiles."""
UserFunction: TypeAlias = Callable[[pd.DataFrame, Array], "float | ArrayLike | Mapping[str, float]"]

DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)


class Combination:
    """`labels` is the tables' outer index, or None for a single part."""

    def __init__(self, parts: list[Part], labels: pd.Index | None, fits: list[Fitted]) -> None:
        self._parts = parts
        self._labels = labels
        self._fits = fits
        self._outcomes = fits[0].design.outcomes
        self._fit_names = [f"fit {number}" for number in range(1, len(fits) + 1)]

    def quantile(
        self,
        q: float | Sequence[float] = 0.5,
        *,
        of: ExpressionLike | None = None,
        given: ExpressionLike | None = None,
        alpha: float = 0.05,
        bands: bool = False,
    ) -> pd.DataFrame:
        """Each outcome's own quantiles, which are percentiles in the usual sense.

        Parameters
        ----------
        q : float or list of float
            Probabilities between 0 and 1.
        of : str or callable, optional
            An outcome, or an expression in the outcomes such as ``"a + b"``: text for
            `pandas.DataFrame.eval`, or a function of the outcomes' frame. All outcomes by default.
        given : str or callable, optional
            An event to condition on, such as ``"b < -2"``.
        alpha : float
            One less the intervals' level.
        bands : bool
            Add `band_lower` and `band_upper`, which hold for all of an outcome's `q` at once.

        Returns
        -------
        pandas.DataFrame
            `estimate`, `std_err`, `pvalue`, `ci_lower` and `ci_upper`, by (outcome, q).

        Examples
        --------
        The lowest decile of y1, among the units whose y2 is below zero:

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(400, seed=0).data
        >>> law = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit().distribution("overall")
        >>> law.quantile(0.1, of="y1", given="y2 < 0")[["estimate", "std_err"]].round(1)
                     estimate  std_err
        outcome q
        y1      0.1       0.1      0.1
        """
        levels = np.ravel(np.asarray(q, dtype=object))
        levels = np.array([_options.probability("q", level) for level in levels])
        if not len(levels):
            raise InputError("q is empty. Give one or more probabilities, such as [0.1, 0.5, 0.9].")
        variables = self._variables(of)
        by_outcome = np.repeat(np.arange(len(variables)), len(levels))
        labels = by_outcome if _options.flag("bands", bands) else None
        return self._statistic(statistics.Quantiles(variables, levels), given, alpha, labels)

    def mean(
        self,
        *,
        of: ExpressionLike | None = None,
        given: ExpressionLike | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Each outcome's mean.

        Parameters
        ----------
        of, given, alpha
            As for `quantile`.

        Returns
        -------
        pandas.DataFrame
            As for `quantile`, by outcome.

        Examples
        --------
        The average effect of raising z1 from 0 to 1:

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(400, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> effect = res.distribution({"z1": 1}) - res.distribution({"z1": 0})
        >>> effect.mean()[["estimate", "std_err"]].round(1)
                 estimate  std_err
        outcome
        y1            1.0      0.2
        y2           -1.6      0.2
        """
        return self._statistic(statistics.Mean(self._variables(of)), given, alpha)

    def std(
        self,
        *,
        of: ExpressionLike | None = None,
        given: ExpressionLike | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Each outcome's standard deviation.

        Parameters
        ----------
        of, given, alpha
            As for `quantile`.

        Returns
        -------
        pandas.DataFrame
            As for `quantile`, by outcome.

        Examples
        --------
        The spread of the outcomes' sum:

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(400, seed=0).data
        >>> law = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit().distribution({"z1": 0.5})
        >>> law.std(of="y1 + y2")[["estimate", "ci_lower", "ci_upper"]].round(2)
                 estimate  ci_lower  ci_upper
        outcome
        y1 + y2      1.26      1.18      1.34
        """
        return self._statistic(statistics.Spread(self._variables(of)), given, alpha)

    def corr(self, *, given: ExpressionLike | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Pearson's correlation of each pair of outcomes.

        Parameters
        ----------
        given, alpha
            As for `quantile`.

        Returns
        -------
        pandas.DataFrame
            As for `quantile`, by (first, second).

        Examples
        --------
        The correlation among units with the same z1:

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(400, seed=0).data
        >>> law = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit().distribution({"z1": 0.5})
        >>> law.corr()[["estimate", "ci_lower", "ci_upper"]].round(2)
                      estimate  ci_lower  ci_upper
        first second
        y1    y2          0.33      0.25      0.42
        """
        if len(self._outcomes) < 2:
            raise InputError("A correlation needs two outcomes, and this fit has one.")
        return self._statistic(statistics.Correlation(self._variables(None)), given, alpha)

    def probability(
        self, event: ExpressionLike, *, given: ExpressionLike | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The probability of an event. Its interval stays between 0 and 1.

        It warns if fewer than ten of the fitted rows would be expected in the event, or outside it.

        Parameters
        ----------
        event : str or callable
            True or false for each row of outcomes, such as ``"growth < 1 and inflation > 5"``.
        given, alpha
            As for `quantile`.

        Returns
        -------
        pandas.DataFrame
            As for `quantile`, with one row.

        Examples
        --------
        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(400, seed=0).data
        >>> law = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit().distribution({"z1": 0.5})
        >>> law.probability("y1 > 1 and y2 > 0")[["estimate", "ci_lower", "ci_upper"]].round(2)
                           estimate  ci_lower  ci_upper
        event
        y1 > 1 and y2 > 0      0.35      0.31       0.4
        """
        variables = [Expression.read(event, "event", is_event=True)]
        return self._statistic(statistics.Probability(variables), given, alpha)

    def apply(
        self,
        function: UserFunction,
        *,
        given: ExpressionLike | None = None,
        alpha: float = 0.05,
        bands: bool = False,
    ) -> pd.DataFrame:
        """Any statistic of your own. Its standard error comes from its value in 200 draws.

        Parameters
        ----------
        function : callable
            It takes a frame of outcomes and an array of weights that sum to one. It returns a
            number, or a Series, mapping or array of them.
        given, alpha
            As for `quantile`.
        bands : bool
            Add limits that hold for all of the function's numbers at once.

        Returns
        -------
        pandas.DataFrame
            As for `quantile`, with a row for each number.

        Examples
        --------
        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(400, seed=0).data
        >>> law = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit().distribution({"z1": 0.5})
        >>> def mean_gap(outcomes, weights):
        ...     return weights @ (outcomes["y1"] - outcomes["y2"]).abs()
        >>> law.apply(mean_gap)[["estimate", "std_err"]].round(2)
                   estimate  std_err
        statistic
        mean_gap       1.29     0.04
        """
        statistic = UserStatistic(function)
        condition = _condition(given)
        alpha = _options.probability("alpha", alpha)
        has_bands = _options.flag("bands", bands)
        found = list(self._estimates(lambda law: statistic.estimate(law, condition)))
        labels = np.zeros(len(statistic.index)) if has_bands else None
        return self._table(iter(found), statistic, alpha, labels)

    def _variables(self, of: Any) -> list[Expression]:
        return [Expression.read(each, "of") for each in (self._outcomes if of is None else [of])]

    def _statistic(
        self, statistic: Statistic, given: Any, alpha: float, bands: Array | None = None
    ) -> pd.DataFrame:
        condition = _condition(given)
        found = self._estimates(lambda law: estimates.by_delta_method(law, statistic, condition))
        return self._table(found, statistic, _options.probability("alpha", alpha), bands)

    def _estimates(self, of_law: Callable[[Law], Estimate]) -> Iterator[Estimate | None]:
        """Each part's. A law that several parts hold is evaluated once, and kept while needed."""
        uses = Counter(law for part in self._parts for _, law in part)
        kept: dict[Law, Estimate] = {}
        for part in self._parts:
            total = Estimate(np.zeros(1), {})
            for sign, law in part:
                if law not in kept:
                    with explained("The distribution"):
                        kept[law] = of_law(law)
                uses[law] -= 1
                total = total.plus(kept[law] if uses[law] else kept.pop(law), sign)
            yield total if part else None

    def _table(
        self,
        found: Iterator[Estimate | None],
        statistic: Statistic | UserStatistic,
        alpha: float,
        bands: Array | None,
    ) -> pd.DataFrame:
        index = statistic.index
        blocks = []
        cautions: Counter[str] = Counter()
        for part, estimate in zip(self._parts, found, strict=True):
            if estimate is None:
                estimate = Estimate(np.full(1, np.nan), cautions=(_NO_QUANTILES,))
            cautions.update(dict.fromkeys(estimate.cautions, 1))
            # The scale that suits a level does not suit a difference.
            link = statistic.link if len(part) == 1 else None
            limit = statistic.widest_difference * len(part) / 2 if len(part) > 1 else np.inf
            blocks.append(estimates.inference(estimate, len(index), alpha, link, limit, bands))
        columns = estimates.COLUMNS + estimates.BAND_COLUMNS * (bands is not None)
        table = pd.DataFrame(np.vstack(blocks), _under(self._labels, index), columns)
        table.attrs["notes"] = [self._where(text, count) for text, count in cautions.items()]
        for note in table.attrs["notes"]:
            warn(note)
        return table

    def _where(self, caution: str, count: int) -> str:
        """A caution that holds for `count` of the parts."""
        return caution


_NO_QUANTILES = (
    "A row has a missing covariate, or a level that the fit has not seen, so its results are NaN."
)


def _condition(given: Any) -> Expression | None:
    return None if given is None else Expression.read(given, "given", is_event=True)


def _under(outer: pd.Index | None, inner: pd.Index) -> pd.Index:
    """The labels of `inner`, repeated under each label of `outer`."""
    if outer is None:
        return inner
    left = outer.repeat(len(inner))
    right = inner[np.tile(np.arange(len(inner)), len(outer))]
    levels = [each.get_level_values(k) for each in (left, right) for k in range(each.nlevels)]
    return pd.MultiIndex.from_arrays(levels)
