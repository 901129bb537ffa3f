"""Which missing values a piece of formula code deals with itself."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Mapping
from typing import Any

from vqrmodels._data.text import is_blank

# The functions that test for missing values or fill them, and those that choose between values.
_HANDLING_GAPS = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_CHOOSING = {"where", "mask", "select"}


def filled_slots(tree: ast.AST, values: Mapping[str, Any]) -> set[str]:
    """The names in rewritten code whose gaps it tests for or fills.

    Among them are the fallbacks, as z is in ``x.fillna(z)``, unless a comparison hides their gaps.
    """

    def function_name(node: ast.AST) -> str:
        function = getattr(node, "func", None)
        if isinstance(function, ast.Name):
            return getattr(values.get(function.id), "__name__", "")
        return getattr(function, "attr", "")

    filled = set()
    for call in ast.walk(tree):
        if not isinstance(call, ast.Call):
            continue
        name = function_name(call)
        if name in _HANDLING_GAPS:
            filled |= {node.id for node in ast.walk(_subject(call)) if isinstance(node, ast.Name)}
            filled.update(_passed_through(call))
        elif name in _CHOOSING and _HANDLING_GAPS.intersection(map(function_name, ast.walk(call))):
            # np.where(x.isna(), z, x) fills x, but np.where(x > 0, z, x) does not.
            filled.update(_passed_through(call))
    return filled


def _subject(call: ast.Call) -> ast.AST:
    """What a call acts on: the object whose method it is, or else its first argument."""
    if isinstance(call.func, ast.Attribute):
        return call.func
    return call.args[0] if call.args else call


def _passed_through(node: ast.AST) -> Iterator[str]:
    """The names whose missing values reach the result. A comparison turns them into False."""
    if isinstance(node, ast.Name):
        yield node.id
    elif not isinstance(node, ast.Compare):
        for child in ast.iter_child_nodes(node):
            yield from _passed_through(child)


def names_blank(tree: ast.AST) -> bool:
    """Whether code treats empty text as a value, as ``g == ""`` and ``Treatment("")`` do."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Call):
            # In a method of an accessor, as in g.str.replace(" ", ""), empty text is no label.
            cleans = isinstance(node.func, ast.Attribute) and hasattr(node.func.value, "attr")
            given = [] if cleans else [*node.args[:1], *(each.value for each in node.keywords)]
        elif isinstance(node, ast.Compare | ast.List | ast.Tuple | ast.Set | ast.Dict):
            given = list(ast.iter_child_nodes(node))  # type: ignore[arg-type]
        else:
            continue
        if any(isinstance(each, ast.Constant) and is_blank(each.value) for each in given):
            return True
    return False
