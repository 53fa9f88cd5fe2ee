"""Solves under JAX's debugging and export, and around Diffrax and Equinox."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from jax.extend.core import jaxprs_in_params
from numpy.testing import assert_allclose

import jaxopt_local as jo
from jaxopt_local._jax import control
from jaxopt_local._jax.programs import opened

T = np.linspace(0.5, 2, 4)


def decayed(rate):
    """exp(−rate·T), with Diffrax's default adjoint."""
    term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    saveat = diffrax.SaveAt(ts=T)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 2.0, 0.05, 1.0, rate, saveat=saveat).ys


def test_the_gradient_of_a_root_of_an_ode(jax_defaults):
    def rate(y):
        return jo.root(lambda rate: decayed(rate)[-1] - y, 1.0).x

    assert_allclose(jax.grad(rate)(0.25), -1 / (2 * 0.25), rtol=1e-3)


def test_the_gradient_of_a_fit_of_an_ode():
    def rate(model, y):
        return jo.least_squares(lambda rate: model(rate) - y, 1.0).x

    y = np.exp(-0.7 * T) + 0.1 * np.cos(9 * T)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        found = jax.grad(rate, 1)(decayed, y)
    assert_allclose(found, jax.grad(rate, 1)(lambda rate: jnp.exp(-rate * T), y), rtol=1e-5)


def test_the_gradient_of_a_likelihood_of_an_ode(jax_defaults):
    def rate(y):
        return jo.mle(lambda rate: -((decayed(rate)[-1] - y) ** 2), 1.0).x

    assert_allclose(jax.grad(rate)(0.25), -1 / (2 * 0.25), rtol=1e-2)


@pytest.mark.skipif("jax_custom_vjp3" not in jax.config.values, reason="this JAX lacks the flag")
def test_a_root_with_the_next_custom_vjp():
    before = jax.config.jax_custom_vjp3
    jax.config.update("jax_custom_vjp3", True)
    try:
        cube = jax.custom_vjp(lambda x: x**3)
        cube.defvjp(lambda x: (x**3, x), lambda x, change: (3 * x**2 * change,))
        found = jax.value_and_grad(lambda t: jo.root(lambda x: cube(x) - t, 1.0).x)(8.0)
    finally:
        jax.config.update("jax_custom_vjp3", before)
    assert_allclose(found, [2, 1 / 12])


def test_a_batch_of_broyden_decomposes_only_in_a_branch():
    def depths(program, depth=0):
        for equation in opened(program).eqns:
            if equation.primitive.name == "svd":
                yield depth
            for inner in jaxprs_in_params(equation.params):
                is_branch = equation.primitive.name == "cond"
                is_branch = is_branch and not equation.params.get("branches_platforms")
                yield from depths(inner, depth + is_branch)

    def solve(t):
        return jo.root(lambda x: x**3 - t, np.ones(3), method="broyden", schedule="lockstep").x

    assert min(depths(jax.make_jaxpr(jax.vmap(solve))(T))) > 0


def test_an_assertion_is_not_taken_for_a_black_box(monkeypatch):
    monkeypatch.setattr(control, "by_platform", lambda cpu, accelerator: accelerator())

    def solve(t):
        def fun(x):
            return jnp.sum(jnp.exp(eqx.error_if(x, jnp.any(x > 99), "too far")) - t * x)

        return jo.minimize(fun, np.zeros(3)).x

    program = jax.jit(jax.vmap(solve)).lower(T).as_text()
    exponentials = [line for line in program.splitlines() if "stablehlo.exponential" in line]
    assert exponentials and all("4x3" in line for line in exponentials)


@pytest.mark.parametrize(
    "solve",
    [
        lambda f, x: jo.minimize(lambda x: jnp.sum(f(x) ** 2), x, method="newton-cg"),
        lambda f, x: jo.root(lambda x: f(x)[:8], x, method="newton-krylov"),
        lambda f, x: jo.least_squares(f, x, method=jo.LevenbergMarquardt(matrix_free=True)),
    ],
    ids=["newton-cg", "newton-krylov", "lm"],
)
def test_shared_data_are_not_copied_for_each_lane(solve):
    def batch(data, starts):
        return jax.vmap(lambda x: solve(lambda x: jnp.tanh(data @ x), x).x)(starts)

    program = jax.jit(batch).lower(np.ones((600, 8)), np.ones((5, 8))).as_text()
    assert "600x8x" in program and "5x600x8x" not in program


def test_a_failed_check_raises():
    def fun(x, least):
        checkify.check(x > least, "too small")
        return x - 1

    def solve(least):
        return jo.root_scalar(fun, (least,), bracket=(0.0, 3.0)).x

    assert solve(-1.0) == 1
    with pytest.raises(checkify.JaxRuntimeError, match="too small"):
        solve(0.5)
    assert "too small" in checkify.checkify(solve)(0.5)[0].get()


def test_history_under_debug_nans():
    with jax.debug_nans():
        assert jo.root_scalar(lambda x: x - 1, bracket=(0.0, 3.0), history=50).x == 1


def test_without_jit_the_function_sees_values():
    seen = []

    def fun(x):
        if not isinstance(x, jax.core.Tracer):
            seen.append(float(x))
        return x**2 - 4

    with jax.disable_jit():
        result = jo.root_scalar(fun, bracket=(0.0, 3.0))
    assert result.x == pytest.approx(2) and len(seen) == result.nfev


def test_without_jit_a_budget_that_the_errors_use_up_is_a_status():
    with jax.disable_jit():
        fit = jo.mle(lambda x: -((x - 1) ** 2), 0.0, stop=jo.Stop(max_evals=2))
    assert fit.status == jo.Status.MAX_EVALS


def test_export_with_a_symbolic_batch():
    solve = jax.vmap(lambda t: jo.minimize(lambda x: jnp.exp(x) - t * x, 0.0).x)
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b"), float)
    assert_allclose(jax.export.export(jax.jit(solve))(batch).call(T.copy()), np.log(T), atol=1e-8)
