"""When a search without derivatives has found a minimum.

A search settles on a slope or a ridge just as it does at a minimum, so settling proves nothing.
The solve is therefore a series of runs. When one has settled, the next starts a little way off,
and only a run that returns to the same point, or to the same value, confirms it. A run that ends
lower shows the way down and is followed; one that ends higher is tried from the opposite side,
then from nearer. Values are only compared with each other, so the scale of f does not matter.

There is no curvature here from which to predict the rounding of f, so it is read from the values.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg.vectors import ratio
from ..._protocol.problem import Problem
from ..._protocol.status import Status, first_of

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
    gap = jnp.where(lowest < window.bottom, window.bottom - lowest, window.gap)
    window = Window(
        jnp.minimum(window.lower, jnp.min(x, axis=0)),
        jnp.maximum(window.upper, jnp.max(x, axis=0)),
        bottom,
        jnp.maximum(window.top, jnp.max(f)),
        jnp.minimum(gap, jnp.min(jnp.where(f > bottom, f - bottom, jnp.inf))),
    )
    return window, run


class Review:
    """What a full window shows of the present run, and how that compares with the record."""

    def __init__(self, problem: Problem, record: Record, run: Run, window: Window) -> None:
        self.problem, self.record, self.window = problem, record, window
        stale = jnp.where(run.f < run.reviewed_f, 0, run.stale + 1)
        self.run = run._replace(reviewed_f=run.f, stale=stale)
        self.widths, self.difference = window.upper - window.lower, jnp.abs(run.f - record.f)
        self.scatter = jnp.where(jnp.isfinite(window.top), window.top - window.bottom, jnp.inf)
        self.collapsed = jnp.all(self.widths <= _resolution(problem, run.x))
        # The least change in f that means anything. Where f tends to zero so does eps·|f|, and
        # eps² times the run's decrease takes its place.
        floor = problem.eps**2 * (run.first_f - run.f)
        self.rounding = jnp.where(jnp.abs(run.f) <= floor, floor, 4 * problem.eps * jnp.abs(run.f))
        self.cancellation = self._is_cancellation()

    def has_settled(self, patience: int) -> Array:
        """Whether x or f no longer changes."""
        still = self.collapsed | (self.scatter <= self.rounding) | self.cancellation
        return still | (self.run.stale > patience) | ~jnp.isfinite(self.run.f)

    def has_closed_in(self) -> Array:
        """Whether the first restart is shrinking onto the record as it would onto a smooth minimum.

        There values fall with the square of the distance, which they do not on a ridge.
        """
        record, run, window = self.record, self.run, self.window
        surrounds = (window.lower <= record.x) & (record.x <= window.upper)
        narrow = self.widths <= restart_distance(self.problem, record) / _CLOSING
        fallen = window.top - record.f < (run.first_f - record.f) * (4 / _CLOSING**2)
        undisputed = (record.gains + record.misses == 0) & (run.f >= record.f)
        return undisputed & jnp.all(surrounds & narrow) & fallen

    def has_left_record(self) -> Array:
        """Whether the run is in another minimum, and f varies too little to change their order."""
        return (10 * self.scatter < self.difference) & self._is_other_minimum()

    def is_level(self, spread: Array) -> Array:
        """Whether the window's values bound the slope in every direction, so no restart is needed.

        The range of f over the least relative `spread` of the points must be below ∛eps·|f|, as in
        Dennis and Schnabel's test of a gradient. On a ridge it fails however far a search shrinks.
        """
        eps, height = self.problem.eps, jnp.abs(self.run.f)
        share = jnp.min(spread / jnp.maximum(jnp.abs(self.run.x), 1))
        slope = jnp.maximum(self.scatter, eps * height) / share
        return (slope < eps ** (1 / 3) * height) & (self.run.f <= self.record.f) & (eps <= COARSE)

    def new_record(self, closed_in: Array | bool) -> Record:
        """The record after a settled run, which agrees with it, gains on it or misses it."""
        problem, record, run = self.problem, self.record, self.run
        has_record, found = jnp.isfinite(record.f), jnp.isfinite(run.f)
        level = self.difference <= self._noise()
        apart, distance = jnp.abs(run.x - record.x), restart_distance(problem, record)
        same = apart <= jnp.maximum(problem.eps**0.25 * distance, _resolution(problem, record.x))
        agrees = has_record & found & (level | closed_in | jnp.all(same))
        # A start so near that f could hardly tell it from the record has tested nothing.
        too_near = run.first_f - record.f <= 16 * self.rounding
        widens = agrees & level & too_near & (record.widenings < _MOST_WIDENINGS)
        lower = run.f < record.f
        gains, misses = lower & ~agrees, ~lower & ~agrees
        # A search that crawls in valleys may never again get as close as it once did.
        approaches = misses & found & jnp.all(apart <= distance / 16)
        return record._replace(
            x=jnp.where(lower, run.x, record.x),
            f=jnp.minimum(run.f, record.f),
            agreements=jnp.where(agrees, record.agreements + (~widens).astype(jnp.int32), 0),
            misses=jnp.where(gains, 0, record.misses + misses.astype(jnp.int32)),
            approaches=jnp.where(gains, 0, record.approaches + approaches.astype(jnp.int32)),
            gains=record.gains + (gains & has_record).astype(jnp.int32),
            widenings=record.widenings + widens.astype(jnp.int32),
        )

    def verdict(self, new: Record, restart: bool, follows_valleys: bool) -> Array:
        """The status, given the `new` record."""
        # A run can agree by chance, more so with few digits or a search that has been wrong before.
        doubted = (new.gains + new.misses > 0) | (self.problem.eps > COARSE)
        needed = 1 + doubted.astype(jnp.int32) + (new.gains > 3).astype(jnp.int32)
        spent = new.misses >= jnp.where(jnp.isfinite(new.f), _MOST_MISSES, _MOST_NON_FINITE_RUNS)
        # Several sharp minima show that f is rough. A single lower one may be the true minimum.
        missed_again = (new.misses > self.record.misses) & (new.gains + new.misses > 1)
        gained_again = (new.gains > self.record.gains) & (new.gains > 2)
        rough = follows_valleys and (missed_again | gained_again) & self._is_other_minimum()
        return first_of(
            ((new.agreements >= needed) | (new.approaches >= _ENOUGH_APPROACHES), Status.CONVERGED),
            (spent & ~jnp.isfinite(self.run.f), Status.NON_FINITE),
            (spent | rough | (not restart and new.gains > 0), Status.STALLED),
        )

    def _is_other_minimum(self) -> Array:
        """Whether the run has ended close by in another sharp minimum, a sign that f is rough.

        On one ridge, the ends of two runs differ by little beside the height from which they came.
        """
        record, run, difference = self.record, self.run, self.difference
        near = jnp.abs(run.x - record.x) <= 2 * _CLOSING * restart_distance(self.problem, record)
        sharp = (self.scatter > self.problem.eps**0.5 * difference) & (self.scatter <= difference)
        return jnp.all(near) & sharp & (_CLOSING * difference >= jnp.abs(run.first_f - record.f))

    def _is_cancellation(self) -> Array:
        """Whether the window shows only the rounding of terms that cancel, as in 1 − cos x near 0.

        The size of f says nothing of that, but its values then lie on a few evenly spaced levels.
        So do those of a staircase, but its steps are not negligible beside the run's decrease.
        """
        eps, gap, decrease = self.problem.eps, self.window.gap, self.run.first_f - self.run.f
        levels = ratio(self.scatter, gap)
        even = jnp.abs(levels - jnp.round(levels)) <= 4 * _LEVELS * eps
        returned = (self.difference <= 2 * self.scatter) & (_CLOSING**2 * self.scatter <= decrease)
        return even & (levels >= 1) & (levels <= _LEVELS) & ((gap <= 4 * eps * decrease) | returned)

    def _noise(self) -> Array:
        """How far apart two runs can end at one minimum, from the scatter of the last values."""
        # Unless the window has collapsed, scatter above 256·eps·|f| comes from the slope of f.
        most = jnp.where(self.collapsed, jnp.inf, 256 * self.problem.eps * jnp.abs(self.run.f))
        # The gap bounds the scatter where some of the values are a penalty, or NaN.
        scatter = jnp.minimum(jnp.minimum(self.scatter, 100 * self.window.gap), most)
        noise = self.rounding + jnp.where(jnp.isfinite(scatter), scatter, 0)
        return 2 * jnp.where(self.cancellation, self.scatter, noise)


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
