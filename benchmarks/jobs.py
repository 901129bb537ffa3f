"""Single measurements. `speed` runs each in a process of its own, for a clean peak of memory.

python -m benchmarks.jobs ours '{"problem": ["family", 2000, 3], "grid": 15}'

The last release runs `ours` too, so this file imports only what that release has.
"""

import functools
import itertools
import json
import sys
import time
import warnings

import numpy as np
from numba.core import event
from statsmodels.formula.api import ols

import vqrmodels
from benchmarks import problems, whole_lp
from benchmarks.measure import peak_megabytes, timed
from vqrmodels import VQR


def arrays(n, p, grid):
    data = problems.sample(n, p).data.to_numpy()
    points = np.array(list(itertools.product((np.arange(grid) + 0.5) / grid, repeat=2)))
    return data[:, :2].copy(), np.column_stack([np.ones(n), data[:, 2:]]), points


def yardstick(sample, grid):
    """Twenty rows, the inner ranks k / grid, and the true quantiles, (rows, ranks, 2)."""
    rows = sample.data.head(20)
    u = np.array(list(itertools.product(np.arange(1, grid) / grid, repeat=2)))
    return rows, u, np.array([sample.quantile(u, rows.iloc[[i]]) for i in range(len(rows))])


def warm_model(problem, grid, options):
    """The model of a problem, in a process that has fitted 300 rows; and that process's peak."""
    VQR.from_formula(*problems.family(300, 2)[:2]).fit(**options).summary()
    before = peak_megabytes()
    formula, data, more = getattr(problems, problem[0])(*problem[1:])
    return VQR.from_formula(formula, data, **{"grid": grid} | more), data, before


def ours(problem, grid=None, extras=(), **options):
    """A warm `fit(cov_type="none")`. `problem` is a function of `problems`, and its arguments."""
    model, data, before = warm_model(problem, grid, options)
    start = time.perf_counter()
    try:
        seconds, result = timed(lambda: model.fit(cov_type="none", progress=False, **options))
    except vqrmodels.TimeLimitError:
        return {"stopped": time.perf_counter() - start, "version": vqrmodels.__version__}
    row = {"seconds": seconds, "gap": result.duality_gap, "objective": result.objective}
    row |= {"peak": peak_megabytes(), "before": before, "version": vqrmodels.__version__}
    if "error" in extras:
        rows, u, truth = yardstick(problems.sample(*problem[1:]), grid)
        fitted = np.array([result.predict(rows.iloc[[i]], u) for i in range(len(rows))])
        row["error"] = float(np.sqrt(np.mean((fitted - truth) ** 2)))
    if "summary" in extras:
        fits = [model.fit(progress=False) for _ in range(1 if seconds > 2 else 3)]
        row["summary"] = float(np.median([timed(each.summary, 1e-9)[0] for each in fits]))
        row["peak with summary"] = peak_megabytes()
    if "bootstrap" in extras:
        row["draw"] = timed(lambda: result.bootstrap(5, seed=0, progress=False), 1e-9)[0] / 5
    if "rows" in extras:
        row["ranks"], ranks = timed(lambda: result.ranks(data), 1e-9)
        row["predict"] = timed(lambda: result.predict(data, ranks), 1e-9)[0]
    return row


def deciles(problem, grid=None, draws=0):
    """The overall deciles and the score bootstrap, each on a fresh fit; and a fit with summary."""
    model = warm_model(problem, grid, {})[0]
    levels = np.arange(1, 10) / 10
    small = VQR.from_formula(*problems.family(300, 2)[:2]).fit()
    small.distribution("overall").quantile(levels)  # loads the kernels

    def fit():
        return model.fit(progress=False)

    def overall(result, seed=0):
        return result.distribution("overall", seed=seed).quantile(levels)

    result = fit()
    seconds, table = timed(lambda: overall(result), 1e-9)
    row = {"deciles": seconds, "peak": peak_megabytes()}
    row["seconds"] = timed(lambda: fit().summary())[0]
    estimates = [table["estimate"], *(overall(result, seed)["estimate"] for seed in (1, 2, 3))]
    # Four seeds say little about one decile, so the variances are pooled over the deciles.
    variances = np.var(estimates, axis=0, ddof=1) / table["std_err"] ** 2
    row["noise"] = float(np.sqrt(variances.mean()))
    if draws:
        result = fit()
        row["draws"] = timed(lambda: result.bootstrap(draws, 0, method="score").bse, 1e-9)[0]
    return row


def asking(question, n):
    """One of `QUESTIONS`, each time on a fresh fit; and a fit with its summary."""
    formula, data, _ = problems.family(n, 5)
    ask = QUESTIONS[question]
    small = VQR.from_formula(formula, data[:600]).fit()
    small.summary(), ask(small, data)  # loads the kernels
    model = VQR.from_formula(formula, data)
    seconds = timed(lambda: model.fit(progress=False).summary())[0]
    fits = [model.fit(progress=False) for _ in range(3)]
    asked = [timed(functools.partial(ask, each, data), 1e-9)[0] for each in fits]
    return {"seconds": seconds, "asked": float(np.median(asked)), "peak": peak_megabytes()}


QUESTIONS = {
    "Three quantiles for each of 500 rows": lambda result, data: result.distribution(
        data[:500], pooled=False
    ).quantile([0.1, 0.5, 0.9]),
    "The overall summary": lambda result, data: result.distribution("overall").summary(),
    "99 quantiles with bands": lambda result, data: result.distribution("overall").quantile(
        np.arange(1, 100) / 100, bands=True
    ),
}


def scoring(n, rows):
    """`evaluate` on so many new rows, on a fresh fit to n; and a fit with its summary."""
    formula, data, _ = problems.family(n + rows, 5)
    small = VQR.from_formula(formula, data[:300]).fit()
    small.summary(), small.evaluate(data[:10])  # loads the kernels
    model = VQR.from_formula(formula, data[:n])
    seconds = timed(lambda: model.fit(progress=False).summary())[0]
    result = model.fit(progress=False)
    scored = timed(lambda: result.evaluate(data[n:]).scores(), 1e-9)[0]
    return {"seconds": seconds, "scored": scored, "peak": peak_megabytes()}


def instrumented(n):
    from benchmarks.instruments import endogenous

    data = endogenous(np.random.default_rng(0), n)

    def ours():
        return VQR.from_formula("a + b ~ x + w", data, instruments={"x": "z"})

    def by_hand():
        control = ols("x ~ z + w", data).fit().resid
        return VQR.from_formula("a + b ~ x + w + v + x:v", data.assign(v=control))

    def seconds(model):
        return timed(lambda: model().fit(progress=False).summary())[0]

    ours().fit().summary()  # loads the kernels
    return {"seconds": seconds(ours), "by hand": seconds(by_hand)}


def scipy_whole(n, p, grid):
    problem = arrays(n, p, grid)
    seconds, (objective, _) = timed(lambda: whole_lp.solve(*problem))
    return {"seconds": seconds, "objective": objective, "peak": peak_megabytes()}


def pot_emd(n, grid):
    import ot

    y, _, points = arrays(n, 1, grid)
    # Rows are the sources: emd is several times slower the other way round.
    cost, masses = -y @ points.T, (np.full(n, 1 / n), np.full(len(points), 1 / len(points)))
    seconds, plan = timed(lambda: ot.emd(*masses, cost - cost.min(), numItermax=2**31 - 1))
    return {"seconds": seconds, "objective": -float(np.sum(plan * cost)), "peak": peak_megabytes()}


def numpy_pass(n, p, grid):
    """Every row's best score, a block at a time; `speed` holds BLAS to one thread for this."""
    y, x, points = arrays(n, p, grid)
    rows = np.hstack([y, x])
    table = np.vstack([points.T, np.random.default_rng(0).normal(size=(p, len(points)))])

    def one_pass(block):
        return [(rows[i : i + block] @ table).max(axis=1) for i in range(0, n, block)]

    seconds = min(timed(lambda block=block: one_pass(block))[0] for block in (256, 1024, 4096))
    return {"seconds": seconds, "peak": peak_megabytes()}


def one_outcome(n, p, grid, path):
    """Write the data for R; return our time, and the first slope at each level k / grid."""
    model, data, _ = warm_model(["family", n, p, 1], grid, {})
    data.to_csv(path, index=False)
    seconds, result = timed(lambda: model.fit(cov_type="none", progress=False))
    slopes = [result.beta(k / grid).iloc[1, 0] for k in range(1, grid)]
    return {"seconds": seconds, "slopes": slopes}


def export(n, p, grid, path):
    """Write the data and the yardstick for a peer in another environment."""
    sample = problems.sample(n, p)
    rows, _, truth = yardstick(sample, grid)
    values = sample.data.to_numpy()
    np.savez(path, y=values[:, :2], z=values[:, 2:], at=rows.to_numpy()[:, 2:], truth=truth)
    return {}


if __name__ == "__main__":
    warnings.simplefilter("ignore", vqrmodels.VQRWarning)
    with event.install_recorder("numba:compile") as compilations:
        measured = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    print(json.dumps(measured | {"compiled": bool(compilations.buffer)}))
