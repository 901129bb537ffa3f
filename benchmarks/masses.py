"""Do a distribution's intervals cover when an outcome has point masses?

`benchmarks.coverage` prints this as its table "masses". The outcome y has the masses, and z is
continuous. A random treatment t is a term of the formula, or a shift. The statistics are the
overall levels, and the treatment's overall effects. The truth is from four million rows.
"""

import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.laws import TRUE_ROWS, compared
from vqrmodels import VQR

DESCRIPTION = ["Outcome", "Treatment"]
HEADINGS = ["Mass", "Mean", "90% quantile", "Joint event"]
ROWS = ["Overall", "Effect"]
N = 1200


def censored(rng, x, t, e):
    """Censored at zero, with t(6) errors."""
    heavy = e / np.sqrt(rng.chisquare(6, len(e)) / 6)
    return np.maximum(0.2 + 0.6 * x + 0.4 * t + heavy, 0)


def poisson(rng, x, t, e):
    means = np.exp(0.4 * x + 0.3 * t)
    uniform = special.ndtr(e)
    counts = np.zeros(len(e))
    probability = cdf = np.exp(-means)
    for k in range(1, 30):
        counts += uniform > cdf
        probability = probability * means / k
        cdf = cdf + probability
    return counts


def spike(rng, x, t, e):
    """The middle of a normal outcome is gathered on zero."""
    latent = 0.6 * x + 0.4 * t + e
    return np.sign(latent) * np.maximum(np.abs(latent) - 0.5, 0)


def binary(rng, x, t, e):
    return 1.0 * (0.6 * x + 0.4 * t + e > 0)


def hurdle(rng, x, t, e):
    """x lowers participation, and raises the amount."""
    takes_part = 0.3 - 0.6 * x + 0.4 * t + rng.standard_normal(len(e)) > 0
    return takes_part * np.exp(0.4 * x + 0.2 * t + 0.5 * e)


OUTCOMES = {
    "Censored": censored,
    "Poisson": poisson,
    "Spike": spike,
    "Binary": binary,
    "Hurdle": hurdle,
}


def sample(name, rng, n, treatment=None):
    x = rng.standard_normal(n)
    t = rng.integers(2, size=n)
    t = t if treatment is None else np.full(n, treatment)
    e, other = rng.standard_normal((2, n))
    z = 0.3 * t - 0.5 * x + 0.5 * e + np.sqrt(0.75) * other
    return pd.DataFrame({"x": x, "t": t, "y": OUTCOMES[name](rng, x, t, e), "z": z})


@functools.cache
def truth(name):
    def statistics(treatment):
        y, z = sample(name, np.random.default_rng(0), TRUE_ROWS, treatment)[["y", "z"]].to_numpy().T
        return np.array(
            [np.mean(y == 0), y.mean(), np.quantile(y, 0.9), np.mean((y > 0) & (z > 0))]
        )

    return np.array([statistics(None), statistics(1) - statistics(0)])


def table(law):
    events = [law.probability(event) for event in ("y == 0", "y > 0 and z > 0")]
    return pd.concat([events[0], law.mean(of="y"), law.quantile(0.9, of="y"), events[1]])


@dataclass(frozen=True)
class Design:
    name: str
    treatment: str
    sizes = (1, 1, 1, 1)

    @property
    def label(self):
        return f"{self.name} | {self.treatment}"

    def draw(self, rng):
        """Estimates, errors, truth and whether intervals cover: 4 x `ROWS` x statistics."""
        formula, shift = ("y + z ~ x + t", None) if self.treatment == "Term" else ("y + z ~ x", "t")
        result = VQR.from_formula(formula, sample(self.name, rng, N), shift=shift).fit()
        treated, untreated = (result.distribution("overall", assign={"t": k}) for k in (1, 0))
        tables = [table(result.distribution("overall")), table(treated - untreated)]
        return compared(tables, truth(self.name))


DESIGNS = [Design(name, treatment) for name in OUTCOMES for treatment in ("Term", "Shift")]
