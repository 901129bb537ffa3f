"""Simulated data with known quantiles, for `benchmarks.coverage`.

In every design z1 moves location and spread, and z2 does nothing. Ranks are uniform, and each
true Q(u, z1) is the gradient of a convex function of u.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import signal, special

from vqrmodels import VQR

CLUSTERS = {250: 50, 1000: 100, 5000: 250}


@dataclass
class Sample:
    """`truth(u, z1)` is Q where every other term is zero, or is as `at` says."""

    data: pd.DataFrame
    truth: Callable
    cross: float
    terms: str = "z1 + z2"
    model: dict = field(default_factory=dict)
    fit: dict = field(default_factory=dict)
    at: dict = field(default_factory=lambda: {"z1": 0.5, "z2": 0.5})
    other_slopes: dict = field(default_factory=dict)

    def fitted(self, grid=None, method="exact"):
        outcomes = " + ".join(self.data.filter(regex=r"^y\d$"))
        model = VQR.from_formula(f"{outcomes} ~ {self.terms}", self.data, grid=grid, **self.model)
        return model.fit(method=method, **self.fit)


def location_scale(dependence, law=special.ndtri):
    def truth(u, z1):
        linear = (1 - dependence) * u + dependence * u.sum(axis=1, keepdims=True)
        slopes = (-1) ** np.arange(u.shape[1]) * (1 + np.arange(u.shape[1]) / 2)
        return z1 * slopes + linear + (0.5 + z1) * law(u) / 2

    return truth


def sample(truth, cross, u, z, location=0.0, **options):
    """`z` has the columns z1 and z2, and maybe more."""
    z = z if isinstance(z, pd.DataFrame) else pd.DataFrame(z, columns=["z1", "z2"])
    y = truth(u, z[["z1"]].to_numpy()) + location
    data = z.assign(**{f"y{j + 1}": column for j, column in enumerate(y.T)})
    return Sample(data, truth, cross, **options)


def independent(rng, n, d, dependence, law=special.ndtri, truth=None, z=None, **options):
    z = rng.random((n, 2)) if z is None else z
    truth = truth or location_scale(dependence, law)
    return sample(truth, dependence, rng.random((n, d)), z, **options)


def with_law(law):
    return lambda *size: independent(*size, law=law)


def by(*groups):
    return {"cov_type": "cluster", "cov_kwds": {"groups": list(groups)}}


def persistent(rng, shape, rho=0.6):
    """Uniform variables whose normal scores are a stationary AR(1) along the first axis."""
    shocks = rng.standard_normal(shape)
    shocks[1:] *= np.sqrt(1 - rho**2)
    return special.ndtr(signal.lfilter([1], [1, -rho], shocks, axis=0))


def gross(u):
    """Normal, but for 1% that are a thousand deviations out."""
    return np.where(u < 0.99, special.ndtri(np.minimum(u, 0.98999) / 0.99), 1000.0)


def treated(rng, n, d, dependence):
    z = np.column_stack([rng.permutation(n) < n // 10, rng.random(n)]).astype(float)
    return independent(rng, n, d, dependence, z=z, at={"z1": 1.0, "z2": 0.5})


def clustered(rng, n, d, dependence, count=None, within=False):
    """The ranks' normal scores have a correlation of 0.5. z1 is constant in a cluster, unless it
    varies `within`.
    """
    count = count or CLUSTERS[n]
    g = np.arange(n) * count // n
    scores = (rng.standard_normal((n, d)) + rng.standard_normal((count, d))[g]) / np.sqrt(2)
    z = pd.DataFrame(
        {"z1": rng.random(n) if within else rng.random(count)[g], "z2": rng.random(n), "g": g}
    )
    return sample(location_scale(dependence), dependence, special.ndtr(scores), z, fit=by("g"))


def few_treated(rng, n, d, dependence, count, differences=False):
    """z2 marks the first `count` of 50 clusters; with `differences`, only their later rows.

    The clusters then have fixed effects, and so do the periods.
    """
    g, period = np.divmod(np.arange(n), n // 50)
    scores = (rng.standard_normal((n, d)) + rng.standard_normal((50, d))[g]) / np.sqrt(2)
    z = pd.DataFrame({"z1": rng.random(n), "z2": (g < count).astype(float), "g": g, "t": period})
    options = {"fit": by("g")}
    if differences:
        z["z2"] *= period >= n // 100
        scores = special.ndtri(persistent(rng, (n // 50, 50, d)).swapaxes(0, 1).reshape(n, d))
        options |= {"model": {"shift": "C(g) + C(t)"}, "at": {"z1": 0.5, "z2": 0.0, "g": 0, "t": 0}}
    return sample(location_scale(dependence), dependence, special.ndtr(scores), z, **options)


def unequal_spreads(rng, harmful, n=1000):
    """Rios-Avila, Siles and Canavire-Bacarreza's design, with two sets of 50 effects.

    The effects move x and the outcome's location, and if `harmful` its spread too.
    """
    first, second = rng.integers(50, size=(2, n))
    effects = rng.chisquare(1, 50)[first] + rng.chisquare(1, 50)[second]
    x = (rng.chisquare(1, n) + effects / 2) / 2
    y = effects + x + (2 + x + harmful * effects) * (rng.chisquare(5, n) / 5 - 1)
    return pd.DataFrame({"y": y, "x": x, "f": first, "g": second})


def two_way(rng, n, d, dependence):
    """A square table of firms and years. Each gives a quarter of every normal score's variance."""
    side = round(np.sqrt(n))
    firm, year = np.divmod(np.arange(n), side)
    firms, years = rng.standard_normal((2, side, d + 2))
    noise = np.sqrt(2) * rng.standard_normal((n, d + 2))
    u = special.ndtr((firms[firm] + years[year] + noise) / 2)
    z = pd.DataFrame({"z1": u[:, d], "z2": u[:, d + 1], "firm": firm, "year": year})
    return sample(location_scale(dependence), dependence, u[:, :d], z, fit=by("firm", "year"))


def autoregressive(rng, n, d, dependence):
    u = persistent(rng, (n, d + 2))
    truth = location_scale(dependence)
    return sample(truth, dependence, u[:, :d], u[:, d:], fit={"cov_type": "HAC"})


def panel(rng, n, d, dependence, size, rho=0.0, **options):
    """Groups of `size` rows, whose effects are correlated with z1. The first group's is zero."""
    count = n // size
    u = persistent(rng, (size, count, d + 2), rho).swapaxes(0, 1).reshape(n, d + 2)
    g = np.arange(n) // size
    z = pd.DataFrame({"z1": u[:, d], "z2": u[:, d + 1], "g": g})
    effects = rng.standard_normal((count, d)) + z.groupby("g")[["z1"]].mean().to_numpy()
    truth, location = location_scale(dependence), (effects - effects[0])[g]
    at = {"z1": 0.5, "z2": 0.5, "g": 0}
    return sample(truth, dependence, u[:, :d], z, location, at=at, **options)


def shifts(rng, n, d, dependence):
    """Ten controls, correlated with z1, that each add 0.3 to every outcome."""
    z = pd.DataFrame(rng.random((n, 2)), columns=["z1", "z2"])
    names = [f"c{j}" for j in range(10)]
    z[names] = rng.standard_normal((n, 10)) + z[["z1"]].to_numpy() - 0.5
    return independent(
        *(rng, n, d, dependence),
        z=z,
        location=0.3 * z[names].to_numpy().sum(axis=1, keepdims=True),
        model={"shift": " + ".join(names)},
        at={"z1": 0.5, "z2": 0.5} | dict.fromkeys(names, 0.0),
        other_slopes={"c0": 0.3},
    )


def polynomial(rng, n, d, dependence):
    def truth(u, z1):
        return location_scale(dependence)(u, 0.0) + z1 * (u + u**2)

    return independent(rng, n, d, dependence, truth=truth, model={"degree": 2})


def counts(rng, n, d, dependence):
    """Independent normal outcomes in whole units, with deviations of 1 and, if treated, 1.5.

    The truth is that of the dithered outcomes, whose distribution function joins the steps.
    """
    edges = np.arange(-8.5, 12)

    def truth(u, z1):
        levels = special.ndtr((edges - 1.3 * z1) / (1 + z1 / 2))
        return np.interp(u, levels, edges)

    z1, names = rng.integers(2, size=n), [f"y{j + 1}" for j in range(d)]
    data = pd.DataFrame({"z1": z1.astype(float), "z2": rng.random(n)})
    data[names] = np.round(1.3 * z1 + (1 + z1 / 2) * rng.standard_normal((d, n))).T
    model = {"dither": dict.fromkeys(names, 1), "seed": int(rng.integers(2**31))}
    return Sample(data, truth, 0.0, model=model, at={"z1": 1.0, "z2": 0.5})


def weighted(rng, n, d, dependence):
    return independent(rng, n, d, dependence, model={"weights": rng.uniform(0.3, 2, n)})


def budget_like(rng, n, d, dependence):
    """Lognormal, with spreads of five to one."""

    def truth(u, z1):
        spread = np.exp(special.ndtri(u) * [0.4, 0.6]) * [10, 2]
        return (0.5 + z1) * spread + u + dependence * u[:, ::-1]

    return independent(rng, n, d, dependence, truth=truth)


def normal_reference(rng, n, d, dependence):
    def truth(u, z1):
        return location_scale(dependence, law=lambda scores: scores)(u, z1)

    u, z = rng.standard_normal((n, d)), rng.random((n, 2))
    return sample(truth, dependence, u, z, model={"reference": "normal"})


def mass_at_zero(rng, n, d, dependence):
    """The lowest 30% of y1."""
    return independent(rng, n, d, 0.0, truth=lambda u, z1: np.maximum(u - [0.3, 0], 0) * (0.5 + z1))


def with_effects(size, **options):
    return lambda *shape: panel(*shape, size, model={"shift": "C(g)"}, **options)


DESIGNS = {
    "Heteroskedastic": independent,
    "Skewed": with_law(lambda u: -np.log1p(-u)),
    "Cauchy": with_law(lambda u: np.tan(np.pi * (u - 0.5))),
    "t(2)": with_law(lambda u: special.stdtrit(2, u)),
    "1% gross errors": with_law(gross),
    "10% treated": treated,
    "Clustered": clustered,
    "10 clusters": lambda *size: clustered(*size, count=10),
    "Cluster dummies": lambda *size: panel(*size, 40, terms="z1 + z2 + C(g)", fit=by("g")),
    "Two-way clusters": two_way,
    "AR(0.6), HAC": autoregressive,
    "Dithered counts": counts,
    "Ten shifts": shifts,
    "Effects of 20 rows": with_effects(20),
    "Effects of 20 rows, clustered": with_effects(20, rho=0.3, fit=by("g")),
    "Effects of 4 rows, clustered": with_effects(4, fit=by("g")),
    "`degree=2`": polynomial,
    "Weighted": weighted,
    "Budget-like": budget_like,
    "Normal reference": normal_reference,
    "High leverage": lambda rng, n, *rest: independent(
        rng, n, *rest, z=rng.lognormal(-1, 1.25, (n, 2))
    ),
    "Mass at zero": mass_at_zero,
    "Sobol points": lambda *size: independent(*size, model={"reference": "sobol"}),
}
