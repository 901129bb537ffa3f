"""The fitted design: it turns new data into design rows, and holds no rows itself."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from vqrmodels._data import dtypes
from vqrmodels._data.matrices import check_aligned, is_named, table_by_position
from vqrmodels._data.table import InputTable, as_table, has_names
from vqrmodels._data.variables import refuse_infinite
from vqrmodels._design.combinations import completed
from vqrmodels._design.effects import Effects, RowEffect
from vqrmodels._design.sample import labelled_frame
from vqrmodels._errors import InputError, check_choice, collected_warnings, unknown, warn
from vqrmodels._formula.state import FormulaState, inputs_of
from vqrmodels._numerics.matrices import dense
from vqrmodels._types import Array, Matrix


@dataclass(frozen=True, eq=False)
class DesignRows:
    """New rows: `exog` (k, p) and `endog` (k, d) or None, NaN where a value is missing.

    With fixed effects `exog` is sparse, and a missing row has NaN in its first column.
    """

    exog: Matrix
    endog: Array | None
    index: pd.Index


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Points in outcome space, `endog` (k, d). `single` says that one bare vector was given."""

    endog: Array
    index: pd.Index
    single: bool


@dataclass(frozen=True, eq=False)
class Point:
    """One design row `x` (p,), and the raw covariates that give it."""

    x: Array
    values: dict[str, Any]


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The regression of the instrumented covariates, which are its `design`'s outcomes.

    Its residuals are the covariates named `controls`. `excluded` are the instruments' columns.
    """

    design: Design
    coefficients: Array
    controls: list[str]
    excluded: list[int]

    def add_controls(self, table: InputTable) -> None:
        """Give some rows the controls that their instruments imply; without instruments, zero."""
        state = self.design.state
        residuals = np.zeros((len(table), len(self.controls)))
        if all(name in table for name in self.controls):
            return
        if all(name in table for name in state.variables):
            with collected_warnings():
                residuals = state.endog(table) - state.exog(table, lenient=True) @ self.coefficients
        for name, column in zip(self.controls, residuals.T, strict=True):
            if name not in table:
                table.added[name] = column


@dataclass(frozen=True, eq=False)
class Design:
    """Names, typical values, and what turns new data into design rows.

    Attributes
    ----------
    formula : None for a model built from arrays.
    shift : the text of the shift's terms, or None.
    outcomes, covariates : the names of the outcomes and of the raw covariates.
    defaults : each covariate's weighted median or mode.
    levels : the values of each discrete covariate.
    ranges : the least and greatest value of each numeric covariate.
    constants : the constant columns of an array model, which new rows may leave out.
    combinations : values of the fixed effects' covariates that occur together, where not all may.
    weights : the name of the column that holds the weights, if they were given so.
    first_stage : for a model with instruments, how its controls are found.
    """

    formula: str | None
    shift: str | None
    outcomes: list[str]
    covariates: list[str]
    defaults: dict[str, Any]
    levels: dict[str, list[Any]]
    ranges: dict[str, tuple[float, float]]
    constants: dict[str, float]
    state: FormulaState = field(repr=False)
    combinations: dict[str, list[Any]] = field(default_factory=dict, repr=False)
    weights: str | None = None
    first_stage: FirstStage | None = field(default=None, repr=False)

    @property
    def controls(self) -> list[str]:
        """The covariates that are a first stage's residuals."""
        return [] if self.first_stage is None else self.first_stage.controls

    @property
    def inputs(self) -> list[str]:
        """The raw columns that the model reads, its instruments among them."""
        first = [] if self.first_stage is None else self.first_stage.design.state.variables
        return [k for k in dict.fromkeys([*self.state.variables, *first]) if k not in self.controls]

    @property
    def columns(self) -> list[str]:
        """The names of the p design columns."""
        return self.state.layout.columns

    @property
    def terms(self) -> dict[str, list[int]]:
        """The positions of each term's columns."""
        return self.state.layout.terms

    @property
    def n_formula(self) -> int:
        """How many leading columns are the formula's. They span the constant."""
        return self.state.layout.n_formula

    @property
    def fixed_effects(self) -> dict[str, slice]:
        """The columns of each fixed effect: dummies, of which a row has at most one."""
        return {name: each.place for name, each in self.state.layout.fixed_effects.items()}

    @property
    def n_groups(self) -> dict[str, int]:
        """How many groups each fixed effect has, its reference groups among them."""
        return {name: len(each.groups) for name, each in self.state.layout.fixed_effects.items()}

    @property
    def dense_columns(self) -> list[int]:
        """The positions of the columns that belong to no fixed effect."""
        return self.state.layout.dense_columns

    def exog(self, data: Any) -> DesignRows:
        """The design rows of new data."""
        table = self._table(data)
        return DesignRows(self.state.exog(table), None, table.index)

    def rows(self, data: Any, lenient: bool = False) -> DesignRows:
        """The design rows and outcomes of new data; for an array model also (endog, exog).

        If `lenient`, a row with a new level is incomplete, and such rows keep their outcomes.
        """
        if self.formula is None and isinstance(data, tuple | list) and not _is_records(data):
            if len(data) != 2:
                raise InputError("Give new rows as a frame, or as a pair (endog, exog).")
            outcomes = self._outcome_table(data[0])
            no_columns = pd.DataFrame(index=outcomes.index)
            table = self._table(no_columns if data[1] is None else data[1])
            check_aligned(outcomes, table)
        else:
            table = as_table(data, self.inputs)
            if self.controls and not all(name in table for name in self.controls):
                self.state.require(table, self.inputs)  # observed rows have their own controls
            outcomes = table = self._completed(table)
        endog = self._endog(outcomes, prefer_raw=True)
        # A row that is incomplete on either side is NaN on both.
        exog = self.state.exog(table, missing=np.isnan(endog[:, 0]), lenient=lenient)
        if not lenient:
            endog[np.isnan(dense(exog, [0])[:, 0])] = np.nan
        return DesignRows(exog, endog, (outcomes if outcomes.labelled else table).index)

    def outcome_values(self, y: Any) -> Outcomes:
        """Points in outcome space: a d-vector, a (k, d) array, or data with named columns."""
        table = self._outcome_table(y)
        single = len(table) == 1 and not _is_nested(y)
        return Outcomes(self._endog(table, prefer_raw=False), table.index, single)

    def point(self, at: Any = None) -> Point:
        """The design row at some raw covariates, with `defaults` for those not given."""
        table = self._table({} if at is None else at)
        named = self.named_by(at)
        if at is not None:
            self._check_names(table, named, isinstance(at, Mapping))
        if len(table) != 1:
            raise InputError(f"at must be a single row of covariates, but has {len(table)} rows.")
        values = {}
        for name in self.covariates:
            if name not in table:
                table.added[name] = [self.defaults[name]]
            (values[name],) = self.state.conform(table, name).tolist()
            if pd.isna(values[name]):
                raise InputError(f"at has no value for {name!r}. Give one, or leave the name out.")
        values = completed(self.state, self.combinations, values, named)
        table.added |= {name: [values[name]] for name in self.combinations if name not in named}
        x = dense(self.state.exog(table, strict=True))[0]
        if np.isnan(x).any():
            raise InputError(f"The formula is not defined at {values}. Choose other values.")
        return Point(x, values)

    def _check_names(self, table: InputTable, named: list[str], is_mapping: bool) -> None:
        """Refuse or warn of a name in `at` that would have no effect, unless it is a whole row."""
        raw = inputs_of(factor.expression for factor in self.state.responses.values())
        raw = [name for name in raw if name not in self.covariates]
        settable = [name for name in self.covariates if name not in self.controls]
        names_all = bool(named) and named == settable
        outcomes = [name for name in table.names if name in raw or name in self.outcomes]
        is_whole_row = named == settable and (not is_mapping or set(raw) <= set(outcomes))
        if outcomes and not is_whole_row:
            raise InputError(
                f"at names the outcome {outcomes[0]!r}, but sets covariates only. To condition on "
                "an outcome, pass given= to a statistic of distribution()."
            )
        if not is_mapping and self.covariates and not named:
            raise InputError(f"at names none of the covariates: {', '.join(self.covariates)}.")
        # Beside a covariate that is left to its default, an unknown name may be its misspelling.
        known = {*self.state.variables, *self.state.scope.columns}
        strays = [name for name in table.names if name not in known]
        left_out = ", ".join(name for name in settable if name not in named)
        if strays and is_mapping and not names_all:
            raise InputError(unknown("covariate", strays[0], self.covariates))
        if strays and left_out:
            misspelt = unknown("covariate", strays[0], self.covariates)
            warn(f"{misspelt} It is ignored, and the defaults are used for {left_out}.")

    def covariates_in(self, data: Any, optional: Collection[str] = ()) -> pd.DataFrame:
        """New data as a frame, whose covariates have the types that the fit saw.

        The `optional` ones take their defaults if they are absent. They are about to be assigned,
        perhaps from other columns of the data, so those are then kept too.
        """
        table = self._table(data)
        for name in optional:
            if name not in table:
                table.added[name] = self.defaults[name]
        self.state.require(table, self.covariates)
        others = [name for name in table.names if optional and table.width(name) is None]
        columns = {name: table.column(name) for name in others}
        columns |= {name: self.state.conform(table, name) for name in self.covariates}
        return labelled_frame(columns, table.index)

    def factors_in(self, data: Any) -> dict[str, Array]:
        """The evaluated factors of some rows, from which the layout builds their columns."""
        return self.state.evaluate(self._table(data), self.state.factors)[0]

    def named_by(self, at: Any) -> list[str]:
        """The covariates that `at` gives."""
        table = self._table({} if at is None else at)
        return [k for k in self.covariates if k in table and k not in self.controls]

    def columns_of(self, name: str) -> list[int]:
        """The columns of a term, else of a column, else of every term with a raw covariate."""
        named = {column: [place] for place, column in enumerate(self.columns)} | self.terms
        if name in list(named):
            return list(named[name])
        for known, places in named.items():
            if _squeezed(known) == _squeezed(str(name)):
                return list(places)
        if name in self.covariates:
            return self.columns_involving(name)
        raise InputError(unknown("term", name, dict.fromkeys([*self.terms, *self.covariates])))

    def columns_involving(self, covariate: str) -> list[int]:
        """The columns of every term with a raw covariate, even if a term has its name."""
        check_choice("covariate", covariate, self.covariates)
        factors = self.state.factors
        layout = self.state.layout
        return sorted(
            place
            for part in layout.pieces
            if any(covariate in factors[name].expression.uses for name in part.factors)
            for place in range(part.place.start, part.place.stop)
        )

    def effects(self, frame: Any, weights: Any = None) -> pd.DataFrame:
        """Average derivatives and discrete changes of the design row, effects x columns.

        A row of NaN has no derivative, and warns. ``attrs["notes"]`` explains steps and gaps.
        """
        effects = Effects.of(self.state, self.levels, self.ranges, self._table(frame), weights)
        return effects.averages(self.controls)

    def row_effects(self, frame: Any) -> Iterator[RowEffect]:
        """The same effects in each complete row, one effect at a time."""
        return Effects.of(self.state, self.levels, self.ranges, self._table(frame)).by_row(
            self.controls
        )

    def _table(self, data: Any) -> InputTable:
        if self.formula is None and not _by_name(data, list(self.state.factors)):
            what = "exog" if self.shift is None else "exog, followed by shift,"
            return table_by_position(data, list(self.state.factors), what)
        return self._completed(as_table(data, self.covariates))

    def _completed(self, table: InputTable) -> InputTable:
        """With the columns that new rows may leave out: constants and controls."""
        if self.first_stage is not None:
            self.first_stage.add_controls(table)
        for name, value in self.constants.items():
            if name not in table:
                table.added[name] = np.full(len(table), value)
        return table

    def _outcome_table(self, y: Any) -> InputTable:
        if _by_name(y, [*self.outcomes, *self.state.variables]):
            return as_table(y, self.outcomes)
        return table_by_position(y, self.outcomes, "The outcomes")

    def _endog(self, table: InputTable, prefer_raw: bool) -> Array:
        """The outcomes, from columns that hold them already, or else through the formula.

        A table may have both, such as ``y`` and ``np.log(y)``. `prefer_raw` then picks the formula.
        """
        raw = inputs_of(factor.expression for factor in self.state.responses.values())
        has_raw = all(name in table for name in raw)
        if (prefer_raw and has_raw) or not all(name in table for name in self.outcomes):
            return self.state.endog(table)
        endog = np.empty((len(table), len(self.outcomes)))
        for j, name in enumerate(self.outcomes):
            endog[:, j] = dtypes.require_numbers(table.column(name), name, "The outcome")
            refuse_infinite(endog[:, j], repr(name), table.index)
        endog[np.isnan(endog).any(axis=1)] = np.nan
        return endog


def _is_nested(values: Any) -> bool:
    """Whether values have two levels, as a matrix or a mapping of lists has."""
    if len(getattr(values, "shape", ())) >= 2:
        return True
    if isinstance(values, Mapping):
        values = list(values.values())
    return isinstance(values, list | tuple) and any(map(pd.api.types.is_list_like, values))


def _is_records(data: Sequence[Any]) -> bool:
    """Whether these are named rows, as opposed to (endog, exog), which share no name."""
    if len(data) == 2 and isinstance(data[0], Mapping):
        return isinstance(data[1], Mapping) and not data[0].keys().isdisjoint(data[1])
    return has_names(data)


def _by_name(data: Any, names: list[str]) -> bool:
    """Whether data are to be read by name. A Series may be one named column, or one named row."""
    if isinstance(data, pd.Series):
        return data.name in names or any(label in names for label in data.index[:1000])
    return is_named(data)


def _squeezed(name: str) -> str:
    """A term's name in a form that ignores spaces and the style of quotes."""
    return "".join(name.split()).replace("'", '"')
