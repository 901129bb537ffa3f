"""Refuse designs whose coefficients the rows cannot tell apart."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable

import numpy as np

from vqrmodels._design.design import Design
from vqrmodels._design.regressors import GroupedRows
from vqrmodels._design.span import ABSORBED, Span
from vqrmodels._errors import InputError
from vqrmodels._numerics.least_squares import Within
from vqrmodels._numerics.matrices import is_nested
from vqrmodels._types import Array


def check_design(regressors: GroupedRows, design: Design) -> Array:
    """Check size, rank and span. Return the coefficients that give the constant, (p,)."""
    size = len(regressors.dense)
    p = len(design.columns)
    if size <= p:
        widest = sorted(design.terms.items(), key=lambda item: -len(item[1]))[:5]
        raise InputError(
            f"The design has {p} columns but only {size} usable rows; it needs more rows than "
            f"columns. Remove or simplify terms. Columns by term: "
            f"{', '.join(f'{name} ({len(places)})' for name, places in widest)}."
        )
    span = Span.of(regressors.dense, np.empty((size, 0)))
    basis, dense_unit = _check_rank(span, regressors.columns, design)
    if regressors.groups:
        _check_nesting(regressors.groups)
        _check_absorption(regressors, span, basis, design)
    unit = np.zeros(p)
    unit[regressors.columns] = dense_unit
    return unit


def _check_rank(span: Span, places: list[int], design: Design) -> tuple[list[int], Array]:
    """Columns that are independent given the constant, and the coefficients that give it.

    The design must hold the constant just once: as a column, or as a sum such as that of a full
    set of dummies. Any other linear relation among the columns is collinearity.
    """

    def collinear(columns: Iterable[int], note: str = "") -> InputError:
        return _collinear(design, [places[j] for j in columns], note)

    constants = np.flatnonzero(span.constant).tolist()
    basis = np.flatnonzero(~span.constant).tolist()
    for j in constants:
        if span.mean[j] == 0:
            raise InputError(
                f"The column {design.columns[places[j]]} of the term "
                f"{terms_of(design, [places[j]])} is zero in every row used, so it is collinear "
                f"with the rest: a combination of levels, or a stretch between knots, may have no "
                f"rows. Remove or simplify the term."
            )
    if len(constants) > 1:
        raise collinear(constants, " Each is constant in the rows used.")
    unit = np.zeros(len(places))
    unit[constants] = 1 / span.mean[constants]
    while (relation := span.first_relation(basis)) is not None:
        columns = list(relation)
        level = span.level(relation)
        if not level:  # these columns sum to zero
            raise collinear(columns)
        if unit.any():  # they give the constant, which other columns give already
            raise collinear([*np.flatnonzero(unit), *columns])
        unit[columns] = np.array(list(relation.values())) / span.scale[columns] / level
        basis.remove(columns[-1])
    if not unit.any() or unit[design.n_formula :].any():
        raise no_constant(design.formula)
    return basis, unit


def _check_nesting(groups: dict[str, Array]) -> None:
    """Refuse a fixed effect whose groups are unions of another's, as states are of their firms."""
    for inner, outer in itertools.permutations(groups, 2):
        if is_nested(groups[inner], groups[outer]):
            raise InputError(
                f"The term {outer} is absorbed by the fixed effects {inner}: it is constant "
                f"within each of their groups. Remove {outer} from shift; the fit is the same."
            )


def _check_absorption(
    regressors: GroupedRows, span: Span, basis: list[int], design: Design
) -> None:
    """Refuse dense columns, or a combination of them, that the fixed effects explain exactly."""
    no_outcomes = regressors.dense[:, :0]
    within, _, _ = regressors.span(no_outcomes)
    lost = within.constant | (within.scale <= ABSORBED * span.scale)
    if absorbed := [j for j in np.flatnonzero(lost).tolist() if not span.constant[j]]:
        first = regressors.dense[:, absorbed[0]]
    elif relation := within.first_relation(basis):
        absorbed = list(relation)
        first = regressors.dense[:, absorbed] @ (list(relation.values()) / within.scale[absorbed])
    else:
        return
    alone = [
        name
        for name, groups in regressors.groups.items()
        if Within([groups])(first[:, None]).std() <= ABSORBED * first.std()
    ]
    places = [regressors.columns[j] for j in absorbed]
    terms = terms_of(design, places)
    column = design.columns[places[0]] if lost[absorbed].all() else "a combination of their columns"
    reason = (
        "is constant within each group"
        if alone
        else "is a sum of their effects, as age is of a person's and a year's"
    )
    raise InputError(
        f"The fixed effects {', '.join(alone[:1] or regressors.groups)} absorb {terms}: {column} "
        f"{reason}, so its coefficient cannot be told from theirs. Remove it, interact it with "
        f"something that varies within groups, or use coarser groups."
    )


def no_constant(formula: str | None) -> InputError:
    """The error for a design that cannot represent a constant."""
    fix = 'Remove "0 +" or "- 1" from the formula'
    if formula is None:
        fix = "Add an intercept with statsmodels.api.add_constant(exog)"
    return InputError(f"The design needs a constant in the span of its columns. {fix}.")


def _collinear(design: Design, columns: list[int], note: str) -> InputError:
    terms = terms_of(design, columns)
    if re.search(r"\b(cr|cc|te)\(|include_intercept", terms):
        note += (
            " A full spline basis holds the constant already: give cr(), cc() or te() "
            'constraints="center", or start the terms with "0 +".'
        )
    return InputError(
        f"The design is collinear in {terms}: the column {design.columns[columns[-1]]} is a "
        f"linear combination of others.{note} Remove or simplify one of these terms."
    )


def terms_of(design: Design, columns: Iterable[int]) -> str:
    """The names of the terms that hold some columns."""
    chosen = set(columns)
    return ", ".join(name for name, places in design.terms.items() if chosen.intersection(places))
