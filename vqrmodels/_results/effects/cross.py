"""Cross-derivatives of the quantile map: are two outcomes complements or substitutes?

Q is the gradient of the potential ``b(u)'x``, so dQ_a / du_b is the potential's mixed second
derivative. It is estimated by the coefficient of ``u_a u_b`` in a quadratic fitted to the
potential by weighted least squares: over the whole grid for the average, and over a window for a
local value. Either is linear in the potentials, which gives its standard error.

With three or more outcomes, that derivative is an entry of a matrix square root. It then says
nothing of whether the pair vary together: it is negative for two independent outcomes beside their
sum. So each pair is judged by a fit of its own.
"""

from __future__ import annotations

import itertools
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vqrmodels import _options
from vqrmodels._design import Point
from vqrmodels._errors import InputError, check_choice
from vqrmodels._fit.functionals import LinearFunctional
from vqrmodels._grid import polynomials
from vqrmodels._grid.base import Grid
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.fitting import alone
from vqrmodels._results.notes.caveats import notes_on
from vqrmodels._results.notes.point_masses import near_mass, with_marks
from vqrmodels._results.notes.topics import Topic
from vqrmodels._types import Array

_CORRECTIONS = ["max-t", "holm", "fdr_bh", "none"]
_DEFAULT_WINDOW = 0.5
_LEAST_SPREAD = 0.1  # of a product's variance on a lattice; with less, noise would be blown up
_LOCAL_RANKS = 7  # per axis, at most


class Source(NamedTuple):
    """The fit from which a pair's cross-derivative is read, and the pair's `axes` in it."""

    fitted: Fitted
    axes: tuple[int, int]

    def functions(self, weights: Array, point: Point) -> LinearFunctional:
        """The geometric mean of dQ_a/du_b and dQ_b/du_a, which differ if there is a `scale`."""
        unit = np.sqrt(self.fitted.spec.scale[list(self.axes)]).prod()
        return self.fitted.map.shapes(weights * unit, point.x[None])


class CrossTables:
    """The average and local tables at one or several points, which differ in `along`.

    If the points are the means of a population, `over` names it. `joint` asks for the fit's own
    derivatives, however many outcomes it has.
    """

    def __init__(
        self,
        fitted: Fitted,
        points: list[Point],
        alpha: float,
        over: str | None = None,
        along: str | None = None,
        window: float | None = None,
        correction: str = "max-t",
        joint: bool = False,
    ) -> None:
        check_choice("correction", correction, _CORRECTIONS)
        d = fitted.grid.d
        if d < 2:
            raise InputError("Cross-derivatives need at least two outcomes.")
        self.fitted = fitted
        self.points = points
        self.along = along
        self.over = over
        self.correction = correction
        self.alpha = _options.probability("alpha", alpha)
        self.is_by_pair = d > 2 and not joint and fitted.spec.sample is not None
        self.has_verdicts = d == 2 or self.is_by_pair
        self._pairs = list(itertools.combinations(range(d), 2))
        self._grid = self._source((0, 1)).fitted.grid
        self.window = _checked_window(self._grid, window)

    def _source(self, pair: tuple[int, int]) -> Source:
        if self.is_by_pair:
            return Source(alone(self.fitted, pair, "A verdict"), (0, 1))
        return Source(self.fitted, pair)

    @property
    def fixed(self) -> dict[str, Any]:
        """The covariates that all the points share."""
        return {name: value for name, value in self.points[0].values.items() if name != self.along}

    @property
    def units(self) -> str:
        """What a cross-derivative is measured in."""
        step = "goes from 0 to 1" if self._grid.law.name == "uniform" else "rises by 1"
        if any(np.ptp(self._source(pair).fitted.spec.scale) for pair in self._pairs):
            return (
                f"Each outcome rises, in its own units, as the other's rank {step}. This is the "
                "geometric mean of the two rises."
            )
        return f"It is the rise in either outcome, in its own units, as the other's rank {step}."

    @property
    def reading(self) -> str:
        """How to read the tables."""
        if not self.has_verdicts:
            return (
                "These cross-derivatives hold the other outcomes' ranks fixed, so their signs do "
                f"not say whether a pair vary together. {self.units} A verdict needs each pair's "
                "own fit, which cross_derivatives() makes from results that hold their rows."
            )
        sentences = ["A positive cross-derivative means complements, a negative one substitutes."]
        sentences += ["Each pair has a fit of its own."] * self.is_by_pair + [self.units]
        if self.fitted.covariance.kind != "none":
            sentences.append(f"Verdicts are at the {100 * self.alpha:g}% level.")
        return " ".join(sentences)

    @property
    def notes(self) -> list[str]:
        """The fits' notes on cross-derivatives, which compare ranks and involve no shift."""
        topics = Topic.ESTIMATES | Topic.OFF_CENTRE | Topic.STANDARD_ERRORS
        columns = range(self.fitted.design.n_formula)
        found = (notes_on(self._source(pair).fitted, topics, columns) for pair in self._pairs)
        return list(dict.fromkeys(itertools.chain(*found)))

    @cached_property
    def average(self) -> pd.DataFrame:
        """The cross term of one quadratic fitted to ``b(u)'x`` over the whole grid."""
        grid = self._grid
        weights = polynomials.cross_derivatives(grid, grid.mass)
        by_axes = dict(zip(itertools.combinations(range(grid.d), 2), weights, strict=True))
        index = pd.MultiIndex.from_frame(_names(self.fitted, self._pairs))
        tables = []
        for point in self.points:
            rows = [
                source.fitted.table(source.functions(by_axes[source.axes][None], point), self.alpha)
                for source in map(self._source, self._pairs)
            ]
            tables.append(self._judged(pd.concat(rows).set_axis(index)))
        if self.along is None:
            return tables[0]
        keys = [point.values[self.along] for point in self.points]
        return pd.concat(tables, keys=keys, names=[self.along])

    @cached_property
    def local(self) -> pd.DataFrame:
        fitted = self.fitted
        tables = []
        for pair in self._pairs:
            source = self._source(pair)
            middles, weights = self._windows(source.axes)
            ranks = fitted.rank_frame(_ranks(fitted.grid, pair, middles))
            labels = pd.concat([_names(fitted, [pair] * len(ranks)), ranks], axis=1)
            own_ranks = _ranks(self._grid, source.axes, middles)
            for point in self.points:
                table = self._corrected(source.fitted, source.functions(weights, point))
                at_mass = near_mass(source.fitted, own_ranks, point.x[None])
                marked = np.logical_or(*at_mass[:, source.axes].T)
                table.loc[marked, ["pvalue", "pvalue_pointwise"]] = np.nan
                table = with_marks(fitted, pd.concat([labels, self._judged(table)], axis=1), marked)
                if self.along is not None:
                    table.insert(0, self.along, point.values[self.along], allow_duplicates=True)
                tables.append(table)
        return pd.concat(tables, ignore_index=True)

    def _judged(self, table: pd.DataFrame) -> pd.DataFrame:
        signed = np.where(table["estimate"] > 0, "complements", "substitutes")
        verdicts = np.where(table["pvalue"] < self.alpha, signed, "inconclusive")
        return table.assign(verdict=verdicts if self.has_verdicts else "not given")

    def _windows(self, pair: tuple[int, int]) -> tuple[Array, Array]:
        """Windows' middles, and for each the weights of a local quadratic's cross term.

        A window is a square in the pair's marginal probabilities, and spans the other axes whole.
        It never leaves the support.
        """
        grid = self._grid
        probabilities = grid.law.marginal_cdf(grid.nodes)[:, list(pair)]
        cells = min(grid.shape[j] for j in pair) if grid.shape else np.sqrt(grid.m)
        steps = min(int((1 - self.window) * cells + 1e-9) + 1, _LOCAL_RANKS)
        middles = np.linspace(self.window / 2, 1 - self.window / 2, steps) if steps > 1 else [0.5]
        rows = {}
        for middle in itertools.product(middles, repeat=2):
            # A point counts by the share of its cell that lies in the window.
            inside = (self.window / 2 - np.abs(probabilities - middle)) * cells + 0.5
            weights = grid.mass * np.clip(inside.round(9), 0, 1).prod(axis=1)
            if weights.any() and (row := self._cross_term(pair, weights)) is not None:
                rows[middle] = row
        if not rows:
            raise InputError(
                f"A window of {self.window:g} holds too few of the {grid.m} grid points to fit a "
                "quadratic. Widen the window, or use more points."
            )
        return np.array(list(rows)), np.array(list(rows.values()))

    def _cross_term(self, pair: tuple[int, int], weights: Array) -> Array | None:
        """The m-vector that gives the pair's cross term in a window; None if it has none.

        On a lattice that term is orthogonal to all the others. A window of scattered points is too
        small for a quadratic in many ranks, so one polynomial over all the points takes out the
        other ranks, and the window corrects its cross term from what is left.
        """
        grid = self._grid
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
        grid = self._grid
        polynomials.cross_derivatives(grid, grid.mass)  # refuses a grid that cannot identify them
        fit = polynomials.cross_terms(grid, grid.mass)
        centred = grid.points - grid.mass @ grid.points
        return np.column_stack([centred[:, list(powers)].prod(axis=1) for powers in fit]), fit

    def _corrected(self, fitted: Fitted, linear: LinearFunctional) -> pd.DataFrame:
        """One map's table; its `pvalue` allows for the number of ranks tested."""
        covariance = fitted.covariance
        table = fitted.table(linear, self.alpha)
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


def _ranks(grid: Grid, pair: tuple[int, int], probabilities: Array) -> Array:
    """Ranks with these marginal probabilities in the pair's axes, and central in the others."""
    ranks = np.tile(grid.law.centre, (len(probabilities), 1))
    for axis, column in zip(pair, probabilities.T, strict=True):
        ranks[:, axis] = [grid.law.marginal_quantile(axis, each) for each in column]
    return ranks


def _names(fitted: Fitted, pairs: list[tuple[int, int]]) -> pd.DataFrame:
    names = fitted.design.outcomes
    return pd.DataFrame([(names[a], names[b]) for a, b in pairs], columns=["first", "second"])
