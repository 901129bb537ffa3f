"""Names and numbers as a figure shows them."""

from __future__ import annotations

import datetime
import math
import numbers
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

_MOST_COVARIATES = 6
_LETTER_WIDTH = 0.58  # of the font's size, with a margin for wide letters


def plain(text: Any) -> str:
    """Text that matplotlib shows as it is: not as mathematics, and not hidden from a legend."""
    text = str(text).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def wrapped(text: str, inches: float, size: str) -> str:
    """`plain` text, in even lines that fit `inches` at the font size `size`."""
    from matplotlib.font_manager import FontProperties

    points = FontProperties(size=size).get_size_in_points()
    most = max(int(72 * inches / (_LETTER_WIDTH * points)), 12)
    lines = textwrap.wrap(text, most, break_on_hyphens=False)
    # The narrowest width that needs no more lines gives the most even ones.
    longest_word = max(map(len, text.split()), default=most)
    for width in range(longest_word, most):
        even = textwrap.wrap(text, width, break_on_hyphens=False)
        if len(even) == len(lines):
            return plain("\n".join(even))
    return plain("\n".join(lines))


def shown(value: Any, digits: int = 3) -> str:
    """A value, with a number rounded to `digits`, or to a whole one if that keeps more."""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if not isinstance(value, numbers.Real) or isinstance(value, numbers.Integral):
        return str(value)
    number = float(value) + 0.0
    if not math.isfinite(number) or not 10 ** (digits - 1) <= abs(number) < 1e9:
        return f"{number:.{digits}g}"
    return f"{number:,.0f}" if abs(number) >= 1e4 else f"{number:.0f}"


def distinct(values: Sequence[Any]) -> list[str]:
    """`shown`, with enough digits to tell the values apart."""
    for digits in range(3, 16):
        labels = [shown(value, digits) for value in values]
        if len(set(labels)) == len(set(values)):
            break
    return labels


def averaged(population: str) -> str:
    return f"Averaged over {population}."


def at_note(values: Mapping[str, Any], varied: str | None = None) -> str:
    """A sentence that gives the covariates held fixed, or nothing if there are none."""
    parts = [f"{name}\xa0=\xa0{shown(value)}" for name, value in values.items() if name != varied]
    if len(parts) > _MOST_COVARIATES + 1:
        parts[_MOST_COVARIATES:] = [f"and {len(parts) - _MOST_COVARIATES} more covariates"]
    return f"At {', '.join(parts)}." if parts else ""
