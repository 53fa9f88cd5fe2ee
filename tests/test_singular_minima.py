"""Minima that are not isolated, and points that only look like them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_local as jo

COUNT, T = 40, np.linspace(0.1, 6, 60)
dtypes = pytest.mark.parametrize("dtype", [np.float64, np.float32])
entries = pytest.mark.parametrize("entry", ["minimize", "least_squares"])


def fit_all(entry, residuals, starts, data):
    def solve(x0, y):
        if entry == "least_squares":
            return jo.least_squares(residuals, x0, (y,))
        return jo.minimize(lambda x: jnp.sum(residuals(x, y) ** 2), x0)

    return jax.jit(jax.vmap(solve))(starts, data)


def misfit(factors, matrix):
    return factors[:6] @ factors[6:].T - matrix


@dtypes
@entries
def test_a_factorisation_leaves_the_saddle_at_zero(entry, dtype):
    matrices = np.random.default_rng(0).normal(size=(COUNT, 6, 5)).astype(dtype)
    fits = fit_all(entry, misfit, np.zeros((COUNT, 11, 2), dtype), matrices)
    # The manual's limit: factors that have drifted far apart look like the end of a valley.
    assert np.all(fits.success | (jnp.max(jnp.abs(fits.x), axis=(1, 2)) > 100))
    assert np.sum(~fits.success) <= 1
    left = np.sum(np.square(jax.vmap(misfit)(fits.x, matrices)), axis=(1, 2))
    discarded = np.linalg.svd(matrices, compute_uv=False)[:, 2:]
    assert_allclose(left, np.sum(discarded**2, axis=1), rtol=1e-4)


@dtypes
@entries
def test_factors_of_more_rank_than_the_matrix(entry, dtype):
    rng = np.random.default_rng(1)
    matrices = (rng.normal(size=(COUNT, 6, 1)) * rng.normal(size=(COUNT, 1, 5))).astype(dtype)
    fits = fit_all(entry, misfit, rng.normal(size=(COUNT, 11, 2)).astype(dtype), matrices)
    assert fits.success.all()
    assert_allclose(jax.vmap(misfit)(fits.x, matrices), 0, atol=4 * np.finfo(dtype).eps ** 0.5)


@dtypes
@entries
def test_a_network_that_interpolates(entry, dtype):
    rng, t = np.random.default_rng(2), np.linspace(-1, 1, 4, dtype=dtype)

    def errors(weights, y):
        return weights[0] @ jnp.tanh(jnp.outer(weights[1], t) + weights[2][:, None]) - y

    y = rng.normal(size=(COUNT, 4)).astype(dtype) / 2
    fits = fit_all(entry, errors, rng.normal(size=(COUNT, 3, 6)).astype(dtype), y)
    assert fits.success.all()
    assert_allclose(jax.vmap(errors)(fits.x, y), 0, atol=np.finfo(dtype).eps ** 0.5)


def test_a_start_that_fits_exactly():
    fit = jo.curve_fit(lambda t, a, b: a * t + b, T, 2 * T + 1, (2.0, 1.0))
    assert fit.success and fit.x == (2, 1)


def fit_curves(model, curves, start):
    t, start = T.astype(curves.dtype), np.asarray(start, curves.dtype)
    return jax.jit(jax.vmap(lambda y: jo.curve_fit(model, t, y, start)))(curves)


def test_two_rates_that_merge_are_a_minimum():
    def decays(t, a, b, c, d):
        return a * jnp.exp(-b * t) + c * jnp.exp(-d * t)

    # A decay that is slower at first than in the end, as no two positive terms can be.
    curves = np.exp(-np.outer(np.linspace(0.8, 1.2, 8), T) - T**2 / 100)
    fits = jax.vmap(lambda y: jo.curve_fit(decays, T, y, (0.4, 0.5, 0.6, 2.0), bounds=(0, 9)))(
        curves
    )
    single = jax.vmap(lambda y: jo.curve_fit(lambda t, a, b: a * jnp.exp(-b * t), T, y))(curves)
    assert fits.success.all()
    assert_allclose(fits.cost, single.cost, rtol=1e-6)


@dtypes
def test_a_peak_that_has_shrunk_onto_the_noise_is_no_success(dtype):
    def peak(t, height, middle, width):
        return height * jnp.exp(-(((70 * t - middle) / width) ** 2))

    rng = np.random.default_rng(3)
    curves = np.stack([peak(T, 0.2, m, 30) for m in rng.uniform(200, 300, COUNT)])
    curves = (curves + 0.002 * rng.normal(size=curves.shape)).astype(dtype)
    fits = fit_curves(peak, curves, np.ones(3))
    hessian = jax.hessian(lambda p, y: jnp.sum((peak(T, *p) - y) ** 2))
    hessians = np.asarray(jax.vmap(hessian)(np.float64(fits.x), np.float64(curves)))[fits.success]
    # Some sit on a few points of noise, at a strict minimum. Those on fewer must fail.
    units = np.diagonal(hessians, axis1=1, axis2=2) ** -0.5
    assert not fits.success.all()
    assert np.all(np.linalg.eigvalsh(units[:, :, None] * hessians * units[:, None, :]) > 1e-13)


@dtypes
def test_a_lifetime_comes_back_from_beyond_infinity(dtype):
    def decay(t, height, lifetime, floor):
        return height * 2 ** (-10 * t / lifetime) + floor

    truths = np.random.default_rng(4).uniform([1000, 5, 100], [9000, 20, 2000], (COUNT, 3))
    fits = fit_curves(decay, np.stack([decay(T, *p) for p in truths]).astype(dtype), np.ones(3))
    assert fits.success.all()
    assert_allclose(fits.x, truths, rtol=1e-4)


@pytest.mark.parametrize("n", [4, 300])
@pytest.mark.parametrize("saddle", [False, True])
def test_one_soft_direction_among_many(n, saddle):
    """At the start the gradient vanishes, and only the last two variables together lead down."""

    def bowl(x, coupling):
        return jnp.sum(x[:-2] ** 2) + coupling * x[-2] * x[-1] + jnp.sum(x[-2:] ** 4)

    result = jo.minimize(bowl, np.zeros(n), (np.float64(saddle),))
    assert result.success and result.fun == pytest.approx(-saddle / 8, abs=1e-12)


@dtypes
def test_a_tail_under_the_rounding_of_another_variable_is_no_minimum(dtype):
    def solve(x0, c):
        return jo.minimize(lambda x: jnp.exp(-x[0]) + (x[1] ** 2 - c) ** 2, x0)

    rng = np.random.default_rng(5)
    starts, targets = rng.uniform(0.5, 2, (200, 2)), rng.uniform(1, 3, 200)
    results = jax.vmap(solve)(starts.astype(dtype), targets.astype(dtype))
    assert np.all(results.status == jo.Status.NO_MINIMUM)


def test_one_tail_among_many_variables_is_no_minimum():
    def solve(x0):
        return jo.minimize(lambda x: jnp.sum((x[:-1] - 1) ** 2) + jnp.exp(-x[-1]), x0)

    assert not jax.vmap(solve)(np.random.default_rng(3).normal(size=(8, 240))).success.any()


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "sqp"])
def test_a_share_too_small_to_change_the_entropy_is_held_by_its_bound(method):
    rng, total = np.random.default_rng(0), jo.Constraint(jnp.sum, 1, 1) if method == "sqp" else None
    values = rng.normal(size=(300, 6)).astype(np.float32)
    values[:, 2] -= rng.uniform(10, 30, 300)

    def solve(values):
        def fun(x):
            return -values @ x - jnp.sum(jax.scipy.special.entr(x))

        start = jnp.full_like(values, 0.2)
        return jo.minimize(fun, start, bounds=(0, None), constraints=total, method=method)

    results = jax.jit(jax.vmap(solve))(values)
    exact = np.exp(values - 1) if total is None else jax.nn.softmax(values)
    assert results.success.mean() >= 0.99
    assert_allclose(results.x[results.success], exact[results.success], rtol=5e-3, atol=5e-3)
