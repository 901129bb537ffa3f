"""What is public, and which way the imports go."""

import ast
import graphlib
import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import vqrmodels

PACKAGE = Path(vqrmodels.__file__).parent
API = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
BASE = "_errors _extras _numerics _options _types _version"
# What each part may import besides BASE. "_storage" is the container and the codec, which know no
# model; the modules of `_storage` that write a part's keys count as that part.
MAY_IMPORT = {
    **dict.fromkeys(BASE.split(), ""),
    "_runtime": "",
    "_storage": "",
    "_tables": "",
    "_data": "",
    "reference": "",
    "datasets": "",
    "solvers": "",
    "_formula": "_data _storage",
    "_design": "_data _formula _storage",
    "_grid": "_runtime reference",
    "_transport": "_runtime",
    "_fit": "_runtime _design _grid _transport reference solvers",
    "_inference": "_runtime _storage _tables _data _design _grid _transport _fit",
    "_results": "_runtime _storage _tables _data _design _grid _transport solvers _fit _inference",
    "_model": "_runtime _storage _tables _design solvers _fit _inference _results",
    "_decompose": "_runtime _data _design _fit _inference _results _model",
    "_cross_validate": "_runtime _data _design _fit _inference _results _model",
    "graphics": "_design _fit _results",
    "learn": "_runtime _storage _tables _data _design _grid _fit _results _model",
    "__init__": "_storage _cross_validate _decompose _model _results "
    "datasets graphics reference solvers",
}
SAVES = {
    "design_state": "_design",
    "scope_state": "_design",
    "inference_state": "_inference",
    "state": "_results",
}
ONLY_WHEN_CALLED = {("_results", "graphics")}
LIBRARY_USERS = {
    "pyomo": "solvers",
    "highspy": "solvers",
    "matplotlib": "graphics",
    "sklearn": "learn",
    "numba": "_runtime",
}


def public(thing):
    return {name for name in dir(thing) if not name.startswith("_")}


def documented(start, end):
    section = API[API.index(start) + len(start) :].partition(end)[0]
    return set(re.findall(r"`(\w+)[`(]", section))


@pytest.mark.parametrize("name", ["", "datasets", "graphics", "learn", "reference", "solvers"])
def test_a_modules_public_names_are_deliberate_and_documented(name):
    module = importlib.import_module(f"vqrmodels.{name}".rstrip("."))
    assert public(module) - {"annotations", "learn"} == set(module.__all__) - {"__version__"}
    assert set(module.__all__) <= documented(f"## {module.__name__}\n", "\n## ")


def test_every_public_member_is_documented():
    data = vqrmodels.datasets.simulate_location_scale(100, seed=0).data
    model = vqrmodels.VQR.from_formula("y1 + y2 ~ z1", data)
    result = model.fit()
    for thing in (model, result):
        assert public(thing) <= documented(f"## {type(thing).__name__}\n", "\n## ")
    for thing in (
        result.at(),
        result.get_prediction(),
        result.get_margeff(),
        result.cross_derivatives(),
        result.test_no_effect(),
        result.treatment_effects("z1", values=(0.4, 0.6)),
        result.region(0.5),
        result.conformalize(data, 0.5),
        result.diagnostics(),
        result.distribution(),
        result.evaluate(data),
        vqrmodels.decompose("y1 ~ z1", data.assign(g=data.index % 2), by="g"),
        vqrmodels.decompose("y1 ~ z1", data.assign(g=data.index % 2), by="g").by_term(),
    ):
        assert public(thing) == documented(f"| {type(thing).__name__} |", "\n")


def part(module):
    """The part that a dotted name belongs to, or the outside library."""
    top, name, inner, *_ = [*module.split("."), "", ""]
    if top != "vqrmodels":
        return top
    if name == "_storage":
        return SAVES.get(inner, name)
    return name if (PACKAGE / name).is_dir() or (PACKAGE / f"{name}.py").exists() else "__init__"


def imports(node, is_called=False):
    """Each name that is imported at run time, and whether only inside a function."""
    if isinstance(node, ast.Import):
        yield from ((alias.name, is_called) for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert node.level == 0, "imports are absolute"
        yield from ((f"{node.module}.{alias.name}", is_called) for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports(child, is_called or isinstance(node, ast.FunctionDef))


def forbidden(own, source):
    allowed = {own, *BASE.split(), *MAY_IMPORT[own].split()}
    return [
        f"{own} imports {name}"
        for name, is_called in imports(ast.parse(source))
        if (
            part(name) not in allowed and not (is_called and (own, part(name)) in ONLY_WHEN_CALLED)
            if name.startswith("vqrmodels")
            else own not in LIBRARY_USERS.get(part(name), own).split()
        )
    ]


@pytest.mark.slow
def test_each_part_imports_only_what_it_may():
    found = []
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        found += forbidden(part(module), path.read_text("utf-8"))
    assert found == []


@pytest.mark.parametrize(
    ("own", "source"),
    [
        ("_transport", "from vqrmodels import solvers"),
        ("_transport", "def late():\n    import vqrmodels.solvers._run"),
        ("_transport", "from pyomo.core import Var"),
        ("_formula", "from vqrmodels._storage import state"),
        ("_fit", "from vqrmodels import VQR"),
        ("_results", "from vqrmodels import graphics"),
    ],
)
def test_a_wrong_import_is_noticed(own, source):
    assert forbidden(own, source)


def test_the_modules_of_the_results_import_each_other_in_no_circle():
    """Annotations count too: a reader has to follow them."""
    graph = {}
    for path in (PACKAGE / "_results").rglob("*.py"):
        module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        found = (n for n in ast.walk(ast.parse(path.read_text("utf-8"))) if hasattr(n, "module"))
        graph[module] = {name for node in found for name in imported_by(node)}
    del graph["vqrmodels._results.results"]  # methods that return results name their class
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert "vqrmodels._results.fitted" in order
    assert not any(
        name.startswith("vqrmodels._results") for name in graph["vqrmodels._results.fitted"]
    )


def imported_by(node):
    return [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]


def test_what_is_allowed_goes_one_way():
    graph = {name: allowed.split() for name, allowed in MAY_IMPORT.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MAY_IMPORT)


@pytest.mark.slow
def test_importing_loads_no_plotting_or_solver_code():
    heavy = {"matplotlib", "pyomo", "highspy", "sklearn"}
    code = f"import sys, vqrmodels, vqrmodels.graphics; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
