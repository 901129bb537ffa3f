"""One piece of formula code, such as ``bs(income)``, with what it learned from the data."""

from __future__ import annotations

import ast
import copy
from collections.abc import Callable, Mapping
from numbers import Number
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy.builtins

from vqrmodels._data import dtypes
from vqrmodels._data.table import as_series, is_scalar
from vqrmodels._data.variables import Columns
from vqrmodels._errors import InputError, VQRError, VQRWarning
from vqrmodels._formula import transforms
from vqrmodels._formula.missing import filled_slots, names_blank
from vqrmodels._formula.parsing import QUOTE_HINT
from vqrmodels._formula.rewrite import Rewriter
from vqrmodels._formula.scope import Scope
from vqrmodels._types import Array

Values: TypeAlias = Array | pd.Series
"""An evaluated factor: floats of shape (n, k), or a categorical Series."""


class Expression:
    """Compiled code, and the state that it learned from the fitted rows.

    A call that sums up a column, such as ``x.mean()``, is remembered like a transform, so it
    keeps its fitted value for new rows.

    Attributes
    ----------
    state : what each stateful call remembers, by the text of the call.
    column : the column's name if the code is just one column, perhaps inside C(); else None.
    uses : the columns that the code reads, and how. See `Rewriter`. The use "blank" says that the
        code treats empty text as a label.
    filled : the columns whose missing values the code deals with. A missing value in any other
        column makes the result missing.
    may_mix_rows : whether a row's value might depend on other rows, which `rowwise` then tests.
    declared_categorical : whether the code is wrapped in C().
    """

    def __init__(self, code: str, scope: Scope, state: dict[str, Any] | None = None) -> None:
        self.code = code
        self.state = state or {}
        rewriter = Rewriter(code, scope)
        try:
            node = ast.parse(code, mode="eval").body
            blanks = {"blank"} if names_blank(node) else set()
            node, self._wrappers = _strip_c_calls(node, rewriter)
            tree = rewriter.rewrite(node, "label" if self._wrappers else "number")
            self._program = _compile(tree)
        except VQRError:
            raise
        except Exception as error:
            reason = getattr(error, "msg", error)
            raise InputError(f"Cannot read {code!r}: {reason}. {QUOTE_HINT}") from None
        # A misspelt column, such as `id` or `type`, may happen to be the name of a function.
        if isinstance(node, ast.Name) and any(map(callable, rewriter.values.values())):
            raise InputError(scope.unknown(node.id))
        if not rewriter.uses:
            raise InputError(
                f"{code} does not involve any column of the data, or a variable of yours with "
                f"one value a row. Check its name and its length."
            )
        column = rewriter.columns.get(tree.id) if isinstance(tree, ast.Name) else None
        self.column = column if isinstance(column, str) else None
        # Only the slots are kept: the scope may hold the data and all the caller's variables.
        self._slots = rewriter.values, rewriter.columns
        self.uses = {name: uses | blanks for name, uses in rewriter.uses.items()}
        self.may_mix_rows = rewriter.may_mix_rows
        self.filled: set[str] = set()
        for slot in filled_slots(tree, rewriter.values):
            names = rewriter.columns.get(slot, [])
            self.filled.update([names] if isinstance(names, str) else names)
        self.declared_categorical = bool(self._wrappers)

    def learn(self, columns: Columns) -> Values:
        """Evaluate on the rows to fit, and remember knots, means and summaries."""
        self.state = {}
        return self._evaluate(columns, learning=True)

    def evaluate(self, columns: Columns) -> Values:
        """Evaluate on any rows, from the remembered state."""
        return self._evaluate(columns, learning=False)

    def coding_options(self, scope: Scope, columns: Columns) -> dict[str, Any]:
        """The `contrast` and `levels` given to C(). Only fitting needs them."""
        options: dict[str, Any] = {}
        for call in reversed(self._wrappers):
            rewriter = Rewriter(self.code, scope)
            positional = zip(("contrast", "levels"), call.args[1:], strict=False)
            keywords = [ast.keyword(name, value) for name, value in positional] + call.keywords
            for keyword in copy.deepcopy(keywords):  # the rewriter changes nodes in place
                if keyword.arg not in ("contrast", "levels"):
                    raise InputError(f"In {self.code}, C() takes only contrast and levels.")
                program = _compile(rewriter.visit(keyword).value)
                try:
                    names = _bind(rewriter.values, rewriter.columns, columns, integers=True)
                    names["_summary"] = lambda key, compute: compute()  # nothing to remember
                    options[keyword.arg] = eval(program, names)
                except Exception as error:
                    raise self._failure(error, columns) from error
        return options

    def _evaluate(self, columns: Columns, learning: bool) -> Values:
        if self.column is not None:
            return self._typed(columns.values[self.column], columns.size)
        # Floats cannot overflow silently as powers of integers do, but indexing needs integers.
        has_integers = any(columns.variables[name].kind == "integer" for name in self.uses)
        attempts = [False, True] if has_integers and not self.declared_categorical else [True]
        for integers in attempts:
            try:
                with np.errstate(all="ignore"):
                    return self._typed(self._run(columns, learning, integers), columns.size)
            except (VQRError, VQRWarning):
                raise
            except Exception as error:
                failure = error
        raise self._failure(failure, columns) from failure

    def _run(self, columns: Columns, learning: bool, integers: bool) -> Any:
        """Execute the program, with the hooks that `Rewriter` has put around stateful calls."""

        def transform(name: str, key: str, /, *args: Any, **options: Any) -> Any:
            known = self.state.get(key) if learning else self.state[key]
            values, self.state[key] = transforms.transform(name, key, known, args, options)
            return values

        def own_transform(function: Any, key: str, /, *args: Any, **options: Any) -> Any:
            known = self.state.get(key) if learning else self.state[key]
            values, self.state[key] = transforms.own_transform(function, known, args, options)
            return values

        def summary(key: str, call: Callable[[], Any]) -> Any:
            if key in self.state:
                return copy.copy(self.state[key]["summary"])
            before = set(self.state)
            value = call()
            if learning and _is_summary(value, columns.size):
                # The calls inside this one will never run again, so their state is not kept.
                for inner in set(self.state) - before:
                    del self.state[inner]
                self.state[key] = {"summary": copy.copy(value)}
            return value

        hooks = {"_transform": transform, "_own_transform": own_transform, "_summary": summary}
        return eval(self._program, _bind(*self._slots, columns, integers) | hooks)

    def _typed(self, result: Any, size: int) -> Values:
        """What the code gave, as a matrix of floats or as a categorical column."""
        if is_scalar(result) and size == 1:
            result = np.atleast_1d(result)
        if is_scalar(result) or len(result) != size:
            raise InputError(f"{self.code} must give one value for each of the {size} rows.")
        if len(getattr(result, "shape", ())) == 2 and not self.declared_categorical:
            return np.asarray(result, dtype=float)
        values, kind = dtypes.standard(as_series(result, self.code), self.code)
        if self.declared_categorical or kind in ("boolean", "text", "category"):
            return dtypes.as_categorical(values)
        if kind in ("date", "other"):
            raise InputError(
                f"{self.code} holds {values.dtype} values, not numbers. Convert them to numbers, "
                f"such as days since a start, or write C({self.code}) for categories."
            )
        return dtypes.floats(values)[:, None]

    def _failure(self, error: Exception, columns: Columns) -> InputError:
        hints = [
            f" The column {name!r} is not numeric: it holds values such as "
            f"{dtypes.first_non_number(columns.values[name])!r}."
            for name in self.uses
            if columns.variables[name].kind in ("text", "category") and columns.values[name].count()
        ]
        reason = str(getattr(error, "message", error)).rstrip(".")
        return InputError(
            f"Cannot evaluate {self.code}: {type(error).__name__}: {reason}.{''.join(hints)} "
            f"Correct it, or compute it as a column of the data."
        )


def _strip_c_calls(node: ast.expr, rewriter: Rewriter) -> tuple[ast.expr, list[ast.Call]]:
    """The code inside any calls of C(), and those calls, the outermost first."""
    calls = []
    while (
        isinstance(node, ast.Call)
        and node.args
        and rewriter.function(node.func) is patsy.builtins.C
    ):
        calls.append(node)
        node = node.args[0]
    return node, calls


def _compile(node: ast.expr) -> Any:
    # The nodes come from several texts, and `compile` refuses positions that do not agree.
    for each in ast.walk(node):
        for name in ("lineno", "col_offset", "end_lineno", "end_col_offset"):
            if hasattr(each, name):
                setattr(each, name, 1)
    return compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")


def _bind(
    values: dict[str, Any], slots: dict[str, str | list[str]], columns: Columns, integers: bool
) -> dict[str, Any]:
    """The namespace in which rewritten code runs: each slot's value, column or matrix."""
    names = dict(values)
    for slot, column in slots.items():
        if isinstance(column, str):
            names[slot] = columns.for_code(column, integers)
        else:
            names[slot] = np.column_stack([columns.for_code(each, integers) for each in column])
    return names


def _is_summary(value: Any, size: int) -> bool:
    """Whether a value sums up the rows, as a mean or a list of quantiles does."""
    if isinstance(value, Number | np.generic) or pd.api.types.is_scalar(value):
        return True
    sized = isinstance(value, np.ndarray | pd.Series | pd.Index | list | Mapping)
    return sized and (is_scalar(value) or len(value) != size)
