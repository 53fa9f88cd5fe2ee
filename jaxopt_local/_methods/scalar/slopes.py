"""One-variable minimisers that seek a zero of the derivative."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg.vectors import ratio
from ..._protocol.method import Point, Step
from ..._protocol.status import Status, first_of
from .interval import IntervalMinimiser, Move, Update, side_step
from .problem import ScalarProblem


def _halving(problem: ScalarProblem, update: Update) -> Array:
    """The move to the middle; or to one side, to check a point that has no slope."""
    half, aside = update.interval.section(0.5), side_step(problem, update.interval.best.x)
    return jnp.where(update.slope() == 0, jnp.clip(half, -aside, aside), half)


class SlopeBisection(IntervalMinimiser):
    """Bisection on f′: keep the half into which the best point slopes down.

    The values of f decide which point is best, so the interval holds a minimum and never just a
    maximum. One value and one slope a step, and one bit.

    Reference: Kochenderfer and Wheeler, Algorithms for Optimization, chapter 3.
    """

    order: ClassVar[int] = 1

    def propose(self, problem: ScalarProblem, memory: Any, update: Update) -> Move:
        return Move(memory, _halving(problem, update))


class _Memory(NamedTuple):
    curvature: Array
    last: Array  # The lengths of the last two steps.
    before_last: Array


class CurvatureMinimiser(IntervalMinimiser):
    """The iteration x − f′/curvature. A step that raises f becomes an end of the interval."""

    backtracking: bool = True

    def remember(self, problem: ScalarProblem) -> _Memory:
        inf = problem.constant(jnp.inf)
        return _Memory(problem.constant(0), inf, inf)

    def propose(self, problem: ScalarProblem, memory: _Memory, update: Update) -> Move:
        interval, slope = update.interval, update.slope()
        lower, upper, (x, _) = interval
        curvature = self._curvature(memory, update.before, update.point, update.accepted)
        newton = ratio(-slope, curvature)
        # A step that would leave the box stops at its end, if that has not been tried.
        newton = jnp.where(jnp.isnan(lower.f), jnp.maximum(newton, lower.x - x), newton)
        newton = jnp.where(jnp.isnan(upper.f), jnp.minimum(newton, upper.x - x), newton)
        length = jnp.maximum(jnp.abs(newton), update.least_move)
        ahead = jnp.where(slope < 0, upper.x - x, x - lower.x)
        untried = jnp.isnan(jnp.where(slope < 0, upper.f, lower.f))
        fits = untried | (length < ahead - update.least_move)
        usable = (curvature > 0) & (slope != 0) & fits
        usable &= (update.open & (length > update.least_move)) | (length < memory.before_last / 2)
        downhill = jnp.where(slope < 0, length, -length)
        move = jnp.where(usable, downhill, _halving(problem, update))
        modelled = usable | ((slope == 0) & (curvature > 0))
        last = jnp.where(update.open & ~modelled, jnp.inf, jnp.abs(move))
        error = jnp.where(modelled, jnp.maximum(last, memory.last), jnp.inf)
        memory = _Memory(curvature, last, memory.last)
        return Move(memory, move, modelled, completed=update.accepted, error=error)

    def step(self, problem: ScalarProblem, state: Any, current: Point, point: Point) -> Step:  # type: ignore[override]
        if self.backtracking:
            return super().step(problem, state, current, point)
        # The textbook iteration, which ends when its steps are tiny and no longer shrink.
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
            measured, known = point.linear, accepted
        else:
            known = jnp.isfinite(before.f) & jnp.isfinite(point.f) & (point.grad != before.grad)
            measured = ratio(jnp.where(known, point.grad - before.grad, 0), point.x - before.x)
        return jnp.where(known, jnp.where(jnp.isfinite(measured), measured, 0), memory.curvature)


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
