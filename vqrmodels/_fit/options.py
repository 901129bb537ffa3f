"""From the user's rows and options to a `Specification`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from vqrmodels import _options
from vqrmodels import reference as references
from vqrmodels._design import Design, FittedRows, warn_about_outcomes
from vqrmodels._errors import warn
from vqrmodels._fit.dither import Dither, origins_of, read_seed, read_steps
from vqrmodels._fit.ordering import order_of_outcomes
from vqrmodels._fit.scale import resolve_scale
from vqrmodels._fit.specification import Specification, planned_size, weights_of
from vqrmodels._grid.base import Grid
from vqrmodels._grid.build import (
    build_grid,
    favours_an_axis,
    pairwise_by_default,
    with_axes_given_to,
)
from vqrmodels._types import ArrayLike, SeedLike

ReferenceLike: TypeAlias = (
    str
    | references.Uniform
    | references.Normal
    | references.Ball
    | references.Sobol
    | references.Points
    | references.Empirical
)
GridLike: TypeAlias = int | ArrayLike | Sequence[int | ArrayLike] | Mapping[str, int | ArrayLike]
"""Points per axis, or the axes themselves."""
ByOutcome: TypeAlias = float | ArrayLike | Mapping[str, float]
"""A number for each outcome, in their order or under their names."""


def specify(
    design: Design,
    sample: FittedRows,
    degree: int | None,
    pairwise: bool | None,
    reference: Any,
    grid: Any,
    scale: Any,
    dither: Any,
    seed: SeedLike,
) -> Specification:
    """Check the options of `VQR`, and settle their defaults."""
    outcomes = design.outcomes
    grid = _options.by_outcome("grid", grid, outcomes)
    degree = None if degree is None else _options.count("degree", degree, 0)
    if pairwise is None:
        pairwise = pairwise_by_default(reference, grid, len(outcomes))
    pairwise = _options.flag("pairwise", pairwise)
    points = grid_for(design, sample, degree, pairwise, reference, grid)
    units = resolve_scale(scale, sample, design)
    seed = read_seed(_options.whole(seed))
    rule = scale if isinstance(scale, str) else None
    warn_about_outcomes(sample, design, units, scattered=points.shape is None, rule=rule)

    noise = None
    steps = np.zeros(len(outcomes)) if dither is None else read_steps(dither, sample, outcomes)
    if steps.any():
        order = order_of_outcomes(design, sample)
        noise = Dither(steps, seed, order, origins_of(sample.endog, steps))
        endog = noise.spread(design, sample.endog, sample.exog, weights_of(sample))
        sample = replace(sample, endog=endog, recorded=sample.endog)
    elif seed:
        warn("seed has no effect without dither: the fit itself is not random. Leave it out.")
    is_chosen = grid is None or (rule == "auto" and bool(np.ptp(units)))
    return Specification(
        design, sample, points, units, degree, pairwise, noise, suits_formula=is_chosen
    )


def grid_for(
    design: Design,
    sample: FittedRows,
    degree: int | None,
    pairwise: bool,
    reference: Any,
    grid: Any,
) -> Grid:
    """The grid that the options `reference` and `grid` ask for. Its default suits these rows."""
    grid = _options.by_outcome("grid", grid, design.outcomes)
    reference = _in_order(reference, design.outcomes)
    size = planned_size(design, sample, degree, pairwise)
    points = build_grid(reference, grid, size, pairwise)
    if favours_an_axis(points):
        return with_axes_given_to(points, order_of_outcomes(design, sample))
    return points


def _in_order(reference: Any, outcomes: list[str]) -> Any:
    """The user's own points with their columns in the outcomes' order, if they have labels."""
    labels = getattr(reference, "_labels", None)
    if labels is None:
        return reference
    places = pd.Series(range(len(labels)), labels)
    columns = list(_options.by_outcome("the reference's columns", places, outcomes))
    if isinstance(reference, references.Points):
        return replace(reference, points=np.asarray(reference.points)[:, columns])
    return replace(reference, sample=reference.sample[:, columns])
