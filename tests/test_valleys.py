"""Valleys oblique to the axes: those that fade towards infinity, and those that are level.

A level one may end at walls.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.nn import relu, softplus

import jaxopt_local as jo

COUNT = 500
dtypes = pytest.mark.parametrize("dtype", [np.float32, np.float64])

# Of two coordinates. In the other four f is a bowl.
FADING = {
    "a step": lambda a, b: jnp.tanh(a / 3) + b**2,
    "a bell": lambda a, b: jnp.exp(-(a**2) / 4) + b**2,
    "a power": lambda a, b: 1 / (1 + a**2) + b**2,
    "a fourth power": lambda a, b: 1 / (1 + a**2) ** 2 + b**2,
    "a rounded wall": lambda a, b: softplus(10 * a) ** 2 / 100 + b**2,
    "two tails": lambda a, b: softplus(a) + jnp.exp(b),
}
LEVEL = {"a line": lambda a, b: b**2, "a plane": lambda a, b: 0 * a}
WALLED = {
    "a ray": lambda a, b: relu(a) ** 2 + b**2,
    "a corner": lambda a, b: relu(a) ** 2 + relu(b) ** 2,
    "a square": lambda a, b: relu(abs(a) - 1) ** 2 + relu(abs(b) - 1) ** 2,
    "Huber's wall": lambda a, b: jnp.where(a < 1, relu(a) ** 2 / 2, a - 0.5) + b**2,
}
FLOORS = FADING | LEVEL | WALLED


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0, 0, 0, 0))
def along_a_valley(index, matrix, centre, offset, x0):
    def fun(x):
        r = matrix @ (x - centre)
        return offset + r[2:] @ r[2:] + lax.switch(index, list(FLOORS.values()), r[0], r[1])

    return jo.minimize(fun, x0).success


def successes(name, dtype):
    rng = np.random.default_rng(7)
    matrix, (centre, x0) = rng.normal(size=(COUNT, 6, 6)), rng.normal(size=(2, COUNT, 6))
    drawn = matrix, centre, 10 ** rng.uniform(-2, 2, COUNT), x0
    return along_a_valley(list(FLOORS).index(name), *map(dtype, drawn)).mean()


@pytest.mark.parametrize(("dtype", "most"), [(np.float32, 0.08), (np.float64, 0.02)])
@pytest.mark.parametrize("name", FADING)
def test_a_floor_that_only_fades_is_seldom_a_success(name, dtype, most):
    assert successes(name, dtype) <= most


@dtypes
@pytest.mark.parametrize("name", LEVEL)
def test_a_level_floor_is_a_success(name, dtype):
    assert successes(name, dtype) == 1


@pytest.mark.parametrize(("dtype", "least"), [(np.float32, 0.85), (np.float64, 0.95)])
@pytest.mark.parametrize("name", WALLED)
def test_a_level_floor_that_ends_at_walls_is_mostly_a_success(name, dtype, least):
    assert successes(name, dtype) >= least


@pytest.mark.parametrize(("dtype", "least"), [(np.float32, 0.8), (np.float64, 0.9)])
def test_separated_classes_have_a_least_squared_hinge_but_no_least_logistic_loss(dtype, least):
    rng = np.random.default_rng(10)
    points, normals = rng.normal(size=(COUNT, 20, 4)), rng.normal(size=(COUNT, 4, 1))
    signed = dtype(points * np.sign(points @ normals))

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(None, 0))
    def solve(is_hinge, signed):
        def loss(w):
            return jnp.mean(jnp.where(is_hinge, relu(1 - signed @ w) ** 2, softplus(-signed @ w)))

        return jo.minimize(loss, jnp.zeros(4, dtype))

    hinge, logistic = solve(True, signed), solve(False, signed)
    assert hinge.success.mean() >= least and hinge.fun.max() < np.finfo(dtype).eps
    assert logistic.success.mean() <= 0.002


@pytest.mark.parametrize(("dtype", "least"), [(np.float32, 0.85), (np.float64, 0.95)])
def test_the_augmented_lagrangian_accepts_a_face_of_solutions(dtype, least):
    """Of a linear program in four variables, at which two of nine rows are active."""
    rng = np.random.default_rng(11)
    rows, (solutions, x0) = rng.normal(size=(COUNT, 9, 4)), rng.normal(size=(2, COUNT, 4))
    slacks = rng.uniform(0.1, 2, (COUNT, 9)) * (np.arange(9) >= 2)
    ends = np.einsum("kij,kj->ki", rows, solutions) + slacks
    costs = -np.einsum("kij,ki->kj", rows[:, :2], rng.uniform(0.3, 3, (COUNT, 2)))

    def solve(rows, ends, cost, x0):
        rule = jo.Constraint(lambda x: rows @ x, upper=ends)
        return jo.minimize(lambda x: cost @ x, x0, constraints=rule, method="augmented-lagrangian")

    results = jax.jit(jax.vmap(solve))(*map(dtype, (rows, ends, costs, x0)))
    assert results.success.mean() >= least
    errors = np.abs(np.float64(results.fun) - np.sum(costs * solutions, axis=1))
    terms = 1 + np.sum(np.abs(costs * np.float64(results.x)), axis=1)  # A face may be unbounded.
    assert (errors / terms)[results.success].max() < 3 * np.finfo(dtype).eps ** 0.5


@dtypes
def test_two_groups_without_events_have_no_maximum_likelihood(dtype):
    """Their effects are coded as contrasts, so that neither runs off along an axis."""
    rng = np.random.default_rng(8)
    group = np.arange(80) % 4
    design = np.c_[np.ones(80), np.eye(4, 3, -1)[group] - (group == 0)[:, None]]
    designs = design @ (np.eye(4) + 0.3 * rng.normal(size=(COUNT, 4, 4)))
    events = (rng.random((COUNT, 80)) < 0.5) & (group >= 2)

    def solve(design, y):
        return jo.minimize(
            lambda w: jnp.sum(softplus(design @ w) - y * (design @ w)), jnp.zeros(4, dtype)
        )

    assert jax.jit(jax.vmap(solve))(dtype(designs), dtype(events)).success.mean() <= 0.02


@pytest.mark.parametrize(("dtype", "least"), [(np.float32, 0.93), (np.float64, 0.97)])
def test_a_function_of_the_direction_of_x_has_a_ray_of_minima(dtype, least):
    rng = np.random.default_rng(9)
    targets, starts = rng.normal(size=(2, COUNT, 5))
    halves = rng.normal(size=(COUNT, 5, 5))
    matrices = halves + halves.transpose(0, 2, 1)

    @jax.jit
    @jax.vmap
    def solve(matrix, target, x0):
        def fun(x):
            unit = x / jnp.linalg.norm(x)
            return unit @ matrix @ unit - target @ unit

        return jo.minimize(fun, x0)

    cosines = solve(*map(dtype, (0 * matrices, targets, starts)))
    np.testing.assert_allclose(cosines.fun, -np.linalg.norm(targets, axis=1), rtol=1e-5)
    quotients = solve(*map(dtype, (matrices, 0 * targets, starts)))
    np.testing.assert_allclose(quotients.fun, np.linalg.eigvalsh(matrices)[:, 0], rtol=1e-4)
    assert min(cosines.success.mean(), quotients.success.mean()) >= least
