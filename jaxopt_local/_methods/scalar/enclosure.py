"""A bracket round a change of sign: how it shrinks, and whether what it closes on is a root."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._jax.control import select
from ..._protocol.status import Status, first_of
from .problem import ScalarProblem

# Each new point that leaves |f| where it was, or raises it, is a sign of a jump or a pole.
_JUMP_STREAK = 8
_POLE_STREAK = 6
# So many points without a finite value mean that the bracket holds a gap.
_MAX_HOLES = 50


class End(NamedTuple):
    x: Array
    f: Array


class Enclosure(NamedTuple):
    """Two ends of opposite sign. An end where f is NaN counts as opposite to the other."""

    newest: End
    other: End
    dropped: End  # The end that `newest` replaced.
    reach: Array  # The share of the larger end at which `middle` may split; squared at each step.
    peak: Array  # The largest finite |f| seen.
    not_fallen: Array  # Steps in a row in which |f| did not fall.
    risen: Array  # Steps in a row in which it rose.
    holes: Array  # Points inside at which f was NaN.

    def ordered(self) -> tuple[Array, Array]:
        return jnp.minimum(self.newest.x, self.other.x), jnp.maximum(self.newest.x, self.other.x)

    def by_merit(self) -> tuple[End, End]:
        """The end with the smaller |f|, and the other."""
        ahead = (jnp.abs(self.newest.f) <= jnp.abs(self.other.f)) | jnp.isnan(self.other.f)
        return select(ahead, (self.newest, self.other), (self.other, self.newest))

    def is_hole(self, point: End) -> Array:
        """Whether `point` is a NaN between two good ends, so tells nothing of the root's side."""
        return jnp.isnan(point.f) & ~jnp.isnan(self.newest.f) & ~jnp.isnan(self.other.f)

    def shrunk(self, point: End) -> "Enclosure":
        """With `point` in place of the end of its own sign."""
        undefined = jnp.isnan(self.newest.f)
        negative = jnp.where(undefined, self.other.f > 0, self.newest.f < 0)
        same_side = jnp.where(jnp.isnan(point.f), undefined, (point.f < 0) == negative)
        dropped, kept = select(same_side, (self.newest, self.other), (self.other, self.newest))
        size, before = jnp.abs(point.f), jnp.abs(dropped.f)
        peak = jnp.maximum(self.peak, _finite_size(point.f))
        not_fallen = jnp.where(size >= 0.99 * before, self.not_fallen + 1, 0)
        risen = jnp.where(size >= 1.2 * before, self.risen + 1, 0)
        after = Enclosure(point, kept, dropped, self.reach**2, peak, not_fallen, risen, self.holes)
        return select(self.is_hole(point), self._replace(holes=self.holes + 1), after)

    def middle(self, problem: ScalarProblem) -> Array:
        """The point at which to bisect.

        Halving would take a thousand steps to reach a root near 1e-300, or to come down from 1e300.
        So a bracket that still spans orders of magnitude after some steps is split at zero, and
        then at ever smaller fractions of its larger end, down to the geometric mean.
        """
        a, b = self.newest.x, self.other.x
        large, small = select(jnp.abs(a) > jnp.abs(b), (a, b), (b, a))
        size, least = lax.stop_gradient((jnp.abs(large), jnp.maximum(jnp.abs(small), problem.tiny)))
        fraction = jnp.maximum(size * self.reach, _geometric_mean(size, least))
        straddles = ((a < 0) & (b > 0)) | ((a > 0) & (b < 0))
        wide = (self.reach < 0.25) & (straddles | (size > 16 * least))
        split = jnp.where(straddles, 0, jnp.where(large < 0, -fraction, fraction))
        return jnp.where(wide, split, a / 2 + b / 2)

    def verdict(self, problem: ScalarProblem) -> Array:
        closed = is_closed(problem, self)
        residual = jnp.minimum(jnp.abs(self.newest.f), jnp.abs(self.other.f))
        # Rounding makes every function jump, but only by a little.
        jumps = (self.not_fallen >= _JUMP_STREAK) & (residual > problem.eps**0.25 * self.peak)
        return first_of(
            (self.newest.f == 0, Status.CONVERGED),
            (closed & jnp.isnan(residual), Status.NO_BRACKET),
            (closed & (jumps | (self.risen >= _POLE_STREAK)), Status.DISCONTINUITY),
            (closed, Status.CONVERGED),
            (self.holes > _MAX_HOLES, Status.NON_FINITE),
        )

    def uncertainty(self) -> Array:
        """The bracket's width, once it looks like a root; a tolerance must not end on a pole."""
        falling = (self.not_fallen == 0) & ~jnp.isnan(self.newest.f + self.other.f)
        return jnp.where(falling, jnp.abs(self.newest.x - self.other.x), jnp.inf)


def enclose(newest: End, other: End, patience: int) -> Enclosure:
    """A new bracket, whose `middle` is the arithmetic mean for about `patience` steps."""
    zero = jnp.int32(0)
    reach = jnp.full_like(newest.x, 0.5 ** (0.5**patience))
    peak = jnp.maximum(_finite_size(newest.f), _finite_size(other.f))
    return Enclosure(newest, other, newest, reach, peak, zero, zero, zero)


def inside(problem: ScalarProblem, x: Array, lower: Array, upper: Array) -> Array:
    """`x`, kept a rounding step from the ends."""
    return jnp.clip(x, lower + problem.spacing(lower), upper - problem.spacing(upper))


def is_closed(problem: ScalarProblem, enclosure: Enclosure) -> Array:
    lower, upper = enclosure.ordered()
    return upper - lower <= problem.spacing(lower) + problem.spacing(upper)


def _geometric_mean(a: Array, b: Array) -> Array:
    """Roughly: the float with as many others between it and `a` as between it and `b`."""
    integer = jnp.dtype(f"int{8 * a.dtype.itemsize}")
    first, second = (lax.bitcast_convert_type(end, integer) >> 1 for end in (a, b))
    return lax.bitcast_convert_type(first + second, a.dtype)


def _finite_size(f: Array) -> Array:
    return jnp.where(jnp.isfinite(f), jnp.abs(f), 0)
