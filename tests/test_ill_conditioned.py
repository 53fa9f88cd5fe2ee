"""Derivatives and error bars of problems that are ill-conditioned, singular or beyond the dtype."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxopt_local as jo

Y = np.array([0.0, 1.1, 1.9, 3.2, 4.0])
STEPS = np.arange(5.0)


def line(t, level, slope):
    return level + slope * t


SLOPES = {
    "curve_fit": lambda t, y: jo.curve_fit(line, t, y, jnp.zeros(2, y.dtype)),
    "minimize": lambda t, y: jo.minimize(
        lambda p: jnp.sum((line(t, *p) - y) ** 2), jnp.zeros(2, y.dtype)
    ),
}


@pytest.mark.parametrize("entry", SLOPES)
@pytest.mark.parametrize(("dtype", "offset"), [(np.float32, 2020), (np.float64, 1e7)])
def test_the_slope_of_a_line_far_from_zero_by_its_data(entry, dtype, offset):
    slopes = jax.jit(jax.grad(lambda y: SLOPES[entry](dtype(offset + STEPS), y).x[1]))(dtype(Y))
    assert_allclose(slopes, [-0.2, -0.1, 0, 0.1, 0.2], atol=1e-3 if dtype == np.float32 else 1e-7)


def test_too_many_equations_far_from_zero():
    def slope(rise):
        t = np.float32(2020 + STEPS)
        return jo.root(lambda p: line(t, *p) - rise * np.float32(STEPS), np.float32([0, 0])).x[1]

    assert jax.jit(jax.grad(slope))(np.float32(2)) == pytest.approx(1, rel=2e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_curved_or_a_straight_valley_of_minima_gives_the_minimum_norm(dtype):
    def fun(p, t, weights):
        shares = weights / jnp.sum(weights)
        softmax = jax.nn.logsumexp(p[2:]) - (shares + t * np.array([1, -1, 0], dtype) / 20) @ p[2:]
        return (p[0] * p[1] - t) ** 2 + (p[0] * p[1] - 3 * t) ** 2 + softmax

    def solve(x0, weights):
        return jax.jvp(lambda t: jo.minimize(fun, x0, (t, weights)).x, (dtype(1),), (dtype(1),))

    rng = np.random.default_rng(0)
    x, change = jax.jit(jax.vmap(solve))(*(dtype(rng.uniform(1, 3, (100, n))) for n in (5, 3)))
    a, b = np.asarray(x[:, :2]).T
    assert_allclose(change[:, :2], np.transpose(2 * np.array([b, a]) / (a**2 + b**2)), atol=1e-3)
    logs = np.array([1, -1, 0]) / 20 / np.asarray(jax.nn.softmax(x[:, 2:]))
    assert_allclose(change[:, 2:], logs - logs.mean(axis=1, keepdims=True), atol=1e-3)


def test_a_derivative_that_the_dtype_cannot_resolve_is_nan():
    def slope(y):
        t = np.float32(2**21 + STEPS)
        stop = jo.Stop(max_steps=0)
        return jo.curve_fit(line, t, y, np.float32([0, 0]), stop=stop).x[1]

    assert np.isnan(jax.jit(jax.grad(slope))(np.float32(Y))).all()


def in_a_loop(fun):
    def looped(*given):
        def add_half(state):
            return state[0] + 1, state[1] + fun(*given) / 2

        return jax.lax.while_loop(lambda state: state[0] < 2, add_half, (0, np.float32(0)))[1]

    return looped


@pytest.mark.parametrize("written", [lambda fun: fun, in_a_loop], ids=["plain", "in a loop"])
def test_the_errors_of_a_logit_on_calendar_years_in_float32(written):
    rng = np.random.default_rng(0)
    years = 2020.0 + rng.integers(0, 5, 300)
    outcomes = 1.0 * (rng.logistic(size=300) < (years - 2022) / 2)

    def loglik(p, years, outcomes):
        return jnp.sum(outcomes * line(years, *p) - jax.nn.softplus(line(years, *p)))

    fit = jo.mle(written(loglik), np.float32([0, 0]), (np.float32(years), np.float32(outcomes)))
    known = sm.Logit(outcomes, sm.add_constant(years)).fit(disp=0)
    assert fit.success
    assert_allclose([fit.x, fit.stderr], [known.params, known.bse], rtol=5e-3)


def test_an_error_bar_whose_square_underflows():
    known = sm.OLS(Y, sm.add_constant(STEPS)).fit()
    fit = SLOPES["curve_fit"](np.float32(1e19 * STEPS), np.float32(Y))
    assert fit.success
    assert_allclose([fit.x, fit.stderr], np.array([known.params, known.bse]) * [1, 1e-19], 1e-3)


def test_data_that_float32_would_lose_are_refused(jax_defaults):
    for t in (1e9 + STEPS, np.int64(1e9 + STEPS), {"t": 1e9 + STEPS}):
        with pytest.raises(ValueError, match=r"xdata runs from 1000000000 to.*jax_enable_x64"):
            jo.curve_fit(line, t, Y, [0, 0])
    with pytest.raises(ValueError, match="An array in args"):
        jo.least_squares(lambda p, a: a @ p - Y, [0, 0], (np.c_[np.ones(5), 1e9 + STEPS],))
    exact, constant = 1e7 + STEPS, np.diff(np.linspace(0, 1e6, 7))
    assert jo.minimize(lambda x, *_: x**2, 1.0, (exact, constant, 1 + 1e-9 * STEPS)).success
