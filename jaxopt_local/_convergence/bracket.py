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
from .halt import Halt
from .rounding import CLEAR, rounding
from .shapes import BACK, FALLING, KINKED, LEVEL, QUADRATIC, Secant, Shape, classify

# The most strides for one direction: enough for twenty decades.
_TRIES = 16
# A stride of this many times the size of x counts as infinite.
_ENDLESS = 1e4


class Frame(NamedTuple):
    """The directions measured so far.

    Attributes:
        rows: The directions, scaled to unit curvature, so that H⁻¹ = rowsᵀ rows.
        quadratic: Along which f is a parabola. Later ones are made conjugate to these alone.
        lengths: Roughly √Hᵢᵢ.
        newton: Newton's step in the quadratic directions.
        gains: Whether along any of those it lowers f by more than the rounding of f.
        escape: The sum of a step downhill along each of the other directions.
        worst: The worst of their shapes, in the order of `shapes`.
    """

    rows: Array
    quadratic: Array
    lengths: Array
    newton: Array
    gains: Array
    escape: Array
    worst: Array

    @staticmethod
    def blank(count: int, like: Array) -> "Frame":
        zeros, rows = jnp.zeros_like(like), jnp.zeros((count, like.size), like.dtype)
        quadratic, no = jnp.zeros(count, bool), jnp.asarray(False)
        return Frame(rows, quadratic, zeros, zeros, no, zeros, jnp.asarray(QUADRATIC))


class Stride(NamedTuple):
    """The stride `u` for the direction `axis`. It is `grown` if the last was too short."""

    u: Array
    axis: Array
    tries: Array = np.int32(0)  # type: ignore[assignment]
    grown: Array = np.False_  # type: ignore[assignment]


class Reading(NamedTuple):
    """One stride, measured.

    Attributes:
        v: The stride u, made conjugate to the quadratic directions.
        curvature: vᵀHv.
        total: uᵀHu.
        span: The largest |uᵢ| / max(|xᵢ|, 1).
        noise: The rounding of f at x.
        threshold: The least change in f that stands clear of its rounding at the probes.
    """

    shape: Shape
    v: Array
    curvature: Array
    total: Array
    span: Array
    noise: Array
    threshold: Array
    quadratic: Array
    falling: Array


def read(halt: Halt, frame: Frame, stride: Stride, seen: Secant) -> tuple[Reading, Stride, Array]:
    """The reading, the next stride for the same direction, and whether this one has settled it."""
    eps, u, size, reach = halt.problem.eps, stride.u, jnp.abs(halt.at.x), jnp.abs(stride.u)
    # Gram-Schmidt against the rows r: v = u − Σ (rᵀHu)r, and vᵀHv = uᵀHu − Σ (rᵀHu)².
    total = dot(seen.y, u)
    overlap = jnp.where(frame.quadratic, matvec(frame.rows, seen.y), 0)
    shared = dot(overlap, overlap)
    # That needs y ≈ Hu, so it is skipped if the two sides disagree or the sum far exceeds uᵀHu.
    smooth = 4 * jnp.abs(seen.front - seen.back) + shared / 1000 < total
    v, shared = jnp.where(smooth, u - matmul(overlap, frame.rows), u), jnp.where(smooth, shared, 0)

    noise, probe_noise = rounding(halt.problem, halt.at.f, frame.lengths, size, size + reach)
    curvature, threshold = total - shared, CLEAR * probe_noise + halt.floor
    shares = reach / jnp.maximum(size, 1)
    span = jnp.max(shares)
    outward = jnp.abs(dot(halt.outward, u)) > 0.9 * jnp.sum(shares)
    endless = span > _ENDLESS
    shape = classify(halt, seen, curvature, threshold, endless, outward)

    # If the subtraction has cancelled too many digits of vᵀHv, v is measured as the next stride.
    quadratic, too_short = shape.kind == QUADRATIC, shape.too_short
    most_cancellation = jnp.where(quadratic, eps**-0.25, u.dtype.type(0.5))
    accurate = ~(shared > most_cancellation * shape.size + eps * noise)
    # A stride may grow until f rounds far worse at the probes than at x, and shrink until it nears
    # the rounding of x. With any slope it grows past `endless`: the variable's scale may be vast.
    longest = (probe_noise > 8 * noise) | (endless & (seen.slope == 0))
    shortest = jnp.all(reach <= eps**0.75 * size)
    conclusive = jnp.where(too_short, longest, quadratic | stride.grown | shortest)
    falling = shape.kind == FALLING
    settled = (conclusive & accurate) | falling | (stride.tries >= _TRIES)
    # On a parabola this factor would bring the curvature to four times the threshold.
    ideal = 2 * jnp.sqrt(threshold / shape.size)
    factor = jnp.where(too_short, jnp.clip(ideal, 2, 30), jnp.clip(ideal, 0.01, 0.1))
    factor = jnp.where(shape.finite, jnp.where(accurate, factor, 1), 0.001)
    following = Stride(factor * v, stride.axis, stride.tries + 1, too_short & accurate)
    reading = Reading(shape, v, curvature, total, span, noise, threshold, quadratic, falling)
    return reading, following, settled


def extended(halt: Halt, frame: Frame, stride: Stride, seen: Secant, reading: Reading) -> Frame:
    """The frame with one more direction, which `reading` has settled."""
    (kind, size, finite, _), span, eps = reading.shape, reading.span, halt.problem.eps
    quadratic = reading.quadratic
    # For want of a curvature, one that makes a method step as far as the stride; or where f is
    # level, as far as the size of x.
    change = size + reading.threshold
    guess = change + jnp.where(kind == LEVEL, span**2 * halt.scale, jnp.abs(seen.slope))
    row = jnp.where(finite, reading.v / jnp.sqrt(jnp.where(quadratic, reading.curvature, guess)), 0)
    slope = jnp.where(quadratic, dot(row, halt.at.grad), 0)
    # Hⱼⱼ ≥ (Hu)ⱼ² / uᵀHu, with equality along the axis j.
    lengths = jnp.where(quadratic, jnp.abs(seen.y) / jnp.sqrt(reading.total), 0)
    # The escape heads for the lower probe. Unequal shares break the symmetry of a saddle like xy.
    share = 1 - 0.618 * stride.axis.astype(row.dtype) % 0.5
    share *= jnp.where(seen.ahead <= seen.behind, 1, row.dtype.type(-BACK))
    share *= jnp.where(reading.falling, 1, jnp.clip(span, eps ** (1 / 3), eps ** (1 / 12)) / span)
    place = np.arange(len(frame.quadratic), dtype=np.int32) == stride.axis
    return Frame(
        rows=jnp.where(place[:, None], row[None, :], frame.rows),
        quadratic=frame.quadratic | (place & quadratic),
        lengths=jnp.maximum(frame.lengths, lengths),
        newton=frame.newton - slope * row,
        gains=frame.gains | (slope * slope > 2 * reading.noise),
        escape=frame.escape + jnp.where(quadratic | (kind == KINKED), 0, share * stride.u),
        worst=jnp.maximum(frame.worst, kind),
    )
