"""Robust losses, as a change of the residuals that leaves a plain sum of squares."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array


def _quotient(loss: Callable[[Array], Array], square: float, cube: float) -> Callable[..., Array]:
    """loss(z)/z; near zero, where its derivatives would cancel, 1 + `square` z + `cube` z²."""

    def quotient(z: Array) -> Array:
        small = z < float(jnp.finfo(z.dtype).eps) ** (1 / 3)
        near, far = jnp.where(small, z, 0), jnp.where(small, 1, z)
        return jnp.where(small, 1 + near * (square + cube * near), loss(far) / far)

    return quotient


def _huber(z: Array) -> Array:
    outside = jnp.where(z > 1, z, 1)
    return (2 * jnp.sqrt(outside) - 1) / outside


# Each gives ρ(z)/z, where z is the squared residual in units of the scale.
_QUOTIENTS: dict[str, Callable[[Array], Array]] = {
    "soft_l1": lambda z: 2 / (jnp.sqrt(1 + z) + 1),
    "huber": _huber,
    "cauchy": _quotient(jnp.log1p, -1 / 2, 1 / 3),
    "arctan": _quotient(jnp.arctan, 0, -1 / 3),
}
LOSSES = ("linear", *_QUOTIENTS)


def softened(loss: str, residuals: Array, scale: Array) -> Array:
    """Residuals of the same signs whose squares are scale² ρ((r/scale)²)."""
    return residuals * jnp.sqrt(_QUOTIENTS[loss]((residuals / scale) ** 2))


def derivatives(loss: str, residuals: Array, scale: Array) -> tuple[Array, Array]:
    """The first and second derivatives of each residual's cost: rρ′ and ρ′ + 2zρ″."""

    def cost(residuals: Array) -> Array:
        return jnp.sum(softened(loss, residuals, scale) ** 2) / 2

    return jax.jvp(jax.grad(cost), (residuals,), (jnp.ones_like(residuals),))
