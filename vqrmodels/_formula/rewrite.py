"""Rewrite a factor's syntax tree so that its columns and its stateful calls go through us."""

from __future__ import annotations

import ast
from types import ModuleType
from typing import Any

import numpy as np
import patsy.builtins

from vqrmodels._errors import InputError
from vqrmodels._formula import transforms
from vqrmodels._formula.scope import Scope

_OPTIONS = ("knots", "levels", "bins", "constraints")
_LABEL_METHODS = {"str", "cat", "dt", "map", "isin", "astype", "replace", "apply", "eq", "ne"}
_CLOSURES = ast.Lambda | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp


class Rewriter(ast.NodeTransformer):
    """Replaces names by slots, and wraps calls in hooks that remember what they learn.

    A slot is a generated name. For example, ``bs(x - x.mean(), df=k)`` becomes::

        _transform("bs", "bs(x - x.mean(), df=k)",
                   _column0 - _summary("x.mean()", lambda: _column1.mean()), df=_value1)

    `Expression` fills the slots and supplies the hooks when it runs the code.

    Attributes
    ----------
    values, columns : what each slot stands for.
    uses : for each column, how it is used: as a "number", a "label" or "either".
    may_mix_rows : whether the code does anything that might look across rows.
    """

    def __init__(self, code: str, scope: Scope) -> None:
        self.code = code
        self.scope = scope
        self.values: dict[str, Any] = {}
        self.columns: dict[str, str | list[str]] = {}
        self.uses: dict[str, set[str]] = {}
        self.may_mix_rows = False
        self._use = "number"
        self._in_option = False
        self._bound: list[set[str]] = []

    def rewrite(self, node: ast.expr, use: str) -> Any:
        """Visit a node whose columns are used in the given way."""
        before = self._use
        self._use = use
        node = self.visit(node)
        self._use = before
        return node

    def function(self, node: ast.expr) -> Any:
        """The function that a name or a module's attribute stands for, else None."""
        if isinstance(node, ast.Name):
            return None if self._is_bound(node) else self.scope.value(node.id, called=True)
        path = []
        while isinstance(node, ast.Attribute):
            path.append(node.attr)
            node = node.value
        if not isinstance(node, ast.Name) or self._is_bound(node):
            return None
        if self.scope.column(node.id, option=True):
            return None
        try:
            found = self.scope.value(node.id) if self.scope.column(node.id) is None else None
        except InputError:
            return None
        for name in reversed(path):
            found = getattr(found, name, None) if isinstance(found, ModuleType) else None
        return found

    def visit(self, node: Any) -> Any:
        """Track the names that lambdas and comprehensions bind."""
        if isinstance(node, ast.Subscript | ast.MatMult | ast.IfExp | ast.BoolOp | _CLOSURES):
            self.may_mix_rows = True
        if not isinstance(node, _CLOSURES):
            return super().visit(node)
        inner = list(ast.walk(node))
        arguments = {each.arg for each in inner if isinstance(each, ast.arg)}
        targets = {n.id for n in inner if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        self._bound.append(arguments | targets)
        before = self._use
        self._use = "either"
        node = self.generic_visit(node)
        self._use = before
        self._bound.pop()
        return node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        """Bind a name to a slot."""
        return node if self._is_bound(node) else self._slot(node.id)

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        """Note methods that need labels."""
        node.value = self.rewrite(node.value, "label" if node.attr in _LABEL_METHODS else "number")
        self.may_mix_rows |= self._reads_columns(node.value)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        """Arithmetic needs numbers."""
        if isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant):
            raise InputError(f"In {self.code}, ^ is not a power. Write it as in I(x**2).")
        self.may_mix_rows |= isinstance(node.op, ast.MatMult)
        node.left = self.rewrite(node.left, "number")
        node.right = self.rewrite(node.right, "number")
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        """A column compared with text holds labels."""
        sides = [node.left, *node.comparators]
        constants = [side.value for side in sides if isinstance(side, ast.Constant)]
        if not constants:
            use = "either"
        elif any(isinstance(each, str) for each in constants):
            use = "label"
        else:
            use = "number"
        node.left, *node.comparators = (self.rewrite(side, use) for side in sides)
        return node

    def visit_keyword(self, node: ast.keyword) -> ast.keyword:
        """Knots and levels are never one value a row, whatever their length."""
        before = self._in_option
        self._in_option = node.arg in _OPTIONS
        node.value = self.visit(node.value)
        self._in_option = before
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        """Resolve Q(), and route transforms and possible summaries through their hooks."""
        function = self.function(node.func)
        key = ast.get_source_segment(self.code, node)
        if function is patsy.builtins.Q and len(node.args) == 1:
            return self._slot(self._quoted(node.args[0]))
        if function is patsy.builtins.C:
            raise InputError(f"In {self.code}, C() must be the outermost call of its factor.")

        transform = next((name for f, name in transforms.NAMES.items() if f is function), None)
        is_elementwise_ufunc = isinstance(function, np.ufunc) and function.signature is None
        elementwise = function is patsy.builtins.I or is_elementwise_ufunc
        # A call inside a lambda or a comprehension may run many times, so it has no one state.
        in_closure = bool(self._bound)
        if not elementwise and (transform is None or in_closure):
            self.may_mix_rows = True

        node.func = self.visit(node.func) if function is None else self._value_slot(function)
        use = "number" if transform or elementwise else "either"
        node.args = [self.rewrite(each, use) for each in node.args]
        node.keywords = [self.visit(each) for each in node.keywords]
        if in_closure or elementwise:
            return node
        if transform is not None:
            args = [ast.Constant(transform), ast.Constant(key), *node.args]
            return ast.Call(ast.Name("_transform", ast.Load()), args, node.keywords)
        if transforms.transform_class(function) is not None:
            args = [node.func, ast.Constant(key), *node.args]
            return ast.Call(ast.Name("_own_transform", ast.Load()), args, node.keywords)
        if not self._reads_columns(node):
            return node
        # Only its value can tell whether the call is a summary. The lambda lets the hook skip it.
        wrapper: Any = ast.parse(f"_summary({key!r}, lambda: 0)", mode="eval").body
        wrapper.args[1].body = node
        return wrapper

    def _quoted(self, node: ast.expr) -> str:
        """The name that the argument of Q() gives."""
        if isinstance(node, ast.Constant):
            return str(node.value)
        names = {n.id: self.scope.value(n.id) for n in ast.walk(node) if isinstance(n, ast.Name)}
        return str(eval(compile(ast.Expression(node), "<formula>", "eval"), names))

    def _slot(self, name: str) -> ast.Name:
        column = self.scope.column(name, self._in_option)
        if column is None:
            return self._value_slot(self.scope.value(name))
        slot = f"_column{len(self.columns)}"
        self.columns[slot] = column
        for each in [column] if isinstance(column, str) else column:
            self.uses.setdefault(each, set()).add(self._use)
        return ast.Name(slot, ast.Load())

    def _value_slot(self, value: Any) -> ast.Name:
        slot = f"_value{len(self.values)}"
        self.values[slot] = value
        return ast.Name(slot, ast.Load())

    def _is_bound(self, node: ast.Name) -> bool:
        return any(node.id in names for names in self._bound)

    def _reads_columns(self, node: ast.expr) -> bool:
        return any(isinstance(n, ast.Name) and n.id in self.columns for n in ast.walk(node))
