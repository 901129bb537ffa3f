"""How the design row responds to each raw covariate: in every row, and on average."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from vqrmodels._data.selection import check_weights, read_weights
from vqrmodels._data.table import InputTable
from vqrmodels._data.variables import UNSEEN, Columns, any_of, take
from vqrmodels._design.derivatives import Curve
from vqrmodels._errors import InputError, warn
from vqrmodels._formula.factors import Factor, gaps_in
from vqrmodels._formula.fixed_effects import LEAST_LEVELS
from vqrmodels._formula.state import FormulaState
from vqrmodels._types import Array, Matrix


@dataclass(frozen=True, eq=False)
class RowEffect:
    """One effect in each of k rows.

    Attributes
    ----------
    change : (k, p) the design row's derivative, NaN where it has none, or its change from `base`.
    base : (k, p) the design rows at the base level or step; None for a derivative.
    """

    label: str
    covariate: str
    change: Matrix
    base: Matrix | None


@dataclass(frozen=True, eq=False)
class _Change:
    """Factors' values `after` and `before` a change; without `before`, their derivatives.

    A single row stands for all rows.
    """

    label: str
    covariate: str
    after: dict[str, Array]
    before: dict[str, Array] | None = None


@dataclass(eq=False)
class Effects:
    """The effects in some complete rows, whose `shares` of the weight sum to one.

    `columns` holds the rows' raw covariates, and `values` their evaluated factors. In the methods,
    `name` is a raw covariate's name and `key` is a factor's.
    """

    state: FormulaState
    levels: dict[str, list[Any]]
    ranges: dict[str, tuple[float, float]]
    columns: Columns
    values: dict[str, Array]
    shares: Array
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        state: FormulaState,
        levels: dict[str, list[Any]],
        ranges: dict[str, tuple[float, float]],
        table: InputTable,
        weights: Any = None,
    ) -> Effects:
        """Read and evaluate the complete rows of a table."""
        columns, rows = state.read(table, state.factors)
        given = read_weights(table, weights, None)
        shares = np.ones(len(rows)) if given is None else given[rows]
        values = {}
        if len(rows):
            values = {key: factor.evaluate(columns) for key, factor in state.factors.items()}
        gaps = np.isnan(shares) | any_of(map(gaps_in, values.values()), len(rows))
        if gaps.all():
            raise InputError("There are no complete rows to average the effects over.")
        check_weights(shares[~gaps], table.index[rows[~gaps]], weights)
        kept = np.flatnonzero(~gaps & (shares > 0))
        if len(kept) < len(rows):
            columns = columns.take(kept)
            shares = shares[kept]
            values = {name: each[kept] for name, each in values.items()}
        return cls(state, levels, ranges, columns, values, shares / shares.sum())

    def averages(self, held: list[str]) -> pd.DataFrame:
        """Effects x columns, with the sentences that explain them in ``attrs["notes"]``.

        The covariates that are `held` have no effect listed.
        """
        names = self.state.layout.columns
        effects = {}
        for change in self._changes(held):
            if change.before is None:
                # By the product rule, the factors' derivatives take their places one at a time.
                slopes = change.after.items()
                mean = sum(self._mean({key: each}, dummies=False) for key, each in slopes)
            else:
                after = self._mean(change.after, dummies=True)
                mean = after - self._mean(change.before, dummies=True)
            if np.isnan(mean).any():
                mean = np.full(len(names), np.nan)
                self.notes.append(self._undefined(change))
                warn(self.notes[-1])
            effects[change.label] = mean
        matrix = np.array(list(effects.values())).reshape(len(effects), len(names))
        frame = pd.DataFrame(matrix, index=list(effects), columns=names)
        frame.attrs["notes"] = list(dict.fromkeys(self.notes))
        return frame

    def by_row(self, held: list[str]) -> Iterator[RowEffect]:
        """The effects that `averages` lists, one at a time."""
        for change in self._changes(held):
            if change.before is None:
                yield RowEffect(change.label, change.covariate, self._slopes(change.after), None)
            else:
                base = self._rows(change.before)
                difference = self._rows(change.after) - base
                yield RowEffect(change.label, change.covariate, difference, base)

    def _changes(self, held: list[str]) -> Iterator[_Change]:
        """Every covariate's changes, but none from one group of a fixed effect to another."""
        factors = self.state.factors
        groups = {
            key
            for key in self.state.layout.grouping_factors
            if len(factors[key].levels or ()) >= LEAST_LEVELS
        }
        listed = set()  # a step in two covariates, such as I(a > b), is listed once
        for name in (each for each in self.columns.values if each not in held):
            touched = {key: f for key, f in factors.items() if name in f.expression.uses}
            if name not in self.levels:
                for change in self._numeric_changes(name, touched, groups):
                    if change.label not in listed:
                        listed.add(change.label)
                        yield change
            elif groups.isdisjoint(touched):
                yield from self._level_changes(name, touched)

    def _level_changes(self, name: str, touched: dict[str, Factor]) -> Iterator[_Change]:
        """The change from a discrete covariate's reference level to each of its others."""
        levels = self.levels[name]
        base = 0
        for key, factor in touched.items():
            if factor.levels and factor.expression.column == name:
                base = levels.index(factor.levels[self._reference(key)])
        before = self._at_level(name, levels[base], touched)
        for place, level in enumerate(levels):
            if place != base:
                after = self._at_level(name, level, touched)
                yield _Change(f"{name}[T.{level}]", name, after, before)

    def _at_level(self, name: str, level: Any, touched: dict[str, Factor]) -> dict[str, Array]:
        """Factors with a covariate set to one level. Those that read no other get a single row."""
        variables = self.state.variables
        value = variables[name].conform(pd.Series([level]))
        one_row = Columns(variables, {name: value}, 1).take(None)
        repeated = take(one_row.values[name], np.zeros(self.columns.size, np.intp))
        every_row = self.columns.with_values(name, repeated)
        return {
            key: factor.evaluate(one_row if len(factor.expression.uses) == 1 else every_row)
            for key, factor in touched.items()
        }

    def _numeric_changes(
        self, name: str, touched: dict[str, Factor], groups: set[str]
    ) -> Iterator[_Change]:
        """The derivative through the factors that have one, then the steps of the others."""
        slopes = {}
        steps = []
        for key, factor in touched.items():
            if key in groups:
                if len(touched) > 1:
                    self.notes.append(f"The effects of {name} hold the groups of {key} fixed.")
            elif factor.levels is not None:
                base = self._reference(key)
                before = {key: np.array([base])}
                steps += [
                    _Change(f"{key}[T.{level}]", name, {key: np.array([k])}, before)
                    for k, level in enumerate(factor.levels)
                    if k != base
                ]
            elif name not in self.ranges:
                self.notes.append(f"{name} is not a number, so {key} gives it no derivative.")
            else:
                curve = Curve(factor, self.columns, name, *self.ranges[name])
                if (values := curve.step_values()) is None:
                    slopes[key], kinks = curve.slopes()
                    if kinks.any():
                        self.notes.append(
                            f"{key} has a kink or a jump at {name} = "
                            f"{self.columns.values[name][kinks].iloc[0]:g}. Rows there count with "
                            f"the mean slope of its two sides, or the far gentler one."
                        )
                else:
                    steps += self._steps(name, key, values)
        if slopes:
            yield _Change(name, name, slopes)
        if steps:
            keys = ", ".join(dict.fromkeys(key for step in steps for key in step.after))
            between = f" The row {name} is the slope between the steps." if slopes else ""
            self.notes.append(
                f"{name} enters by steps in {keys}: the rows so named give the effect of a step, "
                f"with the other terms held fixed.{between}"
            )
        yield from steps

    def _steps(self, name: str, key: str, values: Array) -> list[_Change]:
        """A numeric step function's one jump, or else one unit of it."""
        factor = self.state.factors[key]
        if len(factor.expression.uses) == 1 and len(values) == 2:
            return [_Change(key, name, {key: values[1:]}, {key: values[:1]})]
        if len(factor.expression.uses) == 1 and factor.width == 1:
            return [_Change(key, name, {key: self.values[key] + 1}, {key: self.values[key]})]
        self.notes.append(
            f"{name} enters {key} only by steps, which have no derivative and are not listed. "
            f"To compare two values of {name}, use treatment_effects()."
        )
        return []

    def _reference(self, key: str) -> int:
        """The level that a factor's contrast codes as zeros, or else the first."""
        for block in self.state.layout.blocks:
            if (contrast := dict(block.parts).get(key)) is not None:
                for row in np.flatnonzero(~contrast.any(axis=1)):
                    return int(row)
        return 0

    def _undefined(self, change: _Change) -> str:
        """The sentence that says why an effect is NaN."""
        name = change.covariate
        for key, slopes in change.after.items() if change.before is None else ():
            if (rows := gaps_in(slopes)).any():
                return (
                    f"The effect of {name} is NaN: {key} has no derivative at {name} = "
                    f"{self.columns.values[name][rows].iloc[0]:g}. Choose another point with at=, "
                    f"or compare two values with treatment_effects()."
                )
        return f"The effect {change.label} is NaN: the fit is not defined for it in every row."

    def _with_changes(self, changed: dict[str, Array]) -> dict[str, Array]:
        """All factors in all rows, with some of them changed."""
        return self.values | {
            key: np.broadcast_to(each, self.values[key].shape) for key, each in changed.items()
        }

    def _mean(self, changed: dict[str, Array], dummies: bool) -> Array:
        """The mean of the columns that involve the changed factors, and zero for the others.

        The fixed effects' columns count only with `dummies`, since they have no derivative.
        """
        layout = self.state.layout
        values = self._with_changes(changed)
        mean = np.zeros(len(layout.columns))
        single = {key for key, each in changed.items() if len(each) == 1}
        for block in layout.blocks:
            if block.factors and single.issuperset(block.factors):
                mean[block.place] = block.build(changed)[0]
            elif changed.keys() & block.factors:
                mean[block.place] = self.shares @ block.build(values)
        for effect in layout.fixed_effects.values() if dummies else ():
            if changed.keys() & effect.factors:
                columns = effect.columns(values)
                coded = columns >= 0
                mean += np.bincount(columns[coded], self.shares[coded], len(mean))
                if (columns == UNSEEN).any():  # the change leads to a group with no fitted effect
                    mean[0] = np.nan
        return mean

    def _rows(self, changed: dict[str, Array]) -> Matrix:
        """The design rows with some factors changed. A row is NaN if its group was not fitted."""
        layout = self.state.layout
        values = self._with_changes(changed)
        dense = layout.dense(values, self.columns.size)
        dummies = [effect.columns(values) for effect in layout.fixed_effects.values()]
        dense[any_of((each == UNSEEN for each in dummies), len(dense))] = np.nan
        return layout.join(dense, dummies)

    def _slopes(self, derivatives: dict[str, Array]) -> Matrix:
        """The derivative of the design rows, by the product rule, from those of some factors."""
        layout = self.state.layout
        size = self.columns.size
        dense = np.zeros((size, len(layout.dense_columns)))
        for key, each in derivatives.items():
            involved = [key in block.factors for block in layout.blocks for _ in range(block.width)]
            dense[:, involved] += layout.dense(self.values | {key: each}, size)[:, involved]
        dense[gaps_in(dense)] = np.nan
        return layout.join(dense, [np.full(size, -1)] * len(layout.fixed_effects))
