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

# Strides for one direction: enough for twenty decades.
_TRIES = 16
# A stride of this many times the size of x is as good as endless.
_ENDLESS = 1e4


class Frame(NamedTuple):
    """The directions measured so far.

    Attributes:
        rows: The directions, scaled to unit curvature, so that H⁻¹ = rowsᵀ rows.
        firm: Which are quadratic. Later ones are made conjugate to these alone.
        lengths: Roughly √Hᵢᵢ.
        newton: Newton's step in the firm directions.
        gains: Whether in any of them it gains more than the rounding of f.
        escape: A step downhill along each of the others.
        worst: The worst shape.
    """

    rows: Array
    firm: Array
    lengths: Array
    newton: Array
    gains: Array
    escape: Array
    worst: Array

    @staticmethod
    def blank(count: int, like: Array) -> "Frame":
        zeros, rows = jnp.zeros_like(like), jnp.zeros((count, like.size), like.dtype)
        firm, no = jnp.zeros(count, bool), jnp.asarray(False)
        return Frame(rows, firm, zeros, zeros, no, zeros, jnp.asarray(QUADRATIC))


class Stride(NamedTuple):
    """The stride `u` for the direction `axis`. It is `grown` if the last was too short."""

    u: Array
    axis: Array
    tries: Array = np.int32(0)  # type: ignore[assignment]
    grown: Array = np.False_  # type: ignore[assignment]


class Reading(NamedTuple):
    """One stride, measured.

    Attributes:
        v: The stride, less what it shares with the firm directions.
        c: The curvature along v, ...
        whole: ... and along the stride.
        span: Its length, as a share of the size of x or of one.
        noise: The rounding of f at x.
        level: The least change that counts at the probes.
    """

    shape: Shape
    v: Array
    c: Array
    whole: Array
    span: Array
    noise: Array
    level: Array
    quadratic: Array
    falling: Array


def read(halt: Halt, frame: Frame, stride: Stride, seen: Secant) -> tuple[Reading, Stride, Array]:
    """The reading, the next stride for the same direction, and whether there is no need for it."""
    eps, u, size, reach = halt.problem.eps, stride.u, jnp.abs(halt.at.x), jnp.abs(stride.u)
    whole = dot(seen.y, u)
    overlap = jnp.where(frame.firm, matvec(frame.rows, seen.y), 0)
    # Only near a quadratic is y = Hu. An overlap far beyond the whole would swamp the stride.
    shared = dot(overlap, overlap)
    smooth = 4 * jnp.abs(seen.front - seen.back) + shared / 1000 < whole
    v, shared = jnp.where(smooth, u - matmul(overlap, frame.rows), u), jnp.where(smooth, shared, 0)
    here, there = rounding(halt.problem, halt.at.f, frame.lengths, size, size + reach)
    c, level, shares = whole - shared, CLEAR * there + halt.floor, reach / jnp.maximum(size, 1)
    span = jnp.max(shares)
    outward = jnp.abs(dot(halt.outward, u)) > 0.9 * jnp.sum(shares)
    endless = span > _ENDLESS
    shape = classify(halt, seen, c, level, endless, outward)

    # If most of the curvature was shared, what is left has few digits, and v is measured anew.
    quadratic, too_short = shape.kind == QUADRATIC, shape.too_short
    keeps = ~(
        shared > jnp.where(quadratic, eps**-0.25, u.dtype.type(0.5)) * shape.size + eps * here
    )
    # A stride grows until the rounding of x + u outgrows that of x, and shrinks to that of x.
    # While there is any slope, the variable may only be of a vast scale.
    longest = (there > 8 * here) | (endless & (seen.slope == 0))
    shortest = jnp.all(reach <= eps**0.75 * size)
    shown = jnp.where(too_short, longest, quadratic | stride.grown | shortest)
    falling = shape.kind == FALLING
    settled = (shown & keeps) | falling | (stride.tries >= _TRIES)
    aimed = 2 * jnp.sqrt(level / shape.size)
    factor = jnp.where(too_short, jnp.clip(aimed, 2, 30), jnp.clip(aimed, 0.01, 0.1))
    factor = jnp.where(shape.finite, jnp.where(keeps, factor, 1), 0.001)
    following = Stride(factor * v, stride.axis, stride.tries + 1, too_short & keeps)
    return Reading(shape, v, c, whole, span, here, level, quadratic, falling), following, settled


def extended(halt: Halt, frame: Frame, stride: Stride, seen: Secant, reading: Reading) -> Frame:
    """With a direction that is settled."""
    (kind, size, finite, _), span, eps = reading.shape, reading.span, halt.problem.eps
    firm = reading.quadratic
    # Without a curvature, a method should step as far as the stride, or the size of x if level.
    guess = (
        size + reading.level + jnp.where(kind == LEVEL, span**2 * halt.scale, jnp.abs(seen.slope))
    )
    row = jnp.where(finite, reading.v / jnp.sqrt(jnp.where(firm, reading.c, guess)), 0)
    slope = jnp.where(firm, dot(row, halt.at.grad), 0)
    # Hⱼⱼ ≥ (Hu)ⱼ² / uᵀHu, with equality along the axis j.
    lengths = jnp.where(firm, jnp.abs(seen.y) / jnp.sqrt(reading.whole), 0)
    # Unequal shares break the symmetry of a saddle such as xy.
    share = 1 - 0.618 * stride.axis.astype(row.dtype) % 0.5
    share *= jnp.where(seen.ahead <= seen.behind, 1, row.dtype.type(-BACK))
    share *= jnp.where(reading.falling, 1, jnp.clip(span, eps ** (1 / 3), eps ** (1 / 12)) / span)
    place = np.arange(len(frame.firm), dtype=np.int32) == stride.axis
    return Frame(
        rows=jnp.where(place[:, None], row[None, :], frame.rows),
        firm=frame.firm | (place & firm),
        lengths=jnp.maximum(frame.lengths, lengths),
        newton=frame.newton - slope * row,
        gains=frame.gains | (slope * slope > 2 * reading.noise),
        escape=frame.escape + jnp.where(firm | (kind == KINKED), 0, share * stride.u),
        worst=jnp.maximum(frame.worst, kind),
    )
