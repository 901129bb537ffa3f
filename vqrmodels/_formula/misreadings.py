"""Catch formulas that evaluate, but hardly to what their author meant."""

from __future__ import annotations

import ast
from numbers import Real
from typing import Any

import pandas as pd

from vqrmodels._data import dtypes, text
from vqrmodels._data.table import InputTable
from vqrmodels._data.variables import Columns
from vqrmodels._errors import InputError, warn
from vqrmodels._formula.expression import Expression
from vqrmodels._formula.factors import Factor
from vqrmodels._formula.parsing import lost_powers
from vqrmodels._formula.scope import Scope
from vqrmodels._formula.spelling import bar_advice

_MANY_VALUES = 10  # a category with fewer numbers is likely a scale of answers, and meant as one


def operands_of_bar(code: str) -> list[str]:
    """What an outermost ``|`` joins; empty if there is none."""
    return _operands(code, ast.BitOr)


def _operands(code: str, operator: type[ast.operator], through_c: bool = False) -> list[str]:
    """What an outermost operator joins, perhaps inside C(); empty if there is none."""

    def operands(node: ast.expr) -> list[ast.expr]:
        if isinstance(node, ast.BinOp) and isinstance(node.op, operator):
            return operands(node.left) + operands(node.right)
        if through_c and isinstance(node, ast.Call) and node.args and ast.unparse(node.func) == "C":
            return operands(node.args[0])
        return [node]

    try:
        found = operands(ast.parse(code, mode="eval").body)
    except SyntaxError:
        return []
    return [ast.unparse(each) for each in found] if len(found) > 1 else []


def _is_boolean(code: str, scope: Scope, columns: Columns) -> bool:
    try:
        values = Expression(code, scope).learn(columns)
    except InputError:
        return False
    return isinstance(values, pd.Series) and values.cat.categories.inferred_type == "boolean"


def _combinations(operands: list[str]) -> str:
    """The term that has a group for each combination of the operands."""
    return ":".join(f"C({operand})" for operand in operands)


def caret_advice(code: str) -> str | None:
    """What to write for ``a^b``, which is fixest's interaction. None for other code."""
    operands = _operands(code, ast.BitXor, through_c=True)
    if not operands or any(map(text.is_plain_number, operands)):
        return None
    return (
        f"^ is Python's exclusive or, not an interaction. Write {_combinations(operands)} for a "
        f"group of each combination. For an exclusive or, write it inside I()."
    )


def refuse_caret(code: str, scope: Scope, columns: Columns) -> None:
    """Refuse an outermost ``^``, also inside C(), unless it joins booleans."""
    operands = _operands(code, ast.BitXor, through_c=True)
    advice = caret_advice(code)
    if advice and not all(_is_boolean(operand, scope, columns) for operand in operands):
        raise InputError(f"In {code}, {advice}")


def refuse_bar(code: str, scope: Scope, columns: Columns) -> None:
    """Refuse an outermost ``|`` unless it joins booleans."""
    if not all(_is_boolean(operand, scope, columns) for operand in operands_of_bar(code)):
        raise InputError(f"In {code}, {bar_advice(code)}")


def warn_about_merged_groups(factors: dict[str, Factor], columns: Columns) -> None:
    """Warn where ``C(a*b)``, ``C(a & b)`` or ``C(a | b)`` puts combinations in one group."""
    for code, factor in factors.items():
        if not factor.expression.declared_categorical:
            continue
        for operator in (ast.Mult, ast.BitAnd, ast.BitOr):
            names = _operands(code, operator, through_c=True)
            if not names or not set(names) <= set(columns.values):
                continue
            frame = pd.DataFrame({name: columns.values[name] for name in names})
            if frame.nunique().min() <= 2:  # a dummy that switches the other column on and off
                continue
            combinations = len(frame.drop_duplicates())
            if len(factor.levels or ()) < combinations:
                warn(
                    f"{code} computes one number from its columns, which merges their "
                    f"{combinations:,} combinations into {len(factor.levels or ()):,} groups. "
                    f"Write {_combinations(names)} for a group of each, or put I() inside C()."
                )


def warn_about_digits(factors: dict[str, Factor], columns: Columns, table: InputTable) -> None:
    """Warn where text that may be identifiers gets one slope. statsmodels gives it dummies."""
    for code, factor in factors.items():
        name = factor.expression.column
        if name is None or factor.levels is not None or table.column(name).dtype.kind in "iuf":
            continue
        numbers = dtypes.floats(columns.values[name])
        distinct = len(pd.unique(numbers))
        repeats = 2 < distinct <= len(numbers) / 2
        if not repeats or (numbers % 1).any():
            continue
        _, kind = dtypes.standard(table.column(name), name)
        if kind == "text":
            warn(
                f"The column {name!r} holds digits as text. They were read as numbers, so {code} "
                f"has one slope. Write C({dtypes.spell(name)}) if they identify groups, or else "
                f"convert the column (see pandas.to_numeric)."
            )


def warn_about_powers(terms: str, factors: dict[str, Factor]) -> None:
    """Warn where ``x**2`` or ``x*x`` gave x alone."""
    for code, (written, meant) in lost_powers(terms).items():
        if code in factors and factors[code].levels is None:
            warn(
                f"Between terms, {written} is not arithmetic: {code} enters as it is. Write "
                f"{meant} to compute it."
            )


def warn_about_labels(factors: dict[str, Factor], columns: Columns) -> None:
    """Warn where dates or numbers get a dummy for each value without C(), or a label has twins."""
    for code, factor in factors.items():
        name = factor.expression.column
        levels = factor.levels
        if name is None or levels is None:
            continue
        if (twins := text.look_alikes(levels)) is not None:
            warn(
                f"The column {name!r} has both {twins[0]!r} and {twins[1]!r}, which count as two "
                f"levels. If they are one, spell them alike (see str.strip and str.lower)."
            )
        if factor.expression.declared_categorical:
            continue
        if columns.variables[name].kind == "text" and text.mostly_dates(levels):
            holds = "dates"
            remedy = "numbers, such as days since a start"
        elif (label := text.stray_label(levels)) is not None:
            holds = f"numbers, but also the label {label!r}"
            remedy = "numbers"
        elif _are_measurements(levels, columns.variables[name].categories or levels):
            holds = "numbers as categories"
            remedy = "numbers"
        else:
            continue
        warn(
            f"The column {name!r} holds {holds}, so {code} gives a dummy for each of its "
            f"{len(levels):,} values. Convert it to {remedy}, or write C({dtypes.spell(name)}) if "
            f"you mean categories."
        )


def _are_measurements(levels: list[Any], declared: list[Any]) -> bool:
    """Whether a category looks like a numeric column that a file's value labels made one.

    SPSS's numbers arrive as floats. Stata's may be integers, beside a label that no row has.
    """
    if len(levels) < _MANY_VALUES or not all(isinstance(each, Real) for each in levels):
        return False
    return any(isinstance(each, float | str) for each in declared)
