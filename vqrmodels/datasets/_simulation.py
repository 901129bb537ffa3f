"""A simulated sample together with the truth behind it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from vqrmodels._errors import InputError
from vqrmodels._numerics import normal
from vqrmodels._types import Array

Rows: TypeAlias = pd.DataFrame | Mapping[str, Any]


def names(prefix: str, count: int) -> list[str]:
    """``prefix1``, ``prefix2``, ..."""
    return [f"{prefix}{number}" for number in range(1, count + 1)]


@dataclass(frozen=True)
class Truth:
    """The coefficients ``beta(u)[j] = location[j] + slope[j] @ u + spread[j] * shape(u)``.

    `location` is p x d, `slope` p x d x d and `spread` p; `shape` acts on each rank by itself.
    """

    location: Array
    slope: Array
    spread: Array
    shape: Callable[[Array], Array]

    def quantile(self, ranks: Array, exog: Array) -> Array:
        """Q(u, x), n x d, for ranks n x d and terms n x p."""
        linear = np.einsum("nj,jab,nb->na", exog, self.slope, ranks)
        return exog @ self.location + linear + (exog @ self.spread)[:, None] * self.shape(ranks)


@dataclass(frozen=True, eq=False)
class Simulation:
    """A sample from a model whose vector quantiles are known. The simulators make these.

    Parameters
    ----------
    data : pandas.DataFrame
        Outcomes ``y1``, ``y2``, ... and covariates ``z1``, ``z2``, ...
    formula : str
        The correctly specified formula.
    reference : {"uniform", "normal"}
        The distribution of the ranks.
    ranks : pandas.DataFrame
        The true rank U of each row, with a column per outcome.
    cross_derivative : float or None
        dQ_a / du_b, the same for every pair of outcomes, rank and covariate. None if there is
        one outcome.
    _truth : Truth
        The model's coefficients; private.

    Examples
    --------
    Set a fit's slopes at the centre beside the true ones.

    >>> from vqrmodels import VQR, datasets
    >>> sample = datasets.simulate_location_scale(1000, seed=0)
    >>> res = VQR.from_formula(sample.formula, sample.data, grid=4).fit()
    >>> res.beta().loc["z1"].round(2).tolist()
    [1.05, -1.48]
    >>> sample.beta().loc["z1"].round(2).tolist()
    [1.0, -1.5]
    """

    data: pd.DataFrame = field(repr=False)
    formula: str
    reference: str
    ranks: pd.DataFrame = field(repr=False)
    cross_derivative: float | None
    _truth: Truth = field(repr=False)

    def beta(self, u: ArrayLike | None = None) -> pd.DataFrame:
        """The true coefficients at one rank.

        Parameters
        ----------
        u : array_like, shape (d,), optional
            A rank in the reference's units; its centre by default.

        Returns
        -------
        pandas.DataFrame
            Terms x outcomes.

        Examples
        --------
        >>> from vqrmodels import datasets
        >>> sample = datasets.simulate_normal(200, seed=0)
        >>> sample.beta([1.0, 0.0]).loc["z1"].tolist()
        [1.5, -1.5]
        """
        terms = ["Intercept", *self._covariates]
        ranks = np.repeat(self._ranks(u, 1), len(terms), axis=0)
        values = self._truth.quantile(ranks, np.eye(len(terms)))
        return pd.DataFrame(values, index=terms, columns=self.ranks.columns)

    def quantile(self, u: ArrayLike | None = None, data: Rows | None = None) -> pd.DataFrame:
        """The true conditional vector quantile Q(u, x).

        Parameters
        ----------
        u : array_like, shape (d,) or (rows, d), optional
            One rank, or one per row; the reference's centre by default.
        data : pandas.DataFrame or mapping, optional
            Covariates; the sample's by default. A single row serves any number of ranks.

        Returns
        -------
        pandas.DataFrame
            Rows x outcomes.

        Examples
        --------
        >>> from vqrmodels import datasets
        >>> sample = datasets.simulate_normal(200, seed=0)
        >>> sample.quantile(data={"z1": 1.0}).iloc[0].tolist()
        [2.0, -0.5]
        """
        exog, index = self._exog(data)
        ranks = self._ranks(u, None if len(exog) == 1 else len(exog))
        if len(ranks) != len(exog):
            exog = np.repeat(exog, len(ranks), axis=0)
            index = None
        values = self._truth.quantile(ranks, exog)
        return pd.DataFrame(values, index=index, columns=self.ranks.columns)

    def density(self, y: ArrayLike | Rows, data: Rows | None = None) -> pd.Series:
        """The true density of Y given the covariates; known for `simulate_normal` only.

        Parameters
        ----------
        y : array_like, shape (d,) or (rows, d), or pandas.DataFrame
            One point, or one per row. A frame's outcome columns are taken by name.
        data : pandas.DataFrame or mapping, optional
            Covariates; the sample's by default. A single row serves any number of points.

        Returns
        -------
        pandas.Series

        Examples
        --------
        >>> from vqrmodels import datasets
        >>> sample = datasets.simulate_normal(200, seed=0)
        >>> sample.density([1.0, 1.0], {"z1": 0.0}).round(3).tolist()
        [0.189]
        """
        if self.reference != "normal":
            raise InputError("The density has a closed form only for simulate_normal.")
        exog, index = self._exog(data)
        if isinstance(y, pd.DataFrame | Mapping):
            y, _ = _columns(y, list(self.ranks.columns))
        points = self._points("y", y, None if len(exog) == 1 else len(exog))
        root = np.einsum("nj,jab->nab", exog, self._truth.slope)
        eigenvalues = np.linalg.eigvalsh(root)
        if (eigenvalues <= 0).any():
            raise InputError("z1 is so far below zero that the model has no density there.")
        ranks = np.linalg.solve(root, (points - exog @ self._truth.location)[..., None])[..., 0]
        # A change of variables: Y is its mean plus root @ U, and the eigenvalues give det(root).
        values = (normal.density(ranks) / eigenvalues).prod(axis=1)
        return pd.Series(values, index=index if len(values) == len(exog) else None, name="density")

    @property
    def _covariates(self) -> list[str]:
        return names("z", len(self._truth.location) - 1)

    def _exog(self, data: Rows | None) -> tuple[Array, pd.Index | None]:
        values, index = _columns(self.data if data is None else data, self._covariates)
        return np.column_stack([np.ones(len(values)), values]), index

    def _ranks(self, u: ArrayLike | None, rows: int | None) -> Array:
        is_uniform = self.reference == "uniform"
        centre = np.full(self.ranks.shape[1], 0.5 if is_uniform else 0.0)
        ranks = self._points("u", centre if u is None else u, rows)
        if is_uniform and ((ranks <= 0) | (ranks >= 1)).any():
            raise InputError("u must lie strictly between 0 and 1.")
        return ranks

    def _points(self, name: str, given: Any, rows: int | None) -> Array:
        """`given` as rows x d; any number of rows if `rows` is None."""
        outcomes = self.ranks.shape[1]
        try:
            points = np.atleast_2d(np.asarray(given, dtype=float))
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be numbers, one per outcome.") from error
        count = len(points) if rows is None else rows
        if points.shape not in ((1, outcomes), (count, outcomes)):
            raise InputError(
                f"{name} must have shape ({outcomes},) or ({count}, {outcomes}), "
                f"but has {np.shape(given)}."
            )
        if not np.isfinite(points).all():
            raise InputError(f"{name} must be finite.")
        return np.broadcast_to(points, (count, outcomes))


def _columns(data: Rows, wanted: list[str]) -> tuple[Array, pd.Index]:
    try:
        if not isinstance(data, pd.DataFrame):
            scalars = all(np.ndim(value) == 0 for value in dict(data).values())
            data = pd.DataFrame(dict(data), index=[0] if scalars else None)
        return data[wanted].to_numpy(dtype=float), data.index
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"Expected a frame or mapping with numeric columns {wanted}.") from error
