"""Which rows to fit and which to hold out, from a number of folds, a splitter or positions."""

from __future__ import annotations

import copy
import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vqrmodels import _options
from vqrmodels._errors import InputError, silenced
from vqrmodels._types import Array

LARGEST_SEED = 2**31 - 1


class Fold(NamedTuple):
    """Positions in the data."""

    training: Array
    held_out: Array


def read_folds(
    cv: Any, rows: Array, size: int, groups: Array | None, gap: int | None, rng: np.random.Generator
) -> list[Fold]:
    """The folds of some `rows` among `size`, whose labels are `groups`.

    A number deals the rows, or their groups, at random. With a `gap`, it cuts them into stretches
    of time instead, and keeps so many rows on either side of a stretch out of its fit.
    """
    used = np.isin(np.arange(size), rows)
    if isinstance(cv, numbers.Real):
        count = _options.count("cv", cv, 2)
        pairs = _dealt(count, len(rows), groups, gap, rng)
    elif hasattr(cv, "split") and not isinstance(cv, str):
        if is_unseeded_splitter(cv):
            cv = seeded_splitter(cv, int(rng.integers(LARGEST_SEED)))
        try:
            with silenced(message="The groups parameter is ignored"):
                pairs = list(cv.split(rows[:, None], None, groups))
        except (TypeError, ValueError) as error:
            raise InputError(f"cv cannot split these rows: {error}") from error
    else:
        return _given(cv, used)
    return _given([(rows[training], rows[held_out]) for training, held_out in pairs], used)


def _dealt(
    count: int, rows: int, groups: Array | None, gap: int | None, rng: np.random.Generator
) -> list[tuple[Array, Array]]:
    places = random_places(rows, groups, rng)
    if count > places.max() + 1:
        kind = "rows" if groups is None else "groups"
        raise InputError(f"cv={count} is more than the {places.max() + 1} {kind}. Use fewer folds.")
    if gap is None or groups is not None:
        return [(places % count != k, places % count == k) for k in range(count)]
    times = np.arange(rows)
    stretches = np.array_split(times, count)
    return [((times < each[0] - gap) | (times > each[-1] + gap), each) for each in stretches]


def _given(pairs: Any, used: Array) -> list[Fold]:
    """Pairs of positions or of masks, checked, and without the rows that are not `used`."""
    every = np.arange(len(used))
    try:
        parts = [[every[list(part)] for part in pair] for pair in pairs]
        folds = [Fold(*(np.unique(part[used[part]]) for part in pair)) for pair in parts]
    except (IndexError, TypeError) as error:
        raise InputError(
            "cv must be a number of folds, a splitter, or pairs of the positions to fit and to "
            f"hold out, each below {len(used)} ({error})."
        ) from error
    if not folds:
        raise InputError("cv gives no folds. If it is a generator, it may have been used up.")
    for number, fold in enumerate(folds, 1):
        if not (len(fold.training) and len(fold.held_out)):
            raise InputError(f"Fold {number} has no rows to fit, or none to hold out. Change cv.")
        if np.isin(fold.held_out, fold.training).any():
            raise InputError(f"Fold {number} holds out rows that it also fits. Keep them apart.")
    return folds


def is_unseeded_splitter(cv: Any) -> bool:
    """Whether `cv` is a splitter that shuffles, and has no seed of its own."""
    shuffles = hasattr(cv, "random_state") and getattr(cv, "shuffle", True)
    return bool(shuffles) and cv.random_state is None


def seeded_splitter(cv: Any, seed: int) -> Any:
    """A copy with that seed. The user's splitter stays as it is."""
    cv = copy.copy(cv)
    cv.random_state = seed
    return cv


def random_places(
    rows: int, groups: Array | None, rng: np.random.RandomState | np.random.Generator
) -> Array:
    """Each row's place in a random order of the rows, or of their groups."""
    units = np.arange(rows) if groups is None else pd.factorize(groups)[0]
    return rng.permutation(units.max() + 1)[units]
