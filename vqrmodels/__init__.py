"""Vector quantile regression for statsmodels: exact, certified, and with standard errors."""

from vqrmodels import datasets, graphics, reference, solvers
from vqrmodels._cross_validate import cross_validate
from vqrmodels._decompose import decompose
from vqrmodels._errors import (
    CertificateError,
    InputError,
    MissingExtraError,
    SolverError,
    SolverUnavailableError,
    TimeLimitError,
    VQRError,
    VQRWarning,
)
from vqrmodels._model import VQR, load
from vqrmodels._results.results import VQRResults
from vqrmodels._storage import old_paths as _old_paths
from vqrmodels._version import __version__
from vqrmodels.solvers import available_solvers

__all__ = [
    "VQR",
    "CertificateError",
    "InputError",
    "MissingExtraError",
    "SolverError",
    "SolverUnavailableError",
    "TimeLimitError",
    "VQRError",
    "VQRResults",
    "VQRWarning",
    "__version__",
    "available_solvers",
    "cross_validate",
    "datasets",
    "decompose",
    "graphics",
    "load",
    "reference",
    "solvers",
]

_old_paths.register()
