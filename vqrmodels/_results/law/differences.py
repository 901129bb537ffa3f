"""Intervals for the statistics of one law, or for a signed sum of several laws' statistics."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from vqrmodels._inference import intervals
from vqrmodels._inference.covariance import largest_statistics, symmetric_root
from vqrmodels._results.law.cloud import Law
from vqrmodels._results.law.donors import Donors
from vqrmodels._results.law.estimates import Estimate
from vqrmodels._results.law.sampling import Roots, covariance_of, variances_of
from vqrmodels._types import Array

_LARGEST_RATIO = 40.0


def degrees_of_freedom(part: list[tuple[float, Law]]) -> float:
    """Satterthwaite's, for the same contrast of the mean terms in least squares."""
    contrasts: dict[Donors, Array] = {}
    for sign, law in part:
        terms = (law.population or law.donors.rows).mean_terms
        contrasts[law.donors] = contrasts.get(law.donors, 0.0) + sign * terms
    dof = np.inf
    for donors, terms in contrasts.items():
        covariance = donors.fitted.covariance
        dof = min(dof, covariance.dependence.dof)
        if np.abs(terms).max() > 1e-9:
            squares = donors.weights_on(terms) ** 2
            of_rows = max(squares.sum() ** 2 / (squares @ squares) - 1, 1.0)
            dof = min(dof, of_rows, covariance.dof_of_sum(terms[None]))
    return dof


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
    errors = np.sqrt(variances_of(roots))
    with np.errstate(divide="ignore", invalid="ignore"):
        limits, ratios = _of_one(sides[0][1]) if len(sides) == 1 else _of_sum(sides, values, errors)
        # What has no room to vary has no standard error, and so no test.
        is_fixed = sides[0][1].link.is_on_a_bound(values) if len(sides) == 1 else False
        is_fixed |= np.isnan(values) | ((errors == 0) & (not _cancel(sides)))
        errors[is_fixed] = np.nan
        ratios[is_fixed] = np.nan
        critical = None
        if bands:
            largest = largest_statistics(symmetric_root(covariance_of(roots))[0], dof)
            pointwise = intervals.critical_values(dof, alpha)
            critical = np.maximum(intervals.band_critical_value(largest, alpha), pointwise)
        table = intervals.table(values, errors, dof, alpha, critical, ratios, limits)
    if len(sides) > 1:
        table[:, 3:] = np.clip(table[:, 3:], -widest, widest)
    return table


def _cancel(sides: list[tuple[float, Estimate]]) -> bool:
    """Whether an estimate is taken from itself, which leaves exactly zero."""
    return len(sides) == 2 and sides[0][1] is sides[1][1]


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
    assert estimate.roots is not None
    errors = np.sqrt(variances_of(estimate.roots))
    link = estimate.link
    return partial(link.limits, estimate.values, errors), link.ratios(estimate.values, errors)


def _of_sum(
    sides: list[tuple[float, Estimate]], values: Array, errors: Array
) -> tuple[Callable[[Array | float], Array], Array]:
    """Likewise. The limits are symmetric, unless a side is a quantile on a point mass.

    There each side's own limits are combined as its standard errors would be, which is Zou and
    Donner's (2008) method of variance estimates recovery.
    """
    symmetric = partial(intervals.symmetric, values, errors.copy())
    is_tied = np.any([each.link.is_tied(each.values) for _, each in sides], axis=0)
    if not is_tied.any():
        return symmetric, values / errors
    covariances = _covariances([each for _, each in sides])
    own = np.sqrt(np.einsum("iiq->iq", covariances))
    correlations = np.nan_to_num(covariances / own / own[:, None])

    def limits(critical: Array | float) -> Array:
        reaches = []
        for (sign, each), error in zip(sides, own, strict=True):
            reach = np.abs(each.link.limits(each.values, error, critical) - each.values)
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


def _covariances(estimates: list[Estimate]) -> Array:
    """Between the estimates, for each of their numbers: (estimates, estimates, numbers)."""
    own = [variances_of(_sum([(1.0, each)])) for each in estimates]
    of_sums = [[variances_of(_sum([(1.0, a), (1.0, b)])) for a in estimates] for b in estimates]
    return (np.array(of_sums) - np.array(own) - np.array(own)[:, None]) / 2
