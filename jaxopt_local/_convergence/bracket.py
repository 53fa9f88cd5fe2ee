"""The curvature of f at a halt, along directions that are conjugate to each other.

Each direction is probed on both sides, and its stride adapts until the curvature stands clear of
the rounding of f, as in MINUIT's HESSE. Gradients decide, so no second derivative is needed. In
exact arithmetic this is the factorisation LDLᵀ. But each pivot is measured along its own
direction, so it keeps the digits that forming the Hessian would lose.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg.vectors import dot, matmul, matvec
from .._protocol.status import first_of
from .halt import Halt
from .rounding import CLEAR, rounding

# Shapes, from best to worst: a parabola; no change beyond rounding; a curvature that is no
# parabola's, as of x⁴; a slope on one side only, as of exp(−x), or an end of the domain; a way
# down; a kink.
QUADRATIC, LEVEL, SOFT, ONE_SIDED, FALLING, KINKED = map(np.int32, range(6))
# The backward probe is shorter, so that x⁴ cannot pass for a parabola.
BACK = 0.7
# The most strides for one direction: enough for twenty decades.
_TRIES = 16
# A stride of this many times the size of x counts as infinite.
_ENDLESS = 1e4


class Frame(NamedTuple):
    """The directions measured so far."""

    rows: Array  # The directions, scaled to unit curvature, so that H⁻¹ = rowsᵀ rows.
    quadratic: Array  # Along which f is a parabola. Later ones are made conjugate to these alone.
    lengths: Array  # Roughly √Hᵢᵢ.
    newton: Array  # Newton's step in the quadratic directions.
    gains: Array  # Whether along any of those it lowers f by more than the rounding of f.
    escape: Array  # The sum of a step downhill along each of the other directions.
    worst: Array  # The worst of their shapes.


class Stride(NamedTuple):
    """The stride `u` for the direction `axis`. It is `grown` if the last was too short."""

    u: Array
    axis: Array
    tries: Array = np.int32(0)  # type: ignore[assignment]
    grown: Array = np.False_  # type: ignore[assignment]


class Secant(NamedTuple):
    """What the probes at x + u and x − BACK·u show. Slopes and curvatures are per stride u."""

    y: Array  # Hu, from the change in the gradient.
    slope: Array  # ∇fᵀu at x.
    front: Array  # uᵀHu from the forward probe alone.
    back: Array  # The same from the backward one.
    ahead: Array  # The change in f at the forward probe.
    behind: Array  # The same at the backward one.


class Reading:
    """What f does over one stride u, once that is made conjugate to the quadratic directions."""

    def __init__(self, halt: Halt, frame: Frame, stride: Stride, seen: Secant) -> None:
        self.halt, self.frame, self.stride, self.seen = halt, frame, stride, seen
        u, x, reach = stride.u, jnp.abs(halt.at.x), jnp.abs(stride.u)
        # Gram-Schmidt against the rows r: v = u − Σ (rᵀHu)r, and vᵀHv = uᵀHu − Σ (rᵀHu)².
        overlap = jnp.where(frame.quadratic, matvec(frame.rows, seen.y), 0)
        self.total, shared = dot(seen.y, u), dot(overlap, overlap)
        # That needs y ≈ Hu, so it is skipped if the two sides disagree or the sum far exceeds uᵀHu.
        self.asymmetry, self.steepness = jnp.abs(seen.front - seen.back), jnp.abs(seen.slope)
        smooth = 4 * self.asymmetry + shared / 1000 < self.total
        self.v = jnp.where(smooth, u - matmul(overlap, frame.rows), u)
        self.shared = jnp.where(smooth, shared, 0)
        self.curvature = self.total - self.shared

        # The rounding of f at x, and the least change that stands clear of that at the probes.
        self.noise, probe_noise = rounding(halt.problem, halt.height, frame.lengths, x, x + reach)
        self.threshold = CLEAR * probe_noise + halt.floor
        shares = reach / jnp.maximum(x, 1)
        self.span = jnp.max(shares)
        endless = self.span > _ENDLESS
        # A stride may grow until f rounds far worse at the probes than at x, and shrink until it
        # nears the rounding of x. With any slope it grows past `endless`: a scale may be vast.
        self.longest = (probe_noise > 8 * self.noise) | (endless & (seen.slope == 0))
        self.shortest = jnp.all(reach <= halt.problem.eps**0.75 * x)

        outward = jnp.abs(dot(halt.outward, u)) > 0.9 * jnp.sum(shares)
        self.shape, self.size, self.finite, self.too_short = self._classify(endless, outward)
        self.quadratic, self.falling = self.shape == QUADRATIC, self.shape == FALLING

    def _classify(self, endless: Array, outward: Array) -> tuple[Array, Array, Array, Array]:
        """The shape, its size, whether both probes are finite, and whether a longer stride would
        show more. An `outward` stride mostly moves variables that have outgrown their start.
        """
        halt, seen, curvature, threshold = self.halt, self.seen, self.curvature, self.threshold
        low, high = jnp.minimum(seen.ahead, seen.behind), jnp.maximum(seen.ahead, seen.behind)
        # The size is |vᵀHv|, or the height of a step between two plateaus.
        size, step, finite = jnp.abs(curvature), high - low, high < jnp.inf
        size = jnp.where((size < halt.problem.eps * step) & (step > threshold), step, size)
        clear = size >= threshold
        # The lesser of the slopes at the probes, each taken away from x.
        rise = jnp.minimum(seen.slope + seen.front, BACK * seen.back - seen.slope)
        one_sided = 1000 * jnp.abs(rise) < size

        # A parabola has one curvature on both sides, and its slopes predict its change in value.
        strictness = jnp.where(size < 100 * threshold, 4, curvature.dtype.type(64))
        parabola = strictness * self.asymmetry < curvature
        mismatch = seen.ahead - seen.slope - seen.front / 2
        parabola &= jnp.abs(mismatch) < seen.front / 8 + threshold + halt.slack
        # At a kink the slope jumps, by about its own size, on one side alone.
        part, flatter = curvature / 16, jnp.abs(jnp.minimum(seen.front, seen.back))
        kinked = (flatter < part) & (self.steepness > part)
        # A tail is flat on one side. So is max(x, 0)² at its minimum, so where f is zero the other
        # side must be steeper than a modest power.
        tail = one_sided & ((halt.at.f != 0) | (size > 16 * high))
        shape = first_of(
            (halt.suspect and self._contradicts(mismatch), FALLING),
            (clear & parabola, QUADRATIC),
            (clear & kinked & (rise > 0), KINKED if halt.problem.n > 1 else SOFT),
            ((low < (drop := -threshold)) & (one_sided | (rise < drop)), FALLING),
            (tail & (clear | endless), ONE_SIDED),
            otherwise=jnp.where(clear, jnp.where(outward, ONE_SIDED, SOFT), LEVEL),
        )
        # Beside x⁴ one slope may vanish by chance, but not over a longer stride.
        too_short = size < jnp.where(one_sided, 1e4 * threshold, threshold)
        if halt.problem.box is not None:
            # A stride along a level valley may outgrow the box, and be moved out of the valley.
            # Then both probes rise alike, by far more than they differ.
            lifted = size + step < halt.problem.eps**0.3 * low
            shape, too_short = jnp.where(lifted, LEVEL, shape), too_short & ~lifted
        return jnp.where(finite, shape, ONE_SIDED), size, finite, too_short

    def _contradicts(self, ahead: Array) -> Array:
        """Whether the values show a slope that the gradient lacks, and that is worth following.

        Unlike noise, a wrong gradient errs in proportion to the distance, both `ahead` and behind.
        """
        seen, error = self.seen, jnp.abs(ahead)
        behind = seen.behind / BACK + seen.slope - BACK * seen.back / 2
        allowed = jnp.clip(self.curvature / 4, error / 100, error / 4)
        linear = jnp.abs(ahead + behind) + self.threshold < allowed
        return linear & (error**2 > self.curvature * self.halt.slack / 4)

    def following(self) -> tuple[Stride, Array]:
        """The next stride for the same direction, and whether this one has settled it."""
        eps, stride, too_short = self.halt.problem.eps, self.stride, self.too_short
        # If the subtraction has cancelled too many digits of vᵀHv, v is the next stride.
        most_cancellation = jnp.where(self.quadratic, eps**-0.25, stride.u.dtype.type(0.5))
        accurate = ~(self.shared > most_cancellation * self.size + eps * self.noise)
        shown = jnp.where(too_short, self.longest, self.quadratic | stride.grown | self.shortest)
        settled = (shown & accurate) | self.falling | (stride.tries >= _TRIES)
        # On a parabola this factor would bring the curvature to four times the threshold.
        ideal = 2 * jnp.sqrt(self.threshold / self.size)
        factor = jnp.where(too_short, jnp.clip(ideal, 2, 30), jnp.clip(ideal, 0.01, 0.1))
        factor = jnp.where(self.finite, jnp.where(accurate, factor, 1), 0.001)
        return Stride(factor * self.v, stride.axis, stride.tries + 1, too_short & accurate), settled

    def extended(self) -> Frame:
        """The frame with this direction added."""
        halt, frame, stride, seen = self.halt, self.frame, self.stride, self.seen
        shape, quadratic, span, eps = self.shape, self.quadratic, self.span, halt.problem.eps
        # For want of a curvature, one that makes a method step as far as the stride; or where f is
        # level, as far as the size of x.
        guess = self.size + self.threshold
        guess += jnp.where(shape == LEVEL, span**2 * halt.scale, self.steepness)
        curvature = jnp.where(quadratic, self.curvature, guess)
        row = jnp.where(self.finite, self.v / jnp.sqrt(curvature), 0)
        slope = jnp.where(quadratic, dot(row, halt.at.grad), 0)
        # Hⱼⱼ ≥ (Hu)ⱼ² / uᵀHu, with equality along the axis j.
        lengths = jnp.where(quadratic, jnp.abs(seen.y) / jnp.sqrt(self.total), 0)
        # Unequal shares break the symmetry of a saddle like xy. Each heads for the lower probe.
        share = 1 - 0.618 * stride.axis.astype(row.dtype) % 0.5
        share *= jnp.where(seen.ahead <= seen.behind, 1, row.dtype.type(-BACK))
        share *= jnp.where(self.falling, 1, jnp.clip(span, eps ** (1 / 3), eps ** (1 / 12)) / span)
        place = np.arange(len(frame.quadratic), dtype=np.int32) == stride.axis
        return Frame(
            rows=jnp.where(place[:, None], row[None, :], frame.rows),
            quadratic=frame.quadratic | (place & quadratic),
            lengths=jnp.maximum(frame.lengths, lengths),
            newton=frame.newton - slope * row,
            gains=frame.gains | (slope * slope > 2 * self.noise),
            escape=frame.escape + jnp.where(quadratic | (shape == KINKED), 0, share * stride.u),
            worst=jnp.maximum(frame.worst, shape),
        )
