"""Food and fuel spending against income, for 1,519 UK households."""

from vqrmodels import VQR
from vqrmodels.datasets import load_uk_budgets

data = load_uk_budgets()
res = VQR.from_formula("food + fuel ~ bs(income)", data).fit(solver="highs")
print(res.summary())

print("\nCoefficient surfaces: beta(u) over the grid of ranks")
print(res.beta_surface().round(2).head(8).to_string())

print("\nConditional ranks: where each household stands, given its income")
ranks = res.ranks().add_suffix(" rank")
print(data[["income", "food", "fuel"]].join(ranks).round(2).head())

print("\nWhat more income does, for households high in food and low in fuel")
print(res.get_margeff(u=[0.8, 0.2]).summary_frame().round(3))

print()
print(res.cross_derivatives(at={"income": 120}).summary())
