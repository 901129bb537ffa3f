"""The package's errors and its warning."""

from __future__ import annotations

import difflib
import inspect
import os
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class VQRError(Exception):
    """Base class of the errors that this package raises.

    Examples
    --------
    >>> import vqrmodels
    >>> try:
    ...     vqrmodels.VQR([1.0, 2.0, 4.0], grid=-1)
    ... except vqrmodels.VQRError as error:
    ...     print(type(error).__name__)
    InputError
    """


class InputError(VQRError, ValueError):
    """The data, an option or a saved file cannot be used as given.

    Examples
    --------
    >>> import vqrmodels
    >>> model = vqrmodels.VQR([1.0, 2.0, 4.0, 8.0, 9.0, 11.0], grid=3)
    >>> try:
    ...     model.fit(method="entropy")
    ... except vqrmodels.InputError as error:
    ...     print(error)
    Unknown method 'entropy'. Did you mean 'entropic'? Choose from 'exact', 'entropic'.
    """


class SolverError(VQRError, RuntimeError):
    """The fit did not reach an answer.

    Examples
    --------
    >>> import vqrmodels
    >>> model = vqrmodels.VQR([1.0, 2.0, 4.0, 8.0, 9.0, 11.0], grid=3)
    >>> try:
    ...     results = model.fit(time_limit=1e-9)
    ... except vqrmodels.SolverError as error:
    ...     print(type(error).__name__)
    TimeLimitError
    """


class SolverUnavailableError(SolverError, InputError):
    """The backend is known but not installed.

    Examples
    --------
    >>> import vqrmodels
    >>> model = vqrmodels.VQR([1.0, 2.0, 4.0, 8.0, 9.0, 11.0], grid=3)
    >>> try:
    ...     results = model.fit(vqrmodels.solvers.PyomoBackend("no such solver"))
    ... except vqrmodels.SolverUnavailableError:
    ...     results = model.fit("highs")
    >>> results.duality_gap < 1e-9
    True
    """


class TimeLimitError(SolverError):
    """The fit was stopped by ``time_limit``.

    Examples
    --------
    >>> import vqrmodels
    >>> model = vqrmodels.VQR([1.0, 2.0, 4.0, 8.0, 9.0, 11.0], grid=3)
    >>> try:
    ...     results = model.fit(time_limit=1e-9)
    ... except vqrmodels.TimeLimitError:
    ...     print("out of time")
    out of time
    """


class CertificateError(SolverError):
    """The backend's answer failed the check of optimality on the whole program.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> import vqrmodels
    >>> class Careless(vqrmodels.solvers.PyomoBackend):
    ...     def solve(self, program, **keywords):
    ...         outcome = super().solve(program, **keywords)
    ...         for variable in program.component_data_objects(pyo.Var):
    ...             variable.set_value(0.0)
    ...         return outcome
    >>> model = vqrmodels.VQR([1.0, 2.0, 4.0, 8.0, 9.0, 11.0], grid=3)
    >>> try:
    ...     model.fit(Careless("highs"), screen=False)
    ... except vqrmodels.CertificateError:
    ...     print("refused")
    refused
    """


class MissingExtraError(VQRError, ImportError):
    """A feature needs an optional dependency.

    Examples
    --------
    >>> import vqrmodels
    >>> try:
    ...     data = vqrmodels.datasets.load_uk_budgets()
    ... except vqrmodels.MissingExtraError:
    ...     data = vqrmodels.datasets.simulate_location_scale(200, seed=0).data
    >>> len(data) > 0
    True
    """


class VQRWarning(UserWarning):
    """The result stands, but needs care.

    Examples
    --------
    >>> import warnings
    >>> import vqrmodels
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", vqrmodels.VQRWarning)  # stop at any of them
    ...     sample = vqrmodels.datasets.simulate_location_scale(200, seed=0)
    ...     results = vqrmodels.VQR.from_formula(sample.formula, sample.data, grid=4).fit()
    """


_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected warnings", default=None)
_FILTERS = threading.RLock()


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather this thread's calls of `warn` in a list, instead of issuing them."""
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)


@contextmanager
def silenced(category: type[Warning] = Warning, message: str = "") -> Iterator[None]:
    """Ignore other packages' warnings.

    The filters belong to the whole process. Two threads that changed them at once would each
    restore the other's, and leave warnings off for good.
    """
    with _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message, category)
        yield


def warn(message: str) -> None:
    """Issue a `VQRWarning` that points at the user's line, however deep the call."""
    if (messages := _COLLECTED.get()) is not None:
        messages.append(message)
        return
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
