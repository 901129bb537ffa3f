"""Text in the syntax of `pandas.DataFrame.eval`, as a function of the outcomes' frame.

pandas itself would read an outcome named ``inf`` as infinity, and add two conditions as an "or".
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from vqrmodels._errors import InputError, unknown

_NUMPYS = {name: each for name, each in vars(np).items() if isinstance(each, np.ufunc)}
_HELPERS: dict[str, Any] = {
    "_number": lambda x: x * 1.0,
    "_and": np.logical_and,
    "_or": np.logical_or,
    "_not": np.logical_not,
    "_in": lambda x, values: np.isin(x, list(values)),
}


def compiled(
    text: str, outcomes: list[str], variables: dict[str, Any]
) -> tuple[Callable[[pd.DataFrame], Any], set[str]]:
    """The function, and the outcomes that it uses. ``@name`` is one of the caller's `variables`."""
    scope = {"inf": np.inf, "Inf": np.inf, **_NUMPYS, **_HELPERS}
    used: dict[str, str] = {}

    def refusal(hint: str) -> InputError:
        return InputError(f"Cannot evaluate {text!r}. {hint}")

    def unknown_outcome(name: str) -> InputError:
        return refusal(f"{unknown('outcome', name, outcomes)} Only outcomes can be used.")

    def replaced(match: re.Match[str]) -> str:
        if name := match["quoted"] or match["bare"]:
            if name not in outcomes:
                raise unknown_outcome(name)
            return used.setdefault(name, f"_outcome{len(used)}")
        if name := match["variable"]:
            if name not in variables:
                raise refusal(
                    f"@{name} is not a local or a global variable of the calling function. Put "
                    "its value in the text, or pass a function of the outcomes' frame."
                )
            scope[f"_at_{name}"] = variables[name]
            return f"_at_{name}"
        return {"&": " and ", "|": " or "}.get(match[0], match[0])

    bare = "|".join(map(re.escape, sorted(outcomes, key=len, reverse=True)))
    tokens = rf"""`(?P<quoted>[^`]*)`|@(?P<variable>\w+)|(?<![\w.])(?P<bare>{bare})(?![\w(])|[&|]"""
    try:
        tree = ast.parse(re.sub(tokens, replaced, text).strip(), mode="eval")
    except SyntaxError as error:
        raise refusal(f"It is not a valid expression. The outcomes are {outcomes}.") from error
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id not in scope and node.id not in used.values():
            raise unknown_outcome(node.id)
        if isinstance(node, ast.BitXor):
            raise refusal("^ is not a power. Write ** for that.")
    code = compile(ast.fix_missing_locations(_ForColumns().visit(tree)), "<expression>", "eval")

    def function(frame: pd.DataFrame) -> Any:
        try:
            return eval(code, {"__builtins__": {}} | scope | {v: frame[k] for k, v in used.items()})
        except (TypeError, ValueError, AttributeError) as error:
            raise refusal(f"{error}.") from error

    return function, set(used)


class _ForColumns(ast.NodeTransformer):
    """Makes logic work element by element, and arithmetic take a condition as one or zero."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        name = "_and" if isinstance(node.op, ast.And) else "_or"
        return reduce(lambda a, b: _call(name, a, b), map(self.visit, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operand = self.visit(node.operand)
        if isinstance(node.op, ast.Not | ast.Invert):
            return _call("_not", operand)
        return ast.UnaryOp(node.op, _call("_number", operand))

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = (_call("_number", self.visit(side)) for side in (node.left, node.right))
        return ast.BinOp(left, node.op, right)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        parts = map(_compared, sides, node.ops, sides[1:])
        return reduce(lambda a, b: _call("_and", a, b), parts)


def _compared(left: ast.expr, operator: ast.cmpop, right: ast.expr) -> ast.expr:
    is_listed = isinstance(right, ast.List | ast.Tuple)
    if isinstance(operator, ast.In) or (is_listed and isinstance(operator, ast.Eq)):
        return _call("_in", left, right)
    if isinstance(operator, ast.NotIn) or (is_listed and isinstance(operator, ast.NotEq)):
        return _call("_not", _call("_in", left, right))
    return ast.Compare(left, [operator], [right])


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])
