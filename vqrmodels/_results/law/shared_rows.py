"""Two fits that share rows share their error, which a difference between them must count."""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from vqrmodels._numerics.matrices import indicators
from vqrmodels._results.law.donors import Donors
from vqrmodels._results.law.sampling import Roots, Survey
from vqrmodels._types import Array

_AGREEING = 0.9  # of the rows that two fits label alike. With fewer, the labels merely coincide


class SharedRows:
    """Joins the lines of the roots of several fits, where they belong to the same rows.

    Lines that shared rows link are summed, so a robust fit beside a clustered one gets the
    clusters. Windows of time, two-way clusters and draws join only for identical samples.
    """

    def __init__(self, fits: list[Donors]) -> None:
        surveys = [each.sampling.survey for each in fits]
        starts = np.cumsum([0, *(_lines(each).max() + 1 for each in surveys)])
        self._twins: dict[Survey, Survey] = {}
        self._is_bootstrap = any(each.fitted.covariance.kind == "bootstrap" for each in fits)
        links = [np.empty((2, 0), int)]
        for i, j in itertools.combinations(range(len(fits)), 2):
            first, second = _in_both(fits[i], fits[j])
            if _are_twins(surveys[i], surveys[j], first, second) and not self._is_bootstrap:
                self._twins[surveys[j]] = self._twins.get(surveys[i], surveys[i])
            else:
                links.append(
                    np.array(
                        [
                            starts[i] + _lines(surveys[i])[first],
                            starts[j] + _lines(surveys[j])[second],
                        ]
                    )
                )
        edges = np.hstack(links)
        self._has_links = edges.size > 0
        self._sums: dict[Survey, sparse.csr_array] = {}
        is_one_way = all(len(s.factors) == 1 and not s.inference.maxlags for s in surveys)
        if self._has_links and is_one_way and not self._is_bootstrap:
            graph = sparse.coo_array((np.ones(edges.shape[1]), edges), (starts[-1], starts[-1]))
            count, joint = connected_components(graph, directed=False)
            for survey, own in zip(surveys, np.split(joint, starts[1:-1]), strict=True):
                self._sums[survey] = indicators(own, count).T

    def joined(self, roots: Roots, of_draws: bool) -> Roots:
        """One fit's roots, in terms that can be added to the others'."""
        joined: Roots = {}
        for source, ways in roots.items():
            source = self._twins.get(source, source) if isinstance(source, Survey) else source
            if isinstance(source, Survey) and source in self._sums and not of_draws:
                joined[self] = [self._sums[source] @ ways[0]]
            else:
                joined[source] = ways
        return joined

    def cautions(self, of_draws: bool) -> list[str]:
        if not self._has_links or (self._sums and not of_draws):
            return []
        return [
            "These fits share rows, but here they count as independent, so the standard errors "
            "of their difference are wrong, and usually too large. Fit both to the same rows in "
            "the same order, with the same cov_type and no bootstrap."
        ]


def _lines(survey: Survey) -> Array:
    """The line of a root to which each row belongs: its cluster's, or its own."""
    return np.arange(survey.size) if survey.inference.clusters is None else survey.units[0]


def _are_twins(one: Survey, other: Survey, first: Array, second: Array) -> bool:
    """Whether they hold the same rows in the same order, with the same dependence."""
    if not one.size == other.size == len(first) or (first != second).any():
        return False
    same_clusters = all(map(np.array_equal, one.units, other.units))
    same_ways = len(one.units) == len(other.units)
    return same_ways and same_clusters and one.inference.maxlags == other.inference.maxlags


def _in_both(one: Donors, other: Donors) -> tuple[Array, Array]:
    """The positions in each fit of the rows that both have: by label, or else by their outcomes."""
    (labels, values), (their_labels, theirs) = _identities(one), _identities(other)
    _, first, second = np.intersect1d(labels, their_labels, return_indices=True)
    agree = values[first] == theirs[second]
    if agree.any() and agree.mean() >= _AGREEING:
        return first[agree], second[agree]
    if one.untied.recordings.keys() | other.untied.recordings.keys() == set(
        range(one.fitted.grid.d)
    ):
        return first[:0], second[:0]  # where every outcome has ties, equal values prove nothing
    return np.intersect1d(values, theirs, return_indices=True)[1:]


def _identities(donors: Donors) -> tuple[Array, Array]:
    """Hashes of the rows' labels, each with its number among its repeats, and of their outcomes."""
    spec = donors.given.spec
    sample = spec.rows("A difference of two fits")
    labels = pd.util.hash_pandas_object(sample.index[sample.counted], index=False)
    repeats = labels.groupby(labels.to_numpy()).cumcount().to_numpy(np.uint64)
    outcomes = pd.DataFrame(spec.recorded()[sample.counted])
    return labels.to_numpy() + repeats, pd.util.hash_pandas_object(outcomes, index=False).to_numpy()
