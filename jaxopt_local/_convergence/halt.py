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
    """All that is fixed during one check.

    Attributes:
        sizes: The variables' magnitudes.
        outward: 1/x for each variable that has outgrown its start, and zero for the others. All
            are zero if f has converged to zero.
        scale: |f| + |f₀ − f|, or for a curve fit, the cost of the best constant.
        negligible: ε^1.5 times that. Below it, f may have converged to zero.
        floor: What is added to the rounding of f. That shrinks with f, so it is 16|f| if f has
            converged to zero, and otherwise nothing.
        slack: By how much values may contradict the gradient, and still pass for noisy.
        suspect: Whether the gradient may be wrong.
    """

    problem: Problem
    at: Point
    sizes: Array
    outward: Array
    scale: Array
    negligible: Array
    floor: Array
    slack: Array
    suspect: bool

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
        return Halt(problem, at, sizes, outward, scale, negligible, floor, slack, suspect)
