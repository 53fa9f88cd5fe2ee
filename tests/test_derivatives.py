"""Implicit derivatives of `minimize`, against closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxopt_local as jo


def logarithm(t, **options):
    """The minimum of eˣ − tx is at log t, with the value t − t log t."""
    return jo.minimize(lambda x: jnp.exp(x) - t * x, 0.0, **options)


def test_first_and_second_order_in_every_mode():
    def outputs(t):
        result = logarithm(t)
        return jnp.stack([result.x, result.fun])

    @jax.jit
    def derivatives(t):
        # Every order of the two modes, from two programs for the first derivative.
        def both(t):
            return jnp.stack([jax.jacfwd(outputs)(t), jax.jacrev(outputs)(t)])

        first, forward = jax.jvp(both, (t,), (1.0,))
        return first, forward, jax.jacrev(both)(t)

    first, *seconds = derivatives(2.0)
    assert_allclose(first, [[0.5, -np.log(2)]] * 2, rtol=1e-8)
    assert_allclose(seconds, [[[-0.25, -0.5]] * 2] * 2, rtol=1e-8)


def test_a_closure_outside_jit_with_aux_and_no_leak():
    def outputs(t):
        result = jo.maximize(lambda x: (t - (x - t) ** 2, x * t), 0.0, has_aux=True)
        return result.x, result.fun, result.aux

    with jax.checking_leaks():
        assert_allclose(jax.jacrev(outputs)(3.0), [1, 1, 6])


def test_variables_held_at_a_bound_follow_it():
    def outputs(t, lower):
        def fun(p):
            return (p[0] - 1 - t) ** 2 / 2 + (p[1] - 3 * p[0] - 1) ** 2

        result = jo.minimize(fun, [5.0, 5.0], bounds=jo.Bounds(lower, 10))
        return jnp.append(result.x, result.fun)

    derivatives = jax.jit(jax.jacrev(outputs, (0, 1)))
    assert_allclose(derivatives(0.5, 0.0), [[1, 3, 0], [0, 0, 0]], atol=1e-8)
    assert_allclose(derivatives(-2.0, 0.0), [[0, 0, -1], [1, 3, 1]], atol=1e-8)


def test_singular_scaled_failed_and_unfinished_solves_in_one_batch():
    def fun(x, t, weights, slope):
        return (
            (weights[0] @ x - t) ** 2 + (weights[1] @ x - 2 * t) ** 2 + jnp.sqrt(slope) * t * x[0]
        )

    def solve(t, weights, slope, steps):
        result = jo.minimize(fun, [3.0, 3.0], (t, weights, slope), stop=jo.Stop(max_steps=steps))
        return result.x, result.status

    weights = jnp.array([[[1, 2], [0, 0]], [[1e-6, 0], [0, 1e6]], np.eye(2), [[1, 0], [0, 4]]])
    slopes, steps = jnp.array([0.0, 0, -1, 0]), jnp.array([99, 99, 99, 1])
    batched = jax.vmap(jax.jacrev(solve, has_aux=True), (None, 0, 0, 0))
    derivatives, status = jax.jit(batched)(1.0, weights, slopes, steps)
    assert_allclose(derivatives, [[0.2, 0.4], [1e6, 2e-6], [0, 0], [1, 0.5]], rtol=1e-7)
    np.testing.assert_array_equal(status[2:], [jo.Status.NON_FINITE, jo.Status.MAX_STEPS])


def test_a_nested_solve():
    def outer(target):
        return jo.minimize(lambda t: (logarithm(t, method="newton").x - target) ** 2, 1.0).x

    assert_allclose(jax.jit(jax.value_and_grad(outer))(0.5), [np.exp(0.5)] * 2, rtol=1e-7)


@jax.custom_vjp
def reverse_only_exp(x):
    return jnp.exp(x)


reverse_only_exp.defvjp(lambda x: (jnp.exp(x), jnp.exp(x)), lambda value, ct: (value * ct,))


def forward_only_exp(x):
    start = (0, 1 + x / 2**30 + x**2 / 2**61)
    return lax.while_loop(lambda c: c[0] < 30, lambda c: (c[0] + 1, c[1] ** 2), start)[1]


@pytest.mark.parametrize("exp", [reverse_only_exp, forward_only_exp])
def test_a_function_with_one_mode_of_autodiff(exp):
    def solve(t):
        return jo.minimize(lambda x: exp(t * x) - 2 * t * x, 0.0, method="newton").x

    both = jax.jit(lambda t: (*jax.jvp(solve, (t,), (1.0,)), jax.grad(solve)(t)))
    assert_allclose(both(2.0), np.log(2) * np.array([1 / 2, -1 / 4, -1 / 4]), rtol=1e-5)


def test_the_derivative_of_fun_needs_no_linear_solve():
    def program(field):
        def output(t):
            return getattr(jo.minimize(lambda x: jnp.sum(jnp.exp(x) - t * x), jnp.zeros(40)), field)

        return jax.jit(jax.grad(lambda t: jnp.sum(output(t)))).lower(2.0).as_text()

    assert "lapack" in program("x")
    assert "lapack" not in program("fun")


def test_a_large_problem_has_a_matrix_free_adjoint():
    n = 100_000

    def total(t):
        def fun(x):
            return jnp.sum(jnp.exp(x) - t * x) + jnp.sum(jnp.diff(x) ** 2)

        return jnp.sum(jo.minimize(fun, jnp.zeros(n)).x)

    compiled = jax.jit(jax.grad(total)).lower(jnp.full(n, 2.0)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * 8 * n
    assert_allclose(compiled(jnp.full(n, 2.0)), 0.5, rtol=1e-6)


def test_an_equinox_model_as_the_parameters():
    rng = np.random.default_rng(0)
    inputs, targets = rng.normal(size=(20, 3)), rng.normal(size=20)
    model = eqx.nn.MLP(3, "scalar", 1, depth=0, use_final_bias=False, key=jax.random.key(0))

    def weights(penalty):
        def loss(model):
            errors = jax.vmap(model)(inputs) - targets
            return errors @ errors + penalty * jnp.sum(model.layers[0].weight ** 2)

        return jax.vmap(jo.minimize(loss, model).x)(jnp.eye(3))

    ridge = np.linalg.inv(inputs.T @ inputs + 2 * np.eye(3))
    expected = ridge @ inputs.T @ targets
    assert_allclose(jax.jvp(weights, (2.0,), (1.0,)), [expected, -ridge @ expected], rtol=1e-6)


def test_inside_scan_and_shard_map():
    mesh = jax.make_mesh((2,), ("lanes",))
    lanes = PartitionSpec("lanes")

    def twice(t):
        return lax.scan(lambda t, _: (logarithm(t).x, None), t, length=2)[0]

    sharded = jax.shard_map(jax.vmap(jax.grad(twice)), mesh=mesh, in_specs=lanes, out_specs=lanes)
    t = np.arange(3.0, 7)
    slopes = jax.jit(sharded)(jax.device_put(t, NamedSharding(mesh, lanes)))
    assert_allclose(slopes, 1 / (t * np.log(t)), rtol=1e-7)


def test_replicated_parameters_inside_shard_map():
    def on_device(a, b, starts):
        def solve(x0):
            return jo.minimize(lambda x, a: jnp.exp(x) - a * b * x, x0, (a,)).x

        return jax.vmap(solve)(starts)

    whole, lanes = PartitionSpec(), PartitionSpec("lanes")
    mesh = jax.sharding.Mesh(jax.devices(), ("lanes",))
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=(whole, whole, lanes), out_specs=lanes)
    slopes = jax.jit(jax.grad(lambda a, b: sharded(a, b, jnp.zeros(4)).sum(), (0, 1)))(2.0, 4.0)
    assert_allclose(slopes, [2, 1], rtol=1e-7)


def distance(x):
    return jnp.sum((x - 3 * jnp.arange(1.0, 3)) ** 2)


@pytest.mark.parametrize(
    "options",
    [
        lambda t: {"constraints": jo.Constraint(lambda x: x - t, upper=0)},
        lambda t: {"prox": jo.prox.Projection(lambda x: jnp.minimum(x, t))},
    ],
    ids=["constraint", "prox"],
)
def test_sharded_data_that_the_objective_does_not_read(options):
    def nearest(t):
        return jo.minimize(distance, np.zeros(2), **options(t)).x

    mesh, lanes = jax.sharding.Mesh(jax.devices(), ("lanes",)), PartitionSpec("lanes")
    sharded = jax.shard_map(nearest, mesh=mesh, in_specs=lanes, out_specs=lanes)
    x, change = jax.jit(lambda t: jax.jvp(sharded, (t,), (t,)))(np.array([1.0, 9, 4, 5]))
    assert_allclose([x, change], [[1, 6, 3, 5], [1, 0, 0, 5]], atol=1e-7)


def test_a_function_that_reads_the_index_of_its_device():
    def nearest():
        return jo.minimize(
            lambda x: distance(x - lax.axis_index("lanes").astype(float)), np.zeros(2)
        ).x

    mesh = jax.sharding.Mesh(jax.devices(), ("lanes",))
    sharded = jax.shard_map(nearest, mesh=mesh, in_specs=(), out_specs=PartitionSpec("lanes"))
    assert_allclose(jax.jit(sharded)(), [3, 6, 4, 7], atol=1e-7)
