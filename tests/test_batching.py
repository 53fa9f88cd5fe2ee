"""Schedules under vmap, and the structure of the compiled program."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxopt_local as jo
from jaxopt_local._engine.vmap import side_by_side
from jaxopt_local._jax import control, deferred

T = np.arange(1.0, 11)


def fun(x, t):
    return jnp.sum(jnp.exp(x) - t * x)


def solve(t, **options):
    return jo.minimize(fun, jnp.zeros(2), (t,), **options)


def test_blocks_that_do_not_divide_a_nested_batch(capfd):
    results = jax.vmap(jax.vmap(lambda t: solve(t, schedule=3, history=2)))(T.reshape(2, 5))
    assert_allclose(results.x[..., 0].ravel(), np.log(T), atol=1e-8)
    assert results.history.x.shape == (2, 5, 2, 2)
    assert capfd.readouterr() == ("", "")
    assert str(results).startswith("10 of 10 solves succeeded")


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_sharded_batch_stays_sharded(kind):
    lanes = NamedSharding(jax.make_mesh((2,), ("lanes",), (kind,)), PartitionSpec("lanes"))
    x = jax.jit(jax.vmap(lambda t: solve(t).x[0]))(jax.device_put(T, lanes))
    assert_allclose(x, np.log(T), atol=1e-8)
    assert x.sharding.is_equivalent_to(lanes, 1)


@pytest.mark.parametrize(
    "solver",
    [
        lambda t: jo.least_squares(lambda x: jnp.exp(x) - t, jnp.zeros(2)).x[0],
        lambda t: jo.fixed_point(lambda x: x - jnp.exp(x) / t + 1, jnp.zeros(2)).x[0],
        lambda t: jo.root_scalar(lambda x: jnp.exp(x) - t, bracket=(-9.0, 9.0)).x,
    ],
    ids=["least_squares", "fixed_point", "root_scalar"],
)
def test_a_closure_over_an_explicit_mesh_that_is_not_set(solver):
    mesh = jax.make_mesh((2,), ("lanes",), (AxisType.Explicit,))
    t = jax.device_put(T, NamedSharding(mesh, PartitionSpec("lanes")))
    assert_allclose(jax.jit(jax.vmap(solver))(t), np.log(T), atol=1e-8)


def test_an_empty_batch():
    assert jax.eval_shape(jax.vmap(solve), np.zeros(0)).x.shape == (0, 2)


def shapes_of(operation, function, *inputs):
    """The operand shapes of each use of `operation` in the program for the CPU."""
    text = jax.jit(function).lower(*inputs).as_text()
    return re.findall(rf"stablehlo\.{operation} .*?: \(?tensor<(\w+)xf64>", text)


def test_small_solves_run_one_at_a_time_and_shared_data_in_lock_step():
    def regress(t, rows):
        return jo.minimize(lambda x: fun(np.ones((rows, 3)) @ x, t), jnp.zeros(3)).x

    def shapes(rows):
        found = shapes_of("exponential", jax.vmap(lambda t: regress(t, rows)), T)
        return {tuple(sorted(map(int, shape.split("x")))) for shape in found}

    assert shapes(7) == {(7,)}
    assert shapes(2000) == {(10, 2000)}


@pytest.mark.parametrize(
    ("solver", "function", "most"),
    [
        (jo.minimize, lambda x: fun(x, 2), 250),
        (jo.least_squares, lambda x: x[0] * jnp.exp(-x[1] * T) + x[2] - 1 / T, 300),
        (jo.root, lambda x: x**3 + jnp.roll(x, 1) - 3, 235),
    ],
    ids=["minimize", "least_squares", "root"],
)
def test_the_kernels_that_set_the_time_of_a_first_call(solver, function, most):
    compiled = jax.jit(lambda x: solver(function, x).x).lower(np.ones(3)).compile()
    assert 0 < compiled.as_text().count(" fusion(") <= most


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "newton", "cg"])
def test_the_copies_of_the_objective_and_no_library_call(method):
    """The method and the probes of its check share one. Newton's Hessian has its own."""

    def batch(t):
        return jax.vmap(lambda t: solve(t, method=method, bounds=(-5, 5)).x)(t)

    text = jax.jit(batch).lower(T).as_text()
    assert text.count("stablehlo.exponential") == 1 + (method == "newton")
    assert "custom_call" not in text


def test_a_small_solve_compiles_to_one_kernel():
    text = jax.jit(jax.vmap(solve)).lower(T).compile().as_text()
    entry = text[text.index("\nENTRY") :]
    assert "xla_cpu_small_call" in entry
    assert " while(" not in entry


def test_a_kernel_may_have_inputs_that_are_constant_or_turn_out_unused():
    """On JAX 0.10 either of these could abort the process."""

    def search(t):
        return solve(t, method="ras", key=jax.random.key(0)).x

    def ignoring(t):
        unused = jnp.cos(t)
        return jo.minimize(lambda x: fun(x, jnp.where(False, unused, t)), jnp.zeros(2)).x

    for function in (search, ignoring):
        assert_allclose(jax.jit(function)(2.0), np.log(2), atol=1e-6)
    assert_allclose(jax.jit(jax.vmap(search))(T)[:, 0], np.log(T), atol=1e-6)


def test_sines_are_not_repeated_for_each_column_of_a_jacobian():
    def wave(t, height, pitch, phase):
        return height * jnp.cos(pitch * t + phase)

    def fit(y):
        return jo.curve_fit(wave, T / 4, y, np.array([1.5, 1.1, 0.4])).x

    y = 2 * np.cos(T / 4 + 0.5)
    compiled = jax.jit(fit).lower(y).compile()
    assert set(re.findall(r"f64\[([\d,]*)\]\S* (?:co)?sine\(", compiled.as_text())) == {"10"}
    assert_allclose(compiled(y), [2, 1, 0.5])
    # Reverse mode passes the branch that does it: scaling the data scales the height alone.
    assert_allclose(jax.jacrev(fit)(y) @ y, [2, 0, 0], atol=1e-8)


def layer(weights, inputs):
    def settle(drive):
        return jo.fixed_point(lambda z: jnp.tanh(weights @ z + drive), jnp.zeros(len(drive)))

    return jax.vmap(settle)(inputs)


@pytest.mark.parametrize("gain", [0.4, 0.99])
def test_an_equilibrium_layer_and_its_gradient_beside_a_failed_lane(gain):
    """At the lower gain plain steps do, in both passes. At the higher they hand over."""
    rng, n = np.random.default_rng(0), 64
    weights, inputs = (
        gain * np.linalg.qr(rng.normal(size=(n, n)))[0],
        rng.normal(size=(5, n)) / 1000,
    )
    inputs[0] = np.nan

    def loss(weights):
        runs = layer(weights, inputs)
        return jnp.sum(runs.x[1:] ** 2), runs

    gradient, runs = jax.jit(jax.grad(loss, has_aux=True))(weights)
    z = np.zeros((4, n))
    for _ in range(5000):
        z = np.tanh(z @ weights.T + inputs[1:])
    slopes = 1 - z**2
    adjoints = np.linalg.solve(np.eye(n) - weights.T * slopes[:, None, :], 2 * z[..., None])[..., 0]
    assert list(runs.success) == [False, True, True, True, True]
    assert_allclose(runs.x[1:], z, atol=1e-12)
    assert_allclose(gradient, (adjoints * slopes).T @ z, atol=1e-11)


def test_shared_data_are_not_copied_for_each_lane():
    weights, inputs = np.zeros((70, 70)), np.zeros((9, 70))

    def regressions(weights):
        def solve(y):
            return jo.minimize(lambda x: jnp.sum((weights[:, :3] @ x - y) ** 2), jnp.zeros(3)).x

        return jnp.sum(jax.vmap(solve)(inputs))

    for loss in (lambda weights: jnp.sum(layer(weights, inputs).x), regressions):
        assert "9x70x70x" not in jax.jit(jax.grad(loss)).lower(weights).as_text()


@pytest.mark.parametrize("cap", [{"MANY_LANES": 32}, {"_STATE_BYTES": 4000}], ids=["drop", "cap"])
def test_an_accelerator_drops_finished_lanes_and_caps_their_memory(cap, monkeypatch):
    monkeypatch.setattr(control, "by_platform", lambda cpu, accelerator: accelerator())
    for name, value in (cap | {"_STEPS_A_TRIP": 2}).items():
        monkeypatch.setattr(side_by_side, name, value)
    # A size for each case, or the second would get the program of the first.
    size = 41 if "MANY_LANES" in cap else 43
    t = np.random.default_rng(0).permutation(np.geomspace(1e-6, 1e6, size))
    lowered = jax.jit(jax.vmap(lambda t: jo.minimize(fun, jnp.zeros(()), (t,)))).lower(t)
    widths = {int(n) for n in re.findall(r"exponential \S+ : tensor<(\d+)xf64>", lowered.as_text())}
    assert widths == {size, size // 8} if "MANY_LANES" in cap else max(widths) < size
    results = lowered.compile()(t)
    assert results.success.all()
    assert_allclose(results.x, np.log(t), atol=1e-7)


@pytest.mark.parametrize("shape", [(5, 2), (3, 5, 2)], ids=["flat", "nested"])
def test_the_program_for_accelerators_is_traced_only_when_one_is_wanted(shape, monkeypatch):
    monkeypatch.setattr(deferred, "has_accelerator", lambda: False)
    traces, run = [], side_by_side.run
    monkeypatch.setattr(side_by_side, "run", lambda *given: traces.append(1) or run(*given))

    def solve(x0):
        return jo.minimize(lambda x: jnp.sum(jnp.cosh(x - len(shape)) ** len(shape)), x0).x

    batch = jax.jit(jax.vmap(solve if len(shape) == 2 else jax.vmap(solve)))
    assert_allclose(batch(np.zeros(shape)), len(shape), atol=1e-7)
    assert not traces
    exported = jax.export.export(batch, platforms=("cpu", "cuda"))(np.zeros(shape))
    assert traces
    assert_allclose(exported.call(np.zeros(shape)), len(shape), atol=1e-7)


def test_lanes_on_an_accelerator_end_on_a_ring_of_minima_as_they_would_alone(monkeypatch):
    monkeypatch.setattr(side_by_side, "_STEPS_A_TRIP", 1)
    starts = np.random.default_rng(0).uniform(-2, 2, (32, 3))

    def solve(x0):
        return jo.minimize(lambda x: (x[:2] @ x[:2] - 1) ** 2 + (x[2] - x[0]) ** 2, x0)

    alone = jax.jit(lambda starts: lax.map(solve, starts))(starts)
    monkeypatch.setattr(control, "by_platform", lambda cpu, accelerator: accelerator())
    together = jax.jit(jax.vmap(solve))(starts)
    assert together.success.all() and alone.success.all()
    assert_allclose(np.linalg.norm(together.x[:, :2], axis=1), 1)
    assert_allclose(together.x[:, 2], together.x[:, 0], atol=1e-7)
    # A restart moves a point a little way round the ring, to a side that rounding picks.
    assert_allclose(together.x, alone.x, atol=0.2)


def test_batches_that_drop_their_lanes_do_not_wait_for_each_other(monkeypatch):
    """One batch is done but for a lane that is refused, while all of the other have to restart."""
    monkeypatch.setattr(control, "by_platform", lambda cpu, accelerator: accelerator())
    monkeypatch.setattr(side_by_side, "_STEPS_A_TRIP", 1)
    monkeypatch.setattr(side_by_side, "MANY_LANES", 9)

    def solve(x0, flat):
        def wells(x):
            return jnp.sum(flat * (x - 1) ** 4 + (1 - flat) * (x - 1) ** 2)

        return jo.minimize(wells, x0)

    starts = np.stack([np.zeros((9, 2)), np.ones((9, 2))])
    results = jax.jit(jax.vmap(jax.vmap(solve)))(starts, np.stack([np.eye(9)[0], np.ones(9)]))
    assert results.success.all()
    assert_allclose(results.x, 1, atol=1e-6)


def test_a_batch_of_one_is_a_single_solve():
    assert set(shapes_of("exponential", jax.vmap(solve), T[:1])) == {"2"}


def test_progress_shows_a_bar(capfd):
    jax.block_until_ready(jax.jit(jax.vmap(lambda t: solve(t, progress=True)))(T))
    jax.effects_barrier()
    assert "10/10" in capfd.readouterr().err
    result = solve(2.0, progress=True)
    jax.effects_barrier()
    assert f"{result.nfev}eval" in capfd.readouterr().err


def test_an_optax_learning_rate_can_be_batched():
    def first_step(rate):
        return solve(2.0, method=jo.Optax(optax.sgd(rate)), stop=jo.Stop(max_steps=1)).x[0]

    assert_allclose(jax.vmap(first_step)(jnp.array([0.1, 0.3])), [0.1, 0.3])
