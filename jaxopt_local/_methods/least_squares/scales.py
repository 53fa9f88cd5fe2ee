"""The scales of a least-squares problem at its iterate.

Changes in the cost are shares of ‖r‖², so nothing depends on the scale of the residuals.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg.vectors import dot, matmul
from ..._protocol.method import Point
from ..._protocol.problem import ZERO_FLOOR, Problem

# A start this close to zero is more likely rounding than a statement of scale.
_AS_GOOD_AS_ZERO = 1e-12


class Scales(NamedTuple):
    """What is known of the iterate besides its model.

    Attributes:
        length: ‖r‖, or the least normal number if that is zero.
        columns: The lengths of the Jacobian's columns.
        origin: Each variable's size at the start.
        sizes: The larger of that and its size now.
        noise: The rounding error in the residuals, as a share of `length`.
    """

    length: Array
    columns: Array
    origin: Array
    sizes: Array
    noise: Array

    def tolerance(self, problem: Problem, x: Array) -> Array:
        """`problem.tolerance` in units of `sizes`, since a start of zero shows no scale."""
        unit = jnp.minimum(self.sizes, 1)
        return problem._tolerance(jnp.abs(x) + ZERO_FLOOR * unit, unit)

    def rounding(self, problem: Problem, m: int) -> Array:
        """Of the cost, as a share of ‖r‖²: its own, and from independent errors in m residuals."""
        return 2 * (problem.eps + self.noise * (self.noise + m**-0.5))


def lengths(rows: Array) -> Array:
    """Safe from overflow, and by products, which XLA does faster than long reductions."""
    ones = jnp.ones_like(rows, shape=rows.shape[1:])
    sums = matmul(jnp.abs(rows), ones) + jnp.finfo(rows.dtype).tiny
    return sums * jnp.sqrt(matmul((rows * (1 / sums)[:, None]) ** 2, ones))


def scales_at(
    problem: Problem, point: Point, columns: Array, origin: Array, fresh: Array
) -> Scales:
    # The 1-norm gives a lower bound, for where the squares in the cost underflow.
    bound = jnp.sum(jnp.abs(point.value)) / point.value.size**0.5
    length, size = jnp.maximum(jnp.sqrt(2 * point.f), bound), jnp.abs(point.x)
    # A variable at zero is as large as the move that would explain the residuals, up to one.
    guess = jnp.maximum(size, jnp.where(length > 0, jnp.minimum(length / columns, 1), 1))
    origin = jnp.where(fresh, jnp.where(size > _AS_GOOD_AS_ZERO, size, guess), origin)
    length = jnp.maximum(length, jnp.finfo(problem.dtype).tiny)
    # The terms of a residual are about as large as J times x, and they round before they cancel.
    terms = columns * size / length
    noise = jnp.minimum(2 * problem.eps * (1 + jnp.sqrt(dot(terms, terms))), 1e8)
    return Scales(length, columns, origin, jnp.maximum(size, origin), noise)


def decrease(scales: Scales, current: Point, point: Point) -> Array:
    """The fall in the cost; where rounding hides it, the trapezium rule on the gradients."""
    inverse, noise = 0.5**0.5 / scales.length, scales.noise * (1 + scales.noise)
    old, new = current.value * inverse, point.value * inverse
    # In this form a residual that has not changed adds no rounding.
    fall = dot(old - new, old + new)
    estimate = dot((current.grad + point.grad) * inverse, (current.x - point.x) * inverse)
    return jnp.where(jnp.maximum(jnp.abs(fall), jnp.abs(estimate) / 2) <= noise, estimate, fall)
