"""Hard problems for the constrained methods. They share one program, so each compiles once."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from jax import lax
from numpy import inf
from numpy.testing import assert_allclose

import jaxopt_local as jo
from benchmarks import hock_schittkowski
from jaxopt_local._linalg.dense.convexify import inverse_root
from jaxopt_local._methods.constrained import quadratic_program
from jaxopt_local._protocol.box import Box

S, R2 = jo.Status, 2**0.5
EQUAL, ABOVE, BELOW = (0, 0), (0, inf), (-inf, 0)


class Case(NamedTuple):
    formulas: Any  # Of (a, b, c): f and up to three constraints.
    ends: list
    x0: list
    expected: Any  # The least f, or a status.
    lower: Any = -inf
    violation: float = 0


CASES = {
    "vertex": Case(
        lambda a, b, c: (-a - 2 * b - c, a + b + c - 1, b - a), [BELOW] * 2, [3, 1, 2], -1.5, 0
    ),
    "degenerate vertex": Case(
        lambda a, b, c: (-a - b + c, a - 1, b - 1, a + b - 2), [BELOW] * 3, [0, 0, 0], -2, 0
    ),
    "a face of solutions": Case(
        lambda a, b, c: (a + b + c, a + b + c - 1), [ABOVE], [2, 3, 1], 1, 0
    ),
    "repeated": Case(
        lambda a, b, c: (a + b + c**2, *[a**2 + b**2 - 2] * 2, 6 - 3 * a**2 - 3 * b**2),
        [EQUAL] * 3,
        [1, -2, 1],
        -2,
    ),
    "dependent": Case(
        lambda a, b, c: (a**2 + b**2 + c**2, a + b - 2, b + c - 2, a - c),
        [EQUAL] * 3,
        [5, -1, 0],
        8 / 3,
    ),
    "no gradient at the start": Case(
        lambda a, b, c: (a + b + c, a**2 + b**2 + c**2 - 3), [EQUAL], [0, 0, 0], -3
    ),
    "from the maximum": Case(lambda a, b, c: (a, a**2 + b**2 + c**2 - 1), [EQUAL], [1, 0, 0], -1),
    "on a plane of symmetry": Case(
        lambda a, b, c: (a**2 - b**2 + c**2, b**2 - 4), [BELOW], [1, 0, 1], -4
    ),
    "an inflection": Case(
        lambda a, b, c: (a**3 + b**2 + c**2, a + 1, b - c), [ABOVE, EQUAL], [1, 1, 1], -1
    ),
    "singular": Case(
        lambda a, b, c: (1 + (a - 1) ** 4 + (b - c) ** 2, a + b + c - 3), [EQUAL], [3, 0, 2], 1
    ),
    "singular, at zero": Case(
        lambda a, b, c: ((a - 1) ** 6 + (b - c) ** 2, a + b * c - 2), [EQUAL], [3, 0, 2], 0
    ),
    "weakly active": Case(lambda a, b, c: (1 + a**2 + b**2 + c**2, a + b), [ABOVE], [3, 1, 2], 1),
    "no objective": Case(
        lambda a, b, c: (0 * a, a * b - 2, a + b + c**2 - 4), [EQUAL] * 2, [5, 1, 1], 0
    ),
    "Wächter and Biegler": Case(
        lambda a, b, c: (a, a**2 - b - 1, a - c - 0.5), [EQUAL] * 2, [-2, 3, 1], 1, [-inf, 0, 0]
    ),
    "entropy": Case(
        lambda *x: (sum(p * jnp.log(p) for p in x) + 3 * x[0], x[0] + x[1] + x[2] - 1),
        [EQUAL],
        [0.9, 0.9, 0.1],
        -np.log(2 + np.exp(-3)),
        0,
    ),
    "a slab that is empty": Case(
        lambda a, b, c: (a**2 + b**2 + c**2, a - 2, a - 1),
        [ABOVE, BELOW],
        [0, 1, 1],
        S.INFEASIBLE,
        violation=0.5,
    ),
    "a ball and a far plane": Case(
        lambda a, b, c: (c**2, a**2 + b**2 - 1, a + b - 3),
        [BELOW, ABOVE],
        [0, 1, 1],
        S.INFEASIBLE,
        violation=1.2,
    ),
    "no real root": Case(
        lambda a, b, c: (b**2 + c**2, a**2 + 1), [EQUAL], [2, 1, 1], S.INFEASIBLE, violation=1
    ),
    "against a bound": Case(
        lambda a, b, c: (b + c, a + b + 1), [BELOW], [2, 1, 1], S.INFEASIBLE, 0, violation=1
    ),
    "unbounded": Case(lambda a, b, c: (c**2 - a - b, a - b), [EQUAL], [1, 2, 1], S.UNBOUNDED),
    "a tail": Case(lambda a, b, c: (1 + jnp.exp(-a), b - c), [EQUAL], [0, 2, 1], S.NO_MINIMUM),
    "NaN": Case(lambda a, b, c: (a, jnp.log(-1 - b**2)), [ABOVE], [1, 2, 1], S.NON_FINITE),
    "crossed ends": Case(lambda a, b, c: (a, b), [(1, 0)], [1, 2, 1], S.BAD_BOUNDS),
}
SOLVABLE = [name for name, case in CASES.items() if not isinstance(case.expected, S)]


def outputs(x, which, units):
    def branch(case):
        return lambda x: jnp.stack([*case.formulas(*x), *[0 * x[0]] * (3 - len(case.ends))])

    return units[3:] * lax.switch(which, list(map(branch, CASES.values())), x / units[:3])


@functools.partial(jax.jit, static_argnums=0)
def program(options, x0, lower, ends, *args):
    constraint = jo.Constraint(lambda x, *args: outputs(x, *args)[1:], ends[:, 0], ends[:, 1])
    return jo.minimize(
        lambda x, *args: outputs(x, *args)[0], x0, args,
        bounds=jo.Bounds(lower), constraints=constraint, **dict(options),
    )  # fmt: skip


def solve(name, dtype=np.float64, units=None, **options):
    case, units = CASES[name], np.ones(7) if units is None else units
    ends = case.ends + [(-inf, inf)] * (3 - len(case.ends))
    x0, lower = (dtype(np.multiply(x, units[:3])) for x in (case.x0, case.lower))
    which = list(CASES).index(name)
    return program(tuple(options.items()), x0, lower, dtype(ends), which, dtype(units))


SETTINGS = {
    "default": {},
    "float32": {"dtype": np.float32},
    "quasi-Newton": {"hess": "finite-difference"},
    "sqp": {"method": "sqp"},
    "augmented": {"method": "augmented-lagrangian"},
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("setting", SETTINGS)
def test_the_verdict_and_the_value(setting, name):
    result, case = solve(name, **SETTINGS[setting]), CASES[name]
    tolerance = {"float32": 1e-5, "augmented": 1e-7}.get(setting, 1e-10)
    if name in SOLVABLE:
        assert result.success, result
        assert abs(float(result.fun) - case.expected) <= tolerance and result.violation <= tolerance
        assert setting == "augmented" or result.nfev < (600 if name == "singular, at zero" else 400)
        return
    assert result.status == case.expected, result
    if case.expected == S.INFEASIBLE:
        assert result.violation <= (1.3 if setting == "augmented" else 1.001) * case.violation
        assert result.nfev < (2000 if setting == "augmented" else 300)


def test_an_estimated_hessian_ends_at_a_flat_zero_however_it_rounds():
    for units in 1 + 1e-9 * np.random.default_rng(0).normal(size=(12, 7)):
        result = solve("singular, at zero", units=units, **SETTINGS["quasi-Newton"])
        assert result.success and result.fun < 1e-20, result


@pytest.mark.parametrize("name", SOLVABLE)
@pytest.mark.parametrize("setting", ["default", "float32", "sqp"])
def test_units_change_neither(setting, name):
    for units in 10 ** np.random.default_rng(0).uniform(-5, 5, (4, 7)):
        result = solve(name, units=units, **SETTINGS[setting])
        f, *rows = CASES[name].formulas(*np.array(result.x, float) / units[:3])
        assert result.success, result
        assert abs(f - CASES[name].expected) < (1e-4 if setting == "float32" else 1e-8)
        assert_allclose(rows, np.clip(rows, *np.transpose(CASES[name].ends)), atol=1e-4)


@pytest.mark.parametrize("setting", ["default", "float32"])
def test_a_start_at_zero_in_large_units_is_no_runaway(setting):
    units = np.array([20, 2e4, 0.25, 4e4, 1, 1, 1])
    result = solve("singular", units=units, **SETTINGS[setting])
    assert result.success, result
    assert_allclose(result.x, units[:3], rtol=0.05)


@pytest.mark.parametrize("method", [None, "sqp"])
def test_a_cusp_ends_promptly(method):
    """Hock and Schittkowski's problem 13, whose solution has no multipliers."""
    cusp = jo.Constraint(lambda x: (1 - x[0]) ** 3 - x[1], lower=0)
    result = jo.minimize(
        lambda x: (x[0] - 2) ** 2 + x[1] ** 2,
        [-2.0, -2.0],
        bounds=(0, None),
        constraints=cusp,
        method=method,
    )
    assert result.success and result.nfev < 400
    assert_allclose(result.x, [1, 0], atol=1e-5)


def test_a_variable_of_a_misleading_scale_holds_back_no_other():
    """Some of these starts lead to where a variable is tiny, and the constraints divide by it."""
    program = next(program for program in hock_schittkowski.PROGRAMS if program.name == "114")

    def least(x0):
        equal = jo.Constraint(lambda x: program.formulas(*x)[1], 0, 0)
        above = jo.Constraint(lambda x: program.formulas(*x)[2], 0)
        return jo.minimize(
            lambda x: program.formulas(*x)[0], x0, bounds=box, constraints=[equal, above]
        )

    box = jo.Bounds(np.array(program.lower, float), np.array(program.upper, float))
    results = jax.vmap(least)(program.x0 * np.random.default_rng(0).normal(1, 1, (64, 10)))
    assert results.success.all()
    assert_allclose(results.fun, program.best, rtol=1e-7)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 2e-2)])
def test_degenerate_linear_programs_have_multipliers_that_prove_them_solved(dtype, tolerance):
    """Half of x is zero at the solution, which is more than the equalities leave room for."""
    rng = np.random.default_rng(0)
    a = np.maximum(rng.normal(size=(40, 14, 20)), 0) * 10 ** rng.normal(size=(40, 14, 1))
    x = np.maximum(rng.normal(size=(40, 20)), 0) * 10 ** rng.normal(size=(40, 20))
    c = np.einsum("kij,ki->kj", a, rng.normal(size=(40, 14))) + (x == 0) * rng.random((40, 20))
    b = np.einsum("kij,kj->ki", a, x)

    def least(a, b, c):
        rows = jo.Constraint(lambda x: a @ x, b, b)
        return jo.minimize(lambda x: c @ x, np.zeros(20, dtype), bounds=(0, None), constraints=rows)

    results = jax.vmap(least)(dtype(a), dtype(b), dtype(c))
    y, terms = np.array(results.multipliers[0], float), np.sum(abs(c) * x, axis=1)
    least_value, solved = np.sum(c * x, axis=1), np.array(results.success)
    assert np.all(abs(np.array(results.fun, float) - least_value) <= tolerance * terms)
    assert np.all((abs(np.sum(y * b, axis=1) - least_value) <= tolerance * terms)[solved])
    forces = np.einsum("kij,ki->kj", a, y), np.einsum("kij,ki->kj", a, abs(y))
    proved = solved & np.all(c - forces[0] >= -tolerance * (abs(c) + forces[1]), axis=1)
    assert proved.all()


def test_an_excursion_to_huge_values_excuses_no_violation():
    """The least of the largest of three exponentials, which a step can take to 1e100."""
    weights = np.array([1e-3, 0.1, 1, 1])

    def least(centres, x0):
        def above(x):
            return x[4] - jnp.exp((x[None, :4] - centres) ** 2 @ weights)

        return jo.minimize(lambda x: x[4], x0, constraints=jo.Constraint(above, 0))

    rng = np.random.default_rng(0)
    results = jax.vmap(least)(rng.normal(size=(1000, 3, 4)), 3 * rng.normal(size=(1000, 5)))
    assert results.success.mean() > 0.98 and not np.any(results.status == S.UNBOUNDED)
    assert np.all((results.violation <= 1e-6 * results.fun)[results.success])


def test_a_bound_just_short_of_a_pole_is_no_solution():
    """The flows of least delay through queues, where float32 has few points beside the pole."""
    rng = np.random.default_rng(0)
    rates = np.float32(100 * np.exp(rng.normal(size=(100, 5)) / 4))
    shares = np.where(np.arange(100)[:, None] < 50, 0, [1, 1, 1, 0.5, 0.5])

    def least(rates, x0, total):
        box, flow = (0, rates * np.float32(1 - 1e-6)), jo.Constraint(jnp.sum, total, total)
        return jo.minimize(lambda x: jnp.sum(x / (rates - x)), x0, bounds=box, constraints=flow)

    totals = np.float32(np.sum(rates * [1, 1, 1, 0.5, 0.5], axis=1))
    results = jax.vmap(least)(rates, np.float32(shares * rates), totals)
    assert results.success.all()
    spare = rates.sum(axis=1) - totals
    assert_allclose(results.fun, np.sum(rates**0.5, axis=1) ** 2 / spare - 5, rtol=1e-4)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-4)])
@pytest.mark.parametrize("utility", ["root", "entropy"])
def test_tiny_shares_beside_a_singular_bound(utility, dtype, tolerance):
    """Both have closed forms, with shares that span many powers of ten."""
    logs = (2 if utility == "root" else 8) * np.random.default_rng(0).normal(size=(200, 8))

    def least(logs):
        def loss(x):
            return -jnp.exp(logs) @ jnp.sqrt(x) if utility == "root" else x @ (jnp.log(x) - logs)

        box, budget = (1e-12 if utility == "root" else 1e-30, None), jo.Constraint(jnp.sum, 1, 1)
        return jo.minimize(loss, np.full(8, 0.1, dtype), bounds=box, constraints=budget)

    results = jax.vmap(least)(dtype(logs))
    assert results.success.all()
    root, entropy = np.linalg.norm(np.exp(logs), axis=1), scipy.special.logsumexp(logs, axis=1)
    expected = -root if utility == "root" else -entropy
    assert_allclose(results.fun, expected, rtol=tolerance, atol=tolerance)


def test_an_idle_pool_is_not_unbounded():
    """Haverly's pooling problem. Where nothing flows, the pool's quality has no effect."""

    def least(prices, x0):
        def rows(x):
            a, b, pool_x, pool_y, c_x, c_y, quality = x
            made_x, made_y = pool_x + c_x, pool_y + c_y
            return jnp.stack([
                a + b - pool_x - pool_y, quality * (pool_x + pool_y) - 3 * a - b,
                made_x - 100, quality * pool_x + 2 * c_x - 2.5 * made_x,
                made_y - 200, quality * pool_y + 2 * c_y - 1.5 * made_y,
            ])  # fmt: skip

        a, b, c, x, y = prices
        costs = jnp.stack([a, b, -x, -y, c - x, c - y, 0 * a])
        blend = jo.Constraint(rows, np.array([0, 0, -inf, -inf, -inf, -inf]), 0)
        return jo.minimize(lambda x: costs @ x, x0, bounds=(0, None), constraints=blend)

    rng = np.random.default_rng(0)
    prices = rng.normal(1, 0.1, (200, 5)) * [6, 16, 10, 9, 15]
    results = jax.vmap(least)(prices, 10 * abs(rng.normal(size=(200, 7))))
    assert results.success.all() and np.all(results.violation < 1e-8)


def test_a_weakly_active_constraint_is_no_plateau():
    """The largest hexagon of diameter one, by Graham; or a triangle that is gone round twice."""
    i, j = np.triu_indices(6, 1)

    def largest(x0):
        def area(x):
            return jnp.sum(x[:, 0] * jnp.roll(x[:, 1], -1) - x[:, 1] * jnp.roll(x[:, 0], -1)) / 2

        near = jo.Constraint(lambda x: jnp.sum((x[i] - x[j]) ** 2, axis=1), upper=1)
        return jo.maximize(area, x0, constraints=near)

    results = jax.vmap(largest)(np.random.default_rng(0).normal(size=(60, 6, 2)))
    twice = np.isclose(results.fun, 3**0.5 / 2)
    assert twice.sum() > 5 and np.array(results.success)[twice].all()
    assert np.isclose(results.fun, 0.674981, atol=1e-6).any()


def test_quadratic_programs_agree_with_scipy():
    @jax.jit
    def solved(hessian, gradient, matrix, lower, upper):
        none = jnp.zeros(11)
        return quadratic_program.solve(
            inverse_root(hessian), gradient, matrix, Box(lower, upper), none, none > 0
        )

    for rng in map(np.random.default_rng, range(20)):
        root, gradient, matrix = (rng.normal(size=shape) for shape in ((5, 5), 5, (6, 5)))
        matrix[5] = matrix[0] + matrix[1]
        rows, hessian = np.vstack([matrix, np.eye(5)]), root @ root.T + np.eye(5) / 10
        inside = rows @ rng.normal(size=5)
        lower, upper = inside - rng.random(11), inside + rng.random(11)
        lower[2] = upper[2] = inside[2]
        found = solved(hessian, gradient, matrix, lower, upper)
        peer = scipy.optimize.minimize(
            lambda d, h=hessian, g=gradient: g @ d + d @ h @ d / 2, np.zeros(5), tol=1e-13,
            constraints=list(map(scipy.optimize.LinearConstraint, rows, lower, upper)),
        )  # fmt: skip
        assert_allclose(found.step, peer.x, atol=1e-5)
        assert_allclose(gradient + hessian @ found.step + found.multipliers @ rows, 0, atol=1e-10)


def test_the_augmented_lagrangian_finds_a_least_time_and_shows_its_way_there():
    """A unit mass travels one unit, from rest to rest, with a force of at most one."""

    def defects(z):
        h, (p, v, u) = z["time"] / 10, z["path"]
        moves = (jnp.diff(y) - h * (rate[1:] + rate[:-1]) / 2 for y, rate in ((p, v), (v, u)))
        return jnp.concatenate([*moves, jnp.stack([p[0], v[0], p[-1] - 1, v[-1]])])

    start = {"time": 1.0, "path": np.outer([1, 0, 0], np.linspace(0, 1, 11))}
    reach = np.array([[inf], [inf], [1]])

    def solve(budget):
        return jo.minimize(
            lambda z: z["time"], start, method="augmented-lagrangian",
            bounds=jo.Bounds({"time": 0, "path": -reach}, {"time": inf, "path": reach}),
            constraints=jo.Constraint(defects, 0, 0), stop=jo.Stop(max_evals=budget),
        )  # fmt: skip

    whole, short, longer = map(solve, (100_000, 20, 60))
    # The force is 1, 0 at the middle node, and −1, which covers 24.5 h² in steps of h.
    assert whole.success and whole.fun == pytest.approx(10 / 24.5**0.5, rel=1e-6)
    assert short.status == longer.status == S.MAX_EVALS
    assert not np.allclose(short.x["path"], longer.x["path"])


def chosen_kkt_points(dtype, count, *, pressed, parallel=1.0, curved=1.0):
    """Convex problems with linear rows and their minimum at `solution`; the results and rows."""
    rng = np.random.default_rng(0)
    solution, rows = rng.normal(size=(count, 12)), np.maximum(rng.normal(size=(count, 9, 12)), 0)
    rows[:, 1] = rows[:, 0] + parallel * rows[:, 1]
    equal = np.arange(9) < rng.integers(0, 7, (count, 1))
    active, held = equal | (rng.random((count, 9)) < 0.4), rng.random((count, 12)) < pressed
    y = active * rng.uniform(0.2, 2, (count, 9))
    gradient = np.einsum("ki,kij->kj", y, rows) + held * rng.uniform(0.2, 2, (count, 12))
    lower, x0 = solution - 10 * ~held, solution + abs(rng.normal(size=(count, 12)))
    ends = np.where(active, 0, -1), np.where(equal, 0, inf)
    data = solution, rows, gradient, lower, x0, *ends, np.full(count, curved)
    return solve_at_kkt_point(*(dtype(part) for part in data)), solution, rows, gradient, held


@jax.jit
@jax.vmap
def solve_at_kkt_point(solution, rows, gradient, lower, x0, least, most, curved):
    return jo.minimize(
        lambda x: (gradient + curved * (x - solution)) @ (x - solution), x0,
        bounds=(lower, solution + 10),
        constraints=jo.Constraint(lambda x: rows @ (x - solution), least, most),
    )  # fmt: skip


@pytest.mark.parametrize("angle", [1e-4, 1e-5, 1e-6])
def test_nearly_parallel_rows_are_both_met(angle):
    results, solution, *_ = chosen_kkt_points(np.float64, 40, pressed=0.2, parallel=angle)
    assert results.success.all()
    assert_allclose(results.x, solution, atol=1e-9 / angle)  # A violation moves x by 1/angle.


@pytest.mark.parametrize("curved", [0.0, 1.0])
def test_the_multipliers_at_a_degenerate_vertex_balance_the_gradient(curved):
    results, _, rows, gradient, held = chosen_kkt_points(
        np.float32, 600, pressed=0.8, curved=curved
    )
    solved, y = np.array(results.success), np.array(results.multipliers[0], float)
    assert solved.mean() > 0.99 and np.all(abs(results.fun[solved]) < 4e-3)
    left = gradient - np.einsum("ki,kij->kj", y, rows)
    terms = 1 + gradient + np.einsum("ki,kij->kj", abs(y), rows)
    assert np.all((np.where(held, -left, abs(left)) < 0.02 * terms)[solved])
