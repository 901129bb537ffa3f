"""`help()` on anything public gives its parameters, its result and an example that runs."""

import ast
import doctest
import functools
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import vqrmodels

API = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
MODULES = [
    importlib.import_module(found.name)
    for found in pkgutil.walk_packages(vqrmodels.__path__, "vqrmodels.")
]

pytestmark = pytest.mark.filterwarnings("ignore::vqrmodels.VQRWarning")


def is_ours(thing):
    return (getattr(thing, "__module__", None) or "").startswith("vqrmodels")


def is_public(name):
    return not any(word.startswith("_") for word in name.split("."))


def exported():
    """The classes and functions that users import."""
    modules = [vqrmodels, *(module for module in MODULES if is_public(module.__name__))]
    things = {name: getattr(module, name) for module in modules for name in module.__all__}
    return {name: thing for name, thing in things.items() if callable(thing)}


def returned():
    """The classes that users are only given, which the reference lists in a table."""
    names = re.findall(r"^\| ([A-Z]\w+) \| `", API.partition("## What the results return")[2], re.M)
    found = {
        name: thing
        for module in MODULES
        for name, thing in vars(module).items()
        if name in names and inspect.isclass(thing) and is_ours(thing)
    }
    assert names
    assert found.keys() == set(names)
    return found


def with_members(things):
    """Those, and the methods and properties of the classes that this package defines."""
    found = dict(things)
    for name, owner in things.items():
        for member in filter(is_public, dir(owner) if inspect.isclass(owner) else []):
            value = inspect.getattr_static(owner, member)
            function = getattr(value, "fget", None) or getattr(value, "func", None)
            function = function or getattr(value, "__func__", value)
            if inspect.isfunction(function) and is_ours(function):
                is_property = isinstance(value, property | functools.cached_property)
                found[f"{name}.{member}"] = property(function) if is_property else function
    return found


EXPORTED = exported()
PUBLIC = with_members(EXPORTED | returned())


def sections(text):
    parts = re.split(r"^(\w[\w ]*)\n-{4,}\n", text, flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def gaps(thing, is_built_by_users=True):
    """What a docstring or a signature lacks. A property needs only a sentence and a type."""
    function = thing.fget if isinstance(thing, property) else thing
    text = inspect.cleandoc(function.__doc__ or "")
    found, needed = sections(text), [] if isinstance(thing, property) else ["Examples"]
    parameters, result = [], "None"
    if inspect.isclass(thing):
        if is_built_by_users and inspect.isfunction(thing.__init__):
            parameters = list(inspect.signature(thing).parameters.values())
            if getattr(thing, "_is_protocol", False):
                parameters = []
    else:
        signature = inspect.signature(function)
        parameters = [p for p in signature.parameters.values() if p.name not in ("self", "cls")]
        result = signature.return_annotation
    needed += ["Parameters"] * bool(parameters)
    needed += ["Returns"] * (result not in ("None", None) and not isinstance(thing, property))
    missing = ["a docstring"] * (not text) + [name for name in needed if name not in found]
    if "Examples" in found and ">>>" not in found["Examples"]:
        missing.append("code in Examples")
    if "Parameters" in found:
        entries = re.findall(
            r"^(\S[^:\n]*)", found["Parameters"] + found.get("Other Parameters", ""), re.M
        )
        listed = set(re.findall(r"\w+", " ".join(entries)))
        missing += [f"{p.name} in Parameters" for p in parameters if p.name not in listed]
    types = {p.name: p.annotation for p in parameters} | {"the result": result}
    vague = re.compile(r"\bAny\b|_empty")
    return missing + [
        f"a named type for {name}" for name in types if vague.search(str(types[name]))
    ]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_is_whole(name):
    assert gaps(PUBLIC[name], name in EXPORTED) == []


def test_gaps_are_noticed():
    def vague(u: "Any", alpha: float) -> float:  # noqa: F821
        """Sum up.

        Parameters
        ----------
        u : rank
            Not alpha.
        """

    assert gaps(vague) == ["Examples", "Returns", "alpha in Parameters", "a named type for u"]


def examples():
    """Every docstring in the source that has an example, whether or not its class is exported."""
    found = {}

    def visit(node, prefix):
        for child in node.body:
            if isinstance(child, ast.ClassDef | ast.FunctionDef):
                text = ast.get_docstring(child) or ""
                if ">>>" in text:
                    found[prefix + child.name] = text
                visit(child, f"{prefix}{child.name}.")

    for module in MODULES:
        visit(ast.parse(inspect.getsource(module)), module.__name__.partition(".")[2] + ".")
    return found


EXAMPLES = examples()


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_runs(name, tmp_path, monkeypatch):
    text = EXAMPLES[name]
    monkeypatch.chdir(tmp_path)
    case = doctest.DocTestParser().get_doctest(text, {"__name__": "example"}, name, None, None)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    report = []
    try:
        result = runner.run(case, out=report.append)
    finally:
        plt.close("all")
    assert not result.failed, "".join(report)
    assert any(not example.options.get(doctest.SKIP) for example in case.examples)
