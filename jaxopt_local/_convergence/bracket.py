"""The curvature of f at a halt, along directions that are conjugate to each other.

Each direction is probed on both sides, and its stride adapts until the curvature stands clear of
the rounding of f, as in MINUIT's HESSE. Gradients decide, so no second derivative is needed. In
exact arithmetic this is the factorisation LDLᵀ. But each pivot is measured along its own
direction, so it keeps the digits that forming the Hessian would lose.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._linalg.vectors import dot, entry, matmul, matvec, outer
from .._protocol.status import first_of
from .halt import Halt
from .retreat import Retreat
from .rounding import CLEAR, rounding

# Shapes, from best to worst: a parabola; no change beyond rounding; a curvature that is no
# parabola's, as of x⁴ or max(x, 0)²; a tail, as of exp(−x), or an end of the domain; a way down; a
# kink.
QUADRATIC, LEVEL, SOFT, ONE_SIDED, FALLING, KINKED = map(np.int32, range(6))
# The backward probe is shorter, so that x⁴ cannot pass for a parabola.
BACK = 0.7
# The most strides for one direction: enough for twenty decades.
_TRIES = 16
# A stride of this many times the size of x counts as infinite.
_ENDLESS = 1e4
# Making a first stride conjugate to one direction may make it this many times as long.
_MOST_TILT = 300


class Frame(NamedTuple):
    """The directions measured so far, and after them the first strides of those to come."""

    rows: Array  # The measured ones are scaled to unit curvature, so that H⁻¹ = rowsᵀ rows.
    quadratic: Array  # Along which f is a parabola.
    lengths: Array  # Roughly √Hᵢᵢ.
    newton: Array  # Newton's step in the quadratic directions.
    gain: Array  # The decrease that it predicts, gᵀH⁻¹g / 2.
    rounded: Array  # Whether along each of them that is within the rounding of f.
    escape: Array  # The sum of a step downhill along each of the other directions.
    worst: Array  # The worst of their shapes.


class Stride(NamedTuple):
    """The stride `u` for the direction `axis`."""

    u: Array
    axis: Array
    tries: Any = np.int32(0)
    grown: Any = np.False_  # Whether the last was too short.
    at_start: Any = np.False_  # Whether x + u is as near to the start as this direction leads.
    wall_limit: Any = None  # For a `Retreat`. None where walls count as tails.


class Secant(NamedTuple):
    """What the probes at x + u and x − BACK·u show. Slopes and curvatures are per stride u."""

    y: Array  # Hu, from the change in the gradient.
    slope: Array  # ∇fᵀu at x.
    front: Array  # uᵀHu from the forward probe alone.
    back: Array  # The same from the backward one.
    rise: Array  # The lesser of the slopes at the probes, each taken away from x.
    steepest: Any  # The greater of them, if a retreat may need it.
    ahead: Array  # The change in f at the forward probe.
    behind: Array  # The same at the backward one.
    blocked: Any  # Whether a bound has moved the probes uphill. None without bounds.


class Reading:
    """What f does over one stride u, once that is made conjugate to the quadratic directions."""

    def __init__(self, halt: Halt, frame: Frame, stride: Stride, seen: Secant) -> None:
        self.halt, self.frame, self.stride, self.seen = halt, frame, stride, seen
        u, x, reach = stride.u, halt.magnitudes, jnp.abs(stride.u)
        # Gram-Schmidt against the rows r: v = u − Σ (rᵀHu)r, and vᵀHv = uᵀHu − Σ (rᵀHu)².
        self.products, terms = matvec(frame.rows, seen.y), seen.y * u
        overlap = jnp.where(frame.quadratic, self.products, 0)
        self.total, shared = jnp.sum(terms), dot(overlap, overlap)
        # That needs y ≈ Hu, so it is skipped if the two sides disagree or the sum far exceeds uᵀHu.
        self.asymmetry, self.steepness = jnp.abs(seen.front - seen.back), jnp.abs(seen.slope)
        smooth = 4 * self.asymmetry + shared / 1000 < self.total
        self.v = jnp.where(smooth, u - matmul(overlap, frame.rows), u)
        self.shared = jnp.where(smooth, shared, 0)
        self.curvature = self.total - self.shared
        # A probe that is only up the side of a valley has its gradient across u, and along the r.
        self.drift = jnp.minimum(jnp.sum(jnp.abs(terms)) / 32, shared)

        # The rounding of f at x, and the least change that stands clear of that at the probes.
        self.noise, probe_noise = rounding(halt.problem, halt.height, frame.lengths, x, x + reach)
        self.threshold, self.size = CLEAR * probe_noise + halt.floor, jnp.abs(self.curvature)
        self.signal, self.span = self.size / self.threshold, jnp.max(reach / jnp.maximum(x, 1))
        endless = self.span > _ENDLESS
        # A stride may grow until f rounds far worse at the probes than at x, and shrink until it
        # nears the rounding of x. With any slope it grows past `endless`: a scale may be vast.
        self.longest = (probe_noise > 8 * self.noise) | (endless & (seen.slope == 0))
        self.shortest = jnp.all(reach <= halt.problem.eps**0.75 * x)

        self.to_start, outward = halt.way_back(u)
        self.retreat: Retreat | None = None
        self.shape, self.finite, self.too_short = self._classify(endless, outward)
        self.quadratic, self.falling = self.shape == QUADRATIC, self.shape == FALLING

    def _classify(self, endless: Array, outward: Array) -> tuple[Array, Array, Array]:
        """The shape, whether both probes are finite, and whether a longer one would show more."""
        halt, seen, size, clear = self.halt, self.seen, self.size, self.signal >= 1
        low, high = jnp.minimum(seen.ahead, seen.behind), jnp.maximum(seen.ahead, seen.behind)
        # On a tail one slope is all but zero beside the change, which is the step from one probe
        # to the other, or if that is lost in rounding, what the gradients show.
        change = jnp.maximum(high - low - self.threshold, jnp.minimum(size, self.threshold))
        residue = 1000 * jnp.abs(seen.rise)
        levels_off = residue < change
        mismatch = seen.ahead - seen.slope - seen.front / 2
        # A fall shows in both values and slopes, unless it is a step down to a plateau.
        fall = jnp.where(levels_off & self.longest, low, jnp.maximum(low, seen.rise))
        # Back at the start f may have any shape. It is enough that the other side does not rise.
        remainder = jnp.where(self.stride.at_start, 1000 * fall, residue)
        curved = self._curved(remainder, high, outward)
        shape = first_of(
            (halt.suspect and self._contradicts(mismatch), FALLING),
            (clear & self._is_parabola(mismatch), QUADRATIC),
            (fall < -self.threshold, FALLING),
            # Over an endless stride the least ripple in the gradient would pass for a curvature.
            (endless, jnp.where(levels_off, ONE_SIDED, LEVEL)),
            (clear, curved),
            otherwise=LEVEL,
        )
        # Where one slope is far below the other, a longer stride tells a tail from x⁴ and noise.
        proof = jnp.where(self.stride.at_start, 1, size.dtype.type(1e4))
        too_short, finite = self.signal < jnp.where(residue < 30 * size, proof, 1), high < jnp.inf
        if halt.problem.box is not None:
            # A stride along a level valley may outgrow the box, and be moved out of the valley.
            # Then both probes rise alike, by far more than they differ.
            lifted = change < halt.problem.eps**0.3 * low
            shape, too_short = jnp.where(lifted, LEVEL, shape), jnp.where(lifted, False, too_short)
        return jnp.where(finite, shape, ONE_SIDED), finite, too_short

    def _is_parabola(self, mismatch: Array) -> Array:
        """Whether both sides have one curvature, and the slopes predict the change in value."""
        halt = self.halt
        # Near rounding the sides may differ more. For a curve, success may rest on this test alone.
        least = 4 if halt.problem.trivial_cost is None else 16
        strictness = jnp.where(self.signal < 100, least, self.size.dtype.type(64))
        predicted = jnp.abs(mismatch) < self.seen.front / 8 + self.threshold + halt.slack
        return predicted & (strictness * self.asymmetry < self.curvature)

    def _curved(self, residue: Array, high: Array, outward: Array) -> Array:
        """The shape of a clear curvature that is no parabola's, and leads nowhere lower."""
        # A tail rises on one side. Beside a wall the rounding of x does too, but never steeply.
        other_causes = jnp.where(high > self.halt.negligible, self.drift, 4 * high)
        tail, limit = self.size > jnp.maximum(residue, other_causes), self.stride.wall_limit
        wall: Any = False
        if limit is not None:
            self.retreat = Retreat.of(limit, tail, high, self.seen.steepest)
            tail, wall = self.retreat.one_sided, self.retreat.is_wall
        # At a kink or a jump there is a slope, and on one side it hardly changes.
        flatter = jnp.abs(jnp.minimum(self.seen.front, self.seen.back))
        kinked = self.steepness > jnp.maximum(4 * flatter, self.curvature / 16)
        if self.halt.problem.m is not None:
            # A small jump in a fit is noise, as where a solver inside it adds a step.
            kinked &= (self.seen.rise > 0) | (high > self.halt.height / 20)
        if self.seen.blocked is not None:
            kinked = jnp.where(self.seen.blocked, False, kinked)  # The bound explains the slope.
        kink = KINKED if self.halt.problem.n > 1 else SOFT
        cases = (wall, SOFT), (tail, ONE_SIDED), (kinked, kink), (outward, ONE_SIDED)
        return first_of(*cases, otherwise=SOFT)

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
        cancelled = self.shared > most_cancellation * self.size + eps * self.noise
        shown = jnp.where(too_short, self.longest, self.quadratic | stride.grown | self.shortest)
        settled, limit = jnp.where(cancelled, False, shown), None
        # On a parabola this factor would bring the curvature to four times the threshold.
        ideal = 2 * lax.rsqrt(self.signal)
        factor = jnp.where(too_short, jnp.clip(ideal, 2, 30), jnp.clip(ideal, 0.01, 0.1))
        factor = jnp.where(self.finite, jnp.where(cancelled, 1, factor), 0.001)
        if self.retreat is not None:
            # A function that cancels, as (tanh x − 1)² does, rounds far worse than its value shows.
            lowest = 10 * self.threshold + self.halt.negligible
            settled, factor, limit = self.retreat.instead_of(settled, factor, lowest)
        # A growing stride stops once near the start. If a slope has led here, it shows there.
        distance = jnp.abs(self.to_start)
        at_start = (distance > 1.01) & (distance < factor)
        u = jnp.where(at_start, self.to_start, factor) * self.v
        after = Stride(u, stride.axis, stride.tries + 1, too_short, at_start, limit)
        return after, settled | self.falling | (stride.tries >= _TRIES)

    def extended(self) -> Frame:
        """The frame with this direction added."""
        halt, frame, stride, seen = self.halt, self.frame, self.stride, self.seen
        shape, quadratic, span, eps = self.shape, self.quadratic, self.span, halt.problem.eps
        # For want of a curvature, one that makes a method step as far as the stride; or where f is
        # level, as far as the size of x.
        guess = self.size + self.threshold
        guess += jnp.where(shape == LEVEL, span**2 * halt.scale, self.steepness)
        row = self.v * lax.rsqrt(jnp.where(quadratic, self.curvature, guess))
        row = jnp.where(self.finite, row, 0)
        slope = jnp.where(quadratic, dot(row, halt.at.grad), 0)
        # Hⱼⱼ ≥ (Hu)ⱼ² / uᵀHu, with equality along the axis j.
        lengths = jnp.where(quadratic, jnp.abs(seen.y) * lax.rsqrt(self.total), 0)
        places = np.arange(len(frame.quadratic), dtype=np.int32)
        # Unequal shares break the symmetry of a saddle like xy. Each heads for the lower probe.
        share = entry(np.asarray(1 - 0.618 * places % 0.8, row.dtype), stride.axis)
        share *= jnp.where(seen.ahead <= seen.behind, 1, row.dtype.type(-BACK))
        share *= jnp.where(self.falling, 1, jnp.clip(span, eps ** (1 / 3), eps ** (1 / 12)) / span)
        place, gain = places == stride.axis, slope * slope / 2
        return Frame(
            rows=jnp.where(place[:, None], row[None, :], self._conjugated(stride.axis < places)),
            quadratic=jnp.where(place, quadratic, frame.quadratic),
            lengths=jnp.maximum(frame.lengths, lengths),
            newton=frame.newton - slope * row,
            gain=frame.gain + gain,
            rounded=frame.rounded & (gain <= self.noise),
            escape=frame.escape + jnp.where(quadratic | (shape == KINKED), 0, share * stride.u),
            worst=jnp.maximum(frame.worst, shape),
        )

    def _conjugated(self, later: Array) -> Array:
        """The rows, with the `later` ones made conjugate to v if f rises on both sides of it.

        Two tails that face each other then leave a direction in which both descend.
        """
        later &= self.quadratic | (self.shape == SOFT)
        # At a saddle like xy + x⁴ so much would be taken out that a stride lost its own axis.
        most = _MOST_TILT * self.halt.problem.eps ** (1 / 3) / self.span
        multiples = jnp.clip(self.products / self.curvature, -most, most)
        return self.frame.rows - outer(jnp.where(later, multiples, 0), self.v)
