"""When a search without derivatives has found a minimum.

A search settles on a slope or a ridge just as it does at a minimum, so settling proves nothing.
The solve is therefore a series of legs. When one has settled, the next starts a little way off,
and only a leg that returns to the same point, or to the same value, confirms it. A leg that ends
lower shows the way down and is followed; one that ends higher is tried from the opposite side,
then from nearer. Values are only compared with each other, so the scale of f does not matter.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._parts.problem import Problem
from ..._parts.status import Status, first_of
from .draws import Draws

COARSE = 1e-10
_MOST_MISSES = 12
_MOST_BLIND_LEGS = 10
_MOST_WIDENINGS = 3
_ENOUGH_APPROACHES = 4
# After this many gains a search is known to settle early, and gets no easier test.
_MOST_GAINS_TRUSTED = 10
# By this factor a leg must shrink around the record to have closed in on it.
_CLOSING = 32


class Window(NamedTuple):
    """The range of the latest few evaluations."""

    lower: Array
    upper: Array
    bottom: Array
    top: Array
    gap: Array  # The least amount by which a value was above `bottom`.


class Leg(NamedTuple):
    """One search, from its start until it settles."""

    x: Array
    f: Array
    first: Array  # Its first finite value.
    reviewed: Array  # Its best value at the end of the last window.
    stale: Array  # Windows since that fell.


class Record(NamedTuple):
    """What the finished legs have shown."""

    x: Array
    f: Array
    kick: Array  # From `x` to the start of the present leg.
    agreements: Array  # Legs in a row that confirmed `x`.
    misses: Array  # Legs that ended higher since the last gain.
    approaches: Array  # Those among them that came most of the way back.
    gains: Array
    widenings: Array


def empty_window(problem: Problem) -> Window:
    far, never = jnp.full_like(problem.x0, jnp.inf), jnp.asarray(jnp.inf, problem.dtype)
    return Window(far, -far, never, -never, never)


def new_leg(start: Array) -> Leg:
    never = jnp.asarray(jnp.inf, start.dtype)
    return Leg(start, never, never, never, jnp.int32(0))


def empty_record(problem: Problem) -> Record:
    never, zero = jnp.asarray(jnp.inf, problem.dtype), jnp.int32(0)
    return Record(problem.x0, never, jnp.zeros_like(problem.x0), zero, zero, zero, zero, zero)


def observe(window: Window, leg: Leg, x: Array, f: Array) -> tuple[Window, Leg]:
    """Take in one evaluated point, or a population."""
    x, f = jnp.atleast_2d(x), jnp.atleast_1d(f)
    lowest, leader = jnp.min(f), x[jnp.argmin(f)] if len(f) > 1 else x[0]
    leg = leg._replace(
        x=jnp.where(lowest < leg.f, leader, leg.x),
        f=jnp.minimum(lowest, leg.f),
        first=jnp.where(
            jnp.isfinite(leg.first), leg.first, jnp.where(f[0] < jnp.inf, f[0], lowest)
        ),
    )
    bottom = jnp.minimum(window.bottom, lowest)
    window = Window(
        jnp.minimum(window.lower, jnp.min(x, axis=0)),
        jnp.maximum(window.upper, jnp.max(x, axis=0)),
        bottom,
        jnp.maximum(window.top, jnp.max(f)),
        jnp.minimum(window.gap, jnp.min(jnp.where(f > bottom, f - bottom, jnp.inf))),
    )
    return window, leg


def value_range(window: Window) -> Array:
    return jnp.where(jnp.isfinite(window.top), window.top - window.bottom, jnp.inf)


def review(
    problem: Problem, leg: Leg, window: Window, population: int, trials: int
) -> tuple[Leg, Array]:
    """After a window of `trials`: the leg brought up to date, and whether it has settled."""
    stale = jnp.where(leg.f < leg.reviewed, 0, leg.stale + 1)
    patience = (100 + 100 * problem.n // population) // trials
    width = window.upper - window.lower
    settled = (
        jnp.all(width <= _resolution(problem, leg.x))
        | (value_range(window) <= _rounding(problem, leg))
        | (stale > patience)
        | ~jnp.isfinite(leg.f)
    )
    return leg._replace(reviewed=leg.f, stale=stale), settled


def has_closed_in(problem: Problem, record: Record, leg: Leg, window: Window) -> Array:
    """Whether the first check is shrinking onto the record as it would onto a smooth minimum.

    There values fall with the square of the distance, which they do not on a ridge.
    """
    surrounds = (window.lower <= record.x) & (record.x <= window.upper)
    narrow = window.upper - window.lower <= stride(problem, record) / _CLOSING
    height = leg.first - record.f
    return (
        (record.gains + record.misses == 0)
        & jnp.all(surrounds & narrow)
        & (leg.f >= record.f)
        & (window.top - record.f < height * (4 / _CLOSING**2))
    )


def conclude(
    problem: Problem,
    record: Record,
    leg: Leg,
    window: Window,
    draws: Draws,
    *,
    closed_in: Array | bool,
    restart: bool,
) -> tuple[Record, Array]:
    """Weigh a settled leg against the record. Gives the new record, and the status."""
    checking, found = jnp.isfinite(record.f), jnp.isfinite(leg.f)
    noise = _noise(problem, leg, window)
    level = jnp.abs(leg.f - record.f) <= noise
    agrees = checking & found & (level | closed_in | _has_returned(problem, record, leg))
    # A start so near that f could hardly tell it from the record has tested nothing.
    too_near = leg.first - record.f <= 16 * _rounding(problem, leg)
    widens = agrees & level & too_near & (record.widenings < _MOST_WIDENINGS)
    lower = leg.f < record.f
    gains, misses = lower & ~agrees, ~lower & ~agrees
    # A search that crawls in valleys may never again get as close as it once did.
    approaches = misses & found & jnp.all(jnp.abs(leg.x - record.x) <= stride(problem, record) / 16)

    after = Record(
        x=jnp.where(lower, leg.x, record.x),
        f=jnp.minimum(leg.f, record.f),
        kick=record.kick,
        agreements=jnp.where(agrees, record.agreements + (~widens).astype(jnp.int32), 0),
        misses=jnp.where(gains, 0, record.misses + misses.astype(jnp.int32)),
        approaches=jnp.where(gains, 0, record.approaches + approaches.astype(jnp.int32)),
        gains=record.gains + (gains & checking).astype(jnp.int32),
        widenings=record.widenings + widens.astype(jnp.int32),
    )
    shares = draws.uniform(problem.x0.shape, problem.dtype)
    kick = stride(problem, after) * (shares + jnp.sign(shares)) / 2
    kick += jnp.where(gains & checking, leg.x - record.x, 0)
    kick = jnp.where(misses & (after.misses % 2 == 1) & checking, -record.kick, kick)

    # A leg can agree by chance, more so with few digits or a search that has been wrong before.
    doubted = (after.gains + after.misses > 0) | (problem.eps > COARSE)
    needed = 1 + doubted.astype(jnp.int32) + (after.gains > 3).astype(jnp.int32)
    status = first_of(
        ((after.agreements >= needed) | (after.approaches >= _ENOUGH_APPROACHES), Status.CONVERGED),
        (~jnp.isfinite(after.f) & (after.misses >= _MOST_BLIND_LEGS), Status.NON_FINITE),
        (
            after.misses >= _MOST_MISSES,
            first_of((found, Status.STALLED), otherwise=Status.NON_FINITE),
        ),
        (not restart and after.gains > 0, Status.STALLED),
    )
    return after._replace(kick=kick), status


def stride(problem: Problem, record: Record) -> Array:
    """How far from the record a leg starts: far above rounding, yet within a likely basin."""
    # A large or tiny value may show a variable's scale or may be chance, so it counts by half.
    # Where that has failed, every other pair of legs takes it at its word.
    size = jnp.maximum(jnp.abs(record.x), problem.typical())
    size = jnp.where(record.misses // 2 % 2 == 1, size, jnp.sqrt(size))
    if problem.box is not None:
        size = jnp.minimum(size, problem.box.upper - problem.box.lower)
    retreats = jnp.maximum((record.misses - record.approaches) // 2 - 1, 0)
    doublings = 2 * record.widenings - jnp.where(
        record.gains > _MOST_GAINS_TRUSTED, 0, 3 * retreats
    )
    usual = problem.eps**0.25 * size * jnp.exp2(doublings.astype(problem.dtype))
    return jnp.maximum(usual, 128 * _resolution(problem, record.x))


def _resolution(problem: Problem, x: Array) -> Array:
    """The width below which a search has collapsed."""
    return 4 * problem.tolerance(x) + 4 * problem.eps * problem.size(x)


def _has_returned(problem: Problem, record: Record, leg: Leg) -> Array:
    near = jnp.maximum(problem.eps**0.25 * stride(problem, record), _resolution(problem, record.x))
    return jnp.all(jnp.abs(leg.x - record.x) <= near)


def _rounding(problem: Problem, leg: Leg) -> Array:
    """The least change in f that means anything."""
    # Where f tends to zero, its own size sets no limit, so the leg's whole descent does.
    vanishing = problem.eps**2 * (leg.first - leg.f)
    return jnp.where(jnp.abs(leg.f) <= vanishing, vanishing, 4 * problem.eps * jnp.abs(leg.f))


def _noise(problem: Problem, leg: Leg, window: Window) -> Array:
    """How far apart two legs can end at one minimum, from the scatter of the last values."""
    # The gap bounds the scatter where some of the values are a penalty, or NaN.
    scatter = jnp.minimum(value_range(window), 100 * window.gap)
    # Across a window that has not collapsed, all but the last digits of it are the slope of f.
    collapsed = jnp.all(window.upper - window.lower <= _resolution(problem, leg.x))
    scatter = jnp.minimum(scatter, jnp.where(collapsed, jnp.inf, 256 * problem.eps * abs(leg.f)))
    return 2 * _rounding(problem, leg) + 2 * jnp.where(jnp.isfinite(scatter), scatter, 0)
