"""An interval round a local minimum: how it is found, how it shrinks and when it has closed.

Every local one-variable minimiser keeps the best point between two ends that are no lower. They
differ only in where they look next.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax.control import select
from ..._linalg.vectors import ratio, safe_sqrt
from ..._protocol.method import Point, Step
from ..._protocol.status import Status, first_of
from .enclosure import End
from .problem import ScalarMethod, ScalarProblem, scattered, towards

# (3 − √5) / 2.
GOLDEN = 0.3819660112501051

# Points in a bracket without a finite value, and strides over a plateau, before giving up.
_MAX_MISSES = 40
_MAX_LEVEL_STRIDES = 30
# Strides grow by the golden ratio for so many, and then ever faster.
_CAREFUL_STRIDES = 12


class Interval(NamedTuple):
    """Two ends and the best point. An end with f = NaN is that of the box, not yet evaluated."""

    lower: End
    upper: End
    best: End

    def width(self) -> Array:
        return self.upper.x - self.lower.x

    def farther_end(self) -> Array:
        lower, upper, x = self.lower.x, self.upper.x, self.best.x
        return jnp.where(towards(lower, x, 0.5) >= towards(x, upper, 0.5), lower, upper)

    def section(self, share: Any) -> Array:
        """The move over `share` of the larger side."""
        return towards(self.best.x, self.farther_end(), share)

    def holds(self, move: Array) -> Array:
        return (self.lower.x <= self.best.x + move) & (self.best.x + move <= self.upper.x)


class Move(NamedTuple):
    """A method's choice.

    Attributes:
        memory: What it keeps.
        move: From the best point to the next trial.
        modelled: Whether the move is to the minimum of a model, so needs no bracket.
        completed: Whether the last evaluation ended a step.
        status: A reason to stop short.
    """

    memory: Any
    move: Array
    modelled: Any = False
    completed: Any = True
    status: Any = Status.RUNNING


class Update(NamedTuple):
    """What the latest evaluation has shown.

    Attributes:
        interval: With `point` taken in.
        before: The best point before that; its f is infinite at the start.
        point: The point just evaluated.
        accepted: Whether that is now the best point.
        open: Whether the search for a bracket is still going on.
        least_move: The shortest move that can show a change.
    """

    interval: Interval
    before: Point
    point: Point
    accepted: Array
    open: Array
    least_move: Array

    def slope(self) -> Array:
        """The derivative at the best point."""
        return jnp.where(self.accepted, self.point.grad, self.before.grad)


class _Plateau(NamedTuple):
    """A search that ends where f is constant also tries the bracket's ends, which may be lower."""

    f: Array  # The value of the last two points that were level, though far apart.
    ends: Array  # How many ends of the bracket have been tried since.
    trying: Array  # Whether the trial is one of them.


class _State(NamedTuple):
    lower: End
    upper: End
    memory: Any
    stride: Array  # The next move in the search for a bracket.
    seen: Array  # The evaluations so far.
    f0: Array  # The first finite value.
    finishing: Array  # Whether the trial is the last: an end of the box.
    plateau: _Plateau | None = None


class IntervalMinimiser(ScalarMethod):
    """The base of local one-variable minimisers; write `propose`."""

    solves: ClassVar[tuple[str, ...]] = ("minimize_scalar",)
    order: ClassVar[int] = 0

    def first_share(self, problem: ScalarProblem) -> Any:
        """How far into a bracket the first point lies."""
        return 0.5

    def remember(self, problem: ScalarProblem) -> Any:
        return ()

    def propose(self, problem: ScalarProblem, memory: Any, update: Update) -> Move:
        raise NotImplementedError

    def report(self, problem: Any, state: _State) -> dict[str, Any]:
        return {"bracket": (state.lower.x, state.upper.x)}

    def init(self, problem: ScalarProblem) -> Step:  # type: ignore[override]
        (lower, upper), unknown = problem.ends(), problem.constant(jnp.nan)
        memory, stride = self.remember(problem), problem.first_stride()
        state = _State(
            End(lower, unknown),
            End(upper, unknown),
            memory,
            stride,
            jnp.int32(0),
            unknown,
            jnp.asarray(False),
            _Plateau(unknown, jnp.int32(0), jnp.asarray(False)) if problem.bracketed else None,
        )
        if problem.guessed:
            return Step(state, problem.x0)
        inner = lower + towards(lower, upper, self.first_share(problem))
        return Step(state, jnp.where(_has_infinite_end(problem), problem.x0, inner))

    def step(self, problem: ScalarProblem, state: _State, current: Point, point: Point) -> Step:  # type: ignore[override]
        fresh, finite = ~jnp.isfinite(current.f), jnp.isfinite(point.f)
        move = point.x - current.x
        level = ~fresh & (jnp.abs(point.f - current.f) <= 4 * problem.eps * jnp.abs(current.f))
        accepted = finite & (fresh | self._improves(problem, current, point, level))
        # On a plateau, or with too short a stride, equal values are no sign of a minimum.
        undecided = (
            level
            & (jnp.abs(move) >= jnp.abs(state.stride) / 2)
            & (self.order == 0)
            & _is_open(problem, state, move)
            & (state.seen < _MAX_LEVEL_STRIDES)
            & ~problem.is_end(point.x)
        )
        trying: Any = state.plateau is not None and state.plateau.trying
        undecided |= trying & (level | ~(point.f < current.f))
        accepted = jnp.where(trying, True, accepted) & ~undecided
        keeps_ends = fresh | undecided | (state.finishing & ~accepted)
        interval = self._narrowed(state, current, point, accepted, keeps_ends)
        state = state._replace(
            lower=interval.lower, upper=interval.upper, f0=jnp.where(fresh, point.f, state.f0)
        )

        x = interval.best.x
        least = self._least_move(problem, interval)
        open_below = _is_open(problem, state, -1) & (interval.lower.x < x)
        open_above = _is_open(problem, state, 1) & (interval.upper.x > x)
        searching = open_below | open_above
        update = Update(interval, current, point, accepted, searching, least)
        memory = state.memory
        if state.plateau is not None:
            memory = select(trying & accepted, self.remember(problem), memory)
        choice = self.propose(problem, memory, update)

        # Without a bracket: further on after a decrease, else back, and 8 times as far if level.
        count = state.seen.astype(problem.dtype)
        growth = jnp.where(undecided, -8, 2 - GOLDEN + jnp.maximum(count - _CAREFUL_STRIDES, 0))
        stride = jnp.where(accepted | undecided, growth * move, -move)
        stride = jnp.where(fresh, state.stride, stride)
        upwards = open_above & (~open_below | (stride > 0))
        stride = jnp.where(upwards, 1, -1).astype(x.dtype) * jnp.maximum(jnp.abs(stride), 4 * least)
        inner = _kept_apart(interval, choice.move, least)
        trial = x + jnp.where(searching & ~jnp.asarray(choice.modelled), stride, inner)

        closed = ~searching & self._has_closed(problem, update)
        # A minimum on an end of the box is returned as that end, so that it moves with the box.
        lower, upper = problem.ends()
        end = jnp.where(x - lower <= upper - x, lower, upper)
        beside = (x != end) & (jnp.abs(x - end) <= 16 * jnp.maximum(interval.width(), least))
        finishing = closed & beside & jnp.isfinite(interval.best.f)
        trial = jnp.where(finishing, end, trial)

        done = state.finishing | (closed & ~finishing) | (trying & ~accepted)
        if (plateau := state.plateau) is not None:
            # If the best value was seen at two points far apart, try each end before stopping.
            apart = jnp.abs(move) > _widest_level(problem, x)
            if self.order:
                apart |= (point.grad == 0) & (current.grad == 0) & (move != 0)
            f = jnp.where(level & apart, current.f, plateau.f)
            trying = done & (f == interval.best.f) & (plateau.ends < 2)
            trial = jnp.where(trying, jnp.where(plateau.ends == 0, lower, upper), trial)
            done, finishing = done & ~trying, finishing & ~trying
            plateau = _Plateau(f, plateau.ends + trying.astype(jnp.int32), trying)

        none_finite = fresh & ~finite
        if problem.bracketed:
            trial = jnp.where(none_finite, _scanned(problem, state.seen + 1), trial)
        status = first_of(
            (point.value == -jnp.inf, Status.UNBOUNDED),
            (none_finite & (state.seen >= _MAX_MISSES * problem.bracketed), Status.NON_FINITE),
            (none_finite | trying, Status.RUNNING),
            (done, _verdict(problem, interval, state.f0)),
            otherwise=choice.status,
        )
        state = state._replace(
            memory=select(none_finite, state.memory, choice.memory),
            stride=stride,
            seen=state.seen + 1,
            finishing=finishing,
            plateau=plateau,
        )
        rise = jnp.maximum(interval.lower.f, interval.upper.f) - interval.best.f
        return Step(
            state,
            trial,
            accepted,
            completed=~none_finite & choice.completed,
            status=status,
            x_change=self.uncertainty(interval, choice),
            f_change=jnp.where(jnp.isnan(rise), jnp.inf, rise),
        )

    def uncertainty(self, interval: Interval, choice: Move) -> Array:
        """What `xtol` is compared with."""
        return interval.width()

    def _improves(
        self, problem: ScalarProblem, current: Point, point: Point, level: Array
    ) -> Array:
        if self.order == 0:
            ties_at_end = level & problem.is_end(point.x) & (point.x != current.x)
            return (point.f < current.f) | ties_at_end
        # Where rounding hides the change in f, the slopes still show it.
        move = point.x - current.x
        short = jnp.abs(move) <= 4 * problem.eps**0.5 * jnp.minimum(problem.size(current.x), 1)
        downhill = jnp.sign(move) * (current.grad + point.grad) < 0
        onwards = jnp.sign(move) * point.grad < 0
        by_slopes = jnp.where(short, downhill, downhill & (onwards | (point.f <= current.f)))
        return jnp.where(level | short, by_slopes, point.f < current.f) & (move != 0)

    def _narrowed(
        self, state: _State, current: Point, point: Point, accepted: Array, keeps_ends: Array
    ) -> Interval:
        new, old = End(point.x, point.f), End(current.x, current.f)
        best, worse = select(accepted, (new, old), (old, new))
        lower = select(~keeps_ends & (worse.x < best.x), worse, state.lower)
        upper = select(~keeps_ends & (worse.x > best.x), worse, state.upper)
        if self.order:
            lower = select(accepted & (point.grad < 0), best, lower)
            upper = select(accepted & (point.grad > 0), best, upper)
        return Interval(
            select(lower.x >= best.x, best, lower), select(upper.x <= best.x, best, upper), best
        )

    def _least_move(self, problem: ScalarProblem, interval: Interval) -> Array:
        (a, fa), (b, fb), (x, f) = interval
        if self.order:
            return 2 * problem.eps * problem.size(x) + problem.tiny
        # The distance over which the parabola through the three points rises by a rounding unit.
        known = jnp.isfinite(fa) & jnp.isfinite(fb)
        rises = [jnp.where(known, end - f, 0) for end in (fa, fb)]
        slopes = ratio(rises[0], x - a) + ratio(rises[1], b - x)
        width = jnp.where(known, b - a, 0)
        resolution = safe_sqrt(ratio(problem.eps * jnp.abs(f), slopes)) * safe_sqrt(width)
        resolution = jnp.minimum(resolution, _widest_level(problem, x) / 4)
        return jnp.maximum(resolution, problem.tolerance(x) + problem.spacing(x))

    def _has_closed(self, problem: ScalarProblem, update: Update) -> Array:
        (a, fa), (b, fb), (x, f) = update.interval
        closed = jnp.maximum(x - a, b - x) <= 2 * update.least_move
        if self.order:
            return closed | ((update.slope() == 0) & (b - a <= 3 * side_step(problem, x)))
        level = jnp.maximum(fa, fb) - f <= 4 * problem.eps * jnp.abs(f)
        return closed | (level & (b - a <= _widest_level(problem, x)))


def side_step(problem: ScalarProblem, x: Array) -> Array:
    """How far to look on each side of a point with no slope, which may be no minimum."""
    return problem.eps**0.4 * problem.size(x) + problem.spacing(x)


def vertex(best: End, second: End, third: End) -> tuple[Array, Array]:
    """The move from `best` to the vertex of a parabola, and whether that is a minimum."""
    known = jnp.isfinite(second.f) & jnp.isfinite(third.f)
    u, v = (jnp.where(known, end.x - best.x, 0) for end in (second, third))
    slope_u = ratio(jnp.where(known, second.f - best.f, 0), u)
    slope_v = ratio(jnp.where(known, third.f - best.f, 0), v)
    move = (u - (v - u) * ratio(slope_u, slope_v - slope_u)) / 2
    convex = (u != 0) & (v != 0) & (jnp.sign(slope_v - slope_u) * jnp.sign(v - u) > 0)
    return move, convex & jnp.isfinite(move)


def _widest_level(problem: ScalarProblem, x: Array) -> Array:
    """Equal values further apart than this may be chance, and not the floor of a minimum."""
    return problem.eps**0.25 * jnp.maximum(jnp.abs(x), problem.typical())


def _has_infinite_end(problem: ScalarProblem) -> Array:
    lower, upper = problem.ends()
    return jnp.maximum(-lower, upper) == jnp.finfo(problem.dtype).max


def _is_open(problem: ScalarProblem, state: _State, direction: Any) -> Array:
    """Whether nothing is known on that side, and no bracket was given either."""
    unknown = jnp.isnan(jnp.where(direction > 0, state.upper.f, state.lower.f))
    return unknown & _has_infinite_end(problem) if problem.bracketed else unknown


def _scanned(problem: ScalarProblem, count: Array) -> Array:
    """Where to look for a finite value: by turns all over the bracket, and ever nearer zero."""
    anywhere = scattered(*problem.ends(), count)
    return anywhere * jnp.where(count % 2 == 0, jnp.exp2(-(count**2).astype(problem.dtype)), 1)


def _kept_apart(interval: Interval, move: Array, least: Array) -> Array:
    """A move long enough to show a change, and into a side that has room for it."""
    x = interval.best.x
    end = select(move > 0, interval.upper, interval.lower)
    room = jnp.abs(end.x - x)
    crowded = (room <= 2 * least) | (~jnp.isnan(end.f) & (room - jnp.abs(move) < least))
    away = jnp.where(interval.farther_end() > x, least, -least)
    lengthened = jnp.where(move > 0, jnp.maximum(move, least), jnp.minimum(move, -least))
    return jnp.where(crowded, away, lengthened)


def _verdict(problem: ScalarProblem, interval: Interval, f0: Array) -> Array:
    """Whether a closed interval holds a pole, the edge of the domain of f, or a minimum."""
    (a, fa), (b, fb), (x, f) = interval
    rise = jnp.minimum(jnp.where(a < x, fa, jnp.inf), jnp.where(b > x, fb, jnp.inf)) - f
    # At a pole f has fallen far, and still changes by a large share across the interval.
    pole = (f < -100 * jnp.abs(f0)) & (rise > 1e-3 * jnp.abs(f)) & jnp.isfinite(rise)
    at_edge = (jnp.isinf(fa) & ~problem.is_end(a)) | (jnp.isinf(fb) & ~problem.is_end(b))
    return first_of(
        (pole | (jnp.abs(x) == jnp.finfo(x.dtype).max), Status.UNBOUNDED),
        (at_edge, Status.NON_FINITE),
        otherwise=Status.CONVERGED,
    )
