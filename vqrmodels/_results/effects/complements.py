"""Complements and substitutes, as users receive them. `cross` estimates the derivatives."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd
from statsmodels.iolib.summary import Summary

from vqrmodels import _options, _tables
from vqrmodels._errors import InputError, warn
from vqrmodels._results import summary, where
from vqrmodels._results.effects.cross import CrossTables
from vqrmodels._results.fitted import Fitted
from vqrmodels._types import ArrayLike, AtLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_VERDICTS = ["complements", "substitutes", "inconclusive"]
_DECILES = [k / 10 for k in range(1, 10)]


class CrossDerivativeMethods:
    """The part of `VQRResults` that asks how the outcomes bear on each other."""

    _fitted: Fitted

    def cross_derivatives(
        self,
        at: AtLike | None = None,
        *,
        along: str | Mapping[str, ArrayLike] | None = None,
        window: float | None = None,
        correction: str = "max-t",
        alpha: float = 0.05,
        joint: bool = False,
    ) -> CrossDerivatives:
        """Whether the outcomes are complements or substitutes, on average and locally.

        With three or more outcomes, each pair is fitted alone, at the default grid and scale. Its
        verdict then does not depend on the other outcomes.

        Parameters
        ----------
        at : mapping, frame or "overall", optional
            The covariates; those left out take their medians or modes. "overall" averages over the
            fitted rows, with their weights.
        along : str or mapping, optional
            A covariate to vary, over its weighted deciles or its levels, or ``{name: values}``.
        window : float, optional
            The side of the square of ranks behind each local value, as a share of each rank's
            distribution: 0.5 by default, and at least three cells.
        correction : {"max-t", "holm", "fdr_bh", "none"}
            How the p-values of one local map allow for multiple testing.
        alpha : float
            The level of the verdicts.
        joint : bool
            Give this fit's own derivatives, which hold the other outcomes' ranks fixed. With three
            or more outcomes they get no verdict. Results without their rows have only these.

        Returns
        -------
        CrossDerivatives
            With the frames `average` and `local`, `summary` and `plot`.

        Examples
        --------
        The true cross-derivative in this simulation is 0.5.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> res.cross_derivatives("overall").average[["estimate", "std_err", "verdict"]].round(2)
                      estimate  std_err      verdict
        first second
        y1    y2          0.54     0.06  complements
        """
        fitted = self._fitted
        name, points = where.points_along(fitted, at, along, _DECILES)
        over = None if where.is_one_unit(at) else where.population_of(at)
        is_joint = _options.flag("joint", joint)
        tables = CrossTables(fitted, points, alpha, over, name, window, correction, is_joint)
        if not (tables.has_verdicts or is_joint):
            warn(tables.reading)
        return CrossDerivatives(tables)


class CrossDerivatives:
    """How one outcome's quantile moves with another outcome's rank, dQ_a / du_b.

    Positive means complements, negative substitutes. Get one from `VQRResults.cross_derivatives`.

    Attributes
    ----------
    at : dict
        The covariates held fixed; none for the average over the fitted rows.
    along : str or None
        The covariate that varies.
    window : float
        The side of the square behind each local value, as a share of each rank's distribution.
    correction : str
        How the local p-values allow for multiple testing.

    Examples
    --------
    The outcomes are complements at low and at high values of z1.

    >>> from vqrmodels import VQR, datasets
    >>> data = datasets.simulate_location_scale(1000, seed=0).data
    >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
    >>> cross = res.cross_derivatives(along={"z1": [0.25, 0.75]})
    >>> cross.average[["estimate", "verdict"]].round(1)
                       estimate      verdict
    z1   first second
    0.25 y1    y2           0.6  complements
    0.75 y1    y2           0.5  complements
    """

    def __init__(self, tables: CrossTables) -> None:
        self._tables = tables
        self.along = tables.along
        self.window = tables.window
        self.correction = tables.correction
        self.at = tables.fixed

    @property
    def average(self) -> pd.DataFrame:
        """A row per pair of outcomes: `estimate`, `std_err`, `pvalue`, limits and `verdict`.

        Examples
        --------
        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> res.cross_derivatives().average.round(2)
                      estimate  std_err  pvalue  ci_lower  ci_upper      verdict
        first second
        y1    y2          0.54     0.06     0.0      0.42      0.66  complements
        """
        return self._tables.average.copy()

    @property
    def local(self) -> pd.DataFrame:
        """The same over ranks. `pvalue` and `verdict` allow for all the ranks of a pair's map.

        If an outcome has a point mass, the column `point_mass` marks the ranks within or next to
        it. They have no p-value, and their verdict is "inconclusive".

        Examples
        --------
        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> local = res.cross_derivatives().local.set_index(["u_y1", "u_y2"])
        >>> local[["estimate", "verdict"]].round(1)
                     estimate      verdict
        u_y1  u_y2
        0.375 0.375       0.6  complements
              0.625       0.5  complements
        0.625 0.375       0.5  complements
              0.625       0.5  complements
        """
        return self._tables.local.copy()

    def summary(self) -> Summary:
        """The averages, and a count of the local verdicts.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        Print the whole summary, or one of its tables. The last counts the local verdicts.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> print(res.cross_derivatives().summary().tables[-1])
        Ranks by local verdict (window 0.75, correction max-t)
        ================================================================================
                            complements             substitutes             inconclusive
        --------------------------------------------------------------------------------
        y1, y2                        4                       0                        0
        ================================================================================
        """
        tables = self._tables
        fitted = tables.fitted
        header = summary.model_facts(fitted)
        fixed = summary.without_shifts(fitted, tables.fixed)
        if tables.over:
            header["Covariates"] = f"averaged over {tables.over}"
        elif fixed:
            header["Covariates"] = where.described(fixed)
        blocks = [
            _tables.facts("Complements and Substitutes", header | fitted.covariance.describe()),
            summary.cross_table(tables),
        ]
        notes = [tables.reading]
        if tables.has_verdicts and fitted.covariance.kind != "none":
            try:
                blocks.append(_local_counts(tables))
            except InputError as error:
                notes.append(f"No local verdicts are shown. {error}")
            else:
                notes.append(
                    "A local verdict rests on a square of ranks whose side is the window, as a "
                    "share of each rank's distribution. The correction applies within each row of "
                    "counts."
                )
        return _tables.Report(blocks, [*notes, *tables.notes, summary.closing_note(fitted)])

    def plot(self, *, pair: Sequence[str | int] | None = None, ax: Axes | None = None) -> Figure:
        """Map the local values, marking the significant ones; with `along`, draw the averages.

        Parameters
        ----------
        pair : two outcomes, optional
            Needed with more than two.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> res.cross_derivatives().plot().savefig("complements.png")
        """
        from vqrmodels.graphics._cross import draw_cross

        return draw_cross(self._tables, pair, ax)

    def __repr__(self) -> str:
        place = f"over {self._tables.over}" if self._tables.over else f"at {self.at}"
        body = f"Average cross-derivatives {place}\n{self.average}"
        return _tables.with_notes(body, self._tables.notes)

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _local_counts(tables: CrossTables) -> _tables.Table:
    """For each local map, how many of its ranks have each verdict."""
    local = tables.local
    along = tables.along
    # The leading columns name the map: any value of `along`, then the two outcomes.
    keys = local.iloc[:, : 2 if along is None else 3].itertuples(index=False, name=None)
    results = local.loc[:, ~local.columns.duplicated(keep="last")]  # `along` may share a name
    verdicts = pd.DataFrame({name: results["verdict"] == name for name in _VERDICTS})
    if tables.fitted.statistics.point_masses:
        verdicts["inconclusive"] &= ~results["point_mass"]
        verdicts["at a point mass"] = results["point_mass"]
    counts = verdicts.groupby([summary.pair_label(key, along) for key in keys], sort=False).sum()
    title = f"Ranks by local verdict (window {tables.window:.3g}, correction {tables.correction})"
    return _tables.counts(title, counts)
