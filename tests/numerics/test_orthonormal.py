"""Orthonormal bases, against matrices whose singular values or polynomials are known."""

import numpy as np
import pytest
from numpy.polynomial import legendre
from numpy.testing import assert_allclose

from vqrmodels._numerics.orthonormal import GramSchmidt, qr_triangle, whitening


@pytest.mark.parametrize(
    ("singular", "least", "rank"),
    [
        ([3, 2, 1], 1e-4, 3),
        ([3, 2, 0], 1e-4, 2),
        ([1, 1e-7, 0], 1e-9, 2),
        ([1, 1e-3, 1e-5], 1e-4, 2),
    ],
)
def test_whitening_gives_the_leading_singular_vectors(singular, least, rank):
    rng = np.random.default_rng(0)
    left = np.linalg.qr(rng.normal(size=(200, 3)))[0]
    columns = left * singular @ np.linalg.qr(rng.normal(size=(3, 3)))[0]
    basis = columns @ whitening(columns, least)
    assert_allclose(np.abs(left.T @ basis), np.eye(3)[:, :rank], atol=1e-7)


def test_the_triangle_of_many_chunks_is_that_of_the_whole():
    rows = np.random.default_rng(0).normal(size=(30_000, 4))
    assert_allclose(np.abs(qr_triangle(rows)), np.abs(np.linalg.qr(rows, mode="r")), atol=1e-10)


def test_gram_schmidt_makes_legendres_polynomials_and_refuses_what_they_span():
    points, weights = legendre.leggauss(6)
    basis = GramSchmidt(weights / 2)
    assert [basis.add(points**power, 1e-9) for power in range(8)] == [0, 1, 1, 1, 1, 1, 0, 0]
    expected = legendre.legvander(points, 5) * np.sqrt(2 * np.arange(6) + 1)
    assert_allclose(basis.rows.T, expected, atol=1e-12)
