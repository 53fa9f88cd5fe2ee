"""Success with `prox` means the right zeros, in float32 too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from sklearn import linear_model

import jaxopt_local as jo


def nearest(target, term):
    return jo.minimize(lambda x: jnp.sum((x - target) ** 2) / 2, 0 * target, prox=term)


@jax.jit
@jax.vmap
def lasso(a, y, weight):
    def solve(weight):
        start = jnp.zeros(a.shape[1], a.dtype)
        result = jo.minimize(
            lambda x: jnp.sum((a @ x - y) ** 2) / 2, start, prox=jo.prox.L1(weight)
        )
        return result.x, result.success

    return jax.jvp(solve, (weight,), (jnp.ones_like(weight),), has_aux=True)


@pytest.mark.parametrize(("mean", "noise"), [(3, 1), (30, 1), (5, 0.1), (0, 1000), (3, 300)])
def test_a_lasso_has_the_zeros_of_lars_and_their_derivative(mean, noise):
    rng = np.random.default_rng(7)
    a = np.float32(rng.normal(mean, 1, (40, 40, 12)))
    truth = rng.normal(size=(40, 12)) * (rng.random((40, 12)) < 0.5)
    y = np.float32(np.einsum("bij,bj->bi", a, truth) + noise * rng.normal(size=(40, 40)))
    found, slopes, success = map(np.array, lasso(a, y, np.full(40, 4, np.float32)))
    assert success.all()
    for matrix, data, x, slope in zip(np.float64(a), np.float64(y), found, slopes, strict=True):
        exact = linear_model.lars_path(matrix, data, alpha_min=4 / 40, method="lasso")[2][:, -1]
        used = np.abs(exact) > 1e-12
        assert np.array_equal(x != 0, used)
        expected, support = np.zeros(12), matrix[:, used]
        expected[used] = -np.linalg.solve(support.T @ support, np.sign(exact[used]))
        assert_allclose(slope, expected, atol=0.02 * np.abs(expected).max())


def test_a_tiny_weight_decides_along_a_level_valley():
    start, term = np.zeros(2, np.float32), jo.prox.L1(1e-5)
    result = jo.minimize(lambda x: (x[0] + 2 * x[1] - 2) ** 2 / 2, start, prox=term)
    assert result.success
    assert_allclose(result.x, [0, 0.9999975], rtol=3e-7)


@pytest.mark.parametrize("term", [jo.prox.Simplex(), jo.prox.L1Ball()], ids=["simplex", "ball"])
def test_the_nearest_point_to_a_far_one_lies_in_the_set(term):
    """With x64 on and strict promotion, as in all these tests."""
    target = np.float32(1e4 + np.array([0.3, 0.1, 0.2, 0.9]))
    result = nearest(target, term)
    assert result.success and result.x.dtype == np.float32
    assert_allclose(result.x.sum(), 1, rtol=2e-7)
    assert_allclose(result.x, [1 / 6, 0, 1 / 15, 23 / 30], atol=2e-3)


def by_the_dual(signal, weights):
    """x = y − Dᵀu, for the u within ±weights that makes it shortest."""
    transpose = np.diff(np.eye(len(signal)), axis=0).T
    dual = scipy.optimize.lsq_linear(transpose, signal, (-weights, weights), "bvls", tol=1e-15).x
    return signal - transpose @ dual


@pytest.mark.parametrize("weight", [0.01, 0.7, 300.0, np.linspace(0.1, 3, 199)])
def test_total_variation_is_that_of_the_dual_problem(weight):
    rng = np.random.default_rng(0)
    signals = np.repeat(rng.normal(size=(10, 2)), 20, axis=0) + rng.normal(size=(200, 2))
    result = nearest(signals, jo.prox.TotalVariation(weight, axis=0))
    exact = np.stack([by_the_dual(signal, weight * np.ones(199)) for signal in signals.T], axis=1)
    assert result.success
    assert_allclose(result.x, exact, atol=1e-9)
    assert np.array_equal(np.diff(result.x, axis=0) == 0, np.abs(np.diff(exact, axis=0)) < 1e-10)


def test_deblurring_by_total_variation_and_its_derivative():
    rng, places = np.random.default_rng(1), np.arange(200)
    blur = np.exp(-(np.subtract.outer(places, places) ** 2) / 18) / 7.5
    seen = blur @ np.repeat([0.0, 2, -1, 1], 50) + 0.05 * rng.normal(size=200)

    def solve(weight):
        term = jo.prox.TotalVariation(weight)
        result = jo.least_squares(lambda x: blur @ x - seen, np.zeros(200), prox=term)
        return result.x, result.success

    slope, success = jax.jacrev(solve, has_aux=True)(0.1)
    x = np.array(solve(0.1)[0])
    signs, dual = np.sign(np.diff(x)), np.cumsum(blur.T @ (blur @ x - seen))
    assert success and 3 <= np.count_nonzero(signs) < 30 and np.abs(dual).max() < 0.1 + 1e-8
    assert_allclose(dual[:-1][signs != 0], 0.1 * signs[signs != 0], rtol=1e-7)
    runs = np.eye(np.count_nonzero(signs) + 1)[np.cumsum(np.r_[0, signs != 0])]
    normal, pulls = runs.T @ blur.T @ blur @ runs, runs.T @ np.diff(np.pad(signs, 1))
    assert_allclose(slope, runs @ np.linalg.solve(normal, pulls), atol=1e-6)


def test_total_variation_without_weight_leaves_ties_free():
    term = jo.prox.TotalVariation(0.0)
    jacobian = jax.jacobian(lambda y: term.prox(y, jnp.ones(())))(np.ones(3))
    assert_allclose(jacobian, np.eye(3))


@pytest.mark.parametrize(
    ("start", "weight", "cure"),
    [(np.ones(3, complex), 1.0, "real arrays"), (np.ones(3), np.ones(3), "2 gaps")],
)
def test_misuse_of_total_variation_names_the_cure(start, weight, cure):
    with pytest.raises(ValueError, match=cure):
        jo.minimize(jnp.linalg.norm, start, prox=jo.prox.TotalVariation(weight))
