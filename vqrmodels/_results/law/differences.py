"""Intervals for the statistics of one law, or for a signed sum of several laws' statistics."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from vqrmodels._inference import intervals
from vqrmodels._inference.covariance import largest_statistics, symmetric_root
from vqrmodels._results.law.estimates import Estimate
from vqrmodels._results.law.sampling import Roots, covariance_of, variances_of
from vqrmodels._types import Array

_LARGEST_RATIO = 40.0
_ROUNDING = 1e-6  # of the sides' standard errors


def inference(
    sides: list[tuple[float, Estimate]], dof: float, alpha: float, widest: float, bands: bool
) -> Array:
    """The rows of `intervals.table` for a signed sum of estimates.

    The limits of a difference stay within `widest`. With `bands`, there are also limits that hold
    for all the numbers at once.
    """
    values = np.sum([sign * each.values for sign, each in sides], axis=0)
    if any(each.roots is None for _, each in sides):
        return intervals.unknown(values, bands)
    roots = _sum([(sign * each.link.slopes, each) for sign, each in sides])
    if len(sides) > 1:
        noise = sum(sign * each.link.slopes * each.noise for sign, each in sides)
        roots["positive weights"] = [np.broadcast_to(noise, (1, len(values)))]
    errors = np.sqrt(variances_of(roots))
    is_unknown = np.isnan(values + errors)
    with np.errstate(divide="ignore", invalid="ignore"):
        if len(sides) == 1:
            limits, ratios = _of_one(sides[0][1])
            is_fixed = (errors == 0) | sides[0][1].link.is_on_a_bound(values)
        else:
            # What the model holds equal, as a shift does the spread, differs only by rounding.
            gross = np.sum([each.link.slopes * each.errors for _, each in sides], axis=0)
            cancels = (errors <= _ROUNDING * gross) & (np.abs(values) <= _ROUNDING * gross)
            values[cancels] = errors[cancels] = 0.0
            limits, ratios = _of_sum(sides, values, errors.copy())
            is_fixed = gross == 0
        # What has no room to vary has no standard error, and so no test.
        errors[is_fixed | is_unknown] = np.nan
        ratios[~(errors > 0)] = np.nan
        critical = None
        if bands:
            correlations = symmetric_root(np.nan_to_num(covariance_of(roots)))[0]
            critical = intervals.band_critical_value(largest_statistics(correlations, dof), alpha)
            critical = max(critical, float(intervals.critical_values(dof, alpha)))
        table = intervals.table(values, errors, dof, alpha, critical, ratios, limits)
    table[is_unknown, 1:] = np.nan
    if len(sides) > 1:
        table[:, 3:] = np.clip(table[:, 3:], -widest, widest)
    return table


def _sum(terms: list[tuple[Array | float, Estimate]]) -> Roots:
    """The error of a sum of estimates, each times its factors."""
    total: Roots = {}
    for factors, each in terms:
        assert each.roots is not None
        for source, ways in each.roots.items():
            scaled = [factors * root for root in ways]
            for root, before in zip(scaled, total.get(source, []), strict=False):
                root += before
            total[source] = scaled
    return total


def _of_one(estimate: Estimate) -> tuple[Callable[[Array | float], Array], Array]:
    """The limits as a function of the critical value, and the t statistics."""
    errors = estimate.errors
    link = estimate.link
    return partial(link.limits, estimate.values, errors), link.ratios(estimate.values, errors)


def _of_sum(
    sides: list[tuple[float, Estimate]], values: Array, errors: Array
) -> tuple[Callable[[Array | float], Array], Array]:
    """Likewise. The limits are symmetric, unless a side is a quantile on a point mass.

    There each side's own limits are combined as its standard errors would be, which is Zou and
    Donner's (2008) method of variance estimates recovery.
    """
    symmetric = partial(intervals.symmetric, values, errors)
    is_tied = np.any([each.link.is_tied(each.values) for _, each in sides], axis=0)
    if not is_tied.any():
        return symmetric, values / errors
    correlations = np.array([[_correlation(a, b) for _, a in sides] for _, b in sides])

    def limits(critical: Array | float) -> Array:
        reaches = []
        for sign, each in sides:
            reach = np.abs(each.link.limits(each.values, each.errors, critical) - each.values)
            reaches.append(reach if sign > 0 else -reach[::-1])
        squares = np.einsum("ieq,ijq,jeq->eq", reaches, correlations, reaches)
        recovered = values + np.sqrt(np.maximum(squares, 0.0)) * [[-1], [1]]
        return np.where(is_tied, recovered, symmetric(critical))

    # The t statistic is the critical value at which the interval reaches zero.
    ratios = np.zeros(len(values))
    for step in _LARGEST_RATIO / 2.0 ** np.arange(1, 16):
        lower, upper = limits(ratios + step)
        ratios += step * ((lower > 0) | (upper < 0))
    return limits, np.where(is_tied, ratios, values / errors)


def _correlation(first: Estimate, second: Estimate) -> Array:
    """Of two estimates' errors, for each of their numbers."""
    together = variances_of(_sum([(1.0, first), (1.0, second)]))
    covariance = (together - first.errors**2 - second.errors**2) / 2
    return np.nan_to_num(covariance / (first.errors * second.errors), posinf=0.0, neginf=0.0)
