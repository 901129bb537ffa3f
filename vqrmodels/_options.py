"""Checks of the plain options that users pass."""

from __future__ import annotations

import functools
import inspect
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import numpy as np

from vqrmodels._errors import InputError, unknown

P = ParamSpec("P")
T = TypeVar("T")


class _QuantileKeywordError(InputError, TypeError):
    """A `TypeError`, as any unknown keyword is, and an `InputError`, as ``fit(0.5)`` is."""


def suggesting_keywords(method: Callable[P, T]) -> Callable[P, T]:
    """Make the `TypeError` for an unknown keyword name the nearest right one."""
    known = list(inspect.signature(method).parameters)[1:]

    @functools.wraps(method)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        for name in kwargs:
            if name not in known:
                if name in ("q", "tau", "quantile", "quantiles", "u"):
                    raise _QuantileKeywordError(
                        f"{method.__qualname__} takes no {name}: one fit covers all ranks. Use "
                        "fit().at(u), with a number in u for each outcome."
                    )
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


def whole(value: Any) -> Any:
    """A whole float, such as ``np.floor`` gives, as an int. Any other value stays as it is."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return int(value)
    return value


def count(name: str, value: Any, least: int) -> int:
    """`value` as a whole number of at least `least`."""
    value = whole(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def workers(n_jobs: Any) -> int | None:
    """`n_jobs` as joblib takes it: None, a number of workers, or -1 for all."""
    n_jobs = whole(n_jobs)
    if n_jobs is None:
        return None
    if not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise InputError(f"n_jobs must be a number of workers, or -1 for all; got {n_jobs!r}.")
    return int(n_jobs)


def flag(name: str, value: Any) -> bool:
    """`value` as a bool; text such as "no" would otherwise count as true."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def generator(seed: Any) -> np.random.Generator:
    """NumPy's generator for `seed`: None, a whole number, or a generator."""
    try:
        return np.random.default_rng(whole(seed))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"seed must be a whole number from 0 or a NumPy Generator, not {seed!r}."
        ) from error


def by_outcome(name: str, value: Any, outcomes: list[str], absent: float | None = None) -> Any:
    """A labelled `value` as a list in the outcomes' order; any other as it is.

    A label is an outcome's name, or that after ``u_``, as in a long frame, whose other columns
    are passed over. An outcome may lack one if there is a value for the `absent`. A pandas object
    none of whose labels is like an outcome's counts as unlabelled.
    """
    if not hasattr(value, "keys") and not hasattr(value, "columns"):
        return value
    labels = list(value.keys() if hasattr(value, "keys") else value.columns)
    for prefix in ("", "u_"):
        wanted = [prefix + outcome for outcome in outcomes]
        long = prefix and not isinstance(value, Mapping)
        if all(labels.count(label) == 1 for label in wanted) and (
            long or len(labels) == len(wanted)
        ):
            return [value[label] for label in wanted]
    strangers = [label for label in labels if label not in outcomes]
    if absent is not None and not strangers and len(set(labels)) == len(labels):
        return [value[outcome] if outcome in labels else absent for outcome in outcomes]
    alike = {prefix + outcome.lower() for outcome in outcomes for prefix in ("u_", "")}
    if not isinstance(value, Mapping) and not any(
        str(label).strip().lower() in alike or (absent is not None and isinstance(label, str))
        for label in labels
    ):
        return value
    hint = f" {unknown('outcome', strangers[0], outcomes)}" if strangers else ""
    raise InputError(
        f"The labels of {name}, {labels}, do not match the outcomes {outcomes} one to one.{hint} "
        "Rename them, or pass plain values in the outcomes' order."
    )
