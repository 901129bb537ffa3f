"""Finding and running a command-line solver, leaving nothing behind."""

from __future__ import annotations

import contextlib
import importlib.util
import math
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

from vqrmodels._errors import InputError, SolverError
from vqrmodels.solvers._deadline import Deadline, Expired

_PROBE_SECONDS = 20


def package_folder(name: str) -> Path | None:
    """Where a top-level package is installed, without importing it."""
    spec = importlib.util.find_spec(name)
    return None if spec is None or spec.origin is None else Path(spec.origin).parent


class Executable:
    """A solver's binary: the first that runs of pip's, those on PATH, and this environment's."""

    def __init__(
        self,
        name: str,
        bundled: Callable[[], Path | None],
        probe: str,
        environment: Callable[[str], Mapping[str, str] | None] = lambda path: None,
    ) -> None:
        """`bundled` gives pip's folder, and `probe` is an argument that makes it exit at once."""
        self._name = name
        self._bundled = bundled
        self._probe = probe
        self._environment = environment
        self._working: set[str] = set()

    def find(self) -> str | None:
        """Its path, or None."""
        return next((path for path in self._candidates() if self._fault(path) is None), None)

    def faults(self) -> str:
        """Sentences on the binaries that are there, but do not run."""
        found = {path: self._fault(path) for path in self._candidates()}
        return "".join(f". {path} does not run ({why})" for path, why in found.items() if why)

    def _candidates(self) -> Iterator[str]:
        for folder in (self._bundled(), *os.get_exec_path(), sysconfig.get_path("scripts")):
            if folder and (path := shutil.which(self._name, path=str(folder))):
                yield os.path.abspath(path)

    def _fault(self, path: str) -> str | None:
        """Why a binary does not run, or None if it does."""
        if path not in self._working:
            try:
                code, output = run(
                    [path, self._probe],
                    None,
                    Deadline(_PROBE_SECONDS),
                    environment=self._environment(path),
                )
            except OSError as error:  # built for another processor, say
                return error.strerror or str(error)
            except Expired:
                return f"no answer in {_PROBE_SECONDS} s"
            if code:
                return f"exit code {code}: {output_tail(output)}"
            self._working.add(path)
        return None


def arguments(solver: str, prefix: str, options: Mapping[str, Any]) -> list[list[str]]:
    """The command-line words of each option; the value True makes a bare flag."""
    words = []
    for name, value in options.items():
        flag = prefix + name.lstrip("-")
        if not name.strip("- "):
            raise InputError(f"{name!r} is not the name of a {solver} option.")
        is_number = isinstance(value, Real) and value is not False and math.isfinite(value)
        if value is True:
            words.append([flag])
        elif is_number or isinstance(value, str | os.PathLike):
            words.append([flag, str(value)])
        else:
            raise InputError(
                f"The {solver} option {name!r} must be a finite number, a string, or True for a "
                f"flag, but is {value!r}."
            )
    return words


@contextlib.contextmanager
def workspace(solver: str) -> Iterator[Path]:
    """A temporary folder, removed however the block ends."""
    try:
        folder = tempfile.TemporaryDirectory(prefix="vqrmodels-", ignore_cleanup_errors=True)
    except OSError as error:
        raise SolverError(
            f"The solver {solver!r} needs a temporary folder, and cannot make one ({error}). "
            "Set TMPDIR to a writable folder, or use solver='highs', which writes no files."
        ) from error
    with folder as path:
        yield Path(path)


def run(
    command: list[str],
    folder: Path | None,
    deadline: Deadline,
    *,
    log: bool = False,
    environment: Mapping[str, str] | None = None,
) -> tuple[int, str]:
    """Run `command` in `folder`, for its exit code and output. It never outlives the call."""
    deadline.check()
    if log and (unbuffer := shutil.which("stdbuf")):
        # Into a pipe, CBC would hold its log back until it ends.
        command = [unbuffer, "-oL", *command]
    started: list[subprocess.Popen[str]] = []
    may_start = threading.Lock()

    def listen() -> tuple[int, str]:
        # This runs in a thread that takes no Ctrl-C, so no process starts without being noted.
        if not may_start.acquire(blocking=False):
            raise Expired
        try:
            started.append(_start(command, folder, environment))
        finally:
            may_start.release()
        with started[0] as process:
            try:
                lines = []
                for line in process.stdout or ():
                    lines.append(line)
                    if log:
                        sys.stdout.write(line)
                return process.wait(), "".join(lines)
            finally:
                _kill(process)

    def stop() -> None:
        may_start.acquire()
        for process in started:
            _kill(process)
            process.wait()

    return deadline.run(listen, stop)


def _start(
    command: list[str], folder: Path | None, environment: Mapping[str, str] | None
) -> subprocess.Popen[str]:
    return subprocess.Popen(
        command,
        cwd=folder,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        start_new_session=True,
    )


def output_tail(output: str) -> str:
    """The end of a solver's output, on one line."""
    return " / ".join(line.strip() for line in output.strip().splitlines()[-3:])


def _kill(process: subprocess.Popen[str]) -> None:
    if process.returncode is not None:
        return
    with contextlib.suppress(ProcessLookupError, PermissionError):
        if sys.platform == "win32":
            process.kill()
        else:
            # The whole group, since the executable may be a script that wraps the real one.
            os.killpg(process.pid, signal.SIGKILL)
