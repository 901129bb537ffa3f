"""The results class. It holds the solution and saves it, and inherits everything else.

Each base class lives in the module of its topic, with its methods' documentation and code. It reads
the fit from `_fitted`, or from `_coefficients` if `RankResults` inherits it too.
"""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.base.model import Results

from vqrmodels._errors import InputError
from vqrmodels._results.diagnostics.goodness import GoodnessMethods
from vqrmodels._results.diagnostics.held_out import ScoreMethods
from vqrmodels._results.diagnostics.report import DiagnosticMethods
from vqrmodels._results.diagnostics.separate import SeparateFitMethods
from vqrmodels._results.effects.coefficients import CoefficientMethods, Coefficients, chosen_columns
from vqrmodels._results.effects.complements import CrossDerivativeMethods
from vqrmodels._results.effects.constraints import ConstraintMethods
from vqrmodels._results.effects.hypotheses import HypothesisMethods
from vqrmodels._results.effects.instruments import InstrumentMethods
from vqrmodels._results.effects.margins import MarginalEffectMethods
from vqrmodels._results.effects.surfaces import SurfaceMethods
from vqrmodels._results.effects.treatment import TreatmentEffectMethods
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.fitting import without_rows
from vqrmodels._results.law.density import DensityMethods
from vqrmodels._results.law.distribution import DistributionMethods
from vqrmodels._results.law.evaluation import EvaluationMethods
from vqrmodels._results.prediction import FittedValueMethods, PredictionMethods
from vqrmodels._results.rank import RankResults
from vqrmodels._results.regions.regions import RegionMethods
from vqrmodels._results.regions.typicality import TypicalityMethods
from vqrmodels._results.resampling import CovarianceMethods
from vqrmodels._results.summary import SummaryMethods
from vqrmodels._results.table_packages import TableMethods, register_with_stargazer
from vqrmodels._storage import archive, state
from vqrmodels._types import ArrayLike, RankLike

if TYPE_CHECKING:
    from vqrmodels._model import VQR


class VQRResults(
    SurfaceMethods,
    CoefficientMethods,
    ConstraintMethods,
    PredictionMethods,
    FittedValueMethods,
    MarginalEffectMethods,
    CrossDerivativeMethods,
    TreatmentEffectMethods,
    HypothesisMethods,
    InstrumentMethods,
    GoodnessMethods,
    DistributionMethods,
    DensityMethods,
    EvaluationMethods,
    TypicalityMethods,
    RegionMethods,
    ScoreMethods,
    DiagnosticMethods,
    SeparateFitMethods,
    CovarianceMethods,
    SummaryMethods,
    TableMethods,
    Results,
):
    """A fitted vector quantile regression, with n rows, d outcomes, p terms and m grid points.

    Throughout, `u` is a rank in the reference's units, one number per outcome, and defaults to
    the reference's centre. `at` is a mapping or a one-row frame of raw covariates; those that it
    leaves out take their medians or modes, and a fixed effect its average. It may also be "overall"
    or a longer frame, for a population.
    `params`, `bse` and the like are those of ``at()``.

    Parameters
    ----------
    model, fitted
        The model and its internal state. Results come from `VQR.fit` or `load`, and are not built
        directly.

    Attributes
    ----------
    model : VQR
    objective : float
        The optimal E[U'Y], with Y divided by the model's `scale`.
    duality_gap : float
        How far `objective` can be below the whole program's optimum, over `residual_scale`.
    residual_scale : float
        The root mean square of the least-squares residuals of those outcomes.
    method, cov_type : str
    solver : str or None
        The backend's name; None for an entropic fit.
    epsilon : float or None
        The smoothing of an entropic fit.
    nobs : int
        The rows of positive weight.
    df_model, df_resid : int
        p - 1 and n - p, with the fixed effects counted in p.
    use_t : bool
        Whether p-values and intervals use the t distribution.

    Examples
    --------
    In this simulation z1 raises y1 and lowers y2, and spreads both. So its effects are higher at
    high ranks than at low ones.

    >>> from vqrmodels import VQR, datasets
    >>> data = datasets.simulate_location_scale(1000, seed=0).data
    >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
    >>> res.beta([0.25, 0.25]).round(1)
                y1   y2
    Intercept  0.2  0.2
    z1         0.5 -1.9
    >>> res.beta([0.75, 0.75]).round(1)
                y1   y2
    Intercept  1.3  1.3
    z1         1.2 -1.1
    """

    def __init__(self, model: VQR, fitted: Fitted) -> None:
        register_with_stargazer()
        self.model = model
        self._fitted = fitted
        self._coefficients = Coefficients(fitted, fitted.rank(None))
        solution = fitted.solution
        settings = fitted.settings
        self.objective = solution.objective
        self.duality_gap = solution.duality_gap
        self.residual_scale = solution.residual_scale
        self.epsilon = solution.epsilon
        self.method = settings.method
        self.cov_type = fitted.covariance.kind
        self.solver = settings.solver_name if self.method == "exact" else None
        self.nobs = fitted.statistics.nobs
        self.k_constant = 1
        self.df_model = len(fitted.design.columns) - 1
        self.df_resid = self.nobs - len(fitted.design.columns)
        self.use_t = fitted.covariance.use_t

    def initialize(self, model: VQR, params: ArrayLike, **kwargs: object) -> None:
        """Attach the results to their model again, as statsmodels' results allow.

        Parameters
        ----------
        model : VQR
            The model that was fitted, or an equal one.
        params : array_like
            The fit's own `params`. They follow from the potentials, and cannot be replaced.
        **kwargs
            Attributes to set.

        Examples
        --------
        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(200, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> res.initialize(res.model, res.params, label="baseline")
        >>> res.label
        'baseline'
        """
        given = np.ravel(params)
        own = self._coefficients.estimates
        if given.shape != own.shape or not np.allclose(given, own, rtol=1e-9, atol=0):
            raise InputError(
                "params must be these results' own: they follow from the fitted potentials. To "
                "predict from other coefficients, use model.predict(params)."
            )
        if model is not self.model and not _equal_models(model, self.model):
            raise InputError("model must be the one that was fitted. For another, call its fit().")
        self.model = model
        for name, value in kwargs.items():
            setattr(self, name, value)

    # The solution of the program

    @property
    def grid(self) -> pd.DataFrame:
        """The grid points (u), m x d.

        Examples
        --------
        Four points an axis are the centres of four cells of equal probability.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> res.grid.head(5)
              y1     y2
        0  0.125  0.125
        1  0.125  0.375
        2  0.125  0.625
        3  0.125  0.875
        4  0.375  0.125
        """
        return pd.DataFrame(self._fitted.grid.points.copy(), columns=self._fitted.design.outcomes)

    @property
    def grid_mass(self) -> pd.Series:
        """The grid points' masses (mu), (m,).

        Examples
        --------
        The masses weight a mean over the ranks, here that of the ranks themselves.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> res.grid_mass @ res.grid
        y1    0.5
        y2    0.5
        Name: mass, dtype: float64
        """
        return pd.Series(self._fitted.grid.mass.copy(), name="mass")

    @property
    def potentials(self) -> pd.DataFrame:
        """The dual variables b, m x p; beta is their gradient in u.

        Examples
        --------
        The slope of z1's potential between two neighbouring points is its coefficient between them.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> b = res.potentials.set_index([res.grid["y1"], res.grid["y2"]])["z1"]
        >>> print(round((b[0.625, 0.375] - b[0.375, 0.375]) / 0.25, 2))
        1.18
        >>> print(res.beta([0.5, 0.375]).loc["z1", "y1"].round(2))
        1.18
        """
        return pd.DataFrame(self._fitted.map.whole_potentials, columns=self._fitted.design.columns)

    @property
    def psi(self) -> pd.Series:
        """The rows' dual variables, ``max_k (u_k'y - b_k'x)``, (n,).

        Examples
        --------
        With the potentials, they give the dual objective, which equals the primal one.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> mean_potentials = res.grid_mass @ res.potentials
        >>> dual = res.psi.mean() + res.model.exog.mean(axis=0) @ mean_potentials
        >>> print(round(dual, 4), round(res.objective, 4))
        1.0201 1.0201
        """
        sample = self._fitted.spec.rows("psi")
        psi, _ = self._fitted.map.best(sample.endog, sample.exog)
        return pd.Series(psi, sample.index, name="psi")

    @property
    def coupling(self) -> sparse.csr_array:
        """The optimal plan (pi), sparse m x n, summing to one.

        Examples
        --------
        The plan sends nearly every row whole to one grid point. Here is the first row's.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> res.grid[res.coupling.toarray()[:, 0] > 0]
               y1     y2
        11  0.625  0.875
        """
        fitted = self._fitted
        return fitted.solution.plan(fitted.spec.data("The coupling"), fitted.grid).copy()

    # One rank

    def at(
        self,
        u: RankLike | None = None,
        outcome: str | int | None = None,
        *,
        terms: str | Sequence[str] | None = None,
    ) -> RankResults:
        """The results at one rank, shaped like any statsmodels result.

        Parameters
        ----------
        u : array_like, (d,), optional
            The rank; the reference's centre by default.
        outcome : str or int, optional
            Keep one equation, with plain term names, to set beside OLS or `QuantReg`.
        terms : str or list of str, optional
            Keep only these terms, columns or covariates: to leave fixed effects out of a table.

        Returns
        -------
        RankResults

        Examples
        --------
        One equation at the centre, in a table beside least squares:

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> import statsmodels.formula.api as smf
        >>> from statsmodels.iolib.summary2 import summary_col
        >>> columns = [smf.ols("y1 ~ z1", data).fit(), res.at([0.5, 0.5], outcome="y1")]
        >>> table = summary_col(columns, float_format="%.2f", model_names=["OLS", "VQR"])
        >>> table.tables[0].head(4)
                      OLS     VQR
        Intercept    0.75    0.65
                   (0.05)  (0.07)
        z1           0.93    1.05
                   (0.09)  (0.14)
        """
        fitted = self._fitted
        place = None if outcome is None else fitted.spec.outcome(outcome)
        columns = None if terms is None else chosen_columns(fitted.design, terms)
        return RankResults(Coefficients(fitted, fitted.rank(u), place, columns))

    def __repr__(self) -> str:
        fitted = self._fitted
        formula = fitted.design.formula or " + ".join(fitted.design.outcomes)
        return f"<VQRResults: {formula}; {self.nobs} rows, grid {fitted.grid.label}, {self.method}>"

    # Storage

    def save(self, path: str | os.PathLike[str] | BinaryIO, remove_data: bool = False) -> None:
        """Write a file for `vqrmodels.load`; a failed save leaves an earlier file whole.

        Parameters
        ----------
        path : str, path or binary file
        remove_data : bool
            Write no rows to the file. These results keep theirs.

        Examples
        --------
        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> res.save("fit.vqr")
        >>> from vqrmodels import load
        >>> load("fit.vqr").predict({"z1": [0.8]}).round(1)
            y1   y2
        0  1.5 -0.5
        """
        fitted = without_rows(self._fitted) if remove_data else self._fitted
        archive.write(path, state.specification_state(fitted.spec) | state.fit_state(fitted))

    def remove_data(self) -> None:
        """Drop the rows, keeping all that works on new data, standard errors included.

        `model` becomes a copy without rows; the model that was fitted is untouched.

        Examples
        --------
        Standard errors outlive the rows.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> res.remove_data()
        >>> res.get_prediction({"z1": [0.5]}).se.round(2)
             y1    y2
        0  0.04  0.04
        """
        self._fitted = without_rows(self._fitted)
        self._coefficients = Coefficients(self._fitted, self._coefficients.u)
        self.model = self.model._on(self._fitted.spec)

    def __getstate__(self) -> dict[str, Any]:
        return {"model": self.model, "archive": archive.to_bytes(state.fit_state(self._fitted))}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        model = saved["model"]
        sections = archive.from_bytes(saved["archive"])
        VQRResults.__init__(self, model, state.fit_from(sections, model._spec))


def _equal_models(one: object, other: VQR) -> bool:
    """Whether they would be saved alike."""
    if not isinstance(one, type(other)):
        return False
    first, second = (state.specification_state(model._spec) for model in (one, other))
    return first.keys() == second.keys() and all(
        json.dumps(first[name][0]) == json.dumps(meta)
        and all(first[name][1][key].tobytes() == array.tobytes() for key, array in arrays.items())
        for name, (meta, arrays) in second.items()
    )
