"""Newton's method and the secant method for a root, which need no bracket."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax.control import select
from ..._linalg.vectors import ratio
from ..._protocol.equation_scales import shortened
from ..._protocol.method import Point, Step
from ..._protocol.status import Status, first_of
from .false_roots import has_underflowed, is_kink
from .problem import ScalarMethod, ScalarProblem

# The usual share of its promise that a step must keep.
_SUFFICIENT = 1e-4
# This many shortened steps in a row, each gaining next to nothing, mark a minimum of |f|.
_MAX_CRAWLS = 5


class _State(NamedTuple):
    slope: Array
    span: Array  # The distance over which the slope was measured.
    f0: Array
    crawls: Array


class OpenRootFinder(ScalarMethod):
    """The iteration x − f/slope, shortened when a step fails to reduce |f|."""

    backtracking: bool = True

    solves: ClassVar[tuple[str, ...]] = ("root_scalar",)

    def init(self, problem: ScalarProblem) -> Step:  # type: ignore[override]
        zero = problem.constant(0)
        return Step(_State(zero, zero + jnp.inf, zero, jnp.int32(0)), problem.x0)

    def step(self, problem: ScalarProblem, state: _State, current: Point, point: Point) -> Step:  # type: ignore[override]
        fresh, finite = ~jnp.isfinite(current.f), jnp.isfinite(point.f)
        move = point.x - current.x
        change = jnp.where(finite & ~fresh, point.value - current.value, 0)
        promised = jnp.minimum(jnp.abs(state.slope * move), current.f)
        gain = current.f - point.f
        accepted = finite & (fresh | (gain > _SUFFICIENT * promised) | (not self.backtracking))
        x, value = select(accepted, (point.x, point.value), (current.x, current.value))
        size = problem.size(x)

        slope, span = self._slope(problem, state, point, move, change, accepted)
        newton = ratio(-value, slope)
        sloped, local = (slope != 0) & jnp.isfinite(newton), span <= problem.eps**0.25 * size
        error = jnp.where(sloped & local, jnp.abs(newton), jnp.inf)
        step = jnp.where(sloped, newton, jnp.where(accepted, 2 * move, -move))
        step = jnp.where(fresh & ~sloped, problem.first_stride(), step)
        # A distant point can make the slope steep, and the step too short to correct it.
        length = jnp.maximum(
            jnp.abs(step), problem.eps ** jnp.where(local, 1, 0.75).astype(x.dtype) * jnp.abs(x)
        )
        reach = jnp.where(span == jnp.abs(move), span, jnp.maximum(jnp.abs(x), problem.typical()))
        length = jnp.where(accepted, length, jnp.minimum(length, shortened(jnp.abs(move), reach)))
        # With no slope and no change, the stride was too short to show anything.
        flat = finite & ~fresh & ~sloped & (change == 0)
        length = jnp.where(flat, jnp.abs(move) * jnp.maximum(jnp.abs(move), 8), length)
        longest = float(jnp.finfo(x.dtype).max) / 4
        length = jnp.minimum(length, longest)
        trial = x + jnp.where(jnp.where(step == 0, move, step) < 0, -length, length)

        crawling = (gain < 1e-4 * current.f) & (promised < current.f / 2)
        crawls = jnp.where(accepted, jnp.where(crawling, state.crawls + 1, 0), state.crawls)
        stuck = ~accepted & (jnp.abs(move) <= 2 * problem.eps * size)
        if not self.backtracking:
            stuck = ~fresh & (gain <= 0) & (jnp.abs(move) <= problem.eps**0.5 * size)
        stuck |= (crawls >= _MAX_CRAWLS) | (
            flat & (problem.is_end(point.x) | (jnp.abs(move) >= longest))
        )
        rounding = error <= jnp.where(
            is_kink(gain, promised), 4 * problem.eps * size, problem.eps**0.3 * size
        )
        # Next to a pole the step is short too, but it grows.
        arrived = accepted & (error <= jnp.minimum(problem.eps * jnp.abs(x), jnp.abs(move)))
        f0 = jnp.where(fresh, point.f, state.f0)
        status = first_of(
            (has_underflowed(problem, f0, current, point), Status.NOT_A_ROOT),
            ((point.f == 0) | arrived, Status.CONVERGED),
            (stuck & rounding, Status.PRECISION_LIMIT),
            (~finite & (fresh | stuck | (not self.backtracking)), Status.NON_FINITE),
            (stuck, Status.NOT_A_ROOT),
        )
        return Step(
            _State(slope, span, f0, crawls),
            trial,
            accepted,
            status=status,
            x_change=jnp.where(sloped, jnp.maximum(jnp.abs(newton), jnp.abs(move)), jnp.inf),
            f_change=jnp.abs(value),
        )

    def _slope(
        self,
        problem: ScalarProblem,
        state: _State,
        point: Point,
        move: Array,
        change: Array,
        accepted: Array,
    ) -> tuple[Array, Array]:
        if self.order:
            slope = jnp.where(jnp.isfinite(point.grad), point.grad, 0)
            return jnp.where(accepted, slope, state.slope), problem.constant(0)
        # A rejected point helps if it is nearer than the last, but not so near as to be rounding.
        size, distance = problem.size(point.x), jnp.abs(move)
        clear = (distance > problem.eps**0.5 * size) | (state.span > problem.eps**0.25 * size)
        telling = (change != 0) & (accepted | (clear & (distance < state.span)))
        return select(telling, (ratio(change, move), distance), (state.slope, state.span))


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
