"""A design and a sample as JSON and plain arrays. Every key here is part of the saved format.

`schema` explains the declarations.
"""

from __future__ import annotations

import ast
import copyreg
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from vqrmodels._data.variables import Variable
from vqrmodels._design import Design, FittedRows
from vqrmodels._design.arrays import quoted
from vqrmodels._design.cells import Cells, covariates_of_effects
from vqrmodels._design.sample import labelled_frame
from vqrmodels._errors import InputError
from vqrmodels._formula.expression import Expression
from vqrmodels._formula.factors import Factor
from vqrmodels._formula.fixed_effects import FixedEffect
from vqrmodels._formula.layout import Block, Layout
from vqrmodels._formula.parsing import parse, parse_shift
from vqrmodels._formula.scope import Scope
from vqrmodels._formula.state import FormulaState
from vqrmodels._storage.archive import Section, reading
from vqrmodels._storage.codec import VERSION, Reader, Writer, is_savable
from vqrmodels._storage.schema import (
    ANYTHING,
    COUNT,
    FLAG,
    NUMBER,
    TEXT,
    ByName,
    Coded,
    DenseOrSparse,
    Flags,
    Floats,
    Integers,
    Items,
    Keys,
    Kind,
    ListOf,
    Maybe,
    Numbers,
    Pair,
    Sizes,
    Value,
    one_of,
    require,
)
from vqrmodels._storage.scope_state import SCOPE, import_aliases, own_objects, scope_from
from vqrmodels._types import Array


class _Column(Kind):
    """A column of raw data, with one value for each of the n rows."""

    def write(self, value: Any, writer: Writer) -> Any:
        return writer.column(value)

    def read(self, saved: Any, reader: Reader, sizes: Sizes) -> Any:
        column = reader.column(saved)
        require(len(column) == sizes["n"], "a column differs in length from the rows")
        require(column.dtype.kind != "c", "a column has the wrong type")
        return column


_LABEL = Value("a label", lambda label: label is not None and pd.api.types.is_hashable(label))
_VARIABLE = Keys(
    {
        "name": TEXT,
        "kind": one_of("number", "integer", "boolean", "text", "category", "date", "other"),
        "categories": Coded(Maybe(ListOf(_LABEL))),
        "ordered": FLAG,
        "keeps_blanks": FLAG,
    },
    Variable,
)
_FACTOR = Keys(
    {
        "name": TEXT,
        "code": TEXT,
        "state": Coded(ByName(ByName(ANYTHING))),
        "levels": Coded(Maybe(ListOf(_LABEL))),
        "width": COUNT,
    }
)
# What each of patsy's transforms has learned, within a factor's "state".
_CENTRED = Keys({"mean": Floats(None), "scale": Floats(None)})
_PROJECTED = Keys({"projection": Maybe(Floats(None, "width"))})
_CUBIC = Keys(
    {
        "knots": Floats(None),
        "cyclic": FLAG,
        "range": Pair(NUMBER, NUMBER),
        "projection": Maybe(Floats("functions", "width")),
    }
)
_LEARNED = {
    "center": _CENTRED,
    "standardize": _CENTRED,
    "bs": Keys({"knots": Floats(None), "degree": COUNT, "include_intercept": FLAG}),
    "cr": _CUBIC,
    "cc": _CUBIC,
    "te": _PROJECTED,
}
_TRANSFORM = Keys({"transform": one_of(*_LEARNED), "shape": ListOf(COUNT)})

_BLOCK = Keys(
    {
        "start": COUNT,
        "width": COUNT,
        "parts": Coded(ListOf(Pair(TEXT, Maybe(Numbers(None, None))))),
        "omitted": ListOf(COUNT),
    },
    Block,
)
_FIXED_EFFECT = Keys(
    {
        "name": TEXT,
        "factors": ListOf(TEXT),
        "shape": ListOf(COUNT),
        "start": COUNT,
        "groups": Coded(Integers(None)),
        "coded": Coded(Flags(None)),
    }
)

# The section "design" holds the keys of a Design, its FormulaState and its Layout.
_TEXTS = Keys({"formula": Maybe(TEXT), "shift": Maybe(TEXT)})
_DESIGN = Keys(
    {
        **_TEXTS.kinds,
        "outcomes": Coded(ListOf(TEXT)),
        "covariates": Coded(ListOf(TEXT)),
        "defaults": Coded(ByName(_LABEL)),
        "levels": Coded(ByName(ListOf(_LABEL))),
        "ranges": Coded(ByName(Pair(NUMBER, NUMBER))),
        "constants": Coded(ByName(NUMBER)),
        "combinations": Coded(ByName(ListOf(_LABEL))),
        "weights": Maybe(TEXT),
    }
)
_FORMULA_STATE = Keys(
    {
        "scope": SCOPE,
        "variables": ListOf(_VARIABLE),
        "responses": ListOf(_FACTOR),
        "factors": ListOf(_FACTOR),
        "null_vectors": Coded(Maybe(Floats("p", None))),
    }
)
_LAYOUT = Keys(
    {
        "columns": ListOf(TEXT),
        "terms": Items(TEXT, ListOf(COUNT)),
        "blocks": ListOf(_BLOCK),
        "n_formula": COUNT,
        "fixed_effects": ListOf(_FIXED_EFFECT),
    }
)

_CELLS = Keys({"weights": Coded(Floats("n")), "frame": Items(TEXT, _Column())})
_SAMPLE = Keys(
    {
        "endog": Coded(Floats("n", "d")),
        "recorded": Coded(Maybe(Floats("n", "d"))),
        "exog": Coded(DenseOrSparse("n", "p")),
        "weights": Coded(Maybe(Floats("n"))),
        "index": Coded(Value("an index", lambda index: isinstance(index, pd.Index))),
        "n_missing": COUNT,
        "n_singletons": COUNT,
        "positions": Coded(Integers("n")),
        "n_original": COUNT,
        "labelled": FLAG,
        "frame": Items(TEXT, _Column()),
    }
)
# Both sections say which version of the codec wrote them.
_CODEC = Keys({"version": COUNT})


def design_state(design: Design) -> Section:
    """JSON, and arrays whose names start with ``design_``."""
    writer = Writer("design")
    state = design.state
    effects = [{"name": name, **vars(each)} for name, each in state.layout.fixed_effects.items()]
    meta = {"version": VERSION}
    meta |= _DESIGN.write(design, writer)
    meta |= _FORMULA_STATE.write(
        state,
        writer,
        variables=state.variables.values(),
        responses=[_factor_keys(name, each) for name, each in state.responses.items()],
        factors=[_factor_keys(name, each) for name, each in state.factors.items()],
    )
    meta |= _LAYOUT.write(state.layout, writer, fixed_effects=effects)
    return meta, writer.arrays


def _factor_keys(name: str, factor: Factor) -> dict[str, Any]:
    expression = factor.expression
    if not is_savable(expression.state):
        raise InputError(
            f"The term {name} cannot be saved: what it has learned from the data is more than "
            f"numbers, text and arrays. Have your transform keep only those as its attributes, or "
            f"compute the term as a column of the data."
        )
    return {"name": name, "code": expression.code, "state": expression.state, **vars(factor)}


def design_from(
    meta: dict[str, Any],
    arrays: dict[str, Array],
    namespace: Mapping[str, Any] | None = None,
    trusted: bool = False,
) -> Design:
    """The inverse of `design_state`. `namespace` supplies the user's `own_objects` and aliases.

    The design holds no code but that of the formula and shift that it shows. Unless it is
    `trusted`, as a pickle is, their names stand for nothing that a reader would not expect.
    """
    section = meta, arrays
    with reading("design"):
        _check_codec(section)
        keys = _DESIGN.load(section)
        layout = _layout_from(section)
        saved = _FORMULA_STATE.load(section, {"p": len(layout.columns)})
        codes = _checked_code(keys["formula"], keys["shift"], saved["responses"] + saved["factors"])
        scope = scope_from(saved["scope"], codes, namespace or {}, trusted)
        state = FormulaState(
            scope=scope,
            variables={each.name: each for each in saved["variables"]},
            responses=_factors_from(saved["responses"], scope),
            factors=_factors_from(saved["factors"], scope),
            layout=layout,
            null_vectors=saved["null_vectors"],
        )
        design = Design(state=state, **keys)
        _check_names(design)
        _check_layout(state.layout, state.factors)
    return design


def with_aliases(section: Section, namespace: Mapping[str, Any], version: int) -> dict[str, Any]:
    """The namespace, and what the visible formula's aliases stand for in a file of this version."""
    _check_codec(section)
    texts = _TEXTS.load(section)
    if texts["formula"] is None:
        return dict(namespace)
    scope = Keys({"scope": SCOPE}).load(section)["scope"]
    return import_aliases(scope, _visible_code(**texts), namespace, version)


def _check_codec(section: Section) -> None:
    if _CODEC.load(section)["version"] > VERSION:
        raise InputError("The saved model comes from a newer release. Upgrade vqrmodels.")


def _visible_code(formula: str, shift: str | None) -> list[str]:
    """The code of each outcome and factor."""
    try:
        outcomes, terms = parse(formula)
        shifts = parse_shift(shift)[1]
    except InputError as error:
        raise ValueError("its formula cannot be read") from error
    return [*outcomes, *(code for term in terms + shifts for code in term)]


def _checked_code(
    formula: str | None, shift: str | None, factors: list[dict[str, Any]]
) -> list[str]:
    """The factors' code. What is not in the formula or the shift is refused before it compiles."""

    def tree(code: str) -> str:
        return ast.dump(ast.parse(code, mode="eval"))

    if formula is None:
        visible = [quoted(each["name"]) for each in factors]
    else:
        visible = _visible_code(formula, shift)
    allowed = set(map(tree, visible))
    for each in factors:
        if tree(each["code"]) not in allowed:
            raise InputError(
                f"The saved design is damaged or has been altered: it holds the code "
                f"{each['code']!r}, which is not in its formula. None of it was run."
            )
    return [each["code"] for each in factors]


def _factors_from(saved: list[dict[str, Any]], scope: Scope) -> dict[str, Factor]:
    factors = {}
    for keys in saved:
        name = keys.pop("name")
        learned = keys.pop("state")
        for each in learned.values():
            # Summaries, and the attributes of users' own transforms, may be any values.
            if not each.keys() & {"summary", "attributes"}:
                _check_transform(each)
        factors[name] = Factor(expression=Expression(keys.pop("code"), scope, learned), **keys)
    return factors


def _check_transform(learned: dict[str, Any]) -> None:
    """What one of patsy's transforms has learned must give as many columns as it gave."""
    reader = Reader({})
    common = _TRANSFORM.read(learned, reader, {})
    width = math.prod(common["shape"])
    sizes = {"width": width}
    keys = _LEARNED[common["transform"]].read(learned, reader, sizes)
    if "degree" in keys:
        fits = len(keys["knots"]) + keys["degree"] - 2 + keys["include_intercept"] == width
    elif "cyclic" in keys:
        fits = len(keys["knots"]) - keys["cyclic"] == sizes.get("functions", width)
    else:
        fits = all(len(keys[name]) in (1, width) for name in keys.keys() & {"mean", "scale"})
    require(fits, f"what {common['transform']}() has learned does not fit its columns")


def _layout_from(section: Section) -> Layout:
    keys = _LAYOUT.load(section)
    effects = {}
    for each in keys.pop("fixed_effects"):
        name = each.pop("name")
        effects[name] = FixedEffect(**each)
    return Layout(fixed_effects=effects, **keys)


def _check_names(design: Design) -> None:
    """Every raw column that the design refers to must be among its variables."""
    state = design.state
    factors = [*state.responses.values(), *state.factors.values()]
    used = {name for factor in factors for name in factor.expression.uses}
    require(used | set(design.covariates) <= state.variables.keys(), "a variable is missing")
    require(design.defaults.keys() == set(design.covariates), "a typical value is missing")
    require(design.combinations.keys() <= design.defaults.keys(), "a covariate is missing")
    lengths = {len(values) for values in design.combinations.values()}
    require(len(lengths) <= 1, "its combinations of groups differ in length")
    require(design.outcomes and state.responses, "it has no outcomes")
    for each in state.variables.values():
        is_category = each.kind == "category"
        require(is_category == (each.categories is not None), "categories do not suit a variable")


def _check_layout(layout: Layout, factors: dict[str, Factor]) -> None:
    """The blocks and fixed effects must fill the columns, each as wide as its factors make it."""
    p = len(layout.columns)
    edges = sorted((each.place.start, each.place.stop) for each in layout.pieces)
    starts = [start for start, _ in edges]
    stops = [stop for _, stop in edges]
    require([*starts, p] == [0, *stops], "the terms do not fill the columns")
    listed = sorted(place for places in layout.terms.values() for place in places)
    require(listed == list(range(p)), "the terms do not list each column once")
    require(layout.n_formula in stops, "the formula's columns do not end with a term")

    for block in layout.blocks:
        width = 1
        for name, contrast in block.parts:
            levels = factors[name].levels
            if contrast is None:
                require(levels is None, f"{name} has levels, but no contrast")
                width *= factors[name].width
            else:
                require(len(contrast) == len(levels or ()), f"{name}'s contrast and levels differ")
                width *= contrast.shape[1]
        omitted = block.omitted
        is_sound = len(set(omitted)) == len(omitted) and all(place < width for place in omitted)
        require(is_sound, "a term omits a column that it does not have")
        width -= len(omitted)
        require(width == block.width, "a term is not as wide as its factors make it")

    for name, effect in layout.fixed_effects.items():
        shape = [len(factors[each].levels or ()) for each in effect.factors]
        bounded = np.r_[-1, effect.groups, math.prod(shape)]
        is_sound = (
            effect.shape == shape
            and effect.groups.shape == effect.coded.shape
            and (np.diff(bounded) > 0).all()
        )
        require(is_sound, f"the groups of {name} do not fit its levels")


def sample_state(sample: FittedRows) -> Section:
    """JSON, and arrays whose names start with ``sample_``."""
    writer = Writer("sample", stringify=True)
    return {"version": VERSION, **_SAMPLE.write(sample, writer)}, writer.arrays


def sample_from(
    meta: dict[str, Any], arrays: dict[str, Array], sizes: Sizes | None = None
) -> FittedRows:
    """The inverse of `sample_state`."""
    section = meta, arrays
    with reading("data"):
        _check_codec(section)
        keys = _SAMPLE.load(section, sizes)
        require(len(keys["index"]) == len(keys["endog"]), "its index and rows differ in length")
        positions = keys["positions"]
        is_inside = (positions >= 0) & (positions < keys["n_original"])
        require(is_inside.all(), "its rows lie outside the original data")
        frame = labelled_frame(keys.pop("frame"), keys["index"])
        return FittedRows(frame=frame, **keys)


def cells_state(cells: Cells) -> Section:
    """JSON, and arrays whose names start with ``cells_``."""
    writer = Writer("cells", stringify=True)
    return _CELLS.write(cells, writer), writer.arrays


def cells_from(section: Section, design: Design) -> Cells:
    """The inverse of `cells_state`."""
    keys = _CELLS.load(section)
    require(list(keys["frame"]) == covariates_of_effects(design), "its cells have other covariates")
    return Cells(
        labelled_frame(keys["frame"], pd.RangeIndex(len(keys["weights"]))), keys["weights"]
    )


def _reduce(design: Design) -> tuple[Any, ...]:
    trusted = True
    arguments = *design_state(design), own_objects(design), trusted
    return design_from, arguments, {"first_stage": design.first_stage}


copyreg.pickle(Design, _reduce)
