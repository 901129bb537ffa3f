"""Many kinds of fit, saved by each format version, give the numbers that they gave then.

Never rewrite the files: run this module as a script to add the current version's.
"""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import vqrmodels
from vqrmodels import VQR, reference
from vqrmodels._storage.archive import FORMAT_VERSION

FIXTURES = Path(__file__).parents[1] / "fixtures"
NEW = pd.DataFrame(
    {
        "y1": [0.9, 1.6],
        "y2": [0.1, -0.4],
        "y3": [0.5, 0.2],
        "y4": [-0.3, 0.8],
        "z1": [0.3, 0.7],
        "z2": [0.6, 0.4],
        "g": ["b", "a"],
        "k": [2, 0],
        "flag": [True, False],
        "firm": [3, 11],
        "state": [0, 1],
        "year": [1, 4],
    }
)


def numbers(result):
    outcomes = list(result.beta().columns)
    u = result.beta_surface().iloc[[0, -1], : len(outcomes)].to_numpy()
    values = {
        "objective": [result.objective, result.duality_gap, result.residual_scale],
        "settings": [result.epsilon or 0.0, result.bandwidth or 0.0, result.nobs],
        "potentials": result.potentials.iloc[:3],
        "params": result.params,
        "predict": result.predict(NEW, u),
        "ranks": result.ranks(NEW),
        "score": result.score(NEW),
        "margeff": result.get_margeff().summary_frame()[["estimate", "std_err"]],
    }
    if result.cov_type != "none":
        values |= {"bse": result.bse, "conf_int": result.at(u[0]).conf_int()}
    if len(outcomes) > 1:
        values["cross"] = result.cross_derivatives(joint=True).average[["estimate", "std_err"]]
    if result.model.endog is not None:
        values |= {"psi": result.psi.head(3), "plan": result.coupling[[0]] @ result.model.endog}
    return {key: np.asarray(value, float).tolist() for key, value in values.items()}


def of_one_cluster(result):
    """Which coefficients are those of a firm's own effect, where firms are the clusters."""
    names = result.params.index
    has_any = result.cov_type == "cluster" and names.str.contains("C(firm)", regex=False).any()
    return has_any & names.str.contains(r"Intercept|C\(firm\)")


SAVED = {
    f"{path.parent.name}/{name}": expected
    for path in sorted(FIXTURES.glob("version-*/numbers.json"))
    for name, expected in json.loads(path.read_text()).items()
}


def test_every_version_has_files():
    versions = {f"version-{number}" for number in range(1, FORMAT_VERSION + 1)}
    assert {name.partition("/")[0] for name in SAVED} == versions
    assert {path.stem for path in FIXTURES.glob("version-*.json")} == versions


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::vqrmodels.VQRWarning")
@pytest.mark.parametrize("name", SAVED)
def test_a_saved_fit_gives_its_numbers_also_when_saved_again(name, tmp_path):
    path = FIXTURES / name
    result = vqrmodels.load(path) if name.endswith(".vqr") else pickle.loads(path.read_bytes())
    if isinstance(result, VQR):
        assert_allclose(result.fit().objective, SAVED[name]["objective"][0], rtol=1e-9)
        return
    result.save(tmp_path / "again.vqr")
    for each in (result, vqrmodels.load(tmp_path / "again.vqr")):
        found = numbers(each)
        assert found.keys() == SAVED[name].keys()
        for key, expected in SAVED[name].items():
            # What rests on one cluster has no interval. Older files do not say what that is.
            if key == "conf_int" and not name.startswith(("version-1", "version-2")):
                expected = np.where(of_one_cluster(each)[:, None], np.nan, expected)
            assert_allclose(found[key], expected, rtol=1e-6, atol=1e-10, err_msg=key)
    assert "Vector Quantile Regression" in result.summary().as_text()


def fits():
    rng, n = np.random.default_rng(0), 120
    data = pd.DataFrame({"z1": rng.random(n), "z2": rng.random(n), "g": ["a", "b", "c"] * 40})
    data = data.assign(k=rng.integers(0, 3, n), flag=rng.random(n) < 0.5, firm=data.index // 6)
    data = data.assign(w=data.index % 4, **{f"y{j}": data.z1 + rng.normal(size=n) for j in "1234"})
    firms = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    two_way = {"cov_type": "cluster", "cov_kwds": {"groups": ["firm", "year"]}}
    data["year"] = data.index % 6
    data["state"] = data["firm"] // 10
    rounded = data.round({"y1": 0, "y2": 0})

    def model(formula="y1 + y2 ~ z1", **options):
        return VQR.from_formula(formula, data, **options)

    contrasts = "y1 + y2 ~ C(g, Sum) + C(k, Poly) + flag:z1 + C(k, Treatment(1)):center(z2)"
    splines = "y1 + y2 ~ bs(z1, df=3) + cr(z2, df=3, constraints='center')"
    arrays = data[["y1", "y2"]], data[["z1"]].assign(const=1.0)
    yield "splines.vqr", model(splines, grid=3).fit()
    yield "contrasts.vqr", model(contrasts, grid=2).fit()
    yield "transforms.vqr", model("y1 + y2 ~ 0 + g + np.log(z1) + standardize(z2)", grid=3).fit()
    yield "weights.vqr", model(weights="w", grid=[3, 4], scale=[2, 1]).fit()
    yield "clusters.vqr", model(grid=4).fit(**firms)
    yield "bootstrap.vqr", model(grid=3).fit(**firms).bootstrap(6, seed=0)
    yield "entropic.vqr", model(grid=4).fit(method="entropic")
    yield "epsilon.pickle", model(grid=3).fit(method="entropic", epsilon=0.1, **firms)
    yield "no-errors.vqr", model("y1 ~ z1", grid=[[0.1, 0.3, 0.6, 0.9]]).fit(cov_type="none")
    yield "arrays.vqr", VQR(*arrays, grid=3).fit(cov_kwds={"bandwidth": 0.5})
    yield "normal.vqr", model(reference="normal", grid=4).fit()
    yield "ball.vqr", model(reference="ball", grid=4).fit()
    yield "sobol.vqr", model(reference=reference.Sobol(16, "normal", 3)).fit()
    yield "points.vqr", model(reference=reference.Points(rng.random((12, 2)))).fit()
    sample = reference.Empirical(rng.normal(size=(60, 2)), size=12)
    yield "empirical.vqr", model(reference=sample).fit()
    four, effects = "y1 + y2 + y3 + y4 ~ z1", "z2 + C(firm) + g"
    yield "four-outcomes.vqr", model(four).fit()
    yield "shift.vqr", model(shift="z2 + flag", grid=3, scale="robust").fit()
    yield "fixed-effects.vqr", model(shift=effects, weights="w", grid=3).fit(**firms)
    yield "fixed-effects.pickle", model(shift=effects, grid=3).fit(method="entropic")
    yield "array-shift.vqr", VQR(*arrays, shift=data[["z2", "g"]], grid=3).fit()
    yield "degree.vqr", model(splines, degree=1, grid=4).fit()
    yield "degree-sobol.vqr", model(degree=2, reference=reference.Sobol(16)).fit()
    yield "pairwise.vqr", model(four, pairwise=True, degree=1, shift="z2", grid=3).fit()
    yield "dither.vqr", VQR.from_formula("y1 + y2 ~ z1", rounded, grid=3, dither=1, seed=4).fit()
    yield "hac.vqr", model(grid=3).fit(cov_type="HAC", cov_kwds={"maxlags": 3})
    yield "two-way.vqr", model(grid=3).fit(**two_way)
    yield "blocks.vqr", model(shift="z2", grid=3).fit().bootstrap(6, seed=0, block=5)
    yield "score-draws.vqr", model(grid=3).fit(**firms).bootstrap(6, seed=0, method="score")
    yield "overlapping.vqr", model(shift="C(firm) + C(state):C(year)", grid=3).fit(**firms)
    yield "trends.vqr", model(shift="C(firm) + C(year) + C(firm):year", grid=3).fit()
    instrumented = model(shift="g", instruments={"z1": "z2"}, grid=3)
    yield "instruments.vqr", instrumented.fit(**firms)
    yield "restricted-model.pickle", model(shift=effects, degree=1, grid=4)
    yield "model.pickle", model(splines, weights="w", grid=3)
    for name, result in {
        "splines": model(splines, grid=2).fit(**firms),
        "bootstrap": model(grid=3).fit().bootstrap(6, seed=0),
        "entropic": model(reference="normal", grid=3).fit(method="entropic"),
        "fixed-effects": model(shift=effects, degree=1, grid=3).fit(**two_way),
        "overlapping": model(shift="C(firm) + C(state):C(year)", grid=3).fit(),
        "pairwise": model(four, pairwise=True, grid=3).fit(cov_type="HAC"),
    }.items():
        result.remove_data()
        yield f"{name}-no-rows.vqr", result


def write_fixtures(folder):
    folder.mkdir()
    recorded = {}
    for name, saved in fits():
        recorded[name] = numbers(saved.fit() if isinstance(saved, VQR) else saved)
        if name.endswith(".vqr"):
            saved.save(folder / name)
        else:
            (folder / name).write_bytes(pickle.dumps(saved))
    (folder / "numbers.json").write_text(json.dumps(recorded))


if __name__ == "__main__":
    warnings.simplefilter("ignore", vqrmodels.VQRWarning)
    write_fixtures(FIXTURES / f"version-{FORMAT_VERSION}")
