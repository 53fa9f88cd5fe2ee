"""Signs that tell a root from what only looks like one in one variable."""

import jax.numpy as jnp
from jax import Array

from ..._protocol.method import Point
from ..._protocol.problem import Problem


def has_underflowed(problem: Problem, f0: Array, current: Point, point: Point) -> Array:
    """Whether a zero at `point` is only the far end of a tail, such as that of exp(−x)."""
    faint = jnp.minimum(float(jnp.finfo(problem.dtype).tiny) / problem.eps**2, problem.eps * f0)
    outwards = jnp.abs(point.x) > (1 + problem.eps**0.5) * jnp.abs(current.x)
    return (point.f == 0) & (current.f < faint) & jnp.any(outwards)


def is_kink(gain: Array, promised: Array) -> Array:
    """Whether the residual rose about as fast as it should have fallen, which noise does not."""
    return (-gain > promised / 4) & (-gain < 4 * promised)
