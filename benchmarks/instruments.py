"""Do the intervals cover for structural effects, and for a decomposition's parts by term?

`benchmarks.coverage` prints these as its tables "instruments" and "terms". The true effects
are from four million rows, and the true parts from closed forms.
"""

import functools
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import special, stats

from benchmarks.laws import TRUE_ROWS, compared
from vqrmodels import VQR, decompose

N = 1500
LEVELS = [0.1, 0.5, 0.9]


def endogenous(rng, n, strength=1.0, x=None):
    """The confounder v moves x, both outcomes, their spread and x's slope, times `strength`."""
    z, w, v, first, second = rng.standard_normal((5, n))
    x = 0.8 * z + 0.3 * w + v if x is None else np.full(n, x)
    c = strength * v
    spread = 1 + 0.2 * c.clip(-4, 4)
    a = (1 + 0.15 * c) * x + 0.5 * w + c + spread * first
    b = -0.5 * x - 0.7 * c + spread * (0.5 * first + 0.8 * second)
    return pd.DataFrame({"z": z, "w": w, "x": x, "a": a, "b": b})


@functools.cache
def structural_truth():
    """The effect of x = 1 against x = 0, on a's quantiles and mean, and on a joint event."""

    def statistics(x):
        data = endogenous(np.random.default_rng(0), TRUE_ROWS, x=x)
        a, b = data[["a", "b"]].to_numpy().T
        return np.r_[np.quantile(a, LEVELS), a.mean(), np.mean((a > 0) & (b < 0))]

    return np.array([statistics(1.0), statistics(1.0) - statistics(0.0)])


@dataclass(frozen=True)
class Structural:
    label: str
    shift: str | None = None
    sizes = (3, 1, 1)

    def draw(self, rng):
        data = endogenous(rng, N)
        formula = "a + b ~ x" if self.shift else "a + b ~ x + w"
        result = VQR.from_formula(formula, data, shift=self.shift, instruments={"x": "z"}).fit()
        high, low = (result.distribution("overall", assign={"x": x}) for x in (1, 0))

        def table(law):
            parts = (
                law.quantile(LEVELS, of="a"),
                law.mean(of="a"),
                law.probability("a > 0 and b < 0"),
            )
            return pd.concat(parts)

        return compared([table(high), table(high - low)], structural_truth())


EFFECTS = SimpleNamespace(
    DESCRIPTION=["Design"],
    HEADINGS=["Quantiles", "Mean", "Joint event"],
    ROWS=["Level", "Effect"],
    DESIGNS=[Structural("Terms"), Structural("A shift", shift="w")],
)


def exogenous(rng):
    """Whether `test_exogeneity` rejects, where nothing confounds."""
    model = VQR.from_formula("a + b ~ x + w", endogenous(rng, N, 0.0), instruments={"x": "z"})
    return [model.fit().test_exogeneity().pvalue < 0.05]


# Two groups with normal covariates and outcomes. Each row of SLOPES is (1, x, w) for one outcome.
MEANS = np.array([[1.0, 0.5], [1.4, 0.7]])
SLOPES = np.array([[[0, 0.6, 0.3], [0, 0.4, -0.2]], [[0.1, 0.9, 0.3], [0, 0.4, 0.1]]])
NOISE = np.array([[1, 0.3], [0.3, 1]])


def two_groups(rng, n):
    g = rng.integers(2, size=n)
    x = np.column_stack([np.ones(n), MEANS[g] + rng.standard_normal((n, 2))])
    y = np.einsum("ikp,ip->ik", SLOPES[g], x) + rng.multivariate_normal([0, 0], NOISE, n)
    return pd.DataFrame(np.column_stack([y, x[:, 1:], g]), columns=["a", "b", "x", "w", "g"])


def normal_statistics(structure, means):
    """Those of `ByTerm`, for one group's slopes and covariates with these means."""
    slopes = SLOPES[structure]
    centre = slopes @ np.r_[1, means]
    covariance = slopes[:, 1:] @ slopes[:, 1:].T + NOISE
    spreads = np.sqrt(np.diag(covariance))
    event = stats.multivariate_normal(centre, covariance).cdf([1, 0.5])
    quantiles = centre[0] + spreads[0] * special.ndtri(LEVELS)
    return np.r_[quantiles, centre[0], spreads[0], covariance[0, 1] / spreads.prod(), event]


@functools.cache
def truth_by_term():
    """With normal covariates, a RIF's slope is the statistic's derivative in a covariate's mean."""

    def slopes(structure, means):
        steps = 0.01 * np.eye(2)
        return (
            np.array(
                [
                    normal_statistics(structure, means + step)
                    - normal_statistics(structure, means - step)
                    for step in steps
                ]
            )
            / 0.02
        )

    base, other = MEANS
    composition = (other - base)[:, None] * slopes(0, base)
    structure = other[:, None] * (slopes(1, other) - slopes(0, other))
    rest = normal_statistics(0, other) - normal_statistics(0, base) - composition.sum(axis=0)
    intercept = normal_statistics(1, other) - normal_statistics(0, other) - structure.sum(axis=0)
    return np.vstack([composition, rest, structure, intercept, np.zeros(len(rest))])


@dataclass(frozen=True)
class ByTerm:
    label: str
    sizes = (3, 1, 1, 1, 1)

    def draw(self, rng):
        detail = decompose("a + b ~ x + w", two_groups(rng, N), by="g").by_term()
        tables = [detail.quantile(LEVELS, of="a"), detail.mean(of="a"), detail.std(of="a")]
        tables += [detail.corr(), detail.probability("a < 1 and b < 0.5")]
        labels = tables[1].index.droplevel("outcome")
        rows = [pd.concat([each.xs(label) for each in tables]) for label in labels]
        return compared(rows, truth_by_term())


TERMS = SimpleNamespace(
    DESCRIPTION=["Design"],
    HEADINGS=["Quantiles", "Mean", "Spread", "Correlation", "Joint event"],
    ROWS=[f"Composition: {name}" for name in ("x", "w", "remainder")]
    + [f"Structure: {name}" for name in ("x", "w", "intercept", "remainder")],
    DESIGNS=[ByTerm("Normal")],
)
