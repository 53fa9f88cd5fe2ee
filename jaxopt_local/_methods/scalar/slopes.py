"""One-variable minimisers that seek a zero of the derivative."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg.vectors import ratio
from ..._protocol.method import Point, Step
from ..._protocol.status import Status, first_of
from .interval import Interval, IntervalMinimiser, Move, Sight, side_step
from .problem import ScalarProblem


def _slope(sight: Sight) -> Array:
    return jnp.where(sight.accepted, sight.point.grad, sight.before.grad)


def _halving(problem: ScalarProblem, sight: Sight) -> Array:
    """The move to the middle; or to one side, to check a point that has no slope."""
    half, aside = sight.interval.section(0.5), side_step(problem, sight.interval.best.x)
    return jnp.where(_slope(sight) == 0, jnp.clip(half, -aside, aside), half)


class SlopeBisection(IntervalMinimiser):
    """Bisection on f′: keep the half into which the best point slopes down.

    The values of f decide which point is best, so the interval holds a minimum and never just a
    maximum. One value and one slope a step, and one bit.

    Reference: Kochenderfer and Wheeler, Algorithms for Optimization, chapter 3.
    """

    order: ClassVar[int] = 1

    def propose(self, problem: ScalarProblem, memory: Any, sight: Sight) -> Move:
        return Move(memory, _halving(problem, sight))


class _Memory(NamedTuple):
    curvature: Array
    last: Array
    before_last: Array


class CurvatureMinimiser(IntervalMinimiser):
    """The iteration x − f′/curvature. A step that raises f becomes an end of the interval."""

    backtracking: bool = True

    def remember(self, problem: ScalarProblem) -> _Memory:
        never = problem.constant(jnp.inf)
        return _Memory(problem.constant(0), never, never)

    def uncertainty(self, interval: Interval, choice: Move) -> Array:
        recent = jnp.maximum(choice.memory.last, choice.memory.before_last)
        return jnp.minimum(interval.width(), jnp.where(choice.modelled, recent, jnp.inf))

    def propose(self, problem: ScalarProblem, memory: _Memory, sight: Sight) -> Move:
        interval, slope = sight.interval, _slope(sight)
        lower, upper, (x, _) = interval
        curvature = self._curvature(memory, sight.before, sight.point, sight.accepted)
        newton = ratio(-slope, curvature)
        # A step that would leave the box stops at its end, if that has not been tried.
        newton = jnp.where(jnp.isnan(lower.f), jnp.maximum(newton, lower.x - x), newton)
        newton = jnp.where(jnp.isnan(upper.f), jnp.minimum(newton, upper.x - x), newton)
        length = jnp.maximum(jnp.abs(newton), sight.least)
        ahead = jnp.where(slope < 0, upper.x - x, x - lower.x)
        untried = jnp.isnan(jnp.where(slope < 0, upper.f, lower.f))
        usable = (curvature > 0) & (slope != 0) & (untried | (length < ahead - sight.least))
        usable &= (sight.open & (length > sight.least)) | (length < memory.before_last / 2)
        downhill = jnp.where(slope < 0, length, -length)
        move = jnp.where(usable, downhill, _halving(problem, sight))
        modelled = usable | ((slope == 0) & (curvature > 0))
        last = jnp.where(sight.open & ~modelled, jnp.inf, jnp.abs(move))
        return Move(_Memory(curvature, last, memory.last), move, modelled, sight.accepted)

    def step(self, problem: ScalarProblem, state: Any, current: Point, point: Point) -> Step:  # type: ignore[override]
        if self.backtracking:
            return super().step(problem, state, current, point)
        curvature = self._curvature(state.memory, current, point, jnp.asarray(True))
        fresh, size = ~jnp.isfinite(current.f), problem.size(point.x)
        move = ratio(-point.grad, curvature, jnp.where(fresh, problem.first_stride(), jnp.nan))
        length = jnp.abs(problem.project(point.x + move) - point.x)
        noisy = (length <= problem.eps**0.5 * size) & (length >= state.memory.last)
        done = (length <= 2 * problem.eps * size) | noisy
        status = first_of(
            (~jnp.isfinite(point.f), Status.NON_FINITE),
            (done & (curvature > 0), Status.CONVERGED),
            (done, Status.STALLED),
        )
        memory = _Memory(curvature, length, state.memory.last)
        return Step(state._replace(memory=memory), point.x + move, status=status)

    def _curvature(self, memory: _Memory, before: Point, point: Point, accepted: Array) -> Array:
        if self.order == 2:
            measured, telling = point.linear, accepted
        else:
            telling = jnp.isfinite(before.f) & jnp.isfinite(point.f) & (point.grad != before.grad)
            measured = ratio(jnp.where(telling, point.grad - before.grad, 0), point.x - before.x)
        return jnp.where(telling, jnp.where(jnp.isfinite(measured), measured, 0), memory.curvature)


class NewtonMinimum(CurvatureMinimiser):
    """Newton's method for a minimum: x − f′(x)/f″(x). Order 2; f, f′ and f″ at each step.

    Attributes:
        backtracking: Go downhill where f″ is not positive, and halve a step that raises f. False
            is the textbook iteration, which may end at a maximum (as `STALLED`).

    Reference: Givens and Hoeting, Computational Statistics, chapter 2.
    """

    order: ClassVar[int] = 2


class SecantMinimum(CurvatureMinimiser):
    """The secant method for a minimum: x − f′(x)(x − x₋)/(f′(x) − f′(x₋)). Order 1.62.

    One value and one slope a step.

    Attributes:
        backtracking: As for `NewtonMinimum`.

    Reference: Givens and Hoeting, Computational Statistics, chapter 2.
    """

    order: ClassVar[int] = 1
