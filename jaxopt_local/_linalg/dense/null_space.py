"""Projection off a null space."""

import jax.numpy as jnp
from jax import Array

from ..vectors import Operator, matvec, ratio


def without(rows: Array, chosen: Array) -> Operator:
    """What takes from a vector its part in the span of the `chosen` rows, which are independent."""
    order = jnp.argsort(~chosen, stable=True)
    leading = chosen[order]
    columns = jnp.where(chosen[:, None], ratio(rows, jnp.max(jnp.abs(rows), axis=1)[:, None]), 0)
    orthonormal = jnp.linalg.qr(columns[order].T)[0]
    return lambda v: v - matvec(orthonormal, jnp.where(leading, matvec(orthonormal.T, v), 0))
