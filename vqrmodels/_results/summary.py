"""Summary tables."""

from __future__ import annotations

from typing import Any

import pandas as pd
from statsmodels.iolib.summary import Summary

from vqrmodels._results.cross import CrossTables
from vqrmodels._results.fitted import Fitted
from vqrmodels._types import Array


def summarise(fitted: Fitted, u: Any, at: Any, alpha: float) -> Summary:
    raise NotImplementedError


def summary_frame(fitted: Fitted, u: Any, alpha: float) -> pd.DataFrame:
    raise NotImplementedError


def summarise_margins(
    fitted: Fitted, u: Array, values: dict[str, Any] | None, table: pd.DataFrame, alpha: float
) -> Summary:
    raise NotImplementedError


def summarise_cross(tables: CrossTables) -> Summary:
    raise NotImplementedError
