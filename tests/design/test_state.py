"""Saved designs and samples."""

import datetime as dt
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import vqrmodels
from vqrmodels._design import Design, Sample
from vqrmodels._errors import InputError

FORMULA = (
    "log(y1) + center(y2) ~ bs(x, knots=knots) * C(g, Sum) + C(kids, Poly) + urban"
    " + te(cr(z, df=3), cc(w, df=2), constraints='center') + I(scale(x) * z / z.std() * k['a'])"
    " + C(pd.cut(z, edges))"
)
NAMES = {"log": np.log, "knots": np.array([4.0]), "k": {"a": 2}, "pd": pd, "edges": [-np.inf, 0, 9]}
SCRIPT = """
import json, numpy as np, pandas as pd
from vqrmodels._design import Design
design = Design.from_state(json.load(open("meta.json")), np.load("arrays.npz"), None)
rows = design.rows(json.load(open("data.json")))
np.save("rows.npy", np.hstack([rows.exog, rows.endog]))
"""


def through_json(thing):
    meta, arrays = thing.to_state()
    assert not any(array.dtype.hasobject for array in arrays.values())
    return json.loads(json.dumps(meta, allow_nan=False)), arrays


def test_a_fresh_script_gets_identical_rows(build, data, tmp_path, monkeypatch):
    design, sample = build(FORMULA, data, NAMES)
    meta, arrays = through_json(design)
    (tmp_path / "meta.json").write_text(json.dumps(meta))
    (tmp_path / "data.json").write_text(json.dumps(data.to_dict("list")))
    np.savez(tmp_path / "arrays.npz", **arrays)
    monkeypatch.setenv("PYTHONPATH", str(Path(vqrmodels.__file__).parents[1]))
    subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, check=True)
    assert_array_equal(np.load(tmp_path / "rows.npy"), np.hstack([sample.exog, sample.endog]))
    assert max(array.size for array in arrays.values()) < len(data)


def test_pickle(build, data):
    design, _ = build(FORMULA, data, NAMES)
    again = pickle.loads(pickle.dumps(design))
    assert (again.defaults, again.levels, again.ranges) == (
        design.defaults,
        design.levels,
        design.ranges,
    )
    assert_array_equal(again.point().x, design.point().x)


def test_own_function_must_be_supplied(build, data):
    design, sample = build("y1 ~ f(x)", data, {"f": lambda v: v**2})
    with pytest.raises(InputError, match=r'vqrmodels.load\(path, namespace={"f": f}\)'):
        Design.from_state(*through_json(design), None)
    again = Design.from_state(*through_json(design), design.functions)
    assert_array_equal(again.exog(data).exog, sample.exog)


def test_newer_and_damaged_states(build, data):
    meta, arrays = through_json(build("y1 ~ bs(x)", data)[0])
    with pytest.raises(InputError, match="newer release"):
        Design.from_state(meta | {"version": 99}, arrays, None)
    with pytest.raises(InputError, match="damaged"):
        Design.from_state(meta, {}, None)


DAYS = pd.date_range("2020-10-01", periods=120, name="day")
INDEXES = {
    "range": pd.RangeIndex(240, 0, -2, name="id"),
    "duplicated": pd.Index(np.arange(120) // 3),
    "nullable": pd.Index([None, *range(119)], dtype="Int64"),
    "text": pd.Index([f"é{i}\0" for i in range(120)]),
    "days": DAYS,
    "zone": DAYS.tz_localize("Europe/Paris"),
    "utc": DAYS.tz_localize("UTC"),
    "offset": DAYS.tz_localize(dt.timezone(dt.timedelta(hours=-3.5))),
    "period": DAYS.to_period("M"),
    "durations": DAYS - DAYS[0],
    "intervals": pd.interval_range(0, 120),
    "categorical": pd.CategoricalIndex(["b", "a"] * 60, ["b", "z", "a"], ordered=True),
    "multi": pd.MultiIndex.from_arrays([["a", None] * 60, DAYS], names=["firm", 2]),
    "mixed": pd.Index([1, "a", 2.5, (1, "b"), None, DAYS[0], dt.date(2020, 1, 2), True] * 15),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_sample_round_trip(build, data, kind):
    data.index = INDEXES[kind]
    _, sample = build("y1 ~ x + g + C(kids) + urban", data, weights=data.w)
    again = Sample.from_state(*through_json(sample))
    pd.testing.assert_index_equal(again.index, data.index)
    pd.testing.assert_frame_equal(again.frame, sample.frame)
    assert_array_equal(again.exog, sample.exog)
    assert_array_equal(again.weights, data.w)
    assert_array_equal(again.align(data.z, "groups"), data.z)
    assert_array_equal(again.align("g", "groups"), data.g)
    with pytest.raises(InputError, match="'z' was not saved"):
        again.align("z", "groups")
