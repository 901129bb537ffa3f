"""Refuse designs and outcomes that cannot be fitted, and warn about doubtful ones."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

from vqrmodels._design.design import Design
from vqrmodels._design.sample import Sample
from vqrmodels._design.span import Span
from vqrmodels._errors import InputError, warn
from vqrmodels._types import Array

_SCALE_RATIO = 100
_ROUNDED_SUM = 0.05
_DEPENDENT = 0.01


def check_sample(sample: Sample, design: Design) -> Array:
    """Check rank, span and outcomes. Return the coefficients that give the constant, (p,)."""
    size = len(sample.exog) if sample.weights is None else np.count_nonzero(sample.weights)
    p = len(design.columns)
    if size <= p:
        widest = sorted(design.terms.items(), key=lambda item: -len(item[1]))[:5]
        raise InputError(
            f"The design has {p} columns but only {size} usable rows; it needs more rows than "
            f"columns. Remove or simplify terms. Columns by term: "
            f"{', '.join(f'{name} ({len(places)})' for name, places in widest)}."
        )
    span = Span.of(sample.exog, sample.endog, sample.weights)
    basis, unit = _check_design(span, design)
    for j, name in enumerate(design.outcomes, start=p):
        if span.constant[j]:
            raise InputError(
                f"The outcome {name!r} is constant ({span.mean[j]:.10g}) in the rows used, so it "
                f"has no quantiles to fit. Remove it."
            )
        relation = span.first_relation([*basis, j])
        if relation is not None:
            raise InputError(
                f"The outcome {name!r} is an exact linear function of {_terms(design, relation)}, "
                f"so it is constant given the covariates. Remove the outcome or those terms."
            )
    return unit


def _check_design(span: Span, design: Design) -> tuple[list[int], Array]:
    p = len(design.columns)
    constants = np.flatnonzero(span.constant[:p]).tolist()
    basis = np.flatnonzero(~span.constant[:p]).tolist()
    for j in constants:
        if span.mean[j] == 0:
            raise InputError(
                f"The column {design.columns[j]} of the term {_terms(design, [j])} is zero in "
                f"every row used, so it is collinear with the rest: a combination of levels, or "
                f"a stretch between knots, may have no rows. Remove or simplify the term."
            )
    if len(constants) > 1:
        raise _collinear(design, constants, " Each is constant in the rows used.")
    unit = np.zeros(p)
    unit[constants] = 1 / span.mean[constants]
    while (relation := span.first_relation(basis)) is not None:
        columns, level = list(relation), span.level(relation)
        if not level or unit.any():
            raise _collinear(design, [*(np.flatnonzero(unit) if level else []), *columns])
        unit[columns] = np.array(list(relation.values())) / span.scale[columns] / level
        basis.remove(columns[-1])
    if not unit.any():
        raise no_constant(design.formula)
    return basis, unit


def no_constant(formula: str | None) -> InputError:
    """The error for a design that cannot represent a constant."""
    fix = 'Remove "0 +" or "- 1" from the formula'
    if formula is None:
        fix = "Add an intercept with statsmodels.api.add_constant(exog)"
    return InputError(f"The design needs a constant in the span of its columns. {fix}.")


def _collinear(design: Design, columns: list[int], note: str = "") -> InputError:
    terms = _terms(design, columns)
    if re.search(r"\b(cr|cc|te)\(|include_intercept", terms):
        note += (
            " A full spline basis holds the constant already: give cr(), cc() or te() "
            'constraints="center", or start the terms with "0 +".'
        )
    return InputError(
        f"The design is collinear in {terms}: the column {design.columns[columns[-1]]} is a "
        f"linear combination of others.{note} Remove or simplify one of these terms."
    )


def _terms(design: Design, columns: Iterable[int]) -> str:
    chosen = set(columns)
    return ", ".join(name for name, places in design.terms.items() if chosen.intersection(places))


def warn_about_outcomes(sample: Sample, design: Design, scale: Array) -> None:
    """Warn if residual scales in units of `scale` are far apart, or outcomes are dependent."""
    names, p = design.outcomes, len(design.columns)
    if len(names) < 2:
        return
    span = Span.of(sample.exog, sample.endog, sample.weights)
    residuals, spread = span.residuals(p), span.scale[p:]
    norms = np.linalg.norm(residuals, axis=0)
    sizes = norms * spread / scale
    if sizes.max() >= _SCALE_RATIO * sizes.min():
        warn(
            f"The residual scale of {names[sizes.argmax()]!r} is {sizes.max() / sizes.min():,.0f} "
            f"times that of {names[sizes.argmin()]!r}, so it will dominate the ranks. Pass "
            f'scale="std", or one number per outcome, to put them in comparable units.'
        )
    _, singular, directions = np.linalg.svd(residuals / norms, full_matrices=False)
    steady = np.linalg.norm(span.root[:, p:] @ (spread / spread.min())) <= _ROUNDED_SUM * 2**0.5
    # Opposite trends also steady the sum, but leave the residuals free.
    if steady and singular[-1] < 4 * _ROUNDED_SUM:
        warn(
            f"The outcomes {', '.join(names)} sum to a constant ({span.mean[p:].sum():.4g}), as "
            f"budget shares do, so their joint ranks are degenerate. Leave one of them out."
        )
    elif singular[-1] < _DEPENDENT:
        tied = [name for name, v in zip(names, directions[-1], strict=True) if abs(v) > 0.02]
        warn(
            f"Given the covariates, multiples of the outcomes {', '.join(tied)} sum to a "
            f"constant, so their joint ranks are degenerate. Leave one of them out."
        )
