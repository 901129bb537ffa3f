"""Whether a fit is a conditional quantile function: monotone, with ranks as the model says."""

from __future__ import annotations

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from vqrmodels._numerics.matrices import dense
from vqrmodels._results.diagnostics.held_out import usable_rows
from vqrmodels._results.diagnostics.moments import Moments
from vqrmodels._results.diagnostics.rank_tests import rank_tests
from vqrmodels._results.diagnostics.restriction_tests import restriction_tests
from vqrmodels._results.fitted import Fitted
from vqrmodels._results.notes import monotone
from vqrmodels._results.notes.caveats import notes_on
from vqrmodels._results.notes.topics import Topic
from vqrmodels._tables import Number, Report, Table, facts
from vqrmodels._types import Array, ArrayLike, DataLike, Matrix

_MOST_ROWS = 2000
_REJECTED = 0.05
_ADVICE = {
    "pairwise": "The outcomes depend on each other in more than pairs. Check that findings hold in "
    "a fit of fewer outcomes.",
    "degree": "The coefficients vary over the ranks by more than degree allows. Raise it.",
    "shift": "Some shift term changes the outcomes' spread or dependence. Move it to the formula.",
}
_SPREAD = (
    "The outcomes' spread differs between the groups of {term}. Each rank's coefficients are then "
    "those of a typical group, so cluster the errors by group. To give each group its own spread, "
    "move {term} to the formula and pass degree=1."
)


class DiagnosticMethods:
    """The part of `VQRResults` that checks the specification."""

    _fitted: Fitted

    def diagnostics(
        self, data: DataLike | None = None, *, weights: str | ArrayLike | None = None
    ) -> Diagnostics:
        """Where the fit is not monotone, tests on the ranks, and tests of any restriction.

        Parameters
        ----------
        data, weights
            As for `score`.

        Returns
        -------
        Diagnostics
            With `summary`, `tests`, and the shares of rows that are not monotone.

        Examples
        --------
        The formula is right for this simulation, and no test on new rows rejects it.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> new = datasets.simulate_location_scale(1000, seed=1).data
        >>> res.diagnostics(new).tests["pvalue"].round(2).to_dict()
        {'reference': 0.53, 'mean independence': 0.84, 'independence': 0.61}
        """
        return Diagnostics(self._fitted, data, weights)


class Diagnostics:
    """Checks of the specification. Get them from `VQRResults.diagnostics`.

    Two grid points are in violation at x if ``(Q(u, x) - Q(v, x))'(u - v) < 0``. Monotonicity is
    examined on a fixed random choice of at most 2,000 rows and 600 points; the tests use all rows.

    Attributes
    ----------
    share_not_monotone : float
        The share of rows with any violation. On a fine grid, noise alone gives most rows one.
    share_marked : float
        The share of rows where over 3% of the pairs of points are in violation.
    by_row : pandas.Series
        For each row examined, the share of the pairs of points in violation.
    by_rank : pandas.DataFrame
        The points, as ``u_<outcome>``, and the `share` of rows where each is in a violation.
    tests : pandas.DataFrame
        `statistic`, `df` and `pvalue` of each hypothesis; NaN where there is nothing to test.
        "reference": the ranks follow it. "mean independence": functions of the ranks are
        uncorrelated with the terms. "independence": also with curves and products of the terms. The
        fit imposes the first two on its own rows, so there they test only what a restriction leaves
        unimposed. Then a row "restriction: ..." for each of `pairwise`, `degree`, `shift` and the
        fixed effects that the model has: the restriction holds. On the fitted rows, the tests allow
        for the fit's clusters or serial dependence.

    Examples
    --------
    In this simulation z1 changes the outcomes' spread, so the test rejects it as a shift.

    >>> from vqrmodels import VQR, datasets
    >>> data = datasets.simulate_location_scale(1000, seed=0).data
    >>> res = VQR.from_formula("y1 + y2 ~ 1", data, shift="z1", grid=4).fit()
    >>> print(res.diagnostics().tests.loc["restriction: shift", "pvalue"].round(3))
    0.0
    """

    def __init__(
        self, fitted: Fitted, data: DataLike | None, weights: str | ArrayLike | None
    ) -> None:
        rows, index = usable_rows(fitted, data, weights, "diagnostics")
        self._held_out = data is not None
        self._nobs = len(index)
        moments = Moments(fitted, rows, self._held_out)
        tests = rank_tests(moments) | restriction_tests(moments, index)
        self.tests = pd.DataFrame(list(tests.values()), pd.Index(list(tests), name="test"))
        self._notes = _notes(fitted, self._held_out, self.tests)

        chosen = monotone.some(len(index), _MOST_ROWS)
        nodes = monotone.some_nodes(fitted)
        shares = _violations(fitted, rows.exog[chosen], nodes)
        of_pairs = shares.mean(axis=1)
        mass = rows.weights[chosen] / rows.weights[chosen].sum()
        self.share_not_monotone = float(np.average(of_pairs > 0, weights=mass))
        self.share_marked = float(np.average(of_pairs > monotone.MARKED, weights=mass))
        self.by_row = pd.Series(of_pairs, index[chosen], name="share")
        self.by_rank = fitted.rank_frame(nodes).assign(share=mass @ (shares > 0))

    def summary(self) -> Summary:
        """Tabulate the shares of rows that are not monotone, and the tests.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and has `as_latex`, `as_html` and `as_csv`.

        Examples
        --------
        Print the whole summary, or one of its tables. The first shows that this fit is monotone.

        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(1000, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> print(res.diagnostics().summary().tables[0])
        Monotonicity
        ================================================================================
        Rows examined:                1000
        Share with any violation:     0.000
        Share with over 3% of pairs:  0.000
        ================================================================================
        """
        shares = {
            "Rows examined": Number.whole(len(self.by_row)),
            "Share with any violation": Number.statistic(self.share_not_monotone),
            f"Share with over {monotone.MARKED:.0%} of pairs": Number.statistic(self.share_marked),
        }
        tests = [
            [name, Number.statistic(statistic), Number.whole(df), Number.statistic(pvalue)]
            for name, statistic, df, pvalue in self.tests.dropna().itertuples()
        ]
        title = f"Tests on the ranks of {self._nobs} {'new' if self._held_out else 'fitted'} rows"
        return Report(
            [facts("Monotonicity", shares), Table(title, ["", "chi2", "df", "P>chi2"], tests)],
            notes=self._notes,
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())


def _violations(fitted: Fitted, exog: Matrix, nodes: Array) -> Array:
    """`monotone.violations` at each design row, (rows, nodes)."""
    # A shift moves every quantile alike, so only distinct rows of the formula's columns matter.
    own = dense(exog, list(range(fitted.design.n_formula)))
    _, distinct, which = np.unique(own, axis=0, return_index=True, return_inverse=True)
    quantiles = monotone.at_nodes(fitted, exog[distinct], nodes)
    return np.array([monotone.violations(each, nodes) for each in quantiles])[which.ravel()]


def _notes(fitted: Fitted, held_out: bool, tests: pd.DataFrame) -> list[str]:
    """How to read the tests, and what to do about a rejected restriction."""
    notes = []
    inference = fitted.inference
    if not held_out:
        notes.append(
            "The fit imposes the reference and mean independence on its own rows, wholly or in "
            "part, so those tests may be conservative here. Pass held-out data to test them."
        )
    if inference.clusters is not None or inference.maxlags is not None:
        kind = "serial dependence" if inference.clusters is None else "clusters"
        notes.append(
            f"The tests take the new rows as independent, although the fit allows for {kind}."
            if held_out
            else f"The tests allow for {kind}: chi2 is the value that has the test's p-value."
        )
    # The three tests of the ranks come first, and then those named "restriction: ...".
    restrictions = tests["pvalue"].iloc[3:].rename(lambda name: name.partition(": ")[2])
    for name, pvalue in restrictions.items():
        if np.isnan(pvalue):
            notes.append(f"These rows and this grid leave no test of the restriction on {name}.")
        elif pvalue < _REJECTED:
            notes.append(_ADVICE.get(name, _SPREAD.replace("{term}", name)))
    return notes + notes_on(fitted, Topic.ESTIMATES | Topic.OFF_CENTRE)
