"""The BFGS quasi-Newton method."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._linalg.vectors import dot, matvec, outer, ratio
from ..._protocol.method import Curvature
from ..._protocol.problem import Problem
from .descent import Descent, Direction, Turn


class _Memory(NamedTuple):
    inverse: Array
    informed: Array
    p: Array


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
        return _Memory(
            jnp.eye(problem.n, dtype=problem.dtype), jnp.asarray(False), jnp.zeros_like(problem.x0)
        )

    def direction(self, problem: Problem, memory: _Memory, turn: Turn) -> Direction:
        s, y, g = turn.s, turn.y, turn.g
        informed = memory.informed

        def times_inverse(vector: Array) -> Array:
            return jnp.where(informed, matvec(memory.inverse, vector), vector)

        along = times_inverse(g)
        # The last direction was −H(g − y), unless bounds have changed which variables count.
        image = (
            jnp.where(informed, along + memory.p, y) if problem.box is None else times_inverse(y)
        )
        curvature = dot(s, y)
        usable = curvature > 0
        rho = jnp.where(usable, ratio(1, curvature), 0)
        stretch = dot(rho * y, image)
        factor = jnp.ones_like(stretch)
        if self.scaled:
            # The update soon corrects an H that is too large, but a small one only slowly.
            fitted = ratio(1, stretch, 1)
            factor = jnp.where(informed, jnp.maximum(fitted, 1), 4 * fitted)
        # A fresh start that is informed has the inverse that a check has measured.
        usable |= turn.fresh & informed

        half = control.once(rho * ((1 + factor * stretch) / 2 * s - factor * image))
        old = jnp.where(informed, memory.inverse, jnp.eye(problem.n, dtype=problem.dtype))
        inverse = factor * old + (outer(half, s) + outer(s, half))
        p = jnp.where(usable, -(factor * along + dot(s, g) * half + dot(half, g) * s), -g)
        return Direction(_Memory(inverse, usable, p), p, natural=usable, steepest=True)

    def _informed(self, memory: _Memory, curvature: Curvature, rescaling: Array) -> _Memory:
        assert curvature.inverse is not None
        estimate = memory.inverse * outer(rescaling, rescaling)
        inverse = jnp.where(curvature.definite, curvature.inverse, estimate)
        return _Memory(inverse, curvature.definite, memory.p)

    def _resume(self, problem: Problem, state: Any, curvature: Curvature | None) -> Any:
        state = state._replace(memory=state.memory._replace(informed=jnp.asarray(False)))
        return super()._resume(problem, state, curvature)

    def report(self, problem: Problem, state: Any) -> dict[str, Array]:
        inverse, units = state.memory.inverse, state.units
        return {"hess_inv": inverse if units is None else inverse * outer(units, units)}
