"""Everything needed to turn raw rows into design rows and outcomes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from vqrmodels._data.table import InputTable
from vqrmodels._data.variables import UNSEEN, Columns, Variable, any_of, refuse_infinite
from vqrmodels._errors import InputError, collected_warnings, warn
from vqrmodels._formula.expression import Expression
from vqrmodels._formula.factors import Factor, gaps_in
from vqrmodels._formula.fixed_effects import unidentified
from vqrmodels._formula.layout import Layout
from vqrmodels._formula.scope import Scope
from vqrmodels._types import Array, Matrix


@dataclass(frozen=True)
class FormulaState:
    """The fitted variables, factors and layout. `responses` are the outcomes' factors.

    `null_vectors` tell which rows are estimable (see `fixed_effects`); if None, all are.
    """

    scope: Scope
    variables: dict[str, Variable]
    responses: dict[str, Factor]
    factors: dict[str, Factor]
    layout: Layout
    null_vectors: Array | None = None

    def conform(self, table: InputTable, name: str, lenient: bool = False) -> pd.Series:
        """A raw column of new data, in the dtype that the fit saw."""
        # A fixed effect's covariate may hold a new group, which gives NaN and not an error.
        grouping = inputs_of(self.factors[each].expression for each in self.layout.grouping_factors)
        return self.variables[name].conform(table.column(name), lenient or name in grouping)

    def require(self, table: InputTable, names: list[str]) -> None:
        """Refuse new data that lack one of these raw columns."""
        for name in names:
            if name not in table:
                raise InputError(
                    f"The data lacks {name!r}, which the model needs. Add that column; "
                    f"its columns are {list(table.names)[:20]}."
                )

    def read(
        self, table: InputTable, factors: Mapping[str, Factor], lenient: bool = False
    ) -> tuple[Columns, Array]:
        """The raw columns that the factors need, in complete rows, and where those rows are."""
        expressions = [factor.expression for factor in factors.values()]
        names = inputs_of(expressions)
        self.require(table, names)
        values = {}
        for name in names:
            values[name] = self.conform(table, name, lenient)
            if values[name].dtype.kind == "f":
                refuse_infinite(values[name].to_numpy(), repr(name), table.index)
        columns = Columns(self.variables, values, len(table))
        gaps_by_column = columns.missing(required_by(expressions))
        gaps = any_of(gaps_by_column.values(), len(table))
        rows = np.flatnonzero(~gaps)
        return columns.take(rows if gaps.any() else None), rows

    def exog(
        self,
        table: InputTable,
        missing: Array | None = None,
        strict: bool = False,
        lenient: bool = False,
    ) -> Matrix:
        """Design rows, (k, p), with NaN in the place of incomplete ones and of the `missing`.

        A row of a group that has no fitted effect is NaN too, or an error if `strict`. One
        that is not estimable warns, and is NaN unless `strict`: effects at it are still identified.
        A new level of any other category is an error, or NaN if `lenient`.
        """
        values, gaps = self.evaluate(table, self.factors, lenient)
        dummies = []
        for name, effect in self.layout.fixed_effects.items():
            columns = effect.columns(values)
            dummies.append(columns)
            unseen = columns == UNSEEN
            if unseen.any():
                self._report_unseen(table, name, np.flatnonzero(unseen), strict)
                gaps |= unseen
        dense = self.layout.dense(values, len(table))
        if missing is not None:
            gaps |= missing
        dense[gaps] = np.nan
        exog = self.layout.join(dense, dummies)
        unknown = unidentified(exog, self.null_vectors)
        if not unknown.any():
            return exog
        group = self._group(table, list(self.layout.fixed_effects), int(unknown.argmax()))
        warn(
            f"The fixed effects are not identified at {group}: no chain of fitted rows connects "
            f"these groups. Quantiles at such combinations are NaN: {unknown.sum():,} of "
            f"{len(table):,} rows. Choose a combination that occurs."
        )
        if strict:
            return exog
        dense[unknown] = np.nan
        return self.layout.join(dense, dummies)

    def estimable(self, table: InputTable) -> Array:
        """Which rows are complete, are in fitted groups, and have quantiles that are identified."""
        with collected_warnings():
            row_sums = self.exog(table) @ np.ones(len(self.layout.columns))
        return ~np.isnan(row_sums)

    def endog(self, table: InputTable) -> Array:
        """Outcomes, (k, d), with NaN in the place of incomplete rows."""
        values, gaps = self.evaluate(table, self.responses)
        endog = np.hstack(list(values.values()))
        endog[gaps] = np.nan
        return endog

    def evaluate(
        self, table: InputTable, factors: dict[str, Factor], lenient: bool = False
    ) -> tuple[dict[str, Array], Array]:
        """The factors in every row, and which rows are incomplete."""
        columns, rows = self.read(table, factors, lenient)
        values: dict[str, Array] = {}
        size = len(table)
        grouping = self.layout.grouping_factors
        for name, factor in factors.items():
            if factor.levels is None:
                values[name] = np.full((size, factor.width), np.nan)
            else:
                values[name] = np.full(size, -1)
            if len(rows):
                values[name][rows] = factor.evaluate(columns, lenient or name in grouping)
                if factor.levels is not None and name not in grouping:
                    values[name][values[name] == UNSEEN] = -1
                refuse_infinite(values[name], name, table.index)
        return values, any_of(map(gaps_in, values.values()), size)

    def _group(self, table: InputTable, terms: list[str], row: int) -> str:
        """The covariates that put one row in its groups of some fixed effects, for a message."""
        factors = [name for term in terms for name in self.layout.fixed_effects[term].factors]
        return ", ".join(
            f"{name}={table.column(name).iloc[[row]].tolist()[0]!r}"
            for name in inputs_of(self.factors[each].expression for each in factors)
        )

    def _report_unseen(self, table: InputTable, term: str, rows: Array, strict: bool) -> None:
        group = self._group(table, [term], int(rows[0]))
        cause = f"{term} has no fitted effect for {group}: the group is new, or was left out"
        if strict:
            raise InputError(f"{cause}. Choose a group that was fitted.")
        warn(f"{cause}. Rows of such groups give NaN: {len(rows):,} of {len(table):,}.")


def inputs_of(expressions: Iterable[Expression]) -> list[str]:
    """The raw columns that the expressions read, in order of first use."""
    return list(dict.fromkeys(name for each in expressions for name in each.uses))


def required_by(expressions: Iterable[Expression]) -> list[str]:
    """The raw columns in which a missing value makes the row missing."""
    needed = (name for each in expressions for name in each.uses if name not in each.filled)
    return list(dict.fromkeys(needed))
