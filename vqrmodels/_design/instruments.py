"""A design with instruments: the first stage, and the formula with its controls added.

A *control* is an instrumented covariate's least-squares residual on the instruments and the
exogenous terms. Given the controls, the covariate varies only through the instruments (Imbens and
Newey 2009). Each control becomes a covariate, and enters alone and times what is instrumented.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from vqrmodels._data import dtypes
from vqrmodels._data.table import as_table
from vqrmodels._design.build import from_table
from vqrmodels._design.design import Design, FirstStage
from vqrmodels._design.sample import FittedRows
from vqrmodels._errors import InputError, collected_warnings, unknown, warn
from vqrmodels._formula.expression import Expression
from vqrmodels._formula.layout import Term
from vqrmodels._formula.parsing import parse, parse_shift
from vqrmodels._formula.scope import CallerScope
from vqrmodels._formula.state import inputs_of
from vqrmodels._types import Array

Regress: TypeAlias = Callable[[Design, FittedRows], Array]
"""The least-squares coefficients of a design's outcomes."""

_EXAMPLE = """as in instruments={"np.log(total)": "np.log(wage)"}"""


def with_instruments(
    formula: str,
    data: Any,
    instruments: Any,
    regress: Regress,
    shift: Any,
    subset: Any,
    **options: Any,
) -> tuple[Design, FittedRows]:
    """As `from_formula`, whose other `options` these are. `regress` fits the first stage."""
    texts = _read(instruments)
    table = as_table(data, re.findall(r"\w+", f"{formula} {shift or ''} {instruments}"))
    with collected_warnings():  # the model with its controls gives the same ones
        plain, rows = from_table(formula, table, shift, subset, **options)
    scope = CallerScope(table, options["namespace"])
    keys = [Expression(key, scope) for key in texts]
    endogenous = [_covariate_of(key, plain, rows) for key in keys]
    if len(set(endogenous)) < len(keys):
        raise InputError("instruments names one covariate twice. Give it one entry.")

    excluded = list(dict.fromkeys(term for text in texts.values() for term in parse_shift(text)[1]))
    _check_instruments(excluded, plain, endogenous, scope)
    terms = _exogenous(parse(formula)[1], plain, endogenous)
    shifts = _exogenous(parse_shift(shift)[1], plain, endogenous)
    first_formula = f"{' + '.join(texts)} ~ {_written([*terms, *excluded]) or 1}"
    used = np.isin(np.arange(len(table)), rows.positions)
    with collected_warnings() as messages:
        try:
            first, first_rows = from_table(first_formula, table, _written(shifts), used, **options)
        except InputError as error:
            raise InputError(f"In the first stage, {first_formula}: {error}") from None
    controls = [f"control_{name}" for name in endogenous]
    columns = _instrument_columns(first, excluded, len(controls))
    stage = FirstStage(first, regress(first, first_rows), controls, columns)

    # A row that lacks an instrument has no control, and is dropped for that.
    residuals = np.where(used, np.nan, 0.0)[:, None].repeat(len(keys), axis=1)
    residuals[first_rows.positions] = first_rows.endog - first_rows.exog @ stage.coefficients
    added = []
    for name, key, column in zip(stage.controls, texts, residuals.T, strict=True):
        if name in table:
            raise InputError(f"The data have a column {name!r}, which a control needs. Rename it.")
        table.added[name] = column
        added += [dtypes.spell(name), f"{key}:{dtypes.spell(name)}"]
    with collected_warnings() as more:
        design, sample = from_table(" + ".join([formula, *added]), table, shift, subset, **options)
    # Outcomes of the first stage are no outcomes to the user, so only its terms' warnings count.
    for message in dict.fromkeys(more + [each for each in messages if "outcome" not in each]):
        warn(message)
    defaults = design.defaults | dict.fromkeys(stage.controls, 0.0)
    first_exog = first_rows.exog[pd.Index(first_rows.positions).get_indexer(sample.positions)]
    design = replace(design, first_stage=stage, defaults=defaults)
    return design, replace(sample, first_exog=first_exog)


def _read(instruments: Any) -> dict[str, str]:
    """Each key as code, and its instruments as the right side of a formula."""
    if not isinstance(instruments, Mapping) or not instruments:
        raise InputError(f"instruments must map a covariate to its instruments, {_EXAMPLE}.")
    texts = {}
    for key, value in instruments.items():
        value = " + ".join(map(str, value)) if isinstance(value, list | tuple) else value
        if not isinstance(key, str) or not isinstance(value, str):
            raise InputError(f"The keys and the values of instruments must be text, {_EXAMPLE}.")
        if not parse_shift(value)[1]:
            raise InputError(f"There are too few instruments: {key!r} has none. Give it one.")
        codes = parse(f"{key} ~ 1")[0]
        if len(codes) != 1:
            raise InputError(f"{key!r} is several covariates. Give each its own entry.")
        texts[codes[0]] = value
    return texts


def _covariate_of(key: Expression, plain: Design, rows: FittedRows) -> str:
    """The one raw covariate that a key is a function of, which must be continuous."""
    if len(key.uses) != 1:
        raise InputError(f"{key.code} must be a function of one covariate, {_EXAMPLE}.")
    (name,) = key.uses
    if name not in plain.covariates:
        raise InputError(unknown("covariate to instrument:", name, plain.covariates))
    if name in plain.levels or rows.frame[name].nunique() <= 2:
        raise InputError(
            f"{name!r} is binary or a category, and a control function is not valid for that: its "
            "residual does not reveal the confounder. Use two-stage least squares for the mean, or "
            "put the instrument in the formula for its own effect on the distribution."
        )
    return name


def _check_instruments(
    excluded: list[Term], plain: Design, endogenous: list[str], scope: CallerScope
) -> None:
    outcomes = inputs_of(each.expression for each in plain.state.responses.values())
    own = {frozenset(each.factors) for each in plain.state.layout.pieces}
    for term in excluded:
        written = ":".join(term)
        if frozenset(term) in own:
            raise InputError(
                f"The instrument {written} is also a term of the model. An instrument must affect "
                "the outcomes only through the covariate, so leave it out of one or the other."
            )
        for name in inputs_of(Expression(code, scope) for code in term):
            if name in endogenous or (name in outcomes and name not in plain.covariates):
                raise InputError(f"The instrument {written} uses {name!r}, which is endogenous.")


def _exogenous(terms: list[Term], plain: Design, endogenous: list[str]) -> list[Term]:
    """The terms that involve no instrumented covariate, but for the intercept."""
    factors = plain.state.factors
    return [
        term
        for term in terms
        if term and not set(endogenous) & set(inputs_of(factors[name].expression for name in term))
    ]


def _written(terms: list[Term]) -> str:
    return " + ".join(":".join(term) for term in terms)


def _instrument_columns(first: Design, excluded: list[Term], covariates: int) -> list[int]:
    wanted = set(map(frozenset, excluded))
    blocks = [each for each in first.state.layout.blocks if frozenset(each.factors) in wanted]
    columns = [k for each in blocks for k in range(each.place.start, each.place.stop)]
    if len(first.outcomes) != covariates:
        raise InputError("Each key of instruments must give one column, not a spline's several.")
    if len(columns) < covariates:
        raise InputError(
            f"There are too few instruments: {len(columns)} for {covariates} covariates. Give "
            "at least as many different ones as there are covariates to instrument."
        )
    return columns
