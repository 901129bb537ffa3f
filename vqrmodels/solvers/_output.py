"""Keep the process's output from being lost to a solver that was left behind.

Pyomo's solver interfaces redirect both `sys.stdout` and its file descriptor until they return.
"""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Iterator


def _descriptors() -> list[int]:
    """The standard two, and any others that the streams write to, as in a notebook."""
    found = {1, 2}
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError, OSError, ValueError):
            found.add(stream.fileno())
    return sorted(found)


def destination() -> list[object]:
    """Where output goes now; compare two to learn whether it was redirected between them."""
    found: list[object] = [sys.stdout, sys.stderr]
    for descriptor in _descriptors():
        with contextlib.suppress(OSError):  # a program with a window may have none
            status = os.fstat(descriptor)
            found.append((status.st_dev, status.st_ino, status.st_mode))
    return found


@contextlib.contextmanager
def restored_on_error() -> Iterator[None]:
    """If the block raises, send output where it went before."""
    streams = (sys.stdout, sys.stderr)
    copies = {}
    for descriptor in _descriptors():
        with contextlib.suppress(OSError):
            copies[descriptor] = os.dup(descriptor)
    try:
        yield
    except BaseException:
        sys.stdout, sys.stderr = streams
        for descriptor, copy in copies.items():
            os.dup2(copy, descriptor)
        raise
    finally:
        for copy in copies.values():
            os.close(copy)
