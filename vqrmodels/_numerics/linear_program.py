"""A linear program as arrays: what the numerical core hands to the solver layer."""

from __future__ import annotations

from dataclasses import dataclass

from scipy import sparse

from vqrmodels._types import Array


@dataclass(frozen=True)
class LinearProgram:
    """Minimise ``cost @ z`` over ``0 <= z <= upper`` subject to rows of ``matrix @ z``.

    The first `equalities` rows equal `rhs`; the others are at most `rhs`. `start`, if given, is a
    nearly optimal z whose entries at a bound are exactly at it; a backend may start from it.
    """

    cost: Array
    matrix: sparse.csr_array
    rhs: Array
    equalities: int
    upper: Array
    start: Array | None = None


@dataclass(frozen=True)
class LinearSolution:
    """A backend's claimed optimum; `duals` are d(objective) / d(rhs), one per row."""

    values: Array
    duals: Array
