"""Any linear programming solver that Pyomo knows, as a backend."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from vqrmodels._errors import InputError
from vqrmodels.solvers._protocol import Outcome, Status

if TYPE_CHECKING:
    from pyomo.core import ConcreteModel

# Pyomo's solver interfaces share one stack of temporary files, and redirect the process's output.
_PYOMO_LOCK = threading.Lock()
_STATUSES: dict[str, Status] = {
    "optimal": "optimal",
    "globallyOptimal": "optimal",
    "locallyOptimal": "optimal",
    "infeasible": "infeasible",
    "unbounded": "unbounded",
    "maxTimeLimit": "time_limit",
}


class PyomoBackend:
    """A backend that calls a solver through Pyomo's ``SolverFactory``.

    Parameters
    ----------
    name : str
        The solver's name in Pyomo, such as ``"gurobi"`` or ``"cplex_direct"``.
    options : mapping, optional
        Solver options for every solve. A fit's ``solver_options`` take precedence.
    executable : str, optional
        The path of a command-line solver that is not on ``PATH``.
    install_hint : str, optional
        What to tell a user who lacks the solver.

    Examples
    --------
    >>> model.fit(solver=PyomoBackend("gurobi", options={"Method": 2}))  # doctest: +SKIP
    """

    def __init__(
        self,
        name: str,
        *,
        options: Mapping[str, Any] | None = None,
        executable: str | None = None,
        install_hint: str | None = None,
    ) -> None:
        if not isinstance(name, str):
            raise InputError(f"PyomoBackend takes a solver's name such as 'gurobi', not {name!r}.")
        if not isinstance(options, Mapping | None):
            raise InputError(f"options must map option names to values, but is {options!r}.")
        self.name = name
        self.install_hint = install_hint or (
            f"install {name} so that Pyomo finds it; 'pyomo help --solvers' lists what it finds"
        )
        self._options = dict(options or {})
        self._keywords = {} if executable is None else {"executable": str(executable)}

    def __repr__(self) -> str:
        return f"PyomoBackend({self.name!r})"

    def available(self) -> bool:
        """Whether Pyomo knows the solver and finds it on this machine."""
        from pyomo.environ import SolverFactory

        if self.name not in SolverFactory:
            return False
        return bool(SolverFactory(self.name, **self._keywords).available(exception_flag=False))

    def solve(
        self,
        program: ConcreteModel,
        *,
        options: Mapping[str, Any],
        time_limit: float | None,
        log: bool,
    ) -> Outcome:
        """Solve `program` and load the solution into it; see `Backend.solve`."""
        from pyomo.environ import SolverFactory

        end = math.inf if time_limit is None else time.monotonic() + time_limit
        with _PYOMO_LOCK:
            left = end - time.monotonic()
            if left <= 0:
                return Outcome("time_limit")
            # Some solvers refuse a fraction of a second.
            limit = {} if math.isinf(left) else {"timelimit": math.ceil(left)}
            solver = SolverFactory(self.name, **self._keywords)
            results = solver.solve(
                program,
                options={**self._options, **options},
                tee=log,
                load_solutions=False,
                **limit,
            )
            condition = str(results.solver.termination_condition)
            status = _STATUSES.get(condition, "failed")
            if status == "optimal":
                program.solutions.load_from(results)
            elif status == "failed" and time.monotonic() >= end:
                status = "time_limit"
        return Outcome(status, condition)
