"""Do the intervals of distributions, their differences and decompositions cover?

`benchmarks.coverage` prints this as its table "distributions". A sample has a covariate x and a
group d, in which x is higher. The truth comes from two million draws of the design.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from benchmarks import designs
from benchmarks.laws import compared
from vqrmodels import VQR, decompose

DECILES = np.arange(1, 10) / 10
EVENT = "y1 < 1 and y2 < 0.5"
UNIT = {"x": 0.7, "d": 0}
ROWS = ["Unit", "Overall", "Treatment", "Composition", "Structure"]
DESCRIPTION = ["Design"]
HEADINGS = ["Deciles", "Correlation", "Joint probability"]
CLUSTER_SIZE = 10
LAWS = {
    "Skewed": lambda u: -np.log1p(-u) - 1,
    "t(5)": lambda u: special.stdtrit(5, u),
    "Normal": special.ndtri,
}


def outcomes(u, x, d, law):
    """The gradient of a convex function of u. x and d move location and spread; d, dependence."""
    linear = u + (0.3 + 0.4 * d[:, None]) * u[:, ::-1]
    location = np.column_stack([x + 0.5 * d, 0.3 * d - x])
    return location + linear + (0.6 + 0.4 * x + 0.2 * d)[:, None] * LAWS[law](u) / 2


def covariate(uniform, d):
    return np.where(d, np.sqrt(uniform), uniform)


def statistics(y):
    both = np.mean((y[:, 0] < 1) & (y[:, 1] < 0.5))
    return np.r_[np.quantile(y, DECILES, axis=0).T.ravel(), np.corrcoef(y.T)[0, 1], both]


@functools.cache
def truth(law):
    """The statistics for each of `ROWS`."""
    rng = np.random.default_rng(0)
    n = 2_000_000
    u = rng.random((n, 2))
    uniform = rng.random(n)
    zeros = np.zeros(n)
    ones = np.ones(n)
    d = np.arange(n) % 2.0

    def at(x, d):
        return statistics(outcomes(u, x, d, law))

    x = covariate(uniform, d)
    counterfactual = at(covariate(uniform, ones), zeros)
    return np.array(
        [
            at(UNIT["x"] * ones, zeros),
            at(x, d),
            at(x, ones) - at(x, zeros),
            counterfactual - at(covariate(uniform, zeros), zeros),
            at(covariate(uniform, ones), ones) - counterfactual,
        ]
    )


def independent(rng, n):
    return rng.random((n, 4)), {}


def clustered(rng, n):
    """A cluster gives 30% of the variance of the normal scores of the ranks, x and d."""
    clusters = np.arange(n) // CLUSTER_SIZE
    shared = rng.standard_normal((n // CLUSTER_SIZE, 4))[clusters]
    scores = np.sqrt(0.3) * shared + np.sqrt(0.7) * rng.standard_normal((n, 4))
    return special.ndtr(scores), {"cov_type": "cluster", "cov_kwds": {"groups": clusters}}


def autoregressive(rng, n):
    return designs.persistent(rng, (n, 4)), {"cov_type": "HAC"}


@dataclass(frozen=True)
class Design:
    label: str
    law: str
    dependence: Callable
    n: int = 1000

    def draw(self, rng):
        """Estimates, errors, truth and whether intervals cover: 4 x `ROWS` x statistics."""
        uniform, options = self.dependence(rng, self.n)
        d = (uniform[:, 3] < 0.5).astype(float)
        x = covariate(uniform[:, 2], d)
        data = pd.DataFrame(outcomes(uniform[:, :2], x, d, self.law), columns=["y1", "y2"])
        data = data.assign(x=x, d=d)
        result = VQR.from_formula("y1 + y2 ~ x + d", data).fit(**options)
        treated, untreated = (result.distribution("overall", assign={"d": k}) for k in (1, 0))
        laws = [result.distribution(UNIT), result.distribution("overall"), treated - untreated]
        tables = [pd.concat(_tables(law)) for law in laws]
        parts = _tables(decompose("y1 + y2 ~ x", data, by="d", **options))
        for part in ("composition", "structure"):
            tables.append(pd.concat([table.xs(part) for table in parts]))
        return compared(tables, truth(self.law))

    sizes = (2 * len(DECILES), 1, 1)


def _tables(law):
    return [law.quantile(DECILES), law.corr(), law.probability(EVENT)]


DESIGNS = [
    Design("Skewed", "Skewed", independent),
    Design("t(5)", "t(5)", independent),
    Design("100 clusters", "Normal", clustered),
    Design("AR(0.6), HAC", "Normal", autoregressive),
]
