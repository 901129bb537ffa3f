"""The maps from potentials to gradients, against calculus."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from vqrmodels import reference
from vqrmodels._grid.base import Grid
from vqrmodels._grid.build import build_grid
from vqrmodels._grid.laws import DiscreteLaw
from vqrmodels._runtime.limits import Size

CLOUD = np.random.default_rng(0).normal(size=(60, 2)) * [1, 30]
GRIDS = {
    "uniform": build_grid("uniform", (6, 9), Size(1000, 2, 1)),
    "cube": build_grid("uniform", 5, Size(1000, 3, 1)),
    "normal": build_grid("normal", 10, Size(1000, 2, 1)),
    "ball": build_grid("ball", 8, Size(1000, 2, 1)),
    "interval": build_grid("ball", 12, Size(1000, 1, 1)),
    "sobol": build_grid(reference.Sobol(128), None, Size(1000, 4, 1)),
    "points": build_grid(reference.Points(CLOUD, np.arange(1, 61)), None, Size(1000, 2, 1)),
}
MATRICES = arrays(float, (4, 5), elements=st.floats(-3, 3))
SHARES = arrays(float, (1, 4), elements=st.floats(0.25, 0.75))


@pytest.mark.parametrize("name", [name for name in GRIDS if name != "normal"])
@settings(derandomize=True, max_examples=20)
@given(MATRICES, SHARES)
def test_the_gradient_of_a_quadratic_is_exact(name, matrix, shares):
    grid = GRIDS[name]
    d, points = grid.d, grid.points / grid.spread
    hessian, slope = matrix[:d, :d] + matrix[:d, :d].T, matrix[:d, 4]
    u = grid.law.from_cube(shares[:, :d])
    found = grid.gradient(u) @ (np.sum(points @ hessian * points, axis=1) / 2 + points @ slope + 7)
    assert found * grid.spread == pytest.approx(hessian @ (u[0] / grid.spread) + slope, abs=1e-4)


def test_the_normal_lattice_is_exact_for_a_normal_outcome_in_its_tails_too():
    grid = build_grid("normal", 10, Size(1000, 1, 1))
    quantiles = 3 + 2 * stats.norm.ppf(np.arange(1, 10) / 10)
    potentials = np.r_[0, np.cumsum(quantiles * np.diff(grid.points[:, 0]))]
    u = np.linspace(-4, 4, 33)
    assert grid.gradient(u[:, None]) @ potentials == pytest.approx(3 + 2 * u)


@pytest.mark.parametrize("name", GRIDS)
def test_the_gradient_has_no_jump(name):
    grid, rng = GRIDS[name], np.random.default_rng(1)
    potentials, (start, stop) = rng.normal(size=grid.m), grid.nodes[[0, -2]]

    def largest_step(count):
        values = grid.gradient(np.linspace(start, stop, count)) @ potentials
        return np.abs(np.diff(values.reshape(count, -1), axis=0)).max()

    assert largest_step(8000) < largest_step(1000) / 4


@pytest.mark.parametrize("name", ["uniform", "cube", "normal", "ball", "interval"])
def test_central_regions_and_margins_have_their_probability(name):
    law = GRIDS[name].law
    u = law.sample(40_000, np.random.default_rng(2))
    assert np.mean(law.radius(u) <= law.radius_at(0.8)) == pytest.approx(0.8, abs=0.01)
    assert law.level(np.array(law.radius_at(0.8))) == pytest.approx(0.8)
    assert np.mean(u[:, 0] <= law.marginal_quantile(0, 0.3)) == pytest.approx(0.3, abs=0.01)


@pytest.mark.parametrize("name", ["uniform", "cube", "normal"])
def test_a_lattices_derivatives_are_its_differences_in_tails_and_on_knots_too(name):
    grid = GRIDS[name]
    rng = np.random.default_rng(0)
    z = np.vstack([rng.uniform(-3.6, 3.6, (300, grid.d)), grid.to_standard(grid.nodes)])
    u = grid.from_standard(z)
    table = grid.slopes @ rng.normal(size=(grid.m, 3))
    x = rng.normal(size=(len(z), 3))
    found = grid.tangents(z, u, table, x)
    differenced = Grid.tangents(grid, z, u, table, x)
    rows = np.arange(len(z))
    assert found.values == pytest.approx(differenced.values, abs=1e-9)
    assert found.jacobians(rows) == pytest.approx(differenced.jacobians(rows), abs=1e-3)


def test_a_margin_of_given_points_has_half_of_each_mass_below_it():
    points = np.array([[0.0, 5], [1, 7], [3, 6], [3, 9]])
    law = DiscreteLaw(points, np.full(4, 0.25), np.array([-1.0, 4]), np.array([4.0, 10]))
    found = [law.marginal_quantile(0, level) for level in (0.1, 0.25, 0.375, 0.75, 0.8)]
    assert found == pytest.approx([-1, 0.5, 1, 3, 4])
