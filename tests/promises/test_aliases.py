"""A formula that calls a module or a library's function by an alias opens with a plain `load`.

To make the files in fixtures/aliases, run this module as a script under the release that is to
write them. Never rewrite them.
"""

import copy
import io
import json
import pickle
import sys
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.signal as sg
from numpy import clip as bounded
from numpy.testing import assert_allclose

import vqrmodels
from vqrmodels import VQR, InputError, VQRWarning

FOLDER = Path(__file__).parents[1] / "fixtures" / "aliases"
FORMULA = "y ~ sg.sawtooth(x) + bounded(z, 0.2, 0.8)"
NEW = pd.DataFrame({"x": [1.0, 8.0], "z": [0.1, 0.5]})
RELEASES = ["0.1.0", "0.2.0"]


def fit():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(0, 12, 60), "z": rng.random(60)})
    data["y"] = sg.sawtooth(data.x) + data.z + rng.normal(size=60)
    return VQR.from_formula(FORMULA, data, grid=3).fit()


def assert_as_released(result, release):
    expected = json.loads((FOLDER / f"{release}.json").read_text())
    assert_allclose(result.predict(NEW), expected, rtol=1e-9)


@pytest.mark.parametrize("ending", ["vqr", "pickle"])
@pytest.mark.parametrize("release", RELEASES)
def test_a_released_file_opens_and_says_what_it_imports(release, ending):
    path = FOLDER / f"{release}.{ending}"
    with pytest.warns(VQRWarning) as caught:
        result = vqrmodels.load(path) if ending == "vqr" else pickle.loads(path.read_bytes())
    function, module = (str(each.message) for each in caught)
    assert "'bounded' for numpy.clip" in function
    assert "'sg' for scipy.signal" in module
    assert_as_released(result, release)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("release", RELEASES)
def test_a_namespace_and_copies_need_no_warning(release):
    result = vqrmodels.load(FOLDER / f"{release}.vqr", {"sg": sg, "bounded": bounded})
    assert_as_released(result, release)
    assert_as_released(copy.deepcopy(result), release)


def test_a_new_file_opens_in_the_same_way():
    result = fit()
    file = io.BytesIO()
    result.save(file)
    with pytest.warns(VQRWarning, match="scipy.signal"):
        again = vqrmodels.load(io.BytesIO(file.getvalue()), {"bounded": bounded})
    assert again.predict(NEW).equals(result.predict(NEW))


@pytest.fixture
def marker(tmp_path, monkeypatch):
    """The name of a module that could be imported, and has not been."""
    (tmp_path / "vqr_alias_marker.py").write_text("from scipy.signal import sawtooth\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield "vqr_alias_marker"
    sys.modules.pop("vqr_alias_marker", None)


def load_with(release, name, module, spelling="sg"):
    """Load a released file in which `name` stands for `module`, and `sg` has another spelling."""
    file = io.BytesIO()
    with zipfile.ZipFile(FOLDER / f"{release}.vqr") as old, zipfile.ZipFile(file, "w") as new:
        text = old.read("vqrmodels.json").decode()
        header = json.loads(text.replace("sg.", f"{spelling}."))
        header["sections"]["design"]["scope"]["values"][name] = {"module": module}
        for each in old.namelist():
            new.writestr(each, json.dumps(header) if each == "vqrmodels.json" else old.read(each))
    return vqrmodels.load(io.BytesIO(file.getvalue()), {"bounded": bounded})


@pytest.mark.parametrize("name", ["unused", "sawtooth"])
def test_only_an_alias_in_the_formula_is_imported(marker, name):
    with pytest.warns(VQRWarning, match="scipy.signal"):
        assert_as_released(load_with("0.1.0", name, marker), "0.1.0")
    assert marker not in sys.modules


def test_the_warning_comes_before_the_import(marker):
    with warnings.catch_warnings():
        warnings.simplefilter("error", VQRWarning)
        with pytest.raises(VQRWarning, match=marker):
            load_with("0.1.0", "sg", marker)
    assert marker not in sys.modules


def test_only_the_first_release_may_give_np_another_meaning(marker):
    with pytest.raises(InputError, match="your own 'np'"):
        load_with("0.2.0", "np", marker, spelling="np")
    assert marker not in sys.modules
    with pytest.warns(VQRWarning, match=f"'np' for {marker}"):
        assert_as_released(load_with("0.1.0", "np", marker, spelling="np"), "0.1.0")


def test_a_module_that_is_not_installed_is_named():
    with pytest.warns(VQRWarning), pytest.raises(InputError, match=r"vqr_absent.*Install it"):
        load_with("0.1.0", "sg", "vqr_absent")


if __name__ == "__main__":
    fitted = fit()
    stem = FOLDER / vqrmodels.__version__
    with open(f"{stem}.json", "x") as record:
        json.dump(np.asarray(fitted.predict(NEW)).tolist(), record)
    fitted.save(f"{stem}.vqr")
    Path(f"{stem}.pickle").write_bytes(pickle.dumps(fitted))
