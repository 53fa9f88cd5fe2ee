"""Units for the variables and the constraints, from derivatives. They change as the user's do."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._linalg.vectors import dot, largest, matvec, ratio, safe_sqrt
from ..._protocol.lagrangian import ConstrainedProblem, Scales, excess
from ..._protocol.method import Point
from ..._protocol.problem import ZERO_FLOOR, Problem

# A start far below its estimated scale is more likely right than a derivative that nearly vanishes.
_MOST_ENLARGEMENT = 100


def first_lengths(problem: ConstrainedProblem, at: Point, hessian: Array) -> Array:
    """For each variable, the least change that matters as much as all the terms of a function."""
    x, (objective, values, jacobian, *_) = jnp.abs(at.x), at.aux
    gaps = jnp.minimum(jnp.abs(values - problem.ends.lower), jnp.abs(values - problem.ends.upper))
    curvatures = jnp.abs(jnp.diag(hessian))
    slopes = jnp.abs(jnp.concatenate([jacobian, objective.grad[None, :]]))
    own = jnp.sum(curvatures * x**2 + ratio(slopes[-1] ** 2, curvatures))
    constants = jnp.append(jnp.where(jnp.isfinite(gaps), gaps, 0), own)
    width = problem.sides.upper - problem.sides.lower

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
    size, width = jnp.abs(problem.x0), problem.sides.upper - problem.sides.lower
    usual = jnp.where(largest(size) > 0, jnp.minimum(largest(size), 1), 1)
    lengths = jnp.where(size > problem.eps**0.5 * usual, problem.typical(), usual)
    return jnp.where(width > 0, jnp.minimum(lengths, width), 1)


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


def clipped_lengths(problem: ConstrainedProblem, lengths: Array, first: Array, x: Array) -> Array:
    """The `lengths`, kept between √ε·first and max(|x|, first)/√ε.

    With huge scales any violation would pass for rounding, and with tiny ones none would.
    """
    longest = jnp.maximum(jnp.abs(x), first) * problem.eps**-0.5
    return jnp.clip(lengths, first * problem.eps**0.5, longest)


def updated(problem: ConstrainedProblem, old: Scales, at: Point, hessian: Array) -> Scales:
    """The scales at a new iterate. Those of the variables do not shrink, or x would stall at 0."""
    objective, values, jacobian, *_ = at.aux
    width = problem.sides.upper - problem.sides.lower
    lengths = jnp.maximum(old.x, jnp.minimum(jnp.abs(at.x), width))
    moving = jnp.where(width > 0, lengths, 0)
    slopes = jnp.max(jnp.abs(jacobian) * moving[None, :], axis=1)
    rows = jnp.maximum(jnp.maximum(slopes, jnp.abs(excess(values, problem.ends))), old.rows / 2)
    curvature = largest(moving[:, None] * hessian * moving[None, :])
    size = jnp.maximum(largest(objective.grad * moving), curvature)
    return Scales(
        lengths,
        jnp.where(rows > 0, rows, jnp.where(values != 0, jnp.abs(values), 1)),
        jnp.where(size > 0, size, jnp.where(objective.f != 0, jnp.abs(objective.f), 1)),
    )
