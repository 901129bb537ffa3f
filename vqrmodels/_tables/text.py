"""Plain text. A label that is too long for its column gets lines of its own."""

from __future__ import annotations

import re
import unicodedata

from vqrmodels._tables.content import Content, visible

WIDTH = 80
GAP = 2
_LEAST_LABEL = 9
_MOST_SPARE = 12


def table(content: Content) -> str:
    rows = [[visible(cell) for cell in row] for row in content.lines]
    lines = _facts(rows) if content.header is None else _columns(rows)
    total = WIDTH if content.header is None else max(map(width, lines))
    if content.header is not None:
        lines.insert(1, "-" * total)
    title = wrap(visible(content.title), WIDTH) if content.title else []
    return "\n".join([*title, "=" * total, *lines, "=" * total])


def notes(lines: list[str]) -> str:
    return "\n".join("\n  ".join(wrap(visible(line), WIDTH - 2)) for line in lines)


def width(text: str) -> int:
    """The columns that `text` takes on a terminal."""
    return sum(
        1 + (unicodedata.east_asian_width(char) in "WF")
        for char in text
        if unicodedata.category(char) not in ("Mn", "Me", "Cf")
    )


def cell_widths(rows: list[list[str]]) -> list[int]:
    """The width of each column after the labels."""
    return [max(map(width, column)) for column in zip(*rows, strict=True)][1:]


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
    indent = min(max((width(row[0]) for row in rows), default=0) + 1 + GAP, WIDTH // 2)
    lines = []
    for label, *values in rows:
        first, *rest = wrap(" ".join(values), WIDTH - indent)
        lines += _labelled(f"{label}:", indent, first)
        lines += [" " * indent + line for line in rest]
    return lines


def _columns(rows: list[list[str]]) -> list[str]:
    widths = [each + GAP for each in cell_widths(rows)]
    room = max(WIDTH - sum(widths), _LEAST_LABEL)
    longest = min(max(width(row[0]) for row in rows), room)
    spare = (room - longest) // len(widths)
    room = longest if spare > _MOST_SPARE else room - spare * len(widths)
    widths = [each + min(spare, _MOST_SPARE) for each in widths]
    lines = []
    for label, *cells in rows:
        padded = (" " * (w - width(cell)) + cell for cell, w in zip(cells, widths, strict=True))
        lines += _labelled(label, room, "".join(padded))
    return lines


def _labelled(label: str, room: int, rest: str) -> list[str]:
    if width(label) > room:
        return [*wrap(label, WIDTH), " " * room + rest]
    return [label + " " * (room - width(label)) + rest]
