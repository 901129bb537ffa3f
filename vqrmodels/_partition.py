"""A cloud of weighted points, summarised by fewer."""

from __future__ import annotations

import numpy as np

from vqrmodels._types import Array


def coarsen(points: Array, mass: Array, count: int) -> tuple[Array, Array]:
    """Cut distinct points into at most `count` compact groups; return their means and masses.

    The means come sorted by their first coordinate.
    """
    groups = _split(points, mass, np.arange(len(points)), count)
    masses = np.array([mass[group].sum() for group in groups])
    means = np.array([mass[group] @ points[group] for group in groups]) / masses[:, None]
    order = np.argsort(means[:, 0], kind="stable")
    return means[order], masses[order]


def _split(points: Array, mass: Array, members: Array, count: int) -> list[Array]:
    """Cut across the widest axis, between distinct values, so that masses follow the counts."""
    if count < 2 or len(members) == 1:
        return [members]
    along = points[members, np.argmax(points[members].std(axis=0))]
    levels, which = np.unique(along, return_inverse=True)
    shares = np.cumsum(np.bincount(which, mass[members]))[:-1] / mass[members].sum()
    cut = np.argmin(np.abs(shares - count // 2 / count))
    lower, first = along <= levels[cut], int(np.clip(round(count * shares[cut]), 1, count - 1))
    return _split(points, mass, members[lower], first) + _split(
        points, mass, members[~lower], count - first
    )
