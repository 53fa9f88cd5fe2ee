"""Derivatives of solves are right or NaN, whatever the scales."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_local as jo
from benchmarks.derivative_accuracy import counts, errors
from benchmarks.derivative_problems import FAMILIES

BY_NAME = {family.name: family for family in FAMILIES}


@pytest.fixture(autouse=True)
def usual_promotion():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.parametrize(
    ("name", "dtype", "count", "least"),
    [
        ("Banded fit", np.float32, 6, 6),
        ("Sparse fit", np.float32, 10, 4),
        ("Matrix-free root", np.float32, 10, 20),
        ("Entropic program", np.float32, 30, 56),
        ("Entropic program", np.float64, 30, 60),
    ],
)
def test_none_is_wrong(name, dtype, count, least):
    right, _, wrong = counts(errors(BY_NAME[name], dtype, seed=1, count=count), dtype)
    assert right >= least and wrong == 0


@pytest.mark.parametrize(("dtype", "gap"), [(np.float64, 40), (np.float64, 60), (np.float32, 25)])
def test_a_share_below_rounding_spoils_neither_the_solve_nor_its_derivative(dtype, gap):
    def first_share(values):
        def fun(x):
            return values @ x + jnp.sum(jax.scipy.special.entr(x))

        start, rule = jnp.full_like(values, 1 / 3), jo.Constraint(jnp.sum, 1, 1)
        result = jo.maximize(fun, start, bounds=(0, None), constraints=rule)
        return result.x[0], result

    slopes, result = jax.jit(jax.grad(first_share, has_aux=True))(np.array([0, 0, -gap], dtype))
    assert result.success
    assert_allclose(slopes, [0.25, -0.25, 0], atol=1e-5)


def test_the_product_of_small_factors_moves_as_the_truncated_svd_does():
    def truncated(matrix):
        left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
        return left[:, :2] * values[:2] @ right[:2]

    def product(matrix, start):
        x = jo.minimize(lambda x: jnp.sum((x[:6] @ x[6:].T - matrix) ** 2), start).x
        return x[:6] @ x[6:].T

    @jax.vmap
    def slopes(matrix, push, start):
        found = jax.jvp(lambda m: product(m, start), (np.float32(1e-3) * matrix,), (push,))[1]
        return found, jax.jvp(truncated, *((jnp.float64(a),) for a in (matrix, push)))[1]

    rng = np.random.default_rng(0)
    matrices, pushes = np.float32(rng.normal(size=(2, 60, 6, 5)))
    found, exact = jax.jit(slopes)(matrices, pushes, np.float32(rng.normal(0, 0.05, (60, 11, 2))))
    misses, sizes = (np.linalg.norm(a, axis=(1, 2)) for a in (np.array(found) - exact, exact))
    assert not np.any(misses > 0.05 * sizes) and np.isnan(misses).sum() <= 6


def test_a_tiny_variable_that_contracts_slowly_is_not_hidden_by_the_others():
    rates, units = np.float32([[0.99] + [0.1] * 99, [1e-11] + [1] * 99])

    def solve(level):
        return jo.fixed_point(lambda x: rates * x + level * units, units / (1 - rates)).x / units

    assert_allclose(jax.jacfwd(solve)(np.float32(1)), 1 / (1 - rates), rtol=1e-2)
