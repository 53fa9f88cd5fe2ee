"""Calls written for SciPy run here with `jax.numpy` for `numpy`, and give SciPy's answers."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxopt_local as jo
from jaxopt_local._entry import equations
from jaxopt_local._tasks import minimisers, scalar_solve
from jaxopt_local._tasks.constrained import CONSTRAINED

START = [1.3, 0.7, 0.8, 1.9, 1.2]
T = np.linspace(0, 4, 50)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.1 * np.sin(50 * T)


def rosen(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def slope(x):
    return jax.grad(rosen)(jnp.asarray(x))


def with_slope(x):
    return rosen(x), slope(x)


def decay(t, a, b, c):
    return a * jnp.exp(-b * t) + c


def valley(x, steepness=10):
    return jnp.array([steepness * (x[1] - x[0] ** 2), 1 - x[0]])


def system(x):
    return [x[0] + (x[0] - x[1]) ** 3 / 2 - 1, (x[1] - x[0]) ** 3 / 2 + x[1]]


def cubic(x):
    return x**3 - 1, 3 * x**2, 6 * x


CALLS = {
    "simplex": lambda o: o.minimize(rosen, START, method="Nelder-Mead", tol=1e-8).x,
    "options": lambda o: o.minimize(rosen, START, (), "BFGS", slope, options={"gtol": 1e-8}).x,
    "jac=True": lambda o: (
        o.minimize(with_slope, START[:2], jac=True, bounds=((0, 0.5), (0, None)), tol=1e-12).x
    ),
    "kwargs": lambda o: (
        o.least_squares(
            valley, [2, 2], bounds=([-np.inf, 1.5], np.inf), kwargs={"steepness": 5}, x_scale="jac"
        ).x
    ),
    "robust": lambda o: (
        o.least_squares(
            lambda p, t, y: decay(t, *p) - y,
            [1, 1, 0],
            loss="cauchy",
            f_scale=0.1,
            args=(T, Y),
            ftol=1e-12,
        ).x
    ),
    "brentq": lambda o: o.root_scalar(lambda x: x**3 - 1, bracket=[0, 3], method="brentq").root,
    "krylov": lambda o: (
        o.root(lambda u: 3 * u - jnp.roll(u, 1) - jnp.cos(u) - T, 0 * T, method="krylov").x
    ),
    "fixed point": lambda o: (lambda found: getattr(found, "x", found))(
        o.fixed_point(
            lambda x, a, b: jnp.sqrt(a / (x + b)),
            [1.2, 1.3],
            args=(np.array([10, 12.0]), np.array([3, 5.0])),
        )
    ),
    "no p0": lambda o: np.vstack([*o.curve_fit(decay, T, Y)]),
    "no p0, in a box": lambda o: next(iter(o.curve_fit(decay, T, Y, bounds=(0, [3, 1, 0.6])))),
    "optimality": lambda o: (lambda r: [r["cost"], *r.grad, *r.active_mask, r.optimality < 1e-5])(
        o.least_squares(
            valley, [2, 2], bounds=([-np.inf, 1.5], np.inf), kwargs={"steepness": 5}, ftol=1e-15
        )
    ),
    "no bracket": lambda o: o.minimize_scalar(lambda x: (x - 2) * x * (x + 2) ** 2).x,
    "root": lambda o: o.root(system, [0, 0], method="hybr", tol=1e-10).x,
    "halley": lambda o: (
        o.root_scalar(cubic, x0=0.2, fprime=True, fprime2=True, method="halley").root
    ),
    "bounded": lambda o: (
        o.minimize_scalar(
            lambda x: (x - 2) * x * (x + 2) ** 2,
            bounds=(-3, -1),
            method="bounded",
            options={"xatol": 1e-7},
        ).x
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_pasted_call_gives_scipys_answer(name):
    assert_allclose(CALLS[name](jo), CALLS[name](scipy.optimize), rtol=1e-4, atol=1e-7)


def test_budgets_and_disp(capsys):
    options = {"gtol": 1e-8, "maxiter": 3, "disp": True}
    result = jo.minimize(rosen, START, jac=slope, method="BFGS", options=options)
    assert (result.nit, result.status) == (3, jo.Status.MAX_STEPS)
    assert "MAX_STEPS" in capsys.readouterr().out


def test_an_unknown_option_warns_as_in_scipy():
    with pytest.warns(UserWarning, match="'maxitr'.*'maxiter'") as caught:
        jax.eval_shape(lambda: jo.minimize(rosen, START, options={"maxitr": 3}))
    assert caught[0].filename == __file__


def test_tol_among_the_options_is_not_the_keyword():
    given = {"method": "nelder-mead", "options": {"tol": 1e-3}}
    with pytest.warns(UserWarning, match="'tol' has no effect"):
        jax.eval_shape(lambda: jo.mle(lambda x: -rosen(x), START, **given))


@pytest.mark.parametrize("names", [("fprime", "jac"), ("jac", "fprime")])
@pytest.mark.parametrize("order", [1, -1])
def test_a_spelling_that_is_none_does_not_hide_the_other(names, order):
    given = dict(list(zip(names, (lambda x: jnp.ones(3), None), strict=True))[::order])
    with pytest.raises(ValueError, match="jac must return one number"):
        jo.root_scalar(jnp.sin, x0=1.0, method="newton", **given)


def test_full_output():
    def fit():
        *numbers, _, code = jo.curve_fit(decay, T, Y, maxfev=50, full_output=True)
        return *numbers, code

    popt, pcov, details, _ = jax.eval_shape(fit)
    assert (popt.shape, pcov.shape, details["fvec"].shape) == ((3,), (3, 3), T.shape)


@pytest.mark.parametrize(
    ("function", "catalogue"),
    [
        ("minimize", minimisers.MINIMISERS),
        ("root", equations.ROOT_FINDERS),
        ("root_scalar", scalar_solve.SCALAR_ROOT_FINDERS),
        ("minimize_scalar", scalar_solve.SCALAR_MINIMISERS),
    ],
)
def test_each_of_scipys_methods_has_a_counterpart(function, catalogue):
    lines = scipy.optimize.show_options(function, disp=False).splitlines()
    names = [name for name, rule in zip(lines, lines[1:]) if name and rule == "=" * len(name)]  # noqa: B905, RUF007
    assert len(names) >= 3
    assert all(catalogue.knows(name) or CONSTRAINED.knows(name) for name in names)


@pytest.mark.parametrize("name", ["minimize", "maximize", "mle", "root", "fixed_point", "stepper"])
def test_an_unknown_keyword_names_the_function_and_the_nearest(name):
    with pytest.raises(TypeError, match=rf"^{name}\(\).*'bonds'.*'bounds'"):
        getattr(jo, name)(rosen, START, bonds=(0, 1))


def test_an_unknown_keyword_of_multistart():
    with pytest.raises(TypeError, match=r"^multistart\(\).*'polish'"):
        jo.multistart(rosen, np.ones((2, 2)), polsh=True)


def test_a_fit_reads_two_corners_as_lower_and_upper():
    def line(t, a, b):
        return a + b * t

    with warnings.catch_warnings(action="error"):
        for bounds in ([(0, 0), (10, 10)], ([0, 0], [10, 10])):
            assert_allclose(jo.curve_fit(line, T, 2 + 3 * T, [1, 1], bounds=bounds).x, [2, 3])


def test_the_end_of_a_bracket_is_named():
    def solve(upper):
        return jo.minimize_scalar(parabola, bracket=(0.0, upper))

    assert solve(1.0).x == 1 and "bracket's end" in solve(1.0).message
    assert "bracket" not in solve(9.0).message


def parabola(x):
    return (x - 5) ** 2


def line(t, a, b):
    return a + b * t


def tiny_bowl(x):
    return (((x - np.array([3e-6, 1e-6])) * 1e6) ** 2).sum()


def shifted(x, a, b):
    return jnp.array([x[0] - a, x[1] - b])


def boxed(o, fun, **shape):
    return jo.black_box(fun, **shape) if o is jo else fun


def numpy_valley(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), np.array([[-20 * x[0], 10], [-1, 0]])


MEANINGS = {
    "an absolute ftol": lambda o: (
        o.minimize(lambda x: 1e6 + rosen(x), [-1.2, 1], method="SLSQP", options={"ftol": 1e-9}).x
    ),
    "the same under constraints": lambda o: (
        o.minimize(
            lambda x: 1e6 + rosen(x),
            [-1.2, 1],
            constraints={"type": "ineq", "fun": lambda x: 9 - x @ x},
            jac=slope,
            options={"ftol": 1e-9},
        ).x
    ),
    "both settle": lambda o: (
        1e6 * o.minimize(tiny_bowl, [1e-6] * 2, method="Nelder-Mead", tol=1e-6).x
    ),
    "Powell's are relative": lambda o: (
        1e6 * o.minimize(lambda x: 1e-9 * tiny_bowl(x), [1e-6] * 2, method="Powell", tol=1e-4).x
    ),
    "Brent's is relative": lambda o: (
        1e7 * o.minimize_scalar(lambda x: jnp.cosh(1e7 * x - 3), bracket=(0, 9e-7), tol=1e-3).x
    ),
    "max_nfev": lambda o: (
        o.least_squares(boxed(o, lambda x: x**3 - 8, shape=12), np.ones(12), max_nfev=20).x
    ),
    "col_deriv of a root": lambda o: (
        o.root(valley, [2.0, 2], jac=lambda x: jax.jacfwd(valley)(x).T, options={"col_deriv": 1}).x
    ),
    "col_deriv of a fit": lambda o: o.curve_fit(
        line, T, Y, [1, 1], jac=lambda t, a, b: jnp.stack([0 * t + 1, t]), col_deriv=True
    )[0],
    "a tuple start": lambda o: o.minimize(rosen, (1.3, 0.7)).x,
    "a scalar start": lambda o: o.root(lambda x: [x[0] ** 3 - 8], 1).x,
    "a tuple for a black box": lambda o: o.minimize(boxed(o, rosen), (1.3, 0.7)).x,
    "a tuple and a matrix": lambda o: (
        o.minimize(
            lambda x: x[0] ** 2 + x[1] ** 2,
            (2, 0),
            constraints=scipy.optimize.LinearConstraint([[1, 2]], 1, 1),
        ).x
    ),
    "a list of args": lambda o: o.least_squares(shifted, [0, 0], args=[2.0, 3.0]).x,
    "an array of args": lambda o: (
        o.minimize(
            rosen, [0, 0], constraints={"type": "eq", "fun": shifted, "args": np.array([2.0, 3.0])}
        ).x
    ),
    "one pair for all": lambda o: o.minimize(rosen, [0.1] * 3, bounds=[(0, 0.5)]).x,
    "zipped bounds": lambda o: (
        o.minimize(rosen, [0.1] * 2, bounds=zip([0, 0.1], [0.5, 2], strict=True)).x
    ),
    "ydata=0": lambda o: o.curve_fit(lambda t, a, b: line(t, a, b) - Y, T, 0)[0],
    "get and in": lambda o: (
        lambda r: [*r.get("x"), r.get("nothing", 7), "fun" in r, "nothing" in r]
    )(o.minimize(rosen, [1.3, 0.7])),
    "a black box and its gradient": lambda o: (
        o.minimize(
            boxed(o, lambda x: (scipy.optimize.rosen(x), scipy.optimize.rosen_der(x))),
            [1.3, 0.7],
            jac=True,
        ).x
    ),
    "a black box and its Jacobian": lambda o: (
        o.root(boxed(o, numpy_valley, shape=2), [2, 2], jac=True).x
    ),
    "a black box without p0": lambda o: o.curve_fit(boxed(o, line, shape=T.shape), T, Y)[0],
}


@pytest.mark.parametrize("name", MEANINGS)
def test_a_spelling_has_scipys_meaning(name):
    assert_allclose(MEANINGS[name](jo), MEANINGS[name](scipy.optimize), rtol=2e-3)


def test_powell_honours_constraints():
    rule = {"type": "eq", "fun": lambda x: x[0] + x[1] - 2}
    result = jo.minimize(lambda x: x @ x, [2.0, 0.5], method="Powell", constraints=rule)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-4)


def test_a_callbacks_number_is_ignored_and_its_keyword_is_honoured():
    values = []

    def callback(*, intermediate_result):
        values.append(intermediate_result.fun)
        return jnp.asarray(intermediate_result.fun)

    result = jo.minimize(rosen, [-1.2, 1.0], callback=callback)
    assert result.success and len(values) == result.nit and values[-1] < 1e-10 < values[0]


def test_a_failed_fit_warns_when_it_is_unpacked():
    with warnings.catch_warnings(action="error"):
        _, _ = jo.curve_fit(decay, T, Y, maxfev=500)
        failed = jo.curve_fit(decay, T, Y, maxfev=3)
    with pytest.warns(UserWarning, match="failed.*evaluations") as caught:
        _, _ = failed
    assert caught[0].filename == __file__


def test_the_error_for_numpy_code_names_the_whole_cure():
    def fills(x):
        out = np.zeros(2)
        out[0] = x[0]
        return out

    with pytest.raises(TypeError, match=r"black_box\(fun\), with shape="):
        jo.root(fills, [1.0, 1.0])
    with pytest.raises(TypeError, match=r"black_box\(model, shape=np.shape\(ydata\)\)"):
        jo.curve_fit(lambda t, a: np.exp(a * t), T, Y, [1.0])
