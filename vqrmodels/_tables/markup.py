"""HTML."""

from __future__ import annotations

import html

from vqrmodels._tables.content import Content, visible

_NO_MATHS = "tex2jax_ignore mathjax_ignore"  # or a notebook typesets what lies between two $
_BLOCK = "width:100%;max-width:52em;margin:0 0 1em"
_RULES = "border-collapse:collapse;table-layout:auto;border-top:2px solid;border-bottom:2px solid"
_WORDS = "text-align:left;vertical-align:top;overflow-wrap:anywhere"
_LABEL = f"{_WORDS};min-width:9em;padding:0.15em 0.5em"
_FIGURE = "text-align:right;vertical-align:top;white-space:nowrap;padding:0.15em 0.5em"


def table(content: Content) -> str:
    lines = [f'<table class="simpletable {_NO_MATHS}" style="{_BLOCK};{_RULES}">']
    if content.title:
        lines.append(_tag("caption", f"caption-side:top;font-weight:bold;{_WORDS}", content.title))
    if content.subtitle:
        lines.append(_tag("caption", f"caption-side:top;font-size:90%;{_WORDS}", content.subtitle))
    if content.header is not None:
        cells = "".join(_tag("th", _FIGURE, cell) for cell in content.header)
        lines.append(f'<thead><tr style="border-bottom:1px solid">{cells}</tr></thead>')
    style = _LABEL if content.header is None else _FIGURE
    for label, *values in content.rows:
        cells = "".join(_tag("td", style, value) for value in values)
        lines.append(f"<tr>{_tag('th', f'font-weight:normal;{_LABEL}', label)}{cells}</tr>")
    return "\n".join([*lines, "</table>"])


def notes(lines: list[str]) -> str:
    body = "<br/>\n".join(map(escape, lines))
    return f'<p class="{_NO_MATHS}" style="{_BLOCK};{_WORDS};font-size:90%">{body}</p>'


def _tag(name: str, style: str, text: str) -> str:
    return f'<{name} style="{style}">{escape(text)}</{name}>'


def escape(text: str) -> str:
    return html.escape(visible(text))
