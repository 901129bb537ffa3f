"""Shift terms and fixed effects in the design."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from vqrmodels import InputError, VQRWarning
from vqrmodels._design import from_arrays, typical_residuals
from vqrmodels._numerics.least_squares import Within
from vqrmodels._storage.design_state import design_state


@pytest.fixture
def panel():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.normal(size=(120, 4)), columns=["y1", "y2", "x", "z"])
    person, year = np.divmod(np.arange(120), 6)
    return frame.assign(
        person=person,
        year=year + 2000,
        state=np.array(list("abcd"))[person % 4],
        born=rng.integers(1950, 1980, 20)[person],
        union=rng.random(120) < 0.5,
    )


@pytest.mark.parametrize(
    ("terms", "shift", "effects"),
    [
        ("x", "z + union", []),
        ("x", "z + C(person) + C(year)", ["C(person)", "C(year)"]),
        ("x", "C(year, Treatment(2003)) + state", ["C(year, Treatment(2003))", "state"]),
        ("x", "C(year, Sum)", []),
        ("x", "x:state + state", ["state"]),
        ("x", "state * C(year)", ["state", "C(year)", "state:C(year)"]),
        ("0 + union", "C(person)", ["C(person)"]),
        ("state + x", "state:C(year)", ["state:C(year)"]),
    ],
)
def test_the_columns_are_patsys(build, panel, terms, shift, effects):
    design, sample = build(f"y1 + y2 ~ {terms}", panel, shift=shift)
    expected = patsy.dmatrix(f"{terms} + {shift}", panel, return_type="dataframe")
    own = patsy.dmatrix(terms, panel).design_info.column_names
    assert design.columns[: design.n_formula] == own
    assert sorted(design.columns) == sorted(expected.columns)
    assert list(design.fixed_effects) == effects
    assert sparse.issparse(sample.exog) == bool(effects)
    again = pickle.loads(pickle.dumps(design))
    for exog in (sample.exog, again.exog(panel).exog):
        np.testing.assert_array_equal(sparse.csr_array(exog).toarray(), expected[design.columns])
    np.testing.assert_array_equal(design.point(panel.iloc[[7]]).x, expected[design.columns].iloc[7])
    assert (again.shift, again.fixed_effects) == (shift, design.fixed_effects)


def test_an_interaction_has_a_dummy_for_each_group_that_occurs_but_one(build, panel):
    panel = panel.query("state != 'a' or year != 2000")
    design, sample = build("y1 ~ x", panel, shift="state:C(year)")
    assert design.n_groups == {"state:C(year)": 23}
    dummies = sample.exog[:, design.fixed_effects["state:C(year)"]].toarray()
    assert dummies.shape[1] == 22 and dummies.sum(axis=1).max() == 1
    rows = (panel.state == "c") & (panel.year == 2004)
    np.testing.assert_array_equal(
        sample.exog.toarray()[:, design.columns.index("state[c]:C(year)[2004]")], rows
    )
    with pytest.warns(VQRWarning, match="state='a', year=2000"):
        exog = design.exog({"x": 0, "state": ["a", "b"], "year": 2000}).exog.toarray()
    assert np.isnan(exog[:, 0]).tolist() == [True, False]


@pytest.mark.parametrize(
    ("terms", "shift", "last"),
    [
        ("treated:post", "C(person) + C(year)", "treated[T.True]:post[T.True]"),
        ("treated:C(year)", "C(person) + C(year)", "treated[T.True]:C(year)[T.2005]"),
        ("born:C(year)", "C(person)", "born:C(year)[T.2005]"),
        ("x", "C(person) + C(year) + born:C(year)", "born:C(year)[T.2005]"),
        ("union:C(year)", "state:C(year)", "union[T.True]:C(year)[2005]"),
        ("x", "state:C(year) + x:state:C(year)", "x:state[T.d]:C(year)[2005]"),
    ],
)
def test_an_interaction_leaves_its_margins_to_the_effects(build, panel, terms, shift, last):
    panel = panel.assign(treated=panel.person < 8, post=panel.year > 2002)
    design, sample = build(f"y1 ~ {terms}", panel, shift=shift)
    assert design.columns[design.dense_columns[-1]] == last
    ours, theirs = sample.exog.toarray(), patsy.dmatrix(f"{terms} + {shift}", panel)
    ranks = map(np.linalg.matrix_rank, (ours, theirs, np.hstack([ours, theirs])))
    assert set(ranks) == {len(design.columns)}


def test_the_default_point_is_a_group_that_was_fitted(build):
    cells = [("a", 1)] * 4 + [("a", 2)] * 5 + [("b", 0)] * 4 + [("c", 0)] * 4
    frame = pd.DataFrame(cells, columns=["g", "t"]).assign(y=np.sin(np.arange(17)))
    design, _ = build("y ~ 1", frame, shift="g:C(t)")
    assert design.point().values == {"g": "a", "t": 2}


@pytest.mark.parametrize(
    ("terms", "shift", "message"),
    [
        ("x + born", "C(year) + C(person)", r"effects C\(person\) absorb born: born is constant"),
        ("x", "np.log(born) + C(person)", r"absorb np.log\(born\)"),
        ("state", "C(person)", "absorb state"),
        ("I(year - born)", "C(person) + C(year)", r"C\(year\) absorb I\(year - born\).*a sum"),
        ("x", "I(born - x) + C(person)", r"absorb x, I\(born - x\): a combination"),
        ("x", "state + C(person)", r"state is absorbed by the fixed effects C\(person\)"),
        ("x + z", "z", "z is in both the formula and shift"),
        ("x:z", "Q('z'):x", "in both the formula and shift"),
        ("x", "I(2 * x)", "collinear"),
        ("0 + x", "C(person)", "needs a constant"),
        ("x", "C(person):C(year)", "No rows are left: each is alone"),
        ("x", "y1 ~ z", "shift takes terms only"),
        ("x", "C(persn)", "Did you mean 'person'"),
    ],
)
def test_refusals_name_the_term(build, panel, terms, shift, message):
    with pytest.raises(InputError, match=message):
        build(f"y1 + y2 ~ {terms}", panel, shift=shift)


def test_an_outcome_needs_to_vary_within_groups_whatever_their_levels(build, panel):
    with pytest.raises(InputError, match=r"'born' is an exact linear function of C\(person\)"):
        build("y1 + born ~ x", panel, shift="C(person)")
    shift = "C(person) + C(year)"
    before = typical_residuals(*build("y1 + y2 ~ x", panel, shift=shift)[::-1])[0]
    moved = panel.assign(y1=panel.y1 + 1e9 * (panel.year % 2))
    after = typical_residuals(*build("y1 + y2 ~ x", moved, shift=shift)[::-1])[0]
    np.testing.assert_allclose(after, before, atol=1e-5)


def test_disconnected_sets_are_accepted(build, panel):
    panel["firm"] = panel.year % 3 + 3 * (panel.person < 10)
    design, sample = build("y1 ~ x", panel, shift="C(person) + C(firm)")
    assert np.linalg.matrix_rank(sample.exog.toarray()) == len(design.columns) - 1


def test_singletons_are_dropped_until_none_is_left(build, panel):
    extra = panel.iloc[:3].assign(person=[50, 51, 51], year=[1990, 1990, 2000])
    extra.index += 1000
    with pytest.warns(VQRWarning, match="singletons.*3 of 123"):
        design, sample = build(
            "y1 ~ center(x)", pd.concat([extra, panel]), shift="C(person)+C(year)"
        )
    clean = build("y1 ~ center(x)", panel, shift="C(person) + C(year)")[1]
    assert (sample.n_singletons, sample.n_missing) == (3, 0)
    assert design.n_groups == {"C(person)": 20, "C(year)": 6}
    assert sample.index.equals(panel.index)
    np.testing.assert_array_equal(sample.exog.toarray(), clean.exog.toarray())


def test_groups_without_two_weighted_rows_are_left_out(build, panel):
    weights = np.r_[np.zeros(11), np.ones(109)]
    with pytest.warns(VQRWarning, match="singletons"), pytest.warns(match=r"\[0\] of C\(person\)"):
        design, sample = build("y1 ~ x", panel, shift="C(person)", weights=weights)
    assert sample.positions.tolist() == list(range(12, 120))
    assert design.n_groups == {"C(person)": 18}


@pytest.mark.parametrize("dtype", [object, "category"])
def test_an_unseen_group_gives_nan_and_a_warning(build, panel, dtype):
    design, sample = build("y1 ~ x", panel.astype({"state": dtype}), shift="state")
    new = panel.iloc[:4].assign(state=["a", "zz", None, "a"], y1=[0, 0, 0, np.nan])
    with pytest.warns(VQRWarning, match="state='zz'.*1 of 4"):
        rows = design.rows(new)
    assert np.isnan(rows.exog.toarray()[:, 0]).tolist() == [False, True, True, True]
    assert np.isnan(rows.endog[:, 0]).tolist() == [False, True, True, True]
    np.testing.assert_array_equal(rows.exog.toarray()[0], sample.exog.toarray()[0])
    with pytest.raises(InputError, match="no fitted effect for state='zz'"):
        design.point({"state": "zz"})


def test_a_categorical_column_of_a_frame_is_a_fixed_effect(build, panel):
    controls = panel[["z", "person", "union"]].astype({"person": "category"})
    exog = panel[["x"]].assign(const=1.0)
    design, sample = from_arrays(panel[["y1", "y2"]], exog, shift=controls)
    assert design.columns[:4] == ["x", "const", "z", "person[T.1]"]
    assert (design.n_formula, design.fixed_effects) == (2, {"person": slice(3, 22)})
    dummies = pd.get_dummies(panel.person, drop_first=True)
    expected = np.column_stack([exog, panel.z, dummies, panel.union]).astype(float)
    by_position = np.column_stack([exog, controls.astype(float)])
    for matrix in (sample.exog, design.exog(panel).exog, design.exog(by_position).exog):
        np.testing.assert_array_equal(matrix.toarray(), expected)
    design, sample = from_arrays(panel.y1.to_numpy(), shift=panel[["x", "z"]].to_numpy())
    assert design.columns == ["const", "shift1", "shift2"]
    with pytest.raises(InputError, match="but shift has 5"):
        from_arrays(panel.y1, shift=np.ones(5))


def test_fixed_effects_have_no_marginal_effects(build, panel):
    design, sample = build("y1 ~ x + union", panel, shift="z + C(person)")
    effects = design.effects(sample.frame)
    assert list(effects.index) == ["x", "union[T.True]", "z"]
    np.testing.assert_allclose(effects[list(effects.index)], np.eye(3), rtol=1e-12)
    assert design.columns_of("person") == design.terms["C(person)"]


@pytest.mark.slow
def test_thousands_of_groups_take_little_memory(build):
    rng = np.random.default_rng(2)
    frame = pd.DataFrame(rng.normal(size=(60_000, 2)), columns=["y", "x"])
    frame = frame.assign(a=np.arange(60_000) % 6_000, b=rng.integers(0, 2_000, 60_000))
    tracemalloc.start()
    design, sample = build("y ~ x", frame, shift="C(a) + C(b)")
    design.point(), design.effects(sample.frame), design.rows(frame), design_state(design)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sample.exog.shape == (60_000, 8_000)
    assert peak < 50e6


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 25), min_size=1, max_size=3), st.integers(0, 1000))
def test_taking_out_groups_is_weighted_least_squares_on_dummies(counts, seed):
    rng = np.random.default_rng(seed)
    groups = [rng.integers(0, count, 60) for count in counts]
    columns, root = rng.normal(size=(60, 2)), rng.uniform(0.2, 2, (60, 1))
    dummies = np.hstack([np.eye(25)[each] for each in groups])
    fitted = dummies @ np.linalg.lstsq(root * dummies, root * columns, rcond=1e-12)[0]
    np.testing.assert_allclose(
        Within(groups, root[:, 0] ** 2)(columns), columns - fitted, atol=1e-9
    )
