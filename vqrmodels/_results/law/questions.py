"""The statistics that users can ask of a distribution, a difference or a decomposition."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from vqrmodels import _options
from vqrmodels._errors import InputError, warn
from vqrmodels._results.law import statistics
from vqrmodels._results.law.expressions import Expression, ExpressionLike
from vqrmodels._results.law.statistics import Statistic
from vqrmodels._types import Array


class Questions(ABC):
    """Each method reads its arguments into a `Statistic`, which `_frame` answers."""

    _outcomes: list[str]

    @abstractmethod
    def _frame(self, statistic: Statistic, given: Any, alpha: float, bands: bool) -> pd.DataFrame:
        """The table of a statistic, with what the user must be told in ``attrs["notes"]``."""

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
            An outcome, or an expression in the outcomes such as ``"a + b"``: text as for
            `pandas.DataFrame.eval`, or a function of the outcomes' frame. It must work row by row.
            All outcomes by default.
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
        statistic = statistics.Quantiles(self._variables(of), read_levels(q))
        return self._statistic(statistic, given, alpha, _options.flag("bands", bands))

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
        y1            1.0      0.1
        y2           -1.5      0.1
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
        y1 + y2      1.26      1.18      1.35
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
        y1    y2          0.33      0.24      0.42
        """
        if len(self._outcomes) < 2:
            raise InputError("A correlation needs two outcomes, and this fit has one.")
        return self._statistic(statistics.Correlation(self._variables(None)), given, alpha)

    def probability(
        self, event: ExpressionLike, *, given: ExpressionLike | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The probability of an event. Its interval stays between 0 and 1.

        It warns if in effect fewer than ten of the fitted rows are in the event, or outside it.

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
        variables = [Expression(event, self._outcomes, "event", is_event=True)]
        return self._statistic(statistics.Probability(variables), given, alpha)

    def _variables(self, of: Any) -> list[Expression]:
        return [
            Expression(each, self._outcomes, "of")
            for each in (self._outcomes if of is None else [of])
        ]

    def _condition(self, given: Any) -> Expression | None:
        return None if given is None else Expression(given, self._outcomes, "given", is_event=True)

    def _statistic(
        self, statistic: Statistic, given: Any, alpha: float, bands: bool = False
    ) -> pd.DataFrame:
        return warned(self._frame(statistic, given, _options.probability("alpha", alpha), bands))


def read_levels(q: Any) -> Array:
    """A user's probabilities for quantiles."""
    levels = np.ravel(np.asarray(q, dtype=object))
    levels = np.array([_options.probability("q", level) for level in levels])
    if not len(levels):
        raise InputError("q is empty. Give one or more probabilities, such as [0.1, 0.5, 0.9].")
    return levels


def warned(table: pd.DataFrame) -> pd.DataFrame:
    for note in table.attrs["notes"]:
        warn(note)
    return table
