"""Basin hopping, and what a multi-start says of how sure it is."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxopt_local as jo
from jaxopt_local._entry.multistart import workers
from jaxopt_local._jax.programs import equations

KEY = jax.random.key(0)
rastrigin = jo.problems.rastrigin


def rounded(fun, x0, args, bounds=None, key=None):
    """A solver whose minima are the integer points, so that a test of the chain compiles none."""
    x, one = jax.tree.map(jnp.round, x0), jnp.int32(1)
    value = fun(x, *args)
    return jo.Result(x, value, None, jnp.isfinite(value), 0 * one, one, one, one, aux=x0)


def bowl(x):
    return jnp.sum(x**2)


def tilted_wells(x, tilt):
    return jnp.sum((x**2 - 1) ** 2 + tilt * x)


@pytest.mark.parametrize("bounded", [False, True])
def test_chains_reach_the_global_minimum_in_any_units(bounded):
    starts = np.random.default_rng(0).uniform(-5, 5, (4, 6))

    @jax.jit
    def search(units, height):
        return jo.multistart(
            lambda x: height * (1 + rastrigin(x / units)), starts * units[None], hops=400, key=KEY,
            bounds=(-5.12 * units, 5.12 * units) if bounded else None,
        )  # fmt: skip

    for units, height in [(np.ones(6), 1.0), (np.full(6, 1e5), 1e-9), (np.logspace(-5, 0, 6), 1e9)]:
        runs = search(units, height).runs
        assert np.all(runs.status == jo.Status.CONVERGED)
        assert np.sum(np.asarray(runs.fun) < 1.001 * height) >= 3
        np.testing.assert_array_equal(runs.x0, starts * units)


def test_the_solver_stands_once_and_only_the_answer_is_checked():
    points = []

    def fun(x):
        jax.debug.callback(points.append, x)
        return jnp.sum(x**2 + jnp.sin(x))

    def search(**options):
        points.clear()
        result = jo.multistart(fun, np.ones((1, 30)), hops=20, key=KEY, **options)
        jax.effects_barrier()
        assert result.nfev == len(points)
        return result

    checked, unchecked = search(), search(stop=jo.Stop(check=False))
    assert (checked.status, unchecked.status) == (jo.Status.CONVERGED, jo.Status.UNCHECKED)
    # One check takes two gradients for each variable.
    assert checked.nfev < unchecked.nfev + 5 * 60
    program = jax.make_jaxpr(lambda x: jo.multistart(fun, x, hops=20, key=KEY).x)(np.ones((1, 30)))
    assert sum(step.primitive.name == "sin" for step in equations(program)) == 2


def test_the_check_of_the_answer_can_refuse_it():
    def fun(x):
        return 1 + jnp.sum(jnp.exp(-x))

    result = jo.multistart(fun, np.ones((4, 2)), hops=10, key=KEY)
    assert not result.runs.success.any()


def test_derivatives_are_the_best_minimums_and_store_nothing_for_a_hop():
    def best(tilt, hops=40):
        starts = np.ones((2, 1))
        return jo.multistart(tilted_wells, starts, (tilt,), hops=hops, key=KEY).x[0]

    tilts = np.array([0.3, -0.2])
    x, slopes = jax.vmap(jax.value_and_grad(best))(tilts)
    assert_allclose(x, [min(np.roots([4, 0, -4, 0.3])), max(np.roots([4, 0, -4, -0.2]))])
    assert_allclose(slopes, -1 / (12 * x**2 - 4))
    assert_allclose(jax.jacfwd(jax.jacfwd(best))(0.3), -24 * x[0] / (12 * x[0] ** 2 - 4) ** 3)
    program = jax.make_jaxpr(jax.grad(lambda tilt: best(tilt, 100_000)))(0.3)
    assert max(var.aval.size for step in equations(program) for var in step.outvars) < 100


def test_fixed_variables_stay_and_carry_their_derivative():
    t = np.linspace(0, 6, 40)

    def rate(phase):
        fit = jo.multistart(
            lambda t, rate, phase: jnp.sin(rate * t + phase), jnp.array([[0.5, phase]]),
            (t, np.sin(4 * t)), solve=jo.curve_fit, fixed="phase", bounds=(-1.0, 6.0),
            hops=60, key=KEY,
        )  # fmt: skip
        return fit.x[0], fit

    _, slope, fit = jax.jvp(rate, (0.0,), (1.0,), has_aux=True)
    assert fit.success and fit.x[1] == 0 and fit.cov.shape == (2, 2)
    weights = np.cos(4 * t) ** 2
    assert_allclose([fit.x[0], slope], [4, -(weights @ t) / (weights @ t**2)], rtol=1e-6)


def test_constraints_hold_along_the_chain():
    rule = jo.Constraint(jnp.sum, 3, 3)
    result = jo.multistart(rastrigin, np.array([[5.0, -4, 2]]), constraints=rule, hops=150, key=KEY)
    assert result.status == jo.Status.CONVERGED
    assert_allclose(result.x, 1, atol=1e-6)


def test_a_chain_walks_on_from_failures():
    def fun(x):
        return x**3 - 3 * x + 4

    def search(hops):
        start, method = np.array([[1.0]]), jo.Dogleg()
        return jo.multistart(fun, start, solve=jo.root, method=method, hops=hops, key=KEY)

    # The start is a minimum of the residual, and no root.
    assert not search(0).success
    assert search(30).success and fun(search(30).x) == pytest.approx(0, abs=1e-12)


def test_a_scalar_solver_and_a_search_hop_too():
    def fun(x):
        return -jnp.sum(rastrigin(jnp.ravel(x)))

    options = {"hops": 60, "key": KEY, "bounds": (-5.0, 5.0)}
    scalar = jo.multistart(lambda x: -fun(x), np.array([4.1]), solve=jo.minimize_scalar, **options)
    search = jo.multistart(
        fun, np.array([[4.1]]), solve=jo.maximize, method=jo.NelderMead(scale=0.1), **options
    )
    assert scalar.success and search.success and scalar.fun < 1e-10 and search.fun > -1e-10


def test_a_likelihood_hops_to_its_highest_maximum_and_has_the_errors_there():
    sample = np.array([-9.0, 5.0, 6.0])

    def loglik(centre):
        return -jnp.log1p((sample - centre) ** 2)

    def search(hops):
        return jo.multistart(loglik, sample[:1], solve=jo.mle, bounds=(-10, 10), hops=hops, key=KEY)

    stuck, fit = search(0), search(40)
    best = scipy.optimize.minimize_scalar(lambda c: -loglik(c).sum(), (5, 5.5, 6), tol=1e-10)
    gaps = (sample - best.x) ** 2
    information = np.sum(2 * (1 - gaps) / (1 + gaps) ** 2)
    assert stuck.x < -8 and fit.status == jo.Status.CONVERGED
    assert_allclose([fit.x, fit.loglik, fit.stderr], [best.x, -best.fun, information**-0.5], 1e-6)


def test_a_fixed_point_is_reached_by_hops_and_has_its_derivative():
    def solve(c, hops=30):
        # Below zero the map has no value.
        return jo.multistart(
            lambda x: jnp.sqrt(x) + c, np.array([-1.0]),
            solve=jo.fixed_point, hops=jo.Hops(hops, step=3.0), key=KEY,
        )  # fmt: skip

    result, change = jax.jvp(solve, (2.0,), (1.0,))
    assert result.success and not solve(2.0, 0).success
    assert_allclose([result.x, change.x], [4, 4 / 3], rtol=1e-6)


def test_threads_blocks_and_devices_change_no_chain(monkeypatch):
    monkeypatch.setattr(workers, "_CORES", 2)

    def search(**options):
        box = jo.Bounds(np.full(3, -50.0), np.full(3, 50.0))
        return jo.multistart(bowl, 3, solve=rounded, bounds=box, hops=30, key=KEY, **options)

    plain = jax.jit(search)()
    assert np.all(plain.runs.nfev == 31) and np.all(np.abs(plain.runs.aux) <= 50)
    assert np.all(plain.runs.fun < jax.vmap(bowl)(plain.runs.x0))
    mesh = jax.make_mesh((2,), ("starts",), devices=jax.devices()[:2])
    for other in (search(), search(block_size=2), search(mesh=mesh)):
        chex.assert_trees_all_close(other, plain)


@pytest.mark.parametrize("temperature", [0.0, 0.5, 2.0])
def test_a_barrier_is_crossed_with_metropolis_probability(temperature):
    hops = jo.Hops(2, temperature=temperature, move=lambda key, x: x + 1)
    levels = jnp.array([0.0, 1.0, -1.0])
    result = jo.multistart(
        lambda x: levels[x.astype(int)], np.zeros(4000), solve=rounded, hops=hops, key=KEY
    )
    expected = np.exp(-1 / temperature) if temperature else 0
    assert np.mean(result.runs.fun == -1) == pytest.approx(expected, abs=0.02)


def test_a_given_step_is_in_the_units_of_each_variable():
    starts = {"a": np.zeros(500), "b": np.zeros((500, 2))}
    hops = jo.Hops(1, step={"a": 3.0, "b": np.array([0.0, 40.0])})
    result = jo.multistart(
        lambda x: -(x["a"] ** 2) - bowl(x["b"]), starts, solve=rounded, hops=hops, key=KEY
    )
    reach = jax.tree.map(lambda leaf: np.abs(leaf).max(axis=0), result.runs.aux)
    assert_allclose([reach["a"], *reach["b"]], [3, 0, 40], rtol=0.02)


def test_a_move_is_traced_anew_for_each_call():
    stride = [1.0]
    hops = jo.Hops(3, move=lambda key, x: x - stride[0])

    def search():
        return jo.multistart(bowl, np.array([9.0]), solve=rounded, hops=hops, key=KEY).x

    assert search() == 6
    stride[0] = 2.0
    assert search() == 3


def test_one_bar_counts_the_hops(capfd):
    pytest.importorskip("tqdm")
    jo.multistart(bowl, np.ones((2, 1)), hops=7, key=KEY, progress=True).x.block_until_ready()
    jax.effects_barrier()
    shown = capfd.readouterr().err
    assert "7hop" in shown and "solve" not in shown


@pytest.mark.parametrize(
    ("hops", "key", "words"),
    [
        (lambda: 3, None, "needs a key"),
        (lambda: -1, KEY, "must be a count"),
        (lambda: 2.5, KEY, "must be a count"),
        (lambda: jo.Hops(3, step=-1.0), KEY, "step"),
        (lambda: jo.Hops(3, step=np.ones(5)), KEY, "step has shapes"),
        (lambda: jo.Hops(3, temperature=-1.0), KEY, "temperature"),
        (lambda: jo.Hops(3, move=1.0), KEY, "function"),
        (lambda: jo.Hops(3, step=1.0, move=lambda key, x: x), KEY, "only one"),
        (lambda: jo.Hops(3, move=lambda key, x: x[0]), KEY, "move must return"),
    ],
)
def test_misuse_names_the_cure(hops, key, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jo.multistart(bowl, np.ones((1, 2)), solve=rounded, hops=hops(), key=key)


@pytest.mark.parametrize("height", [1.0, 1e-21, 1e12])
def test_minima_by_value_count_turned_copies_as_one(height):
    def rings(x, height):
        radius = x @ x
        return height * ((radius - 1) ** 2 * (radius - 4) ** 2 + radius / 10 - 1)

    starts = np.random.default_rng(0).uniform(-2, 2, (40, 2))
    result = jo.multistart(rings, starts, (height,))
    inner, outer = result.minima(by="value")
    assert inner.count + outer.count == 40 == len(result.minima())
    assert np.all(np.sum(result.runs.x[inner.indices] ** 2, axis=1) < 1)
    assert (result.unexplored(), result.unexplored(by="value")) == (1, 0)
    assert f"and {inner.count} found the best" in str(result)


@pytest.mark.parametrize("fun", [jo.problems.himmelblau, lambda x: (x @ x - 1) ** 2])
def test_minima_of_zero_have_one_value(fun):
    result = jo.multistart(fun, np.random.default_rng(0).uniform(-4, 4, (40, 2)))
    assert [minimum.count for minimum in result.minima(by="value")] == [40]


def test_unexplored_estimates_the_share_of_unseen_basins():
    def search(**options):
        box = jo.Bounds(np.array([-0.5]), np.array([999.5]))
        return jo.multistart(bowl, 1500, solve=rounded, bounds=box, key=KEY, **options)

    result = search()
    assert result.unexplored() == pytest.approx(1 - len(result.minima()) / 1000, abs=0.04)
    with pytest.raises(ValueError, match="keep"):
        search(keep=5).unexplored()
    with pytest.raises(ValueError, match="'x' or 'value'"):
        result.minima(by="fun")


def test_chains_inside_shard_map_and_their_gradient():
    def best(tilt):
        starts = np.ones((2, 1), np.float32)
        return jo.multistart(tilted_wells, starts, (tilt[0],), hops=30, key=KEY, polish=True).x

    mesh = jax.make_mesh((2,), ("a",), (jax.sharding.AxisType.Auto,), devices=jax.devices()[:2])
    spread = jax.shard_map(best, mesh=mesh, in_specs=jax.P("a"), out_specs=jax.P("a"))
    tilts = np.array([0.3, -0.3], np.float32)
    x, slopes = jax.jit(lambda t: jax.jvp(spread, (t,), (jnp.ones_like(t),)))(tilts)
    assert x.dtype == np.float32
    assert_allclose(x, min(np.roots([4, 0, -4, 0.3])) * np.array([1, -1]), rtol=1e-4)
    assert_allclose(slopes, -1 / (12 * x**2 - 4), rtol=1e-3)


def test_a_chain_keeps_a_term_of_prox_and_the_aux_of_its_best():
    def fun(p):
        return tilted_wells(p["w"], 0.3) + (p["z"] - 0.05) ** 2, p["w"]

    starts = {"w": np.ones((1, 2)), "z": np.ones(1)}
    result = jo.multistart(fun, starts, prox=jo.prox.L1(0.2), has_aux=True, hops=60, key=KEY)
    assert result.status == jo.Status.CONVERGED and result.x["z"] == 0
    assert_allclose([result.x["w"], result.aux], min(np.roots([4, 0, -4, 0.1])))
