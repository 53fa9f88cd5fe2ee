"""Units for the variables and the constraints, from derivatives. They change as the user's do."""

import jax.numpy as jnp
from jax import Array

from ..._linalg.vectors import largest, ratio, safe_sqrt
from ..._protocol.lagrangian import ConstrainedProblem, Scales, excess
from ..._protocol.method import Point

# A start far below its estimated scale is more likely right than a derivative that nearly vanishes.
_MOST_ENLARGEMENT = 100


def first_lengths(problem: ConstrainedProblem, old: Array, at: Point, hessian: Array) -> Array:
    """For each variable, the least change that matters as much as all the terms of a function.

    An `old` length stays, unless it was a guess: the constraints' curvature shows only at the
    second point, which has multipliers.
    """
    x, (objective, values, jacobian, *_) = jnp.abs(at.x), at.aux
    gaps = jnp.minimum(jnp.abs(values - problem.ends.lower), jnp.abs(values - problem.ends.upper))
    curvatures = jnp.abs(jnp.diag(hessian))
    slopes = jnp.abs(jnp.concatenate([jacobian, objective.grad[None, :]]))
    own = jnp.sum(curvatures * x**2 + ratio(slopes[-1] ** 2, curvatures))
    constants = jnp.append(jnp.where(jnp.isfinite(gaps), gaps, 0), own)
    width = problem.sides.upper - problem.sides.lower

    def estimate(known: Array) -> Array:
        terms = constants + jnp.sum(slopes * known[None, :], axis=1)
        lengths = jnp.concatenate(
            [ratio(terms[:, None], slopes), safe_sqrt(ratio(terms[-1], curvatures))[None, :]]
        )
        least = jnp.min(jnp.where(lengths > 0, lengths, jnp.inf), axis=0)
        return jnp.minimum(least, jnp.where(width > 0, width, jnp.inf))

    lengths = estimate(x)
    # A variable that is tied only to others at zero takes its scale from theirs.
    lengths = jnp.where(
        lengths < jnp.inf, lengths, estimate(jnp.where(lengths < jnp.inf, lengths, x))
    )
    lengths = jnp.where(x > 0, jnp.minimum(lengths, _MOST_ENLARGEMENT * x), lengths)
    guessed = (old == 0) | ((old == 1) & (at.x == 0))
    return jnp.where(guessed, jnp.where(lengths < jnp.inf, lengths, 1), old)


def within_reach(problem: ConstrainedProblem, lengths: Array, first: Array, x: Array) -> Array:
    """The `lengths`, kept within half the digits of the `first` ones, or of x.

    After an excursion to huge values any violation would be rounding, and at zero none would.
    """
    longest = jnp.maximum(jnp.abs(x), first) * problem.eps**-0.5
    return jnp.clip(lengths, first * problem.eps**0.5, longest)


def updated(problem: ConstrainedProblem, old: Scales, at: Point, hessian: Array) -> Scales:
    """The scales at a new iterate. Those of the variables do not shrink, so zero is no trap."""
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
