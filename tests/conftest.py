"""Settings for the whole suite, and data sets that several test modules share."""

import gc
import os
import signal
from pathlib import Path

# Before NumPy loads: idle threads spin, and would slow the other test processes.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("NUMBA_NUM_THREADS", "1")  # the tests of threads set their own number
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import settings

from benchmarks import reference_values
from vqrmodels.datasets import load_uk_budgets

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Under ``-n``, keep a module's tests together, so that its fixtures are made once."""
    if config.getoption("dist", None) == "load":
        config.option.dist = "worksteal"


@pytest.fixture(autouse=True, scope="session")
def ctrl_c_is_heard():
    """A shell starts its background jobs deaf to Ctrl-C, which some tests send."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def pytest_collection_finish():
    """Collect garbage less often, and spare each collection a scan of all that was imported."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="session")
def engel_path():
    path = Path(__file__).parents[2] / "shared" / "data" / "engel.csv"
    if not path.exists():
        pytest.skip("Engel's budgets are not at ../shared/data/engel.csv")
    return path


@pytest.fixture
def engel(engel_path):
    return reference_values.load("engel", engel_path)


@pytest.fixture
def budgets():
    return load_uk_budgets()
