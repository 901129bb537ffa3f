"""Users' expressions in the outcomes, which must give each point a value of its own."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
import pandas as pd

from vqrmodels._errors import InputError, unknown
from vqrmodels._numerics.chunks import evenly_spaced
from vqrmodels._results.law.syntax import compiled
from vqrmodels._types import Array

ExpressionLike: TypeAlias = str | Callable[[pd.DataFrame], npt.ArrayLike]
"""Text in the syntax of `pandas.DataFrame.eval`, or a function of the outcomes' frame."""

_CHECKED_POINTS = 1000


class Expression:
    """An outcome's name or an `ExpressionLike`, given as a user's `argument`."""

    def __init__(
        self, given: Any, outcomes: list[str], argument: str, is_event: bool = False
    ) -> None:
        if not isinstance(given, str) and not callable(given):
            example = "a < 0" if is_event else "a + b"
            raise InputError(
                f"{argument} must be text such as {example!r}, or a function of the outcomes' "
                f"frame; got {given!r}."
            )
        self.label = given if isinstance(given, str) else name_of(given)
        self.uses = set(outcomes)
        self._is_event = is_event
        self._is_outcome = self._is_checked = isinstance(given, str) and given in outcomes
        self._function = given
        if self._is_outcome:
            self.uses = {given}
        elif isinstance(given, str):
            self._function, self.uses = compiled(given, outcomes, _users_variables())
        elif type(given).__module__.startswith("pandas"):  # an expression from pandas.col
            self.label = str(given)
            self._function = lambda frame: frame.assign(**{"": given})[""]

    def __call__(self, columns: dict[str, Array]) -> Array:
        """A float for each point. An event gives one or zero."""
        result = columns[self.label] if self._is_outcome else self._evaluated(columns)
        if self._is_event and result.dtype != bool and not np.isin(result, (0, 1)).all():
            raise InputError(
                f"{self.label!r} is not an event: it must be true or false, as "
                f"{next(iter(columns)) + ' < 0'!r} is."
            )
        result = result.astype(float, copy=False)
        if not self._is_checked:
            self._check_row_by_row(columns, result)
            self._is_checked = True
        return result

    def _evaluated(self, columns: dict[str, Array]) -> Array:
        frame = pd.DataFrame(columns, copy=False)
        try:
            with np.errstate(all="ignore"):
                result = np.asarray(self._function(frame))
        except (KeyError, AttributeError) as error:
            quoted = str(error).split("'")
            hint = unknown("outcome", quoted[-2], columns) if len(quoted) > 2 else str(error)
            raise InputError(
                f"Cannot evaluate {self.label!r}. {hint} Only outcomes can be used."
            ) from error
        if result.shape != (len(frame),) or result.dtype.kind not in "biuf":
            raise InputError(f"{self.label!r} must give one number for each row of outcomes.")
        return result

    def _check_row_by_row(self, columns: dict[str, Array], result: Array) -> None:
        """The points of highest value, and those of lowest, must keep it when they are alone."""
        some = np.arange(len(result))[evenly_spaced(len(result), _CHECKED_POINTS)]
        some = np.r_[result.argmin(), some[np.argsort(result[some])], result.argmax()]
        for part in (some[: len(some) // 10 + 1], some[-len(some) // 10 :], some[:1], some[-1:]):
            alone = self._evaluated({name: column[part] for name, column in columns.items()})
            if not np.allclose(alone, result[part], rtol=1e-9, atol=0.0, equal_nan=True):
                raise InputError(
                    f"{self.label!r} is not computed row by row: it uses a statistic of the rows, "
                    "such as a median. That would ignore their weights, and its own error. Write "
                    "it as a function of the outcomes and their weights, and pass that to apply()."
                )


def name_of(function: Callable[..., Any]) -> str:
    is_named = inspect.isroutine(function) and not isinstance(function, functools.partial)
    name = function.__name__ if is_named else "<lambda>"
    return "function" if name == "<lambda>" else name


def _users_variables() -> dict[str, Any]:
    """Those of the nearest caller outside this package."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("vqrmodels."):
        frame = frame.f_back
    return {} if frame is None else {**frame.f_globals, **frame.f_locals}
