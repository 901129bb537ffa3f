"""Outcomes recorded in steps, spread evenly over them (Machado and Santos Silva 2005)."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from vqrmodels import _options
from vqrmodels._design import Design, FittedRows
from vqrmodels._errors import InputError, warn
from vqrmodels._fit.point_masses import heavy_values, is_isolated, usual_step
from vqrmodels._fit.scale import distinct
from vqrmodels._numerics.matrices import dense, group_codes
from vqrmodels._types import Array, Matrix, SeedLike


@dataclass(frozen=True, eq=False)
class Dither:
    """Uniform noise of width `steps` (d,), zero for an outcome that is left as it is.

    `order` lists the outcomes in the order in which they take their draws. `origins` has one
    recorded value of each outcome whose values lie whole steps apart, and NaN for any other.
    """

    steps: Array
    seed: int
    order: Array
    origins: Array

    def spread(self, design: Design, endog: Array, exog: Matrix, weights: Array) -> Array:
        """`endog` with its noise.

        The rows take their draws in sorted order, so the order in which they came does not matter.
        """
        keys = [weights, *endog.T[self.order], *_sort_keys(design, exog), weights == 0]
        draws = np.random.default_rng(self.seed).random(endog.shape) - 0.5
        noise = np.empty_like(draws)
        noise[np.ix_(np.lexsort(keys), self.order)] = draws
        return endog + noise * self.steps

    def rounded(self, endog: Array) -> Array:
        """Dithered outcomes, with those that have an origin rounded to whole steps from it."""
        recorded = endog.copy()
        for j in np.flatnonzero(~np.isnan(self.origins)):
            steps = np.rint((endog[:, j] - self.origins[j]) / self.steps[j])
            recorded[:, j] = self.origins[j] + self.steps[j] * steps
        return recorded


def _sort_keys(design: Design, exog: Matrix) -> list[Array]:
    """The design's columns by name, with each fixed effect as one column of codes."""
    columns = design.dense_columns
    names = [design.columns[j] for j in columns]
    keys = dict(zip(names, dense(exog, columns).T, strict=True))
    for name, dummies in design.fixed_effects.items():
        keys[name] = group_codes(exog, dummies)
    return [keys[name] for name in sorted(keys)]


def read_steps(dither: Any, sample: FittedRows, outcomes: list[str]) -> Array:
    """The user's `dither` option as one step per outcome, with a warning where it does no good."""
    given = _options.by_outcome("dither", dither, outcomes, absent=0.0)
    given = [given] * len(outcomes) if np.isscalar(given) else given
    if np.array(given, object).shape != (len(outcomes),) or not all(map(_is_step, given)):
        raise InputError(
            "dither must give the step in which an outcome is recorded, such as "
            f"{{{outcomes[0]!r}: 1}}, or one step for all the outcomes; got {dither!r}."
        )
    steps = np.array(given, dtype=float)
    for j in np.flatnonzero(steps):
        _check_step(outcomes[j], steps[j], sample.endog[:, j], sample.weights)
    return steps


def _is_step(step: Any) -> bool:
    is_number = isinstance(step, numbers.Real) and not isinstance(step, bool)
    return is_number and bool(0 <= step < np.inf)


def origins_of(endog: Array, steps: Array) -> Array:
    """`Dither.origins`, from the recorded outcomes."""
    origins = np.full(len(steps), np.nan)
    for j in np.flatnonzero(steps):
        values, mass = distinct(endog[:, j], None)
        mode = values[np.argmax(mass)]
        steps_from_mode = (values - mode) / steps[j]
        on_a_step = np.abs(steps_from_mode - np.rint(steps_from_mode)) < 0.01
        if mass @ on_a_step > 0.95 * mass.sum():
            origins[j] = mode
    return origins


def read_seed(seed: SeedLike) -> int:
    """`seed` as a whole number, which a file can hold."""
    generator = _options.generator(seed)
    return int(seed) if isinstance(seed, int | np.integer) else int(generator.integers(2**63))


def _check_step(name: str, step: float, y: Array, weights: Array | None) -> None:
    values, mass = distinct(y, weights)
    gap = usual_step(values, mass)
    if gap < step / 2.5:
        warn(
            f"The values of {name!r} are usually {gap:.3g} apart, much less than its dither of "
            f"{step:g}, which then adds noise to it. Give the step in which it is recorded."
        )
    spikes = [k for k in heavy_values(y, values, mass) if is_isolated(values, mass, k, step)]
    if spikes and len(values) > 2:
        top = spikes[0]
        is_bound = top in (0, len(values) - 1)
        bound = " Quantiles and samples can cross that bound." if is_bound else ""
        warn(
            f"{mass[top]:.0%} of {name} equals {values[top]:g}, and little is within a step of it. "
            f"A dither of {step:g} does not smooth such a point mass, so standard errors cannot be "
            f"trusted at the ranks that it covers.{bound}"
        )
