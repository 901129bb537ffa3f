"""Designs to test the estimator on."""

from __future__ import annotations

from numbers import Real

import numpy as np
import pandas as pd
from scipy import special

from vqrmodels import _options
from vqrmodels._errors import InputError
from vqrmodels._types import Array, SeedLike
from vqrmodels.datasets._simulation import Simulation, Truth, names


def simulate_location_scale(
    n: int,
    outcomes: int = 2,
    covariates: int = 1,
    dependence: float = 0.5,
    skewed: bool = False,
    heteroskedastic: bool = True,
    clusters: int | None = None,
    seed: SeedLike = None,
) -> Simulation:
    """Draw from ``Y = z gamma + A U + (0.5 + z1) Phi^-1(U) / 2``, with z and U uniform.

    ``gamma[j, a] = (-1)^(j + a) (1 + a / 2) / (1 + j)`` for covariate j and outcome a, counted
    from zero.

    Parameters
    ----------
    n : int
        Rows.
    outcomes : int
        Outcomes ``y1``, ``y2``, ...
    covariates : int
        Independent covariates ``z1``, ``z2``, ...; may be zero.
    dependence : float
        The off-diagonal entries of A, whose diagonal is one: the true cross-derivative. A must be
        positive definite, so this lies between ``-1 / (outcomes - 1)`` and 1.
    skewed : bool
        Replace ``Phi^-1(u)`` by the exponential quantile ``-log(1 - u)``.
    heteroskedastic : bool
        If false, or without covariates, ``0.5 + z1`` becomes 1.
    clusters : int, optional
        Add a column ``cluster`` with this many groups of nearly equal size. Within one, ``z1`` is
        constant, and each rank has a Gaussian copula with correlation 0.5 across rows.
    seed : int or numpy.random.Generator, optional
        Source of randomness.

    Returns
    -------
    Simulation
        With the uniform reference.

    Examples
    --------
    The data come with their formula, and with the true coefficients at any rank.

    >>> from vqrmodels import datasets
    >>> sample = datasets.simulate_location_scale(200, covariates=2, seed=0)
    >>> sample.formula
    'y1 + y2 ~ z1 + z2'
    >>> sample.beta([0.5, 0.5])
                 y1    y2
    Intercept  0.75  0.75
    z1         1.00 -1.50
    z2        -0.50  0.75
    """
    n = _options.count("n", n, 1)
    outcomes = _options.count("outcomes", outcomes, 1)
    covariates = _options.count("covariates", covariates, 0)
    lowest = -1 / max(outcomes - 1, 1)
    if not isinstance(dependence, Real) or not lowest < float(dependence) < 1:
        raise InputError(
            f"dependence must lie strictly between {lowest:.3g} and 1 for A to be positive "
            f"definite with {outcomes} outcomes, but is {dependence!r}."
        )
    _options.flag("skewed", skewed)
    _options.flag("heteroskedastic", heteroskedastic)
    rng = _options.generator(seed)
    z = rng.random((n, covariates))
    scores = rng.standard_normal((n, outcomes))
    if clusters is not None:
        clusters = _options.count("clusters", clusters, 1)
        if clusters > n:
            raise InputError(f"clusters must be at most n = {n}, but is {clusters}.")
        cluster = np.arange(n) * clusters // n
        # A shock that the cluster shares supplies half of each score's variance.
        shared = rng.standard_normal((clusters, outcomes))[cluster]
        scores = (scores + shared) / np.sqrt(2)
        z[:, :1] = rng.random((clusters, 1))[cluster]
    slope = np.zeros((covariates + 1, outcomes, outcomes))
    slope[0] = _equicorrelation(outcomes, float(dependence))
    spread = np.zeros(covariates + 1)
    if heteroskedastic and covariates:
        spread[:2] = 0.25, 0.5
    else:
        spread[0] = 0.5
    location = np.vstack([np.zeros(outcomes), _gamma(covariates, outcomes)])
    truth = Truth(location, slope, spread, _exponential_quantile if skewed else _normal_quantile)
    simulation = _simulation(truth, z, special.ndtr(scores), "uniform", float(dependence))
    if clusters is not None:
        simulation.data["cluster"] = cluster
    return simulation


def simulate_normal(n: int, outcomes: int = 2, seed: SeedLike = None) -> Simulation:
    """Draw from ``Y = mu(z1) + Omega^(1/2)(z1) U``, with z1 uniform and U standard normal.

    This is Example 2.1 of Carlier, Chernozhukov and Galichon's "Vector Quantile Regression".
    The mean of outcome a, counted from zero, is ``1 + (-1)^a (1 + a / 2) z1``.
    ``Omega^(1/2)(z1)`` has ``1 + z1 / 2`` on its diagonal and 0.4 off it.

    Parameters
    ----------
    n : int
        Rows.
    outcomes : int
        Outcomes ``y1``, ``y2``, ...
    seed : int or numpy.random.Generator, optional
        Source of randomness.

    Returns
    -------
    Simulation
        With the normal reference, and a known ``density``.

    Examples
    --------
    >>> from vqrmodels import datasets
    >>> sample = datasets.simulate_normal(200, seed=0)
    >>> sample.reference, sample.cross_derivative
    ('normal', 0.4)
    """
    n = _options.count("n", n, 1)
    outcomes = _options.count("outcomes", outcomes, 1)
    rng = _options.generator(seed)
    dependence = 0.4
    truth = Truth(
        location=np.vstack([np.ones(outcomes), _gamma(1, outcomes)]),
        slope=np.stack([_equicorrelation(outcomes, dependence), np.eye(outcomes) / 2]),
        spread=np.zeros(2),
        shape=np.zeros_like,
    )
    z = rng.random((n, 1))
    ranks = rng.standard_normal((n, outcomes))
    return _simulation(truth, z, ranks, "normal", dependence)


def simulate_banana(n: int, seed: SeedLike = None) -> pd.DataFrame:
    """Draw two outcomes that lie along a parabola, which widens and bends further with z1.

    ``y1 = (1 + z1 / 2) t + e1`` and ``y2 = z1 + (1.5 + z1) t^2 + e2``, where z1 is uniform on
    (0, 1), t is uniform on (-1, 1), and e1 and e2 are normal with standard deviation 0.1.

    Parameters
    ----------
    n : int
        Rows.
    seed : int or numpy.random.Generator, optional
        Source of randomness.

    Returns
    -------
    pandas.DataFrame
        Columns ``y1``, ``y2`` and ``z1``. The vector quantiles have no closed form.

    Examples
    --------
    The outcomes are nearly uncorrelated, although y2 follows the square of y1.

    >>> from vqrmodels import datasets
    >>> data = datasets.simulate_banana(1000, seed=0)
    >>> print(abs(data["y2"].corr(data["y1"])).round(1), data["y2"].corr(data["y1"] ** 2).round(1))
    0.1 0.9
    """
    n = _options.count("n", n, 1)
    rng = _options.generator(seed)
    z = rng.random(n)
    along = rng.uniform(-1, 1, n)
    noise = rng.normal(0, 0.1, (2, n))
    y1 = (1 + z / 2) * along + noise[0]
    y2 = z + (1.5 + z) * along**2 + noise[1]
    return pd.DataFrame({"y1": y1, "y2": y2, "z1": z})


def _simulation(
    truth: Truth, z: Array, ranks: Array, reference: str, dependence: float
) -> Simulation:
    outcomes = names("y", ranks.shape[1])
    covariates = names("z", z.shape[1])
    y = truth.quantile(ranks, np.column_stack([np.ones(len(z)), z]))
    return Simulation(
        data=pd.DataFrame(np.column_stack([y, z]), columns=outcomes + covariates),
        formula=f"{' + '.join(outcomes)} ~ {' + '.join(covariates) or '1'}",
        reference=reference,
        ranks=pd.DataFrame(ranks, columns=outcomes),
        cross_derivative=dependence if len(outcomes) > 1 else None,
        _truth=truth,
    )


def _gamma(covariates: int, outcomes: int) -> Array:
    covariate, outcome = np.ogrid[:covariates, :outcomes]
    return (-1.0) ** (covariate + outcome) * (1 + outcome / 2) / (1 + covariate)


def _equicorrelation(size: int, off_diagonal: float) -> Array:
    return np.where(np.eye(size, dtype=bool), 1.0, off_diagonal)


def _normal_quantile(u: Array) -> Array:
    return special.ndtri(u)


def _exponential_quantile(u: Array) -> Array:
    return -np.log1p(-u)
