"""The nearest point of a simplex."""

import jax.numpy as jnp
from jax import Array, lax


def onto_simplex(y: Array, total: Array) -> Array:
    """max(y − θ, 0), with the θ that makes it sum to `total`.

    Reference: Held, Wolfe and Crowder, Mathematical Programming 6 (1974).
    """
    # The entries that count lie within `total` of the largest, so an offset costs no digits.
    y = y - lax.stop_gradient(jnp.max(y))
    ranked, bound = lax.stop_gradient((-jnp.sort(-y), total))
    levels = (jnp.cumsum(ranked) - bound) / jnp.arange(1, y.size + 1, dtype=y.dtype)
    used = y > jnp.max(levels)
    level = (jnp.sum(jnp.where(used, y, 0)) - total) / jnp.sum(used, dtype=y.dtype)
    return jnp.where(used & (y > level), y - level, 0 * level)
