"""How much of the data stands behind a distribution, or behind a difference of two."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from vqrmodels._inference.leverage import OWN_LEVERAGE
from vqrmodels._inference.satterthwaite import MOST_UNSEEN
from vqrmodels._results.law.cloud import Law
from vqrmodels._results.law.donors import Donors
from vqrmodels._types import Array

Part: TypeAlias = list[tuple[float, Law]]
"""Laws with their signs. It is empty for a row at which the fit has no quantiles."""

_MOST_FAR = 0.05  # the share of a population that may lie far out without a warning


def cautions_of(part: Part) -> list[str]:
    """What the user must be told, whatever the statistic."""
    if not part:
        return [
            "A row has a missing covariate, or a level that the fit has not seen, so its results "
            "are NaN."
        ]
    populations = [law.population for _, law in part if law.population is not None]
    share = max((each.shares @ each.is_far for each in populations), default=0.0)
    if share <= _MOST_FAR:
        return []
    subject = "These covariates lie" if share > 1 - 1e-9 else f"{share:.0%} of these rows lie"
    return [
        f"{subject} far outside the fitted ones, so no rows support the distribution there. It "
        "is an extrapolation of the formula, whose error the intervals leave out."
    ]


def degrees_of_freedom(part: Part) -> float:
    """Satterthwaite's, for the same contrast of the mean terms in least squares.

    A sampled population of few clusters has few too.
    """
    dofs = [law.sampled_clusters - 1 for _, law in part]
    for donors, terms in _contrasts(part).items():
        covariance = donors.fitted.covariance
        dofs.append(covariance.dependence.dof)
        if np.abs(terms).max() > 1e-9:
            squares = donors.weights_on(terms) ** 2
            dofs.append(squares.sum() ** 2 / (squares @ squares) - 1)
            dofs.append(covariance.dof_of_sum(terms[None]))
    return max(min(dofs), 1.0)


def rests_on_one(part: Part) -> list[str]:
    """A caution, if much of the error comes from a row or a cluster that its own term fits exactly.

    Such a row or cluster has no residual, so no standard error can see its noise.
    """
    # Sampled rows, and the average fixed effect, bring the error of their own effects.
    is_counted = all(law.effects is not None or law.is_fitted for _, law in part)
    for donors, terms in _contrasts(part).items():
        covariance = donors.fitted.covariance
        if covariance.kind == "none" or np.abs(terms).max() <= 1e-9:
            continue
        ways = covariance.cluster_leverages
        is_unseen = any(way.rests_on_one(terms[None], not is_counted).any() for way in ways)
        if (is_alone := donors.leverage > OWN_LEVERAGE).any():
            squares = donors.weights_on(terms) ** 2
            is_unseen |= squares @ is_alone > MOST_UNSEEN * squares.sum()
        if is_unseen:
            unit = "cluster" if covariance.clusters else "row"
            return [
                f"This rests on a level or a term that one {unit} has alone. No standard error "
                f"can see that {unit}'s own noise, so none is given. Merge such levels, or leave "
                'a fixed effect at its average, or use at="overall".'
            ]
    return []


def _contrasts(part: Part) -> dict[Donors, Array]:
    """For each fit, the signed sum of its laws' mean terms."""
    contrasts: dict[Donors, Array] = {}
    for sign, law in part:
        terms = (law.population or law.donors.rows).mean_terms
        contrasts[law.donors] = contrasts.get(law.donors, 0.0) + sign * terms
    return contrasts
