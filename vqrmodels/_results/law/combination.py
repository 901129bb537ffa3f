"""What a distribution, a difference and a decomposition share: each statistic, and its table.

Each is a list of *parts*, and a part is a signed sum of laws. A statistic of a part is that sum of
the laws' statistics.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from vqrmodels import _options
from vqrmodels._fit.estimation import explained
from vqrmodels._inference import intervals
from vqrmodels._numerics.chunks import MEMORY_BUDGET
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.law import differences, estimates
from vqrmodels._results.law.cloud import Law
from vqrmodels._results.law.estimates import Estimate, UserStatistic
from vqrmodels._results.law.expressions import Expression, ExpressionLike
from vqrmodels._results.law.influence import SampledCloud
from vqrmodels._results.law.questions import Questions, warned
from vqrmodels._results.law.shared_rows import SharedRows
from vqrmodels._results.law.statistics import Statistic
from vqrmodels._results.law.support import Part, cautions_of, degrees_of_freedom, rests_on_one
from vqrmodels._results.notes.caveats import notes_on
from vqrmodels._results.notes.topics import Topic
from vqrmodels._runtime.blas import one_blas_thread
from vqrmodels._types import Array, ArrayLike

Groups: TypeAlias = list[Estimate]
"""A statistic of one law. The numbers of one group share a band."""
UserFunction: TypeAlias = Callable[[pd.DataFrame, Array], "float | ArrayLike | Mapping[str, float]"]

_MOST_KEPT = 5  # clouds: as many as a decomposition has


class Combination(Questions):
    """`labels` is the tables' outer index, or None for a single part."""

    def __init__(self, parts: list[Part], labels: pd.Index | None, fits: list[Fitted]) -> None:
        self._parts = parts
        self._labels = labels
        self._fits = fits
        self._clouds: dict[Law, SampledCloud] = {}
        self._outcomes = fits[0].design.outcomes
        self._fit_names = [f"fit {number}" for number in range(1, len(fits) + 1)]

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
        condition = self._condition(given)
        alpha = _options.probability("alpha", alpha)
        has_bands = _options.flag("bands", bands)
        found = list(self._estimates(lambda cloud: statistic.estimate(cloud, condition)))
        return warned(self._table(iter(found), statistic, alpha, has_bands))

    def _frame(self, statistic: Statistic, given: Any, alpha: float, bands: bool) -> pd.DataFrame:
        found = self._by_delta_method(statistic, self._condition(given))
        return self._table(found, statistic, alpha, bands)

    def _by_delta_method(
        self, statistic: Statistic, condition: Expression | None
    ) -> Iterator[list[Groups]]:
        return self._estimates(lambda cloud: estimates.by_delta_method(cloud, statistic, condition))

    def _signed_estimates(
        self, statistic: Statistic, condition: Expression | None
    ) -> tuple[list[list[tuple[float, Estimate]]], list[str]]:
        """Each part's laws, with all of a statistic's numbers in one estimate; and the cautions."""
        found = self._by_delta_method(statistic, condition)
        sides = [
            [(sign, Estimate.joined(groups)) for (sign, _), groups in zip(part, own, strict=True)]
            for part, own in zip(self._parts, found, strict=True)
        ]
        cautions = [text for own in sides for _, each in own for text in each.cautions]
        return sides, [*dict.fromkeys(cautions), *self._fit_notes]

    def _estimates(self, of_cloud: Callable[[SampledCloud], Groups]) -> Iterator[list[Groups]]:
        """Those of each part's laws. A law that several parts hold is evaluated once."""
        uses = Counter(law for part in self._parts for _, law in part)
        kept: dict[Law, Groups] = {}
        for part in self._parts:
            found = []
            for _, law in part:
                if law not in kept:
                    with explained("The distribution"):
                        kept[law] = of_cloud(self._cloud(law))
                uses[law] -= 1
                found.append(kept[law] if uses[law] else kept.pop(law))
            yield found

    def _cloud(self, law: Law) -> SampledCloud:
        """The law's points. While they take little memory, they are kept for the next statistic."""
        cloud = self._clouds.get(law) or SampledCloud(law)
        kept = [*self._clouds.values(), cloud]
        if len(kept) <= _MOST_KEPT and sum(each.values.size for each in kept) <= MEMORY_BUDGET:
            self._clouds[law] = cloud
        return cloud

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_clouds": {}}

    @one_blas_thread()
    def _table(
        self,
        found: Iterator[list[Groups]],
        statistic: Statistic | UserStatistic,
        alpha: float,
        bands: bool,
    ) -> pd.DataFrame:
        index = statistic.index
        shared = self._shared_rows
        of_draws = isinstance(statistic, UserStatistic)
        blocks = []
        cautions: Counter[str] = Counter()
        for part, by_law in zip(self._parts, found, strict=True):
            said = [text for groups in by_law for each in groups for text in each.cautions]
            said += cautions_of(part) + (shared.cautions(of_draws) if shared else [])
            unseen = rests_on_one(part) if statistic.moves_with_location else []
            cautions.update(dict.fromkeys(said + unseen, 1))
            if not part or any(np.isnan([e.values for e in each]).all() for each in by_law):
                blocks.append(intervals.unknown(np.full(len(index), np.nan), bands))
                continue
            dof = degrees_of_freedom(part)
            widest = statistic.widest_difference * len(part) / 2
            for group in zip(*by_law, strict=True):
                sides = []
                for (sign, _), each in zip(part, group, strict=True):
                    roots = None if unseen else each.roots
                    roots = shared.joined(roots, of_draws) if shared and roots else roots
                    sides.append((sign, replace(each, roots=roots)))
                blocks.append(differences.inference(sides, dof, alpha, widest, bands))
        columns = intervals.columns(bands)
        table = pd.DataFrame(np.vstack(blocks), under(self._labels, index), columns)
        table.attrs["notes"] = [self._where(text, count) for text, count in cautions.items()]
        table.attrs["notes"] += self._fit_notes
        return table

    @cached_property
    def _shared_rows(self) -> SharedRows | None:
        """None if all the laws come from one sample."""
        by_survey = {law.donors.sampling.survey: law.donors for p in self._parts for _, law in p}
        return SharedRows(list(by_survey.values())) if len(by_survey) > 1 else None

    @property
    def _fit_notes(self) -> list[str]:
        """The fits' notes that bear on a distribution. One that some fit lacks says whose it is."""
        of_each = [notes_on(fitted, Topic.LAW) for fitted in self._fits]
        notes = []
        for name, own in zip(self._fit_names, of_each, strict=True):
            for note in own:
                is_shared = all(note in others for others in of_each)
                notes.append(note if is_shared else f"In {name}: {note}")
        return list(dict.fromkeys(notes))

    def _where(self, caution: str, count: int) -> str:
        """A caution that holds for `count` of the parts."""
        return caution


def under(outer: pd.Index | None, inner: pd.Index) -> pd.Index:
    """The labels of `inner`, repeated under each label of `outer`."""
    if outer is None:
        return inner
    left = outer.repeat(len(inner))
    right = inner[np.tile(np.arange(len(inner)), len(outer))]
    levels = [each.get_level_values(k) for each in (left, right) for k in range(each.nlevels)]
    return pd.MultiIndex.from_arrays(levels)
