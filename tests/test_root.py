import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_local as jo
from jaxopt_local import Status
from jaxopt_local._jax.programs import equations
from jaxopt_local._linalg.dense.square import pseudo_solve
from jaxopt_local._linalg.iterative.residual_minimisers import solve_matrix_free

from .test_root_scalar import switched

METHODS = ["hybrid", "newton", "broyden", "newton-krylov"]
INF = np.inf


def pairs(cases):
    """`switched`, for functions of x and y that return two values."""
    return switched({name: [lambda v, f=case[0]: jnp.stack(f(*v))] for name, case in cases.items()})


def circle(x, y):
    return x * x + y * y - 5, x * y - 2


# Equations, a start, the root (None: any) or the status, and perhaps bounds.
SYSTEMS = {
    "valley": (lambda x, y: (10 * (y - x * x), 1 - x), [-1.2, 1], [1, 1]),
    "small values": (lambda x, y: (1e-11 * (y - x * x), 1e-12 * (1 - x)), [-1.2, 1], [1, 1]),
    "unequal rows": (
        lambda x, y: (1e12 * (x * x + y * y - 5), 1e-12 * (x * y - 2)),
        [3, 0.5],
        [2, 1],
    ),
    "unequal variables": (lambda x, y: circle(1e6 * x, 1e-6 * y), [3e-6, 5e5], [2e-6, 1e6]),
    "zero Jacobian": (circle, [0, 0], None),
    "symmetric start": (circle, [1, 1], None),
    "solved": (lambda x, y: (x**3, y), [0, 0], [0, 0]),
    "singular root": (lambda x, y: ((x - 1) ** 3, (y - 2) ** 2), [2, 3], [1, 2]),
    "rank one": (lambda x, y: (x * x + y - 2, 3 * (x * x + y - 2)), [3, 1], None),
    "first trial is NaN": (lambda x, y: (jnp.log(x), y - 1), [10, 3], [1, 1]),
    "overshoots": (lambda x, y: (jnp.arctan(x - 2), jnp.arctan(y - 1)), [10, -30], [2, 1]),
    "far": (lambda x, y: (x - 3e12, y - x / 3), [0, 0], [3e12, 1e12]),
    "bounds choose the root": (circle, [1.2, 1], [2, 1], [1.2, 0], [3, 1.4]),
    "root on a bound": (circle, [3, 0], [2, 1], [2, 0], [3, 1]),
    "infinite slope on a bound": (
        lambda x, y: (jnp.sqrt(x) - 1, y - 1),
        [0, 0],
        [1, 1],
        [0, 0],
        [9, 9],
    ),
    "root outside": (circle, [4, 4], Status.NOT_A_ROOT, [3, 3], [5, 5]),
    "no root": (lambda x, y: (x * x + 1, y), [1.3, 1], Status.NOT_A_ROOT),
    "inconsistent": (lambda x, y: (x + y - 1, x + y - 1.001), [0, 0], Status.NOT_A_ROOT),
    "kink": (lambda x, y: (jnp.abs(x - 1) + 1e-6, y), [3, 1], Status.NOT_A_ROOT),
    "undefined": (lambda x, y: (jnp.log(x), y), [-1, 1], Status.NON_FINITE),
}
systems, SYSTEM_ARGS = pairs(SYSTEMS)


def solve_system(name, method):
    _, x0, _, *box = SYSTEMS[name]
    bounds = jo.Bounds(*np.array(box or [[-INF] * 2, [INF] * 2], float))
    return jo.root(systems, np.array(x0, float), SYSTEM_ARGS[name], method=method, bounds=bounds)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", SYSTEMS)
def test_systems(name, method):
    result, answer = solve_system(name, method), SYSTEMS[name][2]
    if isinstance(answer, Status):
        assert result.status == answer
    elif answer is None:
        assert result.success and np.abs(result.fun).max() < 1e-13
    else:
        assert result.success
        np.testing.assert_allclose(
            result.x, answer, rtol=1e-8 if name == "singular root" else 1e-13
        )


@pytest.mark.parametrize("method", ["hybrid", "broyden"])
def test_without_a_check_a_residual_that_is_stuck_is_still_no_root(method):
    expected = {
        "valley": Status.UNCHECKED,
        "singular root": Status.UNCHECKED,
        "no root": Status.NOT_A_ROOT,
        "inconsistent": Status.NOT_A_ROOT,
        "undefined": Status.NON_FINITE,
    }
    for name, status in expected.items():
        x0, stop = np.array(SYSTEMS[name][1], float), jo.Stop(check=False)
        assert jo.root(systems, x0, SYSTEM_ARGS[name], method=method, stop=stop).status == status


def test_a_tail_whose_value_underflows_before_its_slope():
    result = jo.root(lambda x: 1e-4 * jnp.exp(-1e4 * x), 1e-4)
    assert result.status == Status.NOT_A_ROOT


def test_the_function_stands_twice_in_a_solve():
    program = jax.make_jaxpr(lambda x: jo.root(lambda x: jnp.sin(x) - 0.5, x).x)(np.ones(3))
    assert [e.primitive.name for e in equations(program.jaxpr)].count("sin") == 2


@pytest.mark.parametrize("shape", [(6, 6), (9, 6), (4, 6)])
def test_the_shortest_least_squares_solution_at_every_rank(shape):
    rng, solve = np.random.default_rng(0), jax.jit(lambda a, b: pseudo_solve(a, b, 1e-13))
    for rank in range(min(shape) + 1):
        matrix = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
        matrix[:, 2] *= rank % 2
        rhs = rng.normal(size=shape[0])
        expected = np.linalg.pinv(matrix, 1e-13) @ rhs
        np.testing.assert_allclose(solve(matrix, rhs), expected, atol=1e-10)


def test_the_result_has_the_jacobian_at_the_root():
    np.testing.assert_allclose(solve_system("valley", "hybrid").jac, [[-20, 10], [-1, 0]])


def test_broyden_forms_few_jacobians():
    result = solve_system("unequal variables", "broyden")
    assert result.jacobians <= 3 < result.nit


def test_the_textbook_broyden_iteration():
    x = np.array([3.0, 0.5])
    method = jo.Broyden(scaled=False)
    result = jo.root(lambda v: jnp.stack(circle(*v)), x, method=method, history=4)
    jacobian = np.array([2 * x, x[::-1]])
    for iterate in result.history.x:
        s = -np.linalg.solve(jacobian, circle(*x))
        jacobian += np.outer(circle(*(x + s)), s) / (s @ s)
        x = x + s
        np.testing.assert_allclose(iterate, x, rtol=1e-12)


def test_more_or_fewer_equations_than_variables_by_differences():
    def residuals(x):
        return jnp.array([x[0] * x[1] - 2, x[0] - 1, x[1] - 2])

    tall = jo.root(residuals, [3.0, 3.0], jac="finite-difference")
    wide = jo.root(lambda x: residuals(x)[:1], [3.0, 3.0], jac="finite-difference")
    assert tall.success and wide.success
    np.testing.assert_allclose([tall.x, wide.x], [[1, 2], [2**0.5, 2**0.5]], rtol=1e-6)


def test_an_underdetermined_pytree_and_its_derivative():
    def solve(total):
        def residuals(p):
            return {"sum": p["a"].sum() + p["b"].sum() - total, "norm": p["a"] @ p["a"] - 2}

        result = jo.root(residuals, {"a": jnp.ones(5), "b": jnp.zeros(5)})
        return result.x, result

    change, result = jax.jit(jax.jacfwd(solve, has_aux=True))(3.0)
    assert result.success and max(map(abs, result.fun.values())) < 1e-14
    # The shortest move that keeps to both equations.
    np.testing.assert_allclose([change["a"], change["b"]], [[0] * 5, [0.2] * 5], atol=1e-12)


def test_multistart_finds_every_root():
    starts = np.random.default_rng(0).uniform(-3, 3, (32, 2))
    result = jo.multistart(lambda v: jnp.stack(circle(*v)), starts, solve=jo.root)
    found = sorted(np.round(root.x, 9).tolist() for root in result.minima())
    assert found == [[-2, -1], [-1, -2], [1, 2], [2, 1]]


MAPS = {
    "cosine": (lambda x, y: (jnp.cos(x), y / 2 + 1), [1, 0], [0.7390851332151607, 2]),
    "slow": (lambda x, y: (0.999 * x + 0.001, y / 2 + 1), [0, 1], [1, 2]),
    "spiral": (lambda x, y: (0.99 * y + 1, 0.99 - 0.99 * x + 1e-9), [0, 0], [1, 0]),
    "unequal": (
        lambda x, y: (x / 2 + 1e-12 / x / 2, y / 2 + 1e12 / y / 2),
        [3e-6, 5e6],
        [1e-6, 1e6],
    ),
    "not smooth": (
        lambda x, y: (jnp.maximum(1 + 0.95 * y, 0.95 * x), 0.8 + 0.95 * y),
        [0, 0],
        [16.2, 16],
    ),
    "shift": (lambda x, y: (x + 1, y / 2), [0, 1], Status.STALLED),
    "runs away": (lambda x, y: (x + x * x + 1, y / 2), [0, 1], Status.DIVERGED),
    "undefined": (lambda x, y: (jnp.log(x), y), [-1, 1], Status.NON_FINITE),
    "repels": (lambda x, y: (3 * x - 2, y / 2 + 1), [0, 0], [1, 2]),
}
maps, MAP_ARGS = pairs(MAPS)


def solve_map(name, method):
    return jo.fixed_point(
        maps, np.array(MAPS[name][1], float), MAP_ARGS[name], method=method, history=3
    )


@pytest.mark.parametrize("method", ["anderson", "iteration"])
@pytest.mark.parametrize("name", MAPS)
def test_fixed_points(name, method):
    result, answer = solve_map(name, method), MAPS[name][2]
    if (name, method) == ("repels", "iteration"):
        answer = Status.DIVERGED
    if isinstance(answer, Status):
        assert result.status == answer
    else:
        assert result.success and (method == "iteration" or result.nfev < 30)
        np.testing.assert_allclose(result.x, answer, rtol=1e-11, atol=1e-9 * (0 in answer))


def test_plain_iteration_is_the_map_itself():
    expected = np.cos([1, np.cos(1), np.cos(np.cos(1))])
    np.testing.assert_allclose(solve_map("cosine", "iteration").history.x[:, 0], expected)


def largest_array(function, *inputs):
    program = jax.make_jaxpr(function)(*inputs).jaxpr
    return max(var.aval.size for equation in equations(program) for var in equation.outvars)


@pytest.mark.parametrize("wind", [0.0, 20.0])
def test_bratu_with_ten_thousand_unknowns(wind, optimised):
    slope, result = bratu_gradient(5.0, wind)
    assert result.success and np.abs(result.fun).max() < 1e-9
    ahead, behind = (bratu_gradient(5.0 + step, wind)[1].x.mean() for step in (1e-4, -1e-4))
    assert slope == pytest.approx(float(ahead - behind) / 2e-4, rel=1e-6)
    assert largest_array(bratu_gradient, 5.0, wind) < 50 * 10_000


@jax.jit
@functools.partial(jax.grad, has_aux=True)
def bratu_gradient(heat, wind):
    def residuals(u):
        p = jnp.pad(u, 1)
        around = p[:-2, 1:-1] + p[2:, 1:-1] + p[1:-1, :-2] + p[1:-1, 2:]
        drift = (p[2:, 1:-1] - p[:-2, 1:-1]) * 101 / 2
        return (around - 4 * u) * 101**2 + wind * drift + heat * jnp.exp(u)

    result = jo.root(residuals, jnp.zeros((100, 100)))
    return result.x.mean(), result


def test_an_equilibrium_layer_and_its_gradient():
    n, rng = 300, np.random.default_rng(0)
    left, right = rng.normal(size=(2, 8, n)) / np.sqrt(n)
    x = rng.normal(size=n)

    def loss(x):
        # W has low rank plus a shift, so that no n by n array is needed to apply it.
        result = jo.fixed_point(
            lambda z: jnp.tanh(right @ z @ left + jnp.roll(z, 1) / 2 + x), 0 * x
        )
        return result.x.sum(), result

    gradient = jax.jit(jax.grad(loss, has_aux=True))
    slope, result = gradient(x)
    weights = left.T @ right + np.roll(np.eye(n), 1, axis=0) / 2
    assert result.success and result.nfev < 60
    np.testing.assert_allclose(result.x, np.tanh(weights @ result.x + x), atol=1e-12)
    gain = 1 - np.asarray(result.x) ** 2
    np.testing.assert_allclose(
        slope, gain * np.linalg.solve(np.eye(n) - weights.T * gain[None, :], np.ones(n)), atol=1e-9
    )
    assert largest_array(gradient, x) < n * n / 4


@jax.jit
def krylov(matrix, rhs):
    return solve_matrix_free(lambda v: matrix @ v, rhs, 1e-11, 5000, restart=10)


@pytest.mark.parametrize("kind", ["indefinite", "singular", "skewed", "inconsistent"])
def test_matrix_free_solves(kind):
    rng = np.random.default_rng(1)
    basis, values = np.linalg.qr(rng.normal(size=(60, 60)))[0], np.geomspace(1e-2, 1, 60)
    values[::2] *= {"indefinite": -1, "skewed": 1}.get(kind, 0)
    matrix = (
        basis * values @ basis.T + (kind == "skewed") * np.triu(rng.normal(size=(60, 60)), 1) / 100
    )
    rhs = matrix @ rng.normal(size=60) + (kind == "inconsistent") * basis[:, 0]
    solution = krylov(matrix, rhs)
    if kind == "inconsistent":
        assert np.linalg.norm(solution.residual) == pytest.approx(1, rel=0.05)
    else:
        np.testing.assert_allclose(solution.x, np.linalg.pinv(matrix, 1e-10) @ rhs, atol=1e-7)


@pytest.mark.parametrize("outside", [1, 1e-3])
def test_minres_leaves_an_inconsistent_system_its_least_residual(outside):
    solve = jax.jit(lambda a, b: solve_matrix_free(a.dot, b, 1e-11, 5000, symmetric=True).x)
    rng = np.random.default_rng(2)
    for _ in range(20):
        basis = np.linalg.qr(rng.normal(size=(60, 60)))[0]
        values = np.geomspace(1e-2, 1, 60) * np.tile([0, 1, 0, -1], 15)
        matrix = basis * values @ basis.T
        rhs = matrix @ rng.normal(size=60) + outside * basis[:, 0]
        left = np.linalg.norm(rhs - matrix @ solve(matrix, rhs))
        assert left == pytest.approx(outside, rel=0.01)


def test_misuse():
    with pytest.raises(ValueError, match="as many equations"):
        jo.root(lambda x: x[:1], np.ones(2), method="newton-krylov")
    with pytest.raises(ValueError, match="newton-krylov"):
        jo.root(jnp.sin, np.ones(100_000), method="hybrid")
    with pytest.raises(ValueError, match="shaped like x0"):
        jo.fixed_point(jnp.sum, np.ones(2))
