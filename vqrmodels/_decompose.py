"""`decompose`: one model, fitted to each of two groups."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vqrmodels import _design, _options
from vqrmodels._data import dtypes
from vqrmodels._errors import InputError
from vqrmodels._fit.options import grid_for
from vqrmodels._fit.specification import Specification, weights_of
from vqrmodels._inference.options import read_inference
from vqrmodels._model import VQR, split_options
from vqrmodels._results.law.decomposition import Decomposition
from vqrmodels._results.law.sampling import Survey
from vqrmodels._runtime.blas import one_blas_thread
from vqrmodels._types import Array, DataLike


def decompose(
    formula: str, data: DataLike, by: str, base: Hashable | None = None, **options: object
) -> Decomposition:
    """Split the gap between two groups' distributions into composition and structure.

    The formula is fitted to each group. The two fits share one grid, scale and set of knots.

    Parameters
    ----------
    formula : str
        As for `VQR.from_formula`. It must not hold `by`.
    data : frame
        Both groups' rows.
    by : str
        A column with exactly two values.
    base : optional
        The value of `by` whose fit gives the counterfactual; the lower by default. Each gap is the
        other group's less this one's.
    **options
        Those of `VQR.from_formula` and `VQR.fit`. Clusters may span the groups. `seed` also
        decides which rows each fitted row's rank is paired with.

    Returns
    -------
    Decomposition

    Examples
    --------
    Households with two children spend more on food than those with one. Little of that gap comes
    from their higher total spending:

    >>> from vqrmodels import datasets, decompose
    >>> data = datasets.load_uk_budgets()
    >>> gap = decompose("food + fuel ~ np.log(totexpend)", data, by="kids", base=1, grid=6)
    >>> gap.quantile(0.5, of="food")[["estimate", "std_err"]].round(1)
                             estimate  std_err
    part        outcome q
    composition food    0.5       1.5      0.3
    structure   food    0.5       3.7      0.5
    total       food    0.5       5.2      0.6
    observed    food    0.5       5.0      0.6
    """
    of_model, of_fit = split_options("decompose", options)
    if of_model.get("instruments") is not None:
        raise InputError(
            "decompose takes no instruments, since it describes a gap and does not explain it "
            "causally. Fit each group with instruments, and subtract their distributions."
        )
    start = _options.generator(of_model.get("seed", 0)).random()
    if of_model.get("dither") is None:
        of_model.pop("seed", None)

    # Knots, levels, the scale and any dither come from both groups together.
    pooled = VQR.from_formula(formula, data, **of_model)._spec
    names, masks = _groups(pooled, by, base, of_model.get("missing", "drop"))
    sample = pooled.rows("decompose()")
    in_neither = int(np.count_nonzero(sample.counted & ~masks[0] & ~masks[1]))
    facts: dict[str, Any] = {
        "weighted": sample.weights is not None,
        "n_missing": sample.n_missing + in_neither,
    }
    smaller = _only(pooled, min(masks, key=np.count_nonzero)).rows("decompose()")
    asked = of_model.get("reference", "uniform"), of_model.get("grid")
    grid = grid_for(pooled.design, smaller, pooled.degree, pooled.pairwise, *asked)
    pooled = replace(_only(pooled, masks[0] | masks[1]), grid=grid)

    specs = [_only(pooled, mask) for mask in masks]
    if _has_levels_of_its_own(pooled, names, masks):
        # The other group's fit is needed at its own covariates only, so it can do without them.
        chosen = np.isin(np.arange(sample.n_original), sample.positions[masks[1]])
        of_model |= {"subset": chosen, "scale": pooled.scale}
        specs[1] = replace(VQR.from_formula(formula, data, **of_model)._spec, grid=grid)
        masks[1] = np.isin(sample.positions, specs[1].rows("decompose()").positions) & masks[1]
        pooled = _only(pooled, masks[0] | masks[1])
    inference = read_inference(pooled, of_fit.get("cov_type", "robust"), of_fit.get("cov_kwds"))

    fits = []
    for name, spec in zip(names, specs, strict=True):
        try:
            _design.check_rows(spec.design, spec.rows("decompose()"))
        except InputError as error:
            raise InputError(
                f"The rows with {name} cannot be fitted alone. {error} Every term must vary in "
                "both groups."
            ) from error
        fitted = VQR._on(spec).fit(**of_fit)._fitted
        fits.append(replace(fitted, statistics=replace(fitted.statistics, **facts)))
    with one_blas_thread():
        survey = Survey(pooled.data("decompose()").positive(), inference)
        return Decomposition(fits, names, survey, masks, start)


def _has_levels_of_its_own(spec: Specification, names: list[str], masks: list[Array]) -> bool:
    """Whether the base group has a level that the other lacks. It must lack none of the other's."""
    frame = spec.rows("decompose()").frame
    has_own = False
    for covariate in spec.design.levels:
        in_base, in_other = (
            frame.loc[mask, covariate].astype(object).value_counts() for mask in masks
        )
        lacking = in_other[~in_other.index.isin(in_base.index)]
        if len(lacking):
            raise InputError(
                f"The rows with {names[0]} cannot be fitted alone, since none has {covariate} = "
                f"{lacking.index.tolist()[0]!r}, as {lacking.iloc[0]} of those with {names[1]} do. "
                f"Merge or leave out the {len(lacking)} such level(s), or choose the other base."
            )
        has_own |= len(in_base) > len(in_other)
    return has_own


def _only(spec: Specification, mask: Array) -> Specification:
    """The same model, in which the other rows have no weight."""
    if mask.all():
        return spec
    sample = spec.rows("decompose()")
    return replace(spec, sample=replace(sample, weights=weights_of(sample) * mask))


def _groups(spec: Specification, by: Any, base: Any, missing: str) -> tuple[list[str], list[Array]]:
    """The groups in words, and which of the fitted rows are in each; the base group first."""
    sample = spec.rows("decompose()")
    assert sample.source is not None
    if not isinstance(by, str):
        raise InputError("by must be the name of a column with two values.")
    if by in spec.design.covariates:
        raise InputError(f"{by!r} is constant within each group, so leave it out of the model.")
    labels = sample.source.column(by).iloc[sample.positions]
    is_missing = dtypes.gaps(labels)
    if missing == "raise" and is_missing.any():
        raise InputError(f"{by!r} has missing values. Fill them in, or pass missing='drop'.")
    codes, found = pd.factorize(labels.where(sample.counted & ~is_missing), sort=True)
    values = labels.iloc[[np.argmax(codes == k) for k in range(len(found))]].tolist()
    if len(values) != 2:
        raise InputError(
            f"by must split the rows into exactly two groups, but {by!r} has {len(values)} "
            f"value(s), such as {values[:4]}. Choose two with subset=, or make a column of two."
        )
    if base is not None and base not in values:
        raise InputError(f"base must be one of the values of {by!r}, {values}; got {base!r}.")
    first = 0 if base is None else values.index(base)
    return [f"{by} = {values[k]}" for k in (first, 1 - first)], [codes == first, codes == 1 - first]
