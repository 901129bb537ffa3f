"""From the user's `reference` and `grid` options to a `Grid`."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np

from vqrmodels import _options
from vqrmodels import reference as references
from vqrmodels._errors import InputError, check_choice
from vqrmodels._grid.base import Grid
from vqrmodels._grid.lattice import Lattice, centres
from vqrmodels._grid.laws import CONTINUOUS, DiscreteLaw, ReferenceLaw, even_cube
from vqrmodels._grid.scattered import Scattered, quadratic_terms
from vqrmodels._grid.subspaces import axis_levels
from vqrmodels._numerics.partition import coarsen
from vqrmodels._runtime.limits import MAX_POINTS, Size
from vqrmodels._types import Array

_NAMED = {
    "uniform": references.Uniform,
    "normal": references.Normal,
    "ball": references.Ball,
    "sobol": references.Sobol,
}
# The default grid is the finest that keeps within these three limits.
_ROWS_PER_UNKNOWN = 3
_MOST_UNKNOWNS = 4000
_POINTS_PER_ROW = 3  # pairwise points cost time and no unknowns, and few rows gain little from them
_AXIS_CHOICES = {
    1: range(10, 101, 2),
    2: range(4, 21, 2),
    3: (4, 6, 8),
    4: (4, 6, 8),
    5: (4, 6),
    6: (4,),
    7: (4,),
    8: (3,),
    9: (3,),
}
"""The default's points per axis: even where possible, so that the centre is a corner of cells."""
_MOST_FREE_AXES = 3  # with more outcomes, a lattice is the default only for pairwise potentials


def _affordable(size: Size, m: int) -> bool:
    """Whether there are rows enough for m points. Terms that only shift do not count."""
    constant, term = size.dimensions(m)
    only_shifts = term <= size.d
    unknowns = constant if only_shifts else constant + (size.p - 1) * term
    rows = size.n if size.effective is None else size.effective
    most = min(rows / _ROWS_PER_UNKNOWN, _MOST_UNKNOWNS)
    return unknowns <= most + 1e-6 and m <= _POINTS_PER_ROW * rows + 1e-6


def default_axis(size: Size) -> int:
    """The most points per axis that the rows afford."""
    choices = _AXIS_CHOICES[size.d]
    return max((each for each in choices if _affordable(size, each**size.d)), default=choices[0])


def default_points(size: Size) -> int:
    """The number of scattered points: a power of two, and enough for quadratic fits."""
    least = 2 ** math.ceil(math.log2(2 * quadratic_terms(size.d)))
    return max([least, *(2**power for power in range(10) if _affordable(size, 2**power))])


def pairwise_by_default(reference: Any, grid: Any, d: int) -> bool:
    """Whether ``pairwise=None`` means True: on the default lattice, for many outcomes."""
    on_lattice = isinstance(_reference(reference), references.Uniform | references.Normal)
    return on_lattice and grid is None and _MOST_FREE_AXES < d <= max(_AXIS_CHOICES)


def build_grid(reference: Any, grid: Any, size: Size, pairwise: bool = False) -> Grid:
    """The grid for the user's options."""
    reference = _reference(reference)
    if isinstance(reference, references.Uniform | references.Normal):
        law = CONTINUOUS["uniform" if isinstance(reference, references.Uniform) else "normal"]
        return _on_axes(law(size.d), grid, size, pairwise)
    if grid is not None and not isinstance(reference, references.Ball):
        raise InputError(
            f"grid= does not apply to the {type(reference).__name__} reference, which brings its "
            "own points. Leave grid out, and set the size on the reference."
        )
    if isinstance(reference, references.Ball):
        built = _ball(CONTINUOUS["ball"](size.d), grid, size)
    elif isinstance(reference, references.Sobol):
        m = int(reference.size or default_points(size))
        built = _sobol(CONTINUOUS[reference.distribution](size.d), m, reference.seed, size)
    else:
        built = _on_points(reference, size)
    # If functions of one rank already span every function on the points, pairs restrict nothing.
    if pairwise and size.d > 1 and sum(axis_levels(built)) - size.d >= built.m - 1:
        raise InputError(
            f"pairwise=True needs points that share their coordinates, as a lattice's do: on those "
            f"of the {type(reference).__name__} reference it would restrict nothing. Use "
            "reference='uniform' or 'normal', or restrict the terms with degree= instead."
        )
    return built


def favours_an_axis(grid: Grid) -> bool:
    """Whether the law treats its axes alike but its points do not, as Sobol points do not."""
    if grid.shape is not None or grid.law.name not in CONTINUOUS or grid.d == 1:
        return False
    if grid.d > 2:
        return True
    swapped = grid.points[:, ::-1]
    return set(map(tuple, grid.points)) != set(map(tuple, swapped))


def with_axes_given_to(grid: Grid, outcomes: Array) -> Grid:
    """The points of a grid that `favours_an_axis`, with axis k for ``outcomes[k]``."""
    points = np.ascontiguousarray(grid.points[:, np.argsort(outcomes)])
    return Scattered(grid.law, points, grid.mass, points, grid.label)


def _reference(reference: Any) -> Any:
    if isinstance(reference, str):
        check_choice("reference", reference, _NAMED)
        return _NAMED[reference]()
    if not isinstance(reference, (*_NAMED.values(), references.Points, references.Empirical)):
        raise InputError(
            f"reference must be one of {list(_NAMED)} or an object from vqrmodels.reference, such "
            f"as Points(points, mass); it is a {type(reference).__name__}."
        )
    return reference


def _on_axes(law: ReferenceLaw, grid: Any, size: Size, pairwise: bool) -> Grid:
    """The grid of the uniform or the normal law: a lattice, or Sobol points for many outcomes."""
    d = law.d
    if grid is None and d > _MOST_FREE_AXES and not pairwise:
        return _sobol(law, default_points(size), 0, size)
    if grid is None and d not in _AXIS_CHOICES:
        raise InputError(
            f"pairwise=True needs a lattice, and one with three points on each of {d} axes is past "
            f"the limit of {MAX_POINTS:,} points. Leave pairwise out for Sobol points, where "
            "degree= and shift= still apply, or fit fewer outcomes."
        )
    axes = _axes(default_axis(size) if grid is None else grid, d)
    size.check(math.prod(axis if isinstance(axis, int) else len(axis) for axis in axes))
    axes = [centres(law, axis) if isinstance(axis, int) else axis for axis in axes]
    lattice = Lattice(law, axes, pairwise)
    if not law.contains(lattice.points).all():
        raise InputError(f"grid leaves the {law.name} reference, which needs {law.support}.")
    return lattice


def _axes(grid: Any, d: int) -> list[Any]:
    """One whole number or one increasing array per outcome."""
    grid = _options.whole(grid)
    is_one_number = np.isscalar(grid) or not hasattr(grid, "__len__")
    given = [grid] * d if is_one_number else list(grid)
    if d == 1 and len(given) > 1 and all(isinstance(value, float) for value in given):
        given = [given]  # the points of the only axis, without a list around them
    if len(given) != d:
        raise InputError(
            f"grid has {len(given)} entries for {d} outcome(s). Give one number of points, one "
            "number per outcome, or a list with one array of points per outcome."
        )
    axes: list[Any] = []
    for axis in given:
        count = _options.whole(axis)
        if isinstance(count, numbers.Integral) and int(count) >= 2:
            axes.append(int(count))
            continue
        try:
            points = np.array(axis, dtype=float)
        except (TypeError, ValueError):
            points = np.empty(0)
        if points.ndim != 1 or len(points) < 2 or not (np.diff(points) > 0).all():
            raise InputError(
                "Each axis of grid must be a whole number of at least 2, or an increasing array "
                f"of at least 2 points; got {axis!r}."
            )
        axes.append(points)
    return axes


def _ball(law: ReferenceLaw, grid: Any, size: Size) -> Grid:
    if grid is None and law.d > _MOST_FREE_AXES:
        return _sobol(law, default_points(size), 0, size)
    axes = _axes(default_axis(size) if grid is None else grid, law.d)
    if not all(isinstance(axis, int) and axis == axes[0] for axis in axes):
        raise InputError("The ball has no axes: give grid as one number T, for T**d points.")
    m = math.prod(axes)
    if law.d > 2:
        return _sobol(law, m, 0, size)
    size.check(m)
    points = (2 * np.arange(m)[:, None] + 1) / m - 1 if law.d == 1 else _disc(m)
    return Scattered(law, points, np.full(m, 1 / m), points, f"{m} points")


def _disc(m: int) -> Array:
    """Even points of the unit disc that swapping the axes maps to themselves.

    They are a Fibonacci (sunflower) spiral on one side of the diagonal, its mirror image, and the
    centre if m is odd.
    """
    half, n_central = divmod(m, 2)
    radius = np.sqrt((2 * np.arange(half) + 1 + n_central) / m)  # rings of equal area
    # The angles are evenly spaced, and are dealt to the rings in the golden ratio's order.
    golden = (np.arange(half) + 0.5) * (np.sqrt(5) - 1) / 2 % 1
    places = np.argsort(np.argsort(golden))
    angle = np.pi / 4 + np.pi * (places + 0.5) / half
    points = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    return np.vstack([np.zeros((n_central, 2)), points, points[:, ::-1]])


def _sobol(law: ReferenceLaw, m: int, seed: int, size: Size) -> Grid:
    if m < law.d + 2:
        raise InputError(f"{law.d} outcomes need at least {law.d + 2} grid points, not {m}.")
    size.check(m)
    points = law.from_cube(even_cube(law.d, m, seed))
    return Scattered(law, points, np.full(m, 1 / m), points, f"{m} Sobol points")


def _on_points(reference: references.Points | references.Empirical, size: Size) -> Grid:
    """The grid of the user's own points, or of a sample that is merged into few enough of them."""
    d = size.d
    if isinstance(reference, references.Points):
        points = np.asarray(reference.points)
        mass = np.asarray(reference.mass)
        most = len(points)
    else:
        points, which = np.unique(reference.sample, axis=0, return_inverse=True)
        mass = np.bincount(which.ravel(), reference.weights)
        most = int(reference.size or default_points(size))
    if points.shape[1] != d:
        raise InputError(f"The reference has {points.shape[1]} column(s) for {d} outcome(s).")
    size.check(min(most, len(points)))
    lower = points.min(axis=0)
    upper = points.max(axis=0)
    if len(points) > most:
        points, mass = coarsen(points, mass, max(most, d + 2))
    law = DiscreteLaw(points, mass, lower, upper)
    return Scattered(law, points, mass, points, f"{len(points)} points")
