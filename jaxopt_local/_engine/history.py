"""The record of a solve's first steps."""

import jax
import jax.numpy as jnp
from jax import Array

from .._jax.struct import PyTree, Struct


class History(Struct):
    """The first k steps of a solve. Row i is the iterate after step i + 1; unused rows are NaN.

    Under `jax_debug_nans` they are infinite instead.

    Attributes:
        x: The iterates: `x0`'s structure, with a leading axis of length k.
        fun: The objective; for least squares the cost; for equations the residual's norm.
        grad_norm: The largest entry of the projected gradient; NaN if there is none.
        step_size: The Euclidean length of the move.
        x0: The start, inside the bounds.
        fun0: The value there.
        nfev: The evaluations up to each step; 0 in unused rows. An older pickle has 0 or None.
    """

    x: PyTree
    fun: Array
    grad_norm: Array
    step_size: Array
    x0: PyTree
    fun0: Array
    nfev: Array | None = None


def blank_history(length: int, x0: Array) -> History:
    def unused(*shape: int) -> Array:
        return jnp.full(shape, jnp.inf if jax.config.jax_debug_nans else jnp.nan, x0.dtype)

    column, counts = unused(length), jnp.zeros(length, jnp.int32)
    return History(unused(length, *x0.shape), column, column, column, x0, unused(), counts)
