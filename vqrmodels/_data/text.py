"""What the labels of a text column look like: numbers, dates or blanks."""

from __future__ import annotations

import datetime as dt
import re
import unicodedata
from decimal import Decimal
from numbers import Real
from typing import Any

import pandas as pd

from vqrmodels._numerics.chunks import evenly_spaced

# What `float` reads, or nothing. A leading zero, as in a postal code, marks a label instead.
_PLAIN_NUMBER = re.compile(r"[+-]?((?!0\d)\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?|nan|", re.I)
# Numbers as people write them: "$1,200", "(3.5%)", or with a unit, "12 kg".
_SYMBOLS = r"[\s$€£¥₹%()+\-\u2212]*"
_FORMATTED = re.compile(rf"{_SYMBOLS}[.,]?\d[\d\s.,'\u2019_]*(e[+-]?\d+)?{_SYMBOLS}", re.I)
_WITH_UNIT = re.compile(r"[+-]?\d[\d.,]*\s?[^\W\d]{1,4}")
_MANY_LABELS = 20  # with fewer, labels such as "1a" and "2b" are likelier codes than measurements
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR = r"(1[5-9]|2[01])\d\d"
_CLOCK = r"\d\d?:\d\d(:\d\d(\.\d+)?)?"
_DAY_AND_MONTH = rf"(\d\d?(st|nd|rd|th|\.)?[-/ ]?{_MONTH}|{_MONTH}( \d\d?(st|nd|rd|th)?)?)"
_DATE_FORMATS = [
    rf"{_YEAR}[-/.]\d\d?[-/.]\d\d?",  # 2020-01-31
    r"\d\d?[-/.]\d\d?[-/.](\d\d){1,2}",  # 31/01/20
    rf"{_YEAR}[-/](0?[1-9]|1[0-2])",  # 2020-01
    rf"(0?[1-9]|1[0-2])[-/]{_YEAR}",  # 01/2020
    rf"{_YEAR}[-: ]?[qmw]\d\d?",  # 2020q1
    rf"q[1-4][-/ ]?{_YEAR}",  # Q1 2020
    rf"{_YEAR}[-/ ]?{_MONTH}([-/ ]?\d\d?)?",  # 2020-Jan-31
    rf"([a-z]+, )?{_DAY_AND_MONTH},?[-/ ]?(\d\d){{1,2}}",  # Friday, January 31, 2020
]
_DATE = re.compile(rf"({'|'.join(_DATE_FORMATS)})([T ]{_CLOCK}.*)?|{_CLOCK}", re.I)


def is_blank(label: object) -> bool:
    """Whether a label is empty text, as Stata and spreadsheets write a missing value."""
    return isinstance(label, str | bytes) and not label.strip()


def is_plain_number(label: object) -> bool:
    """Whether a label is a number, or text that reads as one or as missing without guessing."""
    if isinstance(label, str):
        return _PLAIN_NUMBER.fullmatch(label.strip()) is not None
    return isinstance(label, Real | Decimal)


def number_like(labels: list[Any]) -> list[Any]:
    """The labels that are numbers, perhaps with separators, a currency sign or a unit."""
    many = len(labels) > _MANY_LABELS
    return [
        each
        for each in labels
        if _FORMATTED.fullmatch(str(each)) or (many and _WITH_UNIT.fullmatch(str(each)))
    ]


def mostly_dates(labels: list[Any]) -> bool:
    """Whether most of three or more labels are dates or times, as objects or as text."""
    some = labels[evenly_spaced(len(labels), 200)]
    kinds = dt.date | dt.time | dt.timedelta | pd.Period
    count = sum(
        isinstance(each, kinds) or bool(_DATE.fullmatch(str(each).strip())) for each in some
    )
    return len(labels) > 2 and 2 * count > len(some)


def look_alikes(labels: list[Any]) -> tuple[str, str] | None:
    """Two labels that differ only in spaces, in Unicode's form, or in a word's capitals."""
    seen: dict[str, str] = {}
    for label in labels:
        if isinstance(label, str):
            key = " ".join(unicodedata.normalize("NFKC", label).split())
            # Capitals do tell short codes apart, and identifiers, of which there are many.
            key = key.casefold() if len(key) > 2 and len(labels) <= 200 else key
            if seen.setdefault(key, label) != label:
                return seen[key], label
    return None


def stray_label(labels: list[Any]) -> Any:
    """A label among what are mostly numbers, as when only a top code is labelled; else None."""
    strays = [each for each in labels if not is_plain_number(each)]
    count = len(labels) - len(strays)
    # A few digits as text, such as "0", "1", "2" and "3+", are how people name classes.
    least = 10 if all(isinstance(each, str) for each in labels) else 2
    return strays[0] if strays and count >= least and count > len(strays) else None
