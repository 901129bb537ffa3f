"""The rows' scores, corrected for leverage and ties, and summed as their dependence asks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from vqrmodels._inference import leverage, meat
from vqrmodels._inference.dependence import Inference
from vqrmodels._inference.meat import Meat
from vqrmodels._numerics.chunks import chunks
from vqrmodels._transport.entropic import shares
from vqrmodels._transport.pairs import Pairs
from vqrmodels._transport.problem import Problem
from vqrmodels._types import Array

_DEPTH = 8.0  # pairs further than so many widths below a row's best are left out
_TIE = 1e-6  # of the usual gap: closer scores share a row of an exact fit equally


def estimate_meats(
    problem: Problem, theta: Array, width: float, inference: Inference
) -> tuple[Meat, ...]:
    """S at `theta`, for a fit smoothed by `width`; for two-way clusters, its three parts."""
    share = row_shares(problem, theta, width)
    is_exact = not width
    meats = []
    ways = zip(adjusted_problems(problem, inference), inference.units(problem.n), strict=True)
    for adjusted, units in ways:
        if inference.clusters is None and not inference.maxlags:
            scores = _pair_scores if is_exact else _scores
            return (Meat.whole(_squares(adjusted, share, scores)),)
        if inference.maxlags:
            summed = meat.serial(_scores(adjusted, share), inference.maxlags)
        else:
            summed = meat.clustered(_scores(adjusted, share), units)
        meats.append(summed.plus(_ties(adjusted, share)) if is_exact else summed)
    return tuple(meats)


def row_shares(problem: Problem, theta: Array, width: float) -> Pairs:
    """Each row's shares of the grid points. An exact fit has a `width` of zero."""
    return shares(problem, theta, width or _TIE * problem.usual_gap, _DEPTH)


def adjusted_problems(problem: Problem, inference: Inference) -> list[Problem]:
    """For each way of summing scores, the problem whose scores are corrected for leverage."""
    design = leverage.Leverage(problem.terms(slice(None)), problem.groups, problem.weights)
    factors = inference.small_sample_factors(problem.n)
    if inference.clusters is None:
        inflation = leverage.inflation(design.of_rows()) * factors[0]
        return [replace(problem, weights=problem.weights * inflation)]
    varying = problem.space.varying
    adjusted = []
    for clusters, factor in zip(inference.units(problem.n), factors, strict=True):
        change = design.cluster_adjustment(clusters)
        x = problem.x + change[:, :varying]
        shifts = problem.shifts + change[:, varying:]
        weights = problem.weights * factor * design.nested_inflation(clusters)
        adjusted.append(replace(problem, x=x, shifts=shifts, weights=weights))
    return adjusted


def _scores(problem: Problem, share: Pairs) -> sparse.csr_array:
    """Each row's weight times its shares of the points times its terms, (n, unknowns)."""
    return problem.totals_by_row(share, share.values * problem.weights[share.rows])


def _pair_scores(problem: Problem, share: Pairs) -> sparse.csr_array:
    """A row for each pair. Their squares are the scores' if each row went whole to one point.

    An exact fit ties about as many rows between points as it has unknowns. In repeated samples
    those rows would vary like any other, so each counts as drawn at random by its `share`.
    """
    alone = Pairs(np.arange(len(share.cells) + 1), share.cells, np.sqrt(share.values))
    return _scores(problem.take(share.rows), alone)


def _ties(problem: Problem, share: Pairs) -> sparse.csr_array:
    """The variance that drawing tied rows at random adds to that of their shares."""
    split = share.counts > 1
    problem = problem.take(split)
    share = share.take(split)
    return _squares(problem, share, _pair_scores) - _squares(problem, share, _scores)


def _squares(
    problem: Problem, share: Pairs, scores: Callable[[Problem, Pairs], sparse.csr_array]
) -> sparse.csr_array:
    """The sum of the squares of `scores`, made for some rows at a time."""
    entries = len(share.cells) * problem.space.entries_per_pair / problem.n  # of a row
    # Adding a chunk to the total has a cost of its own, which grows with the unknowns.
    fewest = max(int(200 * problem.unknowns / max(entries, 1)), 1)
    total = sparse.csr_array((problem.unknowns, problem.unknowns))
    for rows in chunks(problem.n, 4 * entries, at_least=fewest):  # with indices, and a copy
        total = total + meat.gram(scores(problem.take(rows), share.between(rows.start, rows.stop)))
    return total
