"""Iterative refinement, as a test of the error of a linear solve.

A small residual says nothing where scales differ. But the correction that it calls for is the
error itself, with the rounding of the residual as its noise.

Reference: Higham, Accuracy and Stability of Numerical Algorithms, chapter 12.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._jax import control
from .vectors import Operator

_MOST_STEPS = 6


class Refined(NamedTuple):
    """A solution, with the last `correction` to it and the `residual` that called for that.

    Attributes:
        error: The correction's share of x.
        accurate: Whether that leaves a quarter of the digits certain.
    """

    x: Array
    residual: Array
    correction: Array
    error: Array
    accurate: Array

    def or_nan(self, holds: Array | bool = True) -> Array:
        return jnp.where(self.accurate & holds, self.x, jnp.nan)


def refined(inverse: Operator, product: Operator, rhs: Array, units: Array, eps: float) -> Refined:
    """Solve by an approximate `inverse`, for as long as the corrections are large and shrink.

    They are measured in the variables' `units`; if those have several rows, in each of them.
    """

    def lengths(v: Array) -> Array:
        return jnp.max(jnp.abs(v[None, :] / jnp.atleast_2d(units)), axis=1)

    def refine(carry: tuple[Refined, Array, Array]) -> tuple[Refined, Array, Array]:
        last, steps, _ = carry
        residual = jnp.where(steps == 0, rhs, rhs - product(last.x))
        correction = inverse(residual)
        x, change = last.x + correction, lengths(correction)
        error = jnp.max(jnp.where(change == 0, 0, change / lengths(x)))
        found = Refined(x, residual, correction, error, error <= eps**0.25)
        shrinks = (steps < 2) | (2 * error < last.error)
        return found, steps + 1, (error > eps**0.25) & shrinks & (steps < _MOST_STEPS)

    zeros, yes = jnp.zeros_like(rhs), jnp.asarray(True)
    start = Refined(zeros, zeros, zeros, jnp.zeros((), rhs.dtype), yes), jnp.int32(0), yes
    return control.while_loop(lambda carry: carry[2], refine, start)[0]
