"""The linearised problem of a large fit, solved by conjugate gradients (CGLS).

J is known by its products, or by the entries of a pattern, which also give a preconditioner.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._jax import control
from ..._linalg.iterative.equilibration import random_probe
from ..._linalg.sparse.sparse import Sparse, compressed
from ..._linalg.vectors import dot, norm, ratio, safe_sqrt
from ..._protocol.box import Box
from ..._protocol.method import Linearisation, Point
from ..._protocol.problem import Problem
from .proposal import Proposal, no_proposal, within_box
from .scales import Scales, lengths

Jacobian = Linearisation | Sparse

# Enough to estimate a column's length within about a factor of two.
_COLUMN_SAMPLES = 4
# Conjugate gradients stop at this share of the first residual, or after so many iterations.
_FORCING = 1e-3
_MOST_ITERATIONS = 5000
# With a preconditioner they stop once an iteration, times their count, adds this share to the gain,
# as in Nash and Sofer's rule. A gain within rounding decides the verdict, so must be more exact.
_TRUNCATION, _DECISIVE = 0.03, 1e-3
# The λ of a step to the radius is at most ‖Jᵀr‖/Δ. The preconditioner takes this share of that.
_DAMPING = 1e-3


def jacobian_and_columns(problem: Problem, point: Point, sparse: bool) -> tuple[Jacobian, Array]:
    """J, and the lengths of its columns: by products, the root mean square of Jᵀw for random w."""
    if sparse:
        sums = compressed(problem.pattern, point.linear.matvec, point.x)
        matrix = Sparse.of(problem.pattern, jnp.where(jnp.isfinite(sums), sums, 0))
        return matrix, matrix.column_lengths()
    # These zeros carry the residuals' type under `shard_map`.
    zeros = jnp.tile(jnp.zeros_like(point.value), (_COLUMN_SAMPLES, 1))
    samples = lax.map(point.linear.rmatvec, zeros + random_probe(0, zeros))
    return point.linear, lengths(samples.T) / _COLUMN_SAMPLES**0.5


class KrylovModel(NamedTuple):
    """The step found while the products were at hand. A shorter one is taken along it."""

    proposal: Proposal
    slope: Array  # The part of the gain that is linear in the step.

    @staticmethod
    def blank(problem: Problem) -> "KrylovModel":
        blank = no_proposal(problem.x0)
        return KrylovModel(blank, blank.gain)

    @staticmethod
    def build(
        problem: Problem,
        point: Point,
        jacobian: Jacobian,
        scales: Scales,
        units: Array,
        radius: Array,
        room: Box | None,
    ) -> "KrylovModel":
        free, stretch = scales.columns > 0, scales.length
        target, whole = -point.value / stretch, _restricted(jacobian, units, free)
        negligible = ratio(16 * scales.tolerance(problem, point.x), units * stretch)
        limits = radius / stretch, negligible, scales.rounding(problem, target.size)

        def gain(step: Array) -> Array:
            change = whole.matvec(step)
            return dot(change, target - change / 2)

        def solve(fixed: Array, shift: Array) -> tuple[Array, Array]:
            linear, rest = _restricted(jacobian, units, free & ~fixed), target - whole.matvec(shift)
            return _truncated_cgls(problem, linear, rest, *limits)

        if room is None:
            step, full = _truncated_cgls(problem, whole, target, *limits)
            proposal = Proposal(step * (units * stretch), gain(step), full)
        else:
            proposal = within_box(solve, gain, units * stretch, room)
        slope = -dot(jnp.where(free, point.grad, 0) / stretch, proposal.step / stretch)
        return KrylovModel(proposal, slope)

    def propose(self, units: Array, radius: Array) -> Proposal:
        step, gain, full = self.proposal
        share = ratio(radius, norm(step / units), 1)
        share = jnp.where(share > 0.9, 1, share)
        gain = share * self.slope + share**2 * (gain - self.slope)
        return Proposal(share * step, gain, full & (share == 1))


def _restricted(jacobian: Jacobian, units: Array, free: Array) -> Jacobian:
    """The columns of the `free` variables, times their units."""
    if isinstance(jacobian, Sparse):
        return jacobian.scaled(jnp.where(free, units, 0))
    return jacobian._replace(
        matvec=lambda p: jacobian.matvec(jnp.where(free, units * p, 0)),
        rmatvec=lambda w: jnp.where(free, units * jacobian.rmatvec(w), 0),
    )


class _Iterate(NamedTuple):
    step: Array
    residual: Array
    direction: Array
    squared: Array  # The squared gradient of the model, in the preconditioner's norm.
    gain: Array
    trips: Array
    truncated: Array  # By Nash and Sofer's rule.
    cut: Array


def _truncated_cgls(
    problem: Problem,
    linear: Jacobian,
    target: Array,
    radius: Array,
    negligible: Array,
    noise: Array,
) -> tuple[Array, Array]:
    """Iterate until the model's gradient is small or the radius is met (Steihaug)."""
    descent, inverse = linear.rmatvec(target), None
    if isinstance(linear, Sparse):
        inverse = linear.normal_inverse(_DAMPING * norm(descent) / radius + 8 * problem.eps)
    heading = inverse(descent) if inverse else descent
    start = dot(descent, heading)
    # Below this, the gradient of the model is rounding.
    floor = (4 * problem.eps) ** 2 * dot(target, target)

    def is_solved(at: _Iterate) -> Array:
        # A negligible step ends the solve, so it must not be short for want of iterations.
        decisive = jnp.all(jnp.abs(at.step) <= negligible)
        share = jnp.where(decisive, problem.eps, _FORCING**2)
        return at.truncated | (at.squared <= jnp.maximum(share * start, floor))

    def unfinished(at: _Iterate) -> Array:
        most = min(20 + 4 * problem.n, _MOST_ITERATIONS)
        return ~is_solved(at) & ~at.cut & (at.trips < most) & jnp.isfinite(at.squared)

    def iterate(at: _Iterate) -> _Iterate:
        image = linear.matvec(at.direction)
        along, square = dot(at.step, at.direction), dot(at.direction, at.direction)
        spare = radius**2 - dot(at.step, at.step)
        reach = ratio(safe_sqrt(along**2 + square * spare) - along, square)
        length = jnp.minimum(ratio(at.squared, dot(image, image), jnp.inf), reach)
        step, residual = at.step + length * at.direction, at.residual - length * image
        descent = linear.rmatvec(residual)
        heading = inverse(descent) if inverse else descent
        squared = dot(descent, heading)
        direction = heading + ratio(squared, at.squared) * at.direction
        added = length * at.squared / 2
        gain, trips = at.gain + added, at.trips + 1
        share = jnp.where(gain > noise, _TRUNCATION, _DECISIVE)
        truncated = at.truncated if inverse is None else trips * added < share * gain
        return _Iterate(step, residual, direction, squared, gain, trips, truncated, length >= reach)

    zero, no = jnp.zeros_like(start), jnp.asarray(False)
    first = _Iterate(0 * descent, target, heading, start, zero, zero, no, no)
    last = control.while_loop(unfinished, iterate, first)
    return last.step, is_solved(last) & ~last.cut
