"""Differential evolution, the quadratic model and mirrored samples, by formula and in use."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import jaxopt_local as jo
from jaxopt_local._linalg.dense.truncated_cg import truncated_cg
from jaxopt_local._methods.derivative_free import differential_evolution, gaussian
from jaxopt_local._methods.derivative_free.draws import Draws
from jaxopt_local._methods.derivative_free.interpolation import Interpolation

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
TURN = scipy.stats.ortho_group.rvs(6, random_state=0)


def two_generations(n, **options):
    method = jo.DifferentialEvolution(population=7, **options)
    search = jo.ask_tell(np.ones(n), method=method, key=KEY)
    members = np.asarray(search.ask())
    return members, np.asarray(search.tell(np.arange(7.0)).ask())


@pytest.mark.parametrize(
    ("strategy", "partners", "formula"),
    [
        ("rand1bin", 3, lambda x, best, a, b, c: a + 0.6 * (b - c)),
        ("best1bin", 2, lambda x, best, a, b: best + 0.6 * (a - b)),
        ("rand2bin", 5, lambda x, best, a, b, c, d, e: a + 0.6 * (b - c + d - e)),
        ("best2exp", 4, lambda x, best, a, b, c, d: best + 0.6 * (a - b + c - d)),
        ("currenttobest1bin", 2, lambda x, best, a, b: x + 0.6 * (best - x + a - b)),
        ("randtobest1exp", 3, lambda x, best, a, b, c: a + 0.6 * (best - a + b - c)),
    ],
)
def test_a_textbook_mutant_is_made_of_distinct_other_members(strategy, partners, formula):
    members, trials = two_generations(3, strategy=strategy, mutation=0.6, recombination=1.0)
    for i, trial in enumerate(trials):
        choices = itertools.permutations(np.delete(members, i, axis=0), partners)
        assert (
            min(np.abs(formula(members[i], members[0], *c) - trial).max() for c in choices) < 1e-12
        )


@pytest.mark.parametrize(("strategy", "expected"), [("rand1bin", 0.9 * 199 + 1), ("rand1exp", 10)])
def test_crossover_takes_single_variables_or_one_run(strategy, expected):
    members, trials = two_generations(200, strategy=strategy, recombination=0.9)
    crossed = members != trials
    assert crossed.sum(axis=1).mean() == pytest.approx(expected, abs=8)
    ends = np.sum(crossed != np.roll(crossed, 1, axis=1), axis=1)
    assert np.all(ends == 2) == strategy.endswith("exp")


def test_the_history_takes_the_lehmer_mean_of_the_successes():
    rates, history = RNG.uniform(size=(4, 2)), RNG.uniform(size=(6, 2))
    state = differential_evolution._State(None, np.array([3, 1, np.inf, 5]), None, rates, history)
    after = differential_evolution._remembered(state, jnp.array([2.0, 4, 0, 2]))
    gains = np.array([1, 0, 0, 3])
    assert_allclose(after, [*history[1:], gains @ rates**2 / (gains @ rates)])
    assert_allclose(differential_evolution._remembered(state, jnp.full(4, 9.0)), history)


def test_evolution_fills_its_box_and_finds_the_global_minimum():
    problem, x0 = jo.problems.rastrigin, np.full(5, 5.0)
    options = {"method": "differential_evolution", "bounds": problem.bounds(5)}
    first = np.asarray(jo.ask_tell(x0, key=KEY, **options).ask())
    assert np.all(first[0] == x0)
    assert scipy.stats.kstest(first[1:].ravel(), "uniform", (-5.12, 10.24)).pvalue > 0.01
    runs = jax.vmap(lambda key: jo.minimize(problem, x0, key=key, **options))(
        jax.random.split(KEY, 10)
    )
    assert runs.success.all() and np.sum(runs.fun < 1e-12) >= 9


def test_a_polish_gives_a_short_evolution_the_digits_that_it_lacks():
    problem, short = jo.problems.rastrigin, jo.Stop(max_steps=40)
    options = {"method": "differential-evolution", "bounds": problem.bounds(2), "stop": short}
    rough, polished = (
        jo.multistart(problem, 4, key=KEY, polish=polish, **options).runs
        for polish in (False, True)
    )
    assert np.all(rough.status == jo.Status.MAX_STEPS) and np.abs(rough.x).max() > 1e-6
    assert polished.success.all() and np.all(polished.nfev > rough.nfev)
    assert_allclose(polished.x, 0, atol=1e-9)


def test_interpolation_has_the_least_frobenius_norm():
    offsets, values = RNG.normal(size=(8, 3)), RNG.normal(size=8)
    found = Interpolation.of(jnp.asarray(offsets), jnp.asarray(RNG.uniform(0.1, 1, 8)))
    (slope,), (hessian,) = found.quadratics(jnp.asarray(values)[None])
    linear = np.column_stack([np.ones(8), offsets])
    squares = np.einsum("ki,kj->kij", offsets, offsets).reshape(8, 9) / 2
    beyond = scipy.linalg.null_space(linear.T).T
    assert_allclose(
        np.ravel(hessian), np.linalg.pinv(beyond @ squares) @ beyond @ values, atol=1e-8
    )
    assert np.ptp(values - offsets @ slope - squares @ np.ravel(hessian)) < 1e-8
    assert_allclose(found.lagrange(jnp.asarray(offsets[2])), np.eye(8)[2], atol=1e-8)


def test_truncated_cg_solves_a_small_bounded_quadratic_and_keeps_to_the_ball():
    root, slope = np.eye(4) + 0.2 * RNG.normal(size=(4, 4)), np.array([0.3, -0.4, 0.05, 0.02])
    lower, upper = np.array([-0.1, -1, -1, -1]), np.array([1, 0.0, 1, 1])
    step, value = truncated_cg(slope, root.T @ root, lower, upper)
    best = scipy.optimize.lsq_linear(
        root, -np.linalg.solve(root.T, slope), (lower, upper), "bvls"
    ).x
    assert_allclose(step, best, atol=1e-10)
    assert_allclose(value, slope @ best + np.sum((root @ best) ** 2) / 2)
    step, _ = truncated_cg(slope, -np.eye(4), -np.inf, np.inf)
    assert_allclose(step, -slope / np.linalg.norm(slope))


def valley(x, units=1.0, noise=0.0):
    z = np.logspace(0, 1, 6) * (TURN @ (x / units - 1))
    return jnp.sum(z**2 + z**4 / 100) + noise * jnp.sin(1e7 * jnp.sum(x**3))


def test_the_model_gains_eight_digits_in_25n_evaluations_in_any_units():
    def solve(units):
        x0, stop = np.array([2, 0.5, 0.1, -1, 1.5, 3]) * units, jo.Stop(max_evals=150)
        return jo.minimize(valley, x0, (units,), method="COBYQA", stop=stop).fun / valley(x0, units)

    assert np.all(jax.vmap(solve)(np.array([np.ones(6), np.logspace(-6, 6, 6)])) < 1e-8)


def test_the_model_gets_down_to_the_noise():
    def solve(x0):
        stop = jo.Stop(max_evals=400)
        return jo.minimize(valley, x0, (1.0, 1e-4), method="quadratic-model", stop=stop).x

    assert np.all(jax.vmap(lambda x0: valley(solve(x0)))(RNG.uniform(1.5, 3, (8, 6))) < 1e-3)


def test_the_model_walks_round_holes_and_does_not_stop_on_a_saddle():
    def fun(x, share):
        holed = jnp.abs(jnp.sin(1e6 * (x[0] + 3 * x[1]))) > jnp.cos(share * np.pi / 2)
        return jnp.where(holed, jnp.nan, x[0] * x[1] + (x[0] ** 4 + x[1] ** 4) / 4)

    def solve(share):
        return jo.minimize(fun, np.zeros(2), (share,), method="quadratic-model")

    runs = jax.vmap(solve)(np.array([0.0, 0.1, 0.2, 0.3]))
    assert runs.success.all()
    assert_allclose(runs.fun, -0.5, atol=1e-9)


@pytest.mark.parametrize("lower", [1.0, -np.inf])
def test_a_linear_constraint_costs_the_model_a_few_hundred_calls(lower):
    calls = []
    fun = jo.black_box(lambda x: calls.append(x) or scipy.optimize.rosen(x))
    rule = scipy.optimize.LinearConstraint(np.ones(3), lower, 1)
    ours = jo.minimize(fun, np.zeros(3), method="COBYLA", constraints=rule)
    theirs = scipy.optimize.minimize(scipy.optimize.rosen, np.zeros(3), constraints=rule, tol=1e-14)
    assert ours.success and ours.nfev == len(calls) < 665
    assert_allclose(ours.x, theirs.x, atol=1e-6)


def test_a_model_that_would_not_fit_in_memory_is_refused():
    with pytest.raises(ValueError, match="inertial-shaker"):
        jo.minimize(jnp.sum, np.zeros(5000), method="quadratic-model")


def test_mirrored_samples_are_normal_and_orthogonal():
    def draw(position):
        return gaussian.mirrored_normals(
            Draws.start(KEY)._replace(position=position), 9, np.ones(3)
        )

    samples = np.asarray(jax.vmap(draw)(jnp.arange(3000, dtype=jnp.uint32)))
    assert_allclose(samples[:, 5:], -samples[:, :4])
    products = samples[:, :3] @ samples[:, :3].transpose(0, 2, 1)
    assert_allclose(products * (1 - np.eye(3)), 0, atol=1e-7)
    for row in range(5):
        assert scipy.stats.kstest(samples[:, row, 1], "norm").pvalue > 1e-3


def test_mirrored_samples_do_not_shrink_sigma_where_pairs_tie():
    method, draws = jo.CMAES(), Draws.start(KEY)

    def generation(move, position):
        # Even in the step, so the two of a pair rank side by side; but otherwise random.
        values = jnp.sin(1e4 * jnp.sum(move.state.normals**2, axis=1))
        after = method.move(move.state, values, draws._replace(position=position))
        return after._replace(completed=None), jnp.sum(after.state.size_path**2)

    first = method.begin(jnp.zeros(8), jnp.ones(8), draws)._replace(completed=None)
    squares = jax.lax.scan(generation, first, jnp.arange(1, 400, dtype=jnp.uint32))[1]
    assert np.mean(squares) == pytest.approx(8, rel=0.15)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (jo.DifferentialEvolution, {"population": 5}),
        (jo.DifferentialEvolution, {"strategy": "best3bin"}),
        (jo.DifferentialEvolution, {"mutation": (0.5, 1, 2)}),
        (jo.DifferentialEvolution, {"recombination": 1.5}),
        (jo.QuadraticModel, {"points": 4}),
        (jo.QuadraticModel, {"points": 5.5}),
    ],
)
def test_a_bad_option_is_named(method, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jo.minimize(jnp.sum, np.zeros(2), method=method(**options), key=KEY)
