"""When a search without derivatives has found a minimum.

A search settles on a slope or a ridge just as it does at a minimum, so settling proves nothing.
The solve is therefore a series of runs. When one has settled, the next starts a little way off,
and only a run that returns to the same point, or to the same value, confirms it. A run that ends
lower shows the way down and is followed; one that ends higher is tried from the opposite side,
then from nearer. Values are only compared with each other, so the scale of f does not matter.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg.vectors import ratio
from ..._protocol.problem import Problem
from ..._protocol.status import Status, first_of
from .draws import Draws

# A rounding unit above this is float32's.
COARSE = 1e-10
# A search fails after so many runs that end above the record, or so many with no finite value.
_MOST_MISSES = 12
_MOST_NON_FINITE_RUNS = 10
# A restart from too near the record has tested nothing, and is repeated from further off.
_MOST_WIDENINGS = 3
# So many runs that end higher, but within 1/16 of the restart distance, confirm the record too.
_ENOUGH_APPROACHES = 4
# A search that has lowered the record this often settles early, so its restarts come no nearer.
_MOST_GAINS_TRUSTED = 10
# By this factor a run must shrink around the record to have closed in on it.
_CLOSING = 32
# The rounding of a sum spreads it over about this many neighbouring values.
_LEVELS = 8


class Window(NamedTuple):
    """The range of the latest few evaluations."""

    lower: Array
    upper: Array
    bottom: Array
    top: Array
    gap: Array  # The least amount by which a value was above `bottom`.


class Run(NamedTuple):
    """One search, from its start until it settles."""

    x: Array
    f: Array
    first_f: Array  # Its first finite value.
    reviewed_f: Array  # Its best value at the end of the last window.
    stale: Array  # Windows in a row in which that has not fallen.


class Record(NamedTuple):
    """The best point of the finished runs, and how the others compared with it."""

    x: Array
    f: Array
    offset: Array  # From `x` to the start of the present run.
    agreements: Array  # Runs in a row that confirmed `x`.
    misses: Array  # Runs that ended higher since the last gain.
    approaches: Array  # Those among them that came most of the way back.
    gains: Array  # Runs that ended lower, and elsewhere.
    widenings: Array  # Runs that were repeated from further off.


def empty_window(problem: Problem) -> Window:
    far, inf = jnp.full_like(problem.x0, jnp.inf), jnp.asarray(jnp.inf, problem.dtype)
    return Window(far, -far, inf, -inf, inf)


def new_run(start: Array) -> Run:
    inf = jnp.asarray(jnp.inf, start.dtype)
    return Run(start, inf, inf, inf, jnp.int32(0))


def empty_record(problem: Problem) -> Record:
    inf, zero = jnp.asarray(jnp.inf, problem.dtype), jnp.int32(0)
    return Record(problem.x0, inf, jnp.zeros_like(problem.x0), zero, zero, zero, zero, zero)


def observe(window: Window, run: Run, x: Array, f: Array) -> tuple[Window, Run]:
    """Take in one evaluated point, or a population."""
    x, f = jnp.atleast_2d(x), jnp.atleast_1d(f)
    lowest, best = jnp.min(f), x[jnp.argmin(f)] if len(f) > 1 else x[0]
    first_f = jnp.where(f[0] < jnp.inf, f[0], lowest)
    run = run._replace(
        x=jnp.where(lowest < run.f, best, run.x),
        f=jnp.minimum(lowest, run.f),
        first_f=jnp.where(jnp.isfinite(run.first_f), run.first_f, first_f),
    )
    bottom = jnp.minimum(window.bottom, lowest)
    window = Window(
        jnp.minimum(window.lower, jnp.min(x, axis=0)),
        jnp.maximum(window.upper, jnp.max(x, axis=0)),
        bottom,
        jnp.maximum(window.top, jnp.max(f)),
        jnp.minimum(window.gap, jnp.min(jnp.where(f > bottom, f - bottom, jnp.inf))),
    )
    return window, run


def value_range(window: Window) -> Array:
    return jnp.where(jnp.isfinite(window.top), window.top - window.bottom, jnp.inf)


def review(
    problem: Problem, record: Record, run: Run, window: Window, patience: int
) -> tuple[Run, Array]:
    """The run after a window, and whether it has settled: x or f no longer changes."""
    stale = jnp.where(run.f < run.reviewed_f, 0, run.stale + 1)
    width = window.upper - window.lower
    settled = (
        jnp.all(width <= _resolution(problem, run.x))
        | (value_range(window) <= _rounding(problem, run))
        | _is_cancellation(problem, record, run, window)
        | (stale > patience)
        | ~jnp.isfinite(run.f)
    )
    return run._replace(reviewed_f=run.f, stale=stale), settled


def has_closed_in(problem: Problem, record: Record, run: Run, window: Window) -> Array:
    """Whether the first restart is shrinking onto the record as it would onto a smooth minimum.

    There values fall with the square of the distance, which they do not on a ridge.
    """
    surrounds = (window.lower <= record.x) & (record.x <= window.upper)
    narrow = window.upper - window.lower <= restart_distance(problem, record) / _CLOSING
    decrease = run.first_f - record.f
    return (
        (record.gains + record.misses == 0)
        & jnp.all(surrounds & narrow)
        & (run.f >= record.f)
        & (window.top - record.f < decrease * (4 / _CLOSING**2))
    )


def has_left_record(problem: Problem, record: Record, run: Run, window: Window) -> Array:
    """Whether a restart is in another minimum, and f varies too little to change their order."""
    apart = 10 * value_range(window) < jnp.abs(run.f - record.f)
    return (record.f < jnp.inf) & apart & _is_other_minimum(problem, record, run, window)


def is_level(problem: Problem, run: Run, window: Window, spread: Array) -> Array:
    """Whether the window's values bound the slope in every direction, so no restart is needed.

    The range of f over the least relative `spread` of the points must be below ∛eps·|f|, which is
    Dennis and Schnabel's test of a gradient. On a ridge it fails however far a search shrinks.
    """
    share = jnp.min(spread / jnp.maximum(jnp.abs(run.x), 1))
    slope = jnp.maximum(value_range(window), problem.eps * jnp.abs(run.f)) / share
    return (slope < problem.eps ** (1 / 3) * jnp.abs(run.f)) & (problem.eps <= COARSE)


def conclude(
    problem: Problem,
    record: Record,
    run: Run,
    window: Window,
    draws: Draws,
    *,
    closed_in: Array | bool,
    restart: bool,
    follows_valleys: bool,
) -> tuple[Record, Array]:
    """Weigh a settled run against the record. Gives the new record, and the status."""
    has_record, found = jnp.isfinite(record.f), jnp.isfinite(run.f)
    cancellation = _is_cancellation(problem, record, run, window)
    noise = jnp.where(cancellation, 2 * value_range(window), _noise(problem, run, window))
    level = jnp.abs(run.f - record.f) <= noise
    agrees = has_record & found & (level | closed_in | _has_returned(problem, record, run))
    # A start so near that f could hardly tell it from the record has tested nothing.
    too_near = run.first_f - record.f <= 16 * _rounding(problem, run)
    widens = agrees & level & too_near & (record.widenings < _MOST_WIDENINGS)
    lower = run.f < record.f
    gains, misses = lower & ~agrees, ~lower & ~agrees
    # A search that crawls in valleys may never again get as close as it once did.
    near = jnp.all(jnp.abs(run.x - record.x) <= restart_distance(problem, record) / 16)
    approaches = misses & found & near

    after = Record(
        x=jnp.where(lower, run.x, record.x),
        f=jnp.minimum(run.f, record.f),
        offset=record.offset,
        agreements=jnp.where(agrees, record.agreements + (~widens).astype(jnp.int32), 0),
        misses=jnp.where(gains, 0, record.misses + misses.astype(jnp.int32)),
        approaches=jnp.where(gains, 0, record.approaches + approaches.astype(jnp.int32)),
        gains=record.gains + (gains & has_record).astype(jnp.int32),
        widenings=record.widenings + widens.astype(jnp.int32),
    )
    # The next start is at random, but onwards after a gain, and opposite after every other miss.
    shares = draws.uniform(problem.x0.shape, problem.dtype)
    offset = restart_distance(problem, after) * (shares + jnp.sign(shares)) / 2
    offset += jnp.where(gains & has_record, run.x - record.x, 0)
    offset = jnp.where(misses & (after.misses % 2 == 1) & has_record, -record.offset, offset)

    # A run can agree by chance, more so with few digits or a search that has been wrong before.
    doubted = (after.gains + after.misses > 0) | (problem.eps > COARSE)
    needed = 1 + doubted.astype(jnp.int32) + (after.gains > 3).astype(jnp.int32)
    # Several sharp minima show that f is rough. A single lower one may be the true minimum.
    rough = follows_valleys and has_record & _is_other_minimum(problem, record, run, window)
    rough &= (misses & (after.gains + after.misses > 1)) | (gains & (after.gains > 2))
    failure = first_of((found, Status.STALLED), otherwise=Status.NON_FINITE)
    status = first_of(
        ((after.agreements >= needed) | (after.approaches >= _ENOUGH_APPROACHES), Status.CONVERGED),
        (~jnp.isfinite(after.f) & (after.misses >= _MOST_NON_FINITE_RUNS), Status.NON_FINITE),
        (after.misses >= _MOST_MISSES, failure),
        (rough, Status.STALLED),
        (not restart and after.gains > 0, Status.STALLED),
    )
    return after._replace(offset=offset), status


def restart_distance(problem: Problem, record: Record) -> Array:
    """How far from the record a run starts: far above rounding, yet within a likely basin."""
    # |x| may be a variable's scale or may be chance, so √|x| is used. While runs end higher,
    # every other pair of them uses |x|.
    size = jnp.maximum(jnp.abs(record.x), problem.typical())
    size = jnp.where(record.misses // 2 % 2 == 1, size, jnp.sqrt(size))
    if problem.box is not None:
        size = jnp.minimum(size, problem.box.upper - problem.box.lower)
    # Four times further for each widening, and eight times nearer for each further two misses.
    retreats = jnp.maximum((record.misses - record.approaches) // 2 - 1, 0)
    halvings = jnp.where(record.gains > _MOST_GAINS_TRUSTED, 0, 3 * retreats)
    doublings = 2 * record.widenings - halvings
    usual = problem.eps**0.25 * size * jnp.exp2(doublings.astype(problem.dtype))
    return jnp.maximum(usual, 128 * _resolution(problem, record.x))


def _resolution(problem: Problem, x: Array) -> Array:
    """The width below which a search has collapsed."""
    return 4 * problem.tolerance(x) + 4 * problem.eps * problem.size(x)


def _has_returned(problem: Problem, record: Record, run: Run) -> Array:
    near = problem.eps**0.25 * restart_distance(problem, record)
    return jnp.all(jnp.abs(run.x - record.x) <= jnp.maximum(near, _resolution(problem, record.x)))


def _is_other_minimum(problem: Problem, record: Record, run: Run, window: Window) -> Array:
    """Whether the run has ended close by in another sharp minimum, a sign that f is rough.

    On one ridge, the ends of two runs differ by little beside the height from which they came.
    """
    difference, scatter = jnp.abs(run.f - record.f), value_range(window)
    near = jnp.all(jnp.abs(run.x - record.x) <= 2 * _CLOSING * restart_distance(problem, record))
    sharp = (scatter > problem.eps**0.5 * difference) & (scatter <= difference)
    return near & sharp & (_CLOSING * difference >= jnp.abs(run.first_f - record.f))


def _rounding(problem: Problem, run: Run) -> Array:
    """The least change in f that means anything."""
    # Where f tends to zero so does eps·|f|, and eps² times the run's decrease takes its place.
    floor = problem.eps**2 * (run.first_f - run.f)
    return jnp.where(jnp.abs(run.f) <= floor, floor, 4 * problem.eps * jnp.abs(run.f))


def _is_cancellation(problem: Problem, record: Record, run: Run, window: Window) -> Array:
    """Whether the window shows only the rounding of terms that cancel, as 1 − cos x does near 0.

    The size of f says nothing of that, but its values then lie on a few evenly spaced levels. So do
    those of a staircase, but its steps are not negligible beside the run's whole decrease.
    """
    spread = value_range(window)
    levels = ratio(spread, window.gap)
    even = jnp.abs(levels - jnp.round(levels)) <= 4 * _LEVELS * problem.eps
    decrease = run.first_f - run.f
    returned = (jnp.abs(run.f - record.f) <= 2 * spread) & (_CLOSING**2 * spread <= decrease)
    negligible = window.gap <= 4 * problem.eps * decrease
    return even & (levels >= 1) & (levels <= _LEVELS) & (negligible | returned)


def _noise(problem: Problem, run: Run, window: Window) -> Array:
    """How far apart two runs can end at one minimum, from the scatter of the last values."""
    # The gap bounds the scatter where some of the values are a penalty, or NaN.
    scatter = jnp.minimum(value_range(window), 100 * window.gap)
    # Unless the window has collapsed, scatter above 256·eps·|f| comes from the slope of f.
    collapsed = jnp.all(window.upper - window.lower <= _resolution(problem, run.x))
    scatter = jnp.minimum(scatter, jnp.where(collapsed, jnp.inf, 256 * problem.eps * abs(run.f)))
    return 2 * _rounding(problem, run) + 2 * jnp.where(jnp.isfinite(scatter), scatter, 0)
