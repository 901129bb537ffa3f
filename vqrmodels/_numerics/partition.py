"""A cloud of weighted points, summarised by fewer."""

from __future__ import annotations

import numpy as np

from vqrmodels._types import Array


def coarsen(points: Array, mass: Array, count: int) -> tuple[Array, Array]:
    """The means and masses of the groups of `partition`."""
    return group_means(partition(points, mass, count), points, mass)


def partition(points: Array, mass: Array, count: int, axis: int = 0) -> list[Array]:
    """Cut distinct points into at most `count` compact groups, in the order of one `axis`."""
    groups = _split(points, mass, np.arange(len(points)), count)
    order = np.argsort(group_means(groups, points, mass)[0][:, axis], kind="stable")
    return [groups[k] for k in order]


def group_means(groups: list[Array], values: Array, mass: Array) -> tuple[Array, Array]:
    """Each group's mean row of `values`, and its mass."""
    masses = np.array([mass[group].sum() for group in groups])
    return np.array([mass[group] @ values[group] for group in groups]) / masses[:, None], masses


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
