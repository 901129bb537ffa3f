"""Bad backends, bad options, limits and interruptions: the right answer or a clear error."""

import io
import signal
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pyomo.core import Var
from threadpoolctl import threadpool_limits

import vqrmodels
from vqrmodels import VQR, CertificateError, InputError, SolverError, TimeLimitError
from vqrmodels._runtime import monitor
from vqrmodels.datasets import simulate_location_scale
from vqrmodels.solvers import Outcome, _registry


@pytest.fixture
def model():
    sample = simulate_location_scale(200, seed=0)
    return VQR.from_formula(sample.formula, sample.data, grid=4)


class Tampering:
    """HiGHS, with `tamper` applied to the solved program."""

    name, install_hint = "tampering", "pip install tampering"

    def __init__(self, tamper, present=True):
        self.tamper, self.present = tamper, present

    def available(self):
        return self.present

    def solve(self, program, **options):
        _registry.resolve("highs").solve(program, **options)
        self.tamper(program)
        return Outcome("optimal")


def crash(program):
    raise RuntimeError("out of licences")


def change_duals(change):
    def tamper(program):
        rng = np.random.default_rng(0)
        for row in list(program.dual):
            program.dual[row] = change(program.dual[row], rng)

    return tamper


def zero_values(program):
    for variable in program.component_data_objects(Var):
        variable.set_value(0.0)


FAULTS = {
    "crash": (crash, SolverError, "out of licences"),
    "no duals": (lambda program: program.dual.clear(), SolverError, "dual"),
    "noisy duals": (change_duals(lambda v, rng: v + 0.3 * rng.normal()), CertificateError, "not"),
    "huge duals": (change_duals(lambda v, rng: 1e9 * rng.normal()), CertificateError, "not"),
    "wrong plan": (zero_values, CertificateError, "not"),
}


@pytest.mark.slow
@pytest.mark.parametrize("screen", [True, False])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_backend_raises_and_the_model_stays_usable(model, fault, screen):
    tamper, error, words = FAULTS[fault]
    before = model.fit().beta()
    with pytest.raises(error, match=words):
        model.fit(Tampering(tamper), screen=screen)
    assert_array_equal(model.fit().beta(), before)


@pytest.mark.parametrize("change", [lambda v, rng: 0.0, lambda v, rng: -v])
def test_zero_or_reversed_duals_never_give_a_wrong_answer(model, change):
    """The screened program is centred on the optimum, so there they can be right."""
    backend = Tampering(change_duals(change))
    with pytest.raises(CertificateError):
        model.fit(backend, screen=False)
    try:
        beta = model.fit(backend).beta()
    except CertificateError:
        return
    assert_allclose(beta, model.fit().beta(), atol=1e-7)


@pytest.mark.slow
def test_a_hanging_backend_meets_the_time_limit(model):
    model.fit()
    release = threading.Event()
    with pytest.raises(TimeLimitError, match="time_limit"):
        model.fit(Tampering(lambda program: release.wait(60)), time_limit=1)
    release.set()
    assert model.fit().duality_gap < 1e-9


def test_a_missing_backend_is_reported_before_any_work(model, monkeypatch):
    monkeypatch.setattr("vqrmodels._fit.estimation.condition", None)
    with pytest.raises(vqrmodels.SolverUnavailableError, match="pip install tampering"):
        model.fit(Tampering(None, present=False))


def test_an_entropic_fit_needs_no_backend(model, monkeypatch):
    monkeypatch.setitem(sys.modules, "highspy", None)
    with pytest.raises(vqrmodels.SolverUnavailableError, match="pip install highspy"):
        model.fit()
    assert np.isfinite(model.fit(method="entropic").bootstrap(3, seed=0).bse).all()


@pytest.mark.parametrize("options", [{}, {"method": "entropic"}, {"screen": False}])
def test_the_time_limit_covers_the_whole_fit(model, options):
    with pytest.raises(TimeLimitError):
        model.fit(time_limit=1e-6, **options)


@pytest.mark.parametrize("solver", vqrmodels.available_solvers())
def test_options_logs_and_temporary_files_through_fit(model, solver, capsys, tmp_path, monkeypatch):
    folder = tmp_path / "my temp files"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    expected = model.fit().objective
    capsys.readouterr()
    assert model.fit(solver, time_limit=60.5).objective == pytest.approx(expected, rel=1e-10)
    assert capsys.readouterr() == ("", "")
    model.fit(solver, solver_log=True)
    assert "optimal" in capsys.readouterr().out.lower()
    with pytest.raises(InputError, match="nonsense"):
        model.fit(solver, solver_options={"nonsense": 1})
    assert not list(folder.iterdir())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "entropy"}, "Did you mean 'entropic'"),
        ({"solver": 0.5}, "covers all ranks"),
        ({"epsilon": 0.1}, "method='entropic' only"),
        ({"method": "entropic", "epsilon": 0}, "positive"),
        ({"method": "entropic", "solver": "glpk"}, "solver applies to method='exact'"),
        ({"method": "entropic", "screen": False}, "screen applies"),
        ({"screen": "no"}, "True or False"),
        ({"time_limit": -1}, "positive"),
        ({"progress": "yes"}, "progress"),
        ({"cov_type": "HC3"}, "robust"),
        ({"cov_type": "cluster"}, "groups"),
        ({"cov_kwds": {"groups": "z1"}}, "cov_type='cluster'"),
        ({"cov_kwds": {"bandwith": 1}}, "Did you mean 'bandwidth'"),
        ({"cov_type": "none", "cov_kwds": {"bandwidth": 1}}, "bandwidth"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": [1] * 200}}, "single cluster"),
    ],
)
def test_no_option_is_ignored(model, options, words):
    with pytest.raises(InputError, match=words):
        model.fit(**options)


@pytest.mark.slow
def test_fits_in_several_threads(model):
    expected = model.fit()
    with ThreadPoolExecutor(6) as pool:
        fits = list(pool.map(model.fit, vqrmodels.available_solvers() * 3))
        errors = list(pool.map(lambda _: fits[0].bse, range(6)))
    for result in fits:
        assert_allclose(result.beta(), expected.beta(), atol=1e-7)
    assert_allclose(errors, [expected.bse] * 6, rtol=1e-5)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(("stream", "shown"), [(Terminal, True), (io.StringIO, False)])
def test_progress_shows_on_a_terminal_only(model, monkeypatch, stream, shown):
    model.fit()
    monkeypatch.setattr(monitor, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", stream())
    model.fit()
    assert ("%|" in sys.stderr.getvalue()) is shown


@pytest.mark.slow
def test_results_do_not_depend_on_the_thread_count(monkeypatch):
    sample, found = simulate_location_scale(30_000, covariates=2, seed=0), []
    for threads in (1, 3):
        monkeypatch.setitem(vars(numba.config), "NUMBA_NUM_THREADS", threads)
        with threadpool_limits(threads, "blas"):
            result = VQR.from_formula(sample.formula, sample.data, grid=12).fit()
            found.append([result.potentials, result.bse, result.ranks()])
    for one, three in zip(*found, strict=True):
        assert_array_equal(one, three)


@pytest.mark.slow
@pytest.mark.skipif("glpk" not in vqrmodels.available_solvers(), reason="needs GLPK")
def test_ctrl_c_leaves_no_process_or_file(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    sample = simulate_location_scale(400, seed=0)
    model = VQR.from_formula(sample.formula, sample.data, grid=10)
    others, solvers, ended = set(psutil.Process().children()), set(), threading.Event()

    def press_once_the_solver_runs():
        while not solvers and not ended.wait(0.05):
            if any(tmp_path.glob("*/*")):
                solvers.update(set(psutil.Process().children()) - others)
        if solvers:
            signal.raise_signal(signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=press_once_the_solver_runs).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            model.fit("glpk", screen=False)
    finally:
        ended.set()
        signal.signal(signal.SIGINT, handler)
    assert solvers
    assert not any(child.is_running() for child in solvers)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="sets RLIMIT_AS")
def test_under_a_memory_cap_large_programs_are_refused_and_the_advice_fits():
    code = """
import psutil, resource
from vqrmodels import VQR, InputError
from vqrmodels.datasets import simulate_location_scale
sample = simulate_location_scale(20_000, covariates=2, seed=0)
build = lambda grid: VQR.from_formula(sample.formula, sample.data, grid=grid)
model = build(10)
model.fit()
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 400_000_000,) * 2)
for attempt in (model.to_pyomo, lambda: model.fit(screen=False), lambda: build(120)):
    try:
        attempt()
    except InputError as error:
        print(error)
print(model.fit().duality_gap < 1e-9)
"""
    *refusals, usable = subprocess.check_output(
        [sys.executable, "-c", code], text=True
    ).splitlines()
    assert usable == "True"
    assert len(refusals) == 3
    assert all("GB is free" in line and "would fit" in line for line in refusals)
