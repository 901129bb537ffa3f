"""The pseudo R-squared, which extends Koenker and Machado's to all ranks and outcomes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vqrmodels._errors import SolverUnavailableError
from vqrmodels._fit.estimation import Settings, Solution, estimate
from vqrmodels._fit.specification import ScaledRows
from vqrmodels._grid.base import Grid
from vqrmodels._results.fitted import Fitted, once_per_fit
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._types import Array


class GoodnessMethods:
    """For `VQRResults` and `RankResults` alike."""

    _fitted: Fitted

    @property
    def prsquared(self) -> float:
        """One less the dual objective over that of the intercept alone, both centred.

        It covers all ranks and outcomes at once. With one outcome it is Koenker and Machado's
        measure, with the check losses summed over the ranks. The first use fits the intercept.

        Examples
        --------
        z1 explains a small part of the outcomes' variation.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> round(res.prsquared, 2)
        0.09
        """
        return pseudo_r_squared(self._fitted)


@once_per_fit
def pseudo_r_squared(fitted: Fitted) -> float:
    """One less the centred dual objective over that of the intercept alone, fitted alike."""
    if fitted.kept_prsquared is not None:
        return fitted.kept_prsquared
    spec = fitted.spec
    solution = fitted.solution
    data = spec.data("prsquared")
    intercept_only = replace(
        data,
        endog=data.endog - _medians(data),
        exog=np.ones((len(data.endog), 1)),
        restriction=replace(spec.restriction, n_formula=1, fixed_effects=()),
    )
    settings = replace(fitted.settings, epsilon=solution.epsilon, screen=True, solver_log=False)
    try:
        null = estimate(intercept_only, spec.grid, settings, Monitor())
    except SolverUnavailableError:  # a file from another machine; all backends give one objective
        null = estimate(intercept_only, spec.grid, Settings(), Monitor())
    ratio = _centred(solution, data, spec.grid) / _centred(null, intercept_only, spec.grid)
    return float(np.clip(1 - ratio, 0.0, 1.0))


def _centred(solution: Solution, data: ScaledRows, grid: Grid) -> float:
    """The dual objective with the ranks less their mean: the outcomes' location drops out."""
    centre = grid.mass @ grid.points
    gap = solution.duality_gap * solution.residual_scale
    if solution.coupling is None:
        mean = np.average(data.endog, axis=0, weights=data.weights)
        return float(solution.objective + gap - centre @ mean)
    ranks = solution.coupling.T @ (grid.points - centre)
    return float(np.sum(ranks * (data.endog - _medians(data))) + gap)


def _medians(data: ScaledRows) -> Array:
    return np.median(data.endog[data.weights > 0], axis=0)
