"""Large problems with constraints: their patterns, the frontal solver, and warm starts."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
from jax import lax
from numpy.testing import assert_allclose

import jaxopt_local as jo
from benchmarks import control_problems as programs
from jaxopt_local._derivatives import detection
from jaxopt_local._derivatives.autodiff import Modes
from jaxopt_local._linalg import kkt
from jaxopt_local._linalg.sparse.kkt_pattern import KKTPattern
from jaxopt_local._linalg.sparse.pattern import Pattern
from jaxopt_local._tasks import constrained

S = jo.Status


@pytest.fixture
def fronts(monkeypatch):
    """The width of the front of each solve that is traced; None where it is not sparse."""
    widths, narrow = [], constrained._narrow

    def spy(*given):
        pattern = narrow(*given)
        widths.append(pattern and pattern.front.width)
        return pattern

    monkeypatch.setattr(constrained, "_narrow", spy)
    return widths


@pytest.mark.parametrize("curvature", [1.0, 0.0, -3.0])
def test_the_frontal_solver_agrees_with_a_dense_one_and_knows_the_inertia(curvature):
    """A shuffled ring, with a variable in every row and a row with every variable."""
    rng, n = np.random.default_rng(0), 120
    jacobian = np.zeros((n // 2 + 1, n))
    for row in range(n // 2):
        jacobian[row, (2 * row + np.arange(4)) % n] = rng.normal(size=4)
    jacobian[:, 0], jacobian[-1] = rng.normal(size=n // 2 + 1), rng.normal(size=n)
    hessian = np.diag(np.where(np.arange(n) % 2, 1, curvature)) + np.eye(n, k=2) * curvature / 9
    order = rng.permutation(n)
    hessian, jacobian = (hessian + hessian.T)[order][:, order], jacobian[:, order]
    pattern = KKTPattern(*(Pattern(*np.nonzero(a), a.shape) for a in (hessian, jacobian)))
    softness, a, b = np.where(rng.random(len(jacobian)) < 0.2, 3.0, 0), hessian[0], jacobian[:, 1]

    @jax.jit
    def solved(hessian, jacobian):
        own = pattern.hessian_entries(lambda v: hessian @ v, a)
        rows = pattern.jacobian_entries(lambda v: jacobian @ v, lambda w: w @ jacobian, a)
        solve, definite = kkt.solver(pattern, own, rows, softness, 1 + 0 * b, 1e-16)(0 * a)
        return jnp.concatenate(solve(a, b)), definite

    whole = np.block([[hessian, jacobian.T], [jacobian, -np.diag(softness)]])
    found, definite = solved(hessian, jacobian)
    assert pattern.front.width < 24
    assert_allclose(found, np.linalg.solve(whole, np.append(a, b)), atol=1e-7)
    assert definite == (np.sum(np.linalg.eigvalsh(whole) < 0) == len(b)) == (curvature >= 0)


def test_a_pattern_has_the_entries_that_vanish_at_most_points():
    def rows(_, x):
        far = jnp.exp(-1e4 * (x[:-2] - 7) ** 2) + jnp.maximum(x[1:-1] - 50, 0)
        nested = jnp.where(x[2:] > 99, jnp.where(x[2:] < 100, jnp.log(x[2:] - 99), 0), 1)
        return jnp.append(far + nested, 0.0)

    def entries(function, most=10**6):
        return detection.structural_entries(function, np.ones(400), np.ones(400), Modes(), most)

    expected = [(i, i + k) for i in range(398) for k in range(3)]
    assert sorted(zip(*entries(rows), strict=True)) == expected
    assert entries(lambda _, x: x * jnp.sum(x), most=10**4) is None
    assert entries(lambda _, x: jnp.sort(x)) is None
    assert entries(lambda knots, x: jnp.interp(np.arange(9.0), knots, x)) is None
    assert entries(lambda table, x: jnp.interp(x, np.arange(400.0), table)).shape == (2, 400)


def test_the_cart_pole_has_ipopts_value_and_the_derivatives_of_differences(fronts):
    @jax.jit
    def solve(travel):
        result = jo.minimize(**programs.cart_pole(300, travel=travel).arguments())
        return jnp.stack([result.fun, result.x[1300], result.multipliers[0][0][7]]), result

    (_, slopes), result = jax.jvp(solve, (1.0,), (1.0,), has_aux=True)[:2], solve(1.0)[1]
    assert result.success and result.nit <= 15 and result.violation < 1e-11
    assert result.fun == pytest.approx(58.81789, abs=1e-5)
    assert_allclose(slopes, (solve(1 + 1e-5)[0] - solve(1 - 1e-5)[0]) / 2e-5, rtol=1e-6)
    assert max(fronts) < 24


@pytest.mark.parametrize(
    ("program", "least"),
    [(programs.least_time, 2), (programs.turn_back, 4), (programs.catenary, 5.06848)],
    ids=["a free time", "a wall", "a given length"],
)
def test_closed_forms_with_dense_rows_and_columns(program, least, fronts):
    result = jo.minimize(**program(1001).arguments())
    assert result.success and result.fun == pytest.approx(least, rel=2e-5)
    assert fronts[-1] < 16


def test_the_default_precision_is_enough_for_the_cart_pole(jax_defaults):
    result = jo.minimize(**programs.cart_pole(300).arguments())
    assert result.x.dtype == np.float32 and result.success
    assert result.fun == pytest.approx(58.81789, rel=1e-3)


def steer(first, limit, x0=None, multipliers=None, **options):
    """Bring a unit mass to rest by limited forces, in steps that a scan takes."""

    def defects(path):
        def advance(state, force):
            return lax.scan(
                lambda s, _: (s + jnp.stack([s[1], force]) / 20, None), state, length=2
            )[0]

        states = jnp.concatenate([first[None, :], path[:-1, :2]])
        return path[:, :2] - jax.vmap(advance)(states, path[:, 2])

    reach = jnp.stack([np.inf + 0 * limit, np.inf + 0 * limit, limit])[None, :] * np.ones((60, 3))
    return jo.minimize(
        lambda path: jnp.sum(path**2), np.zeros((60, 3)) if x0 is None else x0,
        bounds=jo.Bounds(-reach, reach), constraints=jo.Constraint(defects, 0, 0),
        multipliers=multipliers, **options,
    )  # fmt: skip


def test_a_batch_of_gradients_follows_the_bounds_that_hold(fronts):
    def second_speed(inputs):
        return steer(inputs[:2], inputs[2]).x[25, 1]

    batch = np.array([[2, 0, 0.5], [-1, 1, 0.7], [0.1, 0, 9]])
    found, value = jax.jit(jax.vmap(jax.grad(second_speed)))(batch), jax.jit(second_speed)
    for inputs, slopes in zip(batch, found, strict=True):
        assert_allclose(slopes, scipy.optimize.approx_fprime(inputs, value, 1e-7), atol=1e-6)
    assert all(fronts)


def test_a_controller_takes_no_step_at_its_solution_and_few_for_its_next_problem():
    solve = jax.jit(steer)
    last = solve(np.array([2.0, 0]), 0.5)
    assert np.sum(np.abs(last.x[:, 2]) == 0.5) > 10
    assert solve(np.array([2.0, 0]), 0.5, last.x, last.multipliers).nit == 0
    warm_steps = cold_steps = 0
    for noise in np.random.default_rng(0).normal(size=(10, 2)) / 100:
        first = last.x[0, :2] + noise
        shifted = jax.tree.map(
            lambda a: jnp.concatenate([a[1:], a[-1:]]), (last.x, last.multipliers)
        )
        last, cold = solve(first, 0.5, *shifted), solve(first, 0.5)
        assert last.success and cold.success
        assert_allclose(last.x, cold.x, atol=1e-9)
        warm_steps, cold_steps = warm_steps + last.nit, cold_steps + cold.nit
    assert 3 * warm_steps < cold_steps
    far = solve(
        np.array([-3.0, 1]), 0.5, last.x, jax.tree.map(lambda y: np.nan * y, last.multipliers)
    )
    assert far.success and far.fun == pytest.approx(
        float(solve(np.array([-3.0, 1]), 0.5).fun), rel=1e-10
    )


@pytest.mark.parametrize(
    ("entry", "method"), [(jo.maximize, None), (jo.minimize, "sqp"), (jo.least_squares, None)]
)
def test_a_small_solve_is_warm_too(entry, method):
    target, sign = np.array([3.0, 4, -1]), -1 if entry is jo.maximize else 1

    def fun(x):
        return x - target if entry is jo.least_squares else sign * jnp.sum((x - target) ** 2)

    rows = jo.Constraint(lambda x: {"ball": x @ x, "far": x[0]}, upper={"ball": 1, "far": 9})
    solve = functools.partial(entry, fun, bounds=(0, None), constraints=rows, method=method)
    cold = solve(np.ones(3))
    warm = solve(cold.x, multipliers=cold.multipliers)
    assert warm.success and warm.nit <= 2 < cold.nit
    assert_allclose(warm.x, [0.6, 0.8, 0], atol=1e-12)
    assert_allclose(warm.multipliers[0]["ball"], cold.multipliers[0]["ball"])


def test_a_goal_out_of_reach_is_infeasible_and_a_solve_that_is_cut_short_shows_its_way():
    @jax.jit
    def solve(longest, steps):
        arguments = programs.least_time(100).arguments()
        lower, upper = arguments["bounds"].lower, jnp.asarray(arguments["bounds"].upper)
        box = jo.Bounds(lower, upper.at[-1].set(longest))
        return jo.minimize(**arguments | {"bounds": box}, stop=jo.Stop(max_steps=steps))

    assert solve(1.5, 3000).status == S.INFEASIBLE
    short, longer = solve(9.0, 1), solve(9.0, 3)
    assert short.status == longer.status == S.MAX_STEPS and not np.allclose(short.x, longer.x)


def test_a_straight_strut_under_load_is_a_saddle_and_buckles(fronts):
    """Euler's strut at twice its critical load, from the straight start."""
    h, load = 1 / 100, 2 * np.pi**2

    def energy(z):
        return h * (jnp.sum(z["bend"] ** 2) / 2 + load * jnp.sum(jnp.cos(z["angle"][1:-1])))

    rows = jo.Constraint(lambda z: [jnp.diff(z["angle"]) - h * z["bend"], z["angle"][::100]], 0, 0)
    result = jo.minimize(energy, {"angle": np.zeros(101), "bend": np.zeros(100)}, constraints=rows)
    modulus = scipy.optimize.brentq(lambda m: 2 * scipy.special.ellipk(m) - load**0.5, 0, 0.99)
    assert result.success and fronts[-1]
    assert np.max(np.abs(result.x["angle"])) == pytest.approx(2 * np.arcsin(modulus**0.5), rel=1e-3)


N = 200
TARGET = np.random.default_rng(0).normal(size=N) + np.linspace(0, 3, N)
STEPS = scipy.sparse.eye(N - 1, N) + scipy.sparse.eye(N - 1, N, 1)


def test_index_arrays_shape_the_pattern_and_new_data_do_not_trace_again(fronts):
    def misfit(x, target, order):
        return jnp.sum((x - target) ** 2)

    rising = jo.Constraint(lambda x, target, order: jnp.diff(x[order]), lower=0)
    rng = np.random.default_rng(1)
    first, second = rng.permutation(N), rng.permutation(N)
    for target, order in (TARGET, first), (0 * TARGET, first), (-TARGET, first), (TARGET, second):
        result = jo.minimize(misfit, np.zeros(N), (target, order), constraints=rising)
        assert result.success
        assert_allclose(
            result.x[order], scipy.optimize.isotonic_regression(target[order]).x, atol=1e-6
        )
    assert len(fronts) == 2 and all(fronts)
    traced = jax.jit(
        lambda order: jo.minimize(misfit, np.zeros(N), (TARGET, order), constraints=rising)
    )
    assert_allclose(traced(second).x, result.x, atol=1e-6)
    assert fronts[-1] is None


def test_patterns_that_are_given_serve_a_black_box_and_are_tested(fronts):
    def solve(rule, pattern, hessian):
        rising = jo.Constraint(rule, lower=0, jac_sparsity=pattern)
        return jo.minimize(
            lambda x: jnp.sum((x - TARGET) ** 2),
            np.zeros(N),
            constraints=rising,
            hess_sparsity=hessian,
        )

    result = solve(jo.black_box(np.diff, N - 1), STEPS, np.eye(N, dtype=bool))
    assert result.success and fronts[-1]
    assert_allclose(result.x, scipy.optimize.isotonic_regression(TARGET).x, atol=1e-6)
    assert solve(jnp.diff, scipy.sparse.eye(N - 1, N), None).status == S.BAD_SPARSITY
    assert solve(lambda x: x[1:] * x[:-1], None, np.eye(N, dtype=bool)).status == S.BAD_SPARSITY


def test_dependent_rows_and_a_fixed_variable_under_a_second_derivative(fronts):
    def turned(squared):
        rows = jo.Constraint(
            lambda x: [k * (x[::2] ** 2 + x[1::2] ** 2 - squared) for k in (1, 2)], 0, 0
        )
        held = np.arange(N) == 7
        return jo.minimize(
            lambda x: jnp.sum((x - TARGET) ** 2), np.ones(N), constraints=rows, fixed=held
        ).x[3]

    expected = -TARGET[3] / np.linalg.norm(TARGET[2:4]) / 4 * 2**-1.5
    assert jax.jit(jax.hessian(turned))(2.0) == pytest.approx(expected, rel=1e-8)
    assert all(fronts)


def test_patterns_that_are_given_serve_inside_shard_map(fronts):
    def last(step):
        rising = jo.Constraint(jnp.diff, lower=step, jac_sparsity=STEPS)
        return jo.minimize(
            lambda x: jnp.sum((x - step) ** 2), np.zeros(N),
            constraints=rising, hess_sparsity=np.eye(N, dtype=bool),
        ).x[-1]  # fmt: skip

    mesh, spec = jax.make_mesh((2,), ("lanes",)), jax.sharding.PartitionSpec("lanes")
    slopes = jax.shard_map(jax.vmap(jax.grad(last)), mesh=mesh, in_specs=spec, out_specs=spec)
    steps = jax.device_put(np.array([1.0, 2]), jax.NamedSharding(mesh, spec))
    assert_allclose(jax.jit(slopes)(steps), 1 + (N - 1) / 2)
    assert all(fronts)


def test_a_large_fit_has_its_errors(fronts):
    pairs = jo.Constraint(lambda p: p[::2] - p[1::2], 0, 0)
    fit = jo.curve_fit(lambda _, p: p, None, TARGET, (np.zeros(N),), sigma=1, absolute_sigma=True,
                       constraints=jo.Constraint(lambda p: pairs.fun(p[0]), 0, 0))  # fmt: skip
    assert fit.success and fronts[-1]
    assert_allclose(fit.x[0][::2], TARGET.reshape(-1, 2).mean(axis=1), atol=1e-10)
    assert_allclose(fit.stderr[0], 0.5**0.5)


BALL = jo.Constraint(lambda x: x @ x, upper=1)
MISUSES = {
    "a list with an entry for each of the 1": {"multipliers": np.ones(1)},
    "multipliers[0] must be shaped like": {"multipliers": [np.ones(2)]},
    "hess_sparsity must have shape (200, 200)": {"hess_sparsity": np.eye(3, dtype=bool)},
    "hess_sparsity is for problems with constraints": {
        "hess_sparsity": "auto",
        "constraints": None,
    },
    "No narrow band was found": {"x0": np.ones(30_000), "method": "interior-point"},
}


@pytest.mark.parametrize("cure", MISUSES)
def test_misuse_names_the_cure(cure):
    call = {"fun": lambda x: jnp.sum(x) ** 2, "x0": np.ones(N), "constraints": BALL} | MISUSES[cure]
    with pytest.raises(ValueError, match=re.escape(cure)):
        jo.minimize(**call)
