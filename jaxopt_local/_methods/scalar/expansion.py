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


class Expansion(NamedTuple):
    """Two fronts that take turns. The point under evaluation belongs to `active`."""

    active: _Front
    waiting: _Front
    f0: Array
    probes: Array


def begin(problem: ScalarProblem, f0: Array) -> Expansion:
    stride, (lower, upper) = problem.first_stride(), problem.ends()

    def front(stride: Array) -> _Front:
        wall = jnp.where(stride > 0, upper, lower)
        return _Front(End(problem.x0, f0), stride, wall, jnp.asarray(False))

    return Expansion(front(stride), front(-stride), f0, jnp.int32(0))


def has_found(problem: ScalarProblem, search: Expansion, point: End) -> Array:
    """Whether `point` and the active front enclose a root."""
    crossed = ((point.f < 0) != (search.f0 < 0)) | (point.f == 0)
    return crossed & ~_is_undefined(problem, search, point)


def has_failed(problem: ScalarProblem, search: Expansion) -> Array:
    spent = _is_at_wall(problem, search.active) | (search.probes >= _MAX_PROBES)
    return spent | jnp.isnan(search.f0)


def advance(problem: ScalarProblem, search: Expansion, point: End) -> Expansion:
    """Take in a `point` with no change of sign, and give the other front its turn."""
    front, excess = search.active, (search.probes - _CAREFUL_PROBES).astype(problem.dtype)
    # A stride that went far past the secant's root could jump a pair of roots.
    fall = 1 - ratio(point.f, front.end.f)
    to_root = jnp.abs(ratio((point.x - front.end.x) * (1 - fall), fall * front.stride))
    careful = jnp.where(fall > 0, jnp.clip(1.5 * to_root, 0.5, 2), 2)
    growth = jnp.where(excess > 0, jnp.exp2(1 + excess / 2), careful)
    front = select(
        _is_undefined(problem, search, point),
        front._replace(wall=point.x, undefined=jnp.asarray(True)),
        front._replace(end=point, stride=front.stride * growth),
    )
    alone = _is_at_wall(problem, search.waiting)
    fronts = select(alone, (front, search.waiting), (search.waiting, front))
    return Expansion(*fronts, search.f0, search.probes + 1)


def trial(problem: ScalarProblem, search: Expansion) -> Array:
    (x, _), stride, wall, undefined = search.active
    ahead = x + stride
    # Domains often end at zero, and poles often lie there, so zero is crossed slowly.
    crosses = (jnp.sign(ahead) != jnp.sign(x)) & (jnp.abs(x) > 0.01 * jnp.abs(problem.x0))
    ahead = jnp.where(crosses & (search.probes > 0), x / 3, ahead)
    blocked = jnp.where(stride > 0, ahead >= wall, ahead <= wall)
    return jnp.where(blocked, jnp.where(undefined, x + towards(x, wall, 0.5), wall), ahead)


def _is_undefined(problem: ScalarProblem, search: Expansion, point: End) -> Array:
    """NaN, or a zero that is only the underflow of a long tail."""
    tail = jnp.abs(search.active.end.f) < problem.eps * jnp.abs(search.f0)
    return jnp.isnan(point.f) | ((point.f == 0) & tail)


def _is_at_wall(problem: ScalarProblem, front: _Front) -> Array:
    return jnp.abs(front.wall - front.end.x) <= problem.spacing(front.wall)
