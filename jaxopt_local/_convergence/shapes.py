"""What f does along one direction, from a probe on each side of a point."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg.vectors import dot
from .._protocol.method import Point
from .._protocol.problem import Problem
from .halt import Halt

# From best to worst.
QUADRATIC, LEVEL, SOFT, ONE_SIDED, FALLING, KINKED = map(np.int32, range(6))
# The backward probe is shorter, so that x⁴ cannot pass for a parabola.
BACK = 0.7


class Secant(NamedTuple):
    """What the probes at x + u and x − BACK·u show. Slopes and curvatures are per stride u.

    Attributes:
        y: Hu.
        slope: At x.
        front: The curvature ahead, ...
        back: ... and behind.
        ahead: The change in f there, ...
        behind: ... and there.
    """

    y: Array
    slope: Array
    front: Array
    back: Array
    ahead: Array
    behind: Array


class Shape(NamedTuple):
    """The shape of f over one stride.

    Attributes:
        kind: One of the six.
        size: Of the curvature, or of a step between two plateaus.
        finite: Whether both probes are.
        too_short: Whether a longer stride would show more.
    """

    kind: Array
    size: Array
    finite: Array
    too_short: Array


def ends(problem: Problem, x: Array, u: Array) -> tuple[Array, Array]:
    """Where to probe. A segment that leaves the box is moved back in, so it stays parallel to u."""
    back = -BACK * u
    if problem.box is not None:
        lower, upper = problem.box
        x = jnp.clip(x, lower - jnp.minimum(u, back), upper - jnp.maximum(u, back))
    return x + u, x + back


def secant(problem: Problem, at: Point, u: Array, ahead: Point, behind: Point) -> Secant:
    forward, backward = ahead.grad - at.grad, (at.grad - behind.grad) / BACK
    y = (BACK * forward + backward) / (1 + BACK)  # Exact for a cubic.
    front, back, slope = dot(forward, u), dot(backward, u), dot(at.grad, u)
    seen = Secant(y, slope, front, back, ahead.f - at.f, behind.f - at.f)
    if problem.box is None:
        return seen
    # If the segment was moved by s, this takes out what that adds on a quadratic.
    shift, chord = ahead.x - (at.x + u), (forward + BACK * backward) / (1 + BACK)
    extra = dot(shift, chord)
    y = jnp.where(extra != 0, chord, y)
    return seen._replace(y=y, front=front - extra, back=back + extra / BACK)


def classify(
    halt: Halt, seen: Secant, c: Array, level: Array, endless: Array, outward: Array
) -> Shape:
    """The shape, given the curvature `c` and the least change that counts, `level`.

    An `endless` stride is far longer than x. One that is `outward` mostly moves variables that
    have outgrown their start.
    """
    low, high = jnp.minimum(seen.ahead, seen.behind), jnp.maximum(seen.ahead, seen.behind)
    size, step, finite = jnp.abs(c), high - low, high < jnp.inf
    size = jnp.where((size < halt.problem.eps * step) & (step > level), step, size)
    clear = size >= level
    # The lesser of the slopes at the probes, each taken away from x.
    rise = jnp.minimum(seen.slope + seen.front, BACK * seen.back - seen.slope)
    lopsided = 1000 * jnp.abs(rise) < size

    strictness = jnp.where(size < 100 * level, 4, c.dtype.type(64))
    parabola = strictness * jnp.abs(seen.front - seen.back) < c
    mismatch = jnp.abs(seen.ahead - seen.slope - seen.front / 2)
    parabola &= mismatch < seen.front / 8 + level + halt.slack
    # The slope jumps on one side alone, by about its own size.
    part, flatter = c / 16, jnp.abs(jnp.minimum(seen.front, seen.back))
    kinked = (flatter < part) & (jnp.abs(seen.slope) > part)
    # Where f is zero, the edge of a flat floor is no tail unless it is steeper than any power.
    tail = lopsided & ((halt.at.f != 0) | (size > 16 * high))
    kind = jnp.where(clear, jnp.where(outward, ONE_SIDED, SOFT), LEVEL)
    for condition, shape in (
        (tail & (clear | endless), ONE_SIDED),
        ((low < (sunk := -level)) & (lopsided | (rise < sunk)), FALLING),
        (clear & kinked & (rise > 0), KINKED if halt.problem.n > 1 else SOFT),
        (clear & parabola, QUADRATIC),
    ):
        kind = jnp.where(condition, shape, kind)
    if halt.suspect:
        kind = jnp.where(_contradicts(halt, seen, c, level), FALLING, kind)
    # Beside x⁴ one slope may vanish by chance, but not over a longer stride.
    too_short = size < jnp.where(lopsided, 1e4 * level, level)
    if halt.problem.box is not None:
        # A level stride that has outgrown the box is moved out of its valley, and lifted whole.
        lifted = size + step < halt.problem.eps**0.3 * low
        kind, too_short = jnp.where(lifted, LEVEL, kind), too_short & ~lifted
    return Shape(jnp.where(finite, kind, ONE_SIDED), size, finite, too_short)


def _contradicts(halt: Halt, seen: Secant, c: Array, level: Array) -> Array:
    """Whether the values show a slope that the gradient lacks, and that is worth following.

    Unlike noise, a wrong gradient errs in proportion to the distance, on both sides.
    """
    ahead = seen.ahead - seen.slope - seen.front / 2
    behind = seen.behind / BACK + seen.slope - BACK * seen.back / 2
    error = jnp.abs(ahead)
    linear = jnp.abs(ahead + behind) + level < jnp.clip(c / 4, error / 100, error / 4)
    return linear & (error**2 > c * halt.slack / 4)
