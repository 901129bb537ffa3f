"""From arrays and options to a solution: joins the numerical core to a backend."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from vqrmodels import _options
from vqrmodels._errors import InputError, SolverError, TimeLimitError, check_choice, warn
from vqrmodels._fit.forecast import slow_fit_note
from vqrmodels._fit.restriction import Restriction
from vqrmodels._fit.specification import ScaledRows
from vqrmodels._grid.base import Grid
from vqrmodels._numerics.linear_program import LinearProgram, LinearSolution
from vqrmodels._runtime.blas import one_blas_thread
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._transport import entropic, outliers
from vqrmodels._transport.canonical import in_use
from vqrmodels._transport.coordinates import Coordinates, condition, space_of
from vqrmodels._transport.entropic_fit import solve_entropic
from vqrmodels._transport.exact import solve_exact
from vqrmodels._transport.pairs import Pairs
from vqrmodels._transport.problem import Problem
from vqrmodels._transport.space import Space
from vqrmodels._transport.terms import TermBasis
from vqrmodels._types import Array
from vqrmodels.solvers import Backend, _registry, _run

_DEFAULT_WIDTH = 0.5  # of the entropic fit, as a share of the problem's `usual_gap`
_MOST_INFLATION = 10.0  # how many times outliers may inflate the residuals' scale without a word


@dataclass(frozen=True)
class Settings:
    """How to solve. `solver` is a backend or its name."""

    solver: Any = "highs"
    method: str = "exact"
    epsilon: float | None = None
    screen: bool = True
    solver_options: Mapping[str, Any] | None = None
    solver_log: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.solver, float):
            raise InputError("fit() takes no quantile: it covers all ranks. Use fit().at(u).")
        check_choice("method", self.method, ["exact", "entropic"])
        _options.flag("screen", self.screen)
        _options.flag("solver_log", self.solver_log)
        if self.solver_options is not None and not isinstance(self.solver_options, Mapping):
            raise InputError("solver_options must be a mapping from option names to values.")
        if self.epsilon is not None:
            _options.positive("epsilon", self.epsilon)
            if self.method == "exact":
                raise InputError("epsilon applies to method='entropic' only. Add that, or drop it.")
        if self.method == "entropic":
            for name in ("solver", "screen", "solver_options", "solver_log"):
                if getattr(self, name) not in (getattr(Settings, name), {}):
                    raise InputError(
                        f"{name} applies to method='exact' only: the entropic fit solves no "
                        "linear program. Leave it out."
                    )

    @property
    def solver_name(self) -> str:
        return self.solver if isinstance(self.solver, str) else str(self.solver.name)


@dataclass(frozen=True, eq=False)
class Solution:
    """`potentials` are the unknowns of ``coordinates.space``; they leave out its trend.

    `residual_scale`, that of least squares, is the unit of `duality_gap` and `epsilon`. `coupling`
    is None for an entropic fit, whose plan follows from its potentials.
    """

    coordinates: Coordinates
    potentials: Array
    objective: float
    duality_gap: float
    residual_scale: float
    epsilon: float | None
    coupling: sparse.csr_array | None

    def problem(self, data: ScaledRows, grid: Grid) -> tuple[Problem, Array]:
        """The problem that `data` pose in these coordinates, and the unknowns solved for."""
        problem = self.coordinates.problem(*_arrays(data, self.coordinates.terms, grid))[0]
        return problem, self.coordinates.reduce(self.potentials) - problem.mass_offset(self.width)

    @property
    def width(self) -> float:
        """`epsilon` in the problem's units; zero for an exact fit."""
        return (self.epsilon or 0.0) * self.residual_scale / self.coordinates.score_unit

    def plan(self, data: ScaledRows, grid: Grid) -> sparse.csr_array:
        """The coupling, m x n."""
        if self.coupling is not None:
            return self.coupling
        with explained("The entropic coupling"):
            problem, theta = self.problem(data.positive(), grid)
            shares = entropic.shares(problem, theta, self.width, entropic.FINE.value)
        masses = shares.with_values(shares.values * problem.weights[shares.rows])
        return _coupling(masses, data, self.coordinates)


@contextlib.contextmanager
def explained(what: str) -> Iterator[None]:
    """Run numerical work on one BLAS thread, with its failures put in our own words."""
    try:
        with one_blas_thread():
            yield
    except MemoryError as error:
        raise SolverError(
            f"{what} ran out of memory ({error}). Use a coarser grid or fewer terms."
        ) from error
    except (np.linalg.LinAlgError, FloatingPointError) as error:
        raise SolverError(
            f"{what} failed numerically ({error}). Look for extreme covariates, or outcomes on "
            "very different scales (see scale=), or use a coarser grid."
        ) from error


def space_for(restriction: Restriction, terms: TermBasis, grid: Grid) -> Space:
    """The unknowns that a restriction leaves."""
    # How many basis functions each term may use: the intercept, the formula's others, the shifts.
    functions = [restriction.constant]
    functions += [restriction.terms] * (restriction.n_formula - 1)
    functions += [grid.d] * (terms.width - restriction.n_formula)
    return space_of(grid.points, grid.mass, restriction.basis, functions, terms.levels)


def estimate(
    data: ScaledRows,
    grid: Grid,
    settings: Settings,
    monitor: Monitor,
    start: Solution | None = None,
) -> Solution:
    """Fit `data`; `start` is a solution on the same rows with other weights."""
    return estimate_with_problem(data, grid, settings, monitor, start)[0]


def estimate_with_problem(
    data: ScaledRows,
    grid: Grid,
    settings: Settings,
    monitor: Monitor,
    start: Solution | None = None,
) -> tuple[Solution, Problem]:
    """`estimate`, and the problem that it solved, which a `Solution` is too long-lived to hold."""
    backend = _registry.resolve(settings.solver) if settings.method == "exact" else None
    rows = data.positive()
    rows.size.check(grid.m)
    if not settings.screen:
        rows.size.check_whole(grid.m, solved=True)
    with explained("The fit"):
        posed = _pose(rows, grid, settings, monitor, start)
        # Far rows are pulled in less and less, until doing so no longer changes the solution.
        far_row_error = None
        for limit in (each for each in outliers.LIMITS if each >= posed.coordinates.limit):
            attempt = _Attempt(data, grid, posed.with_limit(limit), monitor, start)
            try:
                if backend is None:
                    return attempt.entropic(settings.epsilon), posed.problem
                return attempt.exact(backend, settings), posed.problem
            except outliers.FarRowError as error:
                far_row_error = error
            except (SolverError, np.linalg.LinAlgError, FloatingPointError) as error:
                # With a far row barely pulled in, a numerical failure is most likely its doing.
                if far_row_error is None or isinstance(error, TimeLimitError):
                    raise
    assert far_row_error is not None
    raise far_row_error


class _Posed(NamedTuple):
    """A problem in its coordinates. `y` are its residuals before far rows were pulled in."""

    coordinates: Coordinates
    residual_scale: float
    problem: Problem
    y: Array

    def with_limit(self, limit: float) -> _Posed:
        """The same, with the far rows pulled in to `limit`."""
        if limit == self.coordinates.limit:
            return self
        problem = replace(self.problem, y=outliers.pull_in(self.y, self.problem.points, limit))
        return self._replace(coordinates=replace(self.coordinates, limit=limit), problem=problem)


def _arrays(
    data: ScaledRows, terms: TermBasis, grid: Grid
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """The leading arguments of `condition` and of `Coordinates.problem`."""
    x, groups = terms.of_complete_rows(data.exog)
    return data.endog, x, groups, data.weights, grid.points, grid.mass


def _pose(
    rows: ScaledRows, grid: Grid, settings: Settings, monitor: Monitor, start: Solution | None
) -> _Posed:
    """The problem of rows of positive weight, in the coordinates of `start` or else in new ones."""
    if start is not None:
        problem, y = start.coordinates.problem(*_arrays(rows, start.coordinates.terms, grid))
        return _Posed(start.coordinates, start.residual_scale, problem, y)
    restriction = rows.restriction
    share = rows.weights / rows.weights.sum()
    terms = TermBasis.of(rows.exog, share, restriction.n_formula, restriction.fixed_effects)
    terms = terms.net_of_effects(rows.exog, share, restriction.n_formula, monitor)
    space = space_for(restriction, terms, grid)
    if note := slow_fit_note(len(share), space, settings.method == "exact"):
        warn(note)
    arrays = _arrays(rows, terms, grid)
    coordinates, scale = condition(*arrays, terms, space, monitor)
    width = (settings.epsilon or 0.0) * scale / coordinates.score_unit
    if scale > _MOST_INFLATION * coordinates.unit and width > 1:
        warn(
            f"epsilon is in units of the residuals' root mean square, which outliers make "
            f"{scale / coordinates.unit:.3g} times that of the other rows, so this fit is smoothed "
            "that much more. Leave epsilon out for a default that outliers do not move."
        )
        # At this width, no row is far out.
        coordinates, scale = condition(*arrays, terms, space, monitor, resistant=False)
    return _Posed(coordinates, scale, *coordinates.problem(*arrays))


class _Attempt:
    """A fit with the far rows pulled in. It raises `FarRowError` if that changed the solution."""

    def __init__(
        self, data: ScaledRows, grid: Grid, posed: _Posed, monitor: Monitor, start: Solution | None
    ) -> None:
        self._data = data
        self._grid = grid
        self._monitor = monitor
        self._coordinates, self._scale, self._problem, self._y = posed
        self._start = None if start is None else posed.coordinates.reduce(start.potentials)
        self._far = np.zeros(self._problem.n, bool)
        if self._y is not self._problem.y:
            self._far = (self._y != self._problem.y).any(axis=1)

    def exact(self, backend: Backend, settings: Settings) -> Solution:
        problem = self._problem
        monitor = self._monitor
        order = self._coordinates.order

        def solve(program: LinearProgram) -> LinearSolution:
            options = settings.solver_options
            log = settings.solver_log
            return _run.solve(
                backend, program, options=options, time_limit=monitor.check(), log=log
            )

        optimum = solve_exact(
            problem,
            solve,
            lambda: self._grid.roughness()[:, order],
            monitor,
            settings.screen,
            self._start,
        )
        plan = optimum.plan
        if self._far.any():
            self._check_far_rows(self._y, optimum.theta, in_use(plan.take(self._far)))
        value = float(plan.values @ plan.dot_by_pair(self._y, problem.points))
        coupling = _coupling(plan, self._data, self._coordinates)
        return self._solution(optimum.theta, value, optimum.gap, None, coupling)

    def entropic(self, epsilon: float | None) -> Solution:
        problem = self._problem
        unit = self._coordinates.score_unit / self._scale
        epsilon = epsilon or _DEFAULT_WIDTH * problem.usual_gap * unit
        width = epsilon / unit
        theta, means, gap = solve_entropic(problem, width, self._start, self._monitor)
        if self._far.any():
            solved = theta - problem.mass_offset(width)
            near = entropic.shares(problem.take(self._far), solved, width, entropic.FINE.value)
            self._check_far_rows(self._y - problem.y, np.zeros(len(theta)), near)
        value = problem.weights @ np.einsum("ij,ij->i", means, self._y)
        return self._solution(theta, value, gap, epsilon, None)

    def _check_far_rows(self, y: Array, theta: Array, used: Pairs) -> None:
        """Raise `FarRowError` if a far row, left where it is, would not keep its `used` pairs."""
        wrong = outliers.misplaced(self._problem, y, theta, used, np.flatnonzero(self._far))
        if len(wrong):
            sizes = np.abs(self._y[wrong])
            row, outcome = np.unravel_index(np.argmax(sizes), sizes.shape)
            raise outliers.FarRowError(wrong[row], outcome)

    def _solution(
        self,
        theta: Array,
        value: float,
        gap: float,
        epsilon: float | None,
        coupling: sparse.csr_array | None,
    ) -> Solution:
        coordinates = self._coordinates
        data = self._data
        scale = self._scale
        mean = data.weights / data.weights.sum() @ data.endog
        # The problem has centred ranks, so E[U'Y] is its value plus E[U]'E[Y].
        centred_value = value / self._problem.n * coordinates.score_unit
        objective = centred_value + coordinates.grid_centre @ mean
        gap *= coordinates.score_unit / scale
        potentials = coordinates.restore(theta)
        return Solution(coordinates, potentials, float(objective), gap, scale, epsilon, coupling)


def _coupling(plan: Pairs, data: ScaledRows, coordinates: Coordinates) -> sparse.csr_array:
    """A problem's plan, in the grid's order, over all rows, summing to one."""
    points = coordinates.order[plan.cells]
    rows = np.flatnonzero(data.weights)[plan.rows]
    shape = len(coordinates.order), len(data.weights)
    return sparse.csr_array((plan.values / len(plan.counts), (points, rows)), shape)
