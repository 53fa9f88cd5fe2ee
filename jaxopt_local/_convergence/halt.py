"""The point at which a minimiser has halted, with the scales by which it is judged."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg.vectors import dot
from .._protocol.method import Point
from .._protocol.problem import Problem

# A variable that has grown this much from its start, and from one, may be running away.
_OUTGROWN = 100
# A gain of so many times ε|f|, which SQP also leaves.
_NO_GAIN = 16


class Halt(NamedTuple):
    """All that is fixed during one check."""

    problem: Problem
    at: Point
    height: Array  # |f|.
    magnitudes: Array  # |x|.
    sizes: Array  # The same, but no less than the variables' typical sizes.
    extent: Array  # The same, but no less than the sizes at which they outgrow their start.
    back: Array  # (x₀ − x) / extent, cut off at the sizes. Zero if f has converged to zero.
    scale: Array  # |f| + |f₀ − f|, or for a curve fit, the cost of the best constant.
    negligible: Array  # ε^1.5 times that. Below it, f may have converged to zero.
    floor: Array  # 16|f| if it has; else zero. It is added to the rounding, which shrinks with f.
    slack: Array  # By how much values may contradict the gradient, and still pass for noisy.
    suspect: bool  # Whether the gradient may be wrong.

    @staticmethod
    def of(problem: Problem, at: Point, f0: Array, suspect: bool) -> "Halt":
        eps, height, magnitudes = problem.eps, jnp.abs(at.f), jnp.abs(at.x)
        sizes = jnp.maximum(magnitudes, problem.typical())
        extent = jnp.maximum(sizes, _OUTGROWN * jnp.maximum(jnp.abs(problem.x0), 1))
        scale = height + jnp.abs(f0 - at.f)
        if problem.trivial_cost is not None:
            scale = jnp.where(problem.trivial_cost > 0, problem.trivial_cost, scale)
        # f is negligible on the tail of exp(−x) too. But near a minimum at zero it is also far
        # below Σ|∇ᵢf||xᵢ|: its slope would take it to zero in a tiny share of x.
        reach = min(eps**0.42, 1e-4) * dot(jnp.abs(at.grad), sizes)
        above_zero = height >= jnp.minimum(negligible := eps**1.5 * scale, reach)
        floor = jnp.where(above_zero, 0, 16 * height)
        back = jnp.where(above_zero, jnp.clip(problem.x0 - at.x, -sizes, sizes) / extent, 0)
        slack = eps**0.5 * scale if suspect else height / 100 + scale / 1000
        of_x, of_f = (magnitudes, sizes, extent, back), (scale, negligible, floor, slack)
        return Halt(problem, at, height, *of_x, *of_f, suspect)

    @property
    def wall_limit(self) -> np.ndarray | None:
        """For a first stride. A curve that ends at a wall has saturated, as on a tail."""
        is_curve = self.problem.trivial_cost is not None
        return None if is_curve else np.full((), np.nan, self.problem.dtype)

    def small_change(self, noise: Array) -> Array:
        """A change that leaves about half of the digits of f alone."""
        return noise * (self.problem.eps**-0.5 / 10)

    def has_vanished(self, small_change: Array) -> Array:
        """Whether |f| is below a `small_change`, and below ε times its scale."""
        return self.height < jnp.minimum(small_change, self.problem.eps * self.scale)

    def way_back(self, u: Array) -> tuple[Array, Array]:
        """The multiple of u that leads most of the way back to the start, and whether u mostly
        moves variables that have outgrown their start.

        It keeps away from x = 0, where a function of x / ‖x‖ magnifies every error.
        """
        shares, most = u / self.extent, 1 - max(self.problem.eps ** (1 / 8), 0.05)
        along = dot(self.back, shares)
        return most * along / dot(shares, shares), jnp.abs(along) > 0.9 * jnp.sum(jnp.abs(shares))


def active_set(problem: Problem, at: Point, height: Array, sizes: Array) -> Array:
    """The variables that a bound holds. The `height` is |f|.

    A term like x log x keeps x just off its bound. So a bound holds if the way to it would gain
    next to nothing. A slope below √ε|f| / size counts as none.
    """
    assert problem.box is not None
    step = _NO_GAIN * problem.eps * height / at.grad
    is_level = jnp.abs(step) >= _NO_GAIN * problem.eps**0.5 * sizes
    return problem.box.holds(at.x - step, jnp.where(is_level, 0, at.grad))
