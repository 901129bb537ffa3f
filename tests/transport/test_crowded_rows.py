"""Rows that are tied between very many points: the barrier on a sample, and the optimal face."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from benchmarks import problems, whole_lp
from tests.transport.test_safeguards import calls, one_outcome, pairs_of
from vqrmodels import VQR
from vqrmodels._runtime.monitor import Monitor
from vqrmodels._transport import canonical, exact, sampled_barrier
from vqrmodels._transport.sampled_barrier import SampledBarrier

pytestmark = pytest.mark.filterwarnings("ignore::vqrmodels.VQRWarning")


def mostly_zeros(seed, n):
    """Two outcomes that are both zero in four rows of five; and the design."""
    rng = np.random.default_rng(seed)
    y = rng.lognormal(size=(n, 2)) * (rng.random((n, 1)) < 0.2)
    return y, np.column_stack([np.ones(n), rng.normal(size=n)])


def watch_runs(monkeypatch):
    """A list of the number of pairs that each sampled run ends with, and whether it is accurate."""
    runs = []
    run = SampledBarrier.run

    def watched(barrier):
        answer, accurate = run(barrier)
        runs.append((len(answer.plan.cells), accurate))
        return answer, accurate

    monkeypatch.setattr(SampledBarrier, "run", watched)
    return runs


@pytest.mark.slow
@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_a_sample_of_the_ties_gives_the_whole_programs_optimum(seed):
    y, x = mostly_zeros(seed, 300)
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(sampled_barrier, "_PAIRS_PER_UNKNOWN", 0)  # so that 300 rows are many
        runs = watch_runs(monkeypatch)
        result = VQR(y, x, grid=6).fit(cov_type="none")
    assert [accurate for _, accurate in runs] == [True]
    value, _ = whole_lp.solve(y, x, result.grid.to_numpy())
    assert result.objective == pytest.approx(value, rel=1e-9)


def test_most_tied_pairs_are_left_out_and_the_fit_is_the_same(monkeypatch):
    """Each of about 2,400 rows of zeros is tied between some 70 points."""
    model = VQR(*mostly_zeros(0, 3000), grid=10)
    runs = watch_runs(monkeypatch)
    sampled = model.fit(cov_type="none")
    [(pairs, accurate)] = runs
    assert accurate
    assert pairs < 20 * 3000
    assert max(whole_lp.violations(sampled)) < 1e-8

    monkeypatch.setattr(exact, "is_crowded", lambda *arguments: False)
    assert_allclose(sampled.params, model.fit(cov_type="none").params, atol=1e-7)


@pytest.mark.slow
def test_a_heavy_mass_takes_about_as_many_barrier_steps_as_clean_data(monkeypatch):
    """Clean data take 16. From a roughly solved last stage, these rows take over 40."""
    steps = calls(monkeypatch, SampledBarrier, "_step")
    VQR.from_formula(*problems.counted("capped")[:2]).fit(cov_type="none")
    assert 0 < len(steps) < 25


def test_data_without_ties_are_not_sampled(monkeypatch):
    runs = watch_runs(monkeypatch)
    x = mostly_zeros(0, 3000)[1]
    VQR(np.random.default_rng(1).normal(size=(3000, 2)), x, grid=10).fit(cov_type="none")
    assert runs == []


def test_all_near_pairs_are_taken_if_the_sample_fails(monkeypatch):
    monkeypatch.setattr(exact, "is_crowded", lambda *arguments: True)
    monkeypatch.setattr(SampledBarrier, "run", lambda barrier: (None, False))
    whole_runs = calls(monkeypatch, exact.Barrier, "run")
    y, x = mostly_zeros(0, 150)
    result = VQR(y, x, grid=4).fit(cov_type="none")
    assert len(whole_runs) == 1
    value, _ = whole_lp.solve(y, x, result.grid.to_numpy())
    assert result.objective == pytest.approx(value, rel=1e-9)


def test_the_sampled_shares_estimate_the_softmax():
    """All 40 points tie for each of 20,000 rows, so each point's share is 1 / 40."""
    problem = one_outcome(np.zeros(20_000), m=40)
    rows = np.arange(problem.n)
    drawn = sampled_barrier._sample(problem, rows, np.zeros(40), np.ones(problem.n), Monitor())
    assert drawn.counts.mean() < 10
    assert_allclose(np.bincount(drawn.cells, drawn.values) / problem.n, 1 / 40, rtol=0.06)


@pytest.mark.parametrize(("values", "is_free"), [((0.0, 0.0), False), ((-1.0, 1.0), True)])
def test_a_vertex_does_not_make_a_unique_median_look_free(values, is_free):
    """At a vertex no row is split. If the rows are equal, other optimal plans split them all."""
    problem = one_outcome(np.repeat(values, 200), m=2)
    vertex = pairs_of([[0]] * 200 + [[1]] * 200)
    middle = pairs_of([[0, 1]] * 400).with_values(np.full(800, 0.5))
    assert canonical.optimal_face(problem, np.zeros(2), vertex, None, Monitor())[1] is not None
    direction = canonical.optimal_face(problem, np.zeros(2), vertex, middle, Monitor())[1]
    assert (direction is not None) == is_free
