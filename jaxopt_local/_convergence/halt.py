"""The point at which a minimiser has halted, with the scales by which it is judged."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg.vectors import dot
from .._protocol.equation_scales import magnitudes
from .._protocol.method import Point
from .._protocol.problem import Problem

# A variable that has grown this much from its start, and from one, may be running away.
_OUTGROWN = 100


class Halt(NamedTuple):
    """All that is fixed during one check."""

    problem: Problem
    at: Point
    height: Array  # |f|.
    sizes: Array  # The variables' magnitudes.
    outward: Array  # 1/x where x has outgrown its start, unless f has converged to zero; else zero.
    scale: Array  # |f| + |f₀ − f|, or for a curve fit, the cost of the best constant.
    negligible: Array  # ε^1.5 times that. Below it, f may have converged to zero.
    floor: Array  # 16|f| if it has; else zero. It is added to the rounding, which shrinks with f.
    slack: Array  # By how much values may contradict the gradient, and still pass for noisy.
    suspect: bool  # Whether the gradient may be wrong.

    @staticmethod
    def of(problem: Problem, at: Point, f0: Array, suspect: bool) -> "Halt":
        eps, sizes, height = problem.eps, magnitudes(problem, at.x), jnp.abs(at.f)
        far = sizes > _OUTGROWN * jnp.maximum(jnp.abs(problem.x0), 1)
        scale = height + jnp.abs(f0 - at.f)
        if problem.trivial_cost is not None:
            scale = jnp.where(problem.trivial_cost > 0, problem.trivial_cost, scale)
        # f is negligible on the tail of exp(−x) too. But near a minimum at zero it is also far
        # below Σ|∇ᵢf||xᵢ|: its slope would take it to zero in a tiny share of x.
        reach = min(eps**0.42, 1e-4) * dot(jnp.abs(at.grad), sizes)
        above_zero = height >= jnp.minimum(negligible := eps**1.5 * scale, reach)
        floor = jnp.where(above_zero, 0, 16 * height)
        outward = jnp.where(far & above_zero, 1 / at.x, 0)
        slack = eps**0.5 * scale if suspect else height / 100 + scale / 1000
        return Halt(problem, at, height, sizes, outward, scale, negligible, floor, slack, suspect)


def movable(problem: Problem, at: Point, sizes: Array) -> Array:
    """The variables that no bound holds, with a slope below √ε|f| / size counted as none."""
    grad = jnp.where(jnp.abs(at.grad) * sizes <= problem.eps**0.5 * jnp.abs(at.f), 0, at.grad)
    return problem.free(at.x, grad)
