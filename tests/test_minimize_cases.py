"""Inputs that break minimisers, and properties on random ones. Each method is compiled once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import jaxopt_local as jo
from jaxopt_local._tasks.minimisers import MINIMISERS

SMOOTH = [name for name, build in MINIMISERS.methods.items() if build().order]
SLOW = {"gradient-descent", "silva-almeida", "coordinate"}
# Every method in float64 with a box; the defaults also without one, and in float32.
FORMS = [(name, np.float64, True) for name in SMOOTH]
FORMS += [("bfgs", np.float64, False), ("bfgs", np.float32, False), ("lbfgs", np.float32, False)]

OBJECTIVES = {
    "bowl": lambda x: jnp.sum(x**2) - 2,
    "rosenbrock": jo.problems.rosenbrock,
    "tilted": lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2 + (x[0] - 1) * (x[1] - 2),
    "waves": lambda x: jnp.sum(jnp.cos(x)),
    "saddle": lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2,
    "slope": lambda x: -x[0],
    "nan": lambda x: jnp.sum(x) * jnp.nan,
    "kink": lambda x: jnp.sum(jnp.abs(x)),
    "log": lambda x: 100 * jnp.sum(x - jnp.log(x)),
    "cliff": lambda x: jnp.sum(x + 0 * jnp.sqrt(x)),
    "root": lambda x: jnp.sqrt(x[0]) + (x[1] - 1) ** 2,
    "quartic": lambda x: jnp.sum((x - 1) ** 4),
    "trough": lambda x: (x[0] + x[1] - 1) ** 2,
}


def family(x, index, matrix, scale, offset, units, shift):
    branches = [*OBJECTIVES.values(), lambda x: x @ matrix @ x / 2]
    return scale * lax.switch(index, branches, (x - shift) / units) + offset


@pytest.fixture(params=FORMS, ids=lambda form: f"{form[0]}-{form[1].__name__}-box={form[2]}")
def solve(request):
    method, dtype, boxed = request.param

    def run(name, x0, *, scale=1, offset=0, units=1, shift=0, matrix=0, box=None, evals=200_000):
        if box is not None and not boxed:
            pytest.skip("this form has no bounds")

        def pair(value):
            return np.full(2, value, dtype)

        index = np.int32([*OBJECTIVES, "quadratic"].index(name))
        args = (index, np.full((2, 2), matrix, dtype), dtype(scale), dtype(offset))
        return jo.minimize(
            family,
            pair(x0),
            (*args, pair(units), pair(shift)),
            method=method,
            bounds=jo.Bounds(*map(pair, box or (-np.inf, np.inf))) if boxed else None,
            stop=jo.Stop(max_evals=evals),
        )

    run.method, run.dtype, run.boxed = request.param
    run.tol = 2e-4 if dtype == np.float32 else 1e-6
    return run


def assert_solved(result, x, tol, units=1):
    assert result.success, result
    np.testing.assert_allclose(np.asarray(result.x) / units, x, atol=tol)


def test_zero_at_the_start(solve):
    assert_solved(solve("bowl", 1), 0, solve.tol)


def test_already_solved(solve):
    result = solve("bowl", 0, offset=2)
    assert_solved(result, 0, 0)
    assert result.fun == 0


@pytest.mark.parametrize("x0", [(-1.2, 1), (0, 0)])
def test_rosenbrock(solve, x0):
    assert_solved(solve("rosenbrock", x0), 1, solve.tol)


@pytest.mark.parametrize("change", [{"scale": 1e-12}, {"scale": 1e12}, {"offset": 1e3}], ids=str)
def test_scale_and_offset_of_f(solve, change):
    if solve.method in SLOW:
        assert_solved(solve("tilted", (-1.2, 1), **change), (1, 2), solve.tol)
    else:
        assert_solved(solve("rosenbrock", (-1.2, 1), **change), 1, solve.tol)


@pytest.mark.parametrize("x0", [(3e-6, -1e6), (0, 0), (1, 1)])
def test_variables_of_very_different_sizes(solve, x0):
    units = np.array([1e-6, 1e6])
    assert_solved(solve("tilted", x0, units=units, evals=20_000), (1, 2), 10 * solve.tol, units)


def test_a_large_offset_in_x_is_not_taken_for_its_scale(solve):
    shift = 1e4 if solve.dtype == np.float32 else 1e9
    assert_solved(solve("tilted", shift, shift=shift), (shift + 1, shift + 2), 100 * solve.tol)


def test_start_on_a_maximum(solve):
    result = solve("waves", 0)
    assert result.success
    assert result.fun == pytest.approx(-2, abs=1e-6)


def test_a_path_that_leads_into_a_saddle(solve):
    result = solve("saddle", (1, 0))
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), (0, 1), atol=solve.tol)


def test_no_minimum(solve):
    result = solve("slope", 1)
    assert result.status == jo.Status.UNBOUNDED
    assert result.nfev < 2000
    assert np.isfinite(result.fun)


def test_always_nan(solve):
    result = solve("nan", 1)
    assert result.status == jo.Status.NON_FINITE
    assert result.nfev < 10
    np.testing.assert_array_equal(result.x, 1)


def test_kink(solve):
    result = solve("kink", (1, 0.3))
    assert result.fun < 1e-3 or not result.success
    assert np.abs(solve("kink", 1).x).max() < 1e-3


def test_first_trial_is_nan(solve):
    assert_solved(solve("log", (3, 30)), 1, solve.tol)


def test_the_edge_of_the_domain_is_no_minimum(solve):
    result = solve("cliff", (1, 2))
    assert not result.success
    assert 0 <= result.fun < 3


def test_singular_minima(solve):
    assert_solved(solve("quartic", (3, -2)), 1, 1e-2)
    result = solve("trough", (3, 2))
    assert result.success
    assert np.sum(result.x) == pytest.approx(1, abs=solve.tol)


def test_optimal_on_the_boundary(solve):
    assert_solved(solve("slope", (1, 0), box=(-1, 1)), (1, 0), 0)


def test_start_on_or_outside_a_bound(solve):
    for x0 in (0, 5, -7):
        assert_solved(solve("tilted", x0, box=(0, 5)), (1, 2), solve.tol)


def test_equal_bounds_fix_a_variable(solve):
    assert_solved(solve("rosenbrock", 0, box=((2, -9), (2, 9))), (2, 4), solve.tol)


def test_infinite_slope_at_a_bound(solve):
    assert_solved(solve("root", (1, 3), box=(0, 5)), (0, 1), solve.tol)


numbers = st.floats(-3, 3).map(lambda value: round(value, 3))
pairs = st.tuples(numbers, numbers).map(np.array)


def test_success_on_a_random_quadratic_is_its_minimum(solve):
    @settings(derandomize=True, deadline=None, max_examples=25, database=None)
    @given(pairs, pairs, pairs, pairs, numbers, st.integers(1, 60))
    def check(x0, centre, corner, logs, angle, budget):
        turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        root = np.exp(logs / 2)[:, None] * turn
        box = (corner - 1, corner + 2) if solve.boxed else None
        problem = {"matrix": root.T @ root, "shift": centre, "box": box}
        limits = box or (-np.inf, np.inf)
        expected = scipy.optimize.lsq_linear(root, root @ centre, limits, method="bvls").x
        assert_solved(solve("quadratic", x0, **problem), expected, 10 * solve.tol)

        cut_short = solve("quadratic", x0, evals=budget, **problem)
        assert cut_short.nfev <= budget
        if cut_short.nfev:
            assert (
                float(cut_short.fun)
                <= np.sum((root @ (np.clip(x0, *limits) - centre)) ** 2) * 0.500001
            )
        if cut_short.success:
            assert_solved(cut_short, expected, 10 * solve.tol)

    check()


def test_tolerance_below_the_reach_of_float32():
    result = jo.minimize(
        lambda x: (x - 2) ** 2 + jnp.cos(x), np.float32(0), stop=jo.Stop(gtol=1e-12)
    )
    assert_solved(result, 2.354243, 1e-6)


def test_a_wrong_gradient_is_not_success():
    def solve(error):
        return jo.minimize(
            lambda x: jnp.sum(x**2), jnp.array([1.0, 2.0]), jac=lambda x: error[0] * x + error[1]
        )

    results = jax.vmap(solve)(jnp.array([[-2.0, 0.0], [2.0, 1.0], [2.0, 0.0]]))
    np.testing.assert_array_equal(results.success, [False, False, True])
