"""One-variable minimisers that fit a parabola to three values."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax.control import select
from .enclosure import End
from .interval import GOLDEN, IntervalMinimiser, Move, Update, vertex
from .problem import ScalarProblem


class QuadraticFit(IntervalMinimiser):
    """Quadratic fit search: go to the vertex of the parabola through the ends and the best point.

    One value a step, after the two ends.

    Attributes:
        safeguard: Take a golden section step when two steps have not halved the interval. False
            is the textbook form, which crawls when one end stays where it is.

    Reference: Kochenderfer and Wheeler, Algorithms for Optimization, chapter 3.
    """

    safeguard: bool = True

    def remember(self, problem: ScalarProblem) -> tuple[Array, Array]:
        """The last two widths."""
        return problem.constant(jnp.inf), problem.constant(jnp.inf)

    def propose(self, problem: ScalarProblem, memory: tuple[Array, Array], update: Update) -> Move:
        interval = update.interval
        lower, upper, best = interval
        move, usable = vertex(best, lower, upper)
        width = jnp.where(usable, interval.width(), jnp.inf)
        if self.safeguard:
            usable &= width <= memory[1] / 2
        move = jnp.where(usable, move, interval.section(GOLDEN))
        for end in (upper, lower):
            move = jnp.where(jnp.isnan(end.f), end.x - best.x, move)
        return Move((width, memory[0]), move)


class _Memory(NamedTuple):
    second: End  # The second best point, and the third.
    third: End
    last: Array  # The lengths of the last two steps.
    before_last: Array


class Brent(IntervalMinimiser):
    """Brent's method: the vertex of the parabola through the three best points, or golden section.

    The vertex is taken if it is inside the interval, and nearer than half of the step before
    last. One value a step; order 1.32 on a smooth function.

    Reference: Brent, Algorithms for Minimization without Derivatives, chapter 5.
    """

    def first_share(self, problem: ScalarProblem) -> float:
        return GOLDEN

    def remember(self, problem: ScalarProblem) -> _Memory:
        inf = problem.constant(jnp.inf)
        return _Memory(End(problem.x0, inf), End(problem.x0, inf), inf, inf)

    def propose(self, problem: ScalarProblem, memory: _Memory, update: Update) -> Move:
        interval, before, point = update.interval, update.before, update.point
        worse = select(update.accepted, End(before.x, before.f), End(point.x, point.f))
        second, third = select(
            worse.f <= memory.second.f,
            (worse, memory.second),
            (memory.second, select(worse.f <= memory.third.f, worse, memory.third)),
        )
        move, usable = vertex(interval.best, second, third)
        usable &= interval.holds(move) & (jnp.abs(move) < memory.before_last / 2)
        usable &= (memory.before_last > update.least_move) & ~update.open
        side = jnp.abs(interval.section(1.0))
        move = jnp.where(usable, move, interval.section(GOLDEN))
        length = jnp.maximum(jnp.abs(move), update.least_move)
        return Move(_Memory(second, third, length, jnp.where(usable, memory.last, side)), move)
