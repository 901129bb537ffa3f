"""Checks of the plain options that users pass."""

from __future__ import annotations

import functools
import inspect
import math
import numbers
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from vqrmodels._errors import InputError, unknown

P = ParamSpec("P")
T = TypeVar("T")


def suggesting_keywords(method: Callable[P, T]) -> Callable[P, T]:
    """Make the `TypeError` for an unknown keyword name the nearest right one."""
    known = list(inspect.signature(method).parameters)[1:]

    @functools.wraps(method)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        for name in kwargs:
            if name not in known:
                raise TypeError(f"{method.__qualname__}: {unknown('keyword', name, known)}")
        return method(*args, **kwargs)

    return checked


def positive(name: str, value: Any) -> float:
    """`value` as a finite float above zero."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < math.inf
    ):
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def probability(name: str, value: Any) -> float:
    """`value` as a float strictly between zero and one."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must be a number between 0 and 1, not {value!r}.")
    return float(value)


def count(name: str, value: Any, least: int) -> int:
    """`value` as a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """`value` as a bool; text such as "no" would otherwise count as true."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def generator(seed: Any) -> np.random.Generator:
    """NumPy's generator for `seed`: None, a whole number, or a generator."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"seed must be a whole number from 0 or a NumPy Generator, not {seed!r}."
        ) from error
