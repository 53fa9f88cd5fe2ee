"""The linearised problem as a QR factor, from which a step of any length is cheap."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._jax import control
from ..._linalg.dense import qr
from ..._linalg.dense.secular import damped_step, is_wide, wide_step
from ..._linalg.vectors import dot, matvec
from ..._protocol.box import Box
from ..._protocol.method import Point
from ..._protocol.problem import Problem
from .proposal import Proposal, within_box
from .scales import Scales


class DenseModel(NamedTuple):
    """Minimise ‖Rp − c‖, where the step is `stretch` times `units` times p.

    `stretch` gives R's longest column the length one, and ‖c‖ is a share of ‖r‖. The `pivots`
    are those of J itself. A wide J is not reduced: it stands for R, with ones for its pivots.
    """

    reduced: qr.Reduced
    stretch: Array
    pivots: Array

    @staticmethod
    def blank(problem: Problem) -> "DenseModel":
        k = min(problem.m or problem.n, problem.n)
        shapes = (k, problem.n), (k,), (problem.n,)
        reduced = qr.Reduced(*(jnp.zeros(shape, problem.dtype) for shape in shapes))
        return DenseModel(reduced, jnp.ones((), problem.dtype), reduced.pivots)

    @staticmethod
    def build(
        problem: Problem, point: Point, scales: Scales, units: Array, cutoff: ArrayLike
    ) -> "DenseModel":
        tiny = float(jnp.finfo(problem.dtype).tiny)
        longest = jnp.maximum(jnp.max(scales.columns * units), tiny**0.4 * scales.length + tiny)
        factors, columns = jnp.where(scales.columns > 0, units / longest, 0), point.linear.dense().T
        if problem.box is not None:
            # On a bound a slope may be infinite.
            columns = jnp.where((scales.columns > 0)[:, None], columns, 0)
        rhs = point.value * (-1 / scales.length)
        columns = columns * factors[:, None]
        if is_wide(rhs.size, problem.n):
            reduced = qr.Reduced(columns.T, rhs, jnp.ones_like(factors))
        else:
            reduced = qr.reduce(columns, rhs, cutoff, scales.columns * factors)
        stretch = jnp.maximum(scales.length / longest, tiny**0.5)
        pivots = reduced.pivots
        if len(reduced.r) < problem.n and not is_wide(*reduced.r.shape):
            # The least pivot of the rows. Each row's is its largest entry.
            pivots = jnp.maximum(pivots, jnp.min(jnp.max(jnp.abs(reduced.r), axis=1)))
        return DenseModel(reduced, stretch, pivots * longest / units)

    def effects(self, wanted: Array) -> Array:
        """The pivots that can certify a minimum, where that is `wanted`.

        With fewer residuals than variables some are zero. But if the rows are independent, the
        Gauss-Newton step leaves no residual, so the least pivot of the rows serves for all.
        """
        if not is_wide(*(r := self.reduced.r).shape):
            return self.pivots
        least = control.rarely(wanted, lambda: jnp.linalg.svdvals(r)[-1], 0 * self.stretch)
        return least * self.pivots

    def rank(self) -> Array:
        """That of a wide J is not known, and is taken to be full."""
        r = self.reduced.r
        return jnp.int32(len(r)) if is_wide(*r.shape) else self.reduced.rank()

    def propose(self, units: Array, radius: Array, room: Box | None, cutoff: ArrayLike) -> Proposal:
        (r, c, _), units, radius = self.reduced, units * self.stretch, radius / self.stretch
        wide = is_wide(*r.shape)

        def gain(step: Array) -> Array:
            change = matvec(r, step)
            return dot(change, c - change / 2)

        def solve(fixed: Array, shift: Array) -> tuple[Array, Array]:
            columns, rest = jnp.where(fixed[:, None], 0, r.T), c - matvec(r, shift)
            if wide:
                return wide_step(columns.T, rest, radius, cutoff)
            return damped_step(qr.reduce(columns, rest, cutoff), radius)

        if room is not None:
            return within_box(solve, gain, units, room)
        step, full = wide_step(r, c, radius, cutoff) if wide else damped_step(self.reduced, radius)
        return Proposal(step * units, gain(step), full)
