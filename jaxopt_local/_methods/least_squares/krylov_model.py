"""The linearised problem known only by products, solved by conjugate gradients (CGLS)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax import control
from ..._linalg.iterative.equilibration import without_scatter
from ..._linalg.vectors import dot, irregular, norm, ratio, safe_sqrt
from ..._protocol.box import Box
from ..._protocol.method import Linearisation, Point
from ..._protocol.problem import Problem
from .proposal import Proposal, no_proposal, scaled_room, unscaled, within_box
from .scales import Scales, lengths

# Enough to estimate a column's length within about a factor of two.
_COLUMN_SAMPLES = 4
# Conjugate gradients stop at this share of the first residual, or after so many iterations.
_FORCING = 1e-3
_MOST_ITERATIONS = 5000


class KrylovModel(NamedTuple):
    """The step found while the products were at hand. A shorter one is taken along it."""

    proposal: Proposal
    slope: Array  # The part of the gain that is linear in the step.
    pivots: Array  # The lengths of J's columns, for want of its pivots.

    @staticmethod
    def blank(problem: Problem) -> "KrylovModel":
        blank = no_proposal(problem.x0)
        return KrylovModel(blank, blank.gain, blank.step)

    @staticmethod
    def columns(point: Point) -> Array:
        """The lengths of the Jacobian's columns: the root mean square of Jᵀw for random signs w."""
        shape = (_COLUMN_SAMPLES, point.value.size)
        signs = jax.random.rademacher(jax.random.key(0), shape, point.value.dtype)
        samples = lax.map(point.linear.rmatvec, signs + jnp.zeros_like(point.value)[None, :])
        return lengths(samples.T) / _COLUMN_SAMPLES**0.5

    @staticmethod
    def preconditioner(columns: Array) -> Array:
        # Variables that start equal would otherwise stay so, and end on a saddle.
        return without_scatter(columns) * (1 + irregular(columns) / 100)

    @staticmethod
    def build(
        problem: Problem,
        point: Point,
        scales: Scales,
        units: Array,
        radius: Array,
        room: Box | None,
    ) -> "KrylovModel":
        target, free = -point.value / scales.length, scales.columns > 0
        stretch = scales.length
        negligible = ratio(16 * scales.tolerance(problem, point.x), units * stretch)

        def restricted(free: Array) -> Linearisation:
            return point.linear._replace(
                matvec=lambda p: point.linear.matvec(jnp.where(free, units * p, 0)),
                rmatvec=lambda w: jnp.where(free, units * point.linear.rmatvec(w), 0),
            )

        def gain(step: Array) -> Array:
            change = restricted(free).matvec(step)
            return dot(change, target - change / 2)

        def solve(fixed: Array, shift: Array) -> tuple[Array, Array]:
            rest = target if room is None else target - restricted(free).matvec(shift)
            linear = restricted(free & ~fixed)
            return _truncated_cgls(problem, linear, rest, radius / stretch, negligible)

        blank = no_proposal(units)
        if room is None:
            step, full = solve(jnp.zeros_like(free), blank.step)
            proposal = Proposal(step, gain(step), full)
        else:
            proposal = within_box(solve, gain, scaled_room(room, units * stretch), blank)
        proposal = unscaled(proposal, units * stretch, room)
        slope = -dot(jnp.where(free, point.grad, 0) / stretch, proposal.step / stretch)
        return KrylovModel(proposal, slope, scales.columns)

    def propose(self, units: Array, radius: Array) -> Proposal:
        step, gain, full = self.proposal
        share = ratio(radius, norm(step / units), 1)
        share = jnp.where(share > 0.9, 1, share)
        return self.proposal._replace(
            step=share * step,
            gain=share * self.slope + share**2 * (gain - self.slope),
            full=full & (share == 1),
        )


class _Iterate(NamedTuple):
    step: Array
    residual: Array
    direction: Array
    squared: Array  # The squared gradient of the model.
    trips: Array
    cut: Array


def _truncated_cgls(
    problem: Problem, linear: Linearisation, target: Array, radius: Array, negligible: Array
) -> tuple[Array, Array]:
    """Iterate until the model's gradient is small or the radius is met (Steihaug)."""
    descent = linear.rmatvec(target)
    start = dot(descent, descent)
    # Below this, the gradient of the model is rounding.
    floor = (4 * problem.eps) ** 2 * dot(target, target)

    def is_solved(at: _Iterate) -> Array:
        # A negligible step ends the solve, so it must not be short for want of iterations.
        decisive = jnp.all(jnp.abs(at.step) <= negligible)
        share = jnp.where(decisive, problem.eps, _FORCING**2)
        return at.squared <= jnp.maximum(share * start, floor)

    def unfinished(at: _Iterate) -> Array:
        most = min(20 + 4 * problem.n, _MOST_ITERATIONS)
        return ~is_solved(at) & ~at.cut & (at.trips < most) & jnp.isfinite(at.squared)

    def iterate(at: _Iterate) -> _Iterate:
        image = linear.matvec(at.direction)
        along, square = dot(at.step, at.direction), dot(at.direction, at.direction)
        spare = radius**2 - dot(at.step, at.step)
        reach = ratio(safe_sqrt(along**2 + square * spare) - along, square)
        length = jnp.minimum(ratio(at.squared, dot(image, image), jnp.inf), reach)
        residual = at.residual - length * image
        descent = linear.rmatvec(residual)
        squared = dot(descent, descent)
        direction = descent + ratio(squared, at.squared) * at.direction
        step = at.step + length * at.direction
        return _Iterate(step, residual, direction, squared, at.trips + 1, length >= reach)

    first = _Iterate(0 * descent, target, descent, start, jnp.int32(0), jnp.asarray(False))
    last = control.while_loop(unfinished, iterate, first)
    return last.step, is_solved(last) & ~last.cut
