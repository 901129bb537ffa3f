"""Linear constraints on the coefficients at one rank, tested by statsmodels' own machinery.

Only the coefficients that a constraint involves need a covariance, however many others there are.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy
from scipy import sparse
from statsmodels.base.model import LikelihoodModelResults, Model
from statsmodels.stats.contrast import ContrastResults

from vqrmodels import _tables
from vqrmodels._design import unidentified
from vqrmodels._errors import InputError, check_choice
from vqrmodels._inference.wald import Hotelling
from vqrmodels._results.effects.coefficients import Coefficients
from vqrmodels._results.notes.caveats import notes_on
from vqrmodels._results.notes.topics import topics_at
from vqrmodels._types import Array, ArrayLike

ConstraintLike: TypeAlias = str | Sequence[str] | ArrayLike | tuple[ArrayLike, ArrayLike]

_NAMES_SHOWN = 20


class ConstraintMethods:
    """For `RankResults`, and for `VQRResults` at the reference's centre."""

    _coefficients: Coefficients

    def cov_params(
        self, r_matrix: ArrayLike | None = None, column: str | ArrayLike | None = None
    ) -> pd.DataFrame | Array | float:
        """The covariance of `params`, or of a part of them.

        Parameters
        ----------
        r_matrix : array_like, optional
            Give the covariance of ``r_matrix @ params``.
        column : name, position, or a list of them, optional
            Give only these coefficients' covariance. With many fixed effects that is far quicker.

        Returns
        -------
        pandas.DataFrame, numpy.ndarray or float
            A frame for all coefficients, and a number for one.

        Examples
        --------
        The covariance of the two slopes:

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> res.cov_params(column=["y1:z1", "y2:z1"]).round(3)
        array([[0.018, 0.004],
               [0.004, 0.018]])
        """
        coefficients = self._coefficients
        names = coefficients.names
        every = np.arange(len(names))
        if r_matrix is None and column is None:
            return pd.DataFrame(coefficients.covariance(every), names, names)
        if r_matrix is not None and column is not None:
            raise InputError("Give r_matrix or column, not both.")

        if column is not None:
            places = _positions(names, column)
            if coefficients.fitted.design.state.null_vectors is not None:
                _require_identified(coefficients, np.ravel(places)[:, None] == every)
            matrix = _at_one_solution(coefficients).covariance(np.ravel(places))
            return matrix if np.ndim(places) else matrix[0, 0]

        rows = np.asarray(r_matrix)
        if rows.shape[-1:] != (len(names),):
            raise InputError(f"r_matrix needs {len(names)} columns, one for each of params.")
        _require_identified(coefficients, rows)
        used = _involved(rows)
        matrix = _at_one_solution(coefficients).covariance(used)
        return rows[..., used] @ matrix @ rows[..., used].T

    def t_test(
        self, r_matrix: ConstraintLike, cov_p: ArrayLike | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each of some linear constraints on `params`, as in statsmodels.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or (array_like, array_like)
            Equations in the names of `params`; or R for ``R @ params = 0``; or R and the constants.
        cov_p : array_like, optional
            A covariance to use in place of `cov_params`.
        use_t : bool, optional
            The t distribution in place of the normal. By default, as for `pvalues`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        Do the effects of z1 on the two outcomes cancel? Their true sum is -0.5.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> test = res.t_test("y1:z1 + y2:z1 = 0")
        >>> print(test.effect.round(1), test.pvalue.round(3))
        [-0.4] 0.039
        """
        constraints = _Constraints(self._coefficients, r_matrix, cov_p)
        results = constraints.results
        covariance = self._coefficients.fitted.covariance
        if covariance.cluster_leverages:
            # With clusters, each constraint has its own Satterthwaite degrees of freedom.
            dofs = constraints.dofs()
            results.df_resid = dofs[0] if len(dofs) == 1 else np.array(dofs)
        test = results.t_test((constraints.rows, constraints.constants), use_t=use_t)
        return NotedContrast(test, constraints.notes())

    def wald_test(
        self,
        r_matrix: ConstraintLike,
        cov_p: ArrayLike | None = None,
        use_f: bool | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear constraints on `params` jointly, as in statsmodels.

        Parameters
        ----------
        r_matrix, cov_p
            As for `t_test`.
        use_f : bool, optional
            Give the statistic as an F, in place of the Wald statistic. By default, where `pvalues`
            use t. With clusters, HAC errors or a bootstrap, either form has Hotelling's p-value.
        scalar : bool
            Give the statistic as a number, not as a 1 x 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        The simulation's true slopes are not rejected.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> test = res.wald_test("y1:z1 = 1, y2:z1 = -1.5")
        >>> print(f"chi2 = {test.statistic:.1f}, p = {test.pvalue:.2f}")
        chi2 = 0.1, p = 0.94
        """
        constraints = _Constraints(self._coefficients, r_matrix, cov_p)
        results = constraints.results
        equations = constraints.standardised()
        notes = constraints.notes()
        covariance = self._coefficients.fitted.covariance
        restrictions = _rank(constraints.rows)
        if restrictions == 1:  # it is the square of a t test
            law = Hotelling(1, constraints.dofs()[0])
        elif cov_p is None:  # the covariance is itself noisy, which gives Hotelling's T-squared
            law = Hotelling.of(covariance, sparse.vstack(constraints.terms(), "csr"), restrictions)
        else:
            law = Hotelling(restrictions, np.inf)
        if np.isinf(law.dof):
            return NotedContrast(results.wald_test(equations, use_f=use_f, scalar=scalar), notes)
        test = results.wald_test(equations, use_f=False, scalar=scalar)
        pvalue = np.asarray(law.pvalue(np.asarray(test.statistic).item()))
        if covariance.use_t if use_f is None else use_f:
            statistic = law.as_f(test.statistic)
            test = ContrastResults(F=statistic, df_num=restrictions, df_denom=law.denominator_dof)
        test.pvalue = pvalue
        return NotedContrast(test, law.notes + notes)

    def f_test(self, r_matrix: ConstraintLike, cov_p: ArrayLike | None = None) -> ContrastResults:
        """`wald_test`, with the statistic as an F.

        Parameters
        ----------
        r_matrix, cov_p
            As for `t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        The simulation's true slopes are not rejected.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> test = res.f_test("y1:z1 = 1, y2:z1 = -1.5")
        >>> print(f"F = {test.fvalue:.1f}, p = {test.pvalue:.2f}")
        F = 0.1, p = 0.94
        """
        return self.wald_test(r_matrix, cov_p, use_f=True)


def named_model(outcome: str, names: Sequence[str]) -> Model:
    """A statsmodels model that holds names and no rows."""
    exog = pd.DataFrame(np.empty((0, len(names))), columns=names)
    return Model(pd.Series([], dtype=float, name=outcome), exog, hasconst=False)


class NotedContrast(ContrastResults):
    """A statsmodels test that prints the fit's notes under its summary."""

    def __init__(self, test: ContrastResults, notes: list[str]) -> None:
        self.__dict__.update(vars(test))
        self._notes = notes

    def __str__(self) -> str:
        return _tables.with_notes(super().__str__(), self._notes)


class _Constraints:
    """A user's constraints ``rows @ params[used] = constants``, on the coefficients they involve.

    `results` is a statsmodels result for just those coefficients, whose methods do the tests.
    """

    def __init__(self, coefficients: Coefficients, given: Any, cov_p: Any) -> None:
        rows, self.constants = _read_constraints(coefficients.names, given)
        _require_identified(coefficients, rows)
        self.used = _involved(rows)
        self.rows = rows[:, self.used]
        self._fitted = coefficients.fitted
        self._coefficients = _at_one_solution(coefficients)
        self.results = self._as_statsmodels(cov_p)

    def _as_statsmodels(self, cov_p: Any) -> LikelihoodModelResults:
        coefficients = self._coefficients
        fitted = self._fitted
        count = len(coefficients.names)
        if cov_p is None:
            covariance = coefficients.covariance(self.used)
        elif np.shape(cov_p) == (count, count):
            covariance = np.asarray(cov_p)[np.ix_(self.used, self.used)]
        else:
            raise InputError(f"cov_p must be {count} x {count}, as cov_params() is.")
        model = named_model("y", [coefficients.names[place] for place in self.used])
        results = LikelihoodModelResults(model, coefficients.estimates[self.used], covariance)
        results.use_t = fitted.covariance.use_t
        results.df_resid = fitted.statistics.nobs - len(fitted.design.columns)
        if results.use_t:
            results.df_resid = fitted.covariance.dependence.dof
        return results

    def standardised(self) -> tuple[Array, Array]:
        """The rows and the constants, each constraint divided by its standard error.

        statsmodels' pseudo-inverse would take a constraint in small units for a redundant one.
        """
        variances = np.sum(self.rows @ self.results.cov_params() * self.rows, axis=1)
        errors = np.sqrt(np.abs(variances))
        errors[errors == 0] = 1
        return self.rows / errors[:, None], self.constants / errors

    def terms(self) -> list[sparse.csr_array]:
        """For each constraint, its weights on the terms of the fit, with a row for each outcome."""
        coefficients = self._coefficients
        terms = sparse.csr_array(coefficients.functions(self.used).terms)
        outcomes = self.used // len(coefficients.columns)
        by_outcome = outcomes == np.unique(outcomes)[:, None]
        return [sparse.csr_array(by_outcome * row) @ terms for row in self.rows]

    def dofs(self) -> list[float]:
        """Each constraint's degrees of freedom; NaN if it rests on one cluster."""
        covariance = self._fitted.covariance
        return [
            np.nan if covariance.rests_on_one(terms) else covariance.dof_of_sum(terms)
            for terms in self.terms()
        ]

    def notes(self) -> list[str]:
        """The fit's notes that bear on the coefficients involved."""
        coefficients = self._coefficients
        outcomes, columns = np.divmod(self.used, len(coefficients.columns))
        return notes_on(
            self._fitted,
            topics_at(self._fitted.grid, coefficients.u),
            np.asarray(coefficients.columns)[columns].tolist(),
            np.asarray(coefficients.outcomes)[outcomes].tolist(),
        )


def _read_constraints(all_names: list[str], given: Any) -> tuple[Array, Array]:
    """The matrix R and the constants q of ``R @ params = q``.

    patsy reads them, since it takes our names whichever formula engine statsmodels uses.
    """
    names = all_names
    places = list(range(len(names)))
    texts = [given] if isinstance(given, str) else given
    if isinstance(texts, list | tuple) and texts and all(isinstance(t, str) for t in texts):
        # There may be thousands of names, so patsy gets only those that occur.
        places = [k for k in places if any(names[k] in text for text in texts)] or [0]
        names, given = _plainly_named([names[k] for k in places], texts)
    try:
        parsed = patsy.DesignInfo(names).linear_constraint(given)
    except (patsy.PatsyError, IndexError, ValueError, TypeError) as error:
        more = " and so on" if len(all_names) > _NAMES_SHOWN else ""
        raise InputError(
            f"Cannot read the constraints ({getattr(error, 'message', error)}). Write linear "
            f"equations in the names {all_names[:_NAMES_SHOWN]}{more}, or give a matrix "
            "with a column for each."
        ) from None
    rows = np.zeros((len(parsed.coefs), len(all_names)))
    rows[:, places] = parsed.coefs
    return rows, parsed.constants.ravel()


def _positions(names: list[str], column: Any) -> Array:
    """The positions of the coefficients that `column` names or numbers, in its own shape."""
    if np.asarray(column).dtype.kind in "UO":
        for name in np.ravel(column).tolist():
            check_choice("coefficient", name, names)
        column = np.vectorize(names.index)(column)
    return np.arange(len(names))[np.asarray(column)]


def _require_identified(coefficients: Coefficients, rows: Array) -> None:
    """Refuse combinations ``rows @ params`` that are not estimable."""
    null_vectors = coefficients.fitted.design.state.null_vectors
    if null_vectors is None:
        return
    columns = list(coefficients.columns)
    if unidentified(np.reshape(rows, (-1, len(columns))), null_vectors[columns]).any():
        raise InputError(
            "These fixed effects are not identified. Compare groups that rows connect."
        )


def _at_one_solution(coefficients: Coefficients) -> Coefficients:
    """Without NaN for effects that are not identified, since some of their contrasts are."""
    fitted = coefficients.fitted
    design = fitted.design
    if design.state.null_vectors is None:
        return coefficients
    design = replace(design, state=replace(design.state, null_vectors=None))
    fitted = replace(fitted, spec=replace(fitted.spec, design=design))
    return Coefficients(fitted, coefficients.u, coefficients.outcome, coefficients.chosen)


def _involved(rows: Array) -> Array:
    """The columns with a weight that is not zero; at least one."""
    used = np.flatnonzero(np.atleast_2d(rows).any(axis=0))
    return used if len(used) else np.zeros(1, int)


def _rank(rows: Array) -> int:
    """The number of independent constraints, whatever their units and the coefficients'."""
    for axis in (1, 0):
        sizes = np.abs(rows).max(axis=axis, keepdims=True)
        rows = rows / np.where(sizes > 0, sizes, 1.0)
    return max(int(np.linalg.matrix_rank(rows)), 1)


def _plainly_named(names: list[str], texts: Sequence[str]) -> tuple[list[str], list[str]]:
    """Stand-ins for the names, and the texts with them: patsy reads a leading ( or - as syntax."""
    plain = [f"\0{place}\0" for place in range(len(names))]
    choices = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    whole = re.compile(rf"(?<![\w.])(?:{choices})(?![\w.])")
    return plain, [whole.sub(lambda found: plain[names.index(found[0])], text) for text in texts]
