"""The model: options in, results out."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.base.model import Model

from vqrmodels import _design, _options
from vqrmodels._errors import InputError, check_choice, unknown, warn
from vqrmodels._fit.controls import first_stage_coefficients
from vqrmodels._fit.estimation import Settings
from vqrmodels._fit.options import ByOutcome, GridLike, ReferenceLike, specify
from vqrmodels._fit.specification import Specification
from vqrmodels._inference.options import read_inference
from vqrmodels._results import fitting
from vqrmodels._results.notes.caveats import too_many_terms, weak_instrument_notes
from vqrmodels._results.notes.point_masses import point_mass_notes
from vqrmodels._results.results import VQRResults
from vqrmodels._runtime.blas import one_blas_thread
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._storage import archive, state
from vqrmodels._storage.pickling import pickle_by_public_name
from vqrmodels._storage.scope_state import own_objects
from vqrmodels._types import Array, ArrayLike, DataLike, Matrix, SeedLike
from vqrmodels.solvers import Backend, _paper

if TYPE_CHECKING:
    from pyomo.core import ConcreteModel


class VQR(Model):
    """Vector quantile regression: ``Y = beta(U)' X``, with the rank U distributed as a reference.

    Parameters
    ----------
    endog : array_like, (n,) or (n, d)
        The outcomes (Y).
    exog : array_like, (n, p), optional
        The terms (X), which must span a constant. By default, an intercept alone.
    subset : array_like, optional
        The rows to use, as a boolean mask or as index labels.
    weights : array_like, (n,), optional
        Sampling weights (nu), up to scale.
    missing : {"drop", "raise"}
        What to do about rows with missing values.
    shift : array_like or DataFrame, (n, k), optional
        More terms, whose coefficients are the same at every rank: controls and fixed effects. A
        categorical column is a fixed effect, and stays sparse however many levels it has.
    degree : int, optional
        Make the coefficients of `exog`, but the intercept's, polynomials of this degree in the
        rank. Zero makes every term a shift. By default they are free.
    pairwise : bool, optional
        Make the potentials sums of functions of one rank and of two, which allows a fine lattice
        for many outcomes. By default, True on the default grid for four to nine outcomes.
    reference : {"uniform", "normal", "ball", "sobol"} or an object from `vqrmodels.reference`
        The distribution of the ranks.
    grid : int, sequence of d ints, or list of d arrays, optional
        The points per axis, or the axes themselves; every point has the same mass. The default is
        the finest grid that leaves three rows per unknown, within bounds that depend on d, and
        Sobol points from ten outcomes on. Shifts do not count as unknowns here.
    scale : {"auto", "std", "robust"}, array_like (d,), mapping or None
        What to divide the outcomes by before they are ranked. "auto" takes their residuals'
        standard deviations if one is over five times another, and otherwise does not scale. "std"
        and "robust" take the outcomes' own: as they are, or without outliers. None never scales.
        Results stay in the outcomes' units, but scaling them differently changes the ranks.
    dither : mapping or float, optional
        The step in which an outcome is recorded, such as ``{"weeks": 1}``, or one step for all.
        Uniform noise of that width, centred on zero, is added to the fitted rows, and the fit
        describes the outcome so spread. New rows are taken as they are given.
    seed : int or numpy.random.Generator
        The seed of the dither.

    Attributes
    ----------
    endog, exog, weights : numpy.ndarray
        The rows used. `endog` is always (n, d), and holds any dither. `exog` has the shifts last,
        and is a `scipy.sparse.csr_array` if they include fixed effects.
    formula, shift : str or None
    degree : int or None
    pairwise : bool
    scale, dither : pandas.Series
        By outcome. An outcome without dither has zero.

    References
    ----------
    Carlier, Chernozhukov and Galichon, "Vector Quantile Regression: An Optimal Transport
    Approach", arXiv:1406.4643.

    Machado and Santos Silva (2005), "Quantiles for Counts", Journal of the American Statistical
    Association 100.

    Examples
    --------
    >>> import numpy as np
    >>> from vqrmodels import VQR
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(0, 10, 200)
    >>> y = np.outer(x, [1, 2]) + rng.normal(size=(200, 2))
    >>> result = VQR(y, np.column_stack([np.ones(200), x]), grid=4).fit()
    >>> result.beta([0.5, 0.5]).loc["x1"].round().tolist()
    [1.0, 2.0]
    """

    @_options.suggesting_keywords
    @one_blas_thread()
    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        *,
        subset: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        missing: str = "drop",
        shift: ArrayLike | None = None,
        degree: int | None = None,
        pairwise: bool | None = None,
        reference: ReferenceLike = "uniform",
        grid: GridLike | None = None,
        scale: str | ByOutcome | None = "auto",
        dither: ByOutcome | None = None,
        seed: SeedLike = 0,
    ) -> None:
        design, sample = _design.from_arrays(
            endog, exog, subset=subset, weights=weights, missing=missing, shift=shift
        )
        self._attach(
            specify(design, sample, degree, pairwise, reference, grid, scale, dither, seed)
        )

    @classmethod
    @_options.suggesting_keywords
    def from_formula(
        cls,
        formula: str,
        data: DataLike,
        subset: ArrayLike | None = None,
        *,
        weights: str | ArrayLike | None = None,
        missing: str = "drop",
        shift: str | None = None,
        degree: int | None = None,
        pairwise: bool | None = None,
        reference: ReferenceLike = "uniform",
        grid: GridLike | None = None,
        scale: str | ByOutcome | None = "auto",
        dither: ByOutcome | None = None,
        seed: SeedLike = 0,
        instruments: Mapping[str, str] | None = None,
        eval_env: int | Mapping[str, object] = 0,
    ) -> VQR:
        """A model from a patsy formula, such as ``"food + fuel ~ bs(income) + C(region)"``.

        Parameters
        ----------
        formula : str
            The outcomes, joined by ``+``, then ``~`` and the terms. A formula is code.
        data : pandas or polars DataFrame, or mapping
            The variables.
        weights : str or array_like, optional
            A column's name, or the weights.
        shift : str, optional
            More terms, such as ``"age + C(school)"``, whose coefficients are the same at every
            rank. They come after the formula's in the results.
        instruments : mapping, optional
            For each endogenous covariate, or one expression of it, its instruments as the right
            side of a formula: ``{"np.log(total)": "np.log(wage)"}``. The formula gains each one's
            first-stage residual, as the covariate ``control_total``.
        eval_env : int or mapping
            Where the formula's other names are found: so many calls above this one, or here.
        subset, missing, degree, pairwise, reference, grid, scale, dither, seed
            As for `VQR`.

        Returns
        -------
        VQR
            The model, ready for `fit`.

        Examples
        --------
        The schools get fixed effects, which are the same at every rank. The effect of z1 varies.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> data["school"] = data.index % 5
        >>> model = VQR.from_formula("y1 + y2 ~ z1", data, shift="C(school)", grid=4)
        >>> model.fit().beta([0.75, 0.75]).loc[["z1"]].round(1)
             y1   y2
        z1  1.1 -1.0
        """
        if not isinstance(eval_env, Mapping):
            eval_env = _design.caller_namespace(2 + _options.count("eval_env", eval_env, 0))
        read: Callable[..., Any] = _design.from_formula
        if instruments is not None:
            read = partial(
                _design.with_instruments, instruments=instruments, regress=first_stage_coefficients
            )
        options = {"shift": shift, "subset": subset, "weights": weights, "missing": missing}
        with one_blas_thread():
            design, sample = read(formula, data, namespace=eval_env, **options)
            return cls._on(
                specify(design, sample, degree, pairwise, reference, grid, scale, dither, seed)
            )

    @classmethod
    def _on(cls, spec: Specification) -> VQR:
        """A model for a specification that is already checked."""
        model = cls.__new__(cls)
        model._attach(spec)
        return model

    def _attach(self, spec: Specification) -> None:
        """Keep the specification, and set statsmodels' attributes from it."""
        design = spec.design
        sample = spec.sample

        def frame(name: str, columns: list[str]) -> pd.DataFrame:
            if sample is None:
                return pd.DataFrame(np.empty((0, len(columns))), columns=columns)
            return pd.DataFrame(getattr(sample, name), sample.index, columns, copy=False)

        # statsmodels would make a sparse design dense, so it is told only the names.
        exog = None if design.fixed_effects else frame("exog", design.columns)
        super().__init__(frame("endog", design.outcomes), exog, hasconst=False)
        self.data.xnames = list(design.columns)
        self.shift = design.shift
        self.degree = spec.degree
        self.pairwise = spec.pairwise
        self._spec = spec
        self.formula = design.formula
        self.k_constant = 1
        self.scale = pd.Series(spec.scale, design.outcomes, name="scale", copy=True)
        steps = 0.0 if spec.dither is None else spec.dither.steps
        self.dither = pd.Series(steps, design.outcomes, name="dither", copy=True)
        self.data.param_names = spec.param_names
        for name in ("endog", "exog", "weights"):
            setattr(self, name, getattr(sample, name, None))

    @_options.suggesting_keywords
    def fit(
        self,
        solver: str | Backend = "highs",
        *,
        method: str = "exact",
        epsilon: float | None = None,
        screen: bool = True,
        cov_type: str = "robust",
        cov_kwds: Mapping[str, object] | None = None,
        solver_options: Mapping[str, object] | None = None,
        solver_log: bool = False,
        time_limit: float | None = None,
        progress: bool | str = "auto",
    ) -> VQRResults:
        """Fit the model. An exact fit is certified optimal over all n x m pairs, or raises.

        Parameters
        ----------
        solver : str or vqrmodels.solvers.Backend
            "highs", "glpk", "cbc", a plugin's name, or a backend.
        method : {"exact", "entropic"}
            The linear program, or its smoothed version, which needs no backend.
        epsilon : float, optional
            The entropic smoothing, in units of u'y with y divided by its residual scale. The
            default is half the usual gap between neighbouring points' scores: about ``1.3 / T**2``
            on a uniform grid of T points per axis.
        screen : bool
            False hands the whole program to the backend: the same answer, far more slowly.
        cov_type : {"robust", "cluster", "HAC", "none"}
            For independent rows, clusters, or a time series in the rows' order. The covariance is
            computed on first use.
        cov_kwds : mapping, optional
            For "cluster", `groups`: a column's name or labels, or two of either for two-way
            clusters. For "HAC", `maxlags`: the lags that Bartlett's weights reach, by default
            about ``1.75 * n ** (1 / 3)``. For any, `bandwidth`: the width of the Hessian's kernel
            in standard deviations of the residuals, in place of the default rule.
        solver_options : mapping, optional
            Passed to the backend. They are not saved with the results.
        solver_log : bool
            Print the backend's log.
        time_limit : float, optional
            Seconds for the whole fit.
        progress : bool or "auto"
            "auto" shows a bar for a long fit on a terminal or in a notebook.

        Returns
        -------
        VQRResults
            The fit at all ranks; ``at(u)`` gives it at one.

        Raises
        ------
        InputError
            For a bad option, or a solver that is not installed, before any work.
        SolverError
            For a time limit, a backend's failure or a failed certificate.

        Examples
        --------
        Rows in one cluster are alike here, so clustering raises the slope's standard error.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, clusters=50, seed=0).data
        >>> model = VQR.from_formula("y1 + y2 ~ z1", data, grid=4)
        >>> robust = model.fit()
        >>> clustered = model.fit(cov_type="cluster", cov_kwds={"groups": "cluster"})
        >>> print(robust.bse["y1:z1"].round(2), clustered.bse["y1:z1"].round(2))
        0.15 0.44
        """
        settings = Settings(solver, method, epsilon, screen, solver_options, solver_log)
        inference = read_inference(self._spec, cov_type, cov_kwds)
        limit = None if time_limit is None else _options.positive("time_limit", time_limit)
        for note in too_many_terms(self._spec):
            warn(note)
        with Monitor(limit, progress) as monitor, one_blas_thread():
            result = fitting.fit(self._spec, settings, inference, monitor)
        for each in point_mass_notes(result) + weak_instrument_notes(result):
            warn(each.text)
        return VQRResults(self, result)

    def predict(self, params: ArrayLike, exog: ArrayLike | Matrix | None = None) -> Array:
        """``exog @ beta``, (rows, d), for a design matrix and the coefficients at one rank.

        For raw covariates, use `VQRResults.predict`.

        Parameters
        ----------
        params : array_like, (p, d) or (p * d,)
            ``results.beta(u)`` or ``results.at(u).params``.
        exog : array_like or sparse array, (rows, p), optional
            The fitted design by default.

        Returns
        -------
        numpy.ndarray
            The quantiles, rows x outcomes.

        Examples
        --------
        The quantiles at one rank, for the design row with an intercept and z1 = 0.5:

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> model = VQR.from_formula("y1 + y2 ~ z1", data, grid=4)
        >>> model.predict(model.fit().beta([0.25, 0.75]), [[1, 0.5]]).round(1).tolist()
        [[0.8, 0.5]]
        """
        design = self._spec.design
        x: Any = self._spec.rows("predict() without exog").exog if exog is None else exog
        x = x if sparse.issparse(x) else np.atleast_2d(x)
        beta = np.asarray(params, dtype=float)
        p, d = (len(design.columns), len(design.outcomes))
        if beta.shape not in ((p, d), (p * d,)) or x.shape[1] != p:
            raise InputError(f"params must be {p} terms x {d} outcomes, and exog have {p} columns.")
        return x @ beta.reshape(p, d, order="F")

    def to_pyomo(self, form: str = "primal") -> ConcreteModel:
        """The whole linear program, with any restrictions, to inspect, extend or export.

        Parameters
        ----------
        form : {"primal", "dual"}
            The primal has n x m variables, and the dual as many constraints.

        Returns
        -------
        pyomo.core.ConcreteModel
            Its optimal value is the fit's `objective`.

        Examples
        --------
        Solve the whole program yourself, and get the fit's objective.

        >>> from vqrmodels import VQR, datasets, solvers
        >>> data = datasets.simulate_location_scale(50, seed=0).data
        >>> model = VQR.from_formula("y1 + y2 ~ z1", data, grid=3)
        >>> program = model.to_pyomo()
        >>> backend = solvers.PyomoBackend("highs")
        >>> backend.solve(program, options={}, time_limit=None, log=False).status
        'optimal'
        >>> round(program.objective(), 4), round(model.fit().objective, 4)
        (1.0214, 1.0214)
        """
        check_choice("form", form, ["primal", "dual"])
        data = self._spec.data("to_pyomo")
        grid = self._spec.grid
        data.size.check_whole(grid.m, solved=False)
        build = _paper.primal if form == "primal" else _paper.dual
        exog, blocks = data.restriction.blocks(data.exog, grid.d)
        mass = data.weights / data.weights.sum()
        return build(data.endog, exog, mass, grid.points, grid.mass, blocks)

    def __getstate__(self) -> dict[str, Any]:
        return {
            "archive": archive.to_bytes(state.specification_state(self._spec)),
            "functions": own_objects(self._spec.design),
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        sections = archive.from_bytes(saved["archive"])
        self._attach(state.specification_from(sections, saved["functions"], trusted=True))


pickle_by_public_name(VQR)
pickle_by_public_name(VQRResults)


def split_options(caller: str, options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """A public function's options, as those of `VQR.from_formula` and those of `VQR.fit`.

    The former get the namespace in which that function was called.
    """
    model_names = list(inspect.signature(VQR.from_formula).parameters)[2:]
    fit_names = list(inspect.signature(VQR.fit).parameters)[1:]
    for name in options.keys() - {*model_names, *fit_names}:
        raise TypeError(f"{caller}: {unknown('keyword', name, model_names + fit_names)}")
    of_model = {name: options[name] for name in model_names if name in options}
    if not isinstance(depth := of_model.get("eval_env", 0), Mapping):
        of_model["eval_env"] = _design.caller_namespace(2 + _options.count("eval_env", depth, 0))
    return of_model, {name: options[name] for name in fit_names if name in options}


def load(path: archive.File, namespace: Mapping[str, object] | None = None) -> VQRResults:
    """Open results written by `VQRResults.save`.

    A formula is code, and predicting runs it: open only files that you trust.

    Parameters
    ----------
    path : str, path or binary file
        Written by this release or an earlier one.
    namespace : mapping, optional
        Your own functions that the formula calls, such as ``{"deflate": deflate}``.

    Returns
    -------
    VQRResults
        The results, with their model.

    Examples
    --------
    >>> from vqrmodels import VQR, datasets, load
    >>> data = datasets.simulate_location_scale(1000, seed=0).data
    >>> VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit().save("fit.vqr")
    >>> load("fit.vqr").beta().round(1)
                y1   y2
    Intercept  0.7  0.7
    z1         1.0 -1.5
    """
    sections = archive.read(path)
    try:
        spec = state.specification_from(sections, namespace)
        return VQRResults(VQR._on(spec), state.fit_from(sections, spec))
    except archive.DamageError as error:
        raise archive.damaged(path, error.__cause__) from error
