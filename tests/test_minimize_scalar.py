import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_local as jo
from jaxopt_local import Status

from .test_root_scalar import switched

LOCAL = ["brent", "golden", "fibonacci", "dyadic", "quadratic-fit", "bisection", "newton", "secant"]
WITH_SLOPES = ("bisection", "newton", "secant")
BOWL = 2.3542427582227807

# A function, a bracket, and the minimum or the status.
BRACKETED = {
    "far from zero": (lambda x: (x - 100) ** 2, (99, 101), 100),
    "known": (lambda x: -jnp.log(x) / (1 + x), (1, 6), 3.591121476668622),
    "offset": (lambda x: (x - 2) ** 2 + jnp.cos(x) + 1e3, (0, 5), BOWL),
    "scaled and reversed": (lambda x: 1e-12 * ((x - 2) ** 2 + jnp.cos(x)), (5, 0), BOWL),
    "on an end": (lambda x: (x + 1) ** 2, (0, 10), 0),
    "infinite slope on an end": (jnp.sqrt, (0, 1), 0),
    "inflection in the middle": (lambda x: x**3, (-1, 1), -1),
    "maximum in the middle": (lambda x: jnp.cos(x) + 0 * x, (-4, 4), np.pi),
    "kink": (lambda x: jnp.abs(x - 0.3), (-1, 2), 0.3),
    "mostly undefined": (lambda x: x - jnp.log(x), (-5, 2), 1),
    "tiny": (lambda x: (x * 1e150 - 1) ** 2, (0, 3e-150), 1e-150),
    "overflows": (lambda x: (x - 3) ** 2, (0, 1e300), 3),
    "half line": (lambda x: (x - 3) ** 2, (0, np.inf), 3),
    "always NaN": (lambda x: x * jnp.nan, (0, 1), Status.NON_FINITE),
}
STARTED = {
    "solved": (lambda x: x * x, 0, 0),
    "far": (lambda x: (x - 1e9) ** 2, 0, 1e9),
    "start says nothing of the scale": (lambda x: (x - 5) ** 2, 1e-11, 5),
    "first trial is NaN": (lambda x: 100 * (x - jnp.log(x)), 3, 1),
    "on a maximum": (lambda x: (x * x - 1) ** 2, 0, 1),
    "Newton overshoots": (lambda x: jnp.sqrt(1 + (x - 1) ** 2), 4, 1),
    "unbounded": (lambda x: -x, 0, Status.UNBOUNDED),
    "past an inflection": (lambda x: x**3, 1, Status.UNBOUNDED),
}
bracketed, BRACKETED_ARGS = switched(BRACKETED)
started, STARTED_ARGS = switched(STARTED)


def check(result, answer, method):
    if isinstance(answer, Status):
        assert result.status == answer
    else:
        assert result.success
        rtol = 1e-14 if method in WITH_SLOPES else 3e-7
        np.testing.assert_allclose(abs(result.x), abs(answer), rtol=rtol)


def solve_bracketed(name, method):
    bracket = tuple(map(float, BRACKETED[name][1]))
    return jo.minimize_scalar(bracketed, BRACKETED_ARGS[name], bracket=bracket, method=method)


@pytest.mark.parametrize("method", LOCAL)
@pytest.mark.parametrize("name", BRACKETED)
def test_bracketed(name, method):
    check(solve_bracketed(name, method), BRACKETED[name][2], method)


@pytest.mark.parametrize("method", ["brent", "newton"])
@pytest.mark.parametrize("name", STARTED)
def test_from_a_start(name, method):
    _, x0, answer = STARTED[name]
    check(
        jo.minimize_scalar(started, STARTED_ARGS[name], x0=float(x0), method=method), answer, method
    )


def test_models_beat_sections():
    counts = {method: int(solve_bracketed("known", method).nfev) for method in LOCAL}
    assert counts["newton"] < counts["secant"] < counts["brent"] < counts["golden"] / 2


def test_pure_newton_gives_the_known_iterates():
    method = jo.NewtonMinimum(backtracking=False)
    result = jo.minimize_scalar(BRACKETED["known"][0], x0=3.0, method=method, history=4)
    np.testing.assert_allclose(
        result.history.x, [3.417798, 3.574045, 3.590946, 3.591121], atol=1e-6
    )
    assert result.success


def parabola(x):
    return (x - 0.41) ** 2


def widths(method, budget, counts):
    def width(count):
        stop = jo.Stop(**{budget: count})
        result = jo.minimize_scalar(parabola, bracket=(0, 1), method=method, stop=stop)
        return result.bracket[1] - result.bracket[0]

    return np.array([width(count) for count in counts])


def test_fibonacci_leaves_the_interval_that_its_numbers_promise():
    promised = 1 / np.array([2, 3, 8, 89, 10946])
    found = widths("fibonacci", "max_evals", [2, 3, 5, 10, 20])
    assert np.all((found >= promised * (1 - 1e-9)) & (found <= promised * (1.001 + 1e-9)))


def test_golden_and_dyadic_shrink_at_their_rates():
    steps = np.array([3, 10, 20])
    np.testing.assert_allclose(widths("golden", "max_steps", steps), 0.6180339887**steps, rtol=1e-8)
    np.testing.assert_allclose(widths("dyadic", "max_steps", steps), 0.5**steps)


def wavy(x):
    return jnp.sin(x) + jnp.sin(10 * x / 3)


def test_shubert_piyavskii_certifies_the_global_minimum():
    def solve(lipschitz, evaluations):
        method, stop = jo.ShubertPiyavskii(lipschitz), jo.Stop(max_evals=evaluations)
        return jo.minimize_scalar(wavy, bracket=(2.7, 7.5), method=method, stop=stop)

    result = solve(4.34, 1000)
    assert result.success and result.gap <= 4.34 * 4.8e-4
    np.testing.assert_allclose([result.x, result.fun], [5.145735, -1.8995993], atol=5e-7)
    for early in (result, *(solve(4.34, count) for count in (2, 3, 8, 30))):
        assert early.lower_bound <= -1.8995994 and early.fun >= -1.8995994
        assert early.gap == early.fun - early.lower_bound
    assert solve(1.0, 1000).status == Status.BAD_LIPSCHITZ


def test_a_minimum_on_an_end_follows_that_end():
    def solve(t, lower):
        return jo.minimize_scalar(lambda p: (p - 1 - t) ** 2 / 2, bracket=(10, lower)).x

    by_t, by_lower = jax.jit(jax.jacrev(solve, (0, 1)))(jnp.array([0.5, -2]), 0.0)
    np.testing.assert_allclose(by_t, [[1, 0], [0, 0]])
    np.testing.assert_allclose(by_lower, [0, 1])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bracket": (0, 1), "method": "shubert-piyavskii"}, "lipschitz="),
        ({"x0": 1, "method": jo.ShubertPiyavskii(1.0)}, "bracket="),
        ({"x0": 1, "stop": jo.Stop(gtol=1e-3)}, "xtol"),
        ({"bounds": (2, 1)}, "crossed"),
    ],
)
def test_misuse(options, words):
    with pytest.raises(ValueError, match=words):
        jo.minimize_scalar(wavy, **options)
