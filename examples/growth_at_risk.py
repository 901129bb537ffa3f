"""Joint growth and inflation at risk in the United States, on statsmodels' macrodata, 1959-2009.

The outcomes are the next four quarters' growth and inflation. Neighbouring rows share three of
those quarters, so the errors must allow for serial dependence. A backtest comes first: each year is
forecast from the quarters whose outcomes were known by then.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

from vqrmodels import VQR, cross_validate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path(), help="the folder for the figures")
out = parser.parse_args().out
out.mkdir(parents=True, exist_ok=True)

macro = sm.datasets.macrodata.load_pandas().data
macro.index = pd.period_range("1959Q1", periods=len(macro), freq="Q")
annual = 100 * np.log(macro[["realgdp", "cpi"]]).diff(4)
data = pd.DataFrame(
    {
        "growth": annual["realgdp"].shift(-4),
        "inflation": annual["cpi"].shift(-4),
        "past_growth": annual["realgdp"],
        "past_inflation": annual["cpi"],
        "unemployment": macro["unemp"],
    }
).dropna()

# 195 rows cannot carry free surfaces, so the slopes are linear in the ranks.
formula = "growth + inflation ~ past_growth + past_inflation + unemployment"
options = {"cov_type": "HAC", "cov_kwds": {"maxlags": 8}}

# Expanding windows from 1980. A row's outcomes are known four quarters later, so the three rows
# before each year are left out of its fit.
rows = np.arange(len(data))
folds = [(rows[: start - 3], rows[start : start + 4]) for start in range(80, len(data), 4)]
backtest = cross_validate(formula, data, cv=folds, degree=1, **options)
unconditional = cross_validate("growth + inflation ~ 1", data, cv=folds, **options)
print(backtest.summary(), end="\n\n")
print("The model's scores less those of the unconditional distribution; negative is better:")
print((backtest - unconditional).scores().round(2), end="\n\n")
backtest.plot().savefig(out / "at_risk_pits.png", dpi=90)

# The fit to all the quarters. Read its intervals with the backtest's coverage in mind.
results = VQR.from_formula(formula, data, degree=1, grid=8).fit(**options)
print("Next year's lowest and highest tenths, after a year of 8% inflation:")
at = {"past_growth": 3, "past_inflation": 8, "unemployment": 6}
after_high = results.distribution(at)
print(after_high.quantile([0.1, 0.9]).round(2), end="\n\n")

print("How much likelier stagflation is then than after 3% inflation:")
stagflation = "growth < 2 and inflation > 5"
after_low = results.distribution(at | {"past_inflation": 3})
print((after_high - after_low).probability(stagflation).round(2), end="\n\n")
print(after_high.summary())

# Each quarter's own risk. In calm years too few quarters support the tail, and a warning says so.
by_quarter = results.distribution(data, pooled=False)
by_quarter.plot(stagflation).savefig(out / "at_risk.png", dpi=90)
by_quarter.plot().savefig(out / "at_risk_quantiles.png", dpi=90)
