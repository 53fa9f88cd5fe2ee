"""`prox=`, against scikit-learn and closed forms."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, PartitionSpec
from numpy.testing import assert_allclose
from sklearn import linear_model

import jaxopt_local as jo
from jaxopt_local._engine.vmap import side_by_side
from jaxopt_local._jax import control
from jaxopt_local._jax.programs import equations

RNG = np.random.default_rng(0)
A = RNG.normal(size=(30, 8)) + RNG.normal(size=(30, 1))
Y = A[:, :3] @ [3, -2, 1] + 5 + RNG.normal(size=30)
S = jo.Status


@functools.partial(jax.jit, static_argnums=0)
def elastic_net(method, a, y, l1, l2, lower=-np.inf):
    def misfit(p):
        return jnp.mean((a @ p["w"] + p["b"] - y) ** 2) / 2

    start = {"w": jnp.zeros(8, a.dtype), "b": jnp.zeros((), a.dtype)}
    prox, bounds = {"w": jo.prox.ElasticNet(l1, l2)}, jo.Bounds({"w": lower})
    return jo.minimize(misfit, start, prox=prox, bounds=bounds, method=method)


@pytest.mark.parametrize(
    ("method", "dtype"), [(None, np.float64), (None, np.float32), ("fista", np.float64)]
)
@pytest.mark.parametrize(
    ("ratio", "positive", "decades"), [(1, False, 0), (0.5, False, 0), (1, True, 0), (1, False, 3)]
)
def test_the_elastic_net_is_scikit_learns(method, dtype, ratio, positive, decades):
    a = A * 10 ** np.linspace(-decades, decades, 8)[::-1]
    peer = linear_model.ElasticNet(
        0.3, l1_ratio=ratio, positive=positive, tol=1e-14, max_iter=10**6
    ).fit(a, Y)
    result = elastic_net(
        method, dtype(a), dtype(Y), 0.3 * ratio, 0.3 - 0.3 * ratio, 0.0 if positive else -np.inf
    )
    assert result.success
    assert_allclose(result.x["w"], peer.coef_, rtol=1e-7 if dtype is np.float64 else 1e-3)
    w = peer.coef_
    total = np.mean((peer.predict(a) - Y) ** 2) / 2 + 0.3 * np.sum(
        ratio * abs(w) + (1 - ratio) * w**2 / 2
    )
    assert_allclose(result.fun, total, rtol=1e-5)


@pytest.mark.parametrize(("dtype", "offset"), [(np.float32, 200), (np.float64, 1e6)])
def test_a_column_far_from_zero(dtype, offset):
    a = dtype(A + offset * np.eye(8)[0])
    peer = linear_model.Lasso(0.3, tol=1e-14, max_iter=10**6).fit(np.float64(a), Y)
    result = elastic_net(None, a, dtype(Y), 0.3, 0.0, -np.inf)
    assert result.success
    assert_allclose(result.x["w"], peer.coef_, rtol=1e-2 if dtype is np.float32 else 1e-5)


def test_gtol_ends_a_solve_at_the_first_iterate_that_meets_it():
    def solve(scale):
        def misfit(w):
            return scale * jnp.mean((A @ w - Y) ** 2)

        options = {"prox": jo.prox.Simplex(4), "stop": jo.Stop(gtol=1e-3), "history": 50}
        result = jo.minimize(misfit, np.ones(8) / 2, **options)
        path = result.history.x
        ahead = jax.vmap(lambda w: optax.projections.projection_simplex(w - jax.grad(misfit)(w), 4))
        return result.success, result.nit, jnp.max(jnp.abs(path - ahead(path)), axis=1)

    with jax.numpy_dtype_promotion("standard"):
        runs = jax.vmap(solve)(np.array([1e-2, 1, 1e2]))
    for success, steps, moves in zip(*runs, strict=True):
        assert success and np.argmax(np.array(moves) <= 1e-3) == int(steps) - 1


def test_a_path_and_its_derivative_by_the_weight():
    def solve(weight):
        return jo.least_squares(lambda w: A @ w - Y, np.zeros(8), prox=jo.prox.L1(weight)).x

    path, slopes = jax.vmap(lambda weight: jax.jvp(solve, (weight,), (1.0,)))(
        np.array([10.0, 40, np.nan])
    )
    for w, slope in zip(np.array(path[:2]), np.array(slopes[:2]), strict=True):
        used = A[:, w != 0]
        assert 0 < used.shape[1] < 8 and not slope[w == 0].any()
        assert_allclose(slope[w != 0], -np.linalg.solve(used.T @ used, np.sign(w[w != 0])))
    assert not slopes[2].any()


TARGET = np.array([[3.0, 0.5], [-1.0, 0.2], [0.4, 0.1]])


def by_singular_values(target, weight):
    left, values, right = jnp.linalg.svd(target, full_matrices=False)
    return (left * jnp.maximum(values - weight, 0)[None, :]) @ right


def by_rows(target, weight):
    return target * jnp.maximum(1 - weight / jnp.linalg.norm(target, axis=1, keepdims=True), 0)


class Above(jo.prox.Prox):
    floor: float

    def prox(self, x, step):
        return jnp.maximum(x, self.floor)


NEAREST = {
    "nuclear": (jo.prox.NuclearNorm, by_singular_values),
    "rows": (jo.prox.GroupL1, by_rows),
    "groups": (lambda w: jo.prox.GroupL1(w, np.arange(6).reshape(3, 2) // 2), by_rows),
    "ball": (jo.prox.L2Ball, lambda t, r: t * r / jnp.linalg.norm(t)),
    "diamond": (jo.prox.L1Ball, lambda t, r: (0 * t).at[0, 0].set(r)),
    "simplex": (
        lambda r: jo.prox.Simplex(4 * r),
        lambda t, r: (0 * t).at[0].set(t[0] - (t[0].sum() - 4 * r) / 2),
    ),
    "optax": (
        lambda r: jo.prox.Projection(optax.projections.projection_box, (-r, r)),
        lambda t, r: jnp.clip(t, -r, r),
    ),
    "own": (Above, jnp.maximum),
}


@pytest.mark.parametrize("name", NEAREST)
def test_each_term_gives_its_nearest_point_and_the_derivative(name):
    term, exact = NEAREST[name]

    def solve(target, weight):
        return jo.minimize(
            lambda x: jnp.sum((x - target) ** 2) / 2, 0 * target, prox=term(weight)
        ).x

    def with_pull(function):
        x, pull = jax.vjp(function, TARGET, 0.66)
        return jnp.concatenate([part.ravel() for part in (x, *pull(np.cos(7 * TARGET)))])

    with jax.numpy_dtype_promotion("standard"):  # Optax's rules need it.
        found, expected = (jax.jit(with_pull, static_argnums=0)(f) for f in (solve, exact))
    assert_allclose(found, expected, atol=1e-9)


HARD = {
    "a saddle": (lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, 0),
    "calendar years": (
        lambda x: jnp.sum((x[0] + x[1] * (2020 + np.arange(5.0)) - np.arange(5.0)) ** 2),
        0,
    ),
    "a tail": (lambda x: 1 + jnp.exp(-x[0]) + x[1] ** 2, S.NO_MINIMUM),
    "unbounded": (lambda x: x[1] ** 2 - x[0], S.UNBOUNDED),
    "NaN": (lambda x: jnp.log(x[0] - 1), S.NON_FINITE),
}


def one_of(x, which):
    return jax.lax.switch(which, [fun for fun, _ in HARD.values()], x)


@pytest.mark.parametrize("name", HARD)
def test_verdicts(name):
    which, expected = np.array(list(HARD).index(name)), HARD[name][1]
    result = jo.minimize(one_of, np.zeros(2), (which,), prox=jo.prox.L1([0, 1e-9]))
    assert (
        result.status == expected
        if isinstance(expected, S)
        else result.success and result.fun < 1e-8
    )


def test_separated_classes_in_float32_have_no_minimum():
    rng = np.random.default_rng(0)
    designs = np.float32(rng.normal(size=(24, 30, 10)))
    signs = np.float32(np.sign(designs @ rng.normal(size=10)))

    def solve(a, s):
        def loss(w):
            return jnp.mean(jax.nn.softplus(-s * (a @ w)))

        return jo.minimize(loss, np.zeros(10, np.float32), prox=jo.prox.L1(0)).status

    assert (jax.vmap(solve)(designs, signs) == int(S.NO_MINIMUM)).all()


@pytest.mark.parametrize(("dtype", "scale"), [(np.float32, 1e6), (np.float64, 1e12)])
def test_tiny_variables_that_start_at_zero(dtype, scale):
    def solve(c):
        term, x0 = jo.prox.L1(0.3 * scale), np.zeros(8, dtype)
        return jo.minimize(lambda x: jnp.sum(jnp.cosh(scale * x - c)), x0, prox=term)

    results, shrunk = jax.vmap(solve)(dtype(2 * A)), np.maximum(abs(2 * A) - np.arcsinh(0.3), 0)
    assert results.success.all()
    assert_allclose(scale * results.x, np.sign(A) * shrunk, atol=1e-3)


@pytest.mark.parametrize("method", [None, "fista", "spectral"])
def test_without_a_check_only_a_step_that_gains_nothing_ends_the_solve(method):
    a = A * 10 ** np.linspace(-2, 2, 8)
    options = {"prox": jo.prox.L1(0.3), "method": method, "stop": jo.Stop(check=False)}
    result = jo.minimize(lambda w: jnp.mean((a @ w - Y) ** 2) / 2, np.zeros(8), **options)
    peer = linear_model.Lasso(0.3, fit_intercept=False, tol=1e-14, max_iter=10**6).fit(a, Y)
    assert result.status == S.UNCHECKED
    assert_allclose(result.x, peer.coef_, rtol=1e-5)


def test_every_call_is_counted_and_keeps_to_the_bounds_and_the_budget():
    points = []

    def misfit(w):
        jax.debug.callback(points.append, w)
        return jnp.mean((A @ w - Y) ** 2)

    for budget in (3, 20, 30, 1000):
        points.clear()
        stop = jo.Stop(max_evals=budget)
        result = jo.minimize(misfit, np.zeros(8), prox=jo.prox.L1(0.3), bounds=(0, 2), stop=stop)
        jax.effects_barrier()
        assert result.nfev == len(points) <= budget
        assert np.min(points) >= 0 and np.max(points) <= 2
    assert result.success


@pytest.mark.thorough
@pytest.mark.parametrize("place", ["accelerator", "shards"])
def test_a_batch_elsewhere(place, monkeypatch):
    def solve(y):
        term = {"w": jo.prox.L1(0.3), "v": jo.prox.L2Ball(1.0)}
        x0 = {"w": np.zeros(8), "v": np.zeros(2)}
        return jo.minimize(lambda p: jnp.mean((A @ p["w"] - y) ** 2) + p["v"][0], x0, prox=term).x

    ys, batch = np.stack([Y, -2 * Y]), jax.vmap(solve)
    expected = jax.jit(batch)(ys)
    if place == "accelerator":
        jax.clear_caches()
        monkeypatch.setattr(control, "by_platform", lambda cpu, accelerator: accelerator())
        monkeypatch.setattr(side_by_side, "_STEPS_A_TRIP", 1)
    else:
        mesh, lanes = jax.make_mesh((2,), ("i",), (AxisType.Auto,)), PartitionSpec("i")
        batch = jax.shard_map(batch, mesh=mesh, in_specs=lanes, out_specs=lanes)
    chex.assert_trees_all_close(jax.jit(batch)(ys), expected, atol=1e-9)


def test_the_function_stands_twice_in_a_solve():
    def solve(x):
        return jo.minimize(lambda x: jnp.sum(jnp.sin(x)), x, prox=jo.prox.L1(0.1)).x

    # A second derivative would add a sine.
    names = [e.primitive.name for e in equations(jax.make_jaxpr(solve)(np.ones(3)).jaxpr)]
    assert names.count("sin") == names.count("cos") == 2


MISUSES = {
    "must be a term": {"prox": jnp.abs},
    "cannot honour prox": {"prox": jo.prox.L1(), "method": "bfgs"},
    "cannot honour bounds": {"prox": jo.prox.Simplex(), "bounds": (0, 0.5)},
    "fixed cannot hold": {"prox": jo.prox.Simplex(), "fixed": [True, False, False]},
    "not combine": {"prox": jo.prox.L1(), "constraints": jo.Constraint(jnp.sum, 1)},
    "needs real matrices": {"prox": jo.prox.NuclearNorm()},
    "a weight of shapes": {"prox": jo.prox.L1([1, 2])},
    "does not match x0": {"prox": {"w": jo.prox.L1()}},
}


@pytest.mark.parametrize("cure", MISUSES)
def test_misuse_names_the_cure(cure):
    with pytest.raises((TypeError, ValueError), match=cure):
        jo.minimize(jnp.sum, np.ones(3), **MISUSES[cure])
