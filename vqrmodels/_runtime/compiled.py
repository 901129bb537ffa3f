"""Compiled kernels, and the threads that run them.

Kernels release the GIL and run on plain Python threads over fixed blocks of rows. Sums are then
taken in one order whatever the thread count, Ctrl-C lands between blocks, and several fits can run
at once, which numba's own default threading layer does not promise.
"""

from __future__ import annotations

import contextlib
import sys
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, TypeVar

import numba
from numba.core import event

from vqrmodels._runtime import kernel_cache
from vqrmodels._runtime.blas import one_blas_thread

T = TypeVar("T")

_serial: ContextVar[bool] = ContextVar("serial", default=False)


class _CompileNotice(event.Listener):
    """Explains the pause, once, when a kernel is not in the disk cache."""

    said = False

    def on_start(self, happening: Any) -> None:
        module = getattr(happening.data["dispatcher"].py_func, "__module__", None) or ""
        if module.startswith("vqrmodels.") and not self.said:
            self.said = True
            print("vqrmodels: compiling kernels for first use (up to a minute).", file=sys.stderr)

    def on_end(self, happening: Any) -> None:
        """Nothing to add."""


_NOTICE = _CompileNotice()
event.register("numba:compile", _NOTICE)


def kernel(function: Callable[..., Any], reorder: bool = False) -> Any:
    """Compile `function` on first call, cached on disk wherever a folder can be written.

    `reorder` lets sums vectorise. In a loop that writes to an array, it also makes the rounding
    depend on the arrays' addresses, and so differ from one run to the next.
    """
    flags = {"contract", "reassoc"} if reorder else {"contract"}
    compiled = numba.njit(nogil=True, error_model="numpy", fastmath=flags)(function)
    if compiled is not function:  # as it is under NUMBA_DISABLE_JIT
        kernel_cache.enable(compiled)
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """A part of kernels, compiled into each. It must be in their file, for their cache's sake."""
    return numba.njit(inline="always")(function)


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """Keep kernels on the calling thread, for work that is already spread over the cores."""
    token = _serial.set(True)
    try:
        yield
    finally:
        _serial.reset(token)


def map_blocks(work: Callable[[slice], T], size: int, block: int) -> Iterator[T]:
    """Yield `work(rows)` for consecutive slices of `range(size)`, in order, a few ahead at most."""
    slices = [slice(start, min(start + block, size)) for start in range(0, size, block)]
    allowed = 1 if _serial.get() else int(vars(numba.config)["NUMBA_NUM_THREADS"])
    threads = min(allowed, len(slices))
    if threads <= 1:
        yield from map(work, slices)
        return
    work = one_blas_thread()(work)  # some libraries' limits hold for one thread only
    with ThreadPoolExecutor(threads, initializer=_serial.set, initargs=(True,)) as pool:
        pending: deque[Future[T]] = deque()
        for rows in slices:
            pending.append(pool.submit(work, rows))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
