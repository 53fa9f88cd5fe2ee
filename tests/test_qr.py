"""Least squares by QR, against NumPy's singular value decomposition."""

import jax
import numpy as np
import pytest

from jaxopt_local._parts.linalg import qr


@pytest.mark.parametrize("shape", [(9, 5), (3, 7), (40, 25), (22, 30)])
def test_every_rank_gives_the_minimum_norm_and_damped_solutions(shape):
    @jax.jit
    def solve(matrix, rhs):
        reduced = qr.reduce(matrix, rhs)
        damped = qr.damped_inverse(reduced.r, 0.3)
        plain = qr.least_squares_solve(matrix, rhs)
        return *plain, damped.solve(reduced.c), damped.shrinkage(reduced.c)

    rng = np.random.default_rng(0)
    (m, n), rhs = shape, rng.normal(size=shape[0])
    holed = rng.normal(size=shape) * (np.arange(n) % 3 > 0)
    ranks = (0, 1, min(shape) - 1, min(shape))
    for matrix in [holed, *(rng.normal(size=(m, k)) @ rng.normal(size=(k, n)) for k in ranks)]:
        x, rank, damped, shrinkage = solve(matrix, rhs)
        assert int(rank) == np.linalg.matrix_rank(matrix)
        np.testing.assert_allclose(x, np.linalg.lstsq(matrix, rhs)[0], atol=1e-9)
        ridge = matrix.T @ matrix + 0.3 * np.eye(n)
        np.testing.assert_allclose(ridge @ damped, matrix.T @ rhs, atol=1e-9)
        np.testing.assert_allclose(ridge @ shrinkage, damped, atol=1e-9)


def test_rank_and_accuracy_do_not_depend_on_the_scales_of_the_columns():
    scales = 10.0 ** np.array([-30, 0, 20, -10, 5, 0, 1])
    matrix = np.vander(np.linspace(1, 2, 20), 7) * scales
    x, rank = jax.jit(qr.least_squares_solve)(matrix, matrix @ (1 / scales))
    assert rank == 7
    np.testing.assert_allclose(x * scales, 1, rtol=1e-6)
