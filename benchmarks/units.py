"""What do unlike units cost, and does `scale="auto"` remove that cost?

    python -m benchmarks.units [--draws 500] [--seed 5]

Two outcomes have residuals of one spread, which correlate at 0.5. The first is then multiplied by
some factor. The table compares the second's slopes, at three ranks, with those at a factor of one.
"""

import argparse
import warnings

import joblib
import numpy as np
import pandas as pd

from vqrmodels import VQR, VQRWarning

RANKS = [[0.5, 0.5], [0.5, 0.8], [0.25, 0.25]]
CASES = [(None, 3), (None, 5), (None, 10), (None, 30), (None, 300), ("auto", 100_000)]


def slopes(data, factor, scale, method):
    """The second outcome's slopes and their standard errors, 2 x ranks."""
    model = VQR.from_formula("a + b ~ x", data.assign(a=factor * data["a"]), scale=scale)
    table = model.fit(method=method).summary_frame(RANKS, terms="x").query("outcome == 'b'")
    return table[["estimate", "std_err"]].to_numpy().T


def draw(method, seed, number):
    warnings.simplefilter("ignore", VQRWarning)
    rng = np.random.default_rng([seed, number])
    x = rng.random(1000)
    a, b = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 1000).T * (1 + x / 2)
    data = pd.DataFrame({"x": x, "a": x + a, "b": x + b})
    return [slopes(data, factor, scale, method) for scale, factor in [("auto", 1), *CASES]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--seed", type=int, default=5)
    args = parser.parse_args()

    print("| Method | `scale` | Factor | Move | Largest move | Error | Furthest error |")
    print("| --- " * 7 + "|")
    for method in ("exact", "entropic"):
        tasks = (joblib.delayed(draw)(method, args.seed, k) for k in range(args.draws))
        estimates, errors = np.transpose(joblib.Parallel(-1)(tasks), (2, 1, 0, 3))
        for case, (scale, factor) in enumerate(CASES, 1):
            moves = np.abs(estimates[case] - estimates[0]) / errors[0]
            ratios = errors[case] / errors[0]
            furthest = ratios.flat[np.abs(np.log(ratios)).argmax()]
            figures = moves.mean(), moves.max(), np.median(ratios), furthest
            shown = " | ".join(f"{each:.2f}" for each in figures)
            print(f"| {method} | `{scale!r}` | {factor:,} | {shown} |", flush=True)


if __name__ == "__main__":
    main()
