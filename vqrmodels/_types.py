"""Type aliases shared by every layer."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
import pandas as pd
from scipy import sparse

Array = npt.NDArray[Any]
Matrix: TypeAlias = Array | sparse.csr_array
"""Design rows: sparse where the model has fixed effects."""
ArrayLike: TypeAlias = npt.ArrayLike | pd.Series | pd.DataFrame
DataLike: TypeAlias = pd.DataFrame | Mapping[str, Any] | Sequence[Any] | Array
"""Rows of raw variables; a polars frame or an Arrow table will do too."""
PointLike: TypeAlias = Mapping[str, Any] | pd.DataFrame | pd.Series
"""One row of raw covariates."""
RankLike: TypeAlias = float | Sequence[Any] | Array | Mapping[str, Any] | pd.Series | pd.DataFrame
"""One rank, a number per outcome, or several."""
SeedLike: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
AtLike: TypeAlias = PointLike | DataLike | str
"""One unit, a population of rows, or "overall" for the fitted ones."""
