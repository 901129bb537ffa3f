"""A note on how far to trust a fit, and which results it bears on."""

from __future__ import annotations

import enum
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from vqrmodels._grid.base import Grid
from vqrmodels._types import Array


class Topic(enum.Flag):
    """What a note bears on, and what a result shows. Combine topics with ``|``."""

    SAMPLE = enum.auto()
    """Which rows were fitted."""
    ESTIMATES = enum.auto()
    """Estimates at any rank."""
    OFF_CENTRE = enum.auto()
    """Estimates at ranks away from the centre, and whatever compares ranks."""
    STANDARD_ERRORS = enum.auto()
    """Standard errors, and so every interval and test."""
    DEPENDENCE = enum.auto()
    """Which rows count as independent. That bears on tests that use no standard errors too."""
    LAW = enum.auto()
    """Statistics of the fitted distribution. Most faults of the coefficients do not reach them."""

    ALL = SAMPLE | ESTIMATES | OFF_CENTRE | STANDARD_ERRORS | DEPENDENCE | LAW


@dataclass(frozen=True)
class Note:
    """A sentence or two for the user, and what it bears on.

    `columns` are positions among the design's columns, and `outcomes` among the outcomes. None
    stands for all of them.
    """

    text: str
    topics: Topic
    columns: tuple[int, ...] | None = None
    outcomes: tuple[int, ...] | None = None

    def bears_on(
        self,
        topics: Topic,
        columns: Iterable[int] | None = None,
        outcomes: Iterable[int] | None = None,
    ) -> bool:
        """Whether a result that shows `topics`, for these columns and outcomes, needs this note."""
        return (
            bool(self.topics & topics)
            and _overlap(self.columns, columns)
            and _overlap(self.outcomes, outcomes)
        )


def topics_at(grid: Grid, u: Array) -> Topic:
    """What a table of estimates and standard errors at the ranks `u`, (k, d), shows."""
    topics = Topic.ESTIMATES | Topic.STANDARD_ERRORS
    if (np.abs(u - grid.law.centre) > 1e-9 * grid.spread).any():
        topics |= Topic.OFF_CENTRE
    return topics


def _overlap(first: Iterable[int] | None, second: Iterable[int] | None) -> bool:
    if first is None or second is None:
        return True
    return not set(first).isdisjoint(second)
