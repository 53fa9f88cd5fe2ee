"""Telling a change in f from its rounding."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._protocol.method import Point


def change_in_f(eps: float, before: Point, after: Point, from_slopes: Array, f_scale: Any) -> Array:
    """f(after) − f(before), or the estimate `from_slopes` where both are lost in rounding.

    Terms that cancel make f noisier than its size suggests. `f_scale` is the size of such terms,
    as far as the caller knows it.
    """
    finite = jnp.isfinite(after.f) & jnp.isfinite(before.f)
    old = jnp.where(finite, before.f, 0)
    change = jnp.where(finite, after.f, 0) - old
    noise = 4 * eps * jnp.maximum(jnp.abs(old), f_scale)
    drowned = (jnp.abs(change) <= noise) & (jnp.abs(from_slopes) <= 2 * noise)
    return jnp.where(finite, jnp.where(drowned, from_slopes, change), jnp.inf)
