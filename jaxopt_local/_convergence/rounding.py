"""Telling a change in f from its rounding."""

import jax.numpy as jnp
from jax import Array

from .._protocol.problem import Problem

# A change in f counts from this many times its rounding.
CLEAR = 8


def rounding(problem: Problem, height: Array, lengths: Array, *places: Array) -> list[Array]:
    """The error of f at each place x: ε|f| + ε√|f| T + ε²T², where T is the norm of √Hᵢᵢ xᵢ.

    These come from f's own digits, from terms that cancel in it, and from rounding x. For a fit, T
    is the size of the terms of the residuals. The `height` is |f|, and the `lengths` are √Hᵢᵢ.
    """
    weights = problem.eps * lengths
    own, root = problem.eps * height + underflow(problem), jnp.sqrt(height)
    norms = (jnp.sqrt(jnp.sum((weights * x) ** 2)) for x in places)
    return [own + norm * (root + norm) for norm in norms]


def underflow(problem: Problem) -> float:
    """Below this f is not to be trusted, since the terms of its derivatives are flushed to zero."""
    return float(jnp.finfo(problem.dtype).tiny) / problem.eps


def change_in_f(eps: float, before: Array, after: Array, from_slopes: Array) -> Array:
    """`after` − `before`, or the estimate `from_slopes` where both are lost in rounding."""
    change = after - before
    lost = jnp.maximum(jnp.abs(change), jnp.abs(from_slopes)) < 6 * eps * jnp.abs(before)
    return jnp.where(lost, from_slopes, change)
