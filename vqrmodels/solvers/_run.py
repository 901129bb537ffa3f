"""Solve a `LinearProgram` on any backend, and turn every way of failing into a clear error."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from vqrmodels._errors import InputError, SolverError, TimeLimitError, VQRError
from vqrmodels._numerics.linear_program import LinearProgram, LinearSolution
from vqrmodels._types import Array
from vqrmodels.solvers import _output
from vqrmodels.solvers._adapter import PyomoBackend
from vqrmodels.solvers._builtin import FEASIBILITY_TOLERANCE, BuiltinBackend
from vqrmodels.solvers._deadline import Deadline, Expired
from vqrmodels.solvers._protocol import Backend, Outcome

# How long past its limit a third-party backend gets to stop by itself and clean up.
_GRACE_SECONDS = 0.55


def solve(
    backend: Backend,
    lp: LinearProgram,
    *,
    options: Mapping[str, Any] | None,
    time_limit: float | None,
    log: bool,
) -> LinearSolution:
    """The backend's claimed optimum of `lp`: complete and finite, but not certified."""
    from vqrmodels.solvers._program import collector_paused

    options = _checked(options)
    deadline = Deadline(time_limit)
    reduced, rows, columns = _without_empty(lp)
    # The model is freed before the collector is back, which would scan it twice or more.
    with collector_paused() if isinstance(backend, BuiltinBackend) else contextlib.nullcontext():
        solution = _through_pyomo(backend, reduced, options, deadline, log)
    if solution is None:
        raise TimeLimitError(
            f"The time limit ran out in the solver {backend.name!r}. "
            "Raise time_limit, or use a coarser grid."
        )
    return _with_empty(backend, lp, solution, rows, columns)


def _with_empty(
    backend: Backend, lp: LinearProgram, solution: LinearSolution, rows: Array, columns: Array
) -> LinearSolution:
    """The solution of `lp`, from that of the `rows` and `columns` that `_without_empty` kept."""
    # An empty column goes to whichever bound its cost prefers, and an empty row has no price.
    values = np.where(lp.cost < 0, lp.upper, 0.0)
    duals = np.zeros(len(rows))
    values[columns] = solution.values
    duals[rows] = solution.duals
    for kind, found in (("values", values[columns]), ("duals", duals[rows])):
        if count := np.count_nonzero(~np.isfinite(found)):
            raise _failure(backend, f"left {count} of {len(found)} {kind} missing or not finite")
    if not np.isfinite(values).all():
        raise _failure(backend, "was given an unbounded program")
    # An empty row's left-hand side is zero, so its right-hand side alone says whether it holds.
    violations = np.where(np.arange(len(rows)) < lp.equalities, np.abs(lp.rhs), -lp.rhs)
    if (violations[~rows] > FEASIBILITY_TOLERANCE).any():
        raise _failure(backend, "was given an infeasible program")
    return LinearSolution(values, duals)


def _through_pyomo(
    backend: Backend, lp: LinearProgram, options: dict[str, Any], deadline: Deadline, log: bool
) -> LinearSolution | None:
    """Build the model, have it solved, and read it; None if the time runs out."""
    from vqrmodels.solvers import _program

    try:
        model = _program.build(lp, deadline)
        outcome = _call(backend, model, options, deadline.remaining(), log)
    except Expired:
        return None
    if outcome.status == "time_limit":
        return None
    if outcome.status != "optimal":
        words = f" ({outcome.message})" if outcome.message else ""
        raise _failure(backend, f"ended with status {outcome.status!r}{words}")
    try:
        solution = LinearSolution(*_program.read(model))
    except (AttributeError, TypeError, ValueError) as error:
        raise _failure(backend, f"returned an unreadable solution ({error})") from error
    if (len(solution.duals), len(solution.values)) != lp.matrix.shape:
        raise _failure(backend, "returned an unreadable solution (the program's size changed)")
    return solution


def _checked(options: object) -> dict[str, Any]:
    if options is None:
        return {}
    if not isinstance(options, Mapping) or not all(isinstance(name, str) for name in options):
        raise InputError(f"solver_options must map option names to values, but is {options!r}.")
    return dict(options)


def _without_empty(lp: LinearProgram) -> tuple[LinearProgram, Array, Array]:
    """`lp` less its empty rows and columns, which Pyomo's writers drop, and masks of the rest."""
    matrix = sparse.csr_array(lp.matrix, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    rows = np.diff(matrix.indptr) > 0
    columns = np.bincount(matrix.indices, minlength=matrix.shape[1]) > 0
    if not rows.any():
        # Solvers refuse an empty program, but must still check the options: pose z = 0.
        trivial = LinearProgram(
            cost=np.ones(1),
            matrix=sparse.csr_array([[1.0]]),
            rhs=np.zeros(1),
            equalities=1,
            upper=np.ones(1),
        )
        return trivial, rows, columns
    reduced = LinearProgram(
        cost=lp.cost[columns],
        matrix=matrix if rows.all() and columns.all() else matrix[rows][:, columns],
        rhs=lp.rhs[rows],
        equalities=int(rows[: lp.equalities].sum()),
        upper=lp.upper[columns],
        start=None if lp.start is None else lp.start[columns],
    )
    return reduced, rows, columns


def _call(
    backend: Backend, model: Any, options: dict[str, Any], seconds: float | None, log: bool
) -> Outcome:
    def work() -> Outcome:
        return backend.solve(model, options=options, time_limit=seconds, log=log)

    try:
        keeps_to_limit = isinstance(backend, BuiltinBackend) or type(backend) is PyomoBackend
        if seconds is None or keeps_to_limit:
            outcome = work()
        else:
            outcome = _supervised(work, Deadline(seconds + _GRACE_SECONDS))
    except (VQRError, Expired):
        raise
    except (Exception, SystemExit) as error:
        raise _failure(backend, f"crashed ({type(error).__name__}: {error})") from error
    if not isinstance(outcome, Outcome):
        raise _failure(backend, f"returned a {type(outcome).__name__} in place of an Outcome")
    return outcome


def _supervised(work: Callable[[], Outcome], deadline: Deadline) -> Outcome:
    """Leave a third party's solve behind if it overruns, but not while it holds our output."""
    before = _output.destination()
    ended = threading.Event()

    def watched() -> Outcome:
        try:
            return work()
        finally:
            ended.set()

    try:
        return deadline.run(watched)
    except (Expired, KeyboardInterrupt):
        Deadline(None).wait_until(lambda: ended.is_set() or _output.destination() == before)
        raise


def _failure(backend: Backend, what: str) -> SolverError:
    return SolverError(
        f"The solver {backend.name!r} {what}. Pass solver_log=True to see its log, check any "
        "solver_options, or choose another solver from vqrmodels.available_solvers()."
    )
