"""Inputs that tempt a false verdict, each standing for its kind."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax import lax
from jax.scipy import stats
from numpy.testing import assert_allclose

import jaxopt_local as jo
from jaxopt_local import Status

Y = np.arange(5.0)
AXES = {np.float32: 2020 + Y, np.float64: 1.7e9 + 21600 * Y}
MARGINS = np.array([[-1, -1, -1, 1, 1, 1], [-10, -20, -30, 40, 50, 60]], float)


def line(p, t):
    return jnp.sum((p[0] + p[1] * t - Y.astype(p.dtype)) ** 2)


OBJECTIVES = {
    "line": lambda p: line(p, AXES[p.dtype.type].astype(p.dtype)),
    "tiny": lambda p: (p[0] - 1) ** 2 + (1e14 * p[1] - 1) ** 2,
    "tail": lambda p: jnp.exp(-p[0]) + p[1] ** 2,
    "raised tail": lambda p: 1 + jnp.exp(-p[0]) + (p[1] - 1) ** 2,
    "slow tail": lambda p: 1 / (1 + (p[0] + 1) ** 2) + p[1] ** 2,
    "separated": lambda p: jnp.sum(jax.nn.softplus(-p @ MARGINS.astype(p.dtype))),
    "valley": lambda p: 1e6 * (p[0] - 3 * p[1]) ** 2 - p[0] - p[1],
    "steepening valley": lambda p: 1e4 * (p[0] - 3 * p[1]) ** 2 - (p[0] + p[1] + 1) ** 2,
    "kink": lambda p: p[0] ** 2 + (p[1] - 1) ** 2 + jnp.sum(jnp.abs(p)),
    "flat saddle": lambda p: p[0] * p[1] + jnp.sum(p**4),
    "quartic": lambda p: jnp.sum((p - 1) ** 4),
    "raised quartic": lambda p: 1 + (p[0] + p[1] - 1) ** 4 + (p[0] - p[1]) ** 2,
    "product": lambda p: ((p[0] + 1) * (p[1] + 2) - 7) ** 2 + 1,
    "ratio": lambda p: ((p[0] + 1) / (p[1] + 2) - 3) ** 2 + 1,
    "hinge": lambda p: jnp.sum(jnp.maximum(1 - p, 0) ** 2),
    "cancelling": lambda p: jnp.sum(jnp.exp(p - 0.3) - p - 0.7),
    "norm": lambda p: jnp.sqrt(jnp.sum(p**2)) + jnp.sum((p - 3) ** 2),
}


def any_objective(p, index):
    return lax.switch(index, list(OBJECTIVES.values()), p)


@pytest.fixture(
    params=[
        ("bfgs", np.float64),
        ("bfgs", np.float32),
        ("lbfgs", np.float32),
        ("newton", np.float32),
    ],
    ids=lambda form: f"{form[0]}-{form[1].__name__}",
)
def solve(request):
    method, dtype = request.param

    def run(name):
        index = np.int32(list(OBJECTIVES).index(name))
        return jo.minimize(any_objective, np.zeros(2, dtype), (index,), method=method)

    return run


def test_a_regressor_far_from_zero(solve):
    result = solve("line")
    assert result.success and result.fun < 1e-5


def test_a_variable_far_below_one(solve):
    result = solve("tiny")
    assert result.success
    assert_allclose(result.x, [1, 1e-14], rtol=1e-5)


@pytest.mark.parametrize("name", ["tail", "raised tail", "slow tail", "separated"])
def test_no_minimum(solve, name):
    result = solve(name)
    assert result.status in (Status.NO_MINIMUM, Status.UNBOUNDED) and "bounds" in result.message
    assert result.nfev < 2000


@pytest.mark.parametrize("name", ["valley", "steepening valley"])
def test_a_run_to_infinity_along_a_narrow_valley(solve, name):
    assert not solve(name).success


def test_a_kink_is_passed_and_then_named(solve):
    result = solve("kink")
    assert result.fun == pytest.approx(0.75, abs=1e-3)
    assert result.success or "kink" in result.message


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("flat saddle", -1 / 8), ("quartic", 0), ("raised quartic", 1), ("product", 1),
        ("ratio", 1), ("hinge", 0), ("cancelling", 0), ("norm", 18**0.5 - 1 / 4),
    ],
)  # fmt: skip
def test_real_minima_still_succeed(solve, name, least):
    result = solve(name)
    assert result.success and result.fun == pytest.approx(least, abs=2e-6)


@pytest.mark.parametrize("method", ["bfgs", "newton"])
def test_a_saddle_on_a_bound_that_holds_by_a_hair(method):
    def fun(p):
        return 1 + (p[0] - 1) ** 2 + (p[1] ** 2 - 1) ** 2

    box = jo.Bounds([-5.0, -1e-17], [5.0, 5.0])
    result = jo.minimize(fun, np.array([0.0, -1e-17]), method=method, bounds=box)
    assert result.success
    assert_allclose(result.x, [1, 1], atol=1e-7)


def test_terms_that_cancel_do_not_prolong_the_check():
    def fun(x, offset):
        return (offset + jnp.sum(jnp.cosh(x - 1))) - (offset + 8)

    plain, cancelling = (jo.minimize(fun, np.linspace(-1, 2, 8), (c,)) for c in (0.0, 1e3))
    for result in (plain, cancelling):
        assert result.success
        assert_allclose(result.x, 1, atol=1e-6)
        # Two probes of each variable, and no second look at any.
        assert result.nfev - result.nit < 3 * 8


def test_coordinate_descent_does_not_halt_where_one_variable_has_arrived():
    def fun(x):
        return jnp.sum(jnp.cosh(x)) + jnp.sum(jnp.diff(x) ** 2)

    def along(t, x, i):
        return fun(x.at[i].set(t))

    x = start = jnp.array([3.0, -2.0, 1.0])
    result = jo.minimize(fun, start, method="coordinate", history=2)
    for sweep in range(2):
        for i in range(3):
            x = x.at[i].set(scipy.optimize.minimize_scalar(along, args=(x, i), tol=1e-10).x)
        assert_allclose(result.history.x[sweep], x, atol=1e-6)
    assert result.success


def test_a_steady_fall_is_not_excused_as_noise():
    """The slope of this angle comes out as zero at p[0] = 0, and the start is far above."""

    def fun(p):
        return 1e4 * (p[1] - 1) ** 2 + (jnp.arctan(1 / p[0]) - 1) ** 2

    result = jo.minimize(fun, np.array([0.0, 3.0]))
    assert result.success
    assert_allclose(result.x, [1 / np.tan(1), 1], atol=1e-7)


def test_a_cluster_that_is_free_to_move_and_turn():
    def energy(x):
        i, j = np.triu_indices(4, 1)
        inverse = jnp.sum((x[i] - x[j]) ** 2, axis=1) ** -3
        return 4 * jnp.sum(inverse**2 - inverse)

    starts = np.eye(4, 3) + 0.1 * np.random.default_rng(0).normal(size=(20, 4, 3))
    results = jax.vmap(lambda x0: jo.minimize(energy, x0))(starts)
    assert results.success.all()
    assert_allclose(results.fun, -6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_function_of_the_direction_of_x_alone(dtype):
    rng = np.random.default_rng(0)
    matrix = dtype(np.cov(rng.normal(size=(5, 12))))
    starts = dtype(rng.normal(size=(40, 5)))
    results = jax.vmap(lambda x0: jo.minimize(lambda x: x @ matrix @ x / (x @ x), x0))(starts)
    assert results.success.all()
    assert_allclose(results.fun, np.linalg.eigvalsh(matrix)[0], rtol=1e-5)


def test_a_ring_of_phases_some_of_which_are_free():
    """A spin between two opposite ones has no effect, however far it turns."""

    def energy(angles):
        return jnp.sum(jnp.sin(angles) * jnp.sin(jnp.roll(angles, 1)))

    starts = np.random.default_rng(0).uniform(-2, 2, (100, 6))
    results = jax.jit(jax.vmap(lambda x0: jo.minimize(energy, x0)))(starts)
    frustrated = np.isclose(results.fun, -2)
    assert frustrated.sum() > 20 and np.isclose(results.fun[~frustrated], -6).all()
    assert results.success.sum() >= 98


def test_many_variables_with_a_date_among_them():
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(400), 1.7e9 + 3e7 * rng.random(400), rng.normal(size=(400, 218))]
    y = design @ np.r_[-170, 1e-7, rng.normal(size=218)] + rng.normal(size=400)
    result = jo.minimize(lambda p: jnp.sum((design @ p - y) ** 2), np.zeros(220))
    least = np.linalg.lstsq(design / np.abs(design).max(axis=0), y)[1][0]
    assert result.success and result.fun == pytest.approx(least, rel=1e-8)


def test_two_normals_started_equal():
    sample = np.random.default_rng(0).normal(np.repeat([-3.0, 4.0], 50))

    def loglik(p):
        parts = stats.norm.logpdf(sample[:, None], p[None, :2], jnp.exp(p[None, 2:4]))
        return jnp.sum(jax.nn.logsumexp(parts + jax.nn.log_softmax(p[None, 4:]), axis=1))

    starts = np.repeat(np.random.default_rng(1).normal(size=(12, 3)), 2, axis=1)
    fits = jax.vmap(lambda x0: jo.mle(loglik, x0))(starts)
    assert fits.success.all()
    means = np.broadcast_to(sample.reshape(2, 50).mean(axis=1), (12, 2))
    assert_allclose(np.sort(fits.x[:, :2]), means, atol=1e-3)
    assert np.isfinite(fits.stderr[:, :4]).all() and np.isinf(fits.stderr[:, 4:]).all()


def curves(data, a, b, c):
    t, index = data["t"], data["index"]
    models = [
        lambda: a * jnp.exp(-((t - b) ** 2) / (2 * c**2)),
        lambda: a / (1 + jnp.exp(-c * (t - b))),
        lambda: a * (t / b) ** c,
        lambda: a + b * t + 0 * c,
    ]
    return lax.switch(index, models)


def fit_curve(index, t, y, start):
    t, y, start = (np.asarray(a, np.float32) for a in (t, y, start))
    return jo.curve_fit(curves, {"t": t, "index": np.asarray(index)}, y, start)


def test_a_peak_and_growth_curves_from_ones():
    t = np.arange(100.0)
    fit = fit_curve(0, t, 1000 * np.exp(-((t - 50) ** 2) / 288), np.ones(3))
    assert fit.success
    assert_allclose(np.abs(fit.x), [1000, 50, 12], rtol=1e-4)
    for middle in range(40, 161, 24):
        fit = fit_curve(1, 2 * t, 500 / (1 + np.exp(-0.08 * (2 * t - middle))), np.ones(3))
        assert fit.success
        assert_allclose(fit.x, [500, middle, 0.08], rtol=1e-4)


def test_a_fit_that_runs_away_makes_another_attempt():
    def solve(method):
        def residuals(x):
            return (x - 9) / (1 + (x - 5) ** 2)

        return jo.least_squares(residuals, np.ones(1, np.float32), method=method)

    assert solve(jo.LevenbergMarquardt(scaling="size")).status == Status.NO_MINIMUM
    result = solve(None)
    assert result.success
    assert_allclose(result.x, 9, rtol=1e-6)
    assert jo.least_squares(lambda x: 1 / x, np.ones(1, np.float32)).status == Status.NO_MINIMUM


def test_what_float32_cannot_tell_is_no_success():
    t = np.arange(100.0)
    fit = fit_curve(3, 2**30 + 128 * t, t + np.sin(t), np.ones(3))
    assert fit.status == Status.UNRESOLVED and "float64" in fit.message


def test_a_finite_value_whose_derivative_is_nan():
    t = np.array([0.0, 1, 2, 4, 8])

    def fit(y):
        result = jo.curve_fit(lambda t, c, n, b: (t / c) ** n + b, t, y, [1, 0.7, 0.3])
        return result.x[2], result

    slopes, result = jax.jit(jax.grad(fit, has_aux=True))(np.sqrt(t / 2))
    assert result.success
    assert_allclose(result.x, [2, 0.5, 0], atol=1e-9)
    assert_allclose(result.jac[0], [0, 0, 1])
    assert_allclose(slopes, np.linalg.pinv(result.jac)[2], atol=1e-8)

    result = jo.minimize(lambda p: jnp.sum(((t / p[0]) ** p[1] - np.sqrt(t / 2)) ** 2), [1, 0.7])
    assert result.success
    assert_allclose(result.x, [2, 0.5])


def test_a_fit_through_an_adaptive_ode_solver_succeeds_within_its_noise():
    times = np.linspace(0, 10, 25)

    def prey(p, rtol=1e-3):
        def field(t, y, _):
            return jnp.stack([p[0] * y[0] - p[1] * y[0] * y[1], y[0] * y[1] / 2 - p[2] * y[1]])

        return diffrax.diffeqsolve(
            diffrax.ODETerm(field), diffrax.Tsit5(), 0.0, 10.0, 0.1, jnp.array([2.0, 1.0]),
            saveat=diffrax.SaveAt(ts=times), adjoint=diffrax.ForwardMode(), throw=False,
            stepsize_controller=diffrax.PIDController(rtol, rtol / 1000),
        ).ys[:, 0]  # fmt: skip

    rng, truth = np.random.default_rng(0), np.array([1.1, 0.6, 0.8])
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        noise = np.repeat([0, 0.01, 0.05], 6)[:, None] * rng.normal(size=(18, 25))
        data, starts = prey(truth, 1e-9) + noise, truth * rng.uniform(0.9, 1.1, (18, 3))
        fits = jax.vmap(lambda p0, y: jo.least_squares(lambda p: prey(p) - y, p0))(starts, data)
    assert fits.success.all(), fits.status
    assert_allclose(fits.x / truth[None, :], 1, atol=0.1)


@pytest.mark.parametrize(("jump", "succeeds"), [(0.01, True), (3.0, False)], ids=["noise", "wall"])
def test_a_fit_that_ends_at_a_jump_in_its_cost(jump, succeeds):
    def residuals(x, jump):
        return jnp.stack([x[0] - 1, x[1] - 2, 1 + jnp.where(x[0] > 0.9, jump, 0)])

    result = jo.least_squares(residuals, np.array([0.899, 2.0]), (jump,))
    assert result.success == succeeds
    assert_allclose(result.x[0], 0.9, atol=1e-6)


def test_a_small_residual_that_hides_a_large_error(jax_defaults, optimised):
    result = jo.root(lambda u: jnp.diff(jnp.pad(u, 1), 2) * 10001**2 + 1, jnp.zeros(10_000))
    if result.success:
        assert result.x.max() == pytest.approx(0.125, rel=0.01)
    else:
        assert result.status == Status.UNRESOLVED


SYSTEMS = {
    "tail": lambda v: jnp.stack([jnp.exp(-v[0]), v[1] - 1]),
    "saturating": lambda v: jnp.stack([1 - jnp.tanh(v[0]), v[1] - 1]),
    "tiny": lambda v: jnp.stack([v[0] - 1, jnp.exp(1e14 * v[1]) - 2]),
    "flat root": lambda v: jnp.stack([jnp.maximum(1 - v[0], 0), v[1] - 1]),
    "cancelling": lambda v: jnp.stack([(v[0] + 1e4) - 1e4 - 1 / 3, v[1] ** 2 - 2 * v[1] + 1]),
}


def any_system(v, index):
    return lax.switch(index, list(SYSTEMS.values()), v)


class Relaxation(jo.Method):
    """Knows nothing of stopping."""

    solves, order = ("fixed_point",), 0

    def init(self, problem):
        return jo.Step((), problem.x0)

    def step(self, problem, state, current, point):
        return jo.Step((), point.x + point.value / 2)


@pytest.mark.parametrize(
    ("name", "root"),
    [
        ("tail", None), ("saturating", None), ("tiny", (1, np.log(2) / 1e14)),
        ("flat root", (1, 1)), ("cancelling", (1 / 3, 1)),
    ],
)  # fmt: skip
def test_roots(name, root):
    result = jo.root(any_system, np.zeros(2), (np.int32(list(SYSTEMS).index(name)),))
    assert result.success == (root is not None)
    if root is not None:
        assert_allclose(result.x, root, rtol=1e-6)


def test_a_users_own_iteration_is_checked_too():
    results = jax.vmap(
        lambda rate: jo.fixed_point(lambda x: x - rate * (x - 3), 1.0, method=Relaxation())
    )(np.array([0.5, 1e-13]))
    np.testing.assert_array_equal(results.success, [True, False])
    assert results.x[0] == pytest.approx(3, rel=1e-8)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.partition({"a": optax.sgd(0.1), "b": optax.set_to_zero()}, {"a": "a", "b": "b"}),
        optax.chain(optax.add_decayed_weights(0.5), optax.sgd(0.1)),
    ],
    ids=["frozen", "decayed"],
)
def test_optax_ends_where_its_own_loop_does(optimizer):
    def fun(p):
        return (p["a"] - 1) ** 2 + (p["b"] + 2) ** 2

    start = p = {"a": jnp.array(3.0), "b": jnp.array(-4.0)}
    state = optimizer.init(p)
    for _ in range(200):
        updates, state = optimizer.update(jax.grad(fun)(p), state, p)
        p = optax.apply_updates(p, updates)
    result = jo.minimize(fun, start, method=jo.Optax(optimizer))
    assert result.status == Status.STALLED
    assert_allclose(jax.tree.leaves(result.x), jax.tree.leaves(p), rtol=1e-10)


@pytest.mark.parametrize("method", ["brent", "golden", "dyadic", "bisection", "secant"])
def test_a_plateau_beside_a_lower_end(method):
    def solve(end):
        def fun(x):
            distance = (1 - 2 * end) * (x - end)
            return jnp.where(distance < 0.2, 5 * distance - 1, 0)

        return jo.minimize_scalar(fun, bracket=(0, 1), method=method)

    results = jax.vmap(solve)(np.array([0.0, 1.0]))
    assert results.success.all()
    np.testing.assert_array_equal(results.x, [0, 1])


@pytest.mark.parametrize(("dtype", "unit"), [(np.float32, 1e-12), (np.float64, 1e-22)])
def test_a_variable_of_vast_scale_is_not_taken_for_one_without_effect(dtype, unit):
    def bowl(p):
        return 1 + (p[0] - 1) ** 2 + (unit * p[1] - 1) ** 2

    result = jo.minimize(bowl, np.zeros(2, dtype))
    assert result.success
    assert_allclose(result.x, [1, 1 / unit], rtol=1e-3)
