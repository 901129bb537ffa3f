"""Plain text. A label that is too long for its column gets lines of its own."""

from __future__ import annotations

import re
import unicodedata

from vqrmodels._tables.content import Content, visible

WIDTH = 80
GAP = 2
_LEAST_LABEL = 9  # the labels keep this width even if the table then overruns
_MOST_PADDING = 12  # the most that a column is widened to fill the line


def table(content: Content) -> str:
    rows = [[visible(cell) for cell in row] for row in content.lines]
    lines = _facts(rows) if content.header is None else _columns(rows)
    total = WIDTH if content.header is None else max(map(width, lines))
    if content.header is not None:
        lines.insert(1, "-" * total)
    title = wrap(visible(content.title), WIDTH) if content.title else []
    title += wrap(visible(content.subtitle), WIDTH) if content.subtitle else []
    return "\n".join([*title, "=" * total, *lines, "=" * total])


def notes(lines: list[str]) -> str:
    return "\n".join("\n  ".join(wrap(visible(line), WIDTH - 2)) for line in lines)


def width(text: str) -> int:
    """The columns that `text` takes on a terminal.

    Wide East Asian characters take two. Combining marks and format characters take none.
    """
    return sum(
        2 if unicodedata.east_asian_width(char) in ("W", "F") else 1
        for char in text
        if unicodedata.category(char) not in ("Mn", "Me", "Cf")
    )


def wrap(text: str, room: int) -> list[str]:
    """Lines broken at spaces, and within a word only if it is longer than a line."""
    lines = [""]
    for word in re.findall(r" *[^ ]+", text):
        if width(word.lstrip(" ")) > room:
            for char in word:
                if width(lines[-1] + char) > room:
                    lines.append("")
                lines[-1] += char
        elif width(lines[-1] + word) > room:
            lines.append(word.lstrip(" "))
        else:
            lines[-1] += word
    return lines


def _facts(rows: list[list[str]]) -> list[str]:
    """Each label with its value beside it, wrapped within its column."""
    indent = min(max((width(row[0]) for row in rows), default=0) + 1 + GAP, WIDTH // 2)
    lines = []
    for label, *values in rows:
        first, *rest = wrap(" ".join(values), WIDTH - indent)
        lines += _labelled(f"{label}:", indent, first)
        lines += [" " * indent + line for line in rest]
    return lines


def _columns(rows: list[list[str]]) -> list[str]:
    """Labels on the left, and right-aligned columns that share out the rest of the line."""
    label_width, *widths = (max(map(width, column)) for column in zip(*rows, strict=True))
    widths = [each + GAP for each in widths]
    room = max(WIDTH - sum(widths), _LEAST_LABEL)
    label_width = min(label_width, room)
    padding = (room - label_width) // len(widths)
    if padding > _MOST_PADDING:  # the table would be too sparse, so it is narrower than the line
        padding = _MOST_PADDING
    else:
        label_width = room - padding * len(widths)
    widths = [each + padding for each in widths]
    lines = []
    for label, *cells in rows:
        padded = (" " * (w - width(cell)) + cell for cell, w in zip(cells, widths, strict=True))
        lines += _labelled(label, label_width, "".join(padded))
    return lines


def _labelled(label: str, room: int, rest: str) -> list[str]:
    if width(label) > room:
        return [*wrap(label, WIDTH), " " * room + rest]
    return [label + " " * (room - width(label)) + rest]
