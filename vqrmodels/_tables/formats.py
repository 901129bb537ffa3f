"""statsmodels' formatting keywords, such as ``colsep`` and ``data_fmts``.

They describe statsmodels' own layout, so its `SimpleTable` draws the table, from escaped cells.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from statsmodels.iolib.table import SimpleTable

from vqrmodels._errors import unknown
from vqrmodels._tables.content import Content, Number


class _Figure(float):
    """A number that ``%s`` prints as `text`, and ``%.2f`` as it says."""

    text: str

    def __str__(self) -> str:
        return self.text


def simple_table(
    content: Content, escape: Callable[[str], str], keywords: Mapping[str, Any], title: bool = True
) -> SimpleTable:
    """`content` as a plain table that takes `keywords`."""

    def cell(shown: str) -> str | float:
        if not isinstance(shown, Number):
            return escape(shown)
        figure = _Figure(shown.value)
        figure.text = escape(shown)
        return figure

    table = SimpleTable(
        [[cell(each) for each in row[1:]] for row in content.rows],
        headers=content.header and [escape(each) for each in content.header[1:]],
        stubs=[escape(row[0]) for row in content.rows],
        title=escape(content.title) if title and content.title else "",
        ltx_fmt={"replacements": {}},
    )
    known = sorted({"stubs_align"}.union(*table.output_formats.values()))
    for name in keywords:
        if name not in known:
            raise TypeError(unknown("formatting keyword", name, known))
    if "data_fmts" in keywords or "data_fmt" in keywords:
        table.label_cells(_stub_if_text)
    return table


def _stub_if_text(cell: Any) -> str | None:
    """Have text in the table's body formatted as a row's label, since ``%.2f`` would fail on it."""
    in_body = isinstance(cell.datatype, int)
    return "stub" if in_body and isinstance(cell.data, str) else None
