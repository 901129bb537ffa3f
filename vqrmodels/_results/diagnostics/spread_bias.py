"""Whether groups differ in spread in the way that biases a fit with fixed effects.

A fixed effect moves its group's location alone. If groups with more of a term also have more
spread, the fit gives that spread to the term, whose slopes are then biased away from the centre.
This is Mundlak's test, applied to spread: given a term, do its group means predict the size of the
differences between two rows of one group? A difference is free of the group's estimated effect, so
the test holds in short panels too.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from vqrmodels._numerics.matrices import dense, group_codes
from vqrmodels._results.diagnostics.group_spread import group_means, pair_sizes, pairs_within
from vqrmodels._results.diagnostics.moments import Moments
from vqrmodels._results.fitted import Fitted, once_per_fit
from vqrmodels._results.notes.topics import Note, Topic
from vqrmodels._types import Array

_LEVEL = 0.01  # for all the terms and outcomes of a fit together, by Bonferroni's bound
_LEAST_BIAS = 1.0  # standard errors
_MOST_PAIRS = 20_000
_LEAST_PAIRS = 30  # more than the terms


@once_per_fit
def spread_bias(fitted: Fitted) -> dict[str, list[int]]:
    """For each fixed effect that fails the test, the design columns whose slopes it biases."""
    if fitted.spec.sample is None:
        return fitted.kept_spread_bias
    design = fitted.design
    if not design.fixed_effects or design.n_formula == 1 or fitted.spec.degree == 0:
        return {}
    sample = fitted.spec.rows("The test of the groups' spreads")
    rows = fitted.spec.data("The test of the groups' spreads").positive()
    index = sample.index[sample.counted]
    terms = dense(rows.exog, list(range(design.n_formula)))
    statistics = {}
    for name, dummies in design.fixed_effects.items():
        groups = group_codes(rows.exog, dummies)
        first, second = _some(pairs_within(groups, fitted.inference, index), index)
        if len(first) < design.n_formula + _LEAST_PAIRS:
            continue
        both = np.r_[first, second]
        paired = replace(
            rows, endog=rows.endog[both], exog=rows.exog[both], weights=rows.weights[both]
        )
        places = np.arange(len(first))
        sizes = pair_sizes(Moments(fitted, paired, held_out=False), places, places + len(first))
        groups = np.unique(groups, return_inverse=True)[1]
        means = group_means(terms, groups)[groups[first]]
        statistics[name] = _statistics(sizes, (terms[first] + terms[second]) / 2, means)

    return _failures(statistics) if statistics else {}


def _failures(by_effect: dict[str, tuple[Array, Array]]) -> dict[str, list[int]]:
    """Test each term and outcome against all the effects at once, and name those that stand out."""
    statistics, between = map(np.array, zip(*by_effect.values(), strict=True))
    counts = np.count_nonzero(statistics, axis=0)
    pvalues = special.chdtrc(np.maximum(counts, 1), np.sum(statistics**2, axis=0))
    rejected = pvalues * max(np.count_nonzero(counts), 1) < _LEVEL
    # The bias, in standard errors, is about the statistic times the root of the share of the term's
    # variance that lies between the groups.
    biases = statistics * np.sqrt(between)[:, :, None]
    harmful = rejected & (biases.sum(axis=0) > _LEAST_BIAS)
    blamed = (harmful & (biases >= biases.max(axis=0) / 2)).any(axis=2)
    return {
        name: np.flatnonzero(columns).tolist()
        for name, columns in zip(by_effect, blamed, strict=True)
        if columns.any()
    }


def _some(pairs: list[Array], index: pd.Index) -> list[Array]:
    """At most `_MOST_PAIRS`, chosen by the rows' labels so that their order does not matter."""
    if len(pairs[0]) <= _MOST_PAIRS:
        return pairs
    hashes = pd.util.hash_pandas_object(index[pairs[0]]).to_numpy()
    chosen = np.argsort(hashes, kind="stable")[:_MOST_PAIRS]
    return [rows[chosen] for rows in pairs]


def _statistics(sizes: Array, terms: Array, means: Array) -> tuple[Array, Array]:
    """Absolute score statistics, terms x outcomes; and each term's share of variance in `means`.

    The `sizes` are already net of the `terms`. A term whose group means add nothing gets zero.
    """
    terms = terms - terms.mean(axis=0)
    means = means - means.mean(axis=0)
    lengths = np.linalg.norm(terms, axis=0)
    lengths[lengths == 0] = np.inf
    terms /= lengths
    means /= lengths
    # By the Frisch-Waugh-Lovell theorem, test what the means add to the terms.
    added = means - terms @ np.linalg.lstsq(terms, means, rcond=1e-9)[0]
    norms = np.linalg.norm(added, axis=0)
    added /= np.where(norms > 1e-6, norms, np.inf)
    spreads = sizes.std(axis=0, ddof=terms.shape[1])
    statistics = np.abs(added.T @ sizes) / np.where(spreads > 1e-9, spreads, np.inf)
    return statistics, np.sum(means**2, axis=0)


def spread_bias_notes(fitted: Fitted) -> list[Note]:
    """A note for each fixed effect that fails the test, with the cure."""
    notes = []
    for effect, columns in spread_bias(fitted).items():
        biased = [term for term, own in fitted.design.terms.items() if set(own) & set(columns)]
        names = ", ".join(biased)
        text = (
            f"The groups of {effect} differ in spread, in step with their means of {names}. A "
            f"fixed effect in shift moves location alone, so the slopes of {names} are biased away "
            f"from the centre, and their intervals can miss. Move {effect} from shift to the "
            "formula, and pass degree=1."
        )
        notes.append(Note(text, Topic.OFF_CENTRE | Topic.LAW, columns=tuple(columns)))
    return notes
