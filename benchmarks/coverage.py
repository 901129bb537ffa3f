"""Do the intervals cover, and do the tests keep their size? A simulation with known truth.

    python -m benchmarks.coverage [--table main] [--draws 500] [--jobs 2] [--only TEXT ...]

Each draw fits ``y ~ z1 + z2`` to a sample from `benchmarks.designs`. Each cell prints a row of a
Markdown table as it ends. The default seed is kept for the docs: tune constants on another.
`benchmarks.sizes` has further tables, on tests alone, and `DISTRIBUTIONS` on distributions.
"""

import argparse
import sys
import time
import warnings
import zlib
from dataclasses import dataclass

import joblib
import numpy as np
from scipy import special

from benchmarks import counterfactuals, instruments, laws, masses, sizes
from benchmarks.designs import DESIGNS
from vqrmodels import VQRWarning

REPORTED_SEED = 2
DISTRIBUTIONS = {"laws": laws, "masses": masses, "distributions": counterfactuals}
DISTRIBUTIONS |= {"instruments": instruments.EFFECTS, "terms": instruments.TERMS}
RANKS = np.array(
    [[0.5] * 6, [0.25, 0.75, 0.5, 0.5, 0.25, 0.75], [0.75, 0.25, 0.25, 0.75, 0.5, 0.5]]
)
HEADER = (
    "| Design | n | d | Draws | Error / spread | Slopes | Quantiles | Cross | Size | Power |\n"
    + "| --- " * 10
    + "|"
)


@dataclass(frozen=True)
class Cell:
    """`share` is the part of the draws that a costly cell takes."""

    design: str
    n: int
    d: int = 2
    grid: int | None = None
    method: str = "exact"
    independence: bool = False
    share: float = 1.0

    @property
    def label(self):
        grid = "" if self.grid is None else f", `grid={self.grid}`"
        return self.design + grid + ("" if self.method == "exact" else f", {self.method}")

    def __str__(self):
        return f"{self.label}, n={self.n}, d={self.d}"


def one_and_two(design, n):
    return Cell(design, n, 1, grid=20), Cell(design, n)


TABLES = {
    "main": [
        *one_and_two("Cauchy", 600),
        *one_and_two("t(2)", 600),
        *one_and_two("1% gross errors", 600),
        *one_and_two("10% treated", 1000),
        Cell("Cluster dummies", 1200, 1, grid=4),
        *one_and_two("Two-way clusters", 900),
        *one_and_two("AR(0.6), HAC", 500),
        *one_and_two("Dithered counts", 1000),
        *one_and_two("Ten shifts", 600),
        *one_and_two("Effects of 20 rows, clustered", 1000),
        Cell("Effects of 20 rows", 1000, 1, grid=20),
        Cell("`degree=2`", 600),
        *(Cell("Heteroskedastic", 1000, d) for d in (4, 5, 6)),
        Cell("Heteroskedastic", 250, 1),
        Cell("Heteroskedastic", 250, independence=True),
        Cell("Skewed", 250, independence=True),
        Cell("Clustered", 250, independence=True),
        Cell("Heteroskedastic", 1000, 3, share=0.5),
        Cell("Heteroskedastic", 1000, method="entropic"),
    ],
    # Where the summary warns.
    "limits": [
        Cell("Effects of 4 rows, clustered", 600, 1, grid=20),
        Cell("10 clusters", 250),
        Cell("High leverage", 250),
        Cell("Heteroskedastic", 250, grid=12),
        Cell("Mass at zero", 1000, share=0.5),
        Cell("Sobol points", 1000, 4, share=0.5),
    ],
    "more": [
        *(Cell(design, 1000) for design in ("Weighted", "Budget-like", "Normal reference")),
        *(
            Cell(design, n, d, independence=d == 2)
            for n in (1000, 5000)
            for d in (1, 2, 3)
            for design in ("Heteroskedastic", "Skewed", "Clustered")
        ),
        Cell("Heteroskedastic", 5000, grid=4),
        Cell("Heteroskedastic", 5000, grid=12),
    ],
}


def generator(name, seed, number):
    return np.random.default_rng([seed, zlib.crc32(name.encode()), number])


def covers(table, truth):
    return ((table["ci_lower"] <= truth) & (truth <= table["ci_upper"])).to_numpy()


def draw(cell, seed, number):
    """What one sample shows: for each measure, an array with an entry per interval or test."""
    warnings.simplefilter("ignore", VQRWarning)
    rng = generator(str(cell), seed, number)
    sample = DESIGNS[cell.design](rng, cell.n, cell.d, 0.5)
    result = sample.fitted(cell.grid, cell.method)
    truth = sample.truth
    u = RANKS[:, : cell.d]
    u = special.ndtri(u) if sample.model.get("reference") == "normal" else u
    slopes = result.beta_surface(u=u)
    slopes = slopes[slopes["term"].isin(["z1", *sample.other_slopes])]
    true_slopes = np.array(slopes["term"].map(sample.other_slopes), dtype=float)
    true_slopes[slopes["term"] == "z1"] = (truth(u, 1.0) - truth(u, 0.0)).ravel()
    quantiles = result.quantile_surface(sample.at, u=u)
    row = {
        "estimates": slopes["estimate"].to_numpy(),
        "errors": slopes["std_err"].to_numpy(),
        "slopes": covers(slopes, true_slopes),
    }
    if "g" not in sample.at:  # one group's level has no clustered error, as in least squares
        row["quantiles"] = covers(quantiles, truth(u, sample.at["z1"]).ravel())
    if cell.d > 1:
        row["cross"] = covers(result.cross_derivatives(sample.at, joint=True).average, sample.cross)
    for kind, term in (("size", "z2"), ("power", "z1")):
        tests = [
            result.test_no_effect(term),
            result.test_constant_effect(term),
            result.test_equal_ranks(u[1], u[2], term),
        ]
        row[kind] = [test.pvalue < 0.05 for test in tests]
    if cell.independence:
        null = DESIGNS[cell.design](rng, cell.n, cell.d, 0.0).fitted(cell.grid, cell.method)
        local = null.cross_derivatives(sample.at).local["pvalue"]
        row["size"] += [null.test_independence().pvalue < 0.05, (local < 0.05).any()]
        row["power"] += [result.test_independence().pvalue < 0.05]
    return row


def run(cell, draws, seed, jobs=1):
    """For each measure, the mean over draws of each of its entries; and errors over spreads."""
    rows = joblib.Parallel(jobs)(joblib.delayed(draw)(cell, seed, k) for k in range(draws))
    means = {key: np.mean([row[key] for row in rows], axis=0) for key in rows[0]}
    spread = np.std([row["estimates"] for row in rows], axis=0, ddof=1)
    return means | {"ratio": means["errors"] / spread}


def marked(value, low, high, digits):
    text = f"{value:.{digits}f}"
    return text if low <= float(text) <= high else f"**{text}**"


def span(values, low, high, digits=1):
    if values is None:
        return ""
    ends = [marked(end, low, high, digits) for end in (values.min(), values.max())]
    return "-".join(dict.fromkeys(ends))


def markdown(cell, draws, means):
    percent = {key: 100 * value for key, value in means.items()}
    entries = [
        *(cell.label, f"{cell.n:,}", str(cell.d), str(draws)),
        span(means["ratio"], 0.8, 1.2, 2),
        *(span(percent.get(key), 92, 98) for key in ("slopes", "quantiles", "cross")),
        " / ".join(marked(value, 2, 8, 1) for value in percent["size"]),
        " / ".join(f"{value:.0f}" for value in percent["power"]),
    ]
    return "| " + " | ".join(entries) + " |"


def print_cells(cells, args):
    print("\n" + HEADER, flush=True)
    for cell in cells:
        draws = max(round(args.draws * cell.share), 2)
        start = time.perf_counter()
        print(markdown(cell, draws, run(cell, draws, args.seed, args.jobs)), flush=True)
        print(f"{cell}: {time.perf_counter() - start:.1f} s", file=sys.stderr)


def events(study, seed, number):
    warnings.simplefilter("ignore", VQRWarning)
    return study.draw(generator(study.label, seed, number))


def print_studies(headings, studies, args):
    print(f"\n| {' | '.join(headings)} |\n{'| --- ' * len(headings)}|", flush=True)
    for study in studies:
        start = time.perf_counter()
        tasks = (joblib.delayed(events)(study, args.seed, k) for k in range(args.draws))
        percents = 100 * np.mean(joblib.Parallel(args.jobs)(tasks), axis=0)
        print(f"| {study.label} | {' | '.join(f'{each:.1f}' for each in percents)} |", flush=True)
        print(f"{study.label}: {time.perf_counter() - start:.1f} s", file=sys.stderr)


def print_distributions(module, designs, args):
    """For the `designs` of a module in `DISTRIBUTIONS`. Biases go to stderr, beside the time."""
    headings = [*module.DESCRIPTION, "Of", "Error / spread", *module.HEADINGS]
    print(f"\n| {' | '.join(headings)} |\n{'| --- ' * len(headings)}|", flush=True)
    for design in designs:
        start = time.perf_counter()
        tasks = (joblib.delayed(events)(design, args.seed, k) for k in range(args.draws))
        estimates, errors, true, covered = np.swapaxes(joblib.Parallel(args.jobs)(tasks), 0, 1)
        spreads = estimates.std(axis=0, ddof=1)
        spreads[spreads == 0] = np.nan
        ratios = np.nansum(errors, axis=0) / args.draws / spreads
        for name, ratio, percent in zip(
            module.ROWS, ratios, 100 * covered.mean(axis=0), strict=True
        ):
            parts = np.split(percent, np.cumsum(design.sizes)[:-1])
            coverage = [span(part, 91, 98.5) if len(part) else "" for part in parts]
            entries = [design.label, name, span(ratio[ratio > 0], 0.8, 1.2, 2), *coverage]
            print(f"| {' | '.join(entries)} |", flush=True)
        biases = (estimates - true).mean(axis=0) / spreads
        print(
            f"{time.perf_counter() - start:.1f} s. Bias / spread:\n{biases.round(1)}",
            file=sys.stderr,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    choices = [*TABLES, *sizes.TABLES, *DISTRIBUTIONS]
    parser.add_argument("--table", nargs="+", choices=choices, default=["main", "limits"])
    parser.add_argument("--only", nargs="+", default=[""], help="rows whose names hold any text")
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--seed", type=int, default=REPORTED_SEED)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()

    def is_wanted(name):
        return any(text in name for text in args.only)

    for table in args.table:
        if table in TABLES:
            print_cells([cell for cell in TABLES[table] if is_wanted(str(cell))], args)
        elif table in DISTRIBUTIONS:
            module = DISTRIBUTIONS[table]
            print_distributions(module, [d for d in module.DESIGNS if is_wanted(d.label)], args)
        else:
            headings, studies = sizes.TABLES[table]
            print_studies(headings, [each for each in studies if is_wanted(each.label)], args)


if __name__ == "__main__":
    main()
