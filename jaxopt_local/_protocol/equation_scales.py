"""Scales for equations and variables, so that their units do not matter."""

import jax.numpy as jnp
from jax import Array, lax

from .._jax import control
from .._linalg.dense.qr import rank_cutoff, shortest_solution
from .._linalg.dense.square import pseudo_solve
from .._linalg.vectors import irregular, largest, matvec, ratio
from .._sizes import TINY, WRITTEN_OUT_SIZE
from .problem import Problem

# Variables whose sizes differ by more than this are measured in their own units.
_WIDE_SPAN = 1e3
# Weighting would spoil a symmetric Jacobian, so a Krylov solve keeps it for rows this far apart.
KRYLOV_SPREAD = 1e3


def magnitudes(problem: Problem, x: Array) -> Array:
    """Each variable's size, taking one that is near zero at its typical size."""
    return jnp.maximum(jnp.abs(x), problem.typical())


def own_units(problem: Problem, sizes: Array) -> Array:
    """Units for variables of these sizes: all one, unless they differ widely."""
    metric = lax.stop_gradient(problem.metric(sizes))
    return jnp.where(jnp.max(metric) > _WIDE_SPAN * jnp.min(metric), metric, 1)


def row_weights(rows: Array, value: Array, spread: float = 1) -> Array:
    """Weights that lift any equation `spread` times smaller than the largest to that size.

    An equation is as large as its response in `rows`, or if it has none, as its `value`.
    """
    rows = jnp.where(rows > 0, rows, jnp.abs(value))
    if spread > 1:
        rows = jnp.where(spread * rows < largest(rows), rows, largest(rows))
    return jnp.where(jnp.isfinite(rows + 1 / rows), 1 / rows, 1)


def steadied(weights: Array, old: Array, anew: Array) -> Array:
    """The `old` weights, until one is off by a factor of two: or else the iterates could cycle."""
    return jnp.where(anew | jnp.any((weights >= 2 * old) | (old >= 2 * weights)), weights, old)


def column_lengths(matrix: Array, sizes: Array) -> Array:
    """Of a matrix with weighted rows. Times the variables' `sizes`, no square leaves the range."""
    return jnp.sqrt(jnp.sum((matrix * sizes[None, :]) ** 2, axis=0)) / sizes


def held_columns(problem: Problem, x: Array, matrix: Array, rhs: Array) -> Array:
    """The matrix of the equations for a step, with zeros for the variables that a bound holds."""
    if problem.box is None:
        return matrix
    free = problem.free(x, -matvec(matrix.T, rhs * ratio(1, largest(rhs))))
    return jnp.where(free[None, :], matrix, 0)


def newton_step(problem: Problem, matrix: Array, rhs: Array) -> Array:
    """The shortest least-squares solution of balanced equations."""
    if problem.n > (TINY if control.is_side_by_side() else WRITTEN_OUT_SIZE):
        return shortest_solution(matrix, rhs, problem.eps)
    return pseudo_solve(matrix, rhs, rank_cutoff(problem.eps, problem.n))


def shortened(length: Array, size: Array) -> Array:
    """Half of a rejected step's length; far less if it dwarfs the `size` of x."""
    return jnp.minimum(length / 2, 4 * jnp.sqrt(length) * jnp.sqrt(size))


def nearby(problem: Problem, x: Array) -> Array:
    """A point about a tenth of each variable's size away, and off any bound."""
    offset = 0.2 * irregular(x) * magnitudes(problem, x)
    if problem.box is not None:
        offset = jnp.where(problem.box.blocks(x, offset), -offset, offset)
    return x + offset
