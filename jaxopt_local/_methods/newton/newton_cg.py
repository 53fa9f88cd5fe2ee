"""The truncated Newton method."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from ..._jax.struct import require
from ..._linalg.iterative.krylov import conjugate_gradient
from ..._linalg.vectors import dot, largest, normalised, ratio, safe_sqrt
from ..._protocol.problem import Problem
from ..._sizes import LARGEST_UNTRUNCATED
from ..descent.descent import Descent, Direction, Turn


class NewtonCG(Descent):
    """Truncated Newton: solve Hp = −g roughly, by conjugate gradients on Hessian-vector products.

    It never forms H, so its memory is O(n). The inner solve tightens as the gradient falls, and
    ends at a direction of negative curvature.

    Attributes:
        line_search: The step rule.
        rtol: A fixed relative residual for the inner solve, in place of the adaptive one.
        max_inner: The most products a step.

    Reference: Nocedal and Wright, Numerical Optimization, section 7.1.
    """

    rtol: float | None = None
    max_inner: int = 500

    order: ClassVar[int] = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "rtol", lambda r: (r >= 0) & (r < 1), "at least 0 and below 1")
        require(self, "max_inner", lambda steps: steps >= 1, "at least 1")

    def default_max_steps(self, n: int) -> int:
        return 5000

    def max_products(self, n: int) -> int:
        return min(4 * n, self.max_inner)

    def remember(self, problem: Problem) -> Array:
        return jnp.zeros((), problem.dtype)

    def direction(self, problem: Problem, memory: Array, turn: Turn) -> Direction:
        g, size = normalised(turn.g)
        steepest = jnp.where(turn.fresh, size, jnp.maximum(memory, size))
        rtol: Any = self.rtol
        if rtol is None:
            loosest = 1e-4 if problem.n <= LARGEST_UNTRUNCATED else 0.1
            rtol = jnp.clip(safe_sqrt(ratio(size, steepest)), problem.eps**0.75, loosest)
        units = jnp.where(turn.free, turn.units, 0)

        def product(v: Array) -> Array:
            image = turn.point.linear.matvec(units * v)
            return jnp.where(turn.free, turn.units * image, 0)

        def solve(product: Callable[[Array], Array], rhs: Array) -> tuple[Array, Any]:
            inner = conjugate_gradient(product, rhs, rtol, self.max_products(problem.n))
            return inner.x, inner

        p, inner = lax.custom_linear_solve(product, -g, solve, symmetric=True, has_aux=True)
        p = size * p
        usable = dot(p, g) < 0
        escape = normalised(inner.direction)[0]
        escape = jnp.where(dot(escape, g) > 0, -escape, escape)
        p = jnp.where(inner.indefinite & jnp.all(jnp.isfinite(escape)), p + largest(p) * escape, p)
        p = jnp.where(usable, p, -turn.g)
        return Direction(steepest, p, natural=usable, products=inner.iterations)
