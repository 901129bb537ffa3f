"""Decide the design's columns: their order, their contrasts and their names.

patsy makes these decisions, so that the columns are those of statsmodels. Its rule is that a
categorical factor loses a reference level (reduced coding) if the term without that factor, which
is called a margin, is in the model already. Otherwise the factor keeps every level (full coding).

Three things need more than one call to patsy:

- The formula's columns must span the constant without help from the shifts. So the formula is
  coded first, and the shifts are then coded given the formula.
- A fixed effect may have thousands of levels, and patsy's contrast matrix has their square in
  entries. So patsy sees a factor of two levels in its place, and `_code_fixed_effect` applies the
  coding that it chooses to the real groups.
- A fixed effect may absorb a margin that is not written, as person effects absorb `educ`. patsy
  cannot know that without the data, so `_absorbed_margins` finds those margins for it.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from vqrmodels._errors import InputError, unknown
from vqrmodels._formula.factors import Factor
from vqrmodels._formula.fixed_effects import (
    LEAST_LEVELS,
    FixedEffect,
    flat_groups,
    group_numbers,
)
from vqrmodels._formula.layout import Block, Layout, Term
from vqrmodels._numerics.matrices import is_nested
from vqrmodels._types import Array

# The most columns, and the most rows times columns, of a term that is stored dense.
MAX_COLUMNS = 5_000
MAX_CELLS = 10**9

_INTERCEPT: Term = ()


@dataclass(frozen=True)
class _Coding:
    """How patsy codes one term. The blocks count their columns from the term's first."""

    names: list[str]
    blocks: list[Block]


def learn_layout(
    terms: list[Term],
    shifts: list[Term],
    factors: dict[str, Factor],
    contrasts: dict[str, Any],
    values: dict[str, Array],
    size: int,
    keep_order: bool,
) -> Layout:
    """Order, code and name the columns of the formula's terms, and then those of the shifts.

    Parameters
    ----------
    terms, shifts : the formula's terms and the shift's.
    factors : every factor of those terms, by name.
    contrasts : the contrast that each factor was given in C(), or None.
    values : each factor's encoded values in the `size` rows to fit.
    keep_order : whether the shifts stay in the order given, as the columns of an array must.
    """
    effects = [term for term in shifts if _is_fixed_effect(term, factors, contrasts)]
    dense = [term for term in terms + shifts if term not in effects]
    _refuse_huge(dense, factors, size)

    # A formula with no intercept may need every level of its own terms to span the constant.
    reducible = dense if _INTERCEPT in terms else shifts
    absorbed = _absorbed_margins(reducible, effects, factors, values)

    codings = _code_formula(terms, absorbed, factors, contrasts)
    n_formula = sum(len(coding.names) for coding in codings.values())
    if shifts:
        shift_codings = _code_shifts(terms, shifts, effects, absorbed, factors, contrasts)
        order = shifts if keep_order else list(shift_codings)
        codings |= {term: shift_codings[term] for term in order}

    columns: list[str] = []
    term_columns = {}
    blocks = []
    fixed_effects = {}
    for term, coding in codings.items():
        name = ":".join(term) or "Intercept"
        start = len(columns)
        if term in effects:
            effect, names = _code_fixed_effect(term, coding, start, factors, contrasts, values)
            if effect.coded.any():
                fixed_effects[name] = effect
        else:
            names = coding.names
            blocks += [replace(block, start=start + block.start) for block in coding.blocks]
        columns += names
        term_columns[name] = list(range(start, len(columns)))
    return Layout(columns, term_columns, blocks, n_formula, fixed_effects)


def _is_fixed_effect(term: Term, factors: dict[str, Factor], contrasts: dict[str, Any]) -> bool:
    """Whether a shift is made of categories alone, coded as dummies, with enough levels."""
    level_counts = [len(factors[name].levels or ()) for name in term]
    all_categorical = min(level_counts) > 0
    all_dummies = all(_is_treatment(contrasts.get(name)) for name in term)
    return all_categorical and all_dummies and max(level_counts) >= LEAST_LEVELS


def _is_treatment(contrast: Any) -> bool:
    """Whether a contrast is treatment coding, which is the default."""
    return contrast is None or contrast is patsy.Treatment or isinstance(contrast, patsy.Treatment)


def _refuse_huge(terms: list[Term], factors: dict[str, Factor], size: int) -> None:
    """Refuse a term that is too wide to allocate, as when an identifier is taken for a category."""
    for term in terms:
        chosen = [factors[name] for name in term]
        width = math.prod(len(each.levels) if each.levels else each.width for each in chosen)
        if width <= MAX_COLUMNS and width * size <= MAX_CELLS:
            continue
        name = ":".join(term)
        hint = ""
        if all(each.levels for each in chosen):
            hint = f' For fixed effects, pass shift="{name}", with the default contrast.'
        raise InputError(
            f"The term {name} would have about {width:,} columns, too many for {size:,} rows. "
            f"Merge its levels, convert it to numbers, or remove it.{hint}"
        )


def _absorbed_margins(
    terms: list[Term], effects: list[Term], factors: dict[str, Factor], values: dict[str, Array]
) -> dict[Term, list[Term]]:
    """For each dense interaction with a category, the margins that some fixed effect absorbs.

    A margin is absorbed if its factors are constant within the effect's groups. With person
    effects, that is so for `educ` in ``educ:C(year)``. The columns for all the years would add up
    to `educ`, and so be collinear with the effects. Told of the margin, patsy leaves one year out.
    """
    interactions = [
        term
        for term in terms
        if len(term) > 1 and term not in effects and any(factors[name].levels for name in term)
    ]
    if not interactions:
        return {}
    absorbed: dict[Term, list[Term]] = {}
    for effect in effects:
        groups = group_numbers([values[name] for name in effect])
        for term in interactions:
            constant = [name for name in term if is_nested(groups, values[name])]
            longest_margin = min(len(constant), len(term) - 1)
            for length in range(1, longest_margin + 1):
                absorbed.setdefault(term, []).extend(itertools.combinations(constant, length))
    return absorbed


def _code_formula(
    terms: list[Term],
    absorbed: dict[Term, list[Term]],
    factors: dict[str, Factor],
    contrasts: dict[str, Any],
) -> dict[Term, _Coding]:
    """The formula's terms in patsy's order, coded as if their absorbed margins were written."""
    margins = [margin for term in terms for margin in absorbed.get(term, ())]
    codings = _ask_patsy(terms + margins, factors, contrasts)
    return {term: coding for term, coding in codings.items() if term in terms}


def _code_shifts(
    terms: list[Term],
    shifts: list[Term],
    effects: list[Term],
    absorbed: dict[Term, list[Term]],
    factors: dict[str, Factor],
    contrasts: dict[str, Any],
) -> dict[Term, _Coding]:
    """The shifts in patsy's order, coded given the formula's terms and a constant."""
    # Two levels are enough to show whether patsy would give a factor full or reduced coding. A
    # factor that is also in a dense term needs its real contrast matrix, so it keeps its levels.
    in_effects = {name for term in effects for name in term}
    in_dense = {name for term in terms + shifts if term not in effects for name in term}
    shortened = in_effects - in_dense
    factors = factors | {name: replace(factors[name], levels=[0, 1]) for name in shortened}
    contrasts = contrasts | dict.fromkeys(shortened)  # a given reference level would not be found

    model = [_INTERCEPT, *terms, *shifts]
    margins = [margin for each in absorbed.values() for margin in each]
    codings = _ask_patsy(model + margins, factors, contrasts)
    if absorbed:
        # Some interactions lost columns because the effects span them. The effects must not lose
        # columns in turn because of those interactions, so they are coded again without them.
        independent = [term for term in model if term not in absorbed]
        recoded = _ask_patsy(independent, factors, contrasts)
        codings |= {term: recoded[term] for term in effects}
    return {term: coding for term, coding in codings.items() if term in shifts}


def _ask_patsy(
    terms: list[Term], factors: dict[str, Factor], contrasts: dict[str, Any]
) -> dict[Term, _Coding]:
    """How patsy codes a model with these terms, in the order in which it puts them.

    It needs only each factor's width or levels, so it is shown one made-up row.
    """
    used = {name: factors[name] for term in terms for name in term}
    row = {name: _placeholder(factor, contrasts[name]) for name, factor in used.items()}
    patsy_terms = [patsy.Term(map(patsy.LookupFactor, term)) for term in terms]
    distinct = list(dict.fromkeys(patsy_terms))  # to patsy, a:b and b:a are one term
    try:
        (info,) = patsy.design_matrix_builders(
            [distinct], lambda: iter([row]), patsy.EvalEnvironment([])
        )
    except Exception as error:
        given = [
            f"{name}, with levels {factor.levels}"
            for name, factor in used.items()
            if contrasts[name] is not None
        ]
        raise InputError(
            f"Cannot code {'; '.join(given) or 'the terms'}: {getattr(error, 'message', error)}. "
            f"Check the contrast and its reference level."
        ) from None
    columns = info.column_names
    codings = {}
    for patsy_term, subterms in info.term_codings.items():
        term = tuple(factor.name() for factor in patsy_term.factors)
        codings[term] = _Coding(columns[info.term_slices[patsy_term]], _blocks(subterms))
    return codings


def _placeholder(factor: Factor, contrast: Any) -> Any:
    """One row of a factor, from which patsy can read its width, or its levels and contrast."""
    if factor.levels is None:
        return np.zeros((1, factor.width))
    first_level = pd.Series(factor.levels[:1], dtype=object)
    return patsy.builtins.C(first_level, contrast, factor.levels)


def _blocks(subterms: list[patsy.SubtermInfo]) -> list[Block]:
    """A block for each of a term's subterms that has columns.

    patsy splits an interaction into several subterms when some of its margins are absent.
    """
    blocks = []
    start = 0
    for subterm in subterms:
        matrices = {
            factor: np.array(contrast.matrix, dtype=float)
            for factor, contrast in subterm.contrast_matrices.items()
        }
        parts = [(factor.name(), matrices.get(factor)) for factor in subterm.factors]
        if subterm.num_columns:
            blocks.append(Block(start, subterm.num_columns, parts))
        start += subterm.num_columns
    return blocks


def _code_fixed_effect(
    term: Term,
    coding: _Coding,
    start: int,
    factors: dict[str, Factor],
    contrasts: dict[str, Any],
    values: dict[str, Array],
) -> tuple[FixedEffect, list[str]]:
    """A fixed effect whose columns begin at `start`, and the names of those columns.

    They are the columns that patsy would make, less those of the groups that have no rows.
    """
    levels = [factors[name].levels or [] for name in term]
    shape = [len(each) for each in levels]
    groups = np.unique(flat_groups([values[name] for name in term], shape))
    # These two have a row for each factor, and a column for each group.
    group_levels = np.array(np.unravel_index(groups, shape, order="F"))
    references = [
        _reference(name, labels, contrasts[name]) for name, labels in zip(term, levels, strict=True)
    ]
    at_reference = group_levels == np.array(references)[:, None]

    reduced = _reduced_factors(term, coding)
    if not coding.blocks:  # patsy found nothing for the term to add to the others
        coded = np.zeros(len(groups), dtype=bool)
    elif any(reduced):
        coded = ~at_reference[reduced].any(axis=0)
    else:
        # The dummies of all the groups add up to the constant, so one group goes without. It is
        # the one with the most factors at their reference levels.
        coded = np.ones(len(groups), dtype=bool)
        coded[at_reference.sum(axis=0).argmax()] = False

    labels_by_factor = []
    for place, name in enumerate(term):
        prefix = "T." if reduced[place] else ""
        coded_levels = [levels[place][k] for k in group_levels[place, coded].tolist()]
        labels_by_factor.append([f"{name}[{prefix}{_label(level)}]" for level in coded_levels])
    names = [":".join(labels) for labels in zip(*labels_by_factor, strict=True)]
    return FixedEffect(list(term), shape, start, groups, coded), names


def _reduced_factors(term: Term, coding: _Coding) -> list[bool]:
    """For each factor of a fixed effect, whether patsy leaves out its reference level.

    A fixed effect has one dummy for each row at most, so it cannot follow patsy in splitting an
    interaction into several blocks. Full coding less one group then takes their place.
    """
    matrices = dict(coding.blocks[0].parts) if len(coding.blocks) == 1 else {}
    contrasts = [matrices.get(name) for name in term]
    return [matrix is not None and matrix.shape[1] < matrix.shape[0] for matrix in contrasts]


def _reference(name: str, levels: list[Any], contrast: Any) -> int:
    """The position of the reference level, which patsy takes as a level or else as a position."""
    reference = getattr(contrast, "reference", None)
    if reference is None:
        return 0
    if reference in levels:
        return levels.index(reference)
    if isinstance(reference, int) and -len(levels) <= reference < len(levels):
        return reference % len(levels)
    raise InputError(f"Cannot code {name}. {unknown('reference level', reference, levels)}")


def _label(level: Any) -> str:
    """A level as patsy writes it in a column's name."""
    if isinstance(level, bytes):
        return level.decode(errors="backslashreplace")
    return level if isinstance(level, str) else repr(level)
