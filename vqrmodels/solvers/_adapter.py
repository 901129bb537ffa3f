"""Any linear programming solver that Pyomo knows, as a backend."""

from __future__ import annotations

import contextlib
import math
import threading
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from vqrmodels._errors import InputError
from vqrmodels.solvers import _output
from vqrmodels.solvers._deadline import Deadline, Expired
from vqrmodels.solvers._protocol import Outcome, Status

if TYPE_CHECKING:
    from pyomo.core import ConcreteModel

# Pyomo's solver interfaces share one stack of temporary files, and redirect the process's output.
_PYOMO_LOCK = threading.Lock()
_THREAD_NAME = "vqrmodels-pyomo"
# Pyomo's older interfaces take `timelimit`, but most do not tell the solver.
_TIME_OPTIONS = {
    "baron": "MaxTime",
    "cplex": "timelimit",
    "cuopt": "time_limit",
    "gurobi": "TimeLimit",
    "ipopt": "max_cpu_time",
    "mosek": "dparam.optimizer_max_time",
    "sas": "maxtime",
    "xpress": "maxtime",
}
_WHOLE_SECONDS = ("glpk", "xpress")
_GRACE_SECONDS = 0.2  # for a solver to stop by itself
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

    Attributes
    ----------
    name, install_hint : str
        As in `Backend`.

    Examples
    --------
    >>> from vqrmodels import VQR, datasets, solvers
    >>> sample = datasets.simulate_location_scale(200, seed=0)
    >>> backend = solvers.PyomoBackend("highs", options={"presolve": "off"})
    >>> VQR.from_formula(sample.formula, sample.data, grid=4).fit(backend).duality_gap < 1e-9
    True
    """

    def __init__(
        self,
        name: str,
        *,
        options: Mapping[str, object] | None = None,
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
        """Whether Pyomo knows the solver and finds it on this machine.

        Returns
        -------
        bool

        Examples
        --------
        >>> from vqrmodels.solvers import PyomoBackend
        >>> PyomoBackend("highs").available()
        True
        """
        from pyomo.environ import SolverFactory

        if self.name not in SolverFactory:
            return False
        return bool(SolverFactory(self.name, **self._keywords).available(exception_flag=False))

    def solve(
        self,
        program: ConcreteModel,
        *,
        options: Mapping[str, object],
        time_limit: float | None,
        log: bool,
    ) -> Outcome:
        """Solve `program`, and load an optimal solution into it.

        Parameters
        ----------
        program : pyomo.core.ConcreteModel
            A linear program with a ``dual`` suffix.
        options : mapping
            Options under the solver's own names. They are not checked.
        time_limit : float or None
            Seconds left. The solver is told, and is left behind if it overruns.
        log : bool
            Whether to write the solver's log to ``sys.stdout``.

        Returns
        -------
        Outcome

        Examples
        --------
        >>> from vqrmodels import VQR, solvers
        >>> program = VQR([1.0, 2.0, 4.0, 8.0, 9.0, 11.0], grid=3).to_pyomo()
        >>> backend = solvers.PyomoBackend("highs")
        >>> backend.solve(program, options={}, time_limit=60, log=False).status
        'optimal'
        """
        from pyomo.environ import SolverFactory

        deadline = Deadline(time_limit)
        with_grace = Deadline(None if time_limit is None else time_limit + _GRACE_SECONDS)

        def work() -> Outcome:
            if time_limit is not None:
                # The name lets later solves see whether this one was left behind, still running.
                threading.current_thread().name = _THREAD_NAME
            solver = SolverFactory(self.name, **self._keywords)
            keywords = self._limited({**self._options, **options}, deadline.remaining())
            with _temporary_files():
                results = solver.solve(program, tee=log, load_solutions=False, **keywords)
            condition = str(results.solver.termination_condition)
            status = _STATUSES.get(condition, "failed")
            if status == "optimal":
                program.solutions.load_from(results)
            elif status == "failed":
                deadline.check()  # at their limit some report too many iterations, or an error
            return Outcome(status, condition)

        try:
            with _exclusive_use_of_pyomo(deadline), _output.restored_on_error():
                return work() if time_limit is None else with_grace.run(work)
        except Expired:
            return Outcome("time_limit")

    def _limited(self, options: dict[str, Any], seconds: float | None) -> dict[str, Any]:
        """The keywords of Pyomo's `solve`, with the limit under the solver's own option too."""
        if seconds is None:
            return {"options": options}
        family = self.name.removesuffix("_direct").removesuffix("_persistent")
        if family in _WHOLE_SECONDS:
            seconds = math.ceil(seconds)
        own = _TIME_OPTIONS.get(family)
        if own is not None:
            # The user may have set that option too, in any case of letters. The lower limit holds.
            own = next((name for name in options if name.lower() == own.lower()), own)
            if own not in options or float(options[own]) > seconds:
                options[own] = seconds
        return {"options": options, "timelimit": seconds}


@contextlib.contextmanager
def _exclusive_use_of_pyomo(deadline: Deadline) -> Iterator[None]:
    """Wait until no other solve is inside Pyomo, not even one that was left behind."""
    deadline.wait_until(lambda: _PYOMO_LOCK.acquire(blocking=False))
    try:
        deadline.wait_until(
            lambda: all(each.name != _THREAD_NAME for each in threading.enumerate())
        )
        yield
    finally:
        _PYOMO_LOCK.release()


@contextlib.contextmanager
def _temporary_files() -> Iterator[None]:
    """Remove the files that Pyomo makes within, as it does not when it is interrupted."""
    from pyomo.common.tempfiles import TempfileManager

    ours = TempfileManager.push()
    try:
        yield
    finally:
        while TempfileManager.context() is not ours:
            TempfileManager.pop()
        TempfileManager.pop()
