"""`cross_validate`: one model, fitted to each fold and scored on the rows that it holds out."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from vqrmodels import _options
from vqrmodels._data.folds import Fold, read_folds
from vqrmodels._data.selection import read_weights, subset_rows
from vqrmodels._data.table import InputTable, as_table
from vqrmodels._design import Design, FittedRows
from vqrmodels._errors import InputError, VQRError, collected_warnings, warn
from vqrmodels._fit.dither import read_seed
from vqrmodels._fit.forecast import slow_scores_note
from vqrmodels._fit.specification import Specification
from vqrmodels._inference.options import read_inference
from vqrmodels._model import VQR, split_options
from vqrmodels._results.law import scores
from vqrmodels._results.law.evaluation import Evaluation, HeldOut, spreads
from vqrmodels._runtime.compiled import single_threaded
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._runtime.workers import as_they_finish
from vqrmodels._types import Array, ArrayLike, DataLike, SeedLike


class Splitter(Protocol):
    """As scikit-learn's are."""

    def split(self, X: Array, y: None, groups: Array | None) -> Iterable[tuple[Array, Array]]: ...


def cross_validate(
    formula: str,
    data: DataLike,
    cv: int | Splitter | Iterable[tuple[ArrayLike, ArrayLike]] = 5,
    groups: str | ArrayLike | None = None,
    seed: SeedLike = 0,
    n_jobs: int | None = None,
    **options: object,
) -> Evaluation:
    """Score a model on rows that it has not seen, by fitting it once for each fold.

    Each fit learns its knots, levels, scale and grid from its own rows alone.

    Parameters
    ----------
    formula : str
        As for `VQR.from_formula`.
    data : frame
        All the rows.
    cv : int, splitter, or pairs of positions
        A number of random folds, which keep any clusters whole. Under ``cov_type="HAC"`` they are
        stretches of time, with `maxlags` rows left out on either side. Or a scikit-learn splitter,
        such as ``TimeSeriesSplit(gap=4)``. Or for each fold, the rows to fit and to hold out.
        With under five random folds, a difference's standard error can be too small.
    groups : str or array_like, optional
        Rows with one label stay in one fold. They are the clusters too, unless you set `cov_type`.
    seed : int or numpy.random.Generator
        Decides the folds, any dither, and where a PIT falls within a mass.
    n_jobs : int, optional
        How many folds joblib fits at once; -1 is all cores. The scores do not depend on it.
    **options
        Those of `VQR.from_formula` and `VQR.fit`. `cov_type` is for the scores' standard errors.

    Returns
    -------
    Evaluation
        For the rows that were held out. One that several folds hold out gets its mean scores, and
        its first PITs.

    Examples
    --------
    Total spending predicts food and fuel better than income does:

    >>> from vqrmodels import cross_validate, datasets
    >>> data = datasets.load_uk_budgets()[:500]
    >>> spending = cross_validate("food + fuel ~ totexpend", data)
    >>> income = cross_validate("food + fuel ~ income", data)
    >>> (spending - income).scores()[["estimate", "std_err"]].round(2)
               estimate  std_err
    score
    energy        -0.06     0.01
    variogram     -0.03     0.01
    crps:food     -0.85     0.19
    crps:fuel      0.06     0.07
    """
    import joblib

    of_model, of_fit = split_options("cross_validate", options)
    n_jobs = _options.workers(n_jobs)
    rng = _options.generator(seed)
    if groups is not None and not {"cov_type", "cov_kwds"} & of_fit.keys():
        of_fit |= {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    dependence = of_fit.pop("cov_type", "robust"), of_fit.pop("cov_kwds", None)
    progress = of_fit.pop("progress", "auto")
    if of_model.get("dither") is not None:
        of_model["seed"] = read_seed(seed)

    # A model of all the rows checks the options and reads the outcomes. No fold learns from it.
    spec = VQR.from_formula(formula, data, **of_model)._spec
    table = as_table(data, spec.design.inputs)
    selected = subset_rows(table, of_model.pop("subset", None))
    used = np.arange(len(table)) if selected is None else np.sort(selected)
    given = read_weights(table, of_model.pop("weights", None), used)
    weights = np.ones(len(table))
    weights[used] = 1.0 if given is None else given
    folds = _folds(cv, replace(spec, sample=FittedRows.bare(table, used)), groups, dependence, rng)

    model = _Model.of(formula, spec.design, table, of_model, of_fit)
    held_out = np.unique(np.concatenate([fold.held_out for fold in folds]))
    endog = spec.design.state.endog(as_table(model.frame.iloc[held_out]))
    fitted_rows = round(np.mean([len(fold.training) for fold in folds]))
    scored_rows = sum(len(fold.held_out) for fold in folds)
    if note := slow_scores_note(fitted_rows, scored_rows, endog.shape[1]):
        warn(note)
    uniform = rng.random((len(table), endog.shape[1] + 1))
    shared = None if given is None else weights, spreads(endog), joblib.effective_n_jobs(n_jobs)
    tasks = (joblib.delayed(model.scores)(each, uniform[each.held_out], *shared) for each in folds)
    parts: list[pd.DataFrame] = []
    with Monitor(None, progress, total=len(folds)) as monitor:
        for number, found in enumerate(as_they_finish(joblib.Parallel, n_jobs, tasks), 1):
            if isinstance(found, VQRError):
                raise type(found)(f"Fold {number} of {len(folds)} cannot be fitted. {found}")
            parts.append(found)
            monitor.stage(f"fold {number} of {len(folds)}", number)

    by_row = pd.concat(parts).groupby(level=0)
    count = 2 + endog.shape[1]
    merged = np.hstack([by_row.mean().iloc[:, :count], by_row.first().iloc[:, count:]])
    held = HeldOut(table, held_out, endog, weights[held_out])
    return held.evaluation(spec, merged, *dependence, {"Folds": str(len(folds))})


def _folds(
    cv: Any, spec: Specification, groups: Any, dependence: tuple[str, Any], rng: np.random.Generator
) -> list[Fold]:
    """For a model whose sample has the incomplete rows too, so that all formulas share folds."""
    sample = spec.rows("cross_validate()")
    with collected_warnings():  # the evaluation gives them
        inference = read_inference(spec, *dependence)
    labels = next(iter(inference.ways), None) if groups is None else sample.align(groups, "groups")
    if labels is not None and labels.ndim > 1:
        raise InputError("groups must be one column. For two-way errors, pass cov_kwds too.")
    folds = read_folds(cv, sample.positions, sample.n_original, labels, inference.maxlags, rng)
    for number, fold in enumerate(folds if groups is not None else [], 1):
        sides = (np.asarray(labels)[np.searchsorted(sample.positions, rows)] for rows in fold)
        if not set(next(sides)).isdisjoint(next(sides)):
            raise InputError(
                f"Fold {number} fits and holds out rows of one group. Give cv a number of folds "
                "or a splitter that keeps groups together, such as GroupKFold; or leave out groups."
            )
    return folds


@dataclass(frozen=True, eq=False)
class _Model:
    """All that a worker needs: the columns and the caller's names that the formula uses."""

    formula: str
    frame: pd.DataFrame
    matrices: dict[str, list[str]]
    of_model: dict[str, Any]
    of_fit: dict[str, Any]

    @classmethod
    def of(
        cls,
        formula: str,
        design: Design,
        table: InputTable,
        of_model: dict[str, Any],
        of_fit: dict[str, Any],
    ) -> _Model:
        text = f"{formula} {design.shift} {of_model.get('instruments')}"
        words = set(re.findall(r"\w+", text)) - set(table.names)
        namespace = {name: value for name, value in of_model["eval_env"].items() if name in words}
        first = design if design.first_stage is None else design.first_stage.design
        columns = design.state.scope.columns | first.state.scope.columns
        table.added |= {name: namespace.pop(name) for name in columns.keys() & namespace.keys()}
        frame = pd.DataFrame({name: table.column(name) for name in design.inputs})
        matrices = {name: parts for name, parts in columns.items() if isinstance(parts, list)}
        of_model = of_model | {"eval_env": namespace}
        return cls(formula, frame.set_axis(table.index), matrices, of_model, of_fit)

    def scores(
        self, fold: Fold, uniform: Array, weights: Array | None, unit: Array, workers: int
    ) -> pd.DataFrame | VQRError:
        """The held-out rows' scores under their positions, or why there are none."""
        training = self.frame.iloc[fold.training]
        matrices = {name: training[parts].to_numpy() for name, parts in self.matrices.items()}
        options = self.of_model | {"eval_env": self.of_model["eval_env"] | matrices}
        options["weights"] = None if weights is None else weights[fold.training]
        # Workers that each used every core would only get in each other's way.
        with collected_warnings(), single_threaded() if workers > 1 else contextlib.nullcontext():
            try:
                model = VQR.from_formula(self.formula, training, **options)
                fitted = model.fit(cov_type="none", progress=False, **self.of_fit)._fitted
                rows = fitted.design.rows(self.frame.iloc[fold.held_out], lenient=True)
                assert rows.endog is not None
                found = scores.of_rows(fitted, rows.exog, rows.endog, unit, uniform)
            except VQRError as error:
                return error
        return pd.DataFrame(found, fold.held_out)
