import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from vqrmodels._errors import InputError, SolverUnavailableError
from vqrmodels.solvers import PyomoBackend, available_solvers
from vqrmodels.solvers._registry import resolve

ROOT = Path(__file__).parents[2]


def python(*arguments, path=None):
    environment = {**os.environ, **({"PYTHONPATH": str(path)} if path else {})}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=environment, cwd=ROOT)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def register(tmp_path, monkeypatch):
    def add(distribution, entries):
        info = tmp_path / f"{distribution}-1.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Name: {distribution}\nVersion: 1\n")
        (info / "entry_points.txt").write_text(f"[vqrmodels.solvers]\n{entries}\n")

    monkeypatch.syspath_prepend(tmp_path)
    yield add
    monkeypatch.undo()
    available_solvers()


def test_builtin_backends_are_registered(builtin):
    assert builtin in available_solvers()
    assert resolve(builtin).name == builtin
    assert resolve(resolve(builtin)) is resolve(builtin)


def test_unknown_name():
    with pytest.raises(InputError, match=r"Did you mean 'highs'.*PyomoBackend"):
        resolve("HiGS")


@pytest.mark.parametrize("solver", [None, 3, ["highs"], PyomoBackend])
def test_wrong_object(solver):
    with pytest.raises(InputError, match="must be a name"):
        resolve(solver)


def test_broken_plugins_leave_the_others_working(register):
    before = available_solvers()
    register("broken", "absent = no_such_module:Backend\nwrong = math:pi\nhighs = math:pi")
    register("malformed", "a line without a target")
    assert available_solvers() == before
    for name, reason in [("absent", "no_such_module"), ("wrong", "not callable")]:
        with pytest.raises(SolverUnavailableError, match=reason):
            resolve(name)


def test_adapter_as_an_entry_point(register, tmp_path):
    (tmp_path / "adapted.py").write_text(
        "from vqrmodels.solvers import PyomoBackend\nbackend = PyomoBackend('appsi_highs')\n"
    )
    register("adapted", "adapted = adapted:backend")
    assert resolve("adapted").name == "appsi_highs"


@pytest.mark.slow
def test_installed_plugin_passes_conformance(tmp_path):
    source, target = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "examples" / "plugin", source)
    flags = ["--no-deps", "--no-build-isolation", "--no-index", "--target", target]
    python("-m", "pip", "install", *flags, source)
    suite = Path(__file__).with_name("test_conformance.py")
    selection = ["-k", "not highs and not glpk and not cbc", "-p", "no:cacheprovider"]
    report = python("-m", "pytest", "-v", *selection, suite, path=target)
    assert "test_redundant_equalities[scipy-True] PASSED" in report
