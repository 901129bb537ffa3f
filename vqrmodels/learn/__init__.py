"""Vector quantile regression on features that a scikit-learn regressor learns."""

from vqrmodels import _extras
from vqrmodels._storage import old_paths as _old_paths

_extras.require("sklearn", "learn", "vqrmodels.learn")

from vqrmodels.learn._estimator import VQRRegressor  # noqa: E402

__all__ = ["VQRRegressor"]

_old_paths.register()
