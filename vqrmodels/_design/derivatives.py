"""Numerical derivatives of a factor in a raw covariate, and the places where there are none."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from vqrmodels._data.variables import Columns
from vqrmodels._design.span import EPSILON
from vqrmodels._formula.factors import Factor
from vqrmodels._types import Array

_RELATIVE_STEP = 1e-5  # near the cube root of the rounding error, as central differences need
_LEAST_STEP = 1e-11  # of the covariate's range
_CLEAR_CHANGE = 1.05  # the factor by which a slope must change with the step, to count as changing
_ABOVE_ROUNDING = 1e3  # how many times its rounding error a slope must be, to count as real
_ZOOMS = 8  # the search for a jump narrows its interval so many times,
_ZOOM_POINTS = 17  # each time to one of the gaps between so many points
_PROBES = np.sort(np.arange(1, 63) * 0.6180339887498949 % 1)
"""Fractions of a covariate's range that avoid round numbers, where steps tend to be."""


class _Differences(NamedTuple):
    """Finite differences from three points, each (rows, width).

    Attributes
    ----------
    central : the slope of the parabola through the points.
    gentler : whichever of the two one-sided slopes is smaller in size.
    bend : the distance between the two one-sided slopes.
    rounding : (rows, 1) the slopes' rounding error.
    """

    central: Array
    gentler: Array
    bend: Array
    rounding: Array


@dataclass(frozen=True)
class Curve:
    """A numeric factor as a function of the covariate `name`, fitted from `low` to `high`."""

    factor: Factor
    columns: Columns
    name: str
    low: float
    high: float

    def __call__(self, x: Array) -> Array:
        """The factor, (rows, width), with the covariate at these values."""
        return self.factor.evaluate(self.columns.with_values(self.name, pd.Series(x)))

    def slopes(self) -> tuple[Array, Array]:
        """The derivative in each row, NaN if it is infinite, and which rows lie on a kink or jump.

        It comes from finite differences between points inside the fitted range.
        """
        kinks = np.zeros(self.columns.size, dtype=bool)
        if self.factor.expression.column == self.name:
            return np.ones((self.columns.size, 1)), kinks
        x = self.columns.values[self.name].to_numpy(dtype=float)
        step = self._step(x)
        central, gentler, bend, rounding = self._differences(x, step)
        # A jump or an undefined side must not pass for a steep slope: take the gentler side there.
        slopes = np.where(bend <= 10 * np.abs(gentler), central, gentler)

        # The comparisons are negated so that a side that is undefined, and so NaN, counts as bent.
        bent = ~(bend <= 1e-3 * np.abs(gentler)) & ~(bend <= _ABOVE_ROUNDING * rounding)
        # An odd root is infinitely steep at its zero, where it changes by far more than its size.
        doubtful = bent | (np.abs(gentler) > 1e2 * rounding / EPSILON)
        rows = np.flatnonzero(doubtful.any(axis=1) & ~np.isnan(x))
        if len(rows):
            # Wider steps tell the cases apart. A smooth curve's bend grows with the step, a kink's
            # does not, and an infinite slope keeps falling.
            there = replace(self, columns=self.columns.take(rows))
            narrow = _Differences(central[rows], gentler[rows], bend[rows], rounding[rows])
            wide = there._differences(x[rows], 16 * step[rows])
            wider = there._differences(x[rows], 256 * step[rows])
            infinite = _keeps_falling([narrow, wide, wider]) & doubtful[rows]
            slopes[rows[infinite.any(axis=1)]] = np.nan
            same_bend = wide.bend < _CLEAR_CHANGE * narrow.bend
            kinks[rows] = (same_bend & bent[rows]).any(axis=1)
        slopes[np.isnan(x)] = 0  # the formula fills this missing value, which no change reaches
        return slopes, kinks & ~np.isnan(slopes).any(axis=1)

    def _step(self, x: Array) -> Array:
        """A step that is small beside both x and its range, yet large enough to change x."""
        span = self.high - self.low or abs(self.high) or 1.0
        step = np.maximum(_RELATIVE_STEP * np.minimum(np.abs(x), span), _LEAST_STEP * span)
        return np.maximum(step, 4 * np.spacing(np.abs(x)))

    def _differences(self, x: Array, step: Array) -> _Differences:
        """From points around x, or all on its inner side where it is at an end of the range."""
        inward = (x - step < self.low).astype(float) - (x + step > self.high)
        nodes = [x + (inward + k) * step for k in (-1, 0, 1)]
        f0, f1, f2 = map(self, nodes)
        x0, x1, x2 = (each[:, None] for each in nodes)
        with np.errstate(all="ignore"):
            left = (f1 - f0) / (x1 - x0)
            right = (f2 - f1) / (x2 - x1)
            # The derivative at x of Newton's interpolating polynomial.
            central = left + (right - left) * ((x[:, None] - x0) + (x[:, None] - x1)) / (x2 - x0)
            gentler = np.where((np.abs(left) < np.abs(right)) | np.isnan(right), left, right)
            rounding = EPSILON * np.abs(f1).max(axis=1, keepdims=True) / step[:, None]
            return _Differences(central, gentler, np.abs(right - left), rounding)

    def step_values(self) -> Array | None:
        """Distinct values that the factor takes, if it changes only by jumps; else None."""
        if self.factor.expression.column == self.name:
            return None
        span = self.high - self.low
        # The factor may read other covariates too, so it is probed in several rows.
        rows = np.unique(np.linspace(0, self.columns.size - 1, 16).astype(np.intp))
        whole_numbers = np.arange(np.ceil(self.low), self.high) if span <= 200 else np.empty(0)
        likely_jumps = np.r_[self.low, self.high, whole_numbers]
        points = np.union1d(likely_jumps, self.low + span * _PROBES)

        # Both of these are (rows, points, width).
        curve = replace(self, columns=self.columns.take(np.repeat(rows, len(points))))
        values, nudged = (
            curve(np.tile(each, len(rows))).reshape(len(rows), len(points), -1)
            for each in (points, np.minimum(points + 1e-6 * span, self.high))
        )
        rises = np.nan_to_num(np.abs(np.diff(values, axis=1))).max(axis=2)
        moved = np.abs(nudged - values)[:, ~np.isin(points, likely_jumps)] > 0
        sloping_points = moved.any(axis=2).sum(axis=1)
        # One probe may sit on a step by chance. If it is on a short slope, `_jumps` finds that out.
        if not rises.any() or sloping_points.max() > 1:
            return None
        row, place = np.unravel_index(rises.argmax(), rises.shape)
        if not self._jumps(int(rows[row]), float(points[place]), float(points[place + 1])):
            return None
        taken = values.reshape(-1, values.shape[2])
        return np.unique(taken[~np.isnan(taken).any(axis=1)], axis=0)

    def _jumps(self, row: int, left: float, right: float) -> bool:
        """Whether the factor's rise between two values, in one row, is a jump.

        It is if the rise stays in one gap, however far we zoom in on it.
        """
        curve = replace(self, columns=self.columns.take(np.repeat(row, _ZOOM_POINTS)))
        for _ in range(_ZOOMS):
            points = np.linspace(left, right, _ZOOM_POINTS)
            rises = np.nan_to_num(np.abs(np.diff(curve(points), axis=0))).max(axis=1)
            steepest = rises.argmax()
            left, right = points[steepest : steepest + 2]
        return bool(rises.max() >= 0.99 * rises.sum() > 0)


def _keeps_falling(widening: list[_Differences]) -> Array:
    """Where the slope falls each time that the step widens, as an infinite one does."""
    gentler = np.abs([each.gentler for each in widening])
    # Near a turning point the gentler side falls too, but the steeper one rises.
    steeper = gentler + np.nan_to_num([each.bend for each in widening])
    gentler_falls = gentler[:-1] > _CLEAR_CHANGE * gentler[1:]
    steeper_falls = steeper[:-1] > _CLEAR_CHANGE * steeper[1:]
    is_real = gentler[0] > _ABOVE_ROUNDING * widening[0].rounding
    return (gentler_falls & steeper_falls).all(axis=0) & is_real
