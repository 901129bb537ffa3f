"""The summary of a distribution, a difference or a decomposition."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pandas as pd
from statsmodels.iolib.summary import Summary

from vqrmodels import _options, _tables
from vqrmodels._results.law import statistics
from vqrmodels._results.law.combination import Combination
from vqrmodels._results.law.questions import read_levels
from vqrmodels._results.summary import closing_note, model_facts


def summarise(
    combination: Combination,
    title: str,
    facts: Mapping[str, str],
    q: float | Sequence[float],
    alpha: float,
    notes: list[str],
) -> Summary:
    """For each part, a table of the quantiles, means, spreads and correlations."""
    alpha = _options.probability("alpha", alpha)
    fitted = combination._fits[0]
    outcomes = combination._variables(None)
    shown: dict[str, statistics.Statistic] = {
        "quantile": statistics.Quantiles(outcomes, read_levels(q)),
        "mean": statistics.Mean(outcomes),
        "std": statistics.Spread(outcomes),
    }
    if len(outcomes) > 1:
        shown["corr"] = statistics.Correlation(outcomes)
    # Their cautions become notes.
    frames = {name: combination._frame(s, None, alpha, bands=False) for name, s in shown.items()}
    header = model_facts(fitted) | fitted.covariance.describe() | dict(facts)
    tables = [_tables.facts(title, header)]
    # The p-values follow the intervals, which need not be symmetric, so no t statistic is shown.
    statistic = None if fitted.covariance.kind == "none" else ""
    labels = combination._labels
    for place, label in enumerate([None] if labels is None else labels):
        blocks = []
        for name, frame in frames.items():
            size = len(frame) // len(combination._parts)
            block = frame.iloc[place * size : (place + 1) * size]
            outer = 0 if labels is None else labels.nlevels
            blocks.append(block.set_axis([_row_label(name, key, outer) for key in block.index]))
        heading = "Statistics" if label is None else str(label)
        tables.append(_tables.estimates(heading, pd.concat(blocks), alpha, statistic, "estimate"))
    cautions = [note for frame in frames.values() for note in frame.attrs["notes"]]
    notes = [*notes, *cautions, closing_note(fitted)]
    return _tables.Report(tables, dict.fromkeys(notes))


def _row_label(statistic: str, key: object, outer: int) -> str:
    names = (key if isinstance(key, tuple) else (key,))[outer:]
    if statistic == "quantile":
        return f"{names[0]}: quantile {names[1]:g}"
    return f"{', '.join(names)}: {statistic}"
