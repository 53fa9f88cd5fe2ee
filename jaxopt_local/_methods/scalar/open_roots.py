"""Newton's method and the secant method for a root, which need no bracket."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax.control import select
from ..._linalg.vectors import ratio
from ..._protocol.equation_scales import shortened
from ..._protocol.method import Point, Step
from ..._protocol.status import Status, first_of
from .problem import ScalarMethod, ScalarProblem

# Armijo's constant: the share of the predicted decrease in |f| that a step must achieve.
_SUFFICIENT = 1e-4
# This many shortened steps in a row, each gaining next to nothing, mark a minimum of |f|.
_MAX_STALLS = 5


class _State(NamedTuple):
    slope: Array
    span: Array  # The distance over which the slope was measured.
    f0: Array  # |f| at the start.
    stalls: Array


class OpenRootFinder(ScalarMethod):
    """The iteration x − f/slope, shortened when a step fails to reduce |f|."""

    backtracking: bool = True

    solves: ClassVar[tuple[str, ...]] = ("root_scalar",)

    def init(self, problem: ScalarProblem) -> Step:  # type: ignore[override]
        zero = problem.constant(0)
        return Step(_State(zero, zero + jnp.inf, zero, jnp.int32(0)), problem.x0)

    def step(self, problem: ScalarProblem, state: _State, current: Point, point: Point) -> Step:  # type: ignore[override]
        first, finite = ~jnp.isfinite(current.f), jnp.isfinite(point.f)
        move, gain = point.x - current.x, current.f - point.f
        change = jnp.where(finite & ~first, point.value - current.value, 0)
        predicted = jnp.minimum(jnp.abs(state.slope * move), current.f)
        accepted = finite & (first | (gain > _SUFFICIENT * predicted) | (not self.backtracking))
        x, value = select(accepted, (point.x, point.value), (current.x, current.value))
        size, distance = problem.size(x), jnp.abs(move)

        slope, span = _slope(problem, state, point, move, change, accepted)
        newton = ratio(-value, slope)
        usable, local = (slope != 0) & jnp.isfinite(newton), span <= problem.eps**0.25 * size
        blind = jnp.where(first, problem.first_stride(), jnp.where(accepted, 2 * move, -move))
        step = jnp.where(usable, newton, blind)
        # A distant point can make the slope steep, and the step too short to correct it.
        shortest = problem.eps ** jnp.where(local, 1, 0.75).astype(x.dtype) * jnp.abs(x)
        length = jnp.maximum(jnp.abs(step), shortest)
        reach = jnp.where(span == distance, span, jnp.maximum(jnp.abs(x), problem.typical()))
        length = jnp.where(accepted, length, jnp.minimum(length, shortened(distance, reach)))
        # With no slope and no change, the stride was too short to show anything.
        flat, longest = finite & ~first & ~usable & (change == 0), float(jnp.finfo(x.dtype).max) / 4
        length = jnp.minimum(jnp.where(flat, distance * jnp.maximum(distance, 8), length), longest)
        trial = x + jnp.where(jnp.where(step == 0, move, step) < 0, -length, length)

        stalled = (gain < 1e-4 * current.f) & (predicted < current.f / 2)
        stalls = jnp.where(accepted, jnp.where(stalled, state.stalls + 1, 0), state.stalls)
        state = _State(slope, span, jnp.where(first, point.f, state.f0), stalls)
        stuck = ~accepted & (distance <= 2 * problem.eps * size)
        if not self.backtracking:
            stuck = ~first & (gain <= 0) & (distance <= problem.eps**0.5 * size)
        flat_to_end = flat & (problem.is_end(point.x) | (distance >= longest))
        stuck |= (stalls >= _MAX_STALLS) | flat_to_end
        error = jnp.where(usable & local, jnp.abs(newton), jnp.inf)
        # At a kink |f| rises about as fast as it should have fallen, which noise does not do.
        kink = (-gain > predicted / 4) & (-gain < 4 * predicted)
        at_rounding = error <= jnp.where(kink, 4 * problem.eps * size, problem.eps**0.3 * size)
        # Next to a pole the step is short too, but it grows.
        converged = accepted & (error <= jnp.minimum(problem.eps * jnp.abs(x), distance))
        status = first_of(
            (_has_underflowed(problem, state.f0, current, point), Status.NOT_A_ROOT),
            ((point.f == 0) | converged, Status.CONVERGED),
            (stuck & at_rounding, Status.PRECISION_LIMIT),
            (~finite & (first | stuck | (not self.backtracking)), Status.NON_FINITE),
            (stuck, Status.NOT_A_ROOT),
        )
        width = jnp.where(usable, jnp.maximum(jnp.abs(newton), distance), jnp.inf)
        return Step(state, trial, accepted, status=status, x_change=width, f_change=jnp.abs(value))


def _slope(
    problem: ScalarProblem, state: _State, point: Point, move: Array, change: Array, accepted: Array
) -> tuple[Array, Array]:
    """The derivative or the secant's slope, and the distance over which it was measured."""
    if point.grad is not None:
        slope = jnp.where(jnp.isfinite(point.grad), point.grad, 0)
        return jnp.where(accepted, slope, state.slope), problem.constant(0)
    # A rejected point helps if it is nearer than the last, but not so near as to be rounding.
    size, distance = problem.size(point.x), jnp.abs(move)
    resolved = (distance > problem.eps**0.5 * size) | (state.span > problem.eps**0.25 * size)
    informative = (change != 0) & (accepted | (resolved & (distance < state.span)))
    return select(informative, (ratio(change, move), distance), (state.slope, state.span))


def _has_underflowed(problem: ScalarProblem, f0: Array, current: Point, point: Point) -> Array:
    """Whether a zero at `point` is only the far end of a tail, such as that of exp(−x)."""
    negligible = jnp.minimum(problem.tiny / problem.eps**2, problem.eps * f0)
    outwards = jnp.abs(point.x) > (1 + problem.eps**0.5) * jnp.abs(current.x)
    return (point.f == 0) & (current.f < negligible) & outwards


class NewtonRoot(OpenRootFinder):
    """Newton's method for a root: x − f(x)/f′(x). Order 2; one value and one slope a step.

    Attributes:
        backtracking: Halve a step until it reduces |f|. False is the textbook iteration.

    Reference: Givens and Hoeting, Computational Statistics, chapter 2.
    """

    order: ClassVar[int] = 1


class SecantRoot(OpenRootFinder):
    """The secant method for a root: x − f(x)(x − x₋)/(f(x) − f(x₋)). Order 1.62; one value a step.

    Attributes:
        backtracking: Shorten a step until it reduces |f|. False is the textbook iteration.

    Reference: Givens and Hoeting, Computational Statistics, chapter 2.
    """

    order: ClassVar[int] = 0
