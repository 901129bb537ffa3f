"""Controls that repeat one another: group trends, which are left out, and crossed fixed effects."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vqrmodels._design.regressors import GroupedRows
from vqrmodels._design.span import ABSORBED, Span
from vqrmodels._errors import warn
from vqrmodels._formula.fixed_effects import LEAST_LEVELS, ROUNDING
from vqrmodels._formula.layout import Block, Layout
from vqrmodels._numerics.least_squares import Within
from vqrmodels._types import Array

_NULL_VECTORS = 2  # one could be nearly orthogonal to a row by chance
_MOST_PASSES = 5
_NAMES_SHOWN = 3


def redundant_trends(regressors: GroupedRows, layout: Layout) -> list[int]:
    """The columns of group trends that the fixed effects and the earlier trends reproduce.

    A group trend is a shift such as ``C(id):year``. Only relations among those and the fixed
    effects count. Dropping a column to end any other would give an arbitrary value to a coefficient
    of interest, so the checks refuse that, as they do a term that is redundant as a whole.
    """
    trends = [
        column
        for block in layout.blocks
        if block.start >= layout.n_formula and _is_trend(block)
        for column in range(block.start, block.start + block.width)
    ]
    if not trends or len(regressors.dense) <= len(trends):
        return []
    values = regressors.dense[:, np.isin(regressors.columns, trends)]
    nothing = values[:, :0]
    within = GroupedRows(values, trends, regressors.groups).span(nothing)[0]
    absorbed = within.constant | (within.scale <= ABSORBED * Span.of(values, nothing).scale)
    repeated = [max(relation) for relation in within.relations(np.flatnonzero(~absorbed).tolist())]
    redundant = {trends[place] for place in [*np.flatnonzero(absorbed), *repeated]}
    for columns in layout.terms.values():
        if redundant.issuperset(columns):
            redundant.difference_update(columns)
    return sorted(redundant)


def _is_trend(block: Block) -> bool:
    """Whether a block multiplies numbers by the dummies of a category with several levels."""
    levels = [len(contrast) for _, contrast in block.parts if contrast is not None]
    return len(levels) < len(block.parts) and max(levels, default=0) >= LEAST_LEVELS


def without_columns(layout: Layout, dropped: list[int]) -> Layout:
    """The layout less some redundant columns of its blocks, with a warning that names them."""
    names = [layout.columns[column] for column in dropped]
    shown = ", ".join(names[:_NAMES_SHOWN])
    if len(names) > _NAMES_SHOWN:
        shown += ", ..."
    warn(
        f"Columns of shift that are redundant beside its fixed effects and other trends are left "
        f"out: {len(names):,} ({shown}). The fit is the same. The remaining trends are relative "
        f"to these, as to a reference level."
    )
    kept = np.ones(len(layout.columns), dtype=bool)
    kept[dropped] = False
    moved = (np.cumsum(kept) - kept).tolist()  # each column's new position
    blocks = []
    for block in layout.blocks:
        own = kept[block.place]
        if own.any():
            omitted = np.flatnonzero(~own).tolist()
            blocks.append(Block(moved[block.start], int(own.sum()), block.parts, omitted))
    return Layout(
        columns=[name for name, stays in zip(layout.columns, kept, strict=True) if stays],
        terms={
            name: [moved[column] for column in columns if kept[column]]
            for name, columns in layout.terms.items()
        },
        blocks=blocks,
        n_formula=layout.n_formula,
        fixed_effects={
            name: replace(effect, start=moved[effect.start])
            for name, effect in layout.fixed_effects.items()
        },
    )


def null_vectors(regressors: GroupedRows, layout: Layout, constant: Array) -> Array | None:
    """Random coefficients (p, 2) that give zero in every row, or None if only zeros do.

    Random effects and their least-squares fit give the same rows, so their difference is such a
    vector. `constant` holds the coefficients that give a column of ones.
    """
    groupings = list(regressors.groups.values())
    if len(groupings) < 2:
        return None
    rng = np.random.default_rng(0)
    effects = [rng.standard_normal((groups.max() + 1, _NULL_VECTORS)) for groups in groupings]
    within = Within(groupings)
    for _ in range(_MOST_PASSES):  # iterative refinement, for groups that few rows connect
        rows = np.sum([each[at] for each, at in zip(effects, groupings, strict=True)], axis=0)
        fitted = within.effects(rows)
        effects = [each - part for each, part in zip(effects, fitted, strict=True)]
        if max(np.abs(part).max() for part in fitted) < ROUNDING:
            break
    vectors = np.zeros((len(layout.columns), _NULL_VECTORS))
    level = np.zeros(_NULL_VECTORS)
    for term, each in zip(layout.fixed_effects.values(), effects, strict=True):
        vectors[term.place] = each[1:] - each[0]
        level += each[0]  # the reference group has no column: it goes to the constant
    vectors[np.abs(vectors).max(axis=1) < ROUNDING] = 0
    if np.abs(level).max() >= ROUNDING:
        vectors += np.outer(constant, level)
    return vectors if vectors.any() else None
