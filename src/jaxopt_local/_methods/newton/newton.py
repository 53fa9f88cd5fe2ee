"""Newton's method with a line search."""

from typing import Any, ClassVar

from ..._parts.linalg.square import pivoted_solve
from ..._parts.problem import Problem
from ..descent.descent import Descent, Direction, Turn
from .shifted_step import restricted, shifted_direction


class Newton(Descent):
    """Newton's method: solve (H + μI)p = −g by Cholesky. O(n³) a step.

    μ is zero where the Hessian is safely positive definite. Saddles and maxima are left along a
    direction of negative curvature. The pure, undamped iteration is
    `Newton(line_search=FixedStep(1.0), shift=False)`.

    Attributes:
        line_search: The step rule.
        shift: False solves Hp = −g whatever H is.

    Reference: Nocedal and Wright, Numerical Optimization, section 3.4.
    """

    shift: bool = True

    order: ClassVar[int] = 2
    dense: ClassVar[bool] = True
    rescaled: ClassVar[bool] = False

    def default_max_steps(self, n: int) -> int:
        return 2000 + 10 * n

    def direction(self, problem: Problem, memory: Any, turn: Turn) -> Direction:
        hessian = turn.point.linear.dense()
        if self.shift:
            direction = shifted_direction(problem, hessian, turn, trusted=True)
        else:
            p, _ = pivoted_solve(restricted(hessian, turn.free), -turn.g)
            direction = Direction((), p, natural=True)
        return direction._replace(products=problem.n)
