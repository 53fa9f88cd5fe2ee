"""What f does along one direction, from a probe on each side of a point."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg.vectors import dot
from .._protocol.method import Point
from .._protocol.problem import Problem
from .halt import Halt

# From best to worst: a parabola; no change beyond rounding; a curvature that is no parabola's, as
# of x⁴; a slope on one side only, as of exp(−x), or an end of the domain; a way down; a kink.
QUADRATIC, LEVEL, SOFT, ONE_SIDED, FALLING, KINKED = map(np.int32, range(6))
# The backward probe is shorter, so that x⁴ cannot pass for a parabola.
BACK = 0.7


class Secant(NamedTuple):
    """What the probes at x + u and x − BACK·u show. Slopes and curvatures are per stride u.

    Attributes:
        y: Hu, from the change in the gradient.
        slope: ∇fᵀu at x.
        front: uᵀHu from the forward probe alone.
        back: The same from the backward one.
        ahead: The change in f at the forward probe.
        behind: The same at the backward one.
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
        kind: From `QUADRATIC` to `KINKED`.
        size: |vᵀHv|, or the height of a step between two plateaus.
        finite: Whether f is finite at both probes.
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
    # If `ends` has moved the segment by s, a quadratic adds ±sᵀHu to each side. Take that out.
    shift, chord = ahead.x - (at.x + u), (forward + BACK * backward) / (1 + BACK)
    extra = dot(shift, chord)
    y = jnp.where(extra != 0, chord, y)
    return seen._replace(y=y, front=front - extra, back=back + extra / BACK)


def classify(
    halt: Halt, seen: Secant, curvature: Array, threshold: Array, endless: Array, outward: Array
) -> Shape:
    """The shape, given vᵀHv and the least change in f that stands clear of its rounding.

    An `endless` stride is far longer than x. One that is `outward` mostly moves variables that
    have outgrown their start.
    """
    low, high = jnp.minimum(seen.ahead, seen.behind), jnp.maximum(seen.ahead, seen.behind)
    size, step, finite = jnp.abs(curvature), high - low, high < jnp.inf
    size = jnp.where((size < halt.problem.eps * step) & (step > threshold), step, size)
    clear = size >= threshold
    # The lesser of the slopes at the probes, each taken away from x.
    rise = jnp.minimum(seen.slope + seen.front, BACK * seen.back - seen.slope)
    one_sided = 1000 * jnp.abs(rise) < size

    # A parabola has one curvature on both sides, and its slopes predict its change in value.
    strictness = jnp.where(size < 100 * threshold, 4, curvature.dtype.type(64))
    parabola = strictness * jnp.abs(seen.front - seen.back) < curvature
    mismatch = jnp.abs(seen.ahead - seen.slope - seen.front / 2)
    parabola &= mismatch < seen.front / 8 + threshold + halt.slack
    # At a kink the slope jumps, by about its own size, on one side alone.
    part, flatter = curvature / 16, jnp.abs(jnp.minimum(seen.front, seen.back))
    kinked = (flatter < part) & (jnp.abs(seen.slope) > part)
    # A tail is flat on one side. So is max(x, 0)² at its minimum, so where f is zero the other side
    # must be steeper than a modest power.
    tail = one_sided & ((halt.at.f != 0) | (size > 16 * high))
    kind = jnp.where(clear, jnp.where(outward, ONE_SIDED, SOFT), LEVEL)
    for condition, shape in (  # The last that holds decides.
        (tail & (clear | endless), ONE_SIDED),
        ((low < (drop := -threshold)) & (one_sided | (rise < drop)), FALLING),
        (clear & kinked & (rise > 0), KINKED if halt.problem.n > 1 else SOFT),
        (clear & parabola, QUADRATIC),
    ):
        kind = jnp.where(condition, shape, kind)
    if halt.suspect:
        kind = jnp.where(_contradicts(halt, seen, curvature, threshold), FALLING, kind)
    # Beside x⁴ one slope may vanish by chance, but not over a longer stride.
    too_short = size < jnp.where(one_sided, 1e4 * threshold, threshold)
    if halt.problem.box is not None:
        # A stride along a level valley may outgrow the box, and be moved out of the valley. Then
        # both probes rise alike, by far more than they differ.
        lifted = size + step < halt.problem.eps**0.3 * low
        kind, too_short = jnp.where(lifted, LEVEL, kind), too_short & ~lifted
    return Shape(jnp.where(finite, kind, ONE_SIDED), size, finite, too_short)


def _contradicts(halt: Halt, seen: Secant, curvature: Array, threshold: Array) -> Array:
    """Whether the values show a slope that the gradient lacks, and that is worth following.

    Unlike noise, a wrong gradient errs in proportion to the distance, on both sides.
    """
    ahead = seen.ahead - seen.slope - seen.front / 2
    behind = seen.behind / BACK + seen.slope - BACK * seen.back / 2
    error = jnp.abs(ahead)
    linear = jnp.abs(ahead + behind) + threshold < jnp.clip(curvature / 4, error / 100, error / 4)
    return linear & (error**2 > curvature * halt.slack / 4)
