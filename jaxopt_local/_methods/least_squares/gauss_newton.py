"""The Gauss-Newton method with a line search."""

from typing import Any, ClassVar

import jax.numpy as jnp

from ..._jax.struct import require
from ..._linalg.dense.qr import least_squares_solve, rank_cutoff
from ..._linalg.vectors import ratio
from ..._protocol.problem import Problem
from ..descent.descent import Descent, Direction, Turn
from ..step_rules.rule import StepRule
from ..step_rules.simple import Backtracking


class GaussNewton(Descent):
    """The Gauss-Newton method: p minimises ‖r + Jp‖, found by QR. O(mn²) a step.

    Where J has lost rank, p is the shortest such step once the columns are scaled alike. The
    pure, undamped iteration is `GaussNewton(line_search=FixedStep(1.0))`.

    Attributes:
        line_search: The step rule.
        rcond: A column of J counts as dependent if the others explain all but this share of it.
            None suits the accuracy of the Jacobian.

    Reference: Nocedal and Wright, Numerical Optimization, section 10.3.
    """

    line_search: StepRule = Backtracking()
    rcond: float | None = None

    solves: ClassVar[tuple[str, ...]] = ("least_squares",)
    dense: ClassVar[bool] = True
    rescaled: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "rcond", lambda share: (share >= 0) & (share < 1), "at least 0 and below 1")

    def default_max_steps(self, n: int) -> int:
        return 5000

    def direction(self, problem: Problem, memory: Any, turn: Turn) -> Direction:
        jacobian = jnp.where(turn.free[None, :], turn.point.linear.dense(), 0)
        units = ratio(1, jnp.max(jnp.abs(jacobian), axis=0))
        cutoff = rank_cutoff(problem.eps, problem.n) if self.rcond is None else self.rcond
        p, _ = least_squares_solve(jacobian * units[None, :], -turn.point.value, cutoff)
        return Direction((), p * units, natural=True)
