"""The rows that a model is fitted to."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from vqrmodels._data import dtypes
from vqrmodels._data.selection import subset_rows
from vqrmodels._data.table import (
    InputTable,
    as_series,
    as_table,
    has_names,
    is_scalar,
    match_labels,
)
from vqrmodels._data.variables import any_of
from vqrmodels._errors import InputError
from vqrmodels._types import Array, Matrix


@dataclass(frozen=True, eq=False)
class ResidualSummary:
    """How d outcomes vary given the terms, in the rows that are not far out.

    Attributes
    ----------
    spreads : (d,) the residuals' standard deviations; zero for an outcome that has none.
    root : a matrix whose Gram matrix is the residuals' covariance, up to each outcome's units.
    total : the mean of the outcomes' sum if that hardly varies, else None.
    far_share : the share of the rows that are far out.
    whole_spreads : (d,) the residuals' root mean squares, with those rows counted too.
    """

    spreads: Array
    root: Array
    total: float | None
    far_share: float
    whole_spreads: Array


@dataclass(frozen=True, eq=False)
class FittedRows:
    """The used rows, as copies.

    Attributes
    ----------
    endog : (n, d) outcomes.
    exog : (n, p) design matrix, sparse if there are fixed effects.
    weights : (n,) as given, or None.
    index : the labels of the used rows.
    n_missing : the number of rows dropped for missing values.
    frame : the raw covariates.
    positions : (n,) where the used rows are in the original data.
    n_original : the length of the original data.
    labelled : whether the original data had an index of its own.
    n_singletons : the number of rows dropped for being alone in a fixed effect's group.
    source : the original data, which is not saved.
    residuals : what the checks found of the outcomes, which is not saved either.
    recorded : the outcomes before any dither. Files from before format 4 lack them.
    first_exog : for a model with instruments, the design matrix of its first stage.
    """

    endog: Array
    exog: Matrix
    weights: Array | None
    index: pd.Index
    n_missing: int
    frame: pd.DataFrame = field(repr=False)
    positions: Array = field(repr=False)
    n_original: int
    labelled: bool
    n_singletons: int = 0
    source: InputTable | None = field(default=None, repr=False)
    residuals: ResidualSummary | None = field(default=None, repr=False)
    recorded: Array | None = field(default=None, repr=False)
    first_exog: Matrix | None = field(default=None, repr=False)

    @classmethod
    def bare(cls, table: InputTable, positions: Array) -> FittedRows:
        """Some rows with no outcomes or terms, for which labels can still be read."""
        nothing = np.empty((len(positions), 0))
        index = table.index[positions]
        sizes = positions, len(table), table.labelled
        return cls(nothing, nothing, None, index, 0, pd.DataFrame(), *sizes, source=table)

    @property
    def counted(self) -> Array:
        """Which rows have a positive weight."""
        return np.ones(len(self.endog), dtype=bool) if self.weights is None else self.weights > 0

    def selected(self, subset: Any) -> Array:
        """Which of the used rows a `subset` of the original data holds.

        A loaded fit lacks those data, so there a function of them sees only the covariates.
        """
        is_mask = np.asarray(subset).dtype == bool and np.ndim(subset) == 1
        if is_mask and (self.source is None or len(subset) != self.n_original):
            return self.align(subset, "subset").astype(bool)
        if self.source is not None:
            return np.isin(self.positions, np.asarray(subset_rows(self.source, subset)))
        table = InputTable(self.frame, self.index, self.labelled)
        return np.isin(np.arange(len(table)), np.asarray(subset_rows(table, subset)))

    def align(self, values: Any, what: str) -> Array:
        """One entry per used row, from a column's name, a pandas object or an array.

        An array may be as long as the original data or as the used rows, and may be 2-D.
        """
        if isinstance(values, str):
            name = values
            values = self._named(name, what)
            what = f"{what} ({name!r})"
        elif isinstance(values, pd.Series | pd.DataFrame) and self.labelled:
            values = self._by_label(values, what)
        else:
            values = self._by_position(values, what)
        gaps_by_column = (dtypes.gaps(column) for _, column in pd.DataFrame(values).items())
        gaps = any_of(gaps_by_column, len(values))
        if gaps.any():
            raise InputError(
                f"{what} is missing in {gaps.sum()} of the rows used, first at "
                f"{self.index[gaps].tolist()[0]!r}. Fill them in, or leave them out with subset."
            )
        if isinstance(values, pd.Series):
            return _labels(values, what)
        columns = [_labels(each, what) for _, each in values.items()]
        if len({each.dtype for each in columns}) > 1:
            # Their common type could be float, in which large identifiers run together.
            columns = [each.astype(object) for each in columns]
        return np.column_stack(columns) if columns else np.empty(values.shape)

    def _named(self, name: str, what: str) -> pd.Series:
        """A column of the original data at the used rows; of a loaded model, what was saved."""
        if self.source is not None and (name in self.source or name not in self.frame):
            return self.source.column(name).iloc[self.positions]
        if name in self.frame:
            return self.frame[name]
        if name in self.index.names:
            return pd.Series(self.index.get_level_values(name))
        raise InputError(
            f"The column {name!r} was not saved with the model. Pass {what} as an array or Series."
        )

    def _by_label(self, values: Any, what: str) -> Any:
        if len(values) == self.n_original and values.index[self.positions].equals(self.index):
            return values.iloc[self.positions]
        return values.iloc[match_labels(values.index, self.index, what)]

    def _by_position(self, values: Any, what: str) -> Any:
        sized = not is_scalar(values) and hasattr(values, "__len__")
        if not sized or len(values) not in (self.n_original, len(self.index)):
            raise InputError(
                f"{what} must have one value for each of the {self.n_original} rows of the data "
                f"or the {len(self.index)} rows used, but has {len(values) if sized else 1}."
            )
        nested = isinstance(values, list | tuple) and not is_scalar(values[0])
        if isinstance(values, pd.DataFrame):
            values = values.reset_index(drop=True)
        elif has_names(values):
            table = as_table(values)
            values = pd.DataFrame({name: table.column(name) for name in table.names})
        elif nested or len(getattr(values, "shape", ())) == 2:
            values = pd.DataFrame(values if nested else np.asarray(values))
        else:
            values = as_series(values, what)
        return values.iloc[self.positions] if len(values) == self.n_original else values


def _labels(column: pd.Series, what: str) -> Array:
    """A column as an array of the plainest type that keeps its values apart."""
    labels = np.array(column)
    if labels.dtype != object:
        return labels
    if not all(map(pd.api.types.is_hashable, labels)):
        raise InputError(f"{what} holds lists or other containers. Give one label a row.")
    plain = np.array(column.astype(object).infer_objects())
    return plain if len(pd.unique(plain)) == len(pd.unique(labels)) else labels


def labelled_frame(columns: dict[str, pd.Series], index: pd.Index) -> pd.DataFrame:
    """A frame that owns copies of columns whose rows are numbered from zero."""
    frame = pd.DataFrame(columns, index=pd.RangeIndex(len(index)), copy=True)
    frame.index = index
    return frame
