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

    def rise(self) -> Array:
        """From the best point to the higher end."""
        rise = jnp.maximum(self.lower.f, self.upper.f) - self.best.f
        return jnp.where(jnp.isnan(rise), jnp.inf, rise)

    def farther_end(self) -> Array:
        lower, upper, x = self.lower.x, self.upper.x, self.best.x
        return jnp.where(towards(lower, x, 0.5) >= towards(x, upper, 0.5), lower, upper)

    def section(self, share: Any) -> Array:
        """The move over `share` of the larger side."""
        return towards(self.best.x, self.farther_end(), share)


class Move(NamedTuple):
    """A method's choice."""

    memory: Any
    move: Array  # From the best point to the next trial.
    modelled: Any = False  # Whether that is to the minimum of a model, so needs no bracket.
    completed: Any = True  # Whether the last evaluation ended a step.
    status: Any = Status.RUNNING  # A reason to stop short.
    error: Any = jnp.inf  # For `xtol`, if the model places x more closely than the interval does.


class Update(NamedTuple):
    """What the latest evaluation has shown."""

    interval: Interval  # With `point` taken in.
    before: Point  # The best point before that; its f is infinite at the start.
    point: Point
    accepted: Array  # Whether `point` is now the best.
    level: Array  # Whether the two values are equal but for rounding.
    undecided: Array  # Whether `point` has told nothing of where the minimum is.
    open: Array  # Whether the search for a bracket is still going on.
    least_move: Array  # The shortest move that can show a change.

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

    def tries_end(self) -> Any:
        return self.plateau is not None and self.plateau.trying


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
        ends, zero, no = (End(lower, unknown), End(upper, unknown)), jnp.int32(0), jnp.bool_(False)
        memory, stride = self.remember(problem), problem.first_stride()
        plateau = _Plateau(unknown, zero, no) if problem.bracketed else None
        state = _State(*ends, memory, stride, zero, unknown, no, plateau)
        if problem.guessed:
            return Step(state, problem.x0)
        inner = lower + towards(lower, upper, self.first_share(problem))
        return Step(state, jnp.where(_has_infinite_end(problem), problem.x0, inner))

    def step(self, problem: ScalarProblem, state: _State, current: Point, point: Point) -> Step:  # type: ignore[override]
        update, fresh = self._weigh(problem, state, current, point), ~jnp.isfinite(current.f)
        interval, memory = update.interval, state.memory
        if state.plateau is not None:
            # From an end that is below the plateau the method starts afresh.
            memory = select(state.plateau.trying & update.accepted, self.remember(problem), memory)
        choice, stride = self.propose(problem, memory, update), _stride(problem, state, update)
        inner = _kept_apart(interval, choice.move, update.least_move)
        move = jnp.where(update.open & ~jnp.asarray(choice.modelled), stride, inner)
        state, trial, done = self._try_ends(problem, state, update, interval.best.x + move)

        none_finite, f0 = fresh & ~jnp.isfinite(point.f), jnp.where(fresh, point.f, state.f0)
        if problem.bracketed:
            trial = jnp.where(none_finite, _scanned(problem, state.seen + 1), trial)
        status = first_of(
            (point.value == -jnp.inf, Status.UNBOUNDED),
            (none_finite & (state.seen >= _MAX_MISSES * problem.bracketed), Status.NON_FINITE),
            (none_finite | state.tries_end(), Status.RUNNING),
            (done, _verdict(problem, interval, f0)),
            otherwise=choice.status,
        )
        memory, seen = select(none_finite, state.memory, choice.memory), state.seen + 1
        state = _State(*interval[:2], memory, stride, seen, f0, state.finishing, state.plateau)
        width, rise = jnp.minimum(interval.width(), choice.error), interval.rise()
        completed = ~none_finite & choice.completed
        return Step(state, trial, update.accepted, completed, status, x_change=width, f_change=rise)

    def _weigh(self, problem: ScalarProblem, state: _State, current: Point, point: Point) -> Update:
        """Compare `point` with the best so far, and make the worse of them an end."""
        fresh, move = ~jnp.isfinite(current.f), point.x - current.x
        level = ~fresh & (jnp.abs(point.f - current.f) <= 4 * problem.eps * jnp.abs(current.f))
        accepted = jnp.isfinite(point.f) & (fresh | self._improves(problem, current, point, level))
        # On a plateau, or with too short a stride, equal values are no sign of a minimum.
        undecided = level & (self.order == 0) & (jnp.abs(move) >= jnp.abs(state.stride) / 2)
        undecided &= jnp.where(move > 0, *_open_sides(problem, state.lower, state.upper))
        undecided &= (state.seen < _MAX_LEVEL_STRIDES) & ~problem.is_end(point.x)
        undecided |= state.tries_end() & (level | ~(point.f < current.f))
        accepted = (accepted | state.tries_end()) & ~undecided

        new, old = End(point.x, point.f), End(current.x, current.f)
        best, worse = select(accepted, (new, old), (old, new))
        narrows = ~(fresh | undecided | (state.finishing & ~accepted))
        lower = select(narrows & (worse.x < best.x), worse, state.lower)
        upper = select(narrows & (worse.x > best.x), worse, state.upper)
        if self.order:
            lower = select(accepted & (point.grad < 0), best, lower)
            upper = select(accepted & (point.grad > 0), best, upper)
        lower = select(lower.x >= best.x, best, lower)
        upper = select(upper.x <= best.x, best, upper)
        interval, (above, below) = Interval(lower, upper, best), _open_sides(problem, lower, upper)
        least = self._least_move(problem, interval)
        return Update(interval, current, point, accepted, level, undecided, above | below, least)

    def _try_ends(
        self, problem: ScalarProblem, state: _State, update: Update, trial: Array
    ) -> tuple[_State, Array, Array]:
        """Once the interval has closed, try the ends of the box. Also says whether all is done."""
        interval, before, point = update[:3]
        (x, f), (lower, upper) = interval.best, problem.ends()
        closed = ~update.open & self._has_closed(problem, update)
        # A minimum on an end of the box is returned as that end, so that it moves with the box.
        end = jnp.where(x - lower <= upper - x, lower, upper)
        beside = jnp.abs(x - end) <= 16 * jnp.maximum(interval.width(), update.least_move)
        finishing = closed & beside & (x != end) & jnp.isfinite(f)
        trial = jnp.where(finishing, end, trial)
        done = state.finishing | (closed & ~finishing) | (state.tries_end() & ~update.accepted)
        if (plateau := state.plateau) is None:
            return state._replace(finishing=finishing), trial, done

        # If the best value was seen at two points far apart, try each end before stopping.
        apart = jnp.abs(point.x - before.x) > _widest_level(problem, x)
        if self.order:
            apart |= (point.grad == 0) & (before.grad == 0) & (point.x != before.x)
        height = jnp.where(update.level & apart, before.f, plateau.f)
        trying = done & (height == f) & (plateau.ends < 2)
        trial = jnp.where(trying, jnp.where(plateau.ends == 0, lower, upper), trial)
        plateau = _Plateau(height, plateau.ends + trying.astype(jnp.int32), trying)
        return state._replace(finishing=finishing & ~trying, plateau=plateau), trial, done & ~trying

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
        (a, _), (b, _), (x, f) = update.interval
        closed = jnp.maximum(x - a, b - x) <= 2 * update.least_move
        if self.order:
            return closed | ((update.slope() == 0) & (b - a <= 3 * side_step(problem, x)))
        level = update.interval.rise() <= 4 * problem.eps * jnp.abs(f)
        return closed | (level & (b - a <= _widest_level(problem, x)))


def side_step(problem: ScalarProblem, x: Array) -> Array:
    """How far to look on each side of a point with no slope, which may be no minimum."""
    return problem.eps**0.4 * problem.size(x) + problem.spacing(x)


def _widest_level(problem: ScalarProblem, x: Array) -> Array:
    """Equal values further apart than this may be chance, and not the floor of a minimum."""
    return problem.eps**0.25 * jnp.maximum(jnp.abs(x), problem.typical())


def _has_infinite_end(problem: ScalarProblem) -> Array:
    lower, upper = problem.ends()
    return jnp.maximum(-lower, upper) == jnp.finfo(problem.dtype).max


def _open_sides(problem: ScalarProblem, lower: End, upper: End) -> tuple[Array, Array]:
    """Above and below: whether nothing is known on that side, and no bracket was given either."""
    above, below = jnp.isnan(upper.f), jnp.isnan(lower.f)
    if not problem.bracketed:
        return above, below
    infinite = _has_infinite_end(problem)
    return above & infinite, below & infinite


def _stride(problem: ScalarProblem, state: _State, update: Update) -> Array:
    """Without a bracket: further on after a decrease, else back, and 8 times as far if level."""
    move, count = update.point.x - update.before.x, state.seen.astype(problem.dtype)
    growth = jnp.where(update.undecided, -8, 2 - GOLDEN + jnp.maximum(count - _CAREFUL_STRIDES, 0))
    stride = jnp.where(update.accepted | update.undecided, growth * move, -move)
    stride = jnp.where(jnp.isfinite(update.before.f), stride, state.stride)
    above, below = _open_sides(problem, update.interval.lower, update.interval.upper)
    length = jnp.maximum(jnp.abs(stride), 4 * update.least_move)
    return jnp.where(above & (~below | (stride > 0)), length, -length)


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
