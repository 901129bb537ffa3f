"""The ways to measure and outline a set, on sets whose volumes have closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from vqrmodels._results.regions import outlines, volumes
from vqrmodels._results.regions.mixtures import NormalMixtures


def ball(d, radius):
    return (np.sqrt(np.pi) * radius) ** d / special.gamma(d / 2 + 1)


@settings(max_examples=20)
@given(st.integers(1, 4), st.floats(0.7, 50))
def test_the_covering_rule_measures_a_ball(d, radius):
    def holds(z):
        return np.linalg.norm(z, axis=1) <= radius

    rule = volumes.Cubature.covering(holds, d, 4096).within(holds)
    assert rule.cells.sum() == pytest.approx(ball(d, radius), rel=0.05)


def test_a_ring_has_two_curves_and_its_area():
    def excess(y):
        return np.abs(np.linalg.norm(y, axis=1) - 1.5) - 0.5

    too_small = np.array([1.2, 1.2])
    edge = outlines.on_mesh(excess, -too_small, too_small, margin=np.full(2, 0.1))
    (gap,) = np.flatnonzero(np.isnan(edge[:, 0]))
    radii = sorted(np.linalg.norm(curve, axis=1).mean() for curve in (edge[:gap], edge[gap + 1 :]))
    assert radii == pytest.approx([1, 2], abs=0.01)
    assert volumes.within_edge(edge, lambda y: excess(y) <= 0) == pytest.approx(3 * np.pi, rel=0.01)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_the_level_sets_of_one_normal_kernel_are_balls(d):
    """The last radius is far from the peak, where another method takes over."""
    bandwidth = 0.5
    radii = np.array([1.0, 1.5, 6.0])
    law = stats.multivariate_normal(np.zeros(d), bandwidth**2)
    thresholds = -law.logpdf(radii[:, None] * np.eye(1, d))

    def mixtures_at(x):
        centres = np.zeros((len(x), d, 3))
        return NormalMixtures(centres, bandwidth, np.eye(d)[None], log_volume=np.log(x[:, 0]))

    stretch = np.array([[2.0], [1.0], [2.0]])
    found = volumes.of_mixture_level_sets(mixtures_at, stretch[:1], thresholds, stretch)
    assert found == pytest.approx(stretch * ball(d, radii), rel=0.05)
