"""Scales from values alone: how f and the constraints change over a few short moves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._protocol.lagrangian import ConstrainedProblem, Scales, excess
from ..._protocol.method import Point

# The centre and four moves, each this share of the variables' size.
SAMPLES, _SHARE = 5, 0.05
# A variable that heads for zero keeps this share of its size at the start.
_ZERO_FLOOR = 1e-2


class Sampled(NamedTuple):
    """The samples so far, with the largest change in each constraint and in f."""

    taken: Array
    centre: Point
    rows: Array
    f: Array

    @staticmethod
    def blank(problem: ConstrainedProblem) -> "Sampled":
        zeros = 0 * problem.blank.aux.multipliers
        return Sampled(jnp.int32(0), problem.blank, zeros, jnp.zeros((), problem.dtype))

    def scales(self, problem: ConstrainedProblem) -> Scales:
        at = self.centre.aux
        rows = jnp.maximum(self.rows / _SHARE, jnp.abs(excess(at.values, problem.ends)))
        f = jnp.where(self.f > 0, self.f / _SHARE, jnp.abs(at.objective.f))
        return Scales(
            _lengths(problem, self.centre.x), jnp.where(rows > 0, rows, 1), jnp.where(f > 0, f, 1)
        )


def _lengths(problem: ConstrainedProblem, x: Array) -> Array:
    width = problem.sides.upper - problem.sides.lower
    unknown = jnp.where(width < jnp.inf, width, 1)
    first = jnp.where(problem.x0 != 0, jnp.abs(problem.x0), unknown)
    floor = jnp.where(jnp.all(x == problem.x0), 1, _ZERO_FLOOR) * first
    return jnp.minimum(jnp.maximum(jnp.abs(x), floor), width)


def sample_points(
    problem: ConstrainedProblem, centre: Array, sampled: Sampled, like: Array
) -> Array:
    """The next sample, or a population of them. The first of all is the centre."""

    def one(number: Array) -> Array:
        key = jax.random.fold_in(jax.random.key(0), number)
        move = (
            _SHARE * _lengths(problem, centre) * jax.random.normal(key, centre.shape, centre.dtype)
        )
        inside = problem.project(centre + move) == centre + move
        return jnp.where(number == 0, centre, centre + jnp.where(inside, move, -move))

    if like.ndim == 1:
        return one(sampled.taken)
    return jax.vmap(one)(sampled.taken + jnp.arange(len(like), dtype=jnp.int32))


def with_samples(sampled: Sampled, point: Point) -> Sampled:
    stack = point.bare() if point.x.ndim > 1 else jax.tree.map(lambda a: a[None], point.bare())
    centre = control.select(sampled.taken == 0, jax.tree.map(lambda a: a[0], stack), sampled.centre)

    def widest(old: Array, values: Array, base: Array) -> Array:
        changes = jnp.abs(values - base[None])
        return jnp.maximum(old, jnp.max(jnp.where(jnp.isfinite(changes), changes, 0), axis=0))

    return Sampled(
        sampled.taken + len(stack.x),
        centre,
        widest(sampled.rows, stack.aux.values, centre.aux.values),
        widest(sampled.f, stack.aux.objective.f, centre.aux.objective.f),
    )
