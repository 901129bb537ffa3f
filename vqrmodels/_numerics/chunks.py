"""Long arrays are worked through in chunks, so that temporary arrays have a bounded size.

A caller says how many numbers it holds for each item, and the budget sets the chunk's length. The
budgets are fixed, not measured, so that sums are rounded in the same way on every machine.
"""

from __future__ import annotations

from collections.abc import Iterator

MEMORY_BUDGET = 4_000_000
"""Numbers held at once (32 MB): little beside the data, but enough for fast matrix products."""
CACHE_BUDGET = 2**17
"""Numbers that stay in a core's cache (1 MB), for work that passes over a chunk several times."""


def chunk_length(numbers_per_item: float, *, in_cache: bool = False, at_least: int = 1) -> int:
    """How many items fit the budget, or `at_least` if that is more."""
    budget = CACHE_BUDGET if in_cache else MEMORY_BUDGET
    return max(int(budget // max(numbers_per_item, 1)), at_least)


def chunks(
    count: int, numbers_per_item: float, *, in_cache: bool = False, at_least: int = 1
) -> Iterator[slice]:
    """Consecutive slices of `chunk_length` items that cover ``range(count)``."""
    return slices(count, chunk_length(numbers_per_item, in_cache=in_cache, at_least=at_least))


def slices(count: int, length: int) -> Iterator[slice]:
    """Consecutive slices of this length that cover ``range(count)``. The last may be shorter."""
    for start in range(0, count, length):
        yield slice(start, min(start + length, count))


def evenly_spaced(count: int, enough: int) -> slice:
    """All of `count` items, or every k-th of them if that still leaves `enough`."""
    return slice(None, None, max(count // enough, 1))
