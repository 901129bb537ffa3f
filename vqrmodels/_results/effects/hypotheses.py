"""Tests about all ranks at once.

A test on every grid point would have more restrictions than the data can weigh. These tests look at
the potentials' low-order polynomial parts instead, which are zero under each null and carry changes
in location, spread, dependence and skewness. Parts that `shift`, `degree` or `pairwise` already set
to zero are left out. The tests of a term's effect are in the form of `rank_scores`, where they can.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from vqrmodels._errors import InputError
from vqrmodels._fit.estimation import explained
from vqrmodels._fit.functionals import LinearFunctional
from vqrmodels._grid.polynomials import Powers, coefficients, monomials
from vqrmodels._inference.wald import WaldTest, wald_test
from vqrmodels._results.effects.coefficients import unit_rows
from vqrmodels._results.effects.rank_scores import rank_score_test
from vqrmodels._results.fitted import Fitted, rank_label
from vqrmodels._results.fitting import alone
from vqrmodels._results.notes.caveats import notes_on
from vqrmodels._results.notes.topics import Topic
from vqrmodels._types import Matrix, RankLike

# Monomials in two ranks, as tuples of axes: u0 u1, u0^2 u1, u0 u1^2 and u0^2 u1^2.
_INTERACTIONS = [(0, 1), (0, 0, 1), (0, 1, 1), (0, 0, 1, 1)]
_MOST_EFFECTS = 2000  # coefficients of fixed effects in one test
_FEW_UNITS = 4.0
_IMPOSED = 1e-8  # a restriction that adds less to the others holds by construction


class HypothesisMethods:
    """The part of `VQRResults` that tests hypotheses about all ranks."""

    _fitted: Fitted

    def test_no_effect(
        self, term: str | Sequence[str] | None = None, *, outcome: str | int | None = None
    ) -> WaldTest:
        """Test that `term` has no effect at any rank.

        This is a rank-score test, which fits the model again without the term. Results without
        their rows give a Wald test.

        Parameters
        ----------
        term : str or list of str, optional
            A term, a column, a covariate inside terms (all of a spline's columns), or a list of
            these. The default is every covariate.
        outcome : str or int, optional
            Test the effect on this outcome's own distribution, by name or position. The default is
            on all of them jointly.

        Returns
        -------
        WaldTest
            With `null`, `statistic`, `df` and `pvalue`.

        Examples
        --------
        In this simulation z1 moves the outcomes, and a column of noise does not.

        >>> import numpy as np
        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> data["noise"] = np.random.default_rng(1).normal(size=1000)
        >>> res = VQR.from_formula("y1 + y2 ~ z1 + noise", data, grid=4).fit()
        >>> [round(res.test_no_effect(term).pvalue, 2) for term in ("z1", "noise")]
        [0.0, 0.96]
        """
        fitted = self._fitted
        subject = _subject(fitted, term, outcome)
        null = f"{subject.name} has no effect{subject.on} at any rank"
        return _test_of_effect(fitted, null, subject, as_shift=False)

    def test_constant_effect(
        self, term: str | Sequence[str] | None = None, *, outcome: str | int | None = None
    ) -> WaldTest:
        """Test that the effect of `term` is the same at all ranks: a pure shift of location.

        This is a rank-score test, which fits the model again with the term as a shift. Results
        without their rows give a Wald test.

        Parameters
        ----------
        term : str or list of str, optional
            As for `test_no_effect`.
        outcome : str or int, optional
            As for `test_no_effect`.

        Returns
        -------
        WaldTest

        Examples
        --------
        In this simulation z1 spreads the outcomes, so it is rejected as a pure shift.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> test = res.test_constant_effect("z1")
        >>> test.null, round(test.pvalue, 3)
        ('the effect of z1 is the same at all ranks', 0.0)
        """
        fitted = self._fitted
        subject = _subject(fitted, term, outcome)
        null = f"the effect of {subject.name}{subject.on} is the same at all ranks"
        return _test_of_effect(fitted, null, subject, as_shift=True)

    def test_equal_ranks(
        self,
        u1: RankLike,
        u2: RankLike,
        term: str | Sequence[str] | None = None,
        *,
        outcome: str | int | None = None,
    ) -> WaldTest:
        """Test that the effect of `term` is the same at two ranks, as R's ``anova.rq`` does.

        Parameters
        ----------
        u1, u2 : array_like, (d,)
            The two ranks.
        term : str or list of str, optional
            As for `test_no_effect`.
        outcome : str or int, optional
            As for `test_no_effect`.

        Returns
        -------
        WaldTest

        Examples
        --------
        In this simulation the effect of z1 on y1 changes with the rank of y1, and not with that of
        y2.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> round(res.test_equal_ranks([0.25, 0.5], [0.75, 0.5], "z1", outcome="y1").pvalue, 2)
        0.0
        >>> round(res.test_equal_ranks([0.5, 0.25], [0.5, 0.75], "z1", outcome="y1").pvalue, 2)
        0.15
        """
        fitted = self._fitted
        subject = _subject(fitted, term, outcome)
        first = fitted.rank(u1)
        second = fitted.rank(u2)
        if (first == second).all():
            raise InputError("u1 and u2 are the same rank. Give two different ones.")
        one = fitted.map.quantiles(first, subject.rows)
        other = fitted.map.quantiles(second, subject.rows)
        change = replace(one, points=one.points - other.points, trend=np.zeros(len(one)))
        # A coarse grid may give a coefficient the same value at both ranks. That is no evidence.
        moves = abs(change.points).sum(axis=1) > 1e-9 * abs(one.points).sum(axis=1)
        chosen = np.isin(np.arange(len(change)) % fitted.grid.d, subject.outcomes)
        ranks = f"{rank_label(first)} and {rank_label(second)}"
        null = f"the effect of {subject.name}{subject.on} is the same at {ranks}"
        linear = change[np.flatnonzero(moves & chosen)]
        return _test(fitted, null, linear, subject.columns, subject.outcomes)

    def test_independence(
        self, first: str | int | None = None, second: str | int | None = None
    ) -> WaldTest:
        """Test that two outcomes are independent given the covariates.

        With more outcomes or scattered grid points, the pair is refitted alone on a uniform grid,
        and tested with the sandwich covariance.

        Parameters
        ----------
        first, second : str or int, optional
            The outcomes, by name or position. Needed with more than two.

        Returns
        -------
        WaldTest

        Examples
        --------
        In this simulation the outcomes are dependent.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> test = res.test_independence()
        >>> test.null, round(test.pvalue, 3)
        ('y1 and y2 are independent given the covariates', 0.0)
        """
        fitted = self._fitted
        d = fitted.grid.d
        if first is None and second is None and d == 2:
            first = 0
            second = 1
        if d < 2 or first is None or second is None:
            raise InputError(f"Name two of the outcomes {fitted.design.outcomes}.")
        pair = [fitted.spec.outcome(first), fitted.spec.outcome(second)]
        if pair[0] == pair[1]:
            raise InputError("Name two different outcomes.")
        names = " and ".join(fitted.design.outcomes[j] for j in pair)
        # Given x, two outcomes are independent just when their potential is a sum of one function
        # of each rank. That holds for the pair alone and a product reference, so refit any other.
        if d > 2 or fitted.grid.shape is None:
            fitted.covariance.require()
            purpose = "Testing independence with this reference or more outcomes"
            fitted = alone(fitted, tuple(sorted(pair)), purpose)
        fit = coefficients(fitted.grid, [*monomials(2, 3), (0, 0, 1, 1)], fitted.grid.mass)
        null = f"{names} are independent given the covariates"
        space = fitted.map.coordinates.space
        parts = [(powers, 0) for powers in _INTERACTIONS if powers in fit]
        # Term 0 is the mean row. The others let the dependence vary with the covariates, if the
        # covariance has the degrees of freedom to weigh them and keep some power.
        most = max(fitted.covariance.most_restrictions / 2, 1)
        if len(parts) + space.varying - 1 <= most:
            parts += [((0, 1), term) for term in range(1, space.varying) if (0, 1) in fit]
        else:
            if space.varying > 1:
                null += " (tested at their mean, for want of degrees of freedom)"
            parts = parts[: int(most)]
        terms = np.zeros((len(parts), space.dense + space.groups))
        terms[np.arange(len(parts)), [term for _, term in parts]] = 1.0
        points = np.reshape([fit[powers] for powers, _ in parts], (len(parts), fitted.grid.m))
        linear = LinearFunctional(sparse.csr_array(points), terms, np.zeros(len(parts)), space)
        return _test(fitted, null, linear, list(range(fitted.design.n_formula)), [0, 1])


class _Subject(NamedTuple):
    """What a test is about. `rows` are changes of the design row that span the terms' effect."""

    name: str
    rows: Matrix
    columns: list[int]
    outcomes: list[int]
    on: str
    """Words that name the outcome, if one was chosen."""


def controls_do_nothing(fitted: Fitted, null: str) -> WaldTest:
    """The test of no effect, for all the columns that hold a first stage's residual."""
    names = [fitted.design.columns[k] for k in _of_controls(fitted)]
    return _test_of_effect(fitted, null, _subject(fitted, names, None), as_shift=False)


def _of_controls(fitted: Fitted) -> list[int]:
    return [k for name in fitted.design.controls for k in fitted.design.columns_involving(name)]


def _test_of_effect(fitted: Fitted, null: str, subject: _Subject, as_shift: bool) -> WaldTest:
    """The rank-score test that the subject does nothing, or only shifts; failing that, Wald's."""
    fitted.covariance.require()
    columns = subject.columns
    obstacle = None
    if fitted.spec.sample is None:
        obstacle = "remove_data() has dropped the rows"
    elif not np.isin(columns, fitted.design.dense_columns).all():
        obstacle = "it tests fixed effects"
    elif fitted.design.controls and (as_shift or not set(_of_controls(fitted)) <= set(columns)):
        obstacle = "it must count the first stage's error"
    if obstacle is not None:
        linear = _parts(fitted, subject, lowest=1 + as_shift)
        test = _test(fitted, null, linear, columns, subject.outcomes)
        note = (
            f"This is a Wald test and not a rank-score test, because {obstacle}. It rejects too "
            "often with skewed covariates, and has little power with few clusters."
        )
        return replace(test, _notes=(note, *test._notes))

    tested = fitted
    if len(subject.outcomes) < fitted.grid.d:
        tested = alone(fitted, tuple(subject.outcomes), "A rank-score test")
    with explained("The test"):
        found = rank_score_test(tested, columns, _tested_monomials(tested.grid.d), as_shift)
    if found is None:
        raise _nothing_to_test(null)
    topics = Topic.ESTIMATES | Topic.OFF_CENTRE | Topic.DEPENDENCE
    notes = notes_on(fitted, topics, columns, subject.outcomes)
    pvalue = found.pvalue
    if fitted.covariance.rests_on_one(fitted.solution.coordinates.terms.of_rows(subject.rows)):
        pvalue = np.nan
        notes.insert(0, "What is tested rests on one cluster, so no p-value is given.")
    elif found.units < _FEW_UNITS:
        few = f"In effect this test rests on {found.units:.1f} clusters or rows"
        notes.insert(0, f"{few}, so it can hardly reject, whatever the truth.")
    return WaldTest(null, found.statistic, found.df, pvalue, tuple(notes), "Rank score")


def _nothing_to_test(null: str) -> InputError:
    return InputError(
        f"There is nothing to test: the model itself imposes that {null}. A term of shift, or "
        "any term under degree=0, has one coefficient for all ranks. To test that, fit it in "
        "the formula with a higher degree or none, or see diagnostics()."
    )


def _test(
    fitted: Fitted, null: str, linear: LinearFunctional, columns: list[int], outcomes: list[int]
) -> WaldTest:
    """The Wald test, with the notes that bear on these design columns and outcomes."""
    if np.isnan(linear.trend).any():
        raise InputError("Some of these fixed effects are not identified. Test other terms.")
    if not len(linear):
        raise InputError("The grid is too coarse to tell these ranks apart. Use a finer one.")
    linear = _not_imposed(linear)
    if not len(linear):
        raise _nothing_to_test(null)
    notes = notes_on(fitted, Topic.ALL & ~Topic.SAMPLE, columns, outcomes)
    return wald_test(null, linear, fitted.solution.potentials, fitted.covariance, notes)


def _not_imposed(linear: LinearFunctional) -> LinearFunctional:
    """As many of the functions as are linearly independent on the potentials' subspaces."""
    if linear.space.size == linear.space.free_size:
        return linear
    terms = sparse.csr_array(linear.terms)
    sizes = np.sqrt(linear.points.power(2).sum(axis=1) * terms.power(2).sum(axis=1))
    weights = linear.weights() / sizes[:, None]
    weights = weights[:, weights.any(axis=0)]
    if not weights.size:
        return linear[:0]
    # QR with column pivoting reveals the rank, and puts independent functions first.
    triangle, order = linalg.qr(weights.T, mode="r", pivoting=True)
    return linear[np.sort(order[: np.sum(np.abs(np.diag(triangle)) > _IMPOSED)])]


def _subject(fitted: Fitted, term: Any, outcome: Any) -> _Subject:
    """The effect of one term, of several, or of all; on one outcome, or on all.

    Where the columns span the constant, as in ``0 + C(group)``, the effect is their differences.
    Fixed effects are tested only by name.
    """
    design = fitted.design
    terms = fitted.solution.coordinates.terms
    if term is None:
        name = "every covariate but the fixed effects" if terms.levels else "every covariate"
        columns = terms.dense
    else:
        listed = list(term) if isinstance(term, list | tuple) else [term]
        name = ", ".join(map(str, listed))
        columns = np.unique([column for each in listed for column in design.columns_of(each)])
    effects = np.setdiff1d(columns, terms.dense)
    if len(effects) * fitted.grid.d > _MOST_EFFECTS:
        raise InputError(
            f"{name} has {len(effects) * fitted.grid.d:,} coefficients: a joint test of more than "
            f"{_MOST_EFFECTS:,} fixed effects cannot be trusted. Test other terms."
        )
    chosen = np.isin(terms.dense, columns)
    constant = terms.basis[:, 0]
    rows = np.eye(len(constant))[chosen]
    if not constant[~chosen].any() and (len(rows) > 1 or term is None):
        rows = linalg.null_space(constant[None, chosen]).T @ rows
    if not len(rows) + len(effects):
        raise InputError("There is no term to test: the model has only an intercept.")
    if len(rows):
        # The same span, orthonormal in x, so that the test is as well conditioned as the fit.
        triangle = np.linalg.qr((rows @ terms.basis).T, mode="r")
        rows = linalg.solve_triangular(triangle, rows, trans="T")
    if terms.levels:
        parts = sparse.csr_array(rows) @ unit_rows(design, terms.dense), unit_rows(design, effects)
        rows = sparse.csr_array(sparse.vstack(parts))
    if outcome is None:
        return _Subject(name, rows, columns.tolist(), list(range(fitted.grid.d)), "")
    place = fitted.spec.outcome(outcome)
    return _Subject(name, rows, columns.tolist(), [place], f" on {design.outcomes[place]}")


def _parts(fitted: Fitted, subject: _Subject, lowest: int) -> LinearFunctional:
    """The polynomial parts of the subject's potentials, from degree `lowest` up.

    An outcome's coefficient is the potential's derivative in its rank, so only the parts that hold
    that rank bear on it.
    """
    d = fitted.grid.d
    fit = coefficients(fitted.grid, _tested_monomials(d), fitted.grid.mass)
    kept = [powers for powers in fit if len(powers) >= lowest and set(powers) & {*subject.outcomes}]
    weights = np.array([fit[powers] for powers in kept]).reshape(len(kept), fitted.grid.m)
    slopes = np.array([[powers == (j,) for j in range(d)] for powers in kept], float)
    return fitted.map.shapes(weights, subject.rows, slopes.reshape(len(kept), d))


def _tested_monomials(d: int) -> list[Powers]:
    """The more outcomes, the lower the order, so that the restrictions stay few."""
    if d >= 4:  # location and spread, but not the dependence of every pair
        return [*monomials(d, 1), *((j, j) for j in range(d))]
    own_degrees = {1: [3, 4], 2: [3], 3: []}[d]
    return [*monomials(d, 2), *((j,) * degree for degree in own_degrees for j in range(d))]
