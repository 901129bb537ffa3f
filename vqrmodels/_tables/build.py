"""The kinds of table, built from mappings and frames."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from vqrmodels._tables.content import Number
from vqrmodels._tables.report import Report, Table
from vqrmodels._types import Array

_MOST_ROWS = 20


def facts(title: str, values: Mapping[str, object]) -> Table:
    """A label and a value to a row."""
    return Table(title, None, [[label, value] for label, value in values.items()])


def display(
    title: str,
    values: Mapping[str, object],
    frames: Mapping[str, pd.DataFrame] | None = None,
    notes: Iterable[str] = (),
) -> str:
    """HTML for a notebook: labelled `values`, then each frame under its title, then notes."""
    tables = [listing(name, frame) for name, frame in (frames or {}).items()]
    return Report([facts(title, values), *tables], notes).as_html()


def listing(title: str, frame: pd.DataFrame) -> Table:
    """Any frame. Of a long one, only the first and last rows."""
    half = _MOST_ROWS // 2
    long = len(frame) > _MOST_ROWS
    shown = pd.concat([frame.iloc[:half], frame.iloc[-half:]]) if long else frame
    rows = [[_label(label), *cells] for label, *cells in shown.itertuples(name=None)]
    if long:
        rows.insert(half, ["..."] * len(rows[0]))
        title += f" ({len(frame):,} rows)"
    return Table(title, ["", *map(_label, frame.columns)], rows)


def _label(key: object) -> str:
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def counts(title: str, frame: pd.DataFrame) -> Table:
    """A frame of whole numbers."""
    rows = [[str(label), *map(Number.whole, cells)] for label, *cells in frame.itertuples()]
    return Table(title, ["", *map(str, frame.columns)], rows)


def estimates(
    title: str,
    frame: pd.DataFrame,
    alpha: float,
    statistic: str | None = "z",
    heading: str = "coef",
    null: Array | float = 0.0,
) -> Table:
    """A row for each label of the frame's index.

    The frame has `estimate`, `std_err`, `pvalue`, `ci_lower` and `ci_upper`. If it has a `verdict`,
    that is shown in place of the `statistic`, "z" or "t". With None, only the estimates are shown.
    An empty `statistic` is for p-values that do not come from the estimate over its error.
    `null` is the value that the p-values test.
    """
    errors = frame["std_err"]

    def measures(name: str) -> list[str]:
        return list(map(Number.measure, frame[name], errors))

    columns = [("", [str(label) for label in frame.index]), (heading, measures("estimate"))]
    if statistic is not None:
        columns.append(("std err", measures("std_err")))
        if statistic and "verdict" not in frame:
            columns.append(
                (statistic, list(map(Number.statistic, (frame["estimate"] - null) / errors)))
            )
        of_pvalues = f"P>|{statistic}|" if statistic else "p-value"
        columns += [
            (of_pvalues, list(map(Number.statistic, frame["pvalue"]))),
            (f"[{alpha / 2:.10g}", measures("ci_lower")),
            (f"{1 - alpha / 2:.10g}]", measures("ci_upper")),
        ]
        if "verdict" in frame:
            columns.append(("verdict", frame["verdict"].tolist()))
    header, cells = zip(*columns, strict=True)
    return Table(title, list(header), [list(row) for row in zip(*cells, strict=True)])


def stacked(title: str, rows: list[str], columns: list[str], numbers: Array, alpha: float) -> Table:
    """Estimates above their standard errors, as journals print them.

    `numbers` is rows x columns x (estimate, standard error, p-value, ...). A star marks a p-value
    below `alpha`.
    """
    lines = []
    for label, own in zip(rows, numbers, strict=True):
        above = [label]
        below = [""]
        for estimate, error, pvalue in own[:, :3]:
            above.append(
                Number.shown(estimate, _beside(estimate, error) + ("*" if pvalue < alpha else ""))
            )
            below.append(Number.shown(error, f"({_beside(error, error)})"))
        lines += [above, below] if np.isfinite(own[:, 1]).any() else [above]
    return Table(title, ["", *columns], lines)


def _beside(value: float, error: float) -> str:
    """A value to the second digit of a standard error."""
    if not 1e-6 < error < 1e7:
        return Number.measure(value, error)
    decimals = max(1 - math.floor(math.log10(error)), 0)
    return f"{round(value, decimals) + 0.0:.{decimals}f}"  # adding zero turns -0.0 into 0.0
