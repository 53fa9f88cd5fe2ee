import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxopt_local as jo
from benchmarks.equation_problems import APS
from jaxopt_local import Status

ROOT2 = np.sqrt(2)

# A function, a bracket, and the root or the status.
BRACKETED = {
    "plain": (lambda x: x * x - 2, (0, 2), ROOT2),
    "reversed": (lambda x: x * x - 2, (2, 0), ROOT2),
    "exact hit": (lambda x: x - 0.5, (0, 1), 0.5),
    "at an end": (lambda x: x - 1, (1, 3), 1),
    "tiny": (lambda x: jnp.cbrt(x) - 1e-100, (-1, 2), 1e-300),
    "huge": (lambda x: jnp.log(x) - np.log(1e300), (1, 1.7e308), 1e300),
    "widest": (lambda x: jnp.arctan(x - 3), (-1.7e308, 1.7e308), 3),
    "infinite end": (lambda x: x * x - 2, (0, np.inf), ROOT2),
    "products underflow": (lambda x: 1e-200 * (x * x - 2), (0, 2), ROOT2),
    "triple at zero": (lambda x: x**3, (-1, 2), 0),
    "faint ends": (lambda x: (x - 0.3) * jnp.exp(-x * x), (-8, 9), 0.3),
    "staircase": (lambda x: jnp.round(x * 1e8) / 1e8 - 0.3123456781234, (0, 1), 0.312345678),
    "undefined end": (jnp.log, (-2, 3), 1),
    "undefined middle": (lambda x: x / x * (x + 0.25), (-1, 1), -0.25),
    "pole": (jnp.tan, (1, 2), Status.DISCONTINUITY),
    "pole among large values": (
        lambda x: jnp.exp(20 * x) / (x - 0.3),
        (0, 3),
        Status.DISCONTINUITY,
    ),
    "jump": (lambda x: jnp.where(x > 0.3, 1.0, -1.0) + x / 3, (0, 1), Status.DISCONTINUITY),
    "same sign": (lambda x: x * x + 1, (-1, 2), Status.NO_BRACKET),
    "NaN bracket": (lambda x: x, (np.nan, 1), Status.NO_BRACKET),
    "always NaN": (lambda x: x * jnp.nan, (0, 1), Status.NON_FINITE),
}

# A function, a start, and the root; None if there is none.
STARTED = {
    "plain": (lambda x: x * x - 2, 1, ROOT2),
    "at the root": (lambda x: x * x - 2, ROOT2, ROOT2),
    "solved with no slope": (lambda x: x**3, 0, 0),
    "no slope": (lambda x: (x - 1) ** 2 - 1, 1, 2),
    "overshoots": (lambda x: jnp.arctan(x - 1), 6, 1),
    "edge of the domain": (lambda x: jnp.log(x) + 20, 1, np.exp(-20)),
    "beside a pole": (lambda x: 1 / x - 2, 3, 0.5),
    "steep": (lambda x: jnp.exp(x) - 1e10, 0, np.log(1e10)),
    "far": (lambda x: x - 1e100, 0, 1e100),
    "no root": (lambda x: x * x + 1, 1.3, None),
    "tail": (lambda x: jnp.exp(-x), 0, None),
    "kink": (lambda x: jnp.abs(x - 1) + 1e-6, 3, None),
    "undefined": (jnp.log, -1, None),
}


def switched(cases):
    """One function for all the cases, so that they share a compilation, and each one's args."""
    functions = [case[0] for case in cases.values()]
    indices = {name: (np.array(index),) for index, name in enumerate(cases)}
    return lambda x, index: jax.lax.switch(index, functions, x), indices


bracketed, BRACKETED_ARGS = switched(BRACKETED)
started, STARTED_ARGS = switched(STARTED)
BRACKETING = ["chandrupatla", "bisection", "hybrid", jo.HybridRoot(secant=True)]


def solve_bracketed(name, method):
    bracket = tuple(map(float, BRACKETED[name][1]))
    return jo.root_scalar(
        bracketed, BRACKETED_ARGS[name], bracket=bracket, method=method, history=128
    )


@pytest.mark.parametrize("method", BRACKETING, ids=str)
@pytest.mark.parametrize("name", BRACKETED)
def test_bracketed(name, method):
    _, bracket, answer = BRACKETED[name]
    result = solve_bracketed(name, method)
    if isinstance(answer, Status):
        assert result.status == answer
        return
    assert result.success and result.nfev < 120
    # Near 1e-300 differences underflow; log x and the staircase are themselves coarse.
    coarse = name in ("tiny", "huge", "staircase")
    np.testing.assert_allclose(result.x, answer, rtol=3e-8 if coarse else 1e-15)
    visited = result.history.x[: result.nit]
    assert np.all((visited >= min(bracket)) & (visited <= max(bracket)))


@pytest.mark.parametrize("method", BRACKETING, ids=str)
def test_an_exact_root_is_returned_at_once(method):
    assert solve_bracketed("at an end", method).nfev == 1
    assert solve_bracketed("exact hit", method).nfev == 3


def test_bisection_halves_the_bracket():
    steps = solve_bracketed("plain", "bisection").history.step_size[1:45]
    np.testing.assert_array_equal(steps, 0.5 ** np.arange(1, 45))


@pytest.mark.parametrize("method", [None, "chandrupatla", "newton", "secant"])
@pytest.mark.parametrize("name", STARTED)
def test_from_a_start(name, method):
    _, x0, answer = STARTED[name]
    result = jo.root_scalar(started, STARTED_ARGS[name], x0=float(x0), method=method)
    assert bool(result.success) == (answer is not None)
    if answer is not None:
        np.testing.assert_allclose(result.x, answer, rtol=1e-14)


def test_the_default_from_a_start_survives_a_double_root_and_a_dip():
    def function(x, double):
        return jnp.where(double, jnp.sin(x) ** 2, x**3 - 2 * x + 2)

    result = jo.root_scalar(function, np.array([True, False]), x0=[3.0, 0.0])
    assert result.success.all()
    np.testing.assert_allclose(result.x, [np.pi, -1.7692923542386314], rtol=1e-14)


def test_pure_newton_gives_the_known_iterates():
    slope = jax.grad(lambda x: jnp.log(x) / (1 + x))
    result = jo.root_scalar(slope, x0=3.0, method=jo.NewtonRoot(backtracking=False), history=4)
    np.testing.assert_allclose(
        result.history.x, [3.417798, 3.574045, 3.590946, 3.591121], atol=1e-6
    )
    np.testing.assert_allclose(result.x, 3.591121476668622, rtol=1e-15)


def test_secant_has_the_golden_order():
    # The root is at zero, so errors are resolved far below the rounding unit.
    method = jo.SecantRoot(backtracking=False)
    result = jo.root_scalar(lambda x: x + x * x, x0=0.5, x1=0.4, method=method, history=8)
    errors = np.log(np.abs(result.history.x))
    assert np.diff(errors)[-1] / np.diff(errors)[-2] == pytest.approx(1.618, abs=0.01)


def test_a_tolerance_ends_early_but_not_on_a_pole():
    solve = functools.partial(
        jo.root_scalar, bracketed, method="bisection", stop=jo.Stop(xtol=1e-3)
    )
    result = solve(BRACKETED_ARGS["plain"], bracket=(0.0, 2.0))
    assert result.status == Status.CONVERGED and result.nit == 11
    assert result.bracket[0] < ROOT2 < result.bracket[1] <= result.bracket[0] + 1e-3
    assert solve(BRACKETED_ARGS["pole"], bracket=(1.0, 2.0)).status == Status.DISCONTINUITY


def test_the_default_needs_fewer_evaluations_than_brentq():
    function = jax.jit(lambda x, i, n, a: jax.lax.switch(i, [f.function for f in APS], x, n, a))
    ours = theirs = 0
    for index, family in enumerate(APS):
        for n, a, *bracket in family.cases:
            args = (np.array(index), n, a)
            result = jo.root_scalar(function, args, bracket=bracket)
            root, info = optimize.brentq(function, *bracket, args, full_output=True)
            assert result.success and (result.fun == 0 or abs(result.x - root) < 1e-11)
            ours, theirs = ours + result.nfev, theirs + info.function_calls
    assert ours <= theirs


def test_a_bad_bracket_fails_alone_and_has_no_derivative():
    def solve(k):
        result = jo.root_scalar(lambda x: k * x**3 - x - 2, bracket=(1, 2))
        return result.x, result

    slopes, result = jax.vmap(jax.grad(solve, has_aux=True))(jnp.array([2.0, 4.0, 6.0]))
    assert result.status.tolist() == [Status.CONVERGED, Status.NO_BRACKET, Status.NO_BRACKET]
    x = result.x[0]
    assert x == pytest.approx(1.165373, abs=1e-6)
    np.testing.assert_allclose(slopes, [-(x**3) / (6 * x**2 - 1), 0, 0])


def test_a_traced_bracket_adds_nothing_to_the_derivatives():
    def solve(p):
        return jo.root_scalar(lambda x: x * x - p, bracket=(0, p)).x

    derivatives = jax.jit(jax.value_and_grad(jax.jacfwd(solve)))(2.0)
    np.testing.assert_allclose(derivatives, [0.353553, -0.088388], atol=1e-6)


@pytest.mark.parametrize("opaque", [False, True])
def test_arrays_are_solved_and_differentiated_elementwise(opaque):
    # A sum over a new axis hides from the trace that the elements are independent.
    sine = (lambda x: jnp.sum(jnp.sin(x)[..., None], axis=-1)) if opaque else jnp.sin

    def total(e, mean):
        result = jo.root_scalar(
            lambda x: (x - e[:, None] * sine(x) - mean, 2 * x),
            bracket=(0, jnp.full((2, 3), 7.0)),
            has_aux=True,
        )
        return result.x.sum(), result

    e, mean = jnp.array([0.2, 0.7]), jnp.array([[0.1, 1, 3], [5, 9, jnp.nan]])
    (by_e, by_mean), result = jax.jit(jax.grad(total, (0, 1), has_aux=True))(e, mean)
    good = np.array([[True] * 3, [True, False, False]])
    np.testing.assert_array_equal(result.success, good)
    assert result.status[1, 1] == Status.NO_BRACKET
    np.testing.assert_allclose(result.fun[good], 0, atol=2e-15)
    np.testing.assert_array_equal(result.aux, 2 * result.x)
    slopes = np.where(good, 1 / (1 - np.asarray(e)[:, None] * np.cos(result.x)), 0)
    np.testing.assert_allclose(by_mean, slopes)
    np.testing.assert_allclose(by_e, np.sum(slopes * np.sin(result.x), axis=1))


def test_a_large_batch_has_the_outcome_of_single_solves():
    names = list(BRACKETED) * 210
    indices = np.array([BRACKETED_ARGS[name][0] for name in names])
    ends = np.array([BRACKETED[name][1] for name in names], float).T

    def solve(index, a, b):
        return jo.root_scalar(bracketed, (index,), bracket=(a, b))

    batch = jax.jit(jax.vmap(solve))(indices, *ends)
    for lane, name in enumerate(BRACKETED):
        single = solve_bracketed(name, "chandrupatla")
        assert (batch.status[lane], batch.nfev[lane], batch.nit[lane]) == (
            single.status,
            single.nfev,
            single.nit,
        )
        # No solve resolves a difference that underflows.
        np.testing.assert_allclose(batch.x[lane], single.x, rtol=1e-15, atol=np.finfo(float).tiny)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: jo.root_scalar(jnp.sin, (2, 4)), TypeError, "bracket="),
        (lambda: jo.root_scalar(jnp.sin, bracket=3), ValueError, "pair"),
        (lambda: jo.root_scalar(jnp.sin, x1=3, bracket=(2, 4)), ValueError, "x0"),
        (lambda: jo.root_scalar(jnp.sin, x0=1j), TypeError, "jo.root"),
        (lambda: jo.root_scalar(jnp.sum, x0=[1.0, 2.0]), ValueError, "jo.root"),
        (lambda: jo.root_scalar(jnp.sin, bracket=(np.zeros(2), np.ones(3))), ValueError, "shape"),
        (lambda: jo.root_scalar(jnp.sin, x0=1, method=jo.Brent()), ValueError, "minimize_scalar"),
    ],
)
def test_misuse(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_a_subclass_proposes_its_own_points():
    class Thirds(jo.Bisection):
        def propose(self, problem, memory, enclosure, iterate):
            return memory, (2 * enclosure.newest.x + enclosure.other.x) / 3

    result = jo.root_scalar(lambda x: x * x - 2, bracket=(0.0, 2.0), method=Thirds())
    assert result.x == pytest.approx(2**0.5)
