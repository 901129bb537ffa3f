"""CBC, through its command line."""

from __future__ import annotations

import platform
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from vqrmodels._errors import InputError
from vqrmodels._extras import install_command
from vqrmodels._numerics.linear_program import LinearSolution
from vqrmodels.solvers import _mps, _process
from vqrmodels.solvers._basis import BASIC, UPPER, Basis
from vqrmodels.solvers._builtin import FEASIBILITY_TOLERANCE, Answer, BuiltinBackend
from vqrmodels.solvers._deadline import Deadline
from vqrmodels.solvers._highs import completed_basis
from vqrmodels.solvers._protocol import Outcome, Status

if TYPE_CHECKING:
    from vqrmodels.solvers._matrix_form import MatrixForm

# CBC carries on after a wrong option, and exits with 0.
_COMPLAINT = re.compile(
    r"^.*(?:no match for|matches for|short match|is illegal|valid range|possible options"
    r"|has value|unrecognized).*$",
    re.IGNORECASE | re.MULTILINE,
)
_SYSTEM_INSTALL = {
    "darwin": "brew install cbc (pulp's cbc is for Intel processors, and needs Rosetta on Apple's)",
    "win32": "put a cbc.exe on PATH",
}
_STATUSES: dict[str, Status] = {
    "Optimal": "optimal",
    "Infeasible": "infeasible",
    "Unbounded": "unbounded",
    "Stopped on time": "time_limit",
}


class Cbc(BuiltinBackend):
    """CBC's simplex, from the variables' initial values if they have them."""

    name = "cbc"

    @property
    def install_hint(self) -> str:
        """How to get a cbc that runs."""
        system = _SYSTEM_INSTALL.get(sys.platform, "apt install coinor-cbc")
        return f"{install_command('pulp>=3.1.1,<4', 'cbc')}, or {system}{BINARY.faults()}"

    def available(self) -> bool:
        """Whether there is a cbc that runs."""
        return BINARY.find() is not None

    def solve_form(
        self, form: MatrixForm, options: Mapping[str, Any], deadline: Deadline, log: bool
    ) -> Answer:
        """Solve, ending with the primal simplex: some builds give wrong duals otherwise."""
        executable = BINARY.find() or "cbc"
        given = _process.arguments("CBC", "-", options)
        command = [executable, "-import", "program.mps"]
        for tolerance in ("-primalTolerance", "-dualTolerance"):
            command += [tolerance, str(FEASIBILITY_TOLERANCE)]
        with _process.workspace(self.name) as folder:
            for words in given:
                _, output = _process.run([executable, *words, "-quit"], folder, deadline)
                if complaint := _COMPLAINT.search(output):
                    raise InputError(
                        f"CBC does not accept the option {' '.join(words)!r}: {complaint[0]}"
                    )
            _mps.write(folder / "program.mps", form, deadline)
            if (basis := completed_basis(form, deadline)) is not None:
                (folder / "start.bas").write_text(_start(basis))
                command += ["-presolve", "off", "-basisIn", "start.bas"]
            command += [word for words in given for word in words]
            # A first pass can leave columns a tolerance off their bounds; the dual puts them back.
            command += ["-primalSimplex", "-presolve", "off", "-dualSimplex", "-primalSimplex"]
            command += ["-saveSolution", "solution.bin"]
            command += ["-solution", "solution.txt", "-quit"]
            code, output = _process.run(command, folder, deadline, log=log)
            return _read(folder, code, output)


def _pulps_folder() -> Path | None:
    pulp = _process.package_folder("pulp")
    system = {"win32": "win", "darwin": "osx"}.get(sys.platform, sys.platform)
    is_arm = system == "linux" and platform.machine() in ("aarch64", "arm64")
    intel = "i64" if sys.maxsize > 2**32 else "i32"
    chip = "arm64" if is_arm else intel
    return pulp and pulp / "solverdir" / "cbc" / system / chip


BINARY = _process.Executable("cbc", _pulps_folder, probe="-quit")


def _start(basis: Basis) -> str:
    """The basis in MPS format, whose fields have fixed columns.

    An XL or XU line pairs a basic column with a row at its lower or upper bound. A UL line puts a
    column at its upper bound. Other columns are at their lower bounds, and other rows are basic.
    """
    lines = ["NAME"]
    columns = np.flatnonzero(basis.columns == BASIC)
    rows = np.flatnonzero(basis.rows != BASIC)
    for column, row in zip(columns.tolist(), rows.tolist(), strict=True):
        lines.append(f" {'XU' if basis.rows[row] == UPPER else 'XL'} z{column:<8} r{row}")
    lines += [f" UL z{column:<8} _dummy_" for column in np.flatnonzero(basis.columns == UPPER)]
    return "\n".join([*lines, "ENDATA\n"])


def _read(folder: Path, code: int, output: str) -> Answer:
    text = folder / "solution.txt"
    binary = folder / "solution.bin"
    if code or not text.exists() or not binary.exists():
        return Outcome("failed", f"exit code {code}: {_process.output_tail(output)}"), None
    with text.open() as file:
        message = file.readline().partition(" - ")[0].strip()
    if message.startswith("Stopped") and "Result - Stopped on time" in output:
        message = "Stopped on time"  # the file says "on iterations" whichever limit it was
    outcome = Outcome(_STATUSES.get(message, "failed"), message)
    if outcome.status != "optimal":
        return outcome, None
    # The text has eight digits. The binary file has two counts, then as doubles the objective,
    # the rows' activities and duals, and the columns' values and reduced costs.
    content = binary.read_bytes()
    rows, columns = np.frombuffer(content, np.intc, count=2)
    numbers = np.frombuffer(content, float, offset=2 * rows.itemsize)[1:]
    duals = numbers[rows : 2 * rows]
    values = numbers[2 * rows :][:columns]
    return outcome, LinearSolution(values, duals)
