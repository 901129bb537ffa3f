"""How much memory this process may still take."""

from __future__ import annotations

import contextlib
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

from vqrmodels._errors import InputError

_VARIABLE = "VQRMODELS_MEMORY"
OVERRIDE_HINT = f"If more is free, say so in the environment variable {_VARIABLE}, as in '32GB'."

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def available_bytes() -> float:
    """The user's figure, or the least that the machine, its control groups and `ulimit` leave."""
    if given := os.environ.get(_VARIABLE, "").strip():
        return _parse_size(given)
    machine = psutil.virtual_memory()
    own = psutil.Process().memory_info()
    # macOS keeps little memory free, and compresses or swaps out other programs' on demand.
    room = [machine.total - own.rss if sys.platform == "darwin" else machine.available]
    room += _room_in_groups(machine.total, own.rss)
    if sys.platform != "win32":
        import resource

        used = {resource.RLIMIT_AS: own.vms, resource.RLIMIT_DATA: getattr(own, "data", 0)}
        for kind in used:
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                room.append(limit - used[kind])
    return max(min(room), 0)


def _parse_size(text: str) -> float:
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) *([KMGT])(I?)B?", text.upper())
    if match is None:
        raise InputError(
            f"The environment variable {_VARIABLE} must be a size with a unit, such as '32GB' or "
            f"'500MiB', not {text!r}. Correct it, or unset it to have the memory measured."
        )
    number, prefix, binary = match.groups()
    base = 1024 if binary else 1000
    return float(number) * base ** ("KMGT".index(prefix) + 1)


def _room_in_groups(total: int, own: int) -> Iterator[int]:
    """What each of Linux's control groups around us leaves; Slurm limits an ancestor of ours."""
    try:
        lines = _OWN_GROUPS.read_text(errors="replace").splitlines()
    except OSError:
        return
    for line in lines:
        # Each line is id:controllers:path. Version 2 of control groups names no controllers.
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers:
            root = _GROUPS
            name = "memory.max"
            field = "anon"
        elif "memory" in controllers.split(","):
            root = _GROUPS / "memory"
            name = "memory.limit_in_bytes"
            field = "total_rss"
        else:
            continue
        group = PurePosixPath(path.lstrip("/"))
        for folder in (root / each for each in (group, *group.parents)):
            with contextlib.suppress(OSError, ValueError):  # not visible from here, or "max"
                if (limit := int((folder / name).read_text())) < total:
                    yield limit - max(_held(folder, field), own)


def _held(group: Path, field: str) -> int:
    """What all of a group's processes hold, without cached files, which the system can drop."""
    with contextlib.suppress(OSError):
        if match := re.search(rf"^{field} (\d+)$", (group / "memory.stat").read_text(), re.M):
            return int(match[1])
    return 0


def reserve(size: float) -> None:
    """Raise `MemoryError` before a large allocation that the system would answer by killing us."""
    if size > 2**26 and size > (room := available_bytes()):
        raise MemoryError(
            f"it needs about {gigabytes(size)}, and {gigabytes(room)} is free; "
            f"the environment variable {_VARIABLE} overrides that figure"
        )


def gigabytes(size: float) -> str:
    """A size for a message."""
    return f"{size / 1e9:,.1f} GB"
