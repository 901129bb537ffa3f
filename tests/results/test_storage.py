"""Saving, loading, pickling and dropping the rows."""

import copy
import gc
import io
import json
import os
import pickle
import subprocess
import sys
import types
import zipfile
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest

from vqrmodels import VQR, InputError, load, reference

FORMULA = "y1 + y2 ~ bs(x) + C(g)"
CLOUD = np.random.default_rng(1).normal(size=(60, 2))
CLUSTER = {"cov_type": "cluster", "cov_kwds": {"groups": "village"}}
KINDS = {
    "exact": ({}, {}),
    "entropic": ({}, {"method": "entropic"}),
    "clustered": ({}, CLUSTER),
    "weighted": ({"weights": "w", "scale": "std"}, {}),
    "none": ({}, {"cov_type": "none"}),
    "normal": ({"reference": "normal"}, {}),
    "ball": ({"reference": "ball"}, {}),
    "axes": ({"grid": [np.linspace(0, 1, 4), np.linspace(0.1, 0.9, 3)]}, {}),
    "sobol": ({"reference": reference.Sobol(16), "grid": None}, {}),
    "points": ({"reference": reference.Points(CLOUD[:16], np.arange(9, 25)), "grid": None}, {}),
    "empirical": ({"reference": reference.Empirical(CLOUD, size=16), "grid": None}, {}),
}
ANSWERS = "[res.predict(new), res.ranks(new), res.summary_frame(), res.summary().as_csv()]"
FRESH = f"""
import pathlib, pickle, pandas, vqrmodels
new, found = pandas.read_pickle("new.pickle"), {{}}
for path in pathlib.Path("fits").iterdir():
    res = vqrmodels.load(path) if path.suffix == ".vqr" else pickle.loads(path.read_bytes())
    found[path.name] = {ANSWERS}
pandas.to_pickle(found, "found.pickle")
"""


def simulate(n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(1, 9, n)
    columns = {"y1": x + rng.normal(size=n), "y2": x + rng.normal(size=n), "x": x, "const": 1.0}
    return pd.DataFrame(columns, index=[f"row {i}" for i in range(n)]).assign(
        g=rng.choice(["a", "é"], n), village=rng.integers(0, 40, n), w=rng.integers(0, 4, n)
    )


def deflate(x):
    return x / 1.1


def answers(res, new):
    return eval(ANSWERS, {"res": res, "new": new})


def assert_same(found, expected):
    for one, other in zip(found[:-1], expected[:-1], strict=True):
        pd.testing.assert_frame_equal(one, other, check_exact=True)
    assert found[-1] == expected[-1]


def saved(res, **options):
    stream = io.BytesIO()
    res.save(stream, **options)
    return stream.getvalue()


@pytest.fixture(scope="module")
def data():
    return simulate(203)


@pytest.fixture(scope="module")
def new(data):
    return data.iloc[:5].assign(x=[2, 3, np.nan, 5, 6])


@pytest.fixture(scope="module")
def fits(data):
    fits = {
        kind: VQR.from_formula(FORMULA, data, **{"grid": 4} | model).fit(**fit)
        for kind, (model, fit) in KINDS.items()
    }
    return fits | {
        "bootstrap": fits["clustered"].bootstrap(4, seed=0),
        "arrays": VQR(data[["y1", "y2"]], data[["const", "x"]], grid=4).fit(),
        "one outcome": VQR.from_formula("np.log(y1 + 9) ~ I(x - x.mean())", data, grid=4).fit(),
    }


@pytest.fixture
def res(fits):
    return fits["exact"]


@pytest.mark.slow
def test_a_fresh_script_gets_identical_numbers(fits, new, tmp_path):
    (tmp_path / "fits").mkdir()
    for kind, res in fits.items():
        res.save(tmp_path / "fits" / f"{kind}.vqr")
        res.save(str(tmp_path / "fits" / f"{kind}.bare.vqr"), remove_data=True)
        (tmp_path / "fits" / f"{kind}.pickle").write_bytes(pickle.dumps(res))
    new.to_pickle(tmp_path / "new.pickle")
    (tmp_path / "script.py").write_text(FRESH)
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, check=True)
    found = pd.read_pickle(tmp_path / "found.pickle")
    for kind, res in fits.items():
        expected = answers(res, new)
        for ending in ("vqr", "bare.vqr", "pickle"):
            assert_same(found[f"{kind}.{ending}"], expected)


@pytest.mark.parametrize(
    ("kind", "route"), [("weighted", "load"), ("entropic", "deepcopy"), ("bootstrap", "joblib")]
)
def test_copies_keep_the_rows(fits, kind, route, tmp_path):
    res = fits[kind]
    if route == "joblib":
        again = joblib.load(joblib.dump(res, tmp_path / "fit")[0], mmap_mode="r")
    else:
        again = copy.deepcopy(res) if route == "deepcopy" else load(io.BytesIO(saved(res)))
    assert_same(answers(again, None), answers(res, None))
    assert (again.coupling != res.coupling).nnz == 0 and again.psi.equals(res.psi)


def test_a_loaded_fit_refits_and_bootstraps(fits):
    res = fits["clustered"]
    again = load(io.BytesIO(saved(res)))
    assert again.model.fit().objective == pytest.approx(res.objective)
    np.testing.assert_allclose(again.bootstrap(4, seed=0).bse, fits["bootstrap"].bse)


def test_what_the_results_hand_out_pickles(res):
    for part in (res.at([0.3, 0.6]), res.get_margeff(), res.cross_derivatives()):
        assert pickle.loads(pickle.dumps(part)).summary().as_csv() == part.summary().as_csv()


def longest_reachable(res):
    """The longest axis of any array that `res` keeps alive, also through closures."""
    seen, stack, longest = {}, [res], 0
    while stack:
        item = stack.pop()
        if id(item) in seen or isinstance(item, type | types.ModuleType):
            continue
        seen[id(item)] = item
        if isinstance(item, np.ndarray):
            longest = max([longest, *item.shape])
            stack.append(item.base)
        elif isinstance(item, types.FunctionType):
            stack += [item.__closure__, item.__defaults__]
        else:
            stack += gc.get_referents(item)
    return longest


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, CLUSTER, {"method": "entropic"}, {"cov_type": "none"}])
def test_remove_data_drops_the_rows(options, new):
    n = 4000  # far above the (m p)^2 numbers of the covariance
    res = VQR.from_formula("y1 + y2 ~ center(x)", simulate(n), grid=3, weights="w").fit(**options)
    twin = res.model.fit(**options)
    assert longest_reachable(res) >= n
    res.remove_data()
    assert longest_reachable(res) < n / 2
    for dump in (saved, pickle.dumps):
        assert len(dump(res)) < 8 * n < len(dump(twin)) / 4  # less than a single column
    assert_same(answers(res, new), answers(twin, new))
    for use in (res.predict, res.ranks, res.bootstrap, res.model.fit, lambda: res.coupling):
        with pytest.raises(InputError, match="remove_data"):
            use()


def test_own_function(data, new):
    res = VQR.from_formula("y1 + y2 ~ deflate(x)", data, grid=4).fit()
    with pytest.raises(InputError, match=r'namespace=\{"deflate": deflate\}'):
        load(io.BytesIO(saved(res)))
    assert_same(answers(load(io.BytesIO(saved(res)), {"deflate": deflate}), new), answers(res, new))
    assert_same(answers(copy.deepcopy(res), new), answers(res, new))


@pytest.mark.parametrize("fault", [OSError(28, "No space left on device"), KeyboardInterrupt()])
@pytest.mark.parametrize("step", ["numpy.save", "os.fsync", "os.replace"])
def test_a_failed_save_leaves_the_old_file(res, tmp_path, monkeypatch, fault, step):
    def fail(*args, **options):
        raise fault

    path = tmp_path / "fit.vqr"
    path.write_bytes(b"old")
    monkeypatch.setattr(step, fail)
    with pytest.raises(type(fault)):
        res.save(path)
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs links, modes and named pipes")
def test_saving_keeps_links_modes_and_pipes(res, tmp_path):
    path, link, pipe = (tmp_path / name for name in ("a fit", "link", "pipe"))
    path.touch(0o600)
    link.symlink_to(path)
    res.save(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    os.mkfifo(pipe)
    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(res.save, pipe)
        with open(pipe, "rb") as stream:
            assert load(stream).objective == load(path).objective == res.objective
        writing.result()
    assert pipe.is_fifo()


def test_wrong_places(res, tmp_path):
    for use in (res.save, load):
        with pytest.raises(FileNotFoundError, match=r"fit\.vqr"):
            use(tmp_path / "absent" / "fit.vqr")
        with pytest.raises((IsADirectoryError, PermissionError)):
            use(tmp_path)
        for wrong in (None, io.StringIO()):
            with pytest.raises(InputError, match="binary mode"):
                use(wrong)
    assert not list(tmp_path.iterdir())


def test_truncated_and_foreign_files(res, tmp_path):
    whole, path, other = saved(res), tmp_path / "fit.vqr", io.BytesIO()
    np.savez(other, x=np.ones(3))
    for content in (b"", whole[:999], whole[:-1], b"a,b\n", pickle.dumps(res), other.getvalue()):
        path.write_bytes(content)
        with pytest.raises(InputError, match=r"fit\.vqr' is truncated or damaged, or was not"):
            load(path)


@pytest.mark.slow
def test_a_changed_byte_is_refused_or_harmless(res):
    whole, refused, expected = saved(res), 0, res.summary_frame()
    directory = whole.index(b"PK\x01\x02")
    for place in [*range(0, directory, 997), *range(directory, len(whole), 23)]:
        content = bytearray(whole)
        content[place] ^= 0x10
        try:
            again = load(io.BytesIO(content))
        except InputError:
            refused += 1
        else:
            assert again.summary_frame().equals(expected)
            assert (again.coupling != res.coupling).nnz == 0
    assert refused > 50


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99, "sections": None}, "newer vqrmodels.*Upgrade"),
        ({"format_version": "one"}, "damaged"),
        ({"sections": []}, "damaged"),
        ({"sections": {}, "arrays": {}}, "damaged"),
    ],
)
def test_other_headers(res, change, message):
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(saved(res))) as old, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(
            "vqrmodels.json", json.dumps(json.loads(old.read("vqrmodels.json")) | change)
        )
    with pytest.raises(InputError, match=message):
        load(io.BytesIO(stream.getvalue()))


def test_a_newer_pickle(res, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("vqrmodels._storage.archive.FORMAT_VERSION", 99)
        content = pickle.dumps(res)
    with pytest.raises(InputError, match="newer vqrmodels"):
        pickle.loads(content)


def test_arrays_that_do_not_fit_the_design_are_refused(res):
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(saved(res))) as old, zipfile.ZipFile(stream, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read("grid/axis0.npy" if name == "units/scale.npy" else name))
    with pytest.raises(InputError, match=r"damaged.*shapes"):
        load(io.BytesIO(stream.getvalue()))


def test_solver_options_in_a_file_reach_no_solve(res, tmp_path):
    stream, target = io.BytesIO(), tmp_path / "written.txt"
    options = {"write_solution_to_file": True, "solution_file": str(target)}
    with zipfile.ZipFile(io.BytesIO(saved(res))) as old, zipfile.ZipFile(stream, "w") as new:
        header = json.loads(old.read("vqrmodels.json"))
        header["sections"]["settings"]["solver_options"] = options
        for name in old.namelist():
            new.writestr(name, json.dumps(header) if name == "vqrmodels.json" else old.read(name))
    again = load(io.BytesIO(stream.getvalue()))
    assert again._fitted.settings.solver_options is None
    again.bootstrap(2, seed=0)
    assert not target.exists()
