"""Keeping the NaNs of a failed solve out of the derivatives of its batch.

Zero times NaN is NaN, so a zero cotangent is not enough. Cutting each lane off from a shared input
would copy that input for every lane. So a failed lane takes the values of a usable one instead.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap


def shielded(usable: Array, value: Array) -> tuple[Array, Array]:
    """`value`, made harmless where the solve is not `usable`; and whether a derivative may pass."""
    stand_in, passes = _stand_in(usable, lax.stop_gradient(value))
    return jnp.where(passes, value, stand_in), passes


@custom_vmap
def _stand_in(usable: Array, value: Array) -> tuple[Array, Array]:
    return value, usable


@_stand_in.def_vmap
def _over_lanes(size: int, batched: list[bool], usable: Array, value: Array) -> tuple[Any, Any]:
    if not batched[1]:
        return _stand_in(jnp.any(usable), value), (False, False)
    if not batched[0] or size == 0:
        value, passes = _stand_in(jnp.all(usable), value)
        return (value, passes), (True, False)
    first = jnp.arange(size) == jnp.argmax(usable)
    if not jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        keep, is_first = (jnp.expand_dims(flag, range(1, value.ndim)) for flag in (usable, first))
        # A sum, since JAX cannot index an axis that is sharded explicitly.
        copied = jnp.sum(jnp.where(is_first, value, jnp.zeros_like(value)), axis=0, keepdims=True)
        value = jnp.where(keep, value, copied.astype(value.dtype))
    value, passes = _stand_in(jnp.any(usable), value)
    return (value, usable & passes), (True, True)
