"""Refuse outcomes that cannot be fitted, and warn about doubtful ones, whatever their outliers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vqrmodels._design.checks import terms_of
from vqrmodels._design.design import Design
from vqrmodels._design.regressors import GroupedRows
from vqrmodels._design.sample import FittedRows, ResidualSummary
from vqrmodels._design.span import EPSILON, Span
from vqrmodels._errors import InputError, warn
from vqrmodels._numerics.least_squares import Within
from vqrmodels._numerics.matrices import largest
from vqrmodels._numerics.robust import CHECKING_FENCE, quartile_spread
from vqrmodels._types import Array

# The ratio of two outcomes' residual spreads that gets a warning: on a lattice, and off one.
_SCALE_RATIO = 30
_SCALE_RATIO_SCATTERED = 4
_ROUNDED_SUM = 0.05  # how much, beside its parts, a sum may vary and still count as constant
_DEPENDENT = 0.01  # the singular value under which standardised residuals count as collinear
_MOST_FAR = 0.2  # the largest share of the rows that is left out as outliers
_INFLATED = 3  # how many times outliers may inflate a standard deviation without a warning
_REFITS = 3  # how often least squares is repeated without the outliers that it has found
_ENOUGH = 50_000  # rows, to estimate a spread


@dataclass(frozen=True)
class Bulk:
    """Least squares on the rows of positive weight that are not far out.

    Attributes
    ----------
    span : of the dense columns and then the outcomes, both within the fixed effects' groups.
    columns : the dense columns' positions in the design.
    endog, residuals : (rows, d), in the outcomes' units.
    far : the positions in the sample of the rows left out.
    far_residuals : theirs.
    """

    span: Span
    columns: list[int]
    endog: Array
    residuals: Array
    far: Array
    far_residuals: Array

    @classmethod
    def of(cls, regressors: GroupedRows, sample: FittedRows) -> Bulk:
        """`regressors` holds the rows of positive weight."""
        rows = np.flatnonzero(sample.counted)
        endog = sample.endog if len(rows) == len(sample.endog) else sample.endog[rows]
        # Among few rows, leaving some out could itself make the fit exact.
        width = len(regressors.columns) + sum(each.max() for each in regressors.groups.values())
        most = min(_MOST_FAR * len(rows), (len(rows) - width - endog.shape[1]) / 2)
        # Iterated trimming: fit the rows that are not far out, and judge all by their residuals.
        far = _far_out(endog, np.zeros(endog.shape[1]), most)
        for attempt in range(_REFITS + 1):
            with np.errstate(over="ignore", invalid="ignore"):
                span, dense, varying = regressors.span(endog, ~far)
                residuals = span.residuals_of(dense, varying)
            # In an exact fit the residuals are rounding errors, which must not count as far out.
            rounding = span.scale * (1e-9 + span.noise) * ~span.constant
            rounding = rounding[dense.shape[1] :]
            again = _far_out(residuals, rounding, most)
            if attempt == _REFITS or (again == far).all():
                break
            far = again
        kept = ~far if far.any() else slice(None)
        return cls(
            span, regressors.columns, endog[kept], residuals[kept], rows[far], residuals[far]
        )

    def summary(self) -> ResidualSummary:
        """What the warnings about outcomes rest on."""
        endog = _subsample(self.endog)
        spreads = _root_mean_squares(self.residuals) * ~self.span.constant[len(self.columns) :]
        unit = np.abs(endog).max() or 1.0
        sums = (endog / unit).sum(axis=1)
        steady = sums.std() <= _ROUNDED_SUM * 2**0.5 * (endog / unit).std(axis=0).min()
        total = float(sums.mean() * unit) if steady else None
        root = self.span.residuals(len(self.columns))
        far_share = len(self.far) / (len(self.far) + len(self.endog))
        whole = spreads
        if far_share:
            whole = _root_mean_squares(np.vstack([self.residuals, self.far_residuals]))
        return ResidualSummary(spreads, root, total, far_share, whole)


def _far_out(values: Array, rounding: Array, most: float) -> Array:
    """The rows with a value far from its column's median; if too many, the `most` furthest."""
    distance = np.zeros(len(values))
    for column, floor in zip(values.T, rounding, strict=True):
        centre, spread = quartile_spread(_subsample(column))
        with np.errstate(over="ignore"):
            distance = np.maximum(distance, np.abs(column - centre) / (max(spread, floor) or 1.0))
    far = distance > CHECKING_FENCE
    if far.sum() > most:
        far &= distance > np.sort(distance)[-1 - max(int(most), 0)]
    return far


def _subsample(values: Array) -> Array:
    """Enough rows to estimate a spread, at steps that no period of the data will match."""
    if len(values) <= _ENOUGH:
        return values
    fractions = np.arange(_ENOUGH) * 0.6180339887498949 % 1  # the golden ratio's sequence
    return values[(fractions * len(values)).astype(np.intp)]


def typical_residuals(sample: FittedRows, design: Design) -> tuple[Array, Array]:
    """Weighted least-squares residuals (k, d), and the weights, of the rows not far out."""
    regressors = GroupedRows.of(sample.exog, design.state.layout)
    kept = sample.counted
    bulk = Bulk.of(regressors.take(kept), sample)
    if sample.weights is None:
        return bulk.residuals, np.ones(len(bulk.residuals))
    kept[bulk.far] = False
    regressors = regressors.take(kept)
    weights = sample.weights[kept]
    both = np.hstack([regressors.dense, bulk.residuals])
    if regressors.groups:
        both = Within(list(regressors.groups.values()), weights)(both)
    # The unweighted residuals differ from the outcomes by a function of the terms, so a weighted
    # regression of them leaves the weighted residuals.
    centred = both - np.average(both, axis=0, weights=weights)
    dense, residuals = np.hsplit(centred, [len(bulk.columns)])
    varying = np.flatnonzero(~bulk.span.constant[: len(bulk.columns)])
    dense = dense[:, varying] / bulk.span.scale[varying]
    root = np.sqrt(weights)[:, None]
    slopes = np.linalg.lstsq(root * dense, root * residuals, rcond=1e-10)[0]
    return residuals - dense @ slopes, weights


def residual_summary(sample: FittedRows, design: Design) -> ResidualSummary:
    """What `check_outcomes` found, or would find."""
    if sample.residuals is not None:
        return sample.residuals
    regressors = GroupedRows.of(sample.exog, design.state.layout)
    return Bulk.of(regressors.take(sample.counted), sample).summary()


def residual_spreads(sample: FittedRows, design: Design) -> Array:
    """The standard deviations of `typical_residuals`."""
    if sample.weights is None:
        return residual_summary(sample, design).spreads.copy()
    return _root_mean_squares(*typical_residuals(sample, design))


def spreads_of_signs(sample: FittedRows, design: Design) -> Array:
    """The residual spreads of the outcomes' signs about their medians, outliers included."""
    endog = sample.endog[sample.counted]
    signs = np.sign(endog - np.median(endog, axis=0))
    regressors = GroupedRows.of(sample.exog, design.state.layout).take(sample.counted)
    span, dense, varying = regressors.span(signs)
    return _root_mean_squares(span.residuals_of(dense, varying))


def _root_mean_squares(columns: Array, weights: Array | None = None) -> Array:
    size = np.maximum(largest(columns), np.finfo(float).tiny)  # keeps the squares finite
    return size * np.sqrt(np.average((columns / size) ** 2, axis=0, weights=weights))


def check_outcomes(regressors: GroupedRows, sample: FittedRows, design: Design) -> ResidualSummary:
    """Refuse an outcome that is constant, or that the terms give exactly."""
    _refuse_constant(sample, design)
    bulk = Bulk.of(regressors, sample)
    span = bulk.span
    q = len(bulk.columns)
    basis = np.flatnonzero(~span.constant[:q]).tolist()
    while (relation := span.first_relation(basis)) is not None:
        basis.remove(list(relation)[-1])
    for j, name in enumerate(design.outcomes):
        relation = {} if span.constant[q + j] else span.first_relation([*basis, q + j])
        # The rows left out may hold all the variation of an outcome that is mostly zero.
        if relation is None or (len(bulk.far) and not np.ptp(bulk.endog[:, j])):
            continue
        terms = terms_of(design, [bulk.columns[k] for k in relation if k < q])
        sources = ", ".join(filter(None, [terms, *design.fixed_effects]))
        message = (
            f"The outcome {name!r} is an exact linear function of "
            f"{sources}{_except_rows(sample, bulk.far)}, "
            f"so it is constant given the covariates. Remove the outcome or those terms."
        )
        if len(bulk.far) <= 1:
            raise InputError(message)
        warn(message)
    return bulk.summary()


def _refuse_constant(sample: FittedRows, design: Design) -> None:
    rows = np.flatnonzero(sample.counted)
    for j, name in enumerate(design.outcomes):
        values = sample.endog[rows, j]
        # If all the values but one are equal, the median of any three is the common value.
        first_three = np.sort(values[:3])
        middle = first_three[len(first_three) // 2]
        others = rows[np.abs(values - middle) > 8 * EPSILON * abs(middle)]
        most_exceptions = 1 if len(rows) >= 20 else 0
        if len(others) <= most_exceptions:
            raise InputError(
                f"The outcome {name!r} is constant ({middle:.10g}) in the rows used"
                f"{_except_rows(sample, others)}, so it has no quantiles to fit. Remove it."
            )


def _except_rows(sample: FittedRows, rows: Array) -> str:
    if not len(rows):
        return ""
    more = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
    return f" (but for row {sample.index[rows[:1]].tolist()[0]!r}{more})"


def warn_about_outcomes(
    sample: FittedRows,
    design: Design,
    scale: Array,
    *,
    scattered: bool = False,
    rule: str | None = None,
) -> None:
    """Warn if residual spreads in units of `scale` are far apart, or outcomes are dependent.

    `scattered` says that the grid is no lattice, and `rule` names the option that gave `scale`.
    """
    if len(design.outcomes) < 2:
        return
    found = residual_summary(sample, design)
    if rule != "auto" and not (rule == "std" and _warn_inflated(sample, design.outcomes, scale)):
        ratio = _SCALE_RATIO_SCATTERED if scattered else _SCALE_RATIO
        _warn_unequal(found.spreads, design.outcomes, scale, ratio)
    _warn_dependent(found, design.outcomes)


def _warn_inflated(sample: FittedRows, names: list[str], scale: Array) -> bool:
    """Warn if far-out values make up most of a standard deviation. Say whether they do."""
    rows = np.flatnonzero(sample.counted)
    inflated = False
    for j, name in enumerate(names):
        values = sample.endog[rows, j]
        near = ~_far_out(values[:, None], np.zeros(1), _MOST_FAR * len(rows))
        weights = None if sample.weights is None else sample.weights[rows][near]
        if near.all():
            continue
        without_outliers = np.cov(values[near], aweights=weights) ** 0.5
        if not scale[j] <= _INFLATED * without_outliers:
            worst = rows[[np.abs(values - np.median(values)).argmax()]]
            warn(
                f"Outliers dominate the standard deviation of {name!r}, most of all the one in "
                f'row {sample.index[worst].tolist()[0]!r}, so scale="std" gives that outcome too '
                f'little say in the ranks. Pass scale="robust".'
            )
            inflated = True
    return inflated


def _warn_unequal(spreads: Array, names: list[str], scale: Array, ratio: float) -> None:
    sizes = spreads / scale
    if sizes.min() > 0 and sizes.max() >= ratio * sizes.min():
        warn(
            f"The residual scale of {names[sizes.argmax()]!r} is {sizes.max() / sizes.min():,.0f} "
            f"times that of {names[sizes.argmin()]!r}, so it will dominate the ranks. To put them "
            f'in comparable units, pass scale="robust" or their residual scales, '
            f"scale=[{', '.join(f'{each:.2g}' for each in spreads)}]."
        )


def _warn_dependent(found: ResidualSummary, names: list[str]) -> None:
    """Warn if the outcomes' residuals are collinear, as their least singular value shows."""
    norms = np.linalg.norm(found.root, axis=0)
    if not norms.all():
        return
    _, singular, directions = np.linalg.svd(found.root / norms, full_matrices=False)
    # Opposite trends also steady the sum, but leave the residuals free.
    if found.total is not None and singular[-1] < 4 * _ROUNDED_SUM:
        warn(
            f"The outcomes {', '.join(names)} sum to a constant "
            f"({found.total:.4g}), as budget shares do, so their joint ranks "
            f"are degenerate. Leave one of them out."
        )
    elif singular[-1] < _DEPENDENT:
        tied = [name for name, v in zip(names, directions[-1], strict=True) if abs(v) > 0.02]
        warn(
            f"Given the covariates, multiples of the outcomes {', '.join(tied)} sum to a "
            f"constant, so their joint ranks are degenerate. Leave one of them out."
        )
