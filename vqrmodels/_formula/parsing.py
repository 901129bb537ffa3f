"""Split a formula into the code of its outcomes and of its terms."""

from __future__ import annotations

import ast
import contextlib
import re
from collections.abc import Iterator
from typing import Any

import patsy

from vqrmodels._errors import InputError
from vqrmodels._formula.spelling import STRING, lost_arithmetic, mask_strings

_ESCAPE = re.compile(r"_u([0-9a-f]{6})_")
QUOTE_HINT = (
    'Write Q("name") for a column whose name has spaces or symbols, or is a Python keyword.'
)


def parse(formula: str) -> tuple[list[str], list[tuple[str, ...]]]:
    """The outcomes in order, and each term as its factors. The intercept has none."""
    if not isinstance(formula, str):
        raise InputError(
            f'The formula must be a string such as "y1 + y2 ~ x", not {type(formula).__name__}.'
        )
    text = _escape(formula)
    tilde = mask_strings(text).find("~")
    if tilde < 0 or not text[:tilde].strip():
        raise InputError(f'The formula {formula!r} names no outcomes. Write "y1 + y2 ~ x".')
    terms = _terms(text[tilde + 1 :], f"the formula {formula!r}")
    with _reading(f"the formula {formula!r}"):
        outcomes = [patsy.EvalFactor(code).code for code in _outcomes(text[:tilde].strip())]
    return [_unescape(code) for code in outcomes], terms


def parse_shift(shift: Any) -> tuple[str | None, list[tuple[str, ...]]]:
    """The text of the `shift` option and its terms. The intercept stays with the formula."""
    if isinstance(shift, list | tuple) and all(isinstance(each, str) for each in shift):
        shift = " + ".join(shift)
    if shift is not None and not isinstance(shift, str):
        raise InputError(
            f'With a formula, shift must be a string of terms such as "age + C(school)", not '
            f"{type(shift).__name__}. Add its columns to the data, and name them."
        )
    shift = (shift or "").strip().removeprefix("~").strip()
    text = _escape(shift) or "1"
    if re.match(r"[^()]*~", STRING.sub("", text)):
        raise InputError(f'shift takes terms only, as in "age + C(school)", but got {shift!r}.')
    terms = [term for term in _terms(text, f"the shift {shift!r}") if term]
    return shift if terms else None, terms


def lost_powers(text: str) -> dict[str, tuple[str, str]]:
    """The factors of a formula or shift whose power patsy drops: as written, and as meant."""
    text = _escape(text)
    tilde = mask_strings(text).find("~")
    terms = text[tilde + 1 :]
    return {
        _unescape(patsy.EvalFactor(code).code): (_unescape(written), _unescape(meant))
        for code, written, meant in lost_arithmetic("~" + terms)
    }


def _terms(text: str, what: str) -> list[tuple[str, ...]]:
    with _reading(what):
        terms = patsy.ModelDesc.from_formula("~" + text).rhs_termlist
    return [tuple(_unescape(each.code) for each in term.factors) for term in terms]


@contextlib.contextmanager
def _reading(what: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        reason = _unescape(str(getattr(error, "message", error)))
        raise InputError(f"Cannot read {what}: {reason}. {QUOTE_HINT}") from None


def _outcomes(left: str) -> list[str]:
    """The code of each outcome. Python parses it, so that the order and any repeats are kept."""

    def summands(node: ast.expr) -> list[ast.expr]:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
            return summands(node.left) + summands(node.right)
        return [node]

    try:
        nodes = summands(ast.parse(left, mode="eval").body)
    except SyntaxError:
        nodes = []
    allowed = ast.Name | ast.Call | ast.Attribute | ast.Subscript
    if not nodes or not all(isinstance(node, allowed) for node in nodes):
        raise InputError(
            f"Cannot read the outcomes {_unescape(left)!r}: only + may join them, as in "
            f'"y1 + y2 ~ x". Put arithmetic inside I(), as in I(y1 - y2). {QUOTE_HINT}'
        )
    return [ast.get_source_segment(left, node) or "" for node in nodes]


def _escape(text: str) -> str:
    """Join lines, and hide non-ASCII letters: patsy breaks names at combining marks."""
    return "".join(
        f"_u{ord(char):06x}_" if not char.isascii() and f"a{char}".isidentifier() else char
        for char in re.sub(r"[\r\n]+", " ", text)
    )


def _unescape(text: str) -> str:
    return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), text)
