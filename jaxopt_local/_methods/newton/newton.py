"""Newton's step with a line search, for a dense Hessian: exact, by differences, or updated."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._jax.struct import require
from ..._linalg.dense.cholesky import cholesky_solve
from ..._linalg.dense.shifted import shifted_cholesky, softest_direction
from ..._linalg.dense.square import pivoted_solve
from ..._linalg.vectors import dot, largest, matvec, outer, ratio, safe_sqrt
from ..._protocol.problem import Problem
from ..descent.descent import Descent, Direction, Turn


class WithHessian(Descent):
    """The base of directions that take the whole of `turn.point.linear`."""

    order: ClassVar[int] = 2
    dense: ClassVar[bool] = True
    rescaled: ClassVar[bool] = False

    def default_max_steps(self, n: int) -> int:
        return 2000 + 10 * n


class Newton(WithHessian):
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

    def direction(self, problem: Problem, memory: Any, turn: Turn) -> Direction:
        hessian = turn.point.linear.dense()
        if self.shift:
            direction = shifted_direction(problem, hessian, turn, trusted=True)
        else:
            p, _ = pivoted_solve(restricted(hessian, turn.free), -turn.g)
            direction = Direction((), p, natural=True)
        return direction._replace(products=problem.n)


class DiscreteNewton(WithHessian):
    """`Newton` with the Hessian from differences of gradients: n more gradients a step.

    Attributes:
        line_search: The step rule.
        increment: The difference in each variable: a number, or "last-step" for that variable's
            last move, which makes it a secant method. None suits it to the variable's size.

    Reference: Dennis and Schnabel, Numerical Methods for Unconstrained Optimization and Nonlinear
    Equations, section 5.6.
    """

    increment: float | str | None = None

    hess: ClassVar[str | None] = "finite-difference"

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "increment", _is_increment, "positive or 'last-step'")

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


def restricted(hessian: Array, free: Array) -> Array:
    """The Hessian of the free variables, with the identity for the rest and for NaN or inf."""
    usable = free & jnp.isfinite(jnp.diag(hessian))
    keep = usable[:, None] & usable[None, :] & jnp.isfinite(hessian)
    return jnp.where(keep, hessian, jnp.eye(len(free), dtype=hessian.dtype))


def balancing_units(problem: Problem, hessian: Array, size: Array, grad: Array) -> Array:
    """Units in which the Hessian's diagonal is at most one, so that a shift treats all alike."""
    curvature = jnp.abs(jnp.diag(hessian))
    coupling = jnp.max(jnp.abs(hessian) * size[None, :], axis=1) / size
    # With no curvature of its own, a variable is scaled by its coupling or its slope.
    fallback = jnp.maximum(coupling, jnp.abs(grad) / size)
    curvature = jnp.where(curvature > problem.eps * fallback, curvature, fallback)
    return ratio(1, safe_sqrt(curvature), size)


def shifted_direction(problem: Problem, hessian: Array, turn: Turn, *, trusted: bool) -> Direction:
    """Solve (H + μI)p = −g. If H is `trusted`, also follow its negative curvature."""
    hessian = restricted(hessian, turn.free)
    units = balancing_units(problem, hessian, turn.size, turn.g)
    balanced, g = hessian * outer(units, units), turn.g * units
    factor, shift = shifted_cholesky(balanced)
    p = -cholesky_solve(factor, g)
    size = turn.size / units

    def leave_saddle() -> Array:
        escape = softest_direction(factor)
        negative = dot(escape, matvec(balanced, escape)) < -(problem.eps**0.5)
        escape = jnp.where(dot(escape, g) > 0, -escape, escape)
        missing = jnp.maximum(0.1 - largest(p / size), 0)
        stuck = negative & (largest(p / size) < 1e-3)
        return p + jnp.where(stuck, ratio(missing, largest(escape / size)), 0) * escape

    if trusted:
        p = control.cond(shift > 0, leave_saddle, lambda: p)
    # A shift that barely suffices gives an enormous step.
    p = p / jnp.where(shift > 0, jnp.maximum(largest(p / jnp.maximum(size, 1 / units)), 1), 1)
    return Direction((), p * units, natural=True, exact=trusted & (shift == 0))
