"""Fixed effects absorb part of each residual, which a distribution must give back.

With T rows a group, residuals have 1 - 1/T of the errors' variance. One unit's distribution needs
all of it. Across the groups of a population, the noise in their estimated effects makes up the
difference, and over all the fitted rows it does so in full.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from vqrmodels._inference.leverage import effect_leverage, inflation
from vqrmodels._numerics.least_squares import Within
from vqrmodels._results.law.population import Population
from vqrmodels._types import Array

_FENCE = 4.0  # in usual residuals, so that a gross error does not spread to the rest of its group
_LEAST_VARIANCE = 0.25  # of the errors'


class ShortGroups:
    """For donors with these level numbers, shares and residuals. `unit` is the usual residual.

    The fit puts some rows of every group on the boundaries between cells, so its residuals are
    lumpy. Taking `offsets` (n, d) off them leaves least squares' residuals, which are not.
    """

    def __init__(self, groups: Array, shares: Array, residuals: Array, unit: Array) -> None:
        self.offsets = np.zeros(residuals.shape)
        self._restoring = np.ones(residuals.shape)
        self._noise = None
        if not groups.size:
            return
        residuals = np.clip(residuals, -_FENCE * unit, _FENCE * unit)
        residuals -= shares @ residuals
        within = Within(list(groups.T), shares)(residuals)
        self.offsets = residuals - within
        leverage = effect_leverage(groups, shares)
        self._restoring *= inflation(leverage)[:, None]
        # Targets keep the fit's own effects, which are noisier than least squares' by `offsets`.
        variance = shares @ (self._restoring * within) ** 2
        self._overall_loss = 1 - shares @ (within**2 - self.offsets**2) / variance

        # Each level's effect errs by about this much of the errors' variance.
        repeated = np.repeat(shares, groups.shape[1])
        levels = np.bincount(groups.ravel(), repeated)
        self._noise = np.bincount(groups.ravel(), repeated**2) / np.where(levels, levels, 1.0) ** 2
        self._overall_noise = self._noise @ (levels - levels**2)

    def stretch(self, targets: Population) -> Array:
        """What to multiply each donor's residuals by, (n, d), for this population."""
        if self._noise is None:
            return self._restoring
        dummies = sparse.csr_array(targets.terms)[:, -len(self._noise) :]
        between = dummies.power(2).T @ targets.shares - (dummies.T @ targets.shares) ** 2
        made_up = self._noise @ between / self._overall_noise
        variance = np.maximum(1 - made_up * self._overall_loss, _LEAST_VARIANCE)
        return self._restoring * np.sqrt(variance)
