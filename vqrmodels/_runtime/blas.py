"""Hold the BLAS to one thread while we work.

Our dense blocks are small, and BLAS threads spin between calls: they gain little on an idle
machine and slow a fit manyfold on a busy one. One thread also makes the rounding, and so the
result, the same on any number of cores.

``threadpoolctl.threadpool_limits`` will not do: it searches the loaded libraries on every entry,
and restores the wrong count when threads leave it out of order.
"""

from __future__ import annotations

import contextlib
import functools
import importlib
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_thread = threading.local()
_holders = 0
_shared_counts: list[tuple[Any, int]] = []


@functools.cache
def _libraries() -> list[Any]:
    """The controllers of NumPy's BLAS and SciPy's."""
    importlib.import_module("scipy.linalg")
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@functools.lru_cache(maxsize=1)
def _all_libraries(modules: int) -> list[Any]:
    """The controllers of every BLAS and OpenMP library, when so many `modules` are imported.

    The search is slow, and only an import can load another library.
    """
    return list(ThreadpoolController().lib_controllers)


@functools.cache
def _is_shared(library: Any) -> bool:
    """Whether the limit just set holds in other threads too. MKL's and OpenMP's may not."""
    with ThreadPoolExecutor(1) as other:
        return bool(other.submit(library.get_num_threads).result() == 1)


def _set(library: Any, count: int) -> None:
    library.set_num_threads(count)
    # Newer threadpoolctl ignores every other thread until this one gives up control.
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread()


@contextlib.contextmanager
def _limited(libraries: list[Any]) -> Iterator[None]:
    """Hold `libraries` to one thread.

    A count that belongs to this thread is restored on leaving. One that the whole process shares
    is restored by the last thread to leave.
    """
    global _holders
    counts: list[tuple[Any, int]] = []
    with _lock:
        for library in libraries:
            count = library.get_num_threads() or 1
            if count > 1:
                _set(library, 1)
                if library.get_num_threads() == 1:
                    to_restore = _shared_counts if _is_shared(library) else counts
                    to_restore.append((library, count))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                counts += _shared_counts
                _shared_counts.clear()
            for library, count in counts:
                _set(library, count)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context, or a decorator, that holds NumPy's and SciPy's BLAS to one thread."""
    if getattr(_thread, "is_inside", False):
        yield
        return
    with _limited(_libraries()):
        try:
            _thread.is_inside = True
            yield
        finally:
            _thread.is_inside = False


def one_native_thread() -> contextlib.AbstractContextManager[None]:
    """As `one_blas_thread`, for other packages' code, which may use OpenMP or its own BLAS."""
    return _limited(_all_libraries(len(sys.modules)))
