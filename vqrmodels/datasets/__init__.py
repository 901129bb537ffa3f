"""Household budgets, and simulators whose vector quantiles are known."""

from vqrmodels.datasets._budgets import load_uk_budgets
from vqrmodels.datasets._simulation import Simulation
from vqrmodels.datasets._simulators import simulate_banana, simulate_location_scale, simulate_normal

__all__ = [
    "Simulation",
    "load_uk_budgets",
    "simulate_banana",
    "simulate_location_scale",
    "simulate_normal",
]
