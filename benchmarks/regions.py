"""Coverage and area of 90% conformal regions, beside a conformal box and a conformal ellipse.

All methods get the same training, calibration and test rows, and the same terms. The box and the
ellipse also follow the covariate in location and in spread.
"""

import argparse
import math
import warnings

import numpy as np
import pandas as pd
import patsy
from statsmodels.regression.quantile_regression import QuantReg

from vqrmodels import VQR, VQRWarning, datasets

LEVEL = 0.9
VARIANTS = [("uniform", "ranks"), ("normal", "ranks"), ("ball", "ranks"), ("uniform", "density")]


def calibrated(scores):
    return np.sort(scores)[math.ceil(LEVEL * (len(scores) + 1)) - 1]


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


def one_split(formula, covariate, parts, with_areas):
    """Each method's coverage of the test rows, and mean area at the middles of four quarters."""
    training, calibration, test = parts
    places = training[[covariate]].quantile([0.125, 0.375, 0.625, 0.875])
    for reference, method in VARIANTS:
        results = VQR.from_formula(formula, training, reference=reference).fit(cov_type="none")
        conformal = results.conformalize(calibration, LEVEL, method=method)
        area = np.nan
        if with_areas:
            area = np.mean([conformal.region(at).volume for at in places.to_dict("records")])
        yield f"VQR, {reference}, {method}", conformal.contains(test).mean(), area
    arrays = [[np.asarray(side) for side in patsy.dmatrices(formula, part)] for part in parts]
    x = np.asarray(patsy.dmatrix(formula.partition("~")[2], places))
    for rival in (box, ellipse):
        score, areas = rival(*arrays[0])
        radius = calibrated(score(*arrays[1]))
        area = areas(x, radius).mean() if with_areas else np.nan
        yield rival.__name__, np.mean(score(*arrays[2]) <= radius), area


def report(title, formula, covariate, splits, with_areas):
    rows = [
        row
        for number, parts in enumerate(splits)
        for row in one_split(formula, covariate, parts, number < with_areas)
    ]
    table = pd.DataFrame(rows, columns=["method", "coverage", "area"]).groupby("method", sort=False)
    print(f"{title}: {formula}; {len(splits)} splits, areas on {min(with_areas, len(splits))}")
    print(table.agg(["mean", "std"]).round(3), end="\n\n", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--splits", type=int, default=50, help="random splits of the budgets")
    parser.add_argument("--areas", type=int, default=5, help="splits on which areas are measured")
    options = parser.parse_args()
    warnings.simplefilter("ignore", VQRWarning)
    budgets = datasets.load_uk_budgets()
    shuffles = [budgets.sample(frac=1, random_state=seed) for seed in range(options.splits)]
    splits = [(rows[:760], rows[760:1140], rows[1140:]) for rows in shuffles]
    report("UK budgets", "food + fuel ~ np.log(totexpend)", "totexpend", splits, options.areas)
    samples = [datasets.simulate_banana(6000, seed) for seed in range(options.areas)]
    splits = [(rows[:2000], rows[2000:4000], rows[4000:]) for rows in samples]
    report("Banana", "y1 + y2 ~ z1", "z1", splits, options.areas)


if __name__ == "__main__":
    main()
