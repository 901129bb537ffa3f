"""Prediction regions, as the model gives them and as held-out rows calibrate them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from vqrmodels import _options, _tables
from vqrmodels._design import Point
from vqrmodels._errors import InputError, check_choice
from vqrmodels._results import where
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.regions import volumes
from vqrmodels._results.regions.calibration import Calibrated, model_threshold
from vqrmodels._results.regions.contours import Contours
from vqrmodels._results.regions.nested_sets import LevelSets, NestedSets, is_pairwise
from vqrmodels._types import Array, ArrayLike, DataLike, PointLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class RegionMethods:
    """The part of `VQRResults` that gives prediction regions."""

    _fitted: Fitted

    def region(self, level: float, at: PointLike | None = None, *, method: str = "ranks") -> Region:
        """The set that holds the share `level` of ``distribution(at)``.

        If the model is wrong, it may hold another share of new rows; `conformalize` corrects that.

        Parameters
        ----------
        level : float
            Between 0 and 1.
        at : mapping or one-row frame, optional
            Raw covariates; those left out take their medians or modes.
        method : {"ranks", "density"}
            "ranks" gives the quantiles of the central ranks: one piece, without holes. "density"
            gives the outcomes of highest `density`, which leaves out hollows but is noisier.

        Returns
        -------
        Region
            With `contains`, `volume`, `boundary` and `plot`.

        Examples
        --------
        Where half of the outcomes lie, at z1 = 0.5:

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> region = res.region(0.5, {"z1": 0.5})
        >>> region.boundary.agg(["min", "max"]).round(1)
              y1   y2
        min  0.1 -1.1
        max  2.3  1.1
        """
        return region(self._fitted, level, where.unit(self._fitted, at, "A region").point, method)

    def conformalize(
        self,
        data: DataLike,
        level: float,
        *,
        method: str = "ranks",
        weights: str | ArrayLike | None = None,
    ) -> ConformalRegions:
        """Split-conformal regions, which cover new rows with probability at least `level`.

        Parameters
        ----------
        data : frame or mapping
            Outcomes and covariates that the fit has not seen. Incomplete rows are left out.
        level, method
            As for `region`.
        weights : str or array_like, optional
            A column of `data`, or its rows' sampling weights. Coverage is then of the population
            that the weights stand for.

        Returns
        -------
        ConformalRegions
            With `contains`, `volume` and `region`.

        Examples
        --------
        Calibrate on some unseen rows, and see how many of the others their 90% regions hold.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> unseen = datasets.simulate_location_scale(2000, seed=1).data
        >>> regions = res.conformalize(unseen[:1000], 0.9)
        >>> print(regions.contains(unseen[1000:]).mean().round(2))
        0.9
        """
        return ConformalRegions(self._fitted, data, level, method, weights)


class Region:
    """A bounded set of outcomes at some covariates, not necessarily convex.

    Get one from `VQRResults.region` or `ConformalRegions.region`.

    Attributes
    ----------
    level : float
        The probability that it is meant to hold.
    at : dict
        The covariates.

    Examples
    --------
    >>> from vqrmodels import VQR, datasets
    >>> data = datasets.simulate_banana(300, seed=0)
    >>> results = VQR.from_formula("y1 + y2 ~ z1", data[:200], grid=4).fit()
    >>> region = results.region(0.5, {"z1": 0.5})
    >>> region
    <Region: 50% at {'z1': 0.5}>
    """

    def __init__(
        self, fitted: Fitted, sets: NestedSets, point: Point, level: float, threshold: float
    ) -> None:
        self.level = level
        self.at = dict(point.values)
        self._fitted = fitted
        self._sets = sets
        self._row = point.x
        self._threshold = threshold

    def contains(self, y: ArrayLike | DataLike) -> bool | pd.Series:
        """Whether outcomes lie in the region. A point with a missing value does not.

        Parameters
        ----------
        y : array_like, (d,) or (k, d), or data with the outcomes' columns

        Returns
        -------
        bool or pandas.Series
            A bool for one bare vector.

        Examples
        --------
        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_banana(300, seed=0)
        >>> results = VQR.from_formula("y1 + y2 ~ z1", data[:200], grid=4).fit()
        >>> region = results.region(0.5, {"z1": 0.5})
        >>> region.contains([0.0, 1.0]), region.contains([0.0, 9.0])
        (True, False)
        """
        given = self._fitted.design.outcome_values(y)
        inside = self._holds(given.endog)
        return bool(inside[0]) if given.single else pd.Series(inside, given.index, name="contains")

    @property
    def boundary(self) -> pd.DataFrame:
        """Points of the edge: the ends of intervals, closed curves in order, or a cloud for d > 2.

        Returns
        -------
        pandas.DataFrame
            A column per outcome. A row of NaN separates one curve from the next.

        Examples
        --------
        The least and greatest value of each outcome in the region:

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_banana(300, seed=0)
        >>> results = VQR.from_formula("y1 + y2 ~ z1", data[:200], grid=4).fit()
        >>> edge = results.region(0.5, {"z1": 0.5}).boundary
        >>> edge.agg(["min", "max"]).round(1)
              y1   y2
        min -1.3  0.5
        max  1.2  1.8
        """
        return pd.DataFrame(self._edge.copy(), columns=self._fitted.design.outcomes)

    @cached_property
    def volume(self) -> float:
        """The length, area or volume of the set that `contains` accepts, in the outcomes' units.

        It is integrated over fixed Sobol points. For many rows, use `ConformalRegions.volume`.

        Returns
        -------
        float

        Examples
        --------
        The area that it takes to hold 30% and 60% of the outcomes:

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_banana(300, seed=0)
        >>> results = VQR.from_formula("y1 + y2 ~ z1", data[:200], grid=4).fit()
        >>> [round(results.region(level).volume, 1) for level in (0.3, 0.6)]
        [1.0, 2.0]
        """
        if is_pairwise(self._fitted):  # testing thousands of outcomes would take too long
            return float(self._sets.volumes(self._threshold, self._row[None])[0])
        return volumes.within_edge(self._edge, self._holds)

    def plot(self, *, pair: Sequence[str | int] | None = None, ax: Axes | None = None) -> Figure:
        """Draw the region.

        Parameters
        ----------
        pair : two outcomes, optional
            Needed with more than two. The picture is then a slice through the centre.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        Two nested regions in one picture:

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_banana(300, seed=0)
        >>> results = VQR.from_formula("y1 + y2 ~ z1", data[:200], grid=4).fit()
        >>> figure = results.region(0.6, {"z1": 0.5}).plot()
        >>> figure = results.region(0.3, {"z1": 0.5}).plot(ax=figure.axes[0])
        >>> figure.savefig("regions.png")
        """
        from vqrmodels.graphics._regions import draw_region

        return draw_region(self, pair, ax)

    def _holds(self, endog: Array) -> Array:
        return self._sets.score(endog, self._row[None]) <= self._threshold

    @cached_property
    def _edge(self) -> Array:
        return self._outline(None)

    def _outline(self, pair: tuple[int, int] | None) -> Array:
        return self._sets.outline(self._threshold, self._row, pair)

    def _repr_html_(self) -> str:
        edge = self.boundary
        size = {1: "Length", 2: "Area"}.get(self._fitted.grid.d, "Volume")
        frames = {"Extent": pd.DataFrame({"lowest": edge.min(), "highest": edge.max()})}
        if self.at:
            frames["Covariates"] = pd.DataFrame([self.at], ["value"], dtype=object).T
        facts = {"Level": f"{100 * self.level:g}%", size: self.volume}
        return _tables.display("Prediction region", facts, frames)

    def __repr__(self) -> str:
        return f"<Region: {100 * self.level:g}% at {self.at}>"


class ConformalRegions(Calibrated):
    """Regions calibrated on held-out rows. Get them from `VQRResults.conformalize`.

    A new row that is exchangeable with those rows falls in its region with a probability of at
    least `level`, and, without ties, at most ``level + 1 / (nobs + 1)``. That is an average over
    the covariates and over calibration samples, and holds even if the model is wrong.

    Attributes
    ----------
    level : float
        The least probability that a new row's region holds it.
    nobs : int
        The complete rows, of positive weight, that calibrated the regions.

    Notes
    -----
    With weights, the new row is one drawn from the population that they stand for. The lower bound
    then holds if no row of that population would weigh more than the heaviest calibration row.

    Examples
    --------
    >>> from vqrmodels import VQR, datasets
    >>> data = datasets.simulate_banana(300, seed=0)
    >>> results = VQR.from_formula("y1 + y2 ~ z1", data[:200], grid=4).fit()
    >>> results.conformalize(data[200:], 0.9)
    <ConformalRegions: 90%, calibrated on 100 rows>
    """

    def __init__(
        self,
        fitted: Fitted,
        data: DataLike,
        level: float,
        method: str,
        weights: str | ArrayLike | None = None,
    ) -> None:
        self._fitted = fitted
        self._sets = _nested_sets(fitted, method)
        level = _options.probability("level", level)
        scores = self._scores(data)
        given = where.weights_for(fitted, data, weights, scores.index)
        is_weighted = weights is not None or (given != 1).any()
        super().__init__(
            scores.to_numpy(), given if is_weighted else None, level, method, fitted.design.outcomes
        )

    def contains(self, data: DataLike) -> pd.Series:
        """Whether each row's outcomes lie in the region at its covariates.

        Parameters
        ----------
        data : frame or mapping
            Outcomes and covariates.

        Returns
        -------
        pandas.Series
            Of bool; False for a row with a missing value.

        Examples
        --------
        The share of new rows that their 80% regions hold:

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_banana(300, seed=0)
        >>> results = VQR.from_formula("y1 + y2 ~ z1", data[:200], grid=4).fit()
        >>> new = datasets.simulate_banana(2000, seed=1)
        >>> regions = results.conformalize(new[:1000], 0.8)
        >>> print(regions.contains(new[1000:]).mean().round(1))
        0.8
        """
        return (self._scores(data) <= self._threshold).rename("contains")

    def volume(self, data: DataLike) -> pd.Series:
        """The length, area or volume of the region at each row's covariates.

        It integrates the Jacobian of the quantiles over the region's ranks, at a few thousand
        Sobol points. That takes about a millisecond a row, and agrees with `Region.volume` to a
        few percent where the fit is monotone.

        Parameters
        ----------
        data : frame, mapping or array
            Raw covariates. Outcomes are not needed.

        Returns
        -------
        pandas.Series
            In the outcomes' units; NaN for a row with a missing covariate.

        Examples
        --------
        The outcomes are harder to predict at a high z1, so the region there is larger.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_banana(300, seed=0)
        >>> results = VQR.from_formula("y1 + y2 ~ z1", data[:200], grid=4).fit()
        >>> regions = results.conformalize(data[200:], 0.9)
        >>> regions.volume({"z1": [0.1, 0.9]}).round(1).tolist()
        [1.7, 7.3]
        """
        rows = self._fitted.design.exog(_given(data))
        return pd.Series(self._sets.volumes(self._threshold, rows.exog), rows.index, name="volume")

    def region(self, at: PointLike | None = None) -> Region:
        """The calibrated region at one value of the covariates.

        Parameters
        ----------
        at : mapping or one-row frame, optional
            Raw covariates; by default their medians and modes.

        Returns
        -------
        Region

        Examples
        --------
        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_banana(300, seed=0)
        >>> results = VQR.from_formula("y1 + y2 ~ z1", data[:200], grid=4).fit()
        >>> regions = results.conformalize(data[200:], 0.9)
        >>> regions.region({"z1": 0.5})
        <Region: 90% at {'z1': 0.5}>
        """
        point = where.unit(self._fitted, at, "A region").point
        return Region(self._fitted, self._sets, point, self.level, self._threshold)

    def _scores(self, data: DataLike) -> pd.Series:
        rows = self._fitted.design.rows(_given(data))
        assert rows.endog is not None
        return pd.Series(self._sets.score(rows.endog, rows.exog), rows.index)


def region(fitted: Fitted, level: float, point: Point, method: str) -> Region:
    """The region that the model itself gives the probability `level`, with no calibration."""
    level = _options.probability("level", level)
    sets = _nested_sets(fitted, method)
    return Region(fitted, sets, point, level, model_threshold(fitted, sets, level, point.x))


def _nested_sets(fitted: Fitted, method: str) -> NestedSets:
    check_choice("method", method, ["ranks", "density"])
    return Contours(fitted) if method == "ranks" else LevelSets(fitted)


def _given(data: DataLike | None) -> DataLike:
    if data is None:
        raise InputError("data must hold rows that the fit has not seen.")
    return data
