"""The site's API reference: a page from the docstrings for each main class and each module.

docs/api.md lists the public names, and the tests hold the code to it. Here its names become links.
"""

import functools
import importlib
import inspect
import re
import sys

import vqrmodels.learn
from docs.site.pages import ROOT

_MODULES = ["reference", "solvers", "graphics", "learn", "datasets"]
_MAIN_CLASSES = ["VQR", "VQRResults"]
# A row of docs/api.md for a class that users are given, and do not import.
_RETURNED_ROW = re.compile(r"^\| ([A-Z]\w+) \| `", re.MULTILINE)


def reference_pages() -> dict[str, str]:
    """Each page's reStructuredText, by its path."""
    returned = returned_classes()
    texts = {}
    for name in _MAIN_CLASSES:
        texts[name] = _class_page(
            name, getattr(vqrmodels, name), f"``from vqrmodels import {name}``"
        )
    for name, owner in returned.items():
        texts[name] = _class_page(name, owner, "Methods return this class. You do not import it.")

    others = [name for name in vqrmodels.__all__ if name not in _MAIN_CLASSES]
    texts["functions"] = _module_page("Functions and errors", vqrmodels, others)
    for name in _MODULES:
        module = importlib.import_module(f"vqrmodels.{name}")
        texts[f"vqrmodels.{name}"] = _module_page(module.__name__, module, module.__all__)
    return {f"api/{name}.rst": text for name, text in texts.items()}


@functools.cache
def returned_classes() -> dict[str, type]:
    """The classes that docs/api.md lists as returned, by name."""
    ours = [module for name, module in sys.modules.items() if name.startswith("vqrmodels.")]
    defined = {
        name: thing
        for module in ours
        for name, thing in vars(module).items()
        if inspect.isclass(thing) and thing.__module__ == module.__name__
    }
    names = _RETURNED_ROW.findall((ROOT / "docs" / "api.md").read_text("utf-8"))
    return {name: defined[name] for name in names}


def linked(text: str) -> str:
    """docs/api.md, in which each name that has a docstring links to it."""
    classes = {name: getattr(vqrmodels, name) for name in _MAIN_CLASSES} | returned_classes()
    section = {}
    lines = []
    for line in text.splitlines():
        if line.startswith("## "):
            section = _targets(line.removeprefix("## "), classes)
        targets = section
        if row := _RETURNED_ROW.match(line):
            targets = _targets(row[1], classes)
            line = line.replace(row[1], f"{{py:class}}`~vqrmodels.{row[1]}`", 1)
        lines.append(re.sub(r"`((\w+)(?:\([^`]*\))?)`", functools.partial(_link, targets), line))
    return "\n".join(lines) + "\n"


def _link(targets: dict[str, str], code: re.Match) -> str:
    words, name = code.groups()
    return f"{{py:obj}}`{words} <{targets[name]}>`" if name in targets else code[0]


def _targets(heading: str, classes: dict[str, type]) -> dict[str, str]:
    """The full names of what a heading's class or module holds, by their short names."""
    if heading in classes:
        return {name: f"vqrmodels.{heading}.{name}" for name in _members(classes[heading])}
    if not heading.startswith("vqrmodels"):
        return {}
    module = importlib.import_module(heading)
    return {name: f"{heading}.{name}" for name in _callables(module, module.__all__)}


def _class_page(name: str, owner: type, opening: str) -> str:
    parts = [_heading(name), ".. currentmodule:: vqrmodels", opening, _autoclass(name, owner)]
    return "\n\n".join(parts) + "\n"


def _module_page(title: str, module, names: list[str]) -> str:
    parts = [_heading(title), f".. automodule:: {module.__name__}"]
    things = _callables(module, names)
    for name in sorted(things, key=lambda name: _is_error(things[name])):
        if _is_error(things[name]):
            parts.append(f".. autoexception:: {name}")
        elif inspect.isclass(things[name]):
            parts.append(_autoclass(name, things[name]))
        else:
            parts.append(f".. autofunction:: {name}")
    return "\n\n".join(parts) + "\n"


def _autoclass(name: str, owner: type) -> str:
    # Users never call a returned class, so its signature is left empty.
    signature = "()" if name in returned_classes() else ""
    lines = [f".. autoclass:: {name}{signature}"]
    if members := _members(owner):
        lines += [f"   :members: {', '.join(members)}", "   :inherited-members:"]
        # That option also brings in what statsmodels and scikit-learn define.
        others = [each for each in dir(owner) if each not in members and each[0] != "_"]
        if others:
            lines.append(f"   :exclude-members: {', '.join(others)}")
    return "\n".join(lines)


def _members(owner: type) -> list[str]:
    """The public methods and properties that this package defines, and not statsmodels."""
    names = set()
    for base in owner.__mro__:
        if base.__module__.startswith("vqrmodels"):
            names |= {name for name, value in vars(base).items() if _is_documented(name, value)}
    return sorted(names)


def _is_documented(name: str, value: object) -> bool:
    is_code = inspect.isfunction(value) or isinstance(
        value, property | functools.cached_property | classmethod
    )
    # scikit-learn writes `set_fit_request` and its like into the classes that inherit from its own.
    return is_code and not name.startswith("_") and not name.endswith("_request")


def _callables(module, names: list[str]) -> dict[str, object]:
    return {name: getattr(module, name) for name in names if callable(getattr(module, name))}


def _is_error(thing: object) -> bool:
    return inspect.isclass(thing) and issubclass(thing, BaseException)


def _heading(title: str) -> str:
    return f"{title}\n{'=' * len(title)}"
