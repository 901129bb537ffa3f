"""Time vqrmodels beside each peer, and print ratios, peak memory and the certified gap.

    python -m benchmarks.speed [--only whole vqr ...] [--vqr-python PATH]

Run it on an idle machine. The `vqr` package gets an environment of its own, made on first use.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

from benchmarks.measure import timed

HERE = Path(__file__).parent
ONE_THREAD = dict.fromkeys(["OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"], "1")
BUDGETS = "food + fuel ~ bs(totexpend, df=4) + kids + age"
EXAMPLE = """
from vqrmodels import VQR, datasets
model = VQR.from_formula("food + fuel ~ bs(income)", datasets.load_uk_budgets())
print(model.fit().summary())
"""


def output(*command, env=None):
    return subprocess.run(
        command, env=os.environ | (env or {}), cwd=HERE.parent, check=True, stdout=subprocess.PIPE
    ).stdout


def job(name, env=None, **arguments):
    command = sys.executable, "-m", "benchmarks.jobs", name, json.dumps(arguments)
    return json.loads(output(*command, env=env))


def ours(title, **arguments):
    row = job("ours", **arguments)
    print(f"{title}: {row['seconds']:.2f} s, {row['peak']:.0f} MB, gap {row['gap']:.0e}")
    for key in ("summary", "draw", "ranks", "predict"):
        if key in row:
            print(f"    {key}: {row[key]:.2f} s, {row[key] / row['seconds']:.2f} of the fit")
    return row


def beside(name, peer, row):
    ratio = peer["seconds"] / row["seconds"]
    print(f"    {name}: {peer['seconds']:.2f} s, {peer['peak']:.0f} MB; we are {ratio:.3g}x faster")
    if "objective" in peer:
        print(f"    the objectives differ by {abs(peer['objective'] / row['objective'] - 1):.0e}")


def whole(args):
    size = {"n": 2000, "p": 3, "grid": 15}
    row = ours("n 2,000, p 3, 15 x 15", extras=["summary", "bootstrap"], **size)
    beside("the whole LP, SciPy highs-ipm", job("scipy_whole", **size), row)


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
    row = ours("n 10,000, p 5, 20 x 20", extras=["error", "summary", "bootstrap"], **size)
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "data.npz")
        job("export", path=path, **size)
        peer = json.loads(output(python, HERE / "peer_vqr.py", path, "20").splitlines()[-1])
    beside("vqr 1.0.0", peer, row)
    print(f"    error against the true quantiles: ours {row['error']:.3f}, vqr {peer['error']:.3f}")


def pot(args):
    for n in (10_000, 100_000):
        row = ours(f"n {n:,}, no covariates, 20 x 20", n=n, p=1, grid=20)
        beside("POT emd", job("pot_emd", n=n, grid=20), row)


def million(args):
    rows = {}
    for n in (10_000, 100_000, 1_000_000):
        extras = {100_000: ["summary", "bootstrap"], 1_000_000: ["summary", "rows"]}.get(n, [])
        rows[n] = row = ours(f"n {n:,}, p 5, 20 x 20", n=n, p=5, grid=20, extras=extras)
        print(
            f"    {row['peak'] - row['baseline']:.0f} MB above a process that has fitted 300 rows"
        )
        if n // 10 in rows:
            print(f"    {row['seconds'] / rows[n // 10]['seconds']:.1f}x the time of a tenth")
    single = job("numpy_pass", env=ONE_THREAD, n=1_000_000, p=5, grid=20)["seconds"]
    print(f"    one NumPy pass: {single:.2f} s; the fit is {row['seconds'] / single:.1f} passes")


def large(args):
    for method in ("entropic", "exact"):
        ours(f"n 100,000, p 11, 50 x 50, {method}", n=100_000, p=11, grid=50, method=method)


def budgets(args):
    ours(
        f"UK budgets, {BUDGETS}, 15 x 15", formula=BUDGETS, grid=15, extras=["summary", "bootstrap"]
    )


def backends(args):
    for solver in ("highs", "glpk", "cbc"):
        ours(f"n 10,000, p 5, 20 x 20, {solver}", n=10_000, p=5, grid=20, solver=solver)


def outcomes(args):
    ours("n 10,000, p 3, d 3, 8 x 8 x 8", n=10_000, p=3, d=3)
    ours("n 10,000, p 3, d 5, 512 Sobol points", n=10_000, p=3, d=5)


def startup(args):
    fit = ours("the README's fit", formula="food + fuel ~ bs(income)")["seconds"]
    imports = "import statsmodels.formula.api, pyomo.environ"
    peer = timed(lambda: output(sys.executable, "-c", imports), 15)[0]
    warm = timed(lambda: output(sys.executable, "-c", EXAMPLE), 15)[0]
    print(
        f"    from import to summary: {warm:.2f} s; importing statsmodels and Pyomo: {peer:.2f} s"
    )
    print(f"    that is {warm / (2 * peer + fit):.2f} of twice those imports plus the fit")
    with tempfile.TemporaryDirectory() as folder:
        empty = {"NUMBA_CACHE_DIR": folder}
        cold = timed(lambda: output(sys.executable, "-c", EXAMPLE, env=empty), 1e-9)[0]
    print(f"    the first run compiles for {cold - warm:.1f} s")


def main():
    cases = [whole, vqr, pot, million, large, budgets, backends, outcomes, startup]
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
