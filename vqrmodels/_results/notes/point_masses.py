"""Which ranks lie within or next to an outcome's point mass, and the notes that say so.

Over the ranks that a mass covers, the outcome's quantile is flat, and at their edge it has a kink.
The standard errors assume a positive density, so they fail at both. We find those ranks from the
fitted quantiles, which move with the covariates and need none of the fitted rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from vqrmodels._errors import InputError
from vqrmodels._fit.point_masses import PointMass
from vqrmodels._grid.base import Grid
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.notes.topics import Note, Topic
from vqrmodels._types import Array, Matrix

MARK = "within or next to a point mass"

# "Next to" is one cell of the grid, as a probability, but within these limits.
_LEAST_REACH = 0.05
_MOST_REACH = 0.125
# Smoothing, shifts and noise keep a fitted quantile from equalling the mass exactly. It counts as
# equal within a share of its own rise over the nearby ranks, but within these limits, which are
# shares of the distance between the outcome's first and ninth deciles.
_TOLERANCE = 0.125
_LEAST_TOLERANCE = 0.01
_MOST_TOLERANCE = 0.03
_MOST_NAMED = 3  # masses of one outcome, in its note


class _Mass(NamedTuple):
    outcome: int
    value: float
    share: float
    is_floor: bool
    is_ceiling: bool


def near_mass(fitted: Fitted, u: Array, exog: Matrix | None = None) -> Array:
    """Whether each outcome's quantile is within or next to one of its masses, (k, d).

    The ranks `u` and the design rows `exog` are as many of each, or one of either. Without `exog`
    the answer is for coefficients, which all rows share: a rank is marked if it is so for the
    typical row, or if it is among the share of ranks that a mass at a bound takes up.
    """
    if exog is None:
        return _near_mass_overall(fitted, u)
    count = len(u) if exog.shape[0] == 1 else exog.shape[0]
    marked = np.zeros((count, fitted.grid.d), bool)
    spans: dict[int, tuple[Array, Array]] = {}
    for mass in _masses(fitted):
        if mass.outcome not in spans:
            spans[mass.outcome] = _nearby_quantiles(fitted, u, exog, mass.outcome)
        lowest, highest = spans[mass.outcome]
        # A linear quantile can pass through a bound. All ranks beyond it are in the mass.
        reaches_down = (lowest <= mass.value) | mass.is_ceiling
        reaches_up = (highest >= mass.value) | mass.is_floor
        marked[:, mass.outcome] |= reaches_down & reaches_up
    return marked


def near_mass_in_any(fitted: Fitted, u: Array, rows: Array | None) -> Array:
    """`near_mass` at each rank, for any of a few design rows; for coefficients with None."""
    if rows is None:
        return near_mass(fitted, u)
    return np.logical_or.reduce([near_mass(fitted, u, row[None]) for row in rows])


def with_marks(fitted: Fitted, frame: pd.DataFrame, marked: Array) -> pd.DataFrame:
    """`frame`, with the last column `point_mass` if any outcome of the fit has a mass."""
    if fitted.statistics.point_masses:
        frame.insert(frame.shape[1], "point_mass", np.ravel(marked), allow_duplicates=True)
    return frame


def point_mass_notes(fitted: Fitted) -> list[Note]:
    """A note for each outcome that has a point mass."""
    notes = []
    for name, mass in fitted.statistics.point_masses.items():
        outcome = fitted.design.outcomes.index(name)
        sentences = [_described(name, mass)]
        if mass.bound is not None:
            sentences.append(
                f"It piles up at the bound {mass.bound:g}, which predicted quantiles can cross."
            )
        sentences.append(
            "Within or next to a point mass the ranks are not unique, the coefficients' standard "
            "errors cannot be trusted, and no elasticity or local verdict is given."
        )
        if ranks := _marked_ranks(fitted, outcome):
            sentences.append(f"Over the sample as a whole, those are the ranks of {name} {ranks}.")
        if mass.step:
            sentences.append(
                f"As it is recorded in steps, dither={{{name!r}: {mass.step:.6g}}} would mend that."
            )
        else:
            sentences.append("Read the coefficients at other ranks.")
        sentences.append(
            "distribution(), sample(), decompose() and average treatment effects keep the mass, "
            "and remain valid."
        )
        topics = Topic.ESTIMATES | Topic.STANDARD_ERRORS
        notes.append(Note(" ".join(sentences), topics, outcomes=(outcome,)))
    return notes


def _described(name: str, mass: PointMass) -> str:
    parts = [f"{mass.share:.0%} of {name} equals {mass.value:g}"]
    parts += [f"{share:.0%} equals {value:g}" for value, share in mass.others]
    if len(parts) > _MOST_NAMED:
        parts[_MOST_NAMED:] = ["and there are more such values"]
    return ", ".join(parts) + "."


def _marked_ranks(fitted: Fitted, outcome: int) -> str:
    """In words, the marked stretches of an outcome's own axis, with the others at the centre."""
    percentiles = np.arange(1, 100) / 100
    u = _on_axis(fitted.grid, outcome, percentiles)
    marked = near_mass(fitted, u)[:, outcome]
    if marked.all():
        return "from the lowest to the highest"
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    stretches = []
    for start, stop in edges.reshape(-1, 2):
        first = f"{u[start, outcome]:.2g}"
        last = f"{u[stop - 1, outcome]:.2g}"
        if start == 0:
            stretches.append(f"up to {last}")
        elif stop == len(u):
            stretches.append(f"from {first} up")
        else:
            stretches.append(f"from {first} to {last}")
    return " and ".join(stretches)


def _near_mass_overall(fitted: Fitted, u: Array) -> Array:
    marked = np.zeros(u.shape, bool)
    if not fitted.statistics.point_masses:
        return marked
    if (typical := _typical_row(fitted)) is not None:
        marked = near_mass(fitted, u, typical)
    probabilities = fitted.grid.law.marginal_cdf(u)
    for mass in _masses(fitted):
        own = probabilities[:, mass.outcome]
        extent = mass.share + _reach(fitted.grid, mass.outcome)
        marked[:, mass.outcome] |= mass.is_floor & (own <= extent)
        marked[:, mass.outcome] |= mass.is_ceiling & (own >= 1 - extent)
    return marked


def _masses(fitted: Fitted) -> Iterator[_Mass]:
    for name, found in fitted.statistics.point_masses.items():
        outcome = fitted.design.outcomes.index(name)
        floor, ceiling = found.support or _inferred_support(fitted, outcome, found.bound)
        for value, share in found.shares.items():
            yield _Mass(outcome, value, share, value == floor, value == ceiling)


def _inferred_support(fitted: Fitted, outcome: int, bound: float | None) -> tuple[float, float]:
    """An old file does not say which end its bound is. The typical row's mean lies inside it."""
    if bound is None or (typical := _typical_row(fitted)) is None:
        return -np.inf, np.inf
    mean = fitted.grid.mass @ fitted.map.predict(fitted.grid.nodes, typical)[:, outcome]
    return (bound, np.inf) if mean >= bound else (-np.inf, bound)


def _typical_row(fitted: Fitted) -> Array | None:
    """The design row at the covariates' medians and modes, if the formula is defined there."""
    try:
        return fitted.design.point().x[None]
    except InputError:
        return None


def _nearby_quantiles(fitted: Fitted, u: Array, exog: Matrix, outcome: int) -> tuple[Array, Array]:
    """The least and greatest values of an outcome's quantile as its own rank moves about `u`."""
    grid = fitted.grid

    def quantile(ranks: Array) -> Array:
        return fitted.map.predict(ranks, exog)[:, outcome]

    own = grid.law.marginal_cdf(u)[:, outcome]
    reach = _reach(grid, outcome)
    nearby = [quantile(u)]
    for move in (-reach, reach):
        moved = u.copy()
        moved[:, outcome] = _on_axis(grid, outcome, _moved(grid, outcome, own, move))[:, outcome]
        nearby.append(quantile(moved))
    first_decile, ninth_decile = _on_axis(grid, outcome, np.array([0.1, 0.9]))
    spread = np.abs(quantile(ninth_decile[None]) - quantile(first_decile[None]))
    rounding = 1e-7 * fitted.outcome_unit[outcome]
    rise = np.ptp(nearby, axis=0)
    tolerance = np.clip(_TOLERANCE * rise, _LEAST_TOLERANCE * spread, _MOST_TOLERANCE * spread)
    tolerance += rounding
    return np.min(nearby, axis=0) - tolerance, np.max(nearby, axis=0) + tolerance


def _moved(grid: Grid, outcome: int, probabilities: Array, move: float) -> Array:
    """`probabilities + move`, taken on to a lattice's next boundary if that is the nearest.

    A lattice's quantiles sit on the boundaries between its cells. Between a boundary in the mass
    and one outside it they are interpolated, and never equal the mass.
    """
    moved = np.clip(probabilities + move, 0.005, 0.995)
    if grid.shape is None:
        return moved
    cells = grid.shape[outcome]
    boundary = np.clip(np.rint(moved * cells + 1e-6 * move), 1, cells - 1) / cells
    return np.minimum(moved, boundary) if move < 0 else np.maximum(moved, boundary)


def _on_axis(grid: Grid, outcome: int, probabilities: Array) -> Array:
    """The ranks at these marginal probabilities of one outcome, with the others at the centre."""
    levels, which = np.unique(probabilities, return_inverse=True)
    own = np.array([grid.law.marginal_quantile(outcome, level) for level in levels])
    u = np.tile(grid.law.centre, (len(probabilities), 1))
    u[:, outcome] = own[which]
    return u


def _reach(grid: Grid, outcome: int) -> float:
    cells = grid.shape[outcome] if grid.shape else grid.m ** (1 / grid.d)
    return float(np.clip(1 / cells, _LEAST_REACH, _MOST_REACH))
