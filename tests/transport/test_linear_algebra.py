"""The kernels, the factorisations and conjugate gradients against dense NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from vqrmodels._runtime.monitor import Monitor
from vqrmodels._transport.block_hessian import BlockHessian
from vqrmodels._transport.certificate import certify
from vqrmodels._transport.conjugate import HessianProduct
from vqrmodels._transport.moments import sum_through_points
from vqrmodels._transport.pairs import Pairs
from vqrmodels._transport.problem import Problem
from vqrmodels._transport.space import Space
from vqrmodels._transport.sweeps import screen

seeds = st.integers(0, 10**6)
SPACES = {
    "free": {"free": 3},
    "shifts": {"free": 2, "shifts": 5},
    "degree": {"free": 1, "curved": ((4, 2),), "shifts": 1},
    "nothing free": {"free": 0, "curved": ((5, 1), (3, 2))},
    "one subspace": {"free": 0, "curved": ((4, 2),)},
    "few groups": {"free": 3, "levels": (2, 3)},
    "many groups": {"free": 1, "curved": ((3, 1),), "shifts": 2, "levels": (3, 25)},
}


def pairs_of(dense):
    matrix = sparse.csr_array(dense)
    return Pairs(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data)


def random_problem(rng, kind, n, m):
    """A problem, and each row's map from the unknowns to its charges, written out: (n, m, size)."""
    basis = rng.normal(size=(m, 5))
    space = Space(basis, 2, 1.0, **SPACES[kind])
    terms = np.c_[np.ones(n), rng.normal(size=(n, space.dense - 1))]
    firsts = np.cumsum([0, *space.levels])[:-1]
    groups = rng.integers(space.levels or 1, size=(n, len(space.levels))) + firsts
    maps = []
    for row, levels in zip(terms, groups, strict=True):
        parts = [np.kron(np.eye(m), row[: space.free])]
        parts += [np.kron(basis[:, :r], row[at]) for r, at in space.blocks]
        maps.append(
            np.hstack([*parts, np.kron(np.isin(range(space.groups), levels), basis[:, :2])])
        )
    x, shifts = terms[:, : space.varying].copy(), terms[:, space.varying :].copy()
    given = rng.normal(size=(n, 2)), x, shifts, groups, np.ones(n), basis[:, :2].copy()
    return Problem(*given, np.full(m, 1 / m), space), np.array(maps)


def dense_hessian(maps, t):
    total = 0
    for charges, row in zip(maps, t, strict=True):
        links = np.outer(row, row) / row.sum() * (1 - np.eye(len(row)))
        total = total + charges.T @ (np.diag(links.sum(axis=1)) - links) @ charges
    return total


@settings(max_examples=30)
@given(seeds, st.sampled_from(list(SPACES)), st.sampled_from([1e-9, 1.0, 1e6]), st.floats(0, 5))
def test_screening_finds_exactly_the_near_pairs(seed, kind, size, cut):
    """At the extreme sizes, single precision cannot tell some of the scores apart."""
    rng = np.random.default_rng(seed)
    problem, maps = random_problem(rng, kind, 50, 37)
    theta = rng.normal(size=problem.unknowns)
    problem.space.split(theta)[0][:] += size
    problem.y[:, 0] *= size
    scores = problem.y @ problem.points.T - maps @ theta
    gaps = scores.max(axis=1, keepdims=True) - scores
    found = screen(problem, theta, np.full(50, cut))
    assert np.array_equal([found.rows, found.cells], np.nonzero(gaps <= cut))
    assert_allclose(found.values, gaps[gaps <= cut], atol=1e-13 * max(size, 10))


@pytest.mark.slow
@pytest.mark.parametrize("kind", SPACES)
@settings(max_examples=5)
@given(seeds, st.booleans())
def test_solves_match_the_dense_matrix(kind, seed, exported):
    rng, m = np.random.default_rng(seed), 70
    problem, maps = random_problem(rng, kind, 40, m)
    owners, t = np.repeat(np.arange(40), 2), np.zeros((80, m))
    for row, span in zip(t, rng.choice([1, 4, 9, m], 80, p=[0.1, 0.6, 0.27, 0.03]), strict=True):
        row[rng.integers(m - span + 1) :][:span] = rng.random(span)
    t[0, np.argmax(t[0])] = 1e18 if np.count_nonzero(t[0]) <= 4 else 1  # as late in the barrier
    dense, matrix = dense_hessian(maps[owners], t), BlockHessian(problem.space, Monitor())
    matrix.add(problem, pairs_of(t), owners)
    if exported:
        band, border = matrix.export()
        assert_allclose((band - border.T @ border).toarray(), dense, atol=1e-9)
        matrix = BlockHessian.restore(problem.space, band, border)
    right, ridge = rng.normal(size=(len(dense), 3)), rng.uniform(0.1, 1, len(dense))
    expected = np.linalg.solve(dense + np.diag(ridge), right)
    assert_allclose(matrix.factorise(ridge).solve(right), expected, atol=1e-8)


@pytest.mark.parametrize("kind", SPACES)
def test_products_and_conjugate_gradients_match_the_dense_matrix(kind):
    rng = np.random.default_rng(0)
    problem, maps = random_problem(rng, kind, 200, 12)
    t = (
        rng.random((200, 12)) * (rng.random((200, 12)) < 0.3)
        + np.eye(12)[rng.integers(12, size=200)]
    )
    dense, pairs = dense_hessian(maps, t), pairs_of(t)
    product, right = HessianProduct(problem, pairs, Monitor()), rng.normal(size=len(dense))
    assert_allclose(product @ right, dense @ right, atol=1e-9)
    found, converged = product.solve(np.ones(len(right)), right, 1e-11, 500)
    assert converged
    assert_allclose(found, np.linalg.solve(dense + np.eye(len(dense)), right), atol=1e-8)
    by_row = problem.totals_by_row(pairs, pairs.values).toarray()
    assert_allclose(by_row, np.einsum("ik,ikj->ij", t, maps), atol=1e-12)


@pytest.mark.parametrize(
    ("plan", "threshold", "holds"),
    [
        ([[1, 0], [1, 0], [0, 1], [0, 1]], 0.0, True),
        ([[1, 0], [0, 1], [1, 0], [0, 1]], 0.0, False),  # feasible, not optimal
        ([[1, 0], [1, 0], [1, 0], [0, 1]], 1.5, False),  # complementary, not feasible
        ([[1, 0], [1, 0], [0, 1], [0, 1]], 1.001, False),  # the right plan, the wrong duals
        ([[1, 0], [1, 0], [0, 1], [0, 0.9]], 0.0, False),  # a row is short
    ],
)
def test_the_certificate_on_a_median_split(plan, threshold, holds):
    y, points = np.array([[-2.0], [-1.0], [1.0], [2.0]]), np.array([[0.0], [1.0]])
    problem = Problem.free(y, np.ones((4, 1)), np.ones(4), points, np.full(2, 0.5))
    b = np.array([0.0, threshold])
    assert certify(problem, b, pairs_of(np.array(plan, float)), Monitor()).holds is holds


@settings(max_examples=10)
@given(seeds, st.sampled_from([1.0, 1e18]))
def test_sums_through_the_points_keep_their_digits_beside_a_dominant_pair(seed, dominant):
    rng = np.random.default_rng(seed)
    problem, maps = random_problem(rng, "one subspace", 300, 12)
    t = rng.random((300, 12)) * (rng.random((300, 12)) < 0.4)
    t[np.arange(300), rng.integers(12, size=300)] = dominant
    expected = dense_hessian(maps, t)
    found = sum_through_points(pairs_of(t), problem.space.basis[:, :4].copy(), problem.x)
    assert_allclose(found, expected, atol=1e-10)
    matrix = BlockHessian(problem.space, Monitor())
    matrix.add(problem, pairs_of(t))
    assert_allclose(matrix.export()[0].toarray(), expected, atol=1e-10)
