"""Constraints through each entry point: their forms, derivatives, errors and misuse."""

import functools
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import jaxopt_local as jo
from benchmarks import constrained_problems, everyday_fits
from jaxopt_local._engine.vmap import side_by_side
from jaxopt_local._jax import control

KEY, X = jax.random.key(0), np.ones(3)


def on_ball(parameters, method=None, **options):
    """Minimise cᵀx over a ball of squared radius r, with x₂ ≥ floor and a row that is inactive."""
    c, r, floor = parameters[:3], parameters[3], parameters[4]
    rows = jo.Constraint(lambda x, c: {"ball": x @ x, "far": x[0]}, upper={"ball": r, "far": 9})
    bounds = jo.Bounds(jnp.array([-np.inf, -np.inf, 0], c.dtype).at[2].set(floor))
    result = jo.minimize(
        lambda x, c: c @ x, c / 9, (c,), constraints=rows, bounds=bounds, method=method, **options
    )
    return jnp.hstack([result.x, result.fun, *jax.tree.leaves(result.multipliers)])


def on_ball_exactly(parameters):
    c, r, floor = parameters[:3], parameters[3], parameters[4]
    radius, length = jnp.sqrt(r - floor**2), jnp.linalg.norm(c[:2])
    x = jnp.append(-radius * c[:2] / length, floor)
    return jnp.hstack([x, c @ x, -length / radius / 2, 0.0])


PARAMETERS = np.array([1.0, 2, 3, 4, -0.5])


@pytest.mark.parametrize(
    ("derivative", "method"),
    [(jax.hessian, "sqp"), (jax.jacfwd, "interior-point"), (jax.jacrev, "augmented-lagrangian")],
)
def test_derivatives_of_x_fun_and_multipliers(derivative, method):
    found = jax.jit(derivative(lambda p: on_ball(p, method)))(PARAMETERS)
    assert_allclose(found, jax.jit(derivative(on_ball_exactly))(PARAMETERS), atol=1e-6)


def test_a_batch_in_float32_with_a_failure_and_extreme_units(monkeypatch):
    monkeypatch.setattr(control, "by_platform", lambda cpu, accelerator: accelerator())
    monkeypatch.setattr(side_by_side, "_STEPS_A_TRIP", 1)
    batch = np.float32([PARAMETERS, PARAMETERS * [1, 1, 1, 1e-8, 1e-4], [1, 2, 3, -1, 0]])
    found = jax.jit(jax.vmap(jax.grad(lambda p: on_ball(p)[0])))(batch)
    expected = jax.jit(jax.vmap(jax.grad(lambda p: on_ball_exactly(p)[0])))(np.float64(batch[:2]))
    kept = np.array([0, 1, 3, 4])
    assert_allclose(found[:2, kept], expected[:, kept], rtol=1e-3)
    assert not found[2].any()


@pytest.mark.parametrize(
    "options",
    [
        {"constraints": jo.Constraint(jnp.prod, 1), "method": "interior-point"},
        {"constraints": jo.Constraint(jnp.prod, 1), "method": "augmented-lagrangian"},
        {"prox": jo.prox.L1(1)},
    ],
    ids=["interior-point and sqp", "augmented-lagrangian", "spectral and fista"],
)
def test_float32_beside_x64_lowers_for_accelerators(options, monkeypatch):
    monkeypatch.setattr(side_by_side, "_STEPS_A_TRIP", 1)
    batch = jax.jit(jax.vmap(lambda x: jo.minimize(bowl, x, **options).x))
    exported = jax.export.export(batch, platforms=("cuda", "tpu"))(np.ones((2, 3), np.float32))
    assert exported.out_avals[0].dtype == np.float32
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())


def test_scipys_forms_give_scipys_answer_and_are_named_in_the_report():
    def fun(x, target):
        return (x[0] - target) ** 2 + (x[1] - 2.5) ** 2 + x[2] ** 2

    constraints = [
        {"type": "ineq", "fun": lambda x, b: x[0] - 2 * x[1] + b, "args": (2,)},
        scipy.optimize.LinearConstraint([[1, 2, 0], [1, -2, 0]], ub=[6, 2]),
        scipy.optimize.LinearConstraint(scipy.sparse.csr_array([[0.0, 1, 1]]), -5, 5),
        scipy.optimize.NonlinearConstraint(lambda x: x[2] ** 3 + x[2], 2, 2),
    ]
    call = {"method": "SLSQP", "bounds": [(0, None)] * 3, "constraints": constraints}
    ours, peer = (
        o.minimize(fun, [2, 0, 0], (1,), options={"ftol": 1e-12}, **call)
        for o in (jo, scipy.optimize)
    )
    assert ours.success and "active: constraints[0], constraints[3]\n" in str(ours)
    assert_allclose(ours.x, peer.x, atol=1e-6)
    assert_allclose(np.hstack(ours.multipliers), [0.8, 0, 0, 0, 0.5], atol=1e-6)


def test_black_boxes_are_counted_and_kept_inside_the_bounds():
    calls = []

    def fun(x):
        calls.append(x)
        return x[0] * x[3] * x[:3].sum() + x[2]

    rows = jo.Constraint(jo.black_box(lambda x: [x.prod(), x @ x], 2), [25, 40], [None, 40])
    result = jo.minimize(jo.black_box(fun), [1, 5, 5, 1], bounds=(1, 5), constraints=rows)
    assert result.success and result.nfev == len(calls) < 400
    assert np.min(calls) >= 1 and np.max(calls) <= 5
    assert result.fun == pytest.approx(17.0140173, abs=1e-6)


@pytest.mark.parametrize("search", ["ras", "cross-entropy", "cma-es"])
def test_without_derivatives(search):
    found = on_ball(PARAMETERS, jo.AugmentedLagrangian(search), key=KEY)
    assert_allclose(found[:3], on_ball_exactly(PARAMETERS)[:3], atol=1e-3)
    assert_allclose(found[3], on_ball_exactly(PARAMETERS)[3], atol=1e-5)


def test_a_hundred_thousand_variables_need_no_matrix_nor_does_their_derivative(optimised):
    target = np.random.default_rng(0).normal(size=100_000)

    def projected(radius):
        pairs = jo.Constraint(lambda x: jnp.sum(x.reshape(-1, 2) ** 2, axis=1), upper=radius**2)
        result = jo.minimize(lambda x: jnp.sum((x - target) ** 2), 0 * target, constraints=pairs)
        return result.x, result.success

    x, slopes, success = jax.jvp(projected, (1.0,), (1.0,), has_aux=True)
    lengths = np.repeat(np.linalg.norm(target.reshape(-1, 2), axis=1), 2)
    assert success
    assert_allclose(x, target / np.maximum(lengths, 1), atol=1e-6)
    assert_allclose(slopes, np.where(lengths > 1, target / lengths, 0), atol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_regression_on_unix_time_reaches_its_minimum_whether_or_not_a_row_holds(dtype):
    @jax.jit
    def solve(design, y, ceiling):
        row = jo.Constraint(lambda p: p[2], upper=ceiling)
        return jo.minimize(lambda p: bowl(design @ p - y), np.zeros(3, dtype), constraints=row)

    for rng in map(np.random.default_rng, range(6)):
        days, ages = rng.uniform(0, 300, 60), rng.uniform(20, 70, 60)
        design = np.column_stack([np.ones(60), 1.7e9 + 86_400 * days, ages])
        y = 40 + days / 10 + ages + rng.normal(size=60)
        centred = np.column_stack([np.ones(60), days, ages])
        free = np.linalg.lstsq(centred, y)[1][0]
        held = np.linalg.lstsq(centred[:, :2], y - ages / 2)[1][0]
        for ceiling, least in (3, free), (0.5, held):
            result = solve(*map(dtype, (design, y, ceiling)))
            assert result.success, result
            assert bowl(design @ np.float64(result.x) - y) == pytest.approx(least, rel=1e-3)


def test_a_huge_misfit_at_the_start_excuses_none_at_the_end():
    family = everyday_fits.TUNING[1]
    stack = everyday_fits.cases(family, 40, np.float32)

    @jax.vmap
    def solve(case):
        row = jo.Constraint(lambda p: p[0][2], *[case.truth[2].astype(np.float32)] * 2)
        model = functools.partial(family.function, columns=case.columns, y=case.y)
        return jo.curve_fit(lambda _, p: model(p), None, case.y, (case.x0,), constraints=row)

    fits = solve(stack)
    assert fits.success.all()
    for cost, _, truth, (times, ages), y in zip(fits.cost, *stack, strict=True):
        times = np.float64(times)
        design = np.column_stack([np.ones(len(y)), (times - times.mean()) / times.std()])
        assert 2 * cost == pytest.approx(
            np.linalg.lstsq(design, y - truth[2] * ages)[1][0], rel=0.01
        )


def test_a_solve_ends_where_the_rows_that_hold_never_settle():
    (program,) = (p for p in constrained_problems.ALL_PUBLISHED if p.name == "116")
    case = constrained_problems.published(program)
    rows = jo.Constraint(lambda x: case.both(x)[1:], 0, case.row_upper)
    result = jo.minimize(
        lambda x: case.both(x)[0],
        case.x0,
        bounds=jo.Bounds(case.lower, case.upper),
        constraints=rows,
    )
    # The problem has several minima, which differ in the fifth digit.
    assert result.success and result.fun == pytest.approx(case.best, rel=1e-4)


def test_a_fit_under_a_constraint_has_the_errors_of_the_reduced_model():
    t = np.linspace(0, 1, 12)
    y = 0.3 + 0.7 * t**2 + 0.05 * np.sin(40 * t)
    rows = [jo.Constraint(lambda p: p[0] + p[1], 1, 1), jo.Constraint(lambda p: p[2], upper=9)]
    fit = jo.curve_fit(lambda t, a, b, c: a + b * t**c, t, y, X, constraints=rows)
    peer, cov = scipy.optimize.curve_fit(lambda t, b, c: 1 - b + b * t**c, t, y, X[:2])
    assert fit.success and fit.dof == 10
    assert_allclose(fit.x[1:], peer, rtol=1e-5)
    assert_allclose(fit.stderr, np.sqrt(np.diag(cov))[[0, 0, 1]], rtol=1e-4)


def growth(t, height, rate, middle):
    return height / (1 + jnp.exp(rate * (middle - t)))


def test_a_growth_curve_is_fitted_from_ones():
    t, steepness = np.linspace(0, 200, 60), jo.Constraint(lambda p: p[0] * p[1], upper=1000)
    for truth in ([500, 0.2, 40], [500, 0.05, 120]):
        fit = jo.curve_fit(growth, t, growth(t, *truth), X, constraints=steepness)
        assert fit.success
        assert_allclose(fit.x, truth, rtol=1e-6)


def test_a_fit_under_a_budget_keeps_its_second_start_and_the_budget():
    t, steepness = np.linspace(0, 200, 60), jo.Constraint(lambda p: p[0] * p[1], upper=1000)

    def fit(truth, budget):
        stop = jo.Stop(max_evals=budget)
        return jo.curve_fit(growth, t, growth(t, *truth), X, constraints=steepness, stop=stop)

    for truth in ([500, 0.2, 40], [500, 0.05, 120]):
        assert_allclose(fit(truth, 5000).x, truth, rtol=1e-6)
        for budget in (1, 2, 3, 15):
            short = fit(truth, budget)
            assert short.status == jo.Status.MAX_EVALS and 0 < short.nfev <= budget


def test_shares_that_sum_to_one_have_the_multinomial_covariance():
    counts = np.array([10.0, 30, 60])
    fit = jo.mle(lambda p: counts @ jnp.log(p), X, constraints=jo.Constraint(jnp.sum, 1, 1))
    shares = counts / 100
    assert_allclose(fit.cov, (np.diag(shares) - np.outer(shares, shares)) / 100, atol=1e-10)
    assert_allclose([fit.multipliers[0], fit.aic], [100, 4 - 2 * fit.fun])


class Line(eqx.Module):
    weights: jax.Array
    power: int = 1


def test_least_squares_on_a_model_with_a_callback_sees_a_changed_constraint():
    seen, total = [], [1.0]

    def watch(result):
        seen.append(result.violation)

    def residuals(model):
        return model.weights - 2

    rows = jo.Constraint(lambda model: jnp.sum(model.weights**model.power) - total[0], upper=0)
    for total[0] in (1.0, 3.0):
        result = jo.least_squares(residuals, Line(X), constraints=rows, callback=watch)
        assert_allclose(result.x.weights, total[0] / 3)
    assert seen and result.multipliers[0] == pytest.approx(-1)


def test_a_feasible_run_beats_an_infeasible_one():
    starts, band = np.array([-3.0, 1.5, 0.5]), jo.Constraint(lambda x: x**3, 1, 8)
    stop = jo.Stop(max_evals=1)
    result = jo.multistart(lambda x: x, starts, constraints=band, stop=stop, keep=2)
    assert result.x == 1.5 and list(result.runs.x) == [1.5, 0.5]
    assert "violated: constraints[0]" in str(jax.tree.map(lambda field: field[1], result.runs))


def test_the_infeasible_region_is_shaded():
    history = jo.History(np.eye(2), X[:2], X[:2], X[:2], -X[:2], X[0])
    result = jo.Result(X[:2], 0.0, None, True, 0, 2, 2, 2, history=history)
    ax = jo.plot.paths(jnp.sum, result, constraints=jo.Constraint(lambda x: x[0], upper=0.5))
    (shade,) = (c for c in ax.collections if c.get_gid() == "infeasible")
    assert shade.get_paths()[0].vertices[:, 0].min() == pytest.approx(0.5, abs=0.02)


def bowl(x):
    return x @ x


BALL = jo.Constraint(bowl, upper=1)
MISUSES = {
    "needs a function first": lambda: jo.Constraint(X, 0, 1),
    "lower, upper or both": lambda: jo.Constraint(bowl),
    "ends are crossed": lambda: jo.Constraint(bowl, 1, 0),
    "must be jo.Constraint": {"constraints": [bowl]},
    "'eq' or 'ineq'": {"constraints": {"type": "le", "fun": bowl}},
    "constraints[1] do not match": {"constraints": [BALL, jo.Constraint(jnp.sin, X[:2])]},
    "no slope to follow": {"constraints": jo.Constraint(lambda x: x > 0, 1)},
    "must return real numbers": {"constraints": jo.Constraint(lambda x: x * 1j, 1)},
    "jo.black_box(constraints[0])": {"constraints": jo.Constraint(np.linalg.norm, 1)},
    "2 columns": {"constraints": scipy.optimize.LinearConstraint([[1, 2]], 0)},
    "keep_feasible": {"constraints": scipy.optimize.LinearConstraint([X], 0, keep_feasible=True)},
    "cannot honour constraints": {"constraints": BALL, "method": "bfgs"},
    "Did you mean 'interior-point'": {"constraints": BALL, "method": "interior"},
    "needs a key": {"constraints": BALL, "method": jo.AugmentedLagrangian("ras")},
    "Use method='augmented-lagrangian'": lambda: jo.minimize(
        bowl, np.ones(100_000), constraints=BALL, method="sqp"
    ),
}


@pytest.mark.parametrize("cure", MISUSES)
def test_misuse_names_the_cure(cure):
    misuse = MISUSES[cure]
    with (
        jax.numpy_dtype_promotion("standard"),
        pytest.raises((TypeError, ValueError), match=re.escape(cure)),
    ):
        misuse() if callable(misuse) else jo.minimize(bowl, X, **misuse)


@pytest.mark.parametrize("method", [None, "interior-point", "augmented-lagrangian"])
def test_a_constraint_without_rows_is_ignored(method):
    matrix = np.zeros((0, 2))
    rules = [
        jo.Constraint(lambda x: matrix @ x, upper=np.zeros(0)),
        jo.Constraint(jnp.sum, lower=2),
        scipy.optimize.LinearConstraint(matrix, np.zeros(0), np.zeros(0)),
    ]
    result = jo.minimize(lambda x: x @ x, np.zeros(2), constraints=rules, method=method)
    assert result.success and [np.size(rows) for rows in result.multipliers] == [0, 1, 0]
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    alone = jo.minimize(lambda x: x @ x, np.ones(2), constraints=rules[0], method=method)
    assert alone.success and alone.fun < 1e-12


def test_infeasible_programs_in_raw_units_are_called_so():
    rng, count = np.random.default_rng(3), 100
    normals, shares = rng.normal(size=(count, 6, 5)), rng.random((count, 5))
    ends = np.einsum("bij,bj->bi", normals, rng.normal(size=(count, 5))) + rng.random((count, 6))
    # The last row contradicts a positive combination of the others.
    normals[:, 5] = -np.einsum("bi,bij->bj", shares, normals[:, :5])
    ends[:, 5] = -np.sum(shares * ends[:, :5], axis=1) - 1
    units, rows = 10 ** rng.uniform(-3, 3, (count, 5)), 10 ** rng.uniform(-3, 3, (count, 6))

    def solve(normals, ends, units, rows):
        rule = jo.Constraint(lambda x: rows * (normals @ (x / units)), upper=rows * ends)
        return jo.minimize(lambda x: jnp.sum((x / units - 1) ** 2), 0 * units, constraints=rule)

    result = jax.vmap(solve)(*map(np.float32, (normals, ends, units, rows)))
    assert np.all(result.status == jo.Status.INFEASIBLE), result.status
