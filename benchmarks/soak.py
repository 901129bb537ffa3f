"""Seeded awkward problems, each of which must certify, and match the whole LP where that is small.

python -m benchmarks.soak [--count 2000] [--first 0] [--jobs 2]
"""

import argparse
import sys
import time
import warnings

import joblib
import numpy as np
import pandas as pd

import vqrmodels
from benchmarks import whole_lp
from vqrmodels import VQR, reference

WHOLE_COLUMNS = 12_000
LIMITS = {"miss": 1e-6, "gap": 1e-8, "whole": 1e-7, "quantiles": 1e-5}


def covariates(rng, n):
    """A design of full rank, with some of: skew, a point of leverage near one, small categories."""
    columns = [np.ones(n)]
    for _ in range(rng.integers(0, 4)):
        kind = rng.choice(["uniform", "lognormal", "outlier", "category", "rare", "count", "cubic"])
        z = rng.random(n)
        if kind == "lognormal":
            z = rng.lognormal(sigma=1.5, size=n)
        elif kind == "outlier":
            z[rng.integers(n)] = 10 ** rng.uniform(1, 4)
        elif kind == "category":
            z = rng.permutation(np.arange(n) % 2)
        elif kind == "rare":
            z = rng.permutation(np.arange(n) < rng.integers(1, 4))
        elif kind == "count":
            z = rng.poisson(2, n)
        elif kind == "cubic":
            z = rng.lognormal(sigma=0.6, size=n)
            columns += [z**2, z**3]
        columns.append(z)
    x = np.column_stack(columns).astype(float)
    full = np.linalg.matrix_rank(x) == x.shape[1] and x.shape[1] < n / 2
    return x if full else x[:, :1]


def outcomes(rng, x, d):
    """Outcomes with some of: heavy tails, skew, rounding, a mass at zero, extreme units."""
    n = len(x)
    tails = rng.choice(["normal", "cauchy", "t", "lognormal", "uniform"])
    noise = {
        "normal": rng.standard_normal,
        "cauchy": rng.standard_cauchy,
        "t": lambda size: rng.standard_t(2, size),
        "lognormal": lambda size: rng.lognormal(sigma=1.5, size=size),
        "uniform": rng.random,
    }[tails]((n, d))
    z = x / np.abs(x).mean(axis=0)
    y = noise @ (np.eye(d) + rng.uniform(-0.4, 0.4, (d, d))) * np.sqrt(0.3 + z[:, -1:])
    y += rng.choice([0, 1]) * z @ rng.normal(size=(x.shape[1], d))
    ties = rng.choice(["none", "none", "rounded", "zeros", "all zeros"])
    if ties == "rounded":
        y = np.round(y / np.median(np.abs(y - np.median(y, axis=0)), axis=0) * rng.choice([1, 4]))
    elif ties == "zeros":
        y = np.maximum(y - np.quantile(y, 0.4, axis=0), 0)
    elif ties == "all zeros":
        y = np.abs(y) * rng.permutation(np.arange(n) % 3 > 0)[:, None]
    y *= 10 ** (rng.choice([0, 0, -6, 9]) + rng.choice([0, 0, 1.5]) * rng.uniform(-1, 1, d))
    return y, f"{tails}/{ties}"


def grid_options(rng, d, m):
    per_axis = max(round(m ** (1 / d)), 2)
    kind = rng.choice(["uniform", "uniform", "uneven", "normal", "ball", "sobol", "points"])
    if kind == "uneven":
        return kind, {"grid": [np.sort(rng.random(per_axis + j)) for j in range(d)]}
    if kind == "sobol":
        return kind, {"reference": reference.Sobol(m + d, seed=int(rng.integers(100)))}
    if kind == "points":
        points = reference.Points(rng.normal(size=(m + d, d)), rng.uniform(0.2, 1, m + d))
        return kind, {"reference": points}
    return kind, {"reference": str(kind), "grid": per_axis}


def problem(seed, largest=20_000):
    """A model, and a line about it."""
    rng = np.random.default_rng(seed)
    n = int(np.exp(np.log(12) + np.log(largest / 12) * rng.random() ** 2.5))
    d = int(rng.choice([1, 2, 2, 2, 3, 3, 4]))
    x = covariates(rng, n)
    y, shape = outcomes(rng, x, d)
    kind, options = grid_options(rng, d, int(np.exp(rng.uniform(np.log(4), np.log(200)))))
    weights = [None, None, rng.integers(1, 5, n), rng.lognormal(sigma=2, size=n)][rng.integers(4)]
    scale = "std" if rng.random() < 0.2 else None
    model = VQR(y, x, weights=weights, scale=scale, **options)
    return model, f"n={n} d={d} p={x.shape[1]} {kind} {shape}"


def whole_value(result):
    """The whole LP's value by SciPy, on columns and outcomes of unit size."""
    model = result.model
    endog = model.endog / model.scale.to_numpy()
    unit = np.abs(endog).mean()
    exog = np.linalg.qr(model.exog)[0] * np.sqrt(len(endog))
    arrays = result.grid.to_numpy(), result.grid_mass.to_numpy(), model.weights
    return whole_lp.solve(endog / unit, exog, *arrays, method="highs")[0] * unit, unit


def distance(result, other):
    """The largest difference between two fits' quantiles of the rows, in residual scales."""
    ranks = result.quantile_surface().iloc[:, : result.grid.shape[1]].to_numpy()
    u = ranks[np.random.default_rng(0).integers(len(ranks), size=len(result.model.endog))]
    difference = (result.predict(u=u) - other.predict(u=u)) / result.model.scale
    return difference.abs().max(axis=None) / result.residual_scale


def check(seed, largest=20_000, time_limit=600):
    """Fit one problem on the backend that its seed names; `fault` is empty if all is well."""
    solvers = vqrmodels.available_solvers()
    row = {"seed": seed, "solver": solvers[seed % len(solvers)], "fault": ""}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", vqrmodels.VQRWarning)
        try:
            model, row["problem"] = problem(seed, largest)
            start = time.perf_counter()
            result = model.fit(row["solver"], time_limit=time_limit)
            row["seconds"], row["certified_gap"] = time.perf_counter() - start, result.duality_gap
            small = len(model.endog) * len(result.grid) <= WHOLE_COLUMNS
            if small:
                row["quantiles"] = distance(result, model.fit(screen=False))
            finite = np.isfinite(result.bse).all() and result.ranks().notna().all(axis=None)
        except (vqrmodels.VQRError, Warning) as error:
            return row | {"fault": f"{type(error).__name__}: {error}"}
    row["miss"], row["gap"] = whole_lp.violations(result)
    if small:
        value, unit = whole_value(result)
        row["whole"] = abs(result.objective - value) / unit
    beyond = [f"{key} {row[key]:.1e}" for key, most in LIMITS.items() if row.get(key, 0) > most]
    row["fault"] = ", ".join(beyond if finite else [*beyond, "an error or rank is not finite"])
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    seeds = range(args.first, args.first + args.count)
    table = pd.DataFrame(joblib.Parallel(args.jobs)(map(joblib.delayed(check), seeds)))
    faults = table[table["fault"] != ""]
    for row in faults.itertuples():
        print(row.seed, row.solver, row.problem, row.fault)
    print(table.nlargest(5, "seconds")[["seed", "solver", "problem", "seconds"]].to_string())
    print(
        f"{len(table) - len(faults)} of {len(table)} passed; {table['whole'].count()} were also "
        f"solved whole. Worst values:\n{table[['certified_gap', *LIMITS]].max()}"
    )
    return 1 if len(faults) else 0


if __name__ == "__main__":
    sys.exit(main())
