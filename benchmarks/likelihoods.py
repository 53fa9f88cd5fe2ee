"""Badly scaled likelihoods and fits on simulated data, as objectives with natural starts."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

Objective = Callable[[Array], Array]


def problems() -> list[tuple[str, Objective, list[float]]]:
    rng = np.random.default_rng(0)
    ones, income, age = np.ones(200), rng.lognormal(10.5, 0.5, 200), rng.uniform(20, 70, 200)
    design = np.stack([ones, income, age, rng.normal(0, 1e-3, 200)], axis=1)
    odds = design @ [-3, 4e-5, 0.03, 500]
    bought, visits = rng.random(200) < 1 / (1 + np.exp(-odds)), rng.poisson(np.exp(odds / 3))
    lifetimes, masses = 2e5 * rng.weibull(1.7, 100), rng.gamma(3, 2e-5, 100)
    readings = rng.normal(3e6, 40, 100)

    def weibull(p: Array) -> Array:
        scaled = lifetimes / p[1]
        return -jnp.sum(jnp.log(p[0] / p[1]) + (p[0] - 1) * jnp.log(scaled) - scaled ** p[0])

    def gamma(p: Array) -> Array:
        logs = (p[0] - 1) * np.log(masses) - masses / p[1] - p[0] * jnp.log(p[1])
        return -jnp.sum(logs - gammaln(p[0]))

    def normal(p: Array) -> Array:
        return jnp.sum(jnp.log(p[1]) + ((readings - p[0]) / p[1]) ** 2 / 2)

    def logistic(p: Array) -> Array:
        return jnp.sum(jax.nn.softplus(design @ p) - bought * (design @ p))

    def poisson(p: Array) -> Array:
        return jnp.sum(jnp.exp(design @ p) - visits * (design @ p))

    def fit(model: Callable[..., Array], t: np.ndarray, truth: list[float]) -> Objective:
        y = np.asarray(model(t, *truth)) * rng.normal(1, 0.02, t.size)
        return lambda p: jnp.sum((model(t, *p) - y) ** 2)

    def decay(t: Array, a: Array, k: Array, c: Array) -> Array:
        return a * jnp.exp(-k * t) + c

    def peak(t: Array, a: Array, centre: Array, width: Array, c: Array) -> Array:
        return a * jnp.exp(-(((t - centre) / width) ** 2) / 2) + c

    def growth(t: Array, limit: Array, rate: Array, middle: Array) -> Array:
        return limit * jax.nn.sigmoid(rate * (t - middle))

    enzyme = fit(lambda s, v, k: v * s / (k + s), np.geomspace(1e-7, 1e-4, 30), [800, 4e-6])
    arrhenius = fit(lambda t, a, e: a * jnp.exp(-e / t), np.linspace(300, 400, 30), [5e7, 5e3])
    return [
        ("weibull", weibull, [1, 1e5]),
        ("gamma", gamma, [1, 1e-4]),
        ("normal", normal, [2.9e6, 1e3]),
        ("logistic", logistic, [0, 0, 0, 0]),
        ("poisson", poisson, [0, 0, 0, 0]),
        ("enzyme", enzyme, [500, 1e-5]),
        ("arrhenius", arrhenius, [1e7, 4e3]),
        ("decay", fit(decay, np.linspace(0, 2e4, 40), [3e5, 2e-4, 900]), [1e5, 1e-4, 0]),
        ("peak", fit(peak, np.linspace(1500, 1600, 60), [2e-2, 1552, 6, 1e-3]), [1e-2, 1548, 9, 0]),
        ("growth", fit(growth, np.linspace(1900, 2020, 40), [3e8, 0.04, 1960]), [2e8, 0.02, 1950]),
    ]
