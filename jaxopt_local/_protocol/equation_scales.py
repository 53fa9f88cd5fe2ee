"""Scales for equations and variables, so that their units do not matter."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linalg.vectors import largest, matvec, ratio, safe_sqrt
from .problem import Problem

# Variables whose sizes differ by more than this are measured in their own units.
_WIDE_SPAN = 1e3
# Weighting would spoil a symmetric Jacobian, so a Krylov solve keeps it for rows this far apart.
KRYLOV_SPREAD = 1e3
_SAMPLES = 4
ROW_PROBES = 2 * _SAMPLES + 1


def magnitudes(problem: Problem, x: Array) -> Array:
    """Each variable's size, taking one that is near zero at its typical size."""
    return jnp.maximum(jnp.abs(x), problem.typical())


def own_units(problem: Problem, sizes: Array) -> Array:
    """Units for variables of these sizes: all one, unless they differ widely."""
    metric = lax.stop_gradient(problem.metric(sizes))
    return jnp.where(jnp.max(metric) > _WIDE_SPAN * jnp.min(metric), metric, 1)


def row_weights(rows: Array, spread: float, old: Array, anew: Array) -> Array:
    """Weights that lift any equation `spread` times smaller than the largest to that size."""
    rows = lax.stop_gradient(rows)
    weights = ratio(1, jnp.where(spread * rows < largest(rows), rows, largest(rows)), 1)
    weights = jnp.where(jnp.isfinite(weights) & (weights > 0), weights, 1)
    # Weights that followed every change would let the iterates go round in circles.
    steady = ~anew & jnp.all((weights < 2 * old) & (old < 2 * weights))
    return jnp.where(steady, old, weights)


class Responses(NamedTuple):
    """How much each residual responds to changes in x.

    Attributes:
        rows: To a few without a pattern, of the variables' likely sizes.
        terms: To the same, of their actual sizes.
        along_x: To x itself.
    """

    rows: Array
    terms: Array
    along_x: Array


def responses(
    matvec: Callable[[Array], Array], x: Array, sizes: Array, at_once: bool = False
) -> Responses:
    """Taking the products `at_once` is faster, and takes more memory."""
    changes = jax.random.normal(jax.random.key(0), (_SAMPLES, x.size), x.dtype)
    changes = jnp.concatenate([changes * sizes[None, :], changes * x[None, :], x[None, :]])
    images = jnp.abs(jax.vmap(matvec)(changes) if at_once else lax.map(matvec, changes))
    rows, terms = jnp.max(images[:-1].reshape(2, _SAMPLES, -1), axis=1)
    return Responses(rows, terms, images[-1])


def held_columns(problem: Problem, x: Array, matrix: Array, rhs: Array) -> Array:
    """The matrix of the equations for a step, with zeros for the variables that a bound holds."""
    if problem.box is None:
        return matrix
    free = problem.free(x, -matvec(matrix.T, rhs * ratio(1, largest(rhs))))
    return jnp.where(free[None, :], matrix, 0)


def shortened(length: Array, size: Array) -> Array:
    """Half of a rejected step's length; far less if it dwarfs the `size` of x."""
    return jnp.minimum(length / 2, 4 * safe_sqrt(length) * safe_sqrt(size))
