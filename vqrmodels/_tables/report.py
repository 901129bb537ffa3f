"""statsmodels' table and summary, with renderers that escape what they are given."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from vqrmodels._tables import delimited, latex, markup, text
from vqrmodels._tables.content import Content, Number, visible
from vqrmodels._tables.formats import simple_table


class Table(SimpleTable):
    """Rows that start with a label. Without a `header`, each holds one value, which may wrap.

    The renderers read the cells and `title` as they stand, so edits to them show. Each takes
    `SimpleTable`'s formatting keywords, and then gives statsmodels' layout. Neither that layout nor
    CSV has the `subtitle`.
    """

    subtitle = ""

    def __init__(self, title: str, header: list[str] | None, rows: list[list[Any]]) -> None:
        super().__init__(rows, title=title)
        if header is not None:
            self.insert(0, header, datatype="header")

    def as_text(self, **fmt_dict: Any) -> str:
        if fmt_dict:
            return simple_table(self._content(), visible, fmt_dict).as_text(**fmt_dict)
        return text.table(self._content())

    def as_latex_tabular(self, center: bool = True, **fmt_dict: Any) -> str:
        if fmt_dict:
            table = simple_table(self._content(), latex.escape, fmt_dict)
            return table.as_latex_tabular(center, **fmt_dict)
        return latex.table(self._content(), center)

    def as_html(self, **fmt_dict: Any) -> str:
        if fmt_dict:
            return simple_table(self._content(), markup.escape, fmt_dict).as_html(**fmt_dict)
        return markup.table(self._content())

    def as_csv(self, **fmt_dict: Any) -> str:
        content = self._content()
        if fmt_dict.keys() <= {"colsep"}:
            return delimited.table(content, fmt_dict.get("colsep", ","))
        table = simple_table(content, delimited.field, fmt_dict, title=False)
        title = [delimited.field(content.title)] if content.title else []
        return "\n".join([*title, table.as_csv(**{"colwidths": 0} | fmt_dict)])

    def _content(self) -> Content:
        rows = [[_cell(each) for each in row] for row in self.data]
        header = rows.pop(0) if rows and self[0].datatype == "header" else None
        return Content(self.title or "", header, rows, self.subtitle)


class Report(Summary):
    """`tables`, then the notes, which `extra_txt` holds one to a line."""

    def __init__(self, tables: Iterable[SimpleTable], notes: Iterable[str] = ()) -> None:
        super().__init__()
        self.tables = list(tables)
        self.extra_txt = "\n".join(_numbered(notes)) or None

    def as_text(self) -> str:
        """Plain text, 80 columns wide."""
        return self._joined([table.as_text() for table in self.tables], text.notes)

    def as_latex(self) -> str:
        """LaTeX for a document that loads booktabs."""
        return self._joined([table.as_latex_tabular() for table in self.tables], latex.notes)

    def as_html(self) -> str:
        """A fragment of HTML."""
        return self._joined([table.as_html() for table in self.tables], markup.notes)

    def as_csv(self, colsep: str = ",") -> str:
        """CSV with unrounded numbers. An apostrophe guards text that would start a formula."""
        return self._joined([table.as_csv(colsep=colsep) for table in self.tables], delimited.notes)

    def __repr__(self) -> str:
        return self.as_text()

    def _joined(self, tables: list[str], notes: Callable[[list[str]], str]) -> str:
        if self.extra_txt:
            tables = [*tables, notes(self.extra_txt.split("\n"))]
        return "\n\n".join(tables)


def with_notes(body: str, notes: Iterable[str]) -> str:
    """Plain text, followed by any notes as a `Report` lays them out."""
    lines = _numbered(notes)
    return f"{body}\n\n{text.notes(lines)}" if lines else body


def _numbered(notes: Iterable[str]) -> list[str]:
    lines = [f"[{number}] {visible(note)}" for number, note in enumerate(notes, start=1)]
    return ["Notes:", *lines] if lines else []


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return str(value)
    if isinstance(value, Integral):
        return Number.whole(int(value))
    if isinstance(value, Real):
        return Number.measure(float(value))
    return value if isinstance(value, str) else str(value)
