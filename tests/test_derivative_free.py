"""The derivative-free methods: their answers, their verdict and their textbook formulas."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import jaxopt_local as jo
from jaxopt_local._methods.derivative_free import agreement, gaussian
from jaxopt_local._methods.derivative_free.draws import Draws
from jaxopt_local._methods.derivative_free.search import Fold
from jaxopt_local._protocol.box import Box
from jaxopt_local._tasks.minimisers import MINIMISERS

METHODS = {name: build for name, build in MINIMISERS.methods.items() if not build().order}

KEY = jax.random.key(0)
SEEDS = 8
rosenbrock = jo.problems.rosenbrock


def squares(x):
    return jnp.sum(x**2)


class Case(NamedTuple):
    fun: object
    x0: tuple
    solution: object  # NaN where a variable is free.
    lower: object = -np.inf
    upper: object = np.inf


SOLVABLE = {
    "rosenbrock": Case(rosenbrock, (-1.2, 1), 1),
    "tiny f": Case(lambda x: 1e-12 * rosenbrock(x), (0, 0), 1),
    "huge f": Case(lambda x: 1e12 * rosenbrock(x), (0, 0), 1),
    "offset": Case(lambda x: squares(x - 1) + 10, (3, -2), 1),
    "zero at the start": Case(lambda x: squares(x) - 2, (1, 1), 0),
    "already solved": Case(squares, (0, 0), 0),
    "kink": Case(lambda x: jnp.sum(jnp.abs(x)), (1, -2), 0),
    "NaN nearby": Case(lambda x: 100 * jnp.sum(x - jnp.log(x)), (3, 30), 1),
    "mixed scales": Case(
        lambda x: (1e6 * x[0] - 2) ** 2 + (x[1] / 1e6 - 2) ** 2, (1e-6, 1e6), (2e-6, 2e6)
    ),
    "start tiny by chance": Case(lambda x: squares(x - 1) + 1, (1e-7, 2), 1),
    "idle variable": Case(lambda x: x[0] ** 2, (1, 1), (0, np.nan)),
    "face": Case(rosenbrock, (0, 0), (0.5, 0.25), -2, (0.5, 2)),
    "corner": Case(jnp.sum, (0.5, 0.5), 0, 0, 1),
    "start on a bound": Case(lambda x: squares(x - 0.3), (0, 1), 0.3, 0, 1),
    "next to a bound": Case(lambda x: squares(x - 1e-3), (0, 1), 1e-3, 0, 1),
    "optimal on the boundary": Case(lambda x: -x[0], (1, 0), (1, 0), -1, 1),
    "fixed variable": Case(lambda x: squares(x - 1), (0, 0), (1, 2), (-3, 2), (np.inf, 2)),
    "huge box": Case(lambda x: squares(x - 1), (3, 3), 1, 0, 1e10),
}
# A search may settle short of these minima, and must not call that a success.
TRAPS = {
    "ridge": Case(lambda x: 30 * abs(x[0] - x[1]) + abs(x[0] + x[1] - 2), (3, -2), 1),
    "valley": Case(lambda x: 1e6 * (x[0] - x[1]) ** 2 + (x[0] + x[1] - 2) ** 2, (3, -2), 1),
    "NaN wall": Case(lambda x: jnp.where(x[0] + x[1] < 2, jnp.nan, squares(x)), (4, 1), 1),
    "penalty": Case(lambda x: jnp.where(x[0] + x[1] < 2, 1e10, squares(x)), (4, 1), 1),
}
HOPELESS = {
    "unbounded": Case(lambda x: -x[0], (1, 1), np.nan),
    "always NaN": Case(lambda x: jnp.nan * x[0], (1, 1), np.nan),
}
CASES = SOLVABLE | TRAPS | HOPELESS
FORMS = {name: build() for name, build in METHODS.items()}
FORMS["diagonal"] = jo.CrossEntropy(covariance="diagonal")
SETTINGS = [(name, np.float32) for name in FORMS] + [("inertial-shaker", np.float64)]


@functools.cache
def outcomes(form, dtype):
    """Every case from several keys, in one compilation."""

    def solve(index, x0, lower, upper, seed):
        def fun(x):
            return jax.lax.switch(index, [case.fun for case in CASES.values()], x)

        key, bounds = jax.random.key(seed), jo.Bounds(lower, upper)
        return jo.minimize(fun, x0, method=FORMS[form], bounds=bounds, key=key)

    def column(field):
        rows = [np.broadcast_to(getattr(case, field), 2) for case in CASES.values()]
        return np.repeat(np.array(rows, dtype), SEEDS, axis=0)

    lanes = np.arange(len(CASES) * SEEDS)
    results = jax.device_get(
        jax.jit(jax.vmap(solve))(lanes // SEEDS, *map(column, ("x0", "lower", "upper")), lanes)
    )
    truth = column("solution")
    errors = np.nan_to_num(np.abs(results.x - truth) / np.where(truth == 0, 1, truth)).max(axis=1)
    return {
        name: jax.tree.map(lambda a, i=i: a[i * SEEDS : (i + 1) * SEEDS], (results, errors))
        for i, name in enumerate(CASES)
    }


@pytest.mark.parametrize(("form", "dtype"), SETTINGS)
def test_verdict(form, dtype):
    found = outcomes(form, dtype)
    tolerance = 5e-3 if dtype == np.float32 else 1e-6
    for name in SOLVABLE:
        result, errors = found[name]
        assert np.all(result.success) and errors.max() < tolerance, name
    for name in TRAPS:
        result, errors = found[name]
        # Along a wall f is smooth, but x is resolved only to the square root of that across it.
        assert np.all(errors[result.success] < tolerance**0.5), name
    assert np.all(found["corner"][0].x == 0)
    assert np.all(found["unbounded"][0].status == jo.Status.UNBOUNDED)
    lost = found["always NaN"][0]
    assert np.all(lost.status == jo.Status.NON_FINITE) and lost.nfev.max() <= 300


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["bfgs", "newton", "ras", "cross-entropy"])
@pytest.mark.parametrize("problem", [jo.problems.goldstein_price, jo.problems.hartmann6], ids=repr)
def test_multistart_finds_the_global_minimum(method, problem):
    search = jax.jit(
        lambda key: jo.multistart(problem, 16, bounds=problem.bounds(), method=method, key=key)
    )
    result = search(KEY)
    assert np.all(result.runs.success)
    assert result.fun == pytest.approx(problem.minimum, abs=1e-10)
    np.testing.assert_allclose(result.x, problem.minimizer(), atol=1e-5)


def trajectory(method, fun, x0, count, **options):
    """The points that a search asks for, their values, and the search at the end."""
    search, points, values = jo.ask_tell(x0, method=method, key=KEY, **options), [], []
    while len(points) < count and not search.done:
        points.append(np.asarray(search.ask()))
        values.append([fun(x) for x in points[-1]])
        search = search.tell(values[-1])
    return np.array(points).squeeze(), np.array(values).squeeze(), search


@pytest.mark.parametrize("adaptive", [False, True])
def test_nelder_mead_makes_scipys_evaluations_and_no_others(adaptive):
    x0, theirs = np.array([-1.2, 1.0, 0.7]), []

    def recorded(x):
        theirs.append(x.copy())
        return scipy.optimize.rosen(x)

    simplex = np.vstack([x0, x0 + 0.5 * np.eye(3)])
    options = {"initial_simplex": simplex, "adaptive": adaptive, "maxfev": 150}
    scipy.optimize.minimize(recorded, x0, method="Nelder-Mead", options=options)
    method = jo.NelderMead(adaptive=adaptive, scale=0.5)
    np.testing.assert_allclose(trajectory(method, scipy.optimize.rosen, x0, 150)[0], theirs)


def test_nelder_mead_shrinks_towards_its_best_vertex():
    values = iter([2.0, 1.0, 3.0, 9.0, 9.0, 0.0, 0.0])
    method = jo.NelderMead(adaptive=False, scale=1.0)
    points = trajectory(method, lambda x: next(values), np.zeros(2), 7)[0]
    np.testing.assert_allclose(points[3:5], [[1, -1], [0.25, 0.5]])
    assert sorted(points[5:].tolist()) == [[0.5, 0], [0.5, 0.5]]


def test_the_short_check_of_a_triangle_passes_only_minima():
    def solve(key):
        turn_key, start_key = jax.random.split(key)
        rotation = jnp.linalg.qr(jax.random.normal(turn_key, (2, 2)))[0]

        def one(shape):
            def fun(x):
                u, v = rotation @ (x - 1)
                return 100 + u**2 + jnp.stack([v**2, 1e14 * v**2, 100 * jnp.abs(v)])[shape]

            return jo.minimize(fun, 2 * jax.random.normal(start_key, (2,)), method="nelder-mead")

        return jax.vmap(one)(jnp.arange(3))

    results = jax.vmap(solve)(jax.random.split(KEY, 200))
    assert np.all(results.success) and np.max(results.fun) < 100 + 1e-6
    options = {"xatol": 1e-11, "fatol": 1e-11}
    theirs = scipy.optimize.minimize(
        lambda x: 100 + np.sum((x - 1) ** 2), [-1.0, 2.0], method="Nelder-Mead", options=options
    )
    assert np.median(results.nfev[:, 0]) < theirs.nfev


def test_textbook_ras_follows_its_formula():
    method = jo.RAS(rho=1.3, invariant=False, growth=1.0, restart=False)
    x, basis, draws = np.array([-1.2, 1.0, 0.7]), np.diag([0.5, 0.2, 0.1]), Draws.start(KEY)
    move, f = jax.jit(method.move), scipy.optimize.rosen
    state, trial, _ = move(method.begin(jnp.asarray(x), np.diag(basis), draws).state, f(x), draws)
    outcomes = set()
    for _ in range(30):
        shot, stretch, draws = np.asarray(trial) - x, 1 / 1.3, draws.next()
        assert np.abs(np.linalg.solve(basis, shot)).max() < 1
        for sign in (1, -1):
            np.testing.assert_allclose(trial, x + sign * shot)
            value = f(np.asarray(trial))
            state, trial, _ = move(state, value, draws)
            if value < f(x):
                x, stretch = x + sign * shot, 1.3
                break
        outcomes.add((sign, stretch))
        basis = basis + (stretch - 1) * np.outer(shot, shot @ basis) / (shot @ shot)
        np.testing.assert_allclose(state.basis, basis, atol=1e-12)
    assert len(outcomes) == 3


def test_reverse_mode_reaches_the_scale_through_hand_made_steps():
    def distance_moved(scale):
        solver = jo.stepper(jnp.sum, np.zeros(2), method=jo.RAS(scale=scale), key=KEY)
        state = jax.lax.scan(lambda state, _: (solver.step(state), None), solver.init(), length=30)[
            0
        ]
        return -jnp.sum(state.x)

    # On a plane every shot is in proportion to the scale.
    distance, slope = jax.value_and_grad(distance_moved)(0.5)
    assert distance > 0 and slope == pytest.approx(distance / 0.5)


def test_inertial_shaker_sweeps_the_axes_then_follows_the_trend():
    method = jo.InertialShaker(amplification=1.5, depth=2.0, rho=2.0)
    points, values, _ = trajectory(method, lambda x: np.sum((x - 50) ** 2), np.ones(3), 20)
    best = [points[np.argmin(values[:i])] for i in range(1, len(points))]
    shots = points[1:] - best
    first, second = np.flatnonzero(np.count_nonzero(shots, axis=1) > 1)[:2]
    axes = np.argmax(np.abs(shots[:first]), axis=1)
    assert [axis for axis, _ in itertools.groupby(axes)] == [0, 1, 2]
    moves = np.array([best[second] - best[first], best[first] - points[0]])
    np.testing.assert_allclose(shots[first], 1.5 * moves[1])
    weights = np.exp(-np.arange(2) / 2.2**2)
    np.testing.assert_allclose(shots[second], 3 * weights @ moves / weights.sum())


def test_inertial_shaker_needs_memory_linear_in_n():
    def solve(x0):
        stop = jo.Stop(max_evals=3000)
        return jo.minimize(squares, x0, method="inertial-shaker", stop=stop, key=KEY)

    x0 = jnp.ones(10_000)
    compiled = jax.jit(solve).lower(x0).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * x0.nbytes
    x = np.asarray(compiled(x0).x)
    assert np.all(x[:1500] < 1) and np.all(x[3000:] == 1)


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_textbook_cross_entropy_refits_the_best_tenth(covariance):
    method = jo.CrossEntropy(100, covariance=covariance, smoothing=0.0, drift=0.0)
    draws = Draws.start(KEY)
    state, points, _ = method.begin(jnp.ones(3), jnp.array([1.0, 2.0, 3.0]), draws)
    values = scipy.optimize.rosen(np.asarray(points).T)
    after = jax.jit(method.move)(state, values, draws.next()).state
    elite = np.asarray(points)[np.argsort(values)[:10]]
    np.testing.assert_allclose(after.mean, elite.mean(axis=0))
    if covariance == "full":
        np.testing.assert_allclose(after.factor @ after.factor.T, np.cov(elite.T, bias=True))
    else:
        np.testing.assert_allclose(after.factor, elite.std(axis=0))


def test_search_that_may_not_restart_reports_an_early_collapse():
    method = jo.CrossEntropy(smoothing=0.0, drift=0.0, covariance="diagonal", restart=False)
    result = trajectory(method, lambda x: np.sum((x - 50) ** 2), np.ones(2), 500)[2].result()
    assert result.status == jo.Status.STALLED and result.fun > 1


def test_cma_es_confirms_by_a_fresh_search_only_where_its_values_leave_a_doubt():
    def schaffer(x):
        radii = jnp.hypot(x[1:], x[:-1])
        return jnp.sum(jnp.sqrt(radii) * (1 + jnp.sin(50 * radii**0.2) ** 2))

    funs = [lambda x: 1 + squares(x), lambda x: 1 + jnp.sum(jnp.abs(x)), schaffer]

    def solve(index, seed):
        fun, key = functools.partial(jax.lax.switch, index, funs), jax.random.key(seed)
        return jo.minimize(fun, np.linspace(1, 3, 5), method="cma-es", key=key, history=400)

    lanes = np.arange(3 * SEEDS)
    results = jax.device_get(jax.jit(jax.vmap(solve))(lanes // SEEDS, lanes))
    smooth, kinked, rough = (lanes // SEEDS == index for index in range(3))
    assert np.all(results.success[smooth | kinked])
    assert np.abs(results.x[smooth | kinked]).max() < 1e-6
    # The smooth solves end within a few generations of reaching the rounding of f.
    arrival = np.argmax(results.history.fun < 1 + 1e-14, axis=1)
    assert np.all((results.nit - arrival)[smooth] < arrival[smooth] / 4)
    assert np.median(results.nfev[rough]) < 25_000


def test_digits_lost_to_cancellation_cost_no_run_more_than_keeping_them_would():
    def fun(x, cancels):
        return jnp.sum(
            jnp.where(cancels, x**2 + 10 * (1 - jnp.cos(x)) - x**2, 20 * jnp.sin(x / 2) ** 2)
        )

    @functools.partial(jax.vmap, in_axes=(0, None))
    def solve(key, cancels):
        return jo.minimize(fun, [0.5, -0.3, 0.2], (cancels,), method="ras", key=key)

    lossy, exact = (solve(jax.random.split(KEY, 32), np.array(flag)) for flag in (True, False))
    assert lossy.success.all() and np.abs(lossy.x).max() < 1e-7
    assert lossy.nfev.max() < exact.nfev.max()


@pytest.mark.parametrize("values", list(itertools.permutations([1.0, 4.0, 5.0])))
def test_the_gap_above_the_lowest_value_does_not_depend_on_the_order(values):
    x = jnp.zeros(2)
    window, run = agreement.empty_window(jo.Problem(x, None, None, 1e-16)), agreement.new_run(x)
    for f in values:
        window, run = agreement.observe(window, run, x, jnp.asarray(f))
    assert (window.bottom, window.gap, window.top) == (1, 3, 5)


def test_cma_es_learns_the_inverse_hessian():
    rotation = scipy.stats.ortho_group.rvs(6, random_state=0)
    root = 10 ** np.linspace(0, 3, 6)[:, None] * rotation
    method, draws = jo.CMAES(), Draws.start(KEY)
    move, step = method.begin(jnp.ones(6), jnp.ones(6), draws), jax.jit(method.move)
    for _ in range(250):
        draws, values = draws.next(), np.sum((np.asarray(move.trial) @ root.T) ** 2, axis=1)
        move = step(move.state, values, draws)
    assert values.min() < 1e-10
    assert np.linalg.cond(root @ np.asarray(move.state.factor)) < 5


@pytest.mark.parametrize(("name", "tolerance"), [("xtol", 1e-3), ("ftol", 1e-6)])
def test_tolerances_measure_the_search_and_not_one_lucky_step(name, tolerance):
    stop = jo.Stop(**{name: tolerance})
    *_, search = trajectory("ras", lambda x: np.sum((x - 1) ** 2), np.zeros(2), 999, stop=stop)
    result = search.result()
    assert result.status == jo.Status.CONVERGED and 1e-14 < result.fun < 1e-6


class Compass(jo.Method):
    """A user's method, with no verdict: it polls the axes and halves its step if none is lower."""

    order = 0

    def init(self, problem):
        return self._poll(problem, problem.x0, jnp.ones((), problem.dtype))

    def step(self, problem, size, current, point):
        better = jnp.min(point.f) < current.f
        x = jnp.where(better, point.x[jnp.argmin(point.f)], current.x)
        step = self._poll(problem, x, jnp.where(better, size, size / 2))
        return step._replace(accepted=better, completed=True)

    def _poll(self, problem, x, size):
        axes = jnp.eye(problem.n, dtype=problem.dtype)
        offsets = jnp.concatenate([0 * axes[:1], axes, -axes])
        return jo.Step(size, x[None] + size * offsets, x_change=size)


def test_own_method_gets_the_shared_verdict():
    def fun(x, tie):
        return tie * abs(x[0] - x[1]) + squares(x - 0.3)

    bowl, ridge = (
        jo.minimize(fun, [2.0, 2.0], (tie,), method=Compass(), bounds=(-5, 5)) for tie in (0.0, 1e4)
    )
    assert bowl.success and np.allclose(bowl.x, 0.3, atol=1e-8)
    assert not ridge.success or np.allclose(ridge.x, 0.3, atol=1e-3)


def test_draws_are_uniform_normal_and_uncorrelated():
    def table(seed):
        stream = Draws.start(jax.random.key(seed))
        return jax.vmap(lambda i: stream._replace(position=i).normal((8,), float))(
            jnp.arange(20_000, dtype=jnp.uint32)
        )

    first, second = np.asarray(jax.jit(jax.vmap(table))(jnp.arange(2)))
    assert scipy.stats.kstest(first.ravel(), "norm").pvalue > 0.01
    columns = np.hstack([first[1:], first[:-1], second[1:]])
    for power in (1, 2):
        assert np.abs(np.corrcoef(columns.T**power) - np.eye(24)).max() < 0.03


def test_fold_is_continuous_onto_the_box_and_the_identity_inside():
    box = Box(jnp.array([0.0, 1.0, -np.inf, -np.inf]), jnp.array([2.0, np.inf, 3.0, np.inf]))
    fold = Fold.of(box, jnp.ones(4))
    z = np.linspace(-20, 20, 40_001)[:, None] * np.ones(4)
    x = np.asarray(box.project(fold.inward(jnp.asarray(z))))
    assert np.abs(np.diff(x, axis=0)).max() < 1.001e-3
    assert (x[:, 0].min(), x[:, 0].max(), x[:, 1].min(), x[:, 2].max()) == (0, 2, 1, 3)
    middle = np.abs(z[:, 0] - 1.5) < 0.3
    np.testing.assert_array_equal(x[middle], z[middle])
    point = jnp.array([0.01, 1.0, 2.999, 7.0])
    np.testing.assert_allclose(fold.inward(fold.outward(point)), point)


@pytest.mark.parametrize("size", [12, 200])
def test_ranking_puts_ties_and_infinities_in_order(size):
    values = np.random.default_rng(0).choice([0.0, 1.0, np.inf], size, p=[0.1, 0.1, 0.8])
    order = np.argsort(values, kind="stable")
    np.testing.assert_array_equal(jax.jit(gaussian.ranks)(values), np.argsort(order))
    lowest = jax.jit(gaussian.lowest, static_argnums=1)(values, size // 2)
    np.testing.assert_array_equal(lowest, order[: size // 2])


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (jo.RAS, {"rho": 1.0}),
        (jo.RAS, {"scale": [1.0, 0.0]}),
        (jo.InertialShaker, {"memory": 0}),
        (jo.CrossEntropy, {"covariance": "dense"}),
        (jo.CrossEntropy, {"elite": 10}),
        (jo.CMAES, {"population": 7.5}),
    ],
)
def test_bad_option_is_named(method, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        method(**options)


@pytest.mark.parametrize("default", ["rbg", "threefry2x32"])
def test_a_raw_key_of_another_generator(default):
    raw, typed = jax.random.PRNGKey(3, impl="rbg"), jax.random.key(3, impl="rbg")
    with jax.default_prng_impl(default):
        first, second = (
            jo.minimize(lambda x: jnp.sum((x - 1) ** 2), np.zeros(2), method="ras", key=key)
            for key in (raw, typed)
        )
    assert first.success and first.nfev == second.nfev
    np.testing.assert_allclose(first.x, 1, atol=1e-5)
