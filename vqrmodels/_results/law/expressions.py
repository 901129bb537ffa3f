"""Users' expressions in the outcomes."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
import pandas as pd

from vqrmodels._errors import InputError, unknown
from vqrmodels._types import Array

ExpressionLike: TypeAlias = str | Callable[[pd.DataFrame], npt.ArrayLike]
"""Text for `pandas.DataFrame.eval`, or a function of the outcomes' frame."""


@dataclass(frozen=True)
class Expression:
    """An outcome's name or an `ExpressionLike`. `namespace` has the values of any ``@names``."""

    given: ExpressionLike
    is_event: bool = False
    namespace: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def read(cls, given: Any, argument: str, is_event: bool = False) -> Expression:
        if not isinstance(given, str) and not callable(given):
            example = "a < 0" if is_event else "a + b"
            raise InputError(
                f"{argument} must be text such as {example!r}, or a function of the outcomes' "
                f"frame; got {given!r}."
            )
        uses_variables = isinstance(given, str) and "@" in given
        return cls(given, is_event, _users_variables() if uses_variables else {})

    @property
    def label(self) -> str:
        return self.given if isinstance(self.given, str) else name_of(self.given)

    def may_use(self, outcome: str, outcomes: list[str]) -> bool:
        if not isinstance(self.given, str):
            return True
        return outcome == self.given if self.given in outcomes else outcome in self.given

    def __call__(self, columns: dict[str, Array]) -> Array:
        """A float for each point. An event gives one or zero."""
        if isinstance(self.given, str) and self.given in columns:
            result = columns[self.given]
        else:
            with np.errstate(all="ignore"):
                result = np.asarray(self._evaluated(pd.DataFrame(columns, copy=False)))
        if result.shape != next(iter(columns.values())).shape or result.dtype.kind not in "biuf":
            raise InputError(f"{self.label!r} must give one number for each row of outcomes.")
        if self.is_event and result.dtype != bool and not np.isin(result, (0, 1)).all():
            raise InputError(
                f"{self.label!r} is not an event: it must be true or false, as "
                f"{next(iter(columns)) + ' < 0'!r} is."
            )
        return result.astype(float, copy=False)

    def _evaluated(self, frame: pd.DataFrame) -> Any:
        names = list(frame.columns)
        try:
            if callable(self.given):
                return self.given(frame)
            return frame.eval(self.given, engine="python", local_dict=self.namespace)
        except (NameError, KeyError, AttributeError) as error:
            quoted = str(error).split("'")
            hint = unknown("outcome", quoted[-2], names) if len(quoted) > 2 else str(error)
        except (SyntaxError, TypeError, ValueError, NotImplementedError) as error:
            if callable(self.given):
                raise
            hint = f"{error}. The outcomes are {names}."
        if not all(name.isidentifier() for name in names):
            hint += " In text, put a name such as `np.log(y)` between backticks."
        raise InputError(f"Cannot evaluate {self.label!r}. {hint} Only outcomes can be used.")


def name_of(function: Callable[..., Any]) -> str:
    name = getattr(function, "__name__", "<lambda>")
    return "function" if name == "<lambda>" else name


def _users_variables() -> dict[str, Any]:
    """Those of the nearest caller outside this package."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("vqrmodels."):
        frame = frame.f_back
    return {} if frame is None else {**frame.f_globals, **frame.f_locals}
