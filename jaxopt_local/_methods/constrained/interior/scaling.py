"""The interior-point method's units for the variables, the constraints and f."""

import jax.numpy as jnp

from ...._jax import control
from ...._linalg.kkt import Matrix
from ...._linalg.vectors import largest
from ...._protocol.lagrangian import ConstrainedProblem, Scales
from ...._protocol.method import Point
from ..scales import first_lengths, warm_lengths
from ..verdict import runs
from .state import FIRST, INSIDE, RESTORING, State

# The least share of a variable's scale that a later run keeps.
_RESCALING = 1e-6


def rescaled(
    problem: ConstrainedProblem, state: State, at: Point, hessian: Matrix, jacobian: Matrix
) -> State:
    """They follow the iterate, but fall gradually. While restoring they define its objective.

    That of f must not grow with the multipliers, or μ and they would drive each other up.
    """
    old, first, (objective, values, *_) = state.scales, state.kind == FIRST, at.aux
    width = problem.sides.upper - problem.sides.lower
    if problem.pattern is None and problem.multipliers is None:
        guess = first_lengths(problem, at, hessian.values)
    else:
        guess = warm_lengths(problem)
    # A later run may begin where an entry is all but zero, or has run far off.
    earlier = jnp.where(state.shortest > 0, state.shortest, guess)
    guess = jnp.clip(guess, _RESCALING * earlier, earlier)
    shortest, memory = jnp.where(first, guess, state.shortest), (~first).astype(guess.dtype)
    lengths = jnp.maximum(shortest, memory / 2 * old.x)
    lengths = jnp.maximum(lengths, jnp.minimum(jnp.abs(at.x), width))
    moving = jnp.where(width > 0, lengths, 0)

    away = jnp.minimum(jnp.abs(values - problem.ends.lower), jnp.abs(values - problem.ends.upper))
    rows = jnp.maximum(abs(jacobian).times(moving), jnp.where(away < jnp.inf, away, 0))
    rows = jnp.where(rows > 0, jnp.maximum(rows, memory / 10 * old.rows), 1)
    # The last try at an infeasible problem weighs its constraints in the user's own units.
    rows = jnp.where(runs.is_last_try(state.record), largest(rows), rows)

    slope = largest(moving * objective.grad)
    size = jnp.maximum(slope, largest(moving * abs(hessian).times(moving)))
    steepest = jnp.where(state.kind >= INSIDE, size, jnp.maximum(state.steepest, slope))
    size = jnp.minimum(size, steepest)
    new = Scales(lengths, rows, jnp.where(size > 0, size, 1))
    scales = control.select(state.phase == RESTORING, old, new)
    return state._replace(scales=scales, shortest=shortest, steepest=steepest)
