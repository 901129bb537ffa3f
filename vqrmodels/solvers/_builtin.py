"""What HiGHS, GLPK and CBC share: the way from a Pyomo model to arrays and back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from vqrmodels._numerics.linear_program import LinearSolution
from vqrmodels.solvers._deadline import Deadline, Expired
from vqrmodels.solvers._protocol import Outcome

if TYPE_CHECKING:
    from pyomo.core import ConcreteModel

    from vqrmodels.solvers._matrix_form import MatrixForm

FEASIBILITY_TOLERANCE = 1e-9

Answer = tuple[Outcome, LinearSolution | None]


class BuiltinBackend(ABC):
    """A backend that works on arrays, and stops by itself at its time limit."""

    def solve(
        self,
        program: ConcreteModel,
        *,
        options: Mapping[str, Any],
        time_limit: float | None,
        log: bool,
    ) -> Outcome:
        """See `Backend.solve`."""
        from vqrmodels.solvers._matrix_form import compile_program

        deadline = Deadline(time_limit)
        try:
            form = compile_program(program, deadline)
            outcome, solution = self.solve_form(form, options, deadline, log)
        except Expired:
            return Outcome("time_limit")
        if solution is not None:
            form.load(program, solution.values, solution.duals)
        return outcome

    @abstractmethod
    def solve_form(
        self, form: MatrixForm, options: Mapping[str, Any], deadline: Deadline, log: bool
    ) -> Answer:
        """How the solve ended and, if optimal, the solution. May raise `Expired`."""
