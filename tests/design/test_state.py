"""Saved designs and samples."""

import datetime as dt
import importlib
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_array_equal
from scipy import special

import vqrmodels
from vqrmodels._design import Design, from_arrays
from vqrmodels._errors import InputError
from vqrmodels._storage.design_state import design_from, design_state, sample_from, sample_state
from vqrmodels._storage.frequencies import period_dtype
from vqrmodels._storage.scope_state import own_objects

FORMULA = (
    "log(y1) + center(y2) ~ bs(x, knots=knots) * C(g, Sum) + C(kids, Poly) + urban"
    " + te(cr(z, df=3), cc(w, df=2), constraints='center') + I(scale(x) * z / z.std() * k['a'])"
    " + C(pd.cut(z, edges))"
)
NAMES = {"log": np.log, "knots": np.array([4.0]), "k": {"a": 2}, "pd": pd, "edges": [-np.inf, 0, 9]}
SCRIPT = """
import json, numpy as np, pandas as pd
from vqrmodels._storage.design_state import design_from
design = design_from(json.load(open("meta.json")), np.load("arrays.npz"), None)
rows = design.rows(json.load(open("data.json")))
np.save("rows.npy", np.hstack([rows.exog, rows.endog]))
"""


def through_json(thing):
    meta, arrays = (design_state if isinstance(thing, Design) else sample_state)(thing)
    assert not any(array.dtype.hasobject for array in arrays.values())
    return json.loads(json.dumps(meta, allow_nan=False)), arrays


@pytest.mark.slow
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
        design_from(*through_json(design), None)
    again = design_from(*through_json(design), own_objects(design))
    assert_array_equal(again.exog(data).exog, sample.exog)


def test_newer_and_damaged_states(build, data):
    meta, arrays = through_json(build("y1 ~ bs(x)", data)[0])
    with pytest.raises(InputError, match="newer release"):
        design_from(meta | {"version": 99}, arrays, None)
    with pytest.raises(InputError, match="damaged"):
        design_from(meta, {}, None)


class Unit:
    """Maps the fitted range to [0, 1]."""

    def memorize_chunk(self, x, power=1):
        self.low, self.high = np.min(x), np.max(x)

    def memorize_finish(self):
        self.width = self.high - self.low

    def transform(self, x, power=1):
        return ((x - self.low) / self.width) ** power


class Fussy(Unit):
    def memorize_finish(self):
        self.width, self.helper = 1.0, object()


def test_the_users_stateful_transform_keeps_what_it_learned(build, data):
    names = {"unit": patsy.stateful_transform(Unit)}
    data.loc[data.x.idxmax(), "y1"] = np.nan
    design, sample = build("y1 ~ unit(x, power=2) + bs(unit(z))", data, names)
    x = data.dropna().x
    assert_array_equal(sample.exog[:, 1], ((x - x.min()) / (x.max() - x.min())) ** 2)
    loaded = design_from(*through_json(design), names)
    for each in (design, loaded, pickle.loads(pickle.dumps(design))):
        assert_array_equal(each.exog(data.dropna().iloc[:2]).exog, sample.exog[:2])


def test_a_transform_that_cannot_be_saved_says_so_on_saving(build, data):
    design, sample = build("y1 ~ fussy(x)", data, {"fussy": patsy.stateful_transform(Fussy)})
    assert_array_equal(design.exog(data.iloc[:2]).exog, sample.exog[:2])
    with pytest.raises(InputError, match=r"fussy\(x\) cannot be saved"):
        design_state(design)


@pytest.fixture
def marker(tmp_path, monkeypatch):
    """The name of a module that could be imported, and has not been."""
    (tmp_path / "vqr_marker.py").write_text("def f(x):\n    return x\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield "vqr_marker"
    sys.modules.pop("vqr_marker", None)


@pytest.mark.parametrize("part", ["factors", "responses"])
@pytest.mark.parametrize("arrays", [False, True])
def test_code_that_the_formula_does_not_show_is_not_run(build, data, marker, part, arrays):
    design, _ = from_arrays(data.y1) if arrays else build("y1 ~ x", data, shift="z")
    meta, saved = through_json(design)
    meta[part][-1]["code"] = f"Q(__import__('{marker}').f('y1'))"
    with pytest.raises(InputError, match="not in its formula"):
        design_from(meta, saved)
    assert marker not in sys.modules


def test_a_module_that_the_formula_does_not_name_is_not_imported(build, data, marker):
    design, sample = build("y1 ~ np.log(x)", data)
    meta, arrays = through_json(design)
    meta["scope"]["values"][marker] = {"module": marker}
    assert_array_equal(design_from(meta, arrays).exog(data).exog, sample.exog)
    assert marker not in sys.modules


@pytest.mark.parametrize(
    ("name", "reference"),
    [
        ("np", {"module": "vqr_marker"}),
        ("np", {"module": "pandas"}),
        ("log", {"module": "vqr_marker", "attribute": "f"}),
        ("log", {"module": "vqr_marker", "attribute": "log"}),
        ("log", {"module": "pandas", "attribute": "read_pickle"}),
        ("special", {"module": "vqr_marker.special"}),
    ],
)
def test_a_name_cannot_stand_for_other_code(build, data, marker, name, reference):
    names = {"np": np, "log": np.log, "special": special}
    design, sample = build("y1 ~ np.sqrt(x) + log(x) + special.expit(z)", data, names)
    meta, arrays = through_json(design)
    assert_array_equal(design_from(meta, arrays).exog(data).exog, sample.exog)
    meta["scope"]["values"][name] = reference
    with pytest.raises(InputError, match=f"your own '{name}'"):
        design_from(meta, arrays)
    assert marker not in sys.modules


def test_the_users_module_is_imported_by_its_own_name_only(build, data, marker):
    module = importlib.import_module(marker)
    shown, sample = build(f"y1 ~ {marker}.f(x)", data, {marker: module})
    renamed, _ = build("y1 ~ m.f(x)", data, {"m": module})
    with pytest.raises(InputError, match="your own 'm'"):
        design_from(*through_json(renamed))
    for design in (
        design_from(*through_json(shown)),
        design_from(*through_json(renamed), {"m": module}),
        pickle.loads(pickle.dumps(renamed)),
    ):
        assert_array_equal(design.exog(data).exog, sample.exog)


def test_sparse_rows_are_saved_and_checked(build, data):
    _, sample = build("y1 ~ x", data, shift="g")
    meta, arrays = through_json(sample)
    assert_array_equal(sample_from(meta, arrays).exog.toarray(), sample.exog.toarray())
    indices = meta["exog"]["sparse"]["list"][1]["array"]
    with pytest.raises(InputError, match="damaged"):
        sample_from(meta, arrays | {indices: arrays[indices] + 1})


@pytest.mark.parametrize(
    ("names", "period"),
    [
        (("A-DEC", "Y-DEC"), pd.offsets.YearEnd()),
        (("2A-JUN", "2Y-JUN"), pd.offsets.YearEnd(2, month=6)),
        (("15T", "15min"), pd.offsets.Minute(15)),
        (("H", "h"), pd.offsets.Hour()),
        (("M", "M"), pd.offsets.MonthEnd()),
    ],
)
def test_periods_open_under_either_spelling(names, period):
    for name in names:
        assert period_dtype(f"period[{name}]").freq == period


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
    again = sample_from(*through_json(sample))
    pd.testing.assert_index_equal(again.index, data.index)
    pd.testing.assert_frame_equal(again.frame, sample.frame)
    assert_array_equal(again.exog, sample.exog)
    assert_array_equal(again.weights, data.w)
    assert_array_equal(again.align(data.z, "groups"), data.z)
    assert_array_equal(again.align("g", "groups"), data.g)
    with pytest.raises(InputError, match="'z' was not saved"):
        again.align("z", "groups")
