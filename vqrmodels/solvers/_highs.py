"""HiGHS, in this process, through highspy."""

from __future__ import annotations

import importlib
import os
import threading
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from vqrmodels._errors import InputError, unknown
from vqrmodels._linear_program import LinearSolution
from vqrmodels.solvers._basis import Basis, pass_to_highs, suggested
from vqrmodels.solvers._builtin import FEASIBILITY_TOLERANCE, Answer, BuiltinBackend
from vqrmodels.solvers._deadline import Deadline
from vqrmodels.solvers._protocol import Outcome, Status

if TYPE_CHECKING:
    from vqrmodels.solvers._matrix_form import MatrixForm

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
        basis = suggested(form)
        if basis is not None:
            outcome, solution = _attempt(form, basis, {**_WARM, **options}, deadline, log)
            if outcome.status in ("optimal", "time_limit"):
                return outcome, solution
        return _attempt(form, None, {**_COLD, **options}, deadline, log)


def _attempt(
    form: MatrixForm, basis: Basis | None, options: dict[str, Any], deadline: Deadline, log: bool
) -> Answer:
    import highspy

    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("log_to_console", False)
    if log:  # older releases call back only while the log also goes somewhere
        highs.setOptionValue("log_file", os.devnull)
    if (seconds := deadline.remaining()) is not None:
        highs.setOptionValue("time_limit", seconds)
    for name, value in {**_DEFAULTS, **options}.items():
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

    def work() -> Answer:
        # HiGHS keeps a scheduler per calling thread, so a new thread may set `threads` afresh.
        try:
            return _optimise(highs, form, basis)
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
    if value != value or highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
        raise InputError(f"HiGHS does not accept {value!r} for its option {name!r}.")


def _optimise(highs: Any, form: MatrixForm, basis: Basis | None) -> Answer:
    if not pass_to_highs(highs, form, basis):
        return Outcome("failed", "HiGHS refused the program's coefficients"), None
    highs.run()
    status = highs.getModelStatus()
    outcome = Outcome(_STATUSES.get(status.name, "failed"), highs.modelStatusToString(status))
    if outcome.status != "optimal":
        return outcome, None
    solution = highs.getSolution()
    if form.constraints and not solution.dual_valid:
        return Outcome("failed", "HiGHS has no duals"), None
    return outcome, LinearSolution(np.array(solution.col_value), np.array(solution.row_dual))
