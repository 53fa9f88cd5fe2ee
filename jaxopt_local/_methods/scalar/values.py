"""One-variable minimisers that use values alone: to compare them, or to fit a parabola."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._jax.control import select
from ..._jax.struct import require
from ..._linalg.vectors import ratio
from ..._protocol.status import Status, first_of
from .enclosure import End
from .interval import GOLDEN, IntervalMinimiser, Move, Update
from .problem import ScalarProblem

# F(k − 1)/F(k + 1) for k = 0, 1, ...; further on it equals the golden section to rounding.
_FIBONACCI = np.array([1.0, 0.0, *np.rint(1.618033988749895 ** np.arange(1, 43) / 5**0.5)])
_SHARES = _FIBONACCI[:-2] / _FIBONACCI[2:]
# The last point of a Fibonacci search would fall on the one before, so it is set this far aside.
_LAST_SHARE = 1e-3


class Golden(IntervalMinimiser):
    """Golden section search: look (3 − √5)/2 of the way into the larger side.

    One value a step, which leaves 0.618 of the interval.

    Reference: Kochenderfer and Wheeler, Algorithms for Optimization, chapter 3.
    """

    def first_share(self, problem: ScalarProblem) -> float:
        return GOLDEN

    def propose(self, problem: ScalarProblem, memory: Any, update: Update) -> Move:
        return Move(memory, update.interval.section(GOLDEN))


class Fibonacci(IntervalMinimiser):
    """Fibonacci search: the plan that leaves the shortest interval for a number of evaluations.

    With k evaluations left it looks F(k − 1)/F(k + 1) of the way into the larger side, where
    F(1) = F(2) = 1. N evaluations leave 1/F(N + 1) of the bracket, and a thousandth of that more.
    The result has the interval as `bracket`. One value a step.

    Attributes:
        evaluations: N, a budget: the status is `MAX_EVALS` if it ends short of the tolerance.
            None takes `Stop.max_evals`, or else as many as the default tolerance needs.

    Reference: Kochenderfer and Wheeler, Algorithms for Optimization, chapter 3.
    """

    evaluations: ArrayLike | None = None

    def __post_init__(self) -> None:
        require(self, "evaluations", lambda count: count >= 2, "two or more")

    def planned(self, max_evals: Any, ftol: Any) -> Self:
        if self.evaluations is not None or max_evals is None:
            return self
        return self.replace(evaluations=jnp.maximum(max_evals, 2))

    def first_share(self, problem: ScalarProblem) -> Array:
        return _share(problem, self.remember(problem))

    def remember(self, problem: ScalarProblem) -> Array:
        """The evaluations that are left."""
        if self.evaluations is not None:
            return jnp.asarray(self.evaluations).astype(jnp.int32)
        if not problem.bracketed:
            return jnp.int32(self.default_max_steps(1))
        lower, upper = problem.ends()
        finest = problem.tolerance(problem.project(problem.constant(0))) + problem.tiny
        shrinkage = jnp.log(upper / 2 - lower / 2 + finest) - jnp.log(finest)
        return (shrinkage / -float(np.log(1 - GOLDEN))).astype(jnp.int32) + 4

    def propose(self, problem: ScalarProblem, memory: Array, update: Update) -> Move:
        left = memory - 1
        spent = self.evaluations is not None and left <= 0
        move = update.interval.section(_share(problem, left))
        return Move(left, move, status=first_of((spent, Status.MAX_EVALS)))


def _share(problem: ScalarProblem, left: Array) -> Array:
    shares = jnp.asarray(np.maximum(_SHARES, _LAST_SHARE), problem.dtype)
    return jnp.where((left > 0) & (left < len(shares)), shares.at[left].get(mode="clip"), GOLDEN)


class Dyadic(IntervalMinimiser):
    """Dyadic search: compare the middle with the quarter points, and keep half of the interval.

    One or two values a step.

    Reference: Rao, Engineering Optimization, chapter 5 (interval halving).
    """

    def remember(self, problem: ScalarProblem) -> Array:
        """Whether the point under evaluation is the second of its step."""
        return jnp.asarray(False)

    def propose(self, problem: ScalarProblem, memory: Array, update: Update) -> Move:
        completed = update.accepted | memory
        return Move(~completed, update.interval.section(0.5), completed=completed)


def _vertex(best: End, second: End, third: End) -> tuple[Array, Array]:
    """The move from `best` to the vertex of a parabola, and whether that is a minimum."""
    known = jnp.isfinite(second.f) & jnp.isfinite(third.f)
    u, v = (jnp.where(known, end.x - best.x, 0) for end in (second, third))
    slope_u = ratio(jnp.where(known, second.f - best.f, 0), u)
    slope_v = ratio(jnp.where(known, third.f - best.f, 0), v)
    move = (u - (v - u) * ratio(slope_u, slope_v - slope_u)) / 2
    convex = (u != 0) & (v != 0) & (jnp.sign(slope_v - slope_u) * jnp.sign(v - u) > 0)
    return move, convex & jnp.isfinite(move)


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
        move, usable = _vertex(best, lower, upper)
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
        interval, before, point = update[:3]
        lower, upper, best = interval
        worse = select(update.accepted, End(before.x, before.f), End(point.x, point.f))
        second, third = select(
            worse.f <= memory.second.f,
            (worse, memory.second),
            (memory.second, select(worse.f <= memory.third.f, worse, memory.third)),
        )
        move, usable = _vertex(best, second, third)
        usable &= (lower.x <= best.x + move) & (best.x + move <= upper.x) & ~update.open
        usable &= (jnp.abs(move) < memory.before_last / 2) & (
            memory.before_last > update.least_move
        )
        side = jnp.abs(interval.section(1.0))
        move = jnp.where(usable, move, interval.section(GOLDEN))
        length = jnp.maximum(jnp.abs(move), update.least_move)
        return Move(_Memory(second, third, length, jnp.where(usable, memory.last, side)), move)
