"""The standard normal density, without the cost of importing `scipy.stats`."""

from __future__ import annotations

import numpy as np

from vqrmodels._types import Array


def log_density(z: Array) -> Array:
    return -(z**2) / 2 - np.log(2 * np.pi) / 2


def density(z: Array) -> Array:
    return np.exp(log_density(z))
