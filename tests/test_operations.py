"""The size of a program, which predicts its first call and has no noise. Budgets only go down."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_local as jo
from jaxopt_local._engine.vmap import one_kernel
from jaxopt_local._jax.programs import equations

T, X0 = np.linspace(0, 4, 40), np.arange(1.0, 5.0)
Y = 2 * np.exp(-T) + 0.5 * np.exp(-3 * T)
UNCHECKED, KEY = jo.Stop(check=False), jax.random.key(0)
IN_A_BOX = {"bounds": (0.0, 5.0), "key": KEY}
# For each copy of a model, JAX 0.10 takes the parameters apart one by one.
SLICES = 32 if jax.__version_info__[:2] == (0, 10) else 0


def operations(jaxpr):
    total = 0
    for equation in jaxpr.eqns:
        params = [v for p in equation.params.values() for v in (p if type(p) is tuple else (p,))]
        inner = sum(operations(value) for value in params if hasattr(value, "eqns"))
        # A helper such as jnp.where is one operation.
        total += 1 if equation.primitive.name == "jit" and inner < 12 else 1 + inner
    return total


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def minimize(**options):
    return lambda x: jo.minimize(rosenbrock, x, **options)


def curve_fit(**options):
    def decays(t, a, b, c, d):
        return a * jnp.exp(-b * t) + c * jnp.exp(-d * t)

    return lambda x: jo.curve_fit(decays, T, Y, x, **options)


def root(**options):
    return lambda x: jo.root(lambda x: x**3 + jnp.roll(x, 1) - 3, x, **options)


BUDGETS = {
    "minimize": (minimize(), 795),
    "minimize, unchecked": (minimize(stop=UNCHECKED), 338),
    "minimize, bounds": (minimize(bounds=(0.0, 5.0)), 939),
    "minimize, constraints": (minimize(constraints=jo.Constraint(lambda x: x @ x, upper=1)), 2152),
    # Global search.
    "hops": (lambda x: jo.multistart(rosenbrock, x[None], hops=9, key=KEY), 1154),
    "differential-evolution": (minimize(method="differential-evolution", **IN_A_BOX), 966),
    "quadratic-model": (minimize(method="quadratic-model", **IN_A_BOX), 1018),
    # Non-smooth terms.
    "minimize, prox": (minimize(prox=jo.prox.L1(0.1)), 725),
    # Fits.
    "curve_fit": (curve_fit(), 1290 + 2 * SLICES),
    "curve_fit, unchecked": (curve_fit(stop=UNCHECKED), 706 + SLICES),
    # Equations.
    "root": (root(), 742),
    "root, unchecked": (root(stop=UNCHECKED), 463),
}


@pytest.mark.parametrize(("solve", "budget"), BUDGETS.values(), ids=BUDGETS)
def test_a_solve_keeps_to_its_budget_of_operations(solve, budget, monkeypatch):
    # With the mark, JAX 0.10 holds the solve once for each platform, and compiles one of them.
    monkeypatch.setattr(one_kernel, "_NEEDS_MARK", False)
    assert operations(jax.make_jaxpr(solve)(X0)) <= budget


def likelihood(**options):
    def loglik(p):
        return -((Y - p[0] * jnp.exp(-p[1] * T) - p[2]) ** 2) / (2 * p[3]) - jnp.log(p[3]) / 2

    return lambda x: jo.mle(loglik, x, **options)


@pytest.mark.parametrize("fit", [curve_fit, likelihood])
@pytest.mark.parametrize("constraints", [None, jo.Constraint(lambda x: x @ x, upper=50)])
def test_profiles_at_most_double_a_fit(fit, constraints, monkeypatch):
    monkeypatch.setattr(one_kernel, "_NEEDS_MARK", False)
    plain, profiled = (
        operations(jax.make_jaxpr(fit(constraints=constraints, intervals=intervals))(X0))
        for intervals in (None, "profile")
    )
    assert plain < profiled <= 2 * plain


@pytest.mark.parametrize("n", [4, 300])
@pytest.mark.parametrize("solver", [jo.minimize, jo.least_squares, jo.root])
def test_the_function_stands_twice_and_has_no_second_derivative(solver, n, monkeypatch):
    monkeypatch.setattr(one_kernel, "_NEEDS_MARK", False)

    @jax.custom_jvp
    def slope(x):
        return jnp.cos(x)

    @slope.defjvp
    def refuse(*_):
        raise AssertionError("A second derivative was taken.")

    wave = jax.custom_jvp(lambda x: jnp.sin(x))
    wave.defjvps(lambda change, _, x: change * slope(x))

    def fun(x):
        return jnp.sum(wave(x)) if solver is jo.minimize else wave(x)

    program = jax.make_jaxpr(lambda x: solver(fun, x).x)(np.ones(n))
    assert 0 < sum(step.primitive.name == "sin" for step in equations(program)) <= 2
