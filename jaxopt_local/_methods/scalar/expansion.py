"""The search for a change of sign, outwards from one point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax.control import select
from ..._linalg.vectors import ratio
from .enclosure import End
from .problem import ScalarProblem, towards

# Strides at most double for this many probes, then grow ever faster to span the floating range.
_CAREFUL_PROBES = 60
_MAX_PROBES = 240


class _Front(NamedTuple):
    """How far the search has gone on one side."""

    end: End
    stride: Array
    wall: Array  # The end of the box, or the nearest point where f is undefined.
    undefined: Array  # Whether it is the latter.

    def is_at_wall(self, problem: ScalarProblem) -> Array:
        return jnp.abs(self.wall - self.end.x) <= problem.spacing(self.wall)


class Expansion(NamedTuple):
    """Two fronts that take turns. The point under evaluation belongs to `active`."""

    active: _Front
    waiting: _Front
    f0: Array
    probes: Array

    @staticmethod
    def begin(problem: ScalarProblem, f0: Array) -> "Expansion":
        stride, (lower, upper) = problem.first_stride(), problem.ends()
        active, waiting = (
            _Front(End(problem.x0, f0), way, jnp.where(way > 0, upper, lower), jnp.asarray(False))
            for way in (stride, -stride)
        )
        return Expansion(active, waiting, f0, jnp.int32(0))

    def advance(self, problem: ScalarProblem, point: End) -> tuple["Expansion", Array]:
        """Give the other front its turn; and say if `point` and this one's end enclose a root."""
        front, excess = self.active, (self.probes - _CAREFUL_PROBES).astype(problem.dtype)
        # A zero may be only the underflow of a long tail.
        tail = jnp.abs(front.end.f) < problem.eps * jnp.abs(self.f0)
        undefined = jnp.isnan(point.f) | ((point.f == 0) & tail)
        crossed = ((point.f < 0) != (self.f0 < 0)) | (point.f == 0)
        # A stride that went far past the secant's root could jump a pair of roots.
        fall = 1 - ratio(point.f, front.end.f)
        to_root = jnp.abs(ratio((point.x - front.end.x) * (1 - fall), fall * front.stride))
        careful = jnp.where(fall > 0, jnp.clip(1.5 * to_root, 0.5, 2), 2)
        growth = jnp.where(excess > 0, jnp.exp2(1 + excess / 2), careful)
        front = select(
            undefined,
            front._replace(wall=point.x, undefined=jnp.asarray(True)),
            front._replace(end=point, stride=front.stride * growth),
        )
        alone = self.waiting.is_at_wall(problem)
        fronts = select(alone, (front, self.waiting), (self.waiting, front))
        return Expansion(*fronts, self.f0, self.probes + 1), crossed & ~undefined

    def has_failed(self, problem: ScalarProblem) -> Array:
        return self.active.is_at_wall(problem) | (self.probes >= _MAX_PROBES) | jnp.isnan(self.f0)

    def trial(self, problem: ScalarProblem) -> Array:
        (x, _), stride, wall, undefined = self.active
        ahead = x + stride
        # Domains often end at zero, and poles often lie there, so zero is crossed slowly.
        crosses = (jnp.sign(ahead) != jnp.sign(x)) & (jnp.abs(x) > 0.01 * jnp.abs(problem.x0))
        ahead = jnp.where(crosses & (self.probes > 0), x / 3, ahead)
        blocked = jnp.where(stride > 0, ahead >= wall, ahead <= wall)
        return jnp.where(blocked, jnp.where(undefined, x + towards(x, wall, 0.5), wall), ahead)
