"""Vector quantile treatment effects: ``Q(u, treated) - Q(u, untreated)``."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vqrmodels import _options, _tables
from vqrmodels._errors import InputError, check_choice
from vqrmodels._fit.functionals import LinearFunctional
from vqrmodels._results import summary, where
from vqrmodels._results.effects.surfaces import long_frame, ranks_or_grid
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.law.distribution import distribution_at
from vqrmodels._results.law.draws import warn_of_fallback
from vqrmodels._results.notes.caveats import notes_on
from vqrmodels._results.notes.point_masses import near_mass_in_any, with_marks
from vqrmodels._results.notes.topics import topics_at
from vqrmodels._types import Array, AtLike, RankLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class TreatmentEffectMethods:
    """The part of `VQRResults` that gives treatment effects."""

    _fitted: Fitted

    def treatment_effects(
        self,
        treatment: str,
        at: AtLike | None = None,
        *,
        values: Sequence[object] | None = None,
        u: RankLike | None = None,
        alpha: float = 0.05,
    ) -> TreatmentEffects:
        """Vector quantile treatment effects, ``Q(u, treated) - Q(u, untreated)``, with bands.

        Parameters
        ----------
        treatment : str
            A raw covariate.
        at : mapping, frame or "overall", optional
            The other covariates, as for `cross_derivatives`.
        values : (untreated, treated), optional
            By default, the treatment's two levels in order, or 0 and 1.
        u : array_like, (k, d), optional
            Ranks to use in place of the grid.
        alpha : float
            One less the level of the intervals and bands.

        Returns
        -------
        TreatmentEffects
            With the frames `average` and `local`, and `plot`.

        Examples
        --------
        Raising z1 from 0.25 to 0.75 does more for y1 at a high rank than at a low one.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> u = [[0.25, 0.5], [0.75, 0.5]]
        >>> effects = res.treatment_effects("z1", values=(0.25, 0.75), u=u)
        >>> effects.local.query("outcome == 'y1'")[["u_y1", "estimate", "std_err"]].round(2)
           u_y1  estimate  std_err
        0  0.25      0.25     0.06
        2  0.75      0.67     0.07
        """
        return TreatmentEffects(self._fitted, treatment, at, values, u, alpha)


class TreatmentEffects:
    """The change in the quantiles at each rank when one covariate moves between two values.

    Get one from `VQRResults.treatment_effects`.

    Attributes
    ----------
    treatment : str
    values : tuple
        Its untreated and treated values.
    at : dict
        The other covariates; none for the average over the fitted rows.

    Examples
    --------
    A treatment with two levels needs no `values`.

    >>> from vqrmodels import VQR, datasets
    >>> data = datasets.simulate_location_scale(1000, seed=0).data
    >>> data["treated"] = (data["z1"] > 0.5).astype(int)
    >>> res = VQR.from_formula("y1 + y2 ~ treated", data, grid=4).fit()
    >>> res.treatment_effects("treated").average["estimate"].round(1).to_dict()
    {'y1': 0.4, 'y2': -0.8}
    """

    def __init__(
        self, fitted: Fitted, treatment: str, at: Any, values: Any, u: Any, alpha: float
    ) -> None:
        check_choice("covariate", treatment, fitted.design.covariates)
        along = {treatment: _values(fitted, treatment, values)}
        self._sides = where.along(fitted, at, along, ())[1]
        untreated, treated = (side.point for side in self._sides)
        if (untreated.x == treated.x).all():
            raise InputError(
                f"{treatment} = {along[treatment]} give the same design row, so there is no effect "
                "to estimate. Choose other values, or another at."
            )
        self._fitted = fitted
        self._change = (treated.x - untreated.x)[None]
        self._rows = np.array([untreated.x, treated.x])
        self._u = ranks_or_grid(fitted, u)
        self._alpha = _options.probability("alpha", alpha)
        self.treatment = treatment
        self._over = None if where.is_one_unit(at) else where.population_of(at)
        self.values = tuple(where.conformed(fitted, treatment, along[treatment]))
        self.at = {name: value for name, value in treated.values.items() if name != treatment}

    @property
    def average(self) -> pd.DataFrame:
        """A row per outcome: the effect on its mean, with `std_err`, `pvalue` and limits.

        It is the difference of the two distributions' means. After `remove_data()` it is the
        average over the grid instead, which leaves out the tails, with a warning.

        Examples
        --------
        The true averages are 0.5 and -0.75.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> res.treatment_effects("z1", values=(0.25, 0.75)).average.round(2)
                 estimate  std_err  pvalue  ci_lower  ci_upper
        outcome
        y1           0.47     0.04     0.0      0.38      0.55
        y2          -0.71     0.04     0.0     -0.80     -0.63
        """
        return self._average.copy()

    @cached_property
    def _average(self) -> pd.DataFrame:
        fitted = self._fitted
        if fitted.spec.sample is not None:
            untreated, treated = (distribution_at(fitted, side) for side in self._sides)
            return (treated - untreated).mean(alpha=self._alpha)
        warn_of_fallback("this average comes")
        weights = fitted.grid.mean_gradient * fitted.spec.scale[:, None]
        linear = fitted.map.shapes(weights, self._change, np.diag(fitted.spec.scale))
        outcomes = pd.Index(fitted.design.outcomes, name="outcome")
        return fitted.table(linear, self._alpha).set_axis(outcomes)

    @property
    def local(self) -> pd.DataFrame:
        """A row per rank and outcome, with the columns of `VQRResults.quantile_surface`.

        `band_lower` and `band_upper` hold at all the ranks at once, for each outcome.

        Examples
        --------
        The band for y1 lies above zero, so the effect is positive at all these ranks at once.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> u = [[0.25, 0.5], [0.5, 0.5], [0.75, 0.5]]
        >>> local = res.treatment_effects("z1", values=(0.25, 0.75), u=u).local
        >>> local = local.query("outcome == 'y1'").set_index("u_y1")
        >>> local[["band_lower", "band_upper"]].round(1)
              band_lower  band_upper
        u_y1
        0.25         0.1         0.4
        0.50         0.4         0.7
        0.75         0.5         0.8
        """
        return self._local.copy()

    def plot(
        self,
        *,
        kind: str = "path",
        pair: Sequence[str | int] | None = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Draw the effects, a panel per outcome.

        Parameters
        ----------
        kind : {"path", "heatmap", "3d"}
            Along each outcome's own rank with bands, or over the ranks of a pair.
        pair : two outcomes, optional
            Needed for a surface with more than two. The other ranks stay at the centre.
        fig : matplotlib.figure.Figure, optional

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> res.treatment_effects("z1", values=(0.25, 0.75)).plot().savefig("effects.png")
        """
        from vqrmodels.graphics._surfaces import draw_effects

        return draw_effects(self, kind, pair, fig)

    def _functions(self, u: Array) -> LinearFunctional:
        return self._fitted.map.quantiles(u, self._change)

    @cached_property
    def _local(self) -> pd.DataFrame:
        fitted = self._fitted
        linear = self._functions(self._u)
        labels = {"outcome": fitted.design.outcomes}
        bands = fitted.covariance.kind != "none"
        table = long_frame(fitted, self._u, labels, linear, self._alpha, bands)
        if not bands:
            table = table.assign(band_lower=np.nan, band_upper=np.nan)
        return with_marks(fitted, table, near_mass_in_any(fitted, self._u, self._rows))

    def _notes(self) -> list[str]:
        fitted = self._fitted
        columns = np.flatnonzero(self._change[0]).tolist()
        return notes_on(fitted, topics_at(fitted.grid, fitted.grid.nodes), columns)

    def __repr__(self) -> str:
        untreated, treated = self.values
        title = f"Average effect of {self.treatment}, {treated!r} less {untreated!r}"
        return _tables.with_notes(f"{title}\n{self.average}", self._notes())

    def _repr_html_(self) -> str:
        untreated, treated = self.values
        facts = {"Treatment": f"{self.treatment}, {treated!r} less {untreated!r}"}
        if self._over:
            facts["Covariates"] = f"averaged over {self._over}"
        elif self.at:
            facts["Covariates"] = where.described(self.at)
        averages = {"Effect on the mean": self.average}
        return _tables.display(
            "Vector Quantile Treatment Effects",
            facts,
            averages,
            [*self._notes(), summary.closing_note(self._fitted)],
        )


def _values(fitted: Fitted, treatment: str, values: Any) -> list[Any]:
    """The treatment's untreated and treated values."""
    design = fitted.design
    if values is None:
        if len(design.levels.get(treatment, ())) == 2:
            return list(design.levels[treatment])
        if design.ranges.get(treatment) == (0, 1):
            return [0, 1]
        raise InputError(
            f"{treatment!r} is not a 0/1 or two-level covariate. Say what to compare, with "
            "values=(untreated, treated)."
        )
    if not isinstance(values, list | tuple | np.ndarray) or np.shape(values) != (2,):
        raise InputError(f"values must be a pair (untreated, treated), not {values!r}.")
    return list(values)
