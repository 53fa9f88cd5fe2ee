"""Objectives outside JAX: the callback wrapper and ask/tell."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_local as jo
from examples import black_box as example

KEY = jax.random.key(0)


def bowl(x):
    return np.sum((x - 3) ** 2)


@pytest.mark.parametrize("method", ["ras", "cma-es"])
def test_calls_are_counted_within_budget_and_those_that_ask_tell_makes(method):
    calls = []
    fun = jo.black_box(lambda x: calls.append(x) or (np.nan if x[1] > 1.5 else bowl(x)))
    options = {"method": method, "bounds": (0, 2), "stop": jo.Stop(max_evals=100), "key": KEY}
    result = jo.minimize(fun, [0.0, 1.0], **options)
    assert result.status == jo.Status.MAX_EVALS and 94 < result.nfev == len(calls) <= 100
    assert calls[0].tolist() == [0, 1] and np.min(calls) >= 0 and np.max(calls) <= 2

    search, asked = jo.ask_tell([0.0, 1.0], **options), []
    assert search.result().status == jo.Status.RUNNING
    while not search.done:
        points = np.asarray(search.ask())
        asked.extend(points)
        search = search.tell([np.nan if x[1] > 1.5 else bowl(x) for x in points])
    np.testing.assert_allclose(asked, calls, atol=1e-12)
    late = search.tell(np.full(len(points), -1.0)).result()
    assert (late.nfev, late.fun) == (result.nfev, pytest.approx(result.fun))


def test_gradient_method_takes_differences():
    result = jo.minimize(jo.black_box(bowl), [0.0, 1.0])
    assert result.success and np.allclose(result.x, 3)


def test_wrapper_passes_pytrees_and_any_arguments_as_numpy():
    def simulator(x, data, mode):
        assert isinstance(x["a"], np.ndarray) and mode == "fast"
        x["a"] *= 2
        return x["a"] * x["b"] - data

    fun = jo.black_box(simulator, shape=2)
    x = {"a": jnp.ones((3, 2), jnp.float32), "b": jnp.arange(3, dtype=jnp.float32)}
    values = jax.jit(jax.vmap(lambda x: fun(x, np.arange(2.0), "fast")))(x)
    assert values.dtype == np.float32 and values.tolist() == [[0, -1], [2, 1], [4, 3]]
    assert fun == jo.black_box(simulator, (2,))


def test_misuse_names_the_cure():
    with pytest.raises(TypeError, match="black_box"):
        jo.minimize(lambda x: np.linalg.norm(x), [1.0, 2.0], method="nelder-mead")
    with pytest.raises(Exception, match=r"shape=\(2,\)"):
        jo.black_box(lambda x: x)(jnp.ones(2)).block_until_ready()
    with pytest.raises(ValueError, match="shape"):
        jo.black_box(bowl, shape=1.5)
    with pytest.raises(ValueError, match="needs gradients"):
        jo.ask_tell([1.0], method="bfgs")
    with pytest.raises(ValueError, match="one value for each point"):
        jo.ask_tell({"a": 1.0}, key=KEY).tell([1.0])


def test_example_recovers_the_rates():
    assert example.main() == pytest.approx(example.TRUTH, abs=1e-4)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_the_host_gets_all_digits_where_x64_holds_for_one_thread(jax_defaults, dtype):
    seen = set()

    def fun(x):
        seen.add(x.dtype)
        return np.sum(np.abs(x - 1 / 3) ** 2)

    with jax.enable_x64():
        # A long product keeps the start pending, so that the solve runs on another thread.
        start = jnp.linalg.matrix_power(jnp.eye(400, dtype=dtype), 8)[0, :2]
        result = jo.minimize(jo.black_box(fun), start, callback=lambda x: seen.add(x.dtype))
        assert result.success and seen == {np.dtype(dtype)}
        np.testing.assert_allclose(result.x, 1 / 3, atol=1e-8)


def test_a_function_that_returns_its_gradient_is_called_once_for_each_point():
    calls = []

    def both(x):
        calls.append(x)
        return np.sum(np.cosh(x - 1)), np.sinh(x - 1)

    result = jo.minimize(jo.black_box(both), np.zeros(2), jac=True)
    assert result.success and result.nfev == len(calls)
