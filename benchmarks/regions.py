"""Coverage and size of 90% conformal regions, beside conformal ellipses and boxes.

    python -m benchmarks.regions [--only formulas sets banana peer] [--data FOLDER]

`formulas` gives the table of docs/distribution.md, and the others those of docs/learn.md. `sets`
reads the five data sets of Braun, Aolaritei, Jordan and Bach as NAME.npz, with arrays X and Y.
`peer` runs the `vqr` package in an environment of its own, made on first use.
"""

import argparse
import json
import math
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
from joblib import Parallel, delayed
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.preprocessing import QuantileTransformer
from statsmodels.regression.quantile_regression import QuantReg

from benchmarks import speed
from vqrmodels import VQR, VQRWarning, datasets
from vqrmodels.learn import VQRRegressor

LEVEL = 0.9
VARIANTS = [("uniform", "ranks"), ("normal", "ranks"), ("ball", "ranks"), ("uniform", "density")]
PUBLISHED = {"energy": 0.97, "bias": 1.26, "house": 1.33, "casp": 1.32, "taxi": 3.18}
LEARNER = HistGradientBoostingRegressor(max_iter=50, learning_rate=0.2)
BANANA_AT = np.array([[0.125], [0.375], [0.625], [0.875]])
DRAWS = 1000


def calibrated(scores):
    return np.sort(scores)[math.ceil(LEVEL * (len(scores) + 1)) - 1]


def quiet(work, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", VQRWarning)
        return work(seed)


def over(work, seeds, jobs):
    """A frame with the rows that `work` gives for each seed."""
    found = Parallel(jobs)(delayed(quiet)(work, seed) for seed in seeds)
    return pd.DataFrame([row for rows in found for row in rows])


def line(*cells, header=False):
    shown = [f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells]
    print("| " + " | ".join(shown) + " |" + header * ("\n|" + " --- |" * len(cells)), flush=True)


def table(title, frame):
    means = frame.groupby("Region", sort=False).mean().reset_index()
    print(f"\n{title}\n")
    line(*means.columns, header=True)
    for row in means.itertuples(index=False):
        line(*row)


# Formulas: all methods get the same rows and terms, and follow them in location and in spread.


def box(y, x):
    """Conformalised quantile regression for each outcome; returns a score and an area function."""
    tail = (1 - math.sqrt(LEVEL)) / 2
    low, high = (
        np.column_stack([QuantReg(column, x).fit(q, max_iter=10_000).params for column in y.T])
        for q in (tail, 1 - tail)
    )

    def half(x):
        return np.maximum(x @ (high - low) / 2, 0.1 * y.std(axis=0))

    def score(y, x):
        return np.max(np.abs(y - x @ (high + low) / 2) / half(x), axis=1)

    return score, lambda x, radius: np.prod(2 * radius * half(x), axis=1)


def ellipse(y, x):
    """Least squares, with a linear model for the size of each outcome's residuals."""
    slopes = np.linalg.lstsq(x, y, rcond=None)[0]
    residuals = y - x @ slopes
    sizes = np.linalg.lstsq(x, np.abs(residuals), rcond=None)[0]

    def spread(x):
        return np.maximum(x @ sizes, 0.1 * residuals.std(axis=0))

    root = np.linalg.cholesky(np.cov((residuals / spread(x)).T))

    def score(y, x):
        return np.linalg.norm(np.linalg.solve(root, ((y - x @ slopes) / spread(x)).T), axis=0)

    return score, lambda x, radius: np.pi * radius**2 * np.linalg.det(root) * spread(x).prod(axis=1)


def by_formula(formula, parts, variants=VARIANTS, rivals=(box, ellipse), **options):
    """Each method's coverage of the test rows, and its mean area at them."""
    training, calibration, test = parts
    for reference, method in variants:
        model = VQR.from_formula(formula, training, reference=reference, **options)
        regions = model.fit(cov_type="none").conformalize(calibration, LEVEL, method=method)
        covered = regions.contains(test).mean()
        area = regions.volume(test).mean()
        yield {"Region": f"{reference}, {method}", "Coverage": covered, "Area": area}
    fitted, held, new = (
        [np.asarray(side) for side in patsy.dmatrices(formula, part)] for part in parts
    )
    for rival in rivals:
        score, areas = rival(*fitted)
        radius = calibrated(score(*held))
        covered = np.mean(score(*new) <= radius)
        area = areas(new[1], radius).mean()
        yield {"Region": rival.__name__, "Coverage": covered, "Area": area}


def budgets_split(budgets, seed):
    rows = budgets.sample(frac=1, random_state=seed)
    parts = rows[:760], rows[760:1140], rows[1140:]
    return list(by_formula("food + fuel ~ np.log(totexpend)", parts))


def banana_parts(seed):
    rows = datasets.simulate_banana(6000, seed)
    return rows[:2000], rows[2000:4000], rows[4000:]


def formulas(options):
    seeds = range(options.seed, options.seed + 2 * options.splits)
    found = over(partial(budgets_split, datasets.load_uk_budgets()), seeds, options.jobs)
    table(f"UK budgets, {len(seeds)} splits", found)
    seeds = seeds[: max(options.splits // 2, 1)]
    found = over(lambda s: list(by_formula("y1 + y2 ~ z1", banana_parts(s))), seeds, options.jobs)
    table(f"Banana, {len(seeds)} samples", found)


# Learned features


def from_residuals(residuals, spread, correlation):
    """Scores, and areas at the score one, of an ellipse and a box with two outcomes."""
    a, b = (residuals / spread).T
    scale = spread.prod(axis=1)
    square = (a**2 - 2 * correlation * a * b + b**2) / (1 - correlation**2)
    yield "ellipse", np.sqrt(square), np.pi * scale * np.sqrt(1 - correlation**2)
    yield "box", np.maximum(np.abs(a), np.abs(b)), 4 * scale


def rivals_of(est, X, Y, cut):
    """Ellipses and boxes from the estimator's own copies of the learner; rows to `cut` calibrate.

    The plain ones take the learner's mean and absolute residual as they come, with one correlation.
    The refined ones take the location, spread and correlation that standardise VQR's outcomes.
    """
    learned = est._features.learners.features(X)
    _, affine = est._design(X)
    residuals = Y - learned["location"]
    spread = np.maximum(learned["spread"], 0.05)
    spread *= np.abs(residuals / spread)[:cut].mean(axis=0)
    kinds = {
        "plain": (residuals, spread, np.corrcoef((residuals / spread)[:cut].T)[0, 1]),
        "refined": (Y - affine.location, affine.spread, np.tanh(affine.fisher[:, 0])),
    }
    for kind, parts in kinds.items():
        for name, scores, areas in from_residuals(*parts):
            radius = calibrated(scores[:cut])
            yield f"{kind} {name}", scores[cut:] <= radius, radius**2 * areas[cut:]


def learned_regions(X, Y, fitted, held, seed):
    """For each kind of region: whether it holds each test row, and its area there."""
    est = VQRRegressor(LEARNER, random_state=seed).fit(X[:fitted], Y[:fitted])
    regions = est.conformalize(X[fitted:held], Y[fitted:held], LEVEL)
    yield "VQRRegressor", regions.contains(X[held:], Y[held:]), regions.volume(X[held:])
    yield from rivals_of(est, X[fitted:], Y[fitted:], held - fitted)


def set_split(path, seed):
    """X and Y are made normal on the training rows. Fifths are by rank, with ties kept together."""
    with np.load(path) as data:
        order = np.random.default_rng(seed).permutation(len(data["X"]))
        X, Y = data["X"][order], data["Y"][order]
    shares = (0.7, 0.85) if path.stem == "energy" else (0.8, 0.9)
    fitted, held = (int(share * len(X)) for share in shares)
    fifths = (5 * (pd.DataFrame(X).rank() - 0.5) // len(X)).to_numpy()[held:]
    normal = QuantileTransformer(
        n_quantiles=min(fitted, 1000), output_distribution="normal", random_state=seed
    )
    X, Y = (normal.fit(part[:fitted]).transform(part) for part in (X, Y))
    return [
        {"Region": name, "inside": inside, "size": np.sqrt(areas.mean()), "fifths": fifths}
        for name, inside, areas in learned_regions(X, Y, fitted, held, seed)
    ]


def worst_fifths(rows):
    """For each covariate, the least coverage in a fifth of it, over all splits' test rows."""
    inside = pd.Series(np.concatenate(list(rows.inside)))
    fifths = np.vstack(list(rows.fifths))
    groups = (inside.groupby(column).agg(["mean", "size"]) for column in fifths.T)
    return [each["mean"][each["size"] >= len(inside) / 20].min() for each in groups]


def sets(options):
    seeds = range(options.seed, options.seed + options.splits)
    print(f"\nThe root of the mean area, over {len(seeds)} splits; {LEARNER}\n")
    rivals = [f"{kind} {name}" for kind in ("plain", "refined") for name in ("ellipse", "box")]
    names = ["Coverage", "Worst fifth", "Size", "Published", *map(str.capitalize, rivals)]
    line("Data", *names, "Over best plain", "Over best refined", header=True)
    notes = []
    for name in options.sets:
        path = options.data / f"{name}.npz"
        if not path.exists():
            print(f"Skipped: {path} is missing. Give its folder with --data.")
            continue
        found = over(partial(set_split, path), seeds, options.jobs)
        ours = found[found.Region == "VQRRegressor"]
        sizes = found.groupby("Region")["size"].mean()
        size = sizes["VQRRegressor"]
        worst = worst_fifths(ours)
        ratios = [size / sizes[pair].min() for pair in (rivals[:2], rivals[2:])]
        covered = ours.inside.map(np.mean).mean()
        line(name, covered, min(worst), size, f"{PUBLISHED[name]}", *sizes[rivals], *ratios)
        theirs = min(worst_fifths(found[found.Region == "plain ellipse"]))
        each = " ".join(f"{value:.2f}" for value in worst)
        notes.append(f"{name}: {each} (the plain ellipse's worst is {theirs:.3f})")
    print("\nCoverage in the worst fifth of each covariate", *notes, sep="\n", flush=True)


def banana_sample(seed):
    parts = banana_parts(seed)
    rows = pd.concat(parts).to_numpy()
    found = [
        {"Region": name, "Coverage": inside.mean(), "Area": areas.mean()}
        for name, inside, areas in learned_regions(rows[:, 2:], rows[:, :2], 2000, 4000, seed)
    ]
    for terms, grid in (
        ("z1", None),
        ("z1", 30),
        ("bs(z1, df=3, lower_bound=0, upper_bound=1)", 20),
    ):
        (row,) = by_formula(f"y1 + y2 ~ {terms}", parts, VARIANTS[-1:], (), grid=grid)
        found.append(row | {"Region": f"formula {terms}, grid={grid}"})
    return found


def banana(options):
    seeds = range(options.seed, options.seed + max(options.splits // 2, 1))
    table(f"Banana, {len(seeds)} samples", over(banana_sample, seeds, options.jobs))


def true_draws(seed):
    """`datasets.simulate_banana`'s law at each of `BANANA_AT`, (places, draws, 2)."""
    rng = np.random.default_rng(seed)
    t = rng.uniform(-1, 1, (len(BANANA_AT), DRAWS))
    curve = np.dstack([(1 + BANANA_AT / 2) * t, BANANA_AT + (1.5 + BANANA_AT) * t**2])
    return curve + rng.normal(0, 0.1, curve.shape)


def distance(draws, truth):
    """The mean over the places of the 1-Wasserstein distance between two samples."""
    costs = (cdist(a, b) for a, b in zip(draws, truth, strict=True))
    return float(np.mean([cost[linear_sum_assignment(cost)].mean() for cost in costs]))


def peer(options):
    rows = banana_parts(options.seed)[0].to_numpy()
    truth = true_draws(options.seed)
    X, Y = rows[:, 2:], rows[:, :2]
    VQRRegressor().fit(X[:200], Y[:200])  # loads the compiled kernels
    print("\nBanana, 2,000 rows on 20 x 20, one thread\n")
    line("Fit", "Seconds", "Distance from the true law", header=True)
    for name, learner in (("VQRRegressor, boosted", LEARNER), ("VQRRegressor, linear", None)):
        start = time.perf_counter()
        est = VQRRegressor(learner, grid=20, random_state=options.seed).fit(X, Y)
        line(name, time.perf_counter() - start, distance(est.sample(BANANA_AT, DRAWS), truth))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.npz"
        np.savez(path, z=X, y=Y, at=BANANA_AT)
        python = options.vqr_python or speed.vqr_python()
        command = python, speed.HERE / "peer_vqr.py", path, "20", str(DRAWS)
        theirs = json.loads(speed.output(*command, env=speed.ONE_THREAD).splitlines()[-1])
    line("vqr 1.0.0, its network", theirs["seconds"], distance(np.array(theirs["draws"]), truth))
    line("Other draws from the true law", "", distance(true_draws(options.seed + 1), truth))


def main():
    cases = {case.__name__: case for case in (formulas, sets, banana, peer)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=cases, default=list(cases))
    parser.add_argument("--data", type=Path, default=speed.HERE.parents[1] / "shared/data/regions")
    parser.add_argument("--sets", nargs="+", choices=PUBLISHED, default=list(PUBLISHED))
    parser.add_argument("--splits", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0, help="of the first split")
    parser.add_argument("--jobs", type=int, default=-1, help="splits that run at once")
    parser.add_argument("--vqr-python", help="a Python that has the vqr package")
    options = parser.parse_args()
    for name in options.only:
        start = time.perf_counter()
        cases[name](options)
        print(f"\n{name} took {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
