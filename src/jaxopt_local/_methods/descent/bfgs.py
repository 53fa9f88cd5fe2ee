"""The BFGS quasi-Newton method."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._parts.problem import Problem
from ..._parts.vectors import dot, matvec, outer, ratio
from .descent import Descent, Direction, Turn


class _Memory(NamedTuple):
    inverse: Array
    informed: Array


class BFGS(Descent):
    """The BFGS method: p = −Hg, with H an estimate of the inverse Hessian. O(n²) a step.

    After each step H becomes (I − syᵀ/sᵀy) H (I − ysᵀ/sᵀy) + ssᵀ/sᵀy. It is reset when a
    step shows no positive curvature. The result has it as `hess_inv`.

    Attributes:
        line_search: The step rule.
        scaled: Scale H to the curvature of the first step, and up again whenever a step shows
            it to be too small. False is the textbook form, which starts from the identity.

    Reference: Nocedal and Wright, Numerical Optimization, section 6.1.
    """

    scaled: bool = True

    dense: ClassVar[bool] = True

    def default_max_steps(self, n: int) -> int:
        return 3000 + 100 * n

    def remember(self, problem: Problem) -> _Memory:
        return _Memory(jnp.eye(problem.n, dtype=problem.dtype), jnp.asarray(False))

    def direction(self, problem: Problem, memory: _Memory, turn: Turn) -> Direction:
        s, y, g = turn.s, turn.y, turn.g
        informed = memory.informed & ~turn.fresh
        inverse = jnp.where(informed, memory.inverse, jnp.eye(problem.n, dtype=problem.dtype))
        curvature = dot(s, y)
        usable = curvature > 0
        rho = jnp.where(usable, ratio(1, curvature), 0)

        image = matvec(inverse, y)
        stretch = dot(rho * y, image)
        if self.scaled:
            # The update soon corrects an H that is too large, but a small one only slowly.
            fitted = ratio(1, stretch, 1)
            factor = jnp.where(informed, jnp.maximum(fitted, 1), 4 * fitted)
            inverse, image, stretch = factor * inverse, factor * image, factor * stretch
        half = rho * ((1 + stretch) / 2 * s - image)
        inverse = inverse + (outer(half, s) + outer(s, half))

        p = -matvec(inverse, g)
        informed = usable & ((dot(p, g) < 0) | jnp.all(g == 0))
        return Direction(_Memory(inverse, informed), jnp.where(informed, p, -g), natural=informed)

    def report(self, problem: Problem, state: Any) -> dict[str, Array]:
        return {"hess_inv": state.memory.inverse * outer(state.units, state.units)}
