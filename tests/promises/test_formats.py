"""Files saved by released versions keep opening, with the numbers that they gave then.

Each version has a full file, a file without rows, a pickle, and those numbers as JSON. Never
rewrite them: run this module as a script to add the current version's.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import vqrmodels
from vqrmodels._storage.archive import FORMAT_VERSION

FIXTURES = Path(__file__).parents[1] / "fixtures"
VERSIONS = sorted(path.stem.partition("-")[2] for path in FIXTURES.glob("version-*.json"))
NEW = {"y1": [0.9, 1.6], "y2": [0.1, -0.4], "z1": [0.3, 0.7], "g": ["b", "a"]}


def numbers(result):
    values = {
        "objective": result.objective,
        "params": result.params,
        "bse": result.bse,
        "predict": result.predict(NEW, [[0.2, 0.7], [0.97, 0.4]]),
        "ranks": result.ranks(NEW),
        "cross": result.cross_derivatives().average[["estimate", "std_err"]],
    }
    if result.model.endog is not None:
        values |= {"psi": result.psi.head(3), "plan": result.coupling[[0]] @ result.model.endog}
    return {key: np.asarray(value).tolist() for key, value in values.items()}


@pytest.mark.parametrize("name", ["full.vqr", "no-rows.vqr", "full.pickle"])
@pytest.mark.parametrize("version", VERSIONS)
def test_a_released_file_opens_whole(version, name):
    path = FIXTURES / f"version-{version}-{name}"
    result = vqrmodels.load(path) if name.endswith(".vqr") else pickle.loads(path.read_bytes())
    expected = json.loads((FIXTURES / f"version-{version}.json").read_text())[name]
    found = numbers(result)
    assert found.keys() == expected.keys()
    for key in expected:
        assert_allclose(found[key], expected[key], rtol=1e-7, err_msg=key)
    assert "bs(z1, df=4)" in result.summary().as_text()


def write_fixtures():
    data = vqrmodels.datasets.simulate_location_scale(90, clusters=15, seed=0).data
    data = data.assign(g=["a", "b", "c"] * 30, w=1 + data.index % 4)
    formula = "y1 + y2 ~ bs(z1, df=4) + C(g)"
    exact = vqrmodels.VQR.from_formula(formula, data, weights="w", grid=3, scale="std").fit(
        cov_type="cluster", cov_kwds={"groups": "cluster"}
    )
    sobol = vqrmodels.VQR.from_formula(formula, data, reference=vqrmodels.reference.Sobol(8))
    drawn = sobol.fit(method="entropic").bootstrap(5, seed=0)
    drawn.remove_data()
    stem = FIXTURES / f"version-{FORMAT_VERSION}"
    with open(f"{stem}.json", "x") as file:
        full = numbers(exact)
        json.dump({"full.vqr": full, "full.pickle": full, "no-rows.vqr": numbers(drawn)}, file)
    exact.save(f"{stem}-full.vqr")
    drawn.save(f"{stem}-no-rows.vqr")
    Path(f"{stem}-full.pickle").write_bytes(pickle.dumps(exact))


if __name__ == "__main__":
    write_fixtures()
