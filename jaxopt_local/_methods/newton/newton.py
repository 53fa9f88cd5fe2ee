"""Newton's method with a line search."""

from typing import Any, ClassVar

import jax.numpy as jnp

from ..._jax.struct import require
from ..._linalg.dense.square import pivoted_solve
from ..._protocol.problem import Problem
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


class DiscreteNewton(Descent):
    """`Newton` with the Hessian from differences of gradients: n more gradients a step.

    Attributes:
        line_search: The step rule.
        increment: The difference in each variable: a number, or "last-step" for that variable's
            last move, which makes it a secant method. None suits it to the variable's size.

    Reference: Dennis and Schnabel, Numerical Methods for Unconstrained Optimization and Nonlinear
    Equations, section 5.6.
    """

    increment: float | str | None = None

    order: ClassVar[int] = 2
    dense: ClassVar[bool] = True
    rescaled: ClassVar[bool] = False
    hess: ClassVar[str | None] = "finite-difference"

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "increment", _is_increment, "positive or 'last-step'")

    def default_max_steps(self, n: int) -> int:
        return 2000 + 10 * n

    def direction(self, problem: Problem, memory: Any, turn: Turn) -> Direction:
        if self.increment is None:
            hessian = turn.point.linear.dense()
        elif isinstance(self.increment, str):
            least = problem.eps**0.5 * turn.size
            hessian = turn.point.linear.dense(jnp.where(jnp.abs(turn.s) > least, -turn.s, least))
        else:
            hessian = turn.point.linear.dense(jnp.full_like(turn.s, self.increment))
        direction = shifted_direction(problem, hessian, turn, trusted=True)
        return direction._replace(exact=False, products=problem.n)


def _is_increment(value: Any) -> Any:
    return value == "last-step" if isinstance(value, str) else value > 0
