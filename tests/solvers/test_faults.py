"""Third-party backends that misbehave."""

import threading

import pytest
from pyomo.common.tee import capture_output

from vqrmodels._errors import InputError, SolverError, TimeLimitError
from vqrmodels.solvers import Outcome
from vqrmodels.solvers._registry import resolve


class Faulty:
    name = "faulty"
    install_hint = "none needed"

    def __init__(self, fault):
        self.fault = fault

    def available(self):
        return True

    def solve(self, program, **keywords):
        resolve("highs").solve(program, **keywords)
        return self.fault(program) or Outcome("optimal")


@pytest.mark.parametrize("time_limit", [None, 60])
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda program: 1 / 0, "crashed.*ZeroDivisionError"),
        (lambda program: "optimal", "str in place of an Outcome"),
        (lambda program: Outcome("failed", "no licence"), "no licence"),
        (lambda program: program.dual.clear(), "12 of 12 duals"),
        (lambda program: program.del_component("dual"), "unreadable"),
        (lambda program: program.dual.set_value(program.rows[0], float("inf")), "1 of 12 duals"),
        (lambda program: program.z[0].set_value(None), "1 of 36 values"),
    ],
)
def test_faults_name_the_backend_and_a_way_out(solve, random_program, fault, message, time_limit):
    with pytest.raises(SolverError, match=f"'faulty'.*{message}.*available_solvers"):
        solve(Faulty(fault), random_program(), time_limit=time_limit)


@pytest.mark.slow
def test_hanging_backend_is_abandoned(solve, random_program):
    release = threading.Event()
    try:
        with pytest.raises(TimeLimitError, match="faulty"):
            solve(Faulty(lambda program: release.wait(30)), random_program(), time_limit=0.1)
    finally:
        release.set()


@pytest.mark.slow
def test_an_overrunning_backend_is_stopped_and_gives_the_output_back(solve, random_program, capfd):
    def overrun(program):
        with capture_output(capture_fd=True):
            while True:
                threading.Event().wait(0.4)

    with pytest.raises(TimeLimitError):
        solve(Faulty(overrun), random_program(), time_limit=0.2)
    print("still here")
    assert capfd.readouterr().out == "still here\n"


@pytest.mark.parametrize("options", ["threads=2", [("threads", 2)], {1: 2}])
def test_options_must_be_a_mapping(solve, random_program, options):
    with pytest.raises(InputError, match="solver_options"):
        solve("highs", random_program(), options=options)


def test_outcome_checks_its_status():
    with pytest.raises(InputError, match="Did you mean 'optimal'"):
        Outcome("Optimal")
