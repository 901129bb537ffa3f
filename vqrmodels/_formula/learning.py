"""Find the rows to fit, and evaluate the formula's code on exactly those."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vqrmodels._data import dtypes
from vqrmodels._data.selection import check_weights, read_weights, subset_rows
from vqrmodels._data.table import InputTable
from vqrmodels._data.variables import Columns, Variable, any_of, refuse_infinite, take
from vqrmodels._errors import InputError, warn
from vqrmodels._formula.expression import Expression, Values
from vqrmodels._formula.factors import gaps_in
from vqrmodels._formula.fixed_effects import LEAST_LEVELS, group_numbers, singletons
from vqrmodels._formula.rowwise import attempt, check_filling, check_rowwise
from vqrmodels._formula.state import inputs_of, required_by
from vqrmodels._types import Array


@dataclass
class SelectedRows:
    """The rows of the user's data that are to be fitted, while some are still being dropped.

    Attributes
    ----------
    index : the labels of all the rows of the data.
    positions : where the remaining rows are in the data.
    columns, weights : their raw variables and their weights.
    missing : whether to "drop" a row with a missing value, or to "raise".
    n_missing, n_singletons : how many rows have been dropped for each reason.
    incomplete : the rows that were dropped for a missing covariate or outcome.
    """

    index: pd.Index
    positions: Array
    columns: Columns
    weights: Array | None
    missing: str
    n_missing: int = 0
    n_singletons: int = 0
    incomplete: Columns | None = None

    @classmethod
    def read(
        cls,
        table: InputTable,
        expressions: list[Expression],
        numeric: dict[str, str],
        subset: Any,
        weights: Any,
        missing: str,
    ) -> SelectedRows:
        """The selected, complete rows. `numeric` gives the role of columns that must be numbers."""
        rows = subset_rows(table, subset)
        positions = np.arange(len(table)) if rows is None else rows
        if not len(positions):
            cause = "subset selects none" if len(table) else "the data is empty"
            raise InputError(f"No rows are left: {cause}.")
        columns = _learn_variables(table, rows, expressions, numeric)
        selected = cls(table.index, positions, columns, read_weights(table, weights, rows), missing)

        in_numpy_dtypes = columns.take(None)
        for expression in expressions:
            check_filling(expression, in_numpy_dtypes)

        gaps = columns.missing(required_by(expressions))
        incomplete = any_of(gaps.values(), columns.size)
        selected.incomplete = columns.take(np.flatnonzero(incomplete))
        if selected.weights is not None:
            gaps[weights if isinstance(weights, str) else "weights"] = np.isnan(selected.weights)
        if not selected.drop_missing(gaps):  # dropping rows converts the dtypes too
            selected.columns = in_numpy_dtypes

        for name, each in selected.columns.values.items():
            if each.dtype.kind == "f":
                refuse_infinite(each.to_numpy(), repr(name), table.index, selected.positions)
        if selected.weights is not None:
            check_weights(selected.weights, table.index[selected.positions], weights)
        return selected

    def learn(self, expressions: list[Expression], shifts: dict[str, list[int]]) -> list[Values]:
        """Evaluate the code, and again whenever its values cause rows to be dropped.

        `shifts` gives the factors of each shift term, as positions in `expressions`.
        """
        values = [each.learn(self.columns) for each in expressions]
        for expression, each in zip(expressions, values, strict=True):
            check_rowwise(expression, self.columns, each)
        if self.drop_missing(_gaps(expressions, values)):
            values = [each.learn(self.columns) for each in expressions]
        groupings = {
            name: places
            for name, places in shifts.items()
            if _has_groups([values[k] for k in places])
        }
        # Knots and means depend on the rows, and each kind of drop can call for the other again.
        while True:
            dropped = self._drop_weightless(expressions, values, groupings)
            if not dropped and not self._drop_singletons(values, groupings):
                break
            values = [each.learn(self.columns) for each in expressions]
        for code, gaps in _gaps(expressions, values).items():
            if gaps.any():
                raise InputError(
                    f"{code} is undefined in more rows each time that its undefined rows are "
                    f"dropped. Compute it as a column of the data first."
                )
        for expression, each in zip(expressions, values, strict=True):
            if isinstance(each, np.ndarray):
                refuse_infinite(each, expression.code, self.index, self.positions)
        self._warn_about_needless_drops(expressions)
        return values

    def _warn_about_needless_drops(self, expressions: list[Expression]) -> None:
        """Warn about dropped rows in which every term has a value, and which patsy would keep.

        A comparison hides a gap: ``year >= g`` is False where g is missing. That may be meant, as
        for units that are never treated, or not, so the rows stay out until the formula says.
        """
        rows = self.incomplete
        if rows is None or not rows.size:
            return
        gaps = rows.missing(required_by(expressions))
        defined = np.ones(rows.size, dtype=bool)
        hiding = []
        for expression in expressions:
            touched = any_of((gaps[name] for name in expression.uses if name in gaps), rows.size)
            if not (touched & defined).any():
                continue
            values = attempt(expression.evaluate, rows)
            defined &= ~touched if values is None else ~gaps_in(values)
            hiding.append((expression, touched))
        if not defined.any():
            return
        expression = next(each for each, touched in hiding if touched[defined].any())
        name = next(each for each in expression.uses if each in gaps and gaps[each][defined].any())
        numeric = rows.variables[name].kind in ("number", "integer")
        example = "np.inf) does for a year that never comes" if numeric else "...) does"
        warn(
            f"{defined.sum():,} rows are dropped because {name!r} is missing, although "
            f"{expression.code} has a value in them. To keep them, say what a missing value means "
            f"with fillna, as {dtypes.spell(name)}.fillna({example}. If they should go, drop "
            f"them from the data first."
        )

    def drop_missing(self, gaps: dict[str, Array]) -> bool:
        """Drop the rows that any mask marks, or raise if asked to. Say whether there were any."""
        dropped = any_of(gaps.values(), self.columns.size)
        if not dropped.any():
            return False
        counts = ", ".join(f"{name} ({mask.sum()})" for name, mask in gaps.items() if mask.any())
        if dropped.all():
            raise InputError(
                f"No rows are left after dropping missing values in {counts}. Fill them in, or "
                f"leave out the emptiest column."
            )
        if self.missing == "raise":
            first = self.index[self.positions[dropped][:1]].tolist()[0]
            raise InputError(
                f"There are missing values in {counts}, first at row {first!r}. Fill them in, "
                f'or pass missing="drop".'
            )
        self.n_missing += int(dropped.sum())
        self._keep(~dropped)
        return True

    def _drop_weightless(
        self, expressions: list[Expression], values: list[Values], groupings: dict[str, list[int]]
    ) -> bool:
        """Drop the rows of one factor's levels that have no weight. Say whether there were any.

        Such a level has no coefficient, so its rows can have no design row.
        """
        if self.weights is None or self.weights.all():
            return False
        factors = {
            expressions[k].code: [k]
            for k, each in enumerate(values)
            if isinstance(each, pd.Series) and not each.hasnans
        }
        for name, places in (factors | groupings).items():
            groups = _groups(values, places)
            weighted = np.bincount(groups, self.weights)[groups] > 0
            if not weighted.all():
                cells = zip(*(values[k][~weighted].tolist() for k in places), strict=True)
                labels = [each if len(each) > 1 else each[0] for each in dict.fromkeys(cells)]
                more = f" and {len(labels) - 10:,} more" if len(labels) > 10 else ""
                warn(
                    f"The levels {labels[:10]}{more} of {name} have no weight, so their "
                    f"{(~weighted).sum()} rows are left out."
                )
                self._keep(weighted)
                return True
        return False

    def _drop_singletons(self, values: list[Values], groupings: dict[str, list[int]]) -> bool:
        """Drop the rows that are alone in a fixed effect's group. Say whether there were any.

        Its own effect would fix such a row's rank at the centre, and push the others outwards.
        """
        if not groupings:
            return False
        counted = np.ones(self.columns.size) if self.weights is None else self.weights > 0
        alone = singletons([_groups(values, places) for places in groupings.values()], counted)
        if not alone.any():
            return False
        names = " or ".join(groupings)
        if alone.all():
            raise InputError(
                f"No rows are left: each is alone in its group of {names}, or is once other such "
                f"rows have gone, so its effect fits it exactly. Use coarser groups."
            )
        warn(
            f"Rows that are alone in their group of {names} (singletons) say nothing about the "
            f"other coefficients, and are left out: {alone.sum():,} of {len(alone):,}."
        )
        self.n_singletons += int(alone.sum())
        self._keep(~alone)
        return True

    def _keep(self, mask: Array) -> None:
        rows = np.flatnonzero(mask)
        self.positions = self.positions[rows]
        self.columns = self.columns.take(rows)
        self.weights = None if self.weights is None else self.weights[rows]


def _learn_variables(
    table: InputTable, rows: Array | None, expressions: list[Expression], numeric: dict[str, str]
) -> Columns:
    """The raw columns that the expressions read, at some `rows` or all, with their kinds."""
    variables = {}
    values = {}
    for name in inputs_of(expressions):
        raw = table.column(name) if rows is None else take(table.column(name), rows)
        if name in numeric:
            raw = dtypes.require_numbers(raw, name, numeric[name])
        uses = {use for each in expressions for use in each.uses.get(name, ())}
        variables[name], values[name] = Variable.learn(name, raw, uses)
    return Columns(variables, values, len(table) if rows is None else len(rows))


def _has_groups(factors: list[Values]) -> bool:
    """Whether a shift with these factors is categorical, with the levels of a fixed effect."""
    if not all(isinstance(each, pd.Series) for each in factors):
        return False
    return max(len(dtypes.used_labels(each)) for each in factors) >= LEAST_LEVELS


def _groups(values: list[Values], places: list[int]) -> Array:
    return group_numbers([dtypes.codes_of(values[k]) for k in places])


def _gaps(expressions: list[Expression], values: list[Values]) -> dict[str, Array]:
    """The rows in which each computed expression is undefined, as the log of a negative is."""
    return {
        expression.code: gaps_in(each)
        for expression, each in zip(expressions, values, strict=True)
        if expression.column is None
    }
