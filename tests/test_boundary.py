"""Loose types, spellings of bounds, derivative sources, tolerances and compiling once."""

import gc
import subprocess
import sys
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxopt_local as jo
from jaxopt_local._inputs.bounds import flat_box, read_bounds
from jaxopt_local._inputs.layout import Layout, as_arrays

INF = np.inf


def distance(x):
    squares = [jnp.sum(jnp.abs(leaf - 2) ** 2).astype(float) for leaf in jax.tree.leaves(x)]
    return sum(squares)


@pytest.mark.parametrize(
    ("x0", "expected"),
    [
        (0.0, np.float64(0)),
        (3, np.float64(0)),
        ([5, 5], np.zeros(2)),
        ([[1, 2], [3, 4.0]], np.zeros((2, 2))),
        (np.arange(3), np.zeros(3)),
        (np.zeros(2, np.float32), np.zeros(2, np.float32)),
        ((1, np.float32(2)), (np.float32(0), np.float32(0))),
        ([np.zeros(2), np.zeros(2)], [np.zeros(2), np.zeros(2)]),
        ({"a": [1.0, 2.0], "b": 1j}, {"a": np.zeros(2), "b": np.complex128(0)}),
    ],
    ids=str,
)
def test_the_answer_has_the_structure_and_floating_dtype_of_x0(x0, expected):
    x = jax.eval_shape(lambda: jo.minimize(distance, x0).x)
    chex.assert_trees_all_equal_shapes_and_dtypes(x, expected)


def test_mixed_empty_and_complex_leaves():
    def fun(p):
        return jnp.sum(jnp.abs(p["z"] - (1 + 2j)) ** 2) + distance((p["narrow"], p["empty"]))

    x0 = {"z": np.zeros(2, complex), "narrow": np.zeros(2, np.float32), "empty": np.zeros((0, 3))}
    result = jo.minimize(fun, x0, bounds=(None, {"z": 1.5, "narrow": None, "empty": None}))
    assert result.success
    assert_allclose(result.x["z"], 1 + 1.5j, atol=1e-5)
    assert_allclose(result.x["narrow"], 2, atol=1e-5)
    assert_allclose(result.jac["z"], jax.grad(fun)(result.x)["z"])
    assert jax.tree.map(lambda a: a.dtype, result.x) == jax.tree.map(lambda a: a.dtype, x0)


@pytest.mark.parametrize(
    ("bounds", "x0", "lower", "upper"),
    [
        (jo.Bounds(0, None), [1, 1], [0, 0], [INF, INF]),
        ((0, 1), [1, 1], [0, 0], [1, 1]),
        ([(0, 1), (2, None)], [1, 1], [0, 2], [1, INF]),
        (((0, 5), (1, 6)), [1, 1], None, None),
        (((0, 1), (0, 1)), [1, 1], [0, 0], [1, 1]),
        (([0, 0], [1, 1]), [1, 1], [0, 0], [1, 1]),
        (({"b": 0}, {"a": 1}), {"a": 1, "b": [1, 1]}, [-INF, 0, 0], [1, INF, INF]),
        (((0, 5), (-1, 2)), [1, 1], [0, -1], [5, 2]),
        (([3, 0], [4, 1]), [1, 1], [3, 0], [4, 1]),
        ((np.zeros(2), np.ones(2)), [1, 1], [0, 0], [1, 1]),
        (np.array([[0, 1], [2, 3], [4, 5]]), [1, 1, 1], [0, 2, 4], [1, 3, 5]),
        (([0, None, 1], 2), [1, 1, 1], [0, -INF, 1], [2, 2, 2]),
        ([(0, 3)], 1.0, [0], [3]),
        ([(0, 1), (2, 3)], (1.0, 2.0), [0, 2], [1, 3]),
        (scipy.optimize.Bounds(0, [1, 2]), [1, 1], [0, 0], [1, 2]),
        (jo.Bounds({"a": 0, "b": None}, 4), {"a": (1, 2), "b": [1]}, [0, 0, -INF], [4, 4, 4]),
    ],
)
def test_spellings_of_bounds(bounds, x0, lower, upper):
    x0 = as_arrays(x0, "x0")
    if lower is None:
        with pytest.raises(ValueError, match="ambiguous"):
            read_bounds(bounds, x0)
    else:
        box = flat_box(read_bounds(bounds, x0), Layout.of(x0, "x0"), x0)
        np.testing.assert_array_equal(box, [lower, upper])


@pytest.mark.parametrize(
    ("bounds", "convention", "lower", "warns"),
    [
        (((0, 5), (1, 6)), "pairs", [0, 1], False),
        (((0, 5), (1, 6)), "sides", [0, 5], False),
        (((0, None), (0, None)), "pairs", [0, 0], False),
        ([(0, 1), (9, 5)], "sides", [0, 1], False),
        ([(0, 5), (1, 6)], "sides", [0, 1], True),
        ((np.array([0, 5]), np.array([1, 6])), "pairs", [0, 5], True),
        ((-np.ones(2), np.ones(2)), "pairs", [-1, -1], False),
        ((np.array([0, 5]), np.array([-1, 6])), "pairs", [0, -1], False),
    ],
)
def test_two_variables_follow_scipy_unless_the_spelling_has_a_meaning(
    bounds, convention, lower, warns, recwarn
):
    np.testing.assert_array_equal(read_bounds(bounds, np.ones(2), convention).lower, lower)
    assert len(recwarn) == warns


def test_drawn_starts_take_a_shape():
    def search(key):
        return jo.multistart(valley, 8, bounds=(-5, 5), shape=3, key=key).runs.x

    assert jax.eval_shape(search, jax.random.key(0)).shape == (8, 3)


def valley(x):
    return jo.problems.rosenbrock(x)


@pytest.mark.parametrize(
    "sources",
    [
        {"jac": "finite-difference", "hess": "finite-difference", "method": "newton-cg"},
        {"jac": jax.grad(valley), "hess": jax.hessian(valley)},
        {"jac": "forward", "hess": "reverse"},
    ],
    ids=["differences", "supplied", "modes"],
)
def test_sources_of_derivatives_stay_in_the_box_and_are_counted(sources):
    points = []

    def fun(x):
        jax.debug.callback(points.append, x)
        return valley(x)

    result = jo.minimize(fun, [-1, 1], bounds=(-1, 0.5), **{"method": "newton"} | sources)
    jax.effects_barrier()
    assert result.success
    assert_allclose(result.x, [0.5, 0.25], atol=1e-6)
    assert result.nfev == len(points)
    assert -1 <= np.min(points) <= np.max(points) <= 0.5


def test_each_tolerance_ends_the_solve_at_the_first_step_that_meets_it():
    halving = jo.GradientDescent(jo.FixedStep(0.25))

    def solve(lower=-9.0, **given):
        tolerances = dict.fromkeys(["gtol", "xtol", "xrtol", "ftol", "frtol"], 0.0)
        stop = jo.Stop(**{"max_steps": 99, "max_evals": 99} | tolerances | given)
        return jax.jit(jo.minimize, static_argnums=0, static_argnames="has_aux")(
            parabola, 5.0, method=halving, stop=stop, has_aux=True, bounds=jo.Bounds(lower, 9.0)
        )

    # After k steps, x = 4 + 2⁻ᵏ and f = 16 + 4⁻ᵏ.
    cases = {"gtol": 8, "xtol": 7, "xrtol": 5, "ftol": 5, "frtol": 3}
    for name, steps in cases.items():
        result = solve(**{name: 0.01})
        assert (result.nit, result.status) == (steps, jo.Status.CONVERGED), name
    assert solve(lower=10.0).status == jo.Status.BAD_BOUNDS
    assert solve(max_steps=0).x == 5

    spent = solve(max_evals=3)
    assert (spent.status, spent.nfev, spent.x, spent.fun) == (jo.Status.MAX_EVALS, 3, 4.25, 16.0625)
    assert spent.aux == spent.x
    assert "Failure (MAX_EVALS)" in str(spent)
    assert "max_evals" in spent.message


def parabola(x):
    return (x - 4) ** 2 + 16, x


def test_args_of_any_kind_and_one_compile():
    def fun(x, data, shift, label, power, transform):
        assert label == "label"
        return jnp.sum((x - transform(data) - shift) ** power)

    def solve(data, shift, c2):
        args = (data, shift, "label", 2, jnp.negative)
        return jo.minimize(fun, [0, 0], args, method=jo.BFGS(jo.Wolfe(c2=c2)))

    solve(np.ones(2), 0.0, 0.9)
    events = []
    jax.monitoring.register_event_duration_secs_listener(
        listener := lambda name, *_, **__: events.append(name)
    )
    try:
        result = solve(np.array([1.0, 2.0]), 5.0, 0.5)
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert_allclose(result.x, [4, 3])
    assert events == ["/jax/core/compile/jaxpr_trace_duration"]  # That of `fun`.


def test_a_float_that_python_must_see_becomes_static():
    def fun(x, sign):
        return (x - 1) ** 2 if sign > 0 else jnp.zeros(2)

    assert jax.eval_shape(lambda: jo.minimize(fun, 0.0, 1.0).x).shape == ()
    with pytest.raises(ValueError, match="scalar"):
        jo.minimize(fun, 0.0, -1.0)


def test_the_cache_does_not_keep_a_function_alive():
    def fun(x):
        return x**2

    jax.eval_shape(lambda fun=fun: jo.minimize(fun, 1.0))
    alive = weakref.ref(fun)
    del fun
    gc.collect()
    assert alive() is None


def test_importing_changes_no_setting_and_needs_no_extra():
    script = """
import sys, jax, optax, chex
before = dict(jax.config.values)
import jaxopt_local
assert before == dict(jax.config.values)
assert not {"matplotlib", "tqdm", "pandas"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_bare_callback_is_solved_by_differences_in_float32():
    def fun(x):
        output = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(lambda x: np.float32(scipy.optimize.rosen(np.array(x))), output, x)

    result = jo.minimize(fun, np.array([-1.2, 1], np.float32))
    assert result.success
    assert_allclose(result.x, 1, atol=2e-3)
