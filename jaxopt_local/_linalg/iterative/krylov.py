"""Conjugate gradients, for matrices known only by their products."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._jax import control
from ..vectors import Operator, dot, normalised, ratio


class CGResult(NamedTuple):
    """The outcome of conjugate gradients.

    Attributes:
        x: The last iterate.
        converged: Whether the residual met the tolerance.
        iterations: The number of products with the matrix.
        indefinite: Whether it stopped at a direction without positive curvature.
        direction: The last search direction.
    """

    x: Array
    converged: Array
    iterations: Array
    indefinite: Array
    direction: Array


def conjugate_gradient(
    matvec: Operator, rhs: Array, rtol: ArrayLike, max_steps: ArrayLike
) -> CGResult:
    """Solve A x = rhs from zero, until the residual has shrunk by `rtol`."""
    residual, size = normalised(rhs)
    start = dot(residual, residual)
    target = rtol**2 * start

    def iterate(carry: tuple[CGResult, Array, Array]) -> tuple[CGResult, Array, Array]:
        state, residual, squared = carry
        product = matvec(state.direction)
        curvature = dot(state.direction, product)
        positive = curvature > 0
        length = jnp.where(positive, ratio(squared, curvature), 0)
        residual = residual - length * product
        next_squared = dot(residual, residual)
        turned = residual + ratio(next_squared, squared) * state.direction
        state = CGResult(
            x=state.x + length * state.direction,
            converged=next_squared <= target,
            iterations=state.iterations + 1,
            indefinite=~positive,
            direction=jnp.where(positive, turned, state.direction),
        )
        return state, residual, next_squared

    def unfinished(carry: tuple[CGResult, Array, Array]) -> Array:
        state = carry[0]
        return ~state.converged & ~state.indefinite & (state.iterations < max_steps)

    first = CGResult(jnp.zeros_like(rhs), start == 0, jnp.int32(0), jnp.asarray(False), residual)
    state = control.while_loop(unfinished, iterate, (first, residual, start))[0]
    return state._replace(x=size * state.x)
