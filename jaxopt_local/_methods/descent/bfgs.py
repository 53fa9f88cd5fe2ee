"""The BFGS quasi-Newton method."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._jax import control
from ..._linalg.vectors import dot, gram, matvec, outer
from ..._protocol.method import Curvature
from ..._protocol.problem import Problem
from .descent import Descent, Direction, Turn


class Estimate(NamedTuple):
    inverse: Array
    informed: Array  # False if the next update starts from the identity.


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

    def remember(self, problem: Problem) -> Estimate:
        return Estimate(jnp.diag(np.ones(problem.n, problem.dtype)), jnp.asarray(False))

    def direction(self, problem: Problem, memory: Estimate, turn: Turn) -> Direction:
        s, y, informed = turn.s, turn.y, memory.informed
        old = jnp.where(informed, memory.inverse, self.remember(problem).inverse)
        curvature, image = dot(s, y), matvec(old, y)
        usable = curvature > 0
        rho = 1 / jnp.where(usable, curvature, jnp.inf)
        stretch = jnp.where(usable, dot(rho * y, image), 1)
        factor: Any = 1
        if self.scaled:
            # The update soon corrects an H that is too large, but a small one only slowly.
            factor = jnp.where(informed, jnp.maximum(1 / stretch, 1), 4 / stretch)
        half = control.once(rho * ((1 + factor * stretch) / 2 * s - factor * image))
        change = outer(half, s)
        inverse = factor * old + (change + change.T)
        # A fresh start that is informed has the inverse that a check has measured.
        usable |= turn.fresh & informed
        p = matvec(inverse, turn.g)
        usable &= dot(p, turn.g) >= 0  # Rounding can cost H its definiteness.
        return Direction(Estimate(inverse, usable), -jnp.where(usable, p, turn.g), natural=usable)

    def _informed(self, memory: Estimate, curvature: Curvature) -> Estimate:
        assert curvature.factor is not None
        return Estimate(gram(curvature.factor), jnp.asarray(True))

    def report(self, problem: Problem, state: Any) -> dict[str, Array]:
        inverse, units = state.memory.inverse, state.units
        return {"hess_inv": inverse if units is None else inverse * outer(units, units)}
