"""Engel curves with total spending instrumented by income, on the British budgets.

Total spending includes the goods themselves and their errors of measurement, so it is endogenous.
The assumption, as in Blundell, Duncan and Pendakur (1998), is that income affects spending on a
good only through the total, given the household's age and children. It fails if better-paid
households have other tastes.
"""

import numpy as np
import pandas as pd

from vqrmodels import VQR, datasets

data = datasets.load_uk_budgets()
formula = "np.log(food) + np.log(other) ~ np.log(totexpend)"
options = {"data": data, "shift": "age + kids"}
plain = VQR.from_formula(formula, **options).fit()
instrumented = VQR.from_formula(
    formula, instruments={"np.log(totexpend)": "np.log(income)"}, **options
).fit()
print(instrumented.first_stage().round(2).to_string(), end="\n\n")
print(instrumented.test_exogeneity(), end="\n\n")


def elasticities(results):
    """How far the quantiles of log spending rise, per log point of the total, from 80 to 110."""
    high, low = (results.distribution("overall", assign={"totexpend": x}) for x in (110, 80))
    return (high - low).quantile([0.1, 0.5, 0.9])[["estimate", "std_err"]] / np.log(110 / 80)


print("Elasticities with respect to total spending:")
table = pd.concat(
    {"plain": elasticities(plain), "instrumented": elasticities(instrumented)}, axis=1
)
print(table.round(2))
