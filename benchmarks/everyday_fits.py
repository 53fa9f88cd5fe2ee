"""Generated fits in raw units, from naive starts. Each is drawn from parameters that are known."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr
from scipy.special import expit, ndtr

POINTS = 60
Rng = np.random.Generator


class Case(NamedTuple):
    """One problem, or a stack of them."""

    x0: np.ndarray
    truth: np.ndarray
    columns: np.ndarray  # Two rows of regressors; a curve reads the first.
    y: np.ndarray


class Family(NamedTuple):
    """`function(p, columns, y)` is a curve's values, or else the objective."""

    name: str
    entry: str
    function: Callable[[Array, Array, Array], Array]
    draw: Callable[[Rng], Case]

    def objective(self, p: Array, columns: Array, y: Array) -> Array:
        value = self.function(p, columns, y)
        return jnp.sum((value - y) ** 2) if self.entry == "curve_fit" else value


def _spread(rng: Rng, low: float, high: float) -> float:
    """Uniform in the logarithm."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _years(rng: Rng) -> np.ndarray:
    return 2024.0 - rng.integers(0, rng.integers(5, 60), POINTS)


def _days(rng: Rng) -> np.ndarray:
    """Counted from 1970, or from the year 1."""
    return rng.choice([19_000.0, 738_000.0]) + rng.integers(0, _spread(rng, 200, 3000), POINTS)


def _seconds(rng: Rng) -> np.ndarray:
    return 1.7e9 + 86_400 * rng.uniform(0, _spread(rng, 10, 1000), POINTS)


def _amounts(rng: Rng) -> np.ndarray:
    return _spread(rng, 1e3, 1e7) * rng.lognormal(0, 0.5, POINTS)


def _ages(rng: Rng) -> np.ndarray:
    return rng.uniform(20, 70, POINTS)


def _doses(rng: Rng) -> np.ndarray:
    return _spread(rng, 1e-9, 1e-3) * rng.uniform(0, 1, POINTS)


def _predictor(p: Array, columns: Array) -> Array:
    return p[0] + p[1] * columns[0] + p[2] * columns[1]


def _regression(
    name: str,
    entry: str,
    loss: Callable[[Array, Array], Array],
    respond: Callable[[Rng, np.ndarray], np.ndarray],
    *kinds: Callable[[Rng], np.ndarray],
) -> Family:
    def draw(rng: Rng) -> Case:
        columns = np.stack([kind(rng) for kind in kinds])
        slopes = rng.choice([-1, 1], 2) * rng.uniform(0.3, 0.8, 2) / columns.std(axis=1)
        truth = np.array([rng.uniform(0, 0.5) - slopes @ columns.mean(axis=1), *slopes])
        y = respond(rng, _predictor(truth, columns))
        if loss is _squares:
            unit = _spread(rng, 1e-2, 1e5)
            truth, y = unit * truth, unit * y
        return Case(np.full(3, float(entry == "curve_fit")), truth, columns, y)

    def function(p: Array, columns: Array, y: Array) -> Array:
        z = _predictor(p, columns)
        return z if entry == "curve_fit" else jnp.sum(loss(z, y))

    return Family(name, entry, function, draw)


def _squares(z: Array, y: Array) -> Array:
    return (z - y) ** 2


def _blurred(rng: Rng, z: np.ndarray) -> np.ndarray:
    return z + _spread(rng, 0.05, 1) * rng.normal(size=POINTS)


_LINEAR = _squares, _blurred
_LOGIT = (
    lambda z, y: jax.nn.softplus(z) - y * z,
    lambda rng, z: 1.0 * (rng.random(POINTS) < expit(z)),
)
_PROBIT = (
    lambda z, y: -log_ndtr((2 * y - 1) * z),
    lambda rng, z: 1.0 * (rng.random(POINTS) < ndtr(z)),
)
_POISSON = lambda z, y: jnp.exp(z) - y * z, lambda rng, z: 1.0 * rng.poisson(np.exp(z))
_WAITS = lambda z, y: z + y * jnp.exp(-z), lambda rng, z: rng.exponential(np.exp(z))


def _curve(
    name: str, model: Callable[..., Array], shape: Callable[[Rng, float, float], list[float]]
) -> Family:
    """`shape` draws the parameters, given a height and the end of the axis."""

    def draw(rng: Rng) -> Case:
        end = _spread(rng, 5, 500)
        t, truth = np.linspace(end / POINTS, end, POINTS), shape(rng, _spread(rng, 0.1, 1e4), end)
        y = np.asarray(model(t, *truth))
        y = y + rng.choice([0, 0.003, 0.03]) * y.std() * rng.normal(size=POINTS)
        return Case(np.ones(3), np.array(truth), np.stack([t, t]), y)

    return Family(name, "curve_fit", lambda p, columns, _: model(columns[0], *p), draw)


def _peak(rng: Rng, height: float, end: float) -> list[float]:
    return [height, end * rng.uniform(0.3, 0.7), end * rng.uniform(0.06, 0.2)]


def _growth(rng: Rng, height: float, end: float) -> list[float]:
    return [height, rng.uniform(8, 25) / end, end * rng.uniform(0.2, 0.8)]


def _decay(rng: Rng, height: float, end: float) -> list[float]:
    return [height, rng.uniform(2, 8) / end, height * rng.uniform(0, 0.5)]


def _lifetime(rng: Rng, height: float, end: float) -> list[float]:
    return [height, end / rng.uniform(2, 8), height * rng.uniform(0, 0.5)]


def _power(rng: Rng, height: float, end: float) -> list[float]:
    return [height, end * rng.uniform(0.15, 0.5), rng.uniform(0.7, 3)]


# The constants of the library were chosen on the first half alone.
TUNING = (
    _regression("Linear: year, amount", "minimize", *_LINEAR, _years, _amounts),
    _regression("Linear: Unix time, age", "curve_fit", *_LINEAR, _seconds, _ages),
    _regression("Logit: amount, age", "mle", *_LOGIT, _amounts, _ages),
    _regression("Logit: Unix time, dose", "minimize", *_LOGIT, _seconds, _doses),
    _regression("Poisson: year, amount", "minimize", *_POISSON, _years, _amounts),
    _curve("Gaussian peak", lambda t, a, m, s: a * jnp.exp(-((t - m) ** 2) / (2 * s**2)), _peak),
    _curve("Logistic growth", lambda t, a, k, m: a / (1 + jnp.exp(-k * (t - m))), _growth),
    _curve("Decay by rate", lambda t, a, k, c: a * jnp.exp(-k * t) + c, _decay),
    _curve("Hill", lambda t, a, k, h: a * t**h / (k**h + t**h), _power),
)
HELD_OUT = (
    _regression("Linear: Unix time, dose", "minimize", *_LINEAR, _seconds, _doses),
    _regression("Linear: day, amount", "curve_fit", *_LINEAR, _days, _amounts),
    _regression("Probit: year, amount", "mle", *_PROBIT, _years, _amounts),
    _regression("Poisson: day, age", "mle", *_POISSON, _days, _ages),
    _regression("Waiting times: Unix time, amount", "minimize", *_WAITS, _seconds, _amounts),
    _curve("Lorentzian peak", lambda t, a, m, s: a / (1 + ((t - m) / s) ** 2), _peak),
    _curve("Gompertz growth", lambda t, a, k, m: a * jnp.exp(-jnp.exp(-k * (t - m))), _growth),
    _curve("Decay by lifetime", lambda t, a, tau, c: a * jnp.exp(-t / tau) + c, _lifetime),
    _curve("Weibull growth", lambda t, a, s, h: a * (1 - jnp.exp(-((t / s) ** h))), _power),
)


def cases(family: Family, count: int, dtype: type, seed: int = 0) -> Case:
    """A stack of problems, with their data rounded to `dtype`."""
    rng = np.random.default_rng([seed, *family.name.encode()])
    drawn = Case(*map(np.stack, zip(*(family.draw(rng) for _ in range(count)), strict=True)))
    return Case(drawn.x0.astype(dtype), drawn.truth, *(a.astype(dtype) for a in drawn[2:]))
