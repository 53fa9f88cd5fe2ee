"""`least_squares`: answers, honest endings, bounds, losses and derivatives."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax

import jaxopt_local as jo
from jaxopt_local._formulations.losses import LOSSES, derivatives, softened

ROWS = 10
MATRIX_FREE = jo.LevenbergMarquardt(matrix_free=True)


class Case(NamedTuple):
    """Residuals of two variables a and b, and t = 1, ..., 10. No `x` and no `cost`: no solution."""

    residuals: object
    start: tuple
    x: tuple | None = None
    cost: float | None = None


def peak(a, b, t):
    return b * jnp.exp(-((t - a) ** 2))


CASES = {
    "rosenbrock": Case(lambda a, b, t: [10 * (b - a**2), 1 - a], (-1.2, 1), (1, 1)),
    "from zero": Case(lambda a, b, t: [10 * (b - a**2), 1 - a], (0, 0), (1, 1)),
    "already solved": Case(lambda a, b, t: [a**3, b], (0, 0), (0, 0)),
    "solved, with no slope": Case(lambda a, b, t: [(a - 50) ** 2, (b - 9) ** 2], (50, 9), (50, 9)),
    "singular root": Case(lambda a, b, t: [a**2, b - 1], (1, 3), cost=0),
    "far from the start": Case(lambda a, b, t: [a - 1e6, b - 2e-6, a * b - 2], (1, 1), (1e6, 2e-6)),
    "tiny variable": Case(
        lambda a, b, t: jnp.exp(1e15 * a * t / 9) - jnp.exp(t / 9) + b - 1, (0, 1), (1e-15, 1)
    ),
    "unequal weights": Case(lambda a, b, t: [1e5 * (a**2 - 2), b**3 - 8], (1, 1), (2**0.5, 2)),
    "constant residual": Case(
        lambda a, b, t: [a**2 - 2, b**3 - 8, 1e3 + 0 * a], (1, 1), (2**0.5, 2)
    ),
    "first trial is NaN": Case(
        lambda a, b, t: [jnp.log(a - 2.9) + 5, b - 1], (3, 1), (2.9 + np.exp(-5), 1)
    ),
    "singular minimum": Case(lambda a, b, t: [a**2 + 1, b - 1], (1, 3), cost=0.5),
    "start on a singular minimum": Case(lambda a, b, t: [a**2 + 1, b**2 + 1], (0, 0), (0, 0)),
    "start on a maximum": Case(lambda a, b, t: [(a - 1) ** 2 - 1, b], (1, 0), cost=0),
    "start on a saddle": Case(lambda a, b, t: [a * b - 1], (0, 0), cost=0),
    "equal terms": Case(
        lambda a, b, t: jnp.exp(-a * t) + jnp.exp(-b * t) - jnp.exp(-t / 5) - jnp.exp(-t),
        (1, 1),
        cost=0,
    ),
    "redundant": Case(lambda a, b, t: [a * b - 1, a * b - 3], (1, 5), cost=1),
    "unused": Case(lambda a, b, t: [a - 1, a - 3], (1, 5), (2, 5)),
    "jennrich-sampson": Case(
        lambda a, b, t: 2 + 2 * t - jnp.exp(t * a) - jnp.exp(t * b), (0.3, 0.4), cost=62.18109118
    ),
    "freudenstein-roth": Case(
        lambda a, b, t: [a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b],
        (0.5, -2),
        cost=24.49212684,
    ),
    "hidden offset": Case(
        lambda a, b, t: (300 + a * t + b) - (300 + t / 3 + (-1) ** t), (1, 1), cost=160 / 33
    ),
    "plateau": Case(lambda a, b, t: peak(a, b, t) - peak(5, 1, t), (1e5, 1)),
    "always NaN": Case(lambda a, b, t: [jnp.log(-1 - a**2), b], (1, 1)),
    "wall of NaN": Case(lambda a, b, t: [jnp.where(a < 2, a - 3, jnp.nan), b], (1, 1)),
    "beale": Case(
        lambda a, b, t: [1.5 - a + a * b, 2.25 - a + a * b**2, 2.625 - a + a * b**3],
        (1, 1),
        (3, 0.5),
    ),
}


def any_case(x, index, scale):
    def branch(case):
        def residuals():
            values = jnp.asarray(case.residuals(*x, jnp.arange(1, ROWS + 1, dtype=x.dtype)))
            return jnp.pad(values, (0, ROWS - len(values)))

        return residuals

    return scale * lax.switch(index, [branch(case) for case in CASES.values()])


def solve_case(name, dtype=np.float64, scale=1.0, start=None, **options):
    args = (np.asarray(list(CASES).index(name)), np.asarray(scale, dtype))
    return jo.least_squares(
        any_case, np.asarray(start or CASES[name].start, dtype), args, **options
    )


def check_case(name, result, scale=1.0):
    case, tolerance = CASES[name], 1e-7 if result.x.dtype == np.float64 else 1e-4
    assert bool(result.success) == (case.x is not None or case.cost is not None), result
    if case.x is not None:
        np.testing.assert_allclose(result.x, case.x, rtol=tolerance)
    if case.cost is not None:
        cost = np.sum((np.asarray(result.fun, float) / scale) ** 2) / 2
        np.testing.assert_allclose(cost, case.cost, rtol=tolerance, atol=tolerance**2)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e8])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_lm_succeeds_exactly_where_there_is_a_solution(name, dtype, scale):
    result = solve_case(name, dtype, scale)
    check_case(name, result, scale)
    assert result.nfev < (200 if result.success else 600)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    "method", ["gauss-newton", MATRIX_FREE], ids=["gauss-newton", "matrix-free"]
)
def test_the_other_forms(name, method):
    check_case(name, solve_case(name, method=method))


def test_a_matrix_free_fit_moves_variables_whose_columns_hold_equal_entries():
    pairs = np.random.default_rng(0).normal(size=(200, 2))
    result = jo.least_squares(
        lambda x: x[:, None] - pairs, np.ones(200), method=MATRIX_FREE, stop=jo.Stop(check=False)
    )
    assert result.success
    np.testing.assert_allclose(result.x, pairs.mean(axis=1), atol=1e-7)


def test_failures_name_their_cause():
    assert solve_case("plateau").status == jo.Status.STALLED
    assert solve_case("always NaN").status == jo.Status.NON_FINITE
    assert solve_case("wall of NaN").status in (jo.Status.NO_MINIMUM, jo.Status.STALLED)


def test_a_valley_that_leads_to_infinity_is_no_success():
    result = solve_case("beale", start=(10, 10), method=jo.LevenbergMarquardt(scaling="size"))
    assert result.status in (jo.Status.NO_MINIMUM, jo.Status.STALLED) and abs(result.x[0]) > 1e6
    # The default's attempts find where the valley goes on.
    check_case("beale", solve_case("beale", start=(10, 10)))


def test_the_mirror_image_of_a_best_point_at_zero_is_zero():
    seen = []

    def line(t, slope):
        jax.debug.callback(seen.append, slope)
        return slope * t

    # No better than a constant, so every attempt is made.
    fit = jo.curve_fit(line, np.array([-1.0, 0, 1]), np.array([1.0, 2, 1]), [0.0])
    assert fit.x == 0 and np.isfinite(seen).all()


def test_without_a_check_there_is_one_attempt():
    unchecked = jo.Stop(check=False)
    assert solve_case("rosenbrock", stop=unchecked).status == jo.Status.UNCHECKED

    def valley(x):
        return [1e3 * (x[1] - jnp.sin(x[0])), 30 - x[0]]

    # A crawl that outlasts the 400 evaluations of an attempt is no reason to halt.
    crawl = jo.least_squares(valley, [0.0, 0.0], stop=unchecked)
    assert crawl.status == jo.Status.UNCHECKED and crawl.nfev > 400
    np.testing.assert_allclose(crawl.x[0], 30)


def test_a_saddle_where_the_jacobian_has_full_rank_is_left():
    """By symmetry, Gauss-Newton steps keep one peak midway between two."""
    t = np.linspace(-3, 3, 61)

    def residuals(p):
        return peak(p[0], p[1], t) - peak(-1.5, 1, t) - peak(1.5, 1, t)

    result = jo.least_squares(residuals, [0.0, 1.0])
    assert result.success and abs(result.x[0]) > 1.4


@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_a_model_that_saturates_into_a_constant_is_no_success(form):
    count = 150 if form == "sparse" else 5
    heights = np.float32(1e4 * np.random.default_rng(0).uniform(0.5, 2, count))
    rows = np.kron(np.eye(count), np.ones((10, 1)))
    options = {"jac_sparsity": np.c_[rows, rows, np.ones(10 * count)] > 0}
    if form == "dense":
        options = {"method": jo.LevenbergMarquardt(scaling="jacobian", radius=100.0)}

    def decays(p, t):
        return p[:count, None] * jnp.exp(-p[-1] * t)[None, :] + p[count:-1, None]

    def residuals(p, t, y):
        return (decays(p, t) - y).ravel()

    truth = np.float32([*heights, *heights[::-1] / 2, 2])
    for first in (0, 0.1):
        t = np.linspace(first, 1, 10, dtype=np.float32)
        result = jo.least_squares(residuals, np.ones_like(truth), (t, decays(truth, t)), **options)
        assert not result.success or result.x[-1] == pytest.approx(2, rel=1e-3)


def linear(x, matrix, rhs):
    return matrix @ x - rhs


@pytest.mark.parametrize(
    ("shape", "method"),
    [((12, 8), None), ((40, 24), None), ((12, 8), MATRIX_FREE)],
    ids=["small", "library", "matrix-free"],
)
def test_bounded_problems_with_correlated_variables_agree_with_scipy(shape, method):
    rng, (m, n) = np.random.default_rng(0), shape
    for _ in range(30):
        matrix = rng.normal(size=shape) * 10 ** rng.uniform(-3, 0, n) @ rng.normal(size=(n, n))
        lower = np.where(rng.random(n) < 0.2, -np.inf, -rng.random(n) * rng.integers(2))
        upper = np.where(rng.random(n) < 0.3, np.inf, rng.random(n))
        rhs, start = rng.normal(size=m), rng.normal(size=n)
        result = jo.least_squares(
            linear, start, (matrix, rhs), bounds=jo.Bounds(lower, upper), method=method
        )
        known = scipy.optimize.lsq_linear(matrix, rhs, (lower, upper), "bvls", 1e-14, max_iter=999)
        assert result.success and result.nfev < 50
        np.testing.assert_allclose(result.x, known.x, rtol=1e-5, atol=1e-7)
        np.testing.assert_array_equal(result.x == lower, known.active_mask < 0)


def test_a_minimum_on_a_bound_where_the_slope_is_infinite():
    def residuals(x):
        return [jnp.sqrt(x[0]) + 1, x[1] ** 2 - 4 + x[0]]

    result = jo.least_squares(residuals, [1.0, 1.0], bounds=(0, None))
    assert result.success
    np.testing.assert_allclose(result.x, [0, 2], atol=1e-10)


def test_an_underdetermined_pytree_with_complex_residuals_and_aux():
    def residuals(x):
        return {"sum": jnp.sum(x["a"] * x["b"]) - 3, "z": x["z"] ** 2 + 4}, x

    start = {"a": np.ones(5), "b": np.arange(5), "z": 1 + 1j}
    result = jo.least_squares(residuals, start, has_aux=True, method="trf")
    assert result.success and result.cost < 1e-28
    np.testing.assert_allclose(result.x["z"], 2j, atol=1e-14)
    assert result.fun["z"].dtype == complex and result.jac.shape == (3, 12)
    chex.assert_trees_all_equal(result.aux, result.x)


def test_a_large_problem_is_solved_without_its_jacobian():
    def residuals(x):
        return (3 - 2 * x) * x - jnp.pad(x[:-1], (1, 0)) - 2 * jnp.pad(x[1:], (0, 1)) + 1

    result = jo.least_squares(residuals, -np.ones(50_000))
    assert result.success and result.jac is None
    assert np.abs(result.fun).max() < 1e-12
    with pytest.raises(ValueError, match="would not fit in memory"):
        jo.least_squares(residuals, -np.ones(50_000), method="gauss-newton")


TIMES = np.linspace(0, 4, 30)
COUNTS = 2 * np.exp(-TIMES) + 0.05 * np.random.default_rng(0).normal(size=30)


def decay(p, counts, *_):
    return p[0] * jnp.exp(-p[1] * TIMES) - counts


def test_an_ordinary_fit_spends_no_evaluations_on_a_check():
    checked, unchecked = (
        jo.least_squares(decay, [1.0, 2.0], (COUNTS,), stop=jo.Stop(check=check))
        for check in (True, False)
    )
    assert checked.status == jo.Status.CONVERGED and checked.nfev == unchecked.nfev
    np.testing.assert_allclose(checked.jac.T @ checked.fun, 0, atol=1e-8)


def test_a_wrong_jacobian_never_gives_a_wrong_success():
    def jacobian(p, _, faults):
        sign, power, offset = faults
        shape = jnp.exp(-p[1] * TIMES)
        return jnp.stack([shape + offset, -sign * p[0] * TIMES**power * shape], axis=1)

    def solve(*faults):
        return jo.least_squares(decay, [1.0, 2.0], (COUNTS, np.array(faults)), jac=jacobian)

    right = solve(1.0, 1.0, 0.0)
    assert right.success
    np.testing.assert_allclose(right.jac.T @ right.fun, 0, atol=1e-9)
    for faults in [(-1.0, 1.0, 0.0), (0.0, 1.0, 0.0), (1.0, 2.0, 0.0), (1.0, 1.0, 0.1)]:
        assert not solve(*faults).success


RHO = {
    "soft_l1": lambda z: 2 * (np.sqrt(1 + z) - 1),
    "huber": lambda z: np.where(z <= 1, z, 2 * np.sqrt(z) - 1),
    "cauchy": np.log1p,
    "arctan": np.arctan,
}


@pytest.mark.parametrize("loss", LOSSES[1:])
def test_losses_are_scipys(loss):
    r, scale = np.array([0, 1e-4, -1.1e-3, 0.3, -0.7, 40]), 0.5
    both = jax.jit(lambda r: (softened(loss, r, scale), derivatives(loss, r, scale)[1]))
    value, curvature = both(r)

    def cost(r):
        return scale**2 * RHO[loss]((r / scale) ** 2) / 2

    np.testing.assert_allclose(value**2 / 2, cost(r), rtol=1e-8)
    second = (cost(r + 1e-3) - 2 * cost(r) + cost(r - 1e-3)) / 1e-6
    np.testing.assert_allclose(curvature, second, atol=1e-4)


def test_a_black_box_is_called_exactly_nfev_times_and_within_bounds():
    calls = []

    def residuals(p):
        calls.append(p)
        return p[0] * np.exp(-p[1] * TIMES) - COUNTS

    box = jo.Bounds([0, 0], [1.5, 5])
    result = jo.least_squares(jo.black_box(residuals, 30), [1.0, 2.0], bounds=box)
    assert result.success and int(result.nfev) == len(calls)
    assert np.all((np.array(calls) >= box.lower) & (np.array(calls) <= box.upper))
    known = scipy.optimize.least_squares(residuals, [1, 2], bounds=([0, 0], [1.5, 5]), ftol=1e-15)
    np.testing.assert_allclose(result.x, known.x, rtol=1e-6)


def test_pure_gauss_newton_takes_the_textbook_steps():
    method = jo.GaussNewton(line_search=jo.FixedStep(1.0))
    result = jo.least_squares(
        lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1], method=method, history=2
    )
    np.testing.assert_allclose(result.history.x, [[1, -3.84], [1, 1]])


def test_derivatives_are_exact_where_residuals_are_not_zero():
    # The cost of (x² − a, x) is least at √(a − ½), where the residuals are not zero.
    def solution(a):
        return jo.least_squares(lambda x: [x**2 - a, x], 2.0).x

    first, second = jax.jit(jax.value_and_grad(jax.grad(solution)))(2.0)
    np.testing.assert_allclose([first, second], [0.5 * 1.5**-0.5, -0.25 * 1.5**-1.5], rtol=1e-8)


def test_multistart_finds_the_right_frequency():
    def residuals(x):
        return jnp.sin(x * TIMES) - np.sin(7 * TIMES)

    result = jo.multistart(residuals, np.linspace(1, 12, 16), solve=jo.least_squares)
    np.testing.assert_allclose(result.x, 7)
    assert len(result.minima()) > 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "l1"}, "loss must be one of"),
        ({"f_scale": 0}, "f_scale must be one positive"),
        ({"method": "gauss-newtn"}, "Did you mean 'gauss-newton'"),
        ({"method": jo.BFGS()}, "is for minimize, not least_squares"),
        ({"jac": lambda p, _: jnp.ones((2, 30))}, r"shape \(30, 2\)"),
    ],
)
def test_misuse(options, message):
    with pytest.raises(ValueError, match=message):
        jo.least_squares(decay, [1.0, 1.0], (COUNTS,), **options)
