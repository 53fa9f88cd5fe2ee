"""Scales for equations and variables, so that their units do not matter."""

import jax.numpy as jnp
from jax import Array, lax

from ..._parts.problem import Problem
from ..._parts.vectors import largest, ratio

# Variables whose sizes differ by more than this are measured in their own units.
_WIDE_SPAN = 1e3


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


def noise_scales(problem: Problem, x: Array) -> tuple[Array, Array]:
    """The changes in x that rounding may stand for, and that a few more lost digits may."""
    rounding = 4 * problem.eps * problem.size(x)
    return rounding, 16 * rounding + problem.eps**0.75 * jnp.minimum(magnitudes(problem, x), 1)
