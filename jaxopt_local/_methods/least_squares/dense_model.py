"""The linearised problem as a QR factor, from which a step of any length is cheap."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._jax import control
from ..._linalg.dense import qr, secular
from ..._linalg.vectors import dot, largest, matvec, norm, ratio
from ..._protocol.box import Box
from ..._protocol.method import Point
from ..._protocol.problem import Problem
from .proposal import Proposal, no_proposal, scaled_room, unscaled, within_box
from .scales import Scales, row_lengths

_MAX_DAMPINGS = 10
# A step this much longer than the radius is close enough.
_SLACK = 1.1


class DenseModel(NamedTuple):
    """Minimise ‖Rp − c‖, where the step is `stretch` times `units` times p.

    `stretch` gives R's longest column the length one, and ‖c‖ is a share of ‖r‖.
    """

    reduced: qr.Reduced
    stretch: Array

    @staticmethod
    def blank(problem: Problem) -> "DenseModel":
        r = jnp.zeros((min(problem.m or problem.n, problem.n), problem.n), problem.dtype)
        return DenseModel(qr.Reduced(r, r[:, 0]), jnp.ones((), problem.dtype))

    @staticmethod
    def columns(point: Point) -> Array:
        """The lengths of the Jacobian's columns."""
        return row_lengths(point.linear.dense().T)

    @staticmethod
    def build(
        problem: Problem, point: Point, scales: Scales, units: Array, cutoff: ArrayLike
    ) -> "DenseModel":
        floor = float(jnp.finfo(problem.dtype).tiny) ** 0.4 * scales.length
        inverse = ratio(1, jnp.maximum(largest(scales.columns * units), floor), 1)
        matrix = jnp.where((scales.columns > 0)[None, :], point.linear.dense(), 0)
        factors, rhs = units * inverse, point.value * ratio(-1, scales.length)
        reduced = qr.reduce(matrix * factors[None, :], rhs, cutoff, scales.columns * factors)
        return DenseModel(reduced, jnp.where(scales.length > 0, scales.length * inverse, 1))

    def reducible(self) -> Array:
        """The share of ‖r‖ that a step could remove."""
        return norm(self.reduced.c)

    def propose(self, units: Array, radius: Array, room: Box | None, cutoff: ArrayLike) -> Proposal:
        (r, c), units, radius = self.reduced, units * self.stretch, radius / self.stretch

        def gain(step: Array) -> Array:
            change = matvec(r, step)
            return dot(change, c - change / 2)

        def solve(fixed: Array, shift: Array) -> Proposal:
            rest = qr.reduce(jnp.where(fixed[None, :], 0, r), c - matvec(r, shift), cutoff)
            return _damped_step(rest, radius)

        if room is None:
            proposal = _damped_step(self.reduced, radius)
            proposal = proposal._replace(gain=gain(proposal.step))
        else:
            blank = no_proposal(units)
            proposal = within_box(solve, gain, scaled_room(room, units), blank)
        return unscaled(proposal, units, room)


def _damped_step(reduced: qr.Reduced, radius: Array) -> Proposal:
    """The Gauss-Newton step, or if that is too long, the damped one that reaches the radius."""
    r, c = reduced
    if r.shape[1] <= secular.LARGEST:
        newton, step = secular.steps(r, c, radius, _SLACK, _MAX_DAMPINGS)
        excess = secular.overshoot(norm(step), radius)
        step = jnp.where(excess > _SLACK, step / excess, step)
        return Proposal(step, jnp.zeros_like(radius), newton, norm(newton) <= _SLACK * radius)

    def attempt(carry: tuple[Proposal, Array, Array]) -> tuple[Proposal, Array, Array]:
        last, damping, tries = carry
        inverse = qr.damped_inverse(r, damping)
        step = inverse.solve(c)
        length = norm(step)
        fits = length <= _SLACK * radius
        newton, full = control.select(
            tries == _MAX_DAMPINGS, (step, fits), (last.newton, last.full)
        )

        def shorten() -> tuple[Array, Array]:
            rate = dot(step / length, inverse.shrinkage(c / length))
            excess = secular.overshoot(length, radius)
            return step / excess, damping + secular.damping_rise(excess, rate)

        step, damping = control.cond(fits, lambda: (step, damping), shorten)
        proposal = Proposal(step, last.gain, newton, full)
        return proposal, damping, jnp.where(fits, 0, tries - 1)

    blank = no_proposal(r[0])
    start = (blank, jnp.zeros_like(radius), jnp.int32(_MAX_DAMPINGS))
    return control.while_loop(lambda carry: carry[2] > 0, attempt, start)[0]
