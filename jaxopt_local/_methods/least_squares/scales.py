"""The scales of a least-squares problem at its iterate, and how a trial compares with it.

Changes in the cost are shares of ‖r‖², so nothing depends on the scale of the residuals.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._linalg.vectors import dot, matvec, norm, ratio
from ..._protocol.method import Point
from ..._protocol.problem import Problem

# A start this close to zero is more likely rounding than a statement of scale.
_AS_GOOD_AS_ZERO = 1e-12


class Scales(NamedTuple):
    """What is known of the iterate besides its model.

    Attributes:
        length: ‖r‖.
        columns: The lengths of the Jacobian's columns.
        origin: Each variable's size at the start.
        noise: The rounding error in the residuals, as a share of `length`.
    """

    length: Array
    columns: Array
    origin: Array
    noise: Array

    @staticmethod
    def blank(problem: Problem) -> "Scales":
        zero, ones = jnp.zeros((), problem.dtype), jnp.ones_like(problem.x0)
        return Scales(zero, ones, ones, zero)

    def sizes(self, x: Array) -> Array:
        return jnp.maximum(jnp.abs(x), self.origin)

    def tolerance(self, problem: Problem, x: Array) -> Array:
        """`problem.tolerance`, tightened for variables that proved smaller than the start shows."""
        shrink = jnp.minimum((jnp.abs(x) + 1e-3 * self.origin) / problem.size(x), 1)
        return problem.tolerance(x) * shrink

    def cost_noise(self) -> Array:
        return self.noise * (1 + self.noise)

    def relative(self, value: Array) -> Array:
        """`value` as a share of ‖r‖²."""
        inverse = ratio(1, self.length)
        return value * inverse * inverse


def row_lengths(matrix: Array) -> Array:
    """Safe from overflow, and by products, which XLA does faster than long reductions."""
    ones = jnp.ones_like(matrix[0])

    def rescaled() -> Array:
        sums = matvec(jnp.abs(matrix), ones)
        return sums * jnp.sqrt(matvec((matrix * ratio(1, sums)[:, None]) ** 2, ones))

    squares = matvec(matrix**2, ones)
    in_range = (squares > float(jnp.finfo(matrix.dtype).tiny) ** 0.5) & jnp.isfinite(squares)
    return control.rarely(~jnp.all(in_range), rescaled, jnp.sqrt(squares), cheap=True)


def scales_at(
    problem: Problem, point: Point, columns: Array, origin: Array, fresh: Array
) -> Scales:
    # The cost gives the length, unless its squares underflow.
    in_range = point.f > float(jnp.finfo(problem.dtype).tiny) ** 0.5
    length = control.rarely(~in_range, lambda: norm(point.value), jnp.sqrt(2 * point.f), cheap=True)
    start = jnp.abs(point.x)
    # A variable at zero is as large as the move that would explain the residuals, up to one.
    guess = jnp.maximum(start, jnp.minimum(ratio(length, columns), 1))
    guess = jnp.where(start > _AS_GOOD_AS_ZERO, start, jnp.where(guess > 0, guess, 1))
    # The terms of a residual are about as large as J times x, and they round before they cancel.
    terms = ratio(columns * point.x, length)
    noise = 2 * problem.eps * (1 + jnp.sqrt(dot(terms, terms)))
    return Scales(length, columns, jnp.where(fresh, guess, origin), jnp.minimum(noise, 1e8))


class Comparison(NamedTuple):
    """A trial against the iterate.

    Attributes:
        change: In the cost; +inf if the trial is not finite.
        slopes: The changes that the gradients at the two ends predict.
    """

    change: Array
    slopes: Array

    def sharpened(self, noise: Array) -> Array:
        """`change`, or where rounding hides it, its estimate from the slopes."""
        estimate = (self.slopes[0] + self.slopes[1]) / 2
        drowned = (jnp.abs(self.change) <= noise) & (jnp.abs(estimate) <= 2 * noise)
        return jnp.where(drowned, estimate, self.change)


def compare(scales: Scales, current: Point, point: Point) -> Comparison:
    finite = jnp.isfinite(point.f) & jnp.isfinite(current.f)
    inverse, move = ratio(1, scales.length), point.x - current.x
    old, new = current.value * inverse, point.value * inverse
    gradients = jnp.where((move != 0)[None, :], jnp.stack([current.grad, point.grad]), 0)
    slopes = matvec(gradients * inverse, move * inverse)
    # In this form a residual that has not changed adds no rounding.
    return Comparison(jnp.where(finite, dot(new - old, new + old) / 2, jnp.inf), slopes)
