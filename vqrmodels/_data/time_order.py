"""Whether an index says that the rows are out of time order."""

from __future__ import annotations

import re

import pandas as pd

from vqrmodels._data.text import mostly_dates
from vqrmodels._errors import silenced

_NAME_OF_TIME = re.compile(r"t|time|period|date|year|yr|quarter|qtr|month|week|day|wave", re.I)


def out_of_time_order(index: pd.Index) -> bool:
    """Whether the index holds times that neither rise nor fall from row to row.

    A panel is in order if it is sorted by time, or if each unit's rows are together and sorted.
    Of several levels that hold times, such as a year and a month, the first decides.
    """
    levels = [index.get_level_values(place) for place in range(index.nlevels)]
    for place, level in enumerate(levels):
        times = _times(level)
        if times is None:
            continue
        if _is_sorted(times):
            return False
        others = levels[:place] + levels[place + 1 :]
        return not any(_is_sorted_within(times, units) for units in others)
    return False


def _times(level: pd.Index) -> pd.Series | None:
    """The level as values that sort by time, or None if nothing says that it holds times."""
    if isinstance(level, pd.PeriodIndex) or level.dtype.kind in "mM":
        return pd.Series(level)
    if level.dtype.kind in "iuf":
        # Plain row numbers are out of order whenever a frame has been sorted by a column.
        return pd.Series(level) if _NAME_OF_TIME.fullmatch(str(level.name)) else None
    if not mostly_dates(level.tolist()):
        return None
    readings = []
    for day_first in (False, True):  # 01/02/2020 is ambiguous, so either reading may be in order
        with silenced(UserWarning):
            dates = pd.to_datetime(level.astype(str), errors="coerce", dayfirst=day_first, utc=True)
        if not dates.hasnans:
            readings.append(pd.Series(dates))
    return max(readings, key=_is_sorted, default=None)


def _is_sorted(times: pd.Series) -> bool:
    known = times.dropna()
    return bool(known.is_monotonic_increasing or known.is_monotonic_decreasing)


def _is_sorted_within(times: pd.Series, units: pd.Index) -> bool:
    codes = pd.Series(pd.factorize(units)[0])
    together = codes.is_monotonic_increasing  # the codes count the units as they first appear
    if not together or codes.is_unique:
        return False
    return all(_is_sorted(own) for _, own in times.groupby(codes))
