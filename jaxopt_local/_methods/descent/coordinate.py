"""Cyclic coordinate descent."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._convergence.rounding import change_in_f
from ..._jax import control
from ..._jax.struct import require
from ..._linalg.vectors import ratio
from ..._protocol.equation_scales import magnitudes
from ..._protocol.method import Method, Point, Step
from ..._protocol.problem import Problem
from ..scalar import embedded
from ..scalar.catalogue import local_minimiser


class _Axis(NamedTuple):
    """The variable being minimised: it is `origin` + t·`unit`, for t from 0 to `room`."""

    variable: Array
    origin: Array
    slope: Array
    unit: Array
    room: Array
    bound: Array


class _State(NamedTuple):
    axis: _Axis
    search: embedded.Search
    curvatures: Array  # As last seen along each variable, to guess its next move.


class Coordinate(Method):
    """Cyclic coordinate descent (nonlinear Gauss-Seidel): minimise over each variable in turn.

    A step is one sweep, of two or more evaluations for each variable that is not yet at its
    minimum. O(n) memory. It is fast only where the variables hardly interact.

    Attributes:
        method: A local method of `minimize_scalar`, or its name.
        tolerance: The share of a variable's slope that may remain. None is the rounding unit to
            the power 2/3.

    Reference: Nocedal and Wright, Numerical Optimization, section 9.3.
    """

    method: Any = "secant"
    tolerance: ArrayLike | None = None

    safeguarded: ClassVar[bool] = True
    _sweeps: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "method", local_minimiser(self, self.method, bracketed=False))
        require(self, "tolerance", lambda share: (share >= 0) & (share < 1), "from 0 to under 1")

    def init(self, problem: Problem) -> Step:
        zero = jnp.zeros((), problem.dtype)
        axis = _Axis(jnp.int32(problem.n - 1), zero, zero, zero, zero, zero)
        return Step(self._start(problem, axis, jnp.zeros_like(problem.x0)), problem.x0)

    def step(self, problem: Problem, state: _State, current: Point, point: Point) -> Step:
        axis, fresh, finite = state.axis, ~jnp.isfinite(current.f), jnp.isfinite(point.f)
        i = axis.variable
        slope = jnp.where(finite, point.grad[i], 0)
        from_slopes = (current.grad[i] + slope) * (point.x[i] - current.x[i]) / 2
        f = state.search.best.f + change_in_f(problem.eps, current.f, point.f, from_slopes)
        line = embedded.ray(axis.room, problem.eps, bracketed=False)
        search, better = embedded.advance(self.method, line, state.search, f, slope * axis.unit)
        accepted = fresh | better
        x, grad = control.select(accepted, (point.x, point.grad), (current.x, current.grad))

        variables, tolerance = jnp.arange(problem.n, dtype=jnp.int32), problem.tolerance(x)[i]
        flat_slope = embedded.flat_share(problem, self.tolerance) * jnp.abs(axis.slope)
        flat = jnp.abs(grad[i]) <= flat_slope
        resolved = jnp.abs(_position(axis, search.trial) - x[i]) <= tolerance

        def next_variable() -> _State:
            # A variable that could not move waits until its slope has grown.
            stiff = 2 * jnp.abs(grad[i]) / tolerance
            seen = ratio(grad[i] - axis.slope, x[i] - axis.origin, stiff)
            curvatures = jnp.where(fresh, 0, jnp.where(variables == i, seen, state.curvatures))
            return self._start(problem, _next_axis(problem, i, x, grad, curvatures), curvatures)

        done = fresh | search.finished | flat | resolved
        state = control.cond(done, next_variable, lambda: state._replace(search=search))
        moving = variables == state.axis.variable
        trial = jnp.where(moving, _position(state.axis, state.search.trial), x)
        return Step(state, trial, accepted, completed=done & finite & (state.axis.variable <= i))

    def _start(self, problem: Problem, axis: _Axis, curvatures: Array) -> _State:
        line = embedded.ray(axis.room, problem.eps, bracketed=False)
        search = embedded.begin(self.method, line, line.x0, axis.slope * axis.unit)
        return _State(axis, search, curvatures)


def _position(axis: _Axis, t: Array) -> Array:
    return jnp.where((t >= axis.room) & (t > 0), axis.bound, axis.origin + t * axis.unit)


def _next_axis(problem: Problem, last: Array, x: Array, grad: Array, curvatures: Array) -> _Axis:
    """The next variable in turn that promises to move; if there is none, a move of zero."""
    guess = 0.1 * jnp.sign(grad) * magnitudes(problem, x)
    moves = -jnp.where(curvatures > 0, ratio(grad, curvatures), guess)
    bounds = problem.project(jnp.where(moves > 0, jnp.inf, -jnp.inf).astype(x.dtype))
    worthwhile = (jnp.abs(moves) > problem.tolerance(x)) & (bounds != x)
    turns = (jnp.arange(problem.n, dtype=jnp.int32) - last - 1) % problem.n
    i = jnp.argmin(jnp.where(worthwhile, turns, problem.n)).astype(jnp.int32)
    unit = jnp.where(worthwhile[i], moves[i], 0)
    return _Axis(i, x[i], grad[i], unit, ratio(bounds[i] - x[i], unit), bounds[i])
