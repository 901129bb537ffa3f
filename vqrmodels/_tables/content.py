"""What a table holds, whatever its format."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
_MOST_DIGITS = 13


class Number(str):
    """A number as shown. CSV gets `value` in full; any other cell is text, whatever it spells."""

    value: float

    @classmethod
    def shown(cls, value: float, text: str) -> Number:
        number = cls(text)
        number.value = value
        return number

    @classmethod
    def whole(cls, value: int) -> Number:
        return cls.shown(int(value), str(value))

    @classmethod
    def statistic(cls, value: float) -> Number:
        """A ratio or a p-value, which has no units."""
        return cls.shown(float(value), f"{value:.2e}" if abs(value) >= 1e4 else f"{value:.3f}")

    @classmethod
    def measure(cls, value: float, error: float = math.nan) -> Number:
        """A value to three digits or more, and enough to show two of its standard `error`."""
        value = float(value)
        if value == 0 or not math.isfinite(value):
            return cls.shown(value, f"{value + 0.0:.4f}")
        exponent = _exponent(value)
        digits = 0  # the significant digits that the standard error calls for
        if 0 < error < math.inf:
            digits = min(exponent - _exponent(error) + 2, _MOST_DIGITS)
        if not -4 <= exponent < max(7, digits):
            return cls.shown(value, f"{value:.{max(digits, 4) - 1}e}")
        usual_decimals = min(4, 6 - exponent)  # four, unless that makes over seven digits
        needed_decimals = max(digits, 3) - 1 - exponent
        decimals = max(usual_decimals, needed_decimals, 0)
        return cls.shown(value, f"{value:.{decimals}f}")


@dataclass(frozen=True)
class Content:
    """Each row is a label, then its cells. Without a `header`, it is a label and one long value."""

    title: str
    header: list[str] | None
    rows: list[list[str]]
    subtitle: str = ""

    @property
    def lines(self) -> list[list[str]]:
        return self.rows if self.header is None else [self.header, *self.rows]


def visible(text: str) -> str:
    """`text` on one line, with its control characters spelt as Python would."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))
