"""HiGHS, in this process, through highspy."""

from __future__ import annotations

import contextlib
import importlib
import os
import threading
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from vqrmodels._errors import InputError, unknown
from vqrmodels._numerics.linear_program import LinearSolution
from vqrmodels.solvers._basis import BASIC, LOWER, UPPER, Basis, is_square, squared, suggested
from vqrmodels.solvers._builtin import FEASIBILITY_TOLERANCE, Answer, BuiltinBackend
from vqrmodels.solvers._deadline import Deadline, Expired
from vqrmodels.solvers._protocol import Outcome, Status

if TYPE_CHECKING:
    from vqrmodels.solvers._matrix_form import MatrixForm

T = TypeVar("T")

# These sets only help speed or accuracy, so a HiGHS that lacks one of them goes without.
_DEFAULTS = {
    "primal_feasibility_tolerance": FEASIBILITY_TOLERANCE,
    "dual_feasibility_tolerance": FEASIBILITY_TOLERANCE,
    "small_matrix_value": 1e-12,
    "threads": 1,
    # Otherwise the solution comes from updated factors, and loses up to five digits.
    "no_unnecessary_rebuild_refactor": False,
}
# Presolve finds little in a transport program, and cannot be interrupted.
_COLD = {"solver": "ipm", "run_crossover": "on", "presolve": "off"}
# Let HiGHS choose primal or dual, and price by Devex: steepest-edge weights cost a solve per row.
_WARM = {"solver": "simplex", "simplex_strategy": 0, "simplex_dual_edge_weight_strategy": 1}
# On a basis with more rows, that last factorisation is half of a warm solve. HiGHS still makes it
# if its own test of the updated factors fails.
_MANY_ROWS = 5000
_WARM_AND_LARGE = {**_WARM, "no_unnecessary_rebuild_refactor": True}
_FACTORISE_ONLY = {**_WARM, "simplex_iteration_limit": 0}
_STATUSES: dict[str, Status] = {
    "kOptimal": "optimal",
    "kModelEmpty": "optimal",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
    "kTimeLimit": "time_limit",
}


class Highs(BuiltinBackend):
    """Simplex from the variables' initial values; without them, interior point and crossover."""

    name = "highs"
    install_hint = "pip install highspy"

    def available(self) -> bool:
        """Whether highspy imports."""
        try:
            importlib.import_module("highspy")
        except ImportError:
            return False
        return True

    def solve_form(
        self, form: MatrixForm, options: Mapping[str, Any], deadline: Deadline, log: bool
    ) -> Answer:
        """Solve warm if there is a start, and cold if there is none or it leads nowhere."""
        if (basis := suggested(form)) is not None:
            warm = _WARM_AND_LARGE if len(basis.rows) > _MANY_ROWS else _WARM
            outcome, solution = _run(form, basis, warm, options, deadline, log, _answer)
            if outcome.status in ("optimal", "time_limit"):
                return outcome, solution
        return _run(form, None, _COLD, options, deadline, log, _answer)


def completed_basis(form: MatrixForm, deadline: Deadline) -> Basis | None:
    """The suggested basis, made square by HiGHS' rank-revealing factorisation if it is not."""
    basis = suggested(form)
    if basis is None or is_square(basis):
        return basis
    if not Highs().available():
        return None
    return _run(form, basis, _FACTORISE_ONLY, {}, deadline, False, _basis)


def _run(
    form: MatrixForm,
    basis: Basis | None,
    preferences: Mapping[str, Any],
    options: Mapping[str, Any],
    deadline: Deadline,
    log: bool,
    read: Callable[[Any, MatrixForm], T],
) -> T:
    """Run HiGHS where the deadline and Ctrl-C can stop it, and `read` what it found."""
    import highspy

    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("log_to_console", False)
    if log:  # older releases call back only while the log also goes somewhere
        highs.setOptionValue("log_file", os.devnull)
    if (seconds := deadline.remaining()) is not None:
        highs.setOptionValue("time_limit", seconds)
    for name, value in {**_DEFAULTS, **preferences}.items():
        with contextlib.suppress(InputError):
            _set_option(highs, name, value)
    for name, value in options.items():
        _set_option(highs, name, value)
    if log:
        highs.cbLogging.subscribe(lambda event: print(event.message, end=""))
        highs.setOptionValue("output_flag", True)
    stopped = threading.Event()

    def poll(event: Any) -> None:
        if stopped.is_set():
            event.interrupt()

    highs.cbSimplexInterrupt.subscribe(poll)
    highs.cbIpmInterrupt.subscribe(poll)

    def work() -> T:
        # HiGHS keeps a scheduler per calling thread, so a new thread may set `threads` afresh.
        try:
            if basis is None:
                _pass_program(highs, form, None)
            else:
                _pass_program(highs, *squared(form, basis))
            if stopped.is_set():
                raise Expired
            highs.run()
            return read(highs, form)
        finally:
            highspy.Highs.resetGlobalScheduler(False)
            highs.clear()

    return deadline.run(work, stop=stopped.set)


def _set_option(highs: Any, name: str, value: object) -> None:
    import highspy

    if highs.getOptionType(name)[0] != highspy.HighsStatus.kOk:
        known = [each for each in dir(highspy.HighsOptions) if not each.startswith("_")]
        raise InputError(unknown("HiGHS option", name, known))
    # As text, HiGHS would read "1.5 s" as 1.5; as a number, pybind11 would read None as False.
    kind = type(highs.getOptionValue(name)[1])
    value = value.item() if isinstance(value, np.generic) else value
    if kind is float and type(value) is int:
        value = float(value)
    if type(value) is not kind:
        raise InputError(f"The HiGHS option {name!r} must be of type {kind.__name__}: {value!r}.")
    is_nan = value != value
    if is_nan or highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
        raise InputError(f"HiGHS does not accept {value!r} for its option {name!r}.")


def _pass_program(highs: Any, form: MatrixForm, basis: Basis | None) -> None:
    import highspy

    matrix = form.matrix
    rows, columns = matrix.shape
    entries = (matrix.nnz, matrix.indptr, matrix.indices, matrix.data)
    results = (
        highs.addVars(columns, form.lower, form.upper),
        highs.changeColsCost(columns, np.arange(columns, dtype=np.int32), form.cost),
        highs.addRows(rows, form.row_lower, form.row_upper, *entries),
    )
    if highspy.HighsStatus.kError in results:
        raise ValueError("HiGHS refused the program's coefficients")
    if basis is not None:
        kinds = highspy.HighsBasisStatus
        statuses = {LOWER: kinds.kLower, BASIC: kinds.kBasic, UPPER: kinds.kUpper}
        start = highspy.HighsBasis()
        start.col_status = [statuses[code] for code in basis.columns.tolist()]
        start.row_status = [statuses[code] for code in basis.rows.tolist()]
        start.alien = False  # it is square, so HiGHS need not factorise it just to check that
        highs.setBasis(start)


def _basis(highs: Any, form: MatrixForm) -> Basis | None:
    import highspy

    found = highs.getBasis()
    rows, columns = form.matrix.shape  # without any that `squared` added
    codes = {highspy.HighsBasisStatus.kBasic: BASIC, highspy.HighsBasisStatus.kUpper: UPPER}
    basis = Basis(
        np.array([codes.get(status, LOWER) for status in found.col_status[:columns]]),
        np.array([codes.get(status, LOWER) for status in found.row_status[:rows]]),
    )
    return basis if found.valid and is_square(basis) else None


def _answer(highs: Any, form: MatrixForm) -> Answer:
    status = highs.getModelStatus()
    outcome = Outcome(_STATUSES.get(status.name, "failed"), highs.modelStatusToString(status))
    if outcome.status != "optimal":
        return outcome, None
    solution = highs.getSolution()
    if form.constraints and not solution.dual_valid:
        return Outcome("failed", "HiGHS has no duals"), None
    rows, columns = form.matrix.shape
    values = solution.col_value[:columns]
    duals = solution.row_dual[:rows]
    return outcome, LinearSolution(np.array(values), np.array(duals))
