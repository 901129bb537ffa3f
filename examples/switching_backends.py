"""One model on every installed backend: each fit is certified, and they all agree."""

import vqrmodels
from vqrmodels.solvers import PyomoBackend

sample = vqrmodels.datasets.simulate_location_scale(2000, seed=0)
model = vqrmodels.VQR.from_formula(sample.formula, sample.data, grid=10)

# A registered backend goes by its name, and any other Pyomo solver through the adapter.
for solver in [*vqrmodels.available_solvers(), PyomoBackend("appsi_highs")]:
    res = model.fit(solver=solver, time_limit=120)
    slope = res.beta().loc["z1", "y1"]
    print(f"{res.solver:12} objective {res.objective:.10f}, slope {slope:.8f}", end=", ")
    print(f"certified gap {res.duality_gap:.0e}")
