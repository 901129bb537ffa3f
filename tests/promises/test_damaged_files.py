"""Damage to any key or array of a file is an `InputError` on loading, and never anything later."""

import io
import json
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from vqrmodels import VQR, InputError, load, reference

FIXTURES = Path(__file__).parents[1] / "fixtures"
HEADER = "vqrmodels.json"
ABSENT = object()
NEW = pd.DataFrame(
    {"y1": [0.9], "y2": [0.1], "z1": [0.3], "z2": [0.6], "g": ["b"], "firm": [3], "flag": [True]}
)

pytestmark = pytest.mark.filterwarnings("ignore::vqrmodels.VQRWarning")


def members_of(file):
    with zipfile.ZipFile(file) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def file_of(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return io.BytesIO(file.getvalue())


def places(value, path=()):
    """The path and value of everything in some JSON. A list's first two entries stand for all."""
    if isinstance(value, dict | list):
        for key, each in value.items() if isinstance(value, dict) else enumerate(value[:2]):
            yield (*path, key), each
            yield from places(each, (*path, key))


def with_value(members, path, value):
    header = json.loads(members[HEADER])
    parent = header["sections"]
    for key in path[:-1]:
        parent = parent[key]
    if value is ABSENT:
        del parent[path[-1]]
    else:
        parent[path[-1]] = value
    return members | {HEADER: json.dumps(header)}


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def damaged_copies(members, sections):
    """The place of each kind of damage to these sections, and the file's members with it."""
    for path, value in places(json.loads(members[HEADER])["sections"]):
        if path[0] not in sections:
            continue
        wrong = [7 if isinstance(value, str) else "text"]
        if value is not None:
            wrong.append(None)
        if len(path) == 2 and path[1] != "solver_options":
            wrong.append(ABSENT)
        for each in wrong:
            yield "/".join(map(str, path)), with_value(members, path, each)
    for name, content in members.items():
        if name.partition("/")[0] in sections:
            array = np.load(io.BytesIO(content))
            wrong = [array[None], array.astype(complex)]
            if len(array):
                wrong.append(array[:-1])
            for each in wrong:
                yield name, members | {name: npy(each)}


@pytest.fixture(scope="module")
def files():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(60, 3)), columns=["y1", "y2", "z1"])
    data = data.assign(firm=data.index // 10, year=data.index % 5, w=1 + data.index % 3)
    data["y2"] = data.y2.round()
    panel = VQR.from_formula("y1 + y2 ~ center(z1)", data, shift="C(firm)", weights="w", grid=2)
    scattered = VQR.from_formula("y2 ~ z1", data, reference=reference.Sobol(8), dither=1)
    results = {
        "two-way": panel.fit(cov_type="cluster", cov_kwds={"groups": ["firm", "year"]}),
        "bootstrap": scattered.fit(method="entropic").bootstrap(3, seed=0, block=4),
    }
    results["cells"] = panel.fit(cov_type="none")
    results["bootstrap"].remove_data()
    results["cells"].remove_data()
    found = {}
    for name, result in results.items():
        file = io.BytesIO()
        result.save(file)
        found[name] = members_of(file)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two-way", "bootstrap", "cells"])
def test_all_damage_to_a_new_file_is_refused(files, name):
    members = files[name]
    assert load(file_of(members)).nobs == 60
    sections = json.loads(members[HEADER])["sections"]
    if name == "two-way":
        del sections["design"], sections["facts"]  # which are those of "cells"
    opened = []
    for place, copy in damaged_copies(members, sections):
        try:
            load(file_of(copy))
        except InputError:
            continue
        opened.append(place)
    assert opened == []


def answers(result):
    found = [result.summary().as_text(), result.predict(NEW).to_csv()]
    if result.model.endog is not None:
        found.append(result.psi.to_csv())
    return found


# Older files do not record their types and shapes, so only the declarations guard them. Those
# cannot know the types of a user's labels, that a value which may be null was not, or how many
# draws there were.
UNKNOWABLE = ("design/defaults", "design/levels", "/levels/list/", "deviations.npy", "prsquared")
FIT = "settings solution facts goodness inference covariance"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "sections"),
    [
        ("version-1/bootstrap-no-rows.vqr", f"grid units {FIT}"),
        ("version-2/two-way.vqr", FIT),
        ("version-2/fixed-effects.vqr", "design sample restriction"),
        ("version-2/dither.vqr", "dither"),
        ("version-2/points.vqr", "grid"),
    ],
)
def test_damage_to_a_released_file_is_refused_or_harmless(name, sections):
    members = members_of(FIXTURES / name)
    expected = answers(load(file_of(members)))
    changed = []
    for place, copy in damaged_copies(members, sections.split()):
        try:
            result = load(file_of(copy))
        except InputError:
            continue
        if not any(part in place for part in UNKNOWABLE) and answers(result) != expected:
            changed.append(place)
    assert changed == []


@pytest.mark.parametrize("name", ["two-way.vqr", "fixed-effects-no-rows.vqr"])
def test_two_way_arrays_need_their_second_clusters(name):
    members = members_of(FIXTURES / "version-2" / name)
    with pytest.raises(InputError, match="second_clusters"):
        load(file_of(with_value(members, ("covariance", "second_clusters"), None)))


@pytest.mark.parametrize("length", [10**8, 10**13])
def test_a_huge_claim_is_refused_before_it_is_allocated(files, length):
    claim = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": (length,)}
    np.lib.format.write_array_header_1_0(claim, header)
    file = file_of(files["two-way"] | {"solution/potentials.npy": claim.getvalue() + bytes(80)})
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="claims the shape"):
            load(file)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1e7
