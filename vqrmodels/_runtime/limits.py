"""The largest problems that we take on, checked before anything large is allocated."""

from __future__ import annotations

import bisect
from collections.abc import Callable
from dataclasses import dataclass

from vqrmodels._errors import InputError
from vqrmodels._runtime.memory import OVERRIDE_HINT, available_bytes, gigabytes

MAX_POINTS = 20_000
MAX_UNKNOWNS = 100_000
"""Fixed effects are not counted: they stay sparse."""


@dataclass(frozen=True)
class Size:
    """A problem of n rows and d outcomes, on a grid that is yet to be chosen.

    Attributes
    ----------
    p : the formula's columns, the intercept among them.
    shifts : the dense columns of `shift`.
    groups : the number of columns of each fixed effect.
    dimensions : for m points, the unknowns of the intercept, and of each other term of the formula.
    effective : the effective number of rows under the weights, if not n.
    """

    n: int
    d: int
    p: int
    shifts: int = 0
    groups: tuple[int, ...] = ()
    dimensions: Callable[[int], tuple[int, int]] = lambda m: (m, m)
    effective: float | None = None

    def unknowns(self, m: int) -> int:
        """All but the fixed effects'."""
        constant, term = self.dimensions(m)
        return constant + (self.p - 1) * term + self.shifts * self.d

    def fit_bytes(self, m: int) -> float:
        """About the most memory that a screened fit holds.

        That is the sum of the rows' arrays, the factor of the Hessian, the basis of a restriction,
        and the master program in Pyomo and in a backend. The multipliers are bytes per entry.
        """
        d = self.d
        dense = self.p + self.shifts
        constant, term = self.dimensions(m)
        free = (constant == m) + (self.p - 1) * (term == m)  # terms with an unknown at every point
        unknowns = self.unknowns(m)
        # The free terms' unknowns form a band in the Hessian, and the others a dense border.
        border = unknowns - free * m
        band = min(m, 4 * m ** (1 - 1 / d)) * free
        rows = 8 * self.n * (4 * (d + dense + len(self.groups)) + 24)
        factor = m * free * min(24 * band, 12 * m * free) + 24 * border * unknowns
        basis = 32 * m * max((size for size in (constant, term) if size < m), default=0)
        program = (unknowns + d * sum(self.groups)) * (3000 * self._column_length(m) + 8000)
        return rows + factor + basis + program

    def whole_bytes(self, m: int, solved: bool) -> float:
        """About the memory of the whole program in Pyomo, and in a backend too if `solved`."""
        constant, term = (1 if size == m else size for size in self.dimensions(m))
        length = constant + (self.p - 1) * term + self.d * (self.shifts + len(self.groups))
        column_bytes = 1500 + 350 * length if solved else 500 + 150 * length
        return float(self.n) * m * column_bytes

    def _column_length(self, m: int) -> float:
        """The entries in a column of the screened program, with those of dense rows discounted."""
        constant, term = (1 if size == m else size / 8 for size in self.dimensions(m))
        return constant + (self.p - 1) * term + self.d * (self.shifts + len(self.groups)) / 8

    def check(self, m: int) -> None:
        """Refuse a grid of m points that is past the limits or the memory."""
        most = bisect.bisect(range(1, MAX_POINTS + 1), MAX_UNKNOWNS, key=self.unknowns)
        if m > most:
            raise InputError(
                f"A grid of {m:,} points is too large with {self.p + self.shifts} term(s): the "
                f"limits are {MAX_POINTS:,} points and {MAX_UNKNOWNS:,} unknowns. "
                + self._advice(min(most, _most_points(self.fit_bytes)))
            )
        self._check_memory(f"A fit of {self.n:,} rows on {m:,} points", m, self.fit_bytes, "")

    def check_whole(self, m: int, solved: bool) -> None:
        """Refuse a whole program that is past the memory."""
        self._check_memory(
            f"The whole program, with {self.n * m:,} columns,",
            m,
            lambda points: self.whole_bytes(points, solved),
            " The default fit(screen=True) reaches the same optimum without building it.",
        )

    def _check_memory(self, what: str, m: int, need: Callable[[int], float], more: str) -> None:
        if need(m) > (room := available_bytes()):
            raise InputError(
                f"{what} needs about {gigabytes(need(m))} of memory, and {gigabytes(room)} is "
                f"free. {self._advice(_most_points(need))}{more} {OVERRIDE_HINT}"
            )

    def _advice(self, most: int) -> str:
        """The options that would give a grid of at `most` so many points."""
        restrict = ""
        if self.p > 5 and self.dimensions(MAX_POINTS)[1] > self.d:
            restrict = " Terms in shift= cost far less, and so do all under a low degree=."
        if most < self.d + 2:
            return f"No grid would fit: use fewer rows or terms.{restrict}"
        per_axis = int(most ** (1 / self.d) + 1e-9)
        choices = [f"grid={per_axis}"] if per_axis >= 2 else []
        if self.d > 2 and self.dimensions(MAX_POINTS)[0] == MAX_POINTS:
            choices.append(f"reference=vqrmodels.reference.Sobol({2 ** (most.bit_length() - 1)})")
        choices.append("the default grid")
        return f"Up to {most:,} points would fit: {' or '.join(choices)}.{restrict}"


def _most_points(need: Callable[[int], float]) -> int:
    """The largest grid whose `need` of bytes is within the free memory."""
    return bisect.bisect(range(1, MAX_POINTS + 1), available_bytes(), key=need)
