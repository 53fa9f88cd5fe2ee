"""Plain iteration and Anderson acceleration. They see the residual r = g(x) − x."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ..._jax.control import select
from ..._jax.struct import require
from ..._linalg.dense.qr import least_squares_solve
from ..._linalg.vectors import dot, largest, matmul, norm, ratio, with_entry
from ..._protocol.equation_scales import magnitudes, own_units
from ..._protocol.method import Curvature, Method, Point, Step
from ..._protocol.problem import Problem
from ..._protocol.status import Status, first_of

# It halts after so many steps without a new least residual, if that is within rounding or noise.
_BRIEF_WAIT = 8
_LONG_WAIT = 60
# After so many the iteration has stalled.
_STALLED_AFTER = 5000
# After this many such steps, stretches of plain iteration alternate with extrapolation.
_STRETCH = 20
# The opening must be on course to reach rounding in this many steps, but for a slow first one.
_STEPS, _GRACE = 48, 2


class _MapMethod(Method):
    solves: ClassVar[tuple[str, ...]] = ("fixed_point",)
    order: ClassVar[int] = 0
    safeguarded: ClassVar[bool] = True
    _halts: ClassVar[bool] = True

    def max_products(self, n: int) -> int:
        return 0


class Contraction(_MapMethod):
    """The opening of a solve: plain steps, for as long as they are fast.

    A layer of a network is most often a strong contraction, and cheaper than Anderson's
    extrapolation. The state is a geometrically falling bound: a residual above it stalls.
    """

    def init(self, problem: Problem) -> Step:
        return Step(jnp.asarray(jnp.inf, problem.dtype), problem.x0)

    def step(self, problem: Problem, course: Array, current: Point, point: Point) -> Step:
        on_course = point.f < course
        # The size of x bounds its rounding; the check weighs each variable in its own units.
        size = problem.size(point.x)
        extent = jnp.sqrt(dot(size, size))
        rounded = point.f <= 2 * problem.eps * extent
        rounded |= (point.f >= current.f) & (point.f <= problem.eps**0.75 * extent)
        rounded &= on_course & jnp.isfinite(extent)
        course = jnp.where(jnp.isfinite(course), course, _GRACE * point.f)
        return Step(
            course * problem.eps ** (1 / _STEPS),
            point.x + point.value,
            accepted=on_course,
            status=first_of((~on_course, Status.STALLED)),
            x_change=jnp.maximum(largest(point.x - current.x), largest(point.value)),
            f_change=jnp.where(on_course, point.f, current.f),
            halted=rounded,
        )


class _State(NamedTuple):
    first: Array  # The largest entry of the first residual.
    least: tuple[Array, Array]  # The records of the residual's norm, plain and relative to x.
    stale: Array
    amplification: Array  # The most by which a change in x has exceeded the change in r.
    memory: Any


class FixedPointMethod(_MapMethod):
    """Plain iteration, unless a subclass has its own `propose`.

    A small residual is no reason to halt where g contracts slowly, so it is weighed by the slowest
    contraction seen.
    """

    damping: ArrayLike = 1.0

    def __post_init__(self) -> None:
        require(self, "damping", lambda share: (share > 0) & (share <= 1), "above 0, at most 1")

    def remember(self, problem: Problem) -> Any:
        return ()

    def propose(
        self, problem: Problem, memory: Any, current: Point, point: Point, stale: Array
    ) -> tuple[Any, Array, Array]:
        """The new memory, the next trial, and whether `point` is accepted."""
        return memory, point.x + self.damping * point.value, jnp.isfinite(point.f)

    def init(self, problem: Problem) -> Step:
        never, memory = jnp.asarray(jnp.inf, problem.dtype), self.remember(problem)
        state = _State(never, (never, never), jnp.int32(0), jnp.ones_like(never), memory)
        return Step(state, problem.x0)

    def _resume(self, problem: Problem, state: _State, curvature: Curvature | None) -> _State:
        return self.init(problem).state

    def step(self, problem: Problem, state: _State, current: Point, point: Point) -> Step:
        fresh, finite = ~jnp.isfinite(current.f), jnp.isfinite(point.f)
        # From here on both points have finite residuals, and show no change if either had none.
        shown = select(finite, point.bare(), current._replace(f=point.f))
        before = current._replace(value=jnp.where(fresh, shown.value, current.value))
        memory, trial, accepted = self.propose(problem, state.memory, before, shown, state.stale)
        x, r, f = select(
            accepted, (shown.x, shown.value, shown.f), (before.x, before.value, before.f)
        )
        state = _watched(problem, state, before, shown, x, r)

        size, move = problem.size(x), jnp.abs(point.x - current.x)
        wanted = problem.eps**0.8 * jnp.minimum(size, 1) if problem.default_stop else 0
        converged = jnp.all(jnp.abs(r) <= wanted / state.amplification + problem.eps * size)
        noise = ratio(largest(r), largest(magnitudes(problem, x)))
        settled = (noise <= 16 * problem.eps) & (state.stale >= _BRIEF_WAIT)
        settled |= (noise <= problem.eps**0.75) & (state.stale >= _LONG_WAIT)
        # A residual that holds its direction is still carrying x somewhere.
        now, last = (value * ratio(1, norm(value)) for value in (shown.value, before.value))
        settled &= (dot(now, last) < 0.9) | jnp.all(move == 0)
        start = largest(magnitudes(problem, problem.x0))
        diverged = largest(r) * problem.eps**2 > jnp.maximum(state.first, start)
        blocked = jnp.all(problem.project(x + r) == x)
        status = first_of(
            (~finite & (fresh | jnp.all(move <= 2 * problem.eps * size)), Status.NON_FINITE),
            (converged | settled, Status.RUNNING),
            (diverged, Status.DIVERGED),
            (blocked & (state.stale >= _BRIEF_WAIT), Status.NOT_A_ROOT),
            (state.stale >= _STALLED_AFTER + problem.n, Status.STALLED),
        )
        trial = jnp.where(finite, trial, current.x / 2 + point.x / 2)
        longest = float(jnp.finfo(x.dtype).max)
        return Step(
            state._replace(memory=memory),
            jnp.clip(trial, -longest, longest),
            accepted,
            status=status,
            x_change=jnp.maximum(largest(move), largest(r)),
            f_change=f,
            halted=converged | settled,
        )


def _watched(
    problem: Problem, state: _State, before: Point, point: Point, x: Array, r: Array
) -> _State:
    norms = norm(r), norm(r / problem.size(x))
    record = (norms[0] < state.least[0]) | (norms[1] < (1 - 1e-3) * state.least[1])
    amplification = ratio(norm(point.x - before.x), norm(point.value - before.value))
    return state._replace(
        first=jnp.where(jnp.isfinite(state.first), state.first, largest(r)),
        least=(jnp.minimum(norms[0], state.least[0]), jnp.minimum(norms[1], state.least[1])),
        stale=jnp.where(record, 0, state.stale + 1),
        amplification=jnp.maximum(state.amplification, amplification),
    )


class Iteration(FixedPointMethod):
    """Plain iteration: x becomes g(x). One evaluation a step; converges if g is a contraction.

    Attributes:
        damping: β in x + β(g(x) − x). Less than one calms an iteration that oscillates.

    Reference: Givens and Hoeting, Computational Statistics, chapter 2.
    """

    def default_max_steps(self, n: int) -> int:
        return 100_000


class _History(NamedTuple):
    moves: Array
    changes: Array  # In the residual.
    sizes: Array  # The largest that each variable has been.
    pairs: Array
    extrapolated: Array


class Anderson(FixedPointMethod):
    """Anderson acceleration: iterate from the mixture of recent points with the least residual.

    With the last moves as the columns of S and the changes in r = g(x) − x as those of Y, take
    γ to minimise ‖r − Yγ‖, and go to x + βr − (S + βY)γ. One evaluation and O(`memory`²·n) work a
    step. No n by n matrix is formed, here or in derivatives.

    Attributes:
        damping: β.
        memory: How many moves to keep; at most n are.
        safeguard: Undo a step that doubles ‖r‖, and fall back on plain steps while there is no
            progress. False is the textbook form.

    Reference: Walker and Ni, SIAM Journal on Numerical Analysis 49 (2011).
    """

    memory: int = 10
    safeguard: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "memory", lambda count: count >= 1, "one or more")

    def default_max_steps(self, n: int) -> int:
        return 20_000

    def remember(self, problem: Problem) -> _History:
        rows = jnp.zeros((min(self.memory, problem.n), problem.n), problem.dtype)
        return _History(rows, rows, jnp.zeros_like(problem.x0), jnp.int32(0), jnp.asarray(False))

    def propose(
        self, problem: Problem, memory: _History, current: Point, point: Point, stale: Array
    ) -> tuple[Any, Array, Array]:
        reached = jnp.maximum(jnp.abs(current.x), jnp.abs(current.x + current.value))
        sizes = jnp.maximum(memory.sizes, reached)
        weights = 1 / own_units(problem, sizes)
        accepted, plain = jnp.isfinite(point.f), jnp.asarray(False)
        if self.safeguard:
            last = norm(weights * current.value)
            allowed = jnp.where(stale < _STRETCH, 2 * last, last)
            accepted &= ~memory.extrapolated | (norm(weights * point.value) <= allowed)
            plain = (stale // _STRETCH) % 2 == 1
        x, r = select(accepted, (point.x, point.value), (current.x, current.value))

        row = memory.pairs % len(memory.moves)
        moves, changes = (
            jnp.where(accepted, with_entry(rows, new, row), 0)
            for rows, new in (
                (memory.moves, point.x - current.x),
                (memory.changes, point.value - current.value),
            )
        )
        # Columns of one length, so that the newest and shortest are not lost beside the others.
        columns = changes * weights[None, :]
        scales = ratio(1, lax.stop_gradient(jnp.max(jnp.abs(columns), axis=1)))
        shares, rank = least_squares_solve(
            (scales[:, None] * columns).T, weights * r, problem.eps**0.5
        )
        correction = matmul(scales * shares, moves + self.damping * changes)
        extrapolated = (rank > 0) & ~plain & jnp.all(jnp.isfinite(correction))
        trial = x + self.damping * r - jnp.where(extrapolated, correction, 0)
        return _History(moves, changes, sizes, memory.pairs + 1, extrapolated), trial, accepted
