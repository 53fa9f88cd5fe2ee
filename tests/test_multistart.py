"""Multi-start: starts, runs, minima, polish, blocks, threads and devices."""

import re
import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import jaxopt_local as jo
from jaxopt_local._engine import loop
from jaxopt_local._entry.multistart import workers

KEY = jax.random.key(0)
HIMMELBLAU_MINIMA = [(3, 2), (-2.805118, 3.131313), (-3.779310, -3.283186), (3.584428, -1.848127)]
SQUARE = jo.Bounds(np.full(2, -5.0), np.full(2, 5.0))


def stay(fun, x0, args, bounds=None, key=None):
    """An entry point that stays at its start, so that a test of the driver compiles no solver."""
    value, count = fun(x0, *args), jnp.int32(1)
    success = value > 0
    status = jnp.where(success, jnp.int32(0), jnp.int32(int(jo.Status.STALLED)))
    stream = None if key is None else jax.random.key_data(key)
    return jo.Result(x0, value, None, success, status, count, count, count, aux=stream)


def total(x):
    return sum(jnp.sum(leaf) for leaf in jax.tree.leaves(x))


def drawn(count, bounds=SQUARE, **options):
    return jo.multistart(total, count, solve=stay, bounds=bounds, key=KEY, **options)


def two_devices():
    return jax.make_mesh((2,), ("starts",), devices=jax.devices()[:2])


def tilted_wells(x, tilt):
    return jnp.sum((x**2 - 1) ** 2 + tilt * x)


def test_minima_lists_each_solution_once_and_threads_agree_with_jit(monkeypatch):
    monkeypatch.setattr(workers, "_CORES", 2)
    chex.clear_trace_counter()
    monkeypatch.setattr(loop, "run", chex.assert_max_traces(loop.run, n=1))

    def fun(x):
        return jo.problems.himmelblau(x)

    result = jo.multistart(fun, 101, bounds=SQUARE, key=KEY)
    minima = [minimum for minimum in result.minima() if minimum.fun < 1e-10]
    np.testing.assert_allclose(
        sorted(tuple(minimum.x) for minimum in minima), sorted(HIMMELBLAU_MINIMA), atol=1e-5
    )
    assert sum(minimum.count for minimum in result.minima()) == result.runs.success.sum() == 101
    assert np.allclose(result.runs.x[minima[1].indices], minima[1].x[None], atol=1e-5)
    assert result.fun == result.runs.fun.min()
    jitted = jax.jit(lambda key: jo.multistart(fun, 101, bounds=SQUARE, key=key))(KEY)
    chex.assert_trees_all_equal(result, jitted)


def test_threads_share_one_program_and_respect_local_settings(monkeypatch):
    monkeypatch.setattr(workers, "_CORES", 3)
    traces, used, jitted = [], set(), jax.jit(lambda: drawn(100))()
    run_range, staged = workers.run_range, workers.staged
    monkeypatch.setattr(workers, "run_range", lambda *a: traces.append(1) or run_range(*a))
    monkeypatch.setattr(workers, "staged", lambda *a: used.add(threading.get_ident()) or staged(*a))
    chex.assert_trees_all_equal(drawn(100), jitted)
    assert len(traces) == 1 and len(used) > 1
    with jax.enable_x64(False):
        assert drawn(100).runs.x.dtype == np.float32


def test_traced_closure_keeps_the_call_on_one_thread():
    def best(slope):
        return jo.multistart(lambda x: slope * x, np.arange(1.0, 101), solve=stay).fun

    assert jax.grad(best)(2.0) == 1


def test_black_box_is_called_once_a_start():
    calls = []
    fun = jo.black_box(lambda x: calls.append(x) or 1.0)
    jo.multistart(fun, np.arange(101.0), solve=stay).fun.block_until_ready()
    assert calls == list(range(101))


def test_uniform_start_and_stream_depend_on_key_and_index_alone():
    few, many = drawn(7).runs, drawn(1000).runs
    chex.assert_trees_all_equal(few, jax.tree.map(lambda field: field[:7], many))
    assert len(np.unique(many.aux, axis=0)) == 1000
    assert scipy.stats.kstest(np.ravel(many.x), "uniform", (-5, 10)).pvalue > 0.01


@pytest.mark.parametrize("count", [1, 13, 500])
def test_latin_hypercube_has_one_start_in_each_slice(count):
    x = np.asarray(drawn(count, sampler="latin-hypercube", block_size=64).runs.x)
    slices = np.floor((x + 5) / 10 * count)
    np.testing.assert_array_equal(np.sort(slices, axis=0).T, [np.arange(count)] * 2)
    if count > 100:
        correlations = np.corrcoef([*slices.T, np.arange(count)]) - np.eye(3)
        assert np.abs(correlations).max() < 0.15


@pytest.mark.parametrize(
    "bounds",
    [
        jo.Bounds([0, 0, 0], [1, 2, 3]),
        jo.Bounds(0, np.array([1.0, 2.0, 3.0])),
        [(0, 1), (0, 2), (0, 3)],
        ([0, 0, 0], [1, 2, 3]),
        (0.0, jnp.array([1.0, 2.0, 3.0])),
        np.array([[0, 1], [0, 2], [0, 3]]),
        scipy.optimize.Bounds([0, 0, 0], [1, 2, 3]),
    ],
)
def test_every_spelling_of_bounds_draws_the_same_starts(bounds):
    unit = drawn(5, jo.Bounds(np.zeros(3), np.ones(3))).runs.x
    np.testing.assert_allclose(drawn(5, bounds).runs.x, np.asarray(unit) * [1, 2, 3])


def test_pytree_bounds_give_the_shape_and_dtype():
    upper = {"a": np.ones((2, 3), np.float32), "b": np.float32(2)}
    x = drawn(5, jo.Bounds(0.0, upper)).x
    chex.assert_trees_all_equal_shapes_and_dtypes(x, jax.tree.map(jnp.asarray, upper))


def test_a_default_block_is_capped_by_its_memory():
    def search(key):
        box = jo.Bounds(-np.ones(200), np.ones(200))
        return jo.multistart(lambda x: jnp.sum(x**2), 20_000, bounds=box, key=key, keep=1)

    text = jax.jit(search).lower(jax.random.key(0)).as_text()
    assert 8 * 200**2 * max(map(int, re.findall(r"tensor<(\d+)x200x200xf64>", text))) < 3e8


@pytest.mark.parametrize("options", [{}, {"keep": 2, "block_size": 2}])
def test_failed_runs_never_win(options):
    def winner(*values):
        return jo.multistart(total, np.array(values), solve=stay, **options)

    assert winner(np.nan, -7, 3, -np.inf, 2).fun == 2
    failure = winner(np.nan, -7, -3, -np.inf, -2)
    assert (failure.fun, failure.success, failure.minima()) == (-7, False, [])


@pytest.mark.parametrize("meshed", [False, True])
@pytest.mark.parametrize(("count", "keep"), [(23, None), (23, 7), (3, 5), (1, None)])
def test_blocks_and_devices_change_no_run(count, keep, meshed):
    runs = drawn(count).runs
    if keep is not None:
        order = np.lexsort((runs.fun, ~runs.success))[:keep]
        runs = jax.tree.map(lambda field: field[order], runs)
    split = drawn(count, keep=keep, block_size=5, mesh=two_devices() if meshed else None)
    chex.assert_trees_all_equal(split.runs, runs)
    assert split.fun == drawn(count).fun


def test_mesh_that_is_set_and_shards_the_starts():
    mesh = jax.make_mesh((2, 1), ("a", "b"), devices=jax.devices()[:2])
    with jax.set_mesh(mesh):
        starts = jax.device_put(np.arange(6.0) - 2, jax.P("a"))
        assert jo.multistart(total, starts, solve=stay, mesh=mesh).fun == 1
        assert jo.multistart(total, starts, solve=stay).fun == 1


def test_keep_bounds_the_memory():
    def memory(count):
        analysis = jax.jit(lambda: drawn(count, keep=4)).lower().compile().memory_analysis()
        return analysis.temp_size_in_bytes + analysis.output_size_in_bytes

    assert memory(2**20) < 1.1 * memory(2**16)


def test_random_method_on_a_mesh_repeats_the_plain_runs():
    def search(**options):
        fun = jo.problems.himmelblau
        return jo.multistart(fun, 5, bounds=SQUARE, key=KEY, method="ras", **options).runs

    plain, spread = search(schedule="lockstep"), search(mesh=two_devices())
    np.testing.assert_allclose(spread.x, plain.x, atol=1e-7)
    assert np.all(spread.success) and len(spread.x.sharding.device_set) == 2


def test_derivative_is_the_best_runs_through_blocks_and_a_mesh():
    def best(tilt):
        starts = np.linspace(-2, 2, 7)[:, None]
        return jo.multistart(
            tilted_wells, starts, (tilt,), keep=2, block_size=2, mesh=two_devices()
        ).x[0]

    x, slope = jax.value_and_grad(best)(0.3)
    assert x == pytest.approx(min(np.roots([4, 0, -4, 0.3])))
    assert slope == pytest.approx(-1 / (12 * x**2 - 4))


def test_polish_finishes_a_short_search_of_any_door():
    result = jo.multistart(
        lambda x: -jo.problems.himmelblau(x), 8, solve=jo.maximize, bounds=SQUARE, key=KEY,
        method="nelder-mead", stop=jo.Stop(max_evals=20), polish=True,
        jac=lambda x: -jax.grad(jo.problems.himmelblau)(x),
    )  # fmt: skip
    runs = result.runs
    assert np.all(runs.success) and np.all(runs.fun > -1e-14) and result.fun == runs.fun.max()
    np.testing.assert_array_equal(runs.nfev, 20 + runs.njev)


def test_polish_does_not_spoil_a_solution_without_a_gradient():
    def cone(x):
        return jnp.sqrt(jnp.sum(x**2))

    result = jo.multistart(cone, np.zeros((1, 2)), method="nelder-mead", polish="bfgs")
    assert result.success and result.fun == 0


def test_a_polish_that_stalls_on_a_kink_leaves_the_searchs_answer():
    def kinked(x):
        return jnp.sum(jnp.abs(x - 1) + (x - 1) ** 2)

    result = jo.multistart(kinked, np.array([[0.3, 2.0]]), method="nelder-mead", polish=True)
    assert result.success and result.x == pytest.approx([1, 1])
    assert np.isnan(result.jac).all() and np.isnan(result.hess_inv).all()


def test_nothing_of_a_failed_polish_is_reported():
    def solve(fun, x0, args, method):
        """A polish that fails from negative starts, and that has more to report than the search."""
        run, yes = stay(fun, x0, args), jnp.asarray(True)
        if method == "search":
            return jo.FitResult(**vars(run), stderr=x0, dof=jnp.int32(3))
        run = stay(fun, 2 * x0, args).replace(jac=x0, extras={"hess_inv": x0, "flag": yes})
        return jo.FitResult(**vars(run) | {"success": x0 > 0}, stderr=5 * x0, dof=jnp.int32(2))

    runs = jo.multistart(jnp.square, [-1.0, 1.0], solve=solve, method="search", polish=True).runs
    assert runs.success.all() and np.all(runs.nfev == 2)
    found = [runs.x, runs.fun, runs.stderr, runs.dof, runs.jac, runs.hess_inv]
    expected = [[-1, 2], [1, 4], [-1, 5], [3, 2], [np.nan, 1], [np.nan, 1]]
    np.testing.assert_array_equal(found, expected)


def test_doors_with_other_signatures():
    roots = jo.multistart(lambda x, p: x**2 - p, [-3.0, 1.0, 2.0], (4.0,), solve=jo.root_scalar)
    assert sorted((round(float(m.x), 6), m.count) for m in roots.minima()) == [(-2, 1), (2, 2)]

    t = np.linspace(0, 6, 40)
    fit = jo.multistart(
        lambda t, rate: jnp.sin(rate * t), 16, (t, np.sin(2.5 * t)),
        solve=jo.curve_fit, bounds=[(0.5, 5)], key=KEY, sampler="latin-hypercube", keep=3,
    )  # fmt: skip
    assert fit.x == pytest.approx([2.5]) and fit.cov.shape == (1, 1)


@pytest.mark.parametrize(
    ("starts", "options", "words"),
    [
        (0, {"bounds": SQUARE, "key": KEY}, "at least 1"),
        (4, {"bounds": SQUARE}, "needs a key"),
        (4, {"key": KEY}, "finite bounds"),
        (4, {"bounds": jo.Bounds(np.zeros(2), None), "key": KEY}, "finite bounds"),
        (4.0, {}, "stacked"),
        (np.zeros((0, 2)), {}, "stacked"),
        (np.zeros((3, 2)), {"sampler": "sobol"}, "sampler"),
        (np.zeros((3, 2)), {"keep": 0}, "keep"),
        (np.zeros((3, 2)), {"block_size": 2.5}, "block_size"),
        (np.zeros((3, 2)), {"mesh": 2}, "jax.make_mesh"),
        (np.zeros((3, 2)), {"solve": "minimize"}, "entry point"),
    ],
)
def test_misuse_names_the_cure(starts, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jo.multistart(total, starts, **options)


def test_a_device_runs_its_share_as_one_kernel():
    def search(starts):
        return jo.multistart(jo.problems.himmelblau, starts, mesh=two_devices()).runs.x

    text = jax.jit(search).lower(np.ones((6, 2))).compile().as_text()
    entry = text[text.index("\nENTRY") :]
    assert "xla_cpu_small_call" in entry
    assert " while(" not in entry


def test_a_function_with_its_own_loop_and_a_closure_runs_on_a_mesh():
    def best(shift):
        def fun(x):
            return jax.lax.fori_loop(0, 3, lambda i, f: f + (x[0] - i * shift) ** 2, 0.0)

        return jo.multistart(fun, np.arange(3.0)[:, None], mesh=two_devices()).x[0]

    x, slope = jax.value_and_grad(best)(0.3)
    assert (x, slope) == pytest.approx((0.3, 1))
