"""The design as the checks read it: dense columns, and the groups of each fixed effect."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vqrmodels._design.span import Span
from vqrmodels._formula.layout import Layout
from vqrmodels._numerics.least_squares import Within
from vqrmodels._numerics.matrices import dense, group_codes, largest
from vqrmodels._types import Array, Matrix


@dataclass(frozen=True)
class GroupedRows:
    """`dense` (n, q) holds the design's `columns`; `groups` numbers each row's groups from zero."""

    dense: Array
    columns: list[int]
    groups: dict[str, Array]

    @classmethod
    def of(cls, exog: Matrix, layout: Layout) -> GroupedRows:
        """Split a design matrix."""
        columns = layout.dense_columns
        if not layout.fixed_effects:
            return cls(dense(exog), columns, {})
        effects = layout.fixed_effects
        groups = {name: group_codes(exog, effect.place) for name, effect in effects.items()}
        return cls(dense(exog, columns), columns, groups)

    def take(self, kept: Array) -> GroupedRows:
        """The rows that a mask keeps."""
        if kept.all():
            return self
        groups = {name: each[kept] for name, each in self.groups.items()}
        return GroupedRows(self.dense[kept], self.columns, groups)

    def span(self, endog: Array, kept: Array | None = None) -> tuple[Span, Array, Array]:
        """What the fixed effects leave of `dense` and of `endog`, after the span of both.

        Only the `kept` rows decide the effects and the span.
        """
        rows = slice(None) if kept is None or kept.all() else kept
        if not self.groups:
            return Span.of(self.dense[rows], endog[rows]), self.dense, endog
        if isinstance(rows, slice):
            within = self._within
            varying = self._varying
        else:
            within = Within(list(self.groups.values()), rows * 1.0)
            varying = within(self.dense)
        magnitude = np.r_[largest(self.dense[rows]), largest(endog[rows])]
        endog = within(endog)
        return Span.of(varying[rows], endog[rows], 8 * magnitude), varying, endog

    @cached_property
    def _within(self) -> Within:
        return Within(list(self.groups.values()))

    @cached_property
    def _varying(self) -> Array:
        return self._within(self.dense)
