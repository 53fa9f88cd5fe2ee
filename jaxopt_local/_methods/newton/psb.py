"""Powell's symmetric Broyden update."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg.vectors import dot, largest, matvec, outer, ratio
from ..._protocol.problem import Problem
from ..descent.descent import Descent, Direction, Turn
from .shifted_step import shifted_direction


class _Memory(NamedTuple):
    hessian: Array
    informed: Array


class PSB(Descent):
    """Powell's symmetric update of a Hessian estimate, with a shifted Newton step. O(n³) a step.

    With r = y − Hs, H becomes H + (rsᵀ + srᵀ)/sᵀs − (rᵀs)ssᵀ/(sᵀs)². It may be indefinite, so the
    step solves (H + μI)p = −g.

    Attributes:
        line_search: The step rule.
        scaled: Start from the curvature of the first step. False starts from the identity.

    Reference: Powell, A new algorithm for unconstrained optimization, 1970.
    """

    scaled: bool = True

    dense: ClassVar[bool] = True

    def default_max_steps(self, n: int) -> int:
        return 5000 + 200 * n

    def remember(self, problem: Problem) -> _Memory:
        return _Memory(jnp.eye(problem.n, dtype=problem.dtype), jnp.asarray(False))

    def direction(self, problem: Problem, memory: _Memory, turn: Turn) -> Direction:
        s, y = (ratio(vector, largest(turn.s)) for vector in (turn.s, turn.y))
        squared = dot(s, s)
        first = jnp.abs(ratio(dot(s, y), squared, 1)) if self.scaled else 1
        identity = jnp.eye(problem.n, dtype=problem.dtype)
        hessian = jnp.where(memory.informed & ~turn.fresh, memory.hessian, first * identity)
        r = ratio(y - matvec(hessian, s), squared)
        half = r - ratio(dot(r, s), 2 * squared) * s
        hessian = hessian + (outer(half, s) + outer(s, half))

        informed = ~turn.fresh & jnp.any(hessian != 0)
        p = jnp.where(informed, shifted_direction(problem, hessian, turn, trusted=False).p, -turn.g)
        return Direction(_Memory(hessian, informed), p, natural=informed)
