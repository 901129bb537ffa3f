"""Combinations of the fixed effects' covariates that occur, from which `at` is completed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from vqrmodels._data.table import InputTable
from vqrmodels._design.sample import FittedRows
from vqrmodels._formula.fixed_effects import group_numbers
from vqrmodels._formula.state import FormulaState, inputs_of
from vqrmodels._numerics.chunks import chunks
from vqrmodels._types import Array


def typical_combinations(
    state: FormulaState,
    sample: FittedRows,
    values: Mapping[str, Array],
    defaults: Mapping[str, Any],
) -> dict[str, list[Any]]:
    """For each group, the covariates of its row nearest to the `defaults`; the nearest first.

    `values` are the rows' factors. The result is empty if every combination is estimable.
    """
    effects = list(state.layout.fixed_effects.values())
    every_group_occurs = all(len(each.groups) == np.prod(each.shape) for each in effects)
    if state.null_vectors is None and every_group_occurs:
        return {}
    factors = list(dict.fromkeys(name for effect in effects for name in effect.factors))
    names = inputs_of(state.factors[name].expression for name in factors)
    frame = sample.frame[names]
    departures = np.sum([~frame[name].isin([defaults[name]]) for name in names], axis=0)
    # The levels break ties, so that the order of the rows does not matter.
    order = np.lexsort([*(values[name] for name in reversed(factors)), departures])
    order = order[sample.counted[order]]
    chosen = np.zeros(len(order), dtype=bool)
    for effect in effects:
        groups = group_numbers([values[name][order] for name in effect.factors])
        _, first_rows = np.unique(groups, return_index=True)
        chosen[first_rows] = True
    return {name: frame[name].iloc[order[chosen]].tolist() for name in names}


def completed(
    state: FormulaState,
    combinations: Mapping[str, list[Any]],
    values: dict[str, Any],
    given: list[str],
) -> dict[str, Any]:
    """`values`, with those that were not `given` changed if that makes the row estimable.

    A unit's state, for instance, must be its own and not the commonest. The other values come from
    the combination that agrees best with the given ones.
    """
    unnamed = [name for name in combinations if name not in given]
    if not unnamed or state.estimable(_rows(values, {}))[0]:
        return values
    count = len(combinations[unnamed[0]])
    agreements = np.zeros(count, dtype=int)
    for name in combinations.keys() & given:
        agreements += pd.Series(combinations[name], dtype=object).isin([values[name]]).to_numpy()
    order = np.argsort(-agreements, kind="stable")
    for part in chunks(count, 4 * len(state.layout.dense_columns)):  # with temporary copies
        some = order[part]
        candidates = {name: [combinations[name][row] for row in some] for name in unnamed}
        estimable = state.estimable(_rows(values, candidates))
        if estimable.any():
            return values | {name: candidates[name][estimable.argmax()] for name in unnamed}
    return values


def _rows(values: dict[str, Any], varying: dict[str, list[Any]]) -> InputTable:
    """Rows that repeat some `values`, but for the covariates whose `varying` values are given."""
    size = max(map(len, varying.values()), default=1)
    columns = {name: varying.get(name, [value] * size) for name, value in values.items()}
    return InputTable(columns, pd.RangeIndex(size), False)
