"""Build the design and the sample from a formula."""

from __future__ import annotations

import contextlib
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from vqrmodels._data import dtypes
from vqrmodels._data.table import InputTable, as_table
from vqrmodels._data.variables import refuse_infinite
from vqrmodels._design.checks import check_design, no_constant
from vqrmodels._design.combinations import typical_combinations
from vqrmodels._design.design import Design
from vqrmodels._design.outcomes import check_outcomes
from vqrmodels._design.redundancy import null_vectors, redundant_trends, without_columns
from vqrmodels._design.regressors import GroupedRows
from vqrmodels._design.sample import FittedRows, labelled_frame
from vqrmodels._design.typical import describe
from vqrmodels._errors import InputError, check_choice
from vqrmodels._formula import misreadings, spelling
from vqrmodels._formula.coding import learn_layout
from vqrmodels._formula.expression import Expression, Values
from vqrmodels._formula.factors import Factor, learn_factor
from vqrmodels._formula.fixed_effects import group_numbers
from vqrmodels._formula.layout import Layout, Term
from vqrmodels._formula.learning import SelectedRows
from vqrmodels._formula.parsing import parse, parse_shift
from vqrmodels._formula.scope import CallerScope, Scope
from vqrmodels._formula.state import FormulaState, inputs_of
from vqrmodels._types import Array, Matrix


@dataclass(frozen=True)
class Description:
    """What a model is made of, before it has met the data.

    Attributes
    ----------
    formula, shift : the texts; the formula's is None for arrays.
    outcomes : the code of each outcome.
    terms, shifts : the formula's terms and the shift's.
    codes : the code of each factor that they name.
    numeric : the role, for messages, of the columns that must hold numbers.
    """

    formula: str | None
    shift: str | None
    outcomes: list[str]
    terms: list[Term]
    shifts: list[Term]
    codes: dict[str, str]
    numeric: dict[str, str] = field(default_factory=dict)


def from_formula(
    formula: str,
    data: Any,
    *,
    shift: Any = None,
    subset: Any = None,
    weights: Any = None,
    missing: str = "drop",
    namespace: Mapping[str, Any],
) -> tuple[Design, FittedRows]:
    """Read a formula and its data. `namespace` holds the caller's variables."""
    table = as_table(data, re.findall(r"\w+", f"{formula} {shift or ''}"))
    return from_table(formula, table, shift, subset, weights, missing, namespace)


def from_table(
    formula: str,
    table: InputTable,
    shift: Any,
    subset: Any,
    weights: Any,
    missing: str,
    namespace: Mapping[str, Any],
) -> tuple[Design, FittedRows]:
    """`from_formula`, for data that have been read."""
    with _advising(formula, table, namespace):
        outcomes, terms = parse(formula)
    with _advising(shift, table, namespace):
        shift, shifts = parse_shift(shift)
    codes = {code: code for term in terms + shifts for code in term}
    description = Description(formula, shift, outcomes, terms, shifts, codes)
    return build(description, table, namespace, subset, weights, missing)


def build(
    model: Description,
    table: InputTable,
    namespace: Mapping[str, Any],
    subset: Any,
    weights: Any,
    missing: str,
) -> tuple[Design, FittedRows]:
    """Select the rows, learn the factors and their coding from them, and check the design."""
    formula = model.formula
    terms = model.terms
    shifts = model.shifts
    check_choice("missing option", missing, ("drop", "raise"))
    if not terms:
        raise no_constant(formula)
    if () in terms and ("Intercept",) in terms + shifts:
        raise InputError('The column "Intercept" repeats the formula\'s own. Leave it out.')

    # Compile the code on the formula's left and right, and evaluate it on the rows to fit.
    scope = CallerScope(table, namespace)
    left = [_compile(code, scope) for code in model.outcomes]
    right = {name: _compile(code, scope) for name, code in model.codes.items()}
    _refuse_repeats(terms, shifts, right)
    covariates = inputs_of(right.values())
    numeric = {each.column: "The outcome" for each in left if each.column is not None}
    expressions = [*left, *right.values()]
    numeric |= model.numeric
    selected = SelectedRows.read(table, expressions, numeric, subset, weights, missing)
    for code in model.codes.values():
        misreadings.refuse_bar(code, scope, selected.columns)
        misreadings.refuse_caret(code, scope, selected.columns)
    places = {name: place for place, name in enumerate(right, start=len(left))}
    shift_places = {":".join(term): [places[name] for name in term] for term in shifts}
    values = selected.learn(expressions, shift_places)
    whole = subset is None and len(selected.positions) == len(table)
    index = table.index.copy(deep=True) if whole else table.index[selected.positions]
    columns = selected.columns

    # Fix each factor's levels or width.
    responses, names, endog = _outcomes(left, values[: len(left)])
    factors = {}
    contrasts = {}
    encoded = {}
    for (name, expression), each in zip(right.items(), values[len(left) :], strict=True):
        options = expression.coding_options(CallerScope(table, namespace), columns)
        factors[name] = learn_factor(expression, each, options)
        contrasts[name] = options.get("contrast")
        encoded[name] = factors[name].encode(each)
    if formula is not None:
        misreadings.warn_about_labels(factors, columns)
        misreadings.warn_about_digits(factors, columns, table)
        misreadings.warn_about_merged_groups(factors, columns)
        misreadings.warn_about_powers(formula, factors)
        if model.shift:
            misreadings.warn_about_powers(f"~{model.shift}", factors)

    # Lay out the columns, and do so again without any group trends that prove redundant.
    layout = learn_layout(
        terms, shifts, factors, contrasts, encoded, columns.size, keep_order=formula is None
    )
    counted = np.ones(columns.size, dtype=bool)
    if selected.weights is not None:
        counted = selected.weights > 0
    exog = _exog(layout, encoded, index)
    regressors = GroupedRows.of(exog, layout).take(counted)
    if redundant := redundant_trends(regressors, layout):
        layout = without_columns(layout, redundant)
        exog = _exog(layout, encoded, index)
        regressors = GroupedRows.of(exog, layout).take(counted)

    defaults, levels, ranges = describe(columns, covariates, factors, selected.weights)
    constants = {}
    if formula is None:  # a constant column of an array is no covariate: new rows may leave it out
        constants = {name: low for name, (low, high) in ranges.items() if low == high}
    for name in constants:
        covariates.remove(name)
        del defaults[name], ranges[name]
    state = FormulaState(
        Scope(scope.columns, scope.values), columns.variables, responses, factors, layout
    )
    design = Design(
        formula, model.shift, names, covariates, defaults, levels, ranges, constants, state
    )
    sample = FittedRows(
        endog=endog,
        exog=exog,
        weights=selected.weights,
        index=index,
        n_missing=selected.n_missing,
        n_singletons=selected.n_singletons,
        frame=labelled_frame({name: columns.values[name] for name in covariates}, index),
        positions=selected.positions,
        n_original=len(table),
        labelled=table.labelled,
        source=InputTable({}, table.index, False) if formula is None else table.snapshot(),
    )

    # The checks need the design and the rows, and what they find completes both.
    constant_coefficients = check_design(regressors, design)
    sample = replace(sample, residuals=check_outcomes(regressors, sample, design))
    design = _with_valid_defaults(design, sample, constant_coefficients)
    design = _with_fitted_groups(design, sample, encoded)
    state = replace(state, null_vectors=null_vectors(regressors, layout, constant_coefficients))
    combinations = typical_combinations(state, sample, encoded, design.defaults)
    named = weights if isinstance(weights, str) else None
    return replace(design, state=state, combinations=combinations, weights=named), sample


def check_rows(design: Design, sample: FittedRows) -> None:
    """Raise unless the rows of positive weight identify a design that was built from more rows."""
    regressors = GroupedRows.of(sample.exog, design.state.layout).take(sample.counted)
    for name, groups in regressors.groups.items():
        if absent := design.n_groups[name] - len(np.unique(groups)):
            raise InputError(f"{absent} of the groups of {name} have no row among them.")
    check_design(regressors, design)
    check_outcomes(regressors, sample, design)


def _exog(layout: Layout, values: dict[str, Array], index: pd.Index) -> Matrix:
    """The design matrix, from the factors' values. Their products may overflow."""
    dense = layout.dense(values, len(index))
    start = 0
    for block in layout.blocks:
        if len(block.parts) > 1:
            refuse_infinite(dense[:, start : start + block.width], ":".join(block.factors), index)
        start += block.width
    return layout.join(dense, [each.columns(values) for each in layout.fixed_effects.values()])


@contextlib.contextmanager
def _advising(
    text: Any, table: InputTable, namespace: Mapping[str, Any], used: Collection[str] = ()
) -> Iterator[None]:
    """If some text cannot be read and is in a known dialect, give its patsy spelling."""
    try:
        yield
    except InputError:
        if not isinstance(text, str):
            raise
        advice = spelling.advice(
            text, table.names, lambda name: callable(namespace.get(name)), used
        )
        if advice is None and misreadings.operands_of_bar(text) and "C(" in text:
            advice = spelling.bar_advice(text)
        advice = advice or misreadings.caret_advice(text)
        if advice is None:
            raise
        raise InputError(f"Cannot read {text!r}. {advice}") from None


def _compile(code: str, scope: CallerScope) -> Expression:
    with _advising(code, scope.table, scope.namespace, scope.columns):
        return Expression(code, scope)


def _refuse_repeats(terms: list[Term], shifts: list[Term], factors: dict[str, Expression]) -> None:
    """Refuse a term that is in both the formula and the shift, in any order of its factors."""

    def key(term: Term) -> frozenset[tuple[str, bool]]:
        chosen = [factors[name] for name in term]
        return frozenset((each.column or each.code, each.declared_categorical) for each in chosen)

    free = set(map(key, terms))
    for term in shifts:
        if key(term) in free:
            raise InputError(
                f"The term {':'.join(term)} is in both the formula and shift. Keep it in the "
                f"formula if its coefficient may vary with the rank, and else in shift."
            )


def _outcomes(
    expressions: list[Expression], values: list[Values]
) -> tuple[dict[str, Factor], list[str], Array]:
    """The outcomes' factors, the names of their d columns, and their values, (n, d)."""
    responses = {}
    names = []
    parts = []
    for expression, each in zip(expressions, values, strict=True):
        name = expression.column or expression.code
        if expression.declared_categorical:
            raise InputError(f"The outcome {expression.code} must be numeric. Remove C().")
        if isinstance(each, pd.Series):
            if each.cat.categories.inferred_type == "boolean":
                each = each.astype(bool)
            each = dtypes.require_numbers(each, name, "The outcome").to_numpy()[:, None]
        width = each.shape[1]
        responses[name] = Factor(expression, None, width)
        names += [name] if width == 1 else [f"{name}[{j}]" for j in range(width)]
        parts.append(each)
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"The outcome {name!r} is listed {count} times. List it once.")
    return responses, names, np.ascontiguousarray(np.hstack(parts))


def _with_valid_defaults(
    design: Design, sample: FittedRows, constant_coefficients: Array
) -> Design:
    """The design, with means for defaults where medians would break the constant.

    Columns such as a full set of dummies add up to one in every row, but their medians need not.
    """
    names = [design.columns[j] for j in np.flatnonzero(constant_coefficients)]
    if not all(name in design.ranges and name not in design.levels for name in names):
        return design
    coefficients = constant_coefficients[constant_coefficients != 0]
    medians = [design.defaults[name] for name in names]
    if np.isclose(coefficients @ medians, 1):
        return design
    means = {name: float(np.average(sample.frame[name], weights=sample.weights)) for name in names}
    return replace(design, defaults=design.defaults | means)


def _with_fitted_groups(design: Design, sample: FittedRows, values: dict[str, Array]) -> Design:
    """The design, with defaults that lie in a fitted group of each interacted fixed effect.

    The modes of the categories may never occur together. The commonest group then replaces them.
    """
    effects = [each for each in design.state.layout.fixed_effects.values() if len(each.shape) > 1]
    if not effects:
        return design
    factors = [name for effect in effects for name in effect.factors]
    names = inputs_of(design.state.factors[name].expression for name in factors)
    if np.logical_and.reduce([sample.frame[k] == design.defaults[k] for k in names]).any():
        return design
    groups = group_numbers([values[name] for name in factors])
    commonest = np.bincount(groups, sample.weights).argmax()
    row = np.argmax(groups == commonest)
    common = {name: sample.frame[name].iloc[[row]].tolist()[0] for name in names}
    return replace(design, defaults=design.defaults | common)
