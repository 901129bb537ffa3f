"""What was meant by a formula written as in R or Stata, or as arithmetic."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterator
from typing import Any

from patsy.parse_formula import parse_formula

STRING = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""")
_NAME = r"[^\W\d]\w*"
# The whole match is a lookahead, so that calls inside other calls are found too.
_CALL = re.compile(
    rf"(?<![\w.])(?=(?P<call>(?P<function>{_NAME}(?:\.\w+)*)\s*"
    r"\((?P<arguments>(?:[^()]|\([^()]*\))*)\)))"
)
# Stata's operators: c.x, i.x, ib2.x and ibn.x, and the lag, lead and difference L.x, F.x and D.x.
_PREFIXED = re.compile(
    rf"(?<![\w.])(?P<prefix>c|i|i?b(?P<base>\d+)|ibn|[LFDlfd]\d*)\.(?P<column>{_NAME})"
)
_NUMPY = [
    "log",
    "log10",
    "log2",
    "log1p",
    "exp",
    "sqrt",
    "sin",
    "cos",
    "floor",
    "ceil",
    "sign",
    "tanh",
]


def _powers(x: str, degree: str = "2", *_: str) -> str:
    count = int((re.findall(r"\d+", degree) or ["2"])[0])
    base = x if x.isidentifier() else f"({x})"
    return " + ".join([x, *(f"I({base}**{k})" for k in range(2, min(count, 9) + 1))])


def _natural_spline(x: str, df: str = "", *_: str) -> str:
    count = re.fullmatch(r"(?:df\s*=\s*)?(\d+)", df)
    return f'cr({x}, df={count[1] if count else 4}, constraints="center")'


# R's and Stata's functions, each with what writes its patsy spelling from its arguments' text.
_FUNCTIONS: dict[str, Callable[..., str]] = {
    **dict.fromkeys(("factor", "as.factor", "as_factor", "ordered", "i"), lambda x, *_: f"C({x})"),
    **dict.fromkeys(("ns", "splines.ns", "s", "rcs"), _natural_spline),
    **dict.fromkeys(("as.numeric", "as.integer"), lambda x, *_: f"I(1.0 * ({x}))"),
    **{name: lambda x, *_, name=name: f"np.{name}({x})" for name in _NUMPY},
    "ln": lambda x, *_: f"np.log({x})",
    "asinh": lambda x, *_: f"np.arcsinh({x})",
    "poly": _powers,
    "relevel": lambda x, ref="...", *_: f"C({x}, Treatment({ref.rpartition('=')[2].strip()}))",
    "interaction": lambda *names: ":".join(f"C({name})" for name in names),
    "ifelse": lambda *args: f"np.where({', '.join(args)})",
    "pmax": lambda *args: f"np.maximum({', '.join(args)})",
    "pmin": lambda *args: f"np.minimum({', '.join(args)})",
    "is.na": lambda x, *_: f"{x}.isna()",
    "cut": lambda *args: f"pd.cut({', '.join(args)})",
    "c": lambda *args: f"C({args[0]})" if len(args) == 1 else f"[{', '.join(args)}]",
}


def mask_strings(text: str) -> str:
    """The text with its string literals blanked out, and every position unchanged."""
    return STRING.sub(lambda match: "_" * len(match[0]), text)


def advice(
    text: str, columns: Collection[str], defined: Callable[[str], bool], used: Collection[str]
) -> str | None:
    """The patsy spelling of code that failed, if it is in a known dialect.

    `defined` says whether the user has a function of some name, and `used` lists the columns
    that the formula has named so far.
    """
    bare = mask_strings(text)
    # An unquoted column with symbols in its name is the likelier cause, and has its own hint.
    if any(not name.isidentifier() and len(name) > 1 and name in bare for name in columns):
        return None
    if "#" in bare:
        return f"That is Stata's notation. Write {_from_stata(text)}."
    # linearmodels' [x ~ z], and fixest's | x ~ z.
    if found := re.search(r"[\[|]([^\[|~]+)~([^\]|~]+)", bare):
        covariate, instruments = (text[slice(*found.span(k))].strip() for k in (1, 2))
        return (
            f"Put {covariate} in the formula as any other term, and pass "
            f'instruments={{"{covariate}": "{instruments}"}}.'
        )
    if re.search(r"\|\s*\|", bare):  # lme4's ||
        return bar_advice(text)
    for match in _PREFIXED.finditer(bare):
        if match["column"] not in columns:
            continue
        if match["prefix"][0] in "LFDlfd":
            return f"Compute the lag, lead or difference {match[0]} as a column first, by shift()."
        return f"That is Stata's notation. Write {_from_stata(text)}."
    for match in _CALL.finditer(bare):
        function = match["function"]
        if function in _FUNCTIONS and match["arguments"].strip() and not defined(function):
            written = text[slice(*match.span("call"))]
            arguments = text[slice(*match.span("arguments"))]
            args = re.split(r",(?![^()\[\]]*[)\]])", arguments)  # at commas outside brackets
            meant = _FUNCTIONS[function](*map(str.strip, args))
            return f"Write {meant} for {written}."
    if re.search(r"(^|[~+*:(-])\s*\.\s*($|[+*:)^-])", bare):  # R's dot for all other columns
        return _all_columns([name for name in columns if name not in used])
    if power := re.search(r"(?<![\w.])(\([^()]*\+[^()]*\))\s*\^\s*(\d+)", bare):
        terms = text[slice(*power.span(1))]
        return (
            f"^ is not a power. Write {terms}**{power[2]} for these terms and their interactions, "
            f"or I({terms}**{power[2]}) for the power of their sum."
        )
    if nested := re.search(r"(\S+)\s*%\s*in\s*%\s*(\S+)", bare):
        return f"Write {nested[2]}:{nested[1]} for {nested[1]} %in% {nested[2]}."
    if dollar := re.search(rf"{_NAME}\$({_NAME})", bare):
        return f"Write {dollar[1]} for {dollar[0]}, and pass the frame as the data."
    if negation := re.search(rf"!\s*({_NAME})", bare):
        return f"Write I({negation[1]} == 0) for {negation[0]}."
    for words in re.finditer(rf"{_NAME}(?:\s+{_NAME})+", bare):
        if all(word in columns for word in words[0].split()):
            return f"Join terms with +, as in {' + '.join(words[0].split())}."
    return _arithmetic(text)


def bar_advice(code: str) -> str:
    """What to write for a bar, which gives fixed effects in fixest and random ones in lme4."""
    group = [*re.findall(rf"\|\s*(?:C\()?({_NAME})", code), "group"][0]
    return (
        f'| does not give fixed or random effects here. Pass shift="C({group})" for fixed effects, '
        f"or add C({group}) to the formula for dummies whose coefficients vary with the rank. For "
        f"a bitwise or, write it inside I(). If {group} is an instrument, as in R's ivreg, pass "
        f'instruments={{"covariate": "{group}"}} instead.'
    )


def _from_stata(text: str) -> str:
    """Translate Stata's factor variables and its interactions # and ##."""

    def without_prefix(match: re.Match[str]) -> str:
        column = match["column"]
        if match["base"]:
            return f"C({column}, Treatment({match['base']}))"
        if match["prefix"] in ("i", "ibn"):
            return f"C({column})"
        return column if match["prefix"] == "c" else match[0]

    # A variable interacted with itself is its square in Stata, but just the variable in patsy.
    text = re.sub(rf"\bc\.({_NAME})\s*##\s*c\.\1\b", r"\1 + I(\1**2)", text)
    text = re.sub(rf"\bc\.({_NAME})\s*#\s*c\.\1\b", r"I(\1**2)", text)
    text = _PREFIXED.sub(without_prefix, text)
    text = re.sub(r"\s*##\s*", "*", text)
    return text.replace("#", ":").strip()


def _all_columns(columns: list[str]) -> str:
    others = [name for name in columns if name.isidentifier()]
    terms = " + ".join(others[:8] + ["..."] * (len(others) > 8))
    return (
        f'"." does not stand for the other columns. List them, as in {terms}, or build the text '
        f'with " + ".join(names).'
    )


def _nodes(node: Any) -> Iterator[Any]:
    yield node
    for each in node.args:
        yield from _nodes(each)


def _arithmetic(text: str) -> str | None:
    """Between terms, a number other than 0 or 1 can only be a whole power."""
    try:
        tree = parse_formula(text)
    except Exception:
        return None
    for node in _nodes(tree):
        numbers = [each.token.extra for each in node.args if each.type == "NUMBER"]
        if node.type == "/" and node.args[0].type == "ONE":
            numbers.append("1")
        whole_power = node.type == "**" and node.args[0].type != "NUMBER"
        if numbers and node.type != "~" and not (whole_power and numbers[-1].isdigit()):
            code = _source(node)
            return f"Between terms, {node.type} is not arithmetic. Write I({code}) for {code}."
    return None


def _source(node: Any) -> str:
    if not node.args:
        return str(node.origin.relevant_code())
    parts = [f"({_source(each)})" if each.args else _source(each) for each in node.args]
    return f" {node.type} ".join(parts) if len(parts) > 1 else f"{node.type}{parts[0]}"


def lost_arithmetic(text: str) -> Iterator[tuple[str, str, str]]:
    """Where patsy reads a power as the factor alone.

    Gives the factor's code, what was written, and what was probably meant.
    """

    def codes(node: Any) -> set[str]:
        return {each.token.extra for each in _nodes(node) if each.type == "PYTHON_EXPR"}

    def is_sum(node: Any) -> bool:
        return any(each.type in ("+", "*", "/") for each in _nodes(node))

    for node in _nodes(parse_formula(text)):
        if len(node.args) != 2:
            continue
        left, right = node.args
        if node.type == "**" and right.type == "NUMBER" and not is_sum(left):
            for code in sorted(codes(left)):
                yield code, _source(node), f"I({code}**{right.token.extra})"
        elif node.type in ("*", ":") and not (is_sum(left) and is_sum(right)):
            for code in sorted(codes(left) & codes(right)):
                yield code, _source(node), f"I({code}**2)"
