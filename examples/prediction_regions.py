"""What British households spend on food and fuel, given their total. Needs the data extra."""

import argparse
from pathlib import Path

from vqrmodels import VQR, datasets, graphics

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path(), help="the folder for the figure")
out = parser.parse_args().out
out.mkdir(parents=True, exist_ok=True)

budgets = datasets.load_uk_budgets().rename(columns={"totexpend": "total"})
formula = "food + fuel ~ np.log(total)"

results = VQR.from_formula(formula, budgets, reference="ball", grid=10).fit()
figure = graphics.plot_regions(results, {"total": [60, 100, 150]})
figure.suptitle("Weekly spending of British households, in pounds")
figure.savefig(out / "regions.png", dpi=90)

shuffled = budgets.sample(frac=1, random_state=0)
training, calibration, unseen = shuffled[:760], shuffled[760:1140], shuffled[1140:]
conformal = VQR.from_formula(formula, training).fit().conformalize(calibration, 0.9)
print(f"The 90% regions cover {conformal.contains(unseen).mean():.1%} of {len(unseen)} new rows.")
for total in (60, 100, 150):
    region = conformal.region({"total": total})
    inside = region.contains({"food": 55, "fuel": 10})
    print(f"total = {total}: area {region.volume:.0f}; holds food = 55 and fuel = 10: {inside}")
