"""The distributions of the ranks. Ranks `u` are (k, d) arrays throughout."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy import optimize, special

from vqrmodels._errors import InputError
from vqrmodels._types import Array


class ReferenceLaw(ABC):
    """A distribution with nested central regions, inside the box from `lower` to `upper`."""

    name: str
    support: str
    """The support, in words."""

    def __init__(self, centre: Array, lower: Array, upper: Array) -> None:
        self.centre = centre
        self.lower = lower
        self.upper = upper
        self.d = len(centre)

    def contains(self, u: Array) -> Array:
        return np.all((u >= self.lower) & (u <= self.upper), axis=1)

    def nearest(self, u: Array) -> Array:
        """The nearest points of the support."""
        return np.clip(u, self.lower, self.upper)

    @abstractmethod
    def from_cube(self, uniform: Array) -> Array:
        """Turn uniform points of the open unit cube into points with this law."""

    @abstractmethod
    def density(self, u: Array) -> Array:
        """The density at points of the support."""

    @abstractmethod
    def marginal_cdf(self, u: Array) -> Array:
        """P(U_j <= u_j) for each coordinate, (k, d)."""

    @abstractmethod
    def radius(self, u: Array) -> Array:
        """The distance from the centre, in the norm whose balls are the central regions."""

    @abstractmethod
    def level(self, radius: Array) -> Array:
        """The probability within `radius`."""

    @abstractmethod
    def radius_at(self, level: float) -> float:
        """The inverse of `level`."""

    def marginal_quantile(self, axis: int, probability: float) -> float:
        """The inverse of `marginal_cdf` on one axis."""

        def excess(value: float) -> float:
            return float(self.marginal_cdf(np.full((1, self.d), value))[0, axis]) - probability

        low = self.lower[axis]
        high = self.upper[axis]
        if excess(low) >= 0:
            return float(low)
        if excess(high) <= 0:
            return float(high)
        return float(optimize.brentq(excess, low, high, xtol=1e-14 * (high - low)))

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return self.from_cube(rng.random((size, self.d)))


class UniformLaw(ReferenceLaw):
    """Uniform on the unit cube. Its central regions are cubes."""

    name = "uniform"
    support = "every coordinate between 0 and 1"

    def __init__(self, d: int) -> None:
        super().__init__(np.full(d, 0.5), np.zeros(d), np.ones(d))

    def from_cube(self, uniform: Array) -> Array:
        return uniform

    def density(self, u: Array) -> Array:
        return np.ones(len(u))

    def marginal_cdf(self, u: Array) -> Array:
        return u

    def radius(self, u: Array) -> Array:
        return 2 * np.max(np.abs(u - 0.5), axis=1)

    def level(self, radius: Array) -> Array:
        return np.minimum(radius, 1.0) ** self.d

    def radius_at(self, level: float) -> float:
        return level ** (1 / self.d)


class NormalLaw(ReferenceLaw):
    """Standard normal, so that the squared radius is chi-squared. Searches stop at `edge`."""

    name = "normal"
    support = "every coordinate finite"

    def __init__(self, d: int, edge: float = 8.0) -> None:
        super().__init__(np.zeros(d), np.full(d, -edge), np.full(d, edge))

    def contains(self, u: Array) -> Array:
        return np.all(np.isfinite(u), axis=1)

    def from_cube(self, uniform: Array) -> Array:
        return special.ndtri(uniform)

    def density(self, u: Array) -> Array:
        return np.exp(-np.sum(u**2, axis=1) / 2) / (2 * np.pi) ** (self.d / 2)

    def marginal_cdf(self, u: Array) -> Array:
        return special.ndtr(u)

    def radius(self, u: Array) -> Array:
        return np.linalg.norm(u, axis=1)

    def level(self, radius: Array) -> Array:
        return special.chdtr(self.d, radius**2)

    def radius_at(self, level: float) -> float:
        return math.sqrt(special.chdtri(self.d, 1 - level))


class BallLaw(UniformLaw):
    """Uniform on the unit ball. As on the cube, the probability within a radius r is ``r**d``."""

    name = "ball"
    support = "a length of at most 1"

    def __init__(self, d: int) -> None:
        ReferenceLaw.__init__(self, np.zeros(d), -np.ones(d), np.ones(d))

    def contains(self, u: Array) -> Array:
        return self.radius(u) <= 1 + 1e-12

    def nearest(self, u: Array) -> Array:
        return u / np.maximum(self.radius(u), 1.0)[:, None]

    def from_cube(self, uniform: Array) -> Array:
        normal = special.ndtri(uniform)
        length = np.maximum(self.radius(normal), 1e-300)
        # Keep the normal vector's direction, and move it to the radius of the same probability.
        radius = special.chdtr(self.d, length**2) ** (1 / self.d)
        return normal * (radius / length)[:, None]

    def density(self, u: Array) -> Array:
        return np.full(len(u), math.gamma(self.d / 2 + 1) / np.pi ** (self.d / 2))

    def marginal_cdf(self, u: Array) -> Array:
        # One coordinate, rescaled to the unit interval, has a symmetric beta distribution.
        shape = (self.d + 1) / 2
        return special.betainc(shape, shape, np.clip((u + 1) / 2, 0, 1))

    def radius(self, u: Array) -> Array:
        return np.linalg.norm(u, axis=1)


class DiscreteLaw(ReferenceLaw):
    """Masses on given points. Its central regions are ellipses of their covariance."""

    name = "points"

    def __init__(self, points: Array, mass: Array, lower: Array, upper: Array) -> None:
        super().__init__(mass @ points, lower, upper)
        self.points = points
        self.mass = mass
        ranges = ", ".join(f"{low:g} to {high:g}" for low, high in zip(lower, upper, strict=True))
        self.support = f"coordinates within the reference's range ({ranges})"
        centred = points - self.centre
        covariance = (centred.T * mass) @ centred
        self._whiten = np.linalg.inv(np.linalg.cholesky(covariance)).T
        self._radii, self._levels = _midpoint_cdf(self.radius(points), mass)

    def from_cube(self, uniform: Array) -> Array:
        return self.points[np.searchsorted(np.cumsum(self.mass)[:-1], uniform[:, 0])]

    def density(self, u: Array) -> Array:
        raise InputError(
            "A reference of given points has no density. "
            "Refit with reference='uniform', 'normal' or 'ball'."
        )

    def marginal_cdf(self, u: Array) -> Array:
        axes = zip(u.T, self.points.T, strict=True)
        return np.column_stack([np.interp(at, *_midpoint_cdf(on, self.mass)) for at, on in axes])

    def marginal_quantile(self, axis: int, probability: float) -> float:
        values, levels = _midpoint_cdf(self.points[:, axis], self.mass)
        return float(np.interp(probability, levels, values, self.lower[axis], self.upper[axis]))

    def radius(self, u: Array) -> Array:
        return np.linalg.norm((u - self.centre) @ self._whiten, axis=1)

    def level(self, radius: Array) -> Array:
        return np.interp(radius, np.r_[0, self._radii], np.r_[0, self._levels], right=1.0)

    def radius_at(self, level: float) -> float:
        return float(np.interp(level, np.r_[0, self._levels], np.r_[0, self._radii]))


def even_cube(d: int, size: int, seed: int = 0) -> Array:
    """Scrambled Sobol points of the open unit cube."""
    from scipy.stats import qmc

    cube = qmc.Sobol(d, seed=seed).random_base2(math.ceil(math.log2(size)))[:size]
    return np.clip(cube, 1e-9, 1 - 1e-9)


def _midpoint_cdf(values: Array, mass: Array) -> tuple[Array, Array]:
    """The distinct values, and the mass below each plus half its own."""
    distinct, which = np.unique(values, return_inverse=True)
    masses = np.bincount(which, mass)
    return distinct, np.cumsum(masses) - masses / 2


CONTINUOUS: dict[str, type[UniformLaw] | type[NormalLaw]] = {
    "uniform": UniformLaw,
    "normal": NormalLaw,
    "ball": BallLaw,
}
