"""A call that a release accepted is still accepted, and means the same.

Run this module as a script to record the current release's names and signatures.
"""

import importlib.util
import inspect
import json
from pathlib import Path

import pytest

import vqrmodels

FIXTURES = Path(__file__).parents[1] / "fixtures"
RECORDS = sorted(FIXTURES.glob("signatures-*.json"))
LEARN_RECORDS = sorted(FIXTURES.glob("learn/signatures-*.json"))
POSITIONAL = {"POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD"}
UPGRADED_DEFAULTS = {("scale", "None", "'auto'")}  # each has its step in docs/upgrading.md


def parameters(member):
    """Each parameter's name, kind and default; None for what is not a function of ours."""
    if not callable(member) or not getattr(member, "__module__", "").startswith("vqrmodels"):
        return None
    try:
        found = inspect.signature(member).parameters.values()
    except ValueError:  # an exception class
        return None
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def surface():
    sample = vqrmodels.datasets.simulate_location_scale(100, seed=0)
    model = vqrmodels.VQR.from_formula("y1 + y2 ~ z1", sample.data)
    result = model.fit()
    names = {}
    modules = [vqrmodels, *filter(inspect.ismodule, vars(vqrmodels).values())]
    for module in modules:
        if "._" in module.__name__ or module.__name__ == "vqrmodels.learn":
            continue
        for name in module.__all__:
            if (module, name) != (vqrmodels, "VQRResults") and name != "Simulation":
                names[f"{module.__name__}.{name}"] = parameters(getattr(module, name))
    for thing in (
        sample,
        model,
        result,
        result.at(),
        result.get_prediction(),
        result.get_margeff(),
        result.cross_derivatives(),
        result.test_no_effect(),
        result.treatment_effects("z1", values=(0.4, 0.6)),
        result.region(0.5),
        result.conformalize(sample.data, 0.5),
        result.diagnostics(),
        vqrmodels.solvers.PyomoBackend("highs"),
    ):
        names |= members(thing)
    return names


def learn_surface():
    """`vqrmodels.learn` has a record of its own, since it needs scikit-learn."""
    from vqrmodels import learn

    data = vqrmodels.datasets.simulate_location_scale(100, seed=0).data
    X, Y = data[["z1"]], data[["y1", "y2"]]
    estimator = learn.VQRRegressor(grid=3).fit(X, Y)
    names = {f"vqrmodels.learn.{name}": parameters(getattr(learn, name)) for name in learn.__all__}
    return names | members(estimator) | members(estimator.conformalize(X, Y, 0.5))


def members(thing):
    """The public attributes of an object, with the parameters of those that are our methods."""
    names = {}
    for name in (each for each in dir(thing) if not each.startswith("_")):
        method = inspect.isroutine(getattr(type(thing), name, None))
        found = parameters(getattr(thing, name)) if method else None
        names[f"{type(thing).__name__}.{name}"] = found
    return names


def breaks(old, new):
    """The parameters whose old uses the new signature refuses or reads differently."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    broken = [
        name
        for name, (_, kind, default) in now.items()
        if default is None and "VAR" not in kind and name not in {each[0] for each in old}
    ]
    for place, (name, kind, default) in enumerate(old):
        new_place, new_kind, new_default = now.get(name, (None, None, None))
        moved = kind in POSITIONAL and new_place != place
        narrowed = new_kind != kind and (new_kind != "POSITIONAL_OR_KEYWORD" or "VAR" in kind)
        is_upgraded = (name, default, new_default) in UPGRADED_DEFAULTS
        if moved or narrowed or (default not in (None, new_default) and not is_upgraded):
            broken.append(name)
    return broken


@pytest.mark.parametrize("record", RECORDS, ids=lambda path: path.stem)
def test_released_names_and_signatures_still_work(record):
    released, current = json.loads(record.read_text()), surface()
    for test in ("t_test", "wald_test", "f_test"):  # their **options went straight to at()
        if released[f"VQRResults.{test}"][-1][1] == "VAR_KEYWORD":
            first, *options = released[f"RankResults.{test}"]
            keywords = [[name, "KEYWORD_ONLY", default] for name, _, default in options]
            released[f"VQRResults.{test}"] = [first, *keywords]
    assert_still_works(released, current)


@pytest.mark.skipif(not importlib.util.find_spec("sklearn"), reason="needs scikit-learn")
@pytest.mark.parametrize("record", LEARN_RECORDS, ids=lambda path: path.stem)
def test_released_names_and_signatures_of_learn_still_work(record):
    assert_still_works(json.loads(record.read_text()), learn_surface())


def assert_still_works(released, current):
    assert released.keys() <= current.keys()
    broken = {name: breaks(old, current[name]) for name, old in released.items() if old is not None}
    assert not {name: found for name, found in broken.items() if found}


def test_each_kind_of_break_is_seen():
    old = parameters(vqrmodels.load)
    assert not breaks(old, [*old, ["more", "KEYWORD_ONLY", "1"]])
    assert breaks(old, [*old, ["more", "KEYWORD_ONLY", None]]) == ["more"]
    assert breaks(old, old[:1]) == ["namespace"]
    assert breaks(old, old[::-1]) == ["path", "namespace"]
    assert breaks(old, [old[0], ["namespace", "KEYWORD_ONLY", "None"]]) == ["namespace"]
    assert breaks(old, [old[0], ["namespace", "POSITIONAL_OR_KEYWORD", "{}"]]) == ["namespace"]


def write_record(folder, names):
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(each)}" for key, each in names.items())
    with open(folder / f"signatures-{vqrmodels.__version__}.json", "x") as file:
        file.write(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    write_record(FIXTURES, surface())
    write_record(FIXTURES / "learn", learn_surface())
