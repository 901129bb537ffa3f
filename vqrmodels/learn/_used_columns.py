"""Which numeric columns of X the fitted learner uses.

Those columns also enter the affine map linearly. Any other must stay out of it: the user may have
dropped it because it leaks the outcome, or because new rows will not have it. A learner can drop a
column in any number of ways, so its parameters are not inspected. As in permutation importance, a
column is used if changing its values changes a prediction.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from vqrmodels._errors import silenced
from vqrmodels._runtime.blas import one_native_thread
from vqrmodels._types import Array
from vqrmodels.learn import _containers

_MOST_COLUMNS = 30  # more would make the affine map's small regressions large and noisy
_PROBED_ROWS = 256
_ROUNDING = 1e-12  # a forest that predicts on several threads adds its trees up in any order


def used_numeric_columns(copies: Sequence[BaseEstimator], X: Any) -> list[int]:
    """The numeric columns that any of the fitted `copies` uses; none if they are too many."""
    remaining = _containers.numeric_columns(X)
    if not remaining:
        return []
    probe = _Probe(copies, X)
    used: list[int] = []
    # Showing that columns are unused takes a prediction from every copy. So they are tested in
    # blocks, which double while nothing responds and halve when something does.
    size = 1
    while remaining:
        block = remaining[:size]
        if not probe.responds_to(block):
            remaining = remaining[size:]
            size *= 2
        elif len(block) > 1:
            size = len(block) // 2
        else:
            used.append(remaining.pop(0))
            if len(used) > _MOST_COLUMNS:
                return []
    return used


class _Probe:
    """The copies' predictions for some fitted rows, to compare with those for altered rows.

    Its draws have fixed seeds, so that the fit's own are the same however many columns X has.
    """

    def __init__(self, copies: Sequence[BaseEstimator], X: Any) -> None:
        self._copies = copies
        self._X = X
        order = np.random.default_rng(0).permutation(_containers.count_rows(X))
        self._rows = order[:_PROBED_ROWS]
        self._unaltered: dict[int, Array] = {}

    def responds_to(self, columns: list[int]) -> bool:
        """Whether any copy predicts differently when `columns` take other rows' values."""
        donors = {j: self._donors(j) for j in columns}
        altered = _containers.take_mixed(self._X, self._rows, donors)
        # The altered rows are ours, so the learner's complaints about them are not the user's.
        with one_native_thread(), silenced():
            return any(self._responds(number, altered) for number in range(len(self._copies)))

    def _donors(self, j: int) -> Array:
        """Rows that cover column j's distinct values evenly, so that rare values are tried too."""
        _, firsts = np.unique(_containers.as_floats(self._X, [j]), return_index=True)
        places = np.arange(len(self._rows)) * len(firsts) // len(self._rows)
        places[-1] = len(firsts) - 1
        return np.random.default_rng(1).permutation(firsts[places])

    def _responds(self, number: int, altered: Any) -> bool:
        copy = self._copies[number]
        if number not in self._unaltered:
            rows = _containers.take(self._X, self._rows)
            self._unaltered[number] = np.asarray(copy.predict(rows), dtype=float)
        try:
            predictions = np.asarray(copy.predict(altered), dtype=float)
        except Exception:
            # Mixed rows can be impossible ones. To refuse them, the learner had to read them.
            return True
        unaltered = self._unaltered[number]
        tolerance = _ROUNDING * np.abs(unaltered).max()
        return not np.allclose(predictions, unaltered, rtol=0, atol=tolerance)
