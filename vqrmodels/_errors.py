"""The package's errors and its warning."""

from __future__ import annotations

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable


class VQRError(Exception):
    """Base class of the errors that this package raises."""


class InputError(VQRError, ValueError):
    """The data, an option or a saved file cannot be used as given."""


class SolverError(VQRError, RuntimeError):
    """The fit did not reach an answer."""


class SolverUnavailableError(SolverError, InputError):
    """The backend is known but not installed."""


class TimeLimitError(SolverError):
    """The fit was stopped by ``time_limit``."""


class CertificateError(SolverError):
    """The backend's answer failed the check of optimality on the whole program."""


class MissingExtraError(VQRError, ImportError):
    """A feature needs an optional dependency."""


class VQRWarning(UserWarning):
    """The result stands, but needs care."""


def warn(message: str) -> None:
    """Issue a `VQRWarning` that points at the user's line, however deep the call."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, VQRWarning, stacklevel=level)


def unknown(kind: str, name: object, known: Iterable[object]) -> str:
    """The message for a wrong name: the nearest right one, then the choices."""
    names = [str(each) for each in known]
    by_lower = {each.lower(): each for each in names}
    near = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    guess = f" Did you mean {by_lower[near[0]]!r}?" if near else ""
    shown = ", ".join(map(repr, names[:20])) + (", ..." if len(names) > 20 else "")
    choices = f"Choose from {shown}." if names else "There are none to choose from."
    return f"Unknown {kind} {name!r}.{guess} {choices}"


def check_choice(kind: str, name: object, known: Iterable[str]) -> None:
    """Raise an `InputError` unless `name` is one of the `known` strings."""
    known = list(known)
    if not isinstance(name, str) or name not in known:
        raise InputError(unknown(kind, name, known))
