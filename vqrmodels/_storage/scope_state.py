"""What a formula's names stand for, as saved: plain values, and references to library code.

Importing a module runs it, so a file may not import what its formula does not name. A name that
says what it stands for, such as ``np`` or ``special``, is resolved in silence. An alias, such as
``sg`` for scipy.signal, does not say so, and is resolved with a warning.
"""

from __future__ import annotations

import ast
import importlib
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import patsy

from vqrmodels._design import Design
from vqrmodels._errors import InputError, warn
from vqrmodels._formula.scope import PROVIDED, Scope
from vqrmodels._formula.transforms import transform_class
from vqrmodels._storage.codec import Reader, Writer, is_savable
from vqrmodels._storage.schema import TEXT, ByName, Keys, Kind, Sizes, Value, require

# The libraries whose functions a file can refer to, and the modules that may have any name.
_LIBRARIES = ("numpy", "patsy", "pandas", "math", "scipy.special", "scipy.stats")
_MODULES = (*_LIBRARIES, "scipy", "numpy.linalg", "numpy.ma", "numpy.polynomial", "patsy.builtins")
_OWN: Any = object()
"""Stands for a function or object of the user's, which must be supplied on loading."""


@dataclass(frozen=True)
class _Reference:
    """A module, or one of its functions."""

    module: str
    attribute: str | None = None

    def __str__(self) -> str:
        return self.module if self.attribute is None else f"{self.module}.{self.attribute}"

    def resolve(self) -> Any:
        """Import it. None if it is not installed."""
        try:
            module = importlib.import_module(self.module)
        except ImportError:
            return None
        return module if self.attribute is None else getattr(module, self.attribute, None)

    def is_expected_of(self, name: str) -> bool:
        """Whether a reader of the formula would take `name` for this, or for the like."""
        if self.attribute is None:
            if name in PROVIDED:
                return PROVIDED[name] is sys.modules.get(self.module)
            package = self.module.partition(".")[0]
            is_submodule = package in _MODULES and self.module.endswith(f".{name}")
            is_public = "._" not in self.module
            return self.module in (name, *_MODULES) or (is_submodule and is_public)
        if self.module not in _LIBRARIES:
            return False
        function = self.resolve()
        is_elementwise = isinstance(function, np.ufunc) or self.module == "math"
        is_provided = any(function is each for each in PROVIDED.values())
        return self.attribute == name or is_elementwise or is_provided


class _Binding(Kind):
    """What one name stands for. It is read as a plain value, a `_Reference` or `_OWN`."""

    def write(self, value: Any, writer: Writer) -> dict[str, Any] | None:
        if isinstance(value, ModuleType):
            return {"module": value.__name__}
        if callable(value):
            name = getattr(value, "__name__", "")
            for library in _LIBRARIES:
                if library in sys.modules and vars(sys.modules[library]).get(name) is value:
                    return {"module": library, "attribute": name}
            return None
        return {"value": writer.value(value)} if is_savable(value) else None

    def read(self, saved: Any, reader: Reader, sizes: Sizes) -> Any:
        if saved is None:
            return _OWN
        require(isinstance(saved, dict), "a name stands for neither a value nor a module")
        if "value" in saved:
            return reader.value(saved["value"])
        return _Reference(**ByName(TEXT).read(saved, reader, sizes))


def _names_columns(value: Any) -> bool:
    names = value if isinstance(value, list) else [value]
    return all(isinstance(name, str) for name in names)


SCOPE = Keys(
    {
        "columns": ByName(Value("a column's name, or a list of them", _names_columns)),
        "values": ByName(_Binding()),
    },
    Scope,
)
"""Reading gives a scope whose references are not resolved yet; `scope_from` does that."""


def own_objects(design: Design) -> dict[str, Any]:
    """The user's functions and objects, which a file cannot hold, in a form that pickles."""
    of_first = {} if design.first_stage is None else own_objects(design.first_stage.design)
    return of_first | {
        name: transform_class(value) or value
        for name, value in design.state.scope.values.items()
        if _Binding().write(value, Writer("")) is None
    }


def import_aliases(
    saved: Scope, codes: list[str], namespace: Mapping[str, Any], version: int
) -> dict[str, Any]:
    """The namespace, with the aliases added that the `codes` name and that it does not supply."""
    names = dict(namespace)
    for name in sorted(_names_in(codes) - names.keys()):
        reference = saved.values.get(name)
        if not isinstance(reference, _Reference) or reference.is_expected_of(name):
            continue
        if reference.attribute is None and name in saved.columns:
            continue  # the formula reads a column by this name, and no module
        if reference.attribute is not None and reference.module not in _LIBRARIES:
            continue  # no release has saved such a reference
        if name in PROVIDED and version > 1:
            continue  # only the first release let a file give `np` or `C` another meaning
        # The warning comes first, so that nothing is imported where warnings are errors.
        warn(
            f"The saved formula uses {name!r} for {reference}, so loading imports the module "
            f"{reference.module}. To choose for yourself, and have no warning, call "
            f'vqrmodels.load(path, namespace={{"{name}": {reference}}}).'
        )
        names[name] = reference.resolve()
        if names[name] is None:
            raise InputError(
                f"The saved formula uses {name!r} for {reference}, which cannot be imported. "
                f'Install it, or supply it: vqrmodels.load(path, namespace={{"{name}": {name}}}).'
            )
    return names


def scope_from(
    saved: Scope, codes: list[str], namespace: Mapping[str, Any], trusted: bool
) -> Scope:
    """Resolve the scope of some code, taking from `namespace` what a file may not decide."""
    named = _names_in(codes)
    values = {}
    for name, value in saved.values.items():
        if value is not _OWN and not isinstance(value, _Reference):
            values[name] = value
        elif name in namespace:
            given = namespace[name]
            # A pickle holds a stateful transform as its class, since patsy's wrapper is nested.
            is_bare_class = isinstance(given, type) and hasattr(given, "memorize_chunk")
            values[name] = patsy.stateful_transform(given) if is_bare_class else given
        elif value is _OWN:
            values[name] = _OWN
        elif name in named:
            found = value.resolve() if trusted or value.is_expected_of(name) else None
            values[name] = _OWN if found is None else found

    absent = [name for name, value in values.items() if value is _OWN]
    if absent:
        pairs = ", ".join(f'"{name}": {name}' for name in absent)
        raise InputError(
            f"The formula uses your own {', '.join(map(repr, absent))}, which a saved file "
            f"cannot hold. Supply it: vqrmodels.load(path, namespace={{{pairs}}})."
        )
    return Scope(saved.columns, values)


def _names_in(codes: list[str]) -> set[str]:
    nodes = (node for code in codes for node in ast.walk(ast.parse(code, mode="eval")))
    return {node.id for node in nodes if isinstance(node, ast.Name)}
