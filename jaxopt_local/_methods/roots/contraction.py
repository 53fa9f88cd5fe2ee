"""The opening of a fixed-point solve: plain steps, for as long as they are fast.

A layer of a network is most often a strong contraction, and cheaper than Anderson's extrapolation.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ..._linalg.vectors import dot, largest
from ..._protocol.method import Method, Point, Step
from ..._protocol.problem import Problem
from ..._protocol.status import Status, first_of

# It goes on while it is on course to reach rounding in this many steps, but for a slow first one.
_STEPS, _GRACE = 48, 2


class Contraction(Method):
    """x becomes g(x). Its state is a geometrically falling bound: a residual above it stalls."""

    solves: ClassVar[tuple[str, ...]] = ("fixed_point",)
    order: ClassVar[int] = 0
    safeguarded: ClassVar[bool] = True
    _halts: ClassVar[bool] = True

    def max_products(self, n: int) -> int:
        return 0

    def init(self, problem: Problem) -> Step:
        return Step(jnp.asarray(jnp.inf, problem.dtype), problem.x0)

    def step(self, problem: Problem, course: Array, current: Point, point: Point) -> Step:
        on_course = point.f < course
        # The size of x bounds its rounding; the check weighs each variable in its own units.
        size = problem.size(point.x)
        extent = jnp.sqrt(dot(size, size))
        rounded = point.f <= 2 * problem.eps * extent
        rounded |= (point.f >= current.f) & (point.f <= problem.eps**0.75 * extent)
        rounded &= on_course & jnp.isfinite(extent)
        course = jnp.where(jnp.isfinite(course), course, _GRACE * point.f)
        return Step(
            course * problem.eps ** (1 / _STEPS),
            point.x + point.value,
            accepted=on_course,
            status=first_of((~on_course, Status.STALLED)),
            x_change=jnp.maximum(largest(point.x - current.x), largest(point.value)),
            f_change=jnp.where(on_course, point.f, current.f),
            halted=rounded,
        )
