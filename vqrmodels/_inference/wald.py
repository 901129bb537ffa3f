"""Joint tests of linear restrictions, and the one distribution that all of them are referred to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from vqrmodels import _tables
from vqrmodels._errors import InputError
from vqrmodels._fit.functionals import LinearFunctional
from vqrmodels._inference.covariance import ONE_CLUSTER, Covariance, least_squares_weights
from vqrmodels._types import Array, Matrix


@dataclass(frozen=True)
class WaldTest:
    """A joint test. When printed, it shows the fit's notes that bear on it.

    Attributes
    ----------
    null : str
        The hypothesis, in words.
    statistic : float
        Wald's statistic, or a rank-score test's. Under the null its mean is about `df`.
    df : int
        The number of restrictions.
    pvalue : float
        From the chi-squared distribution; from Hotelling's where the covariance rests on a finite
        number of clusters, windows of time or bootstrap draws. A rank-score test's is from sign
        flips.

    Examples
    --------
    >>> from vqrmodels import VQR, datasets
    >>> data = datasets.simulate_location_scale(200, seed=0).data
    >>> test = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit().test_no_effect("z1")
    >>> test.df, test.pvalue < 0.01
    (7, True)
    """

    null: str
    statistic: float
    df: int
    pvalue: float
    _notes: tuple[str, ...] = field(default=(), repr=False, compare=False)
    _form: str = field(default="Wald", repr=False)

    def __str__(self) -> str:
        result = f"{self._form} = {self.statistic:.4g}, df = {self.df}, p = {self.pvalue:.4g}"
        return _tables.with_notes(f"H0: {self.null}\n{result}", self._notes)

    def _repr_html_(self) -> str:
        facts = {"H0": self.null, self._form: self.statistic, "df": self.df, "p": self.pvalue}
        return _tables.display(f"{self._form} test", facts, notes=self._notes)


@dataclass(frozen=True)
class Hotelling:
    """The law of a Wald statistic whose covariance is estimated with `dof` degrees of freedom.

    With q restrictions, the statistic times ``(dof - q + 1) / (dof q)`` follows F(q, dof - q + 1).
    For an infinite `dof`, the statistic is chi-squared. NaN stands for a test that rests on one
    cluster, and has no p-value.
    """

    restrictions: int
    dof: float

    @classmethod
    def of(cls, covariance: Covariance, terms: Matrix, restrictions: int) -> Hotelling:
        """For restrictions that involve the rows of `terms`. Raises if they are too many."""
        most = covariance.most_restrictions
        if restrictions <= most and covariance.rests_on_one(terms):
            return cls(restrictions, np.nan)
        if restrictions <= most:
            return cls(restrictions, covariance.joint_dof(terms, restrictions))
        if most < covariance.dependence.dof:
            lacking = f"more than {restrictions} bootstrap draws; there are {most + 1:.0f}. "
            lacking += "Take more"
        elif covariance.clusters is not None:
            lacking = f"more than {restrictions} clusters; there are {most + 1:.0f}. "
            lacking += "Use finer clusters"
        else:
            lacking = f"{restrictions} degrees of freedom; the lags leave {most:.0f}. "
            lacking += "Use fewer lags"
        raise InputError(
            f"A joint test of {restrictions} restrictions needs {lacking}, or test fewer terms."
        )

    @property
    def denominator_dof(self) -> float:
        return float(np.maximum(self.dof - self.restrictions + 1, 0.0))

    def as_f(self, statistic: float) -> float:
        """A Wald statistic on the scale of the F distribution."""
        shrinkage = 1.0 if np.isinf(self.dof) else self.denominator_dof / self.dof
        return statistic * shrinkage / self.restrictions

    def pvalue(self, statistic: float) -> float:
        """As the denominator's degrees of freedom fall to zero, it rises to one."""
        if np.isinf(self.dof) or np.isnan(statistic):
            return float(special.chdtrc(self.restrictions, statistic))
        if not self.denominator_dof:
            return 1.0
        return float(special.fdtrc(self.restrictions, self.denominator_dof, self.as_f(statistic)))

    @property
    def notes(self) -> list[str]:
        """What to tell of a test that can hardly reject, or not at all."""
        if np.isnan(self.dof):
            return [f"What is tested rests on one cluster. {ONE_CLUSTER}"]
        if self.restrictions == 1 or self.denominator_dof >= 2:
            return []
        return [
            f"The covariance of what is tested has {self.dof:.1f} degrees of freedom, too few for "
            f"{self.restrictions} restrictions. This test can hardly reject, whatever the truth. "
            "Test fewer restrictions: one outcome, or one rank."
        ]


def wald_test(
    null: str,
    linear: LinearFunctional,
    potentials: Array,
    covariance: Covariance,
    notes: Sequence[str],
) -> WaldTest:
    """Test that the linearly independent functions `linear` are all zero."""
    matrix = covariance.joint_matrix(linear)
    terms = linear.terms
    if ways := covariance.cluster_leverages:
        terms = least_squares_weights(linear, ways[0])
    law = Hotelling.of(covariance, terms, len(linear))
    # In t ratios and correlations, the pseudo-inverse's cut-off does not depend on the units.
    errors = np.sqrt(np.diag(matrix))
    ratios = linear(potentials) / errors
    statistic = float(ratios @ np.linalg.pinv(matrix / np.outer(errors, errors), 1e-13) @ ratios)
    return WaldTest(null, statistic, len(linear), law.pvalue(statistic), (*law.notes, *notes))
