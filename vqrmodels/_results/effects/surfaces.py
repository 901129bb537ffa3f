"""Coefficients and quantiles as functions of the rank, in frames."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from vqrmodels import _options
from vqrmodels._errors import InputError
from vqrmodels._fit.functionals import LinearFunctional
from vqrmodels._inference import intervals
from vqrmodels._results import where
from vqrmodels._results.effects import coefficients
from vqrmodels._results.effects.coefficients import blocks, chosen_columns
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.notes.point_masses import near_mass, with_marks
from vqrmodels._results.rearrangement import rearranged
from vqrmodels._types import Array, AtLike, RankLike


class SurfaceMethods:
    """The part of `VQRResults` that tabulates beta(u) and Q(u, x)."""

    _fitted: Fitted

    def beta(self, u: RankLike | None = None) -> pd.DataFrame:
        """The coefficients at a rank.

        Parameters
        ----------
        u : array_like, (d,), optional
            The rank; the reference's centre by default.

        Returns
        -------
        pandas.DataFrame
            Terms x outcomes. Shifts and fixed effects follow the formula's terms.

        Examples
        --------
        For a unit that is low in y1 and high in y2:

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> res.beta([0.25, 0.75]).round(1)
                    y1   y2
        Intercept  0.5  0.9
        z1         0.6 -0.8
        """
        fitted = self._fitted
        design = fitted.design
        values = coefficients.values(fitted, fitted.rank(u), range(len(design.columns)))
        return pd.DataFrame(values, design.columns, design.outcomes)

    def beta_surface(
        self,
        *,
        u: RankLike | None = None,
        alpha: float = 0.05,
        bands: bool | None = None,
        terms: str | Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """The coefficients over the grid, as a long frame.

        Parameters
        ----------
        u : array_like, (k, d), optional
            Ranks to use in place of the grid.
        alpha : float
            One less the intervals' level.
        bands : bool, optional
            Add limits that hold at all the ranks at once. By default, only after a bootstrap.
        terms : str or list of str, optional
            Terms, columns or covariates to keep. By default, all but the fixed effects.

        Returns
        -------
        pandas.DataFrame
            A column ``u_<outcome>`` per outcome, then `outcome`, `term`, `estimate`, `std_err`,
            `pvalue`, `ci_lower` and `ci_upper`; with bands, `band_lower` and `band_upper`.

        Examples
        --------
        The effect of z1 on y1 grows with the rank of y1, down the rows, far more than with that of
        y2.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> surface = res.beta_surface(terms="z1").query("outcome == 'y1'")
        >>> surface.pivot(index="u_y1", columns="u_y2", values="estimate").round(1)
        u_y2   0.125  0.375  0.625  0.875
        u_y1
        0.125    0.3   -0.1    0.3    0.4
        0.375    0.7    0.8    0.7    0.6
        0.625    1.2    1.3    1.1    0.9
        0.875    1.8    1.6    1.5    1.4
        """
        fitted = self._fitted
        columns = chosen_columns(fitted.design, terms)
        return coefficient_frame(fitted, ranks_or_grid(fitted, u), columns, alpha, bands)

    def quantile_surface(
        self,
        at: AtLike | None = None,
        *,
        u: RankLike | None = None,
        alpha: float = 0.05,
        bands: bool | None = None,
        rearrange: bool = False,
    ) -> pd.DataFrame:
        """Q(u, x) over the grid, at one row of covariates.

        Parameters
        ----------
        at : mapping, frame or "overall", optional
            Raw covariates; those left out take their medians or modes.
        u, alpha, bands
            As for `beta_surface`.
        rearrange : bool
            As for `predict`. The frame then ends at `estimate`: the errors no longer apply.

        Returns
        -------
        pandas.DataFrame
            The columns of `beta_surface`, without `term`.

        Examples
        --------
        y1 rises with its own rank, down the rows. It rises with the rank of y2 too, so the two are
        complements.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> surface = res.quantile_surface({"z1": 0.8}).query("outcome == 'y1'")
        >>> surface.pivot(index="u_y1", columns="u_y2", values="estimate").round(1)
        u_y2   0.125  0.375  0.625  0.875
        u_y1
        0.125    0.1    0.1    0.5    0.5
        0.375    0.9    1.1    1.2    1.3
        0.625    1.6    1.8    1.9    2.0
        0.875    2.5    2.6    2.8    2.9
        """
        fitted = self._fitted
        ranks = ranks_or_grid(fitted, u)
        labels = {"outcome": fitted.design.outcomes}
        if _options.flag("rearrange", rearrange):
            if bands:
                raise InputError(
                    "Rearranged quantiles have no bands. Leave out bands or rearrange."
                )
            x = where.mean_row(fitted, at)[None]
            frame, _ = _labels(fitted, ranks, labels)
            frame["estimate"] = rearranged(fitted, ranks, x).ravel()
        else:
            x = where.read(fitted, at).point.x[None]
            frame = long_frame(fitted, ranks, labels, fitted.map.quantiles(ranks, x), alpha, bands)
        return with_marks(fitted, frame, near_mass(fitted, ranks, x))


def coefficient_frame(
    fitted: Fitted, ranks: Array, columns: Sequence[int], alpha: float, bands: bool | None
) -> pd.DataFrame:
    """A row for each rank, outcome and column."""
    design = fitted.design
    d = fitted.grid.d
    banded = _banded(fitted, bands)
    shown = intervals.columns(banded)
    chosen = np.asarray(columns)
    is_shift = chosen >= design.n_formula
    values = np.empty((len(ranks), d, len(columns), len(shown)))

    # A shift is the same at every rank, so it is computed at the centre alone, and broadcast.
    for shifts, u in ((False, ranks), (True, fitted.rank(None))):
        places = np.flatnonzero(is_shift == shifts)
        for part, linear in blocks(fitted, u, chosen[places]):
            count = len(places[part])
            # Each coefficient has its own band, over the ranks.
            band_labels = np.tile(np.arange(count * d), len(u)) if banded and not shifts else None
            table = fitted.table(linear, alpha, band_labels, warns=False)
            if banded and shifts:  # one number, so its interval holds at all ranks
                table = table[[*intervals.COLUMNS, "ci_lower", "ci_upper"]]
            by_column = table.to_numpy().reshape(len(u), count, d, len(shown))
            values[:, :, places[part]] = by_column.swapaxes(1, 2)

    terms = [design.columns[column] for column in columns]
    labels, _ = _labels(fitted, ranks, {"outcome": design.outcomes, "term": terms})
    numbers = pd.DataFrame(values.reshape(-1, len(shown)), columns=shown)
    # A shift belongs to no one rank, so it is never marked.
    marked = near_mass(fitted, ranks)[:, :, None] & ~is_shift
    return with_marks(fitted, pd.concat([labels, numbers], axis=1), marked)


def ranks_or_grid(fitted: Fitted, u: Any) -> Array:
    """A user's ranks, (k, d), or the grid's nodes for None."""
    return fitted.grid.nodes if u is None else fitted.ranks(u)


def long_frame(
    fitted: Fitted,
    ranks: Array,
    labels: dict[str, list[str]],
    linear: LinearFunctional,
    alpha: float,
    bands: bool | None,
) -> pd.DataFrame:
    """A row for each rank and each combination of `labels`, in the order of `linear`.

    A band holds over the ranks, for each combination. By default a bootstrap has them.
    """
    frame, which = _labels(fitted, ranks, labels)
    table = fitted.table(linear, alpha, which if _banded(fitted, bands) else None)
    return pd.concat([frame, table], axis=1)


def _banded(fitted: Fitted, bands: bool | None) -> bool:
    return fitted.covariance.kind == "bootstrap" if bands is None else _options.flag("bands", bands)


def _labels(
    fitted: Fitted, ranks: Array, labels: dict[str, list[str]]
) -> tuple[pd.DataFrame, Array]:
    """A long frame's leading columns, and the number of each row's combination."""
    combinations = pd.MultiIndex.from_product(list(labels.values()), names=list(labels))
    which = np.tile(np.arange(len(combinations)), len(ranks))
    parts = [
        fitted.rank_frame(np.repeat(ranks, len(combinations), axis=0)),
        combinations[which].to_frame(index=False),
    ]
    return pd.concat(parts, axis=1), which
