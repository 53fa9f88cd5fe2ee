"""Least squares by QR, against NumPy's singular value decomposition."""

import contextlib

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxopt_local._jax import control
from jaxopt_local._linalg.dense import qr, secular


@pytest.mark.parametrize("shape", [(9, 5), (3, 7), (40, 25), (22, 30)])
def test_every_rank_gives_the_minimum_norm_and_damped_solutions(shape):
    @jax.jit
    def solve(matrix, rhs):
        reduced = qr.reduce(matrix.T, rhs)
        inverse, weights = qr.damped_inverse(reduced, 0.3)
        plain = qr.least_squares_solve(matrix, rhs)
        return *plain, reduced.c @ inverse, weights @ inverse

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


@pytest.mark.parametrize("schedule", [contextlib.nullcontext, control.side_by_side])
def test_a_tiny_step_solves_the_damped_problem_of_its_length(schedule, monkeypatch):
    monkeypatch.setattr(secular, "SLACK", 1.001)

    @jax.jit
    def solve(matrix, rhs, radius):
        with schedule():
            return secular.damped_step(qr.reduce(matrix.T, rhs), radius)

    for rng in map(np.random.default_rng, range(20)):
        matrix, rhs = rng.normal(size=(9, 4)) * 10 ** rng.uniform(-4, 0, 4), rng.normal(size=9)
        matrix[:, 3] = matrix[:, 3] if rng.random() < 0.5 else matrix[:, 0]
        matrix, rhs = matrix / np.linalg.norm(matrix), rhs / np.linalg.norm(rhs)
        shortest = np.linalg.lstsq(matrix, rhs, rcond=1e-12)[0]
        newton, full = solve(matrix, rhs, 2 * np.linalg.norm(shortest))
        assert full and np.linalg.norm(newton - shortest) < 1e-9 * np.linalg.norm(shortest)
        radius = np.linalg.norm(shortest) * 10 ** rng.uniform(-5, -0.1)
        step, full = solve(matrix, rhs, radius)
        assert not full
        assert_allclose(np.linalg.norm(step), radius, rtol=1e-3)
        # The misfit's gradient is −λ times the step.
        pull = matrix.T @ (rhs - matrix @ step)
        assert_allclose(pull / np.linalg.norm(pull), step / np.linalg.norm(step), atol=1e-7)
