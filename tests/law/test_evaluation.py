"""Held-out scores, against scoringrules, closed forms, statsmodels and fits made by hand."""

import pickle
import sys
import warnings
from unittest import mock

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.spatial.distance import cdist

import vqrmodels
from vqrmodels import VQR, InputError, VQRWarning, cross_validate

FORMULA = "a + b ~ x"


def sample(n, seed=0):
    x, a, b = np.random.default_rng(seed).normal(size=(3, n))
    data = pd.DataFrame({"x": x, "a": x + a, "b": 3 * (0.6 * a + 0.8 * b)})
    return data.assign(g=np.arange(n) % 20, t=np.arange(n) % 2, w=1.0 + np.arange(n) % 3)


@pytest.fixture(scope="module")
def data():
    return sample(300)


@pytest.fixture(scope="module")
def result(data):
    return VQR.from_formula(FORMULA, data, grid=3).fit()


@pytest.fixture(scope="module")
def rules():
    with mock.patch.dict(sys.modules, numba=None):  # or its import compiles kernels for seconds
        return pytest.importorskip("scoringrules")


@settings(max_examples=3)
@given(seed=st.integers(0, 100))
def test_the_scores_are_scoringrules_on_the_same_draws(rules, seed):
    """With a dummy for each cell, a row's law is its cell's own rows."""
    data = sample(240, seed).assign(c=lambda rows: np.exp(rows["a"] + rows["x"]))
    fitted, new = data[:200], data[200:]
    found = VQR.from_formula("a + b + c ~ t", fitted, grid=2).fit().evaluate(new).by_row
    y = new[list("abc")].to_numpy()
    draws = np.array([fitted.loc[fitted["t"] == t, list("abc")] for t in new["t"]])
    unit = y.std(axis=0)
    scaled = y / unit, draws / unit
    assert_allclose(found["energy"], rules.es_ensemble(*scaled, backend="numpy"))
    assert_allclose(found["variogram"], rules.vs_ensemble(*scaled, p=0.5, backend="numpy"))
    crps = rules.crps_ensemble(y, draws, 1, estimator="nrg", backend="numpy")
    assert_allclose(found.filter(like="crps"), crps)
    assert_allclose(found.filter(like="pit"), (draws < y[:, None]).mean(axis=1), atol=1e-12)


@settings(max_examples=5)
@given(seed=st.integers(0, 100))
def test_sampled_pairs_move_a_difference_by_under_a_tenth_of_its_error(seed):
    """The laws have too many points for all pairs. They are nearly equal, as t does nothing."""
    data = sample(680, seed).assign(c=lambda rows: np.exp(rows["a"] + rows["x"]))
    fitted, new = data[:640], data[640:]
    scaled = data[list("abc")].to_numpy() / new[list("abc")].to_numpy().std(axis=0)
    draws, y = scaled[:640], scaled[640:]

    def energy(draws, y):
        return cdist(y, draws).mean() - cdist(draws, draws).mean() / 2

    exact = np.mean([energy(draws[t::2], y[t::2]) for t in (0, 1)]) - energy(draws, y)
    fits = [VQR.from_formula(f"a + b + c ~ {terms}", fitted, grid=2).fit() for terms in "t1"]
    found = (fits[0].evaluate(new) - fits[1].evaluate(new)).scores().loc["energy"]
    assert abs(found["estimate"] - exact) < found["std_err"] / 10


def test_normal_data_get_the_closed_forms():
    new = sample(300, seed=1)
    found = VQR.from_formula(FORMULA, sample(10_000), grid=4).fit().evaluate(new).by_row
    z = new["b"] / 3
    crps = 3 * (z * (2 * special.ndtr(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert found["crps:b"].mean() == pytest.approx(crps.mean(), rel=0.01)
    assert_allclose(found["pit:a"], special.ndtr(new["a"] - new["x"]), atol=0.04)
    # A calibrated forecast's mean energy score is half of E|X - X'|, an elliptic integral.
    unit = new[["a", "b"]].std(ddof=0).to_numpy()
    least, most = np.linalg.eigvalsh(2 * np.array([[1, 1.8], [1.8, 9]]) / np.outer(unit, unit))
    expected = np.sqrt(2 * most / np.pi) * special.ellipe(1 - least / most) / 2
    assert found["energy"].mean() == pytest.approx(expected, abs=3 * found["energy"].sem())


@pytest.mark.filterwarnings("ignore:.*point mass")
def test_pits_are_uniform_at_a_mass():
    data = sample(1600).assign(a=lambda rows: rows["a"].clip(lower=0))
    pits = VQR.from_formula("a ~ x", data[:1200]).fit().evaluate(data[1200:]).by_row["pit:a"]
    assert stats.kstest(pits, "uniform").pvalue > 0.01


@pytest.mark.parametrize("cov_type", ["robust", "cluster", "HAC"])
def test_a_differences_errors_are_statsmodels_under_the_fits_dependence(data, cov_type, tmp_path):
    new = sample(200, seed=1)
    ours = {"robust": None, "cluster": {"groups": "g"}, "HAC": {"maxlags": 4}}[cov_type]
    evaluations = []
    for formula in (FORMULA, "b + a ~ 1"):
        model = VQR.from_formula(formula, data, weights="w", grid=3)
        model.fit(cov_type=cov_type, cov_kwds=ours).save(tmp_path / "fit.vqr")
        evaluations.append(vqrmodels.load(tmp_path / "fit.vqr").evaluate(new))
    first, second = evaluations
    table = (first - second).scores()
    assert list(table.index) == ["energy", "variogram", "crps:a", "crps:b"]
    theirs = {"cov_type": "HC1"} if ours is None else {"cov_type": cov_type, "cov_kwds": ours}
    if cov_type == "cluster":
        theirs["cov_kwds"] = {"groups": new["g"]}
    for name, row in table.iterrows():
        mean = sm.WLS(first.by_row[name] - second.by_row[name], np.ones(200), new["w"]).fit(
            **theirs
        )
        assert row["estimate"] == pytest.approx(mean.params.item())
        assert row["std_err"] == pytest.approx(mean.bse.item(), rel=0.02)
    assert table.loc["crps:a", "ci_upper"] < 0


def test_clusters_that_the_new_rows_do_not_name_are_asked_for(data):
    fit = VQR.from_formula(FORMULA, data, grid=2).fit(
        cov_type="cluster", cov_kwds={"groups": data["g"].to_numpy()}
    )
    with pytest.raises(InputError, match="cov_kwds"):
        fit.evaluate(data)
    held = fit.evaluate(data, cov_type="cluster", cov_kwds={"groups": ["g", "w"]})
    assert "20 and 3 clusters" in str(held.summary())


@pytest.mark.parametrize(("terms", "shift"), [("x + C(t)", None), ("x", "C(t)"), ("x + k", None)])
def test_rows_that_cannot_be_scored_are_counted_and_left_out_of_a_difference(
    data, result, terms, shift
):
    def labelled(rows):
        return rows.assign(k=pd.Categorical(rows["t"].astype(str)))

    new = sample(50, seed=1)
    new.loc[[3, 4], "t"] = 7
    new.loc[9, "a"] = np.nan
    fit = VQR.from_formula(f"a + b ~ {terms}", labelled(data), shift=shift, grid=2).fit()
    with pytest.warns(VQRWarning, match="3 of the 50 rows") as caught:
        held = fit.evaluate(labelled(new))
    assert len(caught) == 1
    assert held.by_row.index[held.by_row["energy"].isna()].tolist() == [3, 4, 9]
    with pytest.warns(VQRWarning, match="1 of the 50 rows"):
        other = result.evaluate(new)
    paired = (held.by_row - other.by_row).iloc[:, :4].dropna().mean()
    assert_allclose((held - other).scores()["estimate"], paired[(held - other).scores().index])


def test_a_difference_refuses_other_rows_outcomes_and_weights(data, result):
    held = result.evaluate(data[:50])
    others = {
        "same held-out rows": result.evaluate(sample(50, seed=1)),
        "same outcomes": VQR.from_formula("a ~ x", data, grid=3).fit().evaluate(data[:50]),
        "weigh the rows": result.evaluate(data[:50], "w"),
    }
    for message, other in others.items():
        with pytest.raises(InputError, match=message):
            held - other


@pytest.mark.filterwarnings("ignore:Each of the 6 terms")
def test_each_fold_learns_from_its_own_rows_alone(data):
    power = 2  # noqa: F841 (the formula reads it)
    formula = "a + I(100 * b) ~ bs(x, df=4) + I(t**power)"
    folds = [(range(100), range(100, 200)), (range(200), range(200, 300))]
    held = cross_validate(formula, data, cv=folds, weights="w")
    assert held.by_row.index.tolist() == list(range(100, 300))
    for training, rows in folds:
        fit = VQR.from_formula(formula, data.iloc[training], weights="w").fit()
        by_hand = fit.evaluate(data.iloc[rows]).by_row.iloc[:, 2:]
        assert_allclose(held.by_row.loc[rows, by_hand.columns], by_hand, atol=1e-9)
    means = np.average(held.by_row.iloc[:, :4], axis=0, weights=data["w"][100:])
    assert_allclose(held.scores()["estimate"], means)


@pytest.mark.parametrize(
    "options", [{"groups": "g"}, {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}]
)
def test_groups_and_clusters_stay_whole(data, options):
    with pytest.raises(InputError, match="No row can be scored"):
        cross_validate(FORMULA, data, cv=2, shift="C(g)", grid=2, **options)
    assert "20 clusters" in str(cross_validate(FORMULA, data, cv=2, grid=2, **options))


def test_a_time_series_is_cut_into_stretches_with_gaps(data):
    options = {"grid": 2, "cov_type": "HAC", "cov_kwds": {"maxlags": 5}}
    folds = [(range(155, 300), range(150)), (range(145), range(150, 300))]
    by_hand = cross_validate(FORMULA, data, cv=folds, **options)
    assert_allclose(
        cross_validate(FORMULA, data, cv=2, **options).by_row.iloc[:, 1:],
        by_hand.by_row.iloc[:, 1:],
    )


def test_scikit_learns_splitters(data):
    selection = pytest.importorskip("sklearn.model_selection")
    held = cross_validate(FORMULA, data, cv=selection.TimeSeriesSplit(2, gap=4), grid=2)
    assert held.by_row.index[0] == 100
    shuffled = selection.KFold(2, shuffle=True)
    first, second = (cross_validate(FORMULA, data, cv=shuffled, grid=2) for _ in range(2))
    pd.testing.assert_frame_equal(first.by_row, second.by_row)
    with pytest.raises(InputError, match="rows of one group"):
        cross_validate(FORMULA, data, cv=selection.KFold(2), groups="g")


def test_one_seed_gives_one_answer_for_any_n_jobs(data):
    """The bootstrap's test on Dask also spreads folds over processes."""

    def scores(**options):
        return cross_validate(FORMULA, data, cv=2, grid=2, method="entropic", **options).by_row

    with joblib.parallel_config(backend="threading"):
        pd.testing.assert_frame_equal(scores(seed=1, n_jobs=2), scores(seed=1))
    assert not scores(seed=2).equals(scores(seed=1))


def test_scores_that_will_take_long_warn_before_they_start():
    data = sample(100_000)
    result = VQR.from_formula(FORMULA, data, grid=2).fit(cov_type="none")
    with warnings.catch_warnings():
        warnings.simplefilter("error", VQRWarning)
        with pytest.raises(VQRWarning, match=r"100,000 held-out .* 80,000 fitted .* 27 minutes"):
            cross_validate(FORMULA, data)
        with pytest.raises(VQRWarning, match=r"20,000 held-out .* 100,000 fitted .* 7 minutes"):
            result.evaluate(data[:20_000])


def test_a_fold_that_cannot_be_fitted_is_named_with_its_cause(data):
    folds = [(range(200), range(200, 300)), (range(0, 300, 2), range(1, 300, 2))]
    with pytest.raises(InputError, match=r"Fold 2 of 2 cannot be fitted.*\bt\b"):
        cross_validate("a ~ x + t", data, cv=folds, grid=2)


@pytest.mark.parametrize(
    ("cv", "message"),
    [
        (1, "cv"),
        (301, "more than the 300 rows"),
        ("five", "number of folds"),
        ([], "no folds"),
        ([(range(200), range(100, 300))], "also fits"),
        ([(range(200), [400])], "below 300"),
    ],
)
def test_bad_folds_are_refused(data, cv, message):
    with pytest.raises(InputError, match=message):
        cross_validate(FORMULA, data, cv=cv)


def test_the_summary_and_the_figure_show_users_text_as_it_is(data, capsys):
    named = data.rename(columns={"a": "<$a_1$>"})
    held = cross_validate('Q("<$a_1$>") + b ~ x', named, cv=2, grid=2, progress=True)
    assert "%|" in capsys.readouterr().err
    held = pickle.loads(pickle.dumps(held))
    assert "&lt;$a_1$&gt;: 90%" in held._repr_html_()
    assert r"\$a\_1\$" in held.summary().as_latex()
    pytest.importorskip("matplotlib")
    bars = held.plot().axes[1].patches[:10]
    counts = np.histogram(held.by_row["pit:b"], 10, (0, 1))[0]
    assert_allclose([bar.get_height() for bar in bars], counts / 30)
    assert not (held - held).plot().axes[0].lines[0].get_ydata().any()
