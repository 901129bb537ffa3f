"""Outcomes, and users' expressions in them, at the points of a cloud."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
import pandas as pd

from vqrmodels._errors import InputError, unknown
from vqrmodels._results.law.cloud import Cloud
from vqrmodels._types import Array

ExpressionLike: TypeAlias = str | Callable[[pd.DataFrame], npt.ArrayLike]
"""Text for `pandas.DataFrame.eval`, or a function of the outcomes' frame."""

_SMALL_STEP = 0.01  # of an outcome's noise: the step of a number's central difference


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


def clipped(cloud: Cloud, values: Array) -> dict[str, Array]:
    """Each outcome's row of `values`, within the law's bounds."""
    return {name: _within(cloud, k, values[k]) for k, name in enumerate(cloud.outcomes)}


def _within(cloud: Cloud, outcome: int, values: Array) -> Array:
    low, high = cloud.law.bounds[:, outcome]
    return values if np.isinf([low, high]).all() else np.clip(values, low, high)


class Variable:
    """An expression at each point of a cloud, with its derivatives in the outcomes."""

    def __init__(self, expression: Expression, cloud: Cloud) -> None:
        self._expression = expression
        self._cloud = cloud
        self._columns = clipped(cloud, cloud.values)
        self.values = expression(self._columns)

    def require_finite(self, weights: Array) -> None:
        """Raise unless it has a value wherever there is weight. Elsewhere it becomes zero."""
        is_finite = np.isfinite(self.values)
        if is_finite.all():
            return
        if (share := weights @ ~is_finite) > 0:
            raise InputError(
                f"{self._expression.label!r} is not finite on {share:.2%} of the distribution. A "
                "fitted outcome can cross a bound such as zero: pass bounds= to distribution(), "
                "or leave that part out with given=."
            )
        self.values = np.where(is_finite, self.values, 0.0)

    @cached_property
    def slopes(self) -> dict[int, Array]:
        """Central differences, by outcome. An outcome that makes no difference is left out.

        An event's indicator has no derivative, but its mean has. The difference then acts as a
        uniform kernel, and its step is a bandwidth that shrinks at Silverman's rate.
        """
        cloud = self._cloud
        if not cloud.moves:
            return {}
        is_indicator = self._expression.is_event or np.isin(self.values, (0, 1)).all()
        share = cloud.donors.effective_count**-0.2 if is_indicator else _SMALL_STEP
        slopes = {}
        for k, name in enumerate(cloud.outcomes):
            if not self._expression.may_use(name, cloud.outcomes):
                continue
            step = share * cloud.donors.unit[k]
            above, below = (
                self._expression(self._columns | {name: _within(cloud, k, cloud.values[k] + move)})
                for move in (step, -step)
            )
            slope = np.nan_to_num((above - below) / (2 * step), posinf=0.0, neginf=0.0)
            if slope.any():
                slopes[k] = slope
        return slopes
