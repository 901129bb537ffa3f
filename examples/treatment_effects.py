"""A simulated programme that raises low reading scores most, and mathematics by 2 for everyone."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from vqrmodels import VQR, reference

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path(), help="the folder for the figures")
out = parser.parse_args().out
out.mkdir(parents=True, exist_ok=True)

rng = np.random.default_rng(0)
scores = rng.multivariate_normal([50, 50], [[100, 40], [40, 100]], size=4000)
data = pd.DataFrame(scores, columns=["reading", "maths"]).assign(treated=rng.integers(2, size=4000))
data["reading"] += data["treated"] * (4 - 0.3 * (data["reading"] - 50))
data["maths"] += data["treated"] * 2

results = VQR.from_formula("reading + maths ~ treated", data, grid=10).fit()
effects = results.treatment_effects("treated")
print(effects, end="\n\n")
effects.plot().savefig(out / "effects.png")

# With the untreated as the reference, a rank is the pair of scores that a pupil would have had.
untreated = reference.Empirical(data.loc[data["treated"] == 0, ["reading", "maths"]], size=128)
results = VQR.from_formula("reading + maths ~ treated", data, reference=untreated).fit()
effects = results.treatment_effects("treated", u=[[40, 50], [50, 50], [60, 50]])
print(effects.local.drop(columns=["pvalue", "ci_lower", "ci_upper"]).round(2))
