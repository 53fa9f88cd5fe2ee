"""Generated problems that tempt a wrong verdict. Each has its minimum at `truth`, or has none."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .everyday_fits import POINTS, Case, Family, Rng

NOISE = 1e-4


def _shape(name: str, surface: Callable[[Array], Array], turned: bool = True) -> Family:
    """`surface` of u = A(x − truth), where A has units from 0.01 to 100 and perhaps a rotation."""

    def draw(rng: Rng) -> Case:
        units = 10 ** rng.uniform(-2, 2, 3)
        turn = np.linalg.qr(rng.normal(size=(3, 3)))[0] if turned else np.eye(3)
        columns, truth = np.zeros((2, POINTS)), np.float32(units * rng.normal(size=3))
        columns[0, :9], columns[1, :3] = (turn / units).ravel(), truth
        return Case(np.zeros(3), np.float64(truth), columns, np.zeros(POINTS))

    def function(p: Array, columns: Array, _: Array) -> Array:
        return surface(columns[0, :9].reshape(3, 3) @ (p - columns[1, :3]))

    return Family(name, "minimize", function, draw)


def _separated(name: str, loss: Callable[[Array], Array]) -> Family:
    def draw(rng: Rng) -> Case:
        columns = rng.normal(1, 1, (2, POINTS))
        y = np.sign(columns[0] + rng.normal() * (columns[1] - 1) - 1)
        return Case(np.zeros(3), np.zeros(3), columns * 10 ** rng.uniform(-1, 4, (2, 1)), y)

    def function(p: Array, columns: Array, y: Array) -> Array:
        return jnp.sum(loss(y * (p[0] + p[1:] @ columns)))

    return Family(name, "minimize", function, draw)


def _rippled(u: Array) -> Array:
    """Noise that the gradient knows nothing of."""
    return 1 + u @ u + NOISE * lax.stop_gradient(jnp.sin(1e5 * jnp.sum(u)))


def _quantised(u: Array) -> Array:
    terms = jnp.cosh(u)
    return jnp.sum(terms + lax.stop_gradient(NOISE * jnp.sin(terms / NOISE**1.5) / 3))


def _lasso(u: Array) -> Array:
    return 1 + jnp.sum(u**2 + u / 2) + jnp.sum(jnp.abs(u))


KINKS, NOISY, SINGULAR, NO_MINIMUM = "Kinks", "Noisy", "Singular minima", "No minimum"
TUNING = {
    KINKS: (_shape("Lasso", _lasso, turned=False),),
    NOISY: (_shape("Rippled bowl", _rippled),),
    SINGULAR: (
        _shape("Quartic", lambda u: jnp.sum(u**4)),
        _shape("Product", lambda u: 1 + ((u[0] + 1) * (u[1] + 1) - 1) ** 2 + u[2] ** 2, False),
    ),
    NO_MINIMUM: (
        _separated("Separated logit", lambda margin: jax.nn.softplus(-margin)),
        _shape("Sloping valley", lambda u: 1e4 * (u[1] ** 2 + u[2] ** 2) - u[0]),
    ),
}
HELD_OUT = {
    KINKS: (_shape("Ridges", lambda u: 1 + jnp.max(jnp.abs(u)) + u @ u),),
    NOISY: (_shape("Noisy terms", _quantised),),
    SINGULAR: (
        _shape("Sphere", lambda u: 1 + (jnp.sum((u + 1) ** 2) - 3) ** 2),
        _shape("Softmax", lambda u: jax.nn.logsumexp(u) - jnp.mean(u)),
    ),
    NO_MINIMUM: (
        _separated("Separated boosting", lambda margin: jnp.exp(-margin)),
        _shape("Fading valley", lambda u: 1 + jnp.exp(-u[0]) + u[1] ** 2 + u[2] ** 2),
    ),
}
