"""A table for a paper: coefficients at three ranks side by side, as text and as LaTeX."""

import numpy as np
from statsmodels.iolib.summary2 import summary_col

from vqrmodels import VQR
from vqrmodels.datasets import load_uk_budgets

data = load_uk_budgets()
data["spending"] = np.log(data["totexpend"])
res = VQR.from_formula("food + fuel ~ spending + age + kids", data, grid=8).fit()

ranks = {"Both low": [0.25, 0.25], "Centre": [0.5, 0.5], "Both high": [0.75, 0.75]}
table = summary_col(
    [res.at(u) for u in ranks.values()],
    model_names=list(ranks),
    float_format="%.3f",
    stars=True,
    info_dict={"Households": lambda at: f"{at.nobs}"},
)
print(table)
print(table.as_latex())

print(res.test_constant_effect("spending"))
print(res.test_equal_ranks(ranks["Both low"], ranks["Both high"], "kids"))
