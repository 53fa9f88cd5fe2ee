"""`callback=` sees each step and can end the solve."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_local as jo

START = np.array([-1.2, 1.0])


def valley(x):
    return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def test_each_step_is_shown_under_jit_until_the_callback_ends_the_solve():
    seen, last = [], [np.inf]

    def watch(xk):
        seen.append((xk.copy(), xk.fun, xk.nit))
        return xk.nit >= last[0]

    solve = jax.jit(lambda x: jo.minimize(jo.problems.rosenbrock, x, callback=watch, history=9))
    result = jax.block_until_ready(solve(START))
    x, fun, nit = map(np.array, zip(*seen, strict=True))
    assert result.success and list(nit) == list(range(1, result.nit + 1))
    assert_allclose(x[:9], result.history.x)
    assert_allclose(fun[:9], result.history.fun)

    last[0] = 3
    result = solve(START)
    assert (result.status, result.nit, result.success) == (jo.Status.STOPPED, 3, False)


def test_scipys_callback_of_a_root_in_a_batch():
    gaps = []

    def watch(x, residuals):
        gaps.append(np.abs(residuals - [10 * (x[1] - x[0] ** 2), 1 - x[0]]).max())

    results = jax.vmap(lambda x: jo.root(valley, x, callback=watch))(np.stack([START, 2 * START]))
    assert results.success.all() and len(gaps) == results.nit.sum() and max(gaps) < 1e-12


def test_stop_iteration_ends_a_fit():
    def watch(intermediate_result):
        if intermediate_result.cost < 1:
            raise StopIteration

    result = jo.least_squares(valley, START, callback=watch)
    assert result.status == jo.Status.STOPPED and 0 < result.cost < 1


def test_no_callback_adds_nothing():
    program = jax.make_jaxpr(lambda x: jo.minimize(jo.problems.rosenbrock, x, callback=None))(START)
    assert "callback" not in str(program)


@pytest.mark.parametrize("role", ["black box", "callback"])
def test_host_functions_are_released_but_for_the_last(role):
    def solve():
        def fun(x):
            return 1 - x[0]

        options = {"method": "gradient-descent", "stop": jo.Stop(max_steps=1)}
        if role == "callback":
            jo.minimize(jnp.sum, [0.0], callback=fun, **options).x.block_until_ready()
        else:
            jo.root_scalar(jo.black_box(lambda x: fun([x])), bracket=(0, 2)).x.block_until_ready()
        return weakref.ref(fun)

    references = [solve() for _ in range(3)]
    for _ in range(3):
        gc.collect()
    assert references[0]() is None
