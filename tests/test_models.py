"""Equinox and Flax models as the start, and other libraries' types among the arguments."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro.infer.util import initialize_model

import jaxopt_local as jo

T = np.linspace(1, 2, 6)


class Monomial(eqx.Module):
    weights: jax.Array
    order: jax.Array
    key: jax.Array
    power: int = 2

    def __call__(self, t):
        slope, offset = self.weights[self.order]
        return slope * t**self.power + offset


MODEL = Monomial(jnp.ones(2), jnp.array([1, 0]), jax.random.key(3))


@pytest.mark.parametrize(
    "solve",
    [
        lambda y: jo.minimize(lambda model: jnp.sum((model(T) - y) ** 2), MODEL),
        lambda y: jo.curve_fit(lambda t, model: model(t), T, y, MODEL),
    ],
    ids=["minimize", "curve_fit"],
)
def test_only_the_weights_of_an_equinox_model_move(solve):
    found = solve(T**3).x
    assert_allclose(found.weights[::-1], np.polyfit(T**2, T**3, 1), rtol=1e-7)
    assert found.power == 2 and found.order is MODEL.order and found.key is MODEL.key


def test_a_flax_model_with_dropout_and_running_statistics(jax_defaults):
    nnx = pytest.importorskip("flax.nnx", reason="Flax lags this JAX", exc_type=ImportError)
    rngs, x = nnx.Rngs(0), np.float32(T[:, None])
    norm = nnx.BatchNorm(1, use_running_average=True, use_bias=False, use_scale=False, rngs=rngs)
    model = nnx.Sequential(norm, nnx.Linear(1, 1, rngs=rngs), nnx.Dropout(1e-6, rngs=rngs))
    found = jo.minimize(lambda model: jnp.sum((model(x) - 3 * x + 1) ** 2), model).x
    assert_allclose(found(x), 3 * x - 1, atol=1e-3)
    assert found.layers[0].mean[...] == 0 and found.layers[0].var[...] == 1


def test_a_numpyro_map_estimate(jax_defaults):
    def model(y):
        weights = numpyro.sample("weights", dist.Normal(0, 2).expand([2]))
        numpyro.sample("y", dist.Normal(weights[0] + weights[1] * T, 0.5), obs=y)

    start, potential, *_ = initialize_model(jax.random.key(0), model, model_args=(T**3,))
    result = jo.minimize(potential, start.z)
    design = np.stack([np.ones(6), T], axis=1)
    ridge = np.linalg.solve(design.T @ design + np.eye(2) / 16, design.T @ T**3)
    assert result.success
    assert_allclose(result.x["weights"], ridge, rtol=1e-3)


def test_integers_in_plain_containers_are_variables_and_keys_are_not():
    start = {"a": 1, "b": [2, 3], "key": jax.random.key(0)}
    x = jax.eval_shape(lambda: jo.minimize(lambda p: p["a"] ** 2 + p["b"] @ p["b"], start).x)
    assert (x["a"].dtype, x["b"].dtype, x["key"].dtype) == (float, float, start["key"].dtype)


FRAME = pd.DataFrame({"y": T})


@pytest.mark.parametrize(
    ("fun", "args", "root"),
    [
        (lambda x, y, end: x - jnp.mean(y[:end]), (T, np.int64(2)), 1.1),
        (lambda x, y: jnp.sum(x - y), (FRAME["y"],), 1.5),
        (lambda x, frame: jnp.sum(x - frame["y"]), (FRAME,), 1.5),
        (lambda x, y: jnp.sum(x - y.to_numpy()), (FRAME["y"],), 1.5),
    ],
    ids=["slice", "column", "frame", "its own methods"],
)
def test_numpy_integers_and_pandas_in_args(fun, args, root):
    assert_allclose(jo.root_scalar(fun, args, bracket=(0.0, 5.0)).x, root)


def test_products_have_full_precision_unless_the_user_chose_otherwise():
    matrix = np.float32(np.arange(21).reshape(7, 3))

    def products():
        solve = jax.jit(lambda x: jo.minimize(lambda x: jnp.sum(jnp.cosh(matrix @ x)), x).x)
        lines = solve.lower(np.ones(3, np.float32)).as_text().splitlines()
        return [line for line in lines if "dot_general" in line and "7x3" in line]

    assert products() and all("HIGHEST" in line for line in products())
    with jax.default_matmul_precision("bfloat16"):
        assert not any("HIGHEST" in line for line in products())


RELAXES = jax.__version_info__ >= (0, 12, 2)


def share_precise(function, argument, shape, platform):
    """The share of the products with an operand of this shape that ask for full precision."""
    text = jax.jit(function).trace(argument).lower(lowering_platforms=(platform,)).as_text()
    lines = [line for line in text.splitlines() if "dot_general" in line and shape in line]
    return sum("HIGHEST" in line for line in lines) / len(lines)


def test_a_large_product_keeps_its_precision_on_accelerators_and_its_speed_on_the_cpu():
    rng = np.random.default_rng(0)
    matrix, targets = rng.normal(size=(400, 3)), rng.normal(size=(2, 400))

    def solve(y):
        return jo.minimize(lambda x: jnp.sum((matrix @ x - y) ** 2), np.zeros(3)).x

    assert share_precise(solve, targets[0], "400x3", "tpu") == 1
    assert share_precise(solve, targets[0], "400x3", "cpu") == (not RELAXES)
    inverse = np.linalg.pinv(matrix)
    assert_allclose(jax.vmap(solve)(targets), targets @ inverse.T, atol=1e-10)
    assert_allclose(jax.jacrev(solve)(targets[0]), inverse, atol=1e-10)


def test_so_does_a_small_product_in_a_batch():
    rng = np.random.default_rng(0)
    matrix, targets = rng.normal(size=(13, 3)), rng.normal(size=(2, 13))
    solve = jax.vmap(lambda y: jo.minimize(lambda x: jnp.sum((matrix @ x - y) ** 2), np.zeros(3)).x)
    assert share_precise(solve, targets, "13x3", "tpu") == 1
    assert share_precise(solve, targets, "13x3", "cpu") == (not RELAXES)


def test_so_does_the_iterative_solve_of_a_derivative():
    rng = np.random.default_rng(0)
    matrix, shift = rng.normal(size=(60, 60)) / 20, rng.normal(size=60)
    slope = jax.grad(lambda b: jo.fixed_point(lambda z: matrix @ z + b, np.zeros(60)).x[0])
    assert share_precise(slope, shift, "60x60", "tpu") == 1
    assert share_precise(slope, shift, "60x60", "cpu") == (not RELAXES)
    assert_allclose(jax.jit(slope)(shift), np.linalg.inv(np.eye(60) - matrix)[0], atol=1e-10)
