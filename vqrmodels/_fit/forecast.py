"""A rough count of the work of a fit or of its scores, to say at the start that it will be slow."""

from __future__ import annotations

from vqrmodels._transport.space import Space

_SLOW = 120.0  # seconds
_FLOPS = 3e10  # a second, in a dense factorisation on one core
_FACTORISATIONS = 45  # by the barrier and the backend together
_SCORED = 5e9  # multiplications a second, in a sweep
_MOVED = 1e7  # fitted rows' outcomes a second, that are moved to a held-out row and scored


def forecast(n: int, space: Space, exact: bool) -> float:
    """The seconds of one core, to within a factor of about three."""
    m = space.m
    d = space.d
    sweep = n * m * (d + space.varying + 8) / _SCORED
    if not exact:
        # Some 20 sweeps, and 150 products with the Hessian, each a pass over the near pairs.
        near = min(m, 6**d)
        return 20 * sweep + 150 * n * (near * (space.varying + 4) + space.shifts * d) / _SCORED
    if space.eliminated_levels:
        # The unknowns that are left have a dense Cholesky factor.
        flops = (space.size - d * space.eliminated_levels) ** 3 / 3
    else:
        # The free unknowns are a band, and the others its dense border.
        band = min(2.5 * m ** (1 - 1 / d) * space.free, space.free_size / 3**0.5)
        border = space.size - space.free_size
        flops = space.free_size * (band + border) ** 2 + border**3 / 3
    return 10 * sweep + _FACTORISATIONS * flops / _FLOPS


def slow_fit_note(n: int, space: Space, exact: bool) -> str | None:
    """For a fit that will take minutes, how long, and what would make it quick."""
    if (seconds := forecast(n, space, exact)) < _SLOW:
        return None
    remedies = []
    if space.free > 3:
        remedies.append("move controls and categories to shift=, or set degree=")
    if space.free and space.d > 2:
        remedies.append("set pairwise=True")
    remedies.append("use a coarser grid")
    if exact and forecast(n, space, False) < seconds / 3:
        remedies.append("fit with method='entropic'")
    return (
        f"This fit has {space.size:,} unknowns and {n:,} rows, and may take {_about(seconds)}. "
        f"To make it quicker: {'; or '.join(remedies)}."
    )


def slow_scores_note(fitted: int, held_out: int, d: int) -> str | None:
    """Likewise for scoring so many held-out rows, against fits to so many rows."""
    if (seconds := fitted * held_out * d / _MOVED) < _SLOW:
        return None
    return (
        f"Each of the {held_out:,} held-out rows is scored against all {fitted:,} fitted ones, "
        f"which may take {_about(seconds)}. To make it quicker, hold out fewer rows: a few "
        "thousand tell most models apart."
    )


def _about(seconds: float) -> str:
    if seconds < 7200:
        return f"about {seconds / 60:.0f} minutes"
    return f"about {seconds / 3600:,.0f} hours"
