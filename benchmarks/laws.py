"""Do a distribution's intervals cover at the default grid and scale?

`benchmarks.coverage` prints this as its table "laws". A sample has a random treatment t, a
covariate x that moves location and spread, and perhaps seven more controls. The statistics are
those of one treated unit, and the treatment's overall effects. The truth is from four million rows.
Where t changes the errors' shape, the true quantiles have a term in x times t, which a design's
formula has only if it `interacts`.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from vqrmodels import VQR

LEVELS = [0.05, 0.5, 0.95]
HEADINGS = ["5% quantile", "Median", "95% quantile", "Mean", "Spread", "Correlation", "Event"]
DESCRIPTION = ["Design", "d", "Terms", "n"]
ROWS = ["Unit", "Effect"]
UNIT = {"x": 0.5, "t": 1}
TRUE_ROWS = 4_000_000


def normal(rng, t, d):
    """Standard normal errors that correlate at 0.5."""
    return (rng.standard_normal((len(t), 1)) + rng.standard_normal((len(t), d))) / np.sqrt(2)


def skewed_if_treated(rng, t, d):
    errors = normal(rng, t, d)
    return np.where(t[:, None], (np.exp(errors / 2) - np.exp(1 / 8)) / 0.6, errors)


def rare_jump(rng, t, d):
    """Four percent of the treated have a jump of 10 in the first outcome."""
    errors = normal(rng, t, d)
    errors[:, 0] += 10 * t * (rng.random(len(t)) < 0.04)
    return errors


@dataclass(frozen=True)
class Design:
    """With two `terms` there is no x, so the results are the two arms' own sample statistics."""

    name: str
    errors: Callable
    d: int
    terms: int
    n: int
    reference: str = "uniform"
    group_size: int | None = None
    is_clustered: bool = False
    shift: str | None = None
    interacts: bool = False

    @property
    def label(self):
        return f"{self.name} | {self.d} | {self.terms + self.interacts} | {self.n:,}"

    def covariates(self, rng, n):
        """x, t, the other controls, and each row's fixed effect."""
        data = pd.DataFrame(
            {"x": rng.uniform(-1, 1, n) * (self.terms > 2), "t": rng.integers(2, size=n)}
        )
        for k in range(self.terms - 3):
            data[f"z{k}"] = rng.standard_normal(n)
        size = self.group_size or n
        data["g"] = np.arange(n) // size
        effects = rng.standard_normal(n // size)
        if not self.is_clustered:  # the groups are then taken as given, and so is their mean
            effects -= effects.mean()
        data["effect"] = effects[data["g"]]
        return data

    def outcomes(self, rng, data):
        x, t = data["x"].to_numpy(), data["t"].to_numpy()
        signs = (-1.0) ** np.arange(self.d)
        location = (0.5 * t + 0.2 * data.filter(like="z").sum(axis=1) + data["effect"]).to_numpy()
        errors = self.errors(rng, t, self.d)
        return location[:, None] + np.outer(x, signs) + (1 + 0.25 * x)[:, None] * errors

    @property
    def unit(self):
        controls = {f"z{k}": 0.0 for k in range(self.terms - 3)}
        return {"t": 1} if self.terms == 2 else UNIT | controls

    def draw(self, rng):
        """Estimates, errors, truth and whether intervals cover: 4 x `ROWS` x statistics."""
        data = self.covariates(rng, self.n)
        names = [f"y{k}" for k in range(self.d)]
        data[names] = self.outcomes(rng, data)
        terms = [name for name in self.unit if name != self.shift] + ["x:t"] * self.interacts
        formula = f"{' + '.join(names)} ~ {' + '.join(terms)}"
        shift = "C(g)" if self.group_size else self.shift
        errors = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}} if self.is_clustered else {}
        result = VQR.from_formula(formula, data, shift=shift, reference=self.reference).fit(
            **errors
        )
        treated, untreated = (result.distribution("overall", assign={"t": k}) for k in (1, 0))
        tables = [self.table(law) for law in (result.distribution(self.unit), treated - untreated)]
        return compared(tables, truth(self))

    def table(self, law):
        quantiles = law.quantile(LEVELS).swaplevel().sort_index()
        event = " and ".join(f"y{k} < 0.5" for k in range(min(self.d, 2)))
        correlation = [law.corr()[:1]] if self.d > 1 else []
        return pd.concat([quantiles, law.mean(), law.std(), *correlation, law.probability(event)])

    @property
    def sizes(self):
        """How many statistics fall under each of `HEADINGS`."""
        return [self.d] * 5 + [int(self.d > 1), 1]


def compared(tables, true):
    estimates, errors, lower, upper = (
        np.array([table[name] for table in tables])
        for name in ("estimate", "std_err", "ci_lower", "ci_upper")
    )
    return np.array([estimates, errors, true, (lower <= true) & (true <= upper)])


def statistics(y):
    correlation = [np.corrcoef(y[:, :2].T)[0, 1]] if y.shape[1] > 1 else []
    event = np.mean((y[:, :2] < 0.5).all(axis=1))
    return np.r_[np.quantile(y, LEVELS, axis=0).ravel(), y.mean(0), y.std(0), correlation, event]


@functools.cache
def truth(design):
    data = design.covariates(np.random.default_rng(0), TRUE_ROWS)
    unit = data.assign(x=0.0, effect=0.0).assign(**design.unit)
    at_unit, treated, untreated = (
        statistics(design.outcomes(np.random.default_rng(1), rows))
        for rows in (unit, data.assign(t=1), data.assign(t=0))
    )
    return np.array([at_unit, treated - untreated]).round(10)  # an absent effect is exactly zero


DESIGNS = [
    *(Design("Normal", normal, d, 10, 500) for d in (1, 2, 3, 5)),
    Design("Normal", normal, 2, 3, 500),
    Design("Normal", normal, 3, 10, 3000),
    Design("Normal", normal, 5, 3, 3000),
    Design("Normal reference", normal, 3, 3, 500, reference="normal"),
    Design("Treatment as a shift", normal, 2, 3, 500, shift="t"),
    Design("Skewed if treated", skewed_if_treated, 3, 3, 500),
    Design("Skewed if treated, raw", skewed_if_treated, 3, 2, 500),
    Design("Skewed if treated", skewed_if_treated, 2, 10, 3000),
    Design("Rare jump", rare_jump, 2, 3, 500),
    Design("Rare jump, raw", rare_jump, 2, 2, 500),
    Design("Rare jump", rare_jump, 1, 3, 3000),
    Design("Rare jump, raw", rare_jump, 1, 2, 3000),
    Design("Skewed if treated, with x:t", skewed_if_treated, 3, 3, 500, interacts=True),
    Design("Skewed if treated, with x:t", skewed_if_treated, 2, 10, 3000, interacts=True),
    Design("Rare jump, with x:t", rare_jump, 2, 3, 500, interacts=True),
    Design("Rare jump, with x:t", rare_jump, 1, 3, 3000, interacts=True),
    Design("Groups of four", normal, 2, 3, 500, group_size=4),
    Design("Groups of four, clustered", normal, 1, 3, 3000, group_size=4, is_clustered=True),
]
