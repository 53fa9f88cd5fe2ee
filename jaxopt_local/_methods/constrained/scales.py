"""Units for the variables and the constraints, which change as the user's do."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._linalg.vectors import dot, largest, matvec, ratio, safe_sqrt
from ..._protocol.lagrangian import ConstrainedProblem, Scales, excess, to_nearest_end
from ..._protocol.method import Point
from ..._protocol.problem import ZERO_FLOOR, Problem

# A start far below its estimated scale is more likely right than a derivative that nearly vanishes.
_MOST_ENLARGEMENT = 100
# Samples: the centre and four moves, each this share of the variables' size.
SAMPLES, _SHARE = 5, 0.05
# For those, a variable that heads for zero keeps this share of its size at the start.
_LEAST_SHARE = 1e-2


def first_lengths(problem: ConstrainedProblem, at: Point, hessian: Array) -> Array:
    """For each variable, the least change that matters as much as all the terms of a function."""
    x, (objective, values, jacobian, *_) = jnp.abs(at.x), at.aux
    curvatures = jnp.abs(jnp.diag(hessian))
    slopes = jnp.abs(jnp.concatenate([jacobian, objective.grad[None, :]]))
    own = jnp.sum(curvatures * x**2 + ratio(slopes[-1] ** 2, curvatures))
    constants, width = jnp.append(to_nearest_end(values, problem.ends), own), problem.width

    def estimate(_: Any, earlier: Array) -> Array:
        # A variable that is tied only to others at zero takes its scale from theirs.
        known = jnp.where(earlier < jnp.inf, earlier, x)
        terms = constants + jnp.sum(slopes * known[None, :], axis=1)
        lengths = jnp.concatenate(
            [ratio(terms[:, None], slopes), safe_sqrt(ratio(terms[-1], curvatures))[None, :]]
        )
        least = jnp.min(jnp.where(lengths > 0, lengths, jnp.inf), axis=0)
        least = jnp.minimum(least, jnp.where(width > 0, width, jnp.inf))
        return jnp.where(earlier < jnp.inf, earlier, least)

    lengths = control.fori_loop(2, estimate, jnp.full_like(x, jnp.inf), unroll=False)
    lengths = jnp.where(x > 0, jnp.minimum(lengths, _MOST_ENLARGEMENT * x), lengths)
    return jnp.where(lengths < jnp.inf, lengths, 1)


def warm_lengths(problem: ConstrainedProblem) -> Array:
    """From the start alone. In an earlier solution, an entry that is all but zero shows nothing."""
    size, width = jnp.abs(problem.x0), problem.width
    usual = jnp.where(largest(size) > 0, jnp.minimum(largest(size), 1), 1)
    lengths = jnp.where(size > problem.eps**0.5 * usual, problem.typical(), usual)
    return jnp.where(width > 0, jnp.minimum(lengths, width), 1)


def violation_of(residual: Array, scales: Scales) -> Array:
    scaled = residual / scales.rows
    return jnp.sqrt(dot(scaled, scaled))


def resolution(
    problem: ConstrainedProblem, at: Point, scales: Scales, power: float = 0.75
) -> Array:
    """The change in each variable that counts as none. A large value may be an offset."""
    size = sizes(at, scales)
    return problem.eps**power * jnp.minimum(size, 1) + 4 * problem.eps * size


def allowance(problem: ConstrainedProblem, at: Point, scales: Scales, power: float = 0.75) -> Array:
    """The violation of each constraint that counts as none."""
    moved = matvec(jnp.abs(at.aux.jacobian), resolution(problem, at, scales, power))
    return moved + 4 * problem.eps * jnp.abs(at.aux.values)


def sizes(at: Point, scales: Scales) -> Array:
    return jnp.abs(at.x) + ZERO_FLOOR * scales.x


def row_terms(at: Point, values: Array) -> Array:
    """The size of the terms of each constraint, which sets its rounding."""
    return jnp.abs(values) + matvec(jnp.abs(at.aux.jacobian), jnp.abs(at.x))


def terms(at: Point, multipliers: Array) -> Array:
    """The same for the Lagrangian."""
    own = jnp.abs(at.aux.objective.f) + dot(jnp.abs(at.aux.objective.grad), jnp.abs(at.x))
    return own + dot(jnp.abs(multipliers), row_terms(at, at.aux.values))


def vanishing(problem: Problem, scales: Scales) -> Array:
    """The f that counts as zero.

    Its own rounding shrinks with it, and a singular Hessian loses its digits long before.
    """
    return problem.eps**1.25 * scales.f


class Sampled(NamedTuple):
    """Scales from values alone: the largest change in each constraint and in f over a few moves."""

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
        lengths = _sampled_lengths(problem, self.centre.x)
        return Scales(lengths, jnp.where(rows > 0, rows, 1), jnp.where(f > 0, f, 1))


def _sampled_lengths(problem: ConstrainedProblem, x: Array) -> Array:
    width = problem.width
    unknown = jnp.where(width < jnp.inf, width, 1)
    first = jnp.where(problem.x0 != 0, jnp.abs(problem.x0), unknown)
    floor = jnp.where(jnp.all(x == problem.x0), 1, _LEAST_SHARE) * first
    return jnp.minimum(jnp.maximum(jnp.abs(x), floor), width)


def sample_points(
    problem: ConstrainedProblem, centre: Array, sampled: Sampled, like: Array
) -> Array:
    """The next sample, or a population of them. The first of all is the centre."""
    reach = _SHARE * _sampled_lengths(problem, centre)

    def one(number: Array) -> Array:
        key = jax.random.fold_in(jax.random.key(0), number)
        move = reach * jax.random.normal(key, centre.shape, centre.dtype)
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
