"""Time vqrmodels beside each peer, and print ratios, peak memory and the certified gap.

    python -m benchmarks.speed [--only whole vqr ...] [--vqr-python PATH]

Run it on an idle machine, in a clone. The last release is unpacked from git and runs beside today's
code, to show any step back. The `vqr` package gets an environment of its own, made on first use.
R's quantreg is skipped where it is not installed.
"""

import argparse
import io
import json
import operator
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import venv
import zipfile
from pathlib import Path

from benchmarks.jobs import QUESTIONS
from benchmarks.measure import timed

HERE = Path(__file__).parent
RELEASE = "0.3.0"
RELEASE_COMMIT = "9cbcaad"
ONE_THREAD = dict.fromkeys(["OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"], "1")
BUDGETS = "food + fuel ~ bs(totexpend, df=4) + kids + age"
INFERENCE = ["summary", "bootstrap"]
README = "food + fuel ~ bs(income)"
FIVE_GOODS = "sfood + sfuel + sclothes + salcohol + stransport ~ bs(income)"
EXAMPLE = """
from vqrmodels import VQR, datasets
model = VQR.from_formula("food + fuel ~ bs(income)", datasets.load_uk_budgets())
print(model.fit().summary())
"""


def output(*command, env=None, cwd=HERE.parent):
    return subprocess.run(
        command, env=os.environ | (env or {}), cwd=cwd, check=True, stdout=subprocess.PIPE
    ).stdout


def baseline():
    """Where to run Python for `vqrmodels` to be the release, and `benchmarks` today's."""
    folder = HERE / ".baseline" / RELEASE
    if not folder.exists():
        packed = output("git", "archive", "--format=zip", RELEASE_COMMIT, "vqrmodels")
        zipfile.ZipFile(io.BytesIO(packed)).extractall(folder)
    return {"cwd": folder, "env": {"PYTHONPATH": str(HERE.parent.resolve())}}


def job(name, place=None, **arguments):
    """A job's figures. One that had to compile kernels is run again, now that they are cached."""
    command = sys.executable, "-m", "benchmarks.jobs", name, json.dumps(arguments)
    row = json.loads(output(*command, **(place or {})))
    if row["compiled"]:
        row = json.loads(output(*command, **(place or {})))
    return row


def ours(title, problem, released=True, **arguments):
    """Time a fit, and the same fit by the release if it is `released`."""
    row = job("ours", problem=problem, **arguments)
    if "stopped" in row:
        print(f"{title}: stopped after {row['stopped']:.2f} s")
        return row
    print(f"{title}: {row['seconds']:.2f} s, {row['peak']:.0f} MB, gap {row['gap']:.0e}")
    extras = [key for key in ("summary", "draw", "ranks", "predict") if key in row]
    for key in extras:
        print(f"    {key}: {row[key]:.2f} s, {row[key] / row['seconds']:.2f} of the fit")
    if released:
        old = job("ours", baseline(), problem=problem, **arguments)
        assert old["version"] == RELEASE, "the baseline did not import the release"
        if "stopped" in old:
            print(f"    {RELEASE}: unfinished after {old['stopped']:.0f} s")
            return row
        beside(RELEASE, old, row)
        for key in extras:
            print(f"    its {key}: {old[key]:.2f} s; we are {old[key] / row[key]:.3g}x faster")
    return row


def beside(name, peer, row):
    ratio = peer["seconds"] / row["seconds"]
    print(f"    {name}: {peer['seconds']:.2f} s, {peer['peak']:.0f} MB; we are {ratio:.3g}x faster")
    if "objective" in peer:
        print(f"    the objectives differ by {abs(peer['objective'] / row['objective'] - 1):.0e}")


def whole(args):
    row = ours("n 2,000, p 3, 15 x 15", ["family", 2000, 3], grid=15, extras=INFERENCE)
    beside("the whole LP, SciPy highs-ipm", job("scipy_whole", n=2000, p=3, grid=15), row)


def vqr_python():
    folder = HERE / ".vqr-env"
    python = folder / ("Scripts" if os.name == "nt" else "bin") / "python"
    if not (folder / "ready").exists():
        venv.create(folder, with_pip=True)
        # vqr needs pkg_resources, and the `newshape` argument that NumPy 2.4 dropped.
        pins = "setuptools<80", "numpy<2.4", "torch==2.13.0", "vqr==1.0.0"
        output(python, "-m", "pip", "install", *pins)
        (folder / "ready").touch()
    return python


def vqr(args):
    size, python = {"n": 10_000, "p": 5, "grid": 20}, args.vqr_python or vqr_python()
    row = ours(
        "n 10,000, p 5, 20 x 20", ["family", 10_000, 5], grid=20, extras=["error", *INFERENCE]
    )
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "data.npz")
        job("export", path=path, **size)
        peer = json.loads(output(python, HERE / "peer_vqr.py", path, "20").splitlines()[-1])
    beside("vqr 1.0.0", peer, row)
    print(f"    error against the true quantiles: ours {row['error']:.3f}, vqr {peer['error']:.3f}")


def pot(args):
    for n in (10_000, 30_000):
        row = ours(f"n {n:,}, no covariates, 20 x 20", ["family", n, 1], grid=20)
        beside("POT emd", job("pot_emd", n=n, grid=20), row)


def quantreg(args):
    """99 quantiles of one outcome, beside quantreg's two methods with preprocessing."""
    probe = ["Rscript", "-e", "library(quantreg)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        print("quantreg: skipped, since R or that package is not installed")
        return
    for n in (10_000, 30_000, 100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as folder:
            path = str(Path(folder) / "data.csv")
            row = job("one_outcome", n=n, p=5, grid=100, path=path)
            print(f"n {n:,}, p 5, one outcome, 99 quantiles: {row['seconds']:.3f} s")
            for method in ("pfnb", "pfn") if n < 1_000_000 else ("pfnb",):
                printed = output("Rscript", HERE / "peer_quantreg.R", path, method, "100")
                seconds, *slopes = map(float, printed.split())
                apart = statistics.median(map(abs, map(operator.sub, slopes, row["slopes"])))
                print(
                    f"    {method}: {seconds:.3f} s; we are {seconds / row['seconds']:.3g}x faster"
                )
                print(f"    the median difference of the first slopes is {apart:.0e}")


def rows(args):
    found = {}
    for n in (10_000, 100_000, 1_000_000, 10_000_000):
        extras = {100_000: INFERENCE, 1_000_000: ["summary", "rows"]}.get(n, [])
        title = f"n {n:,}, p 5, 20 x 20"
        found[n] = row = ours(title, ["family", n, 5], n < 10_000_000, grid=20, extras=extras)
        print(f"    {row['peak'] - row['before']:.0f} MB above a process that has fitted 300 rows")
        if tenth := found.get(n // 10):
            time, memory = (row[key] / tenth[key] for key in ("seconds", "peak"))
            print(f"    {time:.1f}x the time of a tenth of the rows, and {memory:.1f}x the memory")
    single = job("numpy_pass", {"env": ONE_THREAD}, n=1_000_000, p=5, grid=20)["seconds"]
    passes = found[1_000_000]["seconds"] / single
    print(f"One NumPy pass over a million rows: {single:.2f} s; their fit is {passes:.1f} passes")


def with_both_methods(n, grid):
    for method in ("entropic", "exact"):
        title = f"n {n:,}, p 11, {grid} x {grid}, {method}"
        ours(title, ["family", n, 11], grid=grid, method=method)


def terms(args):
    with_both_methods(20_000, 30)


def large(args):
    with_both_methods(100_000, 50)


def star(args):
    problem = ["star", "free"]
    ours("STAR, free school dummies, 4 x 4", problem, grid=4, extras=["summary"])
    ours("The same, 10 x 10, entropic", problem, grid=10, method="entropic", time_limit=50)


def ties(args):
    ours("n 6,000, p 5, untied", ["family", 6000, 5])
    ours("The same, one outcome in whole units", ["tied", "whole"])
    ours("The same, one outcome 40% zeros", ["tied", "zeros"])
    clean = ours("n 25,000, p 5, untied", ["counted", "clean"])
    for kind in ("counts", "capped"):
        row = ours(f"The same, {kind}", ["counted", kind])
        print(f"    {row['seconds'] / clean['seconds']:.1f}x as long as the untied")


def heavy_ties(args):
    """The two most heavily tied problems of the soak."""
    ours("n 13,233, three outcomes, 40% zeros, on given points", ["soak", 2523], False)
    ours("n 5,789, four outcomes, a third of the rows all zeros", ["soak", 1480], False)


def restricted(args):
    """Fit and summary, beside those of a plainer model in today's code."""
    for title, problem, plain, grid in (
        ("STAR, school shifts", ["star", "shift"], ["star", None], 10),
        ("n 100,000, 5,000 groups", ["groups", True], ["groups", False], 10),
        ("n 20,000, 100 shifts", ["controls", True, 20_000], ["controls", False, 20_000], 10),
        ("n 100,000, 100 shifts", ["controls", True, 100_000], ["controls", False, 100_000], 10),
        ("Five goods", ["budgets", FIVE_GOODS], ["budgets", README], None),
    ):
        options = {"released": False, "grid": grid, "extras": ["summary"]}
        row, peer = ours(title, problem, **options), ours("  beside", plain, **options)
        ratio = (row["seconds"] + row["summary"]) / (peer["seconds"] + peer["summary"])
        print(f"    together {ratio:.1f}x as long, in {row['peak with summary']:.0f} MB")


def limits(args):
    for limit in (1, 5, 30):
        ours(
            f"wagepan, free person effects, {limit} s allowed", ["wagepan"], False, time_limit=limit
        )


def budgets(args):
    ours(f"UK budgets, {BUDGETS}, 15 x 15", ["budgets", BUDGETS], grid=15, extras=INFERENCE)


def backends(args):
    for solver in ("highs", "glpk", "cbc"):
        ours(f"n 10,000, p 5, 20 x 20, {solver}", ["family", 10_000, 5], grid=20, solver=solver)


def outcomes(args):
    ours("n 10,000, p 3, d 3, 8 x 8 x 8", ["family", 10_000, 3, 3])
    ours("n 10,000, p 3, d 5, 512 Sobol points", ["scattered", 10_000, 3, 5])
    ours("n 10,000, p 3, d 5, pairwise", ["family", 10_000, 3, 5], False, extras=["summary"])
    ours("n 2,000, p 3, d 9, pairwise", ["family", 2000, 3, 9], False, extras=["summary"])


def distributions(args):
    """Statistics of distributions with standard errors, beside a fit and its summary."""
    for name, n in zip(QUESTIONS, (3000, 50_000, 5000), strict=True):
        row = job("asking", question=name, n=n)
        ratio = row["asked"] / row["seconds"]
        print(f"{name}, n {n:,}: {row['asked']:.2f} s, {ratio:.2f} times a fit and its summary")
    for n, draws in ((10_000, 500), (1_000_000, 0)):
        row = job("deciles", problem=["family", n, 5], grid=20, draws=draws)
        print(f"n {n:,}, p 5, 20 x 20: fit and summary {row['seconds']:.2f} s")
        for key in ("deciles", "draws") if draws else ("deciles",):
            print(f"    {key}: {row[key]:.2f} s, {row[key] / row['seconds']:.2f} times as long")
        print(f"    {row['peak']:.0f} MB; seeds move a decile by {row['noise']:.3f} of its error")


def scores(args):
    """`evaluate`, beside a fit and its summary."""
    for n, held_out in ((10_000, 2000), (10_000, 20_000), (100_000, 20_000)):
        row = job("scoring", n=n, rows=held_out)
        ratio = row["scored"] / row["seconds"]
        print(f"n {n:,}, p 5: fit and summary {row['seconds']:.2f} s; {row['peak']:.0f} MB")
        print(f"    {held_out:,} rows scored: {row['scored']:.2f} s, {ratio:.1f} times as long")


def instruments(args):
    """A fit with one instrument and its summary, beside those with the control added by hand."""
    for n in (1500, 100_000):
        row = job("instrumented", n=n)
        ratio = row["seconds"] / row["by hand"]
        print(f"n {n:,}, one instrument: {row['seconds']:.2f} s, {ratio:.2f} times that by hand")


def startup(args):
    ours("the README's fit", ["budgets", README])
    imports = "import statsmodels.formula.api, pyomo.environ"
    peer = timed(lambda: output(sys.executable, "-c", imports), 15)[0]
    warm = timed(lambda: output(sys.executable, "-c", EXAMPLE), 15)[0]
    old = timed(lambda: output(sys.executable, "-c", EXAMPLE, **baseline()), 15)[0]
    print(f"    from import to summary: {warm:.2f} s; {RELEASE}: {old:.2f} s")
    print(f"    importing statsmodels and Pyomo: {peer:.2f} s")
    with tempfile.TemporaryDirectory() as folder:
        empty = {"NUMBA_CACHE_DIR": folder}
        cold = timed(lambda: output(sys.executable, "-c", EXAMPLE, env=empty), 1e-9)[0]
    print(f"    the first run compiles for {cold - warm:.1f} s")


def main():
    cases = [whole, vqr, pot, quantreg, rows, terms, large, star, ties, heavy_ties]
    cases += [restricted, limits, budgets, backends, outcomes, distributions, scores]
    cases += [instruments, startup]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[case.__name__ for case in cases])
    parser.add_argument("--vqr-python", help="a Python that already has vqr and torch")
    args = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    for case in cases:
        if not args.only or case.__name__ in args.only:
            case(args)


if __name__ == "__main__":
    main()
