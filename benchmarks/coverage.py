"""Do the intervals cover, and do the tests keep their size? A simulation with known truth.

    python -m benchmarks.coverage [--draws 500] [--jobs 2] [--only TEXT]

Each draw fits ``y ~ z1 + z2``, where z1 moves location and spread and z2 does nothing. With two
outcomes it also fits independent ones. Each row of the output is one cell of the design.
"""

import argparse
import warnings
import zlib
from dataclasses import dataclass

import joblib
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy import special
from statsmodels.tools.sm_exceptions import IterationLimitWarning

from vqrmodels import VQR, VQRWarning
from vqrmodels.datasets import simulate_location_scale, simulate_normal

CLUSTERS = {250: 50, 1000: 100, 5000: 250}
RANKS = np.array([[0.5, 0.5, 0.5, 0.5], [0.25, 0.75, 0.5, 0.5], [0.75, 0.25, 0.25, 0.75]])


@dataclass(frozen=True)
class Cell:
    design: str
    n: int
    d: int = 2
    grid: int | None = None
    method: str = "exact"

    def __str__(self):
        method = "" if self.method == "exact" else f", {self.method}"
        return f"{self.design}{method}, n={self.n}, d={self.d}, grid={self.grid or 'default'}"


CELLS = [
    *(
        Cell(design, n, d)
        for n in CLUSTERS
        for d in (1, 2, 3)
        for design in ("heteroskedastic", "skewed", "clustered")
    ),
    Cell("heteroskedastic", 250, grid=6),
    Cell("heteroskedastic", 1000, grid=12),
    Cell("heteroskedastic", 5000, grid=4),
    Cell("heteroskedastic", 5000, grid=12),
    Cell("heteroskedastic", 1000, method="entropic"),
    Cell("weighted", 1000),
    Cell("budget-like", 1000),
    Cell("normal reference", 1000),
    # Where the summary warns.
    Cell("heteroskedastic", 250, grid=12),
    Cell("10 clusters", 250),
    Cell("high leverage", 250),
    Cell("mass at zero", 1000),
    Cell("Sobol points", 1000, d=4),
]


def simulate(cell, dependence, rng):
    """Data, the true Q(u, z1) as a function, and the true average cross-derivative."""
    n, d = cell.n, cell.d
    clusters = {"clustered": CLUSTERS[n], "10 clusters": 10}.get(cell.design)
    sample = simulate_location_scale(
        n, d, dependence=dependence, skewed=cell.design == "skewed", clusters=clusters, seed=rng
    )
    if cell.design == "normal reference":
        sample = simulate_normal(n, d, seed=rng)
    data = sample.data.assign(z2=rng.random(n), w=rng.uniform(0.3, 2, n))

    def truth(u, z1):
        u = np.atleast_2d(u)
        if cell.design == "budget-like":  # lognormal, with spreads five to one
            spread = np.exp(special.ndtri(u) * [0.4, 0.6]) * [10, 2]
            return (0.5 + np.reshape(z1, (-1, 1))) * spread + u + dependence * u[:, ::-1]
        if cell.design == "mass at zero":  # the lowest 30% of y1
            return np.maximum(u - [0.3, 0], 0) * (0.5 + np.reshape(z1, (-1, 1)))
        rows = pd.DataFrame({"z1": np.broadcast_to(z1, len(u))})
        return sample.quantile(u, rows).to_numpy()

    if cell.design == "high leverage":
        data[["z1", "z2"]] = rng.lognormal(-1, 1.25, (n, 2))
    data[list(sample.ranks)] = truth(sample.ranks.to_numpy(), data["z1"].to_numpy())
    return data, truth, 0.0 if cell.design == "mass at zero" else sample.cross_derivative


def fit(cell, data, terms):
    normal = cell.design == "normal reference"
    model = VQR.from_formula(
        " + ".join(f"y{j + 1}" for j in range(cell.d)) + " ~ " + terms,
        data,
        weights="w" if cell.design == "weighted" else None,
        reference="normal" if normal else "uniform",
        grid=cell.grid,
    )
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}
    return model.fit(method=cell.method, **(clustered if "cluster" in data else {}))


def covers(table, truth):
    return ((table["ci_lower"] <= truth) & (truth <= table["ci_upper"])).to_numpy()


def draw(cell, number):
    """What one sample shows: for each measure, an array with an entry per interval or test."""
    warnings.simplefilter("ignore", VQRWarning)
    warnings.simplefilter("ignore", IterationLimitWarning)
    rng = np.random.default_rng([zlib.crc32(str(cell).encode()), number])
    data, truth, cross = simulate(cell, 0.5, rng)
    result, at = fit(cell, data, "z1 + z2"), {"z1": 0.5, "z2": 0.5}
    u = RANKS[:, : cell.d]
    u = special.ndtri(u) if cell.design == "normal reference" else u
    slopes = result.beta_surface(u=u).query("term == 'z1'")
    quantiles = result.quantile_surface(at, u=u)
    row = {
        "slopes": covers(slopes, (truth(u, 1.0) - truth(u, 0.0)).ravel()),
        "quantiles": covers(quantiles, truth(u, 0.5).ravel()),
    }
    if cell.d > 1:
        row["cross"] = covers(result.cross_derivatives(at).average, cross)
    for kind, term in (("size", "z2"), ("power", "z1")):
        row[f"{kind} no effect"] = result.test_no_effect(term).pvalue < 0.05
        row[f"{kind} constant"] = result.test_constant_effect(term).pvalue < 0.05
        row[f"{kind} two ranks"] = result.test_equal_ranks(u[1], u[2], term).pvalue < 0.05
    if cell.d == 2 and cell.design not in ("normal reference", "mass at zero"):
        null = fit(cell, simulate(cell, 0.0, rng)[0], "z1")
        row["size independence"] = null.test_independence().pvalue < 0.05
        row["size local map"] = (null.cross_derivatives({"z1": 0.5}).local["pvalue"] < 0.05).any()
        row["power independence"] = result.test_independence().pvalue < 0.05
    if cell.d == 1 and "cluster" not in data and number < 100:
        classical = smf.quantreg("y1 ~ z1 + z2", data).fit(0.5)
        row["se / QuantReg"] = (result.bse / classical.bse).to_numpy()
    return row


def run(cell, draws, jobs=1):
    """For each measure, the mean over draws of each of its entries."""
    rows = joblib.Parallel(jobs)(joblib.delayed(draw)(cell, number) for number in range(draws))
    return {
        key: np.atleast_1d(np.mean([row[key] for row in rows if key in row], axis=0))
        for key in rows[0]
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument(
        "--only", nargs="*", default=[""], help="cells whose names hold any of these"
    )
    args = parser.parse_args()
    for cell in CELLS:
        if any(text in str(cell) for text in args.only):
            shown = [
                f"{key} {values.min():.3f}" + (f"-{values.max():.3f}" if len(values) > 1 else "")
                for key, values in run(cell, args.draws, args.jobs).items()
            ]
            print(cell, *shown, sep=" | ", flush=True)


if __name__ == "__main__":
    main()
