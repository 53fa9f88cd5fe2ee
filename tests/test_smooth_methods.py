"""The theory of the smooth minimisers, and the textbook's known values."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax import lax

import jaxopt_local as jo
from jaxopt_local._methods.descent.descent import Turn

rosenbrock = jo.problems.rosenbrock
START = np.array([-1.2, 1.0])
RNG = np.random.default_rng(0)
ROOT = RNG.normal(size=(8, 5))
MATRIX = ROOT.T @ ROOT


def ellipse(x):
    return 0.5 * x[0] ** 2 + 2.5 * x[1] ** 2


def iterates(result):
    return np.vstack([result.history.x0, result.history.x])[: int(result.nit) + 1]


def directions(method, steps, free=None):
    """Show `method` the given steps on a quadratic, and yield each direction with its turn."""
    x, ones = jnp.ones(5), jnp.ones(5)
    free = ones > 0 if free is None else free
    box = None if free.all() else jo.Bounds(-ones, ones)
    problem = jo.Problem(x, box, None, 2e-16)
    memory, advance = method.remember(problem), jax.jit(method.direction)
    for count, s in enumerate([0 * x, *steps]):
        x = x + s
        g = jnp.where(free, MATRIX @ x, 0)
        turn = Turn(g, s, MATRIX @ s, free, jnp.asarray(count == 0), None, ones, ones, ones[0])
        direction = advance(problem, memory, turn)
        memory = direction.memory
        yield direction, turn


def bfgs_update(inverse, s, y):
    left = np.eye(len(s)) - np.outer(s, y) / (s @ y)
    return left @ inverse @ left.T + np.outer(s, s) / (s @ y)


@pytest.mark.parametrize("scaled", [False, True])
def test_bfgs_meets_the_secant_equation(scaled):
    expected = np.eye(5)
    for direction, turn in list(directions(jo.BFGS(scaled=scaled), RNG.normal(size=(6, 5))))[1:]:
        inverse = direction.memory.inverse
        np.testing.assert_allclose(inverse @ turn.y, turn.s, atol=1e-10)
        np.testing.assert_allclose(direction.p, -inverse @ turn.g, atol=1e-10)
        if not scaled:
            expected = bfgs_update(expected, turn.s, turn.y)
            np.testing.assert_allclose(inverse, expected, atol=1e-10)


def test_psb_meets_the_secant_equation_and_stays_symmetric():
    for direction, turn in list(directions(jo.PSB(), RNG.normal(size=(6, 5))))[1:]:
        hessian = direction.memory.hessian
        np.testing.assert_allclose(hessian @ turn.s, turn.y, atol=1e-10)
        np.testing.assert_allclose(hessian, hessian.T, atol=1e-12)


@pytest.mark.parametrize("free", [[True] * 5, [True, False, True, True, False]])
def test_lbfgs_minimises_the_bfgs_model_of_its_last_steps(free):
    steps, free = RNG.normal(size=(7, 5)), np.array(free)
    turns = list(directions(jo.LBFGS(memory=3), steps, free))
    for count, (direction, turn) in enumerate(turns[1:], 1):
        inverse = np.eye(5) * (turn.s @ turn.y) / (turn.y @ turn.y)
        for s in steps[:count][-3:]:
            inverse = bfgs_update(inverse, s, MATRIX @ s)
        reduced = np.linalg.inv(inverse)[np.ix_(free, free)]
        np.testing.assert_allclose(direction.p[free], -np.linalg.solve(reduced, turn.g[free]))


def test_one_step_secant_is_bfgs_from_the_identity():
    *_, (direction, turn) = directions(jo.OneStepSecant(scaled=False), RNG.normal(size=(2, 5)))
    np.testing.assert_allclose(direction.p, -bfgs_update(np.eye(5), turn.s, turn.y) @ turn.g)


def test_silva_almeida_follows_the_signs():
    method = jo.SilvaAlmeida(up=1.5, down=0.25, rate=0.1)
    (_, before), (direction, after) = directions(method, [jnp.array([-3.0, 0, 0, 1, 0])])
    kept = np.sign(before.g) == np.sign(after.g)
    assert 0 < kept.sum() < 5
    np.testing.assert_allclose(direction.p, -0.1 * np.where(kept, 1.5, 0.25) * after.g)


@pytest.mark.parametrize("beta", ["polak-ribiere", "fletcher-reeves"])
def test_cg_steps_are_conjugate_on_a_quadratic(beta):
    method = jo.CG(jo.Wolfe(c1=1e-10, c2=1e-9), beta=beta)
    result = jo.minimize(lambda x: x @ MATRIX @ x / 2, np.ones(5), method=method, history=5)
    steps = np.diff(iterates(result), axis=0)
    products = steps @ MATRIX @ steps.T
    norms = np.sqrt(np.diag(products))
    np.testing.assert_allclose(products / np.outer(norms, norms), np.eye(5), atol=1e-6)
    np.testing.assert_allclose(result.history.x[4], 0, atol=1e-7)


def test_newton_solves_a_quadratic_in_one_step():
    result = jo.minimize(ellipse, [5, 1], method="Newton")
    assert (result.nit, result.nfev, result.status) == (1, 2, jo.Status.CONVERGED)
    np.testing.assert_allclose(result.x, 0, atol=1e-14)


def test_pure_newton_gives_the_known_iterates_with_order_two():
    pure = jo.Newton(jo.FixedStep(1.0), shift=False)
    result = jo.maximize(lambda x: jnp.log(x) / (1 + x), 3.0, method=pure, history=9)
    known = [3.417798, 3.574045, 3.590946, 3.591121]
    np.testing.assert_allclose(result.history.x[:4], known, atol=1e-6)
    assert result.x == pytest.approx(3.591121476668622, abs=1e-12)
    assert result.fun == pytest.approx(1 / 3.591121476668622)
    assert result.history.fun0 == pytest.approx(np.log(3) / 4)
    assert jo.convergence_order(result) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("strong", [True, False])
def test_every_accepted_step_meets_the_wolfe_conditions(strong):
    c1, c2 = 0.05, 0.3
    method = jo.BFGS(jo.Wolfe(c1, c2, strong))
    result = jo.minimize(rosenbrock, START, method=method, history=99, stop=jo.Stop(gtol=1e-7))
    assert result.status == jo.Status.CONVERGED
    assert np.abs(result.jac).max() <= 1e-7
    f, grad = scipy.optimize.rosen, scipy.optimize.rosen_der
    for old, new in itertools.pairwise(iterates(result)):
        before, after = grad(old) @ (new - old), grad(new) @ (new - old)
        assert f(new) <= f(old) + c1 * before
        assert abs(after) <= -c2 * before if strong else after >= c2 * before
    exact = np.linalg.inv(scipy.optimize.rosen_hess(np.ones(2)))
    np.testing.assert_allclose(result.hess_inv, exact, rtol=0.05)


def gradient_descent(rule):
    method, stop = jo.GradientDescent(rule), jo.Stop(max_steps=6)
    result = jo.minimize(ellipse, [5, 1], method=method, stop=stop, history=6)
    assert result.status == jo.Status.MAX_STEPS
    path = iterates(result)
    return -np.diff(path, axis=0)[:, 0] / path[:-1, 0], path


def test_fixed_step_follows_a_schedule():
    alphas, _ = gradient_descent(jo.FixedStep(lambda count: 0.3 / (1.0 + count.astype(float))))
    np.testing.assert_allclose(alphas, 0.3 / np.arange(1, 7))


def test_a_subclass_of_a_step_rule_reads_its_choice_by_name():
    class Halved(jo.FixedStep):
        def begin(self, problem, state, line):
            choice = super().begin(problem, state, line)
            return choice._replace(length=choice.length / 2)

    np.testing.assert_allclose(gradient_descent(Halved(0.2))[0], 0.1)


def test_backtracking_takes_the_first_sufficient_halving():
    alphas, path = gradient_descent(jo.Backtracking(c1=0.3, initial=0.9))
    for alpha, x in zip(alphas, path, strict=False):
        g = x * [1, 5]
        tried = 0.9 / 2 ** np.arange(9)
        enough = [ellipse(x - a * g) <= ellipse(x) - 0.3 * a * g @ g for a in tried]
        assert alpha == pytest.approx(tried[enough][0])


def test_adaptive_step_grows_and_shrinks():
    alphas, path = gradient_descent(jo.AdaptiveStep(grow=1.5, shrink=0.4, initial=0.35))
    expected = 0.35
    for alpha, x in zip(alphas, path, strict=False):
        while ellipse(x - expected * x * [1, 5]) >= ellipse(x):
            expected *= 0.4
        assert alpha == pytest.approx(expected)
        expected *= 1.5
    assert np.any(np.diff(alphas) < 0)


@pytest.mark.parametrize(
    "method",
    [
        jo.BFGS(jo.Backtracking()),
        jo.LBFGS(jo.AdaptiveStep()),
        jo.DiscreteNewton(jo.Backtracking(), increment="last-step"),
    ],
    ids=lambda method: type(method).__name__,
)
def test_directions_combine_with_other_step_rules(method):
    result = jo.minimize(rosenbrock, START, method=method)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_trust_exact_steps_to_the_radius():
    method = jo.TrustExact(radius=0.5, scaled=False)
    result = jo.minimize(ellipse, [5, 1], method=method, history=1)
    step = iterates(result)[1] - np.array([5, 1])
    assert np.linalg.norm(step) == pytest.approx(0.5)
    shifts = -5 / step - np.array([1, 5])
    assert shifts[0] == pytest.approx(shifts[1])


def test_optax_takes_its_own_steps_and_succeeds_only_at_the_minimum():
    optimizer = optax.multi_transform(
        {"a": optax.sgd(0.1, momentum=0.5), "b": optax.sgd(0.05)}, {"a": "a", "b": "b"}
    )

    def fun(p, scale):
        return scale * ellipse([p["a"], p["b"]])

    start = {"a": jnp.array(5.0), "b": jnp.array(1.0)}
    result = jo.minimize(fun, start, (1.0,), method=jo.Optax(optimizer), history=5)
    assert result.success
    assert result.fun < 1e-20
    p, state = start, optimizer.init(start)
    for step in range(5):
        updates, state = optimizer.update(jax.grad(fun)(p, 1.0), state)
        p = optax.apply_updates(p, updates)
        for name in p:
            np.testing.assert_allclose(result.history.x[name][step], p[name])
    assert not jo.minimize(fun, start, (1e-20,), method=jo.Optax(optimizer), history=5).success


def test_optax_line_searches_are_counted():
    calls = []

    def fun(x):
        jax.debug.callback(lambda: calls.append(1))
        return rosenbrock(x)

    result = jo.minimize(fun, START, method=jo.Optax(optax.lbfgs()))
    jax.effects_barrier()
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    assert result.nfev == len(calls)


def obstacle(u):
    slopes = jnp.diff(jnp.pad(u, 1)) * (u.size + 1)
    return jnp.mean(jnp.sqrt(1 + slopes**2))


@pytest.mark.parametrize("method", ["L-BFGS-B", "newton"])
def test_many_active_bounds_cost_no_more_than_in_scipy(method):
    floor = 0.4 - 4 * (np.linspace(0, 1, 60) - 0.5) ** 2
    result = jo.minimize(obstacle, np.ones(60), method=method, bounds=jo.Bounds(floor, None))
    peer = scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(obstacle)), np.ones(60), jac=True, method="L-BFGS-B",
        bounds=[(low, None) for low in floor], options={"ftol": 0, "gtol": 1e-8},
    )  # fmt: skip
    assert result.success
    assert np.sum(result.x == floor) > 8
    np.testing.assert_allclose(result.x, peer.x, atol=1e-6)
    # The check probes both sides of each free variable, and of Newton's step.
    probes = 0 if method == "newton" else 2 * int(np.sum(result.x > floor)) + 2
    assert int(result.nfev) - probes <= 1.3 * peer.nfev


def test_a_start_is_a_unit_only_where_the_slopes_agree():
    def calls(x0, units):
        def wells(x):
            z = x / units
            return jnp.sum(z**4 - 16 * z**2 + 5 * z) + (z[0] - z[1]) ** 2

        result = jo.minimize(wells, x0 * units)
        return jnp.where(result.success, result.nfev, 10**6)

    starts = np.random.default_rng(1).uniform(0.5, 2, (50, 4))
    calls, ones = jax.jit(jax.vmap(calls, (0, None))), np.ones(4)
    usual = np.mean(calls(starts, ones))
    assert np.mean(calls(starts * np.array([1, 1, 1, 1e-4]), ones)) < 1.3 * usual
    assert np.mean(calls(starts, np.array([1, 1e3, 1e-3, 1e-6]))) < 1.3 * usual


@pytest.mark.parametrize("method", [None, "cg", "one-step-secant", "newton-cg"])
def test_a_million_variables_in_linear_memory(method):
    n = 1_000_000

    def solve(target):
        def fun(x):
            return jnp.sum((x - target) ** 2 + (x - target) ** 4)

        return jo.minimize(fun, jnp.zeros(n), method=method, stop=jo.Stop(gtol=1e-6))

    target = np.tile([0.5, 1.0], n // 2)
    compiled = jax.jit(solve).lower(target).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 90 * 8 * n
    np.testing.assert_allclose(compiled(target).x, target, atol=1e-6)


class HeavyBall(jo.Method):
    rate: float = 0.1
    momentum: float = 0.5

    def init(self, problem):
        return jo.Step(jnp.zeros_like(problem.x0), problem.x0)

    def step(self, problem, state, current, point):
        velocity = self.momentum * state - self.rate * point.grad
        return jo.Step(velocity, point.x + velocity)


def test_a_users_method_gets_stopping_batching_bounds_and_derivatives():
    def solve(centre, rate):
        result = jo.minimize(
            lambda x: ellipse(x - centre**2), [5, 1], method=HeavyBall(rate), bounds=(None, 9)
        )
        return result.x[0], result.status

    slopes, status = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))(
        jnp.array([1.0, 2.0, 4.0, 2.0]), jnp.array([0.1, 0.2, 0.1, 1e-30])
    )
    np.testing.assert_allclose(slopes, [2, 4, 0, 0], atol=1e-7)
    np.testing.assert_array_equal(status, [0, 0, 0, jo.Status.STALLED])


def test_a_problem_that_a_method_gives_another_start_has_the_sizes_of_that_start():
    class Sized(HeavyBall):
        def step(self, problem, state, current, point):
            moved = dataclasses.replace(problem, x0=problem.x0 / 10)
            return jo.Step(moved.typical(), point.x / 2)

        def report(self, problem, state):
            return {"sizes": state}

    result = jo.minimize(ellipse, [5.0, 1.0], method=Sized(), stop=jo.Stop(max_steps=2))
    np.testing.assert_allclose(result.extras["sizes"], [0.5, 0.1])


def test_stepping_by_hand_gives_the_same_solve():
    solver = jo.stepper(ellipse, [5, 1], method="newton")
    state = solver.step(solver.init())
    assert (state.fun, state.done) == (15, False)
    assert solver.result(state).status == jo.Status.RUNNING
    state = solver.step(solver.step(state))
    assert state.done
    assert solver.result(state).nfev == 2
    np.testing.assert_allclose(state.x, 0, atol=1e-14)


def after_steps(fun, x0, method, count):
    solver = jo.stepper(fun, x0, method=method)
    return lax.scan(lambda state, _: (solver.step(state), None), solver.init(), length=count)[0].x


def test_derivatives_pass_through_the_iterations():
    def last(rate, start):
        return after_steps(lambda x: x**2 / 2, start, jo.GradientDescent(jo.FixedStep(rate)), 6)

    by_rate, by_start = jax.jit(jax.grad(last, (0, 1)))(0.2, 3.0)
    assert by_rate == pytest.approx(-15 * 0.8**4)
    assert by_start == pytest.approx(0.8**5)


def test_derivatives_through_a_line_search_match_differences():
    @jax.jit
    @jax.value_and_grad
    def last(a):
        return after_steps(lambda x: rosenbrock(x) + a * x[0], START, "bfgs", 8)[0]

    difference = (last(0.3 + 1e-6)[0] - last(0.3 - 1e-6)[0]) / 2e-6
    np.testing.assert_allclose(last(0.3)[1], difference, rtol=1e-5)


def test_a_solution_reached_in_the_last_step_allowed_is_a_success():
    method = jo.GradientDescent(jo.Backtracking(initial=0.5))
    result = jo.minimize(lambda x: x**2, 3.0, method=method, stop=jo.Stop(max_steps=1))
    assert (result.x, result.nit, result.success) == (0, 1, True)
