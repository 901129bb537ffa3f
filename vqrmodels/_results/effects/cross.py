"""Cross-derivatives of the quantile map: are two outcomes complements or substitutes?

Q is the gradient of the potential ``b(u)'x``, so dQ_a / du_b is the potential's mixed second
derivative. It is estimated by the coefficient of ``u_a u_b`` in a quadratic fitted to the
potential by weighted least squares: over the whole grid for the average, and over a window for a
local value. Either is linear in the potentials, which gives its standard error.
"""

from __future__ import annotations

import itertools
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from vqrmodels import _options
from vqrmodels._design import Point
from vqrmodels._errors import InputError, check_choice
from vqrmodels._fit.functionals import LinearFunctional
from vqrmodels._grid import polynomials
from vqrmodels._grid.base import Grid
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.notes.caveats import notes_on
from vqrmodels._results.notes.point_masses import near_mass, with_marks
from vqrmodels._results.notes.topics import Topic
from vqrmodels._types import Array

_CORRECTIONS = ["max-t", "holm", "fdr_bh", "none"]
_DEFAULT_WINDOW = 0.5
_LEAST_SPREAD = 0.1  # of a product's variance on a lattice; with less, noise would be blown up
_LOCAL_RANKS = 7  # per axis, at most


def average_tables(fitted: Fitted, points: list[Point], alpha: float) -> list[pd.DataFrame]:
    """The cross term of one quadratic fitted to ``b(u)'x`` over the whole grid, for each pair."""
    weights = polynomials.cross_derivatives(fitted.grid, fitted.grid.mass)
    pairs = _pairs(fitted)
    index = pd.MultiIndex.from_frame(_names(fitted, pairs))
    tables = [fitted.table(_functions(fitted, weights, pairs, point), alpha) for point in points]
    return [table.assign(verdict=_verdicts(table, alpha)).set_axis(index) for table in tables]


class CrossTables:
    """The average and local tables at one or several points, which differ in `along`.

    If the points are the means of a population, `over` names it.
    """

    def __init__(
        self,
        fitted: Fitted,
        points: list[Point],
        along: str | None,
        window: float | None,
        correction: str,
        alpha: float,
        over: str | None = None,
    ) -> None:
        check_choice("correction", correction, _CORRECTIONS)
        if fitted.grid.d < 2:
            raise InputError("Cross-derivatives need at least two outcomes.")
        self.fitted = fitted
        self.points = points
        self.along = along
        self.over = over
        self.correction = correction
        self.alpha = _options.probability("alpha", alpha)
        self.window = _checked_window(fitted.grid, window)

    @property
    def fixed(self) -> dict[str, Any]:
        """The covariates that all the points share."""
        return {name: value for name, value in self.points[0].values.items() if name != self.along}

    @property
    def notes(self) -> list[str]:
        """The fit's notes on cross-derivatives, which compare ranks and involve no shift."""
        topics = Topic.ESTIMATES | Topic.OFF_CENTRE | Topic.STANDARD_ERRORS
        return notes_on(self.fitted, topics, range(self.fitted.design.n_formula))

    @cached_property
    def average(self) -> pd.DataFrame:
        tables = average_tables(self.fitted, self.points, self.alpha)
        if self.along is None:
            return tables[0]
        keys = [point.values[self.along] for point in self.points]
        return pd.concat(tables, keys=keys, names=[self.along])

    @cached_property
    def local(self) -> pd.DataFrame:
        tables = []
        for pair in _pairs(self.fitted):
            ranks, weights = self._windows(pair)
            pairs = [pair] * len(ranks)
            labels = pd.concat([_names(self.fitted, pairs), self.fitted.rank_frame(ranks)], axis=1)
            for point in self.points:
                table = self._corrected(_functions(self.fitted, weights, pairs, point))
                at_mass = near_mass(self.fitted, ranks, point.x[None])
                marked = at_mass[:, pair[0]] | at_mass[:, pair[1]]
                table.loc[marked, "verdict"] = "inconclusive"
                table = with_marks(self.fitted, pd.concat([labels, table], axis=1), marked)
                if self.along is not None:
                    table.insert(0, self.along, point.values[self.along], allow_duplicates=True)
                tables.append(table)
        return pd.concat(tables, ignore_index=True)

    def _windows(self, pair: tuple[int, int]) -> tuple[Array, Array]:
        """Ranks over the pair's plane, and for each the weights of a local quadratic's cross term.

        A window is a square in the pair's marginal probabilities, and spans the other axes whole.
        It never leaves the support, so each rank is the middle of its window.
        """
        grid = self.fitted.grid
        axes = list(pair)
        probabilities = grid.law.marginal_cdf(grid.nodes)[:, axes]
        cells = min(grid.shape[j] for j in pair) if grid.shape else np.sqrt(grid.m)
        steps = min(int((1 - self.window) * cells + 1e-9) + 1, _LOCAL_RANKS)
        middles = np.linspace(self.window / 2, 1 - self.window / 2, steps) if steps > 1 else [0.5]
        ranks = []
        rows = []
        for middle in itertools.product(middles, repeat=2):
            # A point counts by the share of its cell that lies in the window.
            inside = (self.window / 2 - np.abs(probabilities - middle)) * cells + 0.5
            weights = grid.mass * np.clip(inside.round(9), 0, 1).prod(axis=1)
            row = self._cross_term(pair, weights) if weights.any() else None
            if row is not None:
                rank = grid.law.centre.copy()
                rank[axes] = [
                    grid.law.marginal_quantile(*at) for at in zip(pair, middle, strict=True)
                ]
                ranks.append(rank)
                rows.append(row)
        if not rows:
            raise InputError(
                f"A window of {self.window:g} holds too few of the {grid.m} grid points to fit a "
                "quadratic. Widen the window, or use more points."
            )
        return np.array(ranks), np.array(rows)

    def _cross_term(self, pair: tuple[int, int], weights: Array) -> Array | None:
        """The m-vector that gives the pair's cross term in a window; None if it has none.

        On a lattice that term is orthogonal to all the others. A window of scattered points is too
        small for a quadratic in many ranks, so one polynomial over all the points takes out the
        other ranks, and the window corrects its cross term from what is left.
        """
        grid = self.fitted.grid
        if grid.shape is None and grid.d == 2:
            return polynomials.cross_terms(grid, weights).get(pair)
        shares = weights / weights.sum()
        plane = grid.points[:, list(pair)]
        a, b = ((plane - shares @ plane) / plane.std(axis=0)).T
        # By the Frisch-Waugh-Lovell theorem, regress on what the other terms leave of the product.
        product = a * b
        if grid.shape is None:
            others = np.column_stack([np.ones(grid.m), a, b, a**2, b**2])
            root = np.sqrt(shares)
            product -= others @ np.linalg.lstsq(others * root[:, None], product * root, None)[0]
        spread = shares @ product**2
        if spread <= _LEAST_SPREAD * (shares @ a**2) * (shares @ b**2):
            return None
        row = shares * product / (spread * plane.std(axis=0).prod())
        if grid.shape is not None:
            return row
        values, fit = self._whole_fit
        return row - (row @ values) @ np.array(list(fit.values())) + fit[pair]

    @cached_property
    def _whole_fit(self) -> tuple[Array, dict[polynomials.Powers, Array]]:
        """The monomials of the average's fit, (m, k), and each coefficient's m-vector."""
        grid = self.fitted.grid
        polynomials.cross_derivatives(grid, grid.mass)  # refuses a grid that cannot identify them
        fit = polynomials.cross_terms(grid, grid.mass)
        centred = grid.points - grid.mass @ grid.points
        return np.column_stack([centred[:, list(powers)].prod(axis=1) for powers in fit]), fit

    def _corrected(self, linear: LinearFunctional) -> pd.DataFrame:
        """One map's table; its `pvalue` allows for the number of ranks tested."""
        covariance = self.fitted.covariance
        table = self.fitted.table(linear, self.alpha)
        pointwise = table["pvalue"].to_numpy().copy()
        table["pvalue_pointwise"] = pointwise
        correction = "none" if covariance.kind == "none" else self.correction
        if correction == "max-t":
            # The single-step max-t adjustment: how often the map's largest |t| exceeds this one.
            ratios = np.abs(table["estimate"] / table["std_err"]).to_numpy()
            if self.fitted.grid.d > 3:  # the same simulated maxima in any order of the outcomes
                linear = linear[np.argsort(table["std_err"].to_numpy())]
            largest = covariance.largest_statistics(linear)
            table["pvalue"] = np.maximum((largest >= ratios[:, None]).mean(axis=1), pointwise)
        elif correction != "none":
            from statsmodels.stats.multitest import multipletests

            table["pvalue"] = multipletests(pointwise, method=correction)[1]
        table["verdict"] = _verdicts(table, self.alpha)
        return table


def _checked_window(grid: Grid, window: float | None) -> float:
    """A user's window, or the default. It holds three cells a side, or 16 scattered points."""
    least = 3 / min(grid.shape) if grid.shape else 4 / np.sqrt(grid.m)
    least = min(least, 1.0)
    if window is None:
        return max(_DEFAULT_WINDOW, least)
    checked = _options.positive("window", window)
    if not least - 1e-9 <= checked <= 1:
        raise InputError(
            f"window must be between {least:.3g} and 1 on this grid, not {window!r}: "
            "differences over fewer cells are mostly noise."
        )
    return checked


def _pairs(fitted: Fitted) -> list[tuple[int, int]]:
    return list(itertools.combinations(range(fitted.grid.d), 2))


def _names(fitted: Fitted, pairs: list[tuple[int, int]]) -> pd.DataFrame:
    names = fitted.design.outcomes
    return pd.DataFrame([(names[a], names[b]) for a, b in pairs], columns=["first", "second"])


def _functions(
    fitted: Fitted, weights: Array, pairs: list[tuple[int, int]], point: Point
) -> LinearFunctional:
    """With `scale`, dQ_a/du_b and dQ_b/du_a differ by a factor; we give their geometric mean."""
    units = np.sqrt(fitted.spec.scale[np.array(pairs)].prod(axis=1))
    return fitted.map.shapes(weights * units[:, None], point.x[None])


def _verdicts(table: pd.DataFrame, alpha: float) -> Array:
    signed = np.where(table["estimate"] > 0, "complements", "substitutes")
    return np.where(table["pvalue"] < alpha, signed, "inconclusive")
