"""Backends that solve the linear programs, and the protocol for adding one."""

from vqrmodels.solvers._adapter import PyomoBackend
from vqrmodels.solvers._protocol import Backend, Outcome
from vqrmodels.solvers._registry import available_solvers

__all__ = ["Backend", "Outcome", "PyomoBackend", "available_solvers"]
