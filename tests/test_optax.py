"""Optax's optimisers take the steps that they take in Optax's own loop."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxopt_local as jo

START, STEPS = np.array([0.5, 2.0]), 7


def fun(x):
    return jnp.sum(jnp.cosh(x - 1) * jnp.array([1.0, 2.0]))


def built(name):
    build = getattr(optax, name)
    rate = inspect.signature(build).parameters.get("learning_rate")
    options = {"key": 0} if name == "noisy_sgd" else {}
    return build(**options) if rate is None or name == "lbfgs" else build(0.05, **options)


OPTIMISERS = {
    name: built(name)
    for name in optax.__all__
    if getattr(getattr(optax, name), "__module__", "").endswith(".alias")
    and inspect.isfunction(getattr(optax, name))
    and name != "optimistic_adam"  # Deprecated.
}
OPTIMISERS |= {
    "sophia": optax.contrib.sophia(0.05),
    "sam": optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01)),
    "opaque sam": optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01), opaque_mode=True),
    "lookahead": optax.lookahead(optax.sgd(0.1), 3, 0.5),
    "nonnegative": optax.chain(optax.sgd(1.0), optax.keep_params_nonnegative()),
}


def own_loop(name, optimizer):
    parameters = jnp.asarray(START)
    if name == "lookahead":
        parameters = optax.LookaheadParams.init_synced(parameters)

    def step(carry, _):
        parameters, state = carry
        value, grad = jax.value_and_grad(fun)(getattr(parameters, "fast", parameters))
        extras = {
            "lbfgs": {"value": value, "grad": grad, "value_fn": fun},
            "polyak_sgd": {"value": value},
            "sophia": {"obj_fn": fun},
            "opaque sam": {"grad_fn": lambda x, _: jax.grad(fun)(x)},
        }
        updates, state = optimizer.update(grad, state, parameters, **extras.get(name, {}))
        parameters = optax.apply_updates(parameters, updates)
        return (parameters, state), getattr(parameters, "fast", parameters)

    carry, path = (parameters, optimizer.init(parameters)), []
    for _ in range(STEPS):
        carry, x = jax.jit(step)(carry, None)
        path.append(x)
    return path


@pytest.mark.parametrize("name", OPTIMISERS)
def test_the_iterates_are_optaxs(name):
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        expected = own_loop(name, OPTIMISERS[name])
    method, stop = jo.Optax(OPTIMISERS[name]), jo.Stop(max_steps=STEPS)
    result = jo.minimize(fun, START, method=method, stop=stop, history=STEPS)
    assert result.nit > 2
    assert_allclose(result.history.x[: result.nit], expected[: result.nit], rtol=1e-6)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(optax.sgd(0.1), 16),
        optax.sgd(optax.linear_schedule(0.0, 0.1, 100, transition_begin=500)),
    ],
    ids=["accumulating", "warming up"],
)
def test_steps_that_do_not_move_are_no_stall(optimizer):
    result = jo.minimize(fun, START, method=jo.Optax(optimizer))
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)


def test_a_derivative_with_a_traced_learning_rate():
    def solve(shift):
        method = jo.Optax(optax.sgd(shift / 4))
        return jo.minimize(lambda x: fun(x - shift), START, method=method).x[0]

    assert_allclose(jax.grad(solve)(1.0), 1)


def test_lbfgs_on_a_black_box():
    calls = []
    box = jo.black_box(lambda x: calls.append(x) or np.sum(np.cosh(x - 1)))
    result = jo.minimize(box, START, method=jo.Optax(optax.lbfgs()))
    assert_allclose(result.x, 1, atol=1e-5)
    assert result.nfev == len(calls)
